"""Unfinished files on any file system: whether their writer lives, who may read them, and
removing them.

Paths are taken literally here. fsspec's ``rm``, ``mv`` and ``copy`` would read them as globs.
"""

import contextlib
import errno
import hashlib
import inspect
import os
import socket
import stat
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import psutil
from fsspec.implementations.local import LocalFileSystem

T = TypeVar("T")

TOKEN = "[0-9a-f]{32}"
# A lease from another machine is dead once it has gone this long without being renewed.
LEASE_SECONDS = 300.0
_RENEWALS = 15  # in that time
_REQUESTS = 16  # to an object store, at once
_ACL = "system.posix_acl_access"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_held: set[str] = set()


class Lease:
    """An empty file that says that a writer is at work. Its name ends in a token: the machine,
    the process, and a random part. Leaving the context ends the lease; ``release`` removes it.
    """

    def __init__(self, fs: Any, prefix: str) -> None:
        self.token = f"{_machine()}{os.getpid():08x}{uuid.uuid4().hex[:12]}"
        self._fs, self._path, self._ended = fs, prefix + self.token, threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="streamrff-lease", daemon=True)

    def __enter__(self) -> "Lease":
        _held.add(self.token)
        try:
            make_parent(self._fs, self._path)
            self._fs.pipe_file(self._path, b"")
        except BaseException:
            _held.discard(self.token)
            raise
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        _held.discard(self.token)

    def confirm(self) -> None:
        """Call before publishing: a writer that was taken for dead may have lost its draft."""
        if not self._exists():
            raise TimeoutError(
                f"Another run took this one for dead, and cleared its draft in "
                f"{self._path.rpartition('/')[0]}. Nothing was replaced. Run it again."
            )

    def release(self) -> None:
        self._ended.set()
        self._renewer.join()
        with contextlib.suppress(Exception):  # an ended lease is cleared by the next writer
            self._fs.rm_file(self._path)

    def _exists(self) -> bool:
        self._fs.invalidate_cache()
        try:
            self._fs.info(self._path, **_fresh(self._fs.info))
        except FileNotFoundError:
            return False
        return True

    def _renew(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / _RENEWALS):
            with contextlib.suppress(Exception):
                if self._exists():
                    self._fs.pipe_file(self._path, b"")


@dataclass(frozen=True)
class Access:
    """Who may use a file or a Zarr node on a disk. By default, its owner alone."""

    file_mode: int = 0o600
    folder_mode: int = 0o700
    owner: int = -1
    group: int = -1
    acl: bytes = b""  # of its files

    @classmethod
    def of(cls, fs: Any, path: str) -> "Access | None":
        """None where there is nothing to replace."""
        file = os.path.join(path, "zarr.json") if os.path.isdir(path) else path
        if not (isinstance(fs, LocalFileSystem) and os.path.exists(file)):
            return None
        status, acl = os.stat(file), b""
        with contextlib.suppress(AttributeError, OSError):
            acl = os.getxattr(file, _ACL)
        mode = stat.S_IMODE(status.st_mode)
        top = mode | (mode & 0o444) >> 2 if file == path else stat.S_IMODE(os.stat(path).st_mode)
        return cls(mode, top, status.st_uid, status.st_gid, acl)

    def grant(self, path: str) -> None:
        """To a file, or to a folder and all in it. The top comes last."""
        if is_folder := os.path.isdir(path):
            for name in os.listdir(path):
                self.grant(os.path.join(path, name))
        mode = self.folder_mode if is_folder else self.file_mode
        for ids in ((self.owner, -1), (-1, self.group)):  # only root may give a file away
            with contextlib.suppress(AttributeError, OSError):
                os.chown(path, *ids)
        if self.group not in (-1, os.stat(path).st_gid):
            mode &= ~0o070  # those rights were another group's
        with contextlib.suppress(OSError):  # some file systems have no permissions
            os.chmod(path, mode)
            if self.acl and not is_folder:
                os.setxattr(path, _ACL, self.acl)


def make_private_folder(fs: Any, path: str) -> None:
    """A bucket has its own rules of access."""
    if isinstance(fs, LocalFileSystem):
        os.makedirs(path, 0o700, exist_ok=True)


@contextlib.contextmanager
def writing(name: Any, draft: str) -> Iterator[None]:
    """A failed write names no file, or else the draft. Say which output it was for."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM or str(error.filename).startswith(draft):
            error.filename = os.fspath(name)
            error.add_note("Nothing there was replaced. Free some space, or use another path.")
        raise


def is_live(fs: Any, lease: str) -> bool:
    """Whether the writer that holds the lease at this path may still be at work."""
    token = lease[-32:]
    here, pid = token[:12] == _machine(), int(token[12:20], 16)
    if here and pid == os.getpid():
        return token in _held
    try:
        renewed = modified(fs, lease)
        if not here:
            return time.time() - renewed < LEASE_SECONDS
        process = psutil.Process(pid)  # a suspended one renews nothing, and is alive
        same = process.create_time() < renewed + LEASE_SECONDS  # numbers are used again
        return same and process.status() != psutil.STATUS_ZOMBIE
    except (FileNotFoundError, psutil.NoSuchProcess):
        return False
    except psutil.AccessDenied:
        return True


def modified(fs: Any, path: str) -> float:
    """When a file was last written. Now, on a file system that does not say."""
    try:
        return fs.modified(path).timestamp()
    except NotImplementedError:
        return time.time()


def names_in(fs: Any, folder: str) -> list[str]:
    """What a folder holds now, whatever another thread has left in the cache of listings."""
    fs.invalidate_cache()
    try:
        if isinstance(fs, LocalFileSystem):
            return os.listdir(folder or "/")
        paths = [path.rstrip("/") for path in fs.ls(folder, detail=False, **_fresh(fs.ls))]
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


def _fresh(method: Callable[..., Any]) -> dict[str, bool]:
    return {"refresh": True} if "refresh" in inspect.signature(method).parameters else {}


def _is_object_store(fs: Any) -> bool:
    return getattr(fs, "async_impl", False)


def _machine() -> str:
    """Equal for processes that see the same process numbers, as two containers do not."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        marks += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]
