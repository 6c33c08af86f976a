"""Calls of our functions as Dask tasks, gathered in a graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from streamrff.core.blas import single_threaded
from streamrff.core.records import array_bytes
from streamrff.engine.inbox import addressed
from streamrff.methods.parts import Kept


@dataclass(frozen=True)
class Sized:
    """A task's result. It tells its worker what it weighs, for spilling and to price transfers."""

    value: Any

    def __sizeof__(self) -> int:
        return array_bytes(self.value)


def unwrapped(result: Any) -> Any:
    return result.value if isinstance(result, Sized) else result


class Graph:
    """Our tasks, and those that they need of an input's graph, with their annotations."""

    def __init__(self, address: str, node: Callable[[Kept], Any], token: str, first: int) -> None:
        """Tasks of one name and ``token`` are a group to the scheduler, numbered from ``first``."""
        self.tasks: dict[Any, Any] = {}
        self.borrowed: list[Any] = []  # the keys of the input's tasks
        self._token, self._first = token, first
        self._annotations: dict[str, dict[Any, Any]] = {}
        self._address, self._node = address, node

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Gives the task's key. Among the arguments, or in lists among them, a ``Kept`` or a
        ``TaskRef`` stands for its value.
        """
        key, inputs = (f"streamrff-{name}-{self._token}", self._first + len(self.tasks)), []

        def set_aside(value: Any) -> _Input:
            inputs.append(self._node(value) if isinstance(value, Kept) else value)
            return _Input(len(inputs) - 1)

        call = _Call(self._address, function, _replaced(list(arguments), Kept | TaskRef, set_aside))
        self.tasks[key] = Task(key, call, *inputs)
        return key

    def borrow(self, tasks: Mapping[Any, Any], annotations: Mapping[Any, dict[str, Any]]) -> None:
        self.tasks.update(tasks)
        self.borrowed += tasks
        for key in tasks.keys() & annotations.keys():
            self._annotate(key, annotations[key])

    def prefer(self, key: Any, worker: str) -> None:
        """Run it there if that worker lives, unless the caller has said where tasks may run."""
        if not dask.get_annotations().keys() & {"workers", "resources"}:
            self._annotate(key, {"workers": [worker], "allow_other_workers": True})

    def annotated(self) -> Any:
        if not self._annotations:
            return self.tasks
        by_key = {kind: values.get for kind, values in self._annotations.items()}
        layer = MaterializedLayer(self.tasks, annotations=by_key)
        return HighLevelGraph({self._token: layer}, {self._token: set()})

    def _annotate(self, key: Any, annotations: dict[str, Any]) -> None:
        for kind, value in annotations.items():
            self._annotations.setdefault(kind, {})[key] = value(key) if callable(value) else value


class _Input(NamedTuple):
    """Stands for another task's result among a call's arguments."""

    number: int


@dataclass(frozen=True)
class _Call:
    """Opaque to Dask, which would otherwise search the arguments for keys and tasks."""

    address: str
    function: Callable[..., Any]
    arguments: list[Any]

    def __dask_tokenize__(self) -> int:
        """Its task's key is unique already. Dask would hash every array among the arguments."""
        return id(self)

    def __call__(self, *inputs: Any) -> Sized:
        arguments = _replaced(self.arguments, _Input, lambda own: unwrapped(inputs[own.number]))
        return Sized(addressed(self.address, single_threaded, self.function, *arguments))


def _replaced(value: Any, kind: Any, by: Callable[[Any], Any]) -> Any:
    if type(value) is list:
        return [_replaced(part, kind, by) for part in value]
    return by(value) if isinstance(value, kind) else value
