"""Parquet files in blocks of row groups, streamed a batch at a time."""

import re
import urllib.parse
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamrff.core.integers import LONG, narrowest_type
from streamrff.core.nesting import parsing
from streamrff.core.table import (
    Table,
    Text,
    blank,
    cast_column,
    is_blank,
    kind_of,
    kind_within,
    row_bytes_of,
    side_by_side,
)
from streamrff.core.zones import guess_zone
from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.arrow import (
    NEVER_NULL,
    NULLABLE,
    decode,
    is_binary,
    is_plain,
    is_string,
    without_marked,
    zoned_type,
)
from streamrff.inputs.tables.lists import (
    RaggedError,
    as_matrix,
    holds_lists,
    number_type,
    usual_length,
)
from streamrff.inputs.tables.options import CsvOptions

# Small row groups are joined up to this size, and large ones are read this much at a time.
_BATCH_BYTES = 2**23
# Each column being read holds a compressed and a decoded page, usually of 1 MB.
_PAGE_BYTES = 2**21
_HEAD_ROWS, _HEAD_LISTS = 1024, 64
_STORED_ROWS = 8192
# As writers of folders spell numbers. An identifier such as 12e3 is not one.
_FOLDER_NUMBER = re.compile(r"-?(\d+|\d+[eE][-+]\d+|(\d+\.\d*|\.\d+)([eE][-+]?\d+)?)", re.ASCII)
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# In nanoseconds, the old timestamps of Spark and Impala would wrap round after the year 2262.
_READER = {"coerce_int96_timestamp_unit": "us", "pre_buffer": False}


@dataclass(frozen=True)
class ParquetFile:
    file: File
    options: CsvOptions
    kinds: dict[str, str | None]
    blocks: tuple[tuple[int, int, int], ...]  # first row group, end, rows
    partition: dict[str, str]  # from folders named key=value
    dictionaries: frozenset[str]  # text that can be read as codes, without being spelt out
    left_out: tuple[str, ...]  # binary, unless other files show it to be text
    dtypes: dict[str, str]  # for pandas, of the numbers and of dates that have a zone
    lists: dict[str, np.ndarray]  # no rows of each list column, for its width and type
    retyped: frozenset[str]  # stored as strings or bytes, whose values made something else of them
    short: frozenset[str]  # whole numbers that the footer shows floats to hold exactly

    @property
    def n_blocks(self) -> int:
        return len(self.blocks)

    @property
    def block_rows(self) -> int:
        return max((rows for _, _, rows in self.blocks), default=0)

    def length_of(self, block: int) -> int:
        return self.blocks[block][2]

    def read_bytes(self, names: Collection[str]) -> int:
        whole = _row_bytes(names, self.lists) * self.block_rows
        # Each number of a list is read with two levels, and its buffers grow by doubling.
        copies = 3 if self.lists.keys().isdisjoint(names) else 6
        pages = (min(_PAGE_BYTES, 2 * _row_bytes([n], self.lists) * self.block_rows) for n in names)
        return copies * min(_BATCH_BYTES, whole) + sum(pages)

    def careful(self) -> "ParquetFile":
        return self

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        first, end, _ = self.blocks[block]
        stored = [name for name in kinds if name not in self.partition]
        hints = {name: kinds[name] or self.kinds.get(name) for name in kinds}
        with pa.OSFile(self.file.path) if self.file.is_local else self.file.open() as stream:
            reader = pq.ParquetFile(
                stream,
                read_dictionary=[name for name in stored if name in self.dictionaries],
                buffer_size=2**18 if self.file.is_local else 2**20,
                **_READER,
            )
            rows = max(16 if self.lists else 256, _BATCH_BYTES // _row_bytes(kinds, self.lists))
            plain = {
                field.name
                for field in reader.schema_arrow
                if is_plain(field)
                and not (self.options.markers(field.name) or self.options.is_text(field.name))
            }
            start = sum(count for _, _, count in self.blocks[:block])
            try:
                for batch in reader.iter_batches(
                    rows, range(first, end), stored, use_threads=False
                ):
                    yield self._table(batch, hints, plain)
                    start += batch.num_rows
            except RaggedError as error:
                name, row, *lengths = error.args
                raise RaggedError(name, start + row, *lengths, self.file.path) from None
            except pa.ArrowNotImplementedError as error:
                raise _unsupported(self.file, error) from None

    def stored_types(self) -> dict[str, Any]:
        with self.file.unchanged(), self.file.open() as stream:
            return {f.name: f.type for f in pq.ParquetFile(stream, **_READER).schema_arrow}

    def stored(self, names: list[str]) -> Iterator[Any]:
        """Batches of those of these columns that the file itself holds, with nothing decoded."""
        with self.file.unchanged(), self.file.open() as stream:
            reader = pq.ParquetFile(stream, buffer_size=2**20, **_READER)
            present = [name for name in names if name in reader.schema_arrow.names]
            yield from reader.iter_batches(_STORED_ROWS, columns=present, use_threads=False)

    def _table(self, batch: Any, kinds: Mapping[str, str | None], plain: set[str]) -> Table:
        """Plain numbers with no gaps need no decoding, which would cost as much as reading."""
        columns = {
            name: array.to_numpy()
            for name, array in zip(batch.schema.names, batch.columns, strict=True)
            if name in plain and not array.null_count
        }
        rest = [self._column(batch, n, kind) for n, kind in kinds.items() if n not in columns]
        return side_by_side([Table(columns), *rest]).select(kinds)

    def _column(self, batch: Any, name: str, kind: str | None) -> Table:
        if name in self.partition:
            table = _partition_value(name, self.partition[name], kind)
            table = table[np.zeros(batch.num_rows, np.intp)]
        elif name in self.lists:
            table = Table({name: as_matrix(name, batch.column(name), self.lists[name].shape[1])})
        else:
            table = decode(batch.schema.field(name), batch.column(name), kind)
        table = without_marked(table, self.options.markers(name))
        column = table.columns[name]
        if not self.options.is_text(name):
            return table
        if kind_of(column) == "lists":
            raise ContentError(f"The column {name!r} holds lists. Leave it out of text=.")
        text = table.text(name)
        return Table({name: Text(text.codes, np.array([*map(str, text.values)], object))})


def open_parquet(file: File, options: CsvOptions) -> ParquetFile:
    try:
        with file.open() as stream:
            return _described(file, options, pq.ParquetFile(stream, buffer_size=2**20, **_READER))
    except pa.ArrowNotImplementedError as error:
        raise _unsupported(file, error) from None
    except pa.ArrowException as error:
        raise ContentError(
            f"{file.path} is damaged ({error}). Restore it, or leave it out."
        ) from None


def _described(file: File, options: CsvOptions, reader: Any) -> ParquetFile:
    schema, metadata = reader.schema_arrow, reader.metadata
    with parsing(f"The metadata of {file.path}"):
        index = (schema.pandas_metadata or {}).get("index_columns", [])
    declared = dict(file.schema or ())  # by a table's log, which may hide some stored columns
    fields = [f for f in schema if (f.name in declared if declared else f.name not in index)]
    for name, count in Counter(field.name for field in fields).most_common(1):
        if count > 1:
            raise ContentError(f"{file.path} has {count} columns named {name!r}. Rename them.")
    # Only the values tell text from dates that are stored as text, and from other bytes.
    sampled = [field.name for field in fields if _holds_text(field.type) or is_binary(field.type)]
    head = next(reader.iter_batches(_HEAD_ROWS, columns=sampled), None) if sampled else None
    needed = options.fitted.columns if options.fitted else ()
    kinds: dict[str, str | None] = {}
    binary, lists = [], _list_columns(reader, fields)
    dtypes, short = _dtypes(metadata, fields, options)
    for field in fields:
        name = field.name
        sample = head[name] if head and name in sampled else pa.nulls(0, field.type)
        if is_binary(field.type) and not (
            options.is_text(name) or name in needed or _is_text(sample)
        ):
            binary.append(name)
        elif holds_lists(field.type):
            kinds[name] = "lists"
        else:
            kinds[name] = "text" if options.is_text(name) else _kind(field, sample)
            if kinds[name] == "dates" and (zone := _zone(decode(field, sample, "dates"), name)):
                dtypes[name] = zoned_type(zone)

    folders = (part.partition("=") for part in file.below.split("/")[:-1])
    partition = {k: urllib.parse.unquote(v) for k, sign, v in folders if sign and k not in kinds}
    partition |= {
        name: NO_PARTITION for name in declared if name not in (*schema.names, *partition)
    }
    for name, value in partition.items():
        kind = "text" if options.is_text(name) else declared.get(name) or None
        constant = _partition_value(name, value, kind)
        kinds[name] = None if value == NO_PARTITION else kind_of(constant.columns[name])
        if kinds[name] == "numbers":
            whole = re.fullmatch(r"-?\d+", value)
            dtypes[name] = NULLABLE[narrowest_type([int(value)])] if whole else "float64"

    blocks, first, rows = [], 0, 0
    row_bytes = _row_bytes([field.name for field in fields], lists)
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows and (rows * row_bytes >= _BATCH_BYTES or group + 1 == metadata.num_row_groups):
            blocks.append((first, group + 1, rows))
            first, rows = group + 1, 0
    # pyarrow makes dictionaries from every encoding but the two DELTA ones.
    strings = [f.name for f in fields if is_string(f.type) and not pa.types.is_string_view(f.type)]
    dictionaries = frozenset(
        name
        for name, chunks in _chunks(metadata, strings).items()
        if not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)
    )
    text = {f.name for f in fields if _holds_text(f.type) and kinds[f.name] == "text"}
    described = kinds, tuple(blocks), partition, dictionaries, tuple(binary), dtypes, lists
    return ParquetFile(file, options, *described, frozenset(sampled) - text, short)


def _row_bytes(names: Collection[str], lists: Mapping[str, np.ndarray]) -> int:
    return sum(row_bytes_of(lists[name]) if name in lists else 8 for name in names)


def _list_columns(reader: Any, fields: list[Any]) -> dict[str, np.ndarray]:
    """Where the type does not fix the width, the first lists do."""
    found = {}
    for field in filter(lambda field: holds_lists(field.type), fields):
        batches = reader.iter_batches(_HEAD_LISTS, columns=[field.name], use_threads=False)
        lengths = (usual_length(batch[field.name]) for batch in batches)
        if width := usual_length(pa.nulls(0, field.type)) or next(filter(None, lengths), None):
            found[field.name] = np.empty((0, width), number_type(field.type))
    return found


def _kind(field: Any, sample: Any) -> str | None:
    try:
        column = decode(field, sample).columns[field.name]
    except ContentError:  # a type that cannot be read is an error only if it is asked for
        return None
    unknown = pa.types.is_null(field.type) or (is_string(field.type) and is_blank(column))
    return (
        None if unknown else "numbers" if pa.types.is_boolean(field.type) else kind_within(column)
    )


def _zone(dates: Table, name: str) -> str | None:
    if name in dates.zones or name not in dates.offsets:
        return dates.zones.get(name)
    return guess_zone(np.asarray(dates.columns[name]), dates.offsets[name]) or "UTC"


def _holds_text(of: Any) -> bool:
    return is_string(of.value_type if pa.types.is_dictionary(of) else of)


def _is_text(sample: Any) -> bool:
    """Impala and old versions of Spark write their text as bytes, and do not say so."""
    values = [value for value in getattr(sample, "storage", sample).to_pylist() if value]
    text = b"".join(values).decode(errors="replace")
    return bool(text) and not re.search("[\0-\x08\x0e-\x1f\x7f\ufffd]", text)


def _chunks(metadata: Any, names: list[str]) -> dict[str, list[Any]]:
    """What the footer says of these columns in each row group."""
    if not names:
        return {}
    places = {metadata.schema.column(i).path: i for i in range(metadata.num_columns)}
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    return {n: [group.column(places[n]) for group in groups] for n in names if n in places}


def _dtypes(metadata: Any, fields: list[Any], options: CsvOptions) -> tuple[dict[str, str], Any]:
    """Integers and booleans stay so, in NumPy's own types if the footer shows that none is null.

    Also gives the names of those that are short.
    """
    dtypes, whole, short = {}, {}, set()
    for field in fields:
        of = field.type
        if pa.types.is_integer(of) or pa.types.is_boolean(of) or getattr(of, "scale", 1) == 0:
            whole[field.name] = of
        elif pa.types.is_floating(of) or pa.types.is_decimal(of):
            dtypes[field.name] = "float64"
    for name, chunks in _chunks(metadata, list(whole)).items():
        of, known = whole[name], [chunk.statistics for chunk in chunks if chunk.statistics]
        dtypes[name] = {"bool": "boolean", "uint64": "UInt64"}.get(str(of), "Int64")
        ends = [int(end) for one in known if one.has_min_max for end in (one.min, one.max)]
        if pa.types.is_decimal(of):
            dtypes[name] = NULLABLE[narrowest_type(ends)]
        if of.bit_width < 64 or (len(known) == len(chunks) and max(map(abs, [0, *ends])) < LONG):
            short.add(name)
        full = sum(one.has_null_count and not one.null_count for one in known) == len(chunks)
        if full and not options.markers(name):
            dtypes[name] = NEVER_NULL.get(dtypes[name], dtypes[name])
    return dtypes, frozenset(short)


def _partition_value(name: str, value: str, kind: str | None) -> Table:
    """A table of one row."""
    if value == NO_PARTITION:
        return Table({name: blank(kind or "numbers", 1)})
    cell = Text(np.zeros(1, np.int32), np.array([value], object), untyped=kind != "text")
    kind = kind or ("numbers" if _FOLDER_NUMBER.fullmatch(value) else kind_within(cell))
    return Table({name: cell}) if kind == "text" else cast_column(name, cell, kind)


def _unsupported(file: File, error: Exception) -> ContentError:
    return ContentError(
        f"{file.path} uses a type or an encoding that this pyarrow does not support ({error}). "
        "Upgrade pyarrow, or choose other columns with columns=."
    )
