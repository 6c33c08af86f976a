"""Random tables, written by pandas and pyarrow under random options, against their own readers."""

import csv
import decimal
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import streamrff as sr
from streamrff.inputs.tables.csv import lines as reader
from tests.inputs.test_csv import read
from tests.inputs.test_csv_faults import ridge

WORDS = np.array(["Ayr", "Köln", "a,b", 'say "hi"', "x;y", "two words", '5" nail', "p|q"], object)
START = pd.Timestamp("2023-12-13")


def _times(rng, n):
    return pd.Series(START + pd.to_timedelta(rng.integers(10**7, size=n), "s")).dt.as_unit("us")


IN_CSV = {
    "float": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-6, 9),
    "rounded": lambda rng, n: rng.normal(50, 30, n).round(2),
    "int": lambda rng, n: pd.array(rng.integers(-5000, 5000, n), "Int64"),
    "long": lambda rng, n: pd.array(rng.integers(2**62, 2**63 - 1, n), "Int64"),
    "bool": lambda rng, n: pd.array(rng.random(n) < 0.5, "boolean"),
    "text": lambda rng, n: pd.array(rng.choice(WORDS, n), "string"),
    "category": lambda rng, n: pd.Categorical(rng.choice(WORDS[:3], n)),
    "time": _times,
    "zoned": lambda rng, n: _times(rng, n).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
}
TYPED = IN_CSV | {
    "single": lambda rng, n: rng.normal(size=n).astype(np.float32),
    "small": lambda rng, n: pd.array(rng.integers(256, size=n), "UInt8"),
    "codes": lambda rng, n: pd.Categorical(rng.choice([3, 7, 11], n)),
    "decimal": lambda rng, n: [decimal.Decimal(int(v)) / 100 for v in rng.integers(10**6, size=n)],
    "day": lambda rng, n: _times(rng, n).dt.date,
    "clock": lambda rng, n: _times(rng, n).dt.time,
    "period": lambda rng, n: _times(rng, n).dt.to_period("W"),
    "duration": lambda rng, n: _times(rng, n) - START,
}


@st.composite
def tables(draw, makers):
    """Columns named by their kind, with gaps, beside a target with none."""
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(40, 200))
    kinds = draw(st.lists(st.sampled_from(sorted(makers)), min_size=1, max_size=5, unique=True))
    table = pd.DataFrame({kind: makers[kind](rng, n) for kind in kinds})
    table = table.mask(rng.random(table.shape) < draw(st.sampled_from([0, 0.1, 0.4])))
    table.insert(draw(st.integers(0, len(kinds))), "y", rng.normal(size=n))
    return table


def meaning(table):
    """As the documentation says that each kind of column is read, with None for a gap."""

    def value(kind, cell):
        if kind in ("time", "zoned", "day", "period"):
            time = pd.Timestamp(getattr(cell, "start_time", cell))
            return time.tz_convert(None) if time.tz else time
        if hasattr(cell, "hour"):
            return 3600 * cell.hour + 60 * cell.minute + cell.second
        if kind in ("text", "category", "long"):
            return int(cell) if kind == "long" else cell
        return cell.total_seconds() if hasattr(cell, "total_seconds") else float(cell)

    return {
        kind: [None if pd.isna(cell) else value(kind, cell) for cell in column.astype(object)]
        for kind, column in table.items()
    }


@pytest.mark.slow
@settings(max_examples=30)
@given(
    table=tables(IN_CSV),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["", "", "", ".gz", ".bz2", ".xz", ".zip"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n"]),
    gap=st.sampled_from(["", "NA", "NULL", "missing", "-99999"]),
    index=st.booleans(),
    header=st.booleans(),
    block=st.sampled_from([700, 2**22]),
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_csv_reads_as_pandas_reads_it(
    tmp_path_factory, table, marks, encoding, ending, quoting, newline, gap, index, header, block
):
    assume(encoding != "utf-16" or ending not in (".bz2", ".xz"))  # pandas cannot read those back
    path = tmp_path_factory.mktemp("csv") / f"t.csv{ending}"
    shared = {"sep": marks[0], "decimal": marks[1], "encoding": encoding}
    written = {"quoting": quoting, "lineterminator": newline, "na_rep": gap, "header": header}
    table.to_csv(path, index=index and header, **written, **shared)
    expected = pd.read_csv(
        path,
        names=None if header else list(table),
        index_col=0 if index and header else None,
        na_values=[gap],
        dtype={"long": "string"},
        **shared,
    )
    options = {"na_values": [gap]} if gap in ("missing", "-99999") else {}
    with mock.patch.multiple(reader, BLOCK_BYTES=block, END_BYTES=block):
        found = read(path, **options, header=None if header else False)
    assert list(found) == [name if header else f"column_{i + 1}" for i, name in enumerate(table)]
    assert meaning(found.set_axis(list(table), axis=1)) == meaning(expected)


@pytest.mark.slow
@given(table=tables(IN_CSV), delimiter=st.sampled_from(",;\t|"), quoted=st.booleans())
def test_csv_from_pyarrow_holds_what_was_written(tmp_path_factory, table, delimiter, quoted):
    path = tmp_path_factory.mktemp("csv") / "t.csv"
    style = "all_valid" if quoted else "needed"
    options = pyarrow.csv.WriteOptions(delimiter=delimiter, quoting_style=style)
    pyarrow.csv.write_csv(pa.Table.from_pandas(table), path, options)
    assert meaning(read(path)) == meaning(table)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    table=tables(TYPED),
    options=st.fixed_dictionaries(
        {
            "compression": st.sampled_from(["none", "snappy", "gzip", "zstd", "lz4", "brotli"]),
            "row_group_size": st.sampled_from([7, 64, 1000]),
            "data_page_version": st.sampled_from(["1.0", "2.0"]),
            "version": st.sampled_from(["2.4", "2.6"]),
            "write_statistics": st.booleans(),
            "use_deprecated_int96_timestamps": st.booleans(),
            "store_decimal_as_integer": st.booleans(),
        }
    ),
    encodings=st.sampled_from(
        [
            None,
            ("PLAIN", "PLAIN", "PLAIN"),
            ("DELTA_BYTE_ARRAY", "DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT"),
            ("DELTA_LENGTH_BYTE_ARRAY", "BYTE_STREAM_SPLIT", "PLAIN"),
        ]
    ),
    index=st.booleans(),
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_parquet_reads_as_pyarrow_reads_it(tmp_path_factory, table, options, encodings, index):
    path = tmp_path_factory.mktemp("parquet") / "t.parquet"
    if encodings:
        by_column = dict(zip(("text", "long", "y"), encodings, strict=True))
        options |= {"use_dictionary": False, "column_encoding": by_column}
    pq.write_table(pa.Table.from_pandas(table, preserve_index=index), path, **options)
    assert meaning(read(path)) == meaning(pq.read_table(path).to_pandas())


@pytest.mark.slow
@settings(max_examples=10)
@given(table=tables(TYPED), fitted_on=st.integers(0, 7))
@pytest.mark.filterwarnings("ignore:Used as numbers")
def test_fit_and_predict_see_the_same_values_by_every_route(tmp_path_factory, table, fitted_on):
    folder = tmp_path_factory.mktemp("routes")
    table.to_parquet(folder / "t.parquet", row_group_size=50)
    routes = [table, pa.Table.from_pandas(table), folder / "t.parquet"]
    routes += [
        sr.open(folder / "t.parquet"),
        sr.open(folder / "t.parquet").map_partitions(lambda p: p),
    ]
    if not (table.dtypes == np.dtype(object)).any():  # Dask itself turns objects into text
        routes.append(dd.from_pandas(table, npartitions=3))
    if set(table) <= {*IN_CSV, "y", "small", "codes", "day", "clock", "decimal"}:
        table.to_csv(folder / "t.csv", index=False)
        routes += [folder / "t.csv", sr.open(folder / "t.csv")]

    def predictions(model, data):
        found = model.predict(data)
        return np.asarray(found.compute() if hasattr(found, "compute") else found)

    model = ridge(missing="impute").fit(routes[fitted_on % len(routes)], "y")
    expected = predictions(model, table)
    for data in routes:
        np.testing.assert_allclose(predictions(model, data), expected, atol=1e-5)
    if "codes" not in table:  # files hold these as plain numbers
        same = ridge(missing="impute").fit(table, "y")
        assert list(same.encoded_names_) == list(model.encoded_names_)
        np.testing.assert_allclose(predictions(same, table), expected, atol=1e-3)
