"""Arrays on disk or in a bucket, which a task opens for itself: Zarr and ``.npy``."""

import base64
import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.inputs.files import File
from streamrff.inputs.source import Layout, Piece, Read, Reads, Source

BLOCK_BYTES = 2**23
# Larger shards are read a few inner chunks at a time.
_MOST_SHARD_BYTES = 2**25
# A checkpoint looks at the size and date of this many chunks to see that a store is unchanged.
_CHUNKS_STAMPED = 256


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

    @cached_property
    def dtype(self) -> np.dtype:
        if self._packing != (1, 0):
            return np.dtype(np.float64)
        stored = self.array.dtype
        return np.result_type(stored, np.float32) if self._markers else stored

    @property
    def block_rows(self) -> int:
        chunk, shard = self.array.chunks[0], (self.array.shards or self.array.chunks)[0]
        row_bytes = row_bytes_of(self)
        if shard * row_bytes <= _MOST_SHARD_BYTES:
            return shard
        return chunk * max(1, min(shard, BLOCK_BYTES // row_bytes) // chunk)

    @cached_property
    def name(self) -> str:
        return str(self.array.store_path).removeprefix("file://")

    def __getitem__(self, index: Any) -> np.ndarray:
        values = np.asarray(self.array[index])
        absent = np.isin(values, self._markers) if self._markers else None
        if self._packing != (1, 0):
            values = values * np.float64(self._packing[0]) + self._packing[1]
        return values if absent is None else np.where(absent, np.nan, values.astype(self.dtype))

    def stamp(self, chunks: int) -> Any:
        """Where the array is, and the sizes and dates of some chunks. None if that is unknown."""
        store, array = self.array.store, self.array
        if type(store).__name__ == "LocalStore":
            folder = File.at(os.path.join(store.root, array.path))
        elif type(store).__name__ == "FsspecStore":
            folder = File(store.fs, f"{store.path}/{array.path}".rstrip("/"))
        else:
            return None
        count = -(-self.shape[0] // (array.shards or array.chunks)[0])
        stamps: list[Any] = [folder.path, repr(array.metadata)]
        for row in np.unique(np.linspace(0, count - 1, chunks).astype(int)):
            key = array.metadata.encode_chunk_key((int(row),) + (0,) * (self.ndim - 1))
            with contextlib.suppress(FileNotFoundError):  # a chunk of fill values is not stored
                stamps.append(folder.child(key).stamp())
        return stamps

    @cached_property
    def _markers(self) -> list[Any]:
        array = self.array
        if array.dtype.kind not in "fiu":
            return []
        declared = [array.attrs.get("_FillValue"), array.attrs.get("missing_value")]
        # xarray keeps format 2's _FillValue as the fill value, where 0 is only the default.
        if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
            declared.append(array.fill_value)
        values = [v for item in declared if item is not None for v in np.ravel(_number(item))]
        stored = array.dtype.type if array.dtype.kind == "f" else float
        return [stored(value) for value in values if not np.isnan(value)]

    @cached_property
    def _packing(self) -> tuple[float, float]:
        attributes: Mapping[str, Any] = self.array.attrs
        return attributes.get("scale_factor", 1), attributes.get("add_offset", 0)


def _number(declared: Any) -> Any:
    """xarray writes a float _FillValue to format 3 as base64 of its eight bytes."""
    if not isinstance(declared, str):
        return declared
    try:
        return float(declared)
    except ValueError:
        return np.frombuffer(base64.b64decode(declared), "<f8")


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

    def stamp(self, chunks: int) -> Any:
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
        return self.array.stamp(_CHUNKS_STAMPED)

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
