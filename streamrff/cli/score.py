"""The score command."""

from functools import partial
from typing import Any

import numpy as np

from streamrff.cli.figures import draw
from streamrff.cli.inputs import further_rows, load_to_apply
from streamrff.cli.messages import print_table, report
from streamrff.cli.options import Options
from streamrff.cli.session import session
from streamrff.models.audit import counting_gaps
from streamrff.models.reports import gap_facts

_MOST_CLASSES_SHOWN = 30


def run(options: Options) -> None:
    if not hasattr(model := load_to_apply(options), "evaluate"):
        raise ValueError(
            f"score needs a model made by ridge, and {options.model} is a {type(model).__name__}."
        )
    X, y, weight = further_rows(options, model)
    with session(options, X) as running, counting_gaps() as gaps:
        figures = model.evaluate(X, y, weight)
        facts = figures | gap_facts(model._setup.encoding, gaps[-1])
        facts |= running.facts(figures["rows"])
    if options.json or "classes" not in figures:
        report(facts, as_json=options.json)
    else:
        classes, matrix = facts.pop("classes"), facts.pop("confusion_matrix")
        report(facts, as_json=False)
        _print_confusion(classes, matrix)
    panels = [partial(_draw_figure, name, figures) for name in figures["constant"]]
    draw(options, panels)


def _print_confusion(classes: list[Any], matrix: np.ndarray) -> None:
    if len(classes) > _MOST_CLASSES_SHOWN:
        print(f"\nFor the confusion matrix of {len(classes):,} classes, add --json.")
        return
    rows = zip([*classes, "(unknown)"], matrix.tolist(), strict=False)
    lines = [
        [label, *(f"{n:,}" if type(n) is int else f"{n:.4g}" for n in row)] for label, row in rows
    ]
    print_table(["true \\ predicted", *classes], lines, numbers_from=1)


def _draw_figure(name: str, figures: dict[str, Any], ax: Any) -> None:
    values = figures[name], figures["constant"][name]
    ax.bar_label(ax.bar(["the model", "a constant"], values, color=["C0", "0.7"]), fmt="%.4g")
    ax.set_title(name.replace("_", " "))
