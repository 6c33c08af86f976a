"""What runs on the workers. Tasks may run twice, so they change none of their inputs."""

import contextlib
import functools
import itertools
import math
import operator
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

import streamrff
from streamrff.core.blas import single_threaded
from streamrff.core.blocks import Block, concatenate, stack
from streamrff.core.notices import with_current_sink
from streamrff.core.retry import is_outage, wait_to_retry
from streamrff.core.statistics.statistic import Statistic
from streamrff.inputs.memory import as_data, joined_chunks
from streamrff.inputs.source import BlockBorderError, ContentError, Piece, Read, Reads

T = TypeVar("T")

# Fewer rows than this are not worth another thread's copy of a statistic.
_LEAST_LANE_ROWS = 512
SHARE_PATHS = (
    "If only the client can see this path, put the data where every worker can: at the same path "
    "on a shared file system, or in a bucket."
)


class ReadError(OSError):
    """A block could not be read, even on trying again."""

    is_final = True


class VersionError(RuntimeError):
    """Part of the cluster lacks streamrff, or has another version."""


@dataclass(frozen=True)
class Computed:
    """Rows that other tasks compute."""

    keys: tuple[Any, ...]  # of one block's chunks, left to right
    picks: tuple[Any, ...]  # the rows are block[picks[0]][picks[1]] and so on

    def rows(self, computed: Mapping[Any, Any]) -> Any:
        chunks = [functools.reduce(operator.getitem, self.picks, computed[k]) for k in self.keys]
        return chunks[0] if len(chunks) == 1 else joined_chunks(chunks)


@dataclass(frozen=True)
class Run:
    """Consecutive blocks of X, and pieces of y and the weights that cover the same rows."""

    X: list[Piece]
    y: list[Piece] | None
    weight: list[Piece] | None
    counted: bool  # positions are row numbers; otherwise y and weight have the same blocks as X


@dataclass(frozen=True)
class Leaf:
    """One task's share of the rows. With no runs, its chunks are kept blocks."""

    runs: list[Run]
    keys: list[Any]  # of the computed chunks, which arrive in this order
    batch_rows: int
    target: tuple[str, ...]  # columns of X that are y
    weight_column: str | None
    offset: int  # added to every position
    version: str
    twins: list[tuple[Computed, Computed]]  # blocks of Dask frames that must have one index

    def blocks(self, chunks: list[Any]) -> Iterator[Block]:
        """The rows, in batches of about ``batch_rows``."""
        if self.version != streamrff.__version__:
            raise version_error("A worker", streamrff.__version__, self.version)
        if not self.runs:
            kept = (block for chunk in chunks for block in chunk.split(self.batch_rows))
            moved = (replace(block, position=block.position + self.offset) for block in kept)
            return _batches(moved, self.batch_rows)
        computed = dict(zip(self.keys, chunks, strict=True))
        if not all(same_index(ours.rows(computed), its.rows(computed)) for ours, its in self.twins):
            raise BlockBorderError("X and y have blocks with different indexes.")
        blocks = (block for run in self.runs for block in self._aligned(run, computed))
        return _batches(blocks, self.batch_rows)

    def _aligned(self, run: Run, computed: Mapping[Any, Any]) -> Iterator[Block]:
        first = run.X[0][0] if run.counted else None
        followers = [p if p is None else _Cursor(p, computed, first) for p in (run.y, run.weight)]
        for start, piece in run.X:
            for data in _data(piece, computed):
                for top in range(0, len(data), self.batch_rows):
                    X = as_data(data[top : top + self.batch_rows])
                    y, weight = (f and f.take(len(X)) for f in followers)
                    position = np.arange(len(X), dtype=np.uint64) + (self.offset + start)
                    start += len(X)
                    yield self._split(Block(X, y, weight, position))
        if not run.counted and any(f and f.has_more() for f in followers):
            raise BlockBorderError("X and y have blocks of different lengths.")

    def _split(self, block: Block) -> Block:
        if not (self.target or self.weight_column):
            return block
        table, name = block.X, self.weight_column
        y = table.select(self.target) if self.target else block.y
        weight = table.select([name]) if name else block.weight
        X = table.select(n for n in table.columns if n != name and n not in self.target)
        return Block(X, y, weight, block.position)


@dataclass(frozen=True)
class Lanes:
    """The threads of one leaf. It has several where there are fewer blocks than local threads."""

    count: int = 1
    stop: threading.Event | None = None

    def map(
        self, function: Callable[[int, Block], T], blocks: Iterable[Block]
    ) -> Iterator[list[T]]:
        """``function(lane, part)`` for the parts of each block in turn, until told to stop."""
        in_lane = with_current_sink(functools.partial(single_threaded, function))
        with ThreadPoolExecutor(self.count, "streamrff-lane") as pool:
            for block in blocks:
                if self.stop is not None and self.stop.is_set():
                    return
                if (count := min(self.count, len(block) // _LEAST_LANE_ROWS)) < 2:
                    yield [function(0, block)]
                else:
                    parts = block.split(math.ceil(len(block) / count))
                    yield list(pool.map(in_lane, range(count), parts))


def fold(statistic: Statistic, leaf: Leaf, chunks: list[Any], lanes: Lanes) -> Any:
    values: list[Any] = []

    def update(lane: int, block: Block) -> Any:
        return statistic.update(values[lane] if lane < len(values) else statistic.zero(), block)

    for updated in lanes.map(update, leaf.blocks(chunks)):
        values[: len(updated)] = updated
    return functools.reduce(operator.add, values or [statistic.zero()])


def transform(
    function: Callable[[Block], Any], leaf: Leaf, chunks: list[Any], lanes: Lanes
) -> list[np.ndarray]:
    outputs = lanes.map(lambda _, block: function(block), leaf.blocks(chunks))
    return [part for parts in outputs for part in parts]


def parallel_map(
    task: Callable[..., T], shared: Any, leaves: list[Leaf], chunks: list[list[Any]], lanes: Lanes
) -> T:
    """The merged results of some leaves, each on a thread of its own.

    A GPU's worker has one thread, and needs all its share of the cores to read fast enough.
    """

    def run(leaf: Leaf, own: list[Any]) -> T:
        return single_threaded(task, shared, leaf, own, lanes)

    if len(leaves) == 1:
        return task(shared, leaves[0], chunks[0], lanes)
    with ThreadPoolExecutor(len(leaves), "streamrff-reader") as pool:
        return functools.reduce(operator.add, pool.map(with_current_sink(run), leaves, chunks))


def same_index(first: Any, second: Any) -> bool:
    return bool(index_of(first).equals(index_of(second)))


def index_of(block: Any) -> Any:
    """A partition need not be the frame that Dask was told to expect."""
    import pandas as pd

    index = getattr(block, "index", block)
    return index if isinstance(index, pd.Index) else pd.RangeIndex(len(block))


def version_error(who: str, theirs: str | None, ours: str) -> VersionError:
    has = "cannot import streamrff" if theirs is None else f"has streamrff {theirs}"
    return VersionError(
        f"{who} {has}, and the client has {ours}. Install the same version on the client, the "
        "scheduler and every worker, then restart them."
    )


def _data(piece: Any, computed: Mapping[Any, Any]) -> Iterator[Any]:
    if isinstance(piece, Read):
        yield from _read(piece)
    elif isinstance(piece, Reads):
        for block in piece.blocks:
            yield from _read(piece.read(block))
    elif isinstance(piece, Computed):
        yield joined_chunks([piece.rows(computed)])
    else:
        yield piece


def _read(read: Read) -> Iterator[Any]:
    """A new attempt skips the batches already delivered, so each row counts once."""
    delivered = 0
    for failures in itertools.count():
        try:
            with contextlib.closing(read.function(*read.arguments)) as batches:  # type: ignore[type-var]
                for index, batch in enumerate(batches):
                    if index == delivered:
                        delivered += 1
                        yield batch
            return
        except Exception as error:
            if isinstance(error, ContentError):
                raise
            if not wait_to_retry(error, failures, reading=True):
                raise read_error(read.name, error) from error


def read_error(name: str, error: Exception) -> ReadError:
    return ReadError(f"Could not read {name}: {type(error).__name__}: {error}. {_cure(error)}")


def _cure(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return (
            f"It was there when it was opened, but {socket.gethostname()} lacks it. {SHARE_PATHS}"
        )
    if is_outage(error):
        return "The network was down for a minute. Run it again once the storage can be reached."
    return "If it is corrupt, restore or rewrite it."


class _Cursor:
    """Hands out the rows of y or the weights in whatever lengths X comes in."""

    def __init__(self, pieces: list[Piece], computed: Mapping[Any, Any], first: int | None) -> None:
        self._stream = (data for _, p in pieces for data in _data(p, computed) if len(data))
        self._rest: Any = ()
        self._skip = first - pieces[0][0] if first is not None and pieces else 0

    def take(self, count: int) -> Any:
        parts = []
        while count:
            if not self.has_more():
                raise BlockBorderError("X and y have blocks of different lengths.")
            parts.append(as_data(self._rest[:count]))
            self._rest, count = self._rest[count:], count - len(parts[-1])
        return parts[0] if len(parts) == 1 else stack(parts)

    def has_more(self) -> bool:
        while not len(self._rest):
            if (data := next(self._stream, None)) is None:
                return False
            self._rest, self._skip = data[self._skip :], max(0, self._skip - len(data))
        return True


def _batches(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Join small blocks, as the kernels want thousands of rows at a time."""
    held: list[Block] = []
    rows = 0
    for block in blocks:
        if held and rows + len(block) > size:
            yield concatenate(held)
            held, rows = [], 0
        held.append(block)
        rows += len(block)
    if held:
        yield concatenate(held)
