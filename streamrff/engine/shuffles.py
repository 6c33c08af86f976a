"""Shuffled collections: computed once, together, and in an order that is always the same.

Dask's shuffle on disk keeps rows in the order in which threads finish, and its sorts break ties
by how the rows were partitioned. Here both keep the order of their input. So two arrays that were
optimised apart still agree row by row, and a resumed fit meets the rows that it left.
"""

import dataclasses
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import M

from streamrff.engine.backends import Cluster, Threads, current_backend
from streamrff.engine.graphs import GraphSource
from streamrff.engine.sharing import name_of, task_names, unfused
from streamrff.engine.tasks import RETRY_PAUSES
from streamrff.inputs.source import Layout

# Splitting, joining or sorting a block takes about this many times its size.
_COPIES = 6


@dataclasses.dataclass(frozen=True)
class Shuffled:
    source: GraphSource  # reads the blocks that were kept
    names: set[str]  # of its shuffles
    lengths: list[int]
    arbitrary: bool  # another computation by Dask may order the rows otherwise
    sorted: bool


class Scratch:
    """A temporary folder that lasts as long as this object."""

    def __init__(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            os.makedirs(parent, exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="streamrff-shuffle-", dir=parent or None)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def shuffles_in(source: GraphSource) -> set[str]:
    """A name for each shuffle, whether on disk, between workers or by tasks."""
    return {
        name
        for name in task_names(source)
        if "barrier-" in name or (name.startswith("group-") and "shuffle" in name)
    }


def compute_once(sources: Sequence[GraphSource]) -> list[Shuffled]:
    """The blocks go to temporary files, or stay on the cluster, until the sources are dropped."""
    backend, scratch = current_backend(), Scratch()
    graph: dict[Any, Any] = {}
    for source in sources:
        graph |= unfused(source.tasks(source.chunks()))
    # Each source has its own copy of the tasks of a shuffle on disk. Culling leaves one.
    wanted = [key for source in sources for key in source.chunks()]
    pieces = os.path.join(scratch.path, "pieces")
    graph = _in_stable_order(cull(convert_legacy_graph(graph), wanted)[0], pieces)

    names = [f"streamrff-shuffled-{uuid.uuid4().hex}" for _ in sources]
    origins = [_origins(graph, source) for source in sources]
    kept: dict[Any, Any] = {}  # how each block is had from then on
    facts = []
    for name, source, (_, sorts) in zip(names, sources, origins, strict=True):
        lengths = []
        for key in source.chunks():
            new, path = (name, *key[1:]), os.path.join(scratch.path, str(len(kept)))
            kept[new] = Task(new, _load, path)
            if isinstance(backend, Cluster):
                graph[new] = Task(new, _same, TaskRef(key))
                lengths.append(_add(graph, "length", len, TaskRef(new)))
            else:
                lengths.append(_add(graph, "keep", _dump, TaskRef(key), path))
        by = {key: graph[key].kwargs.get("sort_kwargs", {}).get("by") for key in sorts}
        ties = [_add(graph, "ties", _has_ties, TaskRef(key), by[key]) for key in sorts]
        facts.append(List(List(*lengths[:: len(source.column_blocks)]), List(*ties), *lengths))
    root = _add(graph, "shuffle", _same, List(*facts)).key

    if isinstance(backend, Cluster):
        found, kept = _run_on_cluster(backend, graph, root, list(kept))
    else:
        found = _run_here(backend, graph, root, max(source.read_bytes for source in sources))
        shutil.rmtree(pieces, ignore_errors=True)

    results = []
    for name, source, (counts, tied, *_), (on_disk, _) in zip(
        names, sources, found, origins, strict=True
    ):
        layer = MaterializedLayer({key: task for key, task in kept.items() if key[0] == name})
        reader = dataclasses.replace(
            source,
            graph=HighLevelGraph({name: layer}, {name: set()}),
            name=name,
            layout=source.layout if source.layout.n_rows is None else Layout.of(counts),
            settled=True,
            scratch=scratch,
        )
        arbitrary = on_disk or any(tied)
        results.append(Shuffled(reader, shuffles_in(source), list(counts), arbitrary, bool(tied)))
    return results


def _run_on_cluster(
    backend: Cluster, graph: dict[Any, Any], root: Any, keys: list[Any]
) -> tuple[Any, dict[Any, Any]]:
    backend.resources()  # checks the versions
    futures = backend.start(graph, [root, *keys], retries=len(RETRY_PAUSES))
    try:
        return futures[0].result(), dict(zip(keys, futures[1:], strict=True))
    except BaseException:
        for future in futures:
            future.release()
        raise


def _run_here(backend: Threads, graph: dict[Any, Any], root: Any, block_bytes: int) -> Any:
    resources = backend.resources()
    room = (resources.memory_limit - resources.idle) // (_COPIES * block_bytes)
    threads = max(1, min(resources.threads, room))
    with backend.session(None, threads, threads):
        return backend.submit(graph, root, order=0, retry=True)()


def _add(graph: dict[Any, Any], kind: str, function: Any, *arguments: Any) -> Any:
    key = f"streamrff-{kind}-{uuid.uuid4().hex}"
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def _in_stable_order(graph: Mapping[Any, Any], folder: str) -> dict[Any, Any]:
    stable = dict(graph)
    for key, task in graph.items():
        if name_of(key).startswith("zpartd-"):
            stable[key] = DataNode(key, os.path.join(folder, name_of(key)))
        elif _calls(task, "DiskShuffle._shuffle_group"):
            stable[key] = Task(key, _split, *task.args, key[1])
        elif _calls(task, "collect"):
            barrier = graph[task.args[3].key]
            stable[key] = Task(key, _collect, *task.args, len(barrier.dependencies))
        elif _is_sort(task):
            options = task.kwargs | {"kind": "stable"}
            stable[key] = Task(key, task.func, *task.args, **options)
    return stable


def _calls(task: Any, name: str) -> bool:
    function = getattr(task, "func", None)
    ours = (getattr(function, "__module__", None) or "").startswith("dask.dataframe")
    return ours and getattr(function, "__qualname__", None) == name


def _is_sort(task: Any) -> bool:
    if _calls(task, "SortValuesBlockwise.operation"):
        return task.kwargs["sort_function"] is M.sort_values
    return getattr(task, "func", None) is M.sort_index


def _origins(graph: Mapping[Any, Any], source: GraphSource) -> tuple[bool, list[Any]]:
    """What last set the order of the rows: whether a shuffle on disk did, and which sorts."""

    def ends(keys: Sequence[Any]) -> set[Any]:
        found, seen, stack = set(), set(keys), list(keys)
        while stack:
            task = graph[key := stack.pop()]
            if getattr(task, "func", None) is _collect or _is_sort(task):
                found.add(key)
            else:
                stack += (fresh := task.dependencies.difference(seen))
                seen |= fresh
        return found

    keys = source.chunks()
    found = ends(keys)
    if source.layout.n_blocks > 1:  # what all blocks need is a summary, and not their rows
        found -= ends(keys[:1]) & ends(keys[-1:])
    sorts = [key for key in found if _is_sort(graph[key])]
    return len(sorts) < len(found), sorts


def _split(frame: Any, column: str, parts: Sequence[int], folder: str, number: int) -> None:
    """One file: where the piece for each output block starts, or 0, and then the pieces."""
    starts, wanted = np.zeros(max(parts, default=0) + 1, np.int64), set(parts)
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, uuid.uuid4().hex)  # a second attempt may run beside a reader
    with open(draft, "wb") as file:
        file.seek(starts.nbytes)
        for part, rows in frame.groupby(column).indices.items():
            if part in wanted:
                starts[part] = file.tell()
                pickle.dump(frame.take(rows), file, pickle.HIGHEST_PROTOCOL)
        file.seek(0)
        file.write(starts.tobytes())
    os.replace(draft, os.path.join(folder, str(number)))


def _collect(folder: str, part: int, meta: Any, _: Any, n_inputs: int) -> Any:
    from dask.dataframe.dispatch import concat

    pieces = []
    for number in range(n_inputs):
        with open(os.path.join(folder, str(number)), "rb") as file:
            file.seek(8 * part)
            if start := int(np.frombuffer(file.read(8), np.int64)[0]):
                file.seek(start)
                pieces.append(pickle.load(file))
    return concat(pieces, uniform=True) if pieces else meta


def _has_ties(rows: Any, by: Any) -> bool:
    if by is None:
        return not rows.index.is_unique
    return bool((rows if set(by) <= set(rows.columns) else rows.reset_index()).duplicated(by).any())


def _dump(block: Any, path: str) -> int:
    with open(path, "wb") as file:
        pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
    return len(block)


def _load(path: str) -> Any:
    with open(path, "rb") as file:
        return pickle.load(file)


def _same(value: Any) -> Any:
    return value
