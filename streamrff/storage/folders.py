"""Folders on any file system. Paths are literal here: fsspec's ``rm`` would read them as globs."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fsspec.implementations.local import LocalFileSystem

T = TypeVar("T")

_REQUESTS = 16  # to an object store, at once


def names_in(fs: Any, folder: str) -> list[str]:
    """What a folder holds now, whatever another thread has left in the cache of listings."""
    fs.invalidate_cache()
    try:
        if isinstance(fs, LocalFileSystem):
            return os.listdir(folder or "/")
        fresh = {"refresh": True} if "refresh" in inspect.signature(fs.ls).parameters else {}
        paths = [path.rstrip("/") for path in fs.ls(folder, detail=False, **fresh)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [path.rpartition("/")[2] for path in paths if path != folder]


def make_parent(fs: Any, path: str) -> None:
    if not _is_object_store(fs):
        fs.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)


def remove(fs: Any, path: str) -> None:
    """A file, or a folder and all in it. Nothing there is no error."""
    fs.invalidate_cache()
    with contextlib.suppress(FileNotFoundError):
        if isinstance(fs, LocalFileSystem):
            fs.rm(path, recursive=not os.path.islink(path))
            return
        for_each(fs, fs.rm_file, fs.find(path))
        if not _is_object_store(fs):
            for folder in sorted({path, *fs.find(path, withdirs=True)}, reverse=True):
                fs.rmdir(folder)


def for_each(fs: Any, request: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Overlaps an object store's requests. Raises the first failure, once none is under way."""
    if not _is_object_store(fs):
        return [request(item) for item in items]
    with ThreadPoolExecutor(_REQUESTS, "streamrff-keys") as pool:
        return list(pool.map(request, items))


def _is_object_store(fs: Any) -> bool:
    return getattr(fs, "async_impl", False)
