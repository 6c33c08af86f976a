"""Plots of a kernel PCA."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.engine.opening import open as open_data
from streamrff.inputs.files import is_path
from streamrff.models.pca import KernelPCA
from streamrff.plots.canvas import axes, literal

# Labels with more distinct values than the default colour cycle has get a colour bar if numeric.
_MOST_CLASSES = 10


def spectrum(model: KernelPCA, *, ax: Any = None) -> Any:
    """Each component's share of the variance as a bar, and the running total as a line."""
    shares = 100 * _checked(model).explained_variance_ratio_
    ax, numbers = axes(ax), np.arange(len(shares))
    ax.bar(numbers, shares, label="each")
    ax.plot(numbers, np.cumsum(shares), "o-", color="C1", markersize=3, label="cumulative")
    ax.set(xlabel="component", ylabel="share of the feature space's variance (%)", ylim=(0, 102))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
    return ax


def scores(
    model: KernelPCA,
    X: Any,
    *,
    components: int | Sequence[int] = (0, 1),
    color: Any = None,
    max_points: int = 10_000,
    ax: Any = None,
) -> Any:
    """Two components' scores against each other, or one component's along the rows.

    ``color`` has a number or a label for each row. At most ``max_points`` evenly spaced rows are
    drawn.
    """
    shares = _checked(model).explained_variance_ratio_
    chosen = np.atleast_1d(components)
    if chosen.shape not in ((1,), (2,)) or not np.isin(chosen, range(len(shares))).all():
        raise ValueError(
            f"components must be one or two numbers from 0 to {len(shares) - 1}; "
            f"got {components!r}."
        )
    if not isinstance(max_points, int | np.integer) or max_points < 1:
        raise ValueError(f"max_points must be a whole number from 1; got {max_points!r}.")
    values, along, along_name = _rows_of(model.transform(open_data(X) if is_path(X) else X))
    step = max(1, -(-len(values) // max_points))
    if color is not None:
        color = _rows_of(color, flat=True)[0]
        if len(color) != len(values):
            raise ValueError(f"color has {len(color):,} values, and X has {len(values):,} rows.")
        color = np.asarray(color[::step])
    along = np.arange(0, len(values), step) if along is None else along[::step]
    points = np.asarray(values[::step])[:, chosen.astype(int)]
    names = [f"component {j} ({shares[j]:.0%})" for j in chosen.astype(int)]

    ax = axes(ax)
    if len(chosen) == 1 and color is None:
        ax.plot(along, points[:, 0], linewidth=0.8)
    else:
        _scatter(ax, along if len(chosen) == 1 else points[:, 0], points[:, -1], color)
    ax.set(xlabel=literal(along_name) if len(chosen) == 1 else names[0], ylabel=names[-1])
    return ax


def _checked(model: Any) -> KernelPCA:
    if not isinstance(model, KernelPCA):
        raise TypeError(f"This plot needs a fitted KernelPCA, not a {type(model).__name__}.")
    return model


def _rows_of(data: Any, *, flat: bool = False) -> tuple[Any, np.ndarray | None, str]:
    """An array of known length, still lazy if it was; and the rows' coordinate with its name."""
    along, name = None, "row"
    if hasattr(data, "dims"):
        if data.ndim == 2 and not flat and data.dims[0] in data.indexes:
            along, name = _plottable(data.indexes[data.dims[0]]), str(data.dims[0])
        data = data.data.reshape(-1) if flat else data.data.reshape(-1, data.shape[-1])
    elif hasattr(data, "to_dask_array"):
        data = data.to_dask_array(lengths=True)
    elif hasattr(data, "compute_chunk_sizes"):
        data = data.copy().compute_chunk_sizes() if np.isnan(data.shape[0]) else data
    else:
        if hasattr(data, "to_numpy") and hasattr(data, "index"):
            along, name = _plottable(data.index), str(data.index.name or name)
        data = np.asarray(data)
    return data, along, "row" if along is None else name


def _plottable(index: Any) -> np.ndarray | None:
    if hasattr(index, "calendar"):  # matplotlib knows no model calendars, so use years
        return np.array([t.year + (t.month - 1 + (t.day - 1) / t.daysinmonth) / 12 for t in index])
    return np.asarray(index) if index.dtype.kind in "iufM" else None


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray, color: np.ndarray | None) -> None:
    size = float(np.clip(20_000 / max(1, len(x)), 2, 20))
    if color is None:
        ax.scatter(x, y, s=size, linewidths=0)
    elif color.dtype.kind in "iuf" and len(np.unique(color)) > _MOST_CLASSES:
        ax.figure.colorbar(ax.scatter(x, y, c=color, s=size, linewidths=0), ax=ax)
    else:
        labels, codes = np.unique(color.astype(str), return_inverse=True)
        if len(labels) > _MOST_CLASSES:
            ax.scatter(x, y, c=codes % 20, cmap="tab20", s=size, linewidths=0)
            return
        dots = [
            ax.scatter(x[codes == i], y[codes == i], s=size, linewidths=0)
            for i in range(len(labels))
        ]
        ax.legend(dots, [literal(label) for label in labels], markerscale=(20 / size) ** 0.5)
