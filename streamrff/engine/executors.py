"""Where tasks run: on local threads, or on the active ``distributed.Client``."""

import contextlib
import math
import sys
import threading
import uuid
import warnings
import weakref
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import dask
from dask.base import get_scheduler
from dask.local import get_async, get_sync
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from streamrff.backends.devices import check_device, numbered
from streamrff.core.notices import redirect_warnings
from streamrff.core.retry import READ_RETRIES, retrying
from streamrff.engine import settings
from streamrff.engine.calls import Graph, Sized, unwrapped
from streamrff.engine.inbox import Inbox, current_worker
from streamrff.engine.resources import Resources, cluster_resources, local_resources
from streamrff.methods.parts import Kept

# Whether this thread runs a task that has given up its place, to wait for others.
_HAS_SECEDED: ContextVar[bool] = ContextVar("streamrff-seceded", default=False)


class Executor(ABC):
    """Runs graphs. A result is a ``Kept`` future, and stays where it was made until fetched."""

    def __init__(self) -> None:
        self.inbox = Inbox()
        self.stop = threading.Event()  # for tasks in this process, once their session is over

    @abstractmethod
    def resources(self, device: str = "cpu") -> Resources: ...

    @abstractmethod
    def session(self, threads: int) -> contextlib.AbstractContextManager[None]:
        """The context of ``submit``, entered once. An error in it cancels what is unfinished."""

    @abstractmethod
    def submit(self, graph: Graph, keys: list[Any], priority: int = 0) -> list[Kept]: ...

    @abstractmethod
    def wait(self, kept: Sequence[Kept]) -> None:
        """Until they are done. Raises their tasks' warnings, or an error."""

    @abstractmethod
    def fetch(self, kept: Sequence[Kept]) -> list[Any]: ...

    @abstractmethod
    def share(self, value: Any) -> Kept:
        """A value from here, which then travels once to each worker that uses it."""

    @abstractmethod
    def node(self, kept: Kept) -> Any:
        """What stands for a kept value in a graph."""

    def graph(self, token: str = "", first: int = 0) -> Graph:
        return Graph(self.inbox.address, self.node, token or uuid.uuid4().hex, first)

    def run(
        self, name: str, function: Any, calls: Sequence[Any], threads: int, *, spread: bool = False
    ) -> list[Kept]:
        """A wave of independent tasks, as one graph: a submission costs more than a task does."""
        graph = self.graph()
        keys = [graph.add(name, function, *call) for call in calls]
        if not keys:
            return []
        if spread:
            self._spread(graph)
        with self.session(threads):
            self.wait(kept := self.submit(graph, keys))
        return kept

    def _spread(self, graph: Graph) -> None:  # noqa: B027
        """Choose a worker for each task."""


class Threads(Executor):
    """Runs a session's graphs on one pool, so that waves overlap."""

    def __init__(self, pools: dict[int, ThreadPoolExecutor] | None = None) -> None:
        """``pools``, by their size, outlive the session: starting threads staggers a short wave."""
        super().__init__()
        self._pools = pools

    def resources(self, device: str = "cpu") -> Resources:
        return local_resources(local_threads(), device)

    @contextlib.contextmanager
    def session(self, threads: int) -> Iterator[None]:
        self._threads, self._pool = threads, ThreadPoolExecutor(threads, "streamrff")
        if self._pools is not None:
            self._pool = self._pools.setdefault(threads, self._pool)
        try:
            yield
        finally:
            self.stop.set()
            if self._pools is None:
                self._pool.shutdown()

    def submit(self, graph: Graph, keys: list[Any], priority: int = 0) -> list[Kept]:
        tasks = [graph.tasks[key] for key in keys]
        if all(isinstance(task, Task) and not task.dependencies for task in tasks):
            return [Kept(self._pool.submit(self._unless_stopped, task)) for task in tasks]
        futures: list[Future[Any]] = [Future() for _ in keys]

        def read(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
            return self._pool.submit(
                self._unless_stopped, retrying(function, reading=True), *arguments
            )

        def schedule() -> None:
            try:
                values = get_async(read, self._threads, graph.tasks, keys, callbacks=[])
            except BaseException as error:
                for future in futures:
                    future.set_exception(error)
            else:
                for future, value in zip(futures, values, strict=True):
                    future.set_result(value)

        threading.Thread(target=schedule, name="streamrff-wave", daemon=True).start()
        return list(map(Kept, futures))

    def wait(self, kept: Sequence[Kept]) -> None:
        self.fetch(kept)
        self.inbox.deliver()

    def fetch(self, kept: Sequence[Kept]) -> list[Any]:
        return [unwrapped(one.handle.result()) for one in kept]

    def share(self, value: Any) -> Kept:
        future: Future[Any] = Future()
        future.set_result(value)
        return Kept(future)

    def node(self, kept: Kept) -> Any:
        return DataNode("kept", kept.handle.result())

    def _unless_stopped(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.stop.is_set():
            raise RuntimeError("The work was cancelled.")
        with redirect_warnings(self.inbox.put):
            return function(*arguments)


class Cluster(Executor):
    """A value that is lost with its worker is made again by the scheduler, from its graph."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client
        self._submitted: weakref.WeakSet[Any] = weakref.WeakSet()
        self._backlog: list[Any] = []

    def resources(self, device: str = "cpu") -> Resources:
        """Waits for a first worker."""
        while (found := cluster_resources(self.client, device)) is None:
            self.client.submit(int, pure=False).result()  # makes an adaptive cluster grow
        return found

    def slots(self) -> list[str]:
        """Each thread's worker, taking the workers in turn."""
        threads = self.client.nthreads().items()
        return [a for _, a in sorted((i, address) for address, n in threads for i in range(n))]

    @contextlib.contextmanager
    def session(self, threads: int) -> Iterator[None]:
        try:
            yield
        except BaseException:
            # A traceback would keep them running. Client.cancel fails on inner tasks.
            for future in list(self._submitted):
                future.release()
            raise
        finally:
            self._backlog.clear()

    def submit(self, graph: Graph, keys: list[Any], priority: int = 0) -> list[Kept]:
        self.inbox.listen(self.client, graph.borrowed)
        retries = READ_RETRIES if graph.borrowed else 0  # our own reads try again by themselves
        with warnings.catch_warnings():  # the plan has already counted what is sent
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(
                graph.annotated(), keys, sync=False, priority=priority, retries=retries
            )
        self._submitted.update(futures)
        return list(map(Kept, futures))

    def wait(self, kept: Sequence[Kept]) -> None:
        for one in reversed(kept):  # the last is likely to end last, and then one wait is enough
            if one.handle.status != "finished" and one.handle.exception() is not None:
                one.handle.result()
        self.inbox.deliver()

    def fetch(self, kept: Sequence[Kept]) -> list[Any]:
        return list(map(unwrapped, self.client.gather([one.handle for one in kept])))

    def share(self, value: Any) -> Kept:
        # A task, unlike scattered data, can be run again when its worker dies.
        graph = self.graph()
        return self.submit(graph, [graph.add("share", unwrapped, Sized(value))])[0]

    def node(self, kept: Kept) -> Any:
        return kept.handle

    def ask_for_threads(self, count: int) -> None:
        """Have an adaptive cluster grow to so many threads, or with 0 leave it be.

        It is sized for the tasks that wait on the scheduler, and a pass sends only a few waves
        ahead. So placeholders stand for the rest, which need a resource that no worker has. By
        default, ten such tasks call for one thread.
        """
        del self._backlog[(wanted := min(10 * count, 10_000)) :]
        if new := range(len(self._backlog), wanted):
            key = f"streamrff-backlog-{uuid.uuid4().hex}"
            self._backlog += self.client.map(int, new, key=key, resources={"streamrff-backlog": 1})

    def _spread(self, graph: Graph) -> None:
        """Of the workers with a thread to spare, the one with most of the task's inputs.

        Left to itself, the scheduler queues short tasks behind each other on the workers that hold
        their inputs, and takes longer than a wave to move them. It does spread tasks with no input.
        """
        if not (inputs := {one.key: one for task in graph.tasks.values() for one in task.args}):
            return
        threads, load = self.client.nthreads(), Counter[Any]()
        holders = self.client.who_has(list(inputs.values()))
        sizes = self.client.nbytes(list(inputs), summary=False)
        turns = math.ceil(len(graph.tasks) / max(1, sum(threads.values())))
        for key, task in graph.tasks.items():
            held = Counter[str]()
            for need in task.dependencies:
                held.update(dict.fromkeys(holders[need], sizes[need]))
            free = [address for address, count in threads.items() if load[address] < turns * count]
            home = max(free, key=lambda a: (held[a], -load[a] / threads[a]), default=None)
            load[home] += 1
            if home and task.dependencies:
                graph.prefer(key, home)


def local_threads() -> int:
    if current_worker() is not None or get_scheduler() is get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def active_client() -> Any:
    """The client that Dask would compute on. A task has one only in ``reaching_the_cluster``."""
    if "distributed" not in sys.modules or not (current_worker() is None or _HAS_SECEDED.get()):
        return None
    client = getattr(get_scheduler(), "__self__", None)
    if getattr(client, "asynchronous", False):
        raise RuntimeError("The active Client is asynchronous. Use a plain Client to fit.")
    return client if isinstance(client, sys.modules["distributed"].Client) else None


@contextlib.contextmanager
def reaching_the_cluster(is_lazy: bool) -> Iterator[None]:
    """Within a task, work on a Dask collection goes to the task's cluster, as ``compute`` would."""
    with contextlib.ExitStack() as stack:
        if is_lazy and current_worker() is not None:
            stack.enter_context(sys.modules["distributed"].worker_client())
            stack.callback(_HAS_SECEDED.reset, _HAS_SECEDED.set(True))
        yield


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
