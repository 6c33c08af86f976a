"""k-means of points in memory, and the moves that it is made of."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import streamrff as sr
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.partition import Partition, WeightedPoints
from tests.models.blobs import squared_error


def divided(X, centers, weight=None):
    points = WeightedPoints.of(X, np.ones(len(X)) if weight is None else weight)
    partition = Partition(points, centers)
    partition.add(np.arange(len(X)))
    return partition


def cost(partition):
    gaps = partition.points.X - partition.centers[partition.labels]
    return partition.points.weight @ (gaps**2).sum(axis=1)


@settings(max_examples=10)
@given(st.integers(0, 99))
def test_moves_gain_what_they_say_and_centres_stay_the_means(seed):
    rng = np.random.default_rng(seed)
    X = 9 * rng.normal(size=(12, 3))[np.arange(600) % 12] + rng.normal(size=(600, 3))
    weight = rng.uniform(0.5, 2, 600)
    partition = divided(X, X[:144:12], weight)  # the centres are all in one cluster
    before = cost(partition)
    assert (gain := partition.swap()) > 0
    assert before - cost(partition) == pytest.approx(gain, rel=1e-4)
    assert partition.merge() == pytest.approx(cost(partition) - before + gain, rel=1e-2)
    partition.split(3), partition.step()
    for label in np.unique(partition.labels):
        own = partition.labels == label
        np.testing.assert_allclose(partition.centers[label], np.average(X[own], 0, weight[own]))


def test_merging_is_scipys_ward():
    X = np.random.default_rng(1).normal(size=(40, 3))
    labels, partition = fcluster(linkage(X, "ward"), 5, "maxclust"), divided(X, X)
    for _ in range(35):
        partition.merge()
    expected = np.array([X[labels == label].mean(axis=0) for label in range(1, 6)])
    assert cdist(expected, partition.centers).min(axis=1).max() < 1e-12


def test_a_step_goes_on_where_lloyd_has_stopped():
    X = np.random.default_rng(0).normal(size=(600, 100))
    lloyd = KMeans(20, init=X[:20], n_init=1, tol=0).fit(X)
    partition = divided(X, lloyd.cluster_centers_)
    for _ in range(6):
        partition.step()
    assert cost(partition) < 0.995 * lloyd.inertia_


def test_a_start_that_traps_lloyd_is_escaped():
    rng, grid = np.random.default_rng(2), 10.0 * np.indices((6, 6)).reshape(2, -1).T
    X = np.repeat(grid, 40, axis=0) + rng.normal(size=(1440, 2))
    assert KMeans(36, init=X[:36], n_init=1).fit(X).inertia_ > 2 * squared_error(X, grid)
    found = kmeans(WeightedPoints.of(X, np.ones(1440)), 36, rng, start=X[:36])
    assert found.cost == pytest.approx(squared_error(X, found.centers.points), rel=1e-4)
    assert found.cost <= squared_error(X, grid)


@settings(max_examples=15)
@given(st.integers(0, 999))
def test_weighted_points_on_a_line_come_near_the_best_of_all_divisions(seed):
    rng = np.random.default_rng(seed)
    x, weight = np.sort(rng.normal(size=14)), rng.exponential(size=14)

    def within(rows):
        return weight[rows] @ (x[rows] - np.average(x[rows], weights=weight[rows])) ** 2

    divisions = (np.split(np.arange(14), cuts) for cuts in itertools.combinations(range(1, 14), 2))
    best = min(sum(map(within, parts)) for parts in divisions)
    found = kmeans(WeightedPoints.of(x[:, None], weight), 3, rng)
    assert squared_error(x[:, None], found.centers.points, weight) <= 1.1 * best


def test_more_clusters_than_distinct_points_cost_nothing():
    X = np.repeat(np.eye(3), 5, axis=0)
    found = kmeans(WeightedPoints.of(X, np.ones(15)), 5, np.random.default_rng(0))
    assert found.centers.points.shape == (5, 3)
    assert found.cost == 0


@pytest.mark.parametrize("k", [1, 2, 6])
def test_the_choice_of_k_does_not_cut_up_long_clusters(k):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(3000, 2)) * [3, 1] + 40 * rng.integers(k, size=(3000, 1))
    model = sr.CompressiveKMeans("auto", max_clusters=10, keep_sketch=False, random_state=0).fit(X)
    evidence = model.cluster_choice_
    assert model.n_clusters_ == k == evidence["n_clusters"][evidence["score"].argmax()]
    assert evidence["inertia"][0] == pytest.approx(3000 * X.var(axis=0).sum())
