"""Weighted points that k-means can take in place of the rows, from whatever is left of those."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.cluster_sums import Strata
from streamrff.methods.cluster.coreset import Coreset, weighted_rows
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import RowSketch


@dataclass(frozen=True)
class Surrogate:
    """For any centres, the rows' cost is about that of the points plus ``hidden``."""

    points: WeightedPoints
    mass: np.ndarray  # of the rows that each point stands for
    counts: np.ndarray  # their number
    hidden: float = 0.0  # their cost around those points

    @classmethod
    def of_sample(cls, coreset: Coreset, metric: Geometry) -> "Surrogate":
        rows = coreset.rows()
        return cls(WeightedPoints.of(rows.X, rows.weight, metric), rows.weight, rows.y)

    @classmethod
    def of_means(
        cls, X: np.ndarray, mass: np.ndarray, counts: np.ndarray, hidden: float, metric: Geometry
    ) -> "Surrogate":
        """Each point is the mean of its prepared rows."""
        weight = mass
        if metric.cosine:  # rows with the mean m pull a centre as |m| rows at m / |m| would
            weight = mass * np.maximum(np.linalg.norm(X, axis=1), 1e-9)
            hidden = 2 * float(np.sum(mass - weight))
        return cls(WeightedPoints.of(X, weight, metric), mass, counts, hidden)

    @classmethod
    def of_microclusters(cls, sketch: RowSketch, metric: Geometry) -> "Surrogate":
        assert sketch.micro is not None
        parts, own, counts = sketch.micro.gaussians(), sketch.map.metric, sketch.micro.counts
        mass = parts.weights * sketch.moments.weight
        hidden = float(mass @ parts.variances @ (own.scaling.scale / metric.scaling.scale) ** 2)
        return cls.of_means(own.restore(parts.means), mass, counts[counts > 0], hidden, metric)

    @classmethod
    def of_strata(
        cls, strata: Strata, start: Centers, metric: Geometry, fewest: float
    ) -> "Surrogate":
        """Sampled rows for the far rows, and for each cluster with ``fewest``; or else its mean.

        A cluster's rows are weighted and shifted to have its exact mass and mean.
        """
        coreset, near, k = strata.coreset, strata.near, len(start)
        if coreset.complete:
            return cls.of_sample(coreset, metric)
        means, whole, parts = near.means(start.points), near.mass > 0, []
        if coreset.near.n_seen and fewest <= coreset.near.size:
            labels = start.labels((rows := weighted_rows(coreset.near)).X)
            whole &= np.bincount(labels, minlength=k) < fewest
            used = ~whole[labels] & (near.mass[labels] > 0)  # a made-up row may have strayed
            rows, labels = rows[np.flatnonzero(used)], labels[used]
            seen, sums = cluster_sums(U := start.metric(rows.X), rows.weights, labels, k)
            U += means[labels] - sums[labels] / seen[labels, None]
            counts = rows.y * near.counts[labels] / np.bincount(labels, rows.y, k)[labels]
            parts.append((U, rows.weights * near.mass[labels] / seen[labels], counts))
        parts.append((means[whole], near.mass[whole], near.counts[whole]))
        if coreset.far.n_seen:
            rows = weighted_rows(coreset.far)
            mass = rows.weights * strata.far.mass.sum() / rows.weights.sum()
            counts = rows.y * strata.far.counts.sum() / rows.y.sum()
            parts.append((start.metric(rows.X), mass, counts))
        U, mass, counts = map(np.concatenate, zip(*parts, strict=True))
        moves = ((means - start.points) ** 2).sum(axis=1)
        hidden = float(np.maximum(near.costs - near.mass * moves, 0)[whole].sum())
        return cls.of_means(start.metric.restore(U), mass, counts, hidden, metric)

    def measure(self, centers: Centers) -> tuple[np.ndarray, float, np.ndarray]:
        """The weight in each cluster, the cost, and the rows in each."""
        (labels, distances), k = centers.nearest(self.points.X), len(centers)
        cost = max(0.0, self.hidden + float(self.points.weight @ distances))
        return np.bincount(labels, self.mass, k), cost, np.bincount(labels, self.counts, k)
