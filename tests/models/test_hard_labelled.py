"""xarray in and out, for every estimator."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamrff as sr
from tests.estimators import assert_same, blobs, every, make, output

ROWS, Y = blobs(120)
CELLS = ROWS @ np.random.default_rng(0).normal(size=(3, 12)) / 3
LAND = np.isin(np.arange(12), [0, 7])


@pytest.fixture
def field():
    time = xr.date_range("2000-01-01", periods=120, freq="D", calendar="360_day", use_cftime=True)
    coords = {"time": time, "lat": [0.0, 30, 60], "lon": [10.0, 20, 30, 40]}
    values = np.where(LAND, np.nan, CELLS).reshape(120, 3, 4)
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


@every
@pytest.mark.parametrize("lazy", [False, True])
def test_land_is_left_out_and_samples_keep_their_labels(name, field, lazy):
    data = field.chunk(time=50, lon=2) if lazy else field
    model = make(name, sample_dims="time").fit(data, Y)
    assert_same(make(name).fit(CELLS[:, ~LAND], Y), model, CELLS[:, ~LAND], data)
    result = output(model, data)
    assert result.time.equals(field.time)
    assert bool(result.chunks) == lazy


@every
def test_land_among_the_samples_is_nan_in_the_output(name, field):
    labels = xr.DataArray(np.arange(12).reshape(3, 4) % 2, [field.lat, field.lon])
    model = make(name, sample_dims=["lat", "lon"]).fit(field, labels)
    assert model.n_samples_seen_ == 10
    result = output(model, field)
    assert result.dims[:2] == ("lat", "lon")
    np.testing.assert_array_equal(np.isnan(result.values.reshape(12, -1)).all(axis=1), LAND)
    if hasattr(model, "predict"):
        np.testing.assert_array_equal(model.predict(field).isnull().values.ravel(), LAND)


@every
def test_patchy_cells_are_counted_and_can_be_dropped_or_imputed(name, field):
    field[5, 1, 1] = field[90, 2, :2] = np.nan
    with pytest.raises(ValueError, match="3 of 12 cells.*impute.*drop"):
        make(name).fit(field, Y)
    whole = CELLS[:, field.notnull().all("time").values.ravel()]
    assert_same(make(name).fit(whole, Y), make(name, missing="drop").fit(field, Y), whole, field)
    filled = field.fillna(field.mean("time"))
    assert_same(
        make(name).fit(filled, Y), make(name, missing="impute").fit(field, Y), filled, field
    )


def test_dropping_rows_never_quietly_empties_the_data():
    holed = np.where(np.arange(120)[:, None] % 12 == np.arange(12), np.nan, CELLS)
    with pytest.raises(ValueError, match="No rows are left.*impute"):
        make("pca", missing="drop").fit(holed)
    holed[:20] = CELLS[:20]
    with pytest.warns(UserWarning, match="left out 100 of 120 rows"):
        make("pca", missing="drop").fit(holed)


@every
def test_a_dataset_skips_bounds_and_grid_mappings(name, field):
    dataset = xr.Dataset(
        {
            "sst": field.assign_attrs(grid_mapping="crs"),
            "edges": (("time", "side"), np.arange(240.0).reshape(120, 2)),
            "crs": 0,
            "kind": ("time", Y),
        }
    )
    dataset.time.attrs["bounds"] = "edges"
    assert_same(make(name).fit(field, Y), make(name).fit(dataset, "kind"), field, dataset)


@every
def test_dimensions_and_cells_are_matched_by_name(name, field):
    model = make(name).fit(field, Y)
    assert_same(model, model, field, field.transpose("lon", "time", "lat").isel(lat=[2, 0, 1]))
    with pytest.raises(ValueError, match="'lat' differs"):
        output(model, field.assign_coords(lat=field.lat + 1))


@pytest.mark.parametrize("samples", ["time", "cell"])
def test_a_multiindex_and_a_360_day_calendar_survive_saving(field, samples, tmp_path):
    stacked = field.stack(cell=["lat", "lon"])
    settings = {"n_components": 6, "n_features": 256, "fit_inverse_transform": True}
    make("pca", sample_dims=samples, **settings).fit(stacked).save(tmp_path / "m")
    model = sr.load(tmp_path / "m")
    restored = model.inverse_transform(model.transform(stacked))
    assert restored.dims == stacked.dims
    assert restored.indexes["cell"].equals(stacked.indexes["cell"])
    assert restored.indexes["time"].equals(stacked.indexes["time"])
    assert restored.attrs == {"units": "K"}
    np.testing.assert_array_equal(restored.isnull(), stacked.isnull())
    assert abs(restored - stacked).mean() < 0.2 * stacked.std()


def test_latitude_weights_scale_the_columns(field):
    weighted = field * np.sqrt(np.cos(np.deg2rad(field.lat)))
    assert_same(
        make("pca").fit(weighted), make("pca", column_weights="coslat").fit(field), weighted, field
    )


def test_misaligned_targets_are_refused(field):
    with pytest.raises(ValueError, match="different coordinates"):
        make("ridge").fit(field, xr.DataArray(Y, [field.time[::-1]]))


def test_tables_and_datasets_are_matched_to_each_other_by_name():
    frame = pd.DataFrame(ROWS, columns=list("abc"))
    for fitted, other in ((frame, frame.to_xarray()), (frame.to_xarray(), frame)):
        model = make("pca").fit(fitted)
        assert_same(model, model, ROWS, other[["c", "a", "b"]])
