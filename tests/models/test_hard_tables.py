"""Tables with text, dates and gaps, against the same table encoded by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamrff as sr
from tests.estimators import (
    SMALL,
    N,
    X,
    Y,
    assert_same,
    every,
    make,
    output,
)


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "a": X[:, 0],
            "b": X[:, 1],
            "town": np.array(["Ayr", "Bath", "Cork"])[(Y + (X[:, 2] > 1)) % 3],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(N) % 8 * 12, "h"),
            "id": [f"row {i}" for i in range(N)],
            "price": Y,
        }
    )


@pytest.mark.parametrize("name", SMALL)
def test_text_becomes_indicators_dates_days_and_identifiers_nothing(name, table):
    model = make(name).fit(table, "price")
    assert list(model.encoded_names_) == ["a", "b", "town=Ayr", "town=Bath", "town=Cork", "day"]


@pytest.mark.parametrize("name", ["ridge", "pca", "kmeans"])
def test_the_encoding_is_the_one_written_out_by_hand(name, table):
    days = (table.day - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    by_hand = np.c_[X[:, :2], pd.get_dummies(table.town), days].astype(float)
    model = make(name, standardize=False).fit(table, "price")
    assert_same(make(name, standardize=False).fit(by_hand, Y), model, by_hand, table, 1e-4)


def test_a_new_category_has_no_indicator(table, tmp_path):
    model = make("features").fit(table[["a", "town"]])
    by_hand = make("features").fit(np.c_[table.a, pd.get_dummies(table.town)])
    new = pd.DataFrame({"a": [1.0, 1.0], "town": ["Derry", "Ely"]})
    np.testing.assert_allclose(model.transform(new), by_hand.transform([[1.0, 0, 0, 0]] * 2))

    table[:-10].to_parquet(tmp_path / "1.parquet")
    table[-10:].assign(town="Derry").to_parquet(tmp_path / "2.parquet")
    assert "town=Derry" in make("ridge").fit(tmp_path, "price").encoded_names_


def test_many_categories_are_capped(table):
    table["shop"] = [f"shop {i % 200}" for i in range(N)]
    assert len(make("pca").fit(table[["a", "shop"]]).encoded_names_) == 1 + 128


@every
def test_nullable_columns_work_as_inputs_targets_and_labels(name, table):
    backend = "pyarrow" if name.endswith(("classifier", "pca")) else "numpy_nullable"
    table = table.drop(columns="id").astype({"price": float})
    table.loc[3, "a"] = table.loc[4, "price"] = table.loc[5, "town"] = np.nan
    nullable = table.convert_dtypes(dtype_backend=backend)
    assert nullable.price[4] is pd.NA
    expected = make(name, missing="impute").fit(table, "price")
    inputs = nullable.drop(columns="price")
    assert_same(expected, make(name, missing="impute").fit(inputs, nullable.price), table, nullable)
    with pytest.raises(ValueError, match="missing='drop'"):
        make(name).fit(nullable, "price")


def test_text_labels_with_gaps_and_categories(table):
    labels = pd.Series(np.array(["x", "y", "z"])[Y], dtype="string").mask(table.index == 7)
    for form in (labels, labels.astype("category"), labels.astype(object)):
        model = make("classifier", missing="drop").fit(table[["a", "b"]], form)
        assert list(model.classes_) == ["x", "y", "z"]
        assert model.n_samples_seen_ == N - 1


@every
def test_columns_are_matched_by_name_after_saving(name, table, tmp_path):
    make(name).fit(table, "price").save(tmp_path / "m")
    model = sr.load(tmp_path / "m")
    shuffled = table[["town", "day", "b", "a"]].assign(extra=[[1]] * N)
    assert_same(model, model, table, shuffled)
    with pytest.raises(ValueError, match="no column 'town'"):
        output(model, table.drop(columns="town"))


def test_a_target_is_found_in_any_case_or_near_matches_are_listed(table):
    assert_same(make("ridge").fit(table, "price"), make("ridge").fit(table, " Price"), table)
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        make("ridge").fit(table, "prise")
    with pytest.raises(ValueError, match="'price' or 'PRICE'"):
        make("ridge").fit(table.assign(PRICE=1), "Price")
    with pytest.raises(ValueError, match="'town' holds text.*classifier"):
        make("ridge").fit(table, "town")


@pytest.mark.slow
def test_every_kind_of_table_gives_the_same_model(table, tmp_path):
    table["w"] = 1 + np.arange(N) % 3
    expected = make("ridge").fit(table.drop(columns=["price", "w"]), Y, table.w.to_numpy())
    table.to_csv(tmp_path / "t.csv")
    table.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    lazy = dd.from_pandas(table, npartitions=4)
    for form in (
        table,
        lazy,
        pa.Table.from_pandas(table),
        tmp_path / "t.csv",
        sr.open(tmp_path / "t.parquet"),
    ):
        assert_same(expected, make("ridge").fit(form, "price", "w"), table, form, 1e-5)
    inputs = lazy.drop(columns=["price", "w"])
    assert_same(expected, make("ridge").fit(inputs, lazy.price, lazy.w), table)
    assert_same(expected, make("ridge").fit(inputs, Y, table.w), table)


def test_several_targets_are_named(table):
    model = make("ridge").fit(table, ["price", "b"])
    assert list(model.predict(table).columns) == ["price", "b"]
    assert "b" not in model.encoded_names_
