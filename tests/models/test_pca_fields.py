"""Kernel PCA of images and gridded fields."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from scipy.sparse.linalg import eigsh
from sklearn import decomposition
from sklearn.metrics.pairwise import rbf_kernel

import streamrff as sr


def pca(n_components=4, **settings):
    defaults = {"sample_dims": "time", "fit_inverse_transform": True, "n_features": 1024}
    return sr.KernelPCA(n_components, random_state=0, **defaults | settings)


@pytest.mark.slow
def test_fashion_mnist_variances_are_within_3_percent_of_exact(shared_data):
    # One seed; the benchmark runs five.
    X = np.load(shared_data("fashion_mnist_10k.npz"))["images"][:5000].reshape(5000, -1)
    model = sr.KernelPCA(10, n_features=8192, random_state=0).fit(X)
    K = rbf_kernel(X.astype(np.float32), gamma=0.5 / model.bandwidth_**2)
    K -= K.mean(axis=0)
    K -= K.mean(axis=1, keepdims=True)
    exact = eigsh(K, 10, tol=1e-5, v0=X[:, 400].astype(np.float32))[0][::-1] / 4999
    np.testing.assert_allclose(model.explained_variance_, exact, rtol=0.03)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.slow
def test_ostia_comes_out_labelled_with_land_missing(shared_data, chunks):
    with xr.open_dataset(shared_data("ostia_monthly.nc"), chunks=chunks) as data:
        model = pca(10, column_weights="coslat").fit(data)
        scores = model.transform(data)
        rebuilt = model.inverse_transform(scores)["surface_temperature"]
        assert bool(scores.chunks) == bool(rebuilt.chunks) == (chunks is not None)
        field, rebuilt = data["surface_temperature"].compute(), rebuilt.compute()
        assert model.reconstruction_error(data).time.equals(scores.time)
    assert scores.dims == ("time", "component")
    assert scores.indexes["time"].equals(field.indexes["time"])
    assert rebuilt.dims == field.dims and rebuilt.attrs["units"] == "K"
    xr.align(rebuilt, field, join="exact")
    np.testing.assert_array_equal(rebuilt.isnull(), field.isnull())
    assert ((rebuilt - field) ** 2).mean() < 0.2 * field.var("time").mean()
    maps = model.patterns()["surface_temperature"]
    assert maps.dims == ("component", "latitude", "longitude")
    assert (maps.isnull().sum(["latitude", "longitude"]) == 2055).all()


@pytest.mark.slow
def test_the_leading_score_of_a1b_follows_its_warming(shared_data, tmp_path):
    with xr.open_dataset(shared_data("A1B_north_america.nc")) as data:
        field = data["air_temperature"].load()
        pca(column_weights="coslat", n_features=2048).fit(data).save(tmp_path / "pca.zarr")
    model = sr.load(tmp_path / "pca.zarr")
    scores = model.transform(field.transpose("longitude", "time", "latitude"))
    leading = scores.sel(component=0)
    assert leading.indexes["time"].equals(field.indexes["time"])
    assert xr.corr(leading, field.mean(["latitude", "longitude"])) > 0.97
    assert model.patterns()["air_temperature"].sel(component=0).min() > 0

    weighted = field.astype(float) * np.sqrt(np.cos(np.deg2rad(field.latitude.astype(float))))
    exact = decomposition.KernelPCA(4, kernel="rbf", gamma=0.5 / model.bandwidth_**2)
    exact.fit(weighted.values.reshape(240, -1))
    np.testing.assert_allclose(model.explained_variance_, exact.eigenvalues_ / 239, rtol=0.03)


def test_selected_scores_are_matched_by_their_labels():
    values = np.random.default_rng(0).normal(size=(6, 30, 4, 2))
    field = xr.DataArray(values, {"time": np.arange(30) * 2}, ("member", "time", "y", "x"))
    model = pca(sample_dims=["member", "time"], n_features=128).fit(field)
    scores = model.transform(field)
    assert scores.dims == ("member", "time", "component")
    flat = pca(sample_dims=None, n_features=128).fit(values.reshape(180, 8))
    for chosen in ([3, 1], 2, [3, 2, 1, 0]):
        expected = flat.inverse_transform(scores.values.reshape(180, 4), components=chosen)
        for found in (
            model.inverse_transform(scores.sel(component=chosen)),
            model.inverse_transform(scores, components=chosen),
        ):
            np.testing.assert_allclose(found, expected.reshape(values.shape), atol=1e-10)
    with pytest.raises(ValueError, match=r"hold \[0, 1\]"):
        model.inverse_transform(scores.sel(component=[0, 1]), components=[2])


@pytest.mark.slow
def test_wide_data_stays_within_the_memory_limit():
    rng = da.random.default_rng(0)
    signal = rng.standard_normal((1500, 1), chunks=(100, 1))
    X = signal + rng.standard_normal((1500, 12_000), chunks=(100, -1))
    model = pca(2, sample_dims=None, n_features=256)
    pca(2, sample_dims=None, n_features=16).fit(X[:20, :5])  # compiles, and imports
    limit = int((psutil.Process().memory_info().rss + 600e6) / 0.6)
    with dask.config.set({"streamrff.memory-limit": limit}):
        tracemalloc.start()
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 600e6  # the columns' own covariance would take 1,150 MB
    assert np.corrcoef(model.transform(X[:200])[:, 0], signal[:200, 0])[0, 1] > 0.9
