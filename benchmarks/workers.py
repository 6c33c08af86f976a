"""Local clusters that are watched for spills, restarts and peak memory."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

from streamrff.engine.cluster import local_client, peak_memory


@contextlib.contextmanager
def watched_cluster(workers: int, limit: str) -> Iterator[Any]:
    """A warm client, with ``health()``: each worker's lifetime peak, spills and restarts."""
    # Dask sets OMP_NUM_THREADS=1 and its kin in this process, which would slow a later peer.
    with mock.patch.dict(os.environ), local_client(workers, limit) as client:
        first = set(client.nthreads())

        def health() -> dict[str, Any]:
            spilled = client.run(_spills)
            return {
                "peak MB a worker": max(client.run(peak_memory).values()) / 1e6,
                "spills": sum(spilled.values()),
                "restarts": len(first - set(spilled)),
            }

        client.health = health
        yield client


def _spills(dask_worker: Any) -> int:
    metrics = dask_worker.data.cumulative_metrics
    return int(metrics.get(("disk-write", "count"), 0))
