"""k-means from the totals of a pass: one exact Lloyd step, unless the rows call for more.

They do if some lie far from every centre, if they are unlike those that the centres were found on,
or if another number of clusters is wanted. Then points that stand in for them are clustered.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.sample import Sample
from streamrff.methods.cluster.cells import Cells, KMeansDesign, restandardized
from streamrff.methods.cluster.centers import Centers, ClusterTotals
from streamrff.methods.cluster.kmeans import KMeansSolution, apportioned, finished
from streamrff.methods.cluster.kmeans_choice import AUTO_CLUSTERS, ClusterChoice, choose_clusters
from streamrff.methods.cluster.lloyd import Points, lloyd
from streamrff.methods.cluster.partition import Assignment, Cloud
from streamrff.methods.cluster.sketch_map import Geometry
from streamrff.methods.cluster.training import find_centers, settle

# Rows are unlike the sample if, beyond chance, this share of them has changed cells, their cost has
# grown by this share, or a tenth of this share is far.
_UNLIKE = 0.02
_OTHER_SCALE = 0.1  # or if a column's exact deviation differs from the sample's by this share
_FEW_ROWS = 100  # for each centre: a later, larger sample then finds better ones
_CROWDED = 16  # sampled rows: with fewer, a cell's exact mean stands for it better
_MUCH_WORSE = 1.25


@dataclass(frozen=True)
class _StandIns:
    cloud: Cloud
    cells: np.ndarray  # of each point
    mass: np.ndarray
    counts: np.ndarray
    hidden: float  # the cost within the cells that single points stand for

    def cost(self, centers: Centers) -> float:
        return self.hidden + float(self.cloud.weight @ centers.nearest(self.cloud.X)[1])


def solve_cells(
    design: KMeansDesign,
    cells: Cells,
    moments: Moments,
    n_clusters: int | None,
    most: int | None,
    rng: np.random.Generator,
    *,
    shared: bool,
) -> KMeansSolution:
    """Find ``n_clusters`` centres or, if that is None, the best number, up to any ``most``."""
    start, totals, expected = design.centers, cells.totals, design.expected
    assert expected is not None
    own = n_clusters == len(start)
    if own and expected.complete and not shared and moments.n_samples == expected.n_rows:
        # The centres have settled on these very rows, and stay, so that the totals are theirs.
        return _solution(start, totals, float(totals.costs.sum()))

    metric = restandardized(start.metric, moments.variance) if design.standardize else start.metric
    stretch = start.metric.scaling.scale / metric.scaling.scale
    start, totals = _refilled(start, totals, cells) if own else (start, totals)
    stepped, cost = start.stepped(totals)
    stepped, cost = Centers(metric, stepped.points * stretch), cost * float(np.mean(stretch**2))
    if n_clusters is None or not own:
        if n_clusters is not None and n_clusters > len(start) and _is_thin(cells, n_clusters):
            raise ValueError(
                f"The model's sample of {cells.coreset.near.size:,} rows is too small to find "
                f"{n_clusters:,} clusters. Call fit with all the rows."
            )
        points = _stand_ins(design, cells, metric, 1)
        centers, choice = _afresh(points, n_clusters, most, moments, rng)
        return _measured(points, centers, moments, choice)

    step = _solution(stepped, totals, cost)
    alike = _is_alike(design, cells, moments) and np.abs(stretch - 1).max() < _OTHER_SCALE
    if alike and not (cells.coreset.complete or cells.far.mass.any()):
        return step
    crowded = math.inf if alike else _CROWDED
    points = _stand_ins(design, cells, metric, 1 if cells.coreset.complete else crowded)
    partition = Assignment(points.cloud, stepped.points, None)
    partition.add(np.arange(len(points.cloud)), points.cells)
    if not partition.swap() and alike and not cells.coreset.complete:
        return step
    settle(partition)
    found = [Centers(metric, partition.centers)]
    if not alike and (cells.coreset.complete or len(points.cloud) >= _CROWDED * n_clusters):
        found.append(_afresh(points, n_clusters, most, moments, rng)[0])
    best = min(found, key=points.cost)
    # Centres fit the points that they were found on better than the rows, by about this share.
    luck = (
        0 if alike or cells.coreset.complete else 2 / max(_CROWDED, len(points.cloud) / len(best))
    )
    if not cells.coreset.complete and points.cost(best) >= (1 - luck) * points.cost(stepped):
        solution = step
    else:
        solution = _measured(points, best, moments, None)
    worse = solution.inertia / (expected.cost * moments.weight or math.inf)
    if not alike and worse > _MUCH_WORSE and _is_thin(cells, n_clusters):
        _require_centred(start, totals, worse)
    return solution


def _require_centred(start: Centers, totals: ClusterTotals, worse: float) -> None:
    """Noisier rows of the same clusters leave the cells' means in place. Other clusters do not."""
    assert totals.counts is not None
    within = start.stepped(totals)[1]
    by_chance = float(np.sum(totals.costs / np.maximum(totals.counts, 1)))
    if totals.costs.sum() - within > 2 * by_chance + _UNLIKE * within:
        raise ValueError(
            f"The centres do not suit these rows, which have {worse:.3g} times the squared error "
            "of those that they were found on, and the model's sample is too small to find others. "
            "Call fit with all the rows."
        )


def _is_thin(cells: Cells, n_clusters: int) -> bool:
    return cells.coreset.is_sampled and cells.coreset.near.size < _CROWDED * n_clusters


def _refilled(start: Centers, totals: ClusterTotals, cells: Cells) -> tuple[Centers, ClusterTotals]:
    """Each empty cluster takes one sampled row, the costliest of some other cell."""
    if not len(empty := np.flatnonzero(totals.mass == 0)) or cells.coreset.n_made_up:
        return start, totals
    assert totals.counts is not None
    rows = cells.coreset.raw_rows()
    (labels, distances), weight = start.nearest(rows.X), rows.y[:, 0]
    ranked = np.argsort(-weight * distances, kind="stable")
    ranked = ranked[np.sort(np.unique(labels[ranked], return_index=True)[1])]
    # A row must leave a cell that has other values, and that its weight does not swamp.
    spread = totals.costs - totals.mass * ((totals.means(start.points) - start.points) ** 2).sum(1)
    able = (spread > 1e-9 * totals.costs)[labels] & (weight < 0.99 * totals.mass[labels])
    taken = ranked[able[ranked] & (distances[ranked] > 0)][: len(empty)]
    U, w, old, new = start.metric(rows.X[taken]), weight[taken], labels[taken], empty[: len(taken)]
    points, moved = start.points.copy(), ClusterTotals.zero(*start.points.shape)
    assert moved.counts is not None
    points[new], moved.costs[old] = U, -w * distances[taken]
    for cell, sign in ((old, -1), (new, 1)):
        moved.mass[cell], moved.sums[cell], moved.counts[cell] = (
            sign * w,
            sign * w[:, None] * U,
            sign,
        )
    return Centers(start.metric, points), totals + moved


def _is_alike(design: KMeansDesign, cells: Cells, moments: Moments) -> bool:
    """Whether the rows are like those that the centres were found on."""
    expected, totals, k = design.expected, cells.totals, len(design.centers)
    assert expected is not None
    sampled = min(cells.coreset.near.n_seen, cells.coreset.near.size)
    if expected.n_rows < min(_FEW_ROWS * k, sampled / 2):
        return False
    chance = k / expected.n_rows + k / moments.effective_rows
    moved = 0.5 * np.abs(totals.mass / moments.weight - expected.shares).sum()
    return bool(
        moved <= _UNLIKE + 0.6 * math.sqrt(chance)
        and cells.near.costs.sum() <= (1 + _UNLIKE + 8 * chance) * expected.cost * moments.weight
        and cells.far.mass.sum() <= _UNLIKE / 10 * moments.weight
    )


def _stand_ins(design: KMeansDesign, cells: Cells, metric: Geometry, crowded: float) -> _StandIns:
    """Sampled rows for the far rows and for each crowded cell, and its mean for any other cell.

    A cell's rows are weighted and shifted to have its exact mass and mean.
    """
    start, near, k = design.centers, cells.near, len(design.centers)
    if cells.coreset.complete:
        rows = cells.coreset.raw_rows()
        weight = np.ascontiguousarray(rows.y[:, 0])
        cloud = Cloud.of(rows.X, weight, metric)
        return _StandIns(cloud, start.labels(rows.X), weight, np.ones(len(rows)), 0.0)
    assert near.counts is not None and cells.far.counts is not None
    means, whole, parts = near.means(start.points), near.mass > 0, []
    if crowded < math.inf and cells.coreset.near.n_seen:
        X, mass, counts = _estimated(cells.coreset.near)
        labels = start.labels(X)
        whole &= np.bincount(labels, minlength=k) < crowded
        used = ~whole[labels] & (near.mass[labels] > 0)  # a made-up row may lie in an empty cell
        X, mass, counts, labels = (part[used] for part in (X, mass, counts, labels))
        U = start.metric(X)
        seen, sums = cluster_sums(U, mass, labels, k)
        U += means[labels] - sums[labels] / seen[labels, None]
        counts *= near.counts[labels] / np.bincount(labels, counts, k)[labels]
        parts.append((U, labels, mass * near.mass[labels] / seen[labels], counts))
    parts.append((means[whole], np.flatnonzero(whole), near.mass[whole], near.counts[whole]))
    if cells.coreset.far.n_seen:
        X, mass, counts = _estimated(cells.coreset.far)
        mass *= cells.far.mass.sum() / mass.sum()
        counts *= cells.far.counts.sum() / counts.sum()
        parts.append((start.metric(X), start.labels(X), mass, counts))
    U, labels, mass, counts = map(np.concatenate, zip(*parts, strict=True))
    X, weight = start.metric.restore(U), mass
    moves = ((means - start.points) ** 2).sum(axis=1)
    hidden = float(np.maximum(near.costs - near.mass * moves, 0)[whole].sum())
    if metric.cosine:  # rows with the mean m pull a centre as |m| rows at m / |m| would
        weight = mass * np.maximum(np.linalg.norm(X, axis=1), 1e-9)
        hidden = 2 * float(np.sum(mass - weight))
    return _StandIns(Cloud.of(X, weight, metric), labels, mass, counts, hidden)


def _estimated(stratum: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its rows, with the weight and the number of rows that each stands for."""
    rows = stratum.rows()
    own, sensitivity = rows.y.T
    mass = np.maximum(rows.weight / sensitivity, own)
    return rows.X, mass, mass / own


def _afresh(
    points: _StandIns,
    n_clusters: int | None,
    most: int | None,
    moments: Moments,
    rng: np.random.Generator,
) -> tuple[Centers, ClusterChoice | None]:
    cloud, metric = points.cloud, points.cloud.metric
    if n_clusters is not None:
        return Centers(metric, find_centers(cloud, n_clusters, rng)[0]), None
    cloud, total = cloud.distinct(), cloud.weight.sum()
    some = Points(metric(cloud.X), cloud.weight / total)
    limit, n_rows = min(most or AUTO_CLUSTERS, moments.n_samples), moments.effective_rows
    run, choice = choose_clusters(some, limit, n_rows, rng, binding=most is not None)
    if metric.cosine:
        run = lloyd(some, run.centers, tolerance=1e-6, constrain=metric.on_sphere)
    choice = replace(choice, inertia=choice.inertia * total + points.hidden)
    return Centers(metric, run.centers), choice


def _measured(
    points: _StandIns, centers: Centers, moments: Moments, choice: ClusterChoice | None
) -> KMeansSolution:
    (labels, distances), k = centers.nearest(points.cloud.X), len(centers)
    sizes = apportioned(np.bincount(labels, points.counts, k), moments.n_samples)
    cost = max(0.0, points.hidden + float(points.cloud.weight @ distances))
    found = KMeansSolution(
        centers, np.bincount(labels, points.mass, k), cost, None, choice, (), sizes
    )
    return finished(found)


def _solution(centers: Centers, totals: ClusterTotals, cost: float) -> KMeansSolution:
    found = KMeansSolution(centers, totals.mass, cost, None, None, (), totals.counts)
    return finished(found)
