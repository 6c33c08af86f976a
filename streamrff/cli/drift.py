"""The drift command."""

from functools import partial

from streamrff.cli.figures import draw
from streamrff.cli.inputs import load, open_data, saved_kind
from streamrff.cli.messages import print_lines, report
from streamrff.cli.options import Options
from streamrff.cli.session import session
from streamrff.methods.drift.changes import LEVEL
from streamrff.models.drift import compare
from streamrff.models.reports import drift_facts, drift_lines

_MOST_PLOTTED = 6


def run(options: Options) -> None:
    paths = options.first, options.second
    kinds = [saved_kind(options, path) for path in paths]
    if kinds[1] not in (None, "Sketch") or (kinds[1] and kinds[0] not in (None, "Sketch")):
        raise ValueError(
            "drift compares a model only with data. Give the model first, then the data."
        )
    reading = {"missing": options.missing or "impute", "sample_dims": options.sample_dims}
    X = load(options, paths[0]) if kinds[0] else open_data(options, paths[:1])
    fitted = X._setup.encoding.reading() if kinds[0] else None
    Y = load(options, paths[1]) if kinds[1] else open_data(options, paths[1:], fitted=fitted)
    with session(options, Y if kinds[0] else X):
        test, changes = compare(X, Y, reading | {"random_state": options.seed})
    facts, columns = drift_facts(test), test.columns
    if "Sketch" in kinds and kinds[1] == kinds[0]:
        facts |= {"distance": X.mmd(Y), "distance_beyond_noise": test.distance}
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
        draw(options, [partial(changed_column, changes, i) for i in changes.ranked[:count]])
