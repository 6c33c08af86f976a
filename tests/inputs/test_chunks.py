"""Zarr chunks that are lost are reported, and those that change stop a checkpoint."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import streamrff as sr
from streamrff.inputs.arrays.stored import ZarrArray
from tests.estimators import assert_same, blobs, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning:streamrff")
X, Y = blobs(400)
Y = Y + 1.0

ROUTES = {
    "path": lambda group: (group / "X", Y),
    "group": lambda group: (group, "y"),
    "zarr": lambda group: (zarr.open(group / "X"), Y),
    "columns": lambda group: (sr.open(group / "X", columns=[2, 1]), Y),
    "dask": lambda group: (da.from_zarr(group / "X"), Y),
    "pipeline": lambda group: (2 * da.from_zarr(group / "X")[:, 1:], Y),
    "xarray": lambda group: (xr.open_zarr(group, consolidated=False), "y"),
}


def write_group(path, labelled=True):
    group = zarr.create_group(path)
    for name, values, dims in (("X", X, ["row", "c"]), ("y", Y, ["row"])):
        names = dims if labelled else None
        group.create_array(name, data=values, chunks=(100, 1)[: len(dims)], dimension_names=names)
    return group


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_lost_chunk_is_reported_by_every_route(tmp_path, route):
    write_group(tmp_path)
    inputs, y = ROUTES[route](tmp_path)
    model = make("ridge").fit(inputs, y)
    (tmp_path / "X/c/2/1").unlink()
    told = "1 of the 12 chunks of .*X are absent, and read as 0.0; the first is in rows 200:300"
    with pytest.warns(UserWarning, match=told):
        make("ridge").fit(inputs, y)
    with pytest.warns(UserWarning, match=told):
        model.predict(inputs)


@pytest.mark.parametrize(
    ("options", "key", "told"),
    [
        ({"zarr_format": 2}, "1.0", "1 of the 8 chunks"),
        (
            {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
            "1/0",
            "1 of the 8",
        ),
        ({"chunk_key_encoding": {"name": "default", "separator": "."}}, "c.1.0", "1 of the 8"),
        ({"shards": (200, 3)}, "c/1/0", "1 of the 2 shards"),
        ({"fill_value": np.nan}, "c/1/0", "1 of the 8 chunks.*read as nan"),
    ],
)
def test_every_layout_of_keys_is_counted(tmp_path, options, key, told):
    zarr.create_array(tmp_path, data=X, chunks=(50, 3), **options)
    sr.open(tmp_path)
    (tmp_path / key).unlink()
    with pytest.warns(UserWarning, match=told):
        sr.open(tmp_path)


@pytest.mark.filterwarnings("ignore:.*are absent")
@pytest.mark.parametrize("route", ["path", "pipeline", "xarray"])
def test_a_lost_chunk_is_refused_where_no_value_is_near_the_fill_value(tmp_path, route):
    write_group(tmp_path)["X"][:] = X + 280
    model = make("ridge").fit(*ROUTES[route](tmp_path))
    (tmp_path / "X/c/2/1").unlink()
    inputs, y = ROUTES[route](tmp_path)
    for use in (lambda: make("ridge").fit(inputs, y), lambda: model.predict(inputs)):
        with pytest.raises(ValueError, match="rows 200:300.*from 27.* to 29.*Restore"):
            use()


@pytest.mark.filterwarnings("ignore:.*are absent")
def test_an_end_that_was_never_written_is_refused_unless_it_is_left_out(tmp_path):
    zarr.create_array(tmp_path, shape=(1000, 3), chunks=(150, 3), dtype="f8")[:400] = X + 280
    with pytest.raises(ValueError, match="rows 450:600.*never written"):
        make("pca").fit(tmp_path)
    assert_same(make("pca").fit(X + 280), make("pca").fit(sr.open(tmp_path)[:400]), X + 280)


@pytest.mark.filterwarnings("ignore:.*are absent")
def test_sorted_labels_and_sparse_values_may_fill_a_chunk(tmp_path):
    rain = np.where(X > 11, X, 0) * (np.arange(400) >= 100)[:, None]
    labels = np.arange(400) // 100
    for name, values in (("X", rain), ("y", labels)):
        zarr.create_array(tmp_path / name, data=values, chunks=(100, 3)[: values.ndim])
    stored = make("ridge").fit(tmp_path / "X", tmp_path / "y")
    assert_same(make("ridge").fit(rain, labels), stored, rain)


def test_a_store_in_memory_is_counted():
    array = zarr.create_array({}, shape=X.shape, chunks=(100, 3), dtype="f8")
    array[:300] = X[:300]
    with pytest.warns(UserWarning, match="1 of the 4 chunks.*rows 300:400"):
        make("pca").fit(array)


def test_land_that_zarr_omits_is_no_alarm(tmp_path):
    field = xr.DataArray(X * [1, np.nan, 1], dims=["time", "x"], name="sst")
    field.to_zarr(tmp_path, consolidated=False, encoding={"sst": {"chunks": (100, 1)}})
    assert not (tmp_path / "sst/c/0/1").exists()
    assert make("pca").fit(tmp_path).n_samples_seen_ == 400


def test_counting_never_walks_the_grid(tmp_path):
    array = zarr.create_array(tmp_path, shape=(10**12, 1), chunks=(1, 1), dtype="f8")
    array[:3] = 1
    with pytest.warns(UserWarning, match="999,999,999,997 of the.*rows 3:4"):
        ZarrArray(array).check_absent_chunks()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "labelled"), [("path", True), ("pipeline", True), ("xarray", True), ("group", False)]
)
def test_a_checkpoint_refuses_a_change_to_any_chunk(tmp_path, route, labelled):
    group = write_group(tmp_path / "g", labelled)
    earlier = ROUTES[route](tmp_path / "g")

    def fit(arguments):
        return make("ridge").fit(*arguments, checkpoint=tmp_path / "run")

    first = fit(earlier)
    group["X"][100:200, 1] = X[100:200, 1]  # written again, with the same values
    np.testing.assert_allclose(fit(ROUTES[route](tmp_path / "g")).coef_, first.coef_)
    group["X"][100:200, 1] = -X[100:200, 1]
    for arguments in (earlier, ROUTES[route](tmp_path / "g")):
        with pytest.raises(ValueError, match="other data"):
            fit(arguments)


def test_a_checkpoint_refuses_a_changed_netcdf_file(tmp_path):
    def fit(middle):
        (tmp_path / "d").mkdir(exist_ok=True)
        for number, rows in enumerate((X[:100], middle, X[200:])):
            xr.Dataset({"X": (("row", "c"), rows)}).to_netcdf(tmp_path / "new.nc")
            shutil.move(tmp_path / "new.nc", tmp_path / f"d/{number}.nc")
        return make("ridge").fit(tmp_path / "d", Y, checkpoint=tmp_path / "run")

    assert_same(fit(X[100:200]), fit(X[100:200]), X)
    with pytest.raises(ValueError, match="other data"):
        fit(-X[100:200])


def test_a_checkpoint_refuses_files_changed_after_they_were_opened(tmp_path):
    (tmp_path / "d").mkdir()
    for number, rows in enumerate(np.split(X, 4)):
        np.save(tmp_path / f"d/{number}.npy", rows)
    opened = sr.open(tmp_path / "d")
    make("ridge").fit(opened, Y, checkpoint=tmp_path / "run")
    np.save(tmp_path / "d/1.npy", -X[100:200])
    with pytest.raises(ValueError, match="1.npy has changed since it was opened"):
        make("ridge").fit(opened, Y, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="other data"):
        make("ridge").fit(tmp_path / "d", Y, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_cluster_does_not_serve_the_old_values_of_a_changed_store(tmp_path, client):
    array = zarr.create_array(tmp_path, data=X, chunks=(100, 1))
    kept = sr.open(tmp_path).persist()
    np.testing.assert_array_equal(kept, X)
    array[100:200, 1] = 1
    np.testing.assert_array_equal(sr.open(tmp_path), array[:])
