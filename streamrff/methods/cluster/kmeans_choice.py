"""How many clusters there are."""

import itertools
import math
from dataclasses import replace

import numpy as np

from streamrff.core.records import record
from streamrff.methods.cluster.lloyd import Clustering, Points, lloyd
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Shape
from streamrff.methods.cluster.mixture_em import Family, cluster_gaussians
from streamrff.methods.cluster.swaps import kmeans, remove_centers, seed_centers

AUTO_CLUSTERS = 30  # by default, every number up to this is tried
_SEARCHED = 30  # with more clusters, one merge changes so little that swaps are rarely needed
_FLOOR = 0.01  # of the mean variance within clusters, so that none has an infinite density
# Beyond the limit, counts in this ratio are tried, up to so many, and with so many rows for each.
_RATIO, _FURTHEST, _FEWEST_ROWS = 1.25, 300, 16
_MARGIN = 3  # counts on each side of a step of that ratio, that are tried with those within it
# The error of distinct groups falls this many times faster before their number than after it. The
# SIPU sets give 1.8 (s4, which overlaps most) or more, and California housing 1.4.
_KNEE = 1.7

Path = dict[int, Clustering]


@record
class ClusterChoice:
    """The evidence for each number of clusters."""

    n_clusters: np.ndarray
    inertia: np.ndarray
    score: np.ndarray  # nats a row, relative to one cluster
    distinct: bool = True  # or else no number stands out


def choose_clusters(
    points: Points, most: int, n_rows: float, rng: np.random.Generator, *, binding: bool
) -> tuple[Clustering, ClusterChoice]:
    """Cluster for each k up to ``most``, and keep the best by integrated completed likelihood.

    Each cluster is scored as a Gaussian, and each row pays for naming its cluster. Cutting one
    Gaussian in two then loses, however many rows there are, so distinct groups give a peak.

    The best of a range need not be a peak, so larger numbers are tried too. A peak among those is
    chosen, or refused if ``most`` is ``binding``. With no peak, the error's sharpest knee is.
    """
    path = _descent(points, range(most, 0, -1), rng)
    judge = _Judge(points, path[most].cost, path[1].cost, n_rows)
    scores = {k: judge.score(run) for k, run in path.items()}
    best, distinct = max(sorted(scores), key=scores.__getitem__), True
    unclear = 2 * best > most or _knee(path, best, best) < _KNEE
    if unclear and (further := _beyond(points, most, rng)):
        known, steps = path | further, itertools.pairwise([most, *sorted(further)])
        low, high = max(steps, key=lambda step: _knee(known, *step))
        if _knee(known, low, high) >= _KNEE and scores[best] < max(
            judge.score(known[k]) for k in (low, high)
        ):
            near = _descent(points, range(high + _MARGIN, max(most, low - _MARGIN), -1), rng)
            path, scores = path | near, scores | {k: judge.score(run) for k, run in near.items()}
            best = max(sorted(scores), key=scores.__getitem__)
            path[best] = kmeans(points, best, rng, starts=[path[best].centers], n_seedings=0)
        elif _RATIO * best > most and _knee(known, best, best) < _KNEE:
            best = max(path, key=lambda k: _knee(known, k, k))
            distinct = _knee(known, best, best) >= _KNEE
    if best > most and binding:
        raise ValueError(
            f"These rows have about {best} distinct groups, and max_clusters allows {most}. Raise "
            f"max_clusters, of the sketch if there is one, to {math.ceil(_RATIO * best)}; or give "
            "n_clusters a number."
        )
    counts = np.array(sorted(path))
    costs, gains = np.array([(path[k].cost, scores[k] - scores[1]) for k in counts]).T
    return path[best], ClusterChoice(counts, costs, gains, distinct)


def _descent(points: Points, counts: range, rng: np.random.Generator) -> Path:
    """A search for the most clusters, and each fewer by a merge."""
    path = {counts[0]: kmeans(points, counts[0], rng)}
    for k in counts[1:]:
        merged = remove_centers(points, path[k + 1], 1)
        if k <= _SEARCHED or k % 8 == 0:
            path[k] = kmeans(points, k, rng, starts=[merged], n_seedings=0)
        else:
            path[k] = lloyd(points, merged)
    return path


def _beyond(points: Points, most: int, rng: np.random.Generator) -> Path:
    """Rough clusters, for counts that rise in a constant ratio from ``most``."""
    top = min(max(_FURTHEST, 2 * most), len(points) // _FEWEST_ROWS)
    steps = np.arange(math.floor(math.log(max(top, 1) / most, _RATIO)), 0, -1)
    path: Path = {}
    for k in dict.fromkeys(np.ceil(most * _RATIO**steps).astype(int).tolist()):
        if path:
            start = remove_centers(points, path[min(path)], min(path) - k)
        else:
            start = seed_centers(points, k, rng)
        path[k] = lloyd(points, start, tolerance=5e-3)
    return path


def _knee(path: Path, low: int, high: int) -> float:
    """How many times faster the error falls before ``low`` than after ``high``, on log scales."""

    def slope(k: int, ratio: float) -> float:
        start = min(path, key=lambda j: abs(j - k))
        if not (others := [j for j in path if (j - start) * (ratio - 1) > 0]):
            return math.nan
        ends = start, min(others, key=lambda j: abs(j - ratio * start))
        costs = [path[j].cost + 1e-12 * path[1].cost + 1e-300 for j in ends]
        return max(math.log(costs[0] / costs[1]) / math.log(ends[1] / ends[0]), 1e-3)

    return float(np.nan_to_num(slope(low, 1 / _RATIO) / slope(high, _RATIO)))


class _Judge:
    def __init__(self, points: Points, finest: float, coarsest: float, n_rows: float) -> None:
        total, d = points.weight.sum(), points.X.shape[1]
        self._points = replace(points, weight=points.weight / total)
        self._shapes: list[Shape] = ["spherical", "full" if d <= MOST_FULL_COLUMNS else "diag"]
        self._least = 1e-12 * coarsest or 1.0  # a perfect fit scores the same for every larger k
        self._total, self._n_rows = total, max(min(n_rows, len(points)), 2)
        # Each point's share with its copies, which may differ by rounding.
        grid = 1e-4 * math.sqrt(max(finest, self._least) / total / d)
        copies = np.unique(np.rint(points.X / grid) + 0.0, axis=0, return_inverse=True)[1].ravel()
        self._repeated = np.bincount(copies, self._points.weight)[copies]

    def score(self, run: Clustering) -> float:
        """Less BIC's penalty. In that, a cluster's copies of one row count as a single row."""
        points, d = self._points, run.centers.shape[1]
        mass = np.maximum(run.per_cluster(points.weight), 1e-300)
        one_row = np.maximum(
            run.per_cluster(points.weight * self._repeated) / mass, 1 / self._n_rows
        )
        price = 0.5 * math.log(self._n_rows) * one_row.sum()
        floor = _FLOOR * max(run.cost, self._least) / self._total / d
        scores = []
        for shape in self._shapes:
            mixture = cluster_gaussians(points, run, Family(shape, floor))
            log_density, posterior = mixture.posterior(points.X)
            unknowns = 1 + d + {"spherical": 1, "diag": d, "full": d * (d + 1) / 2}[shape]
            completed = points.weight @ (log_density + np.log(posterior.max(axis=1)))
            scores.append(float(completed - unknowns * price))
        return max(scores)
