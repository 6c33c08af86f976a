"""Columns of output, written in order to CSV, Parquet or Zarr. A failed write replaces nothing."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.cli.publishing import drafted
from streamrff.core.nesting import load_json
from streamrff.inputs.files import File
from streamrff.inputs.tables.arrow import is_binary, is_string

Columns = dict[str, Any]  # NumPy arrays, or Arrow ones for the columns of --keep

MARK = "streamrff_predictions"
_PART_VALUES, _PART_BYTES = 2**20, 2**26
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")


def check_replaceable(file: File) -> None:
    if ending(file) not in (*_WRITERS, "nc"):
        raise ValueError(f"An output must end in .nc, .csv, .parquet or .zarr; got {file.name}.")
    if file.fs.isdir(file.path):
        root = file.child("zarr.json").path
        with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
            if MARK in load_json(file.fs.cat_file(root), root)["attributes"]:
                return
        raise ValueError(f"{file.path} is a folder that predict did not write. Use another path.")


def write_columns(file: File, parts: Iterator[Columns]) -> int:
    """Returns the number of rows."""
    with drafted(file) as draft:
        return _WRITERS[ending(file)](draft, _in_even_parts(parts))


def ending(file: File) -> str:
    return file.name.rpartition(".")[2].lower()


def _in_even_parts(parts: Iterator[Columns]) -> Iterator[Columns]:
    """Whole chunks and row groups, however ragged the blocks. The last may be short or empty."""
    held: list[Columns] = []
    count = kept_bytes = 0
    for part in parts:
        size = max(1, _PART_VALUES // len(part))
        held.append(part)
        count += len(next(iter(part.values())))
        kept_bytes += sum(v.nbytes for v in part.values() if not isinstance(v, np.ndarray))
        if count and kept_bytes > _PART_BYTES:  # a kept column may hold long texts, or lists
            size, kept_bytes = min(size, count), 0
        while count >= size:
            whole = _joined(held)
            yield {name: values[:size] for name, values in whole.items()}
            held, count = [{name: values[size:] for name, values in whole.items()}], count - size
    yield _joined(held)


def in_parts_of(size: int, parts: Iterator[Columns]) -> Iterator[Columns]:
    """Of exactly so many rows, but for the last, which is not empty."""
    held: list[Columns] = []
    count = 0
    for part in parts:
        held.append(part)
        count += len(next(iter(part.values())))
        if count >= size:
            whole, end = _joined(held), count - count % size
            for start in range(0, end, size):
                yield {name: values[start : start + size] for name, values in whole.items()}
            held, count = [{name: values[end:] for name, values in whole.items()}], count - end
    if count:
        yield _joined(held)


def zarr_store(file: File) -> Any:
    from zarr.storage import FsspecStore

    return file.path if file.is_local else FsspecStore.from_mapper(file.fs.get_mapper(file.path))


def _joined(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {
        name: (np.concatenate if isinstance(first, np.ndarray) else pa.concat_arrays)(
            [part[name] for part in parts]
        )
        for name, first in parts[0].items()
    }


def _as_text(values: np.ndarray, gap: str | None) -> list[str | None]:
    return [gap if value is None else str(value) for value in values]


def _inert(text: Any) -> str:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def as_csv_column(values: Any) -> Any:
    """An Arrow column in a type that CSV can hold, with ``_inert`` text."""
    values = getattr(values, "storage", values)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if not (is_string(values.type) or is_binary(values.type)):
        return values
    values = values.cast(pa.large_string())
    formula = pc.match_substring_regex(values, r"^(?:[\pZ\pC]*[=+\-@]|[\t\r])")
    number = pc.match_substring_regex(values, f"^(?:{_NUMBER.pattern})$")
    return pc.if_else(pc.and_not(formula, number), pc.utf8_replace_slice(values, 0, 0, "'"), values)


def _write_csv(file: File, parts: Iterator[Columns]) -> int:
    import pyarrow.csv

    def column(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return as_csv_column(values)
        if values.dtype.kind not in "OU":
            return pa.array(values)
        return pa.array([_inert(text) for text in _as_text(values, "NA")], pa.string())

    count = 0
    with file.fs.open(file.path, "wb") as stream:
        for index, part in enumerate(parts):
            if not index:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(map(_inert, part))
                stream.write(header.getvalue().encode())
            table, buffer = (
                pa.table({n: column(v) for n, v in part.items()}),
                pa.BufferOutputStream(),
            )
            pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=False))
            stream.write(buffer.getvalue().to_pybytes())
            count += len(table)
    return count


def _write_parquet(file: File, parts: Iterator[Columns]) -> int:
    import pyarrow.parquet as pq

    def column(values: Any) -> Any:
        text = isinstance(values, np.ndarray) and values.dtype.kind in "OU"
        return pa.array(_as_text(values, None), pa.string()) if text else values

    count, writer = 0, None
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(file.fs.open(file.path, "wb"))
        for part in parts:
            table = pa.table({name: column(values) for name, values in part.items()})
            writer = writer or stack.enter_context(pq.ParquetWriter(stream, table.schema))
            writer.write_table(table)
            count += len(table)
    return count


def _write_zarr(file: File, parts: Iterator[Columns]) -> int:
    """One array: a vector for one column, and otherwise a matrix."""
    import zarr

    store, array = zarr_store(file), None
    for part in parts:
        text = any(values.dtype.kind in "OU" for values in part.values())
        if text and len(part) > 1:
            raise ValueError(
                "A Zarr array cannot hold labels beside numbers. "
                "Add --coords, or write .parquet or .csv."
            )
        columns = [np.array(_as_text(v, ""), "T") if text else v for v in part.values()]
        values = np.stack(columns, axis=1) if len(part) > 1 else columns[0]
        if array is None:
            array = zarr.create_array(
                store,
                shape=(0, *values.shape[1:]),
                chunks=(max(1, len(values)), *values.shape[1:]),
                dtype=str if text else values.dtype,
                attributes={MARK: True, "columns": list(part)},
                # A chunk of zeros would otherwise be deleted, by a call that reads globs.
                config={"write_empty_chunks": True},
            )
        if len(values):
            array.append(values)
    return 0 if array is None else array.shape[0]


_WRITERS = {"csv": _write_csv, "parquet": _write_parquet, "zarr": _write_zarr}
