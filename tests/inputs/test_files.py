"""Every format, as one file, a directory, a glob or a bucket."""

import sys

import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import streamrff as sr
from streamrff.cli import main
from tests.estimators import assert_same, blobs, make

X, Y = blobs()
FRAME = pd.DataFrame(X, columns=list("abc"))


def labelled(rows):
    return xr.Dataset({"X": (("row", "column"), rows)})


def write_hdf5(path, rows):
    import h5py

    with h5py.File(path, "w") as file:
        file["X"] = rows


WRITERS = {
    "npy": np.save,
    "zarr": lambda path, rows: zarr.create_array(path, data=rows, chunks=(70, 2)),
    "nc": lambda path, rows: labelled(rows).to_netcdf(path),
    "h5": write_hdf5,
    "parquet": lambda path, rows: pd.DataFrame(rows, columns=list("abc")).to_parquet(path),
    "csv": lambda path, rows: pd.DataFrame(rows, columns=list("abc")).to_csv(path, index=False),
}
KINDS = {"npy": da.Array, "zarr": da.Array, "nc": xr.Dataset, "h5": xr.Dataset}


@pytest.mark.slow
@pytest.mark.parametrize("ending", WRITERS)
def test_a_file_a_directory_and_a_glob(tmp_path, ending):
    (tmp_path / "parts").mkdir()
    WRITERS[ending](tmp_path / f"all.{ending}", X)
    for index, part in enumerate(np.split(X, 12)):  # part-10 must follow part-9
        WRITERS[ending](tmp_path / f"parts/part-{index}.{ending}", part)
    (tmp_path / "parts/README.txt").write_text("not data")
    expected = make("ridge").fit(X, Y)
    for path in (tmp_path / f"all.{ending}", tmp_path / "parts", f"{tmp_path}/parts/*.{ending}"):
        assert isinstance(sr.open(path), KINDS.get(ending, dd.DataFrame))
        assert_same(expected, make("ridge").fit(path, Y), X, path)


def test_columns_and_variables_are_chosen(tmp_path):
    group = zarr.create_group(tmp_path / "g")
    group.create_array("X", data=X, chunks=(100, 3))
    group.create_array("y", data=Y)
    np.testing.assert_array_equal(sr.open(tmp_path / "g/X", columns=[2, 0]), X[:, [2, 0]])
    np.testing.assert_array_equal(sr.open(tmp_path / "g", variable="y"), Y)
    assert_same(make("ridge").fit(X, Y), make("ridge").fit(tmp_path / "g", "y"), X)
    assert_same(make("ridge").fit(X, Y), make("ridge").fit(group, "y"), X)
    assert make("pca").fit([f"{tmp_path}/g/X"] * 2).n_samples_seen_ == 600
    with pytest.raises(ValueError, match="no variable 'Z'"):
        sr.open(tmp_path / "g", variable="Z")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarrays_packing_and_fill_values_are_undone(tmp_path, zarr_format):
    rows = np.round(X, 2)
    rows[3, 1] = np.nan
    for name, encoding in (
        ("a", {"_FillValue": -9999.0}),
        ("b", {"_FillValue": -9999, "dtype": "i2", "scale_factor": 0.01}),
    ):
        labelled(rows).to_zarr(
            tmp_path / name, zarr_format=zarr_format, encoding={"X": encoding}, consolidated=False
        )
        for opened in (sr.open(tmp_path / name).X, sr.open(tmp_path / name / "X")):
            np.testing.assert_allclose(opened, rows)


def test_parquet_folders_with_empty_files_and_other_column_orders(tmp_path):
    FRAME[:0].to_parquet(tmp_path / "0.parquet")
    FRAME[:200].set_index(np.arange(200) * 2).to_parquet(tmp_path / "1.parquet")
    (tmp_path / "2.parquet").touch()
    (tmp_path / "_SUCCESS").touch()
    FRAME[200:][["c", "a", "b"]].to_parquet(tmp_path / "3.parquet")
    np.testing.assert_array_equal(sr.open(tmp_path).compute(), X)
    FRAME[["a", "b"]].to_parquet(tmp_path / "4.parquet")
    with pytest.raises(ValueError, match="4.parquet has no column 'c'"):
        make("pca").fit(tmp_path)


def test_partition_folders_are_columns(tmp_path):
    FRAME.assign(year=2020 + Y, site="x y").to_parquet(tmp_path, partition_cols=["site", "year"])
    found = sr.open(tmp_path).compute()
    assert found.year.value_counts().sort_index().tolist() == np.bincount(Y).tolist()
    assert set(found.site) == {"x y"}


def test_only_the_needed_columns_are_read(tmp_path, monkeypatch):
    FRAME.assign(y=Y, id=[f"r{i}" for i in range(600)]).to_parquet(tmp_path / "t.parquet")
    opened, asked, iterate = sr.open(tmp_path / "t.parquet"), [], pq.ParquetFile.iter_batches

    def spy(self, rows, groups=None, columns=None, **options):
        asked.append(sorted(columns))
        return iterate(self, rows, groups, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", spy)
    model = make("ridge").fit(opened, "y")
    assert asked[-1] == ["a", "b", "c", "y"]
    model.predict(opened).compute()
    assert asked[-1] == ["a", "b", "c"]
    asked.clear()
    make("ridge").fit(opened[["a", "y"]], "y")
    assert asked == [["a", "y"]] * 2


def test_what_cannot_be_read_says_why(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing.csv"):
        sr.open(tmp_path / "nothing.csv")
    for name, content, message in (
        ("t.parquet", b"PAR1 and no more", "damaged"),
        ("u.parquet", b"a,b\n1,2\n", "damaged"),
        ("t.xlsx", b"PK\x03\x04", "Save it as CSV"),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sr.open(tmp_path / name)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(ValueError, match="Python objects"):
        sr.open(tmp_path / "objects.npy")
    (tmp_path / "wide.csv").write_text(",".join(f"c{i}" for i in range(100_001)) + "\n")
    with pytest.raises(ValueError, match="100,001 columns.*1 to 100,000"):
        sr.open(tmp_path / "wide.csv")


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    from fsspec.registry import _registry

    monkeypatch.delitem(_registry, "s3", raising=False)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(ImportError, match="pip install s3fs"):
        sr.open("s3://bucket/t.csv")


@pytest.fixture
def bucket(_s3):
    new_bucket, options = _s3
    return fsspec.filesystem("s3", **options), options, new_bucket()


@pytest.mark.slow
@pytest.mark.parametrize("ending", WRITERS)
def test_a_cluster_fits_from_s3(bucket, client, tmp_path, ending):
    fs, options, url = bucket
    WRITERS[ending](tmp_path / f"t.{ending}", X)
    fs.put(str(tmp_path / f"t.{ending}"), f"{url}/t.{ending}", recursive=True)
    model = make("ridge").fit(sr.open(f"{url}/t.{ending}", storage_options=options), Y)
    assert_same(make("ridge").fit(X, Y), model, X)


@pytest.mark.slow
def test_a_model_from_a_cluster_is_saved_to_s3(bucket, client):
    _, options, url = bucket
    (model := make("ridge").fit(X, Y)).save(f"{url}/model.zarr", storage_options=options)
    assert_same(model, sr.load(f"{url}/model.zarr", storage_options=options), X)


@pytest.mark.slow
def test_checkpoints_and_predictions_go_to_s3(bucket, tmp_path, monkeypatch):
    fs, options, url = bucket
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    zarr.create_array(tmp_path / "z", data=X, chunks=(100, 3))
    fs.put(str(tmp_path / "z"), f"{url}/z", recursive=True)
    for _ in range(2):
        model = make("ridge").fit(f"{url}/z", Y, checkpoint=f"{url}/run")
    model.save(tmp_path / "m")
    for name in ("p.zarr", "p.parquet"):
        with pytest.raises(SystemExit, match="0"):
            main(["predict", str(tmp_path / "m"), f"{url}/z", "--out", f"{url}/{name}"])
        found = np.ravel(sr.open(f"{url}/{name}").compute())
        np.testing.assert_allclose(found, make("ridge").fit(X, Y).predict(X), atol=1e-8)
