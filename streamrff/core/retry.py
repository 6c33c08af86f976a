"""The one retry: of reads and writes that meet passing trouble with a network or a disk."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Seconds to wait before each new attempt. A network gets about a minute to come back.
PAUSES = (0.1, 0.5, 2.0, 4.0, 8.0, 8.0, 8.0, 15.0, 15.0)
# The new attempts at a read after other trouble with I/O, here and by a cluster's scheduler.
READ_RETRIES = 3
# By name, as botocore and aiohttp are optional. Their other errors, such as missing credentials,
# do not pass with time.
_NETWORK = {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"}


def is_outage(error: BaseException) -> bool:
    return any(kind.__name__ in _NETWORK for kind in type(error).__mro__)


def wait_to_retry(error: BaseException, failures: int, *, reading: bool = False) -> bool:
    """Whether to try again, after that many earlier failures. If so, it has waited.

    An error that has used up its attempts is marked, so that no caller begins them anew.
    """
    lasting = isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError)
    remote = type(error).__module__.partition(".")[0] in ("aiohttp", "botocore")
    if is_outage(error) or (reading and isinstance(error, TimeoutError)):
        pauses: tuple[float, ...] = PAUSES
    elif reading and not lasting and (remote or isinstance(error, OSError)):
        pauses = PAUSES[:READ_RETRIES]
    else:
        return False
    if failures >= len(pauses) or getattr(error, "is_final", False):
        vars(error)["is_final"] = True
        return False
    time.sleep(pauses[failures])
    return True


def retrying(work: Callable[P, T], *, reading: bool = False) -> Callable[P, T]:
    """``work``, begun again for as long as ``wait_to_retry`` says."""

    @functools.wraps(work)
    def attempts(*arguments: P.args, **options: P.kwargs) -> T:
        failures = itertools.count()
        while True:
            try:
                return work(*arguments, **options)
            except Exception as error:
                if not wait_to_retry(error, next(failures), reading=reading):
                    raise

    return attempts
