"""Any number of Parquet or CSV files as one source, with columns matched by name."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from streamrff.core.columns import match_name, names_rows
from streamrff.core.integers import narrowest_type, rounded_by_floats
from streamrff.core.notices import warn
from streamrff.core.table import Table, Text, blank, cast_column, concatenate_tables, side_by_side
from streamrff.core.zones import guess_zone, offsets_in
from streamrff.inputs.files import File, read_unchanged
from streamrff.inputs.source import ContentError, Layout, Piece, Read, Source
from streamrff.inputs.tables.arrow import NEVER_NULL, NULLABLE, to_frame, zoned_type
from streamrff.inputs.tables.csv import CsvFile
from streamrff.inputs.tables.csv_opening import open_csv
from streamrff.inputs.tables.options import MOST_COLUMNS, CsvOptions, Fitted
from streamrff.inputs.tables.parquet import ParquetFile, open_parquet

TableFile = CsvFile | ParquetFile
# A column has the first of these types that any file gives it.
_WIDEST = ("float64", "string", "UInt64", "uint64", "Int64", "int64", "boolean", "bool")


@dataclass(frozen=True, kw_only=True)
class TableSource(Source):
    files: tuple[TableFile, ...]
    first_blocks: np.ndarray  # of each file, and the end
    kinds: dict[str, str | None]
    given: dict[str, Any]  # the arguments of ``open``

    @property
    def options(self) -> dict[str, Any]:
        return self.given

    @cached_property
    def dtypes(self) -> dict[str, str]:
        """For pandas, where a column is not plain floats, dates with no zone, or text."""
        nullable, dtypes = {plain: of for of, plain in NEVER_NULL.items()}, {}
        for name, kind in self.kinds.items():
            found = [table.dtypes.get(name) for table in self.files]
            if kind == "dates" and (zoned := [of for of in found if of and of not in _WIDEST]):
                dtypes[name] = zoned[0]
            elif kind == "numbers" and (of := next((of for of in _WIDEST if of in found), None)):
                dtypes[name] = of if set(found) == {of} else nullable.get(of, of)
                # Much of NumPy and Dask fails on pd.NA, so only ids and long integers get it.
                short = all(name in getattr(table, "short", ()) for table in self.files)
                if dtypes[name] in ("Int64", "UInt64") and short and not names_rows(name):
                    dtypes[name] = "float64"
        return dtypes

    @property
    def origins(self) -> tuple[File, ...]:
        return tuple(table.file for table in self.files if not getattr(table, "is_empty", False))

    @property
    def list_columns(self) -> tuple[str, ...]:
        return tuple(name for name, kind in self.kinds.items() if kind == "lists")

    def pieces(self, blocks: range) -> list[Piece]:
        pieces: list[Piece] = []
        for block in blocks:
            table, inner = self._locate(block)
            present = {*table.kinds, *table.left_out}
            if absent := [name for name in self.kinds if name not in present]:
                raise ContentError(
                    f"{table.file.path} has no column {absent[0]!r}, which other files have. "
                    "Choose the shared ones with columns=, or leave the file out."
                )
            arguments = table.file, table.read, inner, self.kinds
            read = Read(self.name_of(block), read_unchanged, arguments)
            pieces.append((self.layout.start(block), read))
        return pieces

    def identity(self) -> Any:
        def options(table: TableFile) -> CsvOptions | None:
            heeded = isinstance(table, CsvFile) or table.options.text or table.options.na_values
            return dataclasses.replace(table.options, fitted=None) if heeded else None

        return [[table.file.stamp(), options(table)] for table in self.files]

    def name_of(self, block: int) -> str:
        table, inner = self._locate(block)
        return f"block {inner} of {table.file.path}"

    def select(self, kinds: dict[str, str | None]) -> "TableSource":
        kinds = {name: kind or self.kinds[name] for name, kind in kinds.items()}
        return dataclasses.replace(_source(self.files, kinds, self.given), layout=self.layout)

    def careful(self) -> "TableSource":
        return _source([table.careful() for table in self.files], self.kinds, self.given)

    def for_model(self, reading: Mapping[str, Any]) -> "TableSource":
        """These rows as a model would read their files: itself, if that makes no difference.

        It does if the model's own table had ``text`` or ``na_values`` that this one lacks, or if
        the model is to give outputs for rows that are known to have unreadable cells.
        """
        fitted, ours = CsvOptions.of({"fitted": reading}).fitted, self.files[0].options
        assert fitted is not None
        theirs, wanted = fitted.options, {name.strip().casefold() for name in fitted.columns}
        used = [name for name in self.kinds if name.strip().casefold() in wanted or not wanted]
        used = used if fitted.missing else list(self.kinds)  # with the target and the weights
        marked = [n for n in used if theirs.markers(n) is not None and ours.markers(n) is None]
        text = [n for n in used if theirs.is_text(n) and not ours.is_text(n)]
        worded = {name for table in self.files for name in getattr(table, "worded", ())}
        if not (marked or text or (fitted.missing and worded.intersection(used))):
            return self
        options = dataclasses.replace(
            ours,
            text=(*ours.text, *text),
            na_values=(*((n, theirs.markers(n) or ()) for n in marked), *(ours.na_values or ()))
            or None,
            fitted=fitted,
        )
        files = [_open(table.file, type(table), options) for table in self.files]
        kinds = self.kinds | {name: _kind_among(files, name) for name in (*marked, *text)}
        return _source(files, kinds, self.given)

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
    options = CsvOptions.of(arguments)
    if kind != "csv" and (options.header is not None or options.delimiter or options.encoding):
        raise ValueError(
            f"header=, delimiter= and encoding= are for CSV, and {files[0].path} is Parquet."
        )

    reader = CsvFile if kind == "csv" else ParquetFile
    with ThreadPoolExecutor(min(8, len(files))) as pool:
        tables = list(pool.map(lambda file: _open(file, reader, options), files))
    tables = [table for table in tables if table.n_blocks] or tables[:1]
    names = dict.fromkeys(name for table in tables for name in table.kinds)
    kinds = {name: _kind_among(tables, name) for name in names}
    if not 0 < len(kinds) <= MOST_COLUMNS:
        raise ValueError(
            f"{files[0].path} has {len(kinds):,} columns that can be read, and a table may have 1 "
            f"to {MOST_COLUMNS:,}. Store wider data as a Zarr array."
        )
    left_out = (name for table in tables for name in table.left_out if kind != "csv")
    binary = dict.fromkeys(name for name in left_out if name not in kinds)
    options.check_names([*kinds, *binary])
    source = _source(tables, kinds, options.given)
    if columns is not None or exclude:
        known = [*kinds, *binary]
        unwanted = {match_name(str(name), known) for name in exclude}
        named = known if columns is None else [match_name(str(name), known) for name in columns]
        chosen = dict.fromkeys(name for name in named if name not in unwanted)
        if exclude and not chosen:
            raise ValueError("exclude= leaves no columns. Name fewer.")
        binary = {name: None for name in binary if name in chosen}
        if not (kept := {name: None for name in chosen if name not in binary}):
            raise ValueError(f"{list(chosen)} hold only binary data, which is not supported.")
        source = source.select(dict(kept))
    if binary and not options.fitted:
        warn(
            f"Left out, as binary data is not supported: {', '.join(map(repr, binary))} of "
            f"{files[0].path}. To read such a column as categories, name it in text=."
        )
    _check_widths(tables, options.fitted.columns if options.fitted else source.kinds)
    _warn_of_doubts(tables, options.fitted.columns if options.fitted else source.kinds)
    return source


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
    stated = source.given.get("decimal")  # and not the one that the file's numbers showed
    options = dataclasses.replace(opened, decimal=stated, fitted=fitted, row_by_row=True)
    tables = [_open(table.file, CsvFile, options) for table in source.files]
    chosen = dict.fromkeys(tables[0].kinds if kinds else source.kinds)
    return _source(tables, chosen, source.given)


def read_frame(source: Any, block: int) -> Any:
    """A block as pandas. A frame has no place for what was unreadable, so that is told here."""
    ((_, read),) = source.pieces(range(block, block + 1))
    with _naming(read.name):
        parts = [*read.function(*read.arguments)]
    for_model = source.files[0].options.for_outputs
    if for_model and parts:  # it casts for itself
        table, dtypes = concatenate_tables(parts), {}
    else:  # the empty table holds the block to the frame's types
        table = concatenate_tables([_empty(source), *(_typed(p, source.kinds) for p in parts)])
        dtypes = dict(source.dtypes)
    if table.unreadable:
        _tell_of_words(table, source, read.name)
    for name in table.columns:
        integers = table.long_integers(name) if dtypes.get(name, "float64") == "float64" else None
        if integers is None or not rounded_by_floats(integers):
            continue
        if not (source.layout.n_blocks == 1 or for_model):
            raise ContentError(
                f"The column {name!r} of {read.name} has whole numbers that floats would round, "
                "though it was opened as floats. Name it in text= to keep every digit."
            )
        dtypes[name] = NULLABLE[narrowest_type(integers)]
    if not for_model:
        return to_frame(table, dtypes)
    for name, offsets in table.offsets.items():
        times = np.asarray(table.columns[name])
        zone = table.zones.get(name) or guess_zone(times, offsets) or "UTC"
        own = name in table.zones or (offsets_in(zone, times) == offsets)[~np.isnat(times)].all()
        if own:
            dtypes[name] = zoned_type(zone)
        else:  # no one zone has these clocks, but text does
            table = dataclasses.replace(table, columns=table.columns | {name: table.text(name)})
    return to_frame(table, dtypes)


def empty_frame(source: Any) -> Any:
    return to_frame(_empty(source), {} if source.files[0].options.for_outputs else source.dtypes)


def _typed(table: Table, kinds: Mapping[str, str | None]) -> Table:
    """With untyped columns, such as booleans with gaps, as the kinds that they were opened as."""
    cast = (
        cast_column(name, column, str(kinds[name]))
        for name, column in table.columns.items()
        if isinstance(column, Text) and column.untyped and kinds[name] in ("numbers", "dates")
    )
    return side_by_side([table, *cast])


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """A decompressor's error does not say which of many files it met."""
    try:
        yield
    except (OSError, EOFError, pa.ArrowException) as error:
        error.add_note(f"This happened in {place}.")
        raise


def _open(file: File, reader: type, options: CsvOptions) -> TableFile:
    with _naming(file.path), file.unchanged():
        return open_csv(file, options) if reader is CsvFile else open_parquet(file, options)


def _kind_among(tables: Sequence[TableFile], name: str) -> str | None:
    kinds = [table.kinds.get(name) for table in tables]
    return "text" if "text" in kinds else next(filter(None, kinds), None)


def _check_widths(tables: Sequence[TableFile], used: Collection[str]) -> None:
    first: dict[str, tuple[int, str]] = {}
    for table in tables:
        for name, lists in getattr(table, "lists", {}).items():
            width, path = first.setdefault(name, (lists.shape[1], table.file.path))
            if name in used and width != lists.shape[1]:
                raise ContentError(
                    f"The lists of the column {name!r} differ in length: the first rows of "
                    f"{table.file.path} have {lists.shape[1]} numbers, and those of {path} have "
                    f"{width}. Give them one length, or leave the column or the file out."
                )


def _warn_of_doubts(tables: Sequence[TableFile], used: Collection[str]) -> None:
    """Once for each column, and once for the layout, however many files are alike."""
    doubts = {name: text for t in reversed(tables) for name, text in getattr(t, "doubts", ())}
    for name, text in doubts.items():
        if name is None or name in used:
            warn(text)


def _tell_of_words(table: Table, source: TableSource, place: str) -> None:
    def described(name: str, cells: Text) -> str:
        found = cells.values[cells.codes[cells.codes >= 0]]
        examples = ", ".join(repr(str(word)[:40]) for word in list(dict.fromkeys(found))[:3])
        return f"{name!r} has {examples} in {len(found):,} of {len(table):,} rows"

    listed = "; ".join(described(*item) for item in table.unreadable.items())
    problem = f"In {place}, columns of numbers or dates hold other text: {listed}."
    if source.files[0].options.for_outputs in ("impute", "drop"):
        warn(f"{problem} Those cells were taken as gaps. If they are, name them in na_values=.")
        return
    raise ContentError(
        f"{problem} Name those words in na_values= to make them gaps, or the columns in text= to "
        "read them as categories. A model with missing='impute' or missing='drop' that is given "
        "the path takes them as gaps."
    )


def _empty(source: TableSource) -> Table:
    return _no_rows(source.files, source.kinds)


def _no_rows(files: Sequence[TableFile], kinds: dict[str, str | None]) -> Table:
    columns = {name: blank(kind or "numbers", 0) for name, kind in kinds.items()}
    for table in files:
        for name, lists in getattr(table, "lists", {}).items():
            if kinds.get(name) == "lists":
                columns[name] = lists.astype(np.result_type(lists, np.asarray(columns[name])))
    return Table(columns)


def _source(
    files: Sequence[TableFile], kinds: dict[str, str | None], given: dict[str, Any]
) -> TableSource:
    lengths = [table.length_of(i) for table in files for i in range(table.n_blocks)]
    typical = max(1, round(np.mean([table.block_rows for table in files])))
    known, empty = None not in lengths, _no_rows(files, kinds)
    return TableSource(
        files=tuple(files),
        first_blocks=np.cumsum([0, *(table.n_blocks for table in files)]),
        kinds=kinds,
        given=given,
        columns=tuple(kinds),
        layout=Layout.of(lengths) if known else Layout(len(lengths), typical),  # type: ignore[arg-type]
        row_shape=(empty.width,),
        row_bytes=empty.row_bytes,
        read_bytes=max(table.read_bytes(kinds) for table in files),
        block_seconds=2e-3 + typical * empty.width * (1e-8 if known else 5e-8),
    )
