"""From a device's name to its back end, and the back end that this thread's arithmetic runs on.

Only tasks enter a device. The rest, such as tuning on a client, runs on the processor.
"""

import contextlib
import importlib.util
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from streamrff.backends.cpu.backend import CPU
from streamrff.backends.protocol import Backend

T = TypeVar("T")

_ACTIVE: ContextVar[Backend] = ContextVar("streamrff-backend", default=CPU)
_LOADING = threading.Lock()
_INTERPRET = "TRITON_INTERPRET"


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


def check_device(name: Any, source: str = "device") -> str:
    """The name as text, so that a ``torch.device`` will do."""
    if not re.fullmatch(r"cpu|cuda(:\d+)?|torch-cpu", text := str(name)):
        raise ValueError(
            f"{source} must be 'cpu', 'cuda', a GPU by its number such as 'cuda:1', or "
            f"'torch-cpu'; got {name!r}."
        )
    return text


def active() -> Backend:
    return _ACTIVE.get()


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    backend = CPU if name == "cpu" else _gpu(name)
    if backend is active():
        yield
        return
    token = _ACTIVE.set(backend)
    try:
        with backend.session():
            yield
    finally:
        _ACTIVE.reset(token)


def run_on(name: str, function: Callable[..., T], *arguments: Any) -> T:
    with using(name):
        return function(*arguments)


def free_bytes(name: str) -> int:
    """The memory that a GPU has for us. Refuses one that this process cannot use."""
    return _gpu(name).device.free_bytes()


def numbered(name: str) -> str:
    """ "cuda" as this thread's current GPU, of which other threads know nothing."""
    if name != "cuda" or "torch" not in sys.modules:
        return name
    from streamrff.backends.gpu.current import current_gpu

    return current_gpu()


def _gpu(name: str) -> Any:
    with _LOADING:
        return _load(name)


@cache
def _load(name: str) -> Any:
    if lacking := [p for p in ("torch", "triton") if importlib.util.find_spec(p) is None]:
        raise DeviceError(
            f"device={name!r} needs {' and '.join(lacking)}. Install the extra with "
            "pip install 'streamrff[gpu]', or use device='cpu'."
        )
    from streamrff.backends.gpu.current import why_unusable

    interpreted = name == "torch-cpu"
    if not interpreted and (cause := why_unusable(name)):
        raise DeviceError(f"device={name!r} cannot be used: {cause}, or use device='cpu'.")
    # Triton chooses between its compiler and its interpreter for good, when it is first imported.
    if interpreted and "triton" not in sys.modules:
        os.environ[_INTERPRET] = "1"
    from streamrff.backends.gpu import backend, kernels

    if interpreted != kernels.INTERPRETED:
        needed, setting = ("interpreter", 1) if interpreted else ("compiler", 0)
        raise DeviceError(
            f"device={name!r} needs Triton's {needed}, and this process has loaded Triton "
            f"without it. Start a new one, with {_INTERPRET}={setting} in its environment."
        )
    return backend.GpuBackend(name)
