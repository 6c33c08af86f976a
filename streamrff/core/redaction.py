"""What every method keeps to, so that a model can be handed on without its rows."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from streamrff.core.audit import Baseline
from streamrff.core.blocks import Block
from streamrff.core.statistics.moments import Moments

Ranges = TypeVar("Ranges", Moments, Baseline)

# A sum that is kept covers at least this many rows.
FEWEST_ROWS = 10
# An extreme is rounded outwards, to between this many steps and twice as many in its range.
EXTREME_STEPS = 16


def rounded_outwards(value: Ranges) -> Ranges:
    """With extremes that are no row's own values: one outlier can be that of every column."""
    with np.errstate(all="ignore"):
        step = 2 ** np.floor(np.log2((value.high - value.low) / EXTREME_STEPS))
        low, high = np.floor(value.low / step) * step, np.ceil(value.high / step) * step
    known = np.isfinite(low) & np.isfinite(high)
    return dataclasses.replace(
        value, low=np.where(known, low, value.low), high=np.where(known, high, value.high)
    )


def count_rows(value: Any) -> int:
    """The rows in a checkpoint, or in a file of an earlier format. Each counts once."""
    marks: set[tuple[int, int]] = set()
    for block in _blocks(value):
        rows = block.X if isinstance(block.X, np.ndarray) else np.zeros((len(block), 0))
        digests = (hash(row.astype(np.float64).tobytes()) for row in rows)
        marks |= set(zip(block.position.tolist(), digests, strict=True))
    return len(marks)


def _blocks(value: Any) -> Iterator[Block]:
    if isinstance(value, Block):
        yield value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _blocks([getattr(value, f.name) for f in dataclasses.fields(value) if f.init])
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _blocks(part)
