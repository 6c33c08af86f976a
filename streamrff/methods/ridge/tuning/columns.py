"""Other ways for a kernel to see the columns: warped, projected, screened, or beside a trend."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import svds

from streamrff.core.scaling import Scaling, weighted_quantiles

# A tail is long if its last percentile lies this many spreads out. A Gaussian's is at 2.3.
_LONG_TAIL = 3.2
# A column is skewed if one tail is this many times the other. Its logarithm then holds from the
# median down to this many times closer to the short end.
_SKEWED, _LOG_RANGE = 3.0, 10.0
# Screening compares the targets' means in this many bins of a column, and keeps it if their F
# statistic is this many standard deviations above chance.
_BINS, _SIGNIFICANT = 8, 4.0


def warps(
    X: np.ndarray, weight: np.ndarray, old: Scaling, allowed: np.ndarray
) -> Iterator[tuple[str, Scaling]]:
    """Scalings that pass the long-tailed columns through asinh((x - center) / scale).

    About the median this draws in both tails. From the short end of a skewed column, with a small
    scale, it is a logarithm.
    """
    levels = weighted_quantiles(X, weight, (0.001, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999))
    bottom, lowest, low, median, high, highest, top = levels
    spread, tails = (high - low) / 1.349, np.array([median - lowest, highest - median])
    is_long = allowed & (spread > 1e-6 * old.scale) & (tails.max(axis=0) > _LONG_TAIL * spread)
    is_skewed = is_long & (tails.max(axis=0) > _SKEWED * tails.min(axis=0))
    center, scale = np.where(is_long, median, old.center), np.where(is_long, spread, old.scale)
    if is_long.any():
        yield "warp of long-tailed columns", Scaling(center, scale, is_long)
    if is_skewed.any():
        end = np.where(tails[1] > tails[0], bottom, top)
        small = np.maximum(np.abs(median - end), spread / _LOG_RANGE) / _LOG_RANGE
        center, scale = np.where(is_skewed, end, center), np.where(is_skewed, small, scale)
        yield "logarithm of skewed columns", Scaling(center, scale, is_long)


def principal_axes(U: np.ndarray, count: int, seed: int) -> np.ndarray:
    """As columns, with signs that rounding cannot change."""
    start = np.random.default_rng(seed).normal(size=min(U.shape))
    axes = svds(U - U.mean(axis=0), count, v0=start, return_singular_vectors="vh")[2].T
    return axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1.0, 1.0)


def linear_residuals(U: np.ndarray, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """What weighted least squares on the columns of U, and a constant, leaves of Y."""
    basis, root = np.c_[np.ones(len(U)), U], np.sqrt(weight)[:, None]
    return Y - basis @ np.linalg.lstsq(root * basis, root * Y, rcond=1e-6)[0]


def screened(U: np.ndarray, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Whether each column says something of the targets on its own."""
    Y = (Y - weight @ Y / weight.sum()) * weight[:, None]
    chance, found = float(np.square(Y).sum() / weight.sum()), []
    for values in np.ascontiguousarray(U.T):
        edges = np.unique(np.sort(values)[len(values) * np.arange(_BINS) // _BINS])
        bins = np.searchsorted(edges, values)
        mass, sums = np.bincount(bins, weight), sum(np.bincount(bins, y) ** 2 for y in Y.T)
        degrees = np.count_nonzero(mass) - 1
        excess = (sums / np.maximum(mass, 1e-30)).sum() - chance * degrees
        found.append(degrees > 0 and excess > _SIGNIFICANT * chance * np.sqrt(2 * degrees))
    return np.array(found)
