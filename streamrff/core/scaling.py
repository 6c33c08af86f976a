"""Centring and scaling of the columns, estimated so that a few outliers cannot spoil it."""

from collections.abc import Sequence

import numpy as np

from streamrff.backends.cpu.columns import standardised
from streamrff.core.records import record
from streamrff.core.threads import parallel_map

# An outlier lies beyond this many times the central 90% range: 330 sigma for a Gaussian column.
# Ordinary heavy tails stay inside, so the scaling equals StandardScaler's on ordinary data.
_OUTLIER = 100.0
# A spread within this many rounding steps of the values' size is rounding, not variation.
_ROUNDING_STEPS = 8.0
# Columns are sorted this many at a time, which bounds the scratch memory on wide data.
_COLUMNS_AT_ONCE = 256
# Up to this many columns are cheap to sort.
_FEW_COLUMNS = 64
# A column has no outlier, by that far wider limit, if it spans at most this many times the central
# 90% of this many of its rows.
_PLAIN_SPAN, _SPAN_ROWS = 30.0, 256


@record
class Scaling:
    """u = (x - center) / scale, then asinh(u) in the columns marked by ``warp``."""

    center: np.ndarray
    scale: np.ndarray
    warp: np.ndarray | None = None

    @classmethod
    def identity(cls, n_columns: int) -> "Scaling":
        return cls(np.zeros(n_columns), np.ones(n_columns))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        if (
            X.shape[1:] == self.center.shape
            and X.dtype in (np.float32, np.float64)
            and X.flags.carray
        ):
            U = standardised(X, self.center, self.scale)
        else:
            U = np.subtract(X, self.center, dtype=np.float64, order="C") / self.scale
        if self.warp is not None:
            np.arcsinh(U, out=U, where=self.warp)
        return U


def fit_scaling(
    X: np.ndarray, weight: np.ndarray, *, standardize: bool, indicators: np.ndarray | None = None
) -> Scaling:
    """Centre every column. With ``standardize``, give unit spread to all but the indicators."""
    if indicators is None or not indicators.any():
        mean, spread = robust_moments(X, weight)
    else:  # they may be most of the columns, and have no outliers
        mean, spread = weight @ X / weight.sum(), np.zeros(X.shape[1])
        if (numbers := ~indicators).any():
            mean[numbers], spread[numbers] = robust_moments(X[:, numbers], weight)
    if not standardize:
        return Scaling(mean, np.ones_like(mean))
    # A constant column is divided by its size, so that its rounding noise stays negligible.
    scale = np.where(spread > 0, spread, np.maximum(np.abs(mean), 1.0))
    return Scaling(mean, scale if indicators is None else np.where(indicators, 1.0, scale))


def robust_moments(X: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's weighted mean and standard deviation, leaving out outliers.

    The deviation is exactly 0 for a column that is constant but for rounding.
    """
    panels = np.split(X, range(_COLUMNS_AT_ONCE, X.shape[1], _COLUMNS_AT_ONCE), axis=1)
    parts = parallel_map(
        lambda panel: _moments(panel.astype(np.float64), weight), panels, memory=40 * panels[0].size
    )
    mean, spread = np.concatenate(parts, axis=1)
    return mean, spread


def robust_means(X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Those of ``robust_moments``, without sorting the hundreds of columns of an embedding."""
    if X.shape[1] <= _FEW_COLUMNS or np.ptp(weight) > 0:
        return robust_moments(X, weight)[0]
    some = np.sort(X[:: max(1, len(X) // _SPAN_ROWS)], axis=0).astype(np.float64)
    central = some[-1 - len(some) // 20] - some[len(some) // 20]
    span = X.max(axis=0).astype(np.float64) - X.min(axis=0)
    means, suspect = X.mean(axis=0, dtype=np.float64), ~(span < _PLAIN_SPAN * central)
    if suspect.any():
        means[suspect] = robust_moments(X[:, suspect], weight)[0]
    return means


def weighted_quantiles(X: np.ndarray, weight: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Quantiles along the first axis, one row for each level."""
    if np.ptp(weight):
        return np.quantile(X, levels, axis=0, weights=weight, method="inverted_cdf")
    # NumPy sorts in vector registers, several times faster than it selects.
    ranks = np.quantile(np.arange(len(X)), levels, method="inverted_cdf")
    return np.sort(X, axis=0)[ranks.astype(np.intp)]


def _moments(X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    low, median, high = weighted_quantiles(X, weight, [0.05, 0.5, 0.95])
    deviation = X - median
    rounding = _ROUNDING_STEPS * np.spacing(np.abs(median))
    reach = high - low
    for column in np.flatnonzero(reach <= rounding):  # mostly one value: judge by the others
        others = np.abs(deviation[:, column]) > rounding[column]
        if others.any():
            reach[column] = np.median(np.abs(deviation[others, column]))
    inliers = np.abs(deviation) <= _OUTLIER * np.maximum(reach, rounding)
    deviation *= inliers
    total = weight @ inliers
    shift = weight @ deviation / total
    spread = np.sqrt(weight @ ((deviation - shift) * inliers) ** 2 / total)

    # Columns that came from float32 carry float32's rounding.
    with np.errstate(over="ignore"):
        single = (X.astype(np.float32) == X).all(axis=0) & (np.rint(X) != X).any(axis=0)
    rounding = np.where(single, np.abs(median) * np.finfo(np.float32).eps, rounding)
    return np.array([median + shift, np.where(spread > rounding, spread, 0.0)])
