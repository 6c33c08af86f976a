"""Rows in the form that training reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamrff.backends.network import Shape
from streamrff.core.blocks import Block
from streamrff.core.maps.terms import ColumnTerm, knot_coordinates
from streamrff.methods.parts import Kept, Parts, Workers, shuffled
from streamrff.methods.ridge.learning.split import TrainingFilter
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.sample import LargeSample

# An atom of this many rows has half of the freedom to stand out from its neighbours.
_HALF_FREE = 20
# A shard has at least this many rows, and there are at most this many.
_SHARD_ROWS, _MOST_SHARDS = 2**17, 16


@dataclass(frozen=True)
class Examples:
    """Rows in random order, as float32."""

    coords: np.ndarray
    Y: np.ndarray  # standardised
    weight: np.ndarray  # of mean 1

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Examples":
        return Examples(self.coords[rows], self.Y[rows], self.weight[rows])

    @classmethod
    def of(cls, rows: Block) -> "Examples":
        return cls(rows.X, rows.y, rows.weight)


@dataclass(frozen=True)
class Task:
    """What is to be learnt: the terms, and the loss. It is small, and holds no row."""

    terms: tuple[ColumnTerm, ...]
    counts: tuple[np.ndarray, ...]  # of the fitted rows nearest each level of each term
    atoms: tuple[np.ndarray, ...]  # for each level, from 0 to 1: how far it is one repeated value
    loss: Loss
    level: np.ndarray  # the constant model's scores
    unit: np.ndarray  # the user's scores are level + unit * (these scores - origin)
    origin: np.ndarray
    mean_weight: float

    @property
    def objective(self) -> Loss:
        """The loss of ``Examples``."""
        return self.loss.in_units(self.unit)

    def shape(self, panels: int, deep: int, units: int) -> Shape:
        rows = sum(term.n_rows for term in self.terms)
        codes = sum(term.n_levels for term in self.terms if term.kind == "embedded")
        return Shape(rows, codes, len(self.level), panels, deep, units)

    def placed(self, rows: Block) -> Block:
        """Encoded rows, with the values of ``Examples``."""
        Y = self.loss.standardised(rows.y, self.level, self.unit).astype(np.float32)
        weight = (rows.weights / self.mean_weight).astype(np.float32)
        return Block(knot_coordinates(self.terms, rows.X), Y, weight, rows.position)

    def error(self, scores: np.ndarray, rows: Examples) -> float:
        """Their mean deviance."""
        deviance = self.objective.deviance(scores.astype(np.float64), rows.Y)
        return float(np.average(deviance, weights=rows.weight))


@dataclass(frozen=True)
class Shards:
    """Rows on the workers, in one random order that runs through all the shards."""

    kept: Sequence[Kept]  # of ``Examples``
    lengths: Sequence[int]

    @classmethod
    def of(cls, raw: Parts, fitted: TrainingFilter, task: Task) -> "Shards":
        workers, count = raw.workers, int(np.clip(len(raw) // _SHARD_ROWS, 1, _MOST_SHARDS))
        placed = raw.each(_placed, workers.share(fitted), workers.share(task))
        kept = shuffled(placed, count, fitted.seed + 1, Examples.of, workers)
        return cls(kept, workers.fetch(kept, len))

    def __len__(self) -> int:
        return sum(self.lengths)

    def stretch(self, start: int, count: int) -> tuple[list[Kept], int]:
        """The shards that hold so many rows from ``start`` on, going round; and its place there."""
        ends, start = np.cumsum([0, *self.lengths, *self.lengths]), start % len(self)
        first = int(np.searchsorted(ends, start, "right")) - 1
        stop = min(int(np.searchsorted(ends, start + count)), first + len(self.kept))
        return [self.kept[i % len(self.kept)] for i in range(first, stop)], start - int(ends[first])


@dataclass(frozen=True)
class TrainingSet:
    task: Task
    held: Examples  # never fitted
    shards: Shards
    fresh: Sequence[Callable[[], Shards]] = ()  # each reads as many further rows from the data

    @property
    def n_rows(self) -> int:
        """That are fitted, without the fresh ones."""
        return len(self.shards)

    @classmethod
    def of(
        cls,
        rows: Block,
        terms: tuple[ColumnTerm, ...],
        n_held: int,
        loss: Loss,
        workers: Workers,
        whole: tuple[LargeSample, TrainingFilter] | None = None,
    ) -> "TrainingSet":
        """From encoded rows in random order, of which the first are held. The others are fitted,
        unless they only stand for the ``whole`` sample's.
        """
        weight = rows.weights / rows.weights.mean()
        level = loss.constant(rows.y, weight)
        units = loss.units(rows.y, weight, level)
        task = Task(terms, (), (), loss, level, *units, float(rows.weights.mean()))
        held, fresh = Examples.of(task.placed(rows[:n_held])), []
        if whole is None:
            own = Examples.of(task.placed(rows[n_held:]))
            shards = Shards([workers.share(own)], [len(own)])
        else:
            sample, fitted = whole
            shards = Shards.of(sample.parts, fitted, task)
            fresh = [partial(_fresh, sample, draw, fitted, task) for draw in sample.fresh]
        calls = [(shard, terms) for shard in shards.kept]
        tallies = workers.fetch(workers.keep(_tally, calls, memory=32 * max(shards.lengths)))
        counts, exact = zip(*(sum(own) for own in zip(*tallies, strict=True)), strict=True)
        atoms = [e**2 / ((c + 1e-9) * (e + _HALF_FREE)) for c, e in zip(counts, exact, strict=True)]
        return cls(replace(task, counts=counts, atoms=tuple(atoms)), held, shards, fresh)


def _placed(raw: Block, fitted: TrainingFilter, task: Task) -> Block:
    return task.placed(fitted(raw))


def _fresh(
    sample: LargeSample, draw: Callable[[], Block | Parts], fitted: TrainingFilter, task: Task
) -> Shards:
    return Shards.of(replace(sample, raw=draw()).parts, fitted, task)


def _tally(shard: Examples, terms: tuple[ColumnTerm, ...]) -> list[np.ndarray]:
    """For each term: the rows nearest each of its levels, and those exactly on it."""
    tallies = []
    for term, coords in zip(terms, shard.coords.T, strict=True):
        nearest = np.rint(coords).astype(np.intp)
        own = nearest, nearest[nearest == coords]
        tallies.append(np.array([np.bincount(each, minlength=term.n_levels) for each in own]))
    return tallies
