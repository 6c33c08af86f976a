"""CompressiveKMeans as an estimator."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import streamrff as sr
from tests.models.blobs import blobs, excess, squared_error

X, CENTERS = blobs()
MANY, MANY_CENTERS = blobs(60_000)  # more than the sample holds


def model(k=5, **settings):
    return sr.CompressiveKMeans(k, random_state=0, **settings)


def test_outputs_follow_from_the_centres():
    fitted, weight = model().fit(X), np.linspace(0, 2, len(X))
    distances = cdist(X, fitted.cluster_centers_)
    np.testing.assert_allclose(fitted.transform(X), distances, atol=1e-9)
    np.testing.assert_array_equal(fitted.labels_, distances.argmin(axis=1))
    np.testing.assert_allclose(fitted.weights_, np.bincount(fitted.labels_) / len(X))
    assert fitted.inertia_ == pytest.approx(squared_error(X, fitted.cluster_centers_))
    expected = squared_error(X, fitted.cluster_centers_, weight)
    assert fitted.score(X, sample_weight=weight) == pytest.approx(-expected)


def test_dask_input_gives_the_same_centres_and_lazy_output():
    lazy = da.from_array(MANY, chunks=(7000, 3))
    fitted = model().fit(lazy)
    assert fitted.n_passes_ == 2  # the sample reads every chunk, and then the pass does
    np.testing.assert_allclose(
        fitted.cluster_centers_, model().fit(MANY).cluster_centers_, atol=0.01
    )
    labels = fitted.predict(lazy)
    assert isinstance(labels, da.Array)
    np.testing.assert_array_equal(labels, cdist(MANY, fitted.cluster_centers_).argmin(axis=1))
    with pytest.raises(AttributeError, match="predict"):
        _ = fitted.labels_


@pytest.mark.slow
def test_the_pass_makes_centres_better_than_the_sample_alone_could():
    rows, centers = blobs(400_000, k=8, d=8)
    assert excess(model(8).fit(rows), rows, centers) - 1 < 0.5 * 8 / 24576


def test_refining_takes_exact_lloyd_steps():
    rows = np.random.default_rng(0).random((40_000, 2))
    start, refined = model().fit(rows), model(refine=3).fit(rows)
    peer = KMeans(5, init=start.cluster_centers_, n_init=1, max_iter=3, tol=0).fit(rows)
    np.testing.assert_allclose(refined.cluster_centers_, peer.cluster_centers_, atol=1e-9)
    assert refined.n_passes_ == 4
    assert refined.inertia_ == pytest.approx(peer.inertia_, rel=1e-4)


@pytest.mark.parametrize("from_sketch", [False, True])
@pytest.mark.slow
def test_standardizing_finds_clusters_in_mixed_units(from_sketch):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=30_000)
    table = pd.DataFrame({"income": rng.normal(5e4, 1e4, 30_000)})
    table["rate"] = 1e-3 * (labels + 0.05 * rng.normal(size=30_000))
    table["age"] = 10 * (labels % 2 + 0.05 * rng.normal(size=30_000))
    source = (
        sr.sketch(table, max_clusters=3, standardize=True, random_state=0) if from_sketch else table
    )
    fitted = model(3, standardize=True).fit(source)
    assert adjusted_rand_score(labels, fitted.predict(table)) > 0.999
    np.testing.assert_allclose(np.sort(fitted.cluster_centers_[:, 1]), [0, 1e-3, 2e-3], atol=2e-5)
    spread = table.std(ddof=0).to_numpy()
    assert -fitted.score(table) == pytest.approx(
        squared_error(table / spread, fitted.cluster_centers_ / spread)
    )


@pytest.mark.parametrize("d", [6, 200])
@pytest.mark.parametrize("from_sketch", [False, True])
def test_the_cosine_metric_ignores_length(d, from_sketch):
    rng = np.random.default_rng(1)
    labels = rng.integers(4, size=2000)
    rows = (np.eye(d)[labels] + 0.3 * rng.normal(size=(2000, d)) / np.sqrt(d)) * 10 ** rng.uniform(
        -3, 3, (2000, 1)
    )
    source = (
        sr.sketch(rows, max_clusters=4, metric="cosine", random_state=0) if from_sketch else rows
    )
    fitted = model(4, metric="cosine").fit(source)
    distances = cdist(rows, fitted.cluster_centers_, "cosine")
    assert adjusted_rand_score(labels, fitted.predict(rows)) == 1
    np.testing.assert_allclose(np.linalg.norm(fitted.cluster_centers_, axis=1), 1)
    np.testing.assert_allclose(fitted.transform(rows), distances, atol=1e-9)
    assert -fitted.score(rows) == pytest.approx(distances.min(axis=1).sum())
    assert fitted.inertia_ == pytest.approx(distances.min(axis=1).sum(), rel=0.05)


def test_batches_sorted_by_cluster_give_a_good_model():
    ordered = MANY[np.argsort(cdist(MANY, MANY_CENTERS).argmin(axis=1), kind="stable")]
    streamed = model()
    for batch in np.split(ordered, [1, 10, 17_000, 40_000]):
        streamed.partial_fit(batch)
    assert excess(streamed, MANY, MANY_CENTERS) < 1.01


@pytest.mark.slow
def test_sites_merge_through_a_model_or_a_sketch():
    first = model(keep_sketch=True).fit(MANY[:30_000])
    for shared in (first, first.sketch_):
        merged = sr.merge([model().fit(part, like=shared) for part in np.split(MANY, 2)])
        assert merged.n_samples_seen_ == len(MANY)
        assert excess(merged, MANY, MANY_CENTERS) < 1.001


@pytest.mark.slow
def test_partial_fit_adds_sketches_and_rows():
    first = sr.sketch(X[:1000], max_clusters=5, random_state=0)
    fitted = model().partial_fit(first).partial_fit(sr.sketch(X[1000:2000], like=first))
    assert fitted.partial_fit(X[2000:]).sketch_.mmd(sr.sketch(X, like=first)) < 1e-6
    assert excess(fitted, X, CENTERS) < 1.01


@pytest.mark.parametrize("from_sketch", [False, True])
@pytest.mark.slow
def test_a_saved_model_predicts_and_keeps_its_sketch(tmp_path, from_sketch):
    source = sr.sketch(X, max_clusters=8, random_state=0) if from_sketch else X
    fitted = model("auto", max_clusters=8).fit(source)
    fitted.save(tmp_path / "m.zarr")
    loaded = sr.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(loaded.predict(X), fitted.predict(X))
    np.testing.assert_array_equal(loaded.cluster_choice_["score"], fitted.cluster_choice_["score"])
    assert (loaded.sketch_ + sr.sketch(X + 1, like=fitted)).n_samples == 2 * len(X)
    assert loaded.n_passes_ == (0 if from_sketch else 1)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_centres():
    sketch = sr.sketch(X, max_clusters=7, random_state=0)
    np.testing.assert_array_equal(*(model(7).fit(sketch).cluster_centers_ for _ in range(2)))


def test_rows_with_gaps_get_no_cluster():
    rows = X.copy()
    rows[5, 1] = np.nan
    assert np.flatnonzero(model(missing="drop").fit(rows).labels_ == -1).tolist() == [5]


@pytest.mark.parametrize(
    ("settings", "source", "message"),
    [
        ({"k": 0}, X, "n_clusters"),
        ({"k": 2.5}, X, "n_clusters"),
        ({"k": 9}, X[:4], "n_samples=4"),
        ({"max_clusters": 3}, X, "exceeds max_clusters"),
        ({"metric": "l1"}, X, "metric"),
        ({"refine": -1}, X, "refine"),
        ({"bandwidth": 0}, X, "bandwidth"),
        ({"bandwidth": [1, 2]}, X, "bandwidth"),
        ({"refine": 1}, None, "refine=1"),
        ({"standardize": True}, None, "standardize=True"),
        ({"metric": "cosine"}, None, "cosine"),
    ],
)
def test_bad_settings_are_refused(settings, source, message):
    with pytest.raises(ValueError, match=message):
        model(**settings).fit(sr.sketch(X[:50]) if source is None else source)
