"""Opening Zarr stores, NetCDF and HDF5."""

import functools
import importlib.util
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.columns import match_name
from streamrff.core.retry import retrying
from streamrff.inputs.archives import Member
from streamrff.inputs.arrays.chunks import zarr_node
from streamrff.inputs.arrays.packing import (
    DECODED,
    LOOK_BYTES,
    PACKING_ATTRIBUTES,
    Packing,
    default_fill_value,
    first_rows,
    has_default_fill,
    packing_of,
)
from streamrff.inputs.arrays.stored import ZarrArray, row_bytes_of
from streamrff.inputs.arrays.zarr_packing import dimension_names
from streamrff.inputs.files import File
from streamrff.inputs.source import BLOCK_BYTES

# Makes a Dask array of a stored one, in the given chunks or else in blocks of whole rows.
Lazy = Callable[..., Any]
# Coordinates and bounds up to this size are read on opening, which is cheaper than a graph.
_EAGER_BYTES = 2**16
_RAW: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}


@dataclass(frozen=True)
class NetcdfArray:
    """One variable of one file, decoded as it is read."""

    variable: Any
    packing: Packing
    file: File
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    @retrying
    def __getitem__(self, index: Any) -> np.ndarray:
        with self.file.unchanged():
            return self.packing(np.array(self.variable[index]))

    def stamp(self) -> Any:
        return [self.file.path, *(self.file.version or ()), self.name]


def open_zarr(file: File, variable: str | Sequence[str] | None) -> Any:
    """A ZarrArray, or a group. An array with no dimension names needs no xarray."""
    import zarr

    node = zarr_node(file)
    if "streamrff" in node.attrs:
        raise ValueError(f"{file.path} is a saved model or sketch, not data. Open it with sr.load.")
    if isinstance(node, zarr.Array):
        return ZarrArray.open(node)
    if isinstance(variable, str):
        name = variable if variable in node else match_name(variable, list(node.keys()), "variable")
        if isinstance(node[name], zarr.Array) and not dimension_names(node[name]):
            return ZarrArray.open(node[name])
    return node


def zarr_dataset(groups: Sequence[Any], lazy: Lazy) -> Any:
    """Groups as one Dataset. Arrays with no dimension names share their first one, "row"."""
    import xarray as xr

    from streamrff.inputs.fields.combination import join

    datasets = []
    for group in groups:
        arrays = dict(sorted(group.arrays()))
        if not arrays:
            raise ValueError(
                f"{group.store_path} holds no arrays, or is on a server that does not list them. "
                "Give the path of one, or run zarr.consolidate_metadata on the group."
            )
        if all(dimension_names(array) or not array.ndim for array in arrays.values()):
            datasets.append(_labelled_group(group, arrays, lazy))
            continue
        longest = max(arrays.values(), key=lambda array: array.size).shape[:1]
        variables = {
            name: (
                ["row", *(f"{name}_{i}" for i in range(1, array.ndim))],
                lazy(ZarrArray.open(array)),
            )
            for name, array in arrays.items()
            if array.shape[:1] == longest
        }
        datasets.append(xr.Dataset(variables))
    return join(datasets, [str(group.store_path).removeprefix("file://") for group in groups])


def open_netcdf(files: Sequence[File], lazy: Lazy) -> Any:
    from streamrff.inputs.fields.combination import join

    look_bytes = max(2**12, LOOK_BYTES // len(files))
    datasets = [_netcdf_dataset(file, lazy, look_bytes) for file in files]
    return join(datasets, [file.path for file in files])


def reopened(variable: Any) -> NetcdfArray:
    """A variable of a file that netCDF4 has open."""
    import xarray as xr

    group = variable.group()
    group.sync()
    file = File.at(group.filepath()).pinned()
    raw = xr.open_dataset(file.path, engine="netcdf4", group=group.path, **_RAW)
    name = f"{group.path}/{variable.name}"
    return _netcdf_array(file, raw.variables[variable.name], name, LOOK_BYTES)


def select_variables(dataset: Any, wanted: Any, exclude: Sequence[Any] = ()) -> Any:
    known = [str(name) for name in dataset.variables]
    if exclude:
        unwanted = {match_name(str(name), known, "variable") for name in exclude}
        if isinstance(wanted, str) and match_name(wanted, known, "variable") in unwanted:
            raise ValueError(f"{wanted!r} is both the variable to read and excluded.")
        return select_variables(dataset, wanted).drop_vars(unwanted, errors="ignore")
    if isinstance(wanted, str):
        return dataset[match_name(wanted, known, "variable")]
    return dataset[[match_name(str(n), known, "variable") for n in wanted]] if wanted else dataset


def _labelled_group(group: Any, arrays: dict[str, Any], lazy: Lazy) -> Any:
    import xarray as xr

    listed = not group.path and group.metadata.consolidated_metadata is not None
    raw = xr.open_zarr(group.store, group=group.path or None, consolidated=listed, decode_cf=False)
    if group.metadata.zarr_format == 2:  # a time or a coordinate of 0 is not a gap
        for variable in raw.variables.values():
            if not variable.attrs.get("_FillValue", 1):
                del variable.attrs["_FillValue"]
    dataset, numbers = _decoded(raw)
    for name in numbers:
        dataset.variables[name].data = lazy(ZarrArray.open(arrays[name]), arrays[name].chunks)
    return dataset


def _netcdf_dataset(file: File, lazy: Lazy, look_bytes: int) -> Any:
    raw = _raw_netcdf(file)
    if raw.nbytes <= min(look_bytes, _EAGER_BYTES):  # to open it again would cost more
        raw.load()
    for variable in filter(_is_time, raw.variables.values()):
        _declare_unwritten_times(variable)
    dataset, numbers = _decoded(raw)
    arrays = {n: _netcdf_array(file, raw.variables[n], n, look_bytes) for n in numbers}
    largest = max(numbers or raw.data_vars, key=lambda n: raw.variables[n].size, default=None)
    if largest is None or not (main := raw.variables[largest]).ndim:
        raise ValueError(
            f"{file.path} has no variables at its top level. Open its group with xarray."
        )
    # Blocks of about the usual size, along the first dimension of the largest variable.
    rows = max(1, BLOCK_BYTES // row_bytes_of(arrays.get(largest, main)))
    stored = (main.encoding.get("chunksizes") or (1,))[0]
    for name, variable in dataset.variables.items():
        chunks = {
            d: rows // stored * stored or rows if d == main.dims[0] else -1 for d in variable.dims
        }
        if name in arrays:
            variable.data = lazy(arrays[name], tuple(chunks.values()))
        elif name not in dataset.xindexes:
            variable.data = (
                variable.chunk(chunks) if variable.nbytes > _EAGER_BYTES else variable
            ).data
    if file.is_local:
        raw.close()  # until it is read, so that it can be written again
    file.check()
    return dataset


def _netcdf_array(file: File, raw: Any, name: str, look_bytes: int) -> NetcdfArray:
    where, default_fill = f"{name} in {file.path}", has_default_fill(raw.dims)
    packing = packing_of(raw, raw.attrs, where, default_fill=default_fill, look_bytes=look_bytes)
    return NetcdfArray(raw, packing, file, name)


def _declare_unwritten_times(variable: Any) -> None:
    """xarray would try to make a date of the default fill value."""
    if "_FillValue" not in variable.attrs and variable.dtype.kind in "fiu":
        fill = default_fill_value(variable.dtype)
        if fill is not None and (variable.dtype.kind == "f" or fill in first_rows(variable)):
            variable.attrs["_FillValue"] = variable.dtype.type(fill)


def _raw_netcdf(file: File) -> Any:
    import xarray as xr
    from xarray.backends import CachingFileManager, NetCDF4DataStore

    try:
        if file.is_local:
            return xr.open_dataset(file.path, engine="netcdf4", **_RAW)
        if file.is_cached or isinstance(file, Member) or file.read(0, 3) == b"CDF":
            store = NetCDF4DataStore(CachingFileManager(_open_copy, file, mode="r"), mode="r")
            return xr.open_dataset(store, **_RAW)
        if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
            raise ImportError(
                "Remote NetCDF and HDF5 need h5netcdf. Run: python -m pip install h5netcdf h5py"
            )
        stream = file.fs.open(file.path)
        return xr.open_dataset(stream, engine="h5netcdf", phony_dims="sort", **_RAW)
    except OSError as error:
        error.add_note(f"If {file.path} is damaged, restore it or leave it out.")
        raise


def _open_copy(file: File, mode: Any) -> Any:
    """The NetCDF library, which alone reads every kind of NetCDF, needs a file on a disk."""
    import netCDF4

    return netCDF4.Dataset(file.local_copy().path, mode)


def _decoded(raw: Any) -> tuple[Any, list[str]]:
    """As xarray decodes it, and the names of its plain numbers, which are left for a Packing."""
    import xarray as xr

    raw = raw.copy()
    times = {name: _is_time(variable) for name, variable in raw.variables.items()}
    times |= {
        str(raw[n].attrs["bounds"]): True for n in times if times[n] and "bounds" in raw[n].attrs
    }
    described = [raw.attrs, *(variable.attrs for variable in raw.variables.values())]
    pointers = (str(d.get(key, "")) for d in described for key in ("coordinates", "grid_mapping"))
    labels = {*raw.coords, *(word.rstrip(":") for text in pointers for word in text.split())}
    # Units of days or seconds make no duration, unless xarray says that it wrote one.
    types = {name: str(variable.attrs.get("dtype")) for name, variable in raw.variables.items()}
    durations = {name: of.startswith("timedelta64") for name, of in types.items()}
    numbers = [name for name, variable in raw.variables.items() if variable.dtype.kind in "fiu"]
    numbers = [
        n for n in numbers if not (n in labels or times[n] or durations[n] or types[n] == "bool")
    ]
    for variable in (raw.variables[name] for name in numbers):
        moved = {
            key: variable.attrs.pop(key) for key in PACKING_ATTRIBUTES if key in variable.attrs
        }
        variable.encoding |= moved | {"dtype": variable.dtype, DECODED: True}
    return xr.decode_cf(raw, decode_times=times, decode_timedelta=durations), numbers


def _is_time(variable: Any) -> bool:
    units, calendar = variable.attrs.get("units"), variable.attrs.get("calendar", "standard")
    return isinstance(units, str) and "since" in units and _gives_dates(units, str(calendar))


@functools.lru_cache(maxsize=256)
def _gives_dates(units: str, calendar: str) -> bool:
    """Months and years have no fixed length in most calendars, so they stay numbers."""
    import xarray as xr

    probe = xr.Variable("time", [0, 1], {"units": units, "calendar": calendar})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            xr.coders.CFDatetimeCoder().decode(probe)
        except ValueError:
            return False
    return True
