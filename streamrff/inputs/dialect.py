"""The layout of a CSV file, worked out from its first lines: delimiter, header and names."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from streamrff.inputs.cells import NUMBER_GAPS, looks_numeric
from streamrff.inputs.source import ContentError

# The last one occurs in no file: it reads a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\x1f")
_RECORDS_EXAMINED = 200


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]  # of every field; empty for one that is not data
    start: int  # the byte at which the rows start
    header: bytes  # its line, in case joined files repeat it


@dataclass(frozen=True)
class _Reading:
    dialect: Dialect
    merit: tuple[int, bool, float, float]  # belief, a header, share of numbers, agreeing fields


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


def find_dialect(head: bytes, path: str) -> Dialect:
    """``head`` is whole lines of UTF-8 or Windows-1252."""
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    if b"\0" in head[:4096]:
        raise ContentError(f"{path} is not text. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV.")
    delimiters: tuple[str, ...] = _DELIMITERS
    if declared := re.match(rb'"?sep=(.)"?\r?\n', head[start:]):  # as Excel reads it
        delimiters, start = (declared[1].decode("latin-1"),), start + declared.end()
    readings = [r for delimiter in delimiters if (r := _read(head, start, delimiter)) is not None]
    if not readings:
        raise ContentError(
            f"{path} has no header that fits its rows. Give it one line of column names, with as "
            "many fields as each row."
        )
    return max(readings, key=lambda reading: reading.merit).dialect


def _records(head: bytes, start: int, delimiter: str) -> list[tuple[list[str], int, int]]:
    """Fields, and where each record starts and ends. In Latin-1, a character is a byte."""
    text = io.StringIO(head[start:].decode("latin-1"), newline="")
    records, position = [], start
    try:
        for fields in itertools.islice(csv.reader(text, delimiter=delimiter), _RECORDS_EXAMINED):
            end = start + text.tell()
            if delimiter == " " and fields[:1] == ["#"]:
                fields = [" ".join(fields[:2]), *fields[2:]]
            records.append(([decode(f.encode("latin-1")).strip() for f in fields], position, end))
            position = end
    except csv.Error:  # a field beyond the module's limit: the lines so far will do
        pass
    return records


def _read(head: bytes, start: int, delimiter: str) -> _Reading | None:
    records = _records(head, start, delimiter)
    filled = [fields for fields, _, _ in records if any(fields)]
    if not filled:
        return None
    later = filled[len(filled) // 2 :]
    width = max(Counter(map(len, later)).items(), key=lambda item: item[::-1])[0]
    if (width == 1) != (delimiter == _DELIMITERS[-1]):
        return None
    body = [fields for fields in later if len(fields) == width]
    columns = [[f[i] for f in body if f[i] not in NUMBER_GAPS] for i in range(width)]
    used = [i for i, cells in enumerate(columns) if cells]
    numeric = [i for i in used if 2 * sum(map(looks_numeric, columns[i])) >= len(columns[i])]

    share = len(numeric) / max(1, len(used))

    index = _header_index([fields for fields, _, _ in records], width, used, numeric)
    first = next(i for i, (fields, _, _) in enumerate(records) if any(fields))
    if index is None and _is_row(records[first][0], width, numeric):
        if not _is_numbered_header(records[first][0], numeric, body):
            names = tuple(f"column_{i + 1}" for i in range(width))
            dialect = Dialect(delimiter, names, records[first][1], b"")
            return _Reading(dialect, (2 if width > 1 else 1, False, share, 1.0))
        index = first
    if index is None:
        return None
    fields, begin, end = records[index]
    rows = [other for other, _, _ in records[index + 1 :] if any(other)]
    agreeing = sum(len(row) == width for row in rows) / max(1, len(rows)) if rows else 1.0
    dialect = Dialect(delimiter, _names(fields, width, used), end, head[begin:end].strip(b"\r\n"))
    # A space divides text as readily as columns, so it needs numbers to be believed.
    believable = width > 1 and (delimiter != " " or len(numeric) * 2 > width) and agreeing > 0.6
    belief = 2 if believable else int(width == 1 and bool(numeric))
    return _Reading(dialect, (belief, True, share, agreeing * width))


def _is_row(fields: list[str], width: int, numeric: list[int]) -> bool:
    cells = [fields[i] for i in numeric if len(fields) == width and fields[i] not in NUMBER_GAPS]
    return bool(cells) and all(map(looks_numeric, cells))


def _header_index(
    rows: list[list[str]], width: int, used: list[int], numeric: list[int]
) -> int | None:
    """The first full line of names in the last paragraph before the rows. Titles are not full."""
    chosen, fresh = None, True
    for index, fields in enumerate(rows):
        if _is_row(fields, width, numeric):
            break
        named = sum(bool(fields[i]) for i in used if i < len(fields))
        unnamed_index = named == len(used) - 1 and bool(fields) and not fields[0]
        fits = max(used, default=0) < len(fields) and not any(fields[width:])
        full = named >= max(min(2, len(used)), 0.6 * len(used), 1) or (unnamed_index and named)
        if (
            fits
            and full
            and not (fields[0].startswith("# ") and _is_comment(rows, index, width, numeric))
        ):
            if not numeric:
                return index
            chosen, fresh = index if fresh else chosen, False
        elif not any(fields):
            fresh = True
    return chosen


def _is_comment(rows: list[list[str]], index: int, width: int, numeric: list[int]) -> bool:
    """NumPy writes its header behind a "#", directly above the rows."""
    return index + 1 < len(rows) and not _is_row(rows[index + 1], width, numeric)


def _is_numbered_header(fields: list[str], numeric: list[int], body: list[list[str]]) -> bool:
    """Names that are numbers: pandas' default 0, 1, 2 above decimals, or a run of years."""
    cells = [fields[i] for i in numeric if fields[i]]
    if len(cells) < 2 or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    first = int(cells[0])
    counting = [int(cell) for cell in cells] == list(range(first, first + len(cells)))
    decimals = any(not row[i].isdigit() for row in body for i in numeric)
    return counting and (1000 <= first <= 2200 or (first == 0 and (decimals or len(cells) > 3)))


def _names(fields: list[str], width: int, used: list[int]) -> tuple[str, ...]:
    """An unnamed first column is an index, and an unnamed empty one is a stray delimiter."""
    names: list[str] = []
    seen: Counter[str] = Counter()
    for i in range(width):
        name = " ".join(fields[i].split()).strip('"') if i < len(fields) else ""
        name = name.removeprefix("# ") if i == 0 else name
        name = name or (f"column_{i + 1}" if i and i in used else "")
        names.append(f"{name}.{seen[name]}" if name and seen[name] else name)
        seen[name] += 1
    return tuple(names)
