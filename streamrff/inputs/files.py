"""One file, wherever it is: its bytes, its compression, and whether it has changed."""

import bz2
import contextlib
import dataclasses
import gzip
import hashlib
import lzma
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from streamrff.core.retry import is_outage, retrying
from streamrff.core.saved import fingerprint
from streamrff.inputs import scratch
from streamrff.inputs.source import ChangedError
from streamrff.storage.store import Path, locate

# The name of a folder key=value where the value is null.
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_COMPRESSION = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_MARKS = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "created")
_DATES = ("mtime", "LastModified", "Last-Modified", "updated", "created")
# Contents are known by their size and by pieces, spread from the start to the end. Elsewhere than
# on a disk each piece is a request, so the two ends have to do.
_PIECES, _PIECE_BYTES = 16, 2**12
# Reentrant, since copying a file out of an archive may copy the archive first.
_COPYING = threading.RLock()


class Version(NamedTuple):
    """What tells the contents of a file from those that it had before, or has later."""

    written: str  # the size, the date and the ETag
    touched: Any  # the change time on a disk, which no program can set back, but chmod moves too
    digest: str
    size: int | None  # where the file itself could grow


@dataclass(frozen=True)
class File:
    fs: Any
    path: str
    below: str = ""  # the end of the path, under the folder that the user named
    # From a table's log: each of its columns, and its kind: "numbers", "text", or "" for any other.
    schema: tuple[tuple[str, str], ...] | None = None
    version: Version | None = None  # once it is pinned

    @classmethod
    def at(cls, path: Path, storage_options: dict[str, Any] | None = None) -> "File":
        fs, inner = locate(path, storage_options)
        return cls(fs, inner.rstrip("/") or ("/" if inner else ""))

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_web(self) -> bool:
        return "://" in self.path

    @property
    def is_cached(self) -> bool:
        """Whether the URL was a chain that starts with one of fsspec's caches."""
        return issubclass(type(self.fs), CachingFileSystem)

    @property
    def parent(self) -> Self:
        folder, slash, _ = self.path.rpartition("/")
        return dataclasses.replace(self, path=folder or slash, below="", version=None)

    def child(self, name: str) -> Self:
        path = f"{self.path.rstrip('/')}/{name}" if self.path else name
        return dataclasses.replace(self, path=path, below="", version=None)

    @contextlib.contextmanager
    def open(self, compression: str | None = None) -> Iterator[Any]:
        with self._stream() as stream:
            if compression is None:
                yield stream
                return
            with _decompressed(stream, compression) as plain:
                yield plain

    @retrying
    def read(self, start: int, stop: int) -> bytes:
        if not self.is_cached:
            return self.fs.cat_file(self.path, start=start, end=stop)
        with self._stream() as stream:
            stream.seek(start)
            return stream.read(stop - start)

    @retrying
    def size(self) -> int:
        return self.fs.size(self.path)

    def stamp(self) -> list[Any]:
        """Its name, size and dates, by which a checkpoint knows it."""
        return stamp_of(self.path, self._info())

    def pinned(self) -> Self:
        """This file as it is now. ``check`` refuses any other version."""
        info = self._info()
        version = Version(_written(info), info.get("created"), self.digest(info), info["size"])
        return dataclasses.replace(self, version=version)

    def check(self) -> None:
        if (then := self.version) is None:
            return
        info = self._info()
        untouched = self.is_local and info.get("created") == then.touched
        if _written(info) != then.written or not (untouched or self.digest(info) == then.digest):
            raise ChangedError.of(self.path)

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around a read. If the file has changed, that explains any failure, and voids a result."""
        try:
            yield
        except Exception as error:
            if not is_outage(error):
                with contextlib.suppress(OSError):
                    self.check()
            raise
        self.check()

    def digest(self, info: Mapping[str, Any] | None = None) -> str:
        """Of the contents, without reading them all."""
        info = info or self._info()
        # Partitions with equal contents differ in the columns that their folders name.
        keys = [folder for folder in self.path.split("/")[:-1] if "=" in folder]
        # A web server makes its tags of the size and the date, which two files can share.
        if (tag := info.get("ETag") or info.get("etag")) and not self.is_web:
            return fingerprint([keys, tag])
        size, count = info["size"], _PIECES if self.is_local else 2
        ranges = [] if size == 0 else [(0, size or _PIECE_BYTES)]
        if size and size > 4 * _PIECES * _PIECE_BYTES:
            starts = (piece * (size - _PIECE_BYTES) // (count - 1) for piece in range(count))
            ranges = [(start, start + _PIECE_BYTES) for start in starts]
        pieces = b"".join(self.read(*ends) for ends in ranges)
        return fingerprint([keys, size, hashlib.sha256(pieces).hexdigest()])

    def compression(self) -> str | None:
        """Pass this to ``open``. If there is one, the file can only be read from its start."""
        return compression_of(self.read(0, 10) if self.size() != 0 else b"")

    def local_copy(
        self, compression: str | None = None, copy: Callable[[Any, Any], Any] = shutil.copyfileobj
    ) -> "File":
        """The contents on this machine's disk. A process copies them once, and removes them."""
        if self.is_local and compression is None:
            return self
        key = fingerprint([self.fs.unstrip_protocol(self.path), repr(self.version), compression])
        with _COPYING:
            if not os.path.exists(path := os.path.join(scratch.of_this_process(), key)):
                try:
                    with (
                        self.unchanged(),
                        File.open(self, compression) as source,
                        scratch.writing(f"{path}.part") as target,
                    ):
                        copy(source, target)
                    os.replace(f"{path}.part", path)
                finally:
                    with contextlib.suppress(FileNotFoundError):
                        os.remove(f"{path}.part")
        return File.at(path)

    @retrying
    def _info(self) -> Mapping[str, Any]:
        self.fs.invalidate_cache(self.path)
        return self.fs.info(self.path)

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


def _written(info: Mapping[str, Any]) -> str:
    date = next((info[key] for key in _DATES if info.get(key)), None)
    return f"{info['size']} {date} {info.get('ETag') or info.get('etag')}"


def _decompressed(stream: Any, compression: str) -> Any:
    if compression == "zstd":  # Python has it only from 3.14
        import pyarrow as pa

        return pa.CompressedInputStream(stream, "zstd")
    return {"gzip": gzip, "bz2": bz2, "xz": lzma}[compression].open(stream, "rb")
