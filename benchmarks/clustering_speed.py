"""Clustering time, beside the peers."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks.clustering_data import Blobs, squared_error
from benchmarks.harness import Report, UnavailableError, benchmark, measure, scratch, target

_BLOBS = Blobs(20, 16, 2)
_CHUNK = 2**17  # rows: 8 MB
_BATCH = 8192
_SAMPLE = 100_000
_DASK_ML_STEPS = 20  # its default takes five times as many, for almost the same error
_FIRST_RELEASE_ERROR = 0.9971  # of `fit(X)` in version 0.1.0, on the 10 million rows
_PYCLE_ROWS = 100_000  # its sketch takes about a minute for each million rows

Fit = Callable[[Any], tuple[np.ndarray, Any]]  # a Zarr array -> centres, and passes over the rows


def _ours(store: Any) -> tuple[np.ndarray, Any]:
    model = sr.CompressiveKMeans(_BLOBS.k, random_state=0).fit(store)
    return model.cluster_centers_, model.n_passes_


def _ours_lean(store: Any) -> tuple[np.ndarray, Any]:
    model = sr.CompressiveKMeans(_BLOBS.k, keep_sketch=False, random_state=0).fit(store)
    return model.cluster_centers_, model.n_passes_


def _ours_from_sketch(store: Any) -> tuple[np.ndarray, Any]:
    sketch = sr.sketch(store, max_clusters=_BLOBS.k, random_state=0)
    return sr.CompressiveKMeans(_BLOBS.k, random_state=0).fit(sketch).cluster_centers_, 1


def _dask_ml(store: Any) -> tuple[np.ndarray, Any]:
    import dask.array as da
    from dask_ml.cluster import KMeans

    model = KMeans(_BLOBS.k, max_iter=_DASK_ML_STEPS, random_state=0).fit(
        da.from_zarr(store).persist()
    )
    return model.cluster_centers_, f"{model.n_iter_} and the seeding, in memory"


def _sklearn(store: Any) -> tuple[np.ndarray, Any]:
    from sklearn.cluster import KMeans

    model = KMeans(_BLOBS.k, n_init=1, copy_x=False, random_state=0).fit(store[:])
    return model.cluster_centers_, f"{model.n_iter_} and the seeding, in memory"


def _minibatch(store: Any) -> tuple[np.ndarray, Any]:
    """Streamed: in ``fit`` on all the rows, drawing each batch costs a pass over their weights."""
    from sklearn.cluster import MiniBatchKMeans

    model = MiniBatchKMeans(
        _BLOBS.k, batch_size=_BATCH, n_init=10, compute_labels=False, random_state=0
    ).fit(store[:_CHUNK])
    for start in range(_CHUNK, store.shape[0], _CHUNK):
        chunk = store[start : start + _CHUNK]
        for batch in np.split(chunk, range(_BATCH, len(chunk), _BATCH)):
            model.partial_fit(batch)
    return model.cluster_centers_, 1


def _faiss(store: Any) -> tuple[np.ndarray, Any]:
    import faiss

    per_center = _SAMPLE // _BLOBS.k
    model = faiss.Kmeans(_BLOBS.d, _BLOBS.k, nredo=10, max_points_per_centroid=per_center, seed=0)
    model.train(store[:])
    return model.centroids, "1, to load"


def _sample(store: Any, size: int = _SAMPLE) -> np.ndarray:
    rng, share = np.random.default_rng(0), size / store.shape[0]
    chunks = (store[start : start + _CHUNK] for start in range(0, store.shape[0], _CHUNK))
    return np.vstack([chunk[rng.random(len(chunk)) < share] for chunk in chunks])


def _sampled_kmeans(store: Any) -> tuple[np.ndarray, Any]:
    from sklearn.cluster import KMeans

    return KMeans(_BLOBS.k, n_init=10, random_state=0).fit(_sample(store)).cluster_centers_, 1


def _pycle(store: Any) -> tuple[np.ndarray, Any]:
    from pycle import compressive_learning, sketching

    np.random.seed(0)  # noqa: NPY002 (it draws from the global state)
    X = _sample(store, min(_PYCLE_ROWS, store.shape[0] // 10)).astype(np.float64)
    d, k = _BLOBS.d, _BLOBS.k
    scale = _BLOBS.spread**2 * d * np.eye(d)
    frequencies = sketching.drawFrequencies("Gaussian", d, 4 * k * (d + 2), scale)
    features = sketching.SimpleFeatureMap("ComplexExponential", frequencies)
    bounds = np.array([X.min(axis=0), X.max(axis=0)])
    solver = compressive_learning.CLOMP_CKM(
        features, k, bounds, sketching.computeSketch(X, features)
    )
    solver.fit_once()
    return solver.get_centroids(), 1


def _write(folder: Path, n: int) -> tuple[Any, np.ndarray]:
    import zarr

    X = np.vstack([_BLOBS.draw(min(_CHUNK, n - start), start)[0] for start in range(0, n, _CHUNK)])
    store = zarr.create_array(
        folder / f"{n}.zarr", shape=X.shape, chunks=(_CHUNK, _BLOBS.d), dtype="f4"
    )
    store[:] = X
    return store, X


def _compare(n: int, methods: dict[str, Fit]) -> list[dict[str, Any]]:
    from sklearn.cluster import KMeans

    rows = []
    with scratch() as folder, warnings.catch_warnings(action="ignore"):
        (store, X), (small, _) = _write(folder, n), _write(folder, 30_000)
        lloyd = KMeans(_BLOBS.k, init=_BLOBS.centers, n_init=1, max_iter=3).fit(X)
        best = squared_error(X, lloyd.cluster_centers_)
        for name, fit in methods.items():
            try:
                if fit is not _pycle:  # load and compile
                    fit(small)
                run = measure(functools.partial(fit, store))
            except ImportError as error:
                rows.append({"Method": name, "Passes": f"not run: {error.name} is not installed"})
                continue
            ratio = squared_error(X, run.result[0]) / best
            row = {"Method": name, "Seconds": run.seconds, "Passes": run.result[1]}
            rows.append(row | {"Peak MB": round(run.peak_mb), "Squared error": f"{ratio:.4f}"})
    return rows


def _against_dask_ml(rows: list[dict[str, Any]], goal: float) -> list[str]:
    ours, peer = rows[0], next(row for row in rows if row["Method"].startswith("dask-ml"))
    if "Seconds" not in peer:
        raise UnavailableError("dask-ml is not installed")
    quality = float(ours["Squared error"]) / float(peer["Squared error"])
    return [
        target("Speed over dask-ml", peer["Seconds"] / ours["Seconds"], at_least=goal),
        target("Squared error over dask-ml's", quality, at_most=1),
    ]


def _method(n: int) -> str:
    return (
        f"A Zarr store of {n:,} rows x 16 (float32, zstd), in 20 clusters with weights from 1 to "
        "100, on local threads. Times include reading. Squared error is on all rows, over that of "
        "Lloyd from the true centres. dask-ml has the data persisted in memory, and stops at "
        f"{_DASK_ML_STEPS} steps: more cost much time and gain little."
    )


@benchmark
def clustering_peers(quick: bool) -> Report:
    n = 60_000 if quick else 10_000_000
    rows = _compare(
        n,
        {
            "`CompressiveKMeans.fit(X)`": _ours,
            "`sketch`, then `fit(sketch)`": _ours_from_sketch,
            "dask-ml `KMeans`": _dask_ml,
            "scikit-learn `KMeans(n_init=1)`": _sklearn,
            "scikit-learn `MiniBatchKMeans(n_init=10)`, streamed": _minibatch,
            f"faiss, 10 starts on {_SAMPLE:,} sampled rows": _faiss,
            f"`KMeans(n_init=10)` on {_SAMPLE:,} sampled rows": _sampled_kmeans,
            **({} if quick else {f"pycle CL-OMPR on {_PYCLE_ROWS:,} sampled rows": _pycle}),
        },
    )
    method = (
        _method(n) + " pycle has a sketch of our size, and a bandwidth set from the true centres."
    )
    return Report("Clustering: time beside the peers", method, rows, _against_dask_ml(rows, 5))


@benchmark
def clustering_few(quick: bool) -> Report:
    n = 60_000 if quick else 10_000_000
    ours, peer = rows = _compare(
        n,
        {
            "`CompressiveKMeans(keep_sketch=False)`": _ours_lean,
            "scikit-learn `MiniBatchKMeans(n_init=10)`, streamed": _minibatch,
        },
    )
    error = float(ours["Squared error"]) / _FIRST_RELEASE_ERROR
    return Report(
        "Clustering: a few clusters, with no sketch",
        _method(n).partition(" dask-ml")[0],
        rows,
        [
            target("Time over `MiniBatchKMeans`'", ours["Seconds"] / peer["Seconds"], at_most=1),
            target("Squared error over version 0.1.0's", round(error, 3), at_most=1),
        ],
    )


@benchmark
def clustering_large(quick: bool) -> Report:
    n = 100_000 if quick else 20_000_000
    rows = _compare(n, {"`CompressiveKMeans.fit(X)`": _ours, "dask-ml `KMeans`": _dask_ml})
    return Report("Clustering: a larger store", _method(n), rows, _against_dask_ml(rows, 10))


@benchmark
def clustering_decode_time(quick: bool) -> Report:
    from sklearn.cluster import KMeans

    X, _ = _BLOBS.draw(50_000 if quick else 2_000_000)
    sketch = sr.sketch(X, max_clusters=_BLOBS.k, random_state=0)
    runs = {
        "`fit(sketch)`": measure(
            lambda: sr.CompressiveKMeans(_BLOBS.k, random_state=0).fit(sketch), repeats=2
        ),
        "`KMeans(n_init=10)`": measure(lambda: KMeans(_BLOBS.k, n_init=10, random_state=0).fit(X)),
    }
    best = squared_error(X, _BLOBS.centers)
    rows = [
        {
            "Method": name,
            "Seconds": run.seconds,
            "Squared error": f"{squared_error(X, run.result.cluster_centers_) / best:.4f}",
        }
        for name, run in runs.items()
    ]
    return Report(
        "Clustering: the time to decode",
        f"k = 20, d = 16. Decoding a sketch of {len(X):,} rows, beside scikit-learn on those rows "
        "in float32. Squared error is over that of the true centres.",
        rows,
        [target("Decoding time over k-means'", rows[0]["Seconds"] / rows[1]["Seconds"], at_most=1)],
    )
