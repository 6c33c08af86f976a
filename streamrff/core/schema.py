"""Schemas: what a value is called in a file and which fields it has there, whatever its class."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Fields = dict[str, Any]
# Reads a record of an earlier format: from its name and fields, to those of the current one.
# An empty name says that the record is gone.
Upgrade = Callable[[str, Fields], tuple[str, Fields]]


class UnknownRecordError(ValueError):
    """A file names a kind of record, or a field, that this version lacks."""


@dataclass(frozen=True)
class Schema:
    name: str
    cls: type
    attributes: dict[str, str]  # that hold each saved field
    absent: Fields  # what a file means by leaving a field out

    def fields(self, value: Any) -> Fields:
        saved = {name: getattr(value, attribute) for name, attribute in self.attributes.items()}
        return without_defaults(saved, self.absent)

    def build(self, fields: Fields) -> Any:
        if unknown := fields.keys() - self.attributes.keys():
            raise UnknownRecordError(f"unknown field {min(unknown)!r} of a {self.name}")
        fields = self.absent | fields
        return self.cls(**{attribute: fields[name] for name, attribute in self.attributes.items()})


class Schemas:
    def __init__(self) -> None:
        self.by_name: dict[str, Schema] = {}
        self.by_class: dict[type, Schema] = {}

    def add(self, name: str, cls: type, required: str = "", /, **optional: Any) -> None:
        """``required`` lists fields, each as ``name`` or ``name:attribute``. An ``optional`` one is
        left out of files and fingerprints at the value given, so adding one changes neither.
        """
        assert name not in self.by_name, f"two schemas are called {name}"
        pairs = (field.partition(":") for field in (*required.split(), *optional))
        schema = Schema(name, cls, {saved: held or saved for saved, _, held in pairs}, optional)
        self.by_name[name] = self.by_class[cls] = schema

    def flatten(self, value: Any) -> tuple[Any, list[np.ndarray]]:
        """Split a value into a description fit for JSON and the numeric arrays it refers to."""
        arrays: dict[int, tuple[int, np.ndarray]] = {}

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
                return {"array": arrays.setdefault(id(item), (len(arrays), item))[0]}
            if isinstance(item, np.ndarray) and item.dtype.kind in "OU":
                items = [describe(part) for part in item.ravel()]
                return {"items": items, "kind": item.dtype.kind, "shape": list(item.shape)}
            if schema := self.by_class.get(type(item)):
                fields = {name: describe(part) for name, part in schema.fields(item).items()}
                return {"record": schema.name, "fields": fields}
            raise TypeError(
                f"A {type(item).__name__} cannot be saved. Use numbers, text, lists or arrays."
            )

        return describe(value), [array for _, array in arrays.values()]

    def rebuild(
        self, content: Any, arrays: list[np.ndarray], upgrade: Upgrade | None = None
    ) -> Any:
        """Undo ``flatten``. Only what has a schema is built, so a file cannot run code."""

        def build(description: Any) -> Any:
            match description:
                case None | bool() | int() | float() | str():
                    return description
                case list():
                    return [build(part) for part in description]
                case {"float": text}:
                    return float(text)
                case {"tuple": parts}:
                    return tuple(map(build, parts))
                case {"dict": pairs}:
                    return {build(key): build(part) for key, part in pairs}
                case {"array": index}:
                    return arrays[index]
                case {"items": parts, "kind": kind, "shape": shape}:
                    return np.array(build(parts), str if kind == "U" else object).reshape(shape)
                case {"record": name, "fields": fields}:
                    fields = {key: build(part) for key, part in fields.items()}
                    name, fields = upgrade(name, fields) if upgrade else (name, fields)
                    if not name:
                        return None
                    if name not in self.by_name:
                        raise UnknownRecordError(f"unknown kind of record {name!r}")
                    return self.by_name[name].build(fields)
            raise ValueError(f"unknown entry {str(description)[:80]!r}")

        return build(content)

    def fingerprint(self, value: Any) -> str:
        """A short digest of a value as it would be saved. Takes other dataclasses too."""
        digest = hashlib.sha256()
        for leaf in self._leaves(value):
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind != "O":
                digest.update(f"{leaf.dtype.str}{leaf.shape}".encode())
                digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
            else:
                plain = leaf.tolist() if isinstance(leaf, np.ndarray | np.generic) else leaf
                digest.update(json.dumps(plain, default=str).encode())
        return digest.hexdigest()[:24]

    def _leaves(self, value: Any) -> Iterator[Any]:
        if schema := self.by_class.get(type(value)):
            yield schema.name
            yield from self._leaves(schema.fields(value))
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            yield type(value).__name__
            own = [field for field in dataclasses.fields(value) if field.init]
            values = {field.name: getattr(value, field.name) for field in own}
            yield from self._leaves(without_defaults(values, {f.name: f.default for f in own}))
        elif isinstance(value, Mapping):
            yield from self._leaves(list(value.items()))
        elif isinstance(value, list | tuple):
            yield len(value)
            for part in value:
                yield from self._leaves(part)
        else:
            yield value


def without_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> Fields:
    def is_default(value: Any, default: Any) -> bool:
        value = value.item() if isinstance(value, np.generic) else value
        return type(value) is type(default) and value == default

    return {k: v for k, v in values.items() if k not in defaults or not is_default(v, defaults[k])}
