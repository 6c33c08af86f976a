"""What the client and the driver send each other."""

import contextlib
import io
import pickle
from dataclasses import dataclass
from typing import IO, Any

import cloudpickle
import numpy as np

# An array of this size is not sent again if the last bulky message had it.
_BULKY_BYTES = 2**16


@dataclass(frozen=True)
class Request:
    """Call a method of an object that stayed on the client."""

    target: int
    method: str
    arguments: tuple[Any, ...]
    answered: bool


@dataclass(frozen=True)
class Outcome:
    """The end of some work, or of a request."""

    value: Any = None
    error: BaseException | None = None
    trace: str = ""  # where the driver raised the error
    began: bool = True  # otherwise the client can still do the work itself


class Repeats:
    """One end's memory of the last bulky message. Both ends change it in step.

    A checkpoint repeats the design, and a solved model repeats its sums. No such array is ever
    changed in place, so being the same object means having the same contents.
    """

    def __init__(self) -> None:
        self._known: dict[int, np.ndarray] = {}  # by their identity in the driver

    def dumps(self, message: Any) -> bytes:
        used: dict[int, np.ndarray] = {}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if type(value) is not np.ndarray or value.nbytes < _BULKY_BYTES:
                    return None
                used[id(value)] = value
                return id(value)

        Pickler(body := io.BytesIO()).dump(message)
        new = {key: None if key in self._known else array for key, array in used.items()}
        data = cloudpickle.dumps((new, body.getvalue()))
        self._known = used or self._known
        return data

    def loads(self, data: bytes) -> Any:
        new, body = pickle.loads(data)
        used = {key: self._known[key] if array is None else array for key, array in new.items()}
        self._known = used or self._known

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: int) -> np.ndarray:
                return used[key]

        return Unpickler(io.BytesIO(body)).load()


def portable(error: Exception) -> Exception:
    with contextlib.suppress(Exception):
        return pickle.loads(cloudpickle.dumps(error))
    return RuntimeError(f"{type(error).__name__}: {error}")


def write_frame(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(len(data).to_bytes(8))
    pipe.write(data)
    pipe.flush()


def read_frame(pipe: IO[bytes]) -> bytes | None:
    """None once the other end has gone."""
    head = pipe.read(8)
    data = pipe.read(size := int.from_bytes(head)) if len(head) == 8 else None
    return data if data is not None and len(data) == size else None
