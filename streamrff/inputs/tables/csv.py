"""CSV files in blocks of whole records."""

import codecs
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.cast import is_gap
from streamrff.core.categories import count_spellings
from streamrff.core.table import Table, Text, gaps_in
from streamrff.inputs.files import File
from streamrff.inputs.source import BlockBorderError, ContentError
from streamrff.inputs.tables.charsets import narrow_encoding
from streamrff.inputs.tables.header import shown
from streamrff.inputs.tables.notation import Notation, kind_of_text, notation_of
from streamrff.inputs.tables.options import CsvOptions
from streamrff.inputs.tables.parsing import Parser
from streamrff.inputs.tables.quotes import before_quote, quoted_rows, stray_quote
from streamrff.inputs.tables.titles import MOST_CELLS, titles
from streamrff.inputs.tables.totals import is_subtotal, is_totals, running_totals, stands_out

# Small enough that the pilot's 64 blocks are little of a large file.
BLOCK_BYTES = 2**22
MOST_LINE_BYTES = 2**25
_HEAD_BYTES, _HEAD_LINES = 2**18, 20
# What the first lines leave in doubt is looked up in this many blocks, spread over the file.
_SURVEY_BLOCKS = 16
# This much of the end is looked at too: for totals, and as identifiers that grow are longest there.
_TAIL_BYTES = 2**16
# Totals may be followed by averages, or by a note.
_LAST_RECORDS, _FEW_LINES = 3, 200
_TOTALS = (
    "holds totals or averages of the other rows, and is not one of them. Remove it, with any "
    "subtotals. If it is meant as a row, save the table as Parquet."
)
_NOTE = (
    "is a note or a title, to judge by the rows. Remove such lines. If it is a row, write NA in "
    "its empty fields, or add '' to na_values= to read all such lines as rows."
)
_COLUMNS_JUDGED = 64


@dataclass(frozen=True)
class CsvFile:
    file: File
    size: int
    compression: str | None
    wide: str | None  # an encoding such as UTF-16, which is turned into UTF-8 as a stream
    encoding: str | None  # of the lines after that; None if the first were ASCII
    start: int  # the byte at which the rows start
    newline: bytes
    parser: Parser
    line_bytes: float = 1.0
    splittable: bool = False
    is_empty: bool = False  # it has no rows
    dtypes: dict[str, str] = field(default_factory=dict)  # for pandas, where the cells show them
    doubts: tuple[tuple[str | None, str], ...] = ()  # warnings, each with its column if it has one

    def __hash__(self) -> int:
        return hash((self.file.path, self.size))

    @property
    def options(self) -> CsvOptions:
        return self.parser.options

    @functools.cached_property
    def kinds(self) -> dict[str, str | None]:
        return {name: style.kind for name, style in self.parser.styles.items()}

    @property
    def left_out(self) -> tuple[str, ...]:
        """Unnamed and empty here. They can still be read, as other files may have values there."""
        return self.parser.dialect.spare

    @property
    def worded(self) -> set[str]:
        """The columns of numbers or dates that are known to hold other text too."""
        return {name for name, style in self.parser.styles.items() if style.words}

    @property
    def block_rows(self) -> int:
        return max(1, int(min(self.size, BLOCK_BYTES) / self.line_bytes))

    @property
    def n_blocks(self) -> int:
        rest = self.size - self.start
        return max(1, -(-rest // BLOCK_BYTES)) if self.splittable else 1

    def length_of(self, block: int) -> None:
        return None

    def read_bytes(self, names: Collection[str]) -> int:
        return (
            4 * min(BLOCK_BYTES, self.size * (20 if self.compression else 1))
            + 24 * len(names) * self.block_rows
        )

    def careful(self) -> "CsvFile":
        return replace(self, splittable=False)

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        survey = functools.cache(lambda: _survey(self, tuple(self.file.stamp())))
        styles = {name: Notation(None) for name in self.left_out if name in kinds}
        parser = replace(self.parser, styles=self.parser.styles | styles)
        for offset, data, last in self.parts(block):
            text = self.in_utf8(offset, self._trimmed(data) if last else data)
            try:
                table = parser.parse(text, kinds, survey)
            except ContentError:
                self._check_quotes(offset, data, failed=True)
                raise
            if b'"' in data:
                # With a row for each line, only a quote in the last line can have gone astray.
                start = data.rfind(self.newline, 0, -1) + 1
                start = start if len(table) == _count(self.newline, data, start) + 1 else 0
                self._check_quotes(offset + start, data[start:])
                self._check_quoted_rows(offset + start, data[start:])
            if not self.options.row_by_row:
                self._check_names(table)
                self._check_totals(offset, data, last=last)
                if offset == self.start:
                    self._check_subtotals(data, table)
                self._check_titles(offset, data, table, last=last)
            if len(table):
                yield table

    def in_utf8(self, offset: int, data: bytes) -> bytes:
        """Whole lines, which start at this offset."""
        if data.isascii():
            return data
        encoding = self.encoding or narrow_encoding(data) or "utf_8"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ContentError(
                f"{self.file.path} has a character on line {self._line_of(offset + error.start)} "
                f"that is not {codecs.lookup(encoding).name}. Save the file as UTF-8, or name its "
                "encoding with encoding=, such as 'cp1252' or 'shift_jis'."
            ) from None
        return data if encoding == "utf_8" else text.encode()

    def tail(self) -> tuple[int, bytes]:
        """Of a file that can be split: where its last lines start, and those."""
        start = self.size - _TAIL_BYTES
        start = self.line_start(start) if start > self.start else self.start
        return start, self.file.read(start, self.size) if start < self.size else b""

    def parts(self, block: int) -> Iterator[tuple[int, bytes, bool]]:
        """A block's records: where some start, their bytes, and whether the file ends with them."""
        if not self.splittable:
            yield from self._streamed()
            return
        start = self.start + block * BLOCK_BYTES
        first, stop = (
            self.line_start(start) if block else start,
            self.line_start(start + BLOCK_BYTES),
        )
        yield first, self.file.read(first, stop) if stop > first else b"", stop == self.size

    def line_start(self, offset: int) -> int:
        """Of the first line that starts at or after ``offset``."""
        reach = 2**13
        while offset < self.size:
            found = self.file.read(offset - 1, offset + reach).find(self.newline)
            if found >= 0:
                return offset + found
            if offset + reach >= self.size:
                break
            if reach >= MOST_LINE_BYTES:
                raise _long_line_error(self.file.path)
            reach *= 8
        return self.size

    def quote_error(self, offset: int) -> ContentError:
        return ContentError(
            f"{self.file.path} has a quote on line {self._line_of(offset)} that is not closed, and "
            "would swallow the lines after it. Close or remove it. Inside a quoted value, a quote "
            'is written twice ("").'
        )

    def _streamed(self) -> Iterator[tuple[int, bytes, bool]]:
        dialect = self.parser.dialect
        offset, skip, held, rest = self.start, self.start, b"", b""
        for chunk in _chunks(self.file, self.compression, self.wide, BLOCK_BYTES):
            rest, skip = rest + chunk[skip:], max(0, skip - len(chunk))
            quote = stray_quote(rest[: rest.rfind(self.newline) + 1], dialect.delimiter)
            if quote and (not quote.open or len(rest) - quote.offset > MOST_LINE_BYTES):
                raise self.quote_error(offset + quote.offset)
            if end := before_quote(rest, quote, self.newline, dialect.delimiter):
                if held:
                    yield offset - len(held), held, False
                held, rest, offset = rest[:end], rest[end:], offset + end
            if quote is None and len(rest) > MOST_LINE_BYTES:
                raise _long_line_error(self.file.path)
        if quote := stray_quote(rest, dialect.delimiter):
            raise self.quote_error(offset + quote.offset)
        yield offset - len(held), held + rest, True

    def _check_quotes(self, offset: int, data: bytes, *, failed: bool = False) -> None:
        quote = stray_quote(data, self.parser.dialect.delimiter) if self.splittable else None
        if quote is not None and self.n_blocks == 1:
            raise self.quote_error(offset + quote.offset) from None
        # Where parsing fails on an odd number of quotes, the block may start inside a value.
        if quote is not None or (failed and self.n_blocks > 1 and data.count(b'"') % 2):
            line = self._line_of(offset + (quote.offset if quote else data.index(b'"')))
            raise BlockBorderError(
                f"{self.file.path} has a quote on line {line} that is not closed on that line. "
                "Close or remove it. If a value does hold a line break, compress the file with "
                "gzip, so that it is read from the start, or save it as Parquet."
            ) from None

    def _check_quoted_rows(self, offset: int, data: bytes) -> None:
        dialect, width = self.parser.dialect, len(self.parser.dialect.fields)
        typed = [i for i, n in enumerate(dialect.names) if self.kinds.get(n) not in (None, "text")]

        def is_row(fields: list[bytes]) -> bool:
            cells = (fields[i].decode(errors="replace") for i in typed)
            return len(fields) == width and all(
                is_gap(c) or kind_of_text(c) != "text" for c in cells
            )

        fewest = 2 if typed else 4  # among nothing but text, an address could pass for rows
        if width > 1 and (found := quoted_rows(data, dialect.delimiter, is_row, fewest)):
            raise ContentError(
                f"{self.file.path} has a quote on line {self._line_of(offset + found[0])} that "
                f"makes one value of {found[1]:,} lines that are rows. Close or remove that quote, "
                "and the one that ends them. If they are one value, save the table as Parquet."
            )

    def _check_names(self, table: Table) -> None:
        """A header that comes again unchanged has been skipped. Another may have another order."""
        names = {name.casefold() for name in self.parser.dialect.fields} if table.unreadable else ()
        words = (
            [w for w in c.present() if w.casefold() in names] for c in table.unreadable.values()
        )
        found = [some[0] for some in words if some]
        typed = sum(not isinstance(column, Text) for column in table.columns.values())
        if found and len(found) >= min(2, typed):
            raise ContentError(
                f"{self.file.path} has another line of names among its rows, with {shown(found)}, "
                "and it differs from the first. Give its parts as separate files, whose columns "
                "are matched by name, or remove that line if they are in the same order."
            )

    def _check_titles(self, offset: int, data: bytes, table: Table, *, last: bool) -> None:
        """All the fields are read only if some row has gaps in nearly all that were asked for."""
        dialect, options = self.parser.dialect, self.options
        read = [*table.columns.values()][:_COLUMNS_JUDGED]
        is_typed = not all(isinstance(column, Text) for column in read)
        suspect = np.any(sum(map(gaps_in, read)) >= max(is_typed, len(read) - MOST_CELLS))
        if not suspect or len(dialect.fields) < 2 or "" in (options.markers("") or ()):
            return
        if last and self.splittable and len(data) < _TAIL_BYTES and offset > self.start:
            offset, data = self.tail()
        names, text = dialect.fields[:_COLUMNS_JUDGED], self.in_utf8(offset, data)
        words: list[set[str] | None] = [
            {*(table.unreadable[name].present() if name in table.unreadable else ())}
            if self.kinds.get(name) in ("numbers", "dates")
            else None
            for name in names
        ]
        found = titles(self.parser.fields(text, list(names)), words)
        firsts = {(i, cell) for i, cell in found if cell not in (options.markers(names[i]) or ())}
        for row, line in zip(*dialect.records(text), strict=False) if firsts else ():
            cells = [(i, cell) for i, cell in enumerate(row) if cell]
            n_values = sum(i >= len(words) or cell not in (words[i] or ()) for i, cell in cells)
            if cells and cells[0] in firsts and n_values <= MOST_CELLS:
                marks_gaps = cells[0][1].isalpha() and row.count(cells[0][1]) > 1
                if not marks_gaps:
                    raise self._no_row_error(offset, line, row, _NOTE)

    def _check_subtotals(self, data: bytes, table: Table) -> None:
        """The first subtotal is the sum of all the rows above it."""
        dialect = self.parser.dialect
        read = ((i, table.columns.get(dialect.names[i])) for i in self._forms)
        columns = {i: c for i, c in read if isinstance(c, np.ndarray) and c.dtype.kind == "f"}
        for row in running_totals([*columns.values()])[:_LAST_RECORDS].tolist() if columns else ():
            rows, lines = self._rows(self.start, data, 2 * row + _HEAD_LINES)
            # Empty records may or may not have become rows of the table.
            blank = int(np.all([np.isnan(c[:row]) for c in columns.values()], axis=0).sum())
            for place in range(max(2, row - min(blank, _HEAD_LINES)), min(row + 1, len(rows))):
                if is_subtotal(rows[place], rows[:place], self._forms):
                    raise self._no_row_error(self.start, lines[place], rows[place], _TOTALS)

    def _check_totals(self, offset: int, data: bytes, *, last: bool) -> None:
        """In the first record, and among the last. A few lines nearly always rule them out."""
        end, near = offset + len(data), int(_FEW_LINES * self.line_bytes)
        if offset == self.start and self._suspects(offset, self._first(data, near), [0]):
            whole = end if last else max(self.size, end + 1)
            self._refuse_totals(offset, self._first(data, _TAIL_BYTES), whole, [0])
        places = range(-_LAST_RECORDS, 0)
        if last and data and self._suspects(*self._last(offset, data, near), places):
            tail = self.tail() if self.splittable else self._last(offset, data, _TAIL_BYTES)
            self._refuse_totals(*tail, end, places)

    def _first(self, data: bytes, size: int) -> bytes:
        return data[: data.find(self.newline, size) + 1 or len(data)]

    def _last(self, offset: int, data: bytes, size: int) -> tuple[int, bytes]:
        end = len(data.rstrip(b"\r\n \t" + self.parser.dialect.delimiter.encode()))
        cut = data.rfind(self.newline, 0, max(0, end - size)) + 1
        return offset + cut, data[cut:]

    @functools.cached_property
    def _forms(self) -> dict[int, str | None]:
        styles = [self.parser.styles.get(name) for name in self.parser.dialect.names]
        numbers = (
            (i, style) for i, style in enumerate(styles) if style and style.kind == "numbers"
        )
        return {i: style.decimal or self.options.decimal for i, style in numbers}

    def _rows(self, offset: int, data: bytes, most: int | None = None) -> tuple[Any, list[int]]:
        """The records that are not empty, and the line of each within ``data``."""
        dialect = self.parser.dialect
        records, starts = dialect.records(self.in_utf8(offset, data) if self._forms else b"", most)
        full = [i for i, row in enumerate(records) if len(row) == len(dialect.fields) and any(row)]
        return [records[i] for i in full], [starts[i] for i in full]

    def _suspects(self, offset: int, data: bytes, places: Iterable[int]) -> list[Any]:
        """For each of these records that stands out: it, the rows beside it, and its line."""
        rows, lines = self._rows(offset, data)
        present = (place for place in places if -len(rows) < place < len(rows))
        found = ((rows[p], rows[:p] if p else rows[1:], lines[p]) for p in present)
        return [suspect for suspect in found if stands_out(*suspect[:2], self._forms)]

    def _refuse_totals(self, offset: int, data: bytes, end: int, places: Iterable[int]) -> None:
        """``data`` has some of the rows, which run to ``end``."""
        for line, rows, number in self._suspects(offset, data, places):
            if is_totals(line, rows, self._forms, len(data) / max(1, end - self.start)):
                raise self._no_row_error(offset, number, line, _TOTALS)

    def _no_row_error(self, offset: int, number: int, line: list[str], cause: str) -> ContentError:
        number += self._line_of(offset)
        return ContentError(f"Line {number} of {self.file.path}, {shown(line)}, {cause}")

    def _line_of(self, offset: int) -> int:
        line = 1
        chunks = _chunks(self.file, self.compression, self.wide, BLOCK_BYTES)
        with contextlib.closing(chunks):
            while offset > 0 and (chunk := next(chunks, None)) is not None:
                line, offset = line + chunk.count(self.newline, 0, offset), offset - len(chunk)
        return line

    def _trimmed(self, data: bytes) -> bytes:
        """Blank lines at the end are no records, nor are the empty rows of a spreadsheet there.

        A single empty record may be a row of gaps, unless the model would refuse that.
        """
        if (missing := self.options.for_outputs) is None:
            return data
        end = len(data.rstrip(b"\r\n \t" + self.parser.dialect.delimiter.encode()))
        line_end = re.compile(rb"[^\r\n]*").match(data, end)
        end = line_end.end() if line_end and end else end
        is_row = missing != "raise" and len(data[end:].strip(b"\r\n").splitlines()) == 1
        return data.rstrip(b"\r\n") if is_row else data[:end]


@functools.lru_cache(maxsize=64)
def _survey(table: CsvFile, stamp: tuple[Any, ...]) -> dict[str, Notation]:
    """It depends on the file alone, so blocks that are read apart still decide alike."""
    decided = table.options.decimal is not None

    def settled(style: Notation) -> bool:
        return style.settled or (decided and style.kind == "numbers")

    doubtful = [name for name, style in table.parser.styles.items() if not settled(style)]
    return look_up(table, doubtful, settled)


def look_up(
    table: CsvFile, names: list[str], settled: Callable[[Notation], bool]
) -> dict[str, Notation]:
    """Each column's style in the first sampled block that settles it, or else shows it at all."""
    found = {name: table.parser.styles[name] for name in names}
    blocks = np.unique(np.linspace(0, table.n_blocks - 1, _SURVEY_BLOCKS).round()).astype(int)
    parts = (part for block in blocks.tolist() for part in table.parts(block))
    for offset, data, _ in itertools.islice(parts, _SURVEY_BLOCKS):
        if not (names := [name for name in names if not settled(found[name])]):
            break
        with contextlib.suppress(ContentError):  # reading that block will report it
            for name, values in table.parser.cells(table.in_utf8(offset, data), names).items():
                style = notation_of(
                    count_spellings(values)[0], table.options.date_format, found[name].kind
                )
                agrees = set(style.forms) <= set(found[name].forms)
                if found[name].kind is None or (settled(style) and agrees):
                    found[name] = style
    return found


def head_lines(file: File, compression: str | None, wide: str | None) -> tuple[bytes, bool]:
    """Enough lines to judge by, and whether they are the whole file."""
    parts: list[bytes] = []
    size = lines = unended = 0
    with contextlib.closing(_chunks(file, compression, wide, _HEAD_BYTES)) as chunks:
        for chunk in chunks:
            if lines >= _HEAD_LINES or (lines > 2 and size > MOST_LINE_BYTES):
                return b"".join(parts), False
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            unended = unended + len(chunk) if end < 0 else len(chunk) - end
            if unended > MOST_LINE_BYTES:
                raise _long_line_error(file.path)
            size, lines = size + len(chunk), lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
            parts.append(chunk)
    return b"".join(parts), True


def _chunks(file: File, compression: str | None, wide: str | None, size: int) -> Any:
    decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
    with file.open(compression) as stream:
        while chunk := stream.read(size):
            yield chunk if decoder is None else decoder.decode(chunk).encode()


def _count(byte: bytes, data: bytes, stop: int) -> int:
    """Several times quicker than ``bytes.count``, in pieces that stay in the cache."""
    codes, step = np.frombuffer(data, np.uint8, stop), 2**16
    pieces = (codes[i : i + step] for i in range(0, stop, step))
    return sum(int(np.count_nonzero(piece == ord(byte))) for piece in pieces)


def _long_line_error(path: str) -> ContentError:
    return ContentError(
        f"{path} has a line of more than {MOST_LINE_BYTES >> 20} MiB. Correct it, or save the data "
        "as Parquet or Zarr."
    )
