"""Tools and local processes for the deployment tests. Everything listens on 127.0.0.1."""

import contextlib
import importlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"

# Fits on the cluster in DASK_SCHEDULER_ADDRESS if there is one, and saves what it found.
FIT = """
import contextlib, os, sys
import dask.array as da, numpy as np, streamrff as sr
from distributed import Client

X = np.random.default_rng(0).normal(size=(6000, 3))
y, rows = np.sin(X[:, 0]) * X[:, 1], da.from_array(X, chunks=(500, 3))
settings = dict(bandwidth=1.5, n_features=128, precision="float64", random_state=0)
ridge, pca = sr.KernelRidge(alpha=0.1, **settings), sr.KernelPCA(n_components=3, **settings)
address = os.environ.get("DASK_SCHEDULER_ADDRESS")
with Client(address) if address else contextlib.nullcontext() as client:
    if client:
        client.wait_for_workers(int(sys.argv[2]), timeout=90)
    sr.fit_together([ridge, pca], rows, y)
    workers = list(client.nthreads()) if client else []
    predictions = ridge.predict(rows).compute()
np.savez(sys.argv[1], predictions=predictions, variances=pca.explained_variance_,
         workers=workers, solved_on=ridge.solved_on_)
"""


def lacking(what):
    """Skip, except in CI, where every tool must be installed."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is not installed, and CI must run this test")
    pytest.skip(f"{what} is not installed")


def program(name):
    return shutil.which(name, path=environment()["PATH"]) or lacking(name)


def package(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return lacking(name)


def environment(**more):
    """This Python's programs first, and none of the caller's Dask or Jupyter settings."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("DASK_", "JUPYTER_"))}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return kept | {"PATH": path} | {name: str(value) for name, value in more.items()}


def run(command, env=None, **options):
    command = [str(part) for part in command]
    return subprocess.run(
        command, env=env or environment(), capture_output=True, text=True, timeout=180, **options
    )


def output(command, env=None, **options):
    done = run(command, env, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def service(command, env, log, cwd=None):
    """A process, ended with all its children on exit. Pytest shows its log on failure."""
    with open(log, "w") as stream:
        process = subprocess.Popen(
            command, env=env, cwd=cwd, stdout=stream, stderr=stream, start_new_session=True
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(Path(log).read_text())


def wait_until(condition, process):
    deadline = time.monotonic() + 90
    while not condition():
        assert process.poll() is None, f"{process.args} ended"
        assert time.monotonic() < deadline, f"{process.args} never became ready"
        time.sleep(0.3)


def listening_hosts(process):
    parent = psutil.Process(process.pid)
    sockets = [c for p in (parent, *parent.children(recursive=True)) for c in p.net_connections()]
    return {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN}


def assert_same_fit(path, undisturbed, scheme, n_workers):
    found = np.load(path)
    assert found["solved_on"] == "scheduler"
    assert [a.rpartition(":")[0] for a in found["workers"]] == [f"{scheme}://127.0.0.1"] * n_workers
    np.testing.assert_allclose(found["predictions"], undisturbed["predictions"], atol=1e-8)
    np.testing.assert_allclose(found["variances"], undisturbed["variances"], rtol=1e-10)
