"""Arrow and pandas columns as the core's columns. Every table but CSV is decoded here."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.core.integers import as_integers, has_long
from streamrff.core.table import Column, Table, Text, is_blank, side_by_side
from streamrff.inputs.cells import NUMBER_GAPS, without_gaps
from streamrff.inputs.dates import ISO, iso_dates, parse_dates
from streamrff.inputs.lists import as_lists, as_matrix, holds_lists
from streamrff.inputs.options import marked_as_gaps
from streamrff.inputs.source import ContentError

_types = pa.types


def from_frame(frame: Any) -> Table:
    """A pandas, Arrow or Polars frame, or a pandas Series. The index is not data."""
    if hasattr(frame, "to_arrow"):
        frame = frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        names = [n for n in frame.schema.names if not re.fullmatch(r"__index_level_\d+__", n)]
        _check_names(names)
        return side_by_side([decode(frame.schema.field(n), frame.column(n)) for n in names])
    items = [(frame.name or "y", frame)] if frame.ndim == 1 else list(frame.items())
    _check_names([str(name) for name, _ in items])
    return side_by_side([_from_series(str(name), series) for name, series in items])


def to_vector(array: Any) -> np.ndarray:
    """One Arrow column that is given alone, as targets, labels or weights."""
    table = decode_array("y", array, "text")
    column = table.exact.get("y", table.columns["y"])
    return column.expanded() if isinstance(column, Text) else column


def decode(field: Any, array: Any, kind: str | None = None) -> Table:
    """One column. Text that is all ISO 8601 dates becomes dates, unless ``kind`` says otherwise."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    name, of = field.name, array.type
    if extension := _extension(field):
        return _from_extension(name, getattr(array, "storage", array), *extension, kind)
    whole = _types.is_integer(of) or _types.is_boolean(of)
    if _types.is_floating(of) or (whole and not array.null_count):
        return Table({name: array.to_numpy(zero_copy_only=False)})
    if whole or _types.is_decimal(of) or _types.is_null(of):
        return _from_numbers(name, array)
    if _types.is_timestamp(of) or _types.is_date(of):
        return Table({name: array.to_numpy(zero_copy_only=False).astype("datetime64[us]")})
    if _types.is_time(of):
        array = array.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
    if _types.is_duration(array.type):
        return Table({name: array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")})
    if _types.is_run_end_encoded(of):
        return decode_array(name, pc.run_end_decode(array), kind)
    if holds_lists(of):
        return Table({name: as_matrix(name, array)})
    values = of.value_type if _types.is_dictionary(of) else of
    if _types.is_nested(values):
        raise ContentError(
            f"The column {name!r} holds records, or lists of something other than numbers, a type "
            "that is not supported. Expand it into columns, or leave it out."
        )
    if not (_types.is_dictionary(of) or is_string(of) or is_binary(of)):
        raise ContentError(
            f"The column {name!r} has the type {of}, which is not supported. Convert it to "
            "numbers, dates or text, or leave it out."
        )
    return _from_categories(name, array, kind)


def is_plain(field: Any) -> bool:
    """Whether NumPy can use the column's values as they lie in memory."""
    return (_types.is_floating(field.type) or _types.is_integer(field.type)) and not _extension(
        field
    )


def is_string(of: Any) -> bool:
    return _types.is_string(of) or _types.is_large_string(of) or _types.is_string_view(of)


def is_binary(of: Any) -> bool:
    of = getattr(of, "storage_type", of)
    of = of.value_type if _types.is_dictionary(of) else of
    variable = _types.is_binary(of) or _types.is_large_binary(of) or _types.is_binary_view(of)
    return variable or _types.is_fixed_size_binary(of)


def with_words(name: str, column: np.ndarray, strings: Any) -> Table:
    """A column read from strings. Where it has a gap and they have none, they are unreadable."""
    failed = np.isnan(column) & strings.is_valid().to_numpy(zero_copy_only=False)
    if not failed.any():
        return Table({name: column})
    codes = np.where(failed, np.cumsum(failed, dtype=np.int32) - 1, -1)
    words = Text(codes, strings.filter(failed).to_numpy(zero_copy_only=False))
    return Table({name: column}, {name: words})


def dates_and_words(name: str, strings: Any, form: str = ISO) -> Table:
    return with_words(name, parse_dates(strings, form), strings)


def without_marked(table: Table, markers: tuple[str, ...] | None) -> Table:
    """A table of one column, with gaps for the user's markers."""
    if not markers:
        return table
    ((name, column),) = table.columns.items()
    if (integers := table.long_integers(name)) is not None:
        marked = np.array([str(value) in markers for value in integers], bool)
        floats = np.where(marked, np.nan, np.asarray(column))
        return Table(
            {name: floats}, table.unreadable, {name: np.where(marked, np.array(None), integers)}
        )
    words = {n: marked_as_gaps(cells, markers) for n, cells in table.unreadable.items()}
    unreadable = {n: cells for n, cells in words.items() if not is_blank(cells)}
    return Table({name: marked_as_gaps(column, markers)}, unreadable)


def to_frame(table: Table, long: Mapping[str, str]) -> Any:
    """As pandas, with types that do not depend on whether these rows have gaps.

    Whole numbers are floats, but for the ``long`` columns, which have the integer type given.
    """
    import pandas as pd

    def series(name: str, column: Column) -> Any:
        if isinstance(column, Text):
            return pd.array(column.expanded(), dtype="string")
        if column.ndim == 2:
            return pd.arrays.ArrowExtensionArray(as_lists(column))
        if name in long and column.dtype.kind != "M":
            integers = table.exact.get(name, column)
            integers = as_integers(integers) if integers.dtype.kind == "f" else integers
            if long[name] == "object":  # pandas has no such integers, but the digits are exact
                return pd.array([None if v is None else str(v) for v in integers], dtype="string")
            try:
                return pd.array(integers, dtype={"int64": "Int64", "uint64": "UInt64"}[long[name]])
            except (TypeError, OverflowError):
                raise ContentError(
                    f"The column {name!r} holds whole numbers too long for floats, beside numbers "
                    f"that do not fit {long[name]}. Name it in text= to keep every digit."
                ) from None
        return column if column.dtype.kind == "M" else column.astype(np.float64, copy=False)

    return pd.DataFrame({name: series(name, column) for name, column in table.columns.items()})


def decode_array(name: str, array: Any, kind: str | None = None) -> Table:
    return decode(pa.field(name, array.type), array, kind)


def _extension(field: Any) -> tuple[str, bytes] | None:
    """Its name and parameters. Arrow leaves those of a type that nobody registered on the field."""
    if isinstance(of := field.type, pa.BaseExtensionType):
        return of.extension_name, getattr(of, "__arrow_ext_serialize__", bytes)()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name")
    return name and (name.decode(), metadata.get(b"ARROW:extension:metadata", b""))


def _from_extension(
    name: str, storage: Any, extension: str, parameters: bytes, kind: str | None
) -> Table:
    import pandas as pd

    if extension == "pandas.period" and kind != "numbers":  # older models took their ordinals
        ordinals = storage.fill_null(np.iinfo(np.int64).min).to_numpy()  # which is NaT
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=json.loads(parameters)["freq"])
        return _from_series(name, periods.to_series())
    if extension == "pandas.interval":
        closed = json.loads(parameters)["closed"]
        ends = zip(*(part.to_pandas() for part in storage.flatten()), strict=True)
        text = [None if pd.isna(a) else str(pd.Interval(a, b, closed)) for a, b in ends]
        return decode_array(name, pa.array(text, pa.string()), "text")
    return decode_array(name, storage, kind)


def _from_numbers(name: str, array: Any) -> Table:
    of = array.type
    # Arrow's own cast of a decimal may miss the nearest float, which its digits give.
    plain = array.cast(pa.string()) if _types.is_decimal(of) else array
    numbers = plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if getattr(of, "scale", 0) > 0 or not has_long(numbers):
        return Table({name: numbers})
    integers = [None if value is None else int(value) for value in array.to_pylist()]
    return Table({name: numbers}, exact={name: np.array(integers, object)})


def _from_categories(name: str, array: Any, kind: str | None) -> Table:
    if not _types.is_dictionary(array.type):
        array = _without_views(array).dictionary_encode()
    codes, values = array.indices.cast(pa.int32()), _without_views(array.dictionary)
    codes = (codes.fill_null(-1) if codes.null_count else codes).to_numpy()
    if is_binary(values.type):
        text = [v if v is None else v.decode(errors="backslashreplace") for v in values.to_pylist()]
        values, kind = pa.array(text, pa.string()), "text"
    if kind != "text" and (dates := iso_dates(values)) is not None:
        return Table({name: np.append(dates, np.datetime64("NaT"))[codes]})
    if kind == "dates" and is_string(values.type):
        strings = pa.concat_arrays([values.cast(pa.string()), pa.nulls(1, pa.string())])
        return dates_and_words(name, without_gaps(strings, NUMBER_GAPS))[codes]
    gaps = values.is_null(nan_is_null=True)
    if gaps.true_count:
        codes = np.where(np.append(gaps.to_numpy(zero_copy_only=False), True)[codes], -1, codes)
    if is_string(values.type):
        return Table({name: Text(codes, values.to_numpy(zero_copy_only=False))})
    return Table({name: Text(codes, np.fromiter(values.to_pylist(), object, len(values)))})


def _without_views(array: Any) -> Any:
    if _types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array.cast(pa.large_binary()) if _types.is_binary_view(array.type) else array


def _from_series(name: str, series: Any) -> Table:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return Table({name: series.to_numpy()})
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and the column {name!r} is complex.")
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    elif str(series.dtype).startswith("Sparse"):
        series = series.sparse.to_dense()
    elif str(series.dtype) == "category":
        codes, values = series.cat.codes.to_numpy(), series.cat.categories.to_numpy(object)
        return Table({name: Text(codes, values)})
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _from_objects(name, series)
    # After a first date or time, Arrow would take any number for one.
    coerced = series.dtype == object and _types.is_temporal(array.type)
    if coerced and any(issubclass(of, Number) for of in set(map(type, series.dropna()))):
        return _from_objects(name, series)
    return decode_array(name, array)


def _from_objects(name: str, series: Any) -> Table:
    """Objects of several types, or integers of any length."""
    try:
        codes, distinct = series.factorize()
    except TypeError:
        return decode_array(name, _lists_of_several_types(name, series))
    text = Text(codes, distinct.to_numpy(object))
    if not all(type(value) is int and abs(value) < 2**1023 for value in text.values):
        return Table({name: text})
    numbers = np.append(text.values.astype(np.float64), np.nan)[codes]
    return Table({name: numbers}, exact={name: text.expanded()})


def _lists_of_several_types(name: str, series: Any) -> Any:
    try:
        floats = series.map(lambda row: np.asarray(row, np.float64), na_action="ignore")
        return pa.array(floats, pa.large_list(pa.float64()), from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError):
        raise ContentError(
            f"The column {name!r} holds objects, or lists of something other than numbers, a type "
            "that is not supported. Expand it into columns, or leave it out."
        ) from None


def _check_names(names: list[str]) -> None:
    if not names:
        raise ValueError("The table has no columns.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The table has {count} columns named {name!r}. Rename all but one.")
