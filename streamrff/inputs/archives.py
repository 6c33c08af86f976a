"""Zip and tar archives as folders, which any thread or worker can read for itself."""

import dataclasses
import functools
import posixpath
import stat
import tarfile
import threading
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from streamrff.core.nesting import MOST_LEVELS, too_deep
from streamrff.inputs.files import File, Version
from streamrff.inputs.formats import DAMAGE, ZIP_MAGIC, head_of

# An archive can be made to hold itself.
_MOST_DEPTH = 8
# An archive, with those inside it, may unpack to this many times its size, or to this many bytes.
# Tables pack by 3 to 30 times, and nothing but zeros by 1,000.
_MOST_RATIO, _ALWAYS_ALLOWED = 500, 2**26
# Listing takes time however small the members are, so a file and an archive count at least this.
_FILE_BYTES, _ARCHIVE_BYTES = 2**12, 2**16


def open_archive(file: File) -> "Member":
    """The archive's top folder. Its members' paths continue the archive's own."""
    return Member(_file_system(file.pinned()), file.path)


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

    def pinned(self) -> Self:
        written, touched = self.fs.archive.version[:2]
        return dataclasses.replace(self, version=Version(written, touched, self.digest(), None))

    def check(self) -> None:
        self.fs.archive.check()

    def local_copy(self, *arguments: Any, **options: Any) -> File:
        return File.local_copy(self if self.version else self.pinned(), *arguments, **options)

    def compression(self) -> str | None:
        return super().compression() or ("zip" if self.fs.is_deflated(self.path) else None)


class ArchiveFileSystem(AbstractFileSystem):
    """fsspec's own share one open file between threads, and index it again in every task."""

    protocol = "archive"
    cachable = False

    def __init__(self, archive: File) -> None:
        super().__init__()
        self.archive, self._lock = archive, threading.Lock()
        self.depth: int = 1 + (archive.fs.depth if isinstance(archive, Member) else 0)
        if self.depth > _MOST_DEPTH:
            raise ValueError(
                f"{archive.path} is nested in too many archives: the limit is {_MOST_DEPTH}. "
                "Unpack it."
            )
        self.outermost: File = archive.fs.outermost if isinstance(archive, Member) else archive
        # What it, and each of the archives in it that has been opened, unpacks to.
        self.sizes: dict[str, int] = archive.fs.sizes if isinstance(archive, Member) else {}
        self._most = max(_ALWAYS_ALLOWED, _MOST_RATIO * (self.outermost.size() or 0))
        try:
            with archive.unchanged():
                entries = self._index()
        except (*DAMAGE, tarfile.TarError, zipfile.BadZipFile, RecursionError) as error:
            raise ValueError(
                f"The archive {archive.path} cannot be unpacked ({error}). If it is damaged, "
                "restore it or leave it out."
            ) from None
        self.members: dict[str, Any] = {}
        self._folders: dict[str, dict[str, None]] = {archive.path: {}}
        for name, entry in entries:
            inner = posixpath.normpath("/" + name.replace("\\", "/").lstrip("/"))
            if inner.count("/") > MOST_LEVELS:
                raise too_deep(f"A folder in {archive.path}")
            self.members[path := archive.path + inner] = entry
            while path != archive.path:
                self._folders.setdefault(folder := path.rpartition("/")[0], {})[path] = None
                path = folder

    def __reduce__(self) -> Any:
        return _file_system, (self.archive,)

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
        info = {"name": path, "type": "file", "mtime": self.archive.version}
        if self._zip is None:
            return info | {"size": entry.size}
        return info | {"size": entry.file_size, "etag": f"{entry.file_size} {entry.CRC}"}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        names = self._folders.get(path.rstrip("/"), [path])
        return [self.info(name) if detail else name for name in names]

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        self.info(path)
        if self._zip is None:
            with tarfile.open(fileobj=_Ranges(self._plain), mode="r:") as tar:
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
        if compression == "zip":
            self._plain = self.archive.local_copy()
        elif compression:
            is_zip = head_of(self.archive, 4) in ZIP_MAGIC
            self._plain = self.archive.local_copy(
                compression, self._copy if is_zip else self._repack
            )
        if self._plain.read(0, 4) not in ZIP_MAGIC:
            with tarfile.open(fileobj=_Ranges(self._plain), mode="r:") as tar:
                entries = [(entry.name, entry) for entry in self._tar_files(tar)]
                # tarfile takes a cut inside a header for the end.
                if self._plain.read(tar.offset, tar.offset + 512) != bytes(512):
                    raise EOFError("it is cut short")
            return entries  # of two with one name, the later is an update
        self._zip = zipfile.ZipFile(_Ranges(self._plain))
        members = [
            (entry.filename, entry)
            for entry in self._zip.infolist()
            if not (entry.is_dir() or stat.S_ISLNK(entry.external_attr >> 16))
        ]
        self._count(sum(max(_FILE_BYTES, entry.file_size) for _, entry in members))
        for name, count in Counter(name for name, _ in members).items():
            if count > 1:
                raise ValueError(
                    f"{self.archive.path} has {count} members named {name}. Pack it again, with "
                    "a name for each."
                )
        return members

    def _tar_files(self, tar: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
        """Each header gives a size, which is counted before what follows it is unpacked."""
        total = 0
        for entry in tar:
            self._count(total := total + max(_FILE_BYTES, entry.size))
            if entry.isfile():
                yield entry

    def _copy(self, source: Any, target: Any) -> None:
        """A zip file that was compressed once more, as a plain one."""
        total = 0
        while piece := source.read(2**20):
            self._count(total := total + len(piece))
            target.write(piece)

    def _repack(self, source: Any, target: Any) -> None:
        """A compressed tar as a plain one, which can be read anywhere."""
        with tarfile.open(None, "r|", source) as packed, tarfile.open(None, "w", target) as plain:
            for entry in self._tar_files(packed):
                copy = tarfile.TarInfo(entry.name)
                copy.size = entry.size
                plain.addfile(copy, packed.extractfile(entry))
        source.read(2**20)  # past its padding, to the checksum

    def _count(self, size: int) -> None:
        before, size = self.sizes.get(self.archive.path, 0), max(_ARCHIVE_BYTES, size)
        self.sizes[self.archive.path] = max(before, size)
        if sum(self.sizes.values()) > self._most:
            raise ValueError(
                f"The archive {self.outermost.path} unpacks to over {_ALWAYS_ALLOWED >> 20} MiB "
                f"and over {_MOST_RATIO} times its size, which is the limit. If you trust it, "
                "unpack it yourself, and give that path."
            )


@functools.lru_cache(maxsize=32)
def _file_system(archive: File) -> ArchiveFileSystem:
    return ArchiveFileSystem(archive)


class _Ranges(AbstractBufferedFile):
    """A stream that fetches each range afresh, and so holds no file open."""

    def __init__(self, file: File) -> None:
        self._file = file
        super().__init__(file.fs, file.path, block_size=2**16, size=file.size())

    def seek(self, loc: int, whence: int = 0) -> int:
        try:
            return super().seek(loc, whence)
        except ValueError:  # zipfile expects what a real file raises
            raise OSError("The file is too short.") from None

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._file.read(start, end)
