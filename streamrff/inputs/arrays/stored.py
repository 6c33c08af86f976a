"""Arrays on disk or in a bucket, which a task opens for itself: Zarr and ``.npy``."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from tokenize import TokenError
from typing import Any

import numpy as np

from streamrff.core.nesting import check_depth
from streamrff.core.retry import retrying
from streamrff.inputs.arrays import chunks
from streamrff.inputs.arrays.packing import Packing
from streamrff.inputs.arrays.zarr_packing import zarr_packing
from streamrff.inputs.files import File
from streamrff.inputs.source import BLOCK_BYTES, ChangedError, Layout, Piece, Read, Reads, Source

# Larger shards are read a few inner chunks at a time.
_MOST_SHARD_BYTES = 2**25


@dataclass(frozen=True)
class ZarrArray:
    """A Zarr array with its declared missing values as NaN, and its packing undone."""

    array: Any
    metadata: File | None = field(default=None, compare=False)  # as it was on opening

    @classmethod
    def open(cls, array: Any) -> "ZarrArray":
        """Each read refuses an array that has been replaced or resized since."""
        check_type(array.dtype, str(array.store_path))
        check_depth(array.attrs.asdict(), f"The metadata of {array.store_path}")
        with contextlib.suppress(FileNotFoundError):  # a server may have it only consolidated
            return cls(array, (file := chunks.metadata_of(array)) and file.pinned())
        return cls(array)

    @classmethod
    def reopen(cls, array: Any) -> "ZarrArray":
        """For an array that the user opened, which goes by its metadata of that time."""
        import zarr

        if (opened := cls.open(array)).metadata is not None:
            form = array.metadata.zarr_format
            now = zarr.open_array(array.store, path=array.path, mode="r", zarr_format=form)
            if (now.shape, now.chunks, now.dtype) != (array.shape, array.chunks, array.dtype):
                raise ChangedError.of(opened.name)
        return opened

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

    @retrying
    def __getitem__(self, index: Any) -> np.ndarray:
        # Zarr would read a folder that is not there as chunks of the fill value.
        if self.local_path is not None and not os.path.isdir(self.local_path):
            raise FileNotFoundError(errno.ENOENT, "No such folder", self.local_path)
        with self.metadata.unchanged() if self.metadata else contextlib.nullcontext():
            return self.packing(self.array[index])

    def stamp(self) -> Any:
        return chunks.stamp_chunks(self.array)

    def check_absent_chunks(self, n_rows: float = math.inf) -> None:
        chunks.check_absent_chunks(self.array, self.name, self.packing, n_rows)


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
            try:
                first = header.read_magic(stream) == (1, 0)
                read = header.read_array_header_1_0 if first else header.read_array_header_2_0
                shape, fortran, dtype = read(stream)
            except (MemoryError, RecursionError, SyntaxError, TokenError, TypeError, ValueError):
                raise ValueError(
                    f"The header of {file.path} is damaged, is too long or too deeply nested, or "
                    "names a type that NumPy lacks. Save the array again, as float32 or float64."
                ) from None
            offset = stream.tell()
        check_type(dtype, file.path)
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
        with self.file.unchanged():
            return self._values(index)

    def _values(self, index: Any) -> np.ndarray:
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


def check_type(dtype: np.dtype, name: str) -> None:
    """NumPy saves the types that it lacks as bytes, with no word of which they were."""
    if dtype.type is np.void and not dtype.names:
        raise ValueError(
            f"{name} holds raw bytes (the type {dtype.str[1:]}), which is how NumPy saves bfloat16 "
            "and float8. Convert the array with .astype('float32') before it is saved."
        )


def row_bytes_of(array: Any) -> int:
    return max(1, array.dtype.itemsize * int(np.prod(array.shape[1:])))


@dataclass(frozen=True, kw_only=True)
class StoredSource(Source):
    array: ZarrArray | NpyArray
    stamp: Any  # when this source was made

    @property
    def origins(self) -> tuple[File, ...]:
        if isinstance(self.array, NpyArray):
            return (self.array.file,)
        return tuple(filter(None, [chunks.folder_of(self.array.array)]))

    def check_unchanged(self) -> None:
        """Chunks can be written over, and leave the array's metadata as it was."""
        if isinstance(self.array, ZarrArray) and self.array.stamp() != self.stamp:
            raise ChangedError.of(self.array.name)

    def pieces(self, blocks: range) -> list[Piece]:
        read = partial(_read, self.array, self.layout)
        return [(self.layout.start(blocks.start), Reads(read, blocks))]

    def identity(self) -> Any:
        return self.stamp

    def name_of(self, block: int) -> str:
        return f"block {block} of {self.array.name}"


def layout_of(array: ZarrArray | NpyArray) -> Layout:
    if not array.shape:
        raise ValueError(f"Expected rows of data, but {array.name} holds a single value.")
    return Layout.regular(array.shape[0], max(1, min(array.block_rows, array.shape[0])))


def stored_source(array: ZarrArray | NpyArray) -> StoredSource:
    layout, row_bytes = layout_of(array), row_bytes_of(array)
    return StoredSource(
        array=array,
        stamp=array.stamp(),
        layout=layout,
        row_shape=array.shape[1:],
        row_bytes=row_bytes,
        read_bytes=3 * layout.step * row_bytes,  # compressed, decoded, and assembled
        block_seconds=5e-4 + layout.step * row_bytes * 1.5e-9,
    )


def _read(array: ZarrArray | NpyArray, layout: Layout, block: int) -> Read:
    start, stop = layout.start(block), layout.start(block + 1)
    return Read(f"chunk {block} of {array.name} (rows {start}:{stop})", _rows, (array, start, stop))


def _rows(array: ZarrArray | NpyArray, start: int, stop: int) -> Iterator[np.ndarray]:
    yield array[start:stop]
