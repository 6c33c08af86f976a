"""A few clusters of many stored rows, beside scikit-learn."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from sklearn.cluster import KMeans, MiniBatchKMeans

import streamrff as sr
from benchmarks.clustering_data import Blobs, squared_error
from benchmarks.harness import Options, Report, measure, scratch, target

_BLOBS = Blobs(20, 16, 2)
_CHUNK, _BATCH, _SAMPLE = 2**17, 8192, 100_000  # rows


def clustering_few(options: Options) -> Report:
    methods = {
        "`CompressiveKMeans`": _ours,
        "`CompressiveKMeans(keep_sketch=True)`": partial(_ours, keep_sketch=True),
        "`sketch`, then `fit(sketch)`": _from_sketch,
        f"`KMeans(n_init=10)` on {_SAMPLE:,} sampled rows": _sampled,
        "`MiniBatchKMeans(n_init=10)`, streamed": _minibatch,
    }
    rows = []
    with scratch() as folder:
        store, X = _write(folder, 20_000 if options.quick else 10_000_000)
        small, _ = _write(folder, 30_000)
        lloyd = KMeans(_BLOBS.k, init=_BLOBS.centers, n_init=1, max_iter=3).fit(X)
        best = squared_error(X, lloyd.cluster_centers_)
        for name, fit in methods.items():
            if not options.quick:
                fit(small)  # loads and compiles
            run = measure(partial(fit, store))
            row = {"Method": name, "Seconds": run.seconds, "Peak MB": round(run.peak_mb)}
            ratio = squared_error(X, run.result.cluster_centers_) / best
            rows.append(row | {"Squared error": f"{ratio:.4f}"})
    ratio = rows[0]["Seconds"] / rows[-1]["Seconds"]
    return Report(rows, [target("By default, time over `MiniBatchKMeans`'", ratio, at_most=1)])


def _ours(source: Any, **settings: Any) -> Any:
    return sr.CompressiveKMeans(_BLOBS.k, random_state=0, **settings).fit(source)


def _from_sketch(store: Any) -> Any:
    return _ours(sr.sketch(store, max_clusters=_BLOBS.k, random_state=0))


def _sampled(store: Any) -> Any:
    rng, share = np.random.default_rng(0), _SAMPLE / store.shape[0]
    chunks = (store[start : start + _CHUNK] for start in range(0, store.shape[0], _CHUNK))
    sample = np.vstack([chunk[rng.random(len(chunk)) < share] for chunk in chunks])
    return KMeans(_BLOBS.k, n_init=10, random_state=0).fit(sample)


def _minibatch(store: Any) -> Any:
    """Streamed: in ``fit`` on all the rows, drawing each batch costs a pass over their weights."""
    model = MiniBatchKMeans(
        _BLOBS.k, batch_size=_BATCH, n_init=10, compute_labels=False, random_state=0
    ).fit(store[:_CHUNK])
    for start in range(_CHUNK, store.shape[0], _CHUNK):
        chunk = store[start : start + _CHUNK]
        for batch in np.split(chunk, range(_BATCH, len(chunk), _BATCH)):
            model.partial_fit(batch)
    return model


def _write(folder: Path, n: int) -> tuple[Any, np.ndarray]:
    X = np.vstack([_BLOBS.draw(min(_CHUNK, n - start), start)[0] for start in range(0, n, _CHUNK)])
    store = zarr.create_array(
        folder / f"{n}.zarr", shape=X.shape, chunks=(_CHUNK, _BLOBS.d), dtype="f4"
    )
    store[:] = X
    return store, X
