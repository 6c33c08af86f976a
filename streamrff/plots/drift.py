"""One column, before and after it changed."""

from typing import Any

import numpy as np

from streamrff.methods.drift.changes import LEVEL, shares
from streamrff.models.drift_report import DriftReport
from streamrff.models.names import as_dates
from streamrff.plots.canvas import literal

_SIDES, _CATEGORIES = ("before", "after"), 8


def changed_column(report: DriftReport, column: int, ax: Any) -> None:
    name, kind = report.names[column], report.changes.kind[column]
    counts = [side.counts[column] for side in report.sides]
    shown = as_dates if report.is_date[column] else np.asarray
    if kind == "gaps":
        _bars(ax, [("gaps", *(shares(side)[-1] for side in counts))])
    elif report.is_text[column]:
        _bars(ax, report.moved_categories(column, _CATEGORIES))
    elif len(edges := report.profiles.edges[:, column]):
        for label, side in zip(_SIDES, counts, strict=True):
            below = 100 * np.cumsum(shares(side[:-1]))[: len(edges)]
            ax.plot(shown(edges), below, ".-", label=label)
        ax.set(ylabel="% of rows up to this value", ylim=(-2, 102))
        ax.legend()
    else:
        for i, own in enumerate(report.sides):
            mean, deviation = own.mean[column], np.sqrt(own.variance[column])
            ax.plot(shown([mean - deviation, mean + deviation]), [i, i], color=f"C{i}", linewidth=4)
            ax.plot(shown([mean]), [i], "o", color=f"C{i}", markersize=11)
        ax.set_yticks([0, 1], _SIDES)
        ax.set(xlabel="mean and standard deviation", ylim=(1.7, -0.7))
    if report.is_date[column]:
        ax.tick_params(axis="x", labelrotation=30)
    verdict = kind if report.changes.pvalue[column] <= LEVEL else "no clear change"
    ax.set_title(f"{literal(name) if isinstance(name, str) else f'column {name}'}: {verdict}")


def _bars(ax: Any, rows: list[tuple[Any, ...]]) -> None:
    places = np.arange(len(rows))
    for i, label in enumerate(_SIDES):
        ax.barh(places + 0.4 * i - 0.2, [100 * row[i + 1] for row in rows], 0.4, label=label)
    ax.set_yticks(places, [literal(row[0][:24]) for row in rows])
    ax.set(xlabel="% of rows", ylim=(len(rows) - 0.3, -0.7))
    ax.legend()
