"""Independent tasks on rows in memory: what the methods do with the large sample."""

import uuid
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from dask.task_spec import DataNode, List, Task, TaskRef

from streamrff.core.blocks import Block
from streamrff.core.records import array_bytes
from streamrff.core.statistics.statistic import PlanError, Statistic, format_bytes
from streamrff.engine.backends import Resources, current_backend
from streamrff.engine.placement import place
from streamrff.engine.plan import USABLE_SHARE
from streamrff.engine.progress import progress_bar
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import memory_source

T = TypeVar("T")

# Waves in flight: one runs while the next is sent.
_WAVES = 2


class DaskWorkers:
    """The ``Workers`` of ``methods/sample.py``."""

    @cached_property
    def _resources(self) -> Resources:
        return current_backend().resources()

    @property
    def _free(self) -> int:
        return max(0, int(USABLE_SHARE * self._resources.memory_limit - self._resources.idle))

    @property
    def memory(self) -> int:
        return self._free // (1 if self._resources.local else self._resources.threads)

    def map(
        self, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], *, memory: int
    ) -> list[T]:
        backend, token, threads = current_backend(), uuid.uuid4().hex, self._threads(shared, memory)
        results: list[T] = []
        flying: deque[Callable[[], list[T]]] = deque()
        with backend.session(shared, threads, threads), progress_bar("sample", len(items)) as done:
            sent = 0
            while sent < len(items) or flying:
                while sent < len(items) and len(flying) < _WAVES:
                    count = threads if self._resources.local else backend.total_threads()
                    graph, stop = {}, min(len(items), sent + count)
                    for index in range(sent, stop):
                        key = (f"streamrff-sample-{token}", index)
                        job = DataNode(None, (function, items[index]))
                        graph[key] = backend.leaf(key, _run, job)
                    root = (f"streamrff-merge-{token}", sent)
                    graph[root] = Task(root, list, List(*map(TaskRef, graph)))
                    flying.append(backend.submit(graph, root, order=sent, retry=False))
                    sent = stop
                results += flying.popleft()()
                done(len(results))
        return results

    def reduce(self, statistic: Statistic[T], rows: Block) -> T:
        X, y, weight = (None if part is None else memory_source(part) for part in rows.parts[:3])
        assert X is not None
        return reduce_rows(Rows(X, y, weight), statistic, name="sample")

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        return place(function, *arguments, memory=memory)[0]

    def _threads(self, shared: Any, memory: int) -> int:
        """Of one worker. This process can leave some idle, and already holds ``shared``."""
        resources = self._resources
        free = self._free - (0 if resources.local else array_bytes(shared))
        threads = min(resources.threads, free // max(1, memory))
        if threads < (1 if resources.local else resources.threads):
            raise PlanError(
                f"Work on the sample needs {format_bytes(memory)} a thread, and a worker has "
                f"{format_bytes(max(0, free))} to spare. Lower streamrff.sample-rows, or give the "
                "workers more memory."
            )
        return threads


def _run(shared: Any, job: tuple[Callable[[Any, Any], T], Any], lanes: Any) -> T:
    return job[0](shared, job[1])
