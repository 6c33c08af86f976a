"""What the scheduler runs: it starts a driver, passes bytes both ways, and ends it."""

import asyncio
import contextlib
import copy
import os
import pickle
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psutil

from streamrff.engine.backends import machine_memory
from streamrff.engine.driver.messages import read_frame, write_frame

_RUNNING: dict[str, "_Child"] = {}


class DriverError(RuntimeError):
    """The process that drove the work is gone."""


def describe_host() -> tuple[Any, int]:
    """What tells this host from another, and its memory."""
    links = psutil.net_if_addrs().values()
    addresses = sorted(
        one.address for link in links for one in link if one.family == socket.AF_INET
    )
    return (socket.gethostname(), addresses), machine_memory()


async def start(token: str, client: str, dask_scheduler: Any) -> None:
    child = _RUNNING[token] = _Child()
    child.watch = asyncio.create_task(_end_with_client(token, client, dask_scheduler))
    security = copy.copy(dask_scheduler.security)
    security.tls_client_cert = security.tls_scheduler_cert
    security.tls_client_key = security.tls_scheduler_key
    await child.run(child.send, pickle.dumps((dask_scheduler.address, security)))


async def exchange(token: str, data: bytes | None) -> bytes:
    """Send ``data``, if any, and wait for the driver's next message."""
    if (child := _RUNNING.get(token)) is None:
        raise DriverError("The scheduler lost sight of this client, and ended its work.")
    return await child.run(child.exchange, data)


async def stop(token: str) -> None:
    if (child := _RUNNING.pop(token, None)) is not None:
        child.process.kill()
        await child.run(child.close)
        child.thread.shutdown(wait=False)


async def _end_with_client(token: str, client: str, scheduler: Any) -> None:
    while token in _RUNNING and client in scheduler.clients:
        await asyncio.sleep(1)
    await stop(token)


class _Child:
    watch: Any = None  # the event loop holds its tasks weakly

    def __init__(self) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.thread = ThreadPoolExecutor(1, "streamrff-relay")
        self.process: Any = subprocess.Popen(
            [sys.executable, "-m", "streamrff.engine.driver.process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )

    async def run(self, function: Any, *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self.thread, function, *arguments)

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BrokenPipeError):  # the next read says why
            write_frame(self.process.stdin, data)

    def exchange(self, data: bytes | None) -> bytes:
        if data is not None:
            self.send(data)
        if (message := read_frame(self.process.stdout)) is not None:
            return message
        code = self.process.wait()
        self.log.seek(0)
        last = self.log.read()[-2000:].decode(errors="replace").strip()
        raise DriverError(
            f"The process that drives the work on the scheduler's host ended with code {code}. If "
            "it ran out of memory, give that host more, or set streamrff.drive-on to 'client'."
            + (f" Its last words:\n{last}" if last else "")
        )

    def close(self) -> None:
        self.process.wait()
        for file in (self.process.stdin, self.process.stdout, self.log):
            with contextlib.suppress(OSError):
                file.close()
