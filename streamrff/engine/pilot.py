"""The pilot: a sample of raw rows, placed by their number and a seed, whatever the chunking."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.statistics.sample import (
    AtPositions,
    ByWeight,
    RowSample,
    ThresholdSample,
    ThresholdSampling,
)
from streamrff.core.statistics.summary import Joint
from streamrff.engine.executors import Threads
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.engine.waves import Keep
from streamrff.methods.parts import Parts, in_order

PILOT_ROWS = 16384
# Wide data gets fewer rows, to keep the pilot at 64 MB of float64.
_PILOT_VALUES, _LEAST_ROWS = 2**23, 256
# Up to this many rows, reading every chunk for single rows is cheap.
_SPREAD_UP_TO = 1_000_000
# Beyond it, the pilot is this many runs of rows, and reads about as many chunks.
PILOT_RUNS = 64
# A pilot whose weight sits on less than this share of its rows is drawn by weight instead.
_LEAST_EFFECTIVE_SHARE = 1 / 32


@dataclass(frozen=True)
class Sampled:
    """The large sample."""

    rows: Block | Parts  # raw, of positive weight
    n_rows: int  # that they stand for: exact, or estimated
    complete: bool  # they are all the rows
    fresh: Sequence[Callable[[], Block | Parts]] = ()  # each reads another such sample
    reads: list[float] = field(default_factory=list)  # the share of the data that each has read


@dataclass(frozen=True)
class Drawn:
    block: Block  # raw rows of positive weight
    n_rows: int  # that they stand for: exact, or estimated
    complete: bool  # they are all the rows
    passes: int = 0  # over all the data, that drawing them took
    sample: Sampled | None = None  # if one was drawn with this pilot


def pilot_size(rows: Rows) -> int:
    n_targets = math.prod(rows.y.row_shape) if rows.y else 0
    width = max(rows.X.row_shape[0], n_targets)
    return int(np.clip(_PILOT_VALUES // width, _LEAST_ROWS, PILOT_ROWS))


def place_rows(n_rows: int, size: int, seed: int) -> np.ndarray:
    """The pilot's sorted row numbers."""
    count = size if n_rows <= _SPREAD_UP_TO else PILOT_RUNS
    return place_runs(n_rows, count, size // count, seed)


def place_runs(total: int, count: int, length: int, seed: int) -> np.ndarray:
    """One run at a random place in each of ``count`` equal stretches of range(total)."""
    if total <= count * length:
        return np.arange(total, dtype=np.uint64)
    edges = np.arange(count + 1) * total // count
    starts = np.random.default_rng(seed).integers(edges[:-1], edges[1:] - length + 1)
    return (starts[:, None] + np.arange(length)).ravel().astype(np.uint64)


def read_for_pilot(
    rows: Rows, statistic: Any, blocks: Sequence[int] | None, keep: Keep = None
) -> Any:
    executor = Threads() if rows.in_memory else None  # not worth sending anywhere
    return reduce_rows(rows, statistic, name="pilot", blocks=blocks, executor=executor, keep=keep)


def draw_pilot(rows: Rows, seed: int, read: Callable[..., Any] = read_for_pilot) -> Drawn:
    """Evenly placed rows; or, where the length is unknown or few rows count, by their weight."""
    layout, size, row_bytes = rows.layout, pilot_size(rows), rows.row_bytes + 16
    # Room for a cut by root two, and for chance.
    by_weight = ThresholdSampling(ByWeight(seed), math.inf, 2 * size, 2 * size * row_bytes)

    def lowest(share: ThresholdSample, of_blocks: float = 1.0, passes: int = 0) -> Drawn:
        if not share.parts:
            return Drawn(Block(np.empty((0, *rows.X.row_shape))), 0, True, passes)
        exact = RowSample(size, seed, 0)
        block = exact.update(exact.zero(), concatenate(share.parts)).rows()
        weight = block.weight * len(block) / share.n_seen if rows.has_weights else None
        complete = share.n_seen <= size and of_blocks == 1
        return Drawn(
            replace(block, weight=weight), round(share.n_seen / of_blocks), complete, passes
        )

    if layout.n_rows is None:
        blocks = place_runs(layout.n_blocks, PILOT_RUNS, 1, seed).tolist()
        share, of_blocks = read(rows, by_weight, blocks), len(blocks) / max(1, layout.n_blocks)
        if 0 < of_blocks < 1 and share.n_seen < _LEAST_ROWS:  # a filter has emptied most blocks
            return lowest(read(rows, by_weight, None), passes=1)
        return lowest(share, of_blocks)

    placed = place_rows(layout.n_rows, size, seed)
    blocks = np.unique(layout.block_of(placed.astype(np.int64))).tolist()
    # The values in flight are disjoint and merge without copies, so each counts as a part.
    key = AtPositions(placed + np.uint64(rows.offset))
    evenly, weighted = ThresholdSampling(key, 1.0, size, len(placed) * row_bytes // 3), None
    if rows.has_weights and size < layout.n_rows <= _SPREAD_UP_TO:
        share, heavy = read(rows, Joint((evenly, by_weight)), None).parts
        weighted = lowest(heavy)
    else:
        share = read(rows, evenly, blocks)
    complete = len(placed) == layout.n_rows
    if share.parts:
        block, stretch = in_order(share.parts), layout.n_rows / len(placed)
        if complete or not (rows.has_weights and _is_thin(block, size, stretch, weighted)):
            return Drawn(block, round(len(block) * stretch), complete)
    return lowest(share) if complete else weighted or lowest(read(rows, by_weight, None), passes=1)


def _is_thin(block: Block, size: int, stretch: float, weighted: Drawn | None) -> bool:
    """Whether evenly placed rows miss those that carry the weight."""
    weight = block.weights / block.weights.max()
    if weight.sum() ** 2 <= _LEAST_EFFECTIVE_SHARE * size * (weight @ weight):
        return True
    total = weighted.block.weights.mean() * weighted.n_rows if weighted else 0.0
    return bool(stretch * block.weights.sum() < total / 2)
