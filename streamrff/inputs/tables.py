"""Any number of Parquet or CSV files as one source, with columns matched by name."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.table import Table, blank, concatenate_tables
from streamrff.inputs.arrow import to_frame
from streamrff.inputs.csv import CsvFile, CsvOptions, open_csv
from streamrff.inputs.files import File
from streamrff.inputs.parquet import ParquetFile, open_parquet
from streamrff.inputs.source import ContentError, Layout, Piece, Read, Source

TableFile = CsvFile | ParquetFile
MOST_COLUMNS = 100_000


@dataclass(frozen=True, kw_only=True)
class TableSource(Source):
    files: tuple[TableFile, ...]
    first_blocks: np.ndarray  # of each file, and the end
    kinds: dict[str, str | None]

    def pieces(self, blocks: range) -> list[Piece]:
        pieces: list[Piece] = []
        for block in blocks:
            table, inner = self._locate(block)
            if absent := [name for name in self.kinds if name not in table.kinds]:
                raise ContentError(
                    f"{table.file.path} has no column {absent[0]!r}, which other files have. "
                    "Choose the shared ones with columns=, or leave the file out."
                )
            read = Read(self.name_of(block), table.read, (inner, self.kinds))
            pieces.append((self.layout.start(block), read))
        return pieces

    def identity(self) -> Any:
        return [[table.file.stamp(), getattr(table, "options", None)] for table in self.files]

    def name_of(self, block: int) -> str:
        table, inner = self._locate(block)
        return f"block {inner} of {table.file.path}"

    def select(self, kinds: dict[str, str | None]) -> "TableSource":
        chosen = _source(
            self.files, {name: kind or self.kinds[name] for name, kind in kinds.items()}
        )
        return dataclasses.replace(chosen, layout=self.layout)

    def careful(self) -> "TableSource":
        return _source([table.careful() for table in self.files], self.kinds)

    def _locate(self, block: int) -> tuple[TableFile, int]:
        index = int(np.searchsorted(self.first_blocks, block, side="right")) - 1
        return self.files[index], block - int(self.first_blocks[index])


def table_source(kind: str, files: Sequence[File], csv: dict[str, Any]) -> TableSource:
    options = CsvOptions(**csv)
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {options.decimal!r}.")

    def opened(file: File) -> TableFile:
        return open_csv(file, options) if kind == "csv" else open_parquet(file)

    with ThreadPoolExecutor(min(8, len(files))) as pool:
        tables = list(pool.map(opened, files))
    tables = [table for table in tables if table.n_blocks] or tables[:1]
    kinds: dict[str, str | None] = {}
    for table in tables:
        for name, own in table.kinds.items():
            kinds[name] = own if own == "text" else kinds.get(name) or own
    if not 0 < len(kinds) <= MOST_COLUMNS:
        raise ValueError(
            f"{files[0].path} has {len(kinds):,} columns, and a table may have 1 to "
            f"{MOST_COLUMNS:,}. Store wider data as a Zarr array."
        )
    return _source(tables, kinds)


def read_block(source: Any, block: int) -> Table:
    ((_, read),) = source.pieces(range(block, block + 1))
    return concatenate_tables([_empty(source), *read.function(*read.arguments)])


def empty_frame(source: Any) -> Any:
    return to_frame(_empty(source))


def _empty(source: TableSource) -> Table:
    return Table({name: blank(kind or "numbers", 0) for name, kind in source.kinds.items()})


def _source(files: Sequence[TableFile], kinds: dict[str, str | None]) -> TableSource:
    lengths = [table.length_of(i) for table in files for i in range(table.n_blocks)]
    width, typical = len(kinds), max(1, round(np.mean([table.block_rows for table in files])))
    known = None not in lengths
    return TableSource(
        files=tuple(files),
        first_blocks=np.cumsum([0, *(table.n_blocks for table in files)]),
        kinds=kinds,
        columns=tuple(kinds),
        layout=Layout.of(lengths) if known else Layout(len(lengths), typical),  # type: ignore[arg-type]
        row_shape=(width,),
        row_bytes=8 * width,
        read_bytes=max(table.read_bytes(width) for table in files),
        block_seconds=2e-3 + typical * width * (1e-8 if known else 5e-8),
    )
