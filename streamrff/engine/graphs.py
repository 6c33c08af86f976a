"""Dask arrays and data frames as sources, culled to one wave at a time."""

import dataclasses
import functools
import itertools
import math
from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.utils import get_default_shuffle_method

from streamrff.core.columns import match_name
from streamrff.engine import stored
from streamrff.engine.executors import active_client
from streamrff.engine.tasks import Computed
from streamrff.inputs.arrays.sparse import is_sparse
from streamrff.inputs.memory import as_data, is_instance
from streamrff.inputs.source import ChangedError, Layout, Piece, Source

# Where a block's size is unknown until it is computed, the plan assumes this much.
_UNKNOWN_BLOCK_BYTES = 2**25
# Work that distant blocks depend on is worth keeping if it takes this many tasks.
_LEAST_SHARED_TASKS = 4


class SharedWork(NamedTuple):
    keys: frozenset[Any] = frozenset()  # of the results that distant blocks both use
    moves: bool = False  # they hold the rows themselves, as in a shuffle or a transposition


@dataclass(frozen=True, kw_only=True)
class GraphSource(Source):
    collection: Any
    graph: Any  # an array's layers, or a plain dict
    name: str  # of the output keys
    column_blocks: tuple[tuple[int, ...], ...] = ((),)  # what follows the row index in each key
    picks: tuple[Any, ...] = ()  # as in ``Computed``
    known: dict[Any, Any] = field(default_factory=dict)  # results that stand in for their tasks
    was_shuffled: bool = False  # and has been computed since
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
        return [(self.layout.start(i), Computed(self.keys(i), self.picks)) for i in blocks]

    def keys(self, block: int) -> tuple[Any, ...]:
        return tuple((self.name, block, *rest) for rest in self.column_blocks)

    def identity(self) -> Any:
        if self.was_shuffled:  # the blocks are at hand, so a checkpoint can look at them
            return None
        name = f"{self.name}{list(self.picks) or ''}"
        return stored.graph_identity(name, self.collection)

    def select(self, kinds: dict[str, str | None]) -> Source:
        names = {str(name): name for name in self.collection.columns}
        wanted = [names[match_name(name, names)] for name in kinds]
        if len(wanted) == len(names):
            return self
        if self.picks or self.known:  # the graph must stay as it is
            narrow = self.part(wanted, self.collection[wanted], self.widths)
        else:
            narrow = frame_source(self.collection[wanted], self.widths)
        if narrow.layout.n_blocks != self.layout.n_blocks:  # Dask joins partitions that shrink
            return self
        return dataclasses.replace(narrow, layout=self.layout)

    def part(self, which: Any, frame: Any, widths: dict[str, int] | None = None) -> "GraphSource":
        """``block[which]`` of each block, which gives ``frame``."""
        return _as_frame(dataclasses.replace(self, picks=(*self.picks, which)), frame, widths)

    def subgraph(self, keys: Any) -> tuple[dict[Any, Any], dict[Any, dict[str, Any]]]:
        """The tasks that these keys need, and the annotations of those that have any."""
        graph, annotations = self.graph, dict[Any, dict[str, Any]]()
        if isinstance(graph, HighLevelGraph):
            layers, graph = graph.cull(set(keys)).layers.values(), {}
            for layer in layers:
                graph.update(layer)
                annotations |= dict.fromkeys(layer if layer.annotations else (), layer.annotations)
            if not self.known:
                return graph, annotations
        return cull(ChainMap(self.known, graph), list(keys))[0], annotations

    @functools.cached_property
    def shared_work(self) -> SharedWork:
        """What the last block has in common with the first, or either with the middle one."""
        last = self.layout.n_blocks - 1
        blocks = [0, last // 2, last] if last > 3 else [0, last] if last > 0 else []
        graphs = [self.subgraph(self.keys(block))[0] for block in blocks]
        found = [_shared_work(*pair) for pair in itertools.combinations(graphs, 2)]
        keys = frozenset().union(*(one.keys for one in found))
        return SharedWork(keys, any(one.moves for one in found))

    @property
    def is_shuffled(self) -> bool:
        """Whether a data frame's rows move between blocks. Dask promises no order for those."""
        if not self.shared_work.moves or is_dask_frame(self.collection):
            return self.shared_work.moves
        tasks = self.subgraph(self.keys(0))[0].values()
        calls = (t[0] if isinstance(t, tuple) and t else getattr(t, "func", None) for t in tasks)
        return any("dask.dataframe" in str(getattr(call, "__module__", "")) for call in calls)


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
    known = dict.fromkeys(keys)
    rest = [cull(graph | known, list(graph.keys() - common))[0] for graph in (first, second)]
    return SharedWork(keys, _shared_work(*rest).moves)  # as in shuffled - shuffled.mean()


def _reads(graph: dict[Any, Any], tasks: list[set[Any]]) -> bool:
    """Whether any of these tasks, given by what they need, starts from no other's work."""
    return any(not any(get_dependencies(graph, key) for key in needs) for needs in tasks)


def is_dask_array(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def no_rows(frame: Any) -> Any:
    """A Dask frame's columns and types, as an empty pandas object."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def frame_source(frame: Any, widths: dict[str, int] | None = None) -> GraphSource:
    # Dask shuffles between workers whenever a client exists, even if the work is to run here.
    is_here = get_default_shuffle_method() == "p2p" and active_client() is None
    with dask.config.set({"dataframe.shuffle.method": "disk"} if is_here else {}):
        optimised = frame.optimize()
    with dask.config.set({"temporary-directory": None}):  # a shuffle gets its folder when it runs
        graph = dict(optimised.__dask_graph__())
    blocks = GraphSource(
        collection=frame,
        graph=graph,
        name=optimised.__dask_keys__()[0][0],
        layout=Layout(optimised.npartitions, 1),
        row_shape=(),
        row_bytes=0,
        read_bytes=0,
        block_seconds=0.05,
    )
    return _as_frame(blocks, frame, widths)


def _as_frame(blocks: GraphSource, frame: Any, widths: dict[str, int] | None) -> GraphSource:
    """With the sizes and the columns of this frame."""
    table = frame.to_frame(str(frame.name)) if frame.ndim == 1 else frame
    widths = _list_widths(table, blocks) if widths is None else widths
    width, is_flat = (
        sum(widths.get(str(n), 1) for n in table.columns),
        frame.ndim == 1 and not widths,
    )
    return dataclasses.replace(
        blocks,
        collection=frame,
        layout=Layout(blocks.layout.n_blocks, max(1, _UNKNOWN_BLOCK_BYTES // (8 * width))),
        row_shape=() if is_flat else (width,),
        row_bytes=8 * width,
        read_bytes=_UNKNOWN_BLOCK_BYTES // (8 if is_flat else 1),
        columns=None if frame.ndim == 1 else tuple(map(str, frame.columns)),
        widths=widths,
    )


def _list_widths(frame: Any, blocks: GraphSource) -> dict[str, int]:
    """Where a column's type leaves its width open, the first partition is computed."""
    from streamrff.inputs.tables.lists import holds_lists

    widths, unknown = {}, []
    for name, dtype in frame.dtypes.items():
        lists = hasattr(dtype, "pyarrow_dtype") and holds_lists(dtype.pyarrow_dtype)
        if lists and hasattr(dtype.pyarrow_dtype, "list_size"):
            widths[str(name)] = dtype.pyarrow_dtype.list_size
        elif lists or dtype == np.dtype(object):
            unknown.append(name)
    # One partition of a shuffle takes all the others, with columns that may never be used.
    if unknown and not blocks.shared_work.moves:
        some = frame[unknown].partitions[0]
        for name, values in some.map_partitions(_head, meta=no_rows(some)).compute().items():
            sizes = [len(v) for v in values if isinstance(v, list | tuple | np.ndarray)]
            widths |= {str(name): max(1, *sizes)} if sizes else {}
    return widths


def _head(partition: Any) -> Any:
    return partition.dropna(how="all").head(16)


def array_source(array: Any) -> GraphSource:
    from dask.array.utils import meta_from_array

    as_data(empty := meta_from_array(array))  # refuses complex chunks before any work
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
    if is_sparse(empty):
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
