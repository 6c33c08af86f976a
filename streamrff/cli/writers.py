"""Outputs are streams of Arrow tables, of which the first is empty and gives the types. They go
to CSV, Parquet or a Zarr array, and a failed write replaces nothing.
"""

import contextlib
import csv
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from streamrff.core.nesting import load_json
from streamrff.inputs.files import File
from streamrff.inputs.source import BLOCK_BYTES
from streamrff.inputs.tables.arrow import is_binary, is_string
from streamrff.storage.atomic import replacing

Tables = Iterator[pa.Table]

MARK = "streamrff_predictions"


def check_replaceable(file: File) -> None:
    if ending(file) not in (*_WRITERS, "nc"):
        raise ValueError(f"An output must end in .nc, .csv, .parquet or .zarr; got {file.name}.")
    if file.fs.isdir(file.path):
        root = file.child("zarr.json").path
        with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
            if MARK in load_json(file.fs.cat_file(root), root)["attributes"]:
                return
        raise ValueError(f"{file.path} is a folder that predict did not write. Use another path.")


def ending(file: File) -> str:
    return file.name.rpartition(".")[2].lower()


def write_tables(file: File, tables: Tables) -> None:
    with replacing(file.fs, file.path) as path:
        _WRITERS[ending(file)](File(file.fs, path), even_parts(tables))


def even_parts(tables: Tables, multiple: int = 1) -> Tables:
    """Whole chunks and row groups, however ragged the blocks. The last may be short or empty."""
    held, size = [], 0
    for table in tables:
        held.append(table)
        if (size := size + table.nbytes) >= BLOCK_BYTES:
            whole = pa.concat_tables(held)
            step = multiple * max(1, BLOCK_BYTES * len(whole) // size // multiple)
            end = len(whole) - len(whole) % step
            yield from (whole[start : start + step] for start in range(0, end, step))
            held, size = [whole[end:]], whole[end:].nbytes
    yield pa.concat_tables(held)


def as_arrow(values: np.ndarray) -> Any:
    """Each row of a matrix becomes a list, and objects become text."""
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(
            as_arrow(values.ravel()), math.prod(values.shape[1:])
        )
    if values.dtype.kind in "OU":
        return pa.array([None if value is None else str(value) for value in values], pa.string())
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))


def as_numpy(column: Any) -> np.ndarray:
    """For Zarr and NetCDF, whose text has no gaps."""
    if pa.types.is_nested(column.type):
        raise ValueError(f"A kept column of {column.type} needs .parquet.")
    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        raise ValueError("A kept column of whole numbers has gaps, which needs .parquet or .csv.")
    if (values := column.combine_chunks().to_numpy(zero_copy_only=False)).dtype != object:
        return values
    return np.array(["" if value is None else str(value) for value in values], "T")


def as_csv(table: pa.Table) -> bytes:
    """Without a header."""
    columns = [_inert(column.combine_chunks()) for column in table.columns]
    if len(columns) == 1 and is_string(columns[0].type):  # an empty line would be no row
        columns = [columns[0].fill_null("NA")]
    options = pyarrow.csv.WriteOptions(include_header=False)
    pyarrow.csv.write_csv(pa.table(columns, table.column_names), text := io.BytesIO(), options)
    return text.getvalue()


def zarr_store(file: File) -> Any:
    from zarr.storage import FsspecStore

    return file.path if file.is_local else FsspecStore.from_mapper(file.fs.get_mapper(file.path))


def growing_array(store: Any, first: np.ndarray, **options: Any) -> Any:
    """An empty Zarr array to append to, with chunks of the ``first`` part's shape."""
    import zarr

    return zarr.create_array(
        store,
        shape=(0, *first.shape[1:]),
        chunks=(max(1, len(first)), *first.shape[1:]),
        dtype=str if first.dtype.kind == "T" else first.dtype,
        # A chunk of zeros would otherwise be deleted, by a call that reads globs.
        config={"write_empty_chunks": True},
        **options,
    )


def _inert(values: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    values = getattr(values, "storage", values)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if not (is_string(values.type) or is_binary(values.type)):
        return values
    values = values.cast(pa.large_string())
    formula = pc.match_substring_regex(values, r"^(?:[\pZ\pC]*[=+\-@]|[\t\r])")
    number = pc.match_substring_regex(values, r"^[-+]?\d*\.?\d+([eE][-+]?\d+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.utf8_replace_slice(values, 0, 0, "'"), values)


def _write_csv(file: File, tables: Tables) -> None:
    with file.fs.open(file.path, "wb") as stream:
        for index, table in enumerate(tables):
            if not index:  # Arrow would quote every name
                names = _inert(pa.array(table.column_names)).to_pylist()
                csv.writer(header := io.StringIO(), lineterminator="\n").writerow(names)
                stream.write(header.getvalue().encode())
            stream.write(as_csv(table))


def _write_parquet(file: File, tables: Tables) -> None:
    with file.fs.open(file.path, "wb") as stream, contextlib.ExitStack() as stack:
        for index, table in enumerate(tables):
            if not index:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(stream, table.schema))
            writer.write_table(table)


def _write_zarr(file: File, tables: Tables) -> None:
    """One array: a vector for one column, and otherwise a matrix."""
    for index, table in enumerate(tables):
        columns = list(map(as_numpy, table.columns))
        if any(values.dtype.kind == "T" for values in columns) and len(columns) > 1:
            raise ValueError(
                "A Zarr array cannot hold labels beside numbers. "
                "Add --coords, or write .parquet or .csv."
            )
        values = np.stack(columns, axis=1) if len(columns) > 1 else columns[0]
        if not index:
            attributes = {MARK: True, "columns": table.column_names}
            array = growing_array(zarr_store(file), values, attributes=attributes)
        if len(values):
            array.append(values)


_WRITERS = {"csv": _write_csv, "parquet": _write_parquet, "zarr": _write_zarr}
