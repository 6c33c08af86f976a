"""The layout of a CSV file, from its first lines: the delimiter, and where the rows start."""

import contextlib
import csv
import io
import itertools
import re
from dataclasses import dataclass, replace

from streamrff.core.cast import to_number
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.csv.header import Fields, FirstRecords, LayoutError
from streamrff.inputs.tables.csv.lines import emptied_quotes
from streamrff.inputs.tables.csv.notation import kind_of_text
from streamrff.inputs.tables.options import WHITESPACE, CsvOptions

LINES_EXAMINED = 200
# This delimiter occurs in no file: it reads a single column.
_NONE = "\x1f"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    aligned: bool = False  # any run of spaces and tabs is one delimiter
    padded: bool = False  # spaces stand between a delimiter and a quote
    names: tuple[str, ...] = ()  # distinct, for every field. That of an index is empty
    unnamed: tuple[str, ...] = ()  # those of them that the header left empty
    start: int = 0  # the count of lines above the rows
    header: bytes = b""  # those lines, in case joined files repeat them

    def regular(self, data: bytes) -> bytes:
        """Lines of UTF-8 without the padding that a parser would take for values."""
        if self.padded:
            mark = self.delimiter.encode()
            return re.sub(re.escape(mark) + b' +"', lambda _: mark + b'"', data)
        if not self.aligned:
            return data
        if b'"' in data:
            data = re.sub(rb'("[^"\r\n]*")|[ \t]+', lambda match: match[1] or b" ", data)
        else:
            data = re.sub(rb"  +", b" ", data.replace(b"\t", b" "))
        for end in (b"\n", b"\r"):
            data = data.replace(b" " + end, end).replace(end + b" ", end)
        return data.strip(b" ")

    def tidy(self, data: bytes, *, keep_empty: bool) -> bytes:
        """Without repeated headers, and the rows of delimiters that spreadsheets write."""
        delimiter = self.delimiter.encode()
        pad = b"[%s]*+" % b" \t".replace(delimiter, b"")
        cell = pad + b'(?:""' + pad + b")?+"
        more = b"(?:" + re.escape(delimiter) + cell + b")"
        empty = cell + more + b"*+"
        if keep_empty:  # those that have all their fields
            empty = rb"(?!%s%s{%d}(?:[\r\n]|\Z))" % (cell, more, len(self.names) - 1) + empty
        lines = dict.fromkeys(filter(bytes.strip, [self.header, *self.header.splitlines()]))
        repeated = b"".join(b"|(?:\xef\xbb\xbf)?" + re.escape(line) for line in lines)
        pattern = b"[\r\n](?:" + empty + repeated + rb")\x1a?(?=[\r\n]|\Z)(?<![\r\n])"
        return re.sub(pattern, b"", b"\n" + data)[1:]

    def records(self, data: bytes, most: int | None = None) -> tuple[list[Fields], list[int]]:
        """The fields of a few lines of UTF-8, and the lines that come before each record."""
        text = io.StringIO(self.regular(data).decode(errors="replace"), newline="")
        reader = csv.reader(text, delimiter=self.delimiter)
        records, starts = [], [0]
        with contextlib.suppress(csv.Error):  # a field beyond its limit: the lines so far will do
            for fields in itertools.islice(reader, most):
                if self.delimiter == " " and fields[:1] == ["#"]:
                    fields = [" ".join(fields[:2]), *fields[2:]]
                records.append([field.strip() for field in fields])
                starts.append(reader.line_num)
        return records, starts


def find_dialect(head: bytes, path: str, options: CsvOptions) -> tuple[Dialect, str | None]:
    """From whole lines of UTF-8. Also gives a warning, if the header is in doubt."""
    given, skipped, lines = options.delimiter, 0, head.splitlines(keepends=True)
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head):  # as Excel reads it
        given, skipped = given or declared[1].decode(), 1
    wanted = {name.strip().casefold() for name in options.needed}
    if options.row_by_row:  # the line of names alone decides, or else the first line
        texts = ((i, line.decode().casefold()) for i, line in enumerate(lines) if i >= skipped)
        named = (i for i, text in texts if text.strip() and all(name in text for name in wanted))
        skipped = skipped if options.header is False else next(named, skipped)
    lines = lines[skipped : skipped + 1 if options.row_by_row else None]
    dialect = _delimited(emptied_quotes(b"".join(lines)).decode(), given, path, options)
    records, starts = dialect.records(b"".join(lines), LINES_EXAMINED)
    if not any(map(any, records)):
        raise ContentError(f"{path} holds no data that can be read as CSV. Check the file.")
    quoted = [lines[start].startswith(b'"') for start in starts[:-1]]
    first = FirstRecords(records, quoted, options.markers("") or ())
    try:
        header = first.header(options.header, wanted)
        if header.warning and options.header is None and options.fallback.header is not None:
            header = first.header(options.fallback.header, wanted)
    except LayoutError as error:
        index, problem = error.args
        raise ContentError(f"{path}, line {skipped + starts[index] + 1}: {problem}") from None
    names, unnamed = first.column_names(header)
    above = lines[: starts[header.start]] if header.is_unlike_rows else []
    repeated = dialect.regular(b"".join(above if len(names) > 1 else above[-1:])).strip(b"\r\n")
    start = skipped + starts[header.start]
    dialect = replace(dialect, names=names, unnamed=unnamed, start=start, header=repeated)
    return dialect, header.warning and f"{path} {header.warning}"


def _delimited(head: str, given: str | None, path: str, options: CsvOptions) -> Dialect:
    """``head`` has nothing between its quotes."""
    lines = re.split(r"[\r\n]+", head, maxsplit=LINES_EXAMINED)[:LINES_EXAMINED]
    lines = [line for line in lines if line.strip()] or [""]
    mark = given or _delimiter(lines, options.fallback.delimiter)
    stated = given or options.fallback.delimiter == "," or options.row_by_row
    if mark == "," and not stated and _may_be_fractions(head.split()[:LINES_EXAMINED]):
        if "," in (options.decimal, options.fallback.decimal):
            return Dialect(_NONE)
        raise ContentError(
            f"{path} has only lines like {lines[0]}, which could be one number or two. Say "
            "delimiter=',' for two columns, or decimal=',' for one."
        )
    if mark not in (" ", WHITESPACE):
        return Dialect(mark, padded=2 * sum(f'{mark} "' in line for line in lines) > len(lines))
    # Two spaces may also stand around an empty field, but then the lines agree in length.
    padding = any(re.search(r"^ |  | $|\t", line) for line in lines)
    return Dialect(" ", mark == WHITESPACE or (padding and _run(lines, None) >= _run(lines, " ")))


def _delimiter(lines: list[str], earlier: str | None) -> str:
    """The mark that cuts the longest run of lines alike. A comma is likeliest to be in a value."""
    later, spaced = lines[len(lines) // 2 :], earlier in (" ", WHITESPACE)
    marks = [*([earlier] if earlier and not spaced else []), "\t", ";", "|", ","]
    marks = [mark for mark in marks if 2 * sum(mark in line for line in later) > len(later)]
    if marks := [mark for mark in marks if not (mark == "," and _are_decimal_commas(lines))]:
        return max(marks, key=lambda mark: _run(lines, mark))
    if spaced or any('"" ' in line or ' ""' in line for line in lines):
        return " "
    # A space divides text as readily as columns, so it needs numbers, or three fields throughout.
    divided = [line.split() for line in later[-20:] if kind_of_text(line) != "dates"]
    cells = [cell for fields in divided if len(fields) > 1 for cell in fields]
    numbers, n_lines = sum(kind_of_text(cell) != "text" for cell in cells), len(later[-20:])
    if max(_run(lines, " "), _run(lines, None)) >= max(2, len(lines) - 1):
        return " " if 2 * numbers >= n_lines or len(cells) >= 3 * n_lines else _NONE
    return " " if 2 * numbers > len(cells) > n_lines else _NONE


def _run(lines: list[str], delimiter: str | None) -> int:
    """With no delimiter, runs of spaces divide the fields."""
    widths = (len(line.split(delimiter)) for line in lines)
    return max((len([*run]) for width, run in itertools.groupby(widths) if width > 1), default=0)


def _are_decimal_commas(lines: list[str]) -> bool:
    """Whether commas lie within numbers that spaces divide, or that stand below a single name."""
    if "," in lines[0] and len(lines[0].split()) == 1:
        return False
    cells = (cell for line in lines for cell in line.split() if "," in cell)
    return all(cell == cell.strip(",") and to_number(cell, ",") is not None for cell in cells)


def _may_be_fractions(lines: list[str]) -> bool:
    """Whether they could be one column with decimal commas, and no header."""
    if not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines):
        return False
    parts = [line.partition(",")[2] for line in lines if "," in line]
    if len({*map(len, parts)}) > 1 and any(part.endswith("0") for part in parts):
        return False  # fractions have one length, or else no zero at their end
    digits = {part[0] for part in parts}  # and start with any digit, unless they are halves
    return digits <= {"0", "5"} or (len(digits) / 10) ** len(parts) > 1e-3
