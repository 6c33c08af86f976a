"""Rows in the form that training reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamrff.backends.network import Shape
from streamrff.core.blocks import Block
from streamrff.core.maps.terms import ColumnTerm, places_of
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.sample import Kept, Workers

# Rows that show how much of a knot's share lies exactly on it.
_ATOM_ROWS = 2**17
# An atom of this many rows has half of the freedom to stand out from its neighbours.
_HALF_FREE = 20


@dataclass(frozen=True)
class Examples:
    """Rows in random order, as float32."""

    places: np.ndarray
    Y: np.ndarray  # standardised
    weight: np.ndarray  # of mean 1

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Examples":
        return Examples(self.places[rows], self.Y[rows], self.weight[rows])


@dataclass(frozen=True)
class Task:
    """What is to be learnt: the terms, and the loss. It is small, and holds no row."""

    terms: tuple[ColumnTerm, ...]
    counts: tuple[np.ndarray, ...]  # of the fitted rows nearest each place of each term
    atoms: tuple[np.ndarray, ...]  # for each place, from 0 to 1: how far it is one repeated value
    loss: Loss
    level: np.ndarray  # the constant model's scores
    unit: np.ndarray  # the user's scores are level + unit * (these scores - origin)
    origin: np.ndarray
    mean_weight: float

    def shape(self, panels: int, deep: int, units: int) -> Shape:
        rows = sum(term.n_rows for term in self.terms)
        codes = sum(term.n_places for term in self.terms if term.kind == "embedded")
        return Shape(rows, codes, len(self.level), panels, deep, units)

    def error(self, scores: np.ndarray, rows: Examples) -> float:
        """Their mean deviance."""
        deviance = self.loss.deviance(scores.astype(np.float64), rows.Y)
        return float(np.average(deviance, weights=rows.weight))


@dataclass(frozen=True)
class TrainingData:
    task: Task
    held: Examples  # never fitted
    shards: Sequence[Kept]  # of ``Examples``, each a fair share of the fitted rows
    n_rows: int  # that are fitted

    @classmethod
    def of(
        cls, rows: Block, terms: tuple[ColumnTerm, ...], n_held: int, loss: Loss, workers: Workers
    ) -> "TrainingData":
        """From encoded rows in random order, of which the first are held."""
        weight = rows.weights / rows.weights.mean()
        level = loss.constant(rows.y, weight)
        Y, unit, origin = loss.standardised(rows.y, weight, level)
        places = np.concatenate([places_of(terms, part.X) for part in rows.split(2**16)])
        every = Examples(places, Y.astype(np.float32), weight.astype(np.float32))
        counts, atoms = zip(*map(_tally, terms, places[n_held:].T), strict=True)
        task = Task(terms, counts, atoms, loss, level, unit, origin, float(rows.weights.mean()))
        return cls(task, every[:n_held], [workers.share(every[n_held:])], len(rows) - n_held)


def _tally(term: ColumnTerm, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.bincount(np.rint(places).astype(np.intp), minlength=term.n_places)
    some = places[:_ATOM_ROWS]
    on_knots = some[some == np.rint(some)].astype(np.intp)
    exact = np.bincount(on_knots, minlength=term.n_places) * len(places) / len(some)
    return counts, np.minimum(1, exact / (counts + 1e-9)) * exact / (exact + _HALF_FREE)
