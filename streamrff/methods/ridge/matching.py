"""Finding, by their values, the sampled rows that belong to a part of the data."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.statistics.arithmetic import NotPartError
from streamrff.core.statistics.sample import Sample
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.classes import class_places


@dataclass(frozen=True)
class Matches(Statistic[np.ndarray]):
    """How many rows have each of the sorted, distinct ``hashes``."""

    hashes: np.ndarray
    classes: np.ndarray | None
    width: int

    @classmethod
    def of(cls, rows: Block, classes: np.ndarray | None) -> "Matches":
        width = rows.X.shape[1] + rows.y[:1].size
        return cls(np.unique(value_hashes(rows, classes)), classes, width)

    def zero(self) -> np.ndarray:
        return np.zeros(len(self.hashes), np.int64)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        hashes = value_hashes(block, self.classes)
        places = np.searchsorted(self.hashes, hashes).clip(max=len(value) - 1)
        return value + np.bincount(places[self.hashes[places] == hashes], minlength=len(value))

    def footprint(self) -> Footprint:
        return Footprint(8 * len(self.hashes), 0, 1e-8 * self.width, 32 * self.width)


def value_hashes(rows: Block, classes: np.ndarray | None) -> np.ndarray:
    y = rows.y if classes is None else class_places(rows.y, classes)
    bits = (np.column_stack([rows.X, y]).astype(np.float64) + 0.0).view(np.uint64)
    return scramble(bits + scramble(np.arange(bits.shape[1]), 0), 1).sum(axis=1, dtype=np.uint64)


def sample_without(
    sample: Sample, n_rows: int, matches: Matches, counts: np.ndarray, *, all_counted: bool
) -> Sample:
    """Less its rows among the ``n_rows`` that gave these ``counts``."""
    assert sample.kept is not None and sample.keys is not None
    groups = np.searchsorted(matches.hashes, value_hashes(sample.kept, matches.classes))
    order = np.argsort(groups, kind="stable")
    copy = np.empty(len(groups), np.int64)  # each row's number among those of the same values
    copy[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    rate = min(1.0, len(groups) / sample.n_seen)
    leaving = np.flatnonzero(copy < np.ceil(rate * counts[groups]))
    if sample.complete and all_counted and len(leaving) < n_rows:
        raise NotPartError(f"it holds only {len(leaving):,} of these {n_rows:,} rows")
    kept = np.delete(np.arange(len(groups)), leaving)
    # Where rows repeat, the part has the values of most of the sample, and must not empty it.
    if rate < 1 and (copy > 0).any():
        kept = np.delete(np.arange(len(groups)), leaving[: round(2 * rate * n_rows) + 16])
    left, size = sample.n_seen - n_rows, sample.size
    if left <= size and len(kept) != left:  # it must not pass for all the rows
        kept = kept[np.argsort(sample.keys[kept], kind="stable")[:left]]
        size = len(kept) - 1
    if not len(kept) or not size:
        raise ValueError(
            "None of the rows that the model validates on would be left. Fit the rest afresh."
        )
    return replace(sample, size=size, kept=sample.kept[kept], keys=sample.keys[kept], n_seen=left)


def displaced(before: Sample, after: Sample) -> Sample | None:
    """The rows that left the sample when others came."""
    if before.kept is None or before.keys is None or after.keys is None:
        return None
    gone = np.flatnonzero(before.keys > after.keys.max())
    return Sample(before.size, before.kept[gone], before.keys[gone]) if len(gone) else None
