"""Values that can be saved and fingerprinted: frozen dataclasses of plain data and arrays.

A record's registered name and field names are part of the saved format. A new field needs a
default, so that older files still open.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


class UnknownRecordError(ValueError):
    """A description names a kind of record that is not registered."""


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def record(name: str) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that is saved under ``name``."""

    def register(cls: type[T]) -> type[T]:
        if name in _CLASSES and _CLASSES[name].__qualname__ != cls.__qualname__:
            raise TypeError(f"The record name {name!r} already belongs to {_CLASSES[name]}.")
        cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def flatten(value: Any) -> tuple[Any, list[np.ndarray]]:
    """Split a value into a description fit for JSON and the numeric arrays that it refers to."""
    arrays: list[np.ndarray] = []
    index_of: dict[int, int] = {}

    def describe(item: Any) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if item is None or isinstance(item, bool | int | str):
            return item
        if isinstance(item, float):
            return item if math.isfinite(item) else {"float": repr(item)}
        if isinstance(item, list):
            return [describe(part) for part in item]
        if isinstance(item, tuple | range):
            return {"tuple": [describe(part) for part in item]}
        if isinstance(item, dict):
            return {"dict": [[describe(key), describe(part)] for key, part in item.items()]}
        if isinstance(item, np.ndarray) and item.dtype.kind in "biufcmM":
            if id(item) not in index_of:
                index_of[id(item)] = len(arrays)
                arrays.append(item)
            return {"array": index_of[id(item)]}
        if isinstance(item, np.ndarray) and item.dtype.kind in "OU":
            items = [describe(part) for part in item.ravel()]
            return {"items": items, "kind": item.dtype.kind, "shape": list(item.shape)}
        if type(item) in _NAMES:
            fields = {name: describe(part) for name, part in _fields(item)}
            return {"record": _NAMES[type(item)], "fields": fields}
        raise TypeError(
            f"A {type(item).__name__} cannot be saved. Use numbers, text, lists or NumPy arrays."
        )

    return describe(value), arrays


def rebuild(description: Any, arrays: list[np.ndarray]) -> Any:
    """Undo ``flatten``. Only registered records are built, so a file cannot run code."""
    match description:
        case None | bool() | int() | float() | str():
            return description
        case list():
            return [rebuild(part, arrays) for part in description]
        case {"float": text}:
            return float(text)
        case {"tuple": parts}:
            return tuple(rebuild(part, arrays) for part in parts)
        case {"dict": pairs}:
            return {rebuild(key, arrays): rebuild(part, arrays) for key, part in pairs}
        case {"array": index}:
            return arrays[index]
        case {"items": parts, "kind": kind, "shape": shape}:
            dtype = str if kind == "U" else object
            return np.array([rebuild(part, arrays) for part in parts], dtype).reshape(shape)
        case {"record": name, "fields": fields}:
            if name not in _CLASSES:
                raise UnknownRecordError(f"unknown kind of record {name!r}")
            return _CLASSES[name](**{key: rebuild(part, arrays) for key, part in fields.items()})
    raise ValueError(f"unknown entry {str(description)[:80]!r}")


def fingerprint(value: Any) -> str:
    """A short digest of a value's contents. Takes any dataclass, registered or not.

    A field at its default is left out, so that adding one keeps the digests in older files valid.
    """
    digest = hashlib.sha256()
    for leaf in _leaves(value):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind != "O":
            digest.update(f"{leaf.dtype.str}{leaf.shape}".encode())
            digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        else:
            plain = leaf.tolist() if isinstance(leaf, np.ndarray | np.generic) else leaf
            digest.update(json.dumps(plain, default=str).encode())
    return digest.hexdigest()[:24]


def without_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    def is_default(value: Any, default: Any) -> bool:
        value = value.item() if isinstance(value, np.generic) else value
        return type(value) is type(default) and value == default

    return {name: v for name, v in values.items() if not is_default(v, defaults[name])}


def array_bytes(value: Any) -> int:
    """The size of the arrays inside a value, counting a shared one once."""
    found = {id(leaf): leaf.nbytes for leaf in _leaves(value) if isinstance(leaf, np.ndarray)}
    return sum(found.values())


def _fields(item: Any) -> list[tuple[str, Any]]:
    return [(f.name, getattr(item, f.name)) for f in dataclasses.fields(item) if f.init]


def _leaves(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield _NAMES.get(type(value), type(value).__name__)
        defaults: dict[str, Any] = {
            f.name: {} if f.default_factory is dict else f.default
            for f in dataclasses.fields(value)
        }
        yield from _leaves(without_defaults(dict(_fields(value)), defaults))
    elif isinstance(value, Mapping):
        yield from _leaves(list(value.items()))
    elif isinstance(value, list | tuple):
        yield len(value)
        for part in value:
            yield from _leaves(part)
    else:
        yield value
