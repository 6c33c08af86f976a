"""Named columns of numbers and text, as NumPy arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import field

import numpy as np

from streamrff.core.integers import as_integers, has_long
from streamrff.core.records import record


@record
class Text:
    """A dictionary-encoded column: ``values[codes]``, with code -1 for a gap."""

    codes: np.ndarray
    values: np.ndarray  # objects; may repeat

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> "Text":
        return Text(self.codes[rows], self.values)

    def compact(self) -> "Text":
        """Without unused values, where these are a few rows of a much larger column."""
        if len(self.values) <= len(self):
            return self
        used, renumbered = np.unique(self.codes, return_inverse=True)
        return Text(np.where(self.codes < 0, -1, renumbered), self.values[used])

    def expanded(self) -> np.ndarray:
        """An object array with None for gaps."""
        return np.append(self.values, np.array([None]))[self.codes]


Column = np.ndarray | Text


@record
class Table:
    """Columns of one length. Numbers and dates mark a gap with NaN and NaT.

    A column of lists of numbers is a matrix of floats. If it is all gaps, its width means nothing.

    ``unreadable`` holds the cells of a column of numbers or dates that were neither that nor a gap,
    such as "Unknown". The column has a gap there, and the ``Text`` has a gap everywhere else.

    ``exact`` holds whole numbers that their column, as floats, may have rounded: Python's own
    integers, with None for a gap.
    """

    columns: dict[str, Column]
    unreadable: dict[str, Text] = field(default_factory=dict)
    exact: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: slice | np.ndarray) -> "Table":
        unreadable = {name: cells[rows] for name, cells in self.unreadable.items()}
        return Table(
            {name: column[rows] for name, column in self.columns.items()},
            {name: cells for name, cells in unreadable.items() if not is_blank(cells)},
            {name: integers[rows] for name, integers in self.exact.items()},
        )

    def select(self, names: Iterable[str]) -> "Table":
        columns = {name: self.columns[name] for name in names}
        return Table(
            columns,
            {name: cells for name, cells in self.unreadable.items() if name in columns},
            {name: integers for name, integers in self.exact.items() if name in columns},
        )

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


def side_by_side(tables: Sequence[Table]) -> Table:
    return Table(
        {name: column for table in tables for name, column in table.columns.items()},
        {name: cells for table in tables for name, cells in table.unreadable.items()},
        {name: integers for table in tables for name, integers in table.exact.items()},
    )


def concatenate_tables(tables: Sequence[Table]) -> Table:
    """Stack tables, matching columns by name."""
    names = tables[0].columns
    for table in tables:
        if odd := names.keys() ^ table.columns.keys():
            raise ValueError(
                f"The column {min(odd)!r} is in some batches but not in others. "
                "Give every batch the same columns."
            )
    columns = {name: _join(name, [t.columns[name] for t in tables]) for name in names}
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
            if any(name in t.exact or _rounded(t.columns[name], column) for t in tables)
        },
    )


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


def _join(name: str, parts: list[Column]) -> Column:
    kinds = {kind_of(part) for part in parts}
    if len(kinds) > 1:
        kinds = {kind_of(part) for part in parts if not is_blank(part)} or {kind_of(parts[0])}
        if len(kinds) > 1:
            raise ValueError(
                f"The column {name!r} holds {' in some rows and '.join(sorted(kinds))} in others. "
                "Give it one type, or leave it out."
            )
        kind = min(kinds)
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
    codes, values, offset = [], [], 0
    for text in map(Text.compact, texts):
        codes.append(np.where(text.codes < 0, -1, text.codes.astype(np.int32) + offset))
        values.append(text.values)
        offset += len(text.values)
    return Text(np.concatenate(codes), np.concatenate(values))
