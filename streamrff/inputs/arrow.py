"""Arrow and pandas columns as the core's columns."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.core.table import Column, Table, Text

ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
_ZONE = r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$"


def from_frame(frame: Any) -> Table:
    """A pandas, Arrow or Polars frame, or a pandas Series. The index is not data."""
    if hasattr(frame, "to_arrow"):
        frame = frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        _check_names(frame.schema.names)
        return from_arrow(frame, {})
    items = [(frame.name or "y", frame)] if frame.ndim == 1 else list(frame.items())
    _check_names([str(name) for name, _ in items])
    return Table({str(name): _from_series(str(name), series) for name, series in items})


def from_arrow(batch: Any, kinds: Mapping[str, str | None]) -> Table:
    names = batch.schema.names
    return Table({n: to_column(n, batch.column(i), kinds.get(n)) for i, n in enumerate(names)})


def to_column(name: str, array: Any, kind: str | None = None) -> Column:
    """Text that is all ISO 8601 dates becomes dates, unless ``kind`` says that it is text."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    types, of = pa.types, array.type
    if types.is_floating(of) or (
        (types.is_integer(of) or types.is_boolean(of)) and not array.null_count
    ):
        return array.to_numpy(zero_copy_only=False)
    if types.is_integer(of) or types.is_boolean(of) or types.is_decimal(of) or types.is_null(of):
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if types.is_timestamp(of) or types.is_date(of):
        return array.to_numpy(zero_copy_only=False).astype("datetime64[us]")
    if types.is_time(of):
        array = array.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
    if types.is_duration(array.type):
        return array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
    if types.is_nested(of):
        raise ValueError(
            f"The column {name!r} holds lists or records. Expand it into columns, or leave it out."
        )
    if isinstance(array, pa.ExtensionArray):
        return to_column(name, array.storage, kind)
    array = array.dictionary_encode()
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    if kind != "text" and (dates := iso_dates(array.dictionary)) is not None:
        return np.append(dates, np.datetime64("NaT"))[codes]
    return Text(codes, array.dictionary.to_numpy(zero_copy_only=False).astype(object))


def iso_dates(strings: Any) -> np.ndarray | None:
    """UTC times, or None unless every value is an ISO 8601 date. One with no zone is UTC."""
    is_text = pa.types.is_string(strings.type) or pa.types.is_large_string(strings.type)
    first = strings.drop_null()[:1].to_pylist()
    if not (is_text and first and re.match(ISO_DATE, first[0])):
        return None
    strings = pc.replace_substring_regex(strings, r"(\.\d{6})\d+", r"\1")
    zoned, nothing = pc.match_substring_regex(strings, _ZONE), pa.scalar(None, strings.type)
    try:
        aware = pc.if_else(zoned, strings, nothing).cast(pa.timestamp("us", "UTC"))
        naive = pc.if_else(zoned, nothing, strings).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    return pc.coalesce(naive, aware.cast(pa.timestamp("us"))).to_numpy(zero_copy_only=False)


def to_frame(table: Table) -> Any:
    """As pandas, with types that do not depend on whether these rows have gaps."""
    import pandas as pd

    def series(column: Column) -> Any:
        if isinstance(column, Text):
            return pd.array(column.expanded(), dtype="string")
        return column if column.dtype.kind in "fM" else column.astype(np.float64)

    return pd.DataFrame({name: series(column) for name, column in table.columns.items()})


def _from_series(name: str, series: Any) -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return series.to_numpy()
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and the column {name!r} is complex.")
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    elif str(series.dtype).startswith("Sparse"):
        series = series.sparse.to_dense()
    elif str(series.dtype) == "category":
        return Text(series.cat.codes.to_numpy(), series.cat.categories.to_numpy(object))
    try:
        return to_column(name, pa.array(series, from_pandas=True))
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # objects of several types
        codes, values = series.factorize()
        return Text(codes, values.to_numpy(object))


def _check_names(names: list[str]) -> None:
    if not names:
        raise ValueError("The table has no columns.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The table has {count} columns named {name!r}. Rename all but one.")
