"""Parquet files in blocks: small row groups are joined, and large ones are read in batches."""

import contextlib
import re
import urllib.parse
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamrff.core.integers import LONG
from streamrff.core.nesting import parsing
from streamrff.core.table import (
    Table,
    Text,
    blank,
    cast_column,
    hstack_tables,
    is_blank,
    kind_of,
    kind_within,
    row_bytes_of,
)
from streamrff.inputs.files import NO_PARTITION, File
from streamrff.inputs.source import BLOCK_BYTES, ContentError
from streamrff.inputs.tables.arrow import check_names, decode, is_binary, is_plain, is_string
from streamrff.inputs.tables.lists import (
    RaggedError,
    as_matrix,
    holds_lists,
    number_type,
    usual_length,
)
from streamrff.inputs.tables.options import CsvOptions
from streamrff.inputs.tables.schema import Field, integer_type, zoned_type

# As writers of folders spell numbers. An identifier such as 12e3 is not one.
_FOLDER_NUMBER = re.compile(r"-?(\d+|\d+[eE][-+]\d+|(\d+\.\d*|\.\d+)([eE][-+]?\d+)?)", re.ASCII)


@dataclass(frozen=True)
class ParquetFile:
    file: File
    options: CsvOptions
    schema: dict[str, Field]
    blocks: tuple[tuple[int, int, int], ...]  # first row group, end, rows
    partition: dict[str, str]  # from folders named key=value
    dictionaries: frozenset[str]  # text that can be read as codes, without being spelt out
    is_empty = False  # one with no rows has no blocks
    warning = None

    @property
    def lengths(self) -> list[int | None]:
        return [rows for _, _, rows in self.blocks]

    @property
    def block_rows(self) -> int:
        return max((rows for _, _, rows in self.blocks), default=0)

    def read_bytes(self, names: Collection[str]) -> int:
        fields = [self.schema.get(name, Field(None)) for name in names]
        sizes = [row_bytes_of(field.no_rows) * self.block_rows for field in fields]
        # Each number of a list is read with two levels, and its buffers grow by doubling.
        copies = 6 if any(field.width for field in fields) else 3
        # Each column being read holds a compressed and a decoded page, usually of 1 MB.
        return copies * min(BLOCK_BYTES, sum(sizes)) + sum(min(2**21, 2 * n) for n in sizes)

    def sequential(self) -> "ParquetFile":
        return self

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        (first, end, _), start = self.blocks[block], sum(n for _, _, n in self.blocks[:block])
        stored = [name for name in kinds if name not in self.partition]
        rows = BLOCK_BYTES // sum(row_bytes_of(self.schema[name].no_rows) for name in kinds)
        rows = max(rows, 16 if any(self.schema[name].width for name in kinds) else 256)
        with parquet_reader(self.file, [n for n in stored if n in self.dictionaries]) as reader:
            # Plain numbers with no gaps need no decoding, which would cost as much as reading.
            plain = {field.name for field in reader.schema_arrow if is_plain(field)}
            plain = {n for n in plain if not (self.options.markers(n) or self.options.is_text(n))}
            for batch in reader.iter_batches(rows, range(first, end), stored, use_threads=False):
                arrays = zip(batch.schema.names, batch.columns, strict=True)
                columns = {n: a.to_numpy() for n, a in arrays if n in plain and not a.null_count}
                try:
                    rest = [self._column(batch, n, k) for n, k in kinds.items() if n not in columns]
                except RaggedError as error:
                    name, row, *lengths = error.args
                    raise RaggedError(name, start + row, *lengths, self.file.path) from None
                yield hstack_tables([Table(columns), *rest]).select(kinds)
                start += batch.num_rows

    def _column(self, batch: Any, name: str, kind: str | None) -> Table:
        field = self.schema[name]
        if name in self.partition:
            table = _partition_value(name, self.partition[name], kind or field.kind)
            table = table[np.zeros(batch.num_rows, np.intp)]
        elif field.width:
            table = Table({name: as_matrix(name, batch.column(name), field.width)})
        else:
            table = decode(batch.schema.field(name), batch.column(name), kind or field.kind)
        table = self.options.without_marked(table)
        if not self.options.is_text(name):
            return table
        if field.kind == "lists":
            raise ContentError(f"The column {name!r} holds lists. Leave it out of text=.")
        text = table.text(name)
        return Table({name: Text(text.codes, np.array([*map(str, text.values)], object))})


@contextlib.contextmanager
def parquet_reader(file: File, dictionaries: list[str] | None = None) -> Iterator[Any]:
    try:
        with pa.OSFile(file.path) if file.is_local else file.open() as stream:
            yield pq.ParquetFile(
                stream,
                read_dictionary=dictionaries,
                buffer_size=2**18 if file.is_local else 2**20,
                pre_buffer=False,
                # In nanoseconds, the old timestamps of Spark would wrap round after the year 2262.
                coerce_int96_timestamp_unit="us",
            )
    except pa.ArrowNotImplementedError as error:
        raise ContentError(
            f"{file.path} uses a type or an encoding that this pyarrow does not support ({error}). "
            "Upgrade pyarrow, or choose other columns with columns=."
        ) from None
    except pa.ArrowInvalid as error:
        raise ContentError(
            f"{file.path} is damaged ({error}). Restore it, or leave it out."
        ) from None


def open_parquet(file: File, options: CsvOptions) -> ParquetFile:
    declared = dict(file.schema or ())  # by a table's log, which may hide some stored columns
    with parquet_reader(file) as reader, parsing(f"The metadata of {file.path}"):
        stored, metadata = reader.schema_arrow, reader.metadata
        index = (stored.pandas_metadata or {}).get("index_columns", [])
        fields = [f for f in stored if (f.name in declared if declared else f.name not in index)]
        check_names([field.name for field in fields], file.path)
        groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
        places = {metadata.schema.column(i).path: i for i in range(metadata.num_columns)}
        # Only the values tell text from dates that are stored as text, and from other bytes.
        sampled = [f.name for f in fields if _holds_text(f.type) or is_binary(f.type)]
        head = next(reader.iter_batches(1024, columns=sampled), None) if sampled else None
        schema, dictionaries = {}, set()
        for field in fields:
            name, of = field.name, field.type
            chunks = (group.column(places[name]) for group in groups if name in places)
            if holds_lists(of):
                schema[name] = Field("lists", number_type(of).name, _list_width(reader, field))
            elif pa.types.is_integer(of) or pa.types.is_boolean(of) or getattr(of, "scale", 1) == 0:
                schema[name] = _whole_field(field, [c.statistics for c in chunks], options)
            else:
                sample = head[name] if head and name in sampled else pa.nulls(0, of)
                schema[name] = _other_field(field, sample, options)
            if options.is_text(name) and schema[name].kind != "lists":
                schema[name] = Field("text")
            # pyarrow makes dictionaries from every encoding but the two DELTA ones.
            can_code = is_string(of) and not pa.types.is_string_view(of)
            if can_code and not any("DELTA" in one for chunk in chunks for one in chunk.encodings):
                dictionaries.add(name)

    folders = (part.partition("=") for part in file.below.split("/")[:-1])
    partition = {k: urllib.parse.unquote(v) for k, sign, v in folders if sign and k not in schema}
    partition |= {name: NO_PARTITION for name in declared if name not in (*schema, *partition)}
    for name, value in partition.items():
        kind = "text" if options.is_text(name) else declared.get(name) or None
        kind = kind_of(_partition_value(name, value, kind).columns[name])
        dtype = integer_type([int(value)]) if re.fullmatch(r"-?\d+", value) else "float64"
        schema[name] = Field(
            None if value == NO_PARTITION else kind, dtype if kind == "numbers" else None
        )

    blocks, first, rows = [], 0, 0
    row_bytes = sum(row_bytes_of(schema[field.name].no_rows) for field in fields)
    for end, group in enumerate(groups, 1):
        rows += group.num_rows
        if rows and (rows * row_bytes >= BLOCK_BYTES or end == len(groups)):
            blocks.append((first, end, rows))
            first, rows = end, 0
    return ParquetFile(file, options, schema, tuple(blocks), partition, frozenset(dictionaries))


def _list_width(reader: Any, field: Any) -> int:
    """Where the type does not fix it, the first lists do."""
    batches = reader.iter_batches(64, columns=[field.name], use_threads=False)
    lengths = (usual_length(batch[field.name]) for batch in batches)
    return usual_length(pa.nulls(0, field.type)) or next(filter(None, lengths), 0)


def _whole_field(field: Any, statistics: list[Any], options: CsvOptions) -> Field:
    """Integers and booleans stay so, in NumPy's own types if the footer shows that none is null."""
    known, of = [*filter(None, statistics)], field.type
    ends = [int(end) for one in known if one.has_min_max for end in (one.min, one.max)]
    dtype = {"bool": "boolean", "uint64": "UInt64"}.get(str(of), "Int64")
    dtype = integer_type(ends) if pa.types.is_decimal(of) else dtype
    full = sum(one.has_null_count and not one.null_count for one in known) == len(statistics)
    if full and not options.markers(field.name):
        dtype = "bool" if dtype == "boolean" else dtype.lower()
    short = of.bit_width < 64 or (
        len(known) == len(statistics) and max(map(abs, [0, *ends])) < LONG
    )
    return Field("numbers", dtype, is_short=short)


def _other_field(field: Any, sample: Any, options: CsvOptions) -> Field:
    name, of = field.name, field.type
    if is_binary(of):  # Impala and old versions of Spark write their text so
        values = getattr(sample, "storage", sample).to_pylist()
        text = b"".join(filter(None, values)).decode(errors="replace")
        if not (name in options.needed or re.fullmatch("[^\0-\x08\x0e-\x1f\x7f\ufffd]+", text)):
            return Field(None, is_left_out=True)
    try:
        column = decode(field, sample).columns[name]
    except ContentError:  # a type that cannot be read is an error only if it is asked for
        return Field(None)
    kind = (
        None
        if pa.types.is_null(of) or (is_string(of) and is_blank(column))
        else kind_within(column)
    )
    found = Field(kind, is_inferred=is_binary(of) or (_holds_text(of) and kind != "text"))
    if kind == "dates":
        return replace(found, dtype=zoned_type(decode(field, sample, kind), name))
    return replace(found, dtype="float64") if kind == "numbers" else found


def _holds_text(of: Any) -> bool:
    return is_string(of.value_type if pa.types.is_dictionary(of) else of)


def _partition_value(name: str, value: str, kind: str | None) -> Table:
    """A table of one row."""
    if value == NO_PARTITION:
        return Table({name: blank(kind or "numbers", 1)})
    cell = Text(np.zeros(1, np.int32), np.array([value], object), untyped=kind != "text")
    kind = kind or ("numbers" if _FOLDER_NUMBER.fullmatch(value) else kind_within(cell))
    return Table({name: cell}) if kind == "text" else cast_column(name, cell, kind)
