"""How many clusters there are."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.moments import Moments
from streamrff.methods.cluster.kmeans import Clustering, kmeans
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Shape, n_unknowns
from streamrff.methods.cluster.mixture_em import Family, cluster_gaussians
from streamrff.methods.cluster.partition import WeightedPoints

AUTO_CLUSTERS = 30  # by default, every number up to this is tried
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
    points: WeightedPoints, limit: int | None, moments: Moments, rng: np.random.Generator
) -> tuple[np.ndarray, ClusterChoice]:
    """Cluster for each k up to a limit, and give the best by integrated completed likelihood.

    Each cluster is scored as a Gaussian, and each row pays for naming its cluster. Cutting one
    Gaussian in two then loses, however many rows there are, so distinct groups give a peak.

    The best of a range need not be a peak, so larger numbers are tried too. A peak among those is
    chosen, or refused if the ``limit`` was given. With no peak, the error's sharpest knee is.
    """
    points, most = points.distinct()[0], min(limit or AUTO_CLUSTERS, moments.n_samples)

    def ascent(counts: Iterable[int], start: Clustering | None, rough: bool = False) -> Path:
        found = {}
        for k in counts:
            centers = start and start.centers.points
            start = found[k] = kmeans(points, k, rng, start=centers, rough=rough)
        return found

    path = ascent(range(1, most + 1), None)
    score = _Likelihood(points, path[most].cost, path[1].cost, moments.effective_rows)
    scores = {k: score(run) for k, run in path.items()}
    best, distinct = max(scores, key=scores.__getitem__), True
    top = min(max(_FURTHEST, 2 * most), len(points) // _FEWEST_ROWS)
    further = sorted({k for step in range(1, 30) if (k := math.ceil(most * _RATIO**step)) <= top})
    if further and (2 * best > most or _knee(path, best, best) < _KNEE):
        known = path | ascent(further, path[most], rough=True)
        low, high = max(itertools.pairwise([most, *further]), key=lambda s: _knee(known, *s))
        if _knee(known, low, high) >= _KNEE and scores[best] < max(
            score(known[k]) for k in (low, high)
        ):
            counts = range(max(most, low - _MARGIN) + 1, high + _MARGIN + 1)
            path |= ascent(counts, known[max(k for k in known if k < counts[0])])
            scores |= {k: score(path[k]) for k in counts}
            best = max(scores, key=scores.__getitem__)
        elif _RATIO * best > most and _knee(known, best, best) < _KNEE:
            best = max(path, key=lambda k: _knee(known, k, k))
            distinct = _knee(known, best, best) >= _KNEE
    if limit and best > most:
        raise ValueError(
            f"These rows have about {best} distinct groups, and max_clusters allows {most}. Raise "
            f"max_clusters, of the sketch if there is one, to {math.ceil(_RATIO * best)}; or give "
            "n_clusters a number."
        )
    costs, gains = np.array([(path[k].cost, scores[k] - scores[1]) for k in path]).T
    return path[best].centers.points, ClusterChoice(np.array([*path]), costs, gains, distinct)


def _knee(path: Path, low: int, high: int) -> float:
    """How many times faster the error falls before ``low`` than after ``high``, on log scales."""

    def slope(k: int, ratio: float) -> float:
        if not (others := [j for j in path if (j - k) * (ratio - 1) > 0]):
            return math.nan
        ends = k, min(others, key=lambda j: abs(j - ratio * k))
        costs = [path[j].cost + 1e-12 * path[1].cost + 1e-300 for j in ends]
        return max(math.log(costs[0] / costs[1]) / math.log(ends[1] / k), 1e-3)

    return float(np.nan_to_num(slope(low, 1 / _RATIO) / slope(high, _RATIO)))


class _Likelihood:
    """Completed, and less BIC's penalty. In that, a cluster's copies of one row count as one."""

    def __init__(
        self, points: WeightedPoints, finest: float, coarsest: float, n_rows: float
    ) -> None:
        self._total, self._n_rows = points.weight.sum(), max(min(n_rows, len(points)), 2)
        self._points = WeightedPoints.of(points.metric(points.X), points.weight / self._total)
        self._least = 1e-12 * coarsest or 1.0  # a perfect fit scores the same for every larger k
        # Each point's share with its copies, which may differ by rounding.
        U, weight = self._points.X, self._points.weight
        grid = 1e-4 * math.sqrt(max(finest, self._least) / self._total / U.shape[1])
        copies = np.unique(np.rint(U / grid) + 0.0, axis=0, return_inverse=True)[1].ravel()
        self._repeated = np.bincount(copies, weight)[copies]

    def __call__(self, run: Clustering) -> float:
        points, (k, d) = self._points, run.centers.points.shape
        repeated = np.bincount(run.labels, points.weight * self._repeated, k)
        one_row = np.maximum(
            repeated * self._total / np.maximum(run.mass, 1e-300), 1 / self._n_rows
        )
        price = 0.5 * math.log(self._n_rows) * one_row.sum()
        floor, scores = _FLOOR * max(run.cost, self._least) / self._total / d, []
        shapes: list[Shape] = ["spherical", "full" if d <= MOST_FULL_COLUMNS else "diag"]
        for shape in shapes:
            mixture = cluster_gaussians(points, run, Family(shape, floor))
            log_density, posterior = mixture.posterior(points.X)
            completed = points.weight @ (log_density + np.log(posterior.max(axis=1)))
            scores.append(float(completed - n_unknowns(shape, d) * price))
        return max(scores)
