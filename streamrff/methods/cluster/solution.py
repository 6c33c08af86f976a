"""The solution of k-means: one exact Lloyd step if that will do, or else k-means of a surrogate."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.statistic import Statistic
from streamrff.methods.cluster.balance import balanced
from streamrff.methods.cluster.centers import Centers, ClusterTotals, LloydStep
from streamrff.methods.cluster.cluster_count import ClusterChoice, choose_clusters
from streamrff.methods.cluster.cluster_sums import KMeansDesign, Strata
from streamrff.methods.cluster.coarsening import coarsened_centers
from streamrff.methods.cluster.coreset import Coreset
from streamrff.methods.cluster.decoder import checks
from streamrff.methods.cluster.decoder.recovery import Recovery, recover
from streamrff.methods.cluster.even_cuts import LOPSIDED, evened
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.kmeans import descend, kmeans
from streamrff.methods.cluster.mixture import Mixture, blurred, pseudo_samples
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import RESOLUTION, RowSketch
from streamrff.methods.cluster.surrogates import Surrogate
from streamrff.methods.method import SolveContext
from streamrff.methods.parts import Workers

# Rows are unlike the sample if, beyond chance, this share of them has changed clusters, their cost
# has grown by this share, or a tenth of this share is far.
_UNLIKE = 0.02
_CROWDED = 16  # sampled rows: with fewer, a cluster's exact mean stands for it better
_MICRO_PER_CLUSTER = 1.5  # with fewer, micro-clusters are too coarse to find the clusters among
_LONG_TAIL = 0.05  # of the error: far rows in micro-clusters, which the phasors locate better
_FEWEST_POINTS, _POINTS_PER_CLUSTER = 16384, 300  # with 80 a cluster, centres cost 1.5% more


@record
class KMeansSolution:
    """Distances are in the data's units, or in standard deviations."""

    centers: Centers
    weights: np.ndarray
    inertia: float
    sizes: np.ndarray | None  # in proportion to the rows in each cluster; None in an old file
    choice: ClusterChoice | None = None
    recovery: Recovery | None = None  # None until it is asked for, unless the centres needed it
    warnings: tuple[str, ...] = ()

    def finished(self, *, in_order: bool) -> "KMeansSolution":
        """Heaviest first, unless they are ``in_order``; with weights that sum to one."""
        assert self.sizes is not None
        weights, warnings = self.weights / self.weights.sum(), self.warnings
        order = np.argsort(-np.round(weights, 12) * (not in_order), kind="stable")
        if self.choice is not None and not self.choice.distinct:
            warnings += (
                f"These rows fall into no distinct groups, so n_clusters='auto' took {len(order)}, "
                "where the error's fall slows most. Another number may suit you as well.",
            )
        if empty := int(np.sum(weights == 0)):
            warnings += (
                f"{empty} of the {len(order)} clusters are empty: the rows have too few distinct "
                "values, or none near those centres. Lower n_clusters.",
            )
        metric, points, offsets = self.centers.metric, self.centers.points, self.centers.offsets
        centers = Centers(metric, points[order], None if offsets is None else offsets[order])
        return replace(
            self,
            centers=centers,
            weights=weights[order],
            sizes=self.sizes[order],
            warnings=warnings,
        )

    def off_lone_rows(self, coreset: Coreset, anchors: Centers) -> "KMeansSolution":
        """With no centre on its only row. One that has stayed at its anchor is off it already."""
        assert self.sizes is not None
        centers, lone = self.centers, np.rint(self.sizes) == 1
        lone[lone] = [not (anchors.points == one).all(axis=1).any() for one in centers.points[lone]]
        if not lone.any():
            return self
        return replace(
            self, centers=coarsened_centers(centers, lone, coreset.rows().X, self.weights)
        )

    def refined(self, n_passes: int, run_pass: Callable[[Statistic], Any]) -> "KMeansSolution":
        """After exact Lloyd steps over all the rows. They stop when the centres no longer move."""
        solution = self
        for _ in range(n_passes):
            totals = run_pass(LloydStep(solution.centers))
            centers, cost = solution.centers.stepped(totals)
            weights, sizes = totals.mass / totals.mass.sum(), totals.counts
            solution = replace(self, centers=centers, weights=weights, inertia=cost, sizes=sizes)
            if totals.costs.sum() - cost <= 1e-14 * cost:
                break
        return solution

    def balanced(self, balance: float, context: SolveContext, coreset: Coreset) -> "KMeansSolution":
        """From the centres of the pass, if moving them to their means has upset the sizes."""
        centers, mass, rows = self.centers, self.weights, coreset.rows()
        sampled = np.bincount(centers.labels(rows.X), rows.weights, len(centers))
        if strata := context.summary.values.get("strata"):
            is_upset = sampled.max() > LOPSIDED * balance * sampled.mean()
            if is_upset and len(context.design.centers) == len(centers):
                centers, mass = context.design.centers, strata.totals.mass
        n_rows = context.summary.moments.n_samples
        centers, totals = balanced(centers, mass, balance, n_rows, context.run_pass)
        inertia = float(totals.costs.sum())
        return replace(
            self, centers=centers, weights=totals.mass, inertia=inertia, sizes=totals.counts
        )


@dataclass(frozen=True)
class KMeansSolver:
    n_clusters: int | None  # None for the best number
    most: int | None  # a limit on that
    moments: Moments
    rng: np.random.Generator
    workers: Workers
    init: np.ndarray | None = None  # in the data's units: clusters then keep their numbers
    balance: float = math.inf

    def _searched(self, points: WeightedPoints, k: int, start: np.ndarray | None) -> Centers:
        if self.init is not None:
            start = points.metric(self.init) if start is None else start
            found = descend(points, start, self.workers)
        else:
            settings: Any = {"start": start, "balance": self.balance, "workers": self.workers}
            found = kmeans(points, k, self.rng, **settings)
        return evened(points, found, self.balance, self.rng, self.workers).centers

    def from_surrogate(
        self, surrogate: Surrogate, spread: Surrogate | None = None
    ) -> KMeansSolution:
        """The number of clusters is chosen on ``spread``, if the points are too lumpy for it."""
        k, start, choice = self.n_clusters, None, None
        if k is None:
            spread = spread or surrogate
            start, choice = choose_clusters(spread.points, self.most, self.moments, self.rng)
            k, choice = len(start), replace(choice, inertia=choice.inertia + spread.hidden)
        centers = self._searched(surrogate.points, k, start)
        return KMeansSolution(centers, *surrogate.measure(centers), choice)

    def from_pass(self, design: KMeansDesign, strata: Strata, *, shared: bool) -> KMeansSolution:
        """A new search runs if some rows are far or unlike the sample, or for another k."""
        start, totals, expected, k = design.centers, strata.totals, design.expected, self.n_clusters
        coreset, moments, metric = strata.coreset, self.moments, design.centers.metric
        is_settled = expected.complete and not shared and moments.n_samples == expected.n_rows
        if k == len(start) and is_settled:  # on these very rows, so the totals are theirs
            return KMeansSolution(start, totals.mass, float(totals.costs.sum()), totals.counts)
        metric = metric.restandardized(moments.variance) if design.standardize else metric
        is_thin = coreset.is_sampled and coreset.near.size < _CROWDED * (k or 0)
        if k != len(start):
            if k and k > len(start) and is_thin:
                raise ValueError(
                    f"The model's sample of {coreset.near.size:,} rows is too small to find "
                    f"{k:,} clusters. Call fit with all the rows."
                )
            return self.from_surrogate(Surrogate.of_strata(strata, start, metric, 1))

        (stepped, cost), stretch = start.stepped(totals), start.metric.scaling.scale
        stepped, stretch = stepped.rescaled(metric), stretch / metric.scaling.scale
        cost *= float(np.mean(stretch**2))
        solution = KMeansSolution(stepped, totals.mass, cost, totals.counts)
        alike = self._is_alike(design, strata) and np.abs(stretch - 1).max() < 0.1
        if alike and not (coreset.complete or strata.far.mass.any()):
            return solution
        surrogate = Surrogate.of_strata(strata, start, metric, math.inf if alike else _CROWDED)
        centers = self._searched(surrogate.points, len(start), stepped.points)
        found = KMeansSolution(centers, *surrogate.measure(centers))
        # Centres fit the points that they were found on better than the rows, by about this share.
        luck = 1e-4 if alike else 2 / max(_CROWDED, len(surrogate.points) / len(start))
        is_better = found.inertia < (1 - luck) * surrogate.measure(stepped)[1]
        if is_better or coreset.complete or not totals.mass.all():
            solution = found
        if is_thin and not alike:
            _require_suited(start, totals, solution.inertia, expected.cost * moments.weight)
        return solution

    def from_sketch(self, sketch: RowSketch) -> KMeansSolution:
        """Cluster the means of its micro-clusters, if they serve; or else decode it."""
        metric = sketch.map.distance_metric(sketch.moments.variance)
        needed = _MICRO_PER_CLUSTER * (self.n_clusters or self.most or 0)
        if sketch.micro and sketch.map.is_projected and np.sum(sketch.micro.counts > 0) >= needed:
            tail, spread = checks.check_microclusters(sketch) * sketch.map.unit**2, None
            if self.n_clusters is None:
                U, weight = pseudo_samples(sketch.micro.gaussians(), _FEWEST_POINTS // 4, self.rng)
                X, mass = sketch.map.metric.restore(U), weight * sketch.moments.weight
                spread = Surrogate.of_means(X, mass, mass, 0.0, metric)
            found = self.from_surrogate(Surrogate.of_microclusters(sketch, metric), spread)
            if tail * sketch.moments.weight <= _LONG_TAIL * found.inertia:
                return found
        with contextlib.suppress(ValueError):  # the search is random, and may lose a long tail
            return self._decoded(sketch, metric)
        return self._decoded(sketch, metric)

    def _decoded(self, sketch: RowSketch, metric: Geometry) -> KMeansSolution:
        """Cluster pseudo-samples of the recovered mixture, in the directions that it has."""
        k, moments = self.n_clusters or self.most or 1, sketch.moments
        checks.check_size(sketch, self.n_clusters or 1)  # before the work
        recovery, seen = self.workers.run(recover, sketch, k, self.rng), sketch.coordinates
        basis = sketch.map.lift(np.eye(len(seen.mean)))
        basis = basis * (sketch.map.metric.scaling.scale / metric.scaling.scale)
        # Angles are measured from the origin, so that must lie in the points' space too.
        mean = moments.mean / metric.scaling.scale * metric.cosine
        axes, change = np.linalg.qr(np.vstack([basis, mean]).T)
        unseen = np.sum(moments.variance / metric.scaling.scale**2)
        unseen = max(unseen - seen.variance @ (basis**2).sum(axis=1), 0) * moments.weight
        unseen, space = unseen * sketch.map.is_projected, Scaling.identity(len(change))

        def sampled(mixture: Mixture) -> tuple[np.ndarray, Surrogate]:
            count = max(_FEWEST_POINTS, _POINTS_PER_CLUSTER * k)
            V, weight = pseudo_samples(mixture, count, self.rng)
            Y, mass = (V - seen.mean) @ change.T[:-1] + change.T[-1], weight * moments.weight
            return V, Surrogate.of_means(Y, mass, mass, unseen, Geometry(space, metric.cosine))

        V, surrogate = sampled(recovery.mixture)
        smooth = None if self.n_clusters else sampled(blurred(recovery.mixture, RESOLUTION))[1]
        origin = mean - metric.scaling(moments.mean)
        init = None if self.init is None else (metric(self.init) + origin) @ axes
        found = replace(self, init=init).from_surrogate(surrogate, smooth)
        k, labels = len(found.centers), found.centers.labels(surrogate.points.X)
        within = checks.scatter(V, surrogate.mass, labels)
        warnings = checks.check_decoding(sketch, recovery, k, within)
        checks.check_against_pilot(sketch, k, within)
        if found.choice is not None:
            checks.check_choice(sketch, recovery.mixture, found.choice, k)
        U = found.centers.points @ axes.T - origin
        bounds = metric.scaling(moments.low), metric.scaling(moments.high)
        centers = Centers(metric, metric.on_sphere(U) if metric.cosine else np.clip(U, *bounds))
        return replace(found, centers=centers, recovery=recovery, warnings=tuple(warnings))

    def _is_alike(self, design: KMeansDesign, strata: Strata) -> bool:
        """Whether the rows are like those that the centres were found on, and no better sample."""
        expected, mass, total = design.expected, strata.totals.mass, self.moments.weight
        k, sample = len(mass), strata.coreset.near
        if expected.n_rows < min(100 * k, min(sample.n_seen, sample.size) / 2) or not mass.all():
            return False
        chance = k / expected.n_rows + k / self.moments.effective_rows
        moved = 0.5 * np.abs(mass / total - expected.shares).sum()
        return bool(
            moved <= _UNLIKE + 0.6 * math.sqrt(chance)
            and strata.near.costs.sum() <= (1 + _UNLIKE + 8 * chance) * expected.cost * total
            and strata.far.mass.sum() <= _UNLIKE / 10 * total
        )


def _require_suited(start: Centers, totals: ClusterTotals, cost: float, expected: float) -> None:
    """Noisier rows of the same clusters leave their means in place. Other clusters do not."""
    within = start.stepped(totals)[1]
    by_chance = float(np.sum(totals.costs / np.maximum(totals.counts, 1)))
    has_moved = totals.costs.sum() - within > 2 * by_chance + _UNLIKE * within
    if has_moved and cost > 1.25 * expected > 0:
        raise ValueError(
            f"The centres do not suit these rows, which have {cost / expected:.3g} times the "
            "squared error of those that they were found on, and the model's sample is too small "
            "to find others. Call fit with all the rows."
        )


def apportioned(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers in proportion to ``shares``, that add up to ``total``."""
    ends = np.rint(np.cumsum(shares) / shares.sum() * total).astype(np.int64)
    return np.diff(ends, prepend=0)
