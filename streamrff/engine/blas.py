"""Keeping BLAS to one thread.

In a pass, Dask supplies the threads. In tuning and decoding the matrices are small, and NumPy's
and SciPy's pools of spinning threads slow each other down: tenfold, on a busy machine.
"""

import importlib
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

from threadpoolctl import ThreadpoolController


def single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    with OneBlasThread():
        return function(*arguments)


class OneBlasThread:
    """BLAS's limit is process-wide, so the first task in sets it and the last one out lifts it."""

    _lock = threading.Lock()
    _users = 0
    _limit: ClassVar[Any] = None

    def __enter__(self) -> None:
        with self._lock:
            if not OneBlasThread._users:
                OneBlasThread._limit = _thread_pools().limit(limits=1, user_api="blas")
            OneBlasThread._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            OneBlasThread._users -= 1
            if not OneBlasThread._users:
                self._limit.restore_original_limits()


@cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg.cython_blas")  # loads the BLAS that the kernels call
    return ThreadpoolController()
