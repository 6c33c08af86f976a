import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.scaling import Scaling
from streamrff.methods.pca.cross import CrossCovariance


def problem(n, d, m, offset=0.0, unit=1.0):
    rng = np.random.default_rng(0)
    U, W = rng.normal(size=(n, d)), rng.normal(size=(m, d)) / np.sqrt(d)
    features = FourierMap(Scaling(np.full(d, offset), np.full(d, unit)), W, np.full(m, m**-0.5))
    return Block(U * unit + offset, None, 10 ** rng.uniform(-2, 2, n)), features


def dense(block, features):
    U, w = features.scaling(block.X), block.weight
    phases = U @ features.frequencies.T
    Z = np.hstack([np.cos(phases), np.sin(phases)]) * features.amplitudes[0]
    return (U - w @ U / w.sum()).T * w @ (Z - w @ Z / w.sum()) * features.scaling.scale[0]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 1199), max_size=4, unique=True))
def test_any_split_merges_to_the_dense_cross_moments(cuts):
    block, features = problem(1200, 300, 8)
    statistic = CrossCovariance(features)
    total = statistic.zero()
    for rows in np.split(np.arange(1200), sorted(cuts))[::-1]:
        part = statistic.update(statistic.zero(), block[rows])
        before = part.products.copy()
        total = part + total
        np.testing.assert_array_equal(part.products, before)
    np.testing.assert_allclose(total.products, dense(block, features), atol=1e-9)
    np.testing.assert_allclose(total.mean[:300], np.average(block.X, 0, block.weight), atol=1e-13)


@pytest.mark.parametrize(("offset", "unit"), [(1.7e9, 1.0), (0.0, 1e-45), (0.0, 1e45)])
def test_float32_survives_any_offset_and_units(offset, unit):
    block, features = problem(2000, 3, 16, offset, unit)
    statistic, expected = CrossCovariance(features, "float32"), dense(block, features)
    found = statistic.update(statistic.zero(), block).products
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_wide_rows_stay_within_the_footprint(precision):
    block, features = problem(600, 10_000, 128)
    statistic = CrossCovariance(features, precision)
    small, warm = problem(4, 2, 2)
    warm(small.X, precision)
    tracemalloc.start()
    statistic.update(statistic.zero(), block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    footprint = statistic.footprint()
    assert footprint.value < peak <= footprint.value + footprint.scratch
