"""Telling a network that is down from other trouble, and waiting for it to come back."""

import functools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

PATIENCE_SECONDS = 60.0
_PAUSE_SECONDS = 2.0
# By name, as botocore and aiohttp are optional. Their other errors, such as missing credentials,
# do not pass with time.
_NETWORK = {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"}


def is_outage(error: BaseException) -> bool:
    return any(kind.__name__ in _NETWORK for kind in type(error).__mro__)


def was_waited_for(error: BaseException) -> bool:
    """Whether a ``patient`` function gave up on it, so that its callers need not wait again."""
    return hasattr(error, "waited_for")


def patient(work: Callable[P, T]) -> Callable[P, T]:
    """``work``, begun again after each network error, for about a minute."""

    @functools.wraps(work)
    def waiting(*arguments: P.args, **options: P.kwargs) -> T:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return work(*arguments, **options)
            except Exception as error:
                if not is_outage(error) or was_waited_for(error):
                    raise
                if time.monotonic() > deadline:
                    vars(error)["waited_for"] = True
                    raise
            time.sleep(_PAUSE_SECONDS)

    return waiting
