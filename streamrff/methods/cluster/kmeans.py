"""The solution of k-means; and its centres from a sketch, or from the sample beside it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.statistic import Statistic
from streamrff.methods.cluster.cell_moments import cell_points
from streamrff.methods.cluster.cells import exact_stretch
from streamrff.methods.cluster.centers import Centers, LloydStep
from streamrff.methods.cluster.coarsening import coarsened_centers
from streamrff.methods.cluster.coreset import Coreset
from streamrff.methods.cluster.decoder import checks
from streamrff.methods.cluster.decoder.recovery import Recovery, recover, recover_from_rows
from streamrff.methods.cluster.kmeans_choice import ClusterChoice, choose_clusters
from streamrff.methods.cluster.lloyd import Clustering, Points, assign, centroids, lloyd
from streamrff.methods.cluster.mixture import Mixture, blurred, stand_in
from streamrff.methods.cluster.sketch_map import Geometry, RowSketch
from streamrff.methods.cluster.swaps import kmeans, seed_centers, ward_merge

_FEWEST_STAND_INS, _STAND_INS_PER_CLUSTER = 16384, 300  # with 80 a cluster, centres cost 1.5% more
_CELLS_PER_CLUSTER = 1.5  # with fewer, the cells are too coarse to find the clusters among
_LONG_TAIL = 0.05  # of the error: far rows that share cells, and that the phasors locate better
_CHOOSING_POINTS = 4096
_RESOLUTION = 1.2  # over the top frequency: narrower components would count as false clusters


@record
class KMeansSolution:
    """Distances are in the data's units, or in standard deviations. Heavy clusters come first."""

    centers: Centers
    weights: np.ndarray
    inertia: float
    recovery: Recovery | None  # None until it is asked for, where the centres did not need it
    choice: ClusterChoice | None
    warnings: tuple[str, ...]
    sizes: np.ndarray | None = None  # rows in each cluster, where they were counted


def apportioned(shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers in proportion to ``shares``, that add up to ``total``."""
    ends = np.rint(np.cumsum(shares) / shares.sum() * total).astype(np.int64)
    return np.diff(ends, prepend=0)


def finished(
    found: KMeansSolution,
) -> KMeansSolution:
    """Heaviest first, with weights that sum to one, and with what the user should know."""
    shares = np.round(found.weights / found.weights.sum(), 12)  # so that equals keep their order
    order, warnings = np.argsort(-shares, kind="stable"), found.warnings
    if found.choice is not None and not found.choice.distinct:
        warnings += (
            f"These rows fall into no distinct groups, so n_clusters='auto' took {len(order)}, "
            "where the error's fall slows most. Another number may suit you as well.",
        )
    if empty := int(np.sum(found.weights == 0)):
        warnings += (
            f"{empty} of the {len(order)} clusters are empty: the rows have too few distinct "
            "values, or none near those centres. Lower n_clusters.",
        )
    return replace(
        found,
        centers=Centers(found.centers.metric, found.centers.points[order]),
        weights=found.weights[order] / found.weights.sum(),
        warnings=warnings,
        sizes=None if found.sizes is None else found.sizes[order],
    )


def recovered(
    sketch: RowSketch, coreset: Coreset | None, solution: Any, rng: np.random.Generator
) -> Recovery:
    """The density behind a sketch, for a solution that was found without it."""
    if coreset is None:
        return recover(sketch, sketch.map.max_clusters, rng)
    centers = solution.centers
    k = min(len(centers), sketch.map.max_clusters)
    rows = coreset.rows()
    V = sketch.map.project(sketch.map.metric(rows.X))
    points = Points(V, rows.weight / rows.weight.sum())
    if k == len(centers):
        return recover_from_rows(sketch, points, centers.labels(rows.X), k, rng)
    rough = lloyd(points, seed_centers(points, k, rng), tolerance=1e-2)
    return recover_from_rows(sketch, points, rough.labels, k, rng)


def solve_kmeans(
    sketch: RowSketch,
    coreset: Coreset | None,
    n_clusters: int | None,
    most: int,
    rng: np.random.Generator,
) -> KMeansSolution:
    """Find ``n_clusters`` centres or, if that is None, the best number up to ``most``."""
    stretch = _stretch(sketch)
    scaling = sketch.map.metric.scaling
    metric = replace(sketch.map.metric, scaling=Scaling(scaling.center, scaling.scale / stretch))
    n_cells = np.count_nonzero(sketch.cells.counts) if sketch.cells else 0
    if coreset is not None:
        found = _from_sample(sketch, coreset, metric, n_clusters, most, rng)
    elif sketch.map.is_projected and n_cells >= _CELLS_PER_CLUSTER * (n_clusters or most):
        found = _from_cells(sketch, metric, n_clusters, most, rng)
    else:
        found = _from_sketch(sketch, metric, n_clusters, most, rng)

    # Leave the sketch's units, and keep every centre within the rows' range.
    unit, total = sketch.map.unit, sketch.moments.weight
    points = found.centers.points
    if not metric.cosine:
        low, high = metric.scaling(sketch.moments.low), metric.scaling(sketch.moments.high)
        points = np.clip(points, low, high)
    public = replace(metric, scaling=Scaling(scaling.center, scaling.scale / stretch / unit))
    found = replace(
        found,
        centers=Centers(public, public.on_sphere(points * unit)),
        inertia=found.inertia * total * unit**2,
        choice=found.choice
        and replace(found.choice, inertia=found.choice.inertia * total * unit**2),
    )
    return finished(found)


def refine_kmeans(
    solution: KMeansSolution, n_passes: int, run_pass: Callable[[Statistic], Any]
) -> KMeansSolution:
    """Exact Lloyd steps over all the rows. Stops early when the centres no longer move."""
    for _ in range(n_passes):
        totals = run_pass(LloydStep(solution.centers))
        centers, inertia = solution.centers.stepped(totals)
        weights, sizes = totals.mass / totals.mass.sum(), totals.counts
        solution = replace(solution, centers=centers, weights=weights, inertia=inertia, sizes=sizes)
        if totals.costs.sum() - inertia <= 1e-14 * inertia:
            break
    return solution


def off_lone_rows(solution: KMeansSolution, coreset: Coreset, anchors: Centers) -> KMeansSolution:
    """With no centre on its only row. One that has stayed at its anchor is off it already."""
    centers, X = solution.centers, coreset.raw_rows().X
    sizes = solution.sizes
    lone = (np.bincount(centers.labels(X), minlength=len(centers)) if sizes is None else sizes) == 1
    lone[lone] = [not (anchors.points == point).all(axis=1).any() for point in centers.points[lone]]
    return replace(solution, centers=coarsened_centers(centers, lone, X, solution.weights))


def _from_cells(
    sketch: RowSketch, metric: Geometry, n_clusters: int | None, most: int, rng: np.random.Generator
) -> KMeansSolution:
    """Cluster the cells' means. The inertia is exact if each cell's rows stay together."""
    assert sketch.cells is not None
    cells, choice, starts = sketch.cells.gaussians(), None, []
    stretch = _stretch(sketch)
    if n_clusters is None:
        U, weight = cell_points(cells, _CHOOSING_POINTS, rng)
        run, choice = _cluster(Points(U * stretch, weight), None, most, sketch, rng)
        n_clusters, starts = len(run.centers), [run.centers]
    means = points = Points(cells.means * stretch, cells.weights)
    if metric.cosine:  # rows with the mean m pull a centre as |m| rows at m / |m| would
        lengths = np.linalg.norm(metric.restore(means.X), axis=1)
        points = Points(metric.on_sphere(means.X), means.weight * np.maximum(lengths, 1e-9))
    run = kmeans(points, n_clusters, rng, starts=starts)
    run = assign(means, lloyd(points, run.centers, constrain=metric.on_sphere).centers)
    inertia = run.cost + float(cells.weights @ (cells.variances * stretch**2).sum(axis=1))
    if checks.check_cells(sketch, cells) * np.mean(np.square(stretch)) > _LONG_TAIL * inertia:
        return _from_sketch(sketch, metric, None if choice else n_clusters, most, rng)
    weights = run.per_cluster(cells.weights)
    return KMeansSolution(Centers(metric, run.centers), weights, inertia, None, choice, ())


def _from_sketch(
    sketch: RowSketch,
    metric: Geometry,
    n_clusters: int | None,
    most: int,
    rng: np.random.Generator,
) -> KMeansSolution:
    """Cluster points that stand in for the recovered mixture."""
    checks.check_size(sketch, n_clusters or 1)  # before the work
    recovery = recover(sketch, n_clusters or most, rng)
    mixture, frame = recovery.mixture, _Frame(sketch, metric)
    choice, starts = None, []
    if n_clusters is None:
        smooth = frame.stand_in(blurred(mixture, _RESOLUTION), most, rng)
        run, choice = _cluster(smooth, None, most, sketch, rng)
        n_clusters, starts = len(run.centers), [run.centers]
    elif len(mixture) >= n_clusters:
        starts = [ward_merge(frame.enter(mixture.means), mixture.weights, n_clusters)]
    points = frame.stand_in(mixture, n_clusters, rng)
    run = kmeans(points, n_clusters, rng, starts=starts)
    if metric.cosine:
        run = lloyd(points, run.centers, constrain=frame.on_sphere)
        run = assign(points, centroids(points, run))
    k, centers = len(run.centers), frame.leave(run.centers)
    weights = run.per_cluster(points.weight)
    off_sphere = weights @ ((metric.on_sphere(centers) - centers) ** 2).sum(axis=1)
    if choice is not None:
        choice = replace(choice, inertia=choice.inertia + frame.unseen)
    within = run.cost
    if sketch.map.box is not None:  # in the sketch's own units, which may be far from the metric's
        gaps = (points.X - run.centers[run.labels]) / _stretch(sketch)
        within = float(points.weight @ (gaps**2).sum(axis=1))
    warnings = checks.check_decoding(sketch, recovery, k, within)
    checks.check_against_pilot(sketch, k, run.cost + frame.unseen)
    if choice is not None:
        checks.check_choice(sketch, mixture, choice, k)
    inertia = run.cost + frame.unseen + off_sphere
    return KMeansSolution(
        Centers(metric, centers), weights, inertia, recovery, choice, (*warnings,)
    )


def _from_sample(
    sketch: RowSketch,
    coreset: Coreset,
    metric: Geometry,
    n_clusters: int | None,
    most: int,
    rng: np.random.Generator,
) -> KMeansSolution:
    """Cluster the pass's sample. Its centres cost about k / rows more than those of all would."""
    rows = coreset.rows()
    points = Points(metric(rows.X), rows.weight / rows.weight.sum())
    run, choice = _cluster(points, n_clusters, most, sketch, rng)
    if metric.cosine:
        run = lloyd(points, run.centers, tolerance=1e-6, constrain=metric.on_sphere)
    weights = run.per_cluster(points.weight)
    return KMeansSolution(Centers(metric, run.centers), weights, run.cost, None, choice, ())


def _cluster(
    points: Points,
    n_clusters: int | None,
    most: int,
    sketch: RowSketch,
    rng: np.random.Generator,
) -> tuple[Clustering, ClusterChoice | None]:
    if n_clusters is not None:
        return kmeans(points, n_clusters, rng), None
    most = min(most, sketch.moments.n_samples)
    return choose_clusters(points, most, sketch.moments.effective_rows, rng, binding=True)


def _stretch(sketch: RowSketch) -> np.ndarray | float:
    """Per column, the factor from the sketch's scaling to the one that distances are wanted in."""
    if sketch.map.box is not None:  # its scale is that of the bounds, whichever the metric's is
        return 1.0 if sketch.map.standardize else sketch.map.metric.scaling.scale / sketch.map.unit
    if not sketch.map.standardize:
        return 1.0
    return exact_stretch(sketch.map.metric.scaling.scale / sketch.map.unit, sketch.moments.variance)


class _Frame:
    """Orthonormal coordinates for the part of the metric's space that the sketch sees."""

    def __init__(self, sketch: RowSketch, metric: Geometry) -> None:
        self._metric, basis = metric, sketch.map.basis
        own = sketch.map.metric.scaling
        self._stretch = own.scale / metric.scaling.scale
        self._axes = self._change = None
        self._offset, self.unseen = np.zeros(len(own.scale)), 0.0
        if basis is not None:
            self._axes, self._change = np.linalg.qr(basis * self._stretch[:, None])
            mean = metric.scaling(sketch.moments.mean)
            self._offset = mean - sketch.map.lift(sketch.coordinates.mean) * self._stretch
            variance = sketch.moments.variance / metric.scaling.scale**2
            seen = sketch.coordinates.variance @ (self._change**2).sum(axis=0)
            self.unseen = max(float(variance.sum() - seen), 0.0) * (len(basis) > len(basis.T))

    def enter(self, V: np.ndarray) -> np.ndarray:
        """From the sketch's coordinates."""
        return V * self._stretch if self._change is None else V @ self._change.T

    def leave(self, Y: np.ndarray) -> np.ndarray:
        """To the metric's coordinates. Unseen directions take the rows' mean."""
        return Y if self._axes is None else Y @ self._axes.T + self._offset

    def on_sphere(self, Y: np.ndarray) -> np.ndarray:
        U = self._metric.on_sphere(self.leave(Y))
        return U if self._axes is None else (U - self._offset) @ self._axes

    def stand_in(self, mixture: Mixture, n_clusters: int, rng: np.random.Generator) -> Points:
        count = max(_FEWEST_STAND_INS, _STAND_INS_PER_CLUSTER * n_clusters)
        V, weight = stand_in(mixture, count, rng)
        return Points(np.ascontiguousarray(self.enter(V)), weight)
