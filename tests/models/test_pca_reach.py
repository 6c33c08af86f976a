"""Kernel PCA says when its scores no longer follow the rows, and what its maps explain."""

import re

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import streamrff as sr
from streamrff.cli import figures

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(2000, 3)) * [1, 1, 1000]


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "matern"])
def test_rows_out_of_reach_are_reported_once_and_others_never(kernel, tmp_path):
    pca = sr.KernelPCA(2, kernel=kernel, n_features=64, standardize=True, random_state=0).fit(X)
    pca.save(tmp_path / "pca.zarr")
    for model in (pca, sr.load(tmp_path / "pca.zarr")):
        model.transform(np.vstack([X, RNG.normal(size=(500, 3)) * [1, 1, 1000]]))
        far = np.tile(X + np.array([12, 0, 0]), (5, 1))
        for rows in (far[:1], far, da.from_array(far, (3000, 3))):
            with pytest.warns(UserWarning, match="out of the kernel's reach") as caught:
                np.asarray(model.transform(rows))
            assert len(caught) == 1


def test_a_linear_term_reaches_any_row():
    pca = sr.KernelPCA(1, kernel=sr.Gaussian(1.0) + sr.Linear(), n_features=64).fit(X[:, :1])
    assert (np.diff(np.abs(pca.transform([[10.0], [20], [40]])[:, 0])) > 5).all()


@pytest.mark.slow
def test_a_warmer_future_is_reported_by_the_time_that_its_trend_reverses(shared_data):
    field = xr.open_dataset(shared_data("A1B_north_america.nc")).air_temperature
    pca = sr.KernelPCA(3, sample_dims="time", column_weights="coslat", random_state=0)
    pca.fit(field[:140]).transform(field[:150])
    with pytest.warns(UserWarning, match="out of the kernel's reach"):
        pca.transform(field[200:220])


@pytest.mark.parametrize("gathered", [True, "auto"])
def test_a_maps_title_gives_its_share_of_the_fields_variance(gathered):
    lat, trend = np.linspace(-80, 80, 5), np.linspace(-2, 2, 40)
    values = RNG.normal(size=(40, 5, 6)) + trend[:, None, None] * np.abs(lat)[:, None] / 30
    values[:, 0, 0] = np.nan
    field = xr.DataArray(values, {"lat": lat}, ("time", "lat", "lon"), name="t")
    pca = sr.KernelPCA(2, n_features=256, column_weights="coslat", fit_inverse_transform=gathered)
    scores = pca.set_params(random_state=0).fit(field).transform(field).values
    weighed = np.nan_to_num(values * np.sqrt(np.cos(np.radians(lat)))[:, None]).reshape(40, -1)
    weighed -= weighed.mean(axis=0)
    for score, panel in zip(scores.T, figures._field_panels(pca, field)[-2:], strict=True):
        explained = np.square(score @ weighed).sum() / (score @ score) / np.square(weighed).sum()
        shown = re.search(r"(\d+)% of the field's variance", panel.keywords["title"])
        assert int(shown[1]) == pytest.approx(100 * explained, abs=0.51)
