"""predict --keep and --distance, and the flags of the clustering commands."""

import csv
import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import streamrff as sr
from tests.estimators import blobs, make

N = 90
X, Y = blobs(N)
TABLE = pa.table(
    {
        "id": pa.array([None, *range(2**63, 2**63 + N - 1)], pa.uint64()),
        "emb": pa.array(list(X.astype(np.float32))),
        "name": ["=1+1", "NA", None, *(f"n{i}" for i in range(N - 3))],
        "price": [decimal.Decimal(f"{i}.10") for i in range(N)],
        "when": pa.array([datetime.datetime(2024, 1, 1)] * N, pa.timestamp("ns", "Asia/Tokyo")),
        "blob": [bytes([255, i]) for i in range(N)],
        "tags": [[{"a": i}] * (i % 3) for i in range(N)],
    }
)


@pytest.fixture
def table(tmp_path):
    pq.write_table(TABLE, tmp_path / "t.parquet", row_group_size=25)


@pytest.mark.usefixtures("table")
def test_embeddings_are_clustered_and_any_column_is_carried_exactly(run):
    facts = run("cluster t.parquet --columns emb -k 3 --no-keep-sketch -o m.zarr --json").facts
    assert sorted(facts["cluster_sizes"]) == sorted(np.bincount(Y))
    run("predict m.zarr t.parquet --distance -o p.parquet --keep", ",".join(TABLE.column_names))
    written, distances = pq.read_table("p.parquet"), cdist(X, sr.load("m.zarr").cluster_centers_)
    assert written.select(TABLE.column_names).equals(pq.read_table("t.parquet"))
    np.testing.assert_array_equal(written["prediction"], distances.argmin(axis=1))
    np.testing.assert_allclose(written["distance"], distances.min(axis=1), atol=1e-5)

    run("predict m.zarr t.parquet --keep id,name --keep price -o p.csv")
    with open("p.csv") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["id", "name", "price", "prediction"]
    assert [row[:3] for row in rows[1:3]] == [["", "'=1+1", "0.10"], [str(2**63), "NA", "1.10"]]


@pytest.mark.usefixtures("table")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep idd -o p.csv", "Did you mean 'id'"),
        ("--keep tags -o p.csv", "CSV cannot hold 'tags'"),
        ("--keep id -o p.zarr", "Write .parquet"),
        ("--distance -o p.csv", "--distance needs k-means"),
    ],
)
def test_what_cannot_be_written_is_refused(run, tmp_path, flags, message):
    make("pca").fit(TABLE.select(["emb"])).save("m.zarr")
    assert message in run(f"predict m.zarr t.parquet {flags}", fails=True).err
    assert not list(tmp_path.glob("p.*"))


@pytest.mark.parametrize("name", ["ridge", "pca", "kmeans"])
def test_the_cells_of_a_csv_file_stay_beside_their_rows(run, name):
    frame = pd.DataFrame(X, columns=list("abc"))
    make(name, missing="drop").fit(frame, Y).save("m.zarr")
    frame["zip"], frame["id"] = [f"{i:05}" for i in range(N)], 2**62 + np.arange(N)
    frame["note"], frame.loc[7, "a"] = (
        ["NA", "two\nlines" if name == "pca" else "x", "-"] * 30,
        None,
    )
    frame = frame.iloc[np.arange(100 * N) % N].reset_index(drop=True)
    frame["id"] += N * (frame.index // N)
    frame.assign(text="x" * 1000).to_csv("t.csv", index=False)
    assert sr.open("t.csv").npartitions > 1 or name == "pca"
    run("predict m.zarr t.csv --keep zip,id,note,b -o p.parquet")
    written, kept = pd.read_parquet("p.parquet"), ["zip", "id", "note", "b"]
    pd.testing.assert_frame_equal(written[kept], frame[kept], check_exact=True)
    unanswered = ~(written.iloc[:, 4] > (-1 if name == "kmeans" else -99))
    np.testing.assert_array_equal(unanswered, frame.a.isna())


@pytest.mark.slow
def test_folders_variables_and_columns_of_arrays_can_be_kept(run):
    frame = pd.DataFrame(X, columns=list("abc"))
    make("kmeans").fit(frame).save("m.zarr")
    frame.assign(day=np.arange(N) // 30, prediction=1).to_parquet("t", partition_cols=["day"])
    run("predict m.zarr t --keep day -o p.csv")
    assert pd.read_csv("p.csv").day.tolist() == (np.arange(N) // 30).tolist()
    assert "of its own" in run("predict m.zarr t --keep prediction -o q.csv", fails=True).err

    np.save("x.npy", X)
    run("predict m.zarr x.npy --keep 2 -o x.parquet")
    np.testing.assert_array_equal(pd.read_parquet("x.parquet").column_2, X[:, 2])

    field = xr.DataArray(X.reshape(9, 10, 3), {"t": range(9), "s": range(10)}, ["t", "s", "c"], "v")
    field.to_netcdf("f.nc")
    make("kmeans", sample_dims=["t", "s"]).fit(field).save("g.zarr")
    run("predict g.zarr f.nc --keep s,t -o f.csv")
    assert pd.read_csv("f.csv").eval("10 * t + s").tolist() == list(range(N))
    assert "one value for each row" in run("predict g.zarr f.nc --keep v -o g.csv", fails=True).err


def test_spectral_clusters_are_fitted_and_predicted(run):
    np.save("x.npy", X)
    facts = run("spectral x.npy -k 3 -o m.zarr --plot m.png --json").facts
    assert sorted(facts["cluster_sizes"]) == sorted(np.bincount(Y))
    run("predict m.zarr x.npy -o p.csv")
    assert len(set(zip(pd.read_csv("p.csv").prediction, Y, strict=True))) == 3
