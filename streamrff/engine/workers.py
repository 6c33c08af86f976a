"""Independent tasks on rows in memory: what the methods do with the large sample."""

import contextlib
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from dask.task_spec import DataNode, List, Task, TaskRef

from streamrff.core.blocks import Block
from streamrff.core.records import array_bytes
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.statistic import PlanError, Statistic, format_bytes
from streamrff.engine.backends import Backend, Cluster, Resources, current_backend
from streamrff.engine.placement import place
from streamrff.engine.plan import USABLE_SHARE
from streamrff.engine.progress import progress_bar, pulse
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import memory_source
from streamrff.methods.resident import Resident

T = TypeVar("T")

# Waves in flight: one runs while the next is sent.
_WAVES = 2


class DaskWorkers:
    """The ``Workers`` of ``methods/sample.py``."""

    _resident: tuple[Resident, Any] | None = None  # and its future, released with this object

    def __init__(self, device: str = "cpu") -> None:
        self._device = device  # of ``reduce`` and ``place``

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
        kept = None
        bar: Any = progress_bar("sample", len(items))
        if isinstance(shared, Resident):  # one of many short calls, which need no bar each
            kept, bar = self._kept(shared, backend), contextlib.nullcontext(lambda _: pulse())
        with backend.session(shared if kept is None else None, threads, threads), bar as done:
            sent = 0
            while sent < len(items) or flying:
                while sent < len(items) and len(flying) < _WAVES:
                    count = threads if self._resources.local else backend.total_threads()
                    graph, stop = {}, min(len(items), sent + count)
                    for index in range(sent, stop):
                        key = (f"streamrff-sample-{token}", index)
                        job = DataNode(None, (function, items[index]))
                        graph[key] = backend.leaf(key, _run, kept, job)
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
        return reduce_rows(Rows(X, y, weight), on_device(statistic, self._device), name="sample")

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        return place(function, *arguments, memory=memory, device=self._device)[0]

    def _kept(self, shared: Resident, backend: Backend) -> Any:
        if not isinstance(backend, Cluster):
            return None
        if self._resident is None or self._resident[0] is not shared:
            key = f"streamrff-resident-{uuid.uuid4().hex}"
            self._resident = shared, backend.start({key: DataNode(key, shared)}, key)
        return self._resident[1]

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


def _run(shared: Any, kept: Any, job: tuple[Callable[[Any, Any], T], Any], lanes: Any) -> T:
    return job[0](shared if kept is None else kept, job[1])
