"""Given centres, bounded sizes, and random rows of each cluster."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import streamrff as sr

CENTERS = np.array([[0.0, 0], [9, 0], [0, 9], [9, 9]])


def blobs(n, shares=(0.1, 0.2, 0.6, 0.1), seed=0):
    rng = np.random.default_rng(seed)
    return CENTERS[rng.choice(4, n, p=shares)] + rng.normal(size=(n, 2))


@pytest.mark.parametrize("n", [3000, 60_000])
def test_given_centres_keep_their_order(n):
    model = sr.CompressiveKMeans(4, init=CENTERS + 1, random_state=0).fit(X := blobs(n))
    np.testing.assert_allclose(model.cluster_centers_, CENTERS, atol=0.2)
    np.testing.assert_array_equal(model.labels_, cdist(X, model.cluster_centers_).argmin(axis=1))


def test_given_centres_descend_to_lloyds_own_optimum():
    X, start = blobs(4000), np.array([[-1.0, 9], [1, 9], [4, 0], [9, 9]])
    model = sr.CompressiveKMeans(4, init=start, random_state=0).fit(X)
    assert model.inertia_ == pytest.approx(KMeans(4, init=start).fit(X).inertia_, rel=0.01)
    assert model.inertia_ > 2 * sr.CompressiveKMeans(4, random_state=0).fit(X).inertia_


def test_a_given_centre_with_no_rows_gets_some():
    start = np.vstack([CENTERS[:3], [[1e3, 1e3]]])
    model = sr.CompressiveKMeans(4, init=start, random_state=0).fit(blobs(3000))
    assert cdist(CENTERS, model.cluster_centers_).min(axis=1).max() < 0.2


def test_given_centres_go_by_name_and_serve_a_sketch(tmp_path):
    table = pd.DataFrame(blobs(5000) * [1, 3], columns=["a", "b"])
    start = pd.DataFrame(CENTERS * [1, 3], columns=["a", "b"])
    model = sr.CompressiveKMeans(4, init=start[["b", "a"]], standardize=True, random_state=0)
    np.testing.assert_allclose(model.fit(table).patterns(), start, atol=0.5)
    model.save(tmp_path / "m.zarr")
    more = sr.load(tmp_path / "m.zarr").partial_fit(table + 0.01)
    np.testing.assert_allclose(more.patterns(), start, atol=0.5)
    sketch = sr.sketch(table, max_clusters=4, standardize=True, random_state=0)
    np.testing.assert_allclose(model.fit(sketch).patterns(), start, atol=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"init": CENTERS}, "Pass n_clusters=4"),
        ({"init": "k-means++"}, "matrix of finite numbers"),
        ({"n_clusters": 4, "init": np.eye(4)}, "init has 4 columns"),
        ({"balance": 0.9}, "at least 1.01"),
        ({"balance": "1.5"}, "at least 1.01"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        sr.CompressiveKMeans(**settings).fit(blobs(100))


@pytest.mark.parametrize(
    ("n", "d", "k", "balance"),
    [(40, 2, 4, 1.01), (3000, 2, 12, 1.5), (3000, 20, 30, 1.05), (300_000, 3, 10, 1.1)],
)
def test_no_cluster_is_above_the_bound(n, d, k, balance):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(n, d)) * rng.lognormal(size=(n, 1))
    model = sr.CompressiveKMeans(k, balance=balance, random_state=0).fit(
        da.from_array(X, (70_000, -1))
    )
    labels = pickle.loads(pickle.dumps(model)).predict(X)
    np.testing.assert_array_equal(np.bincount(labels, minlength=k), model.cluster_sizes_)
    assert model.cluster_sizes_.max() <= balance * n / k
    assert model.inertia_ == pytest.approx(np.sum((X - model.cluster_centers_[labels]) ** 2))


def core_and_halo(n, d, rng):
    return rng.normal(size=(n, d)) * np.where(rng.random((n, 1)) < 0.8, 0.01, 5)


@pytest.mark.parametrize(
    ("make", "k", "settings"),
    [
        (lambda rng: core_and_halo(4000, 4, rng), 30, {"balance": 1.5}),
        (lambda rng: core_and_halo(40_000, 2, rng), 20, {"balance": 1.1}),
        (lambda rng: core_and_halo(4000, 16, rng) + 1, 20, {"balance": 1.5, "metric": "cosine"}),
        (lambda rng: core_and_halo(4000, 8, rng), 8, {"balance": 1.5, "init": np.eye(8)}),
        (lambda rng: rng.standard_cauchy((4000, 8)), 40, {"balance": 1.5}),
        (lambda rng: rng.lognormal(0, 2, (4000, 1)), 20, {"balance": 1.2}),
    ],
)
def test_the_bound_holds_for_rows_of_many_scales(make, k, settings):
    X = make(np.random.default_rng(0))
    model = sr.CompressiveKMeans(k, random_state=0, **settings).fit(X)
    assert np.bincount(model.predict(X)).max() <= settings["balance"] * len(X) / k
    assert model.n_passes_ <= 14


def test_the_bounded_labels_are_near_the_best_for_their_centres():
    X = blobs(400)
    model = sr.CompressiveKMeans(4, balance=1.2, random_state=0).fit(X)
    costs = np.repeat(cdist(X, model.cluster_centers_, "sqeuclidean"), 120, axis=1)
    assert model.inertia_ <= 1.1 * costs[linear_sum_assignment(costs)].sum()


def test_the_bound_is_on_weight_and_is_saved_and_exported(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    X = blobs(3000)
    weight = 1 + 3 * (X[:, 0] > 5)
    model = sr.CompressiveKMeans(4, balance=1.05, random_state=0).fit(X, sample_weight=weight)
    assert np.bincount(model.labels_, weight).max() <= 1.05 * weight.sum() / 4
    assert (model.labels_ != model.transform(X).argmin(axis=1)).any()
    model.save(tmp_path / "m.zarr")
    np.testing.assert_array_equal(sr.load(tmp_path / "m.zarr").predict(X), model.labels_)
    model.export_onnx(tmp_path / "m.onnx")
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    feeds = dict(
        zip(
            (i.name for i in session.get_inputs()),
            np.hsplit(X, len(session.get_inputs())),
            strict=True,
        )
    )
    np.testing.assert_array_equal(session.run(None, feeds)[0], model.labels_)


def test_a_bound_that_cannot_hold_is_refused():
    X = blobs(1000)
    model = sr.CompressiveKMeans(4, balance=1.5, random_state=0)
    with pytest.raises(ValueError, match="reads the rows again"):
        model.partial_fit(X)
    with pytest.raises(ValueError, match="reads the rows again"):
        model.fit(iter([X]))
    X[:500] = 0
    with pytest.raises(ValueError, match="Equal rows cannot be divided"):
        model.fit(X)


def test_sampled_rows_are_a_fair_draw_from_each_cluster():
    table = pd.DataFrame(blobs(4000, (0.005, 0.295, 0.4, 0.3)), columns=["a", "b"])
    model = sr.CompressiveKMeans(4, random_state=0).fit(table)
    table["id"] = np.arange(4000)
    drawn = model.sample_rows(table, 300, keep="id")
    assert list(drawn) == ["cluster", "distance", "id"] and drawn.id.is_unique
    np.testing.assert_array_equal(drawn.cluster, model.labels_[drawn.id])
    np.testing.assert_array_equal(np.bincount(drawn.cluster), model.cluster_sizes_.clip(max=300))
    distances = model.transform(table[["a", "b"]]).min(axis=1)
    np.testing.assert_allclose(drawn.distance, distances[drawn.id])
    assert stats.ks_2samp(drawn.distance, distances).pvalue > 0.01
    assert stats.kstest(drawn.id / 4000, "uniform").pvalue > 0.01
    assert sorted(model.sample_rows(table, 10**9, keep="id").id) == list(range(4000))
    with pytest.raises(ValueError, match=f"pass n={model.cluster_sizes_.max()}"):
        model.sample_rows(table[["a", "b"]], 10**10)
    numbers = model.sample_rows(table[["a", "b"]], 300)
    np.testing.assert_array_equal(numbers[numbers >= 0], drawn.id)
    assert set(model.sample_rows(table, 300, keep="id", random_state=1).id) != set(drawn.id)


@pytest.mark.parametrize("kind", [sr.CompressiveKMeans, sr.CompressiveGaussianMixture])
def test_a_fit_makes_a_sketch_only_if_asked(kind):
    X = blobs(2000)
    with pytest.raises(AttributeError, match="keep_sketch=True"):
        _ = kind(4, random_state=0).fit(X).sketch_
    for asked in ({"keep_sketch": True}, {"n_frequencies": 256}):
        assert kind(4, random_state=0, **asked).fit(X).sketch_.n_samples == 2000
