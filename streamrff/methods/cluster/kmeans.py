"""k-means of weighted points in memory, for any number of clusters.

Clusters grow by cuts across their longest axes, on a few dozen rows each. They then settle on more
and more of the rows, by Hartigan steps and by swaps that merge two clusters to cut a third. Where
it is cheap they also breathe (Fritzke 2020, Breathing k-means), which finds swaps that gain only
once the neighbours have moved too.
"""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.partition import Partition, WeightedPoints
from streamrff.methods.parts import Workers

_GROWTH = 1.6  # of the clusters in a round: doubling would also cut those that are tight
_GROWING_ROWS, _ROWS_PER_CLUSTER = 2048, 32
_MORE_ROWS = 6  # the rows grow by at most this factor from one settling to the next
# Settling stops when a step saves less than this share of the cost. Cheap steps go on for longer.
_TOLERANCE, _FINEST_TOLERANCE, _COSTLY_VALUES = 1.2e-2, 2e-5, 2e7
_LEAST_SIGNAL = 0.1  # of the cost: a step's gain is measured against at least this share
_SWAP_TOLERANCE = 5e-4  # about what one missed cluster in a thousand costs
_MOST_STEPS, _STEPS_A_SWAP = 100, 3
_CHEAP_WORK = 1e8  # rows times k times (d + 8): breathing then takes under a second
_SMALL_ROWS = 8192  # so few are sorted, so that neither their order nor repeats affect a fit
_DEEPEST_BREATH = 6  # clusters added at once; each failure adds one fewer


class Clustering(NamedTuple):
    centers: Centers  # with fewer distinct rows than clusters, they repeat
    labels: np.ndarray  # Hartigan's, so a few rows are a little nearer to another centre
    mass: np.ndarray
    cost: float

    def offsets(self, points: WeightedPoints) -> np.ndarray:
        return points.metric(points.X) - self.centers.points[self.labels]


def kmeans(
    points: WeightedPoints,
    n_clusters: int,
    rng: np.random.Generator,
    *,
    start: np.ndarray | None = None,
    rough: bool = False,
    final: bool = True,
    balance: float = math.inf,
    workers: Workers | None = None,
) -> Clustering:
    """From scratch, or from the centres ``start``, which may be too few.

    ``rough`` centres cover the rows, but are not searched for the least cost. Clusters of over
    ``balance`` times the mean weight are cut, as far as light pairs can be merged to make room.
    Centres that are not ``final`` will move in a pass over more rows, so they settle sooner.
    """
    n, d = points.X.shape
    is_searched = not rough and n * n_clusters * (d + 8) <= _CHEAP_WORK
    is_small = is_searched and n <= _SMALL_ROWS
    points, which = points.distinct() if is_small else (points, slice(None))
    # Heavy rows tend to come first: each start of this order is a priority sample.
    order = np.argsort(rng.random(len(points)) / points.weight)
    partition = Partition(points, np.zeros((1, d)) if start is None else start, workers)
    partition.add(order[:_GROWING_ROWS] if start is None else order)
    _grow(partition, order, n_clusters)
    relax = partial(settle, tolerance=_TOLERANCE if rough else None, final=final)
    if is_searched:
        partition.add(order)
        partition = _breathe(partition)
    relax(partition)
    while (done := partition.n_rows) < len(points):
        stages = math.ceil(math.log(len(points) / done, _MORE_ROWS))
        partition.add(order[: math.ceil(done * (len(points) / done) ** (1 / stages))])
        relax(partition)
    partition.cap = balance * points.weight.sum() / n_clusters
    if partition.mass.max() > partition.cap:
        relax(partition)
    return _clustering(partition, n_clusters, which)


def descend(points: WeightedPoints, start: np.ndarray, workers: Workers | None) -> Clustering:
    """The local optimum below some centres, in which each cluster keeps its number."""
    partition = Partition(points, start, workers)
    partition.add(np.arange(len(points)))
    partition.fill()
    settle(partition, _SWAP_TOLERANCE, swapping=False)
    return _clustering(partition, len(start), slice(None))


def _clustering(partition: Partition, k: int, which: np.ndarray | slice) -> Clustering:
    points, centers = (
        partition.points,
        np.resize(partition.centers, (k, partition.centers.shape[1])),
    )
    mass = np.bincount(partition.labels, points.weight, k)
    return Clustering(
        Centers(points.metric, centers), partition.labels[which], mass, partition.cost
    )


def settle(
    partition: Partition,
    tolerance: float | None = None,
    *,
    swapping: bool = True,
    final: bool = True,
) -> None:
    """Steps, with a round of swaps after every few, until neither gains much."""
    values = partition.n_rows * (partition.centers.shape[1] + 32)
    usual = float(np.clip(_TOLERANCE * values / _COSTLY_VALUES, _FINEST_TOLERANCE, _TOLERANCE))
    for step in range(_MOST_STEPS):
        gain = partition.step()
        if final and not step:  # in many columns most of the cost is noise, which stays
            usual *= float(np.clip(partition.between / (3 * partition.cost or 1), _LEAST_SIGNAL, 1))
        settled = gain <= (tolerance or usual)
        if swapping and (settled or step % _STEPS_A_SWAP == 0):
            swapping = partition.swap() > min(usual, _SWAP_TOLERANCE) * partition.cost
            settled &= not swapping
        if settled:
            return


def _grow(partition: Partition, order: np.ndarray, n_clusters: int) -> None:
    while (k := len(partition)) < n_clusters:
        rounds = math.ceil(math.log(n_clusters / k, _GROWTH))
        goal = min(n_clusters, math.ceil(k * (n_clusters / k) ** (1 / rounds)))
        partition.add(order[: _ROWS_PER_CLUSTER * goal])
        if partition.split(goal - k):
            partition.step()
        elif partition.n_rows == len(order):
            break
        else:  # these rows have no more distinct values, but the others may
            partition.add(order)
    partition.search_again()


def _breathe(best: Partition) -> Partition:
    """Cut some clusters, settle, merge as many pairs and settle again, while that gains."""
    settle(best, _SWAP_TOLERANCE)
    depth = min(_DEEPEST_BREATH, len(best) + 1) if len(best) > 1 else 0
    while depth:
        trial = copy.copy(best)
        added = trial.split(depth)
        settle(trial, 4 * _SWAP_TOLERANCE, swapping=False)
        for _ in range(added):
            trial.merge()
        settle(trial, _SWAP_TOLERANCE, swapping=False)
        depth -= trial.cost >= (1 - _SWAP_TOLERANCE) * best.cost
        best = min(best, trial, key=lambda partition: partition.cost)
    return best
