"""The large sample: up to millions of rows from all over the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from streamrff.core.blocks import Block, RowError, scramble
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise
from streamrff.methods.holdout import Use
from streamrff.methods.parts import Kept as Kept
from streamrff.methods.parts import Parts
from streamrff.methods.parts import Workers as Workers

T = TypeVar("T")


@dataclass(frozen=True)
class LargeSample:
    """Each row was as likely to be drawn as any other, and keeps its own weight.

    Where nothing larger was drawn, as from a stream's small batches, these are the pilot's rows.
    """

    raw: Block | Parts  # as read, of positive weight; a block is in the data's order
    n_rows: int  # that they stand for: exact, or estimated
    complete: bool  # they are all the rows, and no more are expected
    encoding: Encoding
    missing: str
    seed: int
    workers: Workers
    repeatable: bool = True  # the data can be read again
    validation: Block | None = None  # raw rows of the user's own, to judge by
    use: Use = field(default_factory=Use)
    fresh: Sequence[Callable[[], Block | Parts]] = ()  # each reads another such sample

    def __len__(self) -> int:
        return len(self.raw)

    @cached_property
    def parts(self) -> Parts:
        """The rows on the workers, where whatever grows with their number should be done."""
        return self.raw if isinstance(self.raw, Parts) else Parts.of(self.raw, self.workers)

    def some(self, count: int | None = None, start: int = 0) -> Block:
        """Raw rows, brought here: the ``count`` that follow ``start`` in a shuffle that does not
        depend on the chunking, in the data's order.
        """
        stop = len(self) if count is None else min(len(self), start + count)
        if (start, stop) not in self._fetched:
            raw = self.raw.first(stop, self.seed + 3) if isinstance(self.raw, Parts) else self.raw
            if start >= stop:
                raw = raw[:0]
            elif start or stop < len(raw):
                hashes = scramble(raw.position, self.seed + 3)
                ends = np.partition(hashes, [start, stop - 1])[[start, stop - 1]]
                raw = raw[np.flatnonzero((ends[0] <= hashes) & (hashes <= ends[1]))]
            self._fetched.clear()
            self._fetched[start, stop] = raw
        return self._fetched[start, stop]

    @cached_property
    def _fetched(self) -> dict[tuple[int, int], Block]:
        """The last, which is often asked for again."""
        return {}

    def rows(self, count: int | None = None, start: int = 0) -> Block:
        """The same, encoded. Rows that the fit drops are left out, so they may be fewer."""
        return self.encoding.encode(self.some(count, start), self.lenient)[0]

    def reduce(self, statistic: Statistic[T], count: int | None = None, start: int = 0) -> T:
        """A statistic of those rows, encoded a batch at a time on the workers."""
        summarise = Summarise(self.encoding, self.lenient, {"value": statistic})
        return self.workers.reduce(summarise, self.some(count, start)).values["value"]

    def given(self, encoding: Encoding) -> Block | None:
        """The user's validation rows, encoded."""
        return self.validation and encode_validation(self.validation, encoding, self.missing)

    @property
    def lenient(self) -> str:
        """``missing``, but refusing nothing: the pass does that, as it can say where."""
        return "drop" if self.missing == "raise" else self.missing


def encode_validation(raw: Block, encoding: Encoding, missing: str) -> Block:
    try:
        rows = encoding.encode(raw, missing)[0]
    except RowError as error:
        raise ValueError(error.located("the rows of validation=")) from None
    if not len(rows):
        raise ValueError("Every row of validation= has a gap, or no target. Give some others.")
    return rows
