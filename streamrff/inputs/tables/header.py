"""Which of a CSV file's first records name its columns, and what the names are.

A record is a row if its columns of numbers and dates hold those. The names are the first full line
of the last paragraph above the rows, and anything higher is a title.
"""

import itertools
import re
import statistics
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from streamrff.core.cast import DASHES, GAPS, to_number
from streamrff.inputs.tables.notation import kind_of_text

Fields = list[str]
# Fewer rows than this say little about a column.
_LEAST_ROWS = 8
# A title leaves more of the columns empty than a header does.
_FULL_SHARE = 0.6
# A column's kind is judged by this many of its cells.
_CELLS_JUDGED = 15


class LayoutError(ValueError):
    """Its arguments are the index of the record at fault, and the problem with its cure."""


@dataclass(frozen=True)
class Header:
    fields: Fields | None  # None if the file has no names
    line: int | None  # the record of names that joined files would repeat
    start: int  # the first record after it
    doubt: str | None = None
    row_names: bool = False  # the first field of each row has no name, and is no data


@dataclass(frozen=True)
class FirstRecords:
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
    def kinds(self) -> dict[int, str]:
        """Of the columns that have values in the later half, which no title reaches into."""
        columns = enumerate(self.columns(self.filled[len(self.filled) // 2]))
        found = {i: sorted(map(kind_of_text, cells[-_CELLS_JUDGED:])) for i, cells in columns}
        return {i: statistics.mode(kinds) for i, kinds in found.items() if kinds}

    @cached_property
    def typed(self) -> list[int]:
        return [i for i, kind in self.kinds.items() if kind != "text"]

    def rows(self, start: int) -> list[Fields]:
        return [f for f in self.records[start:] if len(f) == self.width and any(f)]

    def columns(self, start: int) -> list[Fields]:
        rows, gaps = self.rows(start), {*GAPS, *self.markers}
        return [[f[i] for f in rows if f[i] not in gaps] for i in range(self.width)]

    def values_and_words(self, index: int) -> tuple[int, int]:
        """How many of a record's cells in the columns of numbers and dates are those, and not."""
        fields = self.records[index]
        places = [i for i in self.typed if i < len(fields) and fields[i] not in GAPS]
        places = [i for i in places if fields[i] not in self.markers]
        values = sum(kind_of_text(fields[i]) == self.kinds[i] for i in places)
        return values, len(places) - values

    def has_width(self, index: int) -> bool:
        """But for empty fields at its end."""
        return len(self.records[index]) >= self.width and not any(self.records[index][self.width :])

    def is_row(self, index: int) -> bool:
        values, words = self.values_and_words(index)
        return self.has_width(index) and values > 0 and not words

    def is_full(self, index: int) -> bool:
        fields, used = self.records[index], self.kinds
        if len(fields) <= max([*used, self.width > 1]) or any(fields[self.width :]):
            return False
        named = sum(bool(fields[i]) for i in used)
        unnamed_index = named == len(used) - 1 > 0 and not fields[0]
        return unnamed_index or named >= max(min(2, len(used)), _FULL_SHARE * len(used), 1)


def find_header(
    sample: FirstRecords, has_header: bool | None, wanted: list[str], quoted: list[bool]
) -> Header:
    """``wanted`` has a model's names in lower case, and ``quoted`` marks the records so begun."""
    records = sample.records
    first = next(filter(sample.has_width, sample.filled))
    if has_header is False:
        return Header(None, None, first)
    index, certain = _names_index(sample), bool(has_header)
    for place in sample.filled if wanted else ():
        if {*wanted} <= {_tidy(name).casefold() for name in records[place]}:
            index, certain = place if sample.is_full(place) else index, True
            break
    unnamed = index is None or (index == first and not sample.typed)
    above = unnamed and first > 0 and any(records[first - 1])
    if above and (header := _misfit_above(sample, first, quoted=quoted[first - 1])):
        return header
    if index is not None:
        return _with_other_levels(sample, index, certain=certain)
    if has_header:
        index = next(filter(sample.is_full, sample.filled[:2]), first)
        return Header(records[index], None, index + 1)
    if not sample.values_and_words(first)[0] and any(map(sample.is_row, sample.filled)):
        # A line that names only a few columns is still their header, directly above the rows.
        index = next(filter(sample.is_row, sample.filled)) - 1
        if len(records[index]) == sample.width and any(records[index]):
            if wanted and all(re.fullmatch(r"column_\d+", name) for name in wanted):
                raise LayoutError(
                    index,
                    "this may be a header that names none of the model's columns, or a row of "
                    "gaps. Say which, with header=True or header=False.",
                )
            return Header(records[index], index, index + 1)
    titles = [i for i in sample.filled if i < first and not records[i][0].startswith("#")]
    if titles or not sample.is_row(first):
        raise LayoutError(
            first,
            "no header above it fits the rows. Give the file one line of column names, with as "
            "many fields as each row, or say how to read it with header= and delimiter=.",
        )
    if named := _are_names(sample, first):
        return Header(records[first], None, first + 1)
    doubt = (
        f"starts with {shown(records[first])}, which is unlike its other lines, but was read as a "
        "row. If it names the columns, say header=True; if not, header=False."
    )
    return Header(None, None, first, doubt if named is None else None)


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
    if not given[0] and (header.row_names or _is_index(sample.columns(header.start)[0])):
        names[0] = ""
    return names, [name for name, own in zip(names, given, strict=True) if name and not own]


def shown(fields: Fields) -> str:
    return repr(", ".join(fields[:5])[:80] + (", ..." if len(fields) > 5 else ""))


def _names_index(sample: FirstRecords) -> int | None:
    chosen, fresh, records = None, True, sample.records
    for index, fields in enumerate(records):
        # A line of an export's details, such as "Rows,40", is no row if it is nearly empty.
        if sample.is_row(index) and (chosen is not None or sample.is_full(index)):
            break
        # NumPy writes its header behind a "#", directly above the rows.
        comment = bool(fields) and fields[0].startswith("# ") and index + 1 < len(records)
        if sample.is_full(index) and not (comment and not sample.is_row(index + 1)):
            if not sample.typed:
                return index
            chosen, fresh = index if fresh else chosen, False
        elif not any(fields):
            fresh = True
    return chosen


def _misfit_above(sample: FirstRecords, first: int, *, quoted: bool) -> Header | None:
    """For a line directly above the rows that has another number of fields."""
    names, rows = sample.records[first - 1], sample.rows(first)
    if sum(map(bool, names)) > sample.width and not names[0].startswith("#"):
        raise LayoutError(
            first,
            f"the rows are short: they have {sample.width} fields, and the header has "
            f"{len(names)}. End each with a delimiter for every empty field.",
        )
    # R's write.table, and pandas' to_string, give the column of row names no field.
    labels = [row[0] for row in rows]
    distinct = len(set(labels)) == len(labels) and not _has_fractions(labels)
    # Unless it is in quotes, a line above words, or above two columns, is more often a title.
    likely = quoted or (bool(sample.typed) and sample.width > 2)
    if len(names) == sample.width - 1 and all(names) and distinct and likely:
        return Header(["", *names], first - 1, first, row_names=True)
    return None


def _with_other_levels(sample: FirstRecords, index: int, *, certain: bool) -> Header:
    """A header may go on below with more names or with units, or have group names above it."""
    records, names, start, doubt = sample.records, list(sample.records[index]), index + 1, None
    above = records[index - 1] if index else []
    if len(above) == len(names) and sum(map(bool, above)) > 1 and not above[0].startswith("#"):
        names = _joined(above, names, everywhere=False)
    while sample.rows(start + 1) and _is_words(sample, start):
        if start > index + 1 and not any(records[start][1:]):
            break
        if len(names) == sample.width and (len(set(names)) < len(names) or not all(names[1:])):
            names = _joined(names, records[start], everywhere=True)
        else:
            doubt = (
                f"has a line below its header, {shown(records[start])}, that holds no numbers. It "
                "was taken for units or notes, and skipped. If it is a row, empty its words."
            )
        start += 1
    if start > index + 1 and start < len(records) and not any(records[start][1:]):
        start += 1  # where pandas names the index of such a table
    if sample.typed or certain or not _is_like_rows(sample, index):
        return Header(names, index, start, doubt)
    doubt = (
        f"starts with {shown(names)}, which was read as the names of its columns, though it is "
        "like their values. If it is a row, say header=False; if not, header=True."
    )
    return Header(names, None, start, doubt)


def _is_words(sample: FirstRecords, index: int) -> bool:
    """Whether a record has units or names: no number, and nothing that its column holds again."""
    fields, (values, words) = sample.records[index], sample.values_and_words(index)
    filled = [i for i, cell in enumerate(fields) if cell not in GAPS]
    if len(fields) != sample.width:
        return False
    if {fields[i] for i in filled} == {"000"}:  # as a spreadsheet saves '000
        values, words = 0, values
    if values:  # such as the unit 1, on a line that has none of a row's text
        textless = {*filled} <= {*sample.typed} < {*sample.kinds}
        filled = [i for i in filled if kind_of_text(fields[i]) == "text"]
        if not textless or words < max(2, values):
            return False
    rows = [row for row in sample.rows(index + 1) if row != fields]
    if any(fields[i] == row[i] for row in rows for i in filled):
        return False
    # A row whose only number is missing or a word would have its text.
    dashes = sum(fields[i] in DASHES for i in sample.typed)
    only_units = {*filled} <= {*sample.typed} and words + dashes > (sample.width == 1)
    return only_units or words >= max(2, len(sample.typed) / 2) or (words > 0 and dashes > 0)


def _is_like_rows(sample: FirstRecords, index: int) -> bool:
    """Whether a record has only words that are common in their columns."""
    pairs = zip(sample.records[index], sample.columns(index + 1), strict=False)
    filled = [(cell, cells) for cell, cells in pairs if cell and cells]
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
    places = [i for i in sample.typed if _values([fields[i]]) and _values(columns[i])]
    names, body = _values([fields[i] for i in places]), [_values(columns[i]) for i in places]
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    whole = not _has_fractions([fields[i] for i in places])
    fractions = statistics.fmean(_has_fractions([cell]) for i in places for cell in columns[i])
    if whole and all(b - a == 1 for a, b in itertools.pairwise(names)):
        years = 1000 <= names[0] <= 2200
        if years or (names[0] == 0 and (fractions > 0 or len(names) > 3)):  # pandas' own names
            return True

    reach = 1 if len(rows) >= _LEAST_ROWS else 10
    outside = [
        max(min(values) - name, name - max(values)) > reach * (max(values) - min(values))
        for name, values in zip(names, body, strict=True)
    ]
    far = len(rows) > 2 and statistics.fmean(outside) >= 0.6
    # A pattern tells names from values only if the rows lack it.
    others = [_values([row[i] for i in places]) for row in rows]
    ordered = _is_ordered(names) and statistics.fmean(map(_is_ordered, others)) < 0.8
    even = _is_even(names) and statistics.fmean(map(_is_even, others)) < 0.2
    other_form = whole and fractions > 0.9 and len(rows) > 2
    labels = (columns[i] for i in sample.kinds if i not in places and fields[i] not in columns[i])
    titled = len(rows) >= _LEAST_ROWS and any(4 * len(set(c)) <= len(rows) for c in labels)
    if len(names) > 2 and (ordered or even) and (far or (other_form and titled)):
        return True
    unlikely = (even and (len(names) > 3 or min(names) >= 100)) or (ordered and len(names) >= 8)
    patterned = unlikely and len(rows) >= _LEAST_ROWS
    return None if far or patterned or ((ordered or even) and other_form) else False


def _tidy(name: str) -> str:
    """Padding before a quoted name leaves its quotes in place."""
    return re.sub(r'^"([^"]*)"$', r"\1", " ".join(name.split()))


def _is_index(cells: Fields) -> bool:
    """Row numbers, row names or ordered times. Measurements and categories are data."""
    if all(cell[:1].isdigit() or to_number(cell) is not None for cell in cells):
        values = _values(cells)
        return not _has_fractions(cells) or len(values) < len(cells) or values == sorted(values)
    return len(cells) < _LEAST_ROWS or 2 * len(set(cells)) > len(cells)


def _is_ordered(values: list[float]) -> bool:
    return values in (sorted(values), sorted(values, reverse=True))


def _is_even(values: list[float]) -> bool:
    steps = [b - a for a, b in itertools.pairwise(values)]
    return len(steps) > 1 and max(steps) - min(steps) <= 1e-6 * abs(steps[0])


def _values(cells: Fields) -> list[float]:
    return [float(number) for cell in cells if (number := to_number(cell)) is not None]


def _has_fractions(cells: Fields) -> bool:
    return any(isinstance(to_number(cell), float) and ":" not in cell for cell in cells)
