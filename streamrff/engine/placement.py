"""Where a solve runs: on the scheduler, off its event loop, unless something speaks against it."""

import asyncio
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import psutil

from streamrff.backends.devices import run_on
from streamrff.backends.tiles import DEVICE_SCRATCH_BYTES
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.core.threads import thread_pool
from streamrff.engine import settings
from streamrff.engine.executors import Cluster, active_client, current_executor, local_threads
from streamrff.engine.plan import USABLE_SHARE, free_memory
from streamrff.engine.resources import Resources, machine_memory

# A solve that needs less memory takes the processor a fraction of a second.
_WORTH_A_DEVICE = 2**27


def place(
    function: Callable[..., Any], *arguments: Any, memory: int, device: str = "cpu"
) -> tuple[Any, str]:
    """``function(*arguments)``, and where it ran. It takes ``memory`` and frees the GIL."""
    client, wanted = active_client(), settings.solve_on()
    if (client is None or wanted in ("auto", "worker")) and _suits(device, memory, client):
        function, wanted = functools.partial(run_on, device, function), "worker"
    else:
        function = functools.partial(_with_spare_threads, function)
    if client is None or wanted == "client":
        require_solve_room(memory, free_memory())
        return function(*arguments), "client"
    call = functools.partial(function, *arguments)
    if wanted != "worker" and _scheduler_room(client) >= memory:
        return client.run_on_scheduler(_in_executor, call), "scheduler"
    if _worker_room((cluster := Cluster(client)).resources()) >= memory:
        return cluster.fetch(cluster.run("solve", call, [()], 1))[0], "worker"
    if _room() < memory:
        raise PlanError(
            f"The solve needs {format_bytes(memory)} of memory, more than the scheduler, a worker "
            "or the client has. Give one of them more, or use fewer features."
        )
    return function(*arguments), "client"


def require_solve_room(memory: int, free: int) -> None:
    """Refuse a solve that would run in this process, and take it beyond its limit."""
    is_here = active_client() is None or settings.solve_on() == "client"
    if is_here and (limit := settings.memory_limit()) is not None and memory > free:
        raise PlanError(
            f"The solve needs {format_bytes(memory)} of memory, more than is left of the limit "
            f"of {format_bytes(limit)}. Raise it, or use fewer features, targets or classes."
        )


def spare_threads() -> AbstractContextManager[None]:
    """Lets the work between waves use this process's threads, and a share of its free memory."""
    return thread_pool(local_threads(), free_memory() // 4)


def _with_spare_threads(function: Callable[..., Any], *arguments: Any) -> Any:
    with spare_threads():
        return function(*arguments)


def solve_room() -> int:
    """The bytes that a solve may count on, wherever it will run."""
    return free_memory() if active_client() is None else int(USABLE_SHARE * machine_memory())


def _suits(device: str, memory: int, client: Any) -> bool:
    """Whether the solve is large, and yet fits the device and the worker that has it."""
    if device == "cpu" or memory < _WORTH_A_DEVICE:
        return False
    resources = current_executor().resources(device)
    fits = memory + DEVICE_SCRATCH_BYTES <= resources.device_memory
    return fits and (client is None or memory <= _worker_room(resources))


def _worker_room(resources: Resources) -> float:
    """Nothing else of ours is on the worker by now, so a solve may take it to where Dask pauses."""
    return 0.8 * resources.memory_limit - resources.idle


def _scheduler_room(client: Any) -> int:
    try:
        return client.run_on_scheduler(_room)
    except ValueError:  # the scheduler forbids running functions (its blocked-handlers)
        return -1


def _room() -> int:
    return int(USABLE_SHARE * machine_memory()) - psutil.Process().memory_info().rss


async def _in_executor(call: Callable[[], Any]) -> Any:
    return await asyncio.get_running_loop().run_in_executor(None, call)
