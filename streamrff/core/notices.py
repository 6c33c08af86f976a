"""Warnings that point at the caller's line, however deep in the package or on whichever thread
they arise.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Sink = Callable[[str, type[Warning]], None]

_SINK: ContextVar[Sink | None] = ContextVar("streamrff-warnings", default=None)


class NotConvergedWarning(UserWarning):
    """A solver stopped short. Users get scikit-learn's class, which workers need not import."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    (current_sink() or _issue)(message, category)


def current_sink() -> Sink | None:
    return _SINK.get()


@contextlib.contextmanager
def redirect_warnings(sink: Sink | None) -> Iterator[None]:
    """This thread's warnings go to ``sink`` meanwhile."""
    token = _SINK.set(sink)
    try:
        yield
    finally:
        _SINK.reset(token)


def with_current_sink(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread to call, with its warnings going where this thread's do."""
    sink = current_sink()

    def call(*arguments: Any) -> T:
        with redirect_warnings(sink):
            return function(*arguments)

    return call


def deduplicating_sink() -> Sink:
    """Passes each distinct warning on once, as blocks and passes may all raise the same."""
    onward, seen = current_sink() or _issue, set()

    def sink(message: str, category: type[Warning]) -> None:
        if (message, category) not in seen:
            seen.add((message, category))
            onward(message, category)

    return sink


def _issue(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_ours(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(module: str) -> bool:
    # scikit-learn wraps ``transform``, and contextlib runs the ends of our context managers.
    wrappers = ("streamrff.", "sklearn.utils.", "contextlib.", "functools.")
    return f"{module}.".startswith(wrappers)
