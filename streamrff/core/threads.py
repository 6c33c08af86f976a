"""Threads for the work between waves of tasks, such as a solve, while nothing else needs them.

Inside a task there are none to spare, and the same code runs in one thread.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from streamrff.core.blas import OneBlasThread
from streamrff.core.notices import with_current_sink

T = TypeVar("T")

# The threads to spare, the bytes that they may take between them, and their pool.
_SPARE: ContextVar[tuple[int, int, Any]] = ContextVar("streamrff-threads", default=(1, 0, None))
_ALONE = contextlib.nullcontext()


@contextlib.contextmanager
def thread_pool(threads: int, memory: int) -> Iterator[None]:
    """The threads start when they are first needed, and then serve every short wave."""
    with ThreadPoolExecutor(threads, "streamrff") as pool:
        token = _SPARE.set((threads, memory, pool))
        try:
            yield
        finally:
            _SPARE.reset(token)


def parallel_map(function: Callable[[Any], T], items: Sequence[Any], *, memory: int) -> list[T]:
    """``function(item)`` for each item. A call takes ``memory``, and should free the GIL."""
    spare, room, pool = _SPARE.get()
    if (threads := min(spare, len(items), room // max(1, memory))) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = collections.deque(enumerate(items))

    def run(_: int) -> None:
        own = thread_pool(spare // threads, room // threads) if spare >= 2 * threads else _ALONE
        with OneBlasThread(), own:
            while True:
                try:
                    place, item = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(item)

    try:
        with OneBlasThread():
            list(pool.map(with_current_sink(run), range(threads)))
    finally:
        waiting.clear()
    return results
