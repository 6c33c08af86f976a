"""How many cores the default ridge can keep busy, told on a machine that may have few."""

import contextlib
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import psutil

from benchmarks import ridge_tables as tables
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
