"""One file, wherever it is: its bytes, its compression, and a stamp of its last change."""

import contextlib
import dataclasses
import functools
import inspect
import multiprocessing.util
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import fsspec.compression
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from streamrff.core.outages import patient
from streamrff.core.saved import fingerprint
from streamrff.store import Path, locate

_COMPRESSION = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_MARKS = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "created")
# Reentrant, since copying a file out of an archive may copy the archive first.
_COPYING = threading.RLock()


@dataclass(frozen=True)
class File:
    fs: Any
    path: str
    below: str = ""  # the end of the path, under the folder that the user named
    # From a table's log: columns that are gaps if the file lacks them, and partitions of text.
    optional: tuple[str, ...] = ()
    text: tuple[str, ...] = ()

    @classmethod
    def at(cls, path: Path, storage_options: dict[str, Any] | None = None) -> "File":
        fs, inner = locate(path, _for_chain(os.fspath(path), storage_options or {}))
        return cls(fs, inner.rstrip("/") or ("/" if inner else ""))

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_cached(self) -> bool:
        """Whether the URL was a chain that starts with one of fsspec's caches."""
        return issubclass(type(self.fs), CachingFileSystem)

    @property
    def parent(self) -> Self:
        folder, slash, _ = self.path.rpartition("/")
        return dataclasses.replace(self, path=folder or slash, below="")

    def child(self, name: str) -> Self:
        path = f"{self.path.rstrip('/')}/{name}" if self.path else name
        return dataclasses.replace(self, path=path, below="")

    @contextlib.contextmanager
    def open(self, compression: str | None = None) -> Iterator[Any]:
        with self._stream() as stream:
            if compression is None:
                yield stream
                return
            with _decompressed(stream, compression) as plain:
                yield plain

    @patient
    def read(self, start: int, stop: int) -> bytes:
        if not self.is_cached:
            return self.fs.cat_file(self.path, start=start, end=stop)
        with self._stream() as stream:
            stream.seek(start)
            return stream.read(stop - start)

    @patient
    def size(self) -> int:
        return self.fs.size(self.path)

    @patient
    def stamp(self) -> list[Any]:
        """Differs once the file has been written again."""
        self.fs.invalidate_cache(self.path)
        return stamp_of(self.path, self.fs.info(self.path))

    def compression(self) -> str | None:
        """Pass this to ``open``. If there is one, the file can only be read from its start."""
        return compression_of(self.read(0, 10) if self.size() != 0 else b"")

    def local_copy(self, compression: str | None = None) -> "File":
        """The contents on this machine's disk. A process copies them once, and removes them."""
        if self.is_local and compression is None:
            return self
        key = fingerprint([self.fs.unstrip_protocol(self.path), self.stamp(), compression])
        with _COPYING:
            path = os.path.join(_scratch_folder(os.getpid()), key)
            if not os.path.exists(path):
                with File.open(self, compression) as source, open(f"{path}.part", "wb") as target:
                    shutil.copyfileobj(source, target, 2**22)
                os.replace(f"{path}.part", path)
        return File.at(path)

    def _stream(self) -> Any:
        # A cache would show a half-fetched file to a second thread.
        with _COPYING if self.is_cached else contextlib.nullcontext():
            return self.fs.open(self.path, "rb")


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _COMPRESSION.items() if re.match(magic, head)), None)


def stamp_of(path: str, info: Mapping[str, Any]) -> list[Any]:
    return [path, *(str(info.get(mark)) for mark in _MARKS)]


def natural_order(path: str) -> list[Any]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def _for_chain(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """fsspec gives loose options to a chain's first link, but credentials are for its last."""
    links = [link.partition("://")[0] for link in url.split("::")]
    if len(links) == 1 or "://" not in url.rpartition("::")[2] or links[-1] in options:
        return options
    first = {*links, *inspect.signature(CachingFileSystem.__init__).parameters}
    loose = {key: value for key, value in options.items() if key not in first}
    return {key: value for key, value in options.items() if key in first} | {links[-1]: loose}


def _decompressed(stream: Any, compression: str) -> Any:
    if compression == "zstd":  # Python has it only from 3.14
        import pyarrow as pa

        return pa.CompressedInputStream(stream, "zstd")
    return fsspec.compression.compr[compression](stream, mode="rb")


@functools.cache
def _scratch_folder(process: int) -> str:
    folder = tempfile.mkdtemp(prefix=f"streamrff-{process}-")
    # Unlike atexit, this also runs when a worker process ends.
    multiprocessing.util.Finalize(None, shutil.rmtree, (folder, True), exitpriority=0)
    return folder
