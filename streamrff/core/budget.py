"""The time that the work before the pass may take, and how far that work has come.

Each stage takes a portion of what is left, of the time and of the progress bar alike.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class _Budget:
    end: float = math.inf  # on the monotonic clock
    done: float = 0.0  # the share of the whole work that lies before what is left
    last: float = 1.0  # and that lies before its end


_BUDGET: ContextVar[_Budget] = ContextVar("streamrff-budget")


@contextlib.contextmanager
def limited(seconds: float | None, began: float) -> Iterator[None]:
    """Work that is to end so long after it ``began``, by ``time.monotonic``."""
    with _using(_Budget(math.inf if seconds is None else began + seconds)):
        yield


@contextlib.contextmanager
def portion(share: float) -> Iterator[None]:
    """A stage with that share of what is left. Time that it does not use goes to the next."""
    whole = _current()
    part = _Budget(time.monotonic() + share * seconds_left(), whole.done, overall(share))
    with _using(part):
        yield
    whole.done = part.last


def seconds_left() -> float:
    return max(0.0, _current().end - time.monotonic())


def overall(progress: float) -> float:
    """The share of the whole work that is done, at this share of what was left of the stage."""
    budget = _current()
    return budget.done + progress * (budget.last - budget.done)


def _current() -> _Budget:
    return _BUDGET.get(_Budget())


@contextlib.contextmanager
def _using(budget: _Budget) -> Iterator[None]:
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)
