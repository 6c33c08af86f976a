"""Conformal prediction intervals, from the errors of rows that were left out of the fit.

A small additive model gives each row's noise scale. The errors, in units of that scale, have
quantiles of their own on each side, in each band of the predictions. Only those are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from streamrff.core.blocks import Block
from streamrff.core.records import record

Rows = Callable[[np.ndarray], np.ndarray]

# The scale depends on the prediction, and on this many columns at most, through this many knots.
_COLUMNS, _KNOTS, _MOST_CODES = 8, 7, 24
# A column is used if the mean error differs among its knots by this many times chance.
_EVIDENCE = 2.5
_PENALTIES, _STEPS = (1.0, 10.0, 100.0, 1e3), 12
# A band has enough rows to put this many beyond each end of the interval.
_TAIL_ROWS, _MOST_BANDS = 20, 10
# The shares beyond an end whose quantiles are kept. Others lie between, on the normal scale.
_TAILS = (
    *(2.5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.035, 0.05, 0.075),
    *(0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.495),
)
# Every fit pays for the scales, so beyond these they are constant, or look at no column.
_MOST_ERRORS, _MOST_COLUMNS = 2**17, 2048
# Errors whose squares have fallen below this share are others than those that were seen.
_RENEWED = 0.5


@record
class Basis:
    """Hat functions between a column's knots, or indicators of its codes."""

    column: int
    knots: tuple[float, ...]
    is_code: bool

    @classmethod
    def of(cls, X: np.ndarray, column: int, is_code: bool) -> "Basis":
        values = X[:, column]
        if not is_code:
            levels = [0.005, *np.linspace(0.05, 0.95, _KNOTS - 2), 0.995]
            return cls(column, tuple(np.unique(np.quantile(values, levels)).tolist()), False)
        codes, counts = np.unique(values, return_counts=True)
        common = codes[np.argsort(-counts, kind="stable")[:_MOST_CODES]]
        return cls(column, tuple(common.tolist()), True)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(X[:, self.column], np.float64)
        if self.is_code:
            return (values[:, None] == self.knots).astype(float)
        return np.stack([np.interp(values, self.knots, one) for one in np.eye(len(self.knots))], 1)

    def evidence(self, X: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """For each target, whose errors' sizes have a column of ``ranks``."""
        B = self(X)
        return np.mean(np.square(ranks.T @ B) / np.square(B).sum(axis=0).clip(1), axis=1)


@record
class NoiseScale:
    """One target's, of about 1 for a typical row. Its first basis is of the prediction."""

    bases: tuple[Basis, ...]
    coef: tuple[float, ...]
    log_range: tuple[float, float]  # the least and the greatest that were seen

    def __call__(self, X: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return np.exp((_design(self.bases, X, predicted) @ self.coef).clip(*self.log_range))


@record
class ErrorQuantiles:
    """The quantiles of each target's scaled errors."""

    scales: tuple[NoiseScale, ...]  # for each target, or none
    centers: np.ndarray  # (targets, bands): the predictions that the quantiles are for
    levels: np.ndarray  # rising, from near 0 to near 1
    quantiles: np.ndarray  # (targets, bands, levels)
    n_rows: float  # the effective number that they are from
    # For counts or rates that can be 0: the least of the others; and whether all are whole.
    least_positive: float = 0.0
    is_whole: bool = False
    # For rates: that of rate times exposure, whose last column is the exposure's logarithm.
    totals: "ErrorQuantiles | None" = None

    def ends(self, coverage: float) -> list[np.ndarray]:
        """The low and the high ones, for each target and band."""
        tail = (1 - coverage) / 2
        if (self.n_rows + 1) * tail < 1 - 1e-9:
            raise ValueError(
                f"A coverage of {coverage:g} needs {round(1 / tail) - 1:,} validation rows, and "
                f"this model has {int(self.n_rows):,}. Ask for less, or fit with more rows or with "
                "validation=."
            )
        scores = ndtri(self.levels)
        return [
            self.quantiles @ [np.interp(ndtri(level), scores, one) for one in np.eye(len(scores))]
            for level in (tail, 1 - tail)
        ]

    def stretched(self, factor: np.ndarray, squares: np.ndarray) -> "ErrorQuantiles":
        """For errors whose mean ``squares`` are now so many times what they were.

        Where most of the error has gone, as with rows that were taken out, so has its shape.
        """
        if (factor == 1).all():
            return self
        factor, renewed = factor[:, None, None], factor < _RENEWED
        normal = np.sqrt(squares)[:, None, None] * ndtri(self.levels)
        quantiles = np.sqrt(factor) * np.where(renewed[:, None, None], normal, self.quantiles)
        flat = NoiseScale((), (0.0,), (0.0, 0.0))
        scales = (flat if new else old for old, new in zip(self.scales, renewed, strict=False))
        return replace(self, scales=tuple(scales), quantiles=quantiles)


@dataclass(frozen=True)
class IntervalEnd:
    predict: Rows
    inflation: Rows  # of the error, for rows beyond the data
    spread: ErrorQuantiles
    ends: np.ndarray
    side: int
    least: float
    zero_below: float = 0.0  # a count with a lower mean is 0 too often for this end to lie above it

    def __call__(self, X: np.ndarray) -> np.ndarray:
        predicted = self.predict(X)
        columns = predicted.reshape(len(X), -1).T
        offset = np.stack([*map(np.interp, columns, self.spread.centers, self.ends)], axis=1)
        for target, scale in enumerate(self.spread.scales):
            offset[:, target] *= scale(X, columns[target][:, None])
        wider = np.where((offset > 0) == self.side, self.inflation(X).reshape(len(X), -1), 1.0)
        end = np.maximum(predicted + (offset * wider).reshape(predicted.shape), self.least)
        if self.spread.least_positive:  # an end just above 0 would shut out the commonest outcome
            is_slight = (end < self.spread.least_positive / 2) & (
                predicted < self.spread.least_positive
            )
            end[is_slight | (predicted < self.zero_below)] = 0.0
        if not self.spread.is_whole:
            return end
        # The same whole numbers as lay between the ends, and always the nearest to the prediction.
        if self.side:
            return np.maximum(np.floor(end), np.rint(predicted))
        return np.minimum(np.ceil(end), np.rint(predicted))


def fit_quantiles(
    rows: Block, left_out: np.ndarray, is_code: np.ndarray, *, is_count: bool, units: Any = None
) -> ErrorQuantiles:
    """Rows of one of the ``units`` err together, so they tell little more than one of them."""
    errors, weight = rows.y - left_out, rows.weights / rows.weights.mean()
    scales: tuple[NoiseScale, ...] = ()
    _, first, unit = np.unique(np.arange(len(rows)) if units is None else units, True, True)
    if errors.size <= _MOST_ERRORS:
        scales, own = _scaled(rows.X[first], left_out[first], errors[first], weight[first], is_code)
        errors = errors / own[unit]
    count, tails = len(rows) ** 2 / float(weight @ weight), np.array(_TAILS)
    n_bands = np.clip(min(count, len(first)) * tails // _TAIL_ROWS, 1, _MOST_BANDS).astype(int)
    order = np.argsort(left_out, axis=0, kind="stable").T
    predicted, errors = (np.take_along_axis(v.T, order, axis=1) for v in (left_out, errors))

    def banded(values: np.ndarray, n: int) -> list[np.ndarray]:
        return np.array_split(values, n, axis=1)

    def centers_of(n: int) -> np.ndarray:
        return np.stack([np.median(band, axis=1) for band in banded(predicted, n)], axis=1)

    centers = centers_of(n_bands.max())
    ends = np.empty((2, *centers.shape, len(tails)))
    for n in np.unique(n_bands):  # the far tails have fewer and wider bands
        own, bands = (
            n_bands == n,
            list(zip(banded(errors, n), banded(weight[order], n), strict=True)),
        )
        mixing = [
            [np.interp(fine, coarse, one) for one in np.eye(n)]
            for fine, coarse in zip(centers, centers_of(n), strict=True)
        ]
        for side, sign in enumerate((-1, 1)):
            found = [sign * _conformal(sign * some, w, tails[own]) for some, w in bands]
            ends[side][..., own] = np.einsum("tbc,btl->tcl", mixing, found)
    quantiles = np.sort(np.concatenate(list(ends), axis=-1), axis=-1)
    spread = ErrorQuantiles(scales, centers, np.r_[tails, 1 - tails[::-1]], quantiles, count)
    if not is_count:
        return spread
    least_positive = rows.y[rows.y > 0].min() if rows.y.any() and not rows.y.all() else 0.0
    return replace(
        spread,
        least_positive=float(least_positive),
        is_whole=np.allclose(rows.y, np.rint(rows.y), 1e-6, 0),
    )


def mix_quantiles(parts: Sequence[tuple[float, ErrorQuantiles]]) -> ErrorQuantiles:
    """Of errors that come from each with these weights. The best known lends its noise scales."""
    lead = max(parts, key=lambda part: part[0] * part[1].n_rows)[1]
    if len(parts) == 1:
        return lead
    shares, spreads = np.array([w for w, _ in parts]), [spread for _, spread in parts]
    shares, quantiles = shares / shares.sum(), np.empty_like(lead.quantiles)
    for (target, band), center in np.ndenumerate(lead.centers):
        near = [s.quantiles[target, np.abs(s.centers[target] - center).argmin()] for s in spreads]
        values = np.sort(np.concatenate(near))
        pairs = zip(near, spreads, strict=True)
        below = shares @ [np.interp(values, own, s.levels, 0, 1) for own, s in pairs]
        quantiles[target, band] = np.interp(lead.levels, below, values)
    n_rows = 1 / float(shares**2 @ [1 / spread.n_rows for spread in spreads])
    return replace(lead, quantiles=quantiles, n_rows=n_rows)


def _scaled(
    X: np.ndarray, left_out: np.ndarray, errors: np.ndarray, weight: np.ndarray, is_code: np.ndarray
) -> tuple[tuple[NoiseScale, ...], np.ndarray]:
    """Each target's scale, and its value for each row, had that been left out."""
    ranks = (np.abs(errors).argsort(axis=0).argsort(axis=0) + 0.5) / len(X) * 12**0.5 - 3**0.5
    searched = is_code.tolist() if len(is_code) <= _MOST_COLUMNS else []
    every = [Basis.of(X, column, code) for column, code in enumerate(searched)]
    evidence = np.reshape([basis.evidence(X, ranks) for basis in every], (-1, errors.shape[1]))
    scales, sizes = [], np.empty_like(errors)
    for target, own in enumerate(evidence.T):
        predicted = left_out[:, [target]]
        chosen = [every[c] for c in np.argsort(-own)[:_COLUMNS] if own[c] > _EVIDENCE]
        bases = (Basis.of(predicted, 0, False), *chosen)
        coef, logs = _fit_scale(_design(bases, X, predicted), np.abs(errors[:, target]), weight)
        coef[0], logs = coef[0] - logs.mean(), logs - logs.mean()
        scales.append(NoiseScale(bases, tuple(coef.tolist()), (logs.min(), logs.max())))
        sizes[:, target] = np.exp(logs)
    return tuple(scales), sizes


def _design(bases: tuple[Basis, ...], X: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    parts = (basis(X if index else predicted) for index, basis in enumerate(bases))
    return np.hstack([np.ones((len(X), 1)), *parts])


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


def _conformal(values: np.ndarray, weight: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Each target's upper quantiles, had one more row of typical weight been infinite."""
    order, total = np.argsort(values, axis=1), weight.sum(axis=1, keepdims=True)
    more = np.square(weight).sum(axis=1, keepdims=True) / total
    below = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1) / (total + more)
    ranks = np.stack([(below < 1 - tail - 1e-12).sum(axis=1) for tail in tails], axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    return np.take_along_axis(ordered, ranks.clip(max=values.shape[1] - 1), axis=1)
