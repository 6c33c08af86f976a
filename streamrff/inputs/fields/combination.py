"""Data sets from several files as one, joined along the coordinates that differ."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_CURE = "Choose the files that belong together with a glob, or join them with xarray."


@dataclass(frozen=True)
class _Part:
    data: Any
    name: str


def join(datasets: Sequence[Any], names: Sequence[str]) -> Any:
    """Files with the same variables are pieces of one whole, and the wholes lie side by side."""
    if len(datasets) == 1:
        return datasets[0]
    groups: dict[frozenset[Hashable], list[_Part]] = {}
    for dataset, name in zip(datasets, names, strict=True):
        # A time with no dimension labels its file, even if nothing declares it a coordinate.
        times = [n for n, v in dataset.data_vars.variables.items() if not v.ndim and _is_time(n, v)]
        dataset = dataset.set_coords(times) if times else dataset
        groups.setdefault(frozenset(dataset.data_vars), []).append(_Part(dataset, name))
    wholes = [_Part(_assembled(parts), parts[0].name) for parts in groups.values()]
    return wholes[0].data if len(wholes) == 1 else _merged(wholes)


def _assembled(parts: list[_Part]) -> Any:
    first = parts[0].data
    if len(parts) == 1:
        return first
    shared = [name for name in first.coords if all(name in part.data.variables for part in parts)]
    differing = [n for n in shared if first.variables[n].ndim <= 1 and _differs(parts, n)]
    for name in shared:
        _check_units(parts, name)
    dims = [name for name in differing if name in first.dims]
    scalars = [name for name in differing if not first.variables[name].ndim]
    scalars.sort(key=lambda name: (name != "time", not _is_time(name, first.variables[name])))

    main = max(first.data_vars.variables.values(), key=lambda variable: variable.size)
    along = main.dims[0]
    if not dims and along not in first.xindexes:
        timed = any(_is_time(name, first.variables[name]) for name in scalars)
        ragged = len({part.data.sizes.get(along) for part in parts}) > 1
        labelled = any(first.variables[name].dims == (along,) for name in differing)
        if not scalars or ragged or labelled or (main.ndim == 1 and not timed):
            for name in differing:
                if first.variables[name].dims == (along,) and _is_time(name, first.variables[name]):
                    _check_repeats(parts, along, name)
            return _concatenated(parts, along).data

    ranks = {name: _ranks(parts, name) for name in (*dims, *scalars)}
    axes = _axes(parts, ranks, dims, scalars)
    placed = {tuple(ranks[axis][i] for axis in axes): part for i, part in enumerate(parts)}
    for axis in reversed(axes):
        rows: dict[tuple[int, ...], list[_Part]] = {}
        for place in sorted(placed):
            rows.setdefault(place[:-1], []).append(placed[place])
        placed = {
            place: _concatenated(_without_repeated_ends(row, axis), axis)
            for place, row in rows.items()
        }
    whole = placed[()].data
    for dim in dims:
        _check_overlap(whole, dim, parts)
    # Samples lie along the first dimension, which stays time where files add levels or members.
    if axes != dims and along in first.coords and _is_time(along, first.variables[along]):
        return whole.transpose(along, ...)
    return whole


def _check_overlap(whole: Any, dim: Hashable, parts: list[_Part]) -> None:
    index = whole.indexes[dim]
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    # Names and times may interleave. Positions that do are two grids over one place.
    positions = index.dtype.kind == "f" and not _is_time(dim, whole.variables[dim])
    if not in_order and (index.has_duplicates or positions):
        raise ValueError(
            f"The files from {parts[0].name} on overlap along {dim!r}, or lie on different grids. "
            f"{_CURE}"
        )


def _check_repeats(parts: list[_Part], dim: Hashable, time: Hashable) -> None:
    """For files end to end. Two stations may share a time, but not its data too."""
    for pair in itertools.pairwise(parts):
        times = [part.data.variables[time].values for part in pair]
        shared, here, there = np.intersect1d(*times, return_indices=True)
        places = zip(pair, (here, there), strict=True)
        steps = [_Part(part.data.isel({dim: rows[:4]}), part.name) for part, rows in places]
        names = [name for name, v in pair[0].data.data_vars.items() if dim in v.dims]
        if len(shared) and not any(_differs(steps, name) for name in names):
            raise ValueError(
                f"{pair[0].name} and {pair[1].name} overlap: both have the same data at "
                f"{time}={shared[0]}. Join them with xarray, and drop the repeated steps."
            )


def _without_repeated_ends(parts: list[_Part], dim: Hashable) -> list[_Part]:
    """A step that ends one file and starts the next is kept once."""
    if not all(dim in part.data.indexes and part.data.indexes[dim].is_unique for part in parts):
        return parts  # observations, of which several may share a time
    kept = parts[:1]
    for before, part in itertools.pairwise(parts):
        if (label := list(part.data.indexes[dim][:1])) != list(before.data.indexes[dim][-1:]):
            kept.append(part)
            continue
        ends = [_Part(one.data.sel({dim: label}), one.name) for one in (before, part)]
        for name, variable in part.data.data_vars.items():
            if dim in variable.dims and _differs(ends, name):
                raise ValueError(
                    f"{before.name} and {part.name} overlap at {dim}={label[0]}, with different "
                    f"values of {name!r}. Join them with xarray, and keep one of the two with "
                    f".drop_duplicates({dim!r})."
                )
        kept.append(_Part(part.data.isel({dim: slice(1, None)}), part.name))
    return kept


def _axes(
    parts: list[_Part], ranks: dict[Any, list[int]], dims: list[Any], scalars: list[Any]
) -> list[Any]:
    """The fewest coordinates on whose grid each file has a place of its own, and none is empty."""
    for count in range(4):  # such as time, level and member
        for new in itertools.combinations(scalars, count):
            axes = [*new, *dims]
            places = set(zip(*(ranks[axis] for axis in axes), strict=True))
            if len(places) == len(parts) == math.prod(max(ranks[axis]) + 1 for axis in axes):
                return axes
    seen: dict[tuple[int, ...], _Part] = {}
    for i, part in enumerate(parts):
        if (other := seen.setdefault(tuple(rank[i] for rank in ranks.values()), part)) is not part:
            raise ValueError(
                f"{other.name} and {part.name} have the same coordinates, so one would hide the "
                f"other. {_CURE}"
            )
    raise ValueError(
        f"The files from {parts[0].name} on differ in {[*dims, *scalars]}, and do not fill a grid "
        f"of them: one may be absent, or on another grid. {_CURE}"
    )


def _ranks(parts: list[_Part], name: Hashable) -> list[int]:
    """Each file's place along a coordinate. Files with the same values share one."""
    keys = [tuple(np.ravel(part.data.variables[name].values).tolist()) for part in parts]
    falling = any(len(key) > 1 for key in keys) and all(key[:1] >= key[-1:] for key in keys)
    try:
        order = sorted(set(keys), reverse=falling)
    except TypeError:
        raise ValueError(
            f"The files from {parts[0].name} on differ in the type or calendar of {name!r}. {_CURE}"
        ) from None
    places = {key: place for place, key in enumerate(order)}
    return [places[key] for key in keys]


def _concatenated(parts: list[_Part], dim: Any) -> _Part:
    """Along a dimension, or along a scalar coordinate, which becomes one."""
    first, is_new = parts[0].data, dim not in parts[0].data.dims
    # What lacks the dimension is kept once, unless that would hide other values.
    labels = [n for n, v in first.data_vars.items() if not (v.ndim if is_new else dim in v.dims)]
    partial = {name for part in parts for name in part.data.coords}
    partial = {name for name in partial if not all(name in part.data.coords for part in parts)}
    datasets = [part.data.set_coords(labels).drop_vars(partial, errors="ignore") for part in parts]
    try:
        whole = xr.concat(datasets, dim, "all", "different", compat="equals", join="exact")
    except ValueError as error:
        raise ValueError(
            f"The files from {parts[0].name} on cannot be joined along {dim!r} ({error}). {_CURE}"
        ) from None
    # As in a single file, a variable that lacks the samples' dimension is not a feature.
    whole = whole.reset_coords([name for name in labels if is_new or dim not in whole[name].dims])
    ordered = whole[[name for name in first.data_vars if name in whole.data_vars]]
    return _Part(ordered.assign_coords(whole.coords), parts[0].name)


def _merged(wholes: list[_Part]) -> Any:
    for one, other in itertools.combinations(wholes, 2):
        for name in one.data.variables.keys() & other.data.variables.keys():
            _check_units([one, other], name)
            # A scalar such as the height of a measurement belongs to its own variable.
            own = name in one.data.coords and not one.data[name].ndim
            if (not own or _is_time(name, one.data[name])) and _differs([one, other], name):
                raise ValueError(
                    f"{one.name} and {other.name} hold different variables, and the files like "
                    f"them differ in {name!r}. {_CURE}"
                )
    try:
        datasets = [whole.data for whole in wholes]
        return xr.merge(datasets, compat="override", join="exact", combine_attrs="override")
    except ValueError as error:
        raise ValueError(
            f"{wholes[0].name} and {wholes[1].name} hold different variables, which do not line "
            f"up ({error}). {_CURE}"
        ) from None


def _differs(parts: list[_Part], name: Hashable) -> bool:
    def values(part: _Part) -> np.ndarray:
        data = part.data.variables[name].data
        return np.asarray(data.compute(scheduler="sync") if hasattr(data, "dask") else data)

    first = values(parts[0])
    return any(
        other.shape != first.shape
        or not ((other == first) | (pd.isna(other) & pd.isna(first))).all()
        for other in map(values, parts[1:])
    )


def _check_units(parts: list[_Part], name: Hashable) -> None:
    """Times that stay numbers compare only if they count from the same date."""
    units = {str(part.data.variables[name].attrs.get("units")): part for part in parts}
    if len(units) > 1 and any("since" in text for text in units):
        (one, first), (other, second) = list(units.items())[:2]
        raise ValueError(
            f"{name!r} is in {one} in {first.name}, and in {other} in {second.name}. Give them "
            "the same units, or join them with xarray."
        )


def _is_time(name: Hashable, variable: Any) -> bool:
    counted = "since" in str(variable.attrs.get("units") or variable.encoding.get("units"))
    return counted or variable.dtype.kind == "M" or str(name).lower() == "time"
