"""The sample's split into held and fitted rows: a few here, and all the fitted ones in tasks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamrff.core.blocks import Block, concatenate, uniform_hash
from streamrff.core.encoding import Encoding
from streamrff.core.maps.protocol import FeatureMap
from streamrff.methods.holdout import FITTED, Holdout
from streamrff.methods.ridge.classes import ClassCoding, find_classes
from streamrff.methods.sample import LargeSample, Workers

# The share of the sample that is held out, up to this many rows.
_HELD_SHARE, MOST_HELD = 0.1, 20_000
# What the pass and the solve take for each column and each feature of a validation row.
_BYTES_A_VALUE = 24


@dataclass(frozen=True)
class TrainingFilter:
    """Of raw rows, gives those that are not held out: encoded, with their classes coded."""

    encoding: Encoding
    missing: str
    seed: int
    unseen: float  # rows of a lower hash are held out
    coding: ClassCoding | None
    classes: np.ndarray | None = None
    holdout: Holdout | None = None  # of later times or new entities

    def __call__(self, raw: Block) -> Block:
        rows = self.encoding.encode(raw, self.missing)[0]
        kept = ~self.is_held(rows)
        if self.holdout is not None:
            kept &= np.isin(rows.position, raw.position[self.holdout(raw) == FITTED])
        return self.coded(rows[np.flatnonzero(kept)])

    def is_held(self, rows: Block) -> np.ndarray:
        return uniform_hash(rows.position, self.seed) < self.unseen

    def coded(self, rows: Block) -> Block:
        """A further sample may have classes that the first lacked. The pass adds those."""
        if self.coding is None or self.classes is None:
            return rows
        return self.coding.encode(rows[np.flatnonzero(np.isin(rows.y, self.classes))], self.classes)


@dataclass(frozen=True)
class Split:
    rows: Block  # encoded but with their labels, in random order: all the held, then some fitted
    n_held: int
    n_rows: int  # in the whole sample
    extremes: np.ndarray  # two rows: each encoded column's least and greatest value there
    fitted: TrainingFilter


class _PartSummary(NamedTuple):
    """In one part."""

    n_rows: int
    held: Block
    firsts: Block  # of each class
    extremes: np.ndarray


def split_sample(
    sample: LargeSample, count: int, encoding: Encoding, coding: ClassCoding | None, seed: int
) -> Split | None:
    """With about ``count`` rows beside the held ones, and one at least of every class."""
    some = encoding.encode(raw := sample.some(count), sample.lenient)[0]
    if not len(some):
        return None
    unseen = min(_HELD_SHARE, MOST_HELD * len(raw) / (len(some) * len(sample)))
    fitted = TrainingFilter(encoding, sample.lenient, seed, unseen, coding)
    seen = [part for part in sample.parts.gather(_summarise, sample.workers.share(fitted)) if part]
    held = concatenate([part.held for part in seen])
    rows = concatenate([held, some[np.flatnonzero(~fitted.is_held(some))]])
    if coding is not None:
        firsts = _firsts(concatenate([part.firsts for part in seen]))
        rows = concatenate([rows, firsts[np.flatnonzero(~np.isin(firsts.y, rows.y))]])
        fitted = replace(fitted, classes=find_classes(firsts.y))
    extremes = _extremes(np.vstack([part.extremes for part in seen]))
    extremes[:, encoding.n_unflagged :] = 0  # they are values, not gaps
    rows = rows[np.argsort(uniform_hash(rows.position, seed))]
    return Split(rows, len(held), sum(part.n_rows for part in seen), extremes, fitted)


def validation_capacity(n_held: float, features: FeatureMap, workers: Workers) -> int:
    """How many of the data's held rows the pass may keep, within the memory that was planned.

    That counts in powers of two, so that it seldom has a say.
    """
    room = workers.memory // (_BYTES_A_VALUE * (features.n_features + features.n_columns))
    return int(min(n_held, MOST_HELD, 2 ** int(room).bit_length() // 2))


def _summarise(raw: Block, fitted: TrainingFilter) -> _PartSummary | None:
    if not len(rows := fitted.encoding.encode(raw, fitted.missing)[0]):
        return None
    held = rows[np.flatnonzero(fitted.is_held(rows))]
    firsts = _firsts(rows) if fitted.coding is not None else held[:0]
    return _PartSummary(len(rows), held, firsts, _extremes(rows.X))


def _firsts(rows: Block) -> Block:
    order, classes = np.argsort(rows.position, kind="stable"), find_classes(rows.y)
    return rows[order[np.unique(np.searchsorted(classes, rows.y[order]), return_index=True)[1]]]


def _extremes(X: np.ndarray) -> np.ndarray:
    return np.array([X.min(axis=0), X.max(axis=0)])
