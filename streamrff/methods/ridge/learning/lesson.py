"""The large sample in the form that training reads."""

from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.terms import ColumnTerm, places_of
from streamrff.methods.ridge.losses import Loss

# Rows that show how much of a knot's share lies exactly on it.
_ATOM_ROWS = 2**17
# An atom of this many rows has half of the freedom to stand out from its neighbours.
_HALF_FREE = 20


@dataclass(frozen=True)
class Lesson:
    """Rows in random order. The first ``n_held`` are never fitted."""

    terms: tuple[ColumnTerm, ...]
    places: np.ndarray
    Y: np.ndarray
    weight: np.ndarray  # of mean 1
    n_held: int
    loss: Loss
    level: np.ndarray  # the constant model's scores
    unit: np.ndarray  # the user's scores are level + unit * (these scores - origin)
    origin: np.ndarray
    counts: tuple[np.ndarray, ...]  # of the fitted rows nearest each place of each term
    atoms: tuple[np.ndarray, ...]  # for each place, from 0 to 1: how far it is one repeated value

    @classmethod
    def of(cls, rows: Block, terms: tuple[ColumnTerm, ...], n_held: int, loss: Loss) -> "Lesson":
        weight = rows.weights / rows.weights.mean()
        level = loss.constant(rows.y, weight)
        Y, unit, origin = loss.standardised(rows.y, weight, level)
        places = np.concatenate([places_of(terms, part.X) for part in rows.split(2**16)])
        counts, atoms = [], []
        for term, own in zip(terms, places[n_held:].T, strict=True):
            counts.append(np.bincount(np.rint(own).astype(np.intp), minlength=term.n_places))
            some = own[:_ATOM_ROWS]
            on_knots = some[some == np.rint(some)].astype(np.intp)
            exact = np.bincount(on_knots, minlength=term.n_places) * len(own) / len(some)
            atoms.append(np.minimum(1, exact / (counts[-1] + 1e-9)) * exact / (exact + _HALF_FREE))
        Y, weight = Y.astype(np.float32), weight.astype(np.float32)
        return cls(
            terms, places, Y, weight, n_held, loss, level, unit, origin, tuple(counts), tuple(atoms)
        )

    @property
    def n_fitted(self) -> int:
        return len(self.Y) - self.n_held

    def error(self, scores: np.ndarray, start: int = 0) -> float:
        """The mean deviance of the rows from ``start`` on."""
        rows = slice(start, start + len(scores))
        deviance = self.loss.deviance(scores.astype(np.float64), self.Y[rows])
        return float(np.average(deviance, weights=self.weight[rows]))
