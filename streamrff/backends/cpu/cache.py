"""The cache of compiled loops. The only user of numba's private interface.

numba's own is keyed by a function's file, so it would miss a change to a helper inlined from
another, and it fails the call if it cannot be written.
"""

import contextlib
import hashlib
import pickle
import types
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]
# A full disk, or a file that one left unfinished.
_UNUSABLE = OSError, EOFError, pickle.UnpicklingError


class _OptionalCache(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(*_UNUSABLE):
            return super().load_overload(*arguments)
        with contextlib.suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(*_UNUSABLE):
            super().save_overload(*arguments)


def with_cache(dispatcher: Any) -> Any:
    """Its files are named for the source of all the loops, so no other version's are read."""
    named = types.FunctionType(dispatcher.py_func.__code__, dispatcher.py_func.__globals__)
    named.__qualname__ = f"{dispatcher.py_func.__qualname__}-{_DIGEST}"
    with contextlib.suppress(RuntimeError):  # a read-only install and home: nowhere to cache
        dispatcher._cache = _OptionalCache(named)
    return dispatcher
