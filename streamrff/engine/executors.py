"""Where graphs run: on local threads, or on the active ``distributed.Client``."""

import contextlib
import pkgutil
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask
import psutil
from dask.base import get_scheduler
from dask.local import get_async, get_sync
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task
from dask.utils import key_split

import streamrff
from streamrff.backends.devices import check_device, numbered
from streamrff.core.blas import single_threaded
from streamrff.core.notices import diverted
from streamrff.core.retry import READ_RETRIES, wait_to_retry
from streamrff.engine import settings
from streamrff.engine.devices import DeviceRoom, cluster_room, local_room
from streamrff.engine.inbox import Inbox, addressed, listen_to_workers, subscribe
from streamrff.engine.tasks import (
    Lanes,
    describe_worker,
    version_error,
)

_VERSION = "streamrff:__version__"
# A wave is sent again this many times after its tasks were lost with too many workers.
RESUBMISSIONS = 3


@dataclass(frozen=True)
class Resources:
    """The most constrained worker, or this process."""

    threads: int  # of that worker
    memory_limit: int
    idle: int  # bytes that it takes before any task
    total_threads: int
    local: bool
    device: DeviceRoom | None = None  # for work on a GPU


class Threads:
    """Runs each graph on one shared pool, so that waves overlap."""

    def __init__(self) -> None:
        self._stop = threading.Event()

    def resources(self, device: str = "cpu") -> Resources:
        threads, room = self.total_threads(), None if device == "cpu" else local_room(device)
        if (limit := settings.memory_limit()) is not None:
            idle = psutil.Process().memory_info().rss
            return Resources(threads, limit, idle, threads, True, room)
        return Resources(threads, machine_memory(), 0, threads, True, room)

    def total_threads(self) -> int:
        if _in_task() or get_scheduler() is get_sync:
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT

    @contextlib.contextmanager
    def session(self, shared: Any, threads: int, n_blocks: int) -> Iterator[None]:
        """``shared`` is each leaf's first argument."""
        self._shared, self._threads, self._inbox = shared, threads, Inbox()
        self._lanes = Lanes(max(1, threads // max(1, n_blocks)), self._stop)
        self._pool = ThreadPoolExecutor(threads, "streamrff")
        self._merges = ThreadPoolExecutor(max(1, threads // 4), "streamrff")
        self._waves = ThreadPoolExecutor(8, "streamrff-wave")
        try:
            yield
        finally:
            self._stop.set()
            self._waves.shutdown(wait=False, cancel_futures=True)
            self._pool.shutdown()
            self._merges.shutdown()

    def leaf(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        shared, lanes = DataNode(None, self._shared), DataNode(None, self._lanes)
        return Task(key, single_threaded, function, shared, *arguments, lanes)

    def node(self, handle: Any) -> Any:
        """A kept value, as a leaf's argument."""
        return DataNode(None, handle)

    def submit(
        self, graph: dict[Any, Any], key: Any, staying: list[Any], *, order: int, retry: bool
    ) -> Callable[[], tuple[Any, list[Any]]]:
        """Start a graph. Calling the result waits for the key's value, and gives it with a handle
        to that of each key in ``staying``.
        """

        def submit(function: Callable[..., Any], batch: list[Any]) -> Any:
            # A merge does not wait behind the leaves of later waves.
            merging = key_split(batch[0][0]) == "streamrff-merge"
            pool = self._merges if merging else self._pool
            return pool.submit(self._execute, function, batch, retry)

        keys = [key, *staying]
        future = self._waves.submit(get_async, submit, self._threads, graph, keys, callbacks=[])

        def result() -> Any:
            value, *handles = future.result()
            self._inbox.deliver()
            return value, handles

        return result

    def _execute(self, function: Callable[..., Any], batch: list[Any], retry: bool) -> Any:
        failures = 0
        while not self._stop.is_set():
            try:
                with diverted(self._inbox.put):
                    return function(batch)
            except Exception as error:
                if not wait_to_retry(error, failures, reading=True):
                    if retry:
                        error.add_note(f"The task that failed is {batch[0][0]}.")
                    raise
                failures += 1
        raise InterruptedError


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        self._futures: dict[Any, Any] = {}

    def resources(self, device: str = "cpu") -> Resources:
        """Waits for a first worker, and checks that all have this version, and the device."""
        while True:
            self._check_versions()
            # First, so that the device's libraries count towards a worker's idle memory.
            room = None if device == "cpu" else cluster_room(self.client, device)
            if (room or device == "cpu") and (workers := self._describe_workers()):
                break
            # A waiting task is what makes an adaptive cluster grow.
            self.client.submit(time.time, key=f"streamrff-wait-{uuid.uuid4().hex}").result()
        listen_to_workers(self.client)
        limited = [(threads, limit or machine_memory(), idle) for threads, limit, idle in workers]
        threads, limit, idle = min(limited, key=lambda w: (w[1] - w[2]) / w[0])
        return Resources(threads, limit, idle, sum(w[0] for w in workers), False, room)

    def total_threads(self) -> int:
        return max(1, self.client.scheduler_info(n_workers=0)["total_threads"])

    @contextlib.contextmanager
    def session(self, shared: Any, threads: int, n_blocks: int) -> Iterator[None]:
        self._inbox = Inbox()
        subscribe(self.client)
        # A task, unlike scattered data, can be run again when its worker dies.
        key = f"streamrff-model-{uuid.uuid4().hex}"
        self._shared = self._futures[key] = self.start({key: DataNode(key, shared)}, key)
        try:
            yield
        finally:
            # Releasing cancels what is unfinished. Client.cancel fails on inner tasks.
            while self._futures:
                self._futures.popitem()[1].release()

    def leaf(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        # As a producer of data, a leaf waits on the scheduler for a free thread. Otherwise all
        # would be sent to the worker that holds the model.
        arguments = (single_threaded, function, self._shared, *arguments, Lanes())
        return Task(key, addressed, self._inbox.address, *arguments, _data_producer=True)

    def node(self, handle: Any) -> Any:
        return handle

    def submit(
        self, graph: dict[Any, Any], key: Any, staying: list[Any], *, order: int, retry: bool
    ) -> Callable[[], tuple[Any, list[Any]]]:
        from distributed import KilledWorker

        self._inbox.expect(graph)
        retries = READ_RETRIES if retry else 0
        keys = [key, *staying]
        future, *handles = futures = self.start(graph, keys, priority=-order, retries=retries)
        self._futures |= zip(keys, futures, strict=True)

        def result() -> Any:
            for left in range(RESUBMISSIONS, -1, -1):
                try:
                    value = future.result()
                    break
                except KilledWorker:
                    if not left:
                        raise
                    future.retry()
                except Exception as error:
                    if retry:
                        self._name_failure(error, key)
                    raise
            for done in keys:
                del self._futures[done]
            future.release()
            self._inbox.deliver()
            return value, handles

        return result

    def start(self, graph: dict[Any, Any], key: Any, **options: Any) -> Any:
        with warnings.catch_warnings():  # the plan has already counted what is sent
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.get(graph, key, sync=False, **options)

    def _name_failure(self, error: Exception, key: Any) -> None:
        with contextlib.suppress(Exception):
            error.add_note(f"The task that failed is {self.client.run_on_scheduler(_blame, key)}.")

    def _check_versions(self) -> None:
        ours, client = streamrff.__version__, self.client
        versions = client.run(pkgutil.resolve_name, _VERSION, on_error="return")
        # Anything else is a worker that has just gone, or a scheduler that runs no functions.
        with contextlib.suppress(ValueError, OSError):
            try:
                versions["scheduler"] = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
            except ImportError as error:
                versions["scheduler"] = error
        for address, theirs in versions.items():
            if isinstance(theirs, ImportError) or (isinstance(theirs, str) and theirs != ours):
                who = "The scheduler" if address == "scheduler" else f"The worker at {address}"
                raise version_error(who, theirs if isinstance(theirs, str) else None, ours)

    def _describe_workers(self) -> list[tuple[int, int | None, int]]:
        described = self.client.run(describe_worker, on_error="return").values()
        for outcome in described:
            if isinstance(outcome, Exception) and not isinstance(outcome, OSError):
                raise outcome
        return [tuple(outcome) for outcome in described if not isinstance(outcome, Exception)]


Executor = Threads | Cluster


def active_client() -> Any:
    """The client that Dask would compute on, unless this is already a task on a worker."""
    if "distributed" not in sys.modules or _in_task():
        return None
    client = getattr(get_scheduler(), "__self__", None)
    if getattr(client, "asynchronous", False):
        raise RuntimeError("The active Client is asynchronous. Use a plain Client to fit.")
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def current_executor() -> Executor:
    client = active_client()
    return Threads() if client is None else Cluster(client)


def chosen_device(given: Any) -> str:
    """What ``device=given`` stands for here. On a cluster, "cuda" is each worker's own GPU."""
    device = settings.device() if given is None else check_device(given)
    return numbered(device) if device == "cuda" and active_client() is None else device


def require_device(device: str) -> None:
    """Refuse a device that the work could not use, before any data is read."""
    if device != "cpu":
        current_executor().resources(device)


@cache
def machine_memory() -> int:
    """The memory of this machine, or of its container."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)


def _in_task() -> bool:
    state = getattr(sys.modules.get("distributed.utils"), "thread_state", None)
    return bool(getattr(state, "key", False))


def _blame(key: Any, dask_scheduler: Any) -> Any:
    return dask_scheduler.tasks[key].exception_blame.key
