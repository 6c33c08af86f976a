"""Finding the raw rows inside any saved value, and taking them out."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from streamrff.core.audit import Baseline
from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.saved import add
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.sample import Sample

_EXTREME_STEPS = 16  # an extreme is rounded outwards, to between this and twice this in its range


class Remains(NamedTuple):
    """What a method keeps of a solved model, when the rows are left out."""

    design: Any
    values: dict[str, Any]
    solution: Any
    importances: np.ndarray | None = None  # which were measured on the rows


@record
class Withheld:
    """Stands among a summary's values for what was left out, with what had been read from it."""

    importances: np.ndarray | None = None


@record
class WithheldSample:
    """A ``Sample`` that keeps its counts and its shape. Asking for its rows is an error."""

    size: int
    kept: Block  # of no rows
    n_seen: int

    @property
    def complete(self) -> bool:
        return self.n_seen <= self.size

    @property
    def keys(self) -> NoReturn:
        refuse("This result")

    def rows(self) -> NoReturn:
        refuse("This result")


add("withheld", Withheld, "importances")
add("withheld-sample", WithheldSample, "size kept n_seen")


def refuse(purpose: str) -> NoReturn:
    raise ValueError(
        f"{purpose} needs the model's sampled rows, and it was saved without them (rows=False, or "
        "--no-rows). Use a copy that was saved with them."
    )


def count_rows(value: Any) -> int:
    """The raw rows in a value. One that is in several samples counts once."""
    samples = [block for block in _blocks(value) if len(block)]
    marks = set()
    for block in samples:
        rows = block.X if isinstance(block.X, np.ndarray) else np.zeros((len(block), 0))
        digests = (hash(row.astype(np.float64).tobytes()) for row in rows)
        marks |= set(zip(block.position.tolist(), digests, strict=True))
    return len(marks)


def without_rows(value: Any) -> Any:
    """With no sample and no block of rows, and with extremes that are no row's own values."""
    if isinstance(value, Sample):
        if value.kept is None:
            return value
        return WithheldSample(value.size, value.kept[np.empty(0, np.intp)], value.n_seen)
    if isinstance(value, Block):
        return None if len(value) else value
    if isinstance(value, Moments | Baseline):
        low, high = _widened(value.low, value.high)
        return dataclasses.replace(value, low=low, high=high)
    if isinstance(value, dict):
        return {key: without_rows(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(without_rows, value))
    fields = _fields(value)
    changed = {name: new for name, old in fields.items() if (new := without_rows(old)) is not old}
    return dataclasses.replace(value, **changed) if changed else value


def _widened(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One outlying row can be the extreme of every column."""
    with np.errstate(all="ignore"):
        step = 2 ** np.floor(np.log2((high - low) / _EXTREME_STEPS))
        ends = np.floor(low / step) * step, np.ceil(high / step) * step
    known = np.isfinite(ends).all(axis=0)
    return np.where(known, ends[0], low), np.where(known, ends[1], high)


def _blocks(value: Any) -> Iterator[Block]:
    if isinstance(value, Block):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _blocks(part)
    else:
        for part in (value if isinstance(value, Mapping) else _fields(value)).values():
            yield from _blocks(part)


def _fields(value: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return {}
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
