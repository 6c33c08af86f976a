"""What a thousand workers would take, worked out from costs measured here."""

import time
import warnings
from typing import Any

import numpy as np

from benchmarks.harness import Report, benchmark, measure, scratch

_WORKERS, _THREADS, _BYTES, _COLUMNS = 1000, 4, 100e12, 64
_LEAF_SECONDS = 39.0  # what the engine picks for this many threads
_NETWORK = 1.25e9  # bytes a second on one 10 Gbit link; assumed, not measured


def _overhead_per_task(store: Any, quick: bool) -> float:
    """CPU seconds of the client and the scheduler, which share this process."""
    import dask

    from benchmarks.clusters import watched_cluster
    from streamrff.core.statistics.moments import ColumnMoments
    from streamrff.engine.reduce import reduce_rows
    from streamrff.engine.rows import as_rows

    leaves = 100 if quick else 600
    with watched_cluster(2, "1GB"), dask.config.set({"streamrff.checkpoint-interval": 0}):
        rows, statistic = as_rows(store), ColumnMoments(1)
        reduce_rows(rows, statistic, blocks=range(8))
        start = time.process_time()
        reduce_rows(rows, statistic, blocks=range(leaves))
        return (time.process_time() - start) / (1.5 * leaves)  # two leaves and a merge a wave


@benchmark
def cost_model(quick: bool) -> Report:
    import dask
    import zarr

    import streamrff as sr
    from streamrff.core.records import array_bytes
    from streamrff.engine.reduce import reduce_rows
    from streamrff.engine.rows import as_rows
    from streamrff.methods.method import Extent
    from streamrff.models.fitting import summariser

    n, threads = 2**15 * (2 if quick else 8), _WORKERS * _THREADS
    rng, total_rows = np.random.default_rng(0), _BYTES / (4 * _COLUMNS)
    X = rng.normal(size=(n, _COLUMNS)).astype(np.float32)
    y = np.abs(X[:, 0]) + np.tanh(X[:, 1] * X[:, 2]) + 0.5 * rng.normal(size=n)
    fixed = {"bandwidth": 8.0, "alpha": 1.0, "n_features": 128 if quick else 2048}
    models = {
        "k-means, k = 20": sr.CompressiveKMeans(20, random_state=0),
        "k-means, k = 1,000, no sketch": sr.CompressiveKMeans(
            1000, keep_sketch=False, random_state=0
        ),
        "ridge, `newton`": sr.KernelRidge(solver="newton", random_state=0, **fixed),
        "ridge, `direct`": sr.KernelRidge(solver="direct", precision="float32", **fixed),
    }
    table = []
    warnings.filterwarnings("ignore", ".* chunks of .* are absent")  # as they are meant to be
    with scratch() as folder:
        store = zarr.create_array(folder / "X", data=X, chunks=(2**15, _COLUMNS))
        tiny = zarr.create_array(folder / "tiny", shape=(10**4, 1), chunks=(10, 1), dtype="f4")
        overhead = _overhead_per_task(tiny, quick)
        for name, model in models.items():
            model.fit(X[: n // 4], y[: n // 4])
            extent, rows = Extent(True, int(total_rows)), as_rows(store, y)
            statistic = summariser(model._state.settings, model._setup, extent)
            with dask.config.set(num_workers=1):
                run = measure(lambda r=rows, s=statistic: reduce_rows(r, s), repeats=2)
            merge = measure(lambda v=run.result: v + v, repeats=3).seconds
            size, per_row = array_bytes(run.result), run.seconds / n
            leaf = _LEAF_SECONDS + merge + size / _NETWORK
            load = 2 * threads * overhead / leaf
            seconds = total_rows * per_row / threads * leaf / _LEAF_SECONDS * max(1, load)
            table.append(
                {
                    "model": name,
                    "measured: us a row": per_row * 1e6,
                    "measured: summary MB": size / 1e6,
                    "measured: merge ms": merge * 1e3,
                    "projected: minutes": seconds / 60,
                    "projected: storage GB/s": _BYTES / seconds / 1e9,
                    "projected: MB/s into the driver": size / leaf / 1e6,
                    "projected: scheduler load": f"{load:.0%}",
                }
            )
    return Report(
        "A projection to 1,000 workers and 100 TB",
        f"**This is a projection: nothing here has run on more than one machine.** It assumes "
        f"{_WORKERS:,} workers of {_THREADS} threads like these cores, {total_rows:.2g} rows of "
        f"{_COLUMNS} float32 columns, and 10 Gbit links. Each thread runs leaves of L = "
        f"{_LEAF_SECONDS:.0f} s, and pays one merge and one transfer of the summary for each. So "
        "time = rows x cost a row / threads x (L + merge + transfer) / L, and the load on the "
        "scheduler is 2 x threads x cost a task / L. The cost a row includes reading zstd chunks "
        "from the page cache. Ridge has a given Gaussian kernel. Only the pass is projected: the "
        "sample, the training on it and the solve do not grow past a few million rows, and do "
        "not shrink with many more workers.",
        table,
        [
            f"Measured cost of a task to the scheduler and the client: {overhead * 1e3:.2g} "
            "ms, in waves of three tasks; large waves should cost less.",
            "The driver gets one summary a wave, and the client one in all.",
            "A load over 100% means that the scheduler sets the pace, and stretches the time.",
            "The storage must deliver the rate shown, or it sets the pace.",
        ],
    )
