"""Tests of one column at a time. The first axis of every argument runs over the columns.

Counts are in effective rows. Normal and chi-square tails serve only on bins that are full enough
for them, since the correction for many columns looks far into those tails.
"""

import numpy as np
from scipy import special

# The rows of the smaller sample that a bin must expect, or this share of them if that is fewer.
_FULL_ROWS, _FULL_SHARE = 10.0, 0.25
# A bin of less than this share of the weight says little about how uneven the weights are.
_SOLID_SHARE = 0.01


def effective_counts(tally: np.ndarray) -> np.ndarray:
    """Weights in units of the heaviest bin's rows, as the weights may depend on the column."""
    weight, squares = tally
    total = weight.sum(axis=-1, keepdims=True)
    solid = weight >= np.maximum(_SOLID_SHARE * total, 1e-300)
    each = np.divide(squares, weight, out=np.zeros_like(weight), where=solid)
    overall = squares.sum(axis=-1, keepdims=True) / np.maximum(total, 1e-300)
    return weight / np.maximum(np.maximum(each.max(axis=-1, keepdims=True), overall), 1e-300)


def share_pvalues(a: np.ndarray, n: np.ndarray, b: np.ndarray, m: np.ndarray) -> np.ndarray:
    """a of n rows against b of m. Given a + b, b is no more spread than a binomial count."""
    rare = a + b <= (n + m) / 2
    a, b = (np.maximum(np.where(rare, k, total - k), 0) for k, total in ((a, n), (b, m)))
    chance = m / np.maximum(n + m, 1e-300)
    above = np.where(b > 0, special.betainc(np.maximum(b, 1e-9), a + 1, chance), 1.0)
    below = np.where(a > 0, special.betainc(np.maximum(a, 1e-9), b + 1, 1 - chance), 1.0)
    return np.minimum(2 * np.minimum(above, below), 1.0)


def bin_pvalues(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Any change in the bins' shares: of many a little, by chi-square, or of one a lot."""
    n, m = a.sum(axis=1, keepdims=True), b.sum(axis=1, keepdims=True)
    single = share_pvalues(a, n, b, m).min(axis=1) * np.maximum((a + b > 0).sum(axis=1), 1)
    pooled, excess, variance = _contrast(a, b)
    squares = np.divide(excess**2, pooled, out=np.zeros_like(pooled), where=pooled > 0).sum(axis=1)
    freedom = np.maximum((pooled > 0).sum(axis=1) - 1, 1)
    return np.minimum(2 * np.minimum(single, special.chdtrc(freedom, squares / variance)), 1.0)


def rank_pvalues(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wilcoxon's test of the level and Mood's of the spread, on ordered bins."""
    pooled, excess, variance = _contrast(a, b)
    rank = np.cumsum(pooled, axis=1) - pooled / 2 - 0.5

    def pvalues(scores: np.ndarray) -> np.ndarray:
        scores = scores - (pooled * scores).sum(axis=1, keepdims=True)
        spread = np.maximum((pooled * scores**2).sum(axis=1), 1e-12)
        return special.chdtrc(1, (excess * scores).sum(axis=1) ** 2 / (variance * spread))

    return pvalues(rank), pvalues(rank**2)


def moment_pvalues(
    before: np.ndarray, after: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level and the spread, from (rows, mean, variance), by Bernstein's inequality.

    It holds for a random split of the pooled values, whatever their tails. They all lie within
    ``reach`` of the first mean.
    """
    (n, mean, variance), (m, new_mean, new_variance) = before, after
    rows = n * m / np.maximum(n + m, 1e-300)
    rounding = 1e-6 * np.maximum(np.abs(mean), np.abs(new_mean))  # float32's
    unit = np.maximum(np.maximum(reach, rounding), 1e-150)
    variance, new_variance = variance / unit / unit, new_variance / unit / unit
    share = m / np.maximum(n + m, 1e-300)
    pooled = (1 - share) * variance + share * (new_variance + ((new_mean - mean) / unit) ** 2)

    def bound(gap: np.ndarray) -> np.ndarray:
        exponent = rows * gap**2 / np.maximum(2 * pooled + 2 * gap / 3, 1e-300)
        return np.minimum(2 * np.exp(-exponent), 1.0)

    shift = np.maximum(np.abs(new_mean - mean) - rounding, 0) / unit
    change = np.abs(new_variance * m / np.maximum(m - 1, 1) - variance) - (rounding / unit) ** 2
    return bound(shift), bound(np.maximum(change, 0) * (m > 1))


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Corrected so that any false alarm among them has at most that chance."""
    order, corrected = np.argsort(pvalues, kind="stable"), np.empty(len(pvalues))
    corrected[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(corrected, 1.0)


def _contrast(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In bins that are full enough: the pooled shares, and b's less a's. Then 1/n + 1/m."""
    n, m = np.maximum(a.sum(axis=1), 1e-9), np.maximum(b.sum(axis=1), 1e-9)
    pooled, excess = (a + b) / (n + m)[:, None], b / m[:, None] - a / n[:, None]
    least = np.minimum(_FULL_ROWS / np.minimum(n, m), _FULL_SHARE)
    to_come = pooled.sum(axis=1, keepdims=True) - np.cumsum(pooled, axis=1)
    for i in range(a.shape[1] - 1):
        thin = (pooled[:, i] < least) | (to_come[:, i] < least)
        for shares in (pooled, excess):
            shares[thin, i + 1] += shares[thin, i]
            shares[thin, i] = 0
    return pooled, excess, 1 / n + 1 / m
