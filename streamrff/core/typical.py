"""Each column's typical value, without sorting the hundreds of columns of an embedding."""

import numpy as np

from streamrff.core.scaling import robust_moments

# Up to this many columns are cheap to sort.
_FEW_COLUMNS = 64
# A column has no wild value, by ``robust_moments``' far wider limit, if it spans at most this many
# times the central 90% of this many of its rows.
_TAME_SPAN, _ROWS = 30.0, 256


def typical_values(X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The means of ``robust_moments``."""
    if X.shape[1] <= _FEW_COLUMNS or np.ptp(weight) > 0:
        return robust_moments(X, weight)[0]
    some = np.sort(X[:: max(1, len(X) // _ROWS)], axis=0).astype(np.float64)
    central = some[-1 - len(some) // 20] - some[len(some) // 20]
    span = X.max(axis=0).astype(np.float64) - X.min(axis=0)
    means, doubtful = X.mean(axis=0, dtype=np.float64), ~(span < _TAME_SPAN * central)
    if doubtful.any():
        means[doubtful] = robust_moments(X[:, doubtful], weight)[0]
    return means
