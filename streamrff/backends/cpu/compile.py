"""How the loops are compiled: cached, and free of the GIL. Dask supplies the threads."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from streamrff.backends.cpu.cache import with_cache

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile with fast arithmetic. It assumes finite input, so check for NaN beforehand."""
    return _compile(function, fastmath=True)


def compiled_exactly(function: F) -> F:
    """Compile with IEEE arithmetic, for loops that must see NaN or keep their order of sums."""
    return _compile(function, fastmath=False)


def subroutine(function: F) -> F:
    """For compiled callers alone. It needs no entry from Python, so it compiles faster."""
    return register_jitable(no_cfunc_wrapper=True, fastmath=True, error_model="numpy")(function)


def inline(function: F) -> F:
    """A subroutine that becomes part of its callers, so that their loops still vectorise."""
    options = {"no_cfunc_wrapper": True, "fastmath": True, "error_model": "numpy"}
    return register_jitable(forceinline=True, **options)(function)


def _compile(function: F, *, fastmath: bool) -> F:
    options = {"no_cfunc_wrapper": True, "fastmath": fastmath, "error_model": "numpy"}
    return with_cache(numba.njit(nogil=True, **options)(function))
