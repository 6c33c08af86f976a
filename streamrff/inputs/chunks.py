"""Which chunks of a Zarr array are stored. The cost follows those that are, not the grid."""

import hashlib
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from streamrff.core.outages import patient
from streamrff.inputs.files import File, natural_order, stamp_of

_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_METADATA = ("zarr.json", ".zarray")
# A stamp lists up to this many chunks one by one, which keeps older checkpoints comparable.
_MOST_LISTED = 256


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
    return File(fs, f"{store.path}/{array.path}".rstrip("/"))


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
    stamps, total, count = [], 0, 0
    try:
        for key, _, info in _stored(array, dated=True):
            stamp, count = stamp_of(f"{folder.path}/{key}", info), count + 1
            # A sum, since a listing has no fixed order.
            total += int.from_bytes(hashlib.sha256(repr(stamp).encode()).digest())
            if count <= _MOST_LISTED:
                stamps.append(stamp)
    except _NoListingError:
        return None
    stamps.sort(key=lambda stamp: natural_order(stamp[0]))
    return [folder.path, repr(array.metadata), *(stamps if count <= _MOST_LISTED else [hex(total)])]


def report_absent_chunks(array: Any, name: str, decode: Callable[[Any], Any]) -> None:
    """Warn of chunks that are not stored, and so read as the fill value."""
    grid = chunk_grid(array)
    if not grid or not (total := math.prod(grid)):
        return
    rows, columns = Counter[int](), Counter[tuple[int, ...]]()
    try:
        for _, index, _ in _stored(array, dated=False):
            rows[index[0]] += 1
            columns[index[1:]] += 1
    except _NoListingError:
        return
    if not (absent := total - rows.total()):
        return
    fill = decode(np.full(1, 0 if array.fill_value is None else array.fill_value, array.dtype))[0]
    # Gaps in the same cells of every sample are land in a sea, and are left out in the open.
    if fill != fill and set(columns.values()) == {grid[0]}:
        return
    first = next(row for row in range(grid[0]) if rows[row] * grid[0] < total)
    step = (array.shards or array.chunks)[0]
    warnings.warn(
        f"{absent:,} of the {total:,} {'shards of chunks' if array.shards else 'chunks'} of {name} "
        f"are absent, and read as {fill}; the first is in rows {first * step}:"
        f"{min((first + 1) * step, array.shape[0])}. If they were lost or never written, restore "
        "them. Zarr also omits chunks that hold only the fill value, unless it is told to "
        "write_empty_chunks.",
        stacklevel=2,
    )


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
            from zarr.core.sync import collect_aiterator

            prefix = array.path and f"{array.path}/"
            keys = collect_aiterator(array.store.list_prefix(prefix))
            yield from ((key[len(prefix) :], {}) for key in keys)
        elif folder.is_local:
            yield from _local_listing(folder.path, "", dated)
        elif "://" not in folder.path:  # a web page of links takes a request for each folder
            folder.fs.invalidate_cache(folder.path)
            found = patient(folder.fs.find)(folder.path, detail=True)
            yield from ((path[len(folder.path) :].lstrip("/"), i) for path, i in found.items())
    except (NotImplementedError, OSError):
        raise _NoListingError from None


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
