"""CSV files that could lose rows, or change values, without a word."""

import contextlib
import csv
import gzip

import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.inputs.tables.csv.file import SURVEY_BLOCKS
from streamrff.inputs.tables.csv.lines import BLOCK_BYTES, END_BYTES
from tests.inputs.test_csv import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(40, 3)).round(4)
# The bytes of a file that its head shows whole; of one with a middle that neither end shows; and
# of one whose last fifth is a second block.
SIZES = {"head": 0, "block": 4 * END_BYTES, "blocks": 5 * BLOCK_BYTES // 4}
SIZES["gzip"] = SIZES["blocks"]
LARGE = [pytest.param(size, marks=pytest.mark.slow) for size in ("blocks", "gzip")]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def widened(text, size=SIZES["blocks"], delimiter=","):
    """The table with a last column, whose long words bring it to this many bytes."""
    header, *rows = text.splitlines()
    filler = "x" * (size // len(rows) + 1)
    return lines([[header, "filler"], *([row, filler] for row in rows)], delimiter)


def ridge(kind=sr.KernelRidge, **settings):
    fixed = {"kernel": "gaussian", "bandwidth": 2.0, "alpha": 1e-3, "n_features": 32}
    return kind(**fixed, random_state=0, **settings)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.csv"


@pytest.mark.parametrize("size", ["head", "block", *LARGE])
@pytest.mark.parametrize(
    ("others", "row"),
    [("plain", 0), ("plain", 399), ('"quoted"', 200), ('6" nail', 200), ("stray", 200)],
)
def test_an_unclosed_quote_is_refused_with_its_line(path, size, others, row):
    rows = [[i % 7, i % 5, "x" * (SIZES[size] // 400 + 1), others] for i in range(400)]
    rows[row][3] = '"5 inch'
    if others == "stray" and row < 399:  # the second quote would close the first
        rows[row + 3][3] = '"7 inch'
    content = ("a,y,filler,note\n" + lines(rows)).encode()
    path.write_bytes(gzip.compress(content, 1) if size == "gzip" else content)
    for consume in (read, lambda path: ridge().fit(path, "y")):
        with pytest.raises(ValueError, match=f"quote on line {row + 2} that is not closed"):
            consume(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", [11, 12, 30])
def test_rows_between_two_stray_quotes_are_refused(path, pack, end):
    rows = [[i, i, {10: '"5 inch', end: '6"'}.get(i, "plain")] for i in range(40)]
    with pytest.raises(ValueError, match=f"quote on line 12 .* {end - 9} lines that are rows"):
        read(path, pack(("a,b,note\n" + lines(rows)).encode()))


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz"])
def test_inch_marks_and_quoted_line_breaks_lose_nothing(tmp_path, name):
    """Nearly every byte is in a quoted value, so a block ends inside one."""
    long = "three".ljust(SIZES["blocks"] // 100, "e")
    notes = ['6" nail', f'"one\n""two""\n{long}"', "plain", '"a,b"'] * 100
    content = ("x,note\n" + lines(enumerate(notes))).encode()
    found = read(tmp_path / name, gzip.compress(content, 1) if name.endswith("gz") else content)
    assert found.note.tolist() == pd.read_csv(tmp_path / name).note.tolist()


@pytest.mark.parametrize("missing", ["impute", "drop"])
@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_an_empty_record_gets_its_own_output(path, missing, columns):
    table = pd.DataFrame(NOISE[:, : len(columns)], columns=columns)
    model = ridge(missing=missing).fit(table, NOISE[:, 2])
    table.iloc[[0, 5, 39]] = np.nan
    table.to_csv(path, index=False)
    np.testing.assert_allclose(model.predict(path).compute(), model.predict(table))


def test_a_blank_line_is_a_record_only_in_a_single_column(path):
    model = ridge(missing="drop").fit(pd.DataFrame({"a": NOISE[:, 0]}), NOISE[:, 2])
    path.write_text("a\n1\n\n2\n\n\n")
    assert model.predict(path).compute().isna().tolist() == [False, True, False]
    path.write_text("a,b\n1,1\n\n2,2\n\n\n")
    assert model.predict(path).compute().isna().tolist() == [False, False]


def test_a_model_that_refuses_gaps_refuses_an_empty_record_unless_it_trails(path):
    model = ridge().fit(pd.DataFrame(NOISE, columns=list("aby")), "y")
    path.write_text("a,b\n1,2\n3,4\n,\n,\n")
    assert len(model.predict(path).compute()) == 2
    path.write_text("a,b\n1,2\n,\n3,4\n")
    with pytest.raises(ValueError, match="row 1.*missing='drop'"):
        model.predict(path).compute()


@pytest.mark.parametrize(
    "names", [[400, 410, 420], [1100.5, 1102.5, 1104.6], [900, 650, 400], [2001, 2002, 2003]]
)
def test_a_header_of_numbers_is_detected(path, names):
    found = read(path, lines([names, *NOISE]))
    assert list(found) == [str(name) for name in names]
    np.testing.assert_array_equal(found, NOISE)


def test_a_header_of_numbers_beside_a_column_of_labels_is_detected(path):
    rows = [["pq"[i % 2], *row] for i, row in enumerate(NOISE)]
    assert list(read(path, lines([["kind", 1, 2, 3], *rows]))) == ["kind", "1", "2", "3"]


@pytest.mark.parametrize("first", [[1, 2, 3], [500, 20, 90]])
def test_a_doubtful_first_line_is_told_and_header_settles_it(path, first):
    with pytest.warns(UserWarning, match="header=True"):
        assert len(read(path, lines([first, *NOISE]))) == 41
    assert read(path, header=False).iloc[0].tolist() == first
    assert list(read(path, header=True)) == [str(name) for name in first]


def test_evenly_spaced_names_within_the_range_of_their_values_are_told(path):
    with pytest.warns(UserWarning, match="header=True"):
        read(path, lines([[400, 410, 420], *np.sort(RNG.integers(999, size=(30, 3)))]))


@pytest.mark.parametrize("seed", range(12))
def test_rows_of_numbers_with_no_header_are_all_rows(path, seed):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(10, 60), rng.integers(2, 9))
    values = [rng.normal(size=shape), rng.integers(100, size=shape), rng.random(shape).cumsum(1)]
    np.testing.assert_array_equal(read(path, lines(values[seed % 3])), values[seed % 3])


def test_words_with_no_header_are_told_and_header_settles_it(path):
    with pytest.warns(UserWarning, match="header=False"):
        read(path, lines([["pq"[i % 2], "xyz"[i % 3]] for i in range(20)]))
    assert read(path, header=False).shape == (20, 2)


def test_dates_with_no_header_are_all_rows(path):
    found = read(path, lines([f"2024-01-{day}", f"n{day}"] for day in range(10, 20)))
    assert found.column_1.dt.day.tolist() == list(range(10, 20))


def test_a_quoted_first_field_with_a_space_does_not_suggest_spaces(path):
    assert read(path, '"p, q",1,"r"\n"p, q",7,"p, q"\n"r",3,"p, q"\n').shape == (3, 3)


def test_a_delimiter_is_taken_as_given(path):
    assert read(path, "a:b\n1:30\n2:45\n", delimiter=":").values.tolist() == [[1, 30], [2, 45]]
    assert read(path, "1,5\n2,25\n", delimiter=";", header=False).column_1.tolist() == [1.5, 2.25]
    assert read(path, "a  b\nx  y\nzz w\n", delimiter=" ").b.tolist() == ["y", "w"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": 0}, "header=True"),
        ({"delimiter": "::"}, "one ASCII character"),
        ({"na_values": [["x"]]}, "list of words and numbers"),
        ({"na_values": {"prise": ["x"]}}, "Did you mean 'price'"),
    ],
)
def test_bad_options_are_refused(path, options, message):
    with pytest.raises(ValueError, match=message):
        read(path, "price,b\n1,2\n", **options)


@pytest.mark.parametrize(
    ("delimiter", "evidence", "expected"),
    [(";", "2,5", 1234), (";", "2.5", 1.234), ("\t", "2,5", 1234), ("\t", "2", 1.234)],
)
@pytest.mark.parametrize("first", ["7", ""])
def test_one_decimal_mark_serves_the_whole_file(path, delimiter, evidence, expected, first):
    pad = [[1, first]] * 600
    rows = [["i", "v"], *pad, [0, "1.234"], *pad, [0, "1.234"], [2, evidence]]
    found = read(path, widened(lines(rows, delimiter), delimiter=delimiter))
    assert found.query("i == 0").v.tolist() == [expected] * 2


def test_a_late_doubtful_number_with_no_evidence_is_refused(path):
    with pytest.raises(ValueError, match="decimal mark or a thousands"):
        read(path, widened("i;v\n" + "1;7\n" * 600 + "0;1.234\n", delimiter=";"))


def test_one_order_of_day_and_month_serves_the_whole_file(path):
    days = pd.date_range("2024-02-01", periods=14).as_unit("us").repeat(30)
    text = pd.DataFrame({"day": days, "y": 1.5}).to_csv(index=False, date_format="%d/%m/%Y")
    assert read(path, widened(text)).day.tolist() == days.tolist()
    assert ridge().fit(path, "y").n_samples_seen_ == len(days)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n" + "0,5;1\n" * 9 + "2.5;1\n", "decimal mark ',', but '2.5'"),
        ("x,y\n" + "25/12/2024,1\n" * 9 + "12/25/2024,1\n", "'12/25/2024' has day and month"),
    ],
)
def test_a_cell_in_the_other_form_is_no_mere_gap(path, content, message):
    path.write_text(content)
    with pytest.raises(ValueError, match=message):
        ridge(missing="impute").fit(path, "y")


@pytest.mark.parametrize(
    ("years", "told"), [(range(60, 80), True), (range(60, 68), True), (range(10, 20), False)]
)
def test_two_digit_years_are_told_where_the_century_is_in_doubt(path, years, told):
    path.write_text("day,x\n" + lines([f"6/20/{year}", 1] for year in years))
    with pytest.warns(UserWarning, match="'day'.*century") if told else contextlib.nullcontext():
        assert read(path).day[0].year == 2000 + years[0]
    assert list(read(path, columns=["x"])) == ["x"]


def test_the_label_na_is_kept_by_text_or_na_values(path):
    path.write_text("region,x\nEU,1\nNA,NA\n,-999.0\nUnknown,Unknown\n" + "EU,2\n" * 9)

    def regions(**options):
        return read(path, columns=["region"], **options).region[:4].fillna("gap").tolist()

    assert regions() == ["EU", "gap", "gap", "Unknown"]
    assert regions(text=["region"]) == ["EU", "NA", "gap", "Unknown"]
    assert regions(na_values=["Unknown"]) == ["EU", "NA", "gap", "gap"]
    with pytest.raises(ValueError, match="no column 'regoin'. Did you mean 'region'"):
        regions(text=["regoin"])
    assert regions(na_values={"x": "Unknown"}) == regions()
    assert read(path, na_values=["Unknown", -999]).x[:4].isna().tolist() == [False, *[True] * 3]


def test_a_model_reads_later_files_as_it_read_its_own(path, tmp_path):
    table = pd.DataFrame({"a": NOISE[:, 0], "region": ["EU", "NA"] * 20, "y": NOISE[:, 1]})
    table.loc[3, "a"] = np.nan
    table.to_csv(path, index=False, na_rep="-999", sep=":")
    opened = sr.open(path, na_values={"a": [-999]}, text=["region"], delimiter=":")
    ridge(missing="impute").fit(opened, "y").save(tmp_path / "m")
    model = sr.load(tmp_path / "m")
    expected = ridge(missing="impute").fit(table, "y")
    table.to_csv(tmp_path / "commas.csv", index=False, na_rep="-999")
    for data in (path, opened, tmp_path / "commas.csv", sr.open(tmp_path / "commas.csv")):
        np.testing.assert_allclose(model.predict(data).compute(), expected.predict(table))
    for data in (path, sr.open(tmp_path / "commas.csv")):
        assert model.score(data, "y") == pytest.approx(expected.score(table, "y"))
    again = ridge(missing="impute").fit(path, "y", like=model)
    np.testing.assert_allclose(again.predict(table), expected.predict(table))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ('a,"Rating of ""B""",c\n', ["a", 'Rating of "B"', "c"]),
        ('"""A"" or ""B""", "b",c\n', ['"A" or "B"', "b", "c"]),
        ("a,a,a.1\n", ["a", "a.2", "a.1"]),
        ("column_2,,c\n", ["column_2", "column_2.1", "c"]),
        ("# of rooms,b,c\n", ["# of rooms", "b", "c"]),
        ("a,,\n", ["a", "column_2", "column_3"]),
        (",b,c\n", ["column_1", "b", "c"]),
        ("age,age,pay\nmin,max,mean\n", ["age min", "age max", "pay mean"]),
        ("id,age,\n,min,max\n", ["id", "age min", "age max"]),
    ],
)
def test_names_and_their_columns_are_kept(path, header, names):
    found = read(path, header + lines(NOISE))
    assert list(found) == names
    np.testing.assert_array_equal(found, NOISE)


def test_a_first_column_that_only_the_upper_header_names_is_kept(path):
    rows = [[i, *row, *row[:2]] for i, row in enumerate(NOISE)]
    found = read(path, "Case,Age,,,Sex,\n,young,middle,old,f,m\n" + lines(rows))
    assert list(found) == ["Case", "young", "middle", "old", "f", "m"]


def test_two_levels_of_names_as_pandas_writes_them(path):
    names = pd.MultiIndex.from_tuples([("a", "x"), ("a", "y"), ("b", "x")])
    pd.DataFrame(NOISE, columns=names).rename_axis("row").to_csv(path)
    assert list(read(path)) == ["a x", "a y", "b x"]
    np.testing.assert_array_equal(read(path), NOISE)


def test_a_line_of_units_is_skipped_and_told(path):
    with pytest.warns(UserWarning, match="'m, kg, s'.*units"):
        np.testing.assert_array_equal(read(path, "a,b,c\nm,kg,s\n" + lines(NOISE)), NOISE)


@pytest.mark.parametrize("row", [2, 300, 899])
def test_an_unnamed_column_is_kept_wherever_its_values_lie(path, row):
    filler = "x" * (SIZES["blocks"] // 900)
    rows = [[i, "other" if i == row else "", filler, ""] for i in range(900)]
    found = read(path, "a,,b,\n" + lines(rows))
    assert list(found) == ["a", "column_2", "b"]
    assert found.column_2.dropna().to_dict() == {row: "other"}


def test_an_unnamed_column_may_be_empty_in_some_files(tmp_path):
    (tmp_path / "1.csv").write_text("a,,b\n1,,2\n")
    (tmp_path / "2.csv").write_text("a,,b\n3,x,4\n")
    assert read(tmp_path).column_2.fillna("gap").tolist() == ["gap", "x"]


@pytest.mark.slow
def test_a_value_that_the_survey_missed_in_an_unnamed_column_is_told(path):
    """The survey spreads over all the blocks but one, which is the middle one."""
    rows = [[i, "other" * (i == 450), 1] for i in range(900)]
    with pytest.raises(ValueError, match="no name.*'other'"):
        read(path, widened("a,,b\n" + lines(rows), int((SURVEY_BLOCKS + 0.9) * BLOCK_BYTES)))


@pytest.fixture
def worded(path):
    """A file with words among its numbers and dates, and the table that it stands for."""
    days = pd.date_range("2001-03-13", periods=40).as_unit("us")
    table = pd.DataFrame({"age": NOISE[:, 0], "day": days, "y": NOISE[:, 1], "w": 1.0})
    text = table.astype(object).assign(day=days.strftime("%m/%d/%Y"))
    text.loc[[0, 7], "age"], text.loc[0, "day"] = "Unknown", "1930"
    table.loc[[0, 7], "age"], table.loc[0, "day"] = np.nan, pd.NaT
    text.to_csv(path, index=False)
    return text, table


@pytest.mark.parametrize("missing", ["impute", "drop"])
def test_a_few_words_are_gaps_and_are_quoted(path, worded, missing):
    expected = ridge(missing=missing).fit(worded[1], "y").predict(worded[1])
    with pytest.warns(UserWarning, match="2 of 40 rows in column 'age'.*'Unknown'.*'1930'"):
        model = ridge(missing=missing).fit(path, "y")
    for data in (path, sr.open(path)):
        with pytest.warns(UserWarning, match="'age' has 'Unknown' in 2 of 40 rows; 'day'"):
            np.testing.assert_allclose(model.predict(data).compute(), expected)


def test_otherwise_one_error_lists_every_column_with_words(path, worded):
    for consume in (read, lambda path: ridge().fit(path, "y")):
        with pytest.raises(ValueError, match="'age' has 'Unknown'.*'day' has '1930'"):
            consume(path)
    pd.testing.assert_frame_equal(read(path, na_values=["Unknown", 1930]), worded[1])


def test_words_in_the_target_and_the_weights_are_told(path, worded):
    with pytest.warns(UserWarning, match="2 of 40 rows in column 'age'"):
        model = ridge(missing="drop").fit(sr.open(path, columns=["y", "age"]), "age")
    assert model.n_samples_seen_ == 38
    worded[0].assign(w=["heavy", *[1] * 39]).to_csv(path, index=False)
    with pytest.raises(ValueError, match="sample_weight is 'heavy'"):
        ridge(missing="drop").fit(path, "y", "w")


@pytest.mark.parametrize("word", ["Unknown", "12:30", "2024-01-01"])
def test_a_block_of_nothing_but_words_is_not_read_as_numbers(path, word):
    path.write_text(widened("x,y\n" + "1.5,1\n" * 300 + f"{word},1\n" * 300))
    with pytest.raises(ValueError, match=f"'x' has '{word}'"):
        read(path)


@pytest.mark.parametrize("bad", ["2024-02-30", "2024-02", "today"])
def test_one_bad_date_among_iso_times_is_a_word(path, bad):
    path.write_text(f"t,y\n{bad},1\n" + "2024-03-01T10:00:00Z,1\n" * 9)
    with pytest.raises(ValueError, match=f"'t' has '{bad}' in 1 of 10"):
        read(path)


@pytest.mark.parametrize("form", ["%9.4f", "%-9.4f", "%12.4e"])
@pytest.mark.parametrize("header", ["", "a b c", "     a      b      c"])
def test_columns_aligned_with_spaces(path, form, header):
    np.savetxt(path, NOISE, form, header=header, comments="# " * (len(header) < 9))
    body = "".join(path.read_text().splitlines(keepends=True)[-len(NOISE) :])
    more = SIZES["block" if header else "blocks"] // len(body)
    found = read(path, path.read_text() + body * more)
    assert list(found) == (list("abc") if header else ["column_1", "column_2", "column_3"])
    np.testing.assert_array_equal(found, np.tile(NOISE, (1 + more, 1)))


def test_two_spaces_around_an_empty_field_are_not_alignment(path):
    table = pd.DataFrame(NOISE, columns=list("abc")).mask(NOISE > 1)
    table.to_csv(path, sep=" ", index=False)
    pd.testing.assert_frame_equal(read(path), table.dropna(how="all").reset_index(drop=True))


@pytest.mark.parametrize("delimiter", ["\t", " ", ",", ";"])
@pytest.mark.parametrize("label", ["{}", "car {}"])
@pytest.mark.parametrize("names", [["a"], ["a", "b", "town"], ["town", "county"]])
def test_the_row_names_of_r_are_an_index(path, delimiter, label, names):
    table = pd.DataFrame({"a": NOISE[:, 0], "b": NOISE[:, 1], "town": ["New Ayr", "Bath"] * 20})
    table = table.assign(county="Fife")[names].set_axis([label.format(i + 1) for i in range(40)])
    table.to_csv(path, sep=delimiter, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    assert read(path).to_dict("list") == table.to_dict("list")


def test_a_frame_as_pandas_prints_it(path):
    table = pd.DataFrame(NOISE, columns=list("abc")).assign(town=["Ayr", "Bath"] * 20)
    assert read(path, table.to_string()).to_dict("list") == table.to_dict("list")


@pytest.mark.parametrize(
    ("first", "dtype"), [(2**60 + 1, "Int64"), (-(2**62) - 1, "Int64"), (2**63 + 1, "UInt64")]
)
@pytest.mark.parametrize("short", [0, 300])
def test_long_identifiers_keep_every_digit(path, first, dtype, short):
    ids = pd.Series([*range(short), first, None, *range(first + 1, first + 200)], dtype=dtype)
    text = pd.DataFrame({"id": ids, "x": 0.5, "round": 2**60}).to_csv(index=False)
    found = read(path, widened(text, SIZES["blocks" if short else "block"]))
    pd.testing.assert_series_equal(found.id, ids, check_names=False)
    assert found["round"].dtype == np.float64


def test_longer_identifiers_keep_their_digits_as_text(path):
    assert read(path, f"id,x\n{10**24 + 1},1\n5,2\n").id.tolist() == [str(10**24 + 1), "5"]


def test_a_long_number_that_the_ends_do_not_show_is_kept_or_refused(path):
    rows = "1,2\n" * 600 + f"{2**60 + 1},2\n" + "1,2\n" * 600
    assert read(path, widened("id,x\n" + rows)).id[600] == 2**60 + 1
    with pytest.raises(ValueError, match="'cell'.*floats would round.*text="):
        read(path, widened("cell,x\n" + rows))


@pytest.mark.slow
def test_workers_come_to_the_same_reading(path, client):
    rows = [["i", "v"], *[[1, 7]] * 1_100_000, [0, "1.234"], [2, "Unknown"]]
    rows[100_000], rows[200_000] = [0, "1.234"], [2, "2,5"]
    path.write_text(lines(rows, ";"))
    found = sr.open(path, na_values=["Unknown"]).query("i == 0").v.compute()
    assert found.tolist() == [1234, 1234]
