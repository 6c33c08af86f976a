"""A billion rows, made as they are read, on small workers."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from scipy.spatial.distance import cdist

import streamrff as sr
from benchmarks.harness import Options, Report, measure
from benchmarks.made import CENTERS, blobs, made_rows, with_target
from benchmarks.ridge_fixed import fixed_ridge
from benchmarks.workers import watched_cluster


def billion_rows(options: Options) -> Report:
    n = 500_000 if options.quick else 10**9

    def timed(job: str, limit: str, fit: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
        with watched_cluster(2, limit) as client:
            run = measure(fit)
            row = {"job": job, "rows": n, "seconds": run.seconds, "worker's limit": limit}
            return run.result, row | client.health()

    X, km = _lazy(blobs, n, 200_000, 8), sr.CompressiveKMeans(8, random_state=0)
    km, first = timed(
        "k-means", "512MB", lambda: km.fit(sr.sketch(X, max_clusters=8, random_state=0))
    )
    first["error"] = float(cdist(CENTERS, km.cluster_centers_).min(axis=1).max())

    table, ridge = _lazy(with_target, n, 500_000, 9), fixed_ridge(n_features=1024)
    ridge, second = timed("ridge", "1GB", lambda: ridge.fit(table[:, :8], table[:, 8]))
    new, truth = made_rows(200_000, 1)
    second["error"] = float(np.mean(np.square(ridge.predict(new) - truth, dtype=float)))
    return Report([first, second])


def _lazy(make: Callable[..., np.ndarray], n: int, step: int, d: int) -> da.Array:
    chunks = ((step,) * (n // step), (d,))
    return da.map_blocks(make, rows=step, chunks=chunks, meta=np.empty((0, d), np.float32))
