"""Which chunks of a Zarr array are stored. The cost follows those that are, not the grid."""

import asyncio
import hashlib
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from streamrff.core.nesting import check_depth
from streamrff.core.notices import warn
from streamrff.core.retry import retrying
from streamrff.inputs.archives import ArchiveFileSystem, Member
from streamrff.inputs.files import File, stamp_of
from streamrff.inputs.source import ContentError

_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_METADATA = ("zarr.json", ".zarray")
# What absent chunks may have held is judged by this many stored ones, up to this many values of
# each, and in as many columns of chunks.
_LOOKED_CHUNKS, _LOOKED_VALUES = 8, 2**18
# Labels and flags, which have fewer distinct values, come in runs. Their range says nothing.
_LEAST_DISTINCT = 16
# A fill value is out of place this far beyond the values, as a share of their range.
_MARGIN = 0.1


class _NoListingError(Exception):
    """The store serves keys but does not list them, as many web servers do."""


def folder_of(array: Any) -> File | None:
    """None for a store that is not files, such as one in memory."""
    store = array.store
    if type(store).__name__ == "LocalStore":
        return File.at(os.path.join(store.root, array.path))
    if type(store).__name__ != "FsspecStore":
        return None
    fs = store.fs
    if type(fs).__name__ == "AsyncFileSystemWrapper":
        fs = fs.sync_fs
    elif fs.asynchronous:
        fs = type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": False})
    kind = Member if isinstance(fs, ArchiveFileSystem) else File
    return kind(fs, f"{store.path}/{array.path}".rstrip("/"))


def zarr_node(folder: File, *, consolidated: bool = False) -> Any:
    """The array or the group there. Consolidated metadata may be out of date."""
    import zarr
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
    from zarr.storage import FsspecStore

    store: Any = folder.path
    if folder.is_cached:  # it claims to be as asynchronous as what it wraps
        store = FsspecStore(AsyncFileSystemWrapper(folder.fs, True), read_only=True, path=store)
    elif not folder.is_local:
        store = FsspecStore.from_mapper(folder.fs.get_mapper(store), read_only=True)
    # A web server has no other list of the arrays.
    node = zarr.open(
        store, mode="r", use_consolidated=None if consolidated or folder.is_web else False
    )
    check_depth(node.attrs.asdict(), f"The metadata of {folder.path}")
    return node


def metadata_of(array: Any) -> File | None:
    """The file that is written again whenever the array is replaced or resized."""
    folder = folder_of(array)
    return folder and folder.child(".zarray" if array.metadata.zarr_format == 2 else "zarr.json")


def chunk_grid(array: Any) -> tuple[int, ...]:
    """In what is stored under one key: a shard if there are shards."""
    sizes = array.shards or array.chunks
    return tuple(
        -(-length // max(1, size)) for length, size in zip(array.shape, sizes, strict=True)
    )


def stamp_chunks(array: Any) -> Any:
    """Where the array is, and the size and date of every chunk. None if that is unknown."""
    if (folder := folder_of(array)) is None:
        return None
    stamps = (repr(stamp_of(key, info)).encode() for key, _, info in _stored(array, dated=True))
    try:  # a sum, since a listing has no fixed order
        total = sum(int.from_bytes(hashlib.sha256(stamp).digest()) for stamp in stamps)
    except _NoListingError:
        return None
    return [folder.path, repr(array.metadata), hex(total)]


def check_absent_chunks(
    array: Any, name: str, decode: Callable[[Any], Any], n_rows: float = math.inf
) -> None:
    """Chunks that are not stored read as the fill value. They were lost, or held only that.

    They are refused where the stored values rule out the second. But a caller that uses only
    ``n_rows`` rows may be leaving out an end that was never written.
    """
    grid = chunk_grid(array)
    if not grid or not (total := math.prod(grid)):
        return
    stored: dict[tuple[int, ...], list[int]] = defaultdict(list)  # the rows of each column
    try:
        for _, index, _ in _stored(array, dated=False):
            stored[index[1:]].append(index[0])
    except _NoListingError:
        return
    if not (absent := total - sum(map(len, stored.values()))):
        return
    partial = {column: sorted(rows) for column, rows in stored.items() if len(rows) < grid[0]}
    fill = decode(np.full(1, 0 if array.fill_value is None else array.fill_value, array.dtype))[0]
    # Gaps in the same cells of every sample are land in a sea, and are left out in the open.
    if fill != fill and stored and not partial:
        return
    first = min(map(_first_absent, partial.values()), default=0)
    step = (array.shards or array.chunks)[0]
    problem = (
        f"{absent:,} of the {total:,} {'shards of chunks' if array.shards else 'chunks'} of {name} "
        f"are absent, and read as {fill}; the first is in rows {first * step}:"
        f"{min((first + 1) * step, array.shape[0])}."
    )
    judged = sorted(partial)[:: -(-len(partial) // _LOOKED_CHUNKS) or 1]
    for column in judged if n_rows > first * step and array.dtype.kind in "fiu" else ():
        if ends := _range_apart(fill, decode(_some_values(array, column, partial[column]))):
            raise ContentError(
                f"{problem} The stored values there lie from {ends[0]:.6g} to {ends[1]:.6g}, so "
                "those chunks were lost or never written. Restore them. If they do hold "
                f"{fill}, write them with config={{'write_empty_chunks': True}}."
            )
    warn(
        f"{problem} If they were lost or never written, restore them. Zarr also omits chunks that "
        "hold only the fill value, unless it is told to write_empty_chunks."
    )


def _first_absent(rows: list[int]) -> int:
    return next((place for place, row in enumerate(rows) if place != row), len(rows))


def _some_values(array: Any, column: tuple[int, ...], rows: list[int]) -> np.ndarray:
    """From stored chunks all along one column of the grid."""
    step, *widths = array.shards or array.chunks
    if len(rows) > 1 and rows[-1] + 1 < chunk_grid(array)[0]:
        rows = rows[:-1]  # where the writing stopped, the rest of a chunk is filled too
    cells = [slice(i * width, (i + 1) * width) for i, width in zip(column, widths, strict=True)]
    length = min(step, max(1, _LOOKED_VALUES // math.prod(widths)))
    starts = {step * rows[i] for i in np.linspace(0, len(rows) - 1, _LOOKED_CHUNKS).astype(int)}
    return np.concatenate([array[(slice(start, start + length), *cells)] for start in starts])


def _range_apart(fill: Any, values: np.ndarray) -> tuple[float, float] | None:
    """That of a column whose values come nowhere near ``fill``. A few rows are judged as one."""
    values = values.reshape(len(values) if len(values) >= 2 * _LEAST_DISTINCT else values.size, -1)
    values = np.sort(values.astype(np.float64), axis=0)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    with np.errstate(invalid="ignore"):
        varied = (np.diff(values, axis=0) > 0).sum(axis=0) >= _LEAST_DISTINCT
        apart = varied & (np.maximum(low - fill, fill - high) > _MARGIN * (high - low))
    return (low[apart][0], high[apart][0]) if apart.any() else None


def _stored(array: Any, *, dated: bool) -> Iterator[tuple[str, tuple[int, ...], Any]]:
    """Each chunk's key, place in the grid, and details. Those left by a resize do not count."""
    grid, listed = chunk_grid(array) or (1,), False
    for key, info in _listing(array, dated):
        listed = listed or key in _METADATA
        if match := _KEY.fullmatch("0" if key == "c" else key):
            index = tuple(map(int, match[1].replace(".", "/").split("/")))
            if len(index) == len(grid) and all(map(int.__lt__, index, grid)):
                yield key, index, info
    if not listed:
        raise _NoListingError


def _listing(array: Any, dated: bool) -> Iterator[tuple[str, Mapping[str, Any]]]:
    try:
        if (folder := folder_of(array)) is None:
            with ThreadPoolExecutor(1) as pool:  # this thread may have an event loop of its own
                yield from pool.submit(asyncio.run, _store_listing(array)).result()
        elif folder.is_local:
            yield from _local_listing(folder.path, "", dated)
        elif not folder.is_web:  # a web page of links takes a request for each folder
            folder.fs.invalidate_cache(folder.path)
            found = retrying(folder.fs.find)(folder.path, detail=True)
            yield from ((path[len(folder.path) :].lstrip("/"), i) for path, i in found.items())
    except (NotImplementedError, OSError):
        raise _NoListingError from None


async def _store_listing(array: Any) -> list[tuple[str, Mapping[str, Any]]]:
    prefix = array.path and f"{array.path}/"
    return [(key[len(prefix) :], {}) async for key in array.store.list_prefix(prefix)]


def _local_listing(root: str, below: str, dated: bool) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Several times faster than fsspec's, and it holds no list."""
    with os.scandir(f"{root}/{below}") as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _local_listing(root, f"{below}{entry.name}/", dated)
            elif entry.is_file():
                info = {}
                if dated:
                    status = entry.stat()
                    created = getattr(status, "st_birthtime", status.st_ctime)
                    info = {"size": status.st_size, "mtime": status.st_mtime, "created": created}
                yield below + entry.name, info
