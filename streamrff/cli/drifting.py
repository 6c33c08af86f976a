"""The drift command."""

from functools import partial
from typing import Any

from streamrff.cli.drawing import draw, guard_plot
from streamrff.cli.messages import print_lines, report
from streamrff.cli.options import Shared, listed
from streamrff.cli.running import load, open_data, saved_kind, session
from streamrff.methods.drift.changes import LEVEL
from streamrff.models.drift import compare
from streamrff.models.reports import drift_facts, drift_lines
from streamrff.models.sketcher import Sketcher

_MOST_PLOTTED = 6


def run_drift(options: Shared, first: str, second: str) -> None:
    guard_plot(options, [first, second])
    kinds = [saved_kind(options, path) for path in (first, second)]
    if kinds[1] not in (None, "Sketch") or (kinds[1] and kinds[0] not in (None, "Sketch")):
        raise ValueError(
            "drift compares a model only with data. Give the model first, then the data."
        )
    reading: Any = {
        "missing": options.missing or "impute",
        "sample_dims": listed(options.sample_dims),
    }
    if "Sketch" in kinds:
        _compare_sketches(options, (first, second), kinds, reading)
        return
    X = load(options, first) if kinds[0] else open_data(options, [first])
    Y = open_data(options, [second], fitted=X._setup.encoding.reading() if kinds[0] else None)
    with session(options, Y if kinds[0] else X):
        test, changes = compare(X, Y, reading | {"random_state": options.seed})
    facts, columns = drift_facts(test), test.columns
    if options.json:
        changed = columns.index[columns.pvalue <= LEVEL].tolist()
        facts |= {"drift": bool(changed or test.pvalue <= LEVEL), "changed": changed}
        facts["rows"] = list(test.n_samples)
        facts["columns"] = columns.reset_index().to_dict("records")
    report(facts, as_json=options.json)
    if not options.json and (lines := drift_lines(test)):
        print()
        print_lines(lines)
    if options.plot is not None:
        from streamrff.plots.drift import changed_column

        count = min(max(1, (columns.pvalue <= LEVEL).sum()), _MOST_PLOTTED)
        draw(options, [partial(changed_column, changes, *pair) for pair in changes.ranked[:count]])


def _compare_sketches(
    options: Shared, paths: tuple[str, str], kinds: list[str | None], reading: dict[str, Any]
) -> None:
    sides = [
        load(options, path) if kind else open_data(options, [path])
        for path, kind in zip(paths, kinds, strict=True)
    ]
    with session(options, sides[kinds.index(None)] if None in kinds else None):
        like = sides[kinds.index("Sketch")]
        first, second = (  # with no noise, as only the distance leaves here
            side if kind else Sketcher(**reading).fit(side, like=like).sketch_
            for side, kind in zip(sides, kinds, strict=True)
        )
        facts = {"rows": [first.n_samples, second.n_samples], "distance": first.mmd(second)}
        facts["distance_beyond_noise"] = first.mmd(second, debias=True)
    report(facts, as_json=options.json)
    bars = {"distance": facts["distance"], "beyond noise": facts["distance_beyond_noise"]}
    draw(options, [lambda ax: (ax.bar(list(bars), list(bars.values())), ax.set_ylabel("MMD"))])
