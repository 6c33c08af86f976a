"""Work that many blocks of a Dask collection need, done once. Each wave would repeat it."""

import contextlib
import copy
import dataclasses
import itertools
import os
import pickle
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import dask
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef

from streamrff.core.retry import READ_RETRIES
from streamrff.engine.executors import Cluster, active_client
from streamrff.engine.graphs import GraphSource, is_dask_frame, with_layer
from streamrff.engine.inbox import Inbox, listen_to_workers
from streamrff.inputs.scratch import Scratch, needing_room
from streamrff.inputs.source import Source

# Shared work is small, as a mean is, if it ends in at most this many results.
_MOST_SUMMARIES = 16


def computed_once(sources: Mapping[str, Source]) -> dict[str, Source]:
    """The same rows, by role. A summary, such as the mean in X - X.mean(), is kept here. Rows
    that move between blocks are kept whole, until the sources are dropped.
    """
    client, ready, whole = active_client(), dict(sources), {}
    values: dict[Any, Any] = {}
    for role, source in sources.items():
        if not (isinstance(source, GraphSource) and source.shared_work.keys):
            continue
        keys, moves = source.shared_work
        large = len(keys) > _MOST_SUMMARIES and (moves or not is_dask_frame(source.collection))
        # Threads compute a transposition anew for each wave, since whole it would fill the memory.
        if source.is_shuffled or (client is not None and (moves or large)):
            whole[role] = source
        elif not large:
            if new := [key for key in keys if key not in values]:
                get = dask.threaded.get if client is None else client.get
                with _relaying_warnings(client, tasks := source.tasks(new)):
                    values |= zip(new, get(tasks, new), strict=True)
            shared = {key: DataNode(key, values[key]) for key in keys}
            ready[role] = dataclasses.replace(source, shared=shared, settled=True)
    return ready | (_kept(whole, client) if whole else {})


def _kept(sources: Mapping[str, GraphSource], client: Any) -> dict[str, GraphSource]:
    names = {role: f"streamrff-shuffled-{uuid.uuid4().hex}" for role in sources}
    blocks = {(names[r], *key[1:]): key for r, source in sources.items() for key in source.chunks()}
    graph = HighLevelGraph.merge(*(source.graph for source in sources.values()))
    if client is None:
        scratch = Scratch(dask.config.get("temporary-directory", None))
        tasks = _on_disk(graph, blocks, scratch.path)
    else:
        scratch, tasks = None, _on_cluster(graph, blocks, Cluster(client))
    kept = {}
    for role, name in names.items():
        layer = MaterializedLayer({key: task for key, task in tasks.items() if key[0] == name})
        kept[role] = dataclasses.replace(
            sources[role],
            graph=HighLevelGraph({name: layer}, {name: set()}),
            name=name,
            settled=True,
            was_shuffled=sources[role].is_shuffled,
            scratch=scratch,
        )
    return kept


def _on_cluster(graph: Any, blocks: Mapping[Any, Any], cluster: Cluster) -> dict[Any, Any]:
    from distributed import wait

    cluster.resources()  # checks the versions
    tasks = {new: Task(new, _last, TaskRef(key)) for new, key in blocks.items()}
    whole = with_layer(graph, "streamrff-shuffled", tasks, {key[0] for key in blocks.values()})
    with _relaying_warnings(cluster.client, whole):
        wait(futures := cluster.start(whole, list(blocks), retries=READ_RETRIES))
    return dict(zip(blocks, futures, strict=True))


@contextlib.contextmanager
def _relaying_warnings(client: Any, keys: Iterable[Any]) -> Iterator[None]:
    inbox = Inbox()
    if client is not None:
        listen_to_workers(client)
        inbox.expect(keys)
    yield
    inbox.deliver()


def _on_disk(graph: Any, blocks: Mapping[Any, Any], folder: str) -> dict[Any, Any]:
    paths = {new: os.path.join(folder, str(number)) for number, new in enumerate(blocks)}
    saves = {new: Task(new, _dump, TaskRef(key), paths[new]) for new, key in blocks.items()}
    with needing_room(folder), dask.config.set({"temporary-directory": folder}):
        get_sync(_in_order(cull(dict(graph) | saves, list(saves))[0]), list(saves))
    return {new: Task(new, _load, path) for new, path in paths.items()}


def _in_order(graph: dict[Any, Any]) -> dict[Any, Any]:
    """A shuffle on disk keeps rows in the order that they arrive in. So that a repeated or resumed
    fit meets the same rows, the partitions that one task gathers are made one after another.
    """
    ordered = dict(graph)
    for key, task in graph.items():
        needs = get_dependencies(graph, key)
        if all(isinstance(need, tuple) and len(need) == 2 for need in needs):
            parts = sorted(need for need in needs if isinstance(need[1], int))
            for before, part in itertools.pairwise(
                parts if len({p[0] for p in parts}) == 1 else ()
            ):
                ordered[part] = (_last, before, graph[part])
        # A copy of the shuffle's store, such as a worker gets, has no buffer of 2 GB.
        if isinstance(task, tuple) and len(task) == 1 and callable(task[0]):
            ordered[key] = (copy.copy(task[0]),)
    return ordered


def _dump(block: Any, path: str) -> None:
    with open(path, "wb") as file:
        pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)


def _load(path: str) -> Any:
    with open(path, "rb") as file:
        return pickle.load(file)


def _last(*values: Any) -> Any:
    return values[-1]
