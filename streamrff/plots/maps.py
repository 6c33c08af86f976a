"""A field as a map, or as lines where it has only one dimension."""

from typing import Any

import numpy as np

from streamrff.plots.canvas import literal, pyplot

_MOST_LABELS = 20
_EASTWARD = ("lon", "x", "rlon", "nav_lon")


def draw_map(field: Any, ax: Any, *, title: str, labels: bool = False, limit: float = 0.0) -> None:
    """``labels`` gives each value a colour. A ``limit`` gives colours that diverge from 0."""
    rows, across = field.dims
    if str(rows).lower().startswith(_EASTWARD):
        field, rows, across = field.T, across, rows
    values, colours, names = field.values, {}, np.empty(0)
    if labels:
        known = field.notnull().values & (values != -1)
        names, codes = np.unique(values[known], return_inverse=True)
        values = np.full(values.shape, np.nan)
        values[known] = codes
    if 0 < len(names) <= _MOST_LABELS:
        palette = pyplot().get_cmap("tab10" if len(names) <= 10 else "tab20")
        palette = type(palette)(palette.colors[: len(names)])
        colours = {"cmap": palette, "vmin": -0.5, "vmax": len(names) - 0.5}
    elif limit:
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    mesh = ax.pcolormesh(
        places(field, across), places(field, rows), values, shading="nearest", **colours
    )
    bar = ax.figure.colorbar(mesh, ax=ax, aspect=12, label=literal(field.attrs.get("units", "")))
    if 0 < len(names) <= _MOST_LABELS:
        whole = (
            f"{name:g}" if isinstance(name, float) else literal(name) for name in names.tolist()
        )
        bar.set_ticks(range(len(names)), labels=list(whole))
    ax.set(xlabel=literal(across), ylabel=literal(rows), title=literal(title), facecolor="0.85")


def draw_series(patterns: Any, ax: Any) -> None:
    """A line for each entry of the first dimension."""
    kind, along = patterns.dims
    lines = ax.plot(places(patterns, along), patterns.values.T)
    ax.set(xlabel=literal(along), ylabel=literal(patterns.name or ""))
    if len(lines) <= 10:
        ax.legend(
            lines,
            patterns[kind].values.tolist(),
            title=kind,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )


def places(field: Any, dim: Any) -> np.ndarray:
    """A dimension's coordinate, if an axis can show it."""
    index = field.indexes.get(dim)
    plain = index is not None and index.dtype.kind in "iufM"
    if plain and (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return np.asarray(index)
    return np.arange(field.sizes[dim])
