"""Which of a CSV file's first records name its columns, and what the names are.

A record is a row if its columns of numbers and dates hold those. The names are the first full line
of the last paragraph above the rows, and anything higher is a title.
"""

import re
import statistics
from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamrff.core.cast import DASHES, GAPS, to_number
from streamrff.inputs.tables.csv.notation import kind_of_text

Fields = list[str]
# Fewer rows than this say little about a column.
_FEWEST_ROWS = 8


class LayoutError(ValueError):
    """Its arguments are the index of the record at fault, and the problem with its cure."""


@dataclass(frozen=True)
class Header:
    names: Fields | None
    start: int  # the first record after it
    is_unlike_rows: bool = False  # so that it can be told when it comes again
    warning: str | None = None


class FirstRecords:
    def __init__(self, records: list[Fields], quoted: list[bool], markers: tuple[str, ...]) -> None:
        """``quoted`` marks the records that start with a quote."""
        self.records, self.quoted, self.gaps = records, quoted, {*GAPS, *markers}
        self.filled = [index for index, fields in enumerate(records) if any(fields)]
        later = self.filled[len(self.filled) // 2 :]  # which no title reaches into
        self.width = max(statistics.multimode(len(records[index]) for index in later))
        found = [sorted(map(kind_of_text, cells[-15:])) for cells in self._columns(later[0])]
        self.kinds = {i: statistics.mode(kinds) for i, kinds in enumerate(found) if kinds}
        self.typed = [i for i, kind in self.kinds.items() if kind != "text"]

    def header(self, has_header: bool | None, wanted: set[str]) -> Header:
        """``wanted`` has a model's names, in lower case."""
        records, first = self.records, next(filter(self._has_width, self.filled))
        if has_header is False:
            return Header(None, first)
        named = (i for i in self.filled if wanted <= {_tidy(n).casefold() for n in records[i]})
        known = next(named, None) if wanted else None
        index = known if known is not None and self._is_full(known) else self._line_of_names()
        if (index is None or (index == first and not self.typed)) and self._has_row_names(first):
            return Header(["", *records[first - 1]], first, is_unlike_rows=True)
        if index is not None:
            return self._with_other_lines(index, certain=bool(has_header) or known is not None)
        if has_header:
            return Header(records[first], first + 1)
        # A line that names only a few columns is still their header, directly above the rows.
        index = next(filter(self._is_row, self.filled), 0) - 1
        is_above = index >= first and not self._values_and_words(first)[0]
        had_none = wanted and all(re.fullmatch(r"column_\d+", name) for name in wanted)
        if is_above and self._has_width(index) and any(records[index]) and not had_none:
            return Header(records[index], index + 1, is_unlike_rows=True)
        titles = [i for i in self.filled if i < first and not records[i][0].startswith("#")]
        if titles or not self._is_row(first):
            raise LayoutError(
                first,
                "no header above it fits the rows. Give the file one line of column names, with as "
                "many fields as each row, or say how to read it with delimiter=, header=True or "
                "header=False.",
            )
        return self._of_numbers(first)

    def column_names(self, header: Header) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A name for every field, empty for an index, and those that the header did not give."""
        given = [*map(_tidy, header.names or ()), *[""] * self.width][: self.width]
        given[0] = re.sub(r"^# (?!of )", "", given[0])  # NumPy writes its header as a comment
        names: dict[str, bool] = {}
        taken, copies = set(given), Counter[str]()
        for i, own in enumerate(given):
            name = base = own or f"column_{i + 1}"
            while name in names or (name != own and name in taken):
                copies[base] += 1
                name = f"{base}.{copies[base]}"
            is_index = header.names and not (i or own) and self._has_index(header)
            names["" if is_index else name] = bool(own or is_index or not header.names)
        return tuple(names), tuple(name for name, is_given in names.items() if not is_given)

    def _rows(self, start: int) -> list[Fields]:
        return [f for f in self.records[start:] if len(f) == self.width and any(f)]

    def _columns(self, start: int) -> list[Fields]:
        rows = self._rows(start)
        return [[row[i] for row in rows if row[i] not in self.gaps] for i in range(self.width)]

    def _values_and_words(self, index: int) -> tuple[int, int]:
        """How many of a record's cells in the columns of numbers and dates are those, and not."""
        fields = self.records[index]
        places = [i for i in self.typed if i < len(fields) and fields[i] not in self.gaps]
        values = sum(kind_of_text(fields[i]) == self.kinds[i] for i in places)
        return values, len(places) - values

    def _has_width(self, index: int) -> bool:
        """But for empty fields at its end."""
        return len(self.records[index]) >= self.width and not any(self.records[index][self.width :])

    def _is_row(self, index: int) -> bool:
        values, words = self._values_and_words(index)
        return self._has_width(index) and values > 0 and not words

    def _is_full(self, index: int) -> bool:
        """A title leaves more of the columns empty than a header does."""
        fields, used = self.records[index], self.kinds
        if len(fields) <= max([*used, self.width > 1]) or any(fields[self.width :]):
            return False
        named = sum(bool(fields[i]) for i in used)
        unnamed_index = named == len(used) - 1 > 0 and not fields[0]
        return unnamed_index or named >= max(min(2, len(used)), 0.6 * len(used), 1)

    def _line_of_names(self) -> int | None:
        chosen, fresh = None, True
        for index, fields in enumerate(self.records):
            # A line of an export's details, such as "Rows,40", is no row if it is nearly empty.
            if self._is_row(index) and (chosen is not None or self._is_full(index)):
                break
            # NumPy writes its header behind a "#", directly above the rows.
            comment = any(fields) and fields[0].startswith("# ") and index + 1 < len(self.records)
            if self._is_full(index) and not (comment and not self._is_row(index + 1)):
                if not self.typed:
                    return index
                chosen, fresh = index if fresh else chosen, False
            fresh = fresh or not any(fields)
        return chosen

    def _has_row_names(self, first: int) -> bool:
        """R's write.table, and pandas' to_string, give that column no field in the line above."""
        names = self.records[first - 1] if first else []
        if sum(map(bool, names)) > self.width and not names[0].startswith("#"):
            raise LayoutError(
                first,
                f"the rows are short: they have {self.width} fields, and the header has "
                f"{len(names)}. End each with a delimiter for every empty field.",
            )
        labels = [row[0] for row in self._rows(first)]
        distinct = len(set(labels)) == len(labels) and not _has_fractions(labels)
        # Unless it is in quotes, a line above words, or above two columns, is more often a title.
        likely = self.quoted[first - 1] or (bool(self.typed) and self.width > 2)
        return 0 < len(names) == self.width - 1 and all(names) and distinct and likely

    def _has_index(self, header: Header) -> bool:
        """Row numbers, row names or ordered times. Measurements and categories are data."""
        cells = self._columns(header.start)[0]
        if all(cell[:1].isdigit() or to_number(cell) is not None for cell in cells):
            values = [number for cell in cells if (number := to_number(cell)) is not None]
            return not _has_fractions(cells) or len(values) < len(cells) or values == sorted(values)
        return len(cells) < _FEWEST_ROWS or 2 * len(set(cells)) > len(cells)

    def _with_other_lines(self, index: int, *, certain: bool) -> Header:
        """A header may go on below with more names or with units, or have group names above it."""
        records, names, start, warning = self.records, self.records[index], index + 1, None
        above = records[index - 1] if index else []
        if len(above) == len(names) and sum(map(bool, above)) > 1 and not above[0].startswith("#"):
            names = _joined(above, names, everywhere=False)
        while self._rows(start + 1):
            if start > index + 1 and not any(records[start][1:]):
                start += 1  # where pandas names the index of such a table
                break
            if not self._is_words(start):
                break
            if len(names) == self.width and (len(set(names)) < len(names) or not all(names[1:])):
                names = _joined(names, records[start], everywhere=True)
            else:
                warning = (
                    f"has a line below its header, {shown(records[start])}, that holds no numbers. "
                    "It was taken for units or notes, and skipped. If it is a row, empty its words."
                )
            start += 1
        pairs = zip(names, self._columns(start), strict=False)
        common = (
            len(c) >= _FEWEST_ROWS and c.count(name) > max(1, len(c) / 10) for name, c in pairs
        )
        if self.typed or certain or not all(common):
            return Header(names, start, True, warning)
        warning = (
            f"starts with {shown(names)}, which was read as the names of its columns, though it is "
            "like their values. If it is a row, say header=False; if not, header=True."
        )
        return Header(names, start, warning=warning)

    def _is_words(self, index: int) -> bool:
        """Whether a record has units or names, in place of numbers and new to their columns."""
        fields, (values, words) = self.records[index], self._values_and_words(index)
        filled = {i for i, cell in enumerate(fields) if cell not in GAPS}
        if {fields[i] for i in filled} == {"000"}:  # as a spreadsheet saves '000
            values, words = 0, values
        lacks_text = filled <= {*self.typed}
        # A unit may be 1, on a line that has none of a row's text.
        has_units = lacks_text and len(self.typed) < len(self.kinds) and words >= max(2, values)
        if len(fields) != self.width or (values and not has_units):
            return False
        new = [i for i in filled if kind_of_text(fields[i]) == "text"]
        if any(row[i] == fields[i] for row in self._rows(index + 1) if row != fields for i in new):
            return False
        # A row whose only number is missing or a word would have its text.
        dashes = sum(fields[i] in DASHES for i in self.typed)
        only_units = lacks_text and words + dashes > (self.width == 1)
        return only_units or words >= max(2, len(self.typed) / 2) or (words > 0 and dashes > 0)

    def _of_numbers(self, index: int) -> Header:
        """Such a line is names if it counts years or from 0, or is in order and unlike the rows."""
        fields, rows = self.records[index], self._rows(index + 1)
        places = [i for i in self.typed if to_number(fields[i]) is not None]
        table = np.array([[to_number(f[i]) for i in places] for f in (fields, *rows)], float)
        names, body, steps = table[0], table[1:], np.diff(table)
        if not rows or len(names) < 2 or len(set(names)) < len(names):
            return Header(None, index)
        counts = (steps[0] == 1).all() and not _has_fractions(fields)
        from_0 = names[0] == 0 and (len(names) > 3 or (body % 1 > 0).any())  # pandas' own names
        low, high = np.fmin.reduce(body), np.fmax.reduce(body)
        reach = (high - low) * (1 if len(rows) >= _FEWEST_ROWS else 10)
        far = len(rows) > 2 and np.mean(np.fmax(low - names, names - high) > reach) >= 0.6
        # A pattern tells names from values only if the rows lack it.
        ordered = np.abs(np.sign(steps).sum(axis=1)) == len(names) - 1
        even = np.ptp(steps, axis=1) <= 1e-6 * np.abs(steps[:, 0])
        is_ordered, is_even = ordered[0] and ordered.mean() < 0.8, even[0] and even[1:].mean() < 0.2
        labels = (c for i, c in enumerate(self._columns(index + 1)) if i not in self.typed)
        other_type = not _has_fractions(fields) and len(rows) > 2 and np.mean(body % 1 > 0) > 0.9
        titled = other_type and any(
            0 < 4 * len({*c}) <= len(c) and not {*c} & {*fields} for c in labels
        )
        patterned = len(names) > 2 and (is_ordered or is_even)
        if (counts and (from_0 or 1000 <= names[0] <= 2200)) or (patterned and (far or titled)):
            return Header(fields, index + 1)
        unlikely = (is_even and (len(names) > 3 or min(names) >= 100)) or len(names) >= 8
        if not (far or (patterned and (other_type or (unlikely and len(rows) >= _FEWEST_ROWS)))):
            return Header(None, index)
        warning = (
            f"starts with {shown(fields)}, which is unlike its other lines, but was read as a row. "
            "If it names the columns, say header=True; if not, header=False."
        )
        return Header(None, index, warning=warning)


def shown(fields: Fields) -> str:
    return repr(", ".join(fields[:5])[:80] + (", ..." if len(fields) > 5 else ""))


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


def _tidy(name: str) -> str:
    """Padding before a quoted name leaves its quotes in place."""
    return re.sub(r'^"([^"]*)"$', r"\1", " ".join(name.split()))


def _has_fractions(cells: Fields) -> bool:
    return any(isinstance(to_number(cell), float) and ":" not in cell for cell in cells)
