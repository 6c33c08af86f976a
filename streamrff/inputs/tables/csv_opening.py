"""What the ends of a CSV file show: its layout, and how each column is written."""

import codecs
import contextlib
import datetime
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamrff.core.cast import to_date
from streamrff.core.categories import count_spellings
from streamrff.core.columns import may_be_identifier
from streamrff.core.integers import narrowest_type, rounded_by_floats
from streamrff.core.table import Table, Text, cast_column, concatenate_tables
from streamrff.core.zones import guess_zone
from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.arrow import NULLABLE, zoned_type
from streamrff.inputs.tables.charsets import narrow_encoding, wide_encoding
from streamrff.inputs.tables.csv import CsvFile, head_lines, look_up
from streamrff.inputs.tables.dialect import Dialect, find_dialect
from streamrff.inputs.tables.notation import Notation, notation_of
from streamrff.inputs.tables.options import MOST_COLUMNS, CsvOptions
from streamrff.inputs.tables.parsing import Parser, only_decimal
from streamrff.inputs.tables.quotes import before_quote, stray_quote


def open_csv(file: File, options: CsvOptions) -> CsvFile:
    """Detect the layout, and how each column is written, from the start of the file."""
    size, compression = file.size(), file.compression()
    with file.open(compression) as stream:
        wide = wide_encoding(stream.read(2**12), file.path, options.encoding)
    head, whole = head_lines(file, compression, wide)
    newline = b"\n" if b"\n" in head or b"\r" not in head else b"\r"
    head = head if whole else head[: head.rfind(newline) + 1]
    mark = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    encoding = "utf_8" if wide or mark else options.encoding
    if encoding is None and (options.row_by_row or not head.isascii()):
        found = None if options.row_by_row else narrow_encoding(head)
        encoding = options.fallback.encoding if found != "utf_8" else None
        encoding = encoding or found or "utf_8"
    parser = Parser(file.path, Dialect(",", False, False), options, {})
    table = CsvFile(file, size, compression, wide, encoding, 0, newline, parser)
    dialect = find_dialect(table.in_utf8(mark, head[mark:]), file.path, options)
    if len(dialect.fields) > MOST_COLUMNS:
        raise ContentError(
            f"{file.path} has {len(dialect.fields):,} columns, and a table may have "
            f"{MOST_COLUMNS:,}. Store wider data as a Zarr array."
        )
    start = mark + sum(map(len, head[mark:].splitlines(keepends=True)[: dialect.start]))
    table = replace(table, start=start, parser=replace(parser, dialect=dialect))

    lines = head[start:]
    if quote := stray_quote(lines, dialect.delimiter):
        if whole or not quote.open:
            raise table.quote_error(start + quote.offset)
        lines = lines[: before_quote(lines, quote, newline, dialect.delimiter)]
    names = [*filter(None, dialect.names), *dialect.spare]
    columns = table.parser.cells(table.in_utf8(start, lines), names)
    counts = {name: count_spellings(column)[0] for name, column in columns.items()}
    multiline = b'"' in lines and any(newline.decode() in "".join(c) for c in counts.values())
    styles = {
        name: Notation("text")
        if options.is_text(name)
        else notation_of({} if options.row_by_row else values, options.date_format)
        for name, values in counts.items()
    }
    options = replace(options, decimal=options.decimal or only_decimal(styles))
    table = replace(
        table,
        parser=replace(table.parser, styles=styles, options=options),
        line_bytes=max(1.0, len(lines) / max(1, *map(len, columns.values()))),
        is_empty=whole and not lines.strip(),
        splittable=not (compression or wide or multiline or quote),
    )
    if options.row_by_row:
        return table
    table = _with_unnamed_columns(table, whole=whole)
    doubts = [(None, dialect.doubt)] if dialect.doubt else []
    return replace(
        table,
        dtypes=_dtypes(table, columns, whole=whole),
        doubts=(*doubts, *_century_doubts(table, columns, whole=whole)),
    )


def _with_unnamed_columns(table: CsvFile, *, whole: bool) -> CsvFile:
    """One that holds values is data. One that holds none is a stray delimiter."""
    dialect, styles = table.parser.dialect, table.parser.styles
    if blank := [name for name in dialect.spare if styles[name].kind is None and not whole]:
        styles = styles | look_up(table, blank, lambda style: style.kind is not None)
    fields = [name for name in dialect.fields if name in styles]
    kept = {name: styles[name] for name in fields if name not in dialect.spare or styles[name].kind}
    dialect = replace(
        dialect,
        names=tuple(name if name in kept else "" for name in dialect.fields),
        spare=tuple(name for name in dialect.spare if name not in kept),
    )
    return replace(table, parser=replace(table.parser, dialect=dialect, styles=kept))


def _dtypes(table: CsvFile, head: dict[str, Text], *, whole: bool) -> dict[str, str]:
    """As far as the two ends of the file show.

    Whole numbers may have fractions further on, so they are integers only if they are identifiers,
    or if floats would round them.
    """
    styles, ends = table.parser.styles, [head]
    is_known = whole and not table.options.na_values  # to have no gaps but those in ``head``
    names = [n for n, s in styles.items() if s.whole or (s.kind == "dates" and not s.plain)]
    if names and table.splittable and not whole:
        with contextlib.suppress(ContentError):  # reading those lines will report it
            ends.append(table.parser.cells(table.in_utf8(*table.tail()), names))
    dtypes = {n: "float64" for n, s in styles.items() if s.kind == "numbers" and not s.whole}
    for name in (name for name, style in styles.items() if style.boolean):
        dtypes[name] = "bool" if is_known and (head[name].codes >= 0).all() else "boolean"
    for name in names:
        kind, form = str(styles[name].kind), styles[name].forms[0]
        cells = concatenate_tables([Table({name: end[name]}) for end in ends]).text(name)
        is_long = max(map(len, cells.present()), default=0) > 15
        if not (is_long or may_be_identifier(name)):
            continue
        cast = cast_column(name, cells, kind, form)
        values = np.asarray(cast.columns[name])
        if name in cast.offsets:
            dtypes[name] = zoned_type(guess_zone(values, cast.offsets[name]) or "UTC")
        elif name in cast.exact and rounded_by_floats(cast.exact[name]):
            dtypes[name] = NULLABLE[narrowest_type(cast.exact[name])]
        elif kind == "numbers" and may_be_identifier(name) and not (values % 1 > 0).any():
            dtypes[name] = "int64" if is_known and not np.isnan(values).any() else "Int64"
    return dtypes


def _century_doubts(
    table: CsvFile, columns: dict[str, Text], *, whole: bool
) -> Iterator[tuple[str, str]]:
    """Two-digit years pass in silence only if all were seen, and lie in the past of one century."""
    for name, style in table.parser.styles.items():
        if style.kind != "dates" or "%y" not in style.forms[0]:
            continue
        dates = (to_date(value, style.forms[0]) for value in columns[name].present())
        years = [date.year for date in dates if date] or [2000]
        first, last = min(years), max(years)
        if not whole or first < 2000 <= last or last > datetime.date.today().year + 1:
            yield (
                name,
                f"The column {name!r} of {table.file.path} has two-digit years, which do not tell "
                "the century: 69 to 99 are read as 1969 to 1999, and 00 to 68 as 2000 to 2068. "
                f"Its {'' if whole else 'first '}dates then run from {first} to {last}. If that is "
                "wrong, write the years in full.",
            )
