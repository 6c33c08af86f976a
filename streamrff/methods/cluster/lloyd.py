"""Lloyd's algorithm on weighted points in memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums, nearest_two


@dataclass(frozen=True)
class Points:
    """Weighted float64 points, C-ordered, with the origin near their bulk."""

    X: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.X)


@dataclass(frozen=True)
class Clustering:
    """Centres, and how some points fall among them."""

    centers: np.ndarray
    labels: np.ndarray
    distances: np.ndarray  # squared, from each point to its centre
    runner_up: np.ndarray  # squared, to its second nearest centre
    cost: float  # the weighted sum of ``distances``

    def per_cluster(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each point over its cluster."""
        return np.bincount(self.labels, values, len(self.centers))


def assign(points: Points, centers: np.ndarray) -> Clustering:
    centers = np.ascontiguousarray(centers, dtype=np.float64)
    labels, first, second = nearest_two(points.X, centers)
    return Clustering(centers, labels, first, second, float(points.weight @ first))


def centroids(points: Points, clustering: Clustering) -> np.ndarray:
    """The mean of each cluster. An empty one keeps its centre."""
    mass, sums = cluster_sums(points.X, points.weight, clustering.labels, len(clustering.centers))
    filled = mass[:, None] > 0
    return np.divide(sums, mass[:, None], out=clustering.centers.copy(), where=filled)


def lloyd(
    points: Points,
    centers: np.ndarray,
    *,
    tolerance: float = 1e-4,
    max_steps: int = 100,
    constrain: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Clustering:
    """Move centres to their clusters' means until a step gains under ``tolerance`` of the cost."""
    current = assign(points, constrain(centers))
    for _ in range(max_steps):
        previous, current = current, assign(points, constrain(centroids(points, current)))
        if previous.cost - current.cost <= tolerance * current.cost:
            break
    return current
