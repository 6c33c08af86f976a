"""What crosses the client's link during a fit, and what a killed worker changes."""

import contextlib
import os
import socket
import socketserver
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
import zarr
from distributed import Client, SchedulerPlugin

import streamrff as sr
from benchmarks.harness import Options, Report, measure, scratch, target
from benchmarks.workers import watched_cluster


class _PassTasks(SchedulerPlugin):
    """Counts the pass's tasks as they finish, and kills the worker that finishes a given one."""

    def __init__(self, pids: dict[str, int]) -> None:
        self.pids, self.count, self.kill_at = pids, 0, 0

    def transition(self, key: Any, start: str, finish: str, *_: Any, **more: Any) -> None:
        if (start, finish) == ("processing", "memory") and "streamrff-fit" in str(key):
            self.count += 1
            if self.count == self.kill_at:
                psutil.Process(self.pids[more["worker"]]).kill()


def client_traffic(options: Options) -> Report:
    n_rows = 20_000 if options.quick else 2_000_000
    with scratch() as folder, watched_cluster(2, "2GB") as direct, _relay(direct) as relay:
        X, y = _store(folder, n_rows)
        direct.cluster.scheduler.add_plugin(tasks := _PassTasks(direct.run(os.getpid)))

        def run(name: str, wave: str, kill_at: int = 0) -> tuple[dict[str, Any], list[np.ndarray]]:
            models = [
                sr.KernelRidge(n_features=128 if options.quick else 512, random_state=0),
                sr.KernelPCA(3, n_features=256, random_state=0),
                sr.CompressiveKMeans(10, random_state=0),
            ]
            # The sample is capped, so that most rows are only seen in the pass.
            config = {"sample-rows": 2**11 if options.quick else 2**15, "checkpoint-interval": wave}
            relay.counts.clear()
            tasks.count, tasks.kill_at = 0, kill_at
            with (
                Client(f"tcp://127.0.0.1:{relay.server_address[1]}", direct_to_workers=False),
                dask.config.set(streamrff=config),
            ):
                seconds = measure(lambda: sr.fit_together(models, X, y)).seconds
                row = {"run": name, "seconds": seconds, "client MB": sum(relay.counts) / 1e6}
            outputs = [models[0].predict(X[:2000]), *(m.transform(X[:2000]) for m in models[1:])]
            return row | {"tasks": tasks.count}, outputs

        runs = [run("long waves", "60s"), run("short waves", "20ms")]
        runs.append(run("a worker is killed halfway", "60s", max(1, runs[0][0]["tasks"] // 2)))
        if not direct.health()["restarts"]:
            raise RuntimeError("No worker was killed, so the last run shows nothing.")
    for row, outputs in runs:
        pairs = zip(outputs, runs[0][1], strict=True)
        row["difference"] = max(float(np.abs(a - b).max() / b.std()) for a, b in pairs)
    calm, busy, _ = rows = [row for row, _ in runs]
    more = f"The client's traffic with {busy['tasks'] / calm['tasks']:.2g} times the tasks"
    findings = [
        target(more, busy["client MB"] / calm["client MB"], at_most=1.1),
        target("The largest difference", max(row["difference"] for row in rows), at_most=0.001),
    ]
    return Report(rows, findings)


def _store(folder: Path, n_rows: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(10, 8))[rng.integers(10, size=n_rows)] + rng.normal(size=(n_rows, 8))
    # The steps call for learnt features and cells, whose sums are the bulkiest that a fit has.
    y = np.tanh(X[:, 0] * X[:, 1] / 4) + np.floor(X[:, 2]) % 2 + 0.5 * rng.normal(size=n_rows)
    step = min(2**14, n_rows // 10)
    return (
        zarr.create_array(folder / "X.zarr", data=X.astype(np.float32), chunks=(step, 8)),
        zarr.create_array(folder / "y.zarr", data=y, chunks=(step,)),
    )


@contextlib.contextmanager
def _relay(client: Client) -> Iterator[Any]:
    """A port on 127.0.0.1 that leads to the scheduler. ``counts`` lists the bytes that pass."""
    scheduler, counts = ("127.0.0.1", int(client.scheduler.address.rpartition(":")[2])), []

    def copy(source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(2**20):
                counts.append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with socket.create_connection(scheduler) as far:
                for end in (far, self.request):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=copy, args=(far, self.request), daemon=True).start()
                copy(self.request, far)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.counts = True, counts
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
