"""The demo: data whose truth is known, one pass on a local cluster, and each model's marks."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist

import streamrff
from streamrff.cli.figures import draw_result
from streamrff.cli.messages import print_lines, report, say
from streamrff.cli.options import Options
from streamrff.cli.session import session
from streamrff.core.statistics.statistic import format_bytes
from streamrff.engine.progress import progress_bar

_CLUSTERS, _COLUMNS, _NOISE = 8, 8, 0.03
# The target has hills over two columns: random heights, on a grid of this spacing.
_HILL_HEIGHT, _HILL_SPACING, _HILLS = 0.15, 0.4, 64
_SAMPLE_SHARE = 0.01
_CHUNK_ROWS = 2**16
_ROW_BYTES = 4 * (_COLUMNS + 1)
# Exact kernel PCA, the reference, is cubic in its rows.
_TEST_ROWS, _EXACT_ROWS = 20_000, 2_000


def run(options: Options) -> None:
    n_rows, folder = options.rows, options.folder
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
            n_few = max(500, int(_SAMPLE_SHARE * n_rows))
            say(f"Fitting ridge again on {n_few:,} of the rows, to compare.")
            on_few = streamrff.KernelRidge(random_state=options.seed).fit(X[:n_few], y[:n_few])

    X, y = _rows(centers, _TEST_ROWS, np.random.default_rng([options.seed, 2**32]))
    facts = {
        "rows": n_rows,
        "passes": ridge.n_passes_,
        "solved_on": ridge.solved_on_,
        "ridge": {
            "test_rmse": np.sqrt(np.mean((ridge.predict(X) - y) ** 2)),
            "sample_rows": n_few,
            "sample_test_rmse": np.sqrt(np.mean((on_few.predict(X) - y) ** 2)),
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
    if options.json:
        report(facts | speed, as_json=True)
    else:
        _summarise(facts | speed)
    draw_result(options, kmeans, ridge, pca)


def _summarise(facts: dict[str, Any]) -> None:
    ridge, means, n_rows = facts["ridge"], facts["k_means"], facts["rows"]
    agreement = facts["kernel_pca"]["agreement_with_exact"]
    lines = {
        "Ridge's test error, guessing the mean": f"{ridge['guessing_the_mean']:.3f}",
        f"  from {ridge['sample_rows']:,} rows": f"{ridge['sample_test_rmse']:.3f}",
        f"  from all {n_rows:,} rows": f"{ridge['test_rmse']:.3f}",
        "  the noise alone": f"{ridge['best_possible']:.3f}",
        "Kernel PCA's agreement with the exact method": f"{agreement:.1%}",
        "Clusters found": f"{means['clusters_found']} of {means['of']}",
        "  squared error over the true centres'": f"{means['squared_error_over_true_centres']:.3f}",
        "Passes over the rows": str(facts["passes"]),
        "Time for the three models": f"{facts['seconds']:.0f} s",
    }
    if "workers" in facts:
        lines["Peak memory of a worker"] = f"{facts['worker_peak_memory_mb']:,} MB"
    print()
    print_lines(lines)


def _rows(centers: np.ndarray, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    X = centers[rng.integers(len(centers), size=count)] + rng.normal(size=(count, _COLUMNS))
    signal = np.sin(X[:, 0]) + np.cos(X[:, 1] - X[:, 2] / 2) + np.tanh(X[:, 3] / 2)
    heights = np.random.default_rng(0).normal(0, _HILL_HEIGHT, (_HILLS, _HILLS))
    signal += map_coordinates(heights, X[:, 4:6].T / _HILL_SPACING, order=1, mode="grid-wrap")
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
