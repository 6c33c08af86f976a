"""Fields as ridge's target, and as k-means' rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import streamrff as sr
from tests.estimators import blobs, make

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
COORDS = {"time": range(90), "lat": [0.0, 40, 80], "lon": [5.0, 15, 25, 35]}
X = xr.DataArray(RNG.normal(size=(90, 3, 4)), COORDS, list(COORDS), "x")
X[:, 0, 0] = np.nan
Y = (2 * X).interp(lon=[10.0, 20, 30]).rename("y").assign_attrs(units="K")  # another grid
SEA, WET = (field[0].notnull().values.ravel() for field in (X, Y))


def flat(field):
    return np.asarray(field).reshape(len(field), -1)


def ridge(**settings):
    return make("ridge", **{"sample_dims": "time", **settings})


def test_a_field_with_land_is_predicted_on_its_own_grid(tmp_path):
    ridge().fit(X.chunk(time=40), Y.chunk(time=25)).save(tmp_path / "model")
    model, plain = sr.load(tmp_path / "model"), make("ridge").fit(flat(X)[:, SEA], flat(Y)[:, WET])
    found = model.predict(X.chunk(time=30))
    assert found.chunks
    assert (found.dims, found.name, found.units) == (Y.dims, "prediction", "K")
    xr.testing.assert_equal(found.isnull(), Y.isnull())
    np.testing.assert_allclose(flat(found)[:, WET], plain.predict(flat(X)[:, SEA]), atol=1e-6)
    assert model.score(X, Y) == pytest.approx(plain.score(flat(X)[:, SEA], flat(Y)[:, WET]))
    for more in (model.predict(X, return_std=True)[1], *model.predict_interval(X)):
        xr.testing.assert_equal(more.isnull(), Y.isnull())
    assert "x(lat=" in model._repr_html_()


def test_a_list_of_targets_lies_along_target_with_its_labels():
    y = Y.sel(lat=0.0, drop=True)  # the first of its three is land
    found = ridge().fit(X, y).predict(X)
    assert found.dims == ("time", "target")
    assert (found.target.values.tolist(), found.lon.values.tolist()) == ([0, 1, 2], [10, 20, 30])
    plain = make("ridge").fit(flat(X)[:, SEA], y.values[:, 1:]).predict(flat(X)[:, SEA])
    np.testing.assert_allclose(found, np.c_[np.full(90, np.nan), plain], atol=1e-6)


def test_a_data_set_of_several_targets_is_refused_with_the_cure():
    y = xr.Dataset({"a": Y[:, 1, 1], "b": Y[:, 1, 2].drop_vars("lon")})
    with pytest.raises(ValueError, match="y has 2 variables.*to_array"):
        ridge().fit(X, y)
    assert ridge().fit(X, y.to_array("target")).predict(X).shape == (90, 2)


def test_later_targets_are_matched_by_their_coordinates():
    model = ridge().fit(X[:50], Y[:50])
    expected = ridge().fit(X, Y, like=model).predict(X)
    model.partial_fit(X[50:], Y[50:, ::-1].transpose("lon", "time", "lat"))
    xr.testing.assert_allclose(model.predict(X), expected, atol=1e-6)
    with pytest.raises(ValueError, match="'lon' differs"):
        model.partial_fit(X, Y.assign_coords(lon=Y.lon + 1))


def test_patchy_target_cells_are_refused_or_left_out():
    patchy = Y.copy()
    patchy[::2, 1, 1] = np.nan
    with pytest.raises(ValueError, match="target y is NaN"):
        ridge().fit(X, patchy)
    model = ridge(missing="drop").fit(X, patchy)
    assert model.n_samples_seen_ == 90
    np.testing.assert_array_equal(model.predict(X)[1].isnull(), patchy[0].isnull())


def test_kmeans_patterns_are_the_mean_maps_of_its_clusters():
    field = X + xr.DataArray(np.arange(90) % 3 * 5.0, dims="time")
    model = make("kmeans", column_weights="coslat").fit(field)
    means = field.groupby(model.predict(field)).mean()
    xr.testing.assert_allclose(model.patterns(), means, atol=1e-6)
    cost = (
        (field - means.sel(cluster=model.predict(field))) ** 2 * np.cos(np.radians(X.lat))
    ).sum()
    assert -model.score(field) == pytest.approx(float(cost))
    assert model.inertia_ == pytest.approx(float(cost))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("keep_sketch", [False, True])
def test_column_weights_are_factors_on_the_columns(standardize, keep_sketch, tmp_path):
    frame = pd.DataFrame(blobs()[0], columns=[*"abc"]).assign(noise=RNG.normal(0, 99, 600))
    settings = {"standardize": standardize, "keep_sketch": keep_sketch}
    model = make("kmeans", column_weights={"noise": 0, "a": 2}, **settings).fit(frame)
    scaled = frame * [2, 1, 1, 0] / (frame.std(ddof=0) if standardize else 1)
    expected = KMeans(3, n_init=3, random_state=0).fit(scaled)
    assert adjusted_rand_score(expected.labels_, model.labels_) == 1
    assert model.inertia_ == pytest.approx(expected.inertia_, rel=1e-5)
    np.testing.assert_allclose(model.patterns(), frame.groupby(model.labels_).mean(), atol=1e-3)
    model.save(tmp_path / "model")
    more = sr.load(tmp_path / "model").partial_fit(frame)
    assert adjusted_rand_score(expected.labels_, more.predict(frame)) == 1


def test_column_weights_need_rows_and_distances():
    with pytest.raises(ValueError, match="cosine"):
        make("kmeans", column_weights=[1, 2, 3], metric="cosine").fit(blobs()[0])
    with pytest.raises(ValueError, match="needs the rows"):
        make("kmeans", column_weights=[1, 2, 3]).fit(sr.sketch(blobs()[0], max_clusters=3))
