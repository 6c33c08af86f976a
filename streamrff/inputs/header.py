"""Which of a CSV file's first records name its columns, and what the names are."""

import itertools
import re
import statistics
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from streamrff.inputs.cells import NUMBER_GAPS, looks_numeric
from streamrff.inputs.dates import forms_of

Fields = list[str]
# Fewer rows than this say little about the range of a column.
_LEAST_ROWS = 8


@dataclass(frozen=True)
class Header:
    fields: Fields | None  # None if the file has no names
    line: int | None  # the record of names that joined files would repeat
    start: int  # the first record after it
    doubt: str | None = None


@dataclass(frozen=True)
class FirstRecords:
    """The first records of a file, as one delimiter cuts them."""

    records: list[Fields]
    markers: tuple[str, ...] = ()

    @cached_property
    def filled(self) -> list[int]:
        return [index for index, fields in enumerate(self.records) if any(fields)]

    @cached_property
    def width(self) -> int:
        lengths = (len(self.records[index]) for index in self.filled[len(self.filled) // 2 :])
        return max(Counter(lengths).items(), key=lambda item: item[::-1])[0]

    @cached_property
    def _later(self) -> list[Fields]:
        """Columns of the later half, which no title or header reaches into."""
        return self.columns(self.filled[len(self.filled) // 2])

    @cached_property
    def used(self) -> list[int]:
        return [i for i, cells in enumerate(self._later) if cells]

    @cached_property
    def numeric(self) -> list[int]:
        later = self._later
        return [i for i in self.used if 2 * sum(map(looks_numeric, later[i])) >= len(later[i])]

    def rows(self, start: int) -> list[Fields]:
        return [f for f in self.records[start:] if len(f) == self.width and any(f)]

    def columns(self, start: int) -> list[Fields]:
        rows, gaps = self.rows(start), {*NUMBER_GAPS, *self.markers}
        return [[f[i] for f in rows if f[i] not in gaps] for i in range(self.width)]

    def numeric_cells(self, fields: Fields) -> Fields:
        cells = [fields[i] for i in self.numeric if len(fields) == self.width]
        return [cell for cell in cells if cell not in NUMBER_GAPS and cell not in self.markers]

    def is_row(self, fields: Fields) -> bool:
        cells = self.numeric_cells(fields)
        return bool(cells) and all(map(looks_numeric, cells))


def find_header(sample: FirstRecords, has_header: bool | None) -> Header | None:
    records, first = sample.records, sample.filled[0]
    full = next(index for index in sample.filled if len(records[index]) == sample.width)
    if has_header is False:
        return Header(None, None, full)
    if (index := _names_index(sample)) is not None:
        return _with_other_levels(sample, index, certain=bool(has_header))
    if has_header:
        lines = (i for i in sample.filled[:2] if 2 * sum(map(bool, records[i])) > sample.width)
        index = max(full, next(lines, full))
        return Header(records[index], None, index + 1)
    if not sample.is_row(records[first]):
        # A line that names only a few columns is still their header, directly above the rows.
        sparse = full + 1 < len(records) and sample.is_row(records[full + 1])
        sparse = sparse and not any(map(looks_numeric, records[full]))
        return Header(records[full], full, full + 1) if sparse else None
    named = _are_names(sample, first)
    if named:
        return Header(records[first], None, first + 1)
    doubt = (
        f"starts with {_shown(records[first])}, which is unlike its other lines, but was read as a "
        "row. If it names the columns, say header=True; if not, header=False."
    )
    return Header(None, None, first, doubt if named is None else None)


def row_names_header(sample: FirstRecords) -> Header | None:
    """R's write.table, and pandas' to_string, give the column of row names no field."""
    records, width = sample.records, sample.width
    for index, below in itertools.pairwise(sample.filled):
        if len(records[below]) == width and len(records[index]) != width:
            names, rows = records[index], sample.rows(below)
            labels = [row[0] for row in rows]
            distinct = len(set(labels)) == len(labels) and not _has_fractions(labels)
            fits = len(names) == width - 1 and below == index + 1 and all(names)
            fits = fits and any(row[-1] for row in rows)
            # A quoted value that was cut in two also makes one field too many.
            fits = fits and not any(
                c.startswith('"') and c.count('"') == 1 for r in rows for c in r
            )
            above_rows = _names_index(sample) in (None, below) and not _is_words(sample, below)
            return Header(["", *names], index, below) if fits and distinct and above_rows else None
    return None


def column_names(sample: FirstRecords, header: Header) -> tuple[list[str], list[str]]:
    """A name for every field, empty for an index, and those of them that the file did not give."""
    given = [_tidy(name) for name in header.fields or ()][: sample.width]
    given += [""] * (sample.width - len(given))
    given[0] = re.sub(r"^# (?!of )", "", given[0])  # NumPy writes its header as a comment
    names: list[str] = []
    seen: Counter[str] = Counter()
    taken = set(given)
    for i, name in enumerate(given):
        base = name = name or f"column_{i + 1}"
        seen[base] += not given[i] and base in taken and not seen[base]
        while seen[base] and name in taken:
            name, seen[base] = f"{base}.{seen[base]}", seen[base] + 1
        seen[base] = seen[base] or 1
        names.append(name)
        taken.add(name)
    if header.fields is None:
        return names, []
    if not given[0] and _is_index(sample.columns(header.start)[0]):
        names[0] = ""
    return names, [name for name, own in zip(names, given, strict=True) if name and not own]


def _tidy(name: str) -> str:
    """Padding before a quoted name leaves its quotes in place."""
    return re.sub(r'^"([^"]*)"$', r"\1", " ".join(name.split()))


def _is_index(cells: Fields) -> bool:
    """Row numbers, row names or ordered times. Measurements and categories are data."""
    if all(cell[:1].isdigit() or looks_numeric(cell) for cell in cells):
        values = _values(cells)
        return not _has_fractions(cells) or len(values) < len(cells) or values == sorted(values)
    return len(cells) < _LEAST_ROWS or 2 * len(set(cells)) > len(cells)


def _names_index(sample: FirstRecords) -> int | None:
    """The first full line of names in the last paragraph before the rows. Titles are not full."""
    chosen, fresh, used, records = None, True, sample.used, sample.records
    for index, fields in enumerate(records):
        if sample.is_row(fields):
            break
        named = sum(bool(fields[i]) for i in used if i < len(fields))
        unnamed_index = named == len(used) - 1 and bool(fields) and not fields[0]
        fits = max(used, default=0) < len(fields) and not any(fields[sample.width :])
        full = named >= max(min(2, len(used)), 0.6 * len(used), 1) or (unnamed_index and named)
        # NumPy writes its header behind a "#", directly above the rows.
        above_row = index + 1 == len(records) or sample.is_row(records[index + 1])
        if fits and full and (above_row or not fields[0].startswith("# ")):
            if not sample.numeric:
                return index
            chosen, fresh = index if fresh else chosen, False
        elif not any(fields):
            fresh = True
    return chosen


def _with_other_levels(sample: FirstRecords, index: int, *, certain: bool) -> Header:
    """A header may go on below with more names or with units, or have group names above it."""
    records, names, start, doubt = sample.records, list(sample.records[index]), index + 1, None
    above = records[index - 1] if index else []
    if len(above) == len(names) and sum(map(bool, above)) > 1:
        names = _joined(above, names, everywhere=False)
    while start + 1 < len(records) and _is_words(sample, start):
        grouped = len(set(names)) < len(names) or not all(names[1:])
        if grouped and len(names) == sample.width and not _recurs(sample, start):
            names = _joined(names, records[start], everywhere=True)
        elif start > index + 1 or not _recurs(sample, start):
            doubt = (
                f"has a line below its header, {_shown(records[start])}, that holds no numbers. It "
                "was taken for units or notes, and skipped. If it is a row, empty its words."
            )
        else:
            break
        start += 1
    if start > index + 1 and start < len(records) and not any(records[start][1:]):
        start += 1  # where pandas names the index of such a table
    if sample.numeric or certain or not _is_like_rows(sample, index):
        return Header(names, index, start, doubt)
    doubt = (
        f"starts with {_shown(names)}, which was read as the names of its columns, though it is "
        "like their values. If it is a row, say header=False; if not, header=True."
    )
    return Header(names, None, start, doubt)


def _is_words(sample: FirstRecords, index: int) -> bool:
    """Whether a record has words in most columns of numbers, and numbers in none."""
    fields = sample.records[index]
    cells = sample.numeric_cells(fields)
    most = len(cells) >= max(2, len(sample.numeric) / 2)
    return most and not any(map(looks_numeric, cells)) and len(sample.rows(index + 1)) > 0


def _recurs(sample: FirstRecords, index: int) -> bool:
    """Whether any of a record's words also occurs as a value of its column."""
    fields = sample.records[index]
    rows = [row for row in sample.rows(index + 1) if row != fields]
    return any(cell and cell == row[i] for row in rows for i, cell in enumerate(fields))


def _is_like_rows(sample: FirstRecords, index: int) -> bool:
    """Whether a record has a date above dates, or only words that are common in their columns."""
    pairs = zip(sample.records[index], sample.columns(index + 1), strict=False)
    filled = [(cell, cells) for cell, cells in pairs if cell and cells]
    if any(forms_of(cell) and forms_of(cells[0]) for cell, cells in filled):
        return True
    common = [len(c) >= _LEAST_ROWS and c.count(cell) > max(1, len(c) / 10) for cell, c in filled]
    return bool(common) and all(common)


def _joined(upper: Fields, lower: Fields, *, everywhere: bool) -> Fields:
    """Each lower name after its group's, or with ``everywhere`` off only where it needs that."""
    groups: Fields = []
    for name in upper:  # a group's name stands above its first column only
        groups.append(name or (groups[-1] if groups else ""))
    counts = Counter(lower)
    return [
        f"{group} {name}".strip() if name and (everywhere or counts[name] > 1) else name or own
        for own, group, name in zip(upper, groups, lower, strict=True)
    ]


def _are_names(sample: FirstRecords, index: int) -> bool | None:
    """Whether a first line of numbers is names, such as years or wavelengths. None if in doubt."""
    fields, columns, rows = sample.records[index], sample.columns(index + 1), sample.rows(index + 1)
    places = [i for i in sample.numeric if _values([fields[i]]) and _values(columns[i])]
    names, body = _values([fields[i] for i in places]), [_values(columns[i]) for i in places]
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    whole = not _has_fractions([fields[i] for i in places])
    fractions = statistics.fmean(_has_fractions([cell]) for i in places for cell in columns[i])
    if whole and all(b - a == 1 for a, b in itertools.pairwise(names)):
        # A run of years, or pandas' default names.
        years = 1000 <= names[0] <= 2200
        if years or (names[0] == 0 and (fractions > 0 or len(names) > 3)):
            return True

    reach = 1 if len(rows) >= _LEAST_ROWS else 10
    outside = [
        max(min(values) - name, name - max(values)) > reach * (max(values) - min(values))
        for name, values in zip(names, body, strict=True)
    ]
    outlying = len(rows) > 2 and statistics.fmean(outside) >= 0.6
    # A pattern tells names from values only if the rows lack it.
    others = [_values([row[i] for i in places]) for row in rows]
    ordered = _is_ordered(names) and (
        len(names) == 2 or statistics.fmean(map(_is_ordered, others)) < 0.8
    )
    even = _is_even(names) and statistics.fmean(map(_is_even, others)) < 0.2
    texts = (i for i in sample.used if i not in sample.numeric and len(rows) >= _LEAST_ROWS)
    titled = any(
        4 * len(set(columns[i])) <= len(rows) and fields[i] not in columns[i] for i in texts
    )
    other_form = whole and fractions > 0.9 and len(rows) > 2

    if len(names) > 2 and (ordered or even) and (outlying or (other_form and titled)):
        return True
    unlikely = (even and (len(names) > 3 or min(names) >= 100)) or (ordered and len(names) >= 8)
    patterned = unlikely and len(rows) >= _LEAST_ROWS
    return None if outlying or patterned or ((ordered or even) and other_form) else False


def _is_ordered(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


def _is_even(values: list[float]) -> bool:
    steps = [b - a for a, b in itertools.pairwise(values)]
    return len(steps) > 1 and max(steps) - min(steps) <= 1e-6 * abs(steps[0])


def _values(cells: Fields) -> list[float]:
    plain = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
    return [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(plain, cell)]


def _has_fractions(cells: Fields) -> bool:
    return any(re.fullmatch(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?", cell) for cell in cells)


def _shown(fields: Fields) -> str:
    return repr(", ".join(fields[:5])[:80] + (", ..." if len(fields) > 5 else ""))
