"""SpectralClustering finds shapes that k-means cannot, and keeps every estimator's promises."""

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import streamrff as sr

X, Y = make_moons(30_000, noise=0.06, random_state=0)


def model(k=2, **settings):
    return sr.SpectralClustering(k, random_state=0, **settings)


def with_strays():
    rows = X.copy()
    rows[:150] = np.random.default_rng(0).uniform(-6, 6, (150, 2))
    return rows, Y


@pytest.fixture(scope="module")
def fitted():
    return model().fit(X)


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_moons(60_000, noise=0.1, random_state=0),
        lambda: make_moons(400, noise=0.05, random_state=0),
        lambda: make_circles(20_000, noise=0.07, factor=0.5, random_state=0),
        lambda: make_blobs([6000, 1500, 300, 80], 50, random_state=0),
        with_strays,
    ],
    ids=["touching moons", "few rows", "rings", "unequal blobs", "strays"],
)
@pytest.mark.slow
def test_shapes_are_found_with_the_default_settings(make):
    rows, truth = make()
    assert adjusted_rand_score(truth, model(truth.max() + 1).fit(rows).labels_) > 0.98


def test_the_results_agree_and_new_rows_are_predicted(fitted):
    np.testing.assert_array_equal(fitted.cluster_sizes_, np.bincount(fitted.labels_))
    np.testing.assert_array_equal(fitted.predict(fitted.cell_centers_), fitted.cell_labels_)
    assert fitted.eigenvalues_[2] > 5 * fitted.eigenvalues_[1]
    rows, truth = make_moons(2000, noise=0.06, random_state=1)
    assert (
        adjusted_rand_score(truth, fitted.predict(da.from_array(rows, (300, 2))).compute()) > 0.99
    )
    assert len(sr.plots.clusters(fitted).collections[0].get_offsets()) == 512


@pytest.mark.slow
def test_chunks_merges_and_saved_files_give_the_same_clusters(fitted, tmp_path):
    fitted.save(tmp_path / "m")
    halves = [model().fit(part, like=sr.load(tmp_path / "m")) for part in np.split(X, 2)]
    lazy = model().fit(da.from_array(X, (7000, 2)), checkpoint=tmp_path / "c")
    for other in (lazy, sr.merge(halves), halves[0].partial_fit(X[15_000:])):
        np.testing.assert_array_equal(other.predict(X), fitted.labels_)
        # The sample read every chunk of the Dask array, and a checkpoint's pass reads them again.
        assert other.n_passes_ == (2 if other is lazy else 1)


@pytest.mark.slow
def test_units_and_lengths_can_be_ignored():
    assert adjusted_rand_score(Y, model(standardize=True).fit(X * [1e4, 1e-3]).labels_) > 0.99
    rays = np.c_[X, np.full(len(X), 3)] * np.geomspace(1e-3, 1e3, len(X))[:, None]
    assert adjusted_rand_score(Y, model(metric="cosine").fit(rays).labels_) > 0.99


@pytest.mark.filterwarnings("ignore:The pilot sample missed")
def test_rows_that_the_cells_do_not_cover_are_refused_and_empty_clusters_told():
    with pytest.raises(ValueError, match="far from the cells"):
        model().fit(X[:3000], like=model().fit(X[:3000][Y[:3000] == 0]))
    with pytest.warns(UserWarning, match="1 of the 3 clusters are empty"):
        assert model(3).fit(np.tile(X[:2], (20, 1))).cluster_sizes_.tolist() == [20, 20, 0]


@pytest.mark.parametrize(
    "settings", [{"n_cells": 1}, {"n_cells": 10**6}, {"metric": "l1"}, {"n_clusters": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        model().set_params(**settings).fit(X)


@parametrize_with_checks([model(3, n_cells=24)])
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)
