"""Principal components from the features' scatter."""

from dataclasses import replace
from functools import partial

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.pca.lanczos import count_reaching, is_partial, leading_eigenpairs

# float64 rounding: of an eigenvalue as a share of the largest, and of a feature's square.
_EIGENVALUE_ROUNDING, _FEATURE_ROUNDING = 1e-13, 1e-26
# The variance that float32's rounding of the phases adds, as a share of k(x, x).
_FLOAT32_FEATURE_ROUNDING = 1e-12
# A variance this many times float32's error is right to 0.1%.
FLOAT32_MARGIN = 1e3


@record
class Components:
    variances: np.ndarray  # descending; exactly 0 where the rows do not vary
    axes: np.ndarray  # features x components: unit vectors, or zeros for a variance of 0
    mean: np.ndarray  # of the features
    total_variance: float
    float32_limited: bool  # float32 may have changed the weakest variances

    @property
    def shares(self) -> np.ndarray:
        return self.variances / (self.total_variance or 1.0)

    @property
    def inverse_deviations(self) -> np.ndarray:
        return 1 / np.sqrt(np.where(self.variances > 0, self.variances, np.inf))


@record
class PcaSolution:
    components: Components
    patterns: np.ndarray | None  # components x columns
    whitened: bool
    precision: str
    solver: str = "direct"  # that gave the components


def solve_components(
    scatter: Scatter, divisor: float, n_components: int | float | None, orientation: np.ndarray
) -> Components:
    """The leading eigenpairs of scatter / divisor, each turned towards ``orientation``.

    ``n_components`` is a count, a share of the trace, or None for all that are not zero.
    """
    covariance = scatter.gram()
    covariance /= divisor
    total = max(float(np.trace(covariance)), 0.0)
    if isinstance(n_components, float):
        needed = partial(count_reaching, total=n_components * total)
        values, axes = leading_eigenpairs(covariance, len(covariance), needed)
    else:
        values, axes = leading_eigenpairs(covariance, n_components or len(covariance))
    found = oriented_components(
        values, axes, scatter.mean, total, scatter.noise / divisor, orientation
    )
    if n_components is not None:
        return found
    kept = max(1, np.count_nonzero(found.variances))
    return replace(found, variances=found.variances[:kept], axes=found.axes[:, :kept].copy())


def oriented_components(
    values: np.ndarray,
    axes: np.ndarray,
    mean: np.ndarray,
    total: float,
    noise: float,
    orientation: np.ndarray,
) -> Components:
    """Eigenpairs with their signs fixed, and with zeros for those that are only rounding."""
    noise, floor = rounding(mean, total, values[0], noise)
    real = values > floor
    axes *= np.where(orientation @ axes < 0, -1.0, 1.0) * real
    float32_limited = bool(noise and values[-1] < FLOAT32_MARGIN * noise)
    return Components(np.where(real, values, 0.0), axes, mean, total, float32_limited)


def rounding(mean: np.ndarray, total: float, largest: float, noise: float) -> tuple[float, float]:
    """float32's error in a variance, given the sums' ``noise``; and the least that is not zero."""
    size = float(mean @ mean) + total  # the mean of k(x, x)
    noise = noise + _FLOAT32_FEATURE_ROUNDING * size if noise else 0.0
    return noise, max(_EIGENVALUE_ROUNDING * largest, _FEATURE_ROUNDING * size, noise)


def solve_memory(n_features: int, n_components: int | float | None) -> int:
    """The scatter as sent and as received, the full matrix, and the solver's own."""
    is_few = isinstance(n_components, int) and is_partial(n_features, n_components)
    return (3 if is_few else 6) * 8 * n_features**2
