import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from sklearn.metrics.pairwise import rbf_kernel

import streamrff as sr

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 3000, 3))


def pvalue(*samples, **settings):
    return sr.mmd_test(
        *samples, **{"random_state": 0, "n_frequencies": 128, "n_resamples": 499, **settings}
    ).pvalue


@pytest.mark.slow
@pytest.mark.parametrize(("n", "other", "ordered"), [(25, 25, False), (100, 1500, True)])
def test_pvalues_are_uniform_when_nothing_changed(n, other, ordered):
    rng, pvalues = np.random.default_rng(1), []
    for seed in range(150):
        samples = np.split(rng.standard_t(5, (n + other, 2)), [n])
        if ordered:
            samples = [rows[np.argsort(rows[:, 0])] for rows in samples]
        pvalues.append(pvalue(*samples, random_state=seed))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert np.mean(np.array(pvalues) <= 0.05) < 0.1


def series(rng, n, memory, noise=0.0):
    """A stationary autoregression of three columns with unit variance, plus white noise."""
    steps = rng.normal(size=(n + 400, 3)) * np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], steps, axis=0)[400:] + noise * rng.normal(size=(n, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "noise"), [(0.8, 0), (0.95, 1)])
def test_stretches_of_one_stationary_series_keep_the_stated_level(memory, noise):
    rng, settings = np.random.default_rng(0), {"n_frequencies": 64, "n_resamples": 199}
    tests = [
        sr.mmd_test(*(series(rng, 800, memory, noise) for _ in "XY"), random_state=i, **settings)
        for i in range(30)
    ]
    assert sum(test.pvalue <= 0.05 for test in tests) <= 4
    assert sum(test.columns.pvalue.min() <= 0.05 for test in tests) <= 4


@pytest.mark.slow
@pytest.mark.parametrize(("n", "memory"), [(1000, 0.99), (1000, 0.999), (100, 0.8)])
def test_a_series_that_is_short_for_its_memory_keeps_the_level_and_shows_a_great_shift(n, memory):
    rng, settings = np.random.default_rng(2), {"n_frequencies": 32, "n_resamples": 199}
    pairs = [[series(rng, 5000, memory)[-n:] for _ in "XY"] for _ in range(30)]
    found = [sr.mmd_test(*pair, random_state=0, **settings).pvalue for pair in pairs]
    assert np.sum(np.array(found) <= 0.05) <= 4
    assert sr.mmd_test(pairs[0][0], pairs[0][1] + 8, random_state=0, **settings).pvalue <= 0.01


def test_a_series_is_judged_alike_in_batches_and_against_a_model_and_its_shift_is_found():
    rng = np.random.default_rng(1)
    first, second = series(rng, 20_000, 0.95), series(rng, 20_000, 0.95)
    model = sr.CompressiveKMeans(2, keep_sketch=False, random_state=0).fit(first)
    for shift, changed in ((0, False), ([0.7, 0, 0], True)):
        for before in (lambda: first, lambda: iter(np.split(first, 4)), lambda: model):
            assert (pvalue(before(), iter(np.split(second + shift, 5))) < 0.01) == changed


@pytest.mark.slow
def test_files_sorted_by_class_keep_their_power():
    classes = np.repeat(3.0 * np.arange(4), 750)[:, None] * [1, 1, 0]
    assert pvalue(X + classes, Y + classes + [0, 0, 0.25]) < 0.01


def test_a_small_shift_in_one_of_ten_columns_is_detected():
    first, second = np.random.default_rng(2).standard_normal((2, 100_000, 10), dtype=np.float32)
    second[:, 3] += 0.05
    assert pvalue(first, second, n_frequencies=512) < 0.01


def test_changes_that_keep_the_mean_and_variance_are_detected():
    correlated = Y @ np.linalg.cholesky(0.7 * np.eye(3) + 0.3).T
    assert pvalue(X, correlated) < 0.01
    assert pvalue(X[:, :1], np.round(2 * Y[:, :1]) / 2) < 0.01


def test_the_statistic_is_the_unbiased_squared_mmd():
    A, B = X[:600], 1.2 * Y[:500] + 0.4
    result = sr.mmd_test(A, B, bandwidth=2, standardize=False, n_frequencies=4096, random_state=0)
    aa, bb, ab = (rbf_kernel(*pair, gamma=1 / 8) for pair in ((A, A), (B, B), (A, B)))
    exact = (aa.sum() - 600) / 600 / 599 + (bb.sum() - 500) / 500 / 499 - 2 * ab.mean()
    assert result.statistic == pytest.approx(exact, rel=0.04)
    assert result.distance == pytest.approx(np.sqrt(exact), rel=0.02)
    assert (result.n_samples, result.bandwidths) == ((600, 500), (2.0,))


def test_units_chunks_and_column_order_do_not_matter():
    plain = pvalue(X, Y + 0.03)
    assert pvalue(
        *(rows * [1e-5, 1, 1e6] + [0, 1.7e9, 0] for rows in (X, Y + 0.03))
    ) == pytest.approx(plain, abs=0.005)
    assert pvalue(da.from_array(X, chunks=701), da.from_array(Y + 0.03, chunks=(999, 2))) == plain
    first, second = (pd.DataFrame(rows, columns=list("abc")) for rows in (X, Y + 0.03))
    assert pvalue(first, second[list("cab")]) == plain


def test_weights_define_the_distribution():
    shifted = Y + np.array([0.4, 0, 0])
    undo = np.exp(-0.4 * shifted[:, 0])  # the likelihood ratio
    assert pvalue(X, shifted) < 0.01
    assert pvalue(X, shifted, sample_weight=(None, undo)) > 0.05


def test_batches_are_read_once():
    assert pvalue(iter(np.split(X, 3)), iter(np.split(Y + 0.3, 2))) < 0.01


def test_equal_rows_never_differ_and_unequal_constants_do():
    assert pvalue(X, X) > 0.5
    assert pvalue(np.full((100, 2), 0.1), np.full((300, 2), 0.1)) == 1
    assert pvalue(np.zeros((100, 2)), np.ones((300, 2))) < 0.01


@pytest.mark.parametrize(
    ("samples", "settings", "message"),
    [
        ((X, Y[:, :2]), {}, "3 columns but Y has 2"),
        ((X, Y[:1]), {}, "Y has too few rows"),
        ((X, Y[:0]), {}, "Y has 0 samples"),
        ((X, np.full((9, 3), np.nan)), {}, "NaN"),
        ((X, Y), {"sample_weight": np.ones(3000)}, "pair"),
        ((X, Y), {"n_resamples": 0}, "n_resamples"),
    ],
)
def test_bad_input_is_refused(samples, settings, message):
    with pytest.raises(ValueError, match=message):
        pvalue(*samples, **settings)


def test_sketches_need_the_same_frequencies():
    with pytest.raises(ValueError, match="like=first"):
        sr.mmd_test(sr.sketch(X), sr.sketch(Y))
