"""The peers for many clusters. Each takes float32 rows and k, and gives centres.

``python -m benchmarks.clustering_rivals X.npy K CLASS STEPS`` runs faiss, in a process of its own
so that its BLAS can have its own setting.
"""

import functools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import ROOT, UnavailableError, scratch

STEPS = 25
# faiss' wheel has an old OpenBLAS, which may not know the processor. Each of these is tried.
_CORE_TYPES = ("", "Haswell", "SkylakeX")
THREADS = len(os.sched_getaffinity(0))


def faiss_kmeans(
    X: np.ndarray, k: int, name: str, steps: int = STEPS
) -> tuple[np.ndarray, float, float]:
    """The centres, and the seconds to train and to assign every row."""
    return _in_process(X, k, name, steps, best_core_type())


@functools.cache
def best_core_type() -> str:
    X, seconds = np.random.default_rng(0).random((20_000, 256), np.float32), {}
    if find_spec("faiss") is None:
        raise UnavailableError("faiss is not installed")
    for core in _CORE_TYPES:
        try:
            seconds[core] = _in_process(X, 500, "Kmeans", 3, core)[1]
        except subprocess.CalledProcessError:  # the processor lacks those instructions
            continue
    return min(seconds, key=seconds.__getitem__)


def minibatch(X: np.ndarray, k: int) -> np.ndarray:
    """A k-means++ start would take longer than all of its steps."""
    from sklearn.cluster import MiniBatchKMeans

    settings = {"batch_size": 4096, "init": "random", "n_init": 1, "compute_labels": False}
    return MiniBatchKMeans(k, random_state=0, **settings).fit(X).cluster_centers_


def product_seconds(X: np.ndarray, k: int) -> float:
    """For the products of all the rows with k centres and nothing else, at NumPy's best rate."""
    some, centers, times = X[: 2**15], X[:k].copy(), []
    with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
        for size in (256, 1024, 4096) * 2:
            start, tiles = time.perf_counter(), np.split(some, range(size, len(some), size))
            list(pool.map(lambda tile: len(tile @ centers.T), tiles))
            times.append(time.perf_counter() - start)
    return min(times) * len(X) / len(some)


def _in_process(
    X: np.ndarray, k: int, name: str, steps: int, core: str
) -> tuple[np.ndarray, float, float]:
    with scratch() as folder:
        np.save(folder / "X.npy", X)
        arguments = map(str, (folder / "X.npy", k, name, steps))
        subprocess.run(
            [sys.executable, "-m", "benchmarks.clustering_rivals", *arguments],
            env=os.environ | ({"OPENBLAS_CORETYPE": core} if core else {}),
            cwd=ROOT,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        with np.load(folder / "found.npz") as found:
            return found["centers"], *map(float, found["seconds"])


def _run_faiss(path: Path, k: int, name: str, steps: int) -> None:
    import faiss

    if (threads := faiss.omp_get_max_threads()) < THREADS:
        sys.exit(f"faiss has {threads} of {THREADS} cores: unset OMP_NUM_THREADS")
    X = np.load(path)
    model, start = getattr(faiss, name)(X.shape[1], k, niter=steps, seed=1), time.perf_counter()
    model.train(X)
    trained = time.perf_counter()
    model.assign(X)
    seconds = trained - start, time.perf_counter() - trained
    np.savez(path.with_name("found.npz"), centers=model.centroids, seconds=seconds)


if __name__ == "__main__":
    _run_faiss(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
