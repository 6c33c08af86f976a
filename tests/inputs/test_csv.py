"""CSV as people, Windows and spreadsheets save it."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrff as sr
from streamrff.inputs.tables.csv.lines import BLOCK_BYTES, END_BYTES
from tests.estimators import assert_same, make

CLEAN = pd.DataFrame(
    {
        "größe": [1250.5, 0.25, np.nan, -3.75, 19.0, 7.125],
        "rooms": [3.0, 12, 1, 4, 2, 5],
        "town": pd.array(["Köln, Mitte", "Ayr", "Ayr", None, 'The "Hill"', "a;b"], "string"),
        "sold": pd.to_datetime(
            ["2024-01-31", "2024-02-01", "2023-12-25", None, "2024-03-04", "2024-05-06"]
        ).as_unit("us"),
    }
)


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sr.open(path, **options).compute(scheduler="synchronous").reset_index(drop=True)


@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(
        [[], [["Houses sold"], []], [["Report, 2024", "", "", ""], ["", "", "", ""]]]
    ),
    empty=st.sampled_from([None, [], ["", "", "", ""]]),
    gap=st.sampled_from(["", "NA", "N/A", "null"]),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y %H:%M"]),
    flags=st.sets(st.sampled_from(["gzip", "padded", "quoted", "unended"])),
)
def test_any_combination_reads_as_the_clean_file(
    tmp_path_factory, marks, encoding, newline, title, empty, gap, dates, flags
):
    def cell(value):
        if pd.isna(value):
            return gap
        if isinstance(value, pd.Timestamp):
            return value.strftime(dates)
        return f"{value:g}".replace(".", marks[1]) if isinstance(value, float) else value

    rows = [[cell(value) for value in row] for row in CLEAN.itertuples(index=False)]
    if empty is not None:
        rows = [*rows[:2], empty, *rows[2:], empty]
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if "quoted" in flags else csv.QUOTE_MINIMAL
    names = [f" {name}  " if "padded" in flags else name for name in CLEAN]
    csv.writer(text, delimiter=marks[0], lineterminator=newline, quoting=quoting).writerows(
        [*title, names, *rows]
    )
    content = text.getvalue().removesuffix(newline * ("unended" in flags)).encode(encoding)
    found = read(
        tmp_path_factory.mktemp("csv") / "t.csv",
        gzip.compress(content) if "gzip" in flags else content,
    )
    pd.testing.assert_frame_equal(found, CLEAN)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('x,y\n"1,234.50",1\n$12.00,2\n(3.5),3\n', [1234.5, 12, -3.5]),
        ("x;y\n1.234,5;1\n2 000,25;2\n3;3\n", [1234.5, 2000.25, 3]),
        ("x;y\n1.234;0,5\n2.000;1,25\n", [1234, 2000]),
        ("x,y\n12%,1\n0.5%,2\n", [0.12, 0.005]),
        ("x,y\nTRUE,1\nfalse,2\n", [1, 0]),
        ("x,y\n01:00,1\n00:02:30,2\n", [3600, 150]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("sep=|\nx|y\n1|2\n", [1]),
        ("# x y\n1.5 2\n3 4\n", [1.5, 3]),
        (",x\n0,7\n1,8\n", [7, 8]),
        ("x,y,\n1,2,\n3,4,\n", [1, 3]),
        ("x,y\n1,2\nx,y\n3,4\n", [1, 3]),
    ],
)
def test_numbers_as_they_are_written(tmp_path, content, expected):
    frame = read(tmp_path / "t.csv", content)
    assert frame.columns[0] == "x"
    np.testing.assert_allclose(frame.x, expected)


def test_a_file_with_no_header_loses_no_row(tmp_path):
    assert read(tmp_path / "t.csv", "1.5,2\n3,4\n").values.tolist() == [[1.5, 2], [3, 4]]
    assert list(read(tmp_path / "t.csv", "0,1\n0.5,1.5\n2.5,4\n")) == ["0", "1"]


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("x;y\n1,234;1\n5,678;2\n", "decimal mark or a thousands", {"decimal": ","}, 1.234),
        ("x;y\n1.234;1\n5.678;2\n", "decimal mark or a thousands", {"decimal": ","}, 1234),
        (
            "x,y\n01/02/2024,1\n03/04/2024,2\n",
            "day first or month first",
            {"date_format": "%d/%m/%Y"},
            pd.Timestamp("2024-02-01"),
        ),
        ("x,y\n" + "1,2\n" * 9 + "12 kg,3\n", "'x' .*'12 kg'", {"text": ["x"]}, "1"),
    ],
)
def test_ambiguity_is_named_and_an_option_settles_it(tmp_path, content, message, option, first):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)
    assert read(tmp_path / "t.csv", **option).x[0] == first
    assert list(read(tmp_path / "t.csv", columns=["y"])) == ["y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n3,4\n5,6,7\n8,9\n1,1\n", "does not fit its header.*5,6,7"),
        (b"\x00\x01\x02" + bytes(range(256)), "not text"),
        ("", "holds no data"),
    ],
)
def test_broken_files_say_what_is_wrong(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line of more than 32 MiB"):
        read(tmp_path / "t.csv", b"x" * 2**26)


@pytest.mark.slow
@pytest.mark.parametrize("mark", [".", ","])
def test_decimals_a_million_rows_after_whole_numbers(tmp_path, mark):
    frame = read(tmp_path / "t.csv", "x;y\n" + "1000;2\n" * 1_000_000 + f"0{mark}5;NA\n")
    assert (len(frame), frame.x.sum(), frame.y.isna().sum()) == (1_000_001, 1e9 + 0.5, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz"])
def test_blocks_hold_each_line_once(tmp_path, name):
    """Lines start just before a block's border, on it, and just after. One is a block and more."""
    borders = BLOCK_BYTES * np.array([1, 2, 3, 5]) + [-1, 0, 1, 7]
    starts = np.sort(np.r_[np.arange(0, 3 * BLOCK_BYTES, 10_000), borders])
    rows = "".join(f"{i},".ljust(size - 1, "x") + "\n" for i, size in enumerate(np.diff(starts)))
    content = f"x,note\n{rows}{len(starts) - 1},x\n".encode()
    content = gzip.compress(content, 1) if name.endswith("gz") else content
    np.testing.assert_array_equal(read(tmp_path / name, content).x, range(len(starts)))


@pytest.mark.parametrize("columns", [["x", "note"], ["note", "x"]])
@pytest.mark.parametrize(("sep", "n_whole"), [(",", 0), (";", 8), (" ", 30)])
def test_the_first_lines_may_end_inside_a_document(tmp_path, sep, columns, n_whole):
    line = "some words, and more\n"
    document = line * int(END_BYTES / (n_whole + 0.5) / len(line)) + "the end"
    frame = pd.DataFrame({"x": np.arange(n_whole + 3) + 0.5, "note": document})[columns]
    found = read(tmp_path / "t.csv", frame.to_csv(sep=sep, index=False))
    pd.testing.assert_frame_equal(found, frame, check_dtype=False)


def test_a_quote_in_a_title_opens_no_value(tmp_path):
    found = read(tmp_path / "t.csv", 'Pipes of "5 inches\nx;y\n' + "1.5;2\n" * (END_BYTES // 5))
    assert found.sum().to_dict() == {"x": 1.5 * (END_BYTES // 5), "y": 2 * (END_BYTES // 5)}


def test_a_late_quoted_line_break_across_blocks_is_still_fitted(tmp_path):
    """The lines of one quoted value lie on both sides of the first block's end."""
    notes = ["p" * (BLOCK_BYTES // 400 - 10)] * 400 + ["one\n5,two\n" * 1000] * 20
    frame = pd.DataFrame({"x": np.arange(420.0), "note": [note.strip() for note in notes]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert_same(make("pca").fit(frame), make("pca").fit(tmp_path / "t.csv"), frame)
