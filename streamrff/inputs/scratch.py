"""Temporary folders for copies of rows: their owner's alone, and cleared however a run ends."""

import contextlib
import functools
import glob
import multiprocessing.util
import os
import pathlib
import shutil
import signal
import socket
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import locket

from streamrff.drafts import NO_ROOM

_OPEN: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


class NoRoomError(ValueError):
    """The temporary folder is full. Unlike other trouble with a disk, it is not tried again."""


class Scratch:
    """A folder that lasts as long as this object.

    Its process holds a lock on a file beside it. The system drops that lock if the process is
    killed, which tells the next run to remove the folder.
    """

    def __init__(self, parent: str | None = None) -> None:
        os.makedirs(parent := parent or tempfile.gettempdir(), exist_ok=True)
        clear_abandoned(parent)
        self.path = _prefix(parent) + uuid.uuid4().hex
        pathlib.Path(f"{self.path}.lock").touch(0o600)
        lock = locket.lock_file(f"{self.path}.lock", timeout=0)
        with contextlib.suppress(OSError, locket.LockError):  # some file systems have no locks
            lock.acquire()
        os.mkdir(self.path, 0o700)
        # Unlike atexit, this also runs when a worker process ends.
        self.remove = multiprocessing.util.Finalize(self, _remove, (self.path, lock), {}, 0)
        _OPEN.add(self)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            with contextlib.suppress(ValueError):  # only the main thread may
                signal.signal(signal.SIGTERM, _terminate)


def of_this_process() -> str:
    """A folder that lasts until the process ends."""
    return _of_process(os.getpid()).path


@contextlib.contextmanager
def writing(path: str) -> Iterator[Any]:
    """A new file in such a folder. An error for want of room says where, and the cure."""
    with needing_room(os.path.dirname(path)), open(path, "wb") as file:
        yield file


@contextlib.contextmanager
def needing_room(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise NoRoomError(
            f"There is no room for a temporary copy of the rows in {os.path.dirname(folder)} "
            f"({error.strerror}). Free some space there, or set TMPDIR to a folder that has it."
        ) from None


def clear_abandoned(parent: str | None = None) -> None:
    """Remove the folders of runs that were killed."""
    for path in glob.glob(glob.escape(_prefix(parent or tempfile.gettempdir())) + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError, locket.LockError):
            if not os.path.islink(f"{path}.lock"):
                (lock := locket.lock_file(f"{path}.lock", timeout=0)).acquire()
                _remove(path, lock)


def remove_all() -> None:
    """For a process that has been told to end."""
    for scratch in list(_OPEN):
        scratch.remove()


def _prefix(parent: str) -> str:
    # On a shared file system, one machine may not see the locks of another.
    return os.path.join(parent, f"streamrff-{socket.gethostname()}-")


@functools.cache
def _of_process(_: int) -> Scratch:
    return Scratch()


def _remove(path: str, lock: Any) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(locket.LockError, RuntimeError):  # it was never held
        lock.release()
    with contextlib.suppress(OSError):
        os.remove(f"{path}.lock")


def _terminate(number: int, _: Any) -> None:
    """The default action of SIGTERM, which would skip every finalizer."""
    remove_all()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
