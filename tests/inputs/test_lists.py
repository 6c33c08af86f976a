"""A column of lists gives the model that its numbers give as a matrix, by every route."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrff as sr
from streamrff.core.scaling import robust_means, robust_moments
from streamrff.engine.pilot import pilot_size
from streamrff.engine.rows import as_rows
from streamrff.inputs.tables.arrow import from_frame
from streamrff.inputs.tables.lists import as_matrix
from tests.estimators import SMALL, assert_same, blobs, make, output

X, Y = blobs(300)
X = X.astype(np.float16).astype(np.float32)  # exact in every type


def fixed(matrix):
    return pa.FixedSizeListArray.from_arrays(pa.array(matrix.ravel()), matrix.shape[1])


def parquet(folder, table, name="t.parquet"):
    pq.write_table(table, folder / name, row_group_size=70)
    return str(folder / name)


TYPES = {
    "fixed": fixed(X),
    "float16": fixed(X.astype(np.float16)),
    "variable": pa.array(X.tolist()),
    "variable float16": pa.array(list(X.astype(np.float16))),
    "large": pa.array(list(X), pa.large_list(pa.float32())),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
}
ROUTES = {
    "arrow": lambda table, _: table,
    "column": lambda table, _: table["emb"],
    "pandas": lambda table, _: table.to_pandas(),
    "series": lambda table, _: table.to_pandas()["emb"],
    "polars": lambda table, _: pl.from_arrow(table),
    "path": lambda table, folder: parquet(folder, table),
    "opened": lambda table, folder: sr.open(parquet(folder, table)),
    "derived": lambda table, folder: sr.open(parquet(folder, table)).dropna(),
    "dask series": lambda table, folder: sr.open(parquet(folder, table))["emb"],
    "dask's reader": lambda table, folder: dd.read_parquet(parquet(folder, table)),
}


@pytest.fixture(scope="module")
def expected():
    return make("pca").fit(X)


@pytest.mark.parametrize(
    ("kind", "route"),
    [(kind, route) for kind in TYPES for route in ("arrow", "path")]
    + [(kind, route) for kind in ["variable"] for route in list(ROUTES)[1:] if route != "path"]
    + [("float16", "polars"), ("float16", "derived")],
)
def test_every_type_and_route_gives_the_model_of_the_matrix(kind, route, expected, tmp_path):
    data = ROUTES[route](pa.table({"emb": TYPES[kind]}), tmp_path)
    assert as_rows(data).X.row_shape == (3,)
    model = make("pca").fit(data)
    assert_same(expected, model, X, data, tolerance=1e-4)
    assert_same(expected, model, X, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_every_estimator_takes_lists_beside_other_columns(name, tmp_path):
    rest = {"c": X[:, 2], "side": np.where(Y > 0, "far", "near")}
    lists, spread = pa.table({"emb": fixed(X[:, :2]), **rest}), {"a": X[:, 0], "b": X[:, 1], **rest}
    model = make(name).fit(parquet(tmp_path, lists), Y)
    assert list(model.encoded_names_) == ["emb[0]", "emb[1]", "c", "side=far", "side=near"]
    model.save(tmp_path / "m.zarr")
    plain = pd.DataFrame(spread)
    assert_same(make(name).fit(plain, Y), sr.load(tmp_path / "m.zarr"), plain, lists, 1e-4)


def test_a_model_of_a_matrix_reads_lists_and_a_stream_of_them_adds_up(expected):
    table = pa.table({"emb": TYPES["variable"]})
    assert_same(expected, expected, X, table)
    assert_same(expected, make("pca").fit(iter(table.to_batches(40))), X, tolerance=1e-4)


def test_lists_of_several_types_in_one_series_are_read():
    rows = [np.ones(2, np.float32), np.array([2, 3]), None, (4, 5.5)]
    found = from_frame(pd.DataFrame({"emb": rows})).columns["emb"]
    np.testing.assert_array_equal(found, [[1, 1], [2, 3], [np.nan, np.nan], [4, 5.5]])


@pytest.mark.parametrize("route", ["arrow", "pandas", "polars", "path"])
@pytest.mark.parametrize(("row", "odd"), [(0, [1.0]), (217, [1.0] * 4), (299, [])])
def test_a_ragged_list_is_refused_by_its_row(route, row, odd, tmp_path):
    rows = X.tolist()
    rows[row] = odd
    with pytest.raises(ValueError, match=rf"'emb' differ in length: row {row}\b.* {len(odd)} num"):
        make("pca").fit(ROUTES[route](pa.table({"emb": rows}), tmp_path))


def test_another_width_in_another_file_or_at_predict_time_is_refused(tmp_path):
    model = make("pca").fit(parquet(tmp_path, pa.table({"emb": fixed(X)})))
    narrow = parquet(tmp_path, pa.table({"emb": fixed(X[:, :2])}), "u.parquet")
    with pytest.raises(ValueError, match=r"u\.parquet have 2 numbers"):
        sr.open(tmp_path)
    with pytest.raises(ValueError, match="have 2 numbers"):
        model.transform(narrow).compute()


@pytest.mark.parametrize("route", ["arrow", "path", "derived"])
def test_null_lists_and_null_numbers_are_gaps(route, tmp_path):
    rows, gappy = X.tolist(), X.astype(np.float64)
    rows[:80], gappy[:80] = [None] * 80, np.nan
    rows[100][1], gappy[100, 1] = None, np.nan
    data = ROUTES[route](pa.table({"emb": rows}), tmp_path)
    with pytest.raises(ValueError, match=r"'emb\[\d\]' of X has NaN"):
        make("pca").fit(data)
    model = make("pca", missing="drop").fit(data)
    assert_same(make("pca", missing="drop").fit(gappy), model, X, tolerance=1e-4)
    assert np.isnan(output(model, pa.table({"emb": pa.nulls(2, pa.list_(pa.float32()))}))).all()


def test_lists_are_targets_only_as_a_series():
    frame = pd.DataFrame({"a": X[:, 0], "emb": list(X)})
    with pytest.raises(ValueError, match="can only be inputs"):
        make("ridge").fit(frame, "emb")
    assert_same(make("ridge").fit(X, X), make("ridge").fit(X, frame["emb"]), X)


def test_a_wide_list_is_sized_as_its_matrix_is_and_not_copied(tmp_path):
    wide = np.zeros((40, 1024), np.float32)
    table = pa.table({"emb": fixed(wide)})
    for rows in map(as_rows, (table, parquet(tmp_path, table))):
        assert (rows.row_bytes, pilot_size(rows)) == (4096, pilot_size(as_rows(wide)))
    assert np.shares_memory(from_frame(table).columns["emb"], wide)


@given(st.lists(st.none() | st.tuples(*[st.integers(-9, 9)] * 2), min_size=2), st.booleans())
def test_any_slice_of_lists_keeps_its_rows(rows, is_fixed):
    array = pa.array(rows, pa.list_(pa.int8(), 2 if is_fixed else -1))[1:]
    wanted = [row or (np.nan, np.nan) for row in rows[1:]]
    np.testing.assert_array_equal(as_matrix("emb", array, 2), wanted)


def test_the_means_of_wide_rows_leave_out_outliers_too():
    wide, weight = np.random.default_rng(0).normal(size=(2000, 100)), np.ones(2000)
    wide[5, 3], wide[:, 4] = 1e9, 7.0
    np.testing.assert_allclose(robust_means(wide, weight), robust_moments(wide, weight)[0])
