"""What this process, or a cluster's workers, have to offer: threads, memory and devices."""

import contextlib
import os
import pkgutil
import socket
import sys
from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import psutil
from dask.system import CPU_COUNT

import streamrff
from streamrff.backends.devices import DeviceError, free_bytes
from streamrff.backends.tiles import DEVICE_SCRATCH_BYTES
from streamrff.core.blas import single_threaded
from streamrff.core.blocks import Block
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.engine import settings
from streamrff.engine.tasks import version_error

# The rest of a GPU's free memory is for its libraries' workspaces, and for fragmentation.
_DEVICE_SHARE = 0.8
# On a worker, what it took when idle: by its address, and by whether PyTorch was loaded.
_IDLE: dict[tuple[str, bool], int] = {}


@dataclass(frozen=True)
class Resources:
    """The most constrained worker, or this process."""

    threads: int  # of that worker
    memory_limit: int
    idle: int  # bytes that it takes before any task
    total_threads: int
    local: bool
    device_memory: int = 0  # for all its threads, if the work is for a GPU
    readers: int = 1  # threads that each task may start, to keep that GPU busy


class _Description(NamedTuple):
    idle: int
    device_free: int
    gpu: tuple[str, str | None]  # equal for workers that share one
    cores: tuple[str, frozenset[int]]  # likewise
    n_cores: int


def local_resources(threads: int, device: str) -> Resources:
    limit = settings.memory_limit()
    idle = 0 if limit is None else psutil.Process().memory_info().rss
    on_device = 0 if device == "cpu" else _device_budget(device, free_bytes(device))
    return Resources(threads, limit or machine_memory(), idle, threads, True, on_device)


def cluster_resources(client: Any, device: str) -> Resources | None:
    """Every worker must have this version, and the device. None if there is no worker."""
    _check_versions(client)
    known, workers = client.scheduler_info(n_workers=-1)["workers"], {}
    metrics = {address: own["metrics"] for address, own in known.items()}
    held = {a: own["managed_bytes"] - own["spilled_bytes"]["memory"] for a, own in metrics.items()}
    outcomes = client.run(_describe, device, held, on_error="return")
    for address, outcome in outcomes.items():
        if isinstance(outcome, DeviceError):
            raise DeviceError(f"On the worker at {address}, {outcome}")
        if isinstance(outcome, Exception) and not isinstance(outcome, OSError):
            raise outcome
        if address in known and not isinstance(outcome, OSError):  # or it has just gone
            workers[address] = _Description(*outcome)
    if not workers:
        return None
    sizes = [
        (known[address]["nthreads"], known[address]["memory_limit"] or machine_memory(), own.idle)
        for address, own in workers.items()
    ]
    threads, limit, idle = min(sizes, key=lambda size: (size[1] - size[2]) / size[0])
    total = sum(size[0] for size in sizes)
    if device == "cpu":
        return Resources(threads, limit, idle, total, False)
    on_gpu, on_cores = Counter(own.gpu for own in workers.values()), Counter[Any]()
    for address, own in workers.items():
        on_cores[own.cores] += known[address]["nthreads"]
    free = min(own.device_free // on_gpu[own.gpu] for own in workers.values())
    spare = min(own.n_cores // on_cores[own.cores] for own in workers.values())
    readers = settings.read_threads() or max(1, spare)
    return Resources(threads, limit, idle, total, False, _device_budget(device, free), readers)


@cache
def machine_memory() -> int:
    """The memory of this machine, or of its container."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)


def too_little_memory(device: str, needed: int, budget: int) -> PlanError:
    limited = settings.device_memory_limit() == budget
    cure = "Raise streamrff.device-memory-limit" if limited else "Free some of its memory"
    return PlanError(
        f"The work needs {format_bytes(needed)} on the device {device!r}, and may use "
        f"{format_bytes(budget)}. {cure}, use fewer features or clusters, or use device='cpu'."
    )


def _device_budget(device: str, free: int) -> int:
    budget = min(int(_DEVICE_SHARE * free), settings.device_memory_limit() or free)
    least = DEVICE_SCRATCH_BYTES + 2**26  # the tiles, and the smallest job's batch and sums
    if budget < least:
        raise too_little_memory(device, least, budget)
    return budget


def _check_versions(client: Any) -> None:
    ours, ask = streamrff.__version__, (pkgutil.resolve_name, "streamrff:__version__")
    versions = client.run(*ask, on_error="return")
    versions = {f"The worker at {address}": theirs for address, theirs in versions.items()}
    # Anything else is a worker that has just gone, or a scheduler that runs no functions.
    with contextlib.suppress(ValueError, OSError):
        try:
            versions["The scheduler"] = client.run_on_scheduler(*ask)
        except ImportError as error:
            versions["The scheduler"] = error
    for who, theirs in versions.items():
        if isinstance(theirs, ImportError) or (isinstance(theirs, str) and theirs != ours):
            raise version_error(who, theirs if isinstance(theirs, str) else None, ours)


def _describe(device: str, held: dict[str, int], dask_worker: Any) -> tuple[Any, ...]:
    """Idle memory is measured once, with the compiler, BLAS and the device's libraries loaded.
    Later readings would include freed memory. ``held`` are the workers' results, in bytes.
    """
    free = 0 if device == "cpu" else free_bytes(device)
    if (key := (dask_worker.address, "torch" in sys.modules)) not in _IDLE:
        moments = ColumnMoments(1)
        single_threaded(moments.update, moments.zero(), Block(np.zeros((1, 1))))
        results = held.get(dask_worker.address, 0)
        _IDLE[key] = max(0, psutil.Process().memory_info().rss - results)
    host, visible = socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")
    cores = frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ())
    return _IDLE[key], free, (host, visible), (host, cores), CPU_COUNT
