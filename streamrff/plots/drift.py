"""One column, before and after it changed."""

from typing import Any

import numpy as np

from streamrff.methods.drift.changes import LEVEL, Change, shares
from streamrff.models.drift_report import DriftReport
from streamrff.models.names import as_dates
from streamrff.plots.canvas import literal

_SIDES, _CATEGORIES = ("before", "after"), 8


def changed_column(report: DriftReport, name: Any, change: Change, ax: Any) -> None:
    comparison, counts = report.comparison, report.counts(change)
    shown = as_dates if report.holds_dates(change) else np.asarray
    if change.kind == "gaps":
        _bars(ax, [("gaps", *(shares(side)[-1] for side in counts))])
    elif change.is_text:
        _bars(ax, report.moved_categories(change, _CATEGORIES))
    elif comparison.reach is None:
        edges = comparison.profiles.edges[:, change.place]
        for label, side in zip(_SIDES, counts, strict=True):
            ax.plot(shown(edges), 100 * np.cumsum(shares(side[:-1]))[:-1], ".-", label=label)
        ax.set(ylabel="% of rows up to this value", ylim=(-2, 102))
        ax.legend()
    else:
        for i, own in enumerate((comparison.before, comparison.after)):
            mean, deviation = own.mean[change.place], np.sqrt(own.variance[change.place])
            ax.plot(shown([mean - deviation, mean + deviation]), [i, i], color=f"C{i}", linewidth=4)
            ax.plot(shown([mean]), [i], "o", color=f"C{i}", markersize=11)
        ax.set_yticks([0, 1], _SIDES)
        ax.set(xlabel="mean and standard deviation", ylim=(1.7, -0.7))
    if report.holds_dates(change):
        ax.tick_params(axis="x", labelrotation=30)
    verdict = change.kind if change.pvalue <= LEVEL else "no clear change"
    ax.set_title(f"{literal(name) if isinstance(name, str) else f'column {name}'}: {verdict}")


def _bars(ax: Any, rows: list[tuple[Any, ...]]) -> None:
    places = np.arange(len(rows))
    for i, label in enumerate(_SIDES):
        ax.barh(places + 0.4 * i - 0.2, [100 * row[i + 1] for row in rows], 0.4, label=label)
    ax.set_yticks(places, [literal(row[0][:24]) for row in rows])
    ax.set(xlabel="% of rows", ylim=(len(rows) - 0.3, -0.7))
    ax.legend()
