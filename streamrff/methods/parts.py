"""Workers, and rows that stay on them."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from streamrff.core.blocks import Block, concatenate, scramble, uniform_hash
from streamrff.core.statistics.statistic import Statistic

T = TypeVar("T")

# Rows are cut into this many parts, unless those would have fewer rows or more values than these.
_PARTS, _FEWEST_ROWS, _MOST_VALUES = 32, 2**12, 2**21
# A task's copies of a part's values, as float64: encoded, filled in, and what is made of that.
_COPIES = 4


@dataclass(frozen=True, eq=False)
class Kept:
    """A value on the workers. It is freed with this handle, and made again if its worker dies."""

    handle: Any


class Journal(Protocol):
    """The checkpoint's place for work before the pass. It holds plain data and arrays."""

    def recall(self, key: str) -> Any:
        """What was last noted under this key, by this fit or an interrupted one; or None."""

    def note(self, key: str, make: Callable[[], Any], *, now: bool = False) -> None:
        """Put ``make()`` in the next checkpoint, and write that if it is due."""


class Workers(Protocol):
    """The cluster, or this machine's threads. Only ``threads`` lets a result depend on them."""

    journal: Journal | None

    @property
    def threads(self) -> int:
        """The tasks that gain by running at once. On one GPU, that is one."""

    @property
    def memory(self) -> int:
        """The bytes that one task may take."""

    def keep(self, function: Callable[..., T], calls: Sequence[Any], *, memory: int) -> list[Kept]:
        """``function(*call)`` for each call, side by side and on the model's device.

        Kept values among the arguments, or in a list among them, stand for themselves. A task
        takes ``memory`` beside those. It may run twice, so it changes no input.
        """

    def cut(self, function: Callable[..., T], calls: Sequence[Any]) -> list[Kept]:
        """The same for light work on large inputs, which is done wherever those are."""

    def fetch(self, kept: Sequence[Kept], part: Callable[[Any], Any] | None = None) -> list[Any]:
        """The values, brought here; or only ``part(value)`` of each."""

    def share(self, value: Any) -> Kept:
        """A value from here, which then travels once to each worker that uses it."""

    def map(
        self, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], *, memory: int
    ) -> list[T]:
        """``function(shared, item)`` for each item, fetched. It runs on the processor."""

    def report(self, share: float, note: str) -> None:
        """For the progress bar of the work on the sample."""

    def reduce(self, statistic: Statistic[T], rows: Block) -> T:
        """A statistic of rows in memory. It sees them numbered from 0."""

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Many short steps on little data: with this process's threads, or where the GPU is."""

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        """Run a solve, where ``streamrff.solve-on`` says."""


@dataclass(frozen=True)
class Parts:
    """Rows on the workers, as a ``Block`` for each task."""

    kept: tuple[Kept, ...]
    lengths: tuple[int, ...]
    width: int  # the values in a row
    workers: Workers

    @classmethod
    def of(cls, rows: Block, workers: Workers) -> "Parts":
        width = rows.X.shape[1]
        blocks = list(rows.split(part_rows(len(rows), width)))
        kept = workers.cut(concatenate, [((block,),) for block in blocks])
        return cls(tuple(kept), tuple(map(len, blocks)), width, workers)

    def __len__(self) -> int:
        return sum(self.lengths)

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Kept]:
        """``function(part, *arguments)`` of each part. Large arguments should be shared first."""
        memory = 8 * _COPIES * max(self.lengths, default=0) * (self.width + 4)
        calls = [(part, *arguments) for part in self.kept]
        return self.workers.keep(function, calls, memory=memory)

    def gather(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """The same, brought here."""
        return self.workers.fetch(self.each(function, *arguments))

    def first(self, count: int, seed: int) -> Block:
        """At least those of the ``count`` lowest hashes, in the order of the data."""
        if count >= len(self):
            return in_order(self.workers.fetch(self.kept))
        rate = (count + 6 * math.sqrt(count) + 16) / len(self)
        return in_order(self.workers.fetch(self.workers.cut(_below, self._calls(rate, seed))))

    def adding(self, rows: Block) -> "Parts":
        """With those of these rows that it lacks."""
        known = self.workers.fetch(self.workers.cut(_among, self._calls(rows.position)))
        if not len(new := rows[np.flatnonzero(~np.any(known, axis=0))]):
            return self
        kept = *self.kept, self.workers.share(new)
        return replace(self, kept=kept, lengths=(*self.lengths, len(new)))

    def _calls(self, *arguments: Any) -> list[tuple[Any, ...]]:
        return [(part, *arguments) for part in self.kept]


def part_rows(n_rows: int, width: int) -> int:
    return max(1, min(max(_FEWEST_ROWS, -(-n_rows // _PARTS)), _MOST_VALUES // width))


def in_order(blocks: Sequence[Block]) -> Block:
    block = concatenate([block for block in blocks if len(block)] or blocks[:1])
    ascending = (block.position[1:] > block.position[:-1]).all()
    return block if ascending else block[np.argsort(block.position)]


def shuffled(
    blocks: Sequence[Kept], count: int, seed: int, finish: Callable[[Block], Any], workers: Workers
) -> list[Kept]:
    """``finish`` of each of ``count`` shards, each a fair share of the rows, in random order.

    A row's shard and its rank there follow from its position, whichever block it came in. End to
    end, the shards have one order, whatever their number.
    """
    if count > 1:
        dealt = workers.cut(_dealt, [(block, count, seed) for block in blocks])
        blocks = workers.cut(operator.getitem, list(itertools.product(dealt, range(count))))
    calls = [(list(blocks[shard::count]), seed, finish) for shard in range(count)]
    return workers.keep(_joined, calls, memory=1)


def _below(block: Block, rate: float, seed: int) -> Block:
    return block[np.flatnonzero(uniform_hash(block.position, seed) < rate)]


def _among(block: Block, position: np.ndarray) -> np.ndarray:
    return np.isin(position, block.position)


def _dealt(block: Block, count: int, seed: int) -> list[Block]:
    shards = (count * uniform_hash(block.position, seed)).astype(np.intp).clip(max=count - 1)
    return [block[np.flatnonzero(shards == shard)] for shard in range(count)]


def _joined(blocks: list[Block], seed: int, finish: Callable[[Block], T]) -> T:
    block = concatenate(blocks)
    return finish(block[np.argsort(scramble(block.position, seed))])
