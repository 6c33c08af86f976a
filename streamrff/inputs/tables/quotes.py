"""Quoted CSV values that do not end where they should, and so swallow the lines after them."""

import re
from collections.abc import Callable
from dataclasses import dataclass

_INSIDE = rb'(?:[^"]++|"")*+'
# The share of a value's lines that must be rows. A few others would be errors of their own.
_ROWS = 0.8
_LONGEST_ROW = 2**14


@dataclass(frozen=True)
class Quote:
    offset: int
    open: bool  # still, at the end of the bytes; otherwise a later line's own quote closed it


def stray_quote(data: bytes, delimiter: str) -> Quote | None:
    """The first such quote in bytes that start with a record.

    A quote inside a bare value, as in 5", is just text. So is what follows a closing quote, unless
    the value ran over a line break: then that quote was meant to open another value.
    """
    if b'"' not in data:
        return None
    border = rb"\r\n" + re.escape(delimiter.encode())
    sound = rb'(?:[^"]++|(?<=[^%s])"|"(?:[^"\r\n]++|"")*+"|"%s"(?=[ \t]*(?:[%s\x1a]|\Z)))*+' % (
        border,
        _INSIDE,
        border,
    )
    match = re.match(sound, data)
    if match is None or match.end() == len(data):
        return None
    closed = re.compile(b'"' + _INSIDE + b'"').match(data, match.end())
    return Quote(match.end(), closed is None)


def before_quote(data: bytes, quote: Quote | None, newline: bytes, delimiter: str) -> int:
    """Where the last whole record ends, given the stray quote of these bytes."""
    end = data.rfind(newline, 0, len(data) if quote is None else quote.offset) + 1
    # That line break may itself lie inside a value.
    while quote is not None and (quote := stray_quote(data[:end], delimiter)) is not None:
        end = data.rfind(newline, 0, quote.offset) + 1
    return end


def quoted_rows(
    data: bytes, delimiter: str, is_row: Callable[[list[bytes]], bool], fewest: int
) -> tuple[int, int] | None:
    """The offset of a quoted value whose lines are rows, ``fewest`` or more, and their count.

    Two stray quotes, as in "5 inch and 6", make such a value of the rows from one to the other.
    """
    mark = delimiter.encode()
    value = re.compile(rb'"(?<![^\r\n%s]")%s"' % (re.escape(mark), _INSIDE))
    rest = re.compile(rb"[^\r\n]*")
    for match in value.finditer(data):
        if len(lines := match[0][1:-1].splitlines()) < fewest:
            continue
        before = data[max(0, match.start() - _LONGEST_ROW) : match.start()]
        after = rest.match(data, match.end())
        lines[0] = value.sub(b"", before[max(map(before.rfind, b"\r\n")) + 1 :]) + lines[0]
        lines[-1] += value.sub(b"", after[0] if after else b"")
        if is_row(lines[0].split(mark)) and is_row(lines[-1].split(mark)):
            rows = [is_row(line.split(mark)) for line in lines if line.strip()]
            if sum(rows) >= _ROWS * len(rows):
                return match.start(), len(lines)
    return None
