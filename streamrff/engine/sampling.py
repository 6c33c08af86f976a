"""Drawing the large sample, in the same read as the pilot."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.statistics.share import RowShare, Share
from streamrff.core.statistics.statistic import PlanError
from streamrff.core.statistics.summary import Joint
from streamrff.core.targets import weighed_rows
from streamrff.engine import settings
from streamrff.engine.backends import Threads, current_backend
from streamrff.engine.pilot import (
    PILOT_RUNS,
    Drawn,
    draw_pilot,
    pilot_size,
    place_runs,
    read_for_pilot,
)
from streamrff.engine.plan import free_memory, make_plan, task_memory
from streamrff.engine.rows import Rows
from streamrff.inputs.held import HeldSource
from streamrff.inputs.memory import MemorySource

# From this many rows, the sample comes from the pilot's chunks, and others up to this share of all.
_MANY_ROWS, _SHARE_OF_CHUNKS = 20_000_000, 0.1
# More chunks than this spread it no better.
_MOST_CHUNKS = 1024
# This process holds the sample, with room for this many copies, and never more bytes than this.
_COPIES, _MOST_BYTES = 4, 2**31

# The rows that the models can use, of so many in all; None where that is not known yet.
Wanted = Callable[[int | None], int]


def draw(rows: Rows, seed: int, wanted: Wanted) -> tuple[Rows, Drawn]:
    """The pilot, with a sample if one is wanted. Rows that all fit in it come back held."""
    size = min(wanted(rows.layout.n_rows), sample_limit(rows))
    if size > pilot_size(rows) and (block := _at_hand(rows, size)) is not None:
        with rows.locating_errors():
            whole = weighed_rows(block)
        drawn = draw_pilot(rows, seed)
        return rows, dataclasses.replace(drawn, sample=Drawn(whole, len(whole), True))
    reader = _Reader(rows, seed, size if size > pilot_size(rows) else 0)
    drawn = draw_pilot(rows, seed, reader.read)
    if rows.layout.n_rows is None:
        reader.read_more(drawn.n_rows, min(size, wanted(drawn.n_rows)))
    share, n_read, n_blocks = reader.share, len(reader.blocks), rows.layout.n_blocks
    # To pick a row from every chunk is to read them all, and counts if they exceed a pilot.
    is_pass = n_read == n_blocks and not (rows.in_memory or drawn.complete)
    if share is None or not len(share):
        return rows, dataclasses.replace(drawn, passes=drawn.passes + is_pass)
    block = _in_order(share.parts)
    with rows.locating_errors():
        sample = weighed_rows(block)
    n_rows = rows.layout.n_rows or share.n_seen * n_blocks / n_read
    complete = len(block) == n_rows and n_read == n_blocks
    large = Drawn(sample, round(n_rows * len(sample) / len(block)), complete)
    is_held = complete and not rows.in_memory
    drawn = dataclasses.replace(drawn, sample=large, passes=drawn.passes + (is_pass or is_held))
    return _held(rows, block) if is_held else rows, drawn


def project_sample(rows: Rows, n_rows: int, wanted: Wanted) -> tuple[int, int]:
    """About how many rows ``draw`` would sample, and from how many blocks."""
    size, n_blocks = min(wanted(n_rows), sample_limit(rows)), rows.layout.n_blocks
    if size <= pilot_size(rows):
        return 0, 0
    count = max(min(n_blocks, PILOT_RUNS), _most_chunks(rows, n_rows))
    return min(size, n_rows * count // max(1, n_blocks)), count


def sample_limit(rows: Rows) -> int:
    """The most rows of a sample. Memory counts in powers of two, so that it seldom has a say."""
    room = min(_MOST_BYTES, free_memory() // _COPIES)
    if not rows.in_memory:  # the rows pass through the tasks that read them
        copies = 7 if rows.layout.n_rows is None else 2
        room = min(room, task_memory(rows, current_backend().resources()) // copies)
    most = 2 ** int(math.log2(max(1, room // _row_bytes(rows))))
    return min(most, settings.sample_rows() or most)


class _Reader:
    """Runs the pilot's reads, and gathers a sample of ``size`` rows, if any, beside the first."""

    def __init__(self, rows: Rows, seed: int, size: int) -> None:
        self.rows, self.seed, self.size = rows, seed, size
        self.share: Share | None = None
        self.blocks: list[int] = []  # of that first read

    def read(self, rows: Rows, statistic: Any, blocks: Sequence[int] | None) -> Any:
        layout, is_first, rate = rows.layout, not self.blocks, 1.0
        if is_first:
            self.blocks = list(range(layout.n_blocks) if blocks is None else blocks)
        if not (is_first and self.size):
            return read_for_pilot(rows, statistic, blocks)
        self._fit_beside(statistic)
        if layout.n_rows is not None:
            self.blocks = sorted(self.blocks + self._others(layout.n_rows))
            count = sum(layout.start(block + 1) - layout.start(block) for block in self.blocks)
            rate = self.size / max(1, count)
        joint = Joint((statistic, self._statistic(rate)))
        value, self.share = read_for_pilot(rows, joint, self.blocks).parts
        return value

    def read_more(self, n_rows: int, size: int) -> None:
        """Where the length is unknown, the pilot's chunks first had to show how long it is."""
        if self.share is None or size <= pilot_size(self.rows):
            self.share = None
        elif others := self._others(n_rows):
            expected = self.share.n_seen * (1 + len(others) / len(self.blocks))
            self.size, self.blocks = min(self.size, size), self.blocks + others
            # The guess may be high, and rows that all fit are worth keeping.
            rate = 1.0 if expected < 1.25 * self.size else self.size / expected
            statistic = self._statistic(min(self.share.rate, rate))
            self.share = read_for_pilot(self.rows, statistic, others) + self.share

    def _others(self, n_rows: int) -> list[int]:
        """The chunks to read beside those of the pilot."""
        count = _most_chunks(self.rows, n_rows) - len(self.blocks)
        return _spread_beside(self.blocks, self.rows.layout.n_blocks, count, self.seed)

    def _statistic(self, rate: float) -> RowShare:
        size = self.size * _row_bytes(self.rows)
        if self.rows.layout.n_rows is None:
            return RowShare(min(1.0, rate), self.size, self.seed + 2, size)
        # The values in flight are disjoint parts of the sample, whose size is left to chance.
        return RowShare(min(1.0, rate), 2 * self.size, self.seed + 2, size // 3)

    def _fit_beside(self, pilot: Any) -> None:
        """Halve the sample until it fits beside the pilot."""
        resources = (Threads() if self.rows.in_memory else current_backend()).resources()
        while self.size > 1:
            try:
                make_plan(self.rows, Joint((pilot, self._statistic(1.0))).footprint(), 0, resources)
                break
            except PlanError:
                self.size //= 2


def _at_hand(rows: Rows, size: int) -> Block | None:
    """All the rows, with no copy, if they are in memory and are all wanted."""
    n_rows = rows.layout.n_rows
    if n_rows is None or n_rows > size or any(type(s) is not MemorySource for s in rows.sources):
        return None
    return next(rows.leaf([range(rows.layout.n_blocks)], n_rows)[0].blocks([]))


def _most_chunks(rows: Rows, n_rows: int) -> int:
    if n_rows < _MANY_ROWS or rows.in_memory:
        return rows.layout.n_blocks
    return min(_MOST_CHUNKS, int(_SHARE_OF_CHUNKS * rows.layout.n_blocks))


def _spread_beside(taken: Sequence[int], n_blocks: int, count: int, seed: int) -> list[int]:
    """Blocks spread evenly over those not taken, which can be too many to list."""
    if count <= 0:
        return []
    gaps = np.unique(np.array(taken, int))
    ranks = place_runs(n_blocks - len(gaps), count, 1, seed).astype(int)
    free_before = gaps - np.arange(len(gaps))
    return (ranks + np.searchsorted(free_before, ranks, "right")).tolist()


def _row_bytes(rows: Rows) -> int:
    return rows.row_bytes + 8


def _in_order(parts: Sequence[Block]) -> Block:
    block = concatenate(sorted(parts, key=lambda part: part.position[0]))
    ascending = (block.position[1:] > block.position[:-1]).all()
    return block if ascending else block[np.argsort(block.position)]


def _held(rows: Rows, block: Block) -> Rows:
    starts = [rows.layout.start(b) + rows.offset for b in range(rows.layout.n_blocks + 1)]
    borders = np.searchsorted(block.position, np.array(starts, np.uint64))
    X, y, weight = (
        None if part is None else HeldSource.of(part, rows.X, borders) for part in block.parts[:3]
    )
    assert X is not None
    return dataclasses.replace(rows, X=X, y=y, weight=weight, target=(), weight_column=None)
