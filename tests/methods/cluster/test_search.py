"""The float32 search gives float64's answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.search import local_rows, search_groups
from streamrff.core.scaling import Scaling
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.exemplars import Exemplars
from streamrff.methods.cluster.geometry import Geometry, unit_rows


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
    search, ones = Centers(plain(32), X[:900]).prepared(), np.ones(3000)
    local = local_rows(X, np.arange(3000), ones, search._origin, search._stretch)
    assert search_groups(*local, 1.0, *search._groups[1])[2] < 0.25
    np.testing.assert_array_equal(search.nearest(X, ones)[0], cdist(X, X[:900]).argmin(axis=1))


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


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(0, 5))), st.integers(1, 9))
def test_the_nearest_rows_do_not_depend_on_the_parts(pairs, step):
    rows = np.array(pairs, float).reshape(-1, 2)
    positions, found = np.arange(len(rows), dtype=np.uint64), Exemplars.none(3, None, 0)
    for i in range(0, len(rows), step):
        found += found.among(rows[i : i + step], positions[i : i + step])
    for label in range(4):
        ranked = sorted((d, i) for i, (own, d) in enumerate(pairs) if own == label)
        assert found.positions[found.clusters == label].tolist() == [i for _, i in ranked[:3]]
