"""The ``streamrff.*`` keys of ``dask.config``."""

import contextlib
import numbers
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta

from streamrff.backends.devices import check_device


def checkpoint_interval() -> float:
    value = dask.config.get("streamrff.checkpoint-interval", "60s")
    try:
        seconds = float(parse_timedelta(value))
    except (IndexError, KeyError, TypeError, ValueError):
        seconds = -1.0
    if not seconds >= 0:
        raise ValueError(
            f"streamrff.checkpoint-interval is {value!r}. Give seconds, or a duration like '5m'."
        )
    return seconds


def solve_on() -> str:
    return _choice("solve-on", "auto", "scheduler", "worker", "client")


def _choice(key: str, *choices: str) -> str:
    value = dask.config.get(f"streamrff.{key}", choices[0])
    if value not in choices:
        raise ValueError(f"streamrff.{key} is {value!r}. Use one of {', '.join(choices)}.")
    return value


def memory_limit() -> int | None:
    """Of this process: the key, or the ``RLIMIT_RSS`` that batch systems set, if that is lower.

    A cluster's workers have limits of their own.
    """
    value = dask.config.get("streamrff.memory-limit", None)
    limits = [] if value is None else [parse_bytes(value)]
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0]
    return min((limit for limit in limits if limit < 2**62), default=None)


def device() -> str:
    return check_device(dask.config.get("streamrff.device", None) or "cpu", "streamrff.device")


def device_memory_limit() -> int | None:
    """For this process, or for each worker."""
    value = dask.config.get("streamrff.device-memory-limit", None)
    return None if value is None else parse_bytes(value)


def read_threads() -> int | None:
    return _count("read-threads")


def sample_rows() -> int | None:
    return _count("sample-rows")


def _count(key: str) -> int | None:
    value = dask.config.get(f"streamrff.{key}", None)
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if value is not None and not (whole and value >= 1):
        raise ValueError(f"streamrff.{key} is {value!r}. Give a whole number, 1 or more.")
    return value and int(value)


def progress() -> bool | str:
    """True, False, or "auto": in a terminal or a notebook, once a pass has taken a moment."""
    return dask.config.get("streamrff.progress", "auto")


def configured(**values: Any) -> Any:
    """A context in which these keys are set."""
    return dask.config.set({f"streamrff.{k.replace('_', '-')}": v for k, v in values.items()})
