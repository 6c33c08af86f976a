"""What the engine needs from any input: blocks of rows that a task can read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Where the lengths are unknown, a row's position is (block << POSITION_SHIFT) + its place there.
POSITION_SHIFT = 36
# Rows are read and written about this much at a time.
BLOCK_BYTES = 2**23


class ContentError(ValueError):
    """A file was read, and its contents are at fault. The message names it."""


class ChangedError(ContentError):
    """A file is no longer what it was when it was opened."""

    @classmethod
    def of(cls, name: str) -> "ChangedError":
        return cls(
            f"{name} has changed since it was opened, so rows of two versions would be mixed or "
            "lost. Open it again once it is written, or read a copy that stays as it is."
        )


class BlockBorderError(ContentError):
    """Blocks could not be read on their own. Reading from the start will succeed."""


@dataclass(frozen=True)
class Layout:
    """Where the blocks start. Regular and unknown layouts take no memory, whatever their size."""

    n_blocks: int
    step: int  # rows in a block: exact if regular, otherwise typical
    n_rows: int | None = None
    starts: np.ndarray | None = None  # n_blocks + 1 of them, if irregular

    @classmethod
    def regular(cls, n_rows: int, step: int) -> "Layout":
        return cls(-(-n_rows // step), step, n_rows)

    @classmethod
    def of(cls, lengths: Sequence[int]) -> "Layout":
        starts = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
        n_rows = int(starts[-1])
        return cls(len(lengths), max(1, n_rows // max(1, len(lengths))), n_rows, starts)

    def start(self, block: int) -> int:
        """The position of a block's first row."""
        if self.n_rows is None:
            return block << POSITION_SHIFT
        return (
            min(block * self.step, self.n_rows) if self.starts is None else int(self.starts[block])
        )

    def block_of(self, position: Any) -> Any:
        if self.n_rows is None:
            return position >> POSITION_SHIFT
        if self.starts is None:
            return position // self.step
        return np.searchsorted(self.starts, position, side="right") - 1


@dataclass(frozen=True)
class Read:
    """Rows that a task reads for itself: ``function(*arguments)`` yields arrays or tables."""

    name: str  # for error messages
    function: Callable[..., Iterator[Any]]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Reads:
    """Consecutive blocks, each read as ``read(block)`` says. Its size does not grow with them."""

    read: Callable[[int], Read]
    blocks: range


# The position of the first row, and the rows: a Read, Reads, keys of a graph, or the data itself.
Piece = tuple[int, Any]


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    layout: Layout
    row_shape: tuple[int, ...]  # () for a vector, else (values,): a list counts at its length
    row_bytes: int  # of a row in memory
    read_bytes: int  # the most memory that reading a block takes
    block_seconds: float  # a rough cost of reading one
    columns: tuple[str, ...] | None = None  # for tables

    @abstractmethod
    def pieces(self, blocks: range) -> list[Piece]:
        """Small, picklable instructions for reading these blocks."""

    @abstractmethod
    def identity(self) -> Any:
        """Plain data, found without reading rows, that differs if the rows may have changed."""

    @property
    def origins(self) -> tuple[Any, ...]:
        """Each ``File`` or Zarr store, if these rows are all of theirs."""
        return ()

    def check_unchanged(self) -> None:  # noqa: B027
        """After a pass, refuse a change that no single read could see."""

    @property
    def options(self) -> dict[str, Any]:
        """What the user said of how to read a table's files."""
        return {}

    @property
    def list_columns(self) -> tuple[str, ...]:
        return ()

    def name_of(self, block: int) -> str:
        return f"block {block}"

    def select(self, kinds: dict[str, str | None]) -> "Source":
        """Only these columns of a table, each read as the given kind if there is one."""
        raise NotImplementedError

    def sequential(self) -> "Source":
        """The same rows, in blocks that cannot raise ``BlockBorderError``."""
        return self

    def covering(self, start: int, stop: int) -> list[Piece]:
        """Pieces that include the rows from ``start`` to ``stop``, if the lengths are known."""
        if start == stop:
            return []
        first, last = self.layout.block_of(start), self.layout.block_of(stop - 1)
        return self.pieces(range(first, last + 1))
