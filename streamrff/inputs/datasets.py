"""Opening Zarr stores, NetCDF and HDF5."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from streamrff.core.columns import match_name
from streamrff.inputs.arrays import BLOCK_BYTES, ZarrArray
from streamrff.inputs.files import File


def open_zarr(file: File, variable: str | Sequence[str] | None) -> Any:
    """A ZarrArray, or a group. An array with no dimension names needs no xarray."""
    import zarr

    remote = (
        None
        if file.is_local
        else zarr.storage.FsspecStore.from_mapper(file.fs.get_mapper(file.path), read_only=True)
    )
    node = zarr.open(remote or file.path, mode="r")
    if "streamrff" in node.attrs:
        raise ValueError(f"{file.path} is a saved model or sketch, not data. Open it with sr.load.")
    if isinstance(node, zarr.Array):
        return ZarrArray(node)
    if isinstance(variable, str):
        name = variable if variable in node else match_name(variable, list(node.keys()), "variable")
        if isinstance(node[name], zarr.Array) and not _dimensions(node[name]):
            return ZarrArray(node[name])
    return node


def zarr_dataset(groups: Sequence[Any], lazy: Callable[[ZarrArray], Any]) -> Any:
    """Groups as one Dataset. Arrays with no dimension names share their first one, "row"."""
    import xarray as xr

    datasets = []
    for group in groups:
        arrays = dict(sorted(group.arrays()))
        if not arrays:
            raise ValueError(f"{group.store_path} holds no arrays. Give the path of one.")
        if all(_dimensions(array) or not array.ndim for array in arrays.values()):
            datasets.append(_labelled_group(group))
            continue
        longest = max(arrays.values(), key=lambda array: array.size).shape[:1]
        variables = {
            name: (["row", *(f"{name}_{i}" for i in range(1, array.ndim))], lazy(ZarrArray(array)))
            for name, array in arrays.items()
            if array.shape[:1] == longest
        }
        datasets.append(xr.Dataset(variables))
    return _combined(datasets)


def open_netcdf(files: Sequence[File]) -> Any:
    import xarray as xr

    datasets = []
    for file in files:
        if file.is_local:
            dataset = xr.open_dataset(file.path, engine="netcdf4")
        elif file.read(0, 3) == b"CDF":
            dataset = xr.open_dataset(file.fs.open(file.path), engine="scipy")
        else:
            _require_h5netcdf()
            dataset = xr.open_dataset(file.fs.open(file.path), engine="h5netcdf", phony_dims="sort")
        datasets.append(_in_rows(dataset))
    return _combined(datasets)


def select_variables(dataset: Any, wanted: Any) -> Any:
    known = [str(name) for name in dataset.variables]
    if isinstance(wanted, str):
        return dataset[match_name(wanted, known, "variable")]
    return dataset[[match_name(str(n), known, "variable") for n in wanted]] if wanted else dataset


def _labelled_group(group: Any) -> Any:
    import xarray as xr

    raw = xr.open_zarr(group.store, group=group.path or None, consolidated=False, decode_cf=False)
    if group.metadata.zarr_format == 2:  # there, 0 is the default fill value, and declares nothing
        for variable in raw.variables.values():
            if not variable.attrs.get("_FillValue", 1):
                del variable.attrs["_FillValue"]
    return xr.decode_cf(raw)


def _in_rows(dataset: Any) -> Any:
    """Chunk along the first dimension of the largest variable, to about the usual block size."""
    largest = max(dataset.data_vars.values(), key=lambda array: array.size, default=None)
    if largest is None or not largest.ndim:
        raise ValueError("The file has no variables at its top level. Open its group with xarray.")
    rows = max(1, BLOCK_BYTES * len(largest) // max(1, largest.nbytes))
    stored = (largest.encoding.get("chunksizes") or (1,))[0]
    return dataset.chunk({largest.dims[0]: rows // stored * stored or rows})


def _combined(datasets: list[Any]) -> Any:
    """Files are joined by their coordinates, or with none, end to end."""
    import xarray as xr

    first = datasets[0]
    if len(datasets) == 1:
        return first
    along = max(first.data_vars.values(), key=lambda array: array.size).dims[0]
    options: Any = {
        "data_vars": "minimal",
        "coords": "minimal",
        "compat": "override",
        "join": "exact",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        if along in first.indexes:
            return xr.combine_by_coords(datasets, combine_attrs="override", **options)
        return xr.concat(datasets, along, **options)


def _dimensions(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _require_h5netcdf() -> None:
    try:
        import h5netcdf  # noqa: F401
        import h5py  # noqa: F401
    except ImportError:
        raise ImportError(
            "Remote NetCDF and HDF5 files need h5netcdf. Run: python -m pip install h5netcdf h5py"
        ) from None
