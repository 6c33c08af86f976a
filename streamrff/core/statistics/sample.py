"""Priority samples: the rows of lowest key, where a row's key does not depend on the chunking.

A ``ThresholdSample`` is drawn in a read of the data. A ``Sample`` has an exact number of rows, for
a model to keep.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block, concatenate, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.targets import weighed_rows

Key = Callable[[Block], np.ndarray]


@dataclass(frozen=True)
class Uniform:
    """A hash of the position, counted round the unit circle from ``skip``."""

    seed: int
    skip: float = 0.0

    def __call__(self, block: Block) -> np.ndarray:
        keys = uniform_hash(block.position, self.seed)
        return (keys - self.skip) % 1 if self.skip else keys


@dataclass(frozen=True)
class ByWeight:
    """Uniform for equal weights, and otherwise led by the heavy rows."""

    seed: int

    def __call__(self, block: Block) -> np.ndarray:
        keys = uniform_hash(block.position, self.seed)
        return keys if block.weight is None else keys / block.weight


@dataclass(frozen=True)
class AtPositions:
    """0 at these sorted positions, and 1 elsewhere."""

    positions: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        low, high = np.searchsorted(self.positions, block.position[[0, -1]])
        wanted, keys = self.positions[low : high + 1], np.ones(len(block), np.int8)
        rows = np.searchsorted(block.position[:-1], wanted)
        keys[rows[block.position[rows] == wanted]] = 0
        return keys


@record
class ThresholdSample:
    """The rows whose key is below ``rate``. Parts are kept apart, so that merging copies none."""

    key: Key
    rate: float
    most: int
    parts: tuple[Block, ...] = ()
    n_seen: int = 0

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def below(self, rate: float) -> "ThresholdSample":
        if rate >= self.rate:
            return self
        chosen = ((part, np.flatnonzero(self.key(part) < rate)) for part in self.parts)
        kept = (
            part if len(rows) == len(part) else part[rows] for part, rows in chosen if len(rows)
        )
        return replace(self, rate=rate, parts=tuple(kept))

    def __add__(self, other: "ThresholdSample") -> "ThresholdSample":
        rate = min(self.rate, other.rate)
        parts = self.below(rate).parts + other.below(rate).parts
        total = replace(self, rate=rate, parts=parts, n_seen=self.n_seen + other.n_seen)
        if len(total) <= self.most:
            return total
        keys = np.concatenate([self.key(part) for part in parts])
        return total.below(rate_below(np.partition(keys, self.most)[self.most]))


def rate_below(rate: float) -> float:
    """The next power of root two. So a sample is seldom cut, and ends alike in any order."""
    return 2 ** (math.ceil(2 * math.log2(rate) - 1 - 1e-9) / 2)


@dataclass(frozen=True)
class ThresholdSampling(Statistic[ThresholdSample]):
    """Raw rows of positive weight whose key is below ``rate``, but no more than ``most``."""

    key: Key
    rate: float
    most: int
    bytes: int  # that a value counts for in the plan

    def zero(self) -> ThresholdSample:
        return ThresholdSample(self.key, self.rate, self.most)

    def update(self, value: ThresholdSample, block: Block) -> ThresholdSample:
        if not len(block := weighed_rows(block)):
            return value
        return value + replace(value, rate=math.inf, parts=(block,), n_seen=len(block))

    def footprint(self) -> Footprint:
        return Footprint(self.bytes, 0, 5e-9, scratch_per_row=40, batch_rows=65536)


@record
class Sample:
    """The ``size`` rows of lowest key, and one more, whose key is the threshold of inclusion.

    With key = uniform / weight this is priority sampling (Duffield, Lund and Thorup): uniform
    for equal weights, and otherwise led by the heavy rows.
    """

    size: int
    kept: Block | None = None
    keys: np.ndarray | None = None
    n_seen: int = 0

    @property
    def complete(self) -> bool:
        return self.n_seen <= self.size

    def rows(self) -> Block:
        """The sample in order of position, weighted so that its sums estimate the whole data's."""
        if self.kept is None or self.keys is None:
            raise ValueError("There are no rows. Check the input, and any filter applied to it.")
        kept, weight = self.kept, self.kept.weights
        if len(kept) > self.size:
            weight = np.maximum(weight, 1 / self.keys.max())
            weight[np.argmax(self.keys)] = 0
        order = np.argsort(kept.position, kind="stable")
        return Block(kept.X, kept.y, weight, kept.position)[order[weight[order] > 0]]

    def multiples(self) -> tuple[Block, np.ndarray]:
        """The rows as they came, in no order, and how many each stands for."""
        assert self.kept is not None and self.keys is not None
        if self.complete:
            return self.kept, np.ones(len(self.kept))
        rows = self.kept[np.flatnonzero(self.keys < self.keys.max())]
        return rows, np.maximum(1.0, 1 / self.keys.max() / rows.weights)

    def __add__(self, other: "Sample") -> "Sample":
        parts = [(s.kept, s.keys) for s in (self, other) if s.kept and s.keys is not None]
        n_seen = self.n_seen + other.n_seen
        if not parts:
            return Sample(self.size, n_seen=n_seen)
        keys = np.concatenate([keys for _, keys in parts])
        lowest = _lowest(keys, self.size + 1)
        return Sample(self.size, concatenate([b for b, _ in parts])[lowest], keys[lowest], n_seen)


def _displace(full: Sample, fresh: Sample) -> Sample:
    """``full + fresh``, overwriting the few rows that leave, as copying them all costs far more."""
    assert full.kept and fresh.kept and full.keys is not None and fresh.keys is not None
    pairs = [(a, b) for a, b in zip(full.kept.parts, fresh.kept.parts, strict=True) if a is not b]
    if not all(type(a) is type(b) is np.ndarray and a.dtype == b.dtype for a, b in pairs):
        return full + fresh
    held = len(full.keys)
    order = np.argpartition(np.concatenate([full.keys, fresh.keys]), held)
    leaving, entering = order[held:][order[held:] < held], order[:held][order[:held] >= held] - held
    for old, new in (*pairs, (full.keys, fresh.keys)):
        old[leaving] = new[entering]
    return Sample(full.size, full.kept, full.keys, full.n_seen + fresh.n_seen)


def _lowest(keys: np.ndarray, count: int) -> np.ndarray:
    if len(keys) <= count:
        return np.arange(len(keys))
    return np.sort(np.argpartition(keys, count)[:count])


@dataclass(frozen=True)
class RowSample(Statistic[Sample]):
    """A sample of ``size`` rows with their targets, chosen by a hash of their positions."""

    size: int
    seed: int
    n_values: int  # columns and targets in a row

    def zero(self) -> Sample:
        return Sample(self.size)

    def update(self, value: Sample, block: Block) -> Sample:
        keys = self.keys(block)
        full = value.keys is not None and len(value.keys) > self.size
        passing = np.flatnonzero(keys < (np.max(value.keys) if full else np.inf))  # type: ignore[arg-type]
        passing = passing[_lowest(keys[passing], self.size + 1)]
        if not len(passing):
            return Sample(self.size, value.kept, value.keys, value.n_seen + len(block))
        fresh = Sample(self.size, block[passing], keys[passing], len(block))
        return _displace(value, fresh) if full else value + fresh

    def keys(self, block: Block) -> np.ndarray:
        return ByWeight(self.seed)(block)

    def footprint(self) -> Footprint:
        size = 8 * (self.size + 1) * (self.n_values + 3)
        return Footprint(size, 4 * size, 2e-8, scratch_per_row=40)
