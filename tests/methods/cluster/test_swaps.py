import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from streamrff.methods.cluster.kmeans_choice import choose_clusters
from streamrff.methods.cluster.lloyd import Points, assign, lloyd
from streamrff.methods.cluster.swaps import kmeans, swap_search, ward_merge


@given(st.integers(1, 300), st.integers(2, 9), st.integers(1, 5))
def test_the_two_nearest_centres_are_those_of_a_full_search(n, k, d):
    rng = np.random.default_rng(n)
    X, centers = rng.normal(size=(n, d)), rng.normal(size=(k, d))
    found, squares = assign(Points(X, np.ones(n)), centers), cdist(X, centers, "sqeuclidean")
    np.testing.assert_array_equal(found.labels, squares.argmin(axis=1))
    two = np.column_stack([found.distances, found.runner_up])
    np.testing.assert_allclose(two, np.sort(squares, axis=1)[:, :2], atol=1e-12)


def test_weighted_lloyd_equals_scikit_learns():
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(500, 3)), rng.exponential(size=500)
    peer = KMeans(6, init=X[:6], n_init=1, tol=0).fit(X, sample_weight=weight)
    ours = lloyd(Points(X, weight), X[:6], tolerance=0)
    np.testing.assert_allclose(ours.centers, peer.cluster_centers_, atol=1e-10)
    assert ours.cost == pytest.approx(peer.inertia_)


def test_ward_merging_equals_scipys():
    X = np.random.default_rng(1).normal(size=(40, 3))
    labels = fcluster(linkage(X, "ward"), 5, "maxclust")
    expected = np.array([X[labels == label].mean(axis=0) for label in range(1, 6)])
    assert cdist(expected, ward_merge(X, np.ones(40), 5)).min(axis=1).max() < 1e-12


def test_swaps_escape_the_minimum_that_traps_lloyd():
    rng = np.random.default_rng(2)
    grid = 10.0 * np.indices((6, 6)).reshape(2, -1).T
    points = Points(np.repeat(grid, 40, axis=0) + rng.normal(size=(1440, 2)), np.ones(1440))
    trapped, best = lloyd(points, points.X[:36]), assign(points, grid).cost
    assert trapped.cost > 2 * best
    assert swap_search(points, trapped, rng).cost <= best


def test_more_clusters_than_distinct_points_cost_nothing():
    X = np.repeat(np.eye(3), 5, axis=0)
    found = kmeans(Points(X, np.ones(15)), 5, np.random.default_rng(0))
    assert found.centers.shape == (5, 3)
    assert found.cost == 0


@pytest.mark.parametrize("k", [1, 2, 6])
def test_the_choice_of_k_does_not_cut_up_long_clusters(k):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(3000, 2)) * [3, 1] + 40 * rng.integers(k, size=(3000, 1))
    chosen, evidence = choose_clusters(Points(X, np.ones(3000)), 10, 3000, rng, binding=True)
    assert len(chosen.centers) == k == evidence.n_clusters[evidence.score.argmax()]
    assert evidence.inertia[0] == pytest.approx(3000 * X.var(axis=0).sum())
