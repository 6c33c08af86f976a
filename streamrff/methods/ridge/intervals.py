"""Conformal prediction intervals, from the errors of rows that were left out of the fit.

A small additive model gives each row's noise scale. The errors, in units of that scale, have
quantiles of their own on each side, in each band of the predictions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block

Rows = Callable[[np.ndarray], np.ndarray]

# The scale depends on the prediction, and on this many columns at most, through this many knots.
_COLUMNS, _KNOTS, _MOST_CODES = 8, 7, 24
# A column is used if the mean error differs among its knots by this many times chance.
_EVIDENCE = 2.5
_PENALTIES, _STEPS = (1.0, 10.0, 100.0, 1e3), 12
# A band has enough rows to put this many beyond each end of the interval.
_TAIL_ROWS, _MOST_BANDS = 20, 10


@dataclass(frozen=True)
class _Basis:
    """Hat functions between a column's knots, or indicators of its codes."""

    column: int
    knots: np.ndarray
    is_code: bool

    @classmethod
    def of(cls, X: np.ndarray, column: int, is_code: bool) -> "_Basis":
        values = X[:, column]
        if not is_code:
            levels = [0.005, *np.linspace(0.05, 0.95, _KNOTS - 2), 0.995]
            return cls(column, np.unique(np.quantile(values, levels)), False)
        codes, counts = np.unique(values, return_counts=True)
        return cls(column, codes[np.argsort(-counts, kind="stable")[:_MOST_CODES]], True)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        values = X[:, self.column]
        if self.is_code:
            return (values[:, None] == self.knots).astype(float)
        return np.stack([np.interp(values, self.knots, one) for one in np.eye(len(self.knots))], 1)

    def evidence(self, X: np.ndarray, ranks: np.ndarray) -> float:
        B = self(X)
        return float(np.mean(np.square(ranks @ B) / np.square(B).sum(axis=0).clip(1)))


@dataclass(frozen=True)
class _Spread:
    """One target's interval around its prediction, which is the last column of its rows."""

    bases: tuple[_Basis, ...]
    coef: np.ndarray
    log_scales: tuple[float, float]  # the least and the greatest that were seen
    centers: np.ndarray  # of the bands
    quantiles: np.ndarray  # (2, bands)

    def __call__(self, X: np.ndarray, side: int) -> np.ndarray:
        scale = np.exp((_design(self.bases, X) @ self.coef).clip(*self.log_scales))
        return scale * np.interp(X[:, -1], self.centers, self.quantiles[side])


@dataclass(frozen=True)
class IntervalEnd:
    predict: Rows
    growth: Rows  # of the error, for rows beyond the data
    spreads: tuple[_Spread, ...]
    side: int
    least: float

    def __call__(self, X: np.ndarray) -> np.ndarray:
        predicted = self.predict(X)
        pairs = zip(self.spreads, predicted.reshape(len(X), -1).T, strict=True)
        offset = np.stack([spread(np.c_[X, own], self.side) for spread, own in pairs], axis=1)
        wider = np.where((offset > 0) == self.side, self.growth(X).reshape(len(X), -1), 1.0)
        return np.maximum(predicted + (offset * wider).reshape(predicted.shape), self.least)


def fit_spreads(
    rows: Block, left_out: np.ndarray, is_code: np.ndarray, coverage: float
) -> tuple[_Spread, ...]:
    tail, weight = (1 - coverage) / 2, rows.weights / rows.weights.mean() if len(rows) else []
    count = len(rows) ** 2 / np.dot(weight, weight) if len(rows) else 0.0
    if (count + 1) * tail < 1 - 1e-9:
        raise ValueError(
            f"A coverage of {coverage:g} needs {round(1 / tail) - 1:,} validation rows, and this "
            f"model has {int(count):,}. Ask for less, or fit with more rows or with validation=."
        )
    n_bands = int(np.clip(count * tail // _TAIL_ROWS, 1, _MOST_BANDS))
    return tuple(
        _fit_spread(np.c_[rows.X, own], y - own, np.asarray(weight), is_code, tail, n_bands)
        for y, own in zip(rows.y.T, left_out.T, strict=True)
    )


def _fit_spread(
    X: np.ndarray,
    error: np.ndarray,
    weight: np.ndarray,
    is_code: np.ndarray,
    tail: float,
    bands: int,
) -> _Spread:
    size = np.abs(error)
    ranks = (np.argsort(np.argsort(size)) + 0.5) / len(size) * 12**0.5 - 3**0.5
    every = [_Basis.of(X, column, code) for column, code in enumerate(is_code)]
    evidence = np.array([basis.evidence(X, ranks) for basis in every])
    chosen = [every[c] for c in np.argsort(-evidence)[:_COLUMNS] if evidence[c] > _EVIDENCE]
    bases = (_Basis.of(X, len(is_code), False), *chosen)
    coef, logs = _fit_scale(_design(bases, X), size, weight)
    groups = np.array_split(np.argsort(X[:, -1], kind="stable"), bands)
    scaled = error / np.exp(logs)
    quantiles = [
        [sign * _conformal(sign * scaled[rows], weight[rows], tail) for rows in groups]
        for sign in (-1, 1)
    ]
    centers = np.array([np.median(X[rows, -1]) for rows in groups])
    return _Spread(bases, coef, (logs.min(), logs.max()), centers, np.array(quantiles))


def _design(bases: tuple[_Basis, ...], X: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(X), 1)), *(basis(X) for basis in bases)])


def _fit_scale(
    B: np.ndarray, size: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A gamma regression of the errors' sizes; and each row's log scale, had it been left out."""
    # One wild error must not set its region's scale.
    size = np.minimum(size, np.quantile(size, 0.995))
    size = size + 1e-3 * size.mean() + 1e-300
    gram, tried = (B.T * weight) @ B, []
    for penalty in _PENALTIES:
        prior = np.r_[0.0, np.full(B.shape[1] - 1, penalty)]
        inverse, coef = np.linalg.inv(gram + np.diag(prior)), np.zeros(B.shape[1])
        coef[0] = np.log(np.average(size, weights=weight))
        for _ in range(_STEPS):
            residual = size / np.exp(B @ coef) - 1
            coef += (inverse @ (B.T @ (weight * residual) - prior * coef)).clip(-1, 1)
        own = weight * np.einsum("ij,ij->i", B @ inverse, B)
        logs = B @ coef - (own / np.maximum(1 - own, 0.1) * residual).clip(-2, 2)
        tried.append((weight @ (size / np.exp(logs) + logs), coef, logs))
    return min(tried, key=lambda trial: trial[0])[1:]


def _conformal(values: np.ndarray, weight: np.ndarray, tail: float) -> float:
    """The upper quantile, had one more row of typical weight been infinite."""
    order, more = np.argsort(values), weight @ weight / weight.sum()
    place = np.searchsorted(np.cumsum(weight[order]), (1 - tail - 1e-12) * (weight.sum() + more))
    return float(values[order[min(place, len(order) - 1)]])
