"""The services on the hosts, and jobs on the client."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deploy.hosts.network import ADDRESSES, Network
from deploy.sandbox import wait_until

_SCHEDULER = f"tls://{ADDRESSES['scheduler']}:8786"
_QUIET = ("--dashboard-address", "127.0.0.1:0", "--no-dashboard")


class Cluster:
    """Like a service manager, it starts again whatever ends."""

    def __init__(self, network: Network, logs: Path) -> None:
        self.network, self.logs = network, logs
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        os.environ.update(
            DASK_CONFIG=str(network.root / "keys" / "dask.yaml"),
            AWS_ENDPOINT_URL=f"http://{ADDRESSES['s3']}:9000",
            AWS_ACCESS_KEY_ID="test",
            AWS_SECRET_ACCESS_KEY="test",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
            OPENBLAS_NUM_THREADS="1",
        )
        self._commands = {
            "s3": ["moto.server", "--host", ADDRESSES["s3"], "--port", 9000],
            "scheduler": ["dask", "scheduler", "--host", _SCHEDULER, *_QUIET],
        }
        for name in ("worker1", "worker2", "worker3"):
            sizes = ("--nthreads", 1, "--memory-limit", "2GB", "--host", ADDRESSES[name])
            self._commands[name] = ["dask", "worker", _SCHEDULER, *sizes, *_QUIET]
        threading.Thread(target=self._supervise, daemon=True).start()
        self.wait()

    def wait(self) -> None:
        listens = self.network.listens
        wait_until(lambda: listens("s3", 9000) and listens("scheduler", 8786), "the services", 120)

    def kill(self, name: str) -> None:
        os.killpg(self._running[name].pid, signal.SIGKILL)

    def job(self, name: str, *options: object) -> "Job":
        (log := self.logs / f"job-{name}.log").write_text("")
        command = ["env", f"DASK_SCHEDULER_ADDRESS={_SCHEDULER}", sys.executable]
        command += [str(Path(__file__).with_name("job.py")), name]
        process = self.network.start("client", *command, *options, log=log)
        return Job(process, log, self.network.root / "client" / name)

    def _supervise(self) -> None:
        while True:
            for name, command in self._commands.items():
                if name not in self._running or self._running[name].poll() is not None:
                    self._running[name] = self.network.start(
                        name, sys.executable, "-m", *command, log=self.logs / f"{name}.log"
                    )
            time.sleep(2)


@dataclass(frozen=True)
class Job:
    process: subprocess.Popen[bytes]
    log: Path
    stem: Path  # of its results, in the client's folder

    def wait_for(self, text: str) -> None:
        wait_until(lambda: text in self.log.read_text() or self.process.poll() is not None, text)
        if self.process.poll() is not None:
            raise RuntimeError(f"The job ended before it said {text!r}:\n{self._tail()}")

    def finish(self) -> None:
        if self.process.wait(900):
            raise RuntimeError(f"The job failed:\n{self._tail()}")

    def facts(self) -> dict[str, Any]:
        self.finish()
        return json.loads(self.stem.with_suffix(".json").read_text())

    def outputs(self) -> dict[str, np.ndarray]:
        self.finish()
        return dict(np.load(self.stem.with_suffix(".npz")))

    def _tail(self) -> str:
        return self.log.read_text()[-4000:]
