"""Arrays on disk or in a bucket, which a task opens for itself: Zarr and ``.npy``."""

import errno
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.core.outages import patient
from streamrff.inputs import chunks
from streamrff.inputs.files import File
from streamrff.inputs.packing import Packing
from streamrff.inputs.source import Layout, Piece, Read, Reads, Source
from streamrff.inputs.zarr_packing import zarr_packing

BLOCK_BYTES = 2**23
# Larger shards are read a few inner chunks at a time.
_MOST_SHARD_BYTES = 2**25


@dataclass(frozen=True)
class ZarrArray:
    """A Zarr array with its declared missing values as NaN, and its packing undone."""

    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    @property
    def block_rows(self) -> int:
        chunk, shard = self.array.chunks[0], (self.array.shards or self.array.chunks)[0]
        row_bytes = row_bytes_of(self)
        if shard * row_bytes <= _MOST_SHARD_BYTES:
            return shard
        return chunk * max(1, min(shard, BLOCK_BYTES // row_bytes) // chunk)

    @cached_property
    def name(self) -> str:
        if (folder := chunks.folder_of(self.array)) is None:
            return str(self.array.store_path)
        return folder.path if folder.is_local else folder.fs.unstrip_protocol(folder.path)

    @cached_property
    def local_path(self) -> str | None:
        folder = chunks.folder_of(self.array)
        return folder.path if folder is not None and folder.is_local else None

    @cached_property
    def packing(self) -> Packing:
        return zarr_packing(self.array, self.name)

    @property
    def n_chunks(self) -> int:
        return math.prod(chunks.chunk_grid(self.array))

    @patient
    def __getitem__(self, index: Any) -> np.ndarray:
        # Zarr would read a folder that is not there as chunks of the fill value.
        if self.local_path is not None and not os.path.isdir(self.local_path):
            raise FileNotFoundError(errno.ENOENT, "No such folder", self.local_path)
        return self._decoded(self.array[index])

    def stamp(self) -> Any:
        return chunks.stamp_chunks(self.array)

    def report_absent_chunks(self) -> None:
        chunks.report_absent_chunks(self.array, self.name, self._decoded)

    def _decoded(self, values: Any) -> np.ndarray:
        return self.packing(values)


@dataclass(frozen=True)
class NpyArray:
    """A ``.npy`` file. Each read maps it afresh, so that pages do not pile up in the process."""

    file: File
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    offset: int

    @classmethod
    def open(cls, file: File) -> "NpyArray":
        header = np.lib.format
        with file.open() as stream:
            first = header.read_magic(stream) == (1, 0)
            read = header.read_array_header_1_0 if first else header.read_array_header_2_0
            shape, fortran, dtype = read(stream)
            offset = stream.tell()
        if dtype.hasobject:
            raise ValueError(f"{file.path} holds Python objects. Save it as a numeric array.")
        if file.size() < offset + dtype.itemsize * int(np.prod(shape)):
            raise ValueError(f"{file.path} is cut short. Copy or write it again.")
        if fortran and not file.is_local:
            raise ValueError(f"{file.path} is in Fortran order. Copy it to a local disk first.")
        return cls(file, shape, dtype, fortran, offset)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def block_rows(self) -> int:
        return max(1, BLOCK_BYTES // row_bytes_of(self))

    @property
    def name(self) -> str:
        return self.file.path

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        if self.file.is_local and all(self.shape):
            order: Any = "F" if self.fortran else "C"
            mapped = np.memmap(self.file.path, self.dtype, "r", self.offset, self.shape, order)
            return np.array(mapped[index])
        start, stop, step = rows.indices(self.shape[0])
        ends = [self.offset + row * row_bytes_of(self) for row in (start, stop)]
        values = np.frombuffer(self.file.read(*ends) if stop > start else b"", self.dtype)
        return values.reshape(max(0, stop - start), *self.shape[1:])[
            (slice(None, None, step), *rest)
        ]

    def stamp(self) -> Any:
        return self.file.stamp()


def row_bytes_of(array: Any) -> int:
    return max(1, array.dtype.itemsize * int(np.prod(array.shape[1:])))


@dataclass(frozen=True, kw_only=True)
class StoredSource(Source):
    array: ZarrArray | NpyArray

    def pieces(self, blocks: range) -> list[Piece]:
        return [(self.layout.start(blocks.start), Reads(self._read, blocks))]

    def _read(self, block: int) -> Read:
        start, stop = self.layout.start(block), self.layout.start(block + 1)
        name = f"chunk {block} of {self.array.name} (rows {start}:{stop})"
        return Read(name, _rows, (self.array, start, stop))

    def identity(self) -> Any:
        return self.array.stamp()

    def name_of(self, block: int) -> str:
        return f"block {block} of {self.array.name}"


def stored_source(array: ZarrArray | NpyArray) -> StoredSource:
    if not array.shape:
        raise ValueError(f"Expected rows of data, but {array.name} holds a single value.")
    row_bytes, step = row_bytes_of(array), max(1, min(array.block_rows, array.shape[0]))
    return StoredSource(
        array=array,
        layout=Layout.regular(array.shape[0], step),
        row_shape=array.shape[1:],
        row_bytes=row_bytes,
        read_bytes=3 * step * row_bytes,  # compressed, decoded, and assembled
        block_seconds=5e-4 + step * row_bytes * 1.5e-9,
    )


def _rows(array: ZarrArray | NpyArray, start: int, stop: int) -> Iterator[np.ndarray]:
    yield array[start:stop]
