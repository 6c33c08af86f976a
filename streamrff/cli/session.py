"""The cluster or the threads that a command runs on."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from streamrff.backends.devices import check_device
from streamrff.cli.options import Options
from streamrff.engine import settings
from streamrff.engine.cluster import check_size, local_client, peak_memory, remote_client
from streamrff.engine.executors import require_device
from streamrff.inputs.arrays.stored import NpyArray, ZarrArray
from streamrff.inputs.source import Source

# A smaller input is done on threads before a cluster would have started.
_CLUSTER_BYTES = 256e6


@dataclass
class Session:
    client: Any
    began: float

    def facts(self, n_rows: int) -> dict[str, Any]:
        seconds = time.perf_counter() - self.began
        facts: dict[str, Any] = {"seconds": seconds, "rows_per_second": round(n_rows / seconds)}
        facts["peak_memory_mb"] = round(peak_memory() / 1e6)
        if self.client is not None:
            peaks = self.client.run(peak_memory, on_error="ignore").values()
            facts |= {
                "workers": len(peaks),
                "worker_peak_memory_mb": round(max(peaks, default=0) / 1e6),
            }
        return facts


@contextlib.contextmanager
def session(options: Options, data: Any = None, *, cluster: bool = False) -> Iterator[Session]:
    """The cluster or the threads that the options and the data's size call for."""
    limit = options.memory_limit and check_size(options.memory_limit)
    device = check_device(options.device, "--device") if options.device else settings.device()
    # Processes would each take a share of one GPU, which the threads of this one can fill.
    cluster = device == "cpu" and (cluster or bool(limit) or size_of(data) > _CLUSTER_BYTES)
    with contextlib.ExitStack() as stack:
        stack.enter_context(settings.configured(progress=True, device=device))
        client = None
        if options.workers or (options.workers is None and cluster and not options.scheduler):
            client = stack.enter_context(local_client(options.workers, limit or "auto"))
        elif options.scheduler and options.workers is None:
            client = stack.enter_context(remote_client(options.scheduler))
        elif limit:
            stack.enter_context(settings.configured(memory_limit=limit))
        require_device(device)
        yield Session(client, time.perf_counter())


def size_of(data: Any) -> float:
    if isinstance(data, Source):
        return data.layout.n_blocks * data.layout.step * data.row_bytes
    if isinstance(data, NpyArray | ZarrArray):
        return data.dtype.itemsize * math.prod(data.shape)
    return getattr(data, "nbytes", 0)
