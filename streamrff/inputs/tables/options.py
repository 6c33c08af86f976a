"""What the user says about a table's files, where it cannot be detected."""

import contextlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.cast import to_date, to_number
from streamrff.core.columns import match_name
from streamrff.core.schema import without_defaults
from streamrff.core.table import Column, Table, Text, is_blank

WHITESPACE = r"\s+"
_ARGUMENTS = {
    "decimal": None,
    "date_format": None,
    "text": (),
    "header": None,
    "delimiter": None,
    "na_values": None,
    "encoding": None,
}


@dataclass(frozen=True)
class Fitted:
    """The model that a table is read for."""

    options: "CsvOptions"  # that its own table was opened with
    columns: tuple[str, ...]
    missing: str | None  # its setting, if the rows are to get outputs


@dataclass(frozen=True)
class CsvOptions:
    """The arguments of ``open``. Parquet heeds ``text`` and ``na_values``."""

    decimal: str | None = None
    date_format: str | None = None
    text: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    na_values: tuple[tuple[str | None, tuple[str, ...]], ...] | None = None  # by column, or for all
    fitted: Fitted | None = None
    encoding: str | None = None
    row_by_row: bool = False  # nothing is guessed from the rows

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "CsvOptions":
        given: Any = {name: arguments.get(name, none) for name, none in _ARGUMENTS.items()}
        options = cls(**given | {"na_values": _markers(given["na_values"])})
        options._check()
        if not (model := arguments.get("fitted")):
            return options
        # What the values mean carries over. A file's layout is its own, so the rest is a fallback.
        earlier = cls(**model["options"])
        return replace(
            options,
            text=(*options.text, *earlier.text),
            na_values=earlier.na_values if options.na_values is None else options.na_values,
            fitted=Fitted(earlier, tuple(model["columns"]), model["missing"]),
        )

    @property
    def given(self) -> dict[str, Any]:
        """Plain data, for a model to keep."""
        return without_defaults({name: getattr(self, name) for name in _ARGUMENTS}, _ARGUMENTS)

    @property
    def for_outputs(self) -> str | None:
        """If each record is to get an output, what the model does with gaps."""
        return self.fitted.missing if self.fitted else None

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns of the model that the table is read for."""
        return self.fitted.columns if self.fitted else ()

    @property
    def fallback(self) -> "CsvOptions":
        return self.fitted.options if self.fitted else CsvOptions()

    def is_text(self, column: str) -> bool:
        return any(_same(name, column) for name in self.text)

    def markers(self, column: str) -> tuple[str, ...] | None:
        """What the user says marks a gap in this column."""
        pairs = self.na_values or ()
        return next((found for name, found in pairs if name is None or _same(name, column)), None)

    def without_marked(self, table: Table) -> Table:
        """A table of one column, with gaps for its markers."""
        ((name, column),) = table.columns.items()
        if not (markers := self.markers(name)):
            return table
        if (integers := table.long_integers(name)) is not None:
            marked = np.array([str(value) in markers for value in integers], bool)
            floats = np.where(marked, np.nan, np.asarray(column))
            exact = np.where(marked, np.array(None), integers)
            return Table({name: floats}, table.unreadable, {name: exact})
        words = {n: _marked_as_gaps(cells, markers) for n, cells in table.unreadable.items()}
        words = {n: cells for n, cells in words.items() if not is_blank(cells)}
        return replace(table, columns={name: _marked_as_gaps(column, markers)}, unreadable=words)

    def check_names(self, columns: list[str]) -> None:
        """A misspelt name would leave its codes as numbers, or its markers among the values."""
        if self.fitted:  # a model's own table had other columns too, such as the target
            return
        for name in (*self.text, *(name for name, _ in self.na_values or ())):
            if name is not None and not any(_same(name, column) for column in columns):
                match_name(name, columns)

    def _check(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if not isinstance(self.header, bool | None):
            raise ValueError(
                "Say header=True if the file has a line of names, and header=False if it has "
                f"none; got {self.header!r}. Titles above the names are skipped by themselves."
            )
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding must be one that Python knows, such as 'cp1251'; got {self.encoding!r}."
            ) from None
        one = isinstance(self.delimiter, str) and len(self.delimiter.encode()) == 1
        if self.delimiter not in (None, WHITESPACE) and (
            not one or str(self.delimiter) in '"\r\n\0'
        ):
            raise ValueError(
                "delimiter must be one ASCII character, such as ';' or a tab, or ' ' for columns "
                f"aligned with spaces; got {self.delimiter!r}."
            )


def _marked_as_gaps(column: Column, markers: tuple[str, ...]) -> Any:
    """Gaps for the markers, compared by value: -999 also stands for -999.0."""
    if isinstance(column, Text):
        marked = np.array([*(str(value).strip() in markers for value in column.values), False])
        return replace(column, codes=np.where(marked[column.codes], -1, column.codes))
    found, dates = np.zeros(column.shape, bool), column.dtype.kind == "M"
    for marker in markers:
        if dates and (date := to_date(marker)):
            found |= column == np.datetime64(date.replace(tzinfo=None))
        elif not dates and (number := to_number(marker)) is not None:
            with contextlib.suppress(OverflowError), np.errstate(over="ignore"):
                found |= column == number
    if not found.any():
        return column
    return np.where(found, np.array(np.datetime64("NaT")) if dates else np.nan, column)


def _markers(given: Any) -> Any:
    def listed(values: Any) -> tuple[str, ...]:
        values = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        if not all(isinstance(value, str | numbers.Real) for value in values):
            raise ValueError(
                "na_values must be a list of words and numbers, or a mapping from column names to "
                f"such lists; got {given!r}."
            )
        return tuple(sorted({str(value).strip() for value in values}))

    if isinstance(given, Mapping):
        return tuple((str(name), listed(values)) for name, values in given.items())
    return None if given is None else ((None, listed(given)),)


def _same(name: str, other: str) -> bool:
    return name.strip().casefold() == other.strip().casefold()
