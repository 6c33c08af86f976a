"""Real ``dask scheduler`` and ``dask worker`` processes on 127.0.0.1."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return outcome


class Processes(contextlib.AbstractContextManager):
    def __init__(self, folder):
        self.folder, self.started = Path(folder), []

    def python(self, *arguments, **environment):
        environment = {
            **os.environ,
            "PYTHONPATH": str(ROOT),
            "OPENBLAS_NUM_THREADS": "1",
            **environment,
        }
        with open(self.folder / f"process-{len(self.started)}.log", "w") as log:
            command = [sys.executable, *map(str, arguments)]
            process = subprocess.Popen(
                command, env=environment, stdout=log, stderr=log, cwd=self.folder
            )
        self.started.append(process)
        return process

    def scheduler(self, **environment):
        """Starts one, and sets ``address``."""
        file = self.folder / f"scheduler-{len(self.started)}.json"
        process = self.python(
            "-m",
            "dask",
            "scheduler",
            *LOOPBACK,
            "--port",
            0,
            "--scheduler-file",
            file,
            **environment,
        )
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        return process

    def worker(self):
        options = ["--nthreads", 1, "--no-nanny", "--memory-limit", "2GB"]
        return self.python("-m", "dask", "worker", self.address, *LOOPBACK, *options)

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
        for process in self.started:
            process.wait()
