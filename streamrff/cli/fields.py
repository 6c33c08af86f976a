"""Outputs with their coordinates: NetCDF, or a Zarr group that xarray opens."""

import contextlib
import errno
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from streamrff.cli.writers import (
    MARK,
    Tables,
    as_arrow,
    as_numpy,
    ending,
    even_parts,
    growing_array,
    write_tables,
    zarr_store,
)
from streamrff.engine.apply import Streamed
from streamrff.inputs.fields.coordinates import plain_attributes, restore_coordinates
from streamrff.inputs.fields.labelled import Samples
from streamrff.inputs.files import File
from streamrff.inputs.scratch import Scratch
from streamrff.storage.atomic import replacing

_TIME_ENCODING = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class Variable:
    """What a column of the output has beyond the sample dimensions."""

    sizes: dict[str, int] = field(default_factory=dict)
    coords: Any = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, stream: Streamed) -> "Variable":
        output = stream.output
        if output.field is not None:
            own = output.field.variables[0]
            coords = restore_coordinates(xr.Dataset(), output.field.coordinates).coords
            units = {"units": own.attrs["units"]} if "units" in own.attrs else {}
            return cls(dict(zip(own.dims, own.shape, strict=True)), coords, units)
        if not stream.row_shape:
            return cls()
        (size,), unnamed = stream.row_shape, output.dim in ("component", "feature")
        labels = range(size) if output.columns is None or unnamed else output.columns
        return cls({output.dim: size}, {output.dim: list(labels)})


# Adds a slab to the named variable, with these dimensions and attributes, from the given row on.
Append = Callable[[str, dict[str, int], dict[str, Any], int, np.ndarray], None]


def write_fields(
    file: File, tables: Tables, samples: Samples | None, variables: dict[str, Variable]
) -> None:
    """Rows in the order of ``samples``, or else along "row"."""
    skeleton = xr.Dataset(coords=samples and samples.coords)
    for variable in variables.values():
        skeleton = skeleton.assign_coords(variable.coords)
    sizes = samples.sizes if samples and samples.sizes else {"row": 0}
    start, (_, *inner) = 0, sizes.values()
    with _opened(file, skeleton) as append:
        for table in even_parts(tables, math.prod(inner)):
            for name, column in zip(table.column_names, table.columns, strict=True):
                if name in skeleton.variables or name in sizes or "/" in name:
                    raise ValueError(
                        f"{name!r} cannot name a variable of {file.name}. Rename or leave it out."
                    )
                own = variables.get(name, Variable())
                values = as_numpy(pc.list_flatten(column) if own.sizes else column)
                attrs = own.attrs | (_TIME_ENCODING if values.dtype.kind == "M" else {})
                if values.dtype.kind == "M":
                    values = values.astype("M8[us]").view(np.int64)
                slab = values.reshape(-1, *inner, *own.sizes.values())
                append(name, sizes | own.sizes, attrs, start, slab)
            start += len(table) // math.prod(inner)


def write_patterns(file: File, patterns: Any) -> None:
    """NetCDF and Zarr hold a field as maps. CSV and Parquet hold it with a row for each value."""
    if isinstance(patterns, np.ndarray):
        patterns = pd.DataFrame(patterns).add_prefix("column_").rename_axis("pattern")
    if isinstance(patterns, xr.DataArray):
        patterns = patterns.to_dataset(name=patterns.name or "pattern")
    is_table = isinstance(patterns, pd.DataFrame)
    if ending(file) in ("nc", "zarr"):
        if is_table:
            patterns = xr.DataArray(patterns.rename_axis(columns="column")).to_dataset(
                name="pattern"
            )
        with _opened(file, patterns):
            return
    table = patterns if is_table else patterns.to_dataframe()
    table = table.reset_index([name for name in table.index.names if name not in table.columns])
    columns = {str(name): as_arrow(values.to_numpy()) for name, values in table.items()}
    write_tables(file, iter([pa.table(columns)]))


@contextlib.contextmanager
def _opened(file: File, dataset: Any) -> Iterator[Append]:
    """What is to replace the file. It holds ``dataset``, and takes more variables."""
    opener = _zarr if ending(file) == "zarr" else _netcdf
    with replacing(file.fs, file.path) as path:
        yield from opener(File(file.fs, path), _portable(dataset))


def _zarr(file: File, dataset: Any) -> Iterator[Append]:
    import zarr

    def append(name: str, sizes: Any, attrs: Any, start: int, slab: np.ndarray) -> None:
        if not start:
            arrays[name] = growing_array(
                store, slab, name=name, dimension_names=list(sizes), attributes=attrs
            )
        if len(slab):
            arrays[name].append(slab)

    store, arrays = zarr_store(file), dict[str, Any]()
    with warnings.catch_warnings():  # of extensions to format 3
        warnings.filterwarnings("ignore", category=zarr.errors.UnstableSpecificationWarning)
        warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)
        dataset = dataset.assign_attrs({MARK: True})
        dataset.to_zarr(store, zarr_format=3, consolidated=False, write_empty_chunks=True)
        yield append
        zarr.consolidate_metadata(store)


def _netcdf(file: File, dataset: Any) -> Iterator[Append]:
    import netCDF4

    def append(name: str, sizes: Any, attrs: Any, start: int, slab: np.ndarray) -> None:
        kind = slab.dtype.kind
        slab = slab.astype({"b": np.int8, "T": object}.get(kind, slab.dtype), copy=False)
        with _netcdf_errors(path), lock:
            if not start:
                for dim in sizes.keys() - output.dimensions.keys():
                    output.createDimension(dim, sizes[dim] or None)
                output.createVariable(
                    *(name, str if kind == "T" else slab.dtype, tuple(sizes)),
                    chunksizes=(min(max(1, len(slab)), 2**16), *slab.shape[1:]),
                    compression=None if kind == "T" else "zlib",
                    complevel=1,
                    fill_value=np.nan if kind == "f" else None,
                ).setncatts(attrs | ({"dtype": "bool"} if kind == "b" else {}))
            output[name][start : start + len(slab)] = slab

    scratch = None if file.is_local else Scratch()
    path = os.path.join(scratch.path, "output.nc") if scratch else file.path
    with _netcdf_errors(path):
        dataset.to_netcdf(path, engine="netcdf4")
    # The library may not be entered twice at once, and other threads read the input with it.
    with xr.backends.NetCDF4DataStore.open(path) as store:
        lock = store.lock
    with lock:
        output = netCDF4.Dataset(path, "a")
    try:
        yield append
    finally:
        with _netcdf_errors(path), lock:
            output.close()
    if scratch:
        file.fs.put_file(path, file.path)


@contextlib.contextmanager
def _netcdf_errors(path: str) -> Iterator[None]:
    """The library has one error for every failed write, and it names no file."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{error}, as on a full disk", path) from None


def _portable(dataset: Any) -> Any:
    """Without the chunks and the packing of the file that the coordinates came from."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).compute().copy()
    for variable in dataset.variables.values():
        dates = variable.dtype.kind in "MO"
        variable.attrs = plain_attributes(variable)
        variable.encoding = {
            k: v for k, v in variable.encoding.items() if dates and k in _TIME_ENCODING
        }
        variable.encoding |= {"dtype": "float64"} if variable.encoding else {}
    return dataset
