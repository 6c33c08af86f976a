"""The nearest centres of rows, and the sums that a Lloyd step needs."""

import numpy as np

from streamrff.backends.cpu.compile import compiled

_TILE = 128  # rows: their products with a few hundred centres stay in cache


@compiled
def nearest_two(X: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's nearest centre, and its squared distances to the nearest and the next.

    Both arguments are float64 and C-ordered, with the origin near the bulk of the rows. The search
    expands the square; the distance to the nearest is then taken directly, so it never cancels.
    """
    n, d = X.shape
    labels, first, second = np.empty(n, np.int64), np.empty(n), np.empty(n)
    halves = np.zeros(len(centers))
    for c in range(len(centers)):
        for j in range(d):
            halves[c] += 0.5 * centers[c, j] ** 2
    best, runner_up, which = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE, np.int64)
    for start in range(0, n, _TILE):
        rows = X[start : start + _TILE]
        products = np.dot(centers, rows.T)
        best[:] = 1e300
        runner_up[:] = 1e300
        which[:] = 0
        for c in range(len(centers)):
            half, product = halves[c], products[c]
            for i in range(len(rows)):
                value, old = half - product[i], best[i]
                runner_up[i] = min(runner_up[i], max(value, old))
                which[i] = c if value < old else which[i]
                best[i] = min(value, old)
        for i in range(len(rows)):
            total, label = 0.0, which[i]
            for j in range(d):
                total += (rows[i, j] - centers[label, j]) ** 2
            labels[start + i], first[start + i] = label, total
            second[start + i] = total + 2 * (runner_up[i] - best[i])
    return labels, first, second


@compiled
def cluster_sums(
    X: np.ndarray, weight: np.ndarray, labels: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's weight, and its weighted sum of rows."""
    mass, sums = np.zeros(n_clusters), np.zeros((n_clusters, X.shape[1]))
    for i in range(len(X)):
        label, w = labels[i], weight[i]
        mass[label] += w
        for j in range(X.shape[1]):
            sums[label, j] += w * X[i, j]
    return mass, sums
