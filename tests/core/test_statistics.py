"""Each statistic against dense float64 NumPy, and the laws that all of them obey."""

import copy
import functools
import tracemalloc

import numpy as np
import pytest
import scipy.linalg

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.raw import Checksum
from streamrff.core.statistics.sample import RowSample
from streamrff.core.statistics.scatter import FeatureCovariance, NormalEquations, most_features
from streamrff.core.statistics.sketch import SketchSum

TOLERANCE = {"float32": 3e-6, "float64": 1e-12}


def feature_map(d=3, m=24, bandwidth=1.0, center=0.0):
    rng = np.random.default_rng(0)
    scaling = Scaling(np.full(d, center), rng.uniform(0.5, 2, d))
    return FourierMap(scaling, rng.normal(size=(m, d)) / bandwidth, rng.uniform(0.5, 1, m) / m**0.5)


def phases(features, X):
    return (X - features.scaling.center) / features.scaling.scale @ features.frequencies.T


def dense(features, X):
    angle = phases(features, X)
    return np.hstack([np.cos(angle), np.sin(angle)]) * np.tile(features.amplitudes, 2)


def rows(n, d=3, seed=1):
    rng = np.random.default_rng(seed)
    return Block(rng.normal(size=(n, d)), rng.normal(5, 3, size=(n, 2)), rng.uniform(0.1, 3, n))


def fold(statistic, *blocks):
    return functools.reduce(statistic.update, filter(len, blocks), statistic.zero())


def scatter(V, weight):
    centred = V - np.average(V, axis=0, weights=weight)
    return centred.T * weight @ centred


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize(("n", "d", "m"), [(1, 1, 1), (65, 3, 7), (1000, 100, 1500)])
def test_sketch_is_the_weighted_sum_of_waves(precision, n, d, m):
    features, block = feature_map(d, m, d**0.5), rows(n, d)
    expected = block.weight @ np.exp(1j * phases(features, block.X))
    error = np.abs(fold(SketchSum(features, precision), block) - expected).max()
    assert error < TOLERANCE[precision] * block.weight.sum()


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("n", [1, 2, 1025, 20_000])
def test_normal_equations_are_the_centred_products(precision, n):
    features, block = feature_map(), rows(n)
    V = np.hstack([dense(features, block.X), block.y])
    expected, size = scatter(V, block.weight), features.n_features
    value = fold(NormalEquations(features, precision, n_targets=2), block)
    close = functools.partial(np.testing.assert_allclose, rtol=0)
    bound = TOLERANCE[precision] * block.weight.sum()
    close(value.gram(), expected[:size, :size], atol=bound / 10)
    close(value.cross(), expected[:size, size:], atol=bound)
    close(value.diagonal(), np.diag(expected), atol=10 * bound)
    close(value.mean, np.average(V, axis=0, weights=block.weight), atol=TOLERANCE[precision])


def test_covariance_is_numpys():
    features, block = feature_map(), Block(rows(500).X)
    value = fold(FeatureCovariance(features), block)
    np.testing.assert_allclose(value.gram() / 499, np.cov(dense(features, block.X).T), atol=1e-14)


def test_moments_survive_a_large_offset():
    block = rows(300)
    value = fold(ColumnMoments(3), Block(block.X + 1.7e9, None, block.weight))
    np.testing.assert_allclose(value.squares, np.diag(scatter(block.X, block.weight)), rtol=1e-6)
    np.testing.assert_array_equal(value.high, block.X.max(axis=0) + 1.7e9)


def test_float32_gives_far_rows_their_true_phases():
    features, X = feature_map(), rows(50).X
    X[::7] *= 1e6
    np.testing.assert_allclose(features(X, np.float32), dense(features, X), atol=1e-6)
    expected = np.exp(1j * phases(features, X)).sum(axis=0)
    np.testing.assert_allclose(fold(SketchSum(features), Block(X)), expected, atol=1e-4)


@pytest.mark.parametrize(("d", "bandwidth"), [(2, 1), (2, 8), (16, 4), (16, 30)])
def test_noise_bounds_what_float32_does_to_the_gram(d, bandwidth):
    features, block = feature_map(d, 128, bandwidth), Block(rows(3000, d).X)
    value = fold(FeatureCovariance(features, "float32"), block)
    exact = scatter(dense(features, block.X), block.weights)
    relative = scipy.linalg.eigvalsh(value.gram() - exact, exact + value.noise * np.eye(256))
    assert 1e-5 < np.abs(relative).max() < 1


def test_checksum_sees_one_value_and_one_swap():
    block, statistic = rows(100), Checksum(6)
    changed, swapped = copy.deepcopy(block), copy.deepcopy(block)
    changed.X[40, 1] *= -1
    swapped.X[[3, 4]] = block.X[[4, 3]]
    assert len({int(fold(statistic, b)[0]) for b in (block, changed, swapped)}) == 3


def test_weighted_sample_estimates_the_whole():
    block = rows(20_000)
    block.weight[:10] = 1e4
    sample = fold(RowSample(2000, 0, 5), block).rows()
    assert len(sample) == 2000
    assert set(range(10)) <= set(sample.position.tolist())
    assert sample.weight.sum() == pytest.approx(block.weight.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("statistic", "d"),
    [
        (SketchSum(feature_map(16, 4096)), 16),
        (FeatureCovariance(feature_map(2000, 128), "float32"), 2000),
        (FeatureCovariance(feature_map(8, 512), "float32"), 8),
        (NormalEquations(feature_map(8, 512), "float64", 2), 8),
        (ColumnMoments(8), 8),
        (RowSample(2048, 0, 10), 8),
        (Checksum(22), 8),
    ],
    ids=lambda item: type(item).__name__,
)
def test_measured_peak_is_within_the_footprint(statistic, d):
    block, footprint = rows(3000, d), statistic.footprint()
    fold(copy.deepcopy(statistic), block[:5])  # compiles
    tracemalloc.start()
    fold(statistic, block, block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= footprint.value + footprint.scratch + len(block) * footprint.scratch_per_row


@pytest.mark.parametrize("memory", [2e7, 3e8, 5e9])
def test_most_features_fit_and_few_more_do(memory):
    def needs(n_features):
        footprint = FeatureCovariance(feature_map(1, n_features // 2)).footprint()
        return 3 * footprint.value + footprint.scratch

    most = most_features(memory)
    assert needs(most) <= memory < needs(int(1.25 * most))
