"""Beyond the data a tuned kernel can swing wildly, so learnt phases, which fade, take its place."""

import numpy as np

from streamrff.core.maps.phases import PhaseMap
from streamrff.core.records import record


@record
class Codes:
    """From rows with indicators to rows with codes: the inverse of ``OnIndicators``."""

    columns: np.ndarray
    codes: np.ndarray
    fill: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        out, is_number = np.tile(self.fill, (len(X), 1)), self.codes < 0
        out[:, self.columns[is_number]] = X[:, is_number]
        rows, marks = np.nonzero((X == 1) & ~is_number)
        out[rows, self.columns[marks]] = self.codes[marks]
        return out


@record
class Refuge:
    """The kernel counts as far as the edge of the data is trusted, and is within its ``reach``."""

    features: PhaseMap
    coef: np.ndarray
    intercept: np.ndarray
    reach: float  # beyond a column's edge, as a share of its range
    codes: Codes | None = None

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        X, share = X if self.codes is None else self.codes(X), np.ones(len(X))
        for fade, rows, distance in self.features.beyond(X):
            if len(knots := self.features.terms[fade.term].knots):
                trust = np.interp(distance, fade.distances, fade.trust)
                nearness = np.maximum(1 - distance / (self.reach * np.ptp(knots)), 0)
                share[rows] = np.minimum(share[rows], trust * nearness)
        if len(rows := np.flatnonzero(share < 1)):
            own = self.features.project(X[rows], self.coef) + self.intercept
            scores[rows] = own + share[rows, None] * (scores[rows] - own)
        return scores
