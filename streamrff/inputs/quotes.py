"""Quoted CSV values that do not end where they should, and so swallow the lines after them."""

import re
from dataclasses import dataclass

_INSIDE = rb'(?:[^"]++|"")*+'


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


def quoted_rows(data: bytes, delimiter: str, width: int) -> tuple[int, int] | None:
    """The offset of a quoted value whose every line looks like a row, and how many those are.

    Two stray quotes, as in "5 inch and 6", make such a value of the rows between them.
    """
    mark = delimiter.encode()
    value = re.compile(rb'"(?<![^\r\n%s]")%s"' % (re.escape(mark), _INSIDE))
    for match in value.finditer(data) if width > 1 else ():
        inner = match[0].splitlines()[1:-1]
        if len(inner) > 1 and all(line.count(mark) == width - 1 for line in inner):
            return match.start(), len(inner)
    return None
