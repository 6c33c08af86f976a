"""Which device a job uses, and what the process or the workers that feed it have to offer."""

import os
import socket
from collections import Counter
from typing import Any, NamedTuple

from dask.system import CPU_COUNT

from streamrff.backends.devices import DeviceError, free_bytes
from streamrff.backends.tiles import DEVICE_SCRATCH_BYTES
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.engine import settings

# The rest of a GPU's free memory is for its libraries' workspaces, and for fragmentation.
_USABLE_SHARE = 0.8
# Beside its tiles, the smallest job needs this much for its batch and its sums.
_LEAST_BYTES = DEVICE_SCRATCH_BYTES + 2**26


class DeviceRoom(NamedTuple):
    """Of this process, or of the most constrained worker."""

    memory: int  # on the device, for all its threads
    readers: int  # threads that each task may start, to keep the device busy


class _Description(NamedTuple):
    free: int
    gpu: tuple[str, str | None]  # equal for workers that share one
    cores: tuple[str, frozenset[int]]  # likewise
    n_cores: int


def local_room(device: str) -> DeviceRoom:
    return DeviceRoom(_budget(device, free_bytes(device)), 1)


def cluster_room(client: Any, device: str) -> DeviceRoom | None:
    """Every worker must have the device. None if they have all gone."""
    threads, workers = client.nthreads(), {}
    for address, outcome in client.run(_describe, device, on_error="return").items():
        if isinstance(outcome, DeviceError):
            raise DeviceError(f"On the worker at {address}, {outcome}")
        if isinstance(outcome, Exception) and not isinstance(outcome, OSError):
            raise outcome
        if not isinstance(outcome, Exception):
            workers[address] = _Description(*outcome)
    if not workers:
        return None
    on_gpu, on_cores = Counter(w.gpu for w in workers.values()), Counter[Any]()
    for address, worker in workers.items():
        on_cores[worker.cores] += threads.get(address, 1)
    free = min(w.free // on_gpu[w.gpu] for w in workers.values())
    spare = min(w.n_cores // on_cores[w.cores] for w in workers.values())
    return DeviceRoom(_budget(device, free), settings.read_threads() or max(1, spare))


def too_little_memory(device: str, needed: int, budget: int) -> PlanError:
    limited = settings.device_memory_limit() == budget
    cure = "Raise streamrff.device-memory-limit" if limited else "Free some of its memory"
    return PlanError(
        f"The work needs {format_bytes(needed)} on the device {device!r}, and may use "
        f"{format_bytes(budget)}. {cure}, use fewer features or clusters, or use device='cpu'."
    )


def _budget(device: str, free: int) -> int:
    budget = min(int(_USABLE_SHARE * free), settings.device_memory_limit() or free)
    if budget < _LEAST_BYTES:
        raise too_little_memory(device, _LEAST_BYTES, budget)
    return budget


def _describe(device: str) -> tuple[Any, ...]:
    host, visible = socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")
    cores = frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ())
    return free_bytes(device), (host, visible), (host, cores), CPU_COUNT
