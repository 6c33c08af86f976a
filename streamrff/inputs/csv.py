"""CSV files in blocks of whole records."""

import codecs
import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.integers import narrowest_type, rounded_by_floats
from streamrff.core.notices import warn
from streamrff.core.table import Table
from streamrff.inputs import cells
from streamrff.inputs.cells import Notation
from streamrff.inputs.dates import parse_dates
from streamrff.inputs.dialect import encoding_of, find_dialect
from streamrff.inputs.files import File
from streamrff.inputs.options import CsvOptions, Fitted
from streamrff.inputs.parsing import Parser, only_decimal
from streamrff.inputs.quotes import before_quote, quoted_rows, stray_quote
from streamrff.inputs.source import BlockBorderError, ContentError

# Small enough that the pilot's 64 blocks are little of a large file.
BLOCK_BYTES = 2**22
MOST_LINE_BYTES = 2**25
_HEAD_BYTES, _HEAD_LINES = 2**18, 20
# What the first lines leave in doubt is looked up in this many blocks, spread over the file.
_SURVEY_BLOCKS = 16
# Identifiers that grow are longest at the end, so this much of it is looked at.
_TAIL_BYTES = 2**14


@dataclass(frozen=True)
class CsvFile:
    file: File
    size: int
    compression: str | None
    encoding: str | None  # only if it must be transcoded
    newline: bytes
    parser: Parser
    line_bytes: float = 1.0
    splittable: bool = False
    long: dict[str, str] = field(default_factory=dict)  # the type of integers that floats round
    doubts: tuple[tuple[str | None, str], ...] = ()  # warnings, each with its column if it has one

    def __hash__(self) -> int:
        return hash((self.file.path, self.size))

    @property
    def options(self) -> CsvOptions:
        return self.parser.options

    @property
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
        rest = self.size - self.parser.dialect.start
        return max(1, -(-rest // BLOCK_BYTES)) if self.splittable else 1

    def length_of(self, block: int) -> None:
        return None

    def read_bytes(self, names: Collection[str]) -> int:
        return (
            4 * min(BLOCK_BYTES, self.size * (20 if self.compression else 1))
            + 24 * len(names) * self.block_rows
        )

    def for_model(self, fitted: Fitted | None) -> "CsvFile":
        options = replace(self.options, fitted=fitted)
        return replace(self, parser=replace(self.parser, options=options))

    def careful(self) -> "CsvFile":
        return replace(self, splittable=False)

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        survey = functools.cache(lambda: _survey(self, tuple(self.file.stamp())))
        styles = {name: Notation(None) for name in self.left_out if name in kinds}
        parser = replace(self.parser, styles=self.parser.styles | styles)
        for offset, data, last in self.parts(block):
            try:
                table = parser.parse(self._trimmed(data) if last else data, kinds, survey)
            except ContentError:
                self._check_quotes(offset, data, failed=True)
                raise
            if b'"' in data:
                # With a row for each line, only a quote in the last line can have gone astray.
                start = data.rfind(self.newline, 0, -1) + 1
                start = start if len(table) == _count(self.newline, data, start) + 1 else 0
                self._check_quotes(offset + start, data[start:])
                self._doubt_quotes(offset + start, data[start:])
            if len(table):
                yield table

    def parts(self, block: int) -> Iterator[tuple[int, bytes, bool]]:
        """A block's records: where some start, their bytes, and whether the file ends with them."""
        if not self.splittable:
            yield from self._streamed()
            return
        start = self.parser.dialect.start + block * BLOCK_BYTES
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
        offset, skip, held, rest = dialect.start, dialect.start, b"", b""
        for chunk in _chunks(self.file, self.compression, self.encoding, BLOCK_BYTES):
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

    def _doubt_quotes(self, offset: int, data: bytes) -> None:
        dialect = self.parser.dialect
        if found := quoted_rows(data, dialect.delimiter, len(dialect.fields)):
            warn(
                f"{self.file.path} has a quote on line {self._line_of(offset + found[0])} that "
                f"makes one value of {found[1]:,} lines that look like rows. If they are rows, "
                "close or remove that quote."
            )

    def _line_of(self, offset: int) -> int:
        line = 1
        chunks = _chunks(self.file, self.compression, self.encoding, BLOCK_BYTES)
        with contextlib.closing(chunks):
            while offset > 0 and (chunk := next(chunks, None)) is not None:
                line, offset = line + chunk.count(self.newline, 0, offset), offset - len(chunk)
        return line

    def _trimmed(self, data: bytes) -> bytes:
        """Blank lines at the end are no records, nor empty rows there that a model refuses."""
        if (missing := self.options.for_outputs) is None:
            return data
        filler = b"\r\n \t" + self.parser.dialect.delimiter.encode()
        end = len(data.rstrip(filler if missing == "raise" else b"\r\n"))
        line_end = re.compile(rb"[^\r\n]*").match(data, end)
        return data[: line_end.end() if line_end and end else end]


def open_csv(file: File, options: CsvOptions) -> CsvFile:
    """Detect the layout, and how each column is written, from the start of the file."""
    size, compression = file.size(), file.compression()
    with file.open(compression) as stream:
        encoding = encoding_of(stream.read(200))
    head, whole = _head(file, compression, encoding)
    newline = b"\n" if b"\n" in head or b"\r" not in head else b"\r"
    head = head if whole else head[: head.rfind(newline) + 1]
    dialect = find_dialect(head, file.path, options)
    table = CsvFile(
        file, size, compression, encoding, newline, Parser(file.path, dialect, options, {})
    )

    lines = head[dialect.start :]
    if quote := stray_quote(lines, dialect.delimiter):
        if whole or not quote.open:
            raise table.quote_error(dialect.start + quote.offset)
        lines = lines[: before_quote(lines, quote, newline, dialect.delimiter)]
    columns = table.parser.cells(lines, [*filter(None, dialect.names), *dialect.spare])
    multiline = b'"' in lines and any(
        cells.any_match(c, newline.decode()) for c in columns.values()
    )
    styles = {
        name: Notation("text")
        if options.is_text(name)
        else cells.infer_style(c, options.date_format)
        for name, c in columns.items()
    }
    table = replace(
        table,
        parser=replace(table.parser, styles=styles),
        line_bytes=max(1.0, len(lines) / max(1, len(next(iter(columns.values()))))),
        splittable=not (compression or encoding or multiline or quote),
    )
    table = _with_unnamed_columns(table, whole=whole)
    options = replace(options, decimal=options.decimal or only_decimal(styles))
    table = replace(table, parser=replace(table.parser, options=options))
    doubts = [(None, doubt) for doubt in dialect.doubts]
    return replace(
        table,
        long=_long_columns(table, lines, columns, whole=whole),
        doubts=(*doubts, *_century_doubts(table, columns, whole=whole)),
    )


def _with_unnamed_columns(table: CsvFile, *, whole: bool) -> CsvFile:
    """One that holds values is data. One that holds none is a stray delimiter."""
    dialect, styles = table.parser.dialect, table.parser.styles
    if blank := [name for name in dialect.spare if styles[name].kind is None and not whole]:
        styles = styles | _look_up(table, blank, lambda style: style.kind is not None)
    fields = [name for name in dialect.fields if name in styles]
    kept = {name: styles[name] for name in fields if name not in dialect.spare or styles[name].kind}
    dialect = replace(
        dialect,
        names=tuple(name if name in kept else "" for name in dialect.fields),
        spare=tuple(name for name in dialect.spare if name not in kept),
    )
    return replace(table, parser=replace(table.parser, dialect=dialect, styles=kept))


@functools.lru_cache(maxsize=64)
def _survey(table: CsvFile, stamp: tuple[Any, ...]) -> dict[str, Notation]:
    """It depends on the file alone, so blocks that are read apart still decide alike."""
    decided = table.options.decimal is not None

    def settled(style: Notation) -> bool:
        return style.settled or (decided and style.kind == "numbers")

    doubtful = [name for name, style in table.parser.styles.items() if not settled(style)]
    return _look_up(table, doubtful, settled)


def _look_up(
    table: CsvFile, names: list[str], settled: Callable[[Notation], bool]
) -> dict[str, Notation]:
    """Each column's style in the first sampled block that settles it, or else shows it at all."""
    found = {name: table.parser.styles[name] for name in names}
    blocks = np.unique(np.linspace(0, table.n_blocks - 1, _SURVEY_BLOCKS).round()).astype(int)
    parts = (data for block in blocks.tolist() for _, data, _ in table.parts(block))
    for data in itertools.islice(parts, _SURVEY_BLOCKS):
        if not (names := [name for name in names if not settled(found[name])]):
            break
        with contextlib.suppress(ContentError):  # reading that block will report it
            for name, values in table.parser.cells(data, names).items():
                style = cells.infer_style(values, table.options.date_format, found[name].kind)
                agrees = set(style.forms) <= set(found[name].forms) and not style.clock
                if found[name].kind is None or (settled(style) and agrees):
                    found[name] = style
    return found


def _long_columns(
    table: CsvFile, lines: bytes, columns: dict[str, Any], *, whole: bool
) -> dict[str, str]:
    """The whole numbers that floats would round, as far as the two ends of the file show."""
    parser = table.parser
    names = [name for name, style in parser.styles.items() if style.whole]
    ends = [(lines, [name for name in names if cells.any_match(columns[name], r"\d{16}")])]
    if names and table.splittable and not whole:
        start = table.line_start(max(1, parser.dialect.start, table.size - _TAIL_BYTES))
        tail = table.file.read(start, table.size) if start < table.size else b""
        ends.append((tail, names if re.search(rb"\d{16}", tail) else []))
    found: dict[str, list[Any]] = {}
    for data, suspects in ends:
        with contextlib.suppress(ContentError):  # reading those lines will report it
            exact = parser.parse(data, dict.fromkeys(suspects), dict).exact if suspects else {}
            for name, integers in exact.items():
                found.setdefault(name, []).extend(integers)
    return {
        name: narrowest_type(integers)
        for name, integers in found.items()
        if rounded_by_floats(np.array(integers, object))
    }


def _century_doubts(
    table: CsvFile, columns: dict[str, Any], *, whole: bool
) -> Iterator[tuple[str, str]]:
    """Two-digit years pass in silence only if all were seen, and lie in the past of one century."""
    for name, style in table.parser.styles.items():
        if not any("%y" in form for form in style.forms):
            continue
        dates = parse_dates(columns[name], style.forms[0])
        years = dates[~np.isnat(dates)].astype("datetime64[Y]").astype(int) + 1970
        first, last = (years.min(), years.max()) if len(years) else (1969, 2068)
        if not whole or first < 2000 <= last or last > datetime.date.today().year + 1:
            yield (
                name,
                f"The column {name!r} of {table.file.path} has two-digit years, which do not tell "
                "the century: 69 to 99 are read as 1969 to 1999, and 00 to 68 as 2000 to 2068. "
                f"Its {'' if whole else 'first '}dates then run from {first} to {last}. If that is "
                "wrong, write the years in full.",
            )


def _head(file: File, compression: str | None, encoding: str | None) -> tuple[bytes, bool]:
    """Enough lines to judge by, and whether they are the whole file."""
    head = b""
    with contextlib.closing(_chunks(file, compression, encoding, _HEAD_BYTES)) as chunks:
        for chunk in chunks:
            lines = max(head.count(b"\n"), head.count(b"\r"))
            if lines >= _HEAD_LINES or (lines > 2 and len(head) > MOST_LINE_BYTES):
                return head, False
            if len(head) > 3 * MOST_LINE_BYTES or (not lines and len(head) > MOST_LINE_BYTES):
                raise _long_line_error(file.path)
            head += chunk
    return head, True


def _chunks(file: File, compression: str | None, encoding: str | None, size: int) -> Any:
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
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
