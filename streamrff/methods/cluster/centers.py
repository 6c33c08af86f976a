"""Rows against a set of centres: labels, distances, and one exact step of Lloyd's algorithm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.nearest import nearest_two
from streamrff.backends.devices import active
from streamrff.backends.protocol import Backend, Search
from streamrff.backends.tiles import search_bytes
from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.geometry import Geometry

# From this many values in the centres, all the distances are worth a matrix product.
_MANY_VALUES = 2**11
# A square this much smaller than its terms has lost digits, and is taken again directly.
_CANCELLED = 1e-4


@record
class ClusterTotals:
    mass: np.ndarray
    sums: np.ndarray
    costs: np.ndarray  # each cluster's weighted sum of squared distances to its centre
    counts: np.ndarray

    @classmethod
    def zero(cls, k: int, d: int) -> "ClusterTotals":
        return cls(np.zeros(k), np.zeros((k, d)), np.zeros(k), np.zeros(k, np.int64))

    def __add__(self, other: "ClusterTotals") -> "ClusterTotals":
        return ClusterTotals(*map(np.add, vars(self).values(), vars(other).values()))

    def counted(
        self, labels: np.ndarray, weight: np.ndarray, distances: np.ndarray
    ) -> "ClusterTotals":
        """With rows that ``Centers.nearest`` has added to the sums."""
        k = len(self.mass)
        return ClusterTotals(
            self.mass + np.bincount(labels, weight, k),
            self.sums,
            self.costs + np.bincount(labels, weight * distances, k),
            self.counts + np.bincount(labels, minlength=k),
        )

    def means(self, otherwise: np.ndarray) -> np.ndarray:
        mass = self.mass[:, None]
        return np.divide(self.sums, mass, out=otherwise.copy(), where=mass > 0)


@record
class Centers:
    metric: Geometry
    points: np.ndarray  # in the metric's coordinates
    offsets: np.ndarray | None = None  # added to the squared distances that choose a row's cluster

    def __len__(self) -> int:
        return len(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return {"metric": self.metric, "points": self.points, "offsets": self.offsets}

    @cached_property
    def _searches(self) -> dict[Backend, Search]:
        return {}

    def prepared(self) -> Search:
        """For the active back end, in coordinates around the middle of the centres."""
        if (backend := active()) not in self._searches:
            middle = np.median(self.points[:: max(1, len(self) // 64)], axis=0)
            size, scaling = float(np.abs(self.points - middle).max()) or 1.0, self.metric.scaling
            origin = self.metric.restore(middle)
            # Measured from the origin as it was rounded, which the rows are too.
            local = np.ascontiguousarray(self.points - scaling(origin[None])) / size
            self._searches[backend] = backend.search(origin, 1 / (scaling.scale * size), local)
        return self._searches[backend]

    def search(self, X: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, bool]:
        """The labels that float64 would give; and whether any row is as near to another centre."""
        if self.offsets is not None:
            return self._lifted.search(np.pad(self.metric(X), ((0, 0), (0, 1))), np.ones(len(X)))
        labels, doubtful = self.prepared().nearest(X, factor)
        if not len(rows := np.flatnonzero(doubtful)):
            return labels, False
        points = np.ascontiguousarray(self.points)
        labels[rows], first, second = nearest_two(self.metric(X[rows]), points)
        return labels, bool((second - first <= 1e-9 * first).any())

    @cached_property
    def _lifted(self) -> "Centers":
        """An offset is the square of a height above the rows, in one more column."""
        points = np.column_stack([self.points, np.sqrt(np.asarray(self.offsets))])
        return Centers(Geometry(Scaling.identity(points.shape[1])), points)

    def labels(self, X: np.ndarray) -> np.ndarray:
        return self.search(X, self.metric.factors(X))[0]

    def nearest(
        self,
        X: np.ndarray,
        labels: np.ndarray | None = None,
        weight: np.ndarray | None = None,
        sums: tuple[np.ndarray, np.ndarray] | None = None,
        limits: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The labels, unless they are given, and the squared distances. See ``add_rows``."""
        factor, scaling = self.metric.factors(X), self.metric.scaling
        points = np.ascontiguousarray(self.points)
        labels = self.search(X, factor)[0] if labels is None else labels
        weight = np.empty(0) if weight is None else np.require(weight, np.float64, ["C", "W"])
        limits = np.full(len(points), 1e308) if limits is None else limits
        frame, sums = (scaling.center, 1 / scaling.scale), sums or (points, points)
        return labels, active().add_rows(X, factor, *frame, points, labels, weight, limits, sums)

    def assignments(self, X: np.ndarray) -> np.ndarray:
        """Two columns: each row's nearest centre, and its distance as in ``distances``."""
        labels, squares = self.nearest(X)
        if not self.metric.cosine:
            return np.column_stack([labels, np.sqrt(squares)])
        directions = self.metric.restore(self.points)[labels]
        cosines = np.einsum("ij,ij->i", self.metric.prepare(X), directions)
        return np.column_stack([labels, np.maximum(1 - cosines, 0)])

    def distances(self, X: np.ndarray) -> np.ndarray:
        """Euclidean or, for the cosine metric, 1 - cos."""
        if self.metric.cosine:
            directions = self.metric.restore(self.points)
            return np.maximum(1 - self.metric.prepare(X) @ directions.T, 0)
        return np.sqrt(self.squares(X))

    def squares(self, X: np.ndarray) -> np.ndarray:
        """Of each row's distance to each centre, in the metric's coordinates."""
        U, points = self.metric(X), self.points
        if points.size < _MANY_VALUES:
            return cdist(U, points, "sqeuclidean")
        terms = np.einsum("ij,ij->i", U, U)[:, None] + np.einsum("ij,ij->i", points, points)
        squares = terms - U @ (2 * points.T)
        rows = np.flatnonzero((squares <= _CANCELLED * terms).any(axis=1))
        squares[rows] = cdist(U[rows], points, "sqeuclidean")
        return squares

    def stepped(self, totals: ClusterTotals) -> tuple["Centers", float]:
        """At the means of the rows in ``totals``; and those rows' cost there."""
        means = totals.means(self.points)
        new = self.metric.on_sphere(means)
        gains = ((self.points - means) ** 2 - (new - means) ** 2).sum(axis=1)
        costs = np.maximum(totals.costs - totals.mass * gains, 0)
        return Centers(self.metric, new, self.offsets), float(costs.sum())

    def rescaled(self, metric: Geometry) -> "Centers":
        """The same centres, in a metric that differs only in its scale."""
        return Centers(metric, self.points * (self.metric.scaling.scale / metric.scaling.scale))

    @property
    def cost_unit(self) -> float:
        """From squared distances to the cost that users see: between unit rows, 1 - cos is half."""
        return 0.5 if self.metric.cosine else 1.0

    def footprint(self) -> Footprint:
        k, d = self.points.shape
        seconds = 1e-9 * (20 + 2 * d + k * (0.2 + d / 35))
        search = 8 * k * (4 * d + 256) + search_bytes(k)
        return Footprint(8 * k * (d + 3), search, seconds, 20 * d + 96)


@dataclass(frozen=True)
class LloydStep(Statistic[ClusterTotals]):
    centers: Centers

    def zero(self) -> ClusterTotals:
        return ClusterTotals.zero(*self.centers.points.shape)

    def update(self, value: ClusterTotals, block: Block) -> ClusterTotals:
        weight = block.weights
        labels, distances = self.centers.nearest(block.X, None, weight, (value.sums, value.sums))
        return value.counted(labels, weight, distances)

    def footprint(self) -> Footprint:
        return self.centers.footprint()
