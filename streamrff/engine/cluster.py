"""Starting a local cluster, joining a remote one, and watching its memory."""

import contextlib
import logging
import signal
import sys
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

# Below this, a worker is killed while it is still importing.
_LEAST_LIMIT = 400e6


def check_size(text: str) -> int:
    """A memory limit like "2GB", in bytes."""
    with contextlib.suppress(ValueError):
        if (size := parse_bytes(text)) >= _LEAST_LIMIT:
            return size
    raise ValueError(f"The memory limit {text!r} must be a size of 400MB or more, like 2GB.")


@contextlib.contextmanager
def local_client(workers: int | None = None, memory_limit: str | int = "auto") -> Iterator[Any]:
    """A client of single-threaded worker processes, with every port on 127.0.0.1."""
    from distributed import Client, LocalCluster

    # The nanny's default makes malloc return every buffer to the system, which halves read speed.
    # The plan bounds the memory, so a higher threshold is safe.
    config: dict[str, Any] = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    # These feed the dashboard, which is off, and take a few per cent of every core.
    config |= {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with dask.config.set(config), contextlib.ExitStack() as stack:
        with _deaf_children():
            cluster = LocalCluster(
                n_workers=workers or CPU_COUNT,
                threads_per_worker=1,
                memory_limit=memory_limit,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster))


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started meanwhile never get Ctrl-C, which a terminal sends to them all.

    Only this process should answer it, by closing the cluster.
    """
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its first start would undo the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout="10s")
    except OSError:
        raise OSError(f"No scheduler answers at {address}. Check that it is running.") from None
    with client:
        yield client


def peak_memory() -> int:
    """The most resident memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # Linux carries getrusage's figure over from the parent process, but not this one.
    with contextlib.suppress(OSError), open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
