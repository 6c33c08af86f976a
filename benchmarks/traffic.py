"""What crosses the client's link during a fit, and what a killed worker changes."""

import contextlib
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
from distributed import Client, get_task_stream

import streamrff as sr
from benchmarks.harness import Options, Report, measure, scratch, target
from benchmarks.workers import watched_cluster


def client_traffic(options: Options) -> Report:
    n_rows = 20_000 if options.quick else 2_000_000
    with scratch() as folder, watched_cluster(2, "2GB") as direct, _relay(direct) as relay:
        X, y = _store(folder, n_rows)

        def run(name: str, wave: str) -> tuple[dict[str, Any], list[np.ndarray]]:
            models = [
                sr.KernelRidge(n_features=128 if options.quick else 512, random_state=0),
                sr.KernelPCA(3, n_features=256, random_state=0),
                sr.CompressiveKMeans(10, random_state=0),
            ]
            # The sample is capped, so that most rows are only seen in the pass.
            config = {"sample-rows": 2**11 if options.quick else 2**15, "checkpoint-interval": wave}
            relay.counts.clear()
            with (
                get_task_stream(direct) as tasks,
                Client(f"tcp://127.0.0.1:{relay.server_address[1]}", direct_to_workers=False),
                dask.config.set(streamrff=config),
            ):
                seconds = measure(lambda: sr.fit_together(models, X, y)).seconds
                row = {"run": name, "seconds": seconds, "client MB": sum(relay.counts) / 1e6}
            outputs = [models[0].predict(X[:2000]), *(m.transform(X[:2000]) for m in models[1:])]
            return row | {"tasks": len(tasks.data)}, outputs

        runs = [run("long waves", "60s"), run("short waves", "20ms")]
        worker = psutil.Process(min(direct.run(lambda: psutil.Process().pid).values()))
        threading.Timer(runs[0][0]["seconds"] / 2, worker.kill).start()
        runs.append(run("a worker is killed halfway", "60s"))
    for row, outputs in runs:
        pairs = zip(outputs, runs[0][1], strict=True)
        row["difference"] = max(float(np.abs(a - b).max() / b.std()) for a, b in pairs)
    calm, busy, _ = rows = [row for row, _ in runs]
    more = f"The client's traffic with {busy['tasks'] - calm['tasks']:,} more tasks"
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
