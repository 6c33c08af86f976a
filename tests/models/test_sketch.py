import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics.pairwise import rbf_kernel

import streamrff as sr
from streamrff.core.saved import SCHEMAS
from streamrff.storage.store import Store
from tests.models.blobs import blobs, excess

X, CENTERS = blobs()
WHOLE = sr.sketch(X, max_clusters=8, random_state=0)


def assert_sketches(sketch, rows, weight=None):
    waves = np.exp(1j * rows @ sketch.frequencies.T)
    mean = np.average(rows, axis=0, weights=weight)
    np.testing.assert_allclose(sketch.values, np.average(waves, axis=0, weights=weight), atol=2e-5)
    np.testing.assert_allclose(sketch.mean, mean, atol=1e-9)
    variance = np.average((rows - mean) ** 2, axis=0, weights=weight)
    np.testing.assert_allclose(sketch.variance, variance, rtol=1e-7, atol=1e-7)
    assert sketch.n_samples == len(rows)


@pytest.mark.parametrize(
    ("d", "options"),
    [
        (3, {}),
        (3, {"standardize": True}),
        (3, {"sampling": "iid", "n_frequencies": 77}),
        (3, {"bandwidth": [1.0, 20.0, 300.0]}),
        (100, {"max_clusters": 5}),
    ],
)
def test_values_are_the_weighted_mean_of_waves_in_the_datas_units(d, options):
    rows = blobs(800, d=d)[0] * np.geomspace(1, 100, d) + 500
    weight = np.random.default_rng(0).exponential(size=800)
    assert_sketches(sr.sketch(rows, sample_weight=weight, random_state=0, **options), rows, weight)


def test_a_cosine_sketch_is_of_unit_rows():
    sketch = sr.sketch(X, metric="cosine", random_state=0)
    assert_sketches(sketch, X / np.linalg.norm(X, axis=1, keepdims=True))


@pytest.mark.parametrize("sampling", ["auto", "iid", "orthogonal"])
def test_a_numeric_bandwidth_draws_from_that_gaussian_kernel(sampling):
    sketch = sr.sketch(X[:50], bandwidth=4, n_frequencies=3000, sampling=sampling, random_state=0)
    assert sketch.frequencies.shape == (3000, 3)
    assert stats.kstest(4 * sketch.frequencies[:, 1], "norm").pvalue > 0.01


@settings(max_examples=4)
@given(st.integers(1, len(X) - 20))
def test_sums_and_differences_are_sketches_of_the_right_rows(cut):
    head, tail = (sr.sketch(part, like=WHOLE) for part in np.split(X, [cut]))
    assert_sketches(head + tail, X)
    assert_sketches(WHOLE - head, X[cut:])


def test_decay_scales_the_old_rows_weights():
    old, new = sr.sketch(X[:1000], like=WHOLE), sr.sketch(X[1000:] + 3, like=WHOLE)
    weight, rows = np.repeat([0.25, 1], [1000, 2000]), np.vstack([X[:1000], X[1000:] + 3])
    for faded in (
        old.decay(0.25) + new,
        sum([np.float64(0.25) * old, new]),
        sr.merge([old * 0.25, new]),
    ):
        assert_sketches(faded, rows, weight)
        assert faded.total_weight == 2250
    assert old.total_weight == 1000


def test_a_sliding_window_forgets_the_clusters_that_left():
    gone, _ = blobs(k=3, seed=5)
    first = sr.sketch(gone, like=WHOLE)
    model = sr.CompressiveKMeans(5, random_state=0).fit(first + WHOLE - first)
    assert excess(model, X, CENTERS) < 1.01


def test_counts_stay_exact_past_two_to_the_31():
    moments = replace(WHOLE._rows.moments, n_samples=2**40 + 1)
    huge = sr.Sketch(WHOLE._setup, replace(WHOLE._rows, moments=moments))
    assert (huge + WHOLE).n_samples == 2**40 + 1 + len(X)


@pytest.fixture(params=["arrays", "files", "saved"])
def day(request, tmp_path):
    """Sketches a fifth of the rows afresh on each call."""

    def sketch(index):
        rows = X[index::5]
        if request.param != "arrays":
            np.save(rows := tmp_path / f"{index}.npy", X[index::5])
        found = sr.sketch(rows, like=WHOLE)
        if request.param == "saved":
            found.save(tmp_path / f"{index}.zarr")
            return sr.load(tmp_path / f"{index}.zarr")
        return found

    return sketch


def test_a_day_goes_in_once_and_comes_out_once(day):
    days = [day(i) for i in range(5)]
    week = sr.merge(days[:4])
    for twice in (
        lambda: week + day(2),
        lambda: days[0] + days[0],
        lambda: week.decay(0.5) + (days[4] + days[3]),
        lambda: sr.CompressiveKMeans(2).partial_fit(week).partial_fit(days[1]),
    ):
        with pytest.raises(ValueError, match="count twice"):
            twice()
    rest = week - day(1)
    with pytest.raises(ValueError, match="already taken out"):
        rest - days[1]
    with pytest.raises(ValueError, match=r"not part of this sum|not among the files"):
        week - days[4]
    with pytest.raises(ValueError, match=r"not as it was|not among the files"):
        week - (days[3] + days[4])
    assert_sketches(rest + days[1] - (days[2] + days[1]), np.vstack([X[::5], X[3::5]]))


def test_a_day_leaves_as_it_has_decayed(day):
    days = [day(i) for i in range(3)]
    total = (days[0].decay(0.3) + days[1]).decay(0.5) + days[2]
    rows, weight = np.vstack([X[1::5], X[2::5]]), np.repeat([0.5, 1], 600)
    for part in (days[0], days[0].decay(0.15)):
        assert_sketches(total - part, rows, weight)
    with pytest.raises(ValueError, match="different factors"):
        total - (days[0] + days[1])


def test_a_window_that_an_earlier_format_saved_slides_on(day):
    days = [day(i) for i in range(5)]
    first, second, window = (
        sr.Sketch(one._setup, one._rows) for one in (*days[:2], sr.merge(days[:3]))
    )
    window = window - first + days[3] - second + days[4]
    assert_sketches(window, np.vstack([X[2::5], X[3::5], X[4::5]]))
    with pytest.raises(ValueError, match="already taken out"):
        window - second


def test_some_rows_of_one_pass_leave_once():
    head = sr.sketch(X[:500], like=WHOLE)
    with pytest.raises(ValueError, match="already taken out"):
        WHOLE - head - head
    with pytest.raises(ValueError, match="not as it was"):
        WHOLE - head + sr.sketch(X + 1, like=WHOLE) - WHOLE


def test_the_distance_is_the_gaussian_kernels_mmd():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(300, 2)), rng.normal(0.5, 1.3, size=(200, 2))
    first = sr.sketch(A, bandwidth=1.5, n_frequencies=4000, random_state=0)
    second = sr.sketch(B, like=first)
    aa, bb, ab = (rbf_kernel(*pair, gamma=0.5 / 1.5**2) for pair in ((A, A), (B, B), (A, B)))
    assert first.mmd(second) ** 2 == pytest.approx(aa.mean() + bb.mean() - 2 * ab.mean(), rel=0.01)
    unbiased = (aa.sum() - 300) / 300 / 299 + (bb.sum() - 200) / 200 / 199 - 2 * ab.mean()
    assert first.mmd(second, debias=True) ** 2 == pytest.approx(unbiased, rel=0.01)


def test_chunking_does_not_change_a_sketch():
    chunked = sr.sketch(da.from_array(X, chunks=(377, 2)), max_clusters=8, random_state=0)
    np.testing.assert_array_equal(chunked.frequencies, WHOLE.frequencies)
    assert chunked.mmd(WHOLE) < 1e-6


def test_columns_are_matched_by_name():
    table = pd.DataFrame(X, columns=["a", "b", "c"])
    first = sr.sketch(table, random_state=0)
    assert first.columns == ("a", "b", "c")
    assert first.mmd(sr.sketch(table[["c", "a", "b"]], like=first)) < 1e-6


def test_a_saved_sketch_adds_and_holds_no_row(tmp_path):
    rows = np.vstack([X, [[500, -400, 0.123]]])  # alone in its cluster, so its centre is a row
    sketch = sr.CompressiveKMeans(6, keep_sketch=True, random_state=0).fit(rows).sketch_
    sketch.save(tmp_path / "s.zarr")
    for copy in (sr.load(tmp_path / "s.zarr"), pickle.loads(pickle.dumps(sketch))):
        assert_sketches(copy + sr.sketch(X[:99] + 1, like=copy), np.vstack([rows, X[:99] + 1]))
        assert copy._rows.moments.high[0] > 500
    with pytest.raises(ValueError, match="so few would give them away"):
        sr.sketch(X[:3], like=sketch).save(tmp_path / "few.zarr")
    arrays = SCHEMAS.flatten(Store(tmp_path / "s.zarr").read()[1])[1]
    assert max(len(a) for a in arrays if a.ndim == 2) == sketch.n_frequencies
    assert not any(np.isclose(a, 0.123, atol=1e-9).any() for a in arrays)


def test_the_automatic_size_follows_k_and_d_and_stays_small():
    narrow, wide = blobs(k=8, d=8, spread=5)[0], blobs(1000, k=8, d=500, spread=1)[0]
    assert sr.sketch(narrow, max_clusters=8, random_state=0).n_frequencies <= 400
    assert sr.sketch(narrow, max_clusters=40, random_state=0).n_frequencies >= 3 * 40 * 8
    assert sr.sketch(wide, max_clusters=8, random_state=0).n_frequencies < 1000


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: WHOLE + sr.sketch(X, max_clusters=8, random_state=1), "like="),
        (lambda: WHOLE.mmd(sr.sketch(X, random_state=0)), "like="),
        (lambda: WHOLE - WHOLE, "leaves nothing"),
        (lambda: WHOLE - sr.sketch(X[:100] + 50, like=WHOLE), "not part"),
        (lambda: WHOLE - sr.sketch(np.tile(X[0], (2900, 1)), like=WHOLE), "not part"),
        (lambda: WHOLE.decay(0), "factor"),
        (lambda: WHOLE.decay(1e-300), "range"),
        (lambda: sr.sketch(X, like=WHOLE, n_frequencies=10), "n_frequencies=10 contradicts"),
        (lambda: sr.sketch(X[:, :2], like=WHOLE), "2 features"),
        (lambda: sr.sketch(X, like="monday"), "like="),
        (lambda: sr.sketch(X, max_clusters=0), "max_clusters"),
        (lambda: sr.sketch(X, sampling="box"), "sampling"),
        (lambda: sr.sketch(X, metric="cosine", standardize=True), "angles"),
        (lambda: sr.sketch(X, n_frequencies=10**10), "n_frequencies"),
    ],
)
def test_misuse_is_refused_with_the_cure(action, message):
    with pytest.raises(ValueError, match=message):
        action()
