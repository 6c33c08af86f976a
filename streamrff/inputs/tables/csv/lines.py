"""A text file as pieces of whole records, in UTF-8."""

import codecs
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import charset_normalizer

from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError

# Small enough that the pilot's 64 blocks are little of a large file.
BLOCK_BYTES = 2**22
MOST_LINE_BYTES = 2**25
# This much of each end of a file shows its layout and its types.
END_BYTES = 2**18
_FEWEST_RECORDS = 20  # or else more of the start is read
# A value in quotes after any usual delimiter, and its closing quote if it has one.
_QUOTED = re.compile(rb'"(?<![^\t;|,: \r\n]")(?:[^"]++|"")*+("?)')

# Where some records start, their bytes, and whether the file ends with them.
Part = tuple[int, bytes, bool]


@dataclass(frozen=True)
class Lines:
    file: File
    size: int
    compression: str | None
    wide: str | None  # an encoding such as UTF-16, which is turned into UTF-8 as a stream
    encoding: str | None = None  # of the lines after that; None if the first were ASCII
    newline: bytes = b"\n"
    start: int = 0  # the byte at which the rows start

    def block(self, block: int) -> Part:
        """The lines that start in it. For a file that is neither compressed nor wide."""
        start = self.start + block * BLOCK_BYTES
        first, stop = self._line_start(start), self._line_start(start + BLOCK_BYTES)
        return first, self.file.read(first, stop) if stop > first else b"", stop == self.size

    def tail(self) -> tuple[int, bytes]:
        """Likewise, where the last lines start, and those."""
        start = self._line_start(self.size - END_BYTES)
        return start, self.file.read(start, self.size) if start < self.size else b""

    def streamed(self, delimiter: str) -> Iterator[Part]:
        """All the records, read from the start, so that values may hold line breaks."""
        offset, skip, held, rest = self.start, self.start, b"", b""
        for chunk in self._chunks(BLOCK_BYTES):
            rest, skip = rest + chunk[skip:], max(0, skip - len(chunk))
            if end := records_end(rest[: rest.rfind(self.newline) + 1], delimiter):
                if held:
                    yield offset - len(held), held, False
                held, rest, offset = rest[:end], rest[end:], offset + end
            if len(rest) > MOST_LINE_BYTES:
                raise self.quote_error(offset) if self.newline in rest else self._too_long()
        if (end := records_end(rest, delimiter)) < len(rest):
            raise self.quote_error(offset + end)
        yield offset - len(held), held + rest, True

    def in_utf8(self, offset: int, data: bytes) -> bytes:
        if data.isascii():
            return data
        encoding = self.encoding or _narrow_encoding(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ContentError(
                f"{self.file.path} has a character on line {self.number(offset + error.start)} "
                f"that is not {codecs.lookup(encoding).name}. Save the file as UTF-8, or name its "
                "encoding with encoding=, such as 'cp1252' or 'shift_jis'."
            ) from None
        return data if encoding == "utf_8" else text.encode()

    def number(self, offset: int) -> int:
        """Of the line that holds this byte."""
        line, chunks = 1, self._chunks(BLOCK_BYTES)
        while offset > 0 and (chunk := next(chunks, None)) is not None:
            line, offset = line + chunk.count(self.newline, 0, offset), offset - len(chunk)
        return line

    def quote_error(self, offset: int) -> ContentError:
        return ContentError(
            f"{self.file.path} has a quote on line {self.number(offset)} that is not closed, and "
            "would swallow the lines after it. Close or remove it. Inside a quoted value, a quote "
            'is written twice ("").'
        )

    def _head(self) -> tuple[bytes, bool]:
        """Whole lines that hold several records, and whether they are the whole file."""
        for size in (END_BYTES, MOST_LINE_BYTES // 8, MOST_LINE_BYTES):
            head, *more = [*itertools.islice(self._chunks(size), 2)] or [b""]
            if not more:
                return head, True
            if _n_lines(_QUOTED.sub(b"", head)) >= _FEWEST_RECORDS:
                break
        if len(head) + len(more[0].splitlines()[0]) - (end := _lines_end(head)) > MOST_LINE_BYTES:
            raise self._too_long()
        return head[:end], False

    def _line_start(self, offset: int) -> int:
        """Of the first row that starts at or after ``offset``."""
        reach = 2**13
        while self.start < offset < self.size:
            found = self.file.read(offset - 1, offset + reach).find(self.newline)
            if found >= 0 or offset + reach >= self.size:
                return offset + found if found >= 0 else self.size
            if reach >= MOST_LINE_BYTES:
                raise self._too_long()
            reach *= 8
        return self.start if offset <= self.start else self.size

    def _chunks(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.wide)("replace") if self.wide else None
        with self.file.open(self.compression) as stream:
            while chunk := stream.read(size):
                yield chunk if decoder is None else decoder.decode(chunk).encode()

    def _too_long(self) -> ContentError:
        return ContentError(
            f"{self.file.path} has a line of more than {MOST_LINE_BYTES >> 20} MiB. Correct it, or "
            "save the data as Parquet or Zarr."
        )


def open_lines(
    file: File, given: str | None, earlier: str | None, *, detect: bool
) -> tuple[Lines, bytes, bool]:
    """Also the first lines, and whether they are all. Two encodings may be known beforehand."""
    with file.open(compression := file.compression()) as stream:
        first = stream.read(2**12)
    wide = given if given and b"\0" in "\n".encode(given) else None
    if given is None and b"\0" in first:
        found = _encodings(first, ["utf_16", "utf_16_le", "utf_16_be", "utf_32"])
        wide = next((e for e in found if re.search("[\r\n,;\t]", first.decode(e, "replace"))), None)
        if wide is None:
            raise ContentError(
                f"{file.path} is not text. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV."
            )
    head, whole = (lines := Lines(file, file.size(), compression, wide))._head()
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    encoding = "utf_8" if wide or start else given
    if encoding is None and not (detect and head.isascii()):
        narrow = _narrow_encoding(head) if detect else None
        encoding = narrow if narrow == "utf_8" else earlier or narrow or "utf_8"
    newline = b"\n" if b"\n" in head or b"\r" not in head else b"\r"
    return replace(lines, encoding=encoding, newline=newline, start=start), head[start:], whole


def record_pattern(delimiter: str, ends: bytes = rb"\r\n") -> bytes:
    """One record with its end, or with no ``ends`` all of them at once.

    A quote inside a bare value, as in 5", is just text. So is what follows a closing quote, unless
    the value ran over a line break: then that quote was meant to open another value.
    """
    border = rb"\r\n" + re.escape(delimiter.encode())
    bare, on_one_line = rb'[^"%s]++|(?<=[^%s])"' % (ends, border), rb'"(?:[^"\r\n]++|"")*+"'
    on_several = rb'"(?:[^"]++|"")*+"(?=[ \t]*(?:[%s\x1a]|\Z))' % border
    return rb"(?:%s|%s|%s)*+(?:[\r\n]|\Z)" % (bare, on_one_line, on_several)


def records_end(data: bytes, delimiter: str) -> int:
    """The length of whole lines, up to the first record with a quote that is not closed."""
    if b'"' not in data or re.match(record_pattern(delimiter, b""), data):
        return len(data)
    found = re.match(b"(?:%s)*+" % record_pattern(delimiter), data)
    return found.end() if found else 0


def emptied_quotes(head: bytes) -> bytes:
    """A file's first lines with nothing between their quotes, whatever the delimiter.

    They may end inside a value. A quote in the very first lines that is never closed is only text.
    """

    def emptied(value: re.Match[bytes]) -> bytes:
        is_text = not value[1] and _n_lines(head[: value.start()]) < _FEWEST_RECORDS
        return value[0] if is_text else b'""'

    return _QUOTED.sub(emptied, head)


def _n_lines(data: bytes) -> int:
    return max(data.count(b"\n"), data.count(b"\r"))


def _lines_end(data: bytes) -> int:
    return (data.rfind(b"\n") + 1) or (data.rfind(b"\r") + 1)


def _narrow_encoding(data: bytes) -> str:
    """Other text is hardly ever valid UTF-8, however much more like prose it may read."""
    words = itertools.islice((word for word in data.split() if not word.isascii()), 1000)
    return "cp1252" if _encodings(b"\n".join(words), ["utf_8", "cp1252"]) == ["cp1252"] else "utf_8"


def _encodings(data: bytes, among: list[str]) -> list[str]:
    """Those that fit, the likeliest first. A table is no prose, so none looks too odd."""
    found = charset_normalizer.from_bytes(
        data, cp_isolation=among, threshold=math.inf, preemptive_behaviour=False
    )
    return [name for match in found for name in match.could_be_from_charset]
