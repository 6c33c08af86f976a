"""Threads for the work between waves of tasks, such as a solve, while nothing else needs them.

Inside a task there are none to spare, and the same code runs in one thread.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from streamrff.core.blas import OneBlasThread, single_threaded
from streamrff.core.notices import carried

T = TypeVar("T")

# The threads to spare, and the bytes that they may take between them.
_SPARE: ContextVar[tuple[int, int]] = ContextVar("streamrff-threads", default=(1, 0))


@contextlib.contextmanager
def sparing(threads: int, memory: int) -> Iterator[None]:
    token = _SPARE.set((threads, memory))
    try:
        yield
    finally:
        _SPARE.reset(token)


def side_by_side(function: Callable[[Any], T], items: Sequence[Any], *, memory: int) -> list[T]:
    """``function(item)`` for each item. A call takes ``memory``, and should free the GIL."""
    spare, room = _SPARE.get()
    if (threads := min(spare, len(items), room // max(1, memory))) < 2:
        return [function(item) for item in items]

    def run(item: Any) -> T:
        with sparing(spare // threads, room // threads):
            return single_threaded(function, item)

    with OneBlasThread(), ThreadPoolExecutor(threads, "streamrff") as pool:
        return list(pool.map(carried(run), items))
