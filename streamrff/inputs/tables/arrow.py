"""Arrow and pandas columns as the core's columns. Every table but CSV is decoded here."""

import contextlib
import json
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.core.integers import has_long
from streamrff.core.nesting import parsing
from streamrff.core.table import Table, Text, cast_column, hstack_tables
from streamrff.core.zones import is_named, offsets_in
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.lists import as_matrix, holds_lists

_types = pa.types


def from_frame(frame: Any) -> Table:
    """A pandas, Arrow or Polars frame, or a pandas Series. The index is not data."""
    if hasattr(frame, "to_arrow"):
        frame = frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        names = [n for n in frame.schema.names if not re.fullmatch(r"__index_level_\d+__", n)]
        check_names(names, "The table")
        return hstack_tables([decode(frame.schema.field(n), frame.column(n)) for n in names])
    items = [(frame.name or "y", frame)] if frame.ndim == 1 else list(frame.items())
    check_names([str(name) for name, _ in items], "The table")
    return hstack_tables([_from_series(str(name), series) for name, series in items])


def to_vector(array: Any) -> np.ndarray:
    """One Arrow column that is given alone, as targets, labels or weights."""
    table = decode_array("y", array)
    column = table.exact.get("y", table.columns["y"])
    return column.expanded() if isinstance(column, Text) else column


def decode(field: Any, array: Any, kind: str | None = None) -> Table:
    """One column, by its type alone. Strings are untyped, unless ``kind`` is text or dates."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    name, of = field.name, array.type
    if extension := _extension(field):
        with parsing(f"The type of the column {name!r}"):
            return _from_extension(name, getattr(array, "storage", array), *extension, kind)
    whole = _types.is_integer(of) or _types.is_boolean(of)
    if _types.is_floating(of) or (whole and not array.null_count):
        return Table({name: array.to_numpy(zero_copy_only=False)})
    if _types.is_boolean(of):
        codes = array.cast(pa.int32()).fill_null(-1).to_numpy()
        return Table({name: Text(codes, np.array([False, True], object), untyped=True)})
    if whole or _types.is_decimal(of) or _types.is_null(of):
        return _from_numbers(name, array)
    if _types.is_timestamp(of) or _types.is_date(of):
        return _from_times(name, array)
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


def _from_times(name: str, array: Any) -> Table:
    times = array.to_numpy(zero_copy_only=False).astype("datetime64[us]")
    if not (zone := getattr(array.type, "tz", None)):
        return Table({name: times})
    if is_named(zone):
        ahead = offsets_in(zone, times).astype(np.float64)
    else:
        ahead = np.full(len(times), pa.scalar(0, array.type).as_py().utcoffset().total_seconds())
    return Table({name: times}, offsets={name: ahead}, zones={name: zone})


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
    gaps = values.is_null(nan_is_null=True)
    if gaps.true_count:
        codes = np.where(np.append(gaps.to_numpy(zero_copy_only=False), True)[codes], -1, codes)
    if is_string(values.type):
        cells = Text(codes, values.to_numpy(zero_copy_only=False), untyped=kind != "text")
        return cast_column(name, cells, kind) if kind == "dates" else Table({name: cells})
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
    if series.dtype == object:
        return _from_objects(name, series)
    return decode_array(name, pa.array(series, from_pandas=True))


def _from_objects(name: str, series: Any) -> Table:
    """Each cell keeps its own type: Arrow would find one for all, which any cell could change."""
    import pandas as pd

    gaps, values = series.isna().to_numpy(), series.to_numpy()
    if not gaps.all() and all(isinstance(v, list | tuple | np.ndarray) for v in values[~gaps]):
        return decode_array(name, _lists(name, series))
    # Elsewhere, values that are equal may differ as text, as True, 1 and 1.0 do.
    if pd.api.types.infer_dtype(values) in ("string", "bytes", "integer", "boolean"):
        codes, values = pd.factorize(values)
    else:
        codes = np.where(gaps, -1, np.arange(len(values)))
    cells = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return Table({name: Text(codes.astype(np.int32), np.fromiter(cells, object), untyped=True)})


def _lists(name: str, series: Any) -> Any:
    with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
        return pa.array(series, from_pandas=True)
    try:  # of several types
        floats = series.map(lambda row: np.asarray(row, np.float64), na_action="ignore")
        return pa.array(floats, pa.large_list(pa.float64()), from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError):
        raise ContentError(
            f"The column {name!r} holds lists of something other than numbers, a type that is not "
            "supported. Expand it into columns, or leave it out."
        ) from None


def check_names(names: list[str], table: str) -> None:
    if not names:
        raise ContentError(f"{table} has no columns.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ContentError(f"{table} has {count} columns named {name!r}. Rename all but one.")
