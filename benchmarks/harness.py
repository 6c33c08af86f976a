"""What a benchmark is, and the instruments that all of them use."""

import contextlib
import ctypes
import gc
import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("STREAMRFF_DATA", ROOT.parent / "shared" / "data"))


@dataclass(frozen=True)
class Options:
    quick: bool = False  # tiny sizes, which only show that the code runs
    full: bool = False  # also the runs of peers that would not fit in the hour


@dataclass
class Report:
    rows: list[dict[str, Any]]  # the table; keys are its headings, and floats get 3 digits
    findings: list[str] = field(default_factory=list)  # see `target`


class UnavailableError(Exception):
    """A benchmark's data or peer is not here. It is skipped, with this reason."""


def require(*packages: str) -> None:
    for name in packages:
        if find_spec(name) is None:
            raise UnavailableError(f"{name} is not installed")


def target(
    what: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> str:
    """A finding, with its verdict."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    bounds = {"at least": at_least, "at most": at_most}
    goal = " and ".join(f"{name} {bound:,g}" for name, bound in bounds.items() if bound is not None)
    shown = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return f"{what}: **{shown}** (target {goal}: {'met' if met else '**missed**'})."


def shared_data(name: str) -> Path:
    if not (DATA / name).exists():
        raise UnavailableError(f"{name} is not here: set STREAMRFF_DATA to its folder")
    return DATA / name


@dataclass
class Measured:
    result: Any
    seconds: float
    peak_mb: float  # the most resident memory above the start, child processes included


def measure(function: Callable[[], Any], *, repeats: int = 1) -> Measured:
    """The best wall time of some calls. Warm up first where compiling should not count."""
    me, done = psutil.Process(), threading.Event()
    family = [me, *me.children(recursive=True)]

    def resident() -> int:
        total = 0
        for process in family:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    _release_freed_memory()
    samples = [resident()]

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(resident())

    watcher, times = threading.Thread(target=watch, daemon=True), []
    watcher.start()
    try:
        for _ in range(repeats):
            start = time.perf_counter()
            result = function()
            times.append(time.perf_counter() - start)
    finally:
        done.set()
        watcher.join()
    return Measured(result, min(times), (max(*samples, resident()) - samples[0]) / 1e6)


def _release_freed_memory() -> None:
    """Or a method that reuses what an earlier one freed would seem to need nothing."""
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """A folder for large data, deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="streamrff-benchmark-") as folder:
        yield Path(folder)


def one_thread_each(start: Callable[..., None], *arguments: Any) -> ProcessPoolExecutor:
    """A fresh process for each core, in which BLAS has one thread. Each first calls ``start``."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), start, arguments)
