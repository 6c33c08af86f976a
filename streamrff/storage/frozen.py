"""Parts of models of format 2 that no fit makes any more. They only predict."""

from dataclasses import replace

import numpy as np

from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.saved import add
from streamrff.methods.ridge.calibration import Calibration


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
class Extrapolation:
    """Beyond the data, learnt phases take a tuned kernel's place."""

    features: PhaseMap
    coef: np.ndarray
    intercept: np.ndarray
    reach: float  # beyond a column's edge, as a share of its range
    codes: Codes | None = None

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        X, share = X if self.codes is None else self.codes(X), np.ones(len(X))
        for guard, rows, distance in self.features.beyond(X):
            if len(knots := self.features.terms[guard.term].knots):
                trust = np.interp(distance, guard.distances, guard.trust)
                nearness = np.maximum(1 - distance / (self.reach * np.ptp(knots)), 0)
                share[rows] = np.minimum(share[rows], trust * nearness)
        if len(rows := np.flatnonzero(share < 1)):
            own = self.features.project(X[rows], self.coef) + self.intercept
            scores[rows] = own + share[rows, None] * (scores[rows] - own)
        return scores


@record
class KernelScores:
    """Least squares on a kernel's features, blended into the scores of any loss."""

    features: FeatureMap
    coef: np.ndarray  # in the precision to work in
    intercept: np.ndarray
    bounds: np.ndarray  # on the least squares' answers
    is_log: bool
    calibration: Calibration | None
    mix: np.ndarray  # (its targets, the model's): its share in the blend, and each target's place
    extrapolation: Extrapolation | None = None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        out = (self.features.project(X, self.coef) + self.intercept).clip(*self.bounds)
        if self.calibration is not None:
            out = self.calibration.logits(out)
            out -= out.mean(axis=1, keepdims=True)
        out = np.log(out) if self.is_log else out
        return (out if self.extrapolation is None else self.extrapolation(X, out)) @ self.mix

    def with_targets(self, indices: np.ndarray, count: int) -> "KernelScores":
        return replace(self, mix=self.mix @ np.eye(count)[indices])


# These names enter a model's fingerprint, by which it is merged, so they stay those of format 2.
add(
    "kernel-scores",
    KernelScores,
    "features coef intercept bounds is_log calibration mix refuge:extrapolation",
)
add("refuge", Extrapolation, "features coef intercept reach codes")
add("refuge-codes", Codes, "columns codes fill")
