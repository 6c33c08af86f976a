"""Plots of a ridge model's ``contributions``."""

from typing import Any

import numpy as np

from streamrff.core.table import Table, Text
from streamrff.inputs.memory import as_data, from_records
from streamrff.models.names import input_names
from streamrff.models.reports import show
from streamrff.plots.canvas import axes, literal

_MOST_DOTS = 2000


def waterfall(model: Any, row: Any, *, top: int = 10, output: Any = None, ax: Any = None) -> Any:
    """From the baseline to one row's prediction, by its ``top`` contributions.

    ``row`` is a dict, or a table or an array of one row.
    """
    names, values, shares = _explained(model, row, top, output)
    if len(shares) != 1:
        raise ValueError(f"waterfall draws one row; got {len(shares):,}. For many, use beeswarm.")
    (*own, baseline), order = shares[0], _largest(shares, top)
    labels = [
        f"{names[i]} = {literal(show(values[i][0]))}" if i in values else names[i] for i in order
    ]
    steps = np.take(own, order)
    if (rest := np.count_nonzero(own) - len(order)) > 0:
        labels, steps = [f"{rest} others", *labels], np.r_[sum(own) - steps.sum(), steps]
    ax, ends = axes(ax), baseline + np.cumsum(steps)
    bars = ax.barh(
        range(len(steps)), steps, left=ends - steps, color=np.where(steps > 0, "C3", "C0")
    )
    ax.bar_label(bars, [f"{step:+.3g}" for step in steps], padding=2)
    ax.axvline(baseline, color="grey", linestyle=":")
    ax.set_yticks(range(len(steps)), labels)
    ax.set_xlabel(f"from the baseline, {baseline:.4g}, to {ends[-1]:.4g}")
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    return ax


def beeswarm(model: Any, X: Any, *, top: int = 20, output: Any = None, ax: Any = None) -> Any:
    """A dot for each contribution of the ``top`` columns, red where the column's value is high.

    X is in memory. Up to 2,000 of its rows are drawn.
    """
    names, values, shares = _explained(model, X, top, output)
    ax, order, rng = axes(ax), _largest(shares, top), np.random.default_rng(0)
    for height, i in enumerate(order):
        counts, edges = np.histogram(shares[:, i], 40)
        width = 0.4 * counts[np.searchsorted(edges[1:-1], shares[:, i])] / counts.max()
        colors: dict[str, Any] = {"color": "grey"}
        if i in values and values[i].dtype.kind in "fiuM":
            colors = {"c": np.searchsorted(np.sort(values[i]), values[i]), "cmap": "coolwarm"}
        ax.scatter(shares[:, i], height + width * rng.uniform(-1, 1, len(shares)), 6, **colors)
    ax.axvline(0, color="grey", linestyle=":")
    ax.set_yticks(range(len(order)), [names[i] for i in order])
    ax.set_xlabel("contribution (blue: a low value; red: a high one)")
    return ax


def _explained(model: Any, X: Any, top: int, output: Any) -> tuple[list[str], dict, np.ndarray]:
    """The inputs' names, their values by position, and the contributions of the rows drawn."""
    if not hasattr(model, "contributions"):
        raise TypeError(f"Expected a KernelRidge or its classifier; got {type(model).__name__}.")
    if top < 1:
        raise ValueError(f"top must be 1 or more; got {top!r}.")
    rows, encoding = as_data(from_records(X)), model._setup.encoding
    rows = rows[np.arange(0, len(rows), 1 + (len(rows) - 1) // _MOST_DOTS)]
    shares = model.contributions(rows, output=output)
    names = input_names(encoding, model._setup.grid, range(encoding.n_inputs))
    columns: Any = [rows.columns.get(n) for n in names] if isinstance(rows, Table) else list(rows.T)
    whole = ~np.isnan(shares).any(axis=1)
    values = {
        i: (own.expanded() if isinstance(own, Text) else own)[whole]
        for i, own in enumerate(columns)
        if isinstance(own, Text) or np.ndim(own) == 1
    }
    return (
        [literal(n) if isinstance(n, str) else f"column {n}" for n in names],
        values,
        shares[whole],
    )


def _largest(shares: np.ndarray, top: int) -> np.ndarray:
    """The least of them first."""
    return np.argsort(np.abs(shares[:, :-1]).mean(axis=0))[-top:]
