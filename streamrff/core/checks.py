"""Checks of settings. Each error names the argument, the value and what is allowed."""

import numbers
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    if np.ndim(value) or value not in allowed:
        *first, last = map(repr, allowed)
        raise ValueError(f"{name} must be {', '.join(first)} or {last}; got {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1, auto: bool = False) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and value >= least) and not (auto and isinstance(value, str) and value == "auto"):
        kinds = "'auto' or a whole number" if auto else "a whole number"
        raise ValueError(f"{name} must be {kinds} of at least {least}; got {value!r}.")


def count_or_none(value: Any) -> int | None:
    """None for "auto"."""
    return None if isinstance(value, str) else int(value)
