"""faiss, in a process of its own so that its BLAS can have its own setting."""

import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, require, scratch

# faiss' wheel has an old OpenBLAS, which may not know the processor. Each of these is tried.
_CORE_TYPES = ("", "Haswell", "SkylakeX")


def faiss_kmeans(X: np.ndarray, k: int, kind: str, **settings: Any) -> tuple[np.ndarray, float]:
    """The centres of float32 rows, and the seconds of training. ``kind`` is the class's name.

    For an index, its probes and recall stand in place of the centres.
    """
    return _in_process(X, k, kind, settings, _best_core_type())


@functools.cache
def _best_core_type() -> str:
    require("faiss")
    X, seconds = np.random.default_rng(0).random((20_000, 256), np.float32), {}
    for core in _CORE_TYPES:
        try:
            seconds[core] = _in_process(X, 500, "Kmeans", {"niter": 3}, core)[1]
        except subprocess.CalledProcessError:  # the processor lacks those instructions
            continue
    return min(seconds, key=seconds.__getitem__)


def _in_process(
    X: np.ndarray, k: int, kind: str, settings: dict[str, Any], core: str
) -> tuple[np.ndarray, float]:
    with scratch() as folder:
        np.save(folder / "X.npy", X)
        subprocess.run(
            [sys.executable, "-m", __name__, folder, str(k), kind, json.dumps(settings)],
            env=os.environ | ({"OPENBLAS_CORETYPE": core} if core else {}),
            cwd=ROOT,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        with np.load(folder / "found.npz") as found:
            return found["centers"], float(found["seconds"])


def _train(folder: Path, k: int, kind: str, settings: dict[str, Any]) -> None:
    import faiss

    if (threads := faiss.omp_get_max_threads()) < len(os.sched_getaffinity(0)):
        sys.exit(f"faiss has only {threads} of the cores: unset OMP_NUM_THREADS")
    X = np.load(folder / "X.npy")
    if kind == "IndexIVFFlat":
        np.savez(folder / "found.npz", **_self_join(X, k, **settings))
        return
    model = getattr(faiss, kind)(X.shape[1], k, **{"niter": 25, "seed": 1} | settings)
    start = time.perf_counter()
    model.train(X)
    np.savez(folder / "found.npz", centers=model.centroids, seconds=time.perf_counter() - start)


def _self_join(X: np.ndarray, k: int, distance: float, pairs: list[list[int]]) -> dict[str, Any]:
    """With the fewest probes that find 99% of the pairs, from either end. A tenth is timed."""
    import faiss

    index = faiss.IndexIVFFlat(faiss.IndexFlatIP(d := X.shape[1]), d, k, faiss.METRIC_INNER_PRODUCT)
    index.cp.max_points_per_centroid, start = 64, time.perf_counter()
    index.train(X)
    index.add(X)
    seconds = time.perf_counter() - start
    first, second = (index.quantizer.search(X[rows], min(k, 64))[1] for rows in np.transpose(pairs))
    found = np.cumsum((first == second[:, :1]) | (second == first[:, :1]), axis=1) > 0
    index.nprobe = 1 + int(np.argmax(found.mean(axis=0) >= 0.99))
    start = time.perf_counter()
    index.range_search(X[::10], 1 - distance)
    seconds += 10 * (time.perf_counter() - start)
    return {"centers": [index.nprobe, found[:, index.nprobe - 1].mean()], "seconds": seconds}


if __name__ == "__main__":
    _train(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3], json.loads(sys.argv[4]))
