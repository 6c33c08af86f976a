"""The float32 search gives float64's answers, and the moves of a partition do what they claim."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.search import local_rows, search_groups
from streamrff.core.scaling import Scaling
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.exemplars import Exemplars
from streamrff.methods.cluster.partition import Assignment, Cloud
from streamrff.methods.cluster.search import CenterSearch
from streamrff.methods.cluster.sketch_map import Geometry, unit_rows
from streamrff.methods.cluster.training import _least_weight


def plain(d, cosine=False):
    return Geometry(Scaling.identity(d), cosine)


@settings(max_examples=25, deadline=None)
@given(
    st.integers(0, 99),
    st.sampled_from([1, 7, 300]),
    st.sampled_from([1, 2, 40]),
    st.sampled_from([0.0, 10.0, 1e5]),
    st.sampled_from([1e-60, 1.0, 1e60]),
)
def test_the_nearest_centre_is_exact_at_any_scale_and_separation(seed, k, d, spread, unit):
    rng = np.random.default_rng(seed)
    X = spread * rng.normal(size=(9, d))[rng.integers(9, size=1500)] + rng.normal(size=(1500, d))
    X[-1] *= 1e3
    centers = unit * (X[:k] + 0.1 * rng.normal(size=(k, d)))
    labels, squares = Centers(plain(d), centers).nearest(unit * X)
    exact = cdist(unit * X, centers, "sqeuclidean")
    # float64 itself expands the square, and keeps 15 digits of the rows' squared lengths.
    np.testing.assert_allclose(squares, exact.min(axis=1), 1e-9, 1e-14 * d * (unit * spread) ** 2)
    np.testing.assert_allclose(squares, exact[np.arange(len(X)), labels], 1e-9)


def test_rows_too_near_a_border_for_float32_fall_on_the_right_side():
    centers = np.array([[0.1, 5.0], [0.7, 5.0], [30.0, -2.0]])
    X = np.c_[0.4 + 1e-10 * np.array([-1, 1, -3, 2]), [1, 2, 3, 4]]
    assert Centers(plain(2), centers).labels(X).tolist() == [0, 1, 0, 1]


def test_far_groups_of_centres_are_skipped():
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(40, 32))[rng.integers(40, size=3000)] + rng.normal(size=(3000, 32))
    search, ones = CenterSearch(plain(32), X[:900]), np.ones(3000)
    local = local_rows(X, np.arange(3000), ones, search._origin, search._stretch)
    assert search_groups(*local, 1.0, *search._search._groups[1])[2] < 0.25
    np.testing.assert_array_equal(search.labels(X, ones)[0], cdist(X, X[:900]).argmin(axis=1))


@pytest.mark.parametrize("cosine", [False, True])
def test_all_the_distances_are_exact_even_to_a_centre_that_is_a_row(cosine):
    X = 1e3 + np.random.default_rng(0).normal(size=(200, 64))
    X[5] *= 1e200 if cosine else 1
    centers = Centers(plain(64, cosine), unit_rows(X[:50]) if cosine else X[:50])
    exact = cdist(centers.metric(X), centers.points, "cosine" if cosine else "euclidean")
    np.testing.assert_allclose(centers.distances(X), exact, atol=1e-9)
    np.testing.assert_allclose(
        centers.assignments(X), np.c_[exact.argmin(1), exact.min(1)], atol=1e-9
    )


def cost(partition):
    cloud, rows = partition.cloud, partition.rows
    gaps = cloud.X[rows] - partition.centers[partition.labels]
    return cloud.weight[rows] @ (gaps**2).sum(axis=1)


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 99))
def test_a_swap_gains_what_it_says_and_centres_stay_the_means(seed):
    rng = np.random.default_rng(seed)
    X = 9 * rng.normal(size=(12, 3))[np.arange(600) % 12] + rng.normal(size=(600, 3))
    weight = rng.uniform(0.5, 2, 600)
    partition = Assignment(Cloud.of(X, weight, plain(3)), X[:144:12], None)  # all in one cluster
    partition.add(np.arange(600))
    before = cost(partition)
    assert (gain := partition.swap()) > 0
    assert before - cost(partition) == pytest.approx(gain, rel=1e-4)
    partition.split(3), partition.step()
    for label in np.unique(partition.labels):
        own = partition.labels == label
        np.testing.assert_allclose(partition.centers[label], np.average(X[own], 0, weight[own]))


def test_a_step_goes_on_where_lloyd_has_stopped():
    from sklearn.cluster import KMeans

    X = np.random.default_rng(0).normal(size=(600, 100))
    lloyd = KMeans(20, init=X[:20], n_init=1, tol=0).fit(X)
    partition = Assignment(Cloud.of(X, np.ones(600), plain(100)), lloyd.cluster_centers_, None)
    partition.add(np.arange(600))
    for _ in range(6):
        partition.step()
    assert cost(partition) < 0.995 * lloyd.inertia_


def test_a_priority_sample_has_the_expected_size():
    weight = np.random.default_rng(0).pareto(1, 1000)
    assert np.minimum(1, weight / _least_weight(weight, 100)).sum() == pytest.approx(100)


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(0, 5))), st.integers(1, 9))
def test_the_nearest_rows_do_not_depend_on_the_parts(pairs, step):
    rows = np.array(pairs, float).reshape(-1, 2)
    positions, found = np.arange(len(rows), dtype=np.uint64), Exemplars.none(3, 0)
    for i in range(0, len(rows), step):
        found += Exemplars.among(3, rows[i : i + step], positions[i : i + step])
    for label in range(4):
        ranked = sorted((d, i) for i, (own, d) in enumerate(pairs) if own == label)
        assert found.positions[found.clusters == label].tolist() == [i for _, i in ranked[:3]]


def test_a_row_beyond_its_centres_neighbours_is_found_only_by_searching_again():
    X = np.r_[np.arange(400.0), 1e4 + np.arange(400.0)][:, None]
    labels = np.arange(800) // 20
    labels[-1], weight = 10, np.r_[np.ones(799), 1e-6]
    partition = Assignment(Cloud.of(X, weight, plain(1)), X[::20], None)
    partition.add(np.arange(800), labels)
    partition.step()
    assert partition.labels[-1] < 20
    partition.search_again()
    assert partition.labels[-1] == 39
