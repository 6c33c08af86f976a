"""The limit on how deeply JSON may nest. Past it, whatever walks a value runs out of stack."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

MOST_LEVELS = 100


class NestingError(ValueError):
    """Input is nested more deeply than the limit."""


def load_json(text: str | bytes, name: str) -> Any:
    with parsing(name):
        value = json.loads(text)
    check_depth(value, name)
    return value


@contextlib.contextmanager
def parsing(name: str) -> Iterator[None]:
    """Around a library that parses JSON for itself."""
    try:
        yield
    except RecursionError:
        raise too_deep(name) from None


def check_depth(value: Any, name: str) -> None:
    level = [value]
    for _ in range(MOST_LEVELS):
        inner = (v.values() if isinstance(v, dict) else v for v in level if _nests(v))
        if not (level := [item for items in inner for item in items if _nests(item)]):
            return
    raise too_deep(name)


def too_deep(name: str) -> NestingError:
    return NestingError(
        f"{name} is nested over {MOST_LEVELS} levels deep, which is the limit. Flatten it, or if "
        "it is damaged, restore it."
    )


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list)
