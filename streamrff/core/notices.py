"""Warnings that point at the caller's line, however deep in the package they arise."""

import inspect
import warnings


class NotConvergedWarning(UserWarning):
    """A solver stopped short. Users get scikit-learn's class, which workers need not import."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_ours(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(module: str) -> bool:
    # scikit-learn wraps ``transform``, and contextlib runs the ends of our context managers.
    wrappers = ("sklearn.utils._set_output", "contextlib", "functools")
    return module.partition(".")[0] == "streamrff" or module in wrappers
