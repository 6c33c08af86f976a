"""Statistics of rows as read, before there is an encoding."""

import zlib
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.table import Table, Text
from streamrff.core.targets import weighed_rows


@dataclass(frozen=True)
class BlockLengths(Statistic[Counter]):
    """The rows in each block, from positions that are (block << shift) + row."""

    shift: int

    def zero(self) -> Counter:
        return Counter()

    def update(self, value: Counter, block: Block) -> Counter:
        blocks, counts = np.unique(block.position >> np.uint64(self.shift), return_counts=True)
        value.update(dict(zip(blocks.tolist(), counts.tolist(), strict=True)))
        return value

    def footprint(self) -> Footprint:
        return Footprint(2**16, 0, 1e-8, scratch_per_row=24)


@dataclass(frozen=True)
class CellGaps(Statistic[np.ndarray]):
    """How many values each column lacks, then the row count. Rows with no values do not count."""

    n_columns: int

    def zero(self) -> np.ndarray:
        return np.zeros(self.n_columns + 1, np.int64)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        finite = np.isfinite(weighed_rows(block).X)
        finite = finite[finite.any(axis=1)]
        return value + np.append(len(finite) - finite.sum(axis=0), len(finite))

    def footprint(self) -> Footprint:
        d = self.n_columns
        return Footprint(8 * d, 0, 1e-9 * d, scratch_per_row=10 * d)


@dataclass(frozen=True)
class Checksum(Statistic[np.ndarray]):
    """A 64-bit sum that changes with any value, or its place. It guards against mistakes only."""

    n_values: int

    def zero(self) -> np.ndarray:
        return np.zeros(1, np.uint64)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        rows = block.position
        for i, part in enumerate((block.X, block.y, block.weight)):
            columns = part.columns if isinstance(part, Table) else {"": part}
            for name, column in columns.items():
                if column is not None:
                    rows = rows + _row_hashes(column, zlib.crc32(name.encode()) + i)
        return value + (scramble(rows, 0) * (scramble(block.position, 1) | np.uint64(1))).sum()

    def footprint(self) -> Footprint:
        return Footprint(8, 0, 1e-9 * self.n_values, scratch_per_row=16 * self.n_values + 32)


def _row_hashes(column: Any, seed: int) -> np.ndarray:
    if isinstance(column, Text):
        column = column.compact()
        column = np.append(_text_hashes(column.values), 0)[column.codes]
    elif column.dtype.kind in "OUS":
        column = _text_hashes(column.ravel()).reshape(column.shape)
    size = min(column.dtype.itemsize, 4)  # words of 32 bits: a flip of any bit reaches the sum
    words = np.ascontiguousarray(column).reshape(len(column), -1).view(f"u{size}")
    factors = scramble(np.arange(words.shape[1]), seed) | np.uint64(1)
    return np.einsum("ij,j->i", words, factors, dtype=np.uint64)


def _text_hashes(values: np.ndarray) -> np.ndarray:
    return np.array([zlib.crc32(str(value).encode()) for value in values], np.int64)
