"""CSV files in blocks of whole records, each checked for lines that are no rows."""

import contextlib
import functools
import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from streamrff.core.table import Table, Text, gaps_in, is_blank
from streamrff.inputs.files import File
from streamrff.inputs.source import BlockBorderError, ContentError
from streamrff.inputs.tables.csv import lines, non_data
from streamrff.inputs.tables.csv.dialect import LINES_EXAMINED
from streamrff.inputs.tables.csv.header import Fields, shown
from streamrff.inputs.tables.csv.lines import Part
from streamrff.inputs.tables.csv.notation import Notation, notation_of
from streamrff.inputs.tables.csv.parser import Parser
from streamrff.inputs.tables.options import CsvOptions
from streamrff.inputs.tables.schema import Field

# What the first lines leave in doubt is looked up in this many blocks, spread over the file.
SURVEY_BLOCKS = 16
_COLUMNS_JUDGED = 64


@dataclass(frozen=True)
class CsvFile:
    lines: lines.Lines
    parser: Parser
    line_bytes: float
    splittable: bool
    is_empty: bool  # it has no rows
    schema: dict[str, Field] = field(default_factory=dict)
    warning: str | None = None  # about its layout

    def __hash__(self) -> int:
        return hash(self.lines)

    @property
    def file(self) -> File:
        return self.lines.file

    @property
    def options(self) -> CsvOptions:
        return self.parser.options

    @property
    def block_rows(self) -> int:
        return max(1, int(min(self.lines.size, lines.BLOCK_BYTES) / self.line_bytes))

    @property
    def lengths(self) -> list[int | None]:
        """Of its blocks, which are unknown until they are read."""
        n_blocks = -(-(self.lines.size - self.lines.start) // lines.BLOCK_BYTES)
        return [None] * (max(1, n_blocks) if self.splittable else 1)

    def read_bytes(self, names: Collection[str]) -> int:
        size = self.lines.size * (20 if self.lines.compression else 1)
        return 4 * min(lines.BLOCK_BYTES, size) + 24 * len(names) * self.block_rows

    def sequential(self) -> "CsvFile":
        return replace(self, splittable=False)

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        # An unnamed column was left out for being empty. Whoever reads all the others checks that.
        unread = [name for name in self.schema if name not in kinds]
        spare = unread if all(self.schema[name].is_left_out for name in unread) else []
        for offset, data, last in self._parts(block):
            data = self._trimmed(data) if last else data
            try:
                table = self._parse(offset, data, {**kinds, **dict.fromkeys(spare)})
            except ContentError:
                self._check_quotes(offset, data, failed=True)
                raise
            if b'"' in data:
                # With a row for each line, only a quote in the last line can have gone astray.
                start = data.rfind(self.lines.newline, 0, -1) + 1
                start = start if len(table) == _count(self.lines.newline, data, start) + 1 else 0
                self._check_quotes(offset + start, data[start:])
            if name := next((name for name in spare if not is_blank(table.columns[name])), None):
                raise ContentError(
                    f"{self.file.path} has a column with no name, which is empty at first but "
                    f"later holds {table.text(name).present()[0]!r}. Name it in the header, or "
                    "choose others with columns=."
                )
            if len(table := table.select(kinds)):
                if not self.options.row_by_row:
                    self._check_rows(offset, data, table, kinds, last=last)
                yield table

    def look_up(self, names: list[str]) -> dict[str, Notation]:
        """Each notation as in the first sampled block that settles it, or else shows it at all."""
        found = dict(self.parser.notations)
        blocks = np.unique(np.linspace(0, len(self.lengths) - 1, SURVEY_BLOCKS).round().astype(int))
        parts = (part for block in blocks.tolist() for part in self._parts(block))
        for offset, data, _ in itertools.islice(parts, SURVEY_BLOCKS):
            if not (names := [name for name in names if not self._is_settled(found[name])]):
                break
            with contextlib.suppress(ContentError):  # reading that block will report it
                for name, cells in self.parser.cells(
                    self.lines.in_utf8(offset, data), names
                ).items():
                    own = notation_of(cells, self.options.date_format, found[name].kind)
                    if not found[name].kind or (
                        own.settled and {*own.forms} < {*found[name].forms}
                    ):
                        found[name] = own
        return found

    def _is_settled(self, notation: Notation) -> bool:
        return notation.settled or (notation.kind == "numbers" and self.parser.decimal is not None)

    def _parts(self, block: int) -> Iterator[Part]:
        if self.splittable:
            return iter([self.lines.block(block)])
        return self.lines.streamed(self.parser.dialect.delimiter)

    def _parse(self, offset: int, data: bytes, kinds: Mapping[str, str | None]) -> Table:
        return self.parser.parse(self.lines.in_utf8(offset, data), kinds, lambda: _survey(self))

    def _trimmed(self, data: bytes) -> bytes:
        """Blank lines at the end are no records, nor are the empty rows of a spreadsheet there.

        A single empty record may be a row of gaps, unless the model would refuse that.
        """
        end = len(data.rstrip(b"\r\n \t" + self.parser.dialect.delimiter.encode()))
        line_end = re.compile(rb"[^\r\n]*\r?\n?").match(data, end)
        end = line_end.end() if line_end and end else end
        is_single = len(data[end:].strip(b"\r\n").splitlines()) == 1
        if is_single and self.options.for_outputs in ("impute", "drop"):
            return data.rstrip(b"\r\n")
        return data if end == len(data) else data[:end]

    def _check_quotes(self, offset: int, data: bytes, *, failed: bool = False) -> None:
        dialect, is_cut = self.parser.dialect, len(self.lengths) > 1
        end = lines.records_end(data, dialect.delimiter)
        if end < len(data) and not is_cut:
            raise self.lines.quote_error(offset + end) from None
        # Where parsing fails on an odd number of quotes, the block may start inside a value.
        if end < len(data) or (failed and is_cut and data.count(b'"') % 2):
            line = self.lines.number(offset + (end if end < len(data) else data.index(b'"')))
            raise BlockBorderError(
                f"{self.file.path} has a quote on line {line} that is not closed on that line. "
                "Close or remove it. If a value does hold a line break, compress the file with "
                "gzip, so that it is read from the start, or save it as Parquet."
            ) from None
        typed = [i for i, name in enumerate(dialect.names) if self._is_typed(name)]
        width = 0 if failed else len(dialect.names)
        if width > 1 and (found := non_data.quoted_rows(data, dialect.delimiter, width, typed)):
            raise ContentError(
                f"{self.file.path} has a quote on line {self.lines.number(offset + found[0])} that "
                f"makes one value of {found[1]:,} lines that are rows. Close or remove that quote, "
                "and the one that ends them. If they are one value, save the table as Parquet."
            )

    def _is_typed(self, name: str) -> bool:
        return name in self.schema and self.schema[name].kind in ("numbers", "dates")

    def _check_rows(
        self, offset: int, data: bytes, table: Table, kinds: Mapping[str, str | None], *, last: bool
    ) -> None:
        # A header that comes again unchanged has been skipped. Another may have another order.
        names = {name.casefold() for name in self.schema} if table.unreadable else set()
        words = ({*map(str.casefold, cells.present())} for cells in table.unreadable.values())
        found = [min(some) for some in map(names.intersection, words) if some]
        if found and len(found) >= min(2, sum(map(self._is_typed, kinds))):
            raise ContentError(
                f"{self.file.path} has another line of names among its rows, with {shown(found)}, "
                "and it differs from the first. Give its parts as separate files, whose columns "
                "are matched by name, or remove that line if they are in the same order."
            )
        if last and self.splittable and offset > self.lines.start and len(data) < lines.END_BYTES:
            with contextlib.suppress(ContentError):  # these few rows say too little by themselves
                start, tail = self.lines.tail()
                table = self._parse(start, tail := self._trimmed(tail), kinds)
                offset, data = start, tail
        if last or offset == self.lines.start:
            self._check_totals(offset, data, table, last=last)
        self._check_titles(offset, data, table)

    def _check_totals(self, offset: int, data: bytes, table: Table, *, last: bool) -> None:
        """In the first row, the first that sum all those above them, and the last three."""
        read = [c for c in table.columns.values() if not isinstance(c, Text) and c.dtype == float]
        if not read:
            return
        numbers = np.array(read[:_COLUMNS_JUDGED])
        numbers[~np.isfinite(numbers)] = 0
        start, near, n = self.lines.start, int(LINES_EXAMINED * self.line_bytes), len(table)
        end = offset + len(data) if last else max(self.lines.size, offset + len(data) + 1)
        share = len(data) / (end - start)
        suspects: list[tuple[Fields, list[Fields], int, slice, float | None]] = []
        if offset == start:
            rows = self._records(offset, data[:near], LINES_EXAMINED // 2)
            suspects += [(line, rows[1:], 0, slice(1, None), share) for line in rows[:1]]
            for row in [row for row in non_data.running_totals(numbers).tolist() if row > 1][:3]:
                *rows, line = self._records(offset, data, row + 1)
                suspects += [(line, rows, row, slice(row), None)]
        if last:
            cut = data.rfind(self.lines.newline, 0, max(0, len(data) - near)) + 1
            rows = self._records(offset + cut, data[cut:])
            places = range(-min(3, len(rows), n), 0)
            suspects += [(rows[i], rows[:i], i, slice(i), share) for i in places]
        for line, rows, row, others, part in suspects:
            if non_data.is_summary(line, rows, numbers[:, row], numbers[:, others], part):
                cause = (
                    "holds totals or averages of the other rows, and is not one of them. Remove "
                    "it, with any subtotals. If it is meant as a row, save the table as Parquet."
                )
                raise self._no_row_error(offset, data, line, cause)

    def _check_titles(self, offset: int, data: bytes, table: Table) -> None:
        """All the fields are read only if some row has gaps in nearly all that were asked for."""
        names, options = self.parser.dialect.names[:_COLUMNS_JUDGED], self.options
        read = [*table.columns.values()][:_COLUMNS_JUDGED]
        fewest = max(any(map(self._is_typed, table.columns)), len(read) - non_data.MOST_TITLE_CELLS)
        suspect = np.any(sum(map(gaps_in, read)) >= fewest)
        if not suspect or len(names) < 2 or "" in (options.markers("") or ()):
            return
        words = {name: {*cells.present()} for name, cells in table.unreadable.items()}
        columns = [
            *self.parser.cells(self.lines.in_utf8(offset, data), names, verbatim=True).values()
        ]
        known = [words.get(name, set()) if self._is_typed(name) else None for name in names]
        for row in non_data.titles(columns, known):
            line = [column[row : row + 1].expanded()[0] or "" for column in columns]
            place, text = next((i, cell) for i, cell in enumerate(line) if cell)
            marks_gaps = text.isalpha() and line.count(text) > 1
            if not (marks_gaps or text in (options.markers(names[place]) or ())):
                cause = (
                    "is a note or a title, to judge by the rows. Remove such lines. If it is a "
                    "row, write NA in its empty fields, or add '' to na_values= to read all such "
                    "lines as rows."
                )
                raise self._no_row_error(offset, data, line, cause)

    def _records(self, offset: int, data: bytes, most: int | None = None) -> list[Fields]:
        """Those that are the rows of the table."""
        dialect = self.parser.dialect
        data = data[: data.rfind(self.lines.newline) + 1 or None] if most and most > 1 else data
        text = self.parser.tidy(dialect.regular(self.lines.in_utf8(offset, data)))
        records = dialect.records(text, most and 2 * most)[0]
        return [fields for fields in records if len(fields) == len(dialect.names)][:most]

    def _no_row_error(self, offset: int, data: bytes, line: Fields, cause: str) -> ContentError:
        records = zip(*self.parser.dialect.records(self.lines.in_utf8(offset, data)), strict=False)
        above = next((start for fields, start in records if fields[: len(line)] == line), 0)
        number = self.lines.number(offset) + above
        return ContentError(f"Line {number} of {self.file.path}, {shown(line)}, {cause}")


@functools.lru_cache(maxsize=64)
def _survey(table: CsvFile) -> dict[str, Notation]:
    """It depends on the file alone, so blocks that are read apart still decide alike."""
    return table.look_up([*table.parser.notations])


def _count(byte: bytes, data: bytes, stop: int) -> int:
    """Several times quicker than ``bytes.count``, in pieces that stay in the cache."""
    codes, step = np.frombuffer(data, np.uint8, stop), 2**16
    pieces = (codes[i : i + step] for i in range(0, stop, step))
    return sum(int(np.count_nonzero(piece == ord(byte))) for piece in pieces)
