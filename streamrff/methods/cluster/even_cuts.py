"""Centres for a bound on the clusters' sizes, where a dense core lies among scattered rows.

k-means gives such a core one centre, and its steps undo any cut of it, as the scattered rows pull
the means out. So the core is cut into parts of equal weight, each with a centre that ignores them.
"""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from streamrff.core.scaling import weighted_quantiles
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.kmeans import Clustering, kmeans
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.parts import Workers

LOPSIDED = 1.5  # times the bound: offsets alone mend a lighter cluster
_FILL = 0.9  # of the bound, for each part
_POWER_STEPS = 8


def evened(
    points: WeightedPoints,
    found: Clustering,
    balance: float,
    rng: np.random.Generator,
    workers: Workers | None,
) -> Clustering:
    """With no cluster far above the bound. Each takes the number of an earlier one near it."""
    k, mean = len(found.mass), found.mass.mean()
    if not (heavy := found.mass > LOPSIDED * balance * mean).any():
        return found
    cap, rest, light = balance * mean, ~heavy[found.labels], found.mass[~heavy].sum()
    counts = np.ceil(found.mass[heavy] / max(mean, _FILL * cap)).astype(int)
    while counts.sum() > k - math.ceil(light / cap):
        counts[np.argmin(found.mass[heavy] / np.maximum(counts - 1, 1e-9))] -= 1
    places = []
    for cluster, count in zip(np.flatnonzero(heavy), counts.tolist(), strict=True):
        own = found.labels == cluster
        places += _parts(points.metric(points.X[own]), points.weight[own], count)
    if light > 0:
        others = WeightedPoints.of(points.X[rest], points.weight[rest], points.metric)
        looser = cap * (left := k - len(places)) / light
        again = kmeans(others, left, rng, balance=looser, workers=workers)
        places += list(evened(others, again, looser, rng, workers).centers.points)
    U = points.metric.on_sphere(np.resize(places, found.centers.points.shape))
    centers = Centers(points.metric, U[linear_sum_assignment(cdist(found.centers.points, U))[1]])
    labels, squares = centers.nearest(points.X)
    mass = np.bincount(labels, points.weight, k)
    return Clustering(centers, labels, mass, float(points.weight @ squares))


def _parts(U: np.ndarray, weight: np.ndarray, count: int) -> list[np.ndarray]:
    """The centres of so many parts of equal weight, by cuts across the core's longest axis."""
    offsets = U - weighted_quantiles(U, weight, [0.5])[0]
    squares = np.einsum("ij,ij->i", offsets, offsets)
    core = weight * (squares <= weighted_quantiles(squares, weight, [0.8])[0])
    if count == 1 or len(U) < 2:
        return [core @ U / core.sum()] * count
    axis = offsets[np.argmax(core * squares)]
    for _ in range(_POWER_STEPS):
        axis = core * (offsets @ (axis / (np.abs(axis).max() or 1))) @ offsets
    order, fewer = np.argsort(offsets @ axis), count // 2
    cut = np.searchsorted(np.cumsum(weight[order]), weight.sum() * fewer / count) + 1
    low, high = np.split(order, [min(cut, len(U) - 1)])
    return _parts(U[low], weight[low], fewer) + _parts(U[high], weight[high], count - fewer)
