"""Telling a network that is down from other trouble, and waiting for it to come back."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 60.0
_PAUSE_SECONDS = 2.0
# By name, as botocore and aiohttp are optional. Their other errors, such as missing credentials,
# do not pass with time.
_NETWORK = {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"}


def is_outage(error: BaseException) -> bool:
    return any(kind.__name__ in _NETWORK for kind in type(error).__mro__)


def through_outage(work: Callable[[], T]) -> T:
    """``work()``, begun again after each network error, for about a minute."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return work()
        except Exception as error:
            if not is_outage(error) or time.monotonic() > deadline:
                raise
        time.sleep(_PAUSE_SECONDS)
