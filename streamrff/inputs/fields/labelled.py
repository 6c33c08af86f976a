"""xarray data, flattened once on the way in and restored once on the way out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from streamrff.core.columns import match_name
from streamrff.inputs.arrays.packing import DECODED, PACKING_ATTRIBUTES, labelled_packing
from streamrff.inputs.fields.coordinates import (
    align_to,
    describe_coordinates,
    plain_attributes,
    restore_coordinates,
)
from streamrff.inputs.fields.grid import Grid, GridVariable
from streamrff.inputs.source import BLOCK_BYTES

_LATITUDE_NAMES = ("latitude", "lat", "lats", "nav_lat")
# Attributes by which one variable declares that others are not data (CF conventions).
_POINTERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_UNITS |= {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


@dataclass(frozen=True)
class Samples:
    """The labels of the rows."""

    sizes: dict[str, int]
    coords: Any
    lazy: bool  # the caller's data was Dask's

    def label(self, values: Any, name: str, dim: str, labels: Sequence[Any] | None) -> Any:
        """Rows of output as a DataArray. A second axis is ``dim``, labelled by ``labels``."""
        values = _unflatten(values, (*self.sizes.values(), *values.shape[1:]))
        extra = [dim] if values.ndim > len(self.sizes) else []
        result = xr.DataArray(values, self.coords, [*self.sizes, *extra], name)
        if extra:
            result.coords[dim] = np.arange(values.shape[-1]) if labels is None else list(labels)
        return result if self.lazy else result.compute()

    def on_grid(self, values: Any, grid: Grid) -> Any:
        """Rows with a value for every cell, as the kind of object that the model was fitted on."""
        restored, start = {}, 0
        for variable in grid.variables:
            shape = (*self.sizes.values(), *variable.shape)
            cells = _unflatten(values[:, start : start + variable.size], shape)
            array = xr.Variable([*self.sizes, *variable.dims], cells, dict(variable.attrs))
            same = set(array.dims) == set(variable.order)
            restored[variable.name or ""] = array.transpose(*variable.order) if same else array
            start += variable.size
        result: Any = restore_coordinates(xr.Dataset(restored, self.coords), grid.coordinates)
        if not grid.is_dataset:
            result = result[next(iter(restored))].rename(grid.variables[0].name)
        return result if self.lazy else result.compute()

    def on_target(self, values: Any, grid: Grid, name: str) -> Any:
        """A field lies on its own grid. A list of targets lies along "target", with its labels."""
        if len(dims := grid.variables[0].dims) > 1:
            return self.on_grid(values, grid).rename(name)
        labels = restore_coordinates(xr.Dataset(), grid.coordinates).coords
        along = {n: ("target", c.values, c.attrs) for n, c in labels.items() if c.dims == dims}
        return self.label(values, name, "target", None).assign_coords(along)


def flatten_all(
    X: Any, y: Any, weight: Any, sample_dims: str | Sequence[str] | None, grid: Grid | None
) -> tuple[Any, Any, Any, Grid]:
    """A matrix, targets and weights. For a Dataset, the last two may be names of variables."""
    if isinstance(X, xr.Dataset):
        taken = []

        def take(name: str) -> Any:
            taken.append(match_name(name, [str(other) for other in X.variables], "variable"))
            return X[taken[-1]]

        if isinstance(y, list | tuple) and y and all(str(name) in X for name in y):
            y = xr.concat([decoded(take(name)) for name in y], "target")
            y = y.assign_coords(target=list(taken)).rename(None)
        y, weight = (take(v) if isinstance(v, str) else v for v in (y, weight))
        X = X.drop_vars([name for name in taken if name in X.data_vars])
    if sample_dims is None and isinstance(y, xr.DataArray) and set(y.dims) <= set(X.dims):
        sample_dims = [str(dim) for dim in y.dims]
    if isinstance(y, xr.Dataset):
        if len(fields := _data_arrays(y)) != 1:
            raise ValueError(f"y has {len(fields)} variables. Pass one, or y.to_array('target').")
        y = fields[0]
    grid = grid or _with_target(describe_grid(X, sample_dims), y)
    matrix, samples = flatten(X, grid)
    return matrix, _along(y, samples, X, grid.target), _along(weight, samples, X), grid


def _with_target(grid: Grid, y: Any) -> Grid:
    if not isinstance(y, xr.DataArray) or set(y.dims) <= {*grid.sample_dims, "target"}:
        return grid
    shared = [dim for dim in grid.sample_dims if dim in y.dims]
    return replace(grid, target=describe_grid(y, shared)) if shared else grid


def describe_grid(X: Any, sample_dims: str | Sequence[str] | None) -> Grid:
    """By default the samples lie along the first dimension of the largest variable."""
    arrays = _data_arrays(X)
    if not arrays:
        raise ValueError("The data set has no numeric variables.")
    if sample_dims is None:
        sample_dims = max(arrays, key=lambda array: array.size).dims[:1]
    named = [sample_dims] if isinstance(sample_dims, str) else sample_dims
    dims = tuple(match_name(name, [str(dim) for dim in X.dims], "dimension") for name in named)
    variables = []
    for array in arrays:
        if dims and set(dims) <= set(array.dims):
            rest = tuple(dim for dim in array.dims if dim not in dims)
            shape, name = tuple(array.sizes[dim] for dim in rest), array.name and str(array.name)
            attrs = {
                k: v for k, v in plain_attributes(array).items() if k not in PACKING_ATTRIBUTES
            }
            if array.dtype.kind == "m":
                attrs["units"] = _unit_of(array)
            variables.append(GridVariable(name, rest, shape, attrs, array.dims))
    if not variables:
        raise ValueError(f"No variable has all of sample_dims={list(dims)}. Name other dimensions.")
    features = {dim for variable in variables for dim in variable.dims}
    return Grid(
        dims, tuple(variables), describe_coordinates(X, features), isinstance(X, xr.Dataset)
    )


def flatten(X: Any, grid: Grid) -> tuple[Any, Samples]:
    """The matrix of ``grid``'s cells, matched by name. Every other dimension counts as samples."""
    X = align_to(X, grid.coordinates)
    arrays = [_variable_of(X, variable, grid) for variable in grid.variables]
    others = [dim for dim in arrays[0].dims if dim not in grid.variables[0].dims]
    dims = [d for d in grid.sample_dims if d in others] + [
        d for d in others if d not in grid.sample_dims
    ]
    samples = _samples(arrays[0], dims, any(array.chunks for array in arrays))
    # Data that is still on disk is read a block at a time.
    on_disk = samples.lazy or not all(map(is_in_memory, arrays))
    row_bytes = sum(a.dtype.itemsize * v.size for a, v in zip(arrays, grid.variables, strict=True))
    parts = [
        _matrix(array, dims, variable.dims, row_bytes if on_disk else None)
        for array, variable in zip(arrays, grid.variables, strict=True)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1), samples


def is_in_memory(array: Any) -> bool:
    """xarray has no public way to ask this that does not load the values."""
    return array.variable._in_memory


def flatten_scores(scores: Any, dim: str) -> tuple[Any, Samples]:
    if not isinstance(scores, xr.DataArray) or dim not in scores.dims:
        raise ValueError(f"Labelled scores need a {dim!r} dimension, as transform gives them.")
    dims = [str(other) for other in scores.dims if other != dim]
    samples = _samples(scores, dims, bool(scores.chunks))
    return _matrix(scores, dims, (dim,), 8 * scores.sizes[dim] if samples.lazy else None), samples


def decoded(array: Any) -> Any:
    """A DataArray of numbers, with its packing undone and its gaps as NaN."""
    if array.dtype.kind == "m":
        return _as_numbers(array, _unit_of(array))
    result = array.copy(deep=False, data=_values(array.variable, array))
    result.encoding = {DECODED: True}
    return result


def cell_weights(weights: Any, grid: Grid) -> np.ndarray:
    """One weight for each cell, from "coslat", a DataArray, or a mapping by variable."""
    cells = restore_coordinates(xr.Dataset(), grid.coordinates)
    if isinstance(weights, str):
        weights = np.sqrt(np.cos(np.deg2rad(_latitude(cells).astype(float))).clip(0))
    parts = []
    for variable in grid.variables:
        own = weights.get(variable.name, 1.0) if isinstance(weights, Mapping) else weights
        own = (
            align_to(own, grid.coordinates) if isinstance(own, xr.DataArray) else xr.DataArray(own)
        )
        if extra := set(own.dims) - set(variable.dims):
            raise ValueError(f"column_weights has dimensions that the cells lack: {extra}.")
        sizes = dict(zip(variable.dims, variable.shape, strict=True))
        parts.append(own.variable.set_dims(sizes).values.ravel())
    return np.concatenate(parts)


def _latitude(cells: Any) -> Any:
    for name, coordinate in cells.coords.items():
        if name.lower() in _LATITUDE_NAMES or coordinate.attrs.get("standard_name") == "latitude":
            return coordinate
    raise ValueError("'coslat' needs a latitude coordinate. Pass the weights as a DataArray.")


def _data_arrays(X: Any) -> list[Any]:
    if isinstance(X, xr.DataArray):
        return [X]
    described = [{**v.encoding, **v.attrs} for v in X.variables.values()]
    pointed = {word for d in described for key in _POINTERS for word in str(d.get(key, "")).split()}
    return [
        array
        for name, array in X.data_vars.items()
        if array.ndim
        and array.dtype.kind in "fiubm"
        and name not in pointed
        and not str(name).endswith(("_bnds", "_bounds"))
    ]


def _variable_of(X: Any, variable: GridVariable, grid: Grid) -> Any:
    if isinstance(X, xr.Dataset):
        found = _data_arrays(X)
        if variable.name is None and len(found) == 1:
            X = found[0]
        else:
            X = X[match_name(str(variable.name), [str(name) for name in X.data_vars], "variable")]
    elif len(grid.variables) > 1:
        raise ValueError(f"The model needs a Dataset of {[v.name for v in grid.variables]}.")
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        if X.sizes.get(dim) != size:
            raise ValueError(
                f"The dimension {dim!r} had length {size} in the fit, and has "
                f"{X.sizes.get(dim, 'none')} here. Put the data on the same grid."
            )
    return _as_numbers(X, str(variable.attrs.get("units"))) if X.dtype.kind == "m" else X


def _unit_of(durations: Any) -> str:
    """That of the file, where xarray made durations of its numbers."""
    units = durations.encoding.get("units")
    return units if units in _UNITS else "seconds"


def _as_numbers(durations: Any, units: str) -> Any:
    return (durations / np.array(1, f"m8[{_UNITS.get(units, 's')}]")).rename(durations.name)


def _samples(array: Any, dims: list[str], lazy: bool) -> Samples:
    others = [name for name, c in array.coords.items() if not set(c.dims) <= set(dims)]
    return Samples({dim: array.sizes[dim] for dim in dims}, array.drop_vars(others).coords, lazy)


def _matrix(array: Any, dims: Sequence[str], cells: Sequence[str], row_bytes: int | None) -> Any:
    """With ``row_bytes``, a Dask array in blocks of whole rows."""
    variable = array.variable.to_base_variable()
    if set(variable.dims) != {*dims, *cells}:
        raise ValueError(f"{array.name!r} has the dimensions {array.dims}, not {(*dims, *cells)}.")
    shape = [math.prod(variable.sizes[dim] for dim in group) for group in (dims, cells)]
    if row_bytes is not None and dims:
        step = max(1, BLOCK_BYTES * variable.sizes[dims[0]] // max(1, shape[0] * row_bytes))
        chunks = dict.fromkeys(variable.dims, -1) | {dims[0]: step}
        if variable.chunks:  # keep the caller's row chunks, unless whole rows make them huge
            longest = max(variable.chunksizes[dims[0]])
            chunks[dims[0]] = variable.chunksizes[dims[0]] if longest <= 4 * step else step
        variable = variable.chunk(chunks)
    return _values(variable.transpose(*dims, *cells), array).reshape(shape)


def _values(variable: Any, original: Any) -> Any:
    """The decoded data of ``variable``, which is ``original`` in other chunks or order."""
    packing, data = labelled_packing(original.variable, repr(original.name)), variable.data
    if variable.chunks and packing.changes(data.dtype):
        return data.map_blocks(packing, meta=np.empty((0,) * data.ndim, packing.dtype))
    return packing(data) if packing.changes(data.dtype) else data


def _unflatten(values: Any, shape: tuple[int, ...]) -> Any:
    return values if values.shape == shape else values.reshape(shape)


def _along(values: Any, samples: Samples, X: Any, field: Grid | None = None) -> Any:
    """Targets or weights in the order of the rows, and of the cells of ``field``."""
    if not isinstance(values, xr.DataArray):
        return values
    rest = [str(dim) for dim in values.dims if dim not in samples.sizes]
    try:
        xr.align(values, X, join="exact", copy=False, exclude=rest)
    except ValueError:
        raise ValueError(
            f"{values.name or 'y'!r} and X have different coordinates. Align them with xr.align."
        ) from None
    values = decoded(values)
    if field is not None:
        values = _variable_of(align_to(values, field.coordinates), field.variables[0], field)
        rest = list(field.variables[0].dims)
    values = values.expand_dims({d: n for d, n in samples.sizes.items() if d not in values.dims})
    matrix = _matrix(values, list(samples.sizes), rest, 8 if values.chunks else None)
    return matrix if rest else matrix[:, 0]
