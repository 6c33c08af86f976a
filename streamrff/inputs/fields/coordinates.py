"""A grid's coordinates as plain arrays that can be saved, and back."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streamrff.inputs.fields.grid import GridCoordinate

_UNITS = "microseconds since 1970-01-01"


def describe_coordinates(X: Any, dims: Collection[str]) -> tuple[GridCoordinate, ...]:
    """The coordinates that lie along these dimensions alone."""
    stacked = {str(dim) for dim in dims if isinstance(X.indexes.get(dim), pd.MultiIndex)}
    described = []
    for name, coordinate in X.coords.items():
        if coordinate.dims and set(coordinate.dims) <= set(dims) and name not in stacked:
            values, calendar = _plain(coordinate.values)
            level = coordinate.dims[0] in stacked and name in X.indexes[coordinate.dims[0]].names
            attrs = plain_attributes(coordinate)
            described.append(GridCoordinate(name, coordinate.dims, values, attrs, calendar, level))
    return tuple(described)


def restore_coordinates(X: Any, coordinates: Sequence[GridCoordinate]) -> Any:
    X = X.assign_coords({c.name: (c.dims, _values(c), dict(c.attrs)) for c in coordinates})
    for dim in dict.fromkeys(c.dims[0] for c in coordinates if c.is_level):
        X = X.set_index({dim: [c.name for c in coordinates if c.is_level and c.dims == (dim,)]})
    return X


def align_to(X: Any, coordinates: Sequence[GridCoordinate]) -> Any:
    """X with its cells in the remembered order. Any other cells are refused."""
    for dim in dict.fromkeys(c.dims[0] for c in coordinates if c.is_level or c.dims == (c.name,)):
        keys = [c for c in coordinates if c.dims == (dim,) and (c.is_level or c.name == dim)]
        if dim not in X.dims or not all(c.name in X.coords for c in keys):
            continue
        ours, theirs = [c.values for c in keys], [_plain(X[c.name].values)[0] for c in keys]
        if all(map(_same, ours, theirs)):
            continue
        ranks = [
            np.lexsort([pd.factorize(v, sort=True)[0] for v in side]) for side in (ours, theirs)
        ]
        if not all(_same(a[ranks[0]], b[ranks[1]]) for a, b in zip(ours, theirs, strict=True)):
            raise ValueError(
                f"The coordinate {dim!r} differs from the one that the model was fitted on. "
                "Put the data on the same grid, with .sel or .interp."
            )
        X = X.isel({dim: ranks[1][np.argsort(ranks[0])]})
    return X


def plain_attributes(array: Any) -> dict[str, Any]:
    """The attributes that are numbers or text, and point to no other variable."""
    return {
        str(name): value.item() if isinstance(value, np.generic) else value
        for name, value in array.attrs.items()
        if isinstance(value, str | int | float | np.integer | np.floating)
        and name not in ("bounds", "grid_mapping")
    }


def _plain(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    if values.dtype.kind not in "OST" or not values.size:
        return values, None
    if calendar := getattr(values.flat[0], "calendar", None):
        import cftime

        return np.asarray(cftime.date2num(values, _UNITS, calendar), np.int64), calendar
    plain = all(isinstance(value, str | int | float) for value in values.flat)
    return values.astype(object if plain else str), None


def _values(coordinate: GridCoordinate) -> np.ndarray:
    if coordinate.calendar is None:
        return coordinate.values
    import cftime

    return cftime.num2date(coordinate.values, _UNITS, coordinate.calendar)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if "f" in (first.dtype.kind, second.dtype.kind) and {
        first.dtype.kind,
        second.dtype.kind,
    } <= set("fiu"):
        # Allow for float32 on one side, but not for a shift of a tenth of a cell.
        spacing = np.ptp(first) / len(first) if len(first) > 1 else np.inf
        tolerance = min(2e-7 * np.abs(first).max(initial=0), 0.1 * spacing)
        return bool(np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True))
    return bool(np.array_equal(first, second))
