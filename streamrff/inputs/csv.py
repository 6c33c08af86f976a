"""CSV files in blocks of whole lines, parsed by pyarrow."""

import codecs
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamrff.core.table import Column, Table, Text, blank
from streamrff.inputs import cells
from streamrff.inputs.dialect import Dialect, decode, encoding_of, find_dialect
from streamrff.inputs.files import File
from streamrff.inputs.source import BlockBorderError, ContentError

# Small enough that the pilot's 64 blocks are little of a large file.
BLOCK_BYTES = 2**22
MOST_LINE_BYTES = 2**25
_HEAD_BYTES, _HEAD_LINES = 2**18, 20


@dataclass(frozen=True)
class CsvOptions:
    """What to assume where a file can be read in two ways."""

    decimal: str | None = None
    date_format: str | None = None
    text: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    na_values: Any = None
    fitted: dict[str, Any] | None = None


@dataclass(frozen=True)
class CsvFile:
    file: File
    size: int
    compression: str | None
    encoding: str | None  # only if it must be transcoded
    dialect: Dialect
    newline: bytes
    options: CsvOptions  # with the decimal mark that the file's own numbers show
    styles: dict[str, cells.Style]
    line_bytes: float
    splittable: bool

    @property
    def kinds(self) -> dict[str, str | None]:
        return {name: style.kind for name, style in self.styles.items()}

    @property
    def block_rows(self) -> int:
        return max(1, int(min(self.size, BLOCK_BYTES) / self.line_bytes))

    @property
    def n_blocks(self) -> int:
        return max(1, -(-(self.size - self.dialect.start) // BLOCK_BYTES)) if self.splittable else 1

    def length_of(self, block: int) -> None:
        return None

    def read_bytes(self, n_columns: int) -> int:
        return (
            4 * min(BLOCK_BYTES, self.size * (20 if self.compression else 1))
            + 24 * n_columns * self.block_rows
        )

    def careful(self) -> "CsvFile":
        return dataclasses.replace(self, splittable=False)

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        if self.splittable:
            parts: Any = [self._lines_of(block)]
        else:
            chunks = _chunks(self.file, self.compression, self.encoding, BLOCK_BYTES)
            parts = _whole_records(chunks, self.dialect, self.newline, self.file.path)
        for data in parts:
            split = self.n_blocks > 1
            if split and _ends_inside_quotes(data, self.dialect.delimiter):
                raise self._border_error()
            try:
                table = self._parse(data, kinds)
            except ContentError:
                if split and data.count(b'"') % 2:  # perhaps this block starts inside a value
                    raise self._border_error() from None
                raise
            if len(table):
                yield table

    def _border_error(self) -> BlockBorderError:
        return BlockBorderError(
            f"{self.file.path} has a quoted value with a line break, where it was cut into blocks. "
            "Compress it with gzip, so that it is read from the start, or save it as Parquet."
        )

    def _lines_of(self, block: int) -> bytes:
        """The lines that start within this block's bytes."""
        start = self.dialect.start + block * BLOCK_BYTES
        first, stop = (
            self._line_start(start) if block else start,
            self._line_start(start + BLOCK_BYTES),
        )
        return self.file.read(first, stop) if stop > first else b""

    def _line_start(self, offset: int) -> int:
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

    def _parse(self, data: bytes, kinds: Mapping[str, str | None]) -> Table:
        styles = {name: self._style(name, kind) for name, kind in kinds.items()}
        direct = {
            n for n, s in styles.items() if s.plain and s.decimal in (None, self.options.decimal)
        }
        table = None
        with contextlib.suppress(pa.ArrowInvalid):
            table = _read_csv(data, self.dialect, list(kinds), direct, self.options.decimal)
        if table is None or not direct or all(table[name].null_count for name in direct):
            tidy = _without_empty_rows(data, self.dialect)
            if table is None or len(tidy) < len(data):
                table, direct = _read_text(tidy, self.dialect, list(kinds), self.file.path), set()
        return Table(
            {
                name: table[name].to_numpy()
                if name in direct
                else self._column(name, table[name], style)
                for name, style in styles.items()
            }
        )

    def _style(self, name: str, kind: str | None) -> cells.Style:
        return self.styles[name] if kind in (None, self.styles[name].kind) else cells.Style(kind)

    def _column(self, name: str, raw: Any, style: cells.Style) -> Column:
        """Each distinct value is converted once."""
        where, options = f"The column {name!r} of {self.file.path}", self.options
        codes, strings = _distinct(raw)
        if style.kind == "text":
            values = cells.without_gaps(strings, cells.TEXT_GAPS)
            gap = values.is_null().to_numpy(zero_copy_only=False)
            return Text(np.where(gap[codes], -1, codes), values.to_numpy(zero_copy_only=False))
        if style.kind is None or (
            style.kind == "numbers" and not (style.decimal or options.decimal)
        ):
            seen = cells.infer_style(strings.take(codes), where, options.date_format)
            if style.kind is None and seen.kind in (None, "text", "dates"):
                return self._column(name, raw, seen) if seen.kind else blank("numbers", len(codes))
            style = dataclasses.replace(seen, kind="numbers")
        if style.kind == "dates":
            return cells.read_dates(strings, style.date_format or options.date_format, where)[codes]
        decimal = cells.decimal_of(style, options.decimal, self.dialect.delimiter, where)
        return cells.read_numbers(strings, decimal or ".", where)[codes]


def open_csv(file: File, options: CsvOptions) -> CsvFile:
    """Detect the layout, and how each column is written, from the start of the file."""
    size, compression = file.size(), file.compression()
    with file.open(compression) as stream:
        encoding = encoding_of(stream.read(200))
    head, whole = _head(file, compression, encoding)
    newline = b"\n" if b"\n" in head or b"\r" not in head else b"\r"
    dialect = find_dialect(head if whole else head[: head.rfind(newline) + 1], file.path)
    lines = head[dialect.start :]
    if not whole:
        lines = lines[: _last_record_end(lines, dialect.delimiter, newline)]
    names = [name for name in dialect.names if name]
    table = _read_text(_without_empty_rows(lines, dialect), dialect, names, file.path)

    text = {name.strip().casefold() for name in options.text}
    styles, multiline = {}, False
    for name in names:
        codes, strings = _distinct(table[name])
        multiline |= any(newline.decode() in value for value in strings.to_pylist())
        styles[name] = (
            cells.Style("text")
            if name.casefold() in text
            else _head_style(strings.take(codes), f"The column {name!r} of {file.path}", options)
        )
    marks = {style.decimal for style in styles.values()} - {None}
    if options.decimal is None and len(marks) == 1:
        options = dataclasses.replace(options, decimal=marks.pop())
    for name, style in styles.items():
        if style.doubtful and options.decimal is None:
            styles[name] = dataclasses.replace(style, plain=False)
    line_bytes = max(1.0, len(lines) / max(1, len(table)))
    splittable = not (compression or encoding or multiline)
    return CsvFile(
        file, size, compression, encoding, dialect, newline, options, styles, line_bytes, splittable
    )


def _head_style(strings: Any, where: str, options: CsvOptions) -> cells.Style:
    """A column that cannot be read is an error only if it is asked for, so decide it then."""
    try:
        return cells.infer_style(strings, where, options.date_format)
    except ContentError:
        return cells.Style(None)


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


def _whole_records(
    chunks: Iterator[bytes], dialect: Dialect, newline: bytes, path: str
) -> Iterator[bytes]:
    rest, skip = b"", dialect.start
    for chunk in chunks:
        data, skip = rest + chunk[skip:], max(0, skip - len(chunk))
        end = _last_record_end(data, dialect.delimiter, newline)
        rest = data[end:]
        if len(rest) > MOST_LINE_BYTES:
            raise _long_line_error(path)
        yield data[:end]
    if _ends_inside_quotes(rest, dialect.delimiter):
        raise ContentError(
            f"{path} ends inside a quoted value. Look for a quote that is not closed."
        )
    yield rest


def _last_record_end(data: bytes, delimiter: str, newline: bytes) -> int:
    end = data.rfind(newline) + 1
    while (opening := _open_quote(data[:end], delimiter)) is not None:
        end = data.rfind(newline, 0, opening) + 1
    return end


def _ends_inside_quotes(data: bytes, delimiter: str) -> bool:
    return _open_quote(data, delimiter) is not None


def _open_quote(data: bytes, delimiter: str) -> int | None:
    """Where a quoted value starts that does not end. A quote inside a bare value is just text."""
    if b'"' not in data or not data.count(b'"') % 2:
        return None
    border = re.escape(delimiter.encode())
    quoted = re.compile(rb"(?<![^\r\n" + border + rb'])"(?:[^"]++|"")*+("|\Z)')
    return next((match.start() for match in quoted.finditer(data) if not match[1]), None)


def _without_empty_rows(data: bytes, dialect: Dialect) -> bytes:
    """Spreadsheets write an empty row as a line of delimiters. Joined files repeat the header."""
    pad = b"[%s]*+" % b" \t".replace(dialect.delimiter.encode(), b"")
    cell = pad + b'(?:""' + pad + b")?+"
    empty = cell + b"(?:" + re.escape(dialect.delimiter.encode()) + cell + b")*+"
    header = b"|(?:\xef\xbb\xbf)?" + re.escape(dialect.header) if dialect.header else b""
    return re.sub(
        b"[\r\n](?:" + empty + header + rb")\x1a?(?=[\r\n]|\Z)(?<![\r\n])", b"", b"\n" + data
    )[1:]


def _read_csv(
    data: bytes, dialect: Dialect, names: list[str], numbers: set[str], decimal: str | None
) -> Any:
    types = {name: pa.float64() if name in numbers else pa.binary() for name in names}
    if not data.strip(b"\r\n")[:1]:
        return pa.schema(types).empty_table()
    fields = [name or f"\0{i}" for i, name in enumerate(dialect.names)]
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=fields),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=names,
            null_values=list(cells.NUMBER_GAPS),
            decimal_point=decimal or ".",
        ),
    )


def _read_text(data: bytes, dialect: Dialect, names: list[str], path: str) -> Any:
    try:
        return _read_csv(data, dialect, names, set(), None)
    except pa.ArrowInvalid as error:
        problem = re.sub(r"^CSV parse error: (Row #\d+: )?", "", str(error))[:200]
        raise ContentError(
            f"{path} has a line that does not fit its header ({problem}). Correct or remove it, "
            f"and put quotes around values that hold {dialect.delimiter!r}."
        ) from None


def _distinct(raw: Any) -> tuple[np.ndarray, Any]:
    """A column of bytes as codes into an array of strings."""
    encoded = raw.combine_chunks().dictionary_encode()
    try:
        strings = encoded.dictionary.cast(pa.string())
    except pa.ArrowInvalid:
        strings = pa.array([decode(value) for value in encoded.dictionary.to_pylist()], pa.string())
    return encoded.indices.to_numpy(), strings


def _long_line_error(path: str) -> ContentError:
    return ContentError(
        f"{path} has a line of more than {MOST_LINE_BYTES >> 20} MiB, or a quote that is not "
        "closed. Correct it, or save the data as Parquet or Zarr."
    )
