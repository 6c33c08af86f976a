"""Outputs with their coordinates: NetCDF, or a Zarr group that xarray opens."""

import contextlib
import errno
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from streamrff.cli.publishing import drafted
from streamrff.cli.writing import MARK, Columns, ending, in_parts_of, zarr_store
from streamrff.engine.apply import Streamed
from streamrff.inputs.fields.coordinates import plain_attributes, restore_coordinates
from streamrff.inputs.fields.labelled import Samples
from streamrff.inputs.files import File
from streamrff.inputs.scratch import Scratch

_PART_VALUES = 2**20
_TIME_ENCODING = ("units", "calendar")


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


def write_fields(
    file: File,
    parts: Iterator[Columns],
    samples: Samples | None,
    variables: dict[str, Variable],
) -> int:
    """Rows in the order of ``samples``, or else along "row". Returns their number.

    The first part is empty, and gives the types.
    """
    skeleton = xr.Dataset(coords=samples and samples.coords)
    for variable in variables.values():
        skeleton = skeleton.assign_coords(variable.coords)
    sizes = samples.sizes if samples and samples.sizes else {"row": 0}
    first, (_, *inner) = next(parts), sizes.values()
    for name in first:
        if name in skeleton.variables or name in sizes or "/" in name:
            raise ValueError(
                f"{name!r} cannot name a variable of {file.name}. Rename or leave it out."
            )
    own = {name: variables.get(name, Variable()) for name in first}
    width = math.prod(inner) * sum(math.prod(v.sizes.values()) for v in own.values())
    step = max(1, _PART_VALUES // width)
    step = min(step, next(iter(sizes.values())) or step)

    count = 0
    with drafted(file) as draft, _opened(draft, ending(file), skeleton) as output:
        for name, values in first.items():
            output.create(name, sizes | own[name].sizes, step, *_described(values, own[name].attrs))
        for part in in_parts_of(step * math.prod(inner), parts):
            for name, values in part.items():
                slab = _plain(values).reshape(-1, *inner, *own[name].sizes.values())
                output.write(name, count // math.prod(inner), slab)
            count += len(next(iter(part.values())))
    return count


def write_dataset(file: File, dataset: Any) -> None:
    with drafted(file) as draft, _opened(draft, ending(file), dataset):
        pass


class _Netcdf:
    """The library may not be entered twice at once, and other threads read the input with it."""

    def __init__(self, path: str) -> None:
        import netCDF4

        self.path = path
        with NETCDF4_PYTHON_LOCK, _netcdf_errors(self.path):
            self.dataset = netCDF4.Dataset(path, "a")

    def create(self, name: str, sizes: dict[str, int], step: int, dtype: Any, attrs: Any) -> None:
        with NETCDF4_PYTHON_LOCK, _netcdf_errors(self.path):
            for dim in sizes.keys() - self.dataset.dimensions.keys():
                self.dataset.createDimension(dim, sizes[dim] or None)
            if dtype is bool:
                dtype, attrs = np.int8, attrs | {"dtype": "bool"}
            self.dataset.createVariable(
                *(name, dtype, tuple(sizes)),
                chunksizes=(min(step, 2**16), *list(sizes.values())[1:]),
                compression=None if dtype is str else "zlib",
                complevel=1,
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            ).setncatts(attrs)

    def write(self, name: str, start: int, values: np.ndarray) -> None:
        kinds = {"b": np.int8, "T": object}
        with NETCDF4_PYTHON_LOCK, _netcdf_errors(self.path):
            stored = values.astype(kinds.get(values.dtype.kind, values.dtype), copy=False)
            self.dataset[name][start : start + len(values)] = stored

    def close(self) -> None:
        with NETCDF4_PYTHON_LOCK, _netcdf_errors(self.path):
            self.dataset.close()


@contextlib.contextmanager
def _netcdf_errors(path: str) -> Iterator[None]:
    """The library has one error for every failed write, and it names no file."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{error}, as on a full disk", path) from None


class _Zarr:
    def __init__(self, store: Any) -> None:
        import zarr

        self.group, self.arrays = zarr.open_group(store, use_consolidated=False), dict[str, Any]()

    def create(self, name: str, sizes: dict[str, int], step: int, dtype: Any, attrs: Any) -> None:
        self.arrays[name] = self.group.create_array(
            name,
            shape=tuple(sizes.values()),
            chunks=(step, *list(sizes.values())[1:]),
            dtype=dtype,
            dimension_names=list(sizes),
            attributes=attrs,
            config={"write_empty_chunks": True},
        )

    def write(self, name: str, start: int, values: np.ndarray) -> None:
        array, stop = self.arrays[name], start + len(values)
        if stop > array.shape[0]:
            array.resize((stop, *array.shape[1:]))
        array[start:stop] = values


@contextlib.contextmanager
def _opened(draft: File, kind: str, dataset: Any) -> Iterator[Any]:
    """A new file that holds ``dataset``, to add variables to."""
    dataset = _portable(dataset)
    if kind == "zarr":
        import zarr

        store = zarr_store(draft)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=zarr.errors.UnstableSpecificationWarning)
            warnings.filterwarnings(
                "ignore", category=zarr.errors.ZarrUserWarning
            )  # of extensions to format 3
            dataset.assign_attrs({MARK: True}).to_zarr(
                store, zarr_format=3, consolidated=False, write_empty_chunks=True
            )
            yield _Zarr(store)
            zarr.consolidate_metadata(store)
        return
    scratch = None if draft.is_local else Scratch()
    path = os.path.join(scratch.path, "draft.nc") if scratch else draft.path
    with _netcdf_errors(path):
        dataset.to_netcdf(path, engine="netcdf4")
    with contextlib.closing(_Netcdf(path)) as output:
        yield output
    if scratch:
        draft.fs.put_file(path, draft.path)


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


def _described(empty: Any, attrs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The stored type of a column, and its attributes."""
    if _values(empty).dtype.kind == "M":
        attrs = attrs | {
            "units": "microseconds since 1970-01-01",
            "calendar": "proleptic_gregorian",
        }
    dtype = _plain(empty).dtype
    return {"T": str, "b": bool}.get(dtype.kind, dtype), attrs


def _values(column: Any) -> np.ndarray:
    """The columns of --keep are Arrow's."""
    if isinstance(column, np.ndarray):
        return column
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        raise ValueError(f"A kept column of {column.type} needs .parquet.")
    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        raise ValueError("A kept column of whole numbers has gaps, which needs .parquet or .csv.")
    return column.to_numpy(zero_copy_only=False)


def _plain(column: Any) -> np.ndarray:
    values = _values(column)
    if values.dtype.kind == "M":
        return values.astype("M8[us]").view(np.int64)
    if values.dtype.kind not in "OU":
        return values
    return np.array(["" if value is None else str(value) for value in values.flat], "T")
