"""Records: frozen dataclasses of plain data and arrays, which are compared by identity."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    return dataclasses.dataclass(frozen=True, eq=False)(cls)


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value) if field.init]
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from arrays_in(part)


def array_bytes(value: Any) -> int:
    """The size of the arrays inside a value, counting a shared one once."""
    return sum({id(array): array.nbytes for array in arrays_in(value)}.values())
