"""Waves of independent tasks, whose results stay where they were made."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from streamrff.backends.devices import run_on
from streamrff.core.blocks import Block
from streamrff.core.records import array_bytes
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.statistic import Statistic
from streamrff.engine.executors import Cluster, Executor, Threads, active_client
from streamrff.engine.placement import place
from streamrff.engine.plan import threads_within, usable_memory
from streamrff.engine.progress import pulse
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.resources import Resources
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import memory_source
from streamrff.methods.parts import Journal, Kept

T = TypeVar("T")


class DaskWorkers:
    """The ``Workers`` of ``methods/parts.py``."""

    def __init__(
        self, device: str = "cpu", journal: Journal | None = None, *, local: bool = False
    ) -> None:
        self.journal, self._device = journal, device
        client = None if local else active_client()
        self._executor: Callable[[], Executor] = functools.partial(Threads, {})
        if client is not None:
            self._executor = functools.partial(Cluster, client)

    @functools.cached_property
    def resources(self) -> Resources:
        return self._executor().resources()

    @property
    def count(self) -> int:
        return max(1, self.resources.total_threads // self.resources.threads)

    @property
    def threads(self) -> int:
        return self.resources.total_threads if self._device == "cpu" else self.count

    @property
    def memory(self) -> int:
        return usable_memory(self.resources) // (
            1 if self.resources.local else self.resources.threads
        )

    def keep(self, function: Callable[..., T], calls: Sequence[Any], *, memory: int) -> list[Kept]:
        on_it = functools.partial(run_on, self._device, function)
        return self._wave(on_it, calls, threads_within(self.resources, memory))

    def cut(self, function: Callable[..., T], calls: Sequence[Any]) -> list[Kept]:
        return self._executor().run("sample", function, calls, self.resources.threads)

    def fetch(self, kept: Sequence[Kept], part: Callable[[Any], Any] | None = None) -> list[Any]:
        if part is not None and self.resources.local:
            return list(map(part, self._executor().fetch(kept)))
        return self._executor().fetch(self.cut(part, [(one,) for one in kept]) if part else kept)

    def share(self, value: Any) -> Kept:
        executor = self._executor()
        executor.wait([kept := executor.share(value)])
        return kept

    def map(
        self, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], *, memory: int
    ) -> list[T]:
        sent = 0 if isinstance(shared, Kept) else array_bytes(shared)
        threads = threads_within(self.resources, memory, sent)
        kept = shared if isinstance(shared, Kept) else self.share(shared)
        return self.fetch(self._wave(function, [(kept, item) for item in items], threads))

    def report(self, share: float, note: str) -> None:
        pulse(share, note)

    def reduce(self, statistic: Statistic[T], rows: Block) -> T:
        X, y, weight = (None if part is None else memory_source(part) for part in rows.parts[:3])
        assert X is not None
        return reduce_rows(Rows(X, y, weight), on_device(statistic, self._device), name="sample")

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        if self._device == "cpu":
            return function(*arguments)
        return self.fetch(self.keep(function, [arguments], memory=1))[0]

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        return place(function, *arguments, memory=memory, device=self._device)[0]

    def _wave(self, function: Callable[..., Any], calls: Sequence[Any], threads: int) -> list[Kept]:
        kept = self._executor().run("sample", function, calls, threads, spread=True)
        pulse()
        return kept
