"""Rows in memory: the unit that readers produce and statistics consume."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.records import record
from streamrff.core.table import Table, concatenate_tables
from streamrff.core.threads import parallel_map


@record
class Block:
    """Aligned rows.

    As read, ``X`` is any numeric array or a ``Table``, and may have gaps. Once encoded, which is
    how statistics and tuning see it, ``X`` is a finite C-ordered float32 or float64 matrix; ``y``
    is a finite float64 matrix with a column per target, or a vector of class labels; and
    ``weight`` is positive float64, or None for ones.

    ``position`` (uint64) tells the rows of one data set apart. It is the row's number where the
    input's length is known, whatever the chunking.
    """

    X: Any
    y: Any = None
    weight: Any = None
    position: Any = None

    def __post_init__(self) -> None:
        if self.position is None:
            object.__setattr__(self, "position", np.arange(len(self.X), dtype=np.uint64))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: slice | np.ndarray) -> "Block":
        return Block(*(None if part is None else part[rows] for part in self.parts))

    @property
    def parts(self) -> tuple[Any, Any, Any, Any]:
        return self.X, self.y, self.weight, self.position

    @property
    def weights(self) -> np.ndarray:
        """``weight``, with ones written out."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def split(self, size: int) -> Iterator["Block"]:
        for start in range(0, len(self), size):
            yield self[start : start + size]


def concatenate(blocks: Sequence[Block]) -> Block:
    """Stack blocks in order. The result shares no memory with them unless there is only one."""
    if len(blocks) == 1:
        return blocks[0]
    weighted = any(block.weight is not None for block in blocks)
    return Block(
        stack([block.X for block in blocks]),
        None if blocks[0].y is None else stack([block.y for block in blocks]),
        stack([block.weights for block in blocks]) if weighted else None,
        stack([block.position for block in blocks]),
    )


def stack(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], Table):
        return concatenate_tables(parts)
    is_plain = {(type(p), p.dtype) for p in parts} == {(np.ndarray, parts[0].dtype)}
    if not is_plain or sum(part.nbytes for part in parts) < 2**24:
        return np.concatenate(parts)
    ends = np.cumsum([len(part) for part in parts])
    whole = np.empty_like(parts[0], shape=(ends[-1], *parts[0].shape[1:]), order="C")
    places = list(zip(np.split(whole, ends[:-1]), parts, strict=True))
    parallel_map(lambda pair: np.copyto(*pair), places, memory=1)
    return whole


def scramble(position: Any, seed: int | np.ndarray) -> np.ndarray:
    """Well-mixed uint64 hashes of row positions (the SplitMix64 finaliser).

    Tasks may run twice, so whatever looks random inside one comes from here.
    """
    x = (position.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x += np.asarray(seed * 0xD1342543DE82EF95 % 2**64, np.uint64)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def uniform_hash(position: np.ndarray, seed: int) -> np.ndarray:
    """A number in (0, 1) for each row."""
    return ((scramble(position, seed) >> np.uint64(11)) + 0.5) / 2.0**53


@dataclass(frozen=True)
class Pilot:
    """The encoded sample that automatic settings are chosen from."""

    X: np.ndarray  # float64
    y: Any  # as in an encoded Block
    weight: np.ndarray  # positive; ones if the user gave none
    n_rows: int  # rows in the whole data: exact, or estimated
    total_weight: float  # likewise, their weight
    complete: bool  # the pilot holds every row, and no more are expected
    repeatable: bool  # the data can be read again; false for partial_fit and iterators
    indicators: np.ndarray  # per column: True for one-hot columns, which are never rescaled
    names: tuple[str, ...] | None  # per column, where the input has names
    memory: int  # bytes that one task may use: the limit for automatic sizes
    position: np.ndarray | None = None  # of each row, as the pass will see it
    column_weights: np.ndarray | None = None  # the user's, for each column
    solve_memory: int = 0  # bytes that the solve may count on
    ranks: np.ndarray | None = None  # where the rows of the lowest are held out, not random ones


class RowError(ValueError):
    """A bad value. The engine, which knows the blocks, adds where the row lies."""

    def __init__(self, problem: str, cure: str, position: int) -> None:
        super().__init__(problem, cure, position)
        self.problem, self.cure, self.position = problem, cure, position

    def __str__(self) -> str:
        return self.located(f"row {self.position}")

    def located(self, place: str) -> str:
        return f"{self.problem} in {place}. {self.cure}"
