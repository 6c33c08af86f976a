"""The demo: data whose truth is known, one pass on a local cluster, and each model's marks."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy.spatial.distance import cdist

import streamrff
from streamrff.cli.drawing import draw_result, guard_plot
from streamrff.cli.messages import report, say
from streamrff.cli.options import Shared
from streamrff.cli.running import session
from streamrff.core.statistics.statistic import format_bytes
from streamrff.engine.progress import progress_bar

_CLUSTERS, _COLUMNS, _NOISE = 8, 8, 0.1
_CHUNK_ROWS = 2**16
_ROW_BYTES = 4 * (_COLUMNS + 1)
# Exact kernel PCA, the reference, is cubic in its rows.
_TEST_ROWS, _EXACT_ROWS = 20_000, 2_000


def run_demo(options: Shared, n_rows: int, folder: str | None) -> None:
    guard_plot(options, [])
    centers = 3 * np.random.default_rng(options.seed).normal(size=(_CLUSTERS, _COLUMNS))
    ridge = streamrff.KernelRidge(random_state=options.seed)
    pca = streamrff.KernelPCA(_CLUSTERS - 1, n_features=512, random_state=options.seed)
    kmeans = streamrff.CompressiveKMeans(_CLUSTERS, random_state=options.seed)

    with tempfile.TemporaryDirectory(prefix="streamrff-demo-", dir=folder) as place:
        size, free = n_rows * _ROW_BYTES, shutil.disk_usage(place).free
        if size > 0.95 * free:
            raise ValueError(
                f"{n_rows:,} rows take {format_bytes(size)}, and the disk has {format_bytes(free)} "
                f"free. Use --rows {int(0.9 * free) // _ROW_BYTES}, or another --folder."
            )
        with session(options, cluster=True) as running:
            say(f"Writing {n_rows:,} rows ({format_bytes(size)}) to a Zarr store.")
            X, y = _write_store(Path(place), centers, n_rows, options.seed)
            say("Fitting kernel ridge, kernel PCA and k-means in one pass.")
            running.began = time.perf_counter()
            streamrff.fit_together([ridge, pca, kmeans], X, y)
            speed = running.facts(n_rows)

    X, y = _rows(centers, _TEST_ROWS, np.random.default_rng([options.seed, 2**32]))
    facts = {
        "rows": n_rows,
        "passes": ridge.n_passes_,
        "solved_on": ridge.solved_on_,
        "ridge": {
            "test_rmse": np.sqrt(np.mean((ridge.predict(X) - y) ** 2)),
            "best_possible": _NOISE,
            "guessing_the_mean": np.std(y),
        },
        "kernel_pca": {"agreement_with_exact": _agreement(pca, X[:_EXACT_ROWS])},
        "k_means": {
            "clusters_found": len(set(cdist(kmeans.cluster_centers_, centers).argmin(axis=1))),
            "of": _CLUSTERS,
            "squared_error_over_true_centres": _error(X, kmeans.cluster_centers_)
            / _error(X, centers),
        },
    }
    report(facts | speed, as_json=options.json)
    draw_result(options, kmeans, ridge, pca)


def _rows(centers: np.ndarray, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    X = centers[rng.integers(len(centers), size=count)] + rng.normal(size=(count, _COLUMNS))
    signal = np.sin(X[:, 0]) + np.cos(X[:, 1] - X[:, 2] / 2) + np.tanh(X[:, 3] / 2)
    return X.astype(np.float32), (signal + _NOISE * rng.normal(size=count)).astype(np.float32)


def _write_store(place: Path, centers: np.ndarray, n_rows: int, seed: int) -> tuple[Any, Any]:
    step = min(_CHUNK_ROWS, -(-n_rows // 8))
    plain: Any = {"dtype": np.float32, "compressors": None}  # noise does not compress
    X = zarr.create_array(
        place / "X.zarr", shape=(n_rows, _COLUMNS), chunks=(step, _COLUMNS), **plain
    )
    y = zarr.create_array(place / "y.zarr", shape=(n_rows,), chunks=(step,), **plain)
    starts = range(0, n_rows, step)
    with progress_bar("write", len(starts)) as advance:
        for index, start in enumerate(starts):
            rows = slice(start, min(start + step, n_rows))
            X[rows], y[rows] = _rows(
                centers, rows.stop - start, np.random.default_rng([seed, index + 1])
            )
            advance(index + 1)
    return X, y


def _error(X: np.ndarray, centers: np.ndarray) -> float:
    return float(cdist(X, centers, "sqeuclidean").min(axis=1).sum())


def _agreement(pca: Any, X: np.ndarray) -> float:
    """The share of exact kernel PCA's leading scores that the model's scores span."""
    kernel = np.exp(-cdist(X, X, "sqeuclidean") / (2 * pca.bandwidth_**2))
    kernel -= kernel.mean(axis=0)
    kernel -= kernel.mean(axis=1, keepdims=True)
    scores = pca.transform(X)
    ours = np.linalg.qr(scores - scores.mean(axis=0))[0]
    exact = np.linalg.eigh(kernel)[1][:, -ours.shape[1] :]
    return float(np.sum((ours.T @ exact) ** 2) / ours.shape[1])
