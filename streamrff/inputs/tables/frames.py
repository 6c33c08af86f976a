"""The blocks of a table's files as pandas, in types that do not depend on the rows of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from streamrff.core.integers import as_integers, rounded_by_floats
from streamrff.core.notices import warn
from streamrff.core.table import Table, Text, cast_column, concatenate_tables, hstack_tables
from streamrff.core.zones import is_named, offsets_in
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.lists import as_lists
from streamrff.inputs.tables.schema import integer_type, zoned_type


def empty_frame(source: Any) -> Any:
    table, dtypes = _no_rows(source), _dtypes(source)
    return pd.DataFrame({name: _series(table, name, dtypes.get(name)) for name in table.columns})


def read_frame(source: Any, block: int) -> Any:
    """A frame has no place for what was unreadable, so that is told here."""
    ((_, read),) = source.pieces(range(block, block + 1))
    parts, missing = [*read.function(*read.arguments)], source.files[0].options.for_outputs
    if not (missing and parts):  # a model casts for itself, but a user's frame keeps its types
        parts = [_no_rows(source), *(_typed(part, source.kinds) for part in parts)]
    table, dtypes, columns = concatenate_tables(parts), _dtypes(source), {}
    if table.unreadable:
        _report_words(table, read.name, are_gaps=missing in ("impute", "drop"))
    for name in table.columns:
        dtype = dtypes.get(name)
        integers = table.long_integers(name) if dtype in (None, "float64") else None
        if integers is not None and rounded_by_floats(integers):
            if not (source.layout.n_blocks == 1 or missing):
                raise ContentError(
                    f"The column {name!r} of {read.name} has whole numbers that floats would "
                    "round, though it was opened as floats. Name it in text= to keep every digit."
                )
            dtype = integer_type(integers)
        # No one zone need have these clocks, but text does.
        if missing and name in table.offsets and name not in table.zones:
            columns[name] = pd.array(table.text(name).expanded(), dtype="string")
        else:
            columns[name] = _series(
                table, name, zoned_type(table, name) or dtype if missing else dtype
            )
    return pd.DataFrame(columns)


def _no_rows(source: Any) -> Table:
    return Table({name: field.no_rows for name, field in source.schema.items()})


def _dtypes(source: Any) -> dict[str, str | None]:
    schema = {} if source.files[0].options.for_outputs else source.schema
    return {name: field.dtype for name, field in schema.items()}


def _typed(table: Table, kinds: Mapping[str, str | None]) -> Table:
    """With untyped columns, such as booleans with gaps, as the kinds that they were opened as."""
    cast = (
        cast_column(name, column, str(kinds[name]))
        for name, column in table.columns.items()
        if isinstance(column, Text) and column.untyped and kinds[name] in ("numbers", "dates")
    )
    return hstack_tables([table, *cast])


def _series(table: Table, name: str, of: str | None) -> Any:
    """Numbers are floats and dates have no zone, unless they have another type."""
    column = table.columns[name]
    if isinstance(column, Text):
        return pd.array(column.expanded(), dtype="string")
    if column.ndim == 2:
        return pd.arrays.ArrowExtensionArray(as_lists(column))
    dtype = pd.api.types.pandas_dtype(of or "float64")
    if column.dtype.kind == "M":
        if (zone := getattr(dtype, "tz", None)) is None:
            return column
        naive = np.isnan(table.offsets.get(name, np.full(len(column), np.nan)))
        if naive.any() and is_named(str(zone)):  # they are on the clock of their column
            column = column - (offsets_in(str(zone), column) * naive).astype("timedelta64[s]")
        return pd.array(column).tz_localize("UTC").tz_convert(zone)
    if dtype.kind == "f":
        return column.astype(np.float64, copy=False)
    values = table.exact.get(name, column)
    if dtype == "string":
        return pd.array([v if v is None else str(v) for v in as_integers(values)], dtype)
    try:
        return values.astype(dtype) if isinstance(dtype, np.dtype) else pd.array(values, dtype)
    except (TypeError, ValueError, OverflowError):
        raise ContentError(
            f"The column {name!r} holds {dtype} values, beside numbers that do not fit that type. "
            "Correct them, or name the column in text=."
        ) from None


def _report_words(table: Table, place: str, *, are_gaps: bool) -> None:
    def described(name: str, cells: Text) -> str:
        found = cells.values[cells.codes[cells.codes >= 0]]
        examples = ", ".join(repr(str(word)[:40]) for word in list(dict.fromkeys(found))[:3])
        return f"{name!r} has {examples} in {len(found):,} of {len(table):,} rows"

    listed = "; ".join(described(*item) for item in table.unreadable.items())
    problem = f"In {place}, columns of numbers or dates hold other text: {listed}."
    if not are_gaps:
        raise ContentError(
            f"{problem} Name those words in na_values= to make them gaps, or the columns in text= "
            "to read them as categories. A model with missing='impute' or missing='drop' that is "
            "given the path takes them as gaps."
        )
    warn(f"{problem} Those cells were taken as gaps. If they are, name them in na_values=.")
