"""What is known of a table's columns before its rows are read, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.columns import names_rows
from streamrff.core.integers import narrowest_type
from streamrff.core.table import Column, Table, blank
from streamrff.core.zones import guess_zone
from streamrff.inputs.source import ContentError

MOST_COLUMNS = 100_000
# pandas' types for numbers. A column has the first of them that any file gives it.
_WIDEST = ("float64", "string", "UInt64", "uint64", "Int64", "int64", "boolean", "bool")
# It has none beyond 64 bits, but digits are exact.
_NULLABLE = {"int64": "Int64", "uint64": "UInt64", "bool": "boolean", "object": "string"}


@dataclass(frozen=True)
class Field:
    kind: str | None  # "numbers", "dates", "text", "lists", or None if it has shown no value
    dtype: str | None = None  # for pandas, where the file shows one; of a list, that of its numbers
    width: int = 0  # of a list
    is_left_out: bool = False  # unless other files show it to be data
    is_short: bool = False  # whole numbers that floats are known to hold exactly
    is_inferred: bool = False  # its values, and not a type or an option, decide how it is read
    has_words: bool = False  # numbers or dates that are known to hold other text too
    warning: str | None = None  # for whoever uses it

    @property
    def no_rows(self) -> Column:
        if self.kind == "lists" and self.width:
            return np.empty((0, self.width), self.dtype)
        return blank(self.kind or "numbers", 0)


def common_field(name: str, fields: Sequence[Field]) -> Field:
    """One that holds a column of several files."""
    kinds, dtypes = [field.kind for field in fields], [field.dtype for field in fields]
    kind, dtype = "text" if "text" in kinds else next(filter(None, kinds), None), None
    own = [field.dtype for field in fields if field.kind == kind and field.dtype]
    if kind == "numbers" and own:
        dtype = min(own, key=_WIDEST.index)
        dtype = dtype if set(dtypes) == {dtype} else _NULLABLE.get(dtype, dtype)
        # Much of NumPy and Dask fails on pd.NA, so only ids and long integers get it.
        if dtype.endswith("Int64") and all(f.is_short for f in fields) and not names_rows(name):
            dtype = "float64"
    elif own:
        dtype = max(own) if kind == "lists" else own[0]
    return replace(
        Field(kind, dtype, max(field.width for field in fields)),
        is_left_out=all(field.is_left_out for field in fields),
        is_inferred=dtype == "string"
        or any(f.is_inferred or f.kind not in (None, kind) for f in fields),
        has_words=any(field.has_words for field in fields),
        warning=next((field.warning for field in fields if field.warning), None),
    )


def integer_type(integers: Any) -> str:
    """pandas' type for these, and for gaps."""
    return _NULLABLE[narrowest_type(integers)]


def zoned_type(dates: Table, name: str) -> str | None:
    """pandas' type for times in their own zone, or in one that has their offsets."""
    if name not in dates.offsets:
        return None
    zone = dates.zones.get(name) or guess_zone(np.asarray(dates.columns[name]), dates.offsets[name])
    return f"datetime64[us, {zone or 'UTC'}]"


def check_width(n_columns: int, path: str) -> None:
    if not 0 < n_columns <= MOST_COLUMNS:
        raise ContentError(
            f"{path} has {n_columns:,} columns that can be read, and a table may have 1 to "
            f"{MOST_COLUMNS:,}. Store wider data as a Zarr array."
        )
