"""Kernel PCA of thousands of columns."""

import pickle
import warnings

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from sklearn.decomposition import PCA, KernelPCA

import streamrff as sr


def modes(n, d, seed=0):
    rng = np.random.default_rng(seed)
    maps = np.random.default_rng(d).normal(size=(8, d)) * 0.7 ** np.arange(8)[:, None]
    return 280 + rng.normal(size=(n, 8)) @ maps + 0.2 * rng.normal(size=(n, d))


def assert_is_svd(model, X, rtol=1e-9):
    exact = PCA(model.n_components_, svd_solver="full").fit(X)
    signs = np.sign(np.sum(model.components_ * exact.components_, axis=1))
    np.testing.assert_allclose(model.explained_variance_, exact.explained_variance_, rtol)
    np.testing.assert_allclose(model.input_variance_ratio_, exact.explained_variance_ratio_, rtol)
    np.testing.assert_allclose(model.transform(X) * signs, exact.transform(X), atol=1e3 * rtol)
    maps = exact.components_ * (signs * np.sqrt(exact.explained_variance_))[:, None]
    np.testing.assert_allclose(model.patterns(), maps, atol=100 * rtol)


@pytest.mark.parametrize("d", [30, 9000])
def test_the_linear_kernel_is_an_svd(d):
    X = modes(40, d)
    assert_is_svd(sr.KernelPCA(4, kernel="linear").fit(da.from_array(X, (7, -1))), X)


def test_wide_sums_add_subtract_and_are_saved_without_their_rows(tmp_path):
    X = modes(60, 5000)
    first = sr.KernelPCA(4, kernel="linear").fit(X[:30])
    first.save(tmp_path / "m")
    assert_is_svd(whole := sr.load(tmp_path / "m").partial_fit(X[30:]), X)
    assert_is_svd(sr.merge([first, sr.KernelPCA(4, kernel="linear").fit(X[30:], like=first)]), X)
    assert_is_svd(whole.subtract(X[30:]), X[:30], 1e-7)
    held = np.vstack(pickle.loads(pickle.dumps(whole))._state.summary.values["factor"].parts)
    np.testing.assert_allclose(np.triu(held @ held.T, 1), 0, atol=1e-6)
    with pytest.raises(ValueError, match="not part of the model"):
        first.subtract(modes(10, 5000, seed=1))


def test_many_wide_rows_keep_few_directions_and_read_again():
    X = modes(900, 6000)
    limit = int((psutil.Process().memory_info().rss + 200e6) / 0.6)
    with dask.config.set({"streamrff.memory-limit": limit}):
        model = sr.KernelPCA(3, kernel="linear").fit(X)
    assert model.n_passes_ > 1
    assert_is_svd(model, X, 1e-3)


@pytest.mark.parametrize("linear", [0, 1e-4])
def test_the_gaussian_kernel_is_near_the_exact_one(linear):
    X, new = modes(50, 9000), modes(20, 9000, seed=1)
    kernel = sr.Gaussian(150.0) + linear * sr.Linear() if linear else sr.Gaussian(150.0)
    model = sr.KernelPCA(3, kernel=kernel, random_state=0).fit(X)
    mean = X.mean(axis=0)
    exact = KernelPCA(3, kernel="precomputed").fit(kernel(X - mean))
    np.testing.assert_allclose(model.explained_variance_, exact.eigenvalues_ / 49, 0.03)
    scores = exact.transform(kernel(new - mean, X - mean))
    assert np.abs(np.abs(model.transform(new)) - np.abs(scores)).max() < 0.1 * np.abs(scores).max()
    assert len(pickle.dumps(model.transform(da.from_array(X[:1])))) < 6e6


@pytest.mark.parametrize(("n", "d", "passes"), [(300, 20, 1), (20, 3000, 1), (300, 3000, 2)])
def test_patterns_and_their_shares_come_by_default(n, d, passes):
    X = modes(n, d)
    model = sr.KernelPCA(3, n_features=256, random_state=0).fit(X)
    scores, X = model.transform(X), X - X.mean(axis=0)
    maps = (scores / scores.std(axis=0, ddof=1)).T @ X / (n - 1)
    np.testing.assert_allclose(model.patterns(), maps, atol=1e-4)
    shares = (maps**2).sum(axis=1) / X.var(axis=0, ddof=1).sum()
    np.testing.assert_allclose(model.input_variance_ratio_, shares, 1e-4)
    assert model.n_passes_ == passes


def test_a_weighted_field_with_land_has_the_shares_of_its_svd():
    lat = np.linspace(-90, 90, 50)
    field = xr.DataArray(modes(30, 5000).reshape(30, 50, 100), {"lat": lat}, ("time", "lat", "lon"))
    field[:, 10:14, :20] = np.nan
    model = sr.KernelPCA(3, kernel="linear", column_weights="coslat").fit(field)
    weighted = (field * np.sqrt(np.cos(np.deg2rad(field.lat)).clip(0))).fillna(0)
    exact = PCA(3, svd_solver="full").fit(weighted.values.reshape(30, -1))
    np.testing.assert_allclose(model.input_variance_ratio_, exact.explained_variance_ratio_)
    scores = model.transform(field)
    maps = xr.cov(scores / scores.std("time", ddof=1), field, "time")
    np.testing.assert_allclose(model.patterns(), maps, atol=1e-8)


def test_a_wide_model_is_exported(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    X, kernel = modes(20, 2100), sr.Gaussian() + sr.Linear([0, 5])
    model = sr.KernelPCA(2, kernel=kernel, n_features=128, random_state=0).fit(X)
    model.export_onnx(tmp_path / "m.onnx")
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    names = [one.name for one in session.get_inputs()]
    scores = session.run(None, dict(zip(names, np.hsplit(X, len(names)), strict=True)))[0]
    np.testing.assert_allclose(scores, model.transform(X), atol=1e-5)


def test_a_lazy_result_on_a_cluster_leaves_the_model_out_of_its_graph(client):
    X = modes(30, 60_000)
    model = sr.KernelPCA(25, kernel="linear").fit(X)
    with warnings.catch_warnings(action="error"):
        scores = model.transform(da.from_array(X[:2]))
        assert len(pickle.dumps(dict(scores.dask))) < 2e6
        np.testing.assert_allclose(scores.compute(), model.transform(X[:2]), atol=1e-6)


def test_decayed_wide_rows_count_as_lighter_ones():
    X, weight = modes(60, 5000), np.repeat([0.25, 1.0], 30)
    model = sr.KernelPCA(4, kernel="linear").fit(X[:30]).decay(0.25).partial_fit(X[30:])
    centred = np.sqrt(weight)[:, None] * (X - np.average(X, 0, weight))
    squares = np.linalg.svd(centred, compute_uv=False) ** 2
    np.testing.assert_allclose(model.explained_variance_ratio_, squares[:4] / squares.sum(), 1e-8)
