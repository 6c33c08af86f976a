"""The client's end: whether to hand work to a driver, and serving that driver meanwhile."""

import contextlib
import functools
import io
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import dask

from streamrff.core.notices import diverted, warn, without_repeats
from streamrff.engine import progress, settings
from streamrff.engine.backends import Cluster, active_client
from streamrff.engine.driver import relay
from streamrff.engine.driver.messages import Outcome, Repeats, Request, portable
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import MemorySource
from streamrff.storage.store import Store

T = TypeVar("T")

# A smaller input crosses a slow link in about the time that a driver takes to start.
_LEAST_BYTES = 2**24
# The scheduler's host must have this much memory, or as much as the client's.
_ENOUGH_MEMORY = 4e9
# The parts of Dask's configuration that shape the work.
_SECTIONS = ("streamrff", "array", "dataframe", "optimization")


@dataclass(frozen=True)
class OnClient:
    """A function that is called in this process, wherever the work that calls it runs."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def near_workers(rows: Rows, work: Callable[[], T]) -> T:
    """``work()``, which passes over ``rows``: in a driver if the client is far from the cluster.

    The work is then a copy, so only its result comes back. Its warnings, its progress, its stores
    and whatever is ``OnClient`` still act here. Each warning comes once.
    """
    with diverted(without_repeats()):
        return _near_workers(rows, work)


def _near_workers(rows: Rows, work: Callable[[], T]) -> T:
    client = active_client()
    if client is None or not _wants_driver(client, rows):
        return work()
    outcome = _drive(client, work)
    if not outcome.began:
        warn(
            f"This work cannot be driven from the scheduler's host ({outcome.error!r}), so its "
            "sample and sums come to the client. To choose that, set streamrff.drive-on to "
            "'client'."
        )
        return work()
    if outcome.error is not None:
        raise outcome.error from relay.DriverError(f"On the scheduler's host:\n{outcome.trace}")
    return outcome.value


def _wants_driver(client: Any, rows: Rows) -> bool:
    wanted = settings.drive_on()
    if wanted == "client" or settings.solve_on() == "client" or isinstance(rows.X, MemorySource):
        return False
    size = rows.layout.n_blocks * rows.layout.step * rows.row_bytes
    # A cluster object in this process, as of LocalCluster or dask-jobqueue, holds its scheduler.
    is_here = hasattr(getattr(client.cluster, "scheduler", None), "transitions")
    if wanted == "auto" and (is_here or size < _LEAST_BYTES):
        return False
    Cluster(client).resources()  # refuses other versions
    try:
        host, memory = client.run_on_scheduler(relay.describe_host)
    except ValueError:  # the scheduler forbids running functions
        return False
    own, own_memory = relay.describe_host()
    return wanted == "scheduler" or (host != own and memory >= min(own_memory, _ENOUGH_MEMORY))


def _drive(client: Any, work: Callable[[], Any]) -> Outcome:
    screen, token, repeats = progress.Screen(), uuid.uuid4().hex, Repeats()
    notice, staying = OnClient(warn), {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> tuple[int, bool] | None:
            # A store's path and credentials are the client's.
            if not isinstance(value, OnClient | progress.Screen | Store):
                return None
            staying[id(value)] = value
            return id(value), value is not notice and value is not screen

    config = {name: dask.config.get(name, {}) for name in _SECTIONS}
    own = {"drive-on": "client", "memory-limit": None, "progress": progress.shown()}
    config["streamrff"] = dask.config.merge(config["streamrff"], own)
    try:
        Pickler(job := io.BytesIO()).dump((work, config, notice, screen))
    except (pickle.PicklingError, TypeError) as error:
        return Outcome(error=error, began=False)
    data: bytes | None = job.getvalue()
    try:
        client.run_on_scheduler(relay.start, token, client.id)
        while True:
            message = repeats.loads(client.run_on_scheduler(relay.exchange, token, data))
            if isinstance(message, Outcome):
                return message
            data = _serve(staying[message.target], message)
    finally:
        screen.close_all()
        with contextlib.suppress(Exception):  # a scheduler that is gone has ended its driver
            client.run_on_scheduler(relay.stop, token)


def _serve(target: Any, request: Request) -> bytes | None:
    call = functools.partial(getattr(target, request.method), *request.arguments)
    if not request.answered:
        call()
        return None
    try:
        return cloudpickle.dumps(Outcome(call()))
    except Exception as error:  # for the driver to judge: a failed checkpoint ends no fit
        return cloudpickle.dumps(Outcome(error=portable(error)))
