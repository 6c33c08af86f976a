"""Work that many blocks of a Dask collection need, done once. Each wave would repeat it."""

import copy
import dataclasses
import os
import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import dask
from dask.core import get_dependencies
from dask.task_spec import DataNode, Task

from streamrff.engine.calls import Graph
from streamrff.engine.executors import Cluster, current_executor
from streamrff.engine.graphs import GraphSource, is_dask_frame
from streamrff.inputs.scratch import Scratch, needing_room
from streamrff.inputs.source import Source

# Shared work is small, as a mean is, if it ends in at most this many results.
_MOST_SUMMARIES = 16


def computed_once(sources: Mapping[str, Source]) -> dict[str, Source]:
    """The same rows, by role. A summary, such as the mean in X - X.mean(), is kept. Rows that move
    between blocks are kept whole, on the workers or on disk, until the sources are dropped.
    """
    sharing = {
        r: s for r, s in sources.items() if isinstance(s, GraphSource) and s.shared_work.keys
    }
    if not sharing:
        return dict(sources)
    executor, wanted, whole = current_executor(), {}, set()
    on_cluster, graph = isinstance(executor, Cluster), executor.graph()
    for role, source in sharing.items():
        keys, moves = source.shared_work
        large = len(keys) > _MOST_SUMMARIES and (moves or not is_dask_frame(source.collection))
        # Threads compute a transposition anew for each wave, since whole it would fill the memory.
        if source.is_shuffled or (on_cluster and (moves or large)):
            wanted[role] = [key for i in range(source.layout.n_blocks) for key in source.keys(i)]
            whole.add(role)
        else:
            wanted[role] = [] if large else list(keys)
        graph.borrow(*source.subgraph(wanted[role]))
    needed = list(dict.fromkeys(key for some in wanted.values() for key in some))
    if whole and not on_cluster:
        results = _on_disk(graph, needed)
    else:
        with executor.session(executor.resources().threads):
            executor.wait(kept := executor.submit(graph, needed))
        results = dict(zip(needed, map(executor.node, kept), strict=True))
    ready = dict(sources)
    for role, source in sharing.items():
        known = {key: results[key] for key in wanted[role]}
        rest = {} if role in whole else source.graph
        ready[role] = dataclasses.replace(
            source, graph=rest, known=known, was_shuffled=source.is_shuffled
        )
    return ready


@dataclasses.dataclass(frozen=True)
class _Saved:
    """A result in a temporary folder, which lasts as long as any of these does."""

    scratch: Scratch
    name: str

    def write(self, value: Any) -> None:
        with open(os.path.join(self.scratch.path, self.name), "wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)

    def read(self) -> Any:
        with open(os.path.join(self.scratch.path, self.name), "rb") as file:
            return pickle.load(file)


def _on_disk(graph: Graph, keys: list[Any]) -> dict[Any, Task]:
    scratch = Scratch(dask.config.get("temporary-directory", None))
    files = {key: _Saved(scratch, str(number)) for number, key in enumerate(keys)}
    with needing_room(scratch.path), dask.config.set({"temporary-directory": scratch.path}):
        for key, value in _in_order(graph.tasks, keys):
            if key in files:
                files[key].write(value)
    return {key: Task(key, file.read) for key, file in files.items()}


def _in_order(graph: dict[Any, Any], keys: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Each task's result, depth first and by the partitions' numbers.

    A shuffle on disk keeps rows in the order that they arrive in, which Dask's own schedulers leave
    to chance. A repeated or resumed fit has to meet the same order.
    """
    needs = {key: sorted(get_dependencies(graph, key), key=_number) for key in graph}
    users = Counter(need for some in needs.values() for need in some)
    values: dict[Any, Any] = {}
    stack = keys[::-1]
    while stack:
        if (key := stack.pop()) not in needs:
            continue
        if waiting := [need for need in needs[key] if need in needs]:
            stack += [key, *waiting[::-1]]
            continue
        task, inputs = graph[key], {need: DataNode(need, values[need]) for need in needs.pop(key)}
        if isinstance(task, tuple) and len(task) == 1 and callable(task[0]):
            task = (copy.copy(task[0]),)  # as a worker gets it, a shuffle's store has no buffer
        values[key] = dask.get(inputs | {key: task}, key)
        yield key, values[key]
        users.subtract(inputs.keys())
        for done in (key, *inputs):
            if not users[done]:
                del values[done]


def _number(key: Any) -> list[int]:
    return [part for part in key if isinstance(part, int)] if isinstance(key, tuple) else []
