"""The products and the Nystroem step, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrff.core.blocks import Block
from streamrff.core.maps.linear import LinearMap
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.scatter import FeatureCovariance
from streamrff.methods.pca import subspace
from streamrff.methods.pca.products import CovarianceProducts
from tests.core.test_statistics import feature_map, fold

SIZE = 60
IDENTITY = LinearMap(Scaling.identity(SIZE))


@pytest.mark.parametrize(("precision", "rounding"), [("float64", 1e-12), ("float32", 1e-5)])
def test_the_products_are_those_of_the_weighted_scatter(precision, rounding):
    rng, features = np.random.default_rng(0), feature_map()
    X, weight = rng.normal(size=(20_000, 3)), 10 ** rng.uniform(30, 46, 20_000)
    vectors = rng.normal(size=(4, features.n_features))
    sums = fold(CovarianceProducts(features, vectors, precision), Block(X, None, weight))
    scatter = np.cov(features(X).T, aweights=weight, ddof=0) * weight.sum()
    expected = vectors @ scatter
    np.testing.assert_allclose(sums.products, expected, atol=rounding * np.abs(expected).max())
    assert sums.trace == pytest.approx(np.trace(scatter), rel=rounding)


def test_the_scatter_is_kept_only_if_every_row_is_in_it():
    block, vectors = Block(np.random.default_rng(0).normal(size=(9, SIZE))), np.eye(SIZE)[:2]
    thin, full = (CovarianceProducts(IDENTITY, vectors, full=full) for full in (False, True))
    assert (fold(full, block) + fold(thin, block)).scatter is None
    assert full.update(fold(thin, block), block).scatter is None
    assert thin.update(fold(full, block), block).scatter is None
    assert (thin.zero() + fold(full, block)).scatter.weight == 9
    assert full.update(thin.zero(), block).scatter.weight == 9


def step(sample, X, n_axes, count):
    scatter = fold(FeatureCovariance(IDENTITY), Block(sample))
    start = subspace.start_subspace(scatter, len(sample), n_axes, n_axes, 0)[0]
    sums = fold(CovarianceProducts(IDENTITY, start.vectors), Block(X))
    return subspace.nystroem_step(sums, start, len(X) - 1, count, np.ones(SIZE))


@settings(max_examples=40, derandomize=True)
@given(st.integers(0, 999), st.floats(0.3, 1), st.integers(3, SIZE), st.integers(10, 1500))
def test_the_true_variances_lie_within_the_bracket(seed, decay, n_axes, n_sampled):
    X = np.random.default_rng(seed).normal(size=(1500, SIZE)) * decay ** np.arange(SIZE)
    found, doubt = step(X[:n_sampled], X, n_axes, 3)
    excess = np.linalg.eigvalsh(np.cov(X.T))[:-4:-1] / found.variances - 1
    assert -1e-9 < excess.min() <= excess.max() < doubt + 1e-9


def test_the_probes_find_a_direction_that_no_axis_touches():
    X = np.random.default_rng(0).normal(size=(3000, SIZE)) * 0.7 ** np.arange(SIZE)
    X[:, -1] = 0
    assert step(X[:2500], X, 12, 3)[1] < subspace.TOLERANCE
    X[-2:] = 0
    X[-2:, -1] = 25, -25  # a variance of 0.42, which belongs in third place
    found, doubt = step(X[:2500], X, 12, 3)
    assert found.variances[2] < 0.3
    assert doubt > 0.4
