"""Drawing the large sample, in the same read as the pilot. It stays on the workers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.statistics.sample import ThresholdSample, ThresholdSampling, Uniform, rate_below
from streamrff.core.statistics.statistic import PlanError
from streamrff.core.statistics.summary import Joint
from streamrff.core.targets import weighed_rows
from streamrff.engine import settings
from streamrff.engine.executors import current_executor
from streamrff.engine.pilot import (
    PILOT_RUNS,
    Drawn,
    Sampled,
    draw_pilot,
    pilot_size,
    place_runs,
    read_for_pilot,
)
from streamrff.engine.plan import free_memory, make_plan, task_memory
from streamrff.engine.rows import Rows
from streamrff.engine.workers import DaskWorkers
from streamrff.inputs.memory import MemorySource
from streamrff.inputs.source import Layout
from streamrff.methods.parts import Kept, Parts, in_order, part_rows

# From this many rows, the sample comes from the pilot's chunks, and others up to this share of all.
_MANY_ROWS, _SHARE_OF_CHUNKS = 20_000_000, 0.1
# More chunks than this spread it no better.
_MOST_CHUNKS = 1024
# This process may fetch the sample, with room for this many copies, and never more bytes than this.
_COPIES, _MOST_BYTES = 4, 2**31
# Training may ask for this many further samples, which together read the data at most this often.
_MOST_FRESH, _FRESH_PASSES = 8, 2

# The rows that the models can use, of so many in all; None where that is not known yet.
Wanted = Callable[[int | None], int]


def draw(rows: Rows, seed: int, wanted: Wanted, *, thorough: bool = False) -> tuple[Rows, Drawn]:
    """The pilot, with a sample if one is wanted. Rows that all fit in it come back kept.

    A ``thorough`` sample is of every chunk, for data in which no chunk stands for its neighbours.
    """
    size = min(wanted(rows.layout.n_rows), sample_limit(rows))
    if size > pilot_size(rows) and (block := _at_hand(rows, size)) is not None:
        with rows.locating_errors():
            whole = weighed_rows(block)
        drawn = draw_pilot(rows, seed)
        return rows, dataclasses.replace(drawn, sample=Sampled(whole, len(whole), True))
    reader = _Reader(rows, seed, size if size > pilot_size(rows) else 0, thorough)
    drawn = draw_pilot(rows, seed, reader.read)
    if rows.layout.n_rows is None:
        reader.read_more(drawn.n_rows, min(size, wanted(drawn.n_rows)))
    count, n_read, n_blocks = len(reader), len(reader.blocks), rows.layout.n_blocks
    # To pick a row from every chunk is to read them all, and counts if they exceed a pilot.
    is_pass = n_read == n_blocks and not (rows.in_memory or drawn.complete)
    if not count:
        return rows, dataclasses.replace(drawn, passes=drawn.passes + is_pass)
    n_rows = round(reader.n_seen / _share_of_rows(rows.layout, reader.blocks))
    complete, sample = count == reader.n_seen and n_read == n_blocks, reader.take()
    draws, chunks = fresh_draws(rows, n_rows, count, thorough)
    reads: list[float] = []
    fresh = functools.partial(_fresh, rows, seed, count, n_rows, chunks, reads)
    large = Sampled(
        sample, n_rows, complete, [functools.partial(fresh, k) for k in range(draws)], reads
    )
    kept = sample if complete and isinstance(sample, Parts) else None
    passes = drawn.passes + (is_pass or kept is not None)
    drawn = dataclasses.replace(drawn, sample=large, passes=passes)
    return dataclasses.replace(rows, kept=kept) if kept else rows, drawn


def project_sample(rows: Rows, n_rows: int, wanted: Wanted) -> tuple[int, int]:
    """About how many rows ``draw`` would sample, and from how many blocks."""
    size, n_blocks = min(wanted(n_rows), sample_limit(rows)), rows.layout.n_blocks
    if size <= pilot_size(rows):
        return 0, 0
    count = max(min(n_blocks, PILOT_RUNS), _most_chunks(rows, n_rows))
    return min(size, n_rows * count // max(1, n_blocks)), count


def fresh_draws(rows: Rows, n_rows: int, size: int, thorough: bool = False) -> tuple[int, int]:
    """How many further samples of that size are on offer, and the chunks that each reads."""
    n_blocks = rows.layout.n_blocks
    chunks = min(n_blocks, max(PILOT_RUNS, math.ceil(n_blocks * size / n_rows)))
    chunks = n_blocks if thorough or rows.in_memory else chunks
    most = _MOST_FRESH if rows.in_memory else min(_MOST_FRESH, _FRESH_PASSES * n_blocks // chunks)
    return min(most, round(n_rows / size) - 1), chunks


def sample_limit(rows: Rows) -> int:
    """The most rows of a sample. Memory counts in powers of two, so that it seldom has a say."""
    room = min(_MOST_BYTES, free_memory() // _COPIES)
    if not (resources := current_executor().resources()).local or not rows.in_memory:
        copies = 7 if rows.layout.n_rows is None else 2
        holders = max(1, resources.total_threads // resources.threads // 2)  # half may be lost
        room = min(room, holders * task_memory(rows, resources) // copies)
    most = 2 ** int(math.log2(max(1, room // _row_bytes(rows))))
    return min(most, settings.sample_rows() or most)


class _Reader:
    """Runs the pilot's reads, and keeps a sample of ``size`` rows, if any, from the first."""

    def __init__(self, rows: Rows, seed: int, size: int, thorough: bool = False) -> None:
        self.rows, self.seed, self.size, self.thorough = rows, seed, size, thorough
        self.blocks: list[int] = []  # of that first read
        self.n_seen, self._rate = 0, 1.0
        self._shares: dict[Kept, tuple[float, int]] = {}  # each leaf's, with its rate and length
        self._workers = DaskWorkers(local=rows.in_memory)

    def __len__(self) -> int:
        return sum(length for _, length in self._shares.values())

    def read(self, rows: Rows, statistic: Any, blocks: Sequence[int] | None) -> Any:
        layout, is_first, rate = rows.layout, not self.blocks, 1.0
        if is_first:
            self.blocks = list(range(layout.n_blocks) if blocks is None else blocks)
        if not (is_first and self.size and self.blocks):
            return read_for_pilot(rows, statistic, blocks)
        self._fit_beside(statistic)
        if layout.n_rows is not None:
            self.blocks = sorted(self.blocks + self._others(layout.n_rows))
            rate = self.size / max(1, round(layout.n_rows * _share_of_rows(layout, self.blocks)))
        return self.sample(statistic, self.blocks, rate)

    def read_more(self, n_rows: int, size: int) -> None:
        """Where the length is unknown, the pilot's chunks first had to show how long it is."""
        if not self.size or size <= pilot_size(self.rows):
            self._shares = {}
        elif others := self._others(n_rows):
            expected = self.n_seen * (1 + len(others) / len(self.blocks))
            self.size, self.blocks = min(self.size, size), self.blocks + others
            # The guess may be high, and rows that all fit are worth keeping.
            self.sample(
                Joint(()), others, self.size / expected if expected > 1.25 * self.size else 1
            )

    def sample(self, beside: Any, blocks: Sequence[int], rate: float, skip: float = 0.0) -> Any:
        """Keep that share of these blocks' rows, and give the other statistic's value."""
        self._rate = min(self._rate, rate)
        return read_for_pilot(self.rows, Joint((beside, self._statistic(skip))), blocks, self._add)

    def take(self) -> Block | Parts:
        """The rows in even parts; or in one block, if they were here anyway."""
        shares, workers, width = list(self._shares), self._workers, self.rows.X.row_shape[0]
        ends = np.cumsum([0, *(length for _, length in self._shares.values())]).tolist()
        self._shares, step, calls = {}, part_rows(ends[-1], width), []
        for start in range(0, ends[-1], step):
            first, last = np.searchsorted(ends, [start + 1, start + step]) - [1, 0]
            calls.append((shares[first:last], start - ends[first], start - ends[first] + step))
        kept = workers.cut(_rows_between, calls)
        if self.rows.in_memory:
            return in_order(workers.fetch(kept))
        lengths = np.diff([*range(0, ends[-1], step), ends[-1]]).tolist()
        return Parts(tuple(kept), tuple(lengths), width, workers)

    def _add(self, shares: list[Kept]) -> None:
        """A wave's leaves. Where the length is unknown, all are thinned until they fit."""
        workers, most = self._workers, self._statistic().most
        for share, (rate, length, seen) in zip(shares, workers.fetch(shares, _sizes), strict=True):
            self._shares[share] = rate, length
            self._rate, self.n_seen = min(self._rate, rate), self.n_seen + seen
        while True:
            dense = [share for share, (rate, _) in self._shares.items() if rate > self._rate]
            thin = workers.cut(ThresholdSample.below, [(share, self._rate) for share in dense])
            for old, new, length in zip(dense, thin, workers.fetch(thin, len), strict=True):
                del self._shares[old]
                self._shares[new] = self._rate, length
            if len(self) <= most:
                return
            self._rate = rate_below(self._rate)

    def _others(self, n_rows: int) -> list[int]:
        """The chunks to read beside those of the pilot."""
        n_blocks = self.rows.layout.n_blocks
        most = n_blocks if self.thorough else _most_chunks(self.rows, n_rows)
        if (count := most - len(taken := np.unique(self.blocks))) <= 0:
            return []
        # By their ranks among those not taken, which can be too many to list.
        ranks = place_runs(n_blocks - len(taken), count, 1, self.seed).astype(int)
        return (ranks + np.searchsorted(taken - np.arange(len(taken)), ranks, "right")).tolist()

    def _statistic(self, skip: float = 0.0) -> ThresholdSampling:
        key, size = (
            Uniform(self.seed + 2, skip),
            self.size * _row_bytes(self.rows) // self._workers.count,
        )
        if self.rows.layout.n_rows is None:
            return ThresholdSampling(key, self._rate, self.size, size)
        # The values on a worker are disjoint parts of the sample, whose size is left to chance.
        return ThresholdSampling(key, self._rate, 2 * self.size, size // 3)

    def _fit_beside(self, pilot: Any) -> None:
        """Halve the sample until it fits beside the pilot."""
        resources = self._workers.resources
        while self.size > 1:
            try:
                make_plan(self.rows, Joint((pilot, self._statistic())).footprint(), 0, resources)
                break
            except PlanError:
                self.size //= 2


def _fresh(
    rows: Rows, seed: int, size: int, n_rows: int, chunks: int, reads: list[float], number: int
) -> Block | Parts:
    """Another sample: of other chunks, or of other rows in the same ones."""
    reader, share = _Reader(rows, seed, size), chunks / rows.layout.n_blocks
    blocks = place_runs(rows.layout.n_blocks, chunks, 1, seed + 7 + number).tolist()
    rate = min(1.0, size / (share * n_rows))
    reader.sample(Joint(()), blocks, rate, skip=(number + 1) * rate)
    reads.append(0.0 if rows.in_memory else share)
    return reader.take()


def _sizes(share: ThresholdSample) -> tuple[float, int, int]:
    return share.rate, len(share), share.n_seen


def _rows_between(shares: list[ThresholdSample], start: int, stop: int) -> Block:
    blocks = []
    for block in (part for share in shares for part in share.parts):
        blocks += [block[max(0, start) : stop]] if start < len(block) and stop > 0 else []
        start, stop = start - len(block), stop - len(block)
    return concatenate(blocks)


def _at_hand(rows: Rows, size: int) -> Block | None:
    """All the rows, with no copy, if they are in memory and are all wanted."""
    n_rows = rows.layout.n_rows
    if not n_rows or n_rows > size or any(type(s) is not MemorySource for s in rows.sources):
        return None
    return next(rows.leaf([range(rows.layout.n_blocks)], n_rows).blocks([]))


def _most_chunks(rows: Rows, n_rows: int) -> int:
    if n_rows < _MANY_ROWS or rows.in_memory:
        return rows.layout.n_blocks
    return min(_MOST_CHUNKS, int(_SHARE_OF_CHUNKS * rows.layout.n_blocks))


def _share_of_rows(layout: Layout, blocks: Sequence[int]) -> float:
    if layout.n_rows is None:
        return len(blocks) / layout.n_blocks
    return sum(layout.start(block + 1) - layout.start(block) for block in blocks) / layout.n_rows


def _row_bytes(rows: Rows) -> int:
    return rows.row_bytes + 8
