"""How many clusters there are."""

import numpy as np

from streamrff.core.records import record
from streamrff.methods.cluster.decoder.recovery import MOST_FULL_COLUMNS
from streamrff.methods.cluster.lloyd import Clustering, Points, lloyd
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_em import Family, cluster_gaussians
from streamrff.methods.cluster.swaps import kmeans, remove_centers

_SEARCHED = 30  # with more clusters, one merge changes so little that swaps are rarely needed
_FLOOR = 0.01  # of the mean variance within clusters: a few repeated rows are not a cluster


@record
class ClusterChoice:
    """The evidence for each number of clusters. The highest ``score`` wins."""

    n_clusters: np.ndarray
    inertia: np.ndarray
    score: np.ndarray  # nats a row, relative to one cluster


def choose_clusters(
    points: Points, most: int, n_rows: float, rng: np.random.Generator
) -> tuple[Clustering, ClusterChoice]:
    """Cluster for each k up to ``most``, and keep the best by integrated completed likelihood.

    Each cluster is scored as a Gaussian, and each row pays for naming its cluster. Cutting one
    Gaussian in two then loses, however many rows there are, so the score has a peak.
    """
    path = [kmeans(points, most, rng)]
    for k in range(most - 1, 0, -1):
        merged = remove_centers(points, path[0], 1)
        if k <= _SEARCHED or k % 8 == 0:
            path.insert(0, kmeans(points, k, rng, starts=[merged], n_seedings=0))
        else:
            path.insert(0, lloyd(points, merged))

    d = points.X.shape[1]
    shapes: list[Shape] = ["spherical", "full" if d <= MOST_FULL_COLUMNS else "diag"]
    rows = max(min(n_rows, len(points)), 2)
    least = 1e-12 * path[0].cost or 1.0  # a perfect fit scores the same for every larger k
    scores = np.array([max(_score(points, run, s, rows, least) for s in shapes) for run in path])
    costs = np.array([run.cost for run in path])
    choice = ClusterChoice(np.arange(1, most + 1), costs, scores - scores[0])
    return path[int(scores.argmax())], choice


def _score(points: Points, run: Clustering, shape: Shape, n_rows: float, least: float) -> float:
    (k, d), total = run.centers.shape, points.weight.sum()
    family = Family(shape, _FLOOR * max(run.cost, least) / total / d)
    log_density, posterior = cluster_gaussians(points, run, family).posterior(points.X)
    completed = points.weight @ (log_density + np.log(posterior.max(axis=1))) / total
    unknowns = k * (1 + d + {"spherical": 1, "diag": d, "full": d * (d + 1) / 2}[shape])
    return float(completed - 0.5 * unknowns * np.log(n_rows) / n_rows)
