import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel

import streamrff as sr

X = np.random.default_rng(3).normal(size=(50, 3)) * [1, 2, 0.5] + 100


@pytest.mark.parametrize(
    "sampling", ["iid", "orthogonal", "qmc", "hadamard", "box", "leverage", "auto"]
)
def test_products_of_features_approximate_the_kernel(sampling, tmp_path):
    fitted = sr.FourierFeatures(
        bandwidth=2.0, n_features=8192, sampling=sampling, random_state=0
    ).fit(X)
    Z = fitted.transform(X)
    np.testing.assert_allclose(Z @ Z.T, rbf_kernel(X, gamma=1 / 8), atol=0.06)
    fitted.save(tmp_path / "map.zarr")
    np.testing.assert_allclose(sr.load(tmp_path / "map.zarr").transform(da.from_array(X, 20)), Z)


def test_standardised_laplacian_features():
    Z = sr.FourierFeatures(
        kernel="laplacian", n_features=8192, standardize=True, random_state=0
    ).fit_transform(X)
    np.testing.assert_allclose(Z @ Z.T, laplacian_kernel(X / X.std(axis=0), gamma=1), atol=0.06)


def test_an_automatic_bandwidth_is_the_median_distance_and_frequencies_are_in_data_units():
    fitted = sr.FourierFeatures(
        bandwidth="auto", n_features=6, standardize=True, random_state=0
    ).fit(X)
    assert fitted.kernel_.bandwidth == pytest.approx(np.median(pdist(X / X.std(axis=0))), rel=0.01)
    Z = fitted.transform(X[:2])
    assert Z[0] @ Z[1] == pytest.approx(np.cos(fitted.frequencies_ @ (X[0] - X[1])).mean())


def test_a_table_keeps_its_index_and_a_linear_term_adds_columns():
    table = pd.DataFrame(X, np.arange(50) * 2, list("abc"))
    kernel = sr.Gaussian(columns=["a"]) + sr.Linear(columns=["c"])
    Z = sr.FourierFeatures(kernel=kernel, n_features=4).fit_transform(table)
    assert Z.index.equals(table.index)
    np.testing.assert_allclose(Z["fourierfeatures4"], table.c - table.c.mean())
