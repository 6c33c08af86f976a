"""How many cores the default fits can keep busy, told on a machine that may have few."""

import contextlib
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import psutil

import streamrff as sr
from benchmarks import ridge_tables as tables
from benchmarks.clustering_data import Blobs, topics
from benchmarks.harness import Options, Report, UnavailableError, target
from benchmarks.workers import watched_cluster

_THREADS, _WORKERS, _SAMPLING_SECONDS = 16, 8, 0.01


def ridge_cores(options: Options) -> Report:
    if sys.platform != "linux":
        raise UnavailableError("it reads the states of threads from /proc")
    table = tables.load("flights3m").split()[0]
    few, many = (table[:n] for n in ((1000, 2000) if options.quick else (20_000, 1_000_000)))
    tables.ours(few, 0)  # compiles
    rows, findings = [], []
    for own, goal in ((few, 4), (many, 8)):
        with dask.config.set(num_workers=_THREADS):
            cpu, ideal = _on_enough_cores(lambda own=own: tables.ours(own, 0))
        rows.append({"Rows": len(own.y), "On": f"{_THREADS} threads", "CPU seconds": cpu})
        findings.append(target(f"Speed-up at {len(own.y):,} rows", cpu / ideal, at_least=goal))

    with watched_cluster(count := 2 if options.quick else _WORKERS, "2GB") as client:
        tables.ours(few, 0)  # each worker loads the compiled code
        processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
        before = [_cpu_seconds(process) for process in processes]
        tables.ours(many, 0)
        used = [_cpu_seconds(one) - start for one, start in zip(processes, before, strict=True)]
    rows.append({"Rows": len(many.y), "On": f"{count} workers", "CPU seconds": sum(used)})
    findings.append(target("The busiest process's share", max(used) / sum(used), at_most=0.2))
    return Report(rows, findings)


def clustering_cores(options: Options) -> Report:
    if sys.platform != "linux":
        raise UnavailableError("it reads the states of threads from /proc")
    n, k = (20_000, 40) if options.quick else (500_000, 1000)
    X, blobs = topics(n), Blobs(k // 10, 16, 3).draw(n // 2)[0]
    sketch = sr.sketch(blobs, max_clusters=k // 10, random_state=0)
    sr.CompressiveKMeans(220).fit(X[:80_000])  # compiles
    sr.CompressiveKMeans(3).fit(sr.sketch(Blobs(3, 4, 5).draw(3000)[0], max_clusters=3))
    rows, findings = [], []
    for name, model, data, goal in (
        (f"k-means of {n:,} x 128, k = {k:,}", sr.CompressiveKMeans(k), X, 8),
        (f"Decoding 16 columns, k = {k // 10}", sr.CompressiveKMeans(k // 10), sketch, 4),
        (f"EM of 16 columns, k = {k // 10}", sr.CompressiveGaussianMixture(k // 10), blobs, None),
    ):
        fit, began = partial(model.set_params(random_state=0).fit, data), time.thread_time()
        with dask.config.set(num_workers=_THREADS):
            cpu, ideal = _on_enough_cores(fit)
        own = time.thread_time() - began
        row = {"Work": name, "CPU seconds": cpu, "In the caller's thread": own}
        rows.append(row | {"Speed-up": cpu / ideal})
        findings += [target(name, cpu / ideal, at_least=goal)] if goal else []
    return Report(rows, findings)


def _on_enough_cores(work: Callable[[], Any]) -> tuple[float, float]:
    """The CPU seconds of some work, and its time if no runnable thread had to wait."""
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    watcher = context.Process(target=_watch, args=(os.getpid(), far), daemon=True)
    watcher.start()
    near.recv()
    work()
    near.send(None)
    seconds = near.recv()
    watcher.join()
    return seconds


def _watch(pid: int, pipe: Any) -> None:
    process, ideal = psutil.Process(pid), 0.0
    first = last = _cpu_seconds(process)
    pipe.send(None)
    while not pipe.poll():
        time.sleep(_SAMPLING_SECONDS)
        runnable, now = _runnable(pid), _cpu_seconds(process)
        ideal, last = ideal + (now - last) / min(max(1, runnable), _THREADS), now
    pipe.send((last - first, ideal))


def _runnable(pid: int) -> int:
    count = 0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):  # the thread has ended
            count += "State:\tR" in (thread / "status").read_text()
    return count


def _cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])
