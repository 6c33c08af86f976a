"""Parquet files in blocks of row groups, streamed a batch at a time."""

import urllib.parse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamrff.core.table import Table, Text, is_blank, kind_of
from streamrff.inputs.arrow import from_arrow, to_column
from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError

# Small row groups are joined up to this size, and large ones are read this much at a time.
_BATCH_BYTES = 2**23
# Each column being read holds a compressed and a decoded page, usually of 1 MB.
_PAGE_BYTES = 2**21


@dataclass(frozen=True)
class ParquetFile:
    file: File
    kinds: dict[str, str | None]
    blocks: tuple[tuple[int, int, int], ...]  # first row group, end, rows
    partition: dict[str, str]  # from folders named key=value
    strings: frozenset[str]

    @property
    def n_blocks(self) -> int:
        return len(self.blocks)

    @property
    def block_rows(self) -> int:
        return max((rows for _, _, rows in self.blocks), default=0)

    def length_of(self, block: int) -> int:
        return self.blocks[block][2]

    def read_bytes(self, n_columns: int) -> int:
        column = 8 * self.block_rows
        return min(3 * _BATCH_BYTES, 3 * n_columns * column) + n_columns * min(
            _PAGE_BYTES, 2 * column
        )

    def careful(self) -> "ParquetFile":
        return self

    def read(self, block: int, kinds: Mapping[str, str | None]) -> Iterator[Table]:
        first, end, _ = self.blocks[block]
        stored = [name for name in kinds if name not in self.partition]
        hints = {name: kinds[name] or self.kinds[name] for name in kinds}
        with pa.OSFile(self.file.path) if self.file.is_local else self.file.open() as stream:
            reader = pq.ParquetFile(
                stream,
                read_dictionary=[name for name in stored if name in self.strings],
                buffer_size=2**18 if self.file.is_local else 2**20,
                pre_buffer=False,
            )
            rows = max(256, _BATCH_BYTES // (8 * len(kinds)))
            for batch in reader.iter_batches(rows, range(first, end), stored, use_threads=False):
                columns = from_arrow(batch.select(stored), hints).columns
                for name in kinds.keys() - stored:
                    columns[name] = _constant(self.partition[name], hints[name], batch.num_rows)
                yield Table({name: columns[name] for name in kinds})


def open_parquet(file: File) -> ParquetFile:
    try:
        with file.open() as stream:
            reader = pq.ParquetFile(stream)
            schema, metadata = reader.schema_arrow, reader.metadata
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            fields = [field for field in schema if field.name not in index]
            strings = [field.name for field in fields if _is_string(field.type)]
            # Only the values tell text from dates that are stored as text.
            head = next(reader.iter_batches(1024, columns=strings), None) if strings else None
    except pa.ArrowException as error:
        raise ContentError(
            f"{file.path} is damaged ({error}). Restore it, or leave it out."
        ) from None
    kinds: dict[str, str | None] = {}
    for field in fields:
        sample = head[field.name] if head and field.name in strings else pa.array([], field.type)
        column = None if pa.types.is_nested(field.type) else to_column(field.name, sample)
        unknown = (
            column is None
            or pa.types.is_null(field.type)
            or (field.name in strings and is_blank(column))
        )
        kinds[field.name] = None if unknown or column is None else kind_of(column)

    folders = (part.partition("=") for part in file.below.split("/")[:-1])
    partition = {k: urllib.parse.unquote(v) for k, sign, v in folders if sign and k not in kinds}
    kinds |= {name: _partition_kind(value) for name, value in partition.items()}

    blocks, first, rows = [], 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows and (
            8 * rows * len(fields) >= _BATCH_BYTES or group + 1 == metadata.num_row_groups
        ):
            blocks.append((first, group + 1, rows))
            first, rows = group + 1, 0
    return ParquetFile(file, kinds, tuple(blocks), partition, frozenset(strings))


def _is_string(of: pa.DataType) -> bool:
    return pa.types.is_string(of) or pa.types.is_large_string(of)


def _partition_kind(value: str) -> str | None:
    if value == "__HIVE_DEFAULT_PARTITION__":
        return None
    if value.lstrip("-").replace(".", "", 1).isdigit():
        return "numbers"
    return kind_of(to_column("", pa.array([value])))


def _constant(value: str, kind: str | None, length: int) -> np.ndarray | Text:
    own = _partition_kind(value)
    if own is None or own == kind == "numbers":
        return np.full(length, np.nan if own is None else float(value))
    return to_column("", pa.array([value]), kind)[np.zeros(length, np.intp)]
