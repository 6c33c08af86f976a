"""Rows against a set of centres: labels, distances, and one exact step of Lloyd's algorithm."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.tiles.nearest import cluster_sums, nearest_two
from streamrff.methods.cluster.sketch_map import Geometry


@record
class Centers:
    metric: Geometry
    points: np.ndarray  # in the metric's coordinates

    def nearest(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest centre, and its squared distance."""
        return nearest_two(self.metric(X), np.ascontiguousarray(self.points))[:2]

    def labels(self, X: np.ndarray) -> np.ndarray:
        return self.nearest(X)[0]

    def distances(self, X: np.ndarray) -> np.ndarray:
        """Euclidean or, for the cosine metric, 1 - cos."""
        if self.metric.cosine:
            directions = self.metric.restore(self.points)
            return np.maximum(1 - self.metric.prepare(X) @ directions.T, 0)
        return cdist(self.metric(X), self.points)

    @property
    def cost_unit(self) -> float:
        """From squared distances to the cost that users see: between unit rows, 1 - cos is half."""
        return 0.5 if self.metric.cosine else 1.0

    def footprint(self) -> Footprint:
        k, d = self.points.shape
        seconds = 1e-9 * (3 * d + k * (0.3 + d / 25))
        return Footprint(8 * k * (d + 2), 8 * k * (4 * d + 256), seconds, 24 * d + 48)


@record
class ClusterTotals:
    mass: np.ndarray
    sums: np.ndarray
    costs: np.ndarray  # each cluster's weighted sum of squared distances to its centre

    def __add__(self, other: "ClusterTotals") -> "ClusterTotals":
        return ClusterTotals(
            self.mass + other.mass, self.sums + other.sums, self.costs + other.costs
        )


@dataclass(frozen=True)
class LloydStep(Statistic[ClusterTotals]):
    centers: Centers

    def zero(self) -> ClusterTotals:
        k, d = self.centers.points.shape
        return ClusterTotals(np.zeros(k), np.zeros((k, d)), np.zeros(k))

    def update(self, value: ClusterTotals, block: Block) -> ClusterTotals:
        U, weight, k = self.centers.metric(block.X), block.weights, len(value.mass)
        labels, distances, _ = nearest_two(U, np.ascontiguousarray(self.centers.points))
        costs = np.bincount(labels, weight * distances, k)
        return value + ClusterTotals(*cluster_sums(U, weight, labels, k), costs)

    def footprint(self) -> Footprint:
        return self.centers.footprint()
