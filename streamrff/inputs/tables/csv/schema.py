"""What the ends of a CSV file show: its layout, and its schema."""

import contextlib
import datetime
from dataclasses import replace

import numpy as np

from streamrff.core.cast import to_date
from streamrff.core.columns import may_be_identifier
from streamrff.core.integers import rounded_by_floats
from streamrff.core.table import Table, Text, cast_column, concatenate_tables
from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.csv.dialect import find_dialect
from streamrff.inputs.tables.csv.file import CsvFile
from streamrff.inputs.tables.csv.lines import open_lines, records_end
from streamrff.inputs.tables.csv.notation import Notation, notation_of
from streamrff.inputs.tables.csv.parser import Parser
from streamrff.inputs.tables.options import CsvOptions
from streamrff.inputs.tables.schema import Field, check_width, integer_type, zoned_type


def open_csv(file: File, options: CsvOptions) -> CsvFile:
    detect = not options.row_by_row
    lines, head, whole = open_lines(
        file, options.encoding, options.fallback.encoding, detect=detect
    )
    dialect, warning = find_dialect(lines.in_utf8(lines.start, head), file.path, options)
    check_width(sum(map(bool, dialect.names)), file.path)
    above = sum(map(len, head.splitlines(keepends=True)[: dialect.start]))
    lines, head = replace(lines, start=lines.start + above), head[above:]
    if (end := records_end(head, dialect.delimiter)) < len(head) and whole:
        raise lines.quote_error(lines.start + end)
    parser = Parser(file.path, dialect, options, {})
    columns = parser.cells(lines.in_utf8(lines.start, head[:end]), filter(None, dialect.names))
    notations = {name: Notation("text" if options.is_text(name) else None) for name in columns}
    if detect:
        unknown = (name for name, notation in notations.items() if not notation.kind)
        notations |= {name: notation_of(columns[name], options.date_format) for name in unknown}
    cells = (cell for column in columns.values() for cell in column.values if cell)
    multiline = end < len(head) or (b'"' in head and lines.newline.decode() in "".join(cells))
    table = CsvFile(
        lines,
        replace(parser, notations=notations),
        line_bytes=max(1.0, end / max([1, *map(len, columns.values())])),
        splittable=not (lines.compression or lines.wide or multiline),
        is_empty=whole and not head.strip(),
        warning=warning if detect else None,
    )
    # An unnamed column that holds values is data. One that holds none is a stray delimiter.
    if (blank := [n for n in dialect.unnamed if not notations[n].kind]) and detect and not whole:
        table = replace(table, parser=replace(parser, notations=table.look_up(blank)))
    return replace(table, schema=_schema(table, columns, whole=whole))


def _schema(table: CsvFile, head: dict[str, Text], *, whole: bool) -> dict[str, Field]:
    notations, options, tail = table.parser.notations, table.options, {}
    # Identifiers that grow are longest at the end, and the clocks may have changed by then.
    names = [
        n for n, one in notations.items() if one.whole or (one.kind == "dates" and not one.plain)
    ]
    if names and table.splittable and not whole:
        with contextlib.suppress(ContentError):  # reading those lines will report it
            tail = table.parser.cells(table.lines.in_utf8(*table.lines.tail()), names)
    schema = {}
    for name, notation in notations.items():
        ends = [Table({name: end[name]}) for end in (head, tail) if name in end]
        cells = concatenate_tables(ends).text(name)
        dtype = _dtype(name, notation, cells, is_all=whole and not options.na_values)
        stated = options.is_text(name) or notation.forms == (options.date_format,)
        schema[name] = Field(
            notation.kind,
            dtype,
            is_left_out=notation.kind is None and name in table.parser.dialect.unnamed,
            is_inferred=not (notation.plain or stated) or str(dtype).startswith("date"),
            has_words=notation.words,
            warning=_century_warning(f"{name!r} of {table.file.path}", notation, head[name], whole),
        )
    return schema


def _dtype(name: str, notation: Notation, cells: Text, *, is_all: bool) -> str | None:
    """Whole numbers may have fractions further on, so only ids and long ones are integers."""
    has_no_gap = is_all and (cells.codes >= 0).all()
    if notation.boolean:
        return "bool" if has_no_gap else "boolean"
    if not (notation.whole or (notation.kind == "dates" and not notation.plain)):
        return "float64" if notation.kind == "numbers" else None
    if not (may_be_identifier(name) or max(map(len, cells.present()), default=0) > 15):
        return None
    cast = cast_column(name, cells, str(notation.kind), notation.forms[0])
    if notation.kind == "dates":
        return zoned_type(cast, name)
    if name in cast.exact and rounded_by_floats(cast.exact[name]):
        return integer_type(cast.exact[name])
    values = np.asarray(cast.columns[name])
    if may_be_identifier(name) and not (values % 1 > 0).any():
        return "int64" if has_no_gap and not np.isnan(values).any() else "Int64"
    return None


def _century_warning(column: str, notation: Notation, cells: Text, is_all: bool) -> str | None:
    """Two-digit years pass in silence only if all were seen, and lie in the past of one century."""
    if notation.kind != "dates" or "%y" not in notation.forms[0]:
        return None
    dates = (to_date(cell, notation.forms[0]) for cell in cells.present())
    years = [date.year for date in dates if date] or [2000]
    first, last = min(years), max(years)
    if is_all and not first < 2000 <= last and last <= datetime.date.today().year + 1:
        return None
    return (
        f"The column {column} has two-digit years, which do not tell the century: 69 to 99 are "
        f"read as 1969 to 1999, and 00 to 68 as 2000 to 2068. The dates seen then run from "
        f"{first} to {last}. If that is wrong, write the years in full."
    )
