"""Dask arrays and data frames as sources, culled to one wave at a time."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import get_default_shuffle_method

from streamrff.core.columns import match_name
from streamrff.core.outages import patient
from streamrff.engine import stored
from streamrff.engine.backends import active_client
from streamrff.inputs.memory import as_data, is_instance
from streamrff.inputs.source import ChangedError, Computed, Layout, Piece, Source
from streamrff.inputs.sparse import is_sparse

# Where a block's size is unknown until it is computed, the plan assumes this much.
_UNKNOWN_BLOCK_BYTES = 2**25
# Work that every block depends on is worth keeping if it takes this many tasks,
_LEAST_SHARED_TASKS = 4
# and is small, as a mean is, if it ends in at most this many.
_MOST_SHARED_RESULTS = 16
_HEAD_ROWS = 16


@dataclass(frozen=True, kw_only=True)
class GraphSource(Source):
    collection: Any
    graph: Any
    name: str  # of the output keys
    column_blocks: tuple[tuple[int, ...], ...] = ((),)  # what follows the row index in each key
    shared: dict[Any, Any] = field(default_factory=dict)  # results that every block needs
    settled: bool = False  # the graph has been arranged, so it must not be built again
    labels: Any = None  # an IndexLog that passes fill in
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
        if self.scratch is not None:  # the blocks are at hand, so a checkpoint can look at them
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
            return self._narrowed(wanted)
        narrow = frame_source(self.collection[wanted], self.widths)
        if narrow.layout.n_blocks != self.layout.n_blocks:  # Dask joins partitions that shrink
            return self
        return dataclasses.replace(narrow, layout=self.layout, labels=self.labels)

    def tasks(self, keys: Iterable[Any]) -> dict[Any, Any]:
        """The tasks that these chunks need."""
        keys = set(keys)
        graph = dict(self.graph.cull(keys))
        return cull(graph | self.shared, list(keys))[0] if self.shared else graph

    def with_shared_work_done(self, client: Any) -> "GraphSource":
        """Compute once what all blocks need. Each wave would repeat the mean in X - X.mean()."""
        if self.layout.n_blocks < 3:
            return self
        first, last = (self.tasks(self._keys(i)) for i in (0, self.layout.n_blocks - 1))
        needs = {key: get_dependencies(first, key) for key in first}
        common = {key for key in first.keys() & last.keys() if needs[key]}
        if len(common) < _LEAST_SHARED_TASKS:
            return self
        results = list(common & {need for key in first.keys() - common for need in needs[key]})
        if len(results) > _MOST_SHARED_RESULTS:
            # A transposition, say. It holds all the data in any case, so the cluster may keep it.
            kept = self if client is None else dask_source(client.persist(self.collection))
            return kept if isinstance(kept, GraphSource) else self
        get = dask.threaded.get if client is None else client.get
        values = get(cull(first, results)[0], results)
        shared = {key: DataNode(key, value) for key, value in zip(results, values, strict=True)}
        return dataclasses.replace(self, shared=shared, settled=True)

    def _narrowed(self, wanted: list[Any]) -> "GraphSource":
        """Takes the columns from blocks as they are computed now."""
        name = f"streamrff-select-{tokenize(self.name, wanted)}"
        layer = {
            (name, i): Task((name, i), operator.getitem, TaskRef(key), wanted)
            for i, key in enumerate(self.chunks())
        }
        layers = {**self.graph.layers, name: MaterializedLayer(layer)}
        width = sum(self.widths.get(str(column), 1) for column in wanted)
        return dataclasses.replace(
            self,
            collection=self.collection[wanted],
            graph=HighLevelGraph(layers, {**self.graph.dependencies, name: {self.name}}),
            name=name,
            row_shape=(width,),
            row_bytes=8 * width,
            columns=tuple(map(str, wanted)),
        )

    def _keys(self, block: int) -> tuple[Any, ...]:
        return tuple((self.name, block, *rest) for rest in self.column_blocks)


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


def opened_table(expression: Any) -> Any:
    """The files behind a frame that ``open`` made, if nothing has been done to it since."""
    if type(expression).__name__ == "ArrowStringConversion":
        expression = expression.frame
    if type(expression).__name__ != "FromMapProjectable" or expression.operand("columns"):
        return None
    reader = expression.operand("func")
    whole = isinstance(reader, PartitionReader) and expression.operand("_partitions") is None
    return reader.source if whole else None


@dataclass(frozen=True)
class PartitionReader:
    """Reads one block of a table's files as a pandas frame."""

    source: Source

    @patient
    def __call__(self, block: int, columns: list[str] | None = None) -> Any:
        from streamrff.inputs.tables import read_frame

        if columns is None:
            return read_frame(self.source, block)
        names = columns or list(self.source.columns or ())[:1]
        return read_frame(self.source.select(dict.fromkeys(names)), block)[columns]


def frame_source(frame: Any, widths: dict[str, int] | None = None) -> GraphSource:
    optimised = _optimised(frame)
    name = optimised.__dask_keys__()[0][0]
    graph = HighLevelGraph(
        {name: MaterializedLayer(dict(optimised.__dask_graph__()))}, {name: set()}
    )
    if widths is None:
        # One partition of a shuffle takes all the others, with columns that may never be used.
        shuffled = any("Shuffle" in type(step).__name__ for step in optimised.expr.walk())
        widths = _list_widths(frame, look=not shuffled)
    width = sum(widths.get(str(name), 1) for name in _column_types(frame))
    return GraphSource(
        collection=frame,
        graph=graph,
        name=name,
        layout=Layout(optimised.npartitions, max(1, _UNKNOWN_BLOCK_BYTES // (8 * width))),
        row_shape=() if frame.ndim == 1 and not widths else (width,),
        row_bytes=8 * width,
        read_bytes=_UNKNOWN_BLOCK_BYTES // (8 if frame.ndim == 1 and not widths else 1),
        block_seconds=0.05,
        columns=None if frame.ndim == 1 else tuple(map(str, frame.columns)),
        widths=widths,
    )


def _column_types(frame: Any) -> dict[Any, Any]:
    return {frame.name: frame.dtype} if frame.ndim == 1 else dict(frame.dtypes)


def _list_widths(frame: Any, *, look: bool) -> dict[str, int]:
    """Where a column's type leaves its width open, ``look`` computes the first partition."""
    from streamrff.inputs.lists import holds_lists

    widths, unknown = {}, []
    for name, dtype in _column_types(frame).items():
        lists = hasattr(dtype, "pyarrow_dtype") and holds_lists(dtype.pyarrow_dtype)
        if lists and hasattr(dtype.pyarrow_dtype, "list_size"):
            widths[str(name)] = dtype.pyarrow_dtype.list_size
        elif lists or dtype == np.dtype(object):
            unknown.append(name)
    if unknown and look:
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
