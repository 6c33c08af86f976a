"""Whether two paths name the same file, or one lies inside the other, however they are spelt."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from fsspec.archive import AbstractArchiveFileSystem
from fsspec.core import OpenFile
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from streamrff.inputs.files import File

# What a path is, and all that it is or lies inside.
Place = tuple[Any, set[Any]]


def overlaps(output: File, inputs: Iterable[File]) -> bool:
    identify = functools.cache(_identity)
    mine, around_mine = _place(output, identify)
    places = (_place(file, identify) for file in inputs)
    return any(theirs in around_mine or mine in around for theirs, around in places)


def _place(file: File, identify: Callable[[Path], Any]) -> Place:
    fs = file.fs
    if isinstance(fs, CachingFileSystem):
        return _place(File(fs.fs, fs.fs._strip_protocol(file.path)), identify)
    if isinstance(fs, AbstractArchiveFileSystem) and isinstance(
        opened := getattr(fs, "of", None), OpenFile
    ):
        return _place(File(opened.fs, opened.path), identify)
    if not isinstance(fs, LocalFileSystem):  # a key has one spelling
        parts = tuple(fs.unstrip_protocol(file.path).rstrip("/").split("/"))
        return parts, {parts[:length] for length in range(1, len(parts) + 1)}
    real = Path(os.path.realpath(file.path))
    # A link that leads out of a folder is still part of it.
    ways = (real, *real.parents, *Path(os.path.abspath(file.path)).parents)
    return identify(real), set(map(identify, ways))


def _identity(path: Path) -> Any:
    """The disk and the file's number there. For a path yet to be made, its folder's and a name."""
    try:
        status = os.stat(path)
    except OSError:
        if path == path.parent:
            return str(path)
        return _identity(path.parent), path.name.casefold() if _ignores_case(path) else path.name
    if not status.st_ino:  # as on some network shares
        return os.path.normcase(os.path.realpath(path)).casefold()
    return status.st_dev, status.st_ino


def _ignores_case(path: Path) -> bool:
    for folder in path.parents:
        if folder.name != folder.name.swapcase() and folder.exists():
            other = folder.with_name(folder.name.swapcase())
            return other.exists() and other.samefile(folder)
    return os.name == "nt"
