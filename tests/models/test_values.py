"""A value means the same by every route, at fit and at predict."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamrff as sr
from tests.inputs.test_csv_faults import ridge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUTES = ["pandas", "objects", "arrow", "polars", "dask", "parquet", "csv", "opened csv"]
X = np.random.default_rng(0).normal(size=120)


@pytest.fixture
def by(tmp_path):
    """A frame as each route brings it."""
    names = iter(range(1000))

    def convert(route, table):
        path = tmp_path / f"t{next(names)}.{route.split()[-1]}"
        if route == "polars":
            return pytest.importorskip("polars").from_pandas(table)
        if route == "parquet":
            table.to_parquet(path)
        elif route.endswith("csv"):
            table.to_csv(path, index=False)
        return {
            "pandas": lambda: table,
            "objects": lambda: table.astype(object),
            "arrow": lambda: pa.Table.from_pandas(table),
            "dask": lambda: dd.from_pandas(table, 2),
            "opened csv": lambda: sr.open(path).map_partitions(lambda part: part),
        }.get(route, lambda: path)()

    return convert


def computed(values):
    return np.asarray(values.compute() if hasattr(values, "compute") else values)


def times(start, zone="America/New_York"):
    return pd.DataFrame({"when": pd.date_range(start, periods=120, freq="11h", tz=zone)})


def on_the_wall(table):
    return table.assign(when=table.when.dt.tz_localize(None))


@pytest.mark.parametrize("route", ROUTES)
def test_zoned_times_are_read_on_their_own_clock_after_the_clocks_change(by, route, tmp_path):
    summer, autumn = times("2023-08-20"), times("2023-10-20")
    ridge().fit(by(route, summer), X).save(tmp_path / "m")
    model, expected = sr.load(tmp_path / "m"), ridge().fit(on_the_wall(summer), X)
    expected = expected.predict(on_the_wall(autumn))
    elsewhere = autumn.assign(when=autumn.when.dt.tz_convert("Asia/Tokyo"))
    for table in (autumn, on_the_wall(autumn)):
        np.testing.assert_allclose(computed(model.predict(by(route, table))), expected, atol=1e-6)
    if "csv" not in route:  # which has offsets, and not the zone's own rules
        np.testing.assert_allclose(model.predict(elsewhere), expected, atol=1e-6)


def test_a_model_of_times_with_no_zone_still_takes_zoned_ones_in_utc():
    table = times("2023-10-20")
    model = ridge().fit(on_the_wall(table), X)
    utc = table.assign(when=table.when.dt.tz_convert(None))
    np.testing.assert_array_equal(model.predict(table), model.predict(utc))


@pytest.mark.parametrize("route", ROUTES)
def test_another_spelling_matches_and_a_new_category_is_reported(by, route):
    table = pd.DataFrame({"x": X, "town": ["Köln", "New York"] * 60})
    model, odd = ridge().fit(table, X), table.copy()
    odd.loc[[0, 1, 2], "town"] = ["KÖLN", " new\u00a0york", "Ko\u0308ln"]
    np.testing.assert_allclose(computed(model.predict(by(route, odd))), model.predict(table))
    np.testing.assert_allclose(ridge().fit(by(route, odd), X).predict(table), model.predict(table))
    odd.loc[7, "town"] = "Ely"
    for work in (lambda data: computed(model.predict(data)), lambda data: model.score(data, X)):
        with pytest.warns(UserWarning, match="column 'town' .such as 'Ely'") as told:
            work(by(route, odd))
        assert len(told) == 1


def test_categories_that_differ_only_in_case_stay_apart():
    table = pd.DataFrame({"grade": ["a", "A"] * 60})
    assert list(ridge().fit(table, X).encoded_names_) == ["grade=A", "grade=a"]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("gap", [False, True])
def test_boolean_labels_stay_booleans(by, route, gap):
    paid = pd.array(X > 0, "boolean")
    paid[0] = None if gap else paid[0]
    model = ridge(sr.KernelRidgeClassifier, missing="drop")
    model.fit(by(route, pd.DataFrame({"x": X, "paid": paid})), "paid")
    assert model.classes_.dtype == bool and model.n_samples_seen_ == 120 - gap


def test_labels_match_in_another_spelling_or_type():
    table = pd.DataFrame({"x": 9 * np.sign(X), "word": np.where(X > 0, "yes", "no")})
    model = ridge(sr.KernelRidgeClassifier).fit(table, "word")
    assert model.score(table.assign(word=table.word.str.upper()), "word") == 1
    model.fit(table.assign(word=np.where(X > 0, "1", "2")), "word")
    assert model.score(table.assign(word=np.where(X > 0, 1, 2)), "word") == 1


def test_an_opened_table_keeps_integers_booleans_and_zones(by):
    table = times("2023-10-20").assign(id=10**6 + np.arange(120), sold=X > 0)
    table = table.assign(rooms=pd.array([None, *range(119)]), let=pd.array([None, *(X[1:] > 0)]))
    table["when"] = table.when.dt.as_unit("us")
    expected = table.astype({"rooms": float})  # it has a gap, and is no identifier
    pd.testing.assert_frame_equal(sr.open(by("parquet", table)).compute(), expected)
    opened = sr.open(by("csv", table))
    found = opened.compute()
    assert opened.dtypes.to_dict() == found.dtypes.to_dict()
    assert [found[name].dtype.kind for name in ("id", "sold", "let")] == ["i", "b", "b"]
    assert found.when.tolist() == table.when.tolist()
    assert found.when.dt.hour.tolist() == table.when.dt.hour.tolist()


@pytest.mark.parametrize("route", ["pandas", "objects", "parquet", "csv"])
def test_a_column_of_ids_is_left_out(by, route):
    table = pd.DataFrame({"id": np.arange(120), "x": X, "id_count": np.arange(120) % 9})
    model = ridge().fit(by(route, table), X)
    expected = ridge().fit(table.drop(columns="id"), X).predict(table)
    bare = table.drop(columns="id")
    for data in (table.assign(id=-1), bare, table.to_numpy(), bare.to_numpy()):
        np.testing.assert_allclose(model.predict(data), expected, atol=1e-6)


@pytest.mark.parametrize("route", ["pandas", "csv"])
def test_a_prediction_reports_a_spreadsheet_error_that_it_imputes(by, route):
    table = pd.DataFrame({"x": X, "z": X[::-1]})
    model, broken = ridge(missing="impute").fit(table, X), table.astype(object)
    broken.loc[5, "x"], table.loc[5, "x"] = "#DIV/0!", np.nan
    with pytest.warns(UserWarning, match="(?=.*#DIV/0!).*1 of 120 rows"):
        np.testing.assert_allclose(computed(model.predict(by(route, broken))), model.predict(table))


def test_repeated_ids_are_categories_and_no_quantity():
    ids = np.r_[np.arange(1000) % 5, 5 + np.arange(200)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model has no place")
        model = ridge().fit(pd.DataFrame({"shop_id": ids, "x": 0.5}), ids == 3)
    assert list(model.encoded_names_) == [*(f"shop_id={i}" for i in range(5)), "x"]


def test_numbers_that_came_as_text_or_objects_are_numbers():
    table = pd.DataFrame({"x": X, "z": X[::-1]})
    model = ridge(missing="impute").fit(table, X)
    expected = model.predict(table)
    for data in (table.astype(str), table.to_numpy(object), table.astype(str).to_numpy(object)):
        np.testing.assert_allclose(model.predict(data), expected)
        np.testing.assert_allclose(ridge().fit(data, X).predict(table), expected, atol=1e-6)
    worded = table.astype(object)
    worded.loc[3, "x"], table.loc[3, "x"] = "about 5", np.nan
    with pytest.warns(UserWarning, match="1 of 120 rows in column 'x' .such as 'about 5'"):
        np.testing.assert_allclose(model.predict(worded), model.predict(table))
    with pytest.raises(ValueError, match="'about 5'"):
        model.predict(worded.to_numpy())


@pytest.mark.parametrize("cell", ["{:.2f} kg", "{:.1f}m²", "EUR {:.2f}"])
def test_measurements_with_a_unit_are_refused_and_not_left_out(by, cell):
    table = pd.DataFrame({"x": X, "size": [cell.format(1000 * abs(x)) for x in X]})
    with pytest.raises(ValueError, match="'size' holds numbers mixed with units"):
        ridge().fit(by("csv", table), X)


def stored_text(model, path):
    model.save(path)
    files = (file.read_bytes() for file in path.rglob("*") if file.is_file())
    return (b"".join(files) + pickle.dumps(model)).replace(b"\0", b"").decode("latin-1")


@pytest.mark.parametrize("name", ["ridge", "learnt", "weighted", "pca", "kmeans", "sketch"])
def test_a_rare_category_is_stored_only_as_a_hash_and_still_predicts(name, tmp_path):
    warnings.filterwarnings("ignore", "The model has no place")
    n = 4000 if name == "learnt" else 400
    who = np.r_[np.zeros(20, int), np.ones(19, int), 2 + np.arange(n - 39) % (n // 8)]
    table = pd.DataFrame({"x": np.resize(X, n), "email": [f"Person{i}@example.org" for i in who]})
    y = np.random.default_rng(0).normal(size=n)[who] + table.x
    model = {
        "ridge": lambda: ridge().fit(table, y),
        "weighted": lambda: ridge().fit(table, y, np.where(who == 1, 100, 1)),
        "learnt": lambda: sr.KernelRidge(n_features=128, random_state=0).fit(table, y),
        "pca": lambda: sr.KernelPCA(2, n_features=16, random_state=0).fit(table),
        "kmeans": lambda: sr.CompressiveKMeans(2, random_state=0).fit(table),
        "sketch": lambda: sr.sketch(table, max_clusters=2),
    }[name]()
    text = stored_text(model, tmp_path / "m")
    assert text.lower().count("@example.org") == text.count("Person0@example.org") > 0

    shouted = table.assign(email=table.email.str.upper())
    for again in (sr.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        if name == "sketch":
            more = sr.sketch(shouted, like=again)
            np.testing.assert_allclose(more.values, model.values, atol=1e-6)
            continue
        answer = "transform" if name == "pca" else "predict"
        expected = getattr(model, answer)(table)
        np.testing.assert_allclose(getattr(again, answer)(shouted), expected, atol=1e-6)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_an_opened_table_with_gaps_goes_into_arithmetic_and_arrays(tmp_path, ending):
    table = pd.DataFrame({"n": pd.array([1, None, 3, 8], "Int64"), "k": [1, 2, 3, 5]})
    table = table.assign(order_id=table.n)
    getattr(table, f"to_{ending}")(path := tmp_path / f"t.{ending}", index=False)
    assert sr.open(path).order_id.dtype == "Int64"
    X, expected = sr.open(path, exclude=["order_id"]), table.iloc[:, :2].astype(float)
    np.testing.assert_array_equal(np.isnan(X.to_dask_array()).compute(), expected.isna())
    np.testing.assert_array_equal(X.fillna(0).values.compute(), expected.fillna(0))
    scaled = ((X - X.mean()) / X.std()).compute()
    np.testing.assert_allclose(scaled, (expected - expected.mean()) / expected.std())
