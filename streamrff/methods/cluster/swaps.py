"""Weighted k-means that escapes Lloyd's local minima by swapping centres."""

from collections.abc import Sequence

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.methods.cluster.lloyd import Clustering, Points, assign, lloyd

_WIDEST_SWAP = 6  # centres moved at once; each failure moves one fewer
_SEARCH_TOLERANCE = 5e-4  # enough to tell a good swap from a bad one, in a third of the steps
_MANY = 64  # clusters: seedings then differ little, and the swaps do the work
_FEW = 500  # points: each then moves its centre enough to make a local minimum, and runs are cheap
_GAIN = 2e-4  # a swap that gains less than this share of the cost counts as a failure


def kmeans(
    points: Points,
    n_clusters: int,
    rng: np.random.Generator,
    *,
    starts: Sequence[np.ndarray] = (),
    n_seedings: int = 3,
) -> Clustering:
    """Swap search from the best of ``starts`` and some k-means++ seedings."""
    if n_clusters > _MANY:
        n_seedings = min(n_seedings, 1)
    elif len(points) < _FEW:
        n_seedings *= 5
    seedings = [seed_centers(points, n_clusters, rng) for _ in range(n_seedings)]
    runs = (lloyd(points, start, tolerance=_SEARCH_TOLERANCE) for start in [*starts, *seedings])
    best = swap_search(points, min(runs, key=lambda run: run.cost), rng)
    return lloyd(points, best.centers, tolerance=1e-6)


def seed_centers(points: Points, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Greedy k-means++. With fewer distinct points than clusters, centres repeat."""
    first = points.X[_draw(points.weight, 1, rng)]
    return add_centers(points, assign(points, first), n_clusters - 1, rng)


def add_centers(
    points: Points, clustering: Clustering, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Add centres one by one, each the best of a few points drawn in proportion to their cost."""
    X, weight = points.X, points.weight
    norms = np.einsum("ij,ij->i", X, X)
    distances, chosen = clustering.distances, []
    n_trials = 2 + int(np.log(len(clustering.centers) + count))
    for _ in range(count):
        trials = _draw(weight * distances, n_trials, rng)
        tried = (-2 * X[trials]) @ X.T
        tried += norms
        tried += norms[trials, None]
        np.minimum(tried, distances, out=tried)
        best = int(np.argmin(tried @ weight))
        chosen.append(trials[best])
        distances = np.maximum(tried[best], 0)
        distances[trials[best]] = 0
    return np.vstack([clustering.centers, X[chosen]])


def swap_search(points: Points, best: Clustering, rng: np.random.Generator) -> Clustering:
    """Add centres where the cost is high, settle, remove the least useful, and settle again."""
    n_clusters = len(best.centers)
    width = min(_WIDEST_SWAP, n_clusters) if n_clusters > 1 else 0
    split = True
    while width > 0 and best.cost > 0:
        # Splitting suits crowded clusters; drawing suits a far group that has no centre yet.
        more = (_split_longest if split else add_centers)(points, best, width, rng)
        grown = lloyd(points, more, tolerance=4 * _SEARCH_TOLERANCE)
        trial = lloyd(points, remove_centers(points, grown, width), tolerance=_SEARCH_TOLERANCE)
        if trial.cost >= (1 - _GAIN) * best.cost:
            width, split = width - 1, not split
        best = min(best, trial, key=lambda run: run.cost)
    return best


def remove_centers(points: Points, clustering: Clustering, count: int) -> np.ndarray:
    """Merge ``count`` pairs of clusters, each time the pair that raises the cost least."""
    mass = clustering.per_cluster(points.weight)
    return ward_merge(clustering.centers, mass, len(mass) - count)


def ward_merge(centers: np.ndarray, mass: np.ndarray, n_clusters: int) -> np.ndarray:
    """Merge weighted centres down to ``n_clusters``, by least m m' |c - c'|^2 / (m + m')."""
    return ward_path(centers, mass, n_clusters)[0]


def ward_path(
    centers: np.ndarray, mass: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, list[float]]:
    """The same, with what each merge cost."""
    centers, mass = centers.copy(), np.maximum(mass, 1e-30 * mass.max())
    alive = np.ones(len(centers), bool)

    def costs(i: int) -> np.ndarray:
        gaps = centers - centers[i]
        cost = np.einsum("ij,ij->i", gaps, gaps) * mass * (mass[i] / (mass + mass[i]))
        cost[~alive] = cost[i] = np.inf
        return cost

    table, paid = np.array([costs(i) for i in range(len(centers))]), []
    for _ in range(len(centers) - n_clusters):
        i, j = divmod(int(table.argmin()), len(centers))
        paid.append(float(table[i, j]))
        centers[i] += (centers[j] - centers[i]) * (mass[j] / (mass[i] + mass[j]))
        mass[i] += mass[j]
        alive[j] = False
        table[j] = table[:, j] = np.inf
        table[i] = table[:, i] = costs(i)
    return centers[alive], paid


def _split_longest(
    points: Points, clustering: Clustering, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Put two centres in each of the clusters with most squared error along one axis."""
    centers, labels = clustering.centers.copy(), clustering.labels
    offsets = points.X - centers[labels]
    axes, along = rng.standard_normal(centers.shape), np.zeros(len(centers))
    for _ in range(4):  # power iteration, in every cluster at once
        heights = np.einsum("ij,ij->i", offsets, axes[labels])
        axes = cluster_sums(offsets, points.weight * heights, labels, len(centers))[1]
        along = np.linalg.norm(axes, axis=1)
        axes /= np.where(along > 0, along, 1)[:, None]
    chosen = np.argsort(-along)[:count]
    mass = np.maximum(clustering.per_cluster(points.weight)[chosen], 1e-300)
    step = 0.5 * np.sqrt(along[chosen] / mass)[:, None] * axes[chosen]
    centers[chosen] -= step
    return np.vstack([centers, centers[chosen] + 2 * step])


def _draw(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(chances)
    drawn = np.searchsorted(cumulative, rng.random(count) * cumulative[-1], side="right")
    return np.minimum(drawn, len(chances) - 1)
