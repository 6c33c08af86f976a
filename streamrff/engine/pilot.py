"""The pilot: a sample of raw rows, placed by their number and a seed, whatever the chunking."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.statistics.raw import Pick, RawSample
from streamrff.core.statistics.sample import Sample
from streamrff.core.statistics.summary import Joint
from streamrff.core.targets import weighed_rows
from streamrff.engine.executors import Threads
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.engine.waves import Keep
from streamrff.methods.parts import Parts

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
    seconds: float = 0.0  # that drawing them took
    free: int | None = None  # this process's bytes to spare, before that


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
    layout, size = rows.layout, pilot_size(rows)
    by_weight = RawSample(size, seed, -(-rows.row_bytes // 8))

    def run(statistic: Any, blocks: Any = None) -> Any:
        return read(rows, statistic, blocks)

    if layout.n_rows is None:
        blocks = place_runs(layout.n_blocks, PILOT_RUNS, 1, seed).tolist()
        sample, share = run(by_weight, blocks), len(blocks) / max(1, layout.n_blocks)
        if share < 1 and sample.n_seen < _LEAST_ROWS:  # a filter has emptied most blocks
            return _from_sample(run(by_weight), rows, 1.0, passes=1)
        return _from_sample(sample, rows, share)

    placed = place_rows(layout.n_rows, size, seed)
    blocks = np.unique(layout.block_of(placed.astype(np.int64))).tolist()
    pick = Pick(placed + np.uint64(rows.offset), rows.row_bytes)
    sample = None
    if rows.has_weights and size < layout.n_rows <= _SPREAD_UP_TO:
        picked, sample = run(Joint((pick, by_weight))).parts
    else:
        picked = run(pick, blocks)
    if not picked:
        return _from_sample(Sample(size), rows, 1.0)
    with rows.locating_errors():
        block = weighed_rows(concatenate(sorted(picked, key=lambda part: part.position[0])))
    complete, stretch = len(placed) == layout.n_rows, layout.n_rows / len(placed)
    if not complete and rows.has_weights and _is_thin(block, size, stretch, sample):
        return _from_sample(sample or run(by_weight), rows, 1.0, passes=int(sample is None))
    return Drawn(block, round(len(block) * stretch), complete)


def _is_thin(block: Block, size: int, stretch: float, by_weight: Sample | None) -> bool:
    """Whether evenly placed rows miss those that carry the weight."""
    weight = block.weights / block.weights.max(initial=1e-300)
    if weight.sum() ** 2 <= _LEAST_EFFECTIVE_SHARE * size * (weight @ weight):
        return True
    return (
        by_weight is not None and stretch * block.weights.sum() < by_weight.rows().weight.sum() / 2
    )


def _from_sample(sample: Sample, rows: Rows, share: float, passes: int = 0) -> Drawn:
    if not sample.n_seen:
        return Drawn(Block(np.empty((0, *rows.X.row_shape))), 0, True, passes)
    block = sample.rows()
    weight = block.weight * len(block) / sample.n_seen if rows.has_weights else None
    block = Block(block.X, block.y, weight, block.position)
    return Drawn(block, round(sample.n_seen / share), sample.complete and share == 1, passes)
