"""Dask arrays and data frames as sources, culled to one wave at a time."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import get_default_shuffle_method

from streamrff.core.columns import match_name
from streamrff.core.retry import retrying
from streamrff.engine import stored
from streamrff.engine.executors import active_client
from streamrff.inputs.arrays.sparse import is_sparse
from streamrff.inputs.memory import as_data, is_instance
from streamrff.inputs.source import ChangedError, Computed, Layout, Piece, Source

# Where a block's size is unknown until it is computed, the plan assumes this much.
_UNKNOWN_BLOCK_BYTES = 2**25
# Work that distant blocks depend on is worth keeping if it takes this many tasks.
_LEAST_SHARED_TASKS = 4
_HEAD_ROWS = 16


class SharedWork(NamedTuple):
    keys: frozenset[Any] = frozenset()  # of the results that distant blocks both use
    moves: bool = False  # they hold the rows themselves, as in a shuffle or a transposition


@dataclass(frozen=True, kw_only=True)
class GraphSource(Source):
    collection: Any
    graph: Any
    name: str  # of the output keys
    column_blocks: tuple[tuple[int, ...], ...] = ((),)  # what follows the row index in each key
    shared: dict[Any, Any] = field(default_factory=dict)  # results that every block needs
    settled: bool = False  # the graph has been arranged, so it must not be built again
    whole: str | None = None  # the name of a joined collection, if this is a part of one
    was_shuffled: bool = False  # and has been computed since
    unguarded: "GraphSource | None" = None
    scratch: Any = None  # keeps the files that the graph reads
    widths: dict[str, int] = field(default_factory=dict)  # of a frame's list columns
    stamps: dict[str, Any] = field(default_factory=dict)  # of the Zarr arrays that it reads

    def check_unchanged(self) -> None:
        for name, stamp in stored.zarr_stamps(self.collection).items():
            if stamp != self.stamps.get(name, stamp):
                raise ChangedError.of(name)

    @property
    def list_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.widths if name in (self.columns or self.widths))

    def pieces(self, blocks: range) -> list[Piece]:
        return [(self.layout.start(i), Computed(self._keys(i))) for i in blocks]

    def identity(self) -> Any:
        if self.was_shuffled:  # the blocks are at hand, so a checkpoint can look at them
            return None
        return stored.graph_identity(self.name, self.collection)

    def chunks(self) -> list[Any]:
        return [key for block in range(self.layout.n_blocks) for key in self._keys(block)]

    def select(self, kinds: dict[str, str | None]) -> Source:
        names = {str(name): name for name in self.collection.columns}
        wanted = [names[match_name(name, names)] for name in kinds]
        if len(wanted) == len(names):
            return self
        if self.settled:
            return self.part(wanted, self.collection[wanted], self.widths)
        narrow = frame_source(self.collection[wanted], self.widths)
        if narrow.layout.n_blocks != self.layout.n_blocks:  # Dask joins partitions that shrink
            return self
        return dataclasses.replace(narrow, layout=self.layout)

    def tasks(self, keys: Iterable[Any]) -> dict[Any, Any]:
        """The tasks that these chunks need."""
        keys = set(keys)
        graph = dict(self.graph.cull(keys))
        return cull(graph | self.shared, list(keys))[0] if self.shared else graph

    @functools.cached_property
    def shared_work(self) -> SharedWork:
        """What the last block has in common with the first, or either with the middle one."""
        last = self.layout.n_blocks - 1
        blocks = [0, last // 2, last] if last > 3 else [0, last] if last > 0 else []
        graphs = [self.tasks(self._keys(block)) for block in blocks]
        found = [_shared_work(*pair) for pair in itertools.combinations(graphs, 2)]
        keys = frozenset().union(*(one.keys for one in found))
        return SharedWork(keys, any(one.moves for one in found))

    @property
    def is_shuffled(self) -> bool:
        """Whether a data frame's rows move between blocks. Dask promises no order for those."""
        if not self.shared_work.moves:
            return False
        modules = (getattr(f, "__module__", None) or "" for f in _functions(self._first_tasks()))
        return is_dask_frame(self.collection) or any("dask.dataframe" in name for name in modules)

    def is_joined_to(self, other: Source) -> bool:
        """Whether one computation gives the rows of both."""
        if not isinstance(other, GraphSource):
            return False
        if self.whole is not None and self.whole == other.whole:
            return True
        arrays = is_dask_array(self.collection) and is_dask_array(other.collection)
        return arrays and self.shared_work.moves and self.shared_work == other.shared_work

    def is_random(self) -> bool:
        """Dask fuses a frame's steps into a copy for each array that is taken from it. Whether
        two such copies would differ is told by computing the first block twice.
        """
        graph, key = self._first_tasks(), self._keys(0)[0]
        if not any(isinstance(task, Task) and task.has_subgraph() for task in graph.values()):
            return False
        get = dask.threaded.get if (client := active_client()) is None else client.get
        first, second = (np.asarray(get(graph, key)) for _ in range(2))
        if first.shape == second.shape and first.dtype.kind == "f":  # a GPU's rounding varies
            return not np.allclose(first, second, rtol=1e-3, equal_nan=True)
        return tokenize(first.tolist()) != tokenize(second.tolist())

    def part(self, which: Any, frame: Any, widths: dict[str, int] | None = None) -> "GraphSource":
        """``block[which]`` of each block as it is computed now, which gives ``frame``."""
        name = f"streamrff-select-{tokenize(self.name, which)}"
        layer = {
            (name, i): Task((name, i), operator.getitem, TaskRef(key), which)
            for i, key in enumerate(self.chunks())
        }
        graph = with_layer(self.graph, name, layer, {self.name})
        part = dataclasses.replace(self, graph=graph, name=name, settled=True, whole=self.name)
        described = _as_frame(part, frame, widths)
        return described if widths is None else dataclasses.replace(described, layout=self.layout)

    def guarded(self, guard: Callable[[Any, Any], Any], other: "GraphSource") -> "GraphSource":
        """Each block as ``guard(block, the other's block)`` gives it, until ``careful``."""
        if other.layout.n_blocks != self.layout.n_blocks:
            return self
        name = f"streamrff-guard-{tokenize(self.name, other.name)}"
        layer = {
            (name, i): Task((name, i), guard, *map(TaskRef, keys))
            for i, keys in enumerate(zip(self.chunks(), other.chunks(), strict=True))
        }
        both = HighLevelGraph.merge(self.graph, other.graph)
        graph = with_layer(both, name, layer, {self.name, other.name})
        shared = self.shared | other.shared
        return dataclasses.replace(self, graph=graph, name=name, shared=shared, unguarded=self)

    def careful(self) -> "GraphSource":
        return self.unguarded or self

    def _first_tasks(self) -> dict[Any, Any]:
        return self.tasks(self._keys(0))

    def _keys(self, block: int) -> tuple[Any, ...]:
        return tuple((self.name, block, *rest) for rest in self.column_blocks)


def with_layer(graph: Any, name: str, tasks: dict[Any, Any], needs: set[str]) -> Any:
    layers = {**graph.layers, name: MaterializedLayer(tasks)}
    return HighLevelGraph(layers, {**graph.dependencies, name: needs})


def _shared_work(first: dict[Any, Any], second: dict[Any, Any]) -> SharedWork:
    """Of the graphs of two blocks."""
    if len(common := first.keys() & second.keys()) < _LEAST_SHARED_TASKS:
        return SharedWork()
    ours, theirs = (
        [get_dependencies(graph, key) for key in graph.keys() - common] for graph in (first, second)
    )
    used = set().union(*ours) & set().union(*theirs)
    if not (keys := frozenset(key for key in used if get_dependencies(first, key))):
        return SharedWork()
    # A summary is used beside a block's own rows. What is made of shared work alone is its rows.
    if any(needs <= used and needs & keys for needs in ours):
        # But in a running total, only the later block reads anything that the other does not.
        return SharedWork(keys, moves=_reads(first, ours) == _reads(second, theirs))
    known = {key: DataNode(key, None) for key in keys}
    rest = [cull(graph | known, list(graph.keys() - common))[0] for graph in (first, second)]
    return SharedWork(keys, _shared_work(*rest).moves)  # as in shuffled - shuffled.mean()


def _reads(graph: dict[Any, Any], tasks: list[set[Any]]) -> bool:
    """Whether any of these tasks, given by what they need, starts from no other's work."""
    return any(not any(get_dependencies(graph, key) for key in needs) for needs in tasks)


def _functions(graph: dict[Any, Any]) -> Iterator[Any]:
    for task in graph.values():
        yield task[0] if isinstance(task, tuple) and task else getattr(task, "func", None)


def is_dask_array(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def dask_source(collection: Any) -> Source:
    """A collection that only wraps a store gives that store, which leaves open for themselves."""
    if is_dask_frame(collection):
        return opened_table(collection.expr) or frame_source(collection)
    store = stored.whole_store(collection)
    return _array_source(stored.checked(collection)) if store is None else stored.source(store)


def table_frame(source: Source, empty: Any) -> Any:
    """A table's files as a Dask frame, which ``opened_table`` knows again."""
    import dask.dataframe as dd

    reader, blocks = PartitionReader(source, tokenize(source)), range(source.layout.n_blocks)
    frame = dd.from_map(reader, blocks, meta=empty, label="streamrff-read", enforce_metadata=False)
    for held in _readers(frame.expr):  # Dask may have reused an equal reader
        held.frames.add(tokenize(frame.expr))
    return frame


def opened_table(expression: Any) -> Any:
    """The files behind a frame that ``open`` made, if nothing has been done to it since."""
    return next((r.source for r in _readers(expression) if tokenize(expression) in r.frames), None)


def _readers(expression: Any) -> list["PartitionReader"]:
    operands = (operand for step in expression.walk() for operand in step.operands)
    return [operand for operand in operands if isinstance(operand, PartitionReader)]


@dataclass(frozen=True)
class PartitionReader:
    """Reads one block of a table's files as a pandas frame."""

    source: Source
    token: str
    frames: set[str] = field(default_factory=set, compare=False)  # tokens of the whole table

    def __dask_tokenize__(self) -> str:
        return self.token

    @retrying
    def __call__(self, block: int, columns: list[str] | None = None) -> Any:
        from streamrff.inputs.tables.source import read_frame

        if columns is None:
            return read_frame(self.source, block)
        names = columns or list(self.source.columns or ())[:1]
        return read_frame(self.source.select(dict.fromkeys(names)), block)[columns]


def frame_source(frame: Any, widths: dict[str, int] | None = None) -> GraphSource:
    optimised = _optimised(frame)
    name = optimised.__dask_keys__()[0][0]
    with dask.config.set({"temporary-directory": None}):  # a shuffle gets its folder when it runs
        layer = MaterializedLayer(dict(optimised.__dask_graph__()))
    blocks = GraphSource(
        collection=frame,
        graph=HighLevelGraph({name: layer}, {name: set()}),
        name=name,
        layout=Layout(optimised.npartitions, 1),
        row_shape=(),
        row_bytes=0,
        read_bytes=0,
        block_seconds=0.05,
    )
    return _as_frame(blocks, frame, widths)


def _as_frame(blocks: GraphSource, frame: Any, widths: dict[str, int] | None) -> GraphSource:
    """With the sizes and the columns of this frame."""
    widths = _list_widths(frame, blocks) if widths is None else widths
    width = sum(widths.get(str(name), 1) for name in _column_types(frame))
    return dataclasses.replace(
        blocks,
        collection=frame,
        layout=Layout(blocks.layout.n_blocks, max(1, _UNKNOWN_BLOCK_BYTES // (8 * width))),
        row_shape=() if frame.ndim == 1 and not widths else (width,),
        row_bytes=8 * width,
        read_bytes=_UNKNOWN_BLOCK_BYTES // (8 if frame.ndim == 1 and not widths else 1),
        columns=None if frame.ndim == 1 else tuple(map(str, frame.columns)),
        widths=widths,
    )


def _column_types(frame: Any) -> dict[Any, Any]:
    return {frame.name: frame.dtype} if frame.ndim == 1 else dict(frame.dtypes)


def _list_widths(frame: Any, blocks: GraphSource) -> dict[str, int]:
    """Where a column's type leaves its width open, the first partition is computed."""
    from streamrff.inputs.tables.lists import holds_lists

    widths, unknown = {}, []
    for name, dtype in _column_types(frame).items():
        lists = hasattr(dtype, "pyarrow_dtype") and holds_lists(dtype.pyarrow_dtype)
        if lists and hasattr(dtype.pyarrow_dtype, "list_size"):
            widths[str(name)] = dtype.pyarrow_dtype.list_size
        elif lists or dtype == np.dtype(object):
            unknown.append(name)
    # One partition of a shuffle takes all the others, with columns that may never be used.
    if unknown and not blocks.shared_work.moves:
        some = frame if frame.ndim == 1 else frame[unknown]
        first = some.partitions[0].map_partitions(_first_values, meta=some._meta).compute()
        for name, values in [(frame.name, first)] if frame.ndim == 1 else first.items():
            sizes = [len(v) for v in values if isinstance(v, list | tuple | np.ndarray)]
            widths |= {str(name): max(1, *sizes)} if sizes else {}
    return widths


def _first_values(partition: Any) -> Any:
    return partition.dropna(how="all").head(_HEAD_ROWS)


def _optimised(frame: Any) -> Any:
    if get_default_shuffle_method() != "p2p" or active_client() is not None:
        return frame.optimize()
    # Dask shuffles between workers whenever a client exists, even if the work is to run here.
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        return frame.optimize()


def _array_source(array: Any) -> GraphSource:
    as_data(array._meta)  # refuses complex chunks before any work
    if not array.ndim:
        raise ValueError("Expected rows of data, but got a single value.")
    if any(math.isnan(size) for size in array.shape[1:]):
        array = array.copy().compute_chunk_sizes()
    row_bytes = max(1, array.dtype.itemsize * math.prod(array.shape[1:]))
    if math.isnan(array.shape[0]):
        longest = max(1, _UNKNOWN_BLOCK_BYTES // max(row_bytes, 64))
        layout = Layout(array.numblocks[0], longest)
    else:
        layout, longest = Layout.of(array.chunks[0]), int(np.max(array.chunks[0]))
    read_bytes = longest * row_bytes
    if is_sparse(array._meta):
        read_bytes = min(2 * read_bytes, _UNKNOWN_BLOCK_BYTES)
    rest = tuple(itertools.product(*map(range, array.numblocks[1:])))
    return GraphSource(
        collection=array,
        graph=array.dask,
        name=array.name,
        column_blocks=rest,
        stamps=stored.zarr_stamps(array),
        layout=layout,
        row_shape=array.shape[1:],
        row_bytes=row_bytes,
        read_bytes=read_bytes,
        block_seconds=1e-3 * len(rest) + layout.step * row_bytes * 1.5e-9,
    )
