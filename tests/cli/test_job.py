"""Whole jobs from the shell: judge, update, drift and maps."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn import metrics
from sklearn.cluster import KMeans

import streamrff as sr
from streamrff.cli import fields
from streamrff.inputs.files import File
from streamrff.storage import atomic
from tests.estimators import assert_same, blobs, make

X, Y = blobs()
TABLE = pd.DataFrame(X, columns=[*"abc"]).assign(label=np.array(["x", "=y", "z"])[Y])
FIELD = xr.DataArray(
    X.reshape(50, 3, 4, 3).transpose(0, 3, 1, 2),
    {
        "time": xr.date_range("2000", periods=50, calendar="360_day", use_cftime=True),
        "y": [5, 6, 7],
    },
    ("time", "band", "y", "x"),
    "v",
).assign_coords(lat=(("y", "x"), np.arange(12.0).reshape(3, 4)))
FIELD = FIELD.where(FIELD.lat != 5)
SMALL = "--features 32 --bandwidth 2 --alpha 0.1"


@pytest.mark.slow
def test_flights_are_fitted_scored_updated_and_taken_back(run, shared_data):
    flights = pd.read_parquet(shared_data("flights.parquet")).rename_axis("id").reset_index()
    inputs = [
        "dep_delay",
        "sched_dep_time",
        "distance",
        "carrier",
        "origin",
        "dest",
    ]
    table = flights[["id", *inputs, "arr_delay"]]
    earlier, later = table[flights.month <= 9], table[flights.month > 9]
    earlier.to_parquet("earlier.parquet")
    later.to_parquet("later.parquet")
    fit = run(
        "ridge earlier.parquet --target arr_delay --exclude id --features 128 -o m.zarr --json"
    )
    assert fit.facts["rows"] == earlier.arr_delay.count()

    scores = run("score m.zarr later.parquet --json").facts
    run("predict m.zarr later.parquet --keep id --interval 0.9 -o p.parquet")
    both = later.merge(pd.read_parquet("p.parquet"), on="id", validate="1:1").dropna(
        subset="arr_delay"
    )
    assert scores["rows"] == len(both) == later.arr_delay.count()
    mean = np.full(len(both), earlier.arr_delay.mean())
    for found, predicted in ((scores, both.prediction), (scores["constant"], mean)):
        assert found["rmse"] == pytest.approx(
            metrics.root_mean_squared_error(both.arr_delay, predicted)
        )
        assert found["mae"] == pytest.approx(metrics.mean_absolute_error(both.arr_delay, predicted))
        assert found["r2"] == pytest.approx(metrics.r2_score(both.arr_delay, predicted))
    assert scores["r2"] > 0.7
    assert 0.85 < both.arr_delay.between(both.low, both.high).mean() < 0.97

    day = table[(flights.month == 10) & (flights.day == 3)]
    day.to_parquet("miles.parquet")
    day.assign(distance=day.distance * 1.609).to_parquet("km.parquet")
    assert "'distance'" not in run("update m.zarr miles.parquet -o good.zarr").err
    assert (
        "far from the model's: 'distance' (mean" in run("update m.zarr km.parquet -o bad.zarr").err
    )
    for first in ("m.zarr", "earlier.parquet"):
        report = run(f"drift {first} km.parquet --exclude id --json").facts
        row = next(row for row in report["columns"] if row["column"] == "distance")
        assert report["drift"] and row["change"] == "level"
        assert f"-> {1.609 * day.distance.mean():,.0f}, sd" in row["detail"]
    assert "distance" not in run("drift m.zarr miles.parquet --json").facts["changed"]
    back = run("update bad.zarr km.parquet --subtract -o back.zarr --json").facts
    assert (back["rows"], back["files"]) == (fit.facts["rows"], ["earlier.parquet"])
    expected, spoilt, restored = (
        sr.load(f"{n}.zarr").predict(later[::20]) for n in ("m", "bad", "back")
    )
    assert (restored - expected).abs().max() < 1e-3 < 0.1 < (spoilt - expected).abs().max()


@pytest.mark.slow
def test_ostia_is_clustered_into_a_map(run, shared_data):
    path = shared_data("ostia_monthly.nc")
    run(
        "cluster -k 4 --sample-dims latitude,longitude -o m.zarr --patterns c.nc --plot c.png", path
    )
    run("predict m.zarr -o map.nc --plot map.png", path)
    run("predict m.zarr --distance --coords -o map.zarr", path)
    field, found = xr.load_dataset(path).surface_temperature, xr.load_dataset("map.nc").prediction
    assert found.dims == ("latitude", "longitude")
    xr.testing.assert_equal(found.isnull(), field.isnull().all("time"))
    xr.testing.assert_equal(xr.open_zarr("map.zarr").prediction, found)
    sea = found.notnull().values
    rows, labels = field.values[:, sea].T.astype(float), found.values[sea].astype(int)
    centres = xr.load_dataset("c.nc").surface_temperature.transpose("cluster", "time").values
    distances = np.linalg.norm(rows - centres[labels], axis=1)
    np.testing.assert_allclose(xr.open_zarr("map.zarr").distance.values[sea], distances, rtol=1e-4)
    assert (distances**2).sum() < 1.01 * KMeans(4, n_init=5, random_state=0).fit(rows).inertia_


def test_classes_are_scored_with_their_confusion(run):
    TABLE.assign(w=1.0 + Y).to_csv("t.csv", index=False)
    run(f"ridge t.csv --target label --classify --columns b {SMALL} -o m.zarr")
    predicted = sr.load("m.zarr").predict(TABLE)
    facts = run("score m.zarr t.csv --weights w --json --plot s.png").facts
    assert (
        facts["confusion_matrix"]
        == metrics.confusion_matrix(TABLE.label, predicted, sample_weight=1 + Y).tolist()
    )
    lines = run("score m.zarr t.csv").out.splitlines()
    assert f"(a constant model: {np.mean(Y == 0):.4g})" in lines[4]
    assert [line.split("  ")[0] for line in lines[1:3]] == ["log loss", "auc"]
    assert lines[-1].split() == [
        "z",
        *map(str, metrics.confusion_matrix(TABLE.label, predicted)[2]),
    ]


def test_an_update_reuses_the_names_and_knows_its_files(run):
    table = TABLE.drop(columns="label").assign(w=1.0 + Y, id=range(600))
    table[:400].to_csv("old.csv", index=False)
    table[400:].to_csv("new.csv", index=False)
    run(f"ridge old.csv --target c --weights w --exclude id {SMALL} -o m.zarr")
    assert "warning" not in run("update m.zarr new.csv --decay 0.5 -o n.zarr").err
    halved = table.drop(columns="id").assign(w=table.w * np.where(table.id < 400, 0.5, 1))
    assert_same(
        make("ridge").fit(halved, "c", "w", like=sr.load("m.zarr")), sr.load("n.zarr"), table
    )
    assert "count twice" in run("update n.zarr new.csv -o twice.zarr", fails=True).err
    run("update n.zarr new.csv --subtract -o back.zarr")
    run("update m.zarr --decay 0.5 -o faded.zarr")
    assert_same(sr.load("faded.zarr"), sr.load("back.zarr"), table)
    run("cluster old.csv -k 2 --columns a,b -o k.zarr")
    assert run("update k.zarr new.csv -o more.zarr --json").facts["rows_added"] == 200
    for line, message in (
        ("update back.zarr new.csv --subtract -o x.zarr", "already taken out"),
        ("update m.zarr new.csv -o m.zarr --overwrite", "Put it elsewhere"),
        ("update m.zarr -o x.zarr", "needs the files"),
        ("update k.zarr new.csv --subtract -o x.zarr", "needs ridge or PCA"),
        ("score k.zarr new.csv", "needs a model made by ridge"),
        ("drift new.csv m.zarr", "the model first"),
    ):
        assert message in run(line, fails=True).err
    assert not os.path.exists("x.zarr")


def test_drift_gives_a_verdict(run):
    TABLE[:300].to_csv("old.csv", index=False)
    TABLE[300:].to_csv("same.csv", index=False)
    TABLE[300:].assign(b=TABLE.b + 5, label="z", c=TABLE.c.where(Y > 0)).to_csv(
        "new.csv", index=False
    )
    assert "no drift found" in run("drift old.csv same.csv").out
    run("pca old.csv --features 16 -o m.zarr")
    for first in ("old.csv", "m.zarr"):
        out = run(f"drift {first} new.csv --plot d.png --overwrite").out
        assert "drift in 3 of 4 columns" in out
        assert all(
            part in out for part in ("level: mean", "categories: z ", "gaps: missing in 0.0% ->")
        )


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_outputs_on_a_grid_equal_the_library_s(run, ending):
    data = FIELD.to_dataset().assign(t=FIELD.sum("band", skipna=False), big=FIELD[:, 0] > 5)
    data.to_netcdf("f.nc")

    def written(line):
        run(f"predict m.zarr f.nc --coords --overwrite -o p.{ending} --plot p.png {line}")
        return xr.load_dataset(f"p.{ending}", engine="zarr" if ending == "zarr" else None)

    run(f"ridge f.nc --target t --exclude big --sample-dims time {SMALL} -o m.zarr")
    model, found = sr.load("m.zarr"), written("--interval 0.5")
    xr.testing.assert_allclose(found.prediction, model.predict(data))
    xr.testing.assert_allclose(found.high, model.predict_interval(data, 0.5)[1])
    assert run("score m.zarr f.nc --json").facts["r2"] == pytest.approx(model.score(data, "t"))

    run(f"ridge f.nc --target big --classify --columns v {SMALL} -o m.zarr --overwrite")
    found = written("--proba")
    xr.testing.assert_allclose(found.probability, sr.load("m.zarr").predict_proba(data))
    assert "high" not in found

    run(f"pca f.nc --variable v -k 2 --features 16 --patterns e.{ending} -o m.zarr --overwrite")
    xr.testing.assert_allclose(written("").scores, sr.load("m.zarr").transform(FIELD))
    patterns = xr.load_dataset(f"e.{ending}", engine="zarr" if ending == "zarr" else None)
    xr.testing.assert_allclose(patterns.v, sr.load("m.zarr").patterns())
    run("pca f.nc --variable v -k 2 --features 16 --plot maps.png")


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_a_large_output_on_a_grid_is_written_in_whole_slabs(run, ending):
    values = blobs(70 * 31 * 37)[0].reshape(70, 31, 37, 3)
    field = xr.DataArray(values, {"time": range(70)}, ("time", "y", "x", "band"), "v")
    field.to_netcdf("f.nc")
    settings = {"n_components": 32, "bandwidth": 2.0, "precision": "float64"}
    model = make("pca", sample_dims=["time", "y", "x"], **settings).fit(field[:1])
    model.save("m.zarr")
    run(f"predict m.zarr f.nc --coords -o p.{ending}")
    found = xr.load_dataset(f"p.{ending}", engine="zarr" if ending == "zarr" else None).scores
    assert ending == "nc" or found.encoding["chunks"][0] < 70 / 2
    xr.testing.assert_allclose(found, model.transform(field))


def test_tables_go_to_netcdf_and_coordinates_to_tables(run):
    table = TABLE.assign(
        id=np.arange(600) + 2**60, at=pd.date_range("2020", periods=600, unit="us")
    )
    table.to_parquet("t.parquet")
    run(f"ridge t.parquet --target label --classify --exclude id,at {SMALL} -o m.zarr")
    for out, opened in (("p.nc", xr.load_dataset), ("p.zarr --coords", xr.open_zarr)):
        run(f"predict m.zarr t.parquet --keep id,at --proba -o {out}")
        found = opened(out.split()[0])
        assert found.prediction.values.tolist() == sr.load("m.zarr").predict(table).tolist()
        assert (found.id.values == table.id).all() and (found["at"].values == table["at"]).all()
        assert found["class"].values.tolist() == ["=y", "x", "z"]
    run("predict m.zarr t.parquet -o p.zarr --overwrite")
    assert zarr.open_array("p.zarr").shape == (600,)

    FIELD.to_netcdf("f.nc")
    run("cluster f.nc -k 2 --sample-dims y,x -o k.zarr --patterns k.csv")
    run("predict k.zarr f.nc --coords -o k.parquet")
    expected = sr.load("k.zarr").predict(FIELD).to_dataframe().reset_index()
    np.testing.assert_array_equal(
        pd.read_parquet("k.parquet")[["y", "lat", "prediction"]], expected[["y", "lat", "cluster"]]
    )


def test_a_labelled_output_survives_a_failed_move(anywhere, monkeypatch):
    file, move = File.at(f"{anywhere[0]}/p.zarr", anywhere[1]), atomic._move

    def write(values):
        fields.write_patterns(file, xr.Dataset({"v": ("x", values)}, {"x": values}))

    def read():
        file.fs.invalidate_cache()
        found = xr.open_zarr(f"{anywhere[0]}/p.zarr", storage_options=anywhere[1])
        return [*found.x.values, *found.v.values]

    def failing(fs, source, target):
        if target == f"{file.path}/zarr.json":
            raise OSError("the network is down")
        move(fs, source, target)

    write([1.0, 2])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="network"):
        patch.setattr(atomic, "_move", failing)
        write([3.0, 4, 5])
    assert read() == [1, 2, 1, 2]
    for values in ([6.0], [7.0, 8]):
        write(values)
        assert read() == 2 * values
        assert len(file.fs.find(file.path)) == 5


def test_info_lists_every_column(run):
    wide = pd.concat([TABLE.add_suffix(str(i)).mask(TABLE.a > i + 1) for i in range(4)], axis=1)
    wide.assign(empty=None, day=pd.Timestamp("2020")).to_csv("t.csv", index=False)
    facts = run("info t.csv --json").facts
    assert facts["gaps"] == wide.isna().sum().to_dict() | {"empty": 600, "day": 0}
    assert [facts["types"][name] for name in ("a0", "label3", "day")] == [
        "numbers",
        "text",
        "dates",
    ]
    run("pca t.csv --features 16 -o m.zarr")
    for path in ("t.csv", "m.zarr"):
        lines = [line.split() for line in run(f"info {path}").out.splitlines()]
        gaps = wide.c3.isna()
        assert ["c3", "numbers", str(gaps.sum()), f"{gaps.mean():.1%}"] in lines


def test_info_counts_the_other_gaps_beside_a_column_of_records(run):
    pd.DataFrame({"s": [{"a": 1}] * 2, "x": [1.0, None]}).to_parquet("t.parquet")
    facts = run("info t.parquet --json").facts
    assert facts["types"] == {"s": "unknown", "x": "numbers"}
    assert facts["gaps"] == {"s": None, "x": 1}


def test_help_puts_the_usual_flags_first(run):
    out = run("ridge --help").out
    flags = "Usual options", "--target", "--out", "The model", "--alpha", "--exclude", "--workers"
    places = [out.index(f"{flag}") for flag in flags]
    assert places == sorted(places)
