"""The driver: a client of its parent, the scheduler, that does one piece of work."""

import functools
import io
import os
import pickle
import queue
import sys
import threading
import traceback
import warnings
from typing import IO, Any

import dask

from streamrff.engine import progress
from streamrff.engine.driver.messages import (
    Outcome,
    Repeats,
    Request,
    portable,
    read_frame,
    write_frame,
)


class _Link:
    def __init__(self) -> None:
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # so that a stray print is not taken for a message
        self._repeats, self._lock, self._inbox = Repeats(), threading.RLock(), queue.Queue[bytes]()
        self.receive = self._inbox.get
        threading.Thread(target=self._listen, args=[sys.stdin.buffer], daemon=True).start()

    def _listen(self, pipe: IO[bytes]) -> None:
        while (data := read_frame(pipe)) is not None:
            self._inbox.put(data)
        os._exit(1)  # the scheduler is gone

    def send(self, message: Request | Outcome) -> None:
        with self._lock:
            write_frame(self._out, self._repeats.dumps(message))

    def ask(self, request: Request) -> Any:
        with self._lock:
            self.send(request)
            outcome = pickle.loads(self.receive()) if request.answered else Outcome()
        if outcome.error is not None:
            raise outcome.error
        return outcome.value


class _Proxy:
    """Stands for an object that stayed there."""

    def __init__(self, link: _Link, target: int, answered: bool) -> None:
        self._link, self._target, self._answered = link, target, answered

    def __getattr__(self, method: str) -> Any:
        return functools.partial(self._call, method)

    def __call__(self, *arguments: Any) -> Any:
        return self._call("__call__", *arguments)

    def _call(self, method: str, *arguments: Any) -> Any:
        return self._link.ask(Request(self._target, method, arguments, self._answered))


def _work(link: _Link) -> Outcome:
    from distributed import Client

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: tuple[int, bool]) -> _Proxy:
            return _Proxy(link, *key)

    began = False
    try:
        (address, security), job = pickle.loads(link.receive()), link.receive()
        client = Client(address, security=security, name="streamrff-driver")
        work, config, warn, screen = Unpickler(io.BytesIO(job)).load()
        del job
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, category, *_, **__: warn(str(message), category)
        progress.show_on(screen)
        with dask.config.set(config, scheduler=client):
            began = True
            return Outcome(work())
    except Exception as error:
        return Outcome(None, portable(error), "".join(traceback.format_exception(error)), began)


if __name__ == "__main__":
    link = _Link()
    link.send(_work(link))
    link.receive()  # until the relay ends this process
