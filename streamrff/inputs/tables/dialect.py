"""The layout of a CSV file, from its first lines: the delimiter, and where the rows start."""

import contextlib
import csv
import io
import itertools
import re
from dataclasses import dataclass

from streamrff.core.cast import to_number
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.header import FirstRecords, LayoutError, column_names, find_header
from streamrff.inputs.tables.notation import kind_of_text
from streamrff.inputs.tables.options import WHITESPACE, CsvOptions

# In order of preference: a comma is the likeliest to be part of a value.
_DELIMITERS = ("\t", ";", "|", ",")
# This one occurs in no file: it reads a single column.
_NO_DELIMITER = "\x1f"
_LINES_EXAMINED, _LINES_JUDGED = 200, 20
_CHANCE = 1e-3
_QUOTED = re.compile(r'(?<![^\t;|,: \r\n])"(?:[^"]++|"")*+"')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    aligned: bool  # any run of spaces and tabs is one delimiter
    padded: bool  # spaces stand between a delimiter and a quote
    fields: tuple[str, ...] = ()  # a distinct name for every field
    names: tuple[str, ...] = ()  # likewise, but empty for one that is not data
    spare: tuple[str, ...] = ()  # the fields that the header leaves unnamed, until one has a value
    start: int = 0  # the lines above the rows
    header: bytes = b""  # the lines above the rows, in case joined files repeat them
    doubt: str | None = None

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

    def records(self, data: bytes, most: int | None = None) -> tuple[list[list[str]], list[int]]:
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


def find_dialect(head: bytes, path: str, options: CsvOptions) -> Dialect:
    """``head`` is whole lines of UTF-8."""
    given, skipped, lines = options.delimiter, 0, head.splitlines(keepends=True)
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head):  # as Excel reads it
        given, skipped = given or declared[1].decode(), 1
    wanted = [
        name.strip().casefold() for name in (options.fitted.columns if options.fitted else ())
    ]
    stop, has_header = len(lines), options.header
    if options.row_by_row:  # the line of names alone decides, or else the first line
        texts = ((i, line.decode().casefold()) for i, line in enumerate(lines) if i >= skipped)
        named = (i for i, text in texts if text.strip() and all(name in text for name in wanted))
        skipped = skipped if has_header is False else next(named, skipped)
        stop = skipped + 1
    head = b"".join(lines[skipped:stop])
    plain = _delimited(head.decode(), given, options.fallback.delimiter, wanted)
    records, starts = plain.records(head, _LINES_EXAMINED)
    guessed = plain.delimiter == "," and given is None and not options.row_by_row
    if guessed and options.fallback.delimiter != "," and _may_be_fractions(records):
        if "," not in (options.decimal, options.fallback.decimal):
            raise ContentError(
                f"{path} has only lines like {','.join(next(filter(any, records)))}, which could "
                "be one number or two. Say delimiter=',' for two columns, or decimal=',' for one."
            )
        plain = Dialect(_NO_DELIMITER, False, False)
        records, starts = plain.records(head, _LINES_EXAMINED)
    if not any(map(any, records)):
        raise ContentError(f"{path} holds no data that can be read as CSV. Check the file.")
    sample = FirstRecords(records, options.markers("") or ())
    quoted = [lines[skipped + start].startswith(b'"') for start in starts[:-1]]
    try:
        header = find_header(sample, has_header, wanted, quoted)
        if header.doubt and has_header is None and options.fallback.header is not None:
            header = find_header(sample, options.fallback.header, wanted, quoted)
    except LayoutError as error:
        index, problem = error.args
        raise ContentError(f"{path}, line {skipped + starts[index] + 1}: {problem}") from None
    names, spare = column_names(sample, header)
    line = b""
    if header.line is not None:
        first, end = (0, header.start) if len(names) > 1 else (header.line, header.line + 1)
        line = b"".join(lines[skipped + starts[first] : skipped + starts[end]])
    return Dialect(
        *(plain.delimiter, plain.aligned, plain.padded),
        fields=tuple(name or "\0" for name in names),
        names=tuple("" if name in spare else name for name in names),
        spare=tuple(spare),
        start=skipped + starts[header.start],
        header=plain.regular(line).strip(b"\r\n"),
        doubt=header.doubt and f"{path} {header.doubt}",
    )


def _delimited(head: str, given: str | None, earlier: str | None, wanted: list[str]) -> Dialect:
    """The delimiter is the one that cuts the longest run of lines into equally many fields."""
    lines = re.split(r"[\r\n]+", _QUOTED.sub('""', head), maxsplit=_LINES_EXAMINED)
    lines = [line for line in lines[:_LINES_EXAMINED] if line.strip()] or [""]
    later = lines[len(lines) // 2 :]
    if given is None:
        candidates = [
            mark
            for mark in dict.fromkeys([*filter(None, [earlier]), *_DELIMITERS])
            if mark not in (" ", WHITESPACE)
            and 2 * sum(mark in line for line in later) > len(later)
            and not (mark == "," and _are_decimal_commas(lines))
        ]
        given = max(candidates, key=lambda mark: _run(lines, mark), default=None)
    if given is None:
        divides = earlier in (" ", WHITESPACE) or _spaces_divide(lines, wanted)
        given = " " if divides else _NO_DELIMITER
    if given not in (" ", WHITESPACE):
        return Dialect(given, False, 2 * sum(f'{given} "' in line for line in lines) > len(lines))
    # Two spaces may also stand around an empty field, but then the lines agree in length.
    padding = any(re.search(r"^ |  | $|\t", line) for line in lines)
    aligned = given == WHITESPACE or (padding and _run(lines, None) >= _run(lines, " "))
    return Dialect(" ", aligned, False)


def _run(lines: list[str], delimiter: str | None) -> int:
    """With no delimiter, runs of spaces divide the fields."""
    widths = (line.count(delimiter) + 1 if delimiter else len(line.split()) for line in lines)
    runs = (len(list(run)) for width, run in itertools.groupby(widths) if width > 1)
    return max(runs, default=0)


def _are_decimal_commas(lines: list[str]) -> bool:
    """Whether commas lie within numbers that spaces divide, or that stand below a single name."""
    if "," in lines[0] and len(lines[0].split()) == 1:
        return False
    cells = (cell for line in lines for cell in line.split() if "," in cell)
    return all(cell == cell.strip(",") and to_number(cell, ",") is not None for cell in cells)


def _may_be_fractions(records: list[list[str]]) -> bool:
    """Whether records could be one column with decimal commas, and no header."""
    lines = [",".join(fields) for fields in records if any(fields)]
    if not lines or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines):
        return False
    parts = [line.partition(",")[2] for line in lines if "," in line]
    if len({*map(len, parts)}) > 1 and any(part.endswith("0") for part in parts):
        return False  # fractions have one length, or else no zero at their end
    digits = {part[0] for part in parts}  # and start with any digit, unless they are halves
    return digits <= {"0", "5"} or (len(digits) / 10) ** len(parts) > _CHANCE


def _spaces_divide(lines: list[str], wanted: list[str]) -> bool:
    """A space divides text as readily as columns, so it needs some other sign."""
    later = lines[len(lines) // 2 :][-_LINES_JUDGED:]
    if any('"" ' in line or ' ""' in line for line in lines):  # a quoted value beside another
        return True
    whole = [line for line in later if len(line.split()) < 2 or kind_of_text(line) == "dates"]
    if 2 * len(whole) >= len(later):
        return False
    cells = [cell for line in later for cell in line.split()]
    numbers = sum(kind_of_text(cell) != "text" for cell in cells)
    if 2 * numbers > len(cells) or (wanted and {*wanted} <= {cell.casefold() for cell in cells}):
        return True
    # Or all the lines, bar a title, have one length: beside numbers, or of three fields or more.
    agree = max(_run(lines, " "), _run(lines, None)) >= max(2, len(lines) - 1)
    return agree and (2 * numbers >= len(later) or len(cells) >= 3 * len(later))
