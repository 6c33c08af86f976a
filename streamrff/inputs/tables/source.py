"""Any number of Parquet or CSV files as one source, with columns matched by name."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamrff.core.columns import match_name
from streamrff.core.notices import warn
from streamrff.core.table import Table
from streamrff.inputs.files import File
from streamrff.inputs.source import ContentError, Layout, Piece, Read, Source
from streamrff.inputs.tables.csv import CsvFile, open_csv
from streamrff.inputs.tables.options import CsvOptions, Fitted
from streamrff.inputs.tables.parquet import ParquetFile, open_parquet
from streamrff.inputs.tables.schema import Field, check_width, common_field

TableFile = CsvFile | ParquetFile


@dataclass(frozen=True, kw_only=True)
class TableSource(Source):
    files: tuple[TableFile, ...]
    first_blocks: np.ndarray  # of each file, and the end
    schema: dict[str, Field]
    given: dict[str, Any]  # the arguments of ``open``

    @property
    def options(self) -> dict[str, Any]:
        return self.given

    @property
    def kinds(self) -> dict[str, str | None]:
        return {name: field.kind for name, field in self.schema.items()}

    @property
    def origins(self) -> tuple[File, ...]:
        return tuple(table.file for table in self.files if not table.is_empty)

    @property
    def list_columns(self) -> tuple[str, ...]:
        return tuple(name for name, field in self.schema.items() if field.kind == "lists")

    def pieces(self, blocks: range) -> list[Piece]:
        pieces: list[Piece] = []
        for block in blocks:
            table, inner = self._locate(block)
            if absent := [name for name in self.schema if name not in table.schema]:
                raise ContentError(
                    f"{table.file.path} has no column {absent[0]!r}, which other files have. "
                    "Choose the shared ones with columns=, or leave the file out."
                )
            read = Read(self.name_of(block), _read, (table, inner, self.kinds))
            pieces.append((self.layout.start(block), read))
        return pieces

    def identity(self) -> Any:
        def options(table: TableFile) -> CsvOptions | None:
            heeded = isinstance(table, CsvFile) or table.options.text or table.options.na_values
            return replace(table.options, fitted=None) if heeded else None

        return [[table.file.stamp(), options(table)] for table in self.files]

    def name_of(self, block: int) -> str:
        table, inner = self._locate(block)
        return f"block {inner} of {table.file.path}"

    def select(self, kinds: dict[str, str | None]) -> "TableSource":
        schema = {name: self.schema[name] for name in kinds}
        schema |= {
            name: Field(k) for name, k in kinds.items() if k not in (None, schema[name].kind)
        }
        return replace(_source(self.files, schema, self.given), layout=self.layout)

    def sequential(self) -> "TableSource":
        return _source([table.sequential() for table in self.files], self.schema, self.given)

    def for_model(self, reading: Mapping[str, Any]) -> "TableSource":
        """These rows as a model would read their files: itself, if that makes no difference.

        It does if the model's own table had ``text`` or ``na_values`` that this one lacks, or if
        the model is to give outputs for rows that are known to have unreadable cells.
        """
        model, ours = CsvOptions.of({"fitted": reading}), self.files[0].options
        # Where it gives no outputs, it also reads the target and the weights.
        wanted = {name.strip().casefold() for name in model.needed if model.for_outputs}
        used = [name for name in self.schema if name.strip().casefold() in wanted or not wanted]
        marked = [n for n in used if model.markers(n) is not None and ours.markers(n) is None]
        text = [n for n in used if model.is_text(n) and not ours.is_text(n)]
        if not (
            marked or text or (model.for_outputs and any(self.schema[n].has_words for n in used))
        ):
            return self
        markers = (*((name, model.markers(name) or ()) for name in marked), *(ours.na_values or ()))
        options = replace(ours, text=(*ours.text, *text), na_values=markers or None)
        files, schema = self.reopened(replace(options, fitted=model.fitted))
        return _source(files, self.schema | {n: schema[n] for n in (*marked, *text)}, self.given)

    def reopened(self, options: CsvOptions) -> tuple[list[TableFile], dict[str, Field]]:
        is_csv = isinstance(self.files[0], CsvFile)
        return _open([table.file for table in self.files], options, is_csv=is_csv)

    def _locate(self, block: int) -> tuple[TableFile, int]:
        index = int(np.searchsorted(self.first_blocks, block, side="right")) - 1
        return self.files[index], block - int(self.first_blocks[index])


def table_source(
    kind: str,
    files: Sequence[File],
    arguments: Mapping[str, Any],
    columns: Any = None,
    exclude: Sequence[Any] = (),
) -> TableSource:
    """``arguments`` are those of ``open``. Warns of whatever it doubts about the chosen columns."""
    options, path = CsvOptions.of(arguments), files[0].path
    if kind != "csv" and (options.header is not None or options.delimiter or options.encoding):
        raise ValueError(f"header=, delimiter= and encoding= are for CSV, and {path} is Parquet.")
    tables, schema = _open(files, options, is_csv=kind == "csv")
    check_width(sum(not field.is_left_out for field in schema.values()), path)
    options.check_names([*schema])
    unwanted = {match_name(str(name), schema) for name in exclude}
    named = schema if columns is None else [match_name(str(name), schema) for name in columns]
    chosen = {name: schema[name] for name in named if name not in unwanted}
    left_out = [name for name, field in chosen.items() if field.is_left_out]
    if left_out and kind != "csv" and not options.fitted:
        warn(
            f"Left out, as binary data is not supported: {', '.join(map(repr, left_out))} of "
            f"{path}. To read such a column as categories, name it in text=."
        )
    if not (chosen := {name: field for name, field in chosen.items() if not field.is_left_out}):
        raise ValueError("columns= or exclude= leaves no columns that can be read. Choose others.")
    used = {name: f for name, f in chosen.items() if name in options.needed or not options.fitted}
    for name in (name for name, field in used.items() if field.width):
        widths = {t.schema[name].width: t.file.path for t in tables if name in t.schema}
        if len(listed := [f"those of {p} have {n} numbers" for n, p in widths.items() if n]) > 1:
            raise ContentError(
                f"The lists of the column {name!r} differ in length: {', and '.join(listed)}. Give "
                "them one length, or leave the column or the file out."
            )
    layout = next((table.warning for table in tables if table.warning), None)
    for warning in filter(None, [layout, *(field.warning for field in used.values())]):
        warn(warning)
    return _source(tables, chosen, options.given)


def row_by_row(source: Source, kinds: Mapping[str, str] | None) -> Source:
    """The same rows, read so that none has a say in how another is. ``kinds`` are a model's.

    A CSV file's layout then comes from its line of names alone. What that and the options leave
    open, such as whether 01/02/2024 is in January, is an error and is not looked up in other rows.
    """
    if not isinstance(source, TableSource):
        return source
    if isinstance(source.files[0], ParquetFile):  # with no model's kinds, all are numbers
        plain = {n: "lists" if k == "lists" else "numbers" for n, k in source.kinds.items()}
        return source if kinds else source.select(dict(plain))
    opened = source.files[0].options
    fitted = Fitted(opened.fallback, tuple(kinds or ()), None)
    tables, schema = source.reopened(replace(opened, fitted=fitted, row_by_row=True))
    names = [name for name in schema if not schema[name].is_left_out] if kinds else source.schema
    return _source(tables, dict.fromkeys(names, Field(None)), source.given)


@contextlib.contextmanager
def _reading(file: File) -> Iterator[None]:
    """A decompressor's error does not say which of many files it met."""
    try:
        with file.unchanged():
            yield
    except (OSError, EOFError, pa.ArrowException) as error:
        error.add_note(f"This happened in {file.path}.")
        raise


def _read(table: TableFile, block: int, kinds: dict[str, str | None]) -> Iterator[Table]:
    table.file.check()
    with _reading(table.file):
        yield from table.read(block, kinds)


def _open(
    files: Sequence[File], options: CsvOptions, *, is_csv: bool
) -> tuple[list[TableFile], dict[str, Field]]:
    """Those that have rows, and the schema of them all."""

    def opened(file: File) -> TableFile:
        with _reading(file):
            return open_csv(file, options) if is_csv else open_parquet(file, options)

    with ThreadPoolExecutor(min(8, len(files))) as pool:
        tables = list(pool.map(opened, files))
    tables = [table for table in tables if table.lengths] or tables[:1]
    names = dict.fromkeys(name for table in tables for name in table.schema)
    return tables, {
        n: common_field(n, [t.schema[n] for t in tables if n in t.schema]) for n in names
    }


def _source(
    files: Sequence[TableFile], schema: dict[str, Field], given: dict[str, Any]
) -> TableSource:
    lengths: list[Any] = [length for table in files for length in table.lengths]
    typical = max(1, round(np.mean([table.block_rows for table in files])))
    known, empty = None not in lengths, Table({n: field.no_rows for n, field in schema.items()})
    return TableSource(
        files=tuple(files),
        first_blocks=np.cumsum([0, *(len(table.lengths) for table in files)]),
        schema=schema,
        given=given,
        columns=tuple(schema),
        layout=Layout.of(lengths) if known else Layout(len(lengths), typical),
        row_shape=(empty.width,),
        row_bytes=empty.row_bytes,
        read_bytes=max(table.read_bytes(schema) for table in files),
        block_seconds=2e-3 + typical * empty.width * (1e-8 if known else 5e-8),
    )
