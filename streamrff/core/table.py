"""Named columns of numbers and text, as NumPy arrays."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np

from streamrff.core.bulk import bulk_numbers, bulk_times
from streamrff.core.cast import (
    DATE_FORMS,
    SPREADSHEET_ERRORS,
    is_gap,
    kind_of_cell,
    to_date,
    to_number,
)
from streamrff.core.integers import as_integers, has_long
from streamrff.core.records import record

_EPOCHS = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC), datetime.datetime(1970, 1, 1)
# From this many distinct values, it is quicker to cast them together.
_MANY_VALUES = 256
_MICROSECOND = datetime.timedelta(microseconds=1)


@record
class Text:
    """A dictionary-encoded column: ``values[codes]``, with code -1 for a gap.

    Strings, objects and booleans with gaps are ``untyped``: they may yet be numbers or dates. A
    reader does not decide that, or one row could change how the others are read.
    """

    codes: np.ndarray
    values: np.ndarray  # objects; may repeat
    untyped: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> "Text":
        return Text(self.codes[rows], self.values, self.untyped)

    def compact(self) -> "Text":
        """Without unused values, where these are a few rows of a much larger column."""
        if len(self.values) <= len(self):
            return self
        used, renumbered = np.unique(self.codes, return_inverse=True)
        return Text(np.where(self.codes < 0, -1, renumbered), self.values[used], self.untyped)

    def expanded(self) -> np.ndarray:
        """An object array with None for gaps."""
        return np.append(self.values, np.array([None]))[self.codes]

    def present(self) -> list[Any]:
        """The values that some row has."""
        return self.values[np.unique(self.codes[self.codes >= 0])].tolist()


Column = np.ndarray | Text


@record
class Table:
    """Columns of one length. Numbers and dates mark a gap with NaN and NaT.

    A column of lists of numbers is a matrix of floats. If it is all gaps, its width means nothing.

    ``unreadable`` holds the cells of a column of numbers or dates that were neither that nor a gap,
    such as "Unknown". The column has a gap there, and the ``Text`` has a gap everywhere else.

    ``exact`` holds whole numbers that their column, as floats, may have rounded: Python's own
    integers, with None for a gap.

    ``offsets`` is for dates that have a zone, whose column is then in UTC: the seconds by which
    each one's own clock was ahead, and NaN where it had no zone. ``zones`` has their zone's name,
    if the column's type gave one.
    """

    columns: dict[str, Column]
    unreadable: dict[str, Text] = field(default_factory=dict)
    exact: dict[str, np.ndarray] = field(default_factory=dict)
    offsets: dict[str, np.ndarray] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: slice | np.ndarray) -> "Table":
        unreadable = {name: cells[rows] for name, cells in self.unreadable.items()}
        return Table(
            {name: column[rows] for name, column in self.columns.items()},
            {name: cells for name, cells in unreadable.items() if not is_blank(cells)},
            {name: integers[rows] for name, integers in self.exact.items()},
            {name: seconds[rows] for name, seconds in self.offsets.items()},
            self.zones,
        )

    def select(self, names: Iterable[str]) -> "Table":
        columns = {name: self.columns[name] for name in names}
        return Table(columns, *({n: v for n, v in of.items() if n in columns} for of in self.notes))

    @property
    def notes(self) -> tuple[dict[str, Any], ...]:
        """All that is known of some columns beside their values."""
        return self.unreadable, self.exact, self.offsets, self.zones

    def text(self, name: str) -> Text:
        """Any column of single values as categories. The values keep their type."""
        column = self.exact.get(name, self.columns[name])
        if isinstance(column, Text):
            return column
        known = column != np.array(None) if column.dtype == object else np.isfinite(column)
        codes = np.full(len(column), -1, np.int32)
        if name in self.offsets:
            codes[known] = np.arange(np.count_nonzero(known))
            times = zip(column[known].tolist(), self.offsets[name][known].tolist(), strict=True)
            return Text(codes, np.array([_with_offset(*pair) for pair in times], object))
        distinct, codes[known] = np.unique(column[known], return_inverse=True)
        if distinct.dtype.kind == "f":  # 0.1 as a float32 is 0.1, and whole numbers are integers
            short = distinct.astype(str) if distinct.itemsize < 8 else distinct
            distinct = as_integers(short.astype(np.float64))
        elif distinct.dtype.kind == "M":
            distinct = distinct.astype("datetime64[us]")
        return Text(codes, distinct.astype(object))

    def cells(self, name: str) -> np.ndarray:
        """A column as Python's own values, with None for a gap."""
        return self.text(name).expanded()

    def long_integers(self, name: str) -> np.ndarray | None:
        """A column in the form of ``exact``, if it has whole numbers that floats may round."""
        column = self.columns[name]
        if isinstance(column, Text) or column.dtype.kind not in "iu":
            return self.exact.get(name)
        return as_integers(column) if has_long(column) else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def width(self) -> int:
        """The values in a row, counting each number of a list."""
        return sum(map(width_of, self.columns.values()))

    @property
    def row_bytes(self) -> int:
        return sum(map(row_bytes_of, self.columns.values()))


def cast_column(name: str, column: Text, kind: str, form: str | None = None) -> Table:
    """Cells as "numbers" or "dates". Each distinct value is cast once."""
    column = column.compact()
    if len(column.values) >= _MANY_VALUES and (table := _cast_in_bulk(name, column, kind, form)):
        return table
    return _cast_each(name, column, kind, form)


def _cast_in_bulk(name: str, column: Text, kind: str, form: str | None) -> Table | None:
    cells, forms = column.values.tolist(), DATE_FORMS if kind == "dates" else (".", ",")
    if form not in (None, *forms) or not {*map(type, cells)} <= {str, type(None)}:
        return None
    cells = [cell or "" for cell in cells] if None in cells else cells
    if kind == "dates":
        taken, times, offsets = bulk_times(cells, form)
        bulk = Table({name: times}, offsets={} if np.isnan(offsets).all() else {name: offsets})
    else:
        taken, numbers = bulk_numbers(cells, form)
        bulk = Table({name: numbers})
    others = column.values[~taken]
    rest = _cast_each(name, Text(np.append(np.arange(len(others)), -1), others), kind, form)
    if rest.exact:  # which holds only if every cell is whole
        return None
    slow = np.append(~taken, True)  # the last is for gaps
    places = np.where(slow, len(bulk) + np.cumsum(slow), np.cumsum(~slow)) - 1
    return concatenate_tables([bulk, rest])[places[column.codes]]


def _cast_each(name: str, column: Text, kind: str, form: str | None) -> Table:
    cells = column.values.tolist()
    cast: Callable[[Any, str | None], Any] = to_date if kind == "dates" else to_number
    values = [*(cast(cell, form) for cell in cells), None]
    table = _of_dates(name, values) if kind == "dates" else _of_numbers(name, values)
    unread = (i for i in range(len(cells)) if values[i] is None)
    failed = [i for i in unread if not is_gap(cells[i]) or cells[i] in SPREADSHEET_ERRORS]
    if failed:
        codes = np.full(len(values), -1, np.int32)
        codes[failed] = np.arange(len(failed))
        table = replace(table, unreadable={name: Text(codes, column.values[failed])})
    return table[column.codes]


def kind_within(column: Column) -> str:
    """As ``kind_of``, but an untyped column is what all its cells are, or else text."""
    if not (isinstance(column, Text) and column.untyped and (cells := column.present())):
        return kind_of(column)
    kind = kind_of_cell(cells[0])
    return kind if kind != "text" and all(kind_of_cell(c) == kind for c in cells) else "text"


def typed(table: Table) -> Table:
    """With each untyped column whose cells are all numbers, or all dates, as those."""
    untyped = {n: c for n, c in table.columns.items() if isinstance(c, Text) and c.untyped}
    kinds = {name: kind_within(column) for name, column in untyped.items()}
    cast = (cast_column(n, untyped[n], kind) for n, kind in kinds.items() if kind != "text")
    return hstack_tables([table, *cast])


def hstack_tables(tables: Sequence[Table]) -> Table:
    parts = zip(*((table.columns, *table.notes) for table in tables), strict=True)
    return Table(*({n: v for of in some for n, v in of.items()} for some in parts))


def concatenate_tables(tables: Sequence[Table]) -> Table:
    """Stack tables, matching columns by name."""
    names = tables[0].columns
    for table in tables:
        if odd := names.keys() ^ table.columns.keys():
            raise ValueError(
                f"The column {min(odd)!r} is in some batches but not in others. "
                "Give every batch the same columns."
            )
    columns = {name: _join(name, tables) for name in names}
    zones = {name: {t.zones.get(name) for t in tables} - {None} for name in names}
    return Table(
        columns,
        {
            name: _join_text([t.unreadable.get(name) or _no_text(len(t)) for t in tables])
            for name in names
            if any(name in t.unreadable for t in tables)
        },
        {
            name: np.concatenate([_integers(t, name) for t in tables])
            for name, column in columns.items()
            if not isinstance(column, Text)
            and any(name in t.exact or _rounded(t.columns[name], column) for t in tables)
        },
        {
            name: np.concatenate([t.offsets.get(name, np.full(len(t), np.nan)) for t in tables])
            for name, column in columns.items()
            if any(name in t.offsets for t in tables) and kind_of(column) == "dates"
        },
        {name: str(*found) for name, found in zones.items() if len(found) == 1},
    )


def gaps_in(column: Column) -> np.ndarray:
    if isinstance(column, Text):
        return column.codes < 0
    return ~np.all(np.isfinite(column), axis=tuple(range(1, column.ndim)))


def is_blank(column: Column) -> bool:
    """Whether a column is all gaps, which says nothing about its type."""
    if isinstance(column, Text):
        return bool((column.codes < 0).all())
    return column.dtype.kind in "fM" and bool(np.isnan(column[:1]).all() and np.isnan(column).all())


def kind_of(column: Column) -> str:
    if isinstance(column, Text):
        return "text"
    if column.ndim == 2:
        return "lists"
    return "dates" if column.dtype.kind == "M" else "numbers"


def width_of(column: Column) -> int:
    return 1 if isinstance(column, Text) or column.ndim == 1 else column.shape[1]


def row_bytes_of(column: Column) -> int:
    """Any single value counts as a float64."""
    return 8 if isinstance(column, Text) or column.ndim == 1 else column.itemsize * column.shape[1]


def lists_of_width(name: str, column: np.ndarray, width: int) -> np.ndarray:
    if column.shape[1] == width:
        return column
    if not is_blank(column):
        raise ValueError(
            f"The lists of the column {name!r} differ in length: some rows have {column.shape[1]} "
            f"numbers, and others, or the model's, have {width}. Give them one length."
        )
    return np.full((len(column), width), np.nan, column.dtype)


def blank(kind: str, length: int) -> Column:
    if kind == "text":
        return _no_text(length)
    if kind == "lists":
        return np.full((length, 1), np.nan, np.float32)
    return np.full(length, np.datetime64("NaT", "us") if kind == "dates" else np.nan)


def _rounded(part: Column, joined: Column) -> bool:
    if isinstance(part, Text) or isinstance(joined, Text):
        return False
    return part.dtype.kind in "iu" and joined.dtype.kind == "f" and has_long(part)


def _integers(table: Table, name: str) -> np.ndarray:
    column = table.exact.get(name, table.columns[name])
    return np.full(len(table), None) if is_blank(column) else as_integers(np.asarray(column))


def _no_text(length: int) -> Text:
    return Text(np.full(length, -1, np.int32), np.empty(0, object))


def _with_offset(time: datetime.datetime, seconds: float) -> datetime.datetime:
    if np.isnan(seconds):
        return time
    ahead = datetime.timedelta(seconds=seconds)
    return (time + ahead).replace(tzinfo=datetime.timezone(ahead))


def _of_numbers(name: str, values: list[Any]) -> Table:
    numbers = np.array(values, np.float64)
    if has_long(numbers) and all(value is None or isinstance(value, int) for value in values):
        return Table({name: numbers}, exact={name: np.array(values, object)})
    return Table({name: numbers})


def _of_dates(name: str, values: list[Any]) -> Table:
    nothing = np.iinfo(np.int64).min  # which is NaT
    since = [(v - _EPOCHS[not v.tzinfo]) // _MICROSECOND if v else nothing for v in values]
    times = np.array(since, np.int64).view("datetime64[us]")
    if not any(value and value.tzinfo for value in values):
        return Table({name: times})
    ahead = [v.utcoffset().total_seconds() if v and v.tzinfo else np.nan for v in values]
    return Table({name: times}, offsets={name: np.array(ahead)})


def _join(name: str, tables: Sequence[Table]) -> Column:
    parts = [table.columns[name] for table in tables]
    if len({kind_of(part) for part in parts}) > 1:
        filled = [part for part in parts if not is_blank(part)] or parts[:1]
        if len(kinds := set(map(kind_within, filled))) > 1:
            raise ValueError(
                f"The column {name!r} holds {' in some rows and '.join(sorted(kinds))} in others. "
                "Give it one type, or leave it out."
            )
        if any(isinstance(part, Text) for part in filled):
            parts = [
                part if isinstance(part, Text) else replace(table.text(name), untyped=True)
                for part, table in zip(parts, tables, strict=True)
            ]
        else:
            kind = kinds.pop()
            parts = [part if kind_of(part) == kind else blank(kind, len(part)) for part in parts]
    texts = [part for part in parts if isinstance(part, Text)]
    if texts:
        return _join_text(texts)
    arrays = [np.asarray(part) for part in parts]
    if len(widths := {width_of(part) for part in arrays}) > 1:
        width = next((width_of(part) for part in arrays if not is_blank(part)), max(widths))
        arrays = [lists_of_width(name, part, width) for part in arrays]
    return np.concatenate(arrays)


def _join_text(texts: list[Text]) -> Text:
    if all(text.values is texts[0].values and text.untyped == texts[0].untyped for text in texts):
        return replace(texts[0], codes=np.concatenate([text.codes for text in texts])).compact()
    codes, values, offset = [], [], 0
    for text in map(Text.compact, texts):
        codes.append(np.where(text.codes < 0, -1, text.codes.astype(np.int32) + offset))
        values.append(text.values)
        offset += len(text.values)
    untyped = all(text.untyped or is_blank(text) for text in texts)
    return Text(np.concatenate(codes), np.concatenate(values), untyped)
