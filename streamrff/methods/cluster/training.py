"""k-means of rows in memory, for any number of clusters.

A small problem gets the thorough search of ``swaps``. In a large one the clusters grow from one by
cuts, on a few dozen rows each. Both then settle on all the rows.
"""

import math

import numpy as np

from streamrff.methods.cluster.lloyd import Points, lloyd
from streamrff.methods.cluster.partition import Assignment, Cloud
from streamrff.methods.cluster.swaps import kmeans
from streamrff.methods.sample import Workers

# The thorough search takes these rows, if rows times k times (d + 8) is under a second's worth.
_SEARCHED_ROWS, _SEARCHED_PER_CLUSTER, _SEARCHED_WORK = 8192, 200, 6e7
_GROWTH = 1.6  # of the clusters in a round: doubling would also cut those that are tight
_GROWING_ROWS, _ROWS_PER_CLUSTER = 2048, 32
_MORE_ROWS = 6  # the rows grow by at most this factor from one settling to the next
# Settling stops when a step saves less than this share of the cost. Cheap steps go on for longer.
_TOLERANCE, _FINEST_TOLERANCE, _COSTLY_VALUES = 1.2e-2, 2e-5, 2e7
_SWAP_TOLERANCE = 5e-4  # about what one missed cluster in a thousand costs
_MOST_STEPS, _STEPS_A_SWAP = 100, 3


def find_centers(
    cloud: Cloud, n_clusters: int, rng: np.random.Generator, workers: Workers | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The centres, in the metric's coordinates, and the cluster that each row ended in.

    With fewer distinct rows than clusters, centres repeat.
    """
    (n, d), metric = cloud.X.shape, cloud.metric
    count = min(n, max(_SEARCHED_ROWS, _SEARCHED_PER_CLUSTER * n_clusters))
    thorough = count * n_clusters * (d + 8) <= _SEARCHED_WORK
    if thorough and count == n:
        centers = _searched(cloud.distinct(), n_clusters, rng)
        return centers, cloud.labels(centers, None)[0]
    order = _shuffled(cloud.weight, rng)
    if thorough:
        rows = order[:count]
        weight = np.maximum(cloud.weight[rows], _least_weight(cloud.weight, count))
        centers = _searched(Cloud.of(cloud.X[rows], weight, metric), n_clusters, rng)
        partition = Assignment(cloud, centers, workers)
        partition.add(order)
    else:
        partition = _grown(cloud, order, n_clusters, workers)
        partition.search_again()
    settle(partition)
    while (done := len(partition.rows)) < n:
        stages = math.ceil(math.log(n / done, _MORE_ROWS))
        partition.add(order[done : math.ceil(done * (n / done) ** (1 / stages))])
        settle(partition)
    labels = np.empty(n, np.int64)
    labels[partition.rows] = partition.labels
    return partition.centers[np.arange(n_clusters) % len(partition)], labels


def rough_centers(
    cloud: Cloud, n_clusters: int, rng: np.random.Generator, workers: Workers | None
) -> tuple[np.ndarray, float]:
    """Distinct centres that cover the rows, and the mean cost, with no search for the best."""
    partition = _grown(cloud, _shuffled(cloud.weight, rng), n_clusters, workers)
    for _ in range(_STEPS_A_SWAP):
        partition.step()
    return partition.centers[partition.mass > 0], partition.cost / partition.mass.sum()


def settle(partition: Assignment) -> None:
    """Steps, with a round of swaps after every few, until neither gains much."""
    values = len(partition.rows) * (partition.centers.shape[1] + 32)
    tolerance = float(np.clip(_TOLERANCE * values / _COSTLY_VALUES, _FINEST_TOLERANCE, _TOLERANCE))
    swapping = True
    for step in range(_MOST_STEPS):
        settled = partition.step() <= tolerance
        if swapping and (settled or step % _STEPS_A_SWAP == 0):
            swapping = partition.swap() > min(tolerance, _SWAP_TOLERANCE) * partition.cost
            settled &= not swapping
        if settled:
            return


def _searched(cloud: Cloud, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    points = Points(cloud.metric(cloud.X), cloud.weight / cloud.weight.sum())
    run = kmeans(points, n_clusters, rng)
    if cloud.metric.cosine:
        run = lloyd(points, run.centers, tolerance=1e-6, constrain=cloud.metric.on_sphere)
    return run.centers


def _grown(cloud: Cloud, order: np.ndarray, n_clusters: int, workers: Workers | None) -> Assignment:
    partition = Assignment(cloud, np.zeros((1, cloud.X.shape[1])), workers)
    partition.add(order[:_GROWING_ROWS])
    while len(partition) < n_clusters:
        k, done = len(partition), len(partition.rows)
        rounds = math.ceil(math.log(n_clusters / k, _GROWTH))
        goal = min(n_clusters, math.ceil(k * (n_clusters / k) ** (1 / rounds)))
        partition.add(order[done : _ROWS_PER_CLUSTER * goal])
        if partition.split(goal - k):
            partition.step()
        elif len(partition.rows) == len(order):
            break
        else:  # these rows have no more distinct values, but the others may
            partition.add(order[len(partition.rows) :])
    return partition


def _shuffled(weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Heavy rows tend to come first: each start of this order is a priority sample."""
    if np.ptp(weight) == 0:
        return rng.permutation(len(weight))
    return np.argsort(rng.random(len(weight)) / weight)


def _least_weight(weight: np.ndarray, count: int) -> float:
    """What a light row stands for in a priority sample: t, where sum min(1, w / t) = count."""
    descending = np.sort(weight)[::-1]
    rest = np.cumsum(descending[::-1])[::-1][:count] / (count - np.arange(count))
    return float(rest[np.argmax(descending[:count] <= rest)])
