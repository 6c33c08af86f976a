"""Zip and tar archives as folders, which any thread or worker can read for itself."""

import functools
import io
import posixpath
import stat
import tarfile
import threading
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass
from typing import Any

from fsspec import AbstractFileSystem

from streamrff.inputs.files import File
from streamrff.inputs.formats import DAMAGE, ZIP_MAGIC

# An archive can be made to hold itself.
_MOST_DEPTH = 8


def open_archive(file: File) -> "Member":
    """The archive's top folder. Its members' paths continue the archive's own."""
    return Member(_file_system(file, tuple(file.stamp())), file.path)


@dataclass(frozen=True)
class Member(File):
    """A file or folder in an archive."""

    def open(self, compression: str | None = None) -> Any:
        if compression is None and self.fs.is_deflated(self.path):
            return self.local_copy().open()  # each seek would inflate it from the start
        return super().open(None if compression == "zip" else compression)

    def read(self, start: int, stop: int) -> bytes:
        if start and self.fs.is_deflated(self.path):
            return self.local_copy().read(start, stop)
        try:
            return super().read(start, stop)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.path} is damaged ({error}). Restore the archive.") from None

    def stamp(self) -> list[Any]:
        return [*self.fs.archive.stamp(), *([self.path] if len(self.fs.members) > 1 else [])]

    def compression(self) -> str | None:
        return super().compression() or ("zip" if self.fs.is_deflated(self.path) else None)


class ArchiveFileSystem(AbstractFileSystem):
    """fsspec's own share one open file between threads, and index it again in every task."""

    protocol = "archive"
    cachable = False

    def __init__(self, archive: File, stamp: tuple[Any, ...]) -> None:
        super().__init__()
        self.archive, self._stamp, self._lock = archive, stamp, threading.Lock()
        self.depth: int = 1 + (archive.fs.depth if isinstance(archive, Member) else 0)
        if self.depth > _MOST_DEPTH:
            raise ValueError(f"{archive.path} is nested in too many archives. Unpack it.")
        try:
            entries = self._index()
        except (*DAMAGE, tarfile.TarError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"The archive {archive.path} cannot be unpacked ({error}). If it is damaged, "
                "restore it or leave it out."
            ) from None
        self.members: dict[str, Any] = {}
        self._folders: dict[str, dict[str, None]] = {archive.path: {}}
        for name, entry in entries:
            path = archive.path + posixpath.normpath("/" + name.replace("\\", "/").lstrip("/"))
            self.members[path] = entry
            while path != archive.path:
                self._folders.setdefault(folder := path.rpartition("/")[0], {})[path] = None
                path = folder

    def __reduce__(self) -> Any:
        return _file_system, (self.archive, self._stamp)

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path.rstrip("/")

    def is_deflated(self, path: str) -> bool:
        return getattr(self.members[path], "compress_type", 0) != zipfile.ZIP_STORED

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        if (path := path.rstrip("/")) in self._folders:
            return {"name": path, "type": "directory", "size": 0}
        if (entry := self.members.get(path)) is None:
            raise FileNotFoundError(path)
        size = entry.size if self._zip is None else entry.file_size
        return {"name": path, "type": "file", "size": size, "mtime": self._stamp}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        names = self._folders.get(path.rstrip("/"), [path])
        return [self.info(name) if detail else name for name in names]

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        self.info(path)
        if self._zip is None:
            with tarfile.open(fileobj=_seekable(self._plain), mode="r:") as tar:
                return tar.extractfile(self.members[path])
        try:
            with self._lock:
                return self._zip.open(self.members[path])
        except RuntimeError:  # NotImplementedError is one
            raise ValueError(
                f"{path} is encrypted, or packed by a method that Python lacks. Unpack it first."
            ) from None

    def _index(self) -> list[tuple[str, Any]]:
        """Regular files only: what a link points to is a member itself."""
        compression = self.archive.compression()
        self._plain, self._zip = self.archive, None
        if compression:
            self._plain = self.archive.local_copy(None if compression == "zip" else compression)
        if self._plain.read(0, 4) not in ZIP_MAGIC:
            with tarfile.open(fileobj=_seekable(self._plain), mode="r:") as tar:
                entries = [(entry.name, entry) for entry in tar if entry.isfile()]
                # tarfile takes a cut inside a header for the end.
                if self._plain.read(tar.offset, tar.offset + 512) != bytes(512):
                    raise EOFError("it is cut short")
            return entries  # of two with one name, the later is an update
        self._zip = zipfile.ZipFile(_seekable(self._plain))
        members = [
            (entry.filename, entry)
            for entry in self._zip.infolist()
            if not (entry.is_dir() or stat.S_ISLNK(entry.external_attr >> 16))
        ]
        for name, count in Counter(name for name, _ in members).items():
            if count > 1:
                raise ValueError(
                    f"{self.archive.path} has {count} members named {name}. Pack it again, with "
                    "a name for each."
                )
        return members


@functools.lru_cache(maxsize=32)
def _file_system(archive: File, stamp: tuple[Any, ...]) -> ArchiveFileSystem:
    return ArchiveFileSystem(archive, stamp)


class _Ranges(io.RawIOBase):
    """A stream that fetches each range afresh, and so holds no file open."""

    def __init__(self, file: File) -> None:
        self._file, self._size, self._position = file, file.size(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("The file is too short.")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._size, self._position + len(buffer))
        data = self._file.read(start, stop) if stop > start else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _seekable(file: File) -> io.BufferedReader:
    return io.BufferedReader(_Ranges(file), 2**16)
