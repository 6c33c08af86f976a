"""Rows that are already in this process: NumPy arrays, lists and data frames."""

import dataclasses
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.columns import match_name
from streamrff.core.integers import rounded_by_floats
from streamrff.core.saved import fingerprint
from streamrff.core.table import Table, Text, kind_of, typed
from streamrff.inputs.arrays.sparse import SparseRows, is_sparse
from streamrff.inputs.arrays.stored import check_type
from streamrff.inputs.arrays.tensors import TensorRows, is_tensor, to_host
from streamrff.inputs.source import Layout, Piece, Source

# Blocks of data in memory are free views. Small ones let the threads share work evenly.
_BLOCK_BYTES = 2**20
_MOST_BLOCK_ROWS = 2048


def is_instance(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` that imports nothing: a module not yet imported has no instances."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in names)


def is_frame(value: Any) -> bool:
    return (
        is_instance(value, "pandas", "DataFrame", "Series")
        or is_instance(value, "pyarrow", "Table", "RecordBatch")
        or is_instance(value, "polars", "DataFrame")
    )


def from_records(value: Any) -> Any:
    """A frame of one record, of a list of them, or of a dict of columns. Other input stays."""
    if isinstance(value, dict) and not is_sparse(value):  # SciPy has a matrix that is a dict
        value = [value] if any(np.ndim(cell) == 0 for cell in value.values()) else value
    elif not (isinstance(value, list | tuple) and value and isinstance(value[0], dict)):
        return value
    import pandas as pd

    return pd.DataFrame(value)


def as_data(value: Any) -> np.ndarray | Table:
    """An array, with NaN or None for masked values, or a table."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    if isinstance(value, Table):
        return value
    if is_frame(value):
        from streamrff.inputs.tables.arrow import from_frame

        return from_frame(value)
    if isinstance(value, TensorRows) or is_tensor(value):
        return as_data(to_host(getattr(value, "tensor", value)))
    if isinstance(value, SparseRows):
        return as_data(value.dense())
    if is_sparse(value):
        return as_data(value.tocsr().toarray())
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        if value.dtype.kind not in "fiub":
            return np.where(value.mask, np.array(None), value.data)
        if rounded_by_floats(value.compressed()):
            return np.where(value.mask, np.nan, value.data.astype(object))
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if is_instance(value, "polars", "Series"):
        value = value.to_arrow()
    if is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        from streamrff.inputs.tables.arrow import to_vector

        return to_vector(value)
    array = np.asarray(value)
    check_type(array.dtype, "The array")
    if array.dtype.kind == "c":
        raise ValueError(
            "Complex data not supported. Put the real and imaginary parts in separate columns."
        )
    if array.dtype.names and array.ndim == 1:
        import pandas as pd

        return as_data(pd.DataFrame(array))
    if array.dtype.kind == "O" and "pandas" in sys.modules:
        return np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return array


def as_sliceable(value: Any) -> Any:
    """``as_data``, but leaving what it would copy whole, to be converted a slice at a time."""
    if is_sparse(value) and len(value.shape) == 2 and value.dtype.kind != "c":
        return SparseRows.of([value])
    if is_tensor(value) and len(value.shape) == 2:
        return TensorRows(value)
    lazy = isinstance(value, np.ma.MaskedArray | SparseRows | TensorRows)
    return value if lazy else as_data(value)


def joined_chunks(chunks: list[Any]) -> Any:
    """The chunks of one block of a Dask array."""
    if len(chunks) == 1:
        return as_sliceable(chunks[0])
    if any(map(is_sparse, chunks)):
        return SparseRows.of(chunks)
    return np.concatenate([np.asarray(as_data(chunk)) for chunk in chunks], axis=1)


@dataclass(frozen=True, kw_only=True)
class MemorySource(Source):
    data: Any

    def pieces(self, blocks: range) -> list[Piece]:
        return self.covering(self.layout.start(blocks.start), self.layout.start(blocks.stop))

    def covering(self, start: int, stop: int) -> list[Piece]:
        return [(start, self.data[start:stop])]

    @property
    def list_columns(self) -> tuple[str, ...]:
        return tuple(n for n in self.columns or () if kind_of(self.data.columns[n]) == "lists")

    def identity(self) -> Any:
        step = self.layout.step * 16
        parts = (self.data[i : i + step] for i in range(0, len(self.data), step))
        if isinstance(self.data, TensorRows):
            parts = (as_data(part) for part in parts)
        return fingerprint([fingerprint(_values(part)) for part in parts])

    def select(self, kinds: dict[str, str | None]) -> "MemorySource":
        chosen = memory_source(self.data.select(match_name(n, self.data.columns) for n in kinds))
        return dataclasses.replace(chosen, layout=self.layout)


def _values(rows: Any) -> Any:
    """A table is known by its values, whatever types they came in."""
    if not isinstance(rows, Table):
        return rows
    table = typed(rows)
    text = {n: Text(c.codes, c.values) for n, c in table.columns.items() if isinstance(c, Text)}
    return Table(table.columns | text, table.unreadable, table.exact)


def memory_source(value: Any) -> MemorySource:
    data = as_sliceable(value)
    if not data.shape:
        raise ValueError(f"Expected rows of data, but got a single {type(value).__name__}.")
    if isinstance(data, Table):
        row_shape, row_bytes = (data.width,), data.row_bytes
    else:
        row_shape, row_bytes = data.shape[1:], max(1, data.itemsize * int(np.prod(data.shape[1:])))
    step = int(np.clip(_BLOCK_BYTES // row_bytes, 1, _MOST_BLOCK_ROWS))
    return MemorySource(
        data=data,
        layout=Layout.regular(len(data), step),
        row_shape=row_shape,
        row_bytes=row_bytes,
        read_bytes=step * row_bytes,
        block_seconds=0.0,
        columns=tuple(data.columns) if isinstance(data, Table) else None,
    )
