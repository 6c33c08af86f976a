"""The layout of a CSV file, worked out from its first lines: delimiter, header and names."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from dataclasses import dataclass, replace

from streamrff.inputs.header import FirstRecords, column_names, find_header, row_names_header
from streamrff.inputs.options import WHITESPACE, CsvOptions
from streamrff.inputs.quotes import stray_quote
from streamrff.inputs.source import ContentError

# This one occurs in no file: it reads a single column.
_NO_DELIMITER = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", " ", _NO_DELIMITER)
_RECORDS_EXAMINED = 200
_PADDING = rb"[ \t][ \t\r\n]|(^|[\r\n]) "


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    aligned: bool  # any run of spaces and tabs is one delimiter
    fields: tuple[str, ...]  # a distinct name for every field
    names: tuple[str, ...]  # likewise, but empty for one that is not data
    spare: tuple[str, ...]  # the fields that the header leaves unnamed, until they show a value
    start: int  # the byte at which the rows start
    header: bytes  # its line, in case joined files repeat it
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Reading:
    dialect: Dialect
    belief: int  # 2 for a table, 1 for a single column of numbers, 0 for a last resort
    named: bool
    numeric: float  # share of the columns
    agreeing: float  # share of the rows that have as many fields as most do

    @property
    def merit(self) -> tuple[int, bool, float, float]:
        fields = self.agreeing * len(self.dialect.fields) if self.named else 1.0
        return self.belief, self.named, self.numeric, fields


def encoding_of(head: bytes) -> str | None:
    """A wide encoding to transcode from, or None. Others are told apart value by value."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) // 3 and min(even, odd) < 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", "replace")


def single_spaced(data: bytes) -> bytes:
    """Aligned columns with one space between them, and none at the ends of a line."""
    if b'"' in data:
        data = re.sub(rb'("[^"\r\n]*")|[ \t]+', lambda match: match[1] or b" ", data)
    else:
        data = re.sub(rb"  +", b" ", data.replace(b"\t", b" "))
    for end in (b"\n", b"\r"):
        data = data.replace(b" " + end, end).replace(end + b" ", end)
    return data.strip(b" ")


def find_dialect(head: bytes, path: str, options: CsvOptions) -> Dialect:
    """``head`` is whole lines of UTF-8 or Windows-1252."""
    if b"\0" in head[:4096]:
        raise ContentError(f"{path} is not text. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV.")
    dialect = _detect(head, options)
    if options.fitted and (dialect is None or dialect.doubts or not _serves(dialect, options)):
        earlier = options.fallback
        header = earlier.header if options.header is None else options.header
        delimiter = options.delimiter or earlier.delimiter
        again = _detect(head, replace(options, header=header, delimiter=delimiter))
        # Names in the file, though the wrong ones, must not become a row.
        if again is not None and _serves(again, options):
            alike = dialect is not None and dialect.delimiter == again.delimiter
            named = alike and dialect and dialect.header and not dialect.doubts
            dialect = dialect if named else again
    if dialect is not None:
        return replace(dialect, doubts=tuple(f"{path} {doubt}" for doubt in dialect.doubts))
    if quote := stray_quote(head, options.delimiter or ","):
        line = len(head[: quote.offset + 1].splitlines())
        raise ContentError(f"{path} has a quote on line {line} that is not closed. Correct it.")
    raise ContentError(
        f"{path} has no header that fits its rows. Give it one line of column names, with as many "
        "fields as each row, or say how to read it with header= and delimiter=."
    )


def _serves(dialect: Dialect, options: CsvOptions) -> bool:
    names = {name.casefold() for name in dialect.names}
    wanted = options.fitted.columns if options.fitted else ()
    return all(name.strip().casefold() in names for name in wanted)


def _detect(head: bytes, options: CsvOptions) -> Dialect | None:
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    given = options.delimiter
    if declared := re.match(rb'"?sep=(.)"?\r?\n', head[start:]):  # as Excel reads it
        given, start = given or declared[1].decode("latin-1"), start + declared.end()
    present = [d for d in _DELIMITERS if d == _NO_DELIMITER or d.encode() in head]
    cuts = {d: _Cut.of(head, start, d, options) for d in ([given] if given else present)}
    best = _best([cut.reading(options) for cut in cuts.values() if cut])
    unsure = best is None or best.belief < 2 or best.dialect.delimiter == " "
    if unsure and given in (None, " ") and re.search(_PADDING, head[start:]):
        cuts[WHITESPACE] = cut = _Cut.of(head, start, WHITESPACE, options)
        if (aligned := cut and cut.reading(options)) and _fits_better(aligned, best):
            best = aligned
    if options.header is not False:
        readings = [cut.reading(options, row_names=True) for cut in cuts.values() if cut]
        if (short := _best(readings)) and short.belief == 2 and _needs_row_names(best, short):
            best = short
    return best.dialect if best else None


def _best(readings: list[_Reading | None]) -> _Reading | None:
    return max(filter(None, readings), key=lambda reading: reading.merit, default=None)


def _fits_better(aligned: _Reading, single: _Reading | None) -> bool:
    """Two spaces may also stand around an empty field, but then the rows agree in length."""
    if single is None or single.belief < 2:
        return single is None or aligned.belief == 2
    ours, theirs = (
        (r.belief, r.agreeing, r.named, -len(r.dialect.fields)) for r in (aligned, single)
    )
    return ours > theirs


def _needs_row_names(best: _Reading | None, short: _Reading) -> bool:
    """Without them, there is no reading, or one that starts on a row."""
    if best is None or best.belief < 2:
        return True
    same = best.dialect.delimiter == short.dialect.delimiter
    return same and best.dialect.start >= short.dialect.start and short.agreeing >= best.agreeing


@dataclass(frozen=True)
class _Cut:
    """The first records, cut by one delimiter."""

    delimiter: str
    aligned: bool
    sample: FirstRecords
    lines: list[bytes]
    offsets: list[int]  # where each record starts, and the last one ends

    @classmethod
    def of(cls, head: bytes, start: int, delimiter: str, options: CsvOptions) -> "_Cut | None":
        aligned = delimiter == WHITESPACE
        delimiter = " " if aligned else delimiter
        quote = stray_quote(head[start:], delimiter)
        end = len(head) if quote is None else start + quote.offset
        if quote is not None:  # what it swallows would pass for one field
            end = max(head.rfind(b"\n", 0, end), head.rfind(b"\r", 0, end)) + 1
        # In Latin-1, a character is a byte.
        text = io.StringIO(head[start:end].decode("latin-1"), newline="")
        spaced = (single_spaced(line.encode("latin-1")).decode("latin-1") for line in text)
        reader = csv.reader(spaced if aligned else text, delimiter=delimiter)
        records, offsets = [], [start]
        with contextlib.suppress(csv.Error):  # a field beyond its limit: the lines so far will do
            for fields in itertools.islice(reader, _RECORDS_EXAMINED):
                if delimiter == " " and fields[:1] == ["#"]:
                    fields = [" ".join(fields[:2]), *fields[2:]]
                records.append([decode(field.encode("latin-1")).strip() for field in fields])
                offsets.append(start + text.tell())
        sample = FirstRecords(records, options.markers("") or ())
        if not sample.filled:
            return None
        if not options.delimiter and (sample.width == 1) != (delimiter == _NO_DELIMITER):
            return None
        lines = [head[a:b].strip(b"\r\n") for a, b in itertools.pairwise(offsets)]
        return cls(delimiter, aligned, sample, lines, offsets)

    def reading(self, options: CsvOptions, *, row_names: bool = False) -> _Reading | None:
        sample, width = self.sample, self.sample.width
        header = row_names_header(sample) if row_names else find_header(sample, options.header)
        if header is None:
            return None
        # One name above pairs of numbers is more often a column of decimal commas, or a title.
        if row_names and width == 2 and not self.lines[header.start].startswith(b'"'):
            return None
        names, spare = column_names(sample, header)
        if row_names:
            names[0], spare = "", []
        line = b"" if header.line is None else self.lines[header.line]
        dialect = Dialect(
            delimiter=self.delimiter,
            aligned=self.aligned,
            fields=tuple(name or "\0" for name in names),
            names=tuple("" if name in spare else name for name in names),
            spare=tuple(spare),
            start=self.offsets[header.start],
            header=single_spaced(line) if self.aligned else line,
            doubts=() if header.doubt is None else (header.doubt,),
        )
        rows = [fields for fields in sample.records[header.start :] if any(fields)]
        agreeing = sum(len(row) == width for row in rows) / len(rows) if rows else 1.0
        named, n_numeric = header.fields is not None, len(sample.numeric)
        # A space divides text as readily as columns, so it needs numbers to be believed.
        padded = self.aligned and agreeing == 1 and any(b"  " in line for line in self.lines)
        quoted = all(re.match(rb'"[^"]*"( |$)', line) for line in self.lines if line)
        divides = self.delimiter != " " or bool(options.delimiter) or n_numeric * 2 > width
        divides = divides or quoted or (padded and n_numeric > 0)
        sure = (divides and agreeing > 0.6) if named or options.header is False else True
        belief = 2 if width > 1 and sure else int(width == 1 and n_numeric > 0)
        return _Reading(dialect, belief, named, n_numeric / max(1, len(sample.used)), agreeing)
