"""Stored arrays as Dask arrays, and the stores that a Dask array reads."""

import gc
import math
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from dask.blockwise import Blockwise

from streamrff.core.saved import fingerprint
from streamrff.engine.executors import active_client
from streamrff.engine.tasks import SHARE_PATHS, ReadError, read_error
from streamrff.inputs.arrays.packing import LOOK_BYTES
from streamrff.inputs.arrays.stored import (
    NpyArray,
    ZarrArray,
    layout_of,
    row_bytes_of,
    stored_source,
)
from streamrff.inputs.fields.datasets import NetcdfArray, reopened
from streamrff.inputs.memory import is_instance
from streamrff.inputs.source import BLOCK_BYTES, Source

# Opening lists a Zarr array of up to this many chunks, which is a few requests to a bucket.
FEW_CHUNKS = 4096
# Listing this many chunks takes about as long as reading one block.
_LISTED_PER_BLOCK = 1000


def lazy_array(array: Any, chunks: Any = None) -> Any:
    """In blocks of whole rows, unless ``chunks`` are given."""
    import dask.array as da

    if not array.shape:
        return np.asarray(array[()]) if chunks is not None else da.from_array(array[()])
    chunks = chunks or (layout_of(array).step, *(-1 for _ in array.shape[1:]))
    # A cluster keeps results by name, so other contents need another name.
    stamp = None if isinstance(array, ZarrArray) and array.n_chunks > FEW_CHUNKS else array.stamp()
    return da.from_array(
        array,
        chunks=chunks,
        name=False if stamp is None else f"streamrff-read-{fingerprint([stamp, chunks])}",
        fancy=False,
        meta=np.empty((0,) * array.ndim, array.dtype),
    )


def in_one_layer(dataset: Any) -> Any:
    """Culling a graph visits every layer, and each file brought its own."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    for variable in dataset.variables.values():
        if variable.chunks and len((array := variable.data).dask.layers) > 8:
            graph = HighLevelGraph({array.name: dict(array.dask)}, {array.name: set()})
            variable.data = da.Array(graph, array.name, array.chunks, meta=array)
    return dataset


def whole_store(array: Any) -> ZarrArray | NpyArray | None:
    """The store that a Dask array wraps, if nothing has been done to it."""
    layers = array.dask.layers
    if len(layers) != 2 or not _reads_a_store(layers.get(array.name)):
        return None
    for store in _sources(array):
        if is_instance(store, "zarr", "Array"):
            return ZarrArray.reopen(store)
        if isinstance(store, ZarrArray | NpyArray):
            return store
    return None


def source(store: ZarrArray | NpyArray) -> Source:
    if isinstance(store, ZarrArray):
        store.check_absent_chunks()
    try:
        return stored_source(store)
    except FileNotFoundError as error:
        raise read_error(error.filename or "the input", error) from error


def checked(array: Any) -> Any:
    """A Dask array as a model should see it."""
    check_absent_chunks(array, math.inf if math.isnan(n := (array.shape or [0])[0]) else n)
    _require_shared(array)
    return _decoded(array)


def _require_shared(array: Any) -> None:
    """A graph reads its stores without us, and Zarr takes a missing one for fill values."""
    if (client := active_client()) is None:
        return
    paths = sorted({path for store in _zarr_arrays(array) if (path := store.local_path)})
    found = client.run(_lacking, paths, on_error="ignore") if paths else {}
    for worker, lacking in found.items():
        if lacking:
            raise ReadError(f"The worker at {worker} lacks {lacking[0]}. {SHARE_PATHS}")


def _lacking(paths: list[str]) -> list[str]:
    return [path for path in paths if not os.path.isdir(path)]


def netcdf4_values(variable: Any) -> Any:
    """An open file cannot be sent to workers, so they open a large variable by its path."""
    if variable.size * np.dtype(variable.dtype).itemsize <= LOOK_BYTES:
        return variable[...]
    array = reopened(variable)
    rows = max(1, BLOCK_BYTES // row_bytes_of(array))
    return lazy_array(array, (rows, *(-1 for _ in array.shape[1:])))


def _decoded(array: Any) -> Any:
    """``da.from_zarr`` gives stored numbers. Decode them, unless they have been computed on."""
    raw = [ZarrArray(value) for value in _sources(array) if is_instance(value, "zarr", "Array")]
    packed = [store for store in raw if store.packing.changes(store.array.dtype)]
    # A model's lazy output has the store in its graph too, behind its decoding.
    if not packed or any(_function_of(layer) is _decode for layer in array.dask.layers.values()):
        return array
    packing, dtype = packed[0].packing, packed[0].array.dtype
    if _only_moves(array) and array.dtype == dtype and all(s.packing == packing for s in raw):
        return array.map_blocks(_decode, packing=packing, meta=np.empty(0, packing.dtype))
    raise ValueError(
        f"{packed[0].name} declares a packing or gaps, but this Dask array computes on its stored "
        "numbers, which may leave them packed. Open it with sr.open, which decodes it first."
    )


def _decode(block: Any, packing: Any) -> Any:
    return packing(block)


def _only_moves(array: Any) -> bool:
    """Whether it only slices, rechunks or joins stores. Dask's arithmetic is block by block."""
    for name, layer in array.dask.layers.items():
        is_store = len(layer) == 1 and is_instance(next(iter(layer.values())), "zarr", "Array")
        is_move = _function_of(layer) is None and array.dask.dependencies[name]
        if not (is_store or is_move or _reads_a_store(layer)):
            return False
    return True


def _function_of(layer: Any) -> Any:
    """What a layer applies to each block, if it is of that kind."""
    return layer.task.func if isinstance(layer, Blockwise) else None


def _reads_a_store(layer: Any) -> bool:
    from dask.array.core import getter, getter_nofancy

    return _function_of(layer) in (getter, getter_nofancy)


def check_absent_chunks(array: Any, n_rows: float) -> None:
    for store in _listable(array):
        store.check_absent_chunks(n_rows)


def zarr_stamps(array: Any) -> dict[str, Any]:
    return {store.name: store.stamp() for store in _listable(array)}


def graph_identity(name: str, collection: Any) -> Any:
    """A graph's name, and the stamps of its stores, which may have changed since it was built."""
    files = {v.file for v in _sources(collection) if isinstance(v, NetcdfArray | NpyArray)}
    stamps = [file.stamp() for file in files] + [z.stamp() for z in _zarr_arrays(collection)]
    if any(stamp is None for stamp in stamps):
        return None
    return [name, *sorted(stamps, key=repr)] if stamps else name


def _listable(array: Any) -> Iterator[ZarrArray]:
    """The Zarr arrays that a Dask array reads, unless it reads a tiny part of a huge one."""
    for store in _zarr_arrays(array):
        if store.n_chunks <= max(FEW_CHUNKS, _LISTED_PER_BLOCK * math.prod(array.numblocks)):
            yield store


def report_absent_chunks(array: Any) -> None:
    """On opening, which refuses none: the caller may go on to leave those rows out."""
    for store in _zarr_arrays(array):
        if store.n_chunks <= FEW_CHUNKS:
            store.check_absent_chunks(n_rows=0)


def _zarr_arrays(array: Any) -> Iterator[ZarrArray]:
    kinds = (ZarrArray, sys.modules["zarr"].Array) if "zarr" in sys.modules else ()
    for value in _sources(array):
        if isinstance(value, kinds) or type(value).__module__.startswith("xarray."):
            for store in held_by(value, kinds):
                yield store if isinstance(store, ZarrArray) else ZarrArray.reopen(store)


def _sources(array: Any) -> Iterator[Any]:
    """What ``from_array`` wrapped, under a key of its own or inlined."""
    for layer in array.dask.layers.values() if is_instance(array, "dask.array", "Array") else ():
        if isinstance(layer, Blockwise):  # which need not be expanded
            yield from (value for value, axes in layer.indices if axes is None)
        elif layer.is_materialized():
            yield from (layer[key] for key in layer if isinstance(key, str))


def held_by(value: Any, kind: Any) -> Iterator[Any]:
    """The objects of that kind within Dask's or xarray's wrappers, however those are built."""
    stack, seen = [value], set()
    while stack:
        if isinstance(value := stack.pop(), kind):
            yield value
        elif id(value) not in seen:
            seen.add(id(value))
            is_wrapper = type(value).__module__.startswith(("dask.", "xarray."))
            if is_wrapper or isinstance(value, dict | list | tuple):
                stack += gc.get_referents(value)
