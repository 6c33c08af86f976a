"""Where a solve runs: on the scheduler, off its event loop, unless something speaks against it."""

import asyncio
import functools
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import psutil

from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.engine import settings
from streamrff.engine.backends import Cluster, active_client, machine_memory
from streamrff.engine.plan import USABLE_SHARE, free_memory


def place(function: Callable[..., Any], *arguments: Any, memory: int) -> tuple[Any, str]:
    """``function(*arguments)``, and where it ran. It takes ``memory`` and frees the GIL."""
    client, wanted = active_client(), settings.solve_on()
    if client is None or wanted == "client":
        if (limit := settings.memory_limit()) is not None and memory > free_memory():
            raise PlanError(
                f"The solve needs {format_bytes(memory)} of memory, more than is left of the limit "
                f"of {format_bytes(limit)}. Raise it, or use fewer features."
            )
        return function(*arguments), "client"
    call = functools.partial(function, *arguments)
    if wanted != "worker" and _scheduler_room(client) >= memory:
        return client.run_on_scheduler(_in_executor, call), "scheduler"
    resources = Cluster(client).resources()
    # Nothing else of ours is on the worker by now, so the solve may take it to where Dask pauses.
    if 0.8 * resources.memory_limit - resources.idle >= memory:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = client.submit(call, key=f"streamrff-solve-{uuid.uuid4().hex}")
        try:
            return future.result(), "worker"
        finally:
            future.release()
    if _room() < memory:
        raise PlanError(
            f"The solve needs {format_bytes(memory)} of memory, more than the scheduler, a worker "
            "or the client has. Give one of them more, or use fewer features."
        )
    return function(*arguments), "client"


def solve_room() -> int:
    """The bytes that a solve may count on, wherever it will run."""
    return free_memory() if active_client() is None else int(USABLE_SHARE * machine_memory())


def _scheduler_room(client: Any) -> int:
    try:
        return client.run_on_scheduler(_room)
    except ValueError:  # the scheduler forbids running functions (its blocked-handlers)
        return -1


def _room() -> int:
    return int(USABLE_SHARE * machine_memory()) - psutil.Process().memory_info().rss


async def _in_executor(call: Callable[[], Any]) -> Any:
    return await asyncio.get_running_loop().run_in_executor(None, call)
