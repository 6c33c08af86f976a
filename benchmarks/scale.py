"""The engine: data larger than memory, more rows, more workers, and what it costs itself."""

import itertools
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Report, benchmark, measure, scratch, target

_CENTERS = 4 * np.random.default_rng(0).normal(size=(8, 256)).astype(np.float32)


def _blobs(n: int, d: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d), np.float32)
    X += _CENTERS[:, :d][rng.integers(8, size=n)]
    return X


def _store(path: Path, n: int, d: int, step: int) -> tuple[Any, Any]:
    """Uncompressed, so that its size on disk is its size in memory. Chunks repeat, shifted."""
    import zarr

    plain: Any = {"dtype": "f4", "compressors": None}
    X = zarr.create_array(path / "X", shape=(n, d), chunks=(step, d), **plain)
    y = zarr.create_array(path / "y", shape=(n,), chunks=(step,), **plain)
    pool = _blobs(8 * step, d, 1)
    for index, start in enumerate(range(0, n, step)):
        rows = pool[index * 997 % (7 * step) :][: min(step, n - start)]
        X[start : start + step], y[start : start + step] = rows, np.sin(rows[:, 0] / 4)
    return X, y


def _ridge(n_features: int = 2048) -> Any:
    import streamrff as sr

    return sr.KernelRidge(bandwidth=1.0, alpha=100.0, n_features=n_features, random_state=0)


@benchmark
def larger_than_memory(quick: bool) -> Report:
    import streamrff as sr
    from benchmarks.clusters import watched_cluster

    size, d, n_features = 2e8 if quick else 2e10, 256, 1024
    n = int(size / (4 * d)) + 1
    models = [
        _ridge(n_features).set_params(bandwidth=16.0),
        sr.KernelPCA(5, n_features=n_features, random_state=0),
        sr.CompressiveKMeans(8, random_state=0),
    ]
    with scratch() as folder, watched_cluster(2, "1GB") as client:
        X, y = _store(folder, n, d, 8192)
        seconds = measure(lambda: sr.fit_together(models, X, y)).seconds
        health = client.health()
    row = {"store GB": size / 1e9, "rows": n, "seconds": seconds, "passes": models[0].n_passes_}
    return Report(
        "A store ten times the workers' memory",
        f"Ridge and kernel PCA ({n_features:,} features each) and k-means in one `fit_together`, "
        f"on a Zarr store of {d} float32 columns, with two workers of 1 GB. The peak is a "
        "worker's whole resident memory.",
        [row | health],
        [target("Spills and restarts", health["spills"] + health["restarts"], at_most=0)],
    )


@benchmark
def ten_times_the_rows(quick: bool) -> Report:
    import streamrff as sr
    from benchmarks.clusters import watched_cluster

    rows = []
    for n in (20_000, 200_000) if quick else (200_000, 2_000_000):
        with scratch() as folder, watched_cluster(2, "1GB") as client:
            X, y = _store(folder, n, 8, 10_000 if quick else 25_000)
            models = [
                _ridge(),
                sr.KernelPCA(5, random_state=0),
                sr.CompressiveKMeans(8, random_state=0),
            ]
            sr.fit_together(models, X[:17_000], y[:17_000])
            seconds = measure(lambda m=models, X=X, y=y: sr.fit_together(m, X, y)).seconds
            rows.append({"rows": n, "seconds": seconds, **client.health()})
    small, large = rows
    return Report(
        "Ten times the rows",
        "All three models in one pass over a Zarr store of 8 columns, at 2,048 features, each size "
        "on a fresh cluster of two 1 GB workers.",
        rows,
        [
            target("Time", large["seconds"] / small["seconds"], at_most=11),
            target(
                "Peak memory", large["peak MB a worker"] / small["peak MB a worker"], at_most=1.2
            ),
        ],
    )


def _generated(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    return _blobs(rows, 8, block_id[0])


@benchmark
def billion_rows(quick: bool) -> Report:
    import dask.array as da
    from scipy.spatial.distance import cdist

    import streamrff as sr
    from benchmarks.clusters import watched_cluster

    n, step = 10**7 if quick else 10**9, 200_000
    chunks = ((step,) * (n // step), (8,))
    X = da.map_blocks(_generated, rows=step, chunks=chunks, meta=np.empty((0, 8), np.float32))
    with watched_cluster(2, "512MB") as client:
        run = measure(
            lambda: sr.CompressiveKMeans(8, random_state=0).fit(
                sr.sketch(X, max_clusters=8, random_state=0)
            )
        )
        health = client.health()
    error = cdist(_CENTERS[:, :8], run.result.cluster_centers_).min(axis=1).max()
    row = {"rows": n, "seconds": run.seconds, "rows a second": n / run.seconds}
    return Report(
        "A billion rows on 512 MB workers",
        "Eight unit Gaussians in 8 columns, generated lazily, sketched on two workers, and "
        "clustered from the sketch alone. The time includes generating the rows.",
        [row | {"worst centre's error": float(error)} | health],
    )


def _plain_loop(statistic: Any, X: Any, y: Any, starts: range) -> None:
    from streamrff.core.blas import OneBlasThread
    from streamrff.core.blocks import Block

    value = statistic.zero()
    with OneBlasThread():
        for start in starts:
            rows = slice(start, start + starts.step // 2)
            for block in Block(X[rows], y[rows].astype(float)[:, None]).split(16384):
                value = statistic.update(value, block)


@benchmark
def engine_overhead(quick: bool) -> Report:
    import dask

    from benchmarks.clusters import watched_cluster
    from streamrff.core.statistics.scatter import NormalEquations
    from streamrff.engine.checkpoint import Checkpoint
    from streamrff.engine.reduce import reduce_rows
    from streamrff.engine.rows import as_rows
    from streamrff.methods.method import Extent
    from streamrff.models.fitting import summariser
    from streamrff.storage.store import Store

    step, rounds = 32_768, 1 if quick else 2
    n = step * (2 if quick else 48)
    with (
        scratch() as folder,
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        watched_cluster(1, "1GB") as single,
        watched_cluster(2, "1GB") as pair,
    ):
        X, y = _store(folder, n, 8, step)
        model = _ridge().set_params(precision="float32").fit(X[:17_000], y[:17_000])
        statistic, rows = (
            summariser(model._state.settings, model._setup, Extent(True)),
            as_rows(X, y),
        )
        bare = NormalEquations(model._setup.design.features, "float32")
        saves = (folder / f"run-{i}" for i in itertools.count())

        def loop(stop: int = n) -> None:
            halves = [range(i * step, stop, 2 * step) for i in range(2)]
            list(pool.map(_plain_loop, [bare] * 2, [X] * 2, [y] * 2, halves))

        def on(client: Any, blocks: range | None = None) -> None:
            with dask.config.set(scheduler=client):
                reduce_rows(rows, statistic, blocks=blocks)

        def with_checkpoints() -> None:
            with dask.config.set({"scheduler": pair, "streamrff.checkpoint-interval": "24s"}):
                saver = Checkpoint(Store(next(saves)), rows, "", [], lambda _: True)
                saver.reduce(rows, statistic, name="fit")

        loop(2 * step)
        on(single, range(1))
        on(pair, range(2))
        passes = {
            "plain loop, 2 processes": loop,
            "cluster, 1 worker": lambda: on(single),
            "cluster, 2 workers": lambda: on(pair),
            "cluster, 2 workers, checkpoints": with_checkpoints,
        }
        times = [[measure(run).seconds for run in passes.values()] for _ in range(rounds)]
    plain, one, two, saved = best = np.min(times, axis=0).tolist()
    return Report(
        "What the engine costs",
        f"One ridge pass over a Zarr store of {n:,} x 8 at 2,048 features. The plain loop only "
        "reads chunks and runs the Gram kernel. Checkpoints are saved every 24 s. Ratios use the "
        "best of two runs, taken in turns.",
        [
            {"pass": name, "seconds": s, "microseconds a row": s / n * 1e6, "slower run": worst}
            for name, s, worst in zip(passes, best, np.max(times, axis=0).tolist(), strict=True)
        ],
        [
            target("Two workers over one", one / two, at_least=1.8),
            target("Cluster over the plain loop", two / plain, at_most=1.15),
            target("With checkpoints over without", saved / two, at_most=1.05),
        ],
    )


def _first_task(client: Any, path: Path) -> float:
    """Seconds from calling fit until a worker starts a task that reads the store."""
    import streamrff as sr
    from streamrff.models import choosing

    def stop(*_: Any, **__: Any) -> None:
        raise InterruptedError

    choose, choosing.choose_setup = choosing.choose_setup, stop  # the pilot's tasks are the first
    began = time.time()
    try:
        sr.KernelPCA(2, random_state=0).fit(path)
    except InterruptedError:
        time.sleep(0.3)
    finally:
        choosing.choose_setup = choose
    tasks = [task for task in client.get_task_stream(start=began) if "pilot" in str(task["key"])]
    return min(part["start"] for task in tasks for part in task["startstops"]) - began


@benchmark
def million_chunks(quick: bool) -> Report:
    import zarr

    from benchmarks.clusters import watched_cluster

    rows = []
    warnings.filterwarnings("ignore", ".* chunks of .* are absent")  # as they are meant to be
    with scratch() as folder, watched_cluster(2, "1GB") as client:
        client.get_task_stream()
        for chunks in (1_000, 1_000_000):
            path = folder / str(chunks)
            zarr.create_array(path, shape=(chunks * 10_000, 8), chunks=(10_000, 8), dtype="f4")
            delays = [_first_task(client, path) for _ in range(3 if quick else 9)]
            rows.append(
                {"chunks": chunks, "ms to the first task": 1e3 * float(np.median(delays[1:]))}
            )
    few, many = (row["ms to the first task"] for row in rows)
    return Report(
        "A million chunks",
        "The time from `fit(path)` until a worker starts reading, the median of repeated calls on "
        "a running cluster. The chunks are declared and not written.",
        rows,
        [target("A million chunks over a thousand", many / few, at_most=2)],
    )
