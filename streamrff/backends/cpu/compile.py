"""How the loops are compiled: cached, and free of the GIL. Dask supplies the threads."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from streamrff.backends.cpu.cache import with_cache

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile with fast arithmetic. It assumes finite input, so check for NaN beforehand."""
    return _compile(function, fastmath=True)


def compiled_exactly(function: F) -> F:
    """Compile with IEEE arithmetic, for loops that must see NaN or keep their order of sums."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """Compile a scalar formula into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, fastmath=True, error_model="numpy")(function)


def _compile(function: F, *, fastmath: bool) -> F:
    return with_cache(numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function))
