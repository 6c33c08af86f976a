"""Waves of independent tasks, whose results stay where they were made."""

import functools
import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import dask
from dask.task_spec import Task

from streamrff.backends.devices import run_on
from streamrff.core.blas import single_threaded
from streamrff.core.blocks import Block
from streamrff.core.notices import diverted
from streamrff.core.records import array_bytes
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.statistic import Statistic
from streamrff.engine.executors import RESUBMISSIONS, Cluster, Resources, Threads, active_client
from streamrff.engine.inbox import Inbox, addressed
from streamrff.engine.placement import place
from streamrff.engine.plan import USABLE_SHARE, threads_within
from streamrff.engine.progress import pulse
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.engine.tasks import Sized
from streamrff.inputs.memory import memory_source
from streamrff.methods.parts import Journal, Kept

T = TypeVar("T")


class DaskWorkers:
    """The ``Workers`` of ``methods/parts.py``."""

    def __init__(
        self, device: str = "cpu", journal: Journal | None = None, *, local: bool = False
    ) -> None:
        self.journal = journal
        self._device, self._client = device, None if local else active_client()

    @functools.cached_property
    def _resources(self) -> Resources:
        return (Threads() if self._client is None else Cluster(self._client)).resources()

    @property
    def count(self) -> int:
        return max(1, self._resources.total_threads // self._resources.threads)

    @property
    def threads(self) -> int:
        return self._resources.total_threads if self._device == "cpu" else self.count

    @property
    def memory(self) -> int:
        resources = self._resources
        free = max(0, int(USABLE_SHARE * resources.memory_limit - resources.idle))
        return free // (1 if resources.local else resources.threads)

    def keep(self, function: Callable[..., T], calls: Sequence[Any], *, memory: int) -> list[Kept]:
        on_it = functools.partial(run_on, self._device, function)
        return self._wave(on_it, calls, threads_within(self._resources, memory))

    def cut(self, function: Callable[..., T], calls: Sequence[Any]) -> list[Kept]:
        return self._wave(function, calls, self._resources.threads, spread=False)

    def fetch(self, kept: Sequence[Kept], part: Callable[[Any], Any] | None = None) -> list[Any]:
        if self._client is None or not kept:
            return [part(one.handle.value) if part else one.handle.value for one in kept]
        kept = self.cut(part, [(one,) for one in kept]) if part else kept
        futures = [one.handle for one in kept]
        return [sized.value for sized in _patiently(futures, self._client.gather)]

    def share(self, value: Any) -> Kept:
        # A task, unlike scattered data, can be run again when its worker dies.
        return Kept(Sized(value)) if self._client is None else self.cut(_same, [(value,)])[0]

    def map(
        self, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], *, memory: int
    ) -> list[T]:
        sent = 0 if isinstance(shared, Kept) else array_bytes(shared)
        threads = threads_within(self._resources, memory, sent)
        kept = shared if isinstance(shared, Kept) else self.share(shared)
        return self.fetch(self._wave(function, [(kept, item) for item in items], threads))

    def report(self, share: float, note: str) -> None:
        pulse(share, note)

    def reduce(self, statistic: Statistic[T], rows: Block) -> T:
        X, y, weight = (None if part is None else memory_source(part) for part in rows.parts[:3])
        assert X is not None
        return reduce_rows(Rows(X, y, weight), on_device(statistic, self._device), name="sample")

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        return place(function, *arguments, memory=memory, device=self._device)[0]

    def _wave(
        self, function: Callable[..., Any], calls: Sequence[Any], threads: int, spread: bool = True
    ) -> list[Kept]:
        tasks, inbox, kept = [_Task.of(function, call) for call in calls], Inbox(), []
        results: Iterable[Any] = []
        if self._client is None:
            results = _on_threads(tasks, threads, inbox)
        elif tasks:
            homes = list(_homes(tasks, self._client)) if spread else []
            results = _on_cluster(tasks, homes, self._client, inbox)
        for result in results:
            kept.append(Kept(result))
            pulse()
        inbox.deliver()
        return kept


class _Input(NamedTuple):
    """Stands for a kept value among a call's arguments."""

    number: int


@dataclass(frozen=True)
class _Call:
    """Opaque to Dask, which would otherwise search the arguments for keys and tasks."""

    function: Callable[..., Any]
    arguments: list[Any]

    def __call__(self, *inputs: Sized) -> Sized:
        arguments = _replaced(self.arguments, _Input, lambda which: inputs[which.number].value)
        return Sized(single_threaded(self.function, *arguments))


class _Task(NamedTuple):
    call: _Call
    inputs: list[Any]  # values, or futures

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Sequence[Any]) -> "_Task":
        inputs: list[Any] = []

        def set_aside(kept: Kept) -> _Input:
            inputs.append(kept.handle)
            return _Input(len(inputs) - 1)

        return cls(_Call(function, _replaced(list(arguments), Kept, set_aside)), inputs)


def _replaced(value: Any, kind: type[T], by: Callable[[T], Any]) -> Any:
    if type(value) is list:
        return [_replaced(part, kind, by) for part in value]
    return by(value) if isinstance(value, kind) else value


def _same(value: T) -> T:
    return value


def _on_threads(tasks: list[_Task], threads: int, inbox: Inbox) -> Iterator[Any]:
    def run(task: _Task) -> Any:
        with diverted(inbox.put):
            return task.call(*task.inputs)

    with ThreadPoolExecutor(threads, "streamrff") as pool:
        yield from pool.map(run, tasks)


def _on_cluster(tasks: list[_Task], homes: list[list[str]], client: Any, inbox: Inbox) -> list[Any]:
    """One graph for the wave, as each submission costs the scheduler more than a task does."""
    name, graph = f"streamrff-sample-{uuid.uuid4().hex}", {}
    for index, task in enumerate(tasks):
        graph[name, index] = Task((name, index), addressed, inbox.address, task.call, *task.inputs)
    where: dict[str, Any] = {}
    if any(homes):
        where = {"workers": dict(zip(graph, homes, strict=True)).get, "allow_other_workers": True}
    with dask.annotate(**where):
        futures = Cluster(client).start(graph, list(graph))
    try:
        _patiently(futures, _finish)
    except BaseException:
        for future in futures:  # a traceback would keep them running
            future.release()
        raise
    return futures


def _homes(tasks: list[_Task], client: Any) -> Iterator[list[str]]:
    """A worker for each task: of those with a thread to spare, the one with most of its inputs.

    Left to itself, the scheduler queues short tasks behind each other on the workers that hold
    their inputs, and takes longer than a wave to move them. A task with no input gets no home: the
    scheduler spreads those, and would wait for that very worker if all of them were replaced.
    """
    threads, load = client.nthreads(), Counter[Any]()
    inputs = list({future.key: future for task in tasks for future in task.inputs}.values())
    holders = client.who_has(inputs) if inputs else {}
    sizes = client.nbytes(list(holders), summary=False) if inputs else {}
    turns = math.ceil(len(tasks) / max(1, sum(threads.values())))
    for task in tasks:
        held = Counter[str]()
        for future in task.inputs:
            held.update(dict.fromkeys(holders[future.key], sizes[future.key]))
        free = [address for address, count in threads.items() if load[address] < turns * count]
        home = max(free, key=lambda a: (held[a], -load[a] / threads[a]), default=None)
        load[home] += 1
        yield [home] if home and task.inputs else []


def _finish(futures: list[Any]) -> None:
    for future in reversed(futures):  # the last is likely to end last, and then one wait is enough
        if future.status != "finished" and future.exception() is not None:
            future.result()


def _patiently(futures: list[Any], wait: Callable[[list[Any]], T]) -> T:
    """``wait(futures)``, with new attempts at tasks that were lost with too many workers."""
    from distributed import KilledWorker

    for _ in range(RESUBMISSIONS):
        try:
            return wait(futures)
        except KilledWorker:
            futures[0].client.retry(futures)
    return wait(futures)
