"""Samples of rows that do not depend on the chunking."""

from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block, concatenate, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic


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
        uniform = uniform_hash(block.position, self.seed)
        return uniform if block.weight is None else uniform / block.weight

    def footprint(self) -> Footprint:
        size = 8 * (self.size + 1) * (self.n_values + 3)
        return Footprint(size, 4 * size, 2e-8, scratch_per_row=40)
