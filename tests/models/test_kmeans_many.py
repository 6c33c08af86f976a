"""k-means with many clusters: the sample's centres, the pass's exact step, and what follows."""

import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.base import clone

import streamrff as sr
from streamrff.storage.store import Store
from tests.engine.watched import Watched
from tests.fixtures.cases import Stop
from tests.models.blobs import blobs, excess, squared_error

pytestmark = pytest.mark.filterwarnings("error", "ignore:The pilot sample missed")
K = 120
X, CENTERS = blobs(50_000, K, 24, 2.0, heaviest=30)  # more than 120 centres want for a sample
X = X.astype(np.float32)
FEW = X[:20_000]  # these are all sampled


def model(k=K, **settings):
    return sr.CompressiveKMeans(k, **{"keep_sketch": False, "random_state": 0, **settings})


@pytest.fixture(scope="module")
def fitted():
    return model().fit(X)


def test_every_cluster_is_found_and_the_pass_is_an_exact_lloyd_step(fitted):
    assert excess(fitted, X, CENTERS) < 1.002
    start = fitted._state.design.centers
    labels = cdist(X, start.metric.restore(start.points)).argmin(axis=1)
    sizes = np.bincount(labels)
    means = pd.DataFrame(X, dtype=float).groupby(labels).mean().to_numpy()
    order = np.argsort(-sizes, kind="stable")
    np.testing.assert_allclose(fitted.cluster_centers_, means[order], atol=1e-9)
    np.testing.assert_array_equal(fitted.cluster_sizes_, sizes[order])
    np.testing.assert_array_equal(fitted.labels_, cdist(X, fitted.cluster_centers_).argmin(axis=1))
    assert fitted.inertia_ == pytest.approx(squared_error(X, fitted.cluster_centers_), rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"metric": "cosine"}, {"standardize": True}])
@pytest.mark.slow
def test_rows_that_all_fit_in_the_sample_get_exact_labels_sizes_and_inertia(settings):
    found = model(**settings).fit(FEW)
    np.testing.assert_array_equal(found.labels_, found.transform(FEW).argmin(axis=1))
    np.testing.assert_array_equal(found.cluster_sizes_, np.bincount(found.labels_))
    assert found.inertia_ == pytest.approx(-found.score(FEW))
    if "metric" in settings:
        np.testing.assert_allclose(np.linalg.norm(found.cluster_centers_, axis=1), 1)
        assert found.inertia_ < 1.005 * cdist(FEW, CENTERS, "cosine").min(axis=1).sum()


def test_labels_equal_predict_where_rows_lie_exactly_between_centres():
    rows = np.random.default_rng(0).integers(6, size=(400, 2)).astype(float)
    for k in (4, 9, 18):
        found = model(k).fit(rows)
        np.testing.assert_array_equal(found.labels_, found.predict(rows))


def test_sizes_count_rows_and_weights_count_weight():
    weight = np.where(FEW[:, 0] > 0, 5.0, 1.0) * (np.arange(len(FEW)) > 9)
    found = model().fit(FEW, sample_weight=weight)
    np.testing.assert_array_equal(found.cluster_sizes_, np.bincount(found.labels_[10:]))
    np.testing.assert_allclose(found.weights_, np.bincount(found.labels_, weight) / weight.sum())


@pytest.mark.slow
def test_the_result_is_the_same_on_any_threads_and_on_a_cluster(client):
    rows = blobs(36_000, K, 224, 0.5)[0].astype(np.float32)  # enough for steps to go to workers
    found, earlier = [], set(client.futures)  # other tests share the client
    for config in ({"scheduler": "synchronous"}, {"scheduler": "threads", "num_workers": 3}, {}):
        with dask.config.set(config):
            found.append(model().fit(da.from_array(rows, (9000, -1))).cluster_centers_)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-9)
    deadline = time.monotonic() + 30  # the client's own thread releases them
    while set(client.futures.copy()) - earlier:
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_a_checkpoint_resumes_without_drawing_the_sample_again(fitted, tmp_path, monkeypatch):
    store, write, saves = Watched(tmp_path / "x", X, 2500), Store.write, []

    def dying(self, *arguments):
        write(self, *arguments)
        saves.append(1)
        if len(saves) == 4:
            raise Stop

    with dask.config.set({"streamrff.checkpoint-interval": 0, "num_workers": 1}):
        with monkeypatch.context() as patch, pytest.raises(Stop):
            patch.setattr(Store, "write", dying)
            model().fit(store.array, checkpoint=tmp_path / "c")
        monkeypatch.setattr("streamrff.methods.cluster.kmeans_method.started", None)
        resumed = model().fit(store.array, checkpoint=tmp_path / "c")
    np.testing.assert_allclose(resumed.cluster_centers_, fitted.cluster_centers_, atol=1e-9)


@pytest.mark.slow
def test_data_that_fits_in_the_sample_is_read_once_for_all_the_models(tmp_path):
    store, alone = Watched(tmp_path, FEW, 2500), model().fit(FEW)
    together = sr.fit_together([model(), sr.KernelPCA(2, n_features=16)], store.array)[0]
    assert set(store.reads().values()) == {1}
    np.testing.assert_allclose(together.cluster_centers_, alone.cluster_centers_, atol=1e-9)
    assert model().plan(store.array).sample_rows == len(FEW)


@pytest.mark.slow
def test_like_shares_the_centres_so_that_parts_add_up(fitted, tmp_path):
    fitted.save(tmp_path / "m")
    first, *rest = (model().fit(part, like=sr.load(tmp_path / "m")) for part in np.split(X, 2))
    for whole in (sr.merge([first, *rest]), first.partial_fit(X[25_000:])):
        np.testing.assert_allclose(whole.cluster_centers_, fitted.cluster_centers_, atol=1e-9)
        np.testing.assert_array_equal(whole.cluster_sizes_, fitted.cluster_sizes_)


@pytest.mark.slow
def test_like_with_another_k_finds_its_own_centres(fitted):
    found = model(10).fit(X, like=fitted)
    assert excess(found, X, model(10).fit(X).cluster_centers_) < 1.02
    assert found.cluster_sizes_.sum() == len(X)
    np.testing.assert_allclose(found.cluster_sizes_, np.bincount(found.labels_), rtol=0.05)


@pytest.mark.slow
def test_a_stream_that_is_sorted_by_cluster_finds_the_late_ones():
    ordered = X[np.argsort(cdist(X, CENTERS).argmin(axis=1), kind="stable")]
    assert excess(model().fit(iter(np.split(ordered, 10))), X, CENTERS) < 1.01


def test_far_rows_that_the_sample_missed_get_centres_and_exact_counts(fitted):
    far = np.repeat([[1e3], [-1e7]], [3, 5], axis=0) + X[:8]
    found = model().fit(np.vstack([X, far]), like=fitted)
    assert found.cluster_sizes_[-2:].tolist() == [5, 3]
    np.testing.assert_allclose(found.cluster_centers_[-1], far[:3].mean(axis=0))
    assert excess(found, X, CENTERS) < 1.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_thin_sample_refuses_other_clusters_and_takes_noisier_rows():
    rows, centers = blobs(2400, K, 2048, 2.0)  # so wide that the pass samples four a cluster
    rows = rows.astype(np.float32)
    first = model().fit(rows)
    with pytest.raises(ValueError, match="do not suit these rows"):
        model().fit(rows[:, ::-1], like=first)
    noisier = rows + np.random.default_rng(1).standard_normal(rows.shape, np.float32)
    assert excess(model().fit(noisier, like=first), noisier, centers) < 1.01


def test_many_more_clusters_than_distinct_rows():
    rows = np.tile(X[:150, :16], (100, 1))
    with pytest.warns(UserWarning, match="150 of the 300 clusters are empty"):
        assert model(300).fit(rows).inertia_ < 1e-12


@pytest.mark.slow
def test_the_sketch_shrinks_where_it_could_not_decode():
    rows = blobs(3000, 30, 64, 1.0)[0]
    found = model(200, keep_sketch=True).fit(rows)
    sketch = found.sketch_
    assert (sketch.max_clusters, sketch.n_samples) == (30, 3000)
    np.testing.assert_allclose(
        sketch.values, np.exp(1j * rows @ sketch.frequencies.T).mean(0), atol=1e-5
    )
    assert found.residual_ < 2 * found.noise_floor_


@pytest.mark.slow
def test_without_a_sketch_the_errors_name_the_cure(fitted):
    for name in ("sketch_", "residual_", "noise_floor_"):
        with pytest.raises(AttributeError, match="keep_sketch=True"):
            getattr(fitted, name)
    with pytest.raises(ValueError, match="keep_sketch=True"):
        sr.sketch(X, like=fitted)
    with pytest.raises(ValueError, match="keep_sketch"):
        clone(fitted).set_params(keep_sketch="no").fit(X)
    assert len(sr.plots.clusters(fitted).collections[1].get_offsets()) == K


def test_exemplars_are_each_clusters_nearest_rows_for_any_input(fitted, tmp_path):
    rows = X[:600].copy()
    distances = cdist(rows, fitted.cluster_centers_)
    expected = np.full((K, 3), -1)
    for label in range(K):
        own = np.flatnonzero(distances.argmin(axis=1) == label)
        nearest = own[np.argsort(distances[own, label])][:3]
        expected[label, : len(nearest)] = nearest
    pd.DataFrame(rows).add_prefix("x").to_csv(tmp_path / "x.csv", index=False)
    for data in (rows, da.from_array(rows, (70, 24)), iter(np.split(rows, 6)), tmp_path / "x.csv"):
        np.testing.assert_array_equal(fitted.exemplars(data, n=3), expected)
    with pytest.raises(ValueError, match="n must be"):
        fitted.exemplars(rows, 0)


@pytest.mark.slow
def test_exemplars_keep_the_ids_of_their_own_rows_by_every_route(tmp_path):
    table = pd.DataFrame(X[:600, :3], columns=list("abc")).astype(float)
    found = model(4).fit(table)
    distances = cdist(table, found.cluster_centers_)
    table["cluster"], table["distance"] = distances.argmin(axis=1), distances.min(axis=1)
    table["id"], table["code"] = 2**60 + np.arange(600), [f"{i:04}" for i in range(600)]
    names = ["cluster", "distance", "id", "code"]
    expected = table.sort_values(names[:2]).groupby("cluster").head(3)[names].reset_index(drop=True)
    table = table.drop(columns=names[:2])
    for kind in ("parquet", "csv"):
        (tmp_path / kind).mkdir()
        for i in range(12):  # 10 comes before 2 in one order of names, and after it in another
            getattr(table[i::12], f"to_{kind}")(tmp_path / kind / f"{i}.{kind}", index=False)
    batches = iter([table[:250], table[250:]])
    for data in (table, tmp_path / "parquet", tmp_path / "csv", dd.from_pandas(table, 5), batches):
        got = found.exemplars(data, n=3, keep=["id", "code"])
        pd.testing.assert_frame_equal(got, expected, check_dtype=False, atol=1e-6)
        assert got.id.tolist() == expected.id.tolist()
    for keep, message in (("name", "name"), ("cluster", "its own column"), (3, "keep must be")):
        with pytest.raises(ValueError, match=message):
            found.exemplars(table, keep=keep)


def test_exemplars_of_a_field_keep_its_coordinates():
    time = pd.date_range("2001", periods=200)
    field = xr.DataArray(X[:200, :3], {"time": time}, ("time", "x"), name="t")
    found = model(2).fit(field)
    nearest = cdist(X[:200, :3], found.cluster_centers_).argmin(axis=0)
    assert found.exemplars(field, n=1, keep="time").time.tolist() == time[nearest].tolist()


def test_a_centre_that_the_pass_gives_no_row_goes_where_it_is_of_use(fitted):
    rows = X[fitted.labels_ != K - 1]
    found = model().fit(rows, like=fitted)
    assert found.cluster_sizes_.sum() == len(rows)
    assert np.bincount(found.labels_, minlength=K).min() > 0
    assert excess(found, rows, fitted.cluster_centers_) < 1
    np.testing.assert_allclose(
        found.weights_ @ found.cluster_centers_, rows.mean(0, float), 0, 1e-3
    )
