"""Warnings that tasks raise, brought back to the caller.

A task's warning has an address: that of the work's inbox, that of a lazy output, or else the key
of the task, which is then part of the input's own graph. On a cluster it travels as an event, ahead
of the task's result.
"""

import functools
import pickle
import sys
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from streamrff.core import notices

T = TypeVar("T")

_TOPIC = "streamrff-warnings"
# Every process has these, and so their classes of warning.
_SHARED_MODULES = ("builtins", "numpy", "pandas", "scipy", "sklearn", "streamrff")
# Begins the address of each lazy output that this process makes.
_PROCESS = uuid.uuid4().hex

_INBOXES: "weakref.WeakSet[Inbox]" = weakref.WeakSet()
_SUBSCRIBED: "weakref.WeakSet[Any]" = weakref.WeakSet()
_TOLD: set[tuple[str, str]] = set()  # of lazy outputs
_LOCK = threading.Lock()


class Inbox:
    """Keeps the warnings of one piece of work, for the caller's own thread to raise."""

    def __init__(self) -> None:
        self.address = uuid.uuid4().hex
        self.addresses = {self.address}
        self._waiting: deque[tuple[str, type[Warning]]] = deque()
        self._told: set[tuple[str, type[Warning]]] = set()
        with _LOCK:
            _INBOXES.add(self)

    def put(self, message: str, category: type[Warning]) -> None:
        self._waiting.append((message, category))

    def listen(self, client: Any, keys: Collection[Any]) -> None:
        """For our own tasks on a cluster, and for these of the input's graph."""
        _subscribe(client)
        if keys and len(self.addresses) == 1:
            client.run(_forward_shown_warnings, _PROCESS, on_error="ignore")
        self.addresses.update(map(_group, keys))

    def deliver(self) -> None:
        while self._waiting:
            if (warning := self._waiting.popleft()) not in self._told:
                self._told.add(warning)
                notices.warn(*warning)


def lazy_address(client: Any) -> str:
    """For an output that is computed later, when no call of ours is there to wait for it."""
    if client is not None:
        _subscribe(client)
    return _PROCESS + uuid.uuid4().hex


def addressed(address: str, function: Callable[..., T], *arguments: Any) -> T:
    """Run a task, whose warnings go to that address."""
    with notices.redirect_warnings(functools.partial(_send, current_worker(), address)):
        return function(*arguments)


def _subscribe(client: Any) -> None:
    if client not in _SUBSCRIBED:
        client.subscribe_topic(_TOPIC, _on_event)
        _SUBSCRIBED.add(client)


def _forward_shown_warnings(caller: str) -> None:
    """On a worker: also send on what other libraries and the user's functions warn of."""
    if caller != _PROCESS and getattr(warnings.showwarning, "func", None) is not _show:
        warnings.showwarning = functools.partial(_show, warnings.showwarning)
    # Any change of the filters makes Python forget what it has shown for an earlier caller.
    warnings.simplefilter("default", append=True)


def _show(shown: Callable[..., None], message: Any, category: type[Warning], *where: Any) -> None:
    shown(message, category, *where)
    if (sink := notices.current_sink()) is not None:
        sink(str(message), category)
    elif (worker := current_worker()) is not None:
        _send(worker, _group(worker.get_current_task()), str(message), category)


def current_worker() -> Any:
    """The one whose task this thread runs."""
    try:
        return sys.modules["distributed"].get_worker() if "distributed" in sys.modules else None
    except ValueError:
        return None


def _group(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _send(worker: Any, address: str, message: str, category: type[Warning]) -> None:
    if worker is None:
        _receive(address, message, category)
    else:  # a class of the user's may be unknown to the other side
        known = next(c for c in category.__mro__ if c.__module__.startswith(_SHARED_MODULES))
        worker.log_event(_TOPIC, (address, message, pickle.dumps(known)))


def _on_event(event: tuple[float, Any]) -> None:
    address, message, category = event[1]
    _receive(address, message, pickle.loads(category))


def _receive(address: str, message: str, category: type[Warning]) -> None:
    with _LOCK:
        inboxes = [inbox for inbox in _INBOXES if address in inbox.addresses]
        is_news = address.startswith(_PROCESS) and (address, message) not in _TOLD
        if is_news:
            _TOLD.add((address, message))
    for inbox in inboxes:
        inbox.put(message, category)
    if is_news:
        warnings.warn(message, category, stacklevel=1)
