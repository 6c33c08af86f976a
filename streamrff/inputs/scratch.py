"""Temporary folders for copies of rows: their owner's alone, and cleared however a run ends."""

import contextlib
import functools
import multiprocessing.util
import os
import re
import shutil
import signal
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

from streamrff.storage.atomic import NO_ROOM, TOKEN, held_token, is_abandoned

_PREFIX = "streamrff-"
_OPEN: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


class Scratch:
    """A folder that lasts as long as this object. Its name tells later runs whether it is dead."""

    def __init__(self, parent: str | None = None) -> None:
        clear_abandoned(parent := os.path.abspath(parent or tempfile.gettempdir()))
        with contextlib.ExitStack() as stack:
            self.path = os.path.join(parent, _PREFIX + stack.enter_context(held_token()))
            stack.callback(shutil.rmtree, self.path, ignore_errors=True)
            os.mkdir(self.path, 0o700)
            # Unlike atexit, this also runs when a worker process ends.
            self.remove = multiprocessing.util.Finalize(self, stack.pop_all().close, exitpriority=0)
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
        raise ValueError(  # an OSError would be tried again
            f"There is no room for a temporary copy of the rows in {os.path.dirname(folder)} "
            f"({error.strerror}). Free some space there, or set TMPDIR to a folder that has it."
        ) from None


def clear_abandoned(parent: str | None = None) -> None:
    """Remove the folders of runs that were killed."""
    parent = parent or tempfile.gettempdir()
    with contextlib.suppress(OSError):
        for name in os.listdir(parent):
            if re.fullmatch(_PREFIX + TOKEN, name) and is_abandoned(name):
                shutil.rmtree(os.path.join(parent, name), ignore_errors=True)


def remove_all() -> None:
    """For a process that has been told to end."""
    for scratch in list(_OPEN):
        scratch.remove()


@functools.cache
def _of_process(_: int) -> Scratch:
    return Scratch()


def _terminate(number: int, _: Any) -> None:
    """The default action of SIGTERM, which would skip every finalizer."""
    remove_all()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
