"""Moments of the rows in about a hundred micro-clusters, for what a sketch's frequencies miss.

Those of wide rows span only some directions, and those of a table in mixed units are too coarse
for its narrow columns. These moments are of every column, and add as the phasors do.
"""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.nearest import cluster_sums, nearest_two
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Mixture


@record
class MicroClusters:
    """A row belongs to the anchor that is nearest to ``place(U)``."""

    basis: np.ndarray | None  # for wide rows, the sketch's
    scale: np.ndarray
    anchors: np.ndarray
    radii: np.ndarray  # the mean squared distance of the pilot's rows to each

    def place(self, U: np.ndarray) -> np.ndarray:
        return (U if self.basis is None else U @ self.basis) / self.scale

    def labels(self, places: np.ndarray) -> np.ndarray:
        return nearest_two(np.ascontiguousarray(places), self.anchors)[0]


@record
class MicroMoments:
    counts: np.ndarray
    mass: np.ndarray
    sums: np.ndarray
    squares: np.ndarray  # of each column; or in few columns, of each pair

    @classmethod
    def zero(cls, count: int, d: int) -> "MicroMoments":
        squares = np.zeros((count, d, d) if d <= MOST_FULL_COLUMNS else (count, d))
        return cls(np.zeros(count, np.int64), np.zeros(count), np.zeros((count, d)), squares)

    @classmethod
    def of(
        cls, U: np.ndarray, weight: np.ndarray, labels: np.ndarray, count: int
    ) -> "MicroMoments":
        counts, d = np.bincount(labels, minlength=count), U.shape[1]
        U, weight = np.ascontiguousarray(U), np.require(weight, np.float64, ["C", "W"])
        mass, sums = cluster_sums(U, weight, labels, count)
        if d > MOST_FULL_COLUMNS:
            return cls(counts, mass, sums, cluster_sums(U**2, weight, labels, count)[1])
        order = np.argsort(labels.astype(np.int16), kind="stable")
        V = U.take(order, axis=0) * np.sqrt(weight[order])[:, None]
        parts = (V[a:b] for a, b in itertools.pairwise([0, *np.cumsum(counts).tolist()]))
        return cls(counts, mass, sums, np.array([own.T.dot(own) for own in parts]))

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.counts, self.mass, self.sums, self.squares

    def __add__(self, other: "MicroMoments") -> "MicroMoments":
        return MicroMoments(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __sub__(self, other: "MicroMoments") -> "MicroMoments":
        return MicroMoments(*(a - b for a, b in zip(self.parts, other.parts, strict=True)))

    def times(self, factor: float) -> "MicroMoments":
        return MicroMoments(self.counts, *(factor * part for part in self.parts[1:]))

    def pooled(self, places: MicroClusters | None) -> "MicroMoments":
        """With each one of a few rows added to the nearest full one, or else to the fullest."""
        assert places is not None
        full = np.flatnonzero((self.counts >= FEWEST_ROWS) & (self.mass > 0))
        full = full if len(full) else np.array([self.counts.argmax()])
        heirs = full[cdist(places.anchors, places.anchors[full]).argmin(axis=1)]
        heirs[full] = full
        pooled = MicroMoments.zero(*self.sums.shape)
        for total, part in zip(pooled.parts, self.parts, strict=True):
            np.add.at(total, heirs, part)
        return pooled

    def gaussians(self) -> Mixture:
        """One for each micro-cluster that has rows."""
        mass, sums, squares = (part[self.counts > 0] for part in self.parts[1:])
        weights, means = mass / mass.sum(), sums / mass[:, None]
        if squares.ndim == 2:
            variances = np.maximum(squares / mass[:, None] - means**2, 0)
            return Mixture("diag", weights, means, np.sqrt(variances))
        covariances = squares / mass[:, None, None] - means[:, :, None] * means[:, None]
        # Columns in mixed units would lose the narrow ones' digits.
        size = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), 0))[:, :, None]
        unit = np.where(size > 0, size, 1)
        values, axes = np.linalg.eigh(covariances / unit / unit.transpose(0, 2, 1))
        return Mixture("full", weights, means, size * axes * np.sqrt(values.clip(0))[:, None])
