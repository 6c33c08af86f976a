"""Whatever a row holds, and however the table is read, it moves only its own share of the sums."""

import datetime
import decimal
import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrff as sr
from streamrff.methods.cluster.private.totals import ClippedTotals
from streamrff.models.private import exact_totals

DAY = datetime.datetime(2020, 3, 4)
DESIGNS = [
    sr.sketch_design({"c": column, "x": (0, 1)}, max_clusters=2, n_frequencies=16)
    for column in (
        (0, 2000),
        ("2019-01-01", "2022-01-01"),
        ["True", "False", "1", "0", "1.0", "Köln"],
        ["2020-03", "2020-03-04", "2020-03-04 00:00:00", "1.5", "none"],
    )
]
ARRAYS = sr.sketch_design([(0, 2000), (0, 1)], max_clusters=2, n_frequencies=16)
TEXT = [
    *("1", "1.0", "1.5", "1.250", "1,5", "1,250", "12%", "0x10", "1_0", "1:30", "TRUE", "NA"),
    *("2020-03", "2020-03-04", "2020-03-04T10", "2020-03-04 00:00:00", "2020-03-04T10:00+05:00"),
    *("03/04/2020", "13/04/2020", "04/13/2020", "0000-01-01", "Köln", "none", "Total", "c", "a;b"),
]
# The cells of one list share an Arrow type.
TYPED = [
    TEXT,
    [True, False],
    [0, 1, 2**60 + 1],
    [1.0, 1.5, -0.0, float("inf"), 1e300],
    [DAY, DAY.replace(year=9000)],
    [DAY.date()],
    [decimal.Decimal("1.0"), decimal.Decimal("1.5")],
]
OBJECTS = [*itertools.chain(*TYPED), DAY.replace(tzinfo=datetime.UTC), b"1", 10**400, 1j, {"a": 1}]


def totals(data, design):
    statistic = ClippedTotals(design._setup.encoding, design._rows.map, True)
    model = sr.CompressiveKMeans(2, missing="impute")._settings(0)
    return exact_totals(data, model, design._setup, statistic, None), statistic.sensitivity


def neighbours(draw, cells):
    """Rows, the same with one more, and that one."""
    usual = draw(st.lists(st.sampled_from([*cells, None]), min_size=1, max_size=2))
    rows, extra = usual * 15, draw(st.sampled_from([*cells, None]))
    place = draw(st.sampled_from([0, 7, len(rows)]))
    return rows, [*rows[:place], extra, *rows[place:]], [extra]


def assert_row_by_row(tables, design):
    """Changing a row is taking one out and adding another, so it follows from this."""
    (before, bound), (after, _), (own, _) = (totals(table, design) for table in tables)
    np.testing.assert_array_equal(after - before, own)
    assert np.linalg.norm(own.astype(float)) <= bound


@settings(max_examples=15)
@given(data=st.data(), design=st.sampled_from(DESIGNS))
@pytest.mark.parametrize("route", ["arrow", "parquet", "pandas", "polars"])
@pytest.mark.slow
def test_typed_columns(tmp_path_factory, route, data, design):
    cells, folder = data.draw(st.sampled_from([TEXT, *TYPED])), tmp_path_factory.mktemp("t")

    def table(rows):
        arrow = pa.table({"c": pa.array(rows, pa.array(cells).type), "x": [0.5] * len(rows)})
        if route == "parquet":
            pq.write_table(arrow, path := folder / f"{len(rows)}.parquet", row_group_size=8)
            return path
        if route == "polars":
            return pytest.importorskip("polars").from_arrow(arrow).lazy()
        return arrow if route == "arrow" else arrow.to_pandas(types_mapper=pd.ArrowDtype)

    assert_row_by_row(map(table, neighbours(data.draw, cells)), design)


@settings(max_examples=15)
@given(data=st.data(), design=st.sampled_from(DESIGNS))
@pytest.mark.parametrize("route", ["pandas", "dask", "stream", "array"])
@pytest.mark.slow
def test_objects_of_any_type(route, data, design):
    def table(rows):
        frame = pd.DataFrame({"c": pd.Series(rows, dtype=object), "x": 0.5})
        parts = [frame[:1], frame[1:]][: len(frame)]
        if route == "dask":
            return dd.from_map(lambda i: parts[i], range(len(parts)), meta=frame[:0])
        return {"pandas": frame, "stream": parts, "array": frame.to_numpy(object)}[route]

    tables = map(table, neighbours(data.draw, OBJECTS))
    assert_row_by_row(tables, ARRAYS if route == "array" else design)


@settings(max_examples=25)
@given(
    data=st.data(),
    design=st.sampled_from(DESIGNS),
    delimiter=st.sampled_from(",;\t"),
    options=st.sampled_from([{}, {"decimal": ","}, {"decimal": ".", "date_format": "%d/%m/%Y"}]),
)
@pytest.mark.slow
def test_csv(tmp_path_factory, data, design, delimiter, options):
    folder = tmp_path_factory.mktemp("t")

    def table(rows):
        path = folder / f"{len(rows)}.csv"
        pd.DataFrame({"c": rows, "x": 1}).to_csv(path, sep=delimiter, index=False)
        return sr.open(path, **options) if options else path

    try:
        assert_row_by_row(map(table, neighbours(data.draw, TEXT)), design)
    except ValueError as error:
        unstated = [f"{name}=" for name in ("decimal", "date_format") if name not in options]
        assert any(name in str(error) for name in unstated), error


STEPS = {
    "filter": lambda frame: frame[frame.x > 0],
    "assign": lambda frame: frame.assign(x=frame.x / 2),
    "values": lambda frame: frame.values,
    "there and back": lambda frame: dd.from_delayed(
        frame.to_delayed(), meta=frame.dtypes.to_dict()
    ),
}
STATED = {"decimal": ".", "encoding": "utf-8"}


@settings(max_examples=25)
@given(
    data=st.data(),
    design=st.sampled_from(DESIGNS),
    step=st.sampled_from(list(STEPS)),
    options=st.sampled_from([{}, STATED, STATED | {"text": "c"}, {"date_format": "%d/%m/%Y"}]),
    suffix=st.sampled_from(["csv", "csv", "parquet"]),
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_what_is_computed_from_an_opened_table(
    tmp_path_factory, data, design, step, options, suffix
):
    """It is refused, or else the guarantee holds."""
    folder, design = tmp_path_factory.mktemp("t"), ARRAYS if step == "values" else design
    options = options if suffix == "csv" else {"text": options.get("text", ())}

    def table(rows):
        frame, path = (
            pd.DataFrame({"c": pd.array(rows, "string"), "x": 0.5}),
            folder / str(len(rows)),
        )
        getattr(frame, f"to_{suffix}")(f"{path}.{suffix}", index=False)
        return STEPS[step](sr.open(f"{path}.{suffix}", **options))

    try:
        cells = data.draw(st.sampled_from([TEXT, TEXT[:6], TEXT[12:20]]))
        assert_row_by_row(map(table, neighbours(data.draw, cells)), design)
    except ValueError as error:
        assert not options.get("text"), error


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("cells", "cure"),
    [
        (['"1,250"', '"1,5"'], "decimal="),
        (["03/04/2020", "13/04/2020"], r"text=\['c'\]"),
        (["1.0", "none"], "encoding=.*text="),
        (["2020-03-04T10:00+05:00"], "text="),
    ],
)
def test_a_frame_that_rests_on_guesses_is_refused_with_the_cure(tmp_path, step, cells, cure):
    (path := tmp_path / "t.csv").write_text("c,x\n" + "".join(f"{c},0.5\n" for c in cells))
    with pytest.raises(ValueError, match=f"private sketch.*{cure}"):
        totals(STEPS[step](sr.open(path)), ARRAYS if step == "values" else DESIGNS[0])


def test_plain_numbers_and_chosen_columns_need_no_options(tmp_path):
    frame = pd.DataFrame({"c": np.arange(40) * 7.0, "x": np.resize([0.0, 0.25], 40)})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.assign(town="Ayr", name="Bo").to_csv(tmp_path / "more.csv", index=False)
    pairs = [
        (STEPS["filter"](sr.open(tmp_path / "t.csv")), STEPS["filter"](frame)),
        (sr.open(tmp_path / "more.csv")[["x", "c", "town"]], frame),
        (sr.open(tmp_path / "more.csv").drop(columns="name"), frame),
    ]
    for lazy, expected in pairs:
        np.testing.assert_array_equal(totals(lazy, DESIGNS[0])[0], totals(expected, DESIGNS[0])[0])


@pytest.mark.parametrize(
    ("usual", "extra", "design"),
    [
        *((True, None, 2), ("2020-03-04 00:00:00", "none", 3)),
        *(("2020-03-04T10", "2020-03-04", 1), ("1971-03-04", "none", 4)),
    ],
)
def test_a_row_that_could_change_the_type_of_a_column(tmp_path, usual, extra, design):
    def table(cells):
        path = tmp_path / f"{len(cells)}.parquet"
        column = pa.array(cells, pa.array([usual]).type)
        pq.write_table(pa.table({"c": column, "x": [0.5] * len(cells)}), path)
        return path

    tables = [usual] * 30, [extra, *[usual] * 30], [extra]
    assert_row_by_row(map(table, tables), [*DESIGNS, ARRAYS][design])


@pytest.mark.parametrize(
    ("cell", "design", "option"),
    [("1,250", DESIGNS[0], "decimal="), ("03/04/2020", DESIGNS[1], "date_format=")],
)
def test_a_cell_that_other_rows_would_settle_is_refused(tmp_path, cell, design, option):
    (tmp_path / "t.csv").write_text(f"c;x\n{cell};1\n1,5;1\n13/04/2020;1\n")
    with pytest.raises(ValueError, match=option):
        totals(tmp_path / "t.csv", design)
