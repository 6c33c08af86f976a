"""Parquet, Arrow and frames in memory: every type as its writer meant it."""

import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamrff as sr
from tests.inputs.test_csv import read
from tests.inputs.test_csv_faults import ridge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.random.default_rng(0).normal(size=60)
GROUP = np.arange(60) % 3


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.parquet"


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_text_in_any_encoding(path, encoding):
    towns = ["Ayr", None, "Bath"] * 20
    table = pa.table({"x": X, "town": towns})
    pq.write_table(table, path, use_dictionary=False, column_encoding={"town": encoding})
    assert read(path).town.fillna("").tolist() == [town or "" for town in towns]


@pytest.mark.parametrize("of", [pa.binary(), pa.large_binary(), pa.binary(16), pa.uuid()], ids=str)
def test_binary_columns_are_left_out_and_named(path, of):
    shapes = pa.array([b"\x01\xff" * 7 + bytes([0, i % 2]) for i in range(60)], of)
    pq.write_table(pa.table({"x": X, "shape": shapes, "y": X}), path)
    with pytest.warns(UserWarning, match="binary.*'shape'"):
        assert list(read(path)) == ["x", "y"]
    with pytest.warns(UserWarning, match="binary.*'shape'"):
        model = ridge().fit(path, "y")
    assert len(model.predict(path).compute()) == 60
    assert list(read(path, columns=["x"])) == ["x"]
    assert read(path, text=["shape"])["shape"].nunique() == 2


def test_text_that_was_written_as_bytes_is_text(path):
    pq.write_table(pa.table({"town": ["Köln".encode(), b"Ayr", None]}), path)
    pq.write_table(pa.table({"town": pa.nulls(1, pa.binary())}), path.with_name("u.parquet"))
    assert read(path.parent).town.fillna("").tolist() == ["Köln", "Ayr", "", ""]


@pytest.mark.parametrize(
    "values",
    [
        pa.array([["a", "b"]] * 60),
        pa.array([{"a": 1}] * 60),
        pa.array([[("k", 1)]] * 60, pa.map_(pa.string(), pa.int8())),
        pa.array([[[1], [2]]] * 60),
    ],
    ids=["list", "struct", "map", "nested"],
)
def test_an_unsupported_type_is_called_that(path, values):
    table = pa.table({"x": X, "odd": values, "y": X})
    pq.write_table(table, path)
    for data in (path, table):
        with pytest.raises(ValueError, match="'odd'.*not supported") as caught:
            ridge().fit(data, "y")
        assert "corrupt" not in str(caught.value) and "damaged" not in str(caught.value)
    model = ridge().fit(sr.open(path, columns=["x", "y"]), "y")
    np.testing.assert_allclose(model.predict(table), model.predict(path).compute())


def test_old_timestamps_do_not_wrap_round(path):
    times = [datetime.datetime(9999, 12, 31), datetime.datetime(1500, 1, 1)]
    pq.write_table(pa.table({"t": times}), path, use_deprecated_int96_timestamps=True)
    assert read(path).t.tolist() == times


def test_markers_and_text_apply_to_parquet(path):
    columns = {"x": np.float32([1, -999.9]), "town": ["?", "NA"], "zip": [7, None]}
    pq.write_table(pa.table(columns), path)
    found = read(path, na_values=[-999.9, "?"], text=["zip"])
    assert found.astype(object).fillna("gap").values.tolist() == [
        [1, "gap", "7"],
        ["gap", "NA", "gap"],
    ]
    with pytest.raises(ValueError, match="are for CSV"):
        read(path, header=True)


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("of", [pa.int64(), pa.uint64(), pa.decimal128(38, 0)], ids=str)
def test_long_identifiers_keep_every_digit(path, of, statistics):
    ids = [1, 2, 3, None, 2**60 + 1, 2**60 + 2, 2**60 + 3]
    table = pa.table({"id": pa.array(ids, of), "round": pa.array([2**60] * 7, of)})
    pq.write_table(table, path, row_group_size=2, write_statistics=statistics)
    opened = sr.open(path)
    assert [None if pd.isna(v) else v for v in opened.compute().id] == ids
    assert opened.dtypes.to_dict() == opened.compute().dtypes.to_dict()
    assert opened["round"].dtype.kind in "iu"


@pytest.mark.parametrize("labels", [[2**60 + 1, 2**60 + 2, 2**60 + 3], [5, 2**63 + 1, 2**63 + 2]])
@pytest.mark.parametrize("route", ["csv", "parquet", "frame", "dask", "arrow", "masked"])
def test_long_labels_are_exact_in_classes_and_outputs(tmp_path, labels, route):
    cells = pd.array([None, *(labels[g] for g in GROUP[1:])], "UInt64")
    table = pd.DataFrame({"x": 10.0 * GROUP + X, "cell": cells})
    table.to_csv(tmp_path / "csv", index=False)
    table.to_parquet(tmp_path / "parquet")
    data = {
        "frame": (table, "cell"),
        "dask": (dd.from_pandas(table, 3), "cell"),
        "arrow": (table[["x"]], pa.array(cells)),
        "masked": (table[["x"]], np.ma.array(cells.fillna(0).to_numpy(), mask=cells.isna())),
    }.get(route, (tmp_path / route, "cell"))
    model = sr.KernelRidgeClassifier(
        kernel="gaussian", bandwidth=1.0, alpha=0.01, n_features=32, missing="drop", random_state=0
    ).fit(*data)
    assert model.classes_.tolist() == labels
    assert model.score(*data) == 1
    assert model.predict(table).tolist() == [labels[g] for g in GROUP]
    table.loc[0, "x"] = np.nan
    for found in (model.predict(table), model.predict(dd.from_pandas(table, 2)).compute()):
        assert found.tolist() == [None, *(labels[g] for g in GROUP[1:])]


COLUMNS = {
    "integers": pd.Categorical(np.array([3, 7, 11])[GROUP]),
    "integers and gaps": pd.Categorical([[3, 7, None][g] for g in GROUP]),
    "long integers": pd.Categorical([[2**60 + 1, 2**60 + 2, None][g] for g in GROUP]),
    "floats": pd.Categorical(np.array([0.5, 1.0, 2.0])[GROUP]),
    "booleans": pd.Categorical(GROUP == 1),
    "days": pd.Categorical(pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"])[GROUP]),
    "days as text": pd.Categorical(np.array(["2024-01-01", "2024-02-01", "2024-03-01"])[GROUP]),
    "periods": pd.period_range("2024-01", periods=3, freq="M")[GROUP],
    "intervals": pd.interval_range(0, 3)[GROUP],
    "decimals": [decimal.Decimal(g) / 4 for g in GROUP.tolist()],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_frame_and_its_own_parquet_file_give_the_same_predictions(path, name):
    table = pd.DataFrame({"x": X, "c": COLUMNS[name], "y": X + 5 * GROUP})
    table.to_parquet(path)
    for source in (table, path):
        model = ridge(missing="impute").fit(source, "y")
        expected = model.predict(table)
        for data in (path, sr.open(path)):
            np.testing.assert_allclose(model.predict(data).compute(), expected)
        np.testing.assert_allclose(model.predict(pq.read_table(path)), expected)


@pytest.mark.parametrize(
    "key", [GROUP == 1, GROUP * 10, GROUP / 4, COLUMNS["integers"], (GROUP + 2020).astype(str)]
)
def test_a_frame_and_its_own_partitioned_folder_give_the_same_predictions(path, key):
    table = pd.DataFrame({"x": X, "key": key, "y": X + 5 * GROUP})
    table.to_parquet(path, partition_cols=["key"])
    for source in (table, path):
        model = ridge().fit(source, "y")
        np.testing.assert_allclose(
            np.sort(model.predict(path).compute()), np.sort(model.predict(table))
        )


def test_numbers_are_still_refused_for_a_column_of_words():
    table = pd.DataFrame({"x": X, "town": ["Ayr", "Bath"] * 30})
    with pytest.raises(ValueError, match="'town' holds numbers here, but held text"):
        ridge().fit(table, X).predict(table.assign(town=1))
    with pytest.raises(ValueError, match="'x' holds text here, but held numbers"):
        ridge().fit(table, X).predict(table.assign(x="Ayr"))


def test_the_index_of_an_arrow_table_is_not_data():
    table = pd.DataFrame({"x": X, "y": X}).sample(frac=1, random_state=0)
    assert list(ridge().fit(pa.Table.from_pandas(table), "y").encoded_names_) == ["x"]


def test_arrow_layouts_hold_the_same_categories():
    towns = pa.array(["Ayr", None, "Bath"] * 20)
    expected = ridge(missing="impute").fit(pa.table({"x": X, "t": towns}), GROUP)
    for layout in (
        towns.cast(pa.string_view()),
        pa.compute.run_end_encode(towns),
        towns.dictionary_encode(null_encoding="encode"),
    ):
        table = pa.table({"x": X, "t": layout})
        model = ridge(missing="impute").fit(table, GROUP)
        assert list(model.encoded_names_) == list(expected.encoded_names_)
        np.testing.assert_allclose(model.predict(table), expected.predict(table))


def test_polars_frames_and_series():
    pl = pytest.importorskip("polars")
    table = pd.DataFrame({"x": X, "t": pd.Categorical(["Ayr", None, "Bath"] * 20), "n": GROUP})
    frame = pl.from_pandas(table)
    model = ridge(missing="impute").fit(frame, pl.Series(X))
    np.testing.assert_allclose(
        model.predict(frame), ridge(missing="impute").fit(table, X).predict(table)
    )


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_predicted_labels_have_the_type_of_the_classes(path, missing):
    table = pd.DataFrame({"x": X, "y": GROUP})
    table.to_parquet(path)
    model = sr.KernelRidgeClassifier(n_features=32, bandwidth=1.0, missing=missing).fit(table, "y")
    lazy = [model.predict(data).compute() for data in (path, dd.from_pandas(table, 2))]
    assert {found.dtype for found in (*lazy, model.predict(table))} == {model.classes_.dtype}


def test_a_file_of_no_rows_gives_an_empty_frame(path):
    pd.DataFrame({"x": X})[:0].to_parquet(path)
    assert read(path).shape == (0, 1)


def test_a_damaged_page_is_reported_with_its_file(path):
    pd.DataFrame({"x": X}).to_parquet(path)
    content = path.read_bytes()
    path.write_bytes(content[:6] + b"\xff" * 60 + content[66:])
    with pytest.raises(OSError, match="t.parquet"):
        read(path)
