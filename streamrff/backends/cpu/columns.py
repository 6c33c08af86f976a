"""Column-wise passes over a block, which NumPy does slowly when rows are short."""

import numpy as np

from streamrff.backends.cpu.compile import compiled_exactly


@compiled_exactly
def column_moments(X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Rows of the result: weighted mean, centred sum of squares, minimum, maximum."""
    d = X.shape[1]
    origin = X[np.argmax(weight)].astype(np.float64)
    mean, squares, low, high = np.zeros(d), np.zeros(d), origin.copy(), origin.copy()
    for i in range(len(X)):
        row, w = X[i], weight[i]
        for j in range(d):
            x = np.float64(row[j])
            mean[j] += w * (x - origin[j])
            low[j] = x if x < low[j] else low[j]
            high[j] = x if x > high[j] else high[j]
    mean = origin + mean / weight.sum()
    for i in range(len(X)):
        row, w = X[i], weight[i]
        for j in range(d):
            squares[j] += w * (row[j] - mean[j]) ** 2
    return np.stack((mean, squares, low, high))


@compiled_exactly
def standardised(X: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(X - center) / scale, in float64."""
    U = np.empty(X.shape)
    for i in range(len(X)):
        for j in range(X.shape[1]):
            U[i, j] = (X[i, j] - center[j]) / scale[j]
    return U
