"""Lines that are no rows, rows that are short, encodings and limits."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.cli import main
from streamrff.inputs.tables.csv.lines import BLOCK_BYTES
from tests.inputs.test_csv import read
from tests.inputs.test_csv_faults import LARGE, SIZES, lines, ridge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
ROWS = [[f"h{i}", "AC"[i % 2], *RNG.uniform(30, 200, 2).round(2)] for i in range(300)]
HEADER = "id,town,area,price\n"
SUMS = [round(sum(row[i] for row in ROWS), 2) for i in (2, 3)]


def with_long_towns(rows, size):
    """Their towns' names bring the rows to one of the SIZES."""
    repeats = SIZES[size] // len(rows) + 1
    return [[first, town * repeats, *rest] for first, town, *rest in rows]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.csv"


@pytest.mark.parametrize("size", ["head", *LARGE])
@pytest.mark.parametrize(
    "last",
    [
        [["Total", "", *SUMS]],
        [["", "", *SUMS]],
        [["Gesamt", "alle", "", SUMS[1]], ["", "", "", ""]],
        [["Average", "", *(round(s / 300, 2) for s in SUMS)], ["Source: a survey", "", "", ""]],
    ],
)
def test_a_line_of_totals_is_refused_with_its_line(path, size, last):
    content = (HEADER + lines([*with_long_towns(ROWS, size), *last])).encode()
    with pytest.raises(ValueError, match="Line 302 of .* totals or averages"):
        read(path, gzip.compress(content, 1) if size == "gzip" else content)


@pytest.mark.parametrize(("label", "line"), [("Subtotal", 102), ("Group {} Total", 304)])
def test_subtotals_with_no_grand_total_are_refused(path, label, line):
    groups = [[*ROWS[i : i + 100], [label.format(i), "", 1e4, 1e4]] for i in (0, 100, 200)]
    with pytest.raises(ValueError, match=f"Line {line} of .* subtotals"):
        read(path, HEADER + "".join(map(lines, groups)))


@pytest.mark.parametrize("place", range(4))
def test_a_value_of_several_lines_is_no_run_of_rows(path, place):
    rows = [[i, i, i] for i in range(9)]
    for row in rows:
        row.insert(place, "1 Main St, Flat 2\nAyr, Fife, UK, 3\nKA7")
    pd.DataFrame(rows, columns=list("abcd")).to_csv(path, index=False)
    assert read(path).values.tolist() == rows


def test_totals_above_the_rows_are_refused(path):
    with pytest.raises(ValueError, match="Line 2 of .* totals"):
        read(path, HEADER + lines([["Total", "", *SUMS], *ROWS]))


@pytest.mark.parametrize(
    "last", [["Total", "A", 50.5, 60.5], ["h", "A", 1e9, 1e9], ["h", "", 7, ""]]
)
def test_a_last_row_that_is_only_unusual_is_a_row(path, last):
    assert len(read(path, HEADER + lines([*ROWS, last]))) == 301


@pytest.mark.parametrize("seed", range(20))
def test_small_tables_of_counts_are_not_taken_for_totals(path, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-seed % 2, 3, (rng.integers(2, 12), 2))
    rows[:, 0] += 1
    assert len(read(path, "a,b\n" + lines(rows))) == len(rows)


@pytest.mark.parametrize(
    "units", [",,-,$", ",,m2,", "-,-,-,-", "text,text,m2,EUR", ",,,'000", ",,$000,(000)", ",,,000"]
)
def test_a_line_of_units_gets_no_prediction(path, units):
    table = pd.DataFrame(ROWS, columns=HEADER.strip().split(","))
    model = ridge(missing="impute").fit(table.drop(columns="id"), "price")
    path.write_text(f"{HEADER}{units}\n{lines(ROWS)}")
    with pytest.warns(UserWarning, match="taken for units"):
        np.testing.assert_allclose(model.predict(path).compute(), model.predict(table))


@pytest.mark.parametrize("first", ["h,A,-,-", "h,,,", "h,C,n/a,"])
def test_a_first_row_with_no_numbers_is_a_row(path, first):
    assert len(read(path, f"{HEADER}{first}\n{lines(ROWS)}")) == 301


def test_the_empty_rows_that_end_a_spreadsheet_get_no_prediction(path):
    model = ridge(missing="impute").fit(pd.DataFrame({"area": [1.0, 2, 4]}), [1, 2, 3])
    path.write_text(HEADER + lines(ROWS) + ",,,\n" * 3)
    assert len(model.predict(path).compute()) == 300


@pytest.mark.parametrize("full", [0, 1, 100, 299])
@pytest.mark.parametrize("cells", ["{0},{1},7", "a{0},b{1},c"])
def test_rows_that_omit_an_empty_last_field_are_refused(path, full, cells):
    rows = [cells.format(i, i * 7 % 13) + "," * (i < full) for i in range(300)]
    with pytest.raises(ValueError, match="rows are short|Expected . columns, got ."):
        read(path, "\n".join(["day,north,south,note", *rows]))


@pytest.mark.parametrize(
    "above",
    [
        "Rows,300,,\n\n",
        "Report, 2024\nby Ann, Bob\n",
        "# from: a; b\n",
        "a,b,c,d,e\n\n",
        "Sales|May\n",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_titles_and_details_above_the_header_are_skipped(path, above, delimiter):
    found = read(path, above + (HEADER + lines(ROWS)).replace(",", delimiter))
    assert found.values.tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,tags\n1,a|b;c\n2,d|e;f\n", [[1, "a|b;c"], [2, "d|e;f"]]),
        ('"a", "b"\n"1.5", "x, y"\n"2", "z"\n', [[1.5, "x, y"], [2, "z"]]),
        ("a b\n1,5 2,5\n3,5 4\n", [[1.5, 2.5], [3.5, 4]]),
        ("x\n1,5\n2\n3,25\n", [[1.5], [2], [3.25]]),
        ("Sales\n\na,b\n85,47\n12,18\n", [[85, 47], [12, 18]]),
        ('town n\n"New York" x\nAyr y\n', [["New York", "x"], ["Ayr", "y"]]),
        ("Sale time\n2024-01-02 10:00\n", [[pd.Timestamp("2024-01-02 10:00")]]),
        ("name\nAnn Lee\nBo Li\n", [["Ann Lee"], ["Bo Li"]]),
        ('a,b\nx,"1 Main St\nAyr, Fife"\ny,z\n', [["x", "1 Main St\nAyr, Fife"], ["y", "z"]]),
    ],
)
def test_delimiters_inside_values_do_not_divide_them(path, content, expected):
    assert read(path, content).values.tolist() == expected


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("word", "encoding", "stated"),
    [
        *(("Köln \u22121", encoding, False) for encoding in ("utf-8", "utf-16-be", "utf-32")),
        ("€ é ß", "cp1252", False),
        ("東京ソ", "shift_jis", True),
        ("Москва", "cp1251", True),
    ],
)
def test_a_file_is_read_in_its_encoding(path, word, encoding, stated, late):
    town = "Ayr".ljust(SIZES["block"] // 200 * late, "r")
    content = ("x,town\n" + f"1,{town}\n" * 200 + f"2,{word}\n").encode(encoding)
    assert read(path, content, encoding=encoding if stated else None).town[200] == word


def test_bytes_of_another_encoding_are_refused_with_their_line(path):
    with pytest.raises(ValueError, match="line 3 .* encoding="):
        read(path, "x,town\n1,Ayr\n2,Köln\n".encode("cp1252"), encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("before", [0, 2, 100])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_overlong_line_is_refused_wherever_it_is(path, before, pack):
    start = pack(b"a,y\n" * bool(before) + b"1,2\n" * before)
    with pytest.raises(ValueError, match="line of more than 32 MiB"):
        read(path, start + pack(b"1" * 2**20) * 72)


def sales(n=40):
    rng = np.random.default_rng(3)
    region, area = np.sort(rng.choice(["East", "North", "West"], n)), rng.uniform(30, 200, n)
    columns = {"region": region, "item": [f"item {i % 7}" for i in range(n)], "area": area.round(1)}
    return pd.DataFrame(columns | {"rooms": rng.integers(1, 7, n), "price": (20 * area).round(2)})


def summary(table, label, how="sum"):
    return f"{label},,{','.join(map(str, table.iloc[:, 2:].agg(how).round(2)))}\n"


def read_text(tmp_path, text):
    (tmp_path / "sales.csv").write_text(text)
    return sr.open(tmp_path / "sales.csv").compute()


@pytest.mark.parametrize("n", [12, 3000])
@pytest.mark.parametrize(
    ("label", "how"),
    [("Razem", "sum"), ("", "mean"), ("Avg", "mean"), ("Median", "median"), ("Max", "max")],
)
def test_a_last_line_of_statistics_is_refused(tmp_path, n, label, how):
    with pytest.raises(ValueError, match=f"Line {n + 2} .* totals or averages"):
        read_text(tmp_path, sales(n).to_csv(index=False) + summary(sales(n), label, how))


@pytest.mark.parametrize("label", ["East Total", "Total", "East Ergebnis", ""])
def test_a_subtotal_among_the_rows_is_refused(tmp_path, label):
    table = sales(300)
    lines, east = table.to_csv(index=False).splitlines(True), table[table.region == "East"]
    lines.insert(len(east) + 1, summary(east, label))
    with pytest.raises(ValueError, match=f"Line {len(east) + 2} .* subtotals"):
        read_text(tmp_path, "".join(lines))


@pytest.mark.parametrize(
    "note", ["Source: ONS,,,,", "Page 1 of 2,,,,", ",,,,\nIn euros,,,,", "END,,,,", "South,,,,"]
)
def test_a_note_below_the_rows_is_refused(tmp_path, note):
    with pytest.raises(ValueError, match="is a note"):
        read_text(tmp_path, sales().to_csv(index=False) + note)


@pytest.mark.parametrize(
    "last", ["East,,,,", "South,NA,NA,NA,NA", "Max,item 1,50.5,2,999.0", ",item 1,50.5,2,999.0"]
)
def test_an_unusual_last_row_is_a_row(tmp_path, last):
    assert len(read_text(tmp_path, sales().to_csv(index=False) + last)) == 41


def test_a_last_row_with_a_gap_is_no_average_where_few_rows_are_at_hand(path):
    rows = [[first, town * (BLOCK_BYTES // 295), *rest] for first, town, *rest in ROWS]
    assert len(read(path, HEADER + lines([*rows, ["h", "", 100.5, 130.5]]))) == 301


def test_doubling_and_counting_are_no_subtotals(tmp_path):
    doubling = pd.DataFrame({"who": ["a", "b"] * 15, "n": 2 ** np.arange(30)})
    assert len(read_text(tmp_path, doubling.to_csv(index=False) + "a,1\n" * 3)) == 33
    assert len(read_text(tmp_path, "who,a,b\nx,1,10\ny,2,20\n,3,30\nx,4,40\n")) == 4


def test_joined_files_may_repeat_their_titles_and_units_but_not_change_their_order(tmp_path):
    table = sales()
    names, rows = table.to_csv(index=False).split("\n", 1)
    part = f"Sales,,,,\n{names}\n,,m2,1,EUR\n{rows}"
    with pytest.warns(UserWarning, match="units"):
        assert read_text(tmp_path, part + part).price.tolist() == 2 * table.price.tolist()
    other = table[["region", "item", "price", "rooms", "area"]].to_csv(index=False)
    (tmp_path / "t.csv").write_text(f"{names}\n{rows}{other}")
    with pytest.raises(ValueError, match="another line of names"):
        sr.KernelRidge(n_features=8, missing="impute").fit(tmp_path / "t.csv", "price")


def test_a_first_row_of_gaps_is_not_taken_for_names_by_a_model_that_had_none(tmp_path):
    table = sales().drop(columns="region").assign(item=[f"h{i}" for i in range(40)])
    table.to_csv(tmp_path / "t.csv", index=False, header=False)
    opened = sr.open(tmp_path / "t.csv", exclude=["column_1"])
    model = sr.KernelRidge(n_features=8, bandwidth=1.0, missing="impute").fit(opened, "column_4")
    (tmp_path / "new.csv").write_text("h99,,,\n" + (tmp_path / "t.csv").read_text())
    with pytest.raises(ValueError, match=r"line 1: .* header=False"):
        model.predict(tmp_path / "new.csv")
    assert len(model.predict(sr.open(tmp_path / "new.csv", header=False)).compute()) == 41


NAMES = ["".join(RNG.choice(list("abcdefghijklmnop"), 6)).title() for _ in ROWS]
FIRST_COLUMNS = {
    "serial": [row[0] for row in ROWS],
    "numbers": [i * 7 % 101 for i in range(300)],
    "dates": [f"2024-01-{1 + i % 28:02}" for i in range(300)],
    "groups": ["East"] * 150 + ["North"] * 150,
    "names": NAMES,
    "codes": [f"{int(code):08x}" for code in RNG.integers(2**32, size=300)],
}


def beginning_with(kind):
    return [[first, *row[1:]] for first, row in zip(FIRST_COLUMNS[kind], ROWS, strict=True)]


@pytest.mark.parametrize(
    ("place", "title"),
    [(150, "North,,,"), (300, "END,,,"), (7, ',Flats,"",'), (299, "Printed by,Ann,,")],
)
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        *((kind, "head") for kind in FIRST_COLUMNS),
        pytest.param("numbers", "blocks", marks=pytest.mark.slow),
        pytest.param("dates", "gzip", marks=pytest.mark.slow),
    ],
)
def test_a_title_or_a_footer_is_refused_with_its_line(path, kind, place, title, size):
    rows = with_long_towns(beginning_with(kind), size)
    content = f"{HEADER}{lines(rows[:place])}{title}\n{lines(rows[place:])}".encode()
    with pytest.raises(ValueError, match=f"Line {place + 2} of .* a note or a title"):
        read(path, gzip.compress(content, 1) if size == "gzip" else content)


@pytest.mark.parametrize("kind", FIRST_COLUMNS)
@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("width", [2, 4])
def test_rows_with_many_gaps_are_rows(path, kind, share, width):
    table = pd.DataFrame(beginning_with(kind), columns=HEADER.strip().split(",")).iloc[:, :width]
    gaps = np.random.default_rng(width).random(table.shape) < share
    gaps[:, 0], gaps[::25, 1:], gaps[1:5] = False, True, False
    assert len(read(path, table.mask(gaps).to_csv(index=False))) == 300


@pytest.mark.parametrize("kind", ["serial", "numbers", "dates", "groups", "codes"])
def test_one_row_with_nothing_but_its_first_cell_is_a_row(path, kind):
    rows = beginning_with(kind)
    rows[200][1:] = "", "", ""
    assert len(read(path, HEADER + lines(rows))) == 300


def test_predict_writes_nothing_for_a_file_with_a_title_unless_it_is_declared_a_row(path, capsys):
    model, out = path.with_name("m.zarr"), path.with_name("out.csv")
    ridge(missing="impute").fit(pd.DataFrame({"area": range(20)}), range(20)).save(model)
    path.write_text(f"{HEADER}{lines(ROWS[:30])}North,,,\n{lines(ROWS[30:60])}")

    def status(*flags):
        with pytest.raises(SystemExit) as stop:
            main(["predict", str(model), str(path), "--keep", "id", "--out", str(out), *flags])
        return stop.value.code

    with warnings.catch_warnings(action="ignore"):
        assert status() == 1
        assert "Line 32" in capsys.readouterr().err
        assert not out.exists()
        assert not status("--na-values", "")
    assert pd.read_csv(out).id[29:32].tolist() == ["h29", "North", "h30"]


@pytest.mark.parametrize("form", ["{:.2f}", "{:.1f}", "{:g}"])
@pytest.mark.parametrize("n", [3, 300])
def test_lines_that_are_one_number_or_two_need_a_word_from_the_user(path, form, n):
    cells = [form.format(row[2]) for row in ROWS[:n]]
    content = "\n".join(cells).replace(".", ",")
    with pytest.raises(ValueError, match="one number or two"):
        read(path, content)
    assert read(path, content, decimal=",").column_1.tolist() == [*map(float, cells)]


@pytest.mark.parametrize("top", [2, 3, 200])
def test_two_columns_of_whole_numbers_need_no_header(path, top):
    rows = np.random.default_rng(0).integers(top, size=(60, 2))
    assert read(path, lines(rows)).values.tolist() == rows.tolist()


@pytest.mark.parametrize("line", ["---,---,---,---", ",,m2,EUR", "Printed,by Ann,on Monday,"])
def test_a_rule_or_units_among_the_rows_get_no_prediction(path, line):
    model = ridge(missing="impute").fit(
        pd.DataFrame(ROWS, columns=list("itap"))[["a", "p"]], range(300)
    )
    path.write_text(f"i,t,a,p\n{lines(ROWS[:30])}{line}\n{lines(ROWS[30:])}")
    with pytest.raises(ValueError, match="Line 32 of .* a note or a title"):
        model.predict(path).compute()


@pytest.mark.parametrize("line", ["h7,A,lost,unknown", "lost,lost,lost,lost"])
def test_a_row_with_words_for_all_its_numbers_is_a_row(path, line):
    path.write_text(f"{HEADER}{lines(ROWS)}{line}\n")
    model = ridge(missing="impute")
    with pytest.warns(UserWarning, match="1 of 301 rows"):
        model.fit(sr.open(path, exclude=["id", "town"]), np.arange(301))


def test_a_footer_below_three_rows_is_refused(path):
    with pytest.raises(ValueError, match="Line 5 of .* a note"):
        read(path, f"{HEADER}{lines(ROWS[:3])}END,,,\n")
