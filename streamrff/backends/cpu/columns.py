"""Column-wise passes over a block, which NumPy does slowly when rows are short."""

import numpy as np

from streamrff.backends.cpu.compile import compiled_exactly


def column_moments(X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Rows of the result: weighted mean, centred sum of squares, minimum, maximum."""
    found = np.zeros((4, X.shape[1]))
    found[2:] = origin = X[np.argmax(weight)].astype(np.float64)
    _add_moments(X, weight, origin, weight.sum(), *found)
    return found


@compiled_exactly
def _add_moments(
    X: np.ndarray,
    weight: np.ndarray,
    origin: np.ndarray,
    total: float,
    mean: np.ndarray,
    squares: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    for i in range(len(X)):
        row, w = X[i], weight[i]
        for j in range(len(row)):
            x = np.float64(row[j])
            mean[j] += w * (x - origin[j])
            low[j] = x if x < low[j] else low[j]
            high[j] = x if x > high[j] else high[j]
    for j in range(len(mean)):
        mean[j] = origin[j] + mean[j] / total
    for i in range(len(X)):
        row, w = X[i], weight[i]
        for j in range(len(row)):
            squares[j] += w * (row[j] - mean[j]) ** 2


@compiled_exactly
def standardised(X: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(X - center) / scale, in float64."""
    U = np.empty(X.shape)
    for i in range(len(X)):
        for j in range(X.shape[1]):
            U[i, j] = (X[i, j] - center[j]) / scale[j]
    return U
