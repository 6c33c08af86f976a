"""Keeping BLAS to one thread.

In a pass, Dask supplies the threads. In tuning and decoding the matrices are small, and NumPy's
and SciPy's pools of spinning threads slow each other down: tenfold, on a busy machine.
"""

import contextlib
import importlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, ClassVar

from threadpoolctl import ThreadpoolController

_OPENMP = ["openmp", "intel", "gnu"]


def single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    with OneBlasThread():
        return function(*arguments)


class OneBlasThread:
    """OpenBLAS's limit is process-wide: the first task in sets it, and the last out lifts it.

    threadpoolctl lets only the thread that set a limit lift it, so a thread is kept for that.
    """

    _lock = threading.Lock()
    _users = 0
    _keeper: ClassVar[contextlib.ExitStack] = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not OneBlasThread._users:
                keeper = self._keeper.enter_context(ThreadPoolExecutor(1, "streamrff-blas"))
                limit = contextlib.ExitStack()
                keeper.submit(lambda: limit.enter_context(_blas().limit(limits=1))).result()
                self._keeper.callback(keeper.submit, limit.close)
            OneBlasThread._users += 1
        self._own = contextlib.ExitStack()
        if (openmp := _openmp()).lib_controllers:
            self._own.enter_context(openmp.limit(limits=1))

    def __exit__(self, *_: object) -> None:
        self._own.close()
        with self._lock:
            OneBlasThread._users -= 1
            if not OneBlasThread._users:
                self._keeper.close()


@cache
def _openmp() -> ThreadpoolController:
    """Libraries built on OpenMP have a limit for each thread."""
    return _blas().select(threading_layer=_OPENMP)


@cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg.cython_blas")  # loads the BLAS that the kernels call
    return ThreadpoolController().select(user_api="blas")
