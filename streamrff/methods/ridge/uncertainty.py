"""How far a new observation may lie from its prediction: standard deviations and intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.intervals import IntervalEnd
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.outputs import Predictor, RidgeFit
from streamrff.methods.ridge.problem import Solution
from streamrff.methods.ridge.sums import RidgeTotals

Rows = Callable[[np.ndarray], np.ndarray]


def deviation(design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, intercept: bool) -> Rows:
    if np.isnan(fit.solution.noise).any():
        raise ValueError("return_std needs more rows: there were too few to measure the noise.")
    return design.solver.deviation(design, totals, fit, intercept)


def interval(
    design: RidgeDesign,
    totals: RidgeTotals,
    fit: RidgeFit,
    intercept: bool,
    coverage: float,
    exposed: bool,
) -> list[Rows]:
    """If ``exposed``, its ends take rows with the exposure as a last column."""
    spread, predictor = fit.solution.spread, fit.predictor
    if spread is None or (rows := totals.pseudo_samples()) is None:
        raise ValueError(
            "An interval needs the errors of validation rows, and this model has none. Fit "
            "with more rows or with validation=."
        )
    spread = (exposed and spread.totals) or spread
    low, high = spread.ends(coverage)
    wider: Rows = error_inflation(design, fit.solution, totals)
    if design.solver.has_deviation and not (design.learning or predictor.is_log):
        own = deviation(design, totals, fit, intercept)
        wider = _Ratio(own, np.median(own(rows.X[:: 1 + len(rows) // 512]), axis=0))
    least = 0.0 if predictor.is_log else -np.inf
    rare = -spread.least_positive * np.log((1 - coverage) / 2)  # as P(0) = exp(-mean)
    predict: Rows = partial(_total, predictor) if exposed else predictor
    wider = partial(without_exposure, wider) if exposed else wider
    ends: list[Rows] = [
        IntervalEnd(predict, wider, spread, low, 0, least, rare),
        IntervalEnd(predict, wider, spread, high, 1, least),
    ]
    return [partial(_rate, end) for end in ends] if exposed else ends


def without_exposure(function: Rows, X: np.ndarray) -> np.ndarray:
    return function(np.ascontiguousarray(X[:, :-1]))


def _total(predictor: Rows, X: np.ndarray) -> np.ndarray:
    return (without_exposure(predictor, X).T * np.exp(X[:, -1])).T


def _rate(end: Rows, X: np.ndarray) -> np.ndarray:
    if not (is_valid := np.isfinite(exposure := X[:, -1]) & (exposure > 0)).all():
        raise ValueError(f"An exposure must be above 0; got {exposure[~is_valid][0]:g}.")
    return (end(np.c_[X[:, :-1], np.log(exposure, dtype=np.float64)]).T / exposure).T


@dataclass(frozen=True)
class Deviation:
    """The predictive standard deviation of a new observation: sqrt(v noise (1 + v w leverage)).

    The leverage is (z - mean)' (Z'WZ + alpha I)^-1 (z - mean), plus the intercept's share, and v
    is the loss's variance function.
    """

    predictor: Predictor
    mean: np.ndarray
    rotation: np.ndarray  # a triangular whitener, or eigenvectors if there are ``gains``
    gains: np.ndarray | None
    least: float
    noise: np.ndarray
    typical_weight: float
    loss: Loss
    beyond: Rows

    @classmethod
    def of(
        cls,
        equations: Equations,
        totals: RidgeTotals,
        fit: RidgeFit,
        intercept: bool,
        loss: Loss,
        beyond: Rows,
    ) -> "Deviation":
        equations, alpha, gains = equations.with_intercept(intercept), fit.solution.alpha, None
        if np.ptp(alpha) == 0:
            rotation = equations.factor(float(alpha[0])).R
        else:
            values, rotation = np.linalg.eigh(equations.gram)
            gains = 1 / (np.maximum(values, 0)[:, None] + alpha)
        leverage = equations.z_mean, rotation, gains, intercept / equations.weight
        noise = fit.solution.noise, totals.weight_squared / totals.weight
        return cls(fit.predictor, *leverage, *noise, loss, beyond)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        batched, v = self.predictor.features.batched, np.ones(1)
        leverage = batched.leverages(X, self.mean, self.rotation, self.gains) + self.least
        if not self.loss.is_quadratic:
            v = self.loss.variance(self.predictor(X).reshape(len(X), -1))
        out = np.sqrt(v * self.noise * (1 + v * self.typical_weight * leverage))
        out *= self.beyond(X)[:, None]
        return out[:, 0] if self.predictor.flat else out


@dataclass(frozen=True)
class ErrorInflation:
    """The factor by which a row's error exceeds the usual, for lying beyond a network's data."""

    features: Any
    usual: float = 1.0  # the final squared error, over the one that the features multiply
    # Columns, each with the range that the features were learnt on and the range of all the rows
    # since. Distances count from the second.
    since: tuple[tuple[int, Any, Any], ...] = ()

    def __call__(self, X: np.ndarray) -> np.ndarray:
        X = X.astype(np.float64) if self.since else X
        for column, learnt, seen in self.since:
            X[:, column] += X[:, column].clip(*learnt) - X[:, column].clip(*seen)
        return np.sqrt(1 + (self.features.extrapolation(X)[1] - 1) / self.usual)


def error_inflation(design: RidgeDesign, found: Solution, totals: RidgeTotals) -> ErrorInflation:
    """Cells and further rows cut the error inside the data, but not what is added beyond it."""
    if design.learning is None:
        return ErrorInflation(design.features)
    cards, since, usual = totals.past.cards if totals.past else (), [], 1.0
    for term in design.features.terms if cards else ():
        if term.kind == "number":
            columns = (card.pseudo_samples.X[:, term.column] for card in cards)
            seen = np.concatenate([term.knots, *columns])
            since.append((term.column, term.knots[[0, -1]], (seen.min(), seen.max())))
    if design.solver.loss.is_quadratic and design.learning.held_error:
        usual = float(np.clip(found.left_out_error.sum() / design.learning.held_error, 1e-3, 1))
    return ErrorInflation(design.features, usual, tuple(since))


@dataclass(frozen=True)
class _Ratio:
    """The same factor for a kernel: its standard deviation, over the usual one."""

    deviation: Rows
    usual: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.maximum(self.deviation(X) / np.maximum(self.usual, 1e-300), 1.0)
