"""Whole numbers too long for a float, such as 19-digit identifiers."""

from collections.abc import Sequence

import numpy as np

# From here on, floats skip whole numbers.
LONG = 2**53


def has_long(values: np.ndarray) -> bool:
    """Whether some finite number is so large that a float may have rounded it."""
    if values.dtype.kind not in "iuf" or values.dtype.itemsize < 8 or not len(values):
        return False
    if not (np.fmax.reduce(values) >= LONG or np.fmin.reduce(values) <= -LONG):
        return False
    return values.dtype.kind != "f" or bool((np.isfinite(values) & (np.abs(values) >= LONG)).any())


def as_integers(values: np.ndarray) -> np.ndarray:
    """Whole numbers as Python's own, with None for a gap."""
    if values.dtype.kind != "f":
        return values.astype(object)
    known = np.isfinite(values)
    out = np.full(len(values), None)
    out[known] = [int(v) if v.is_integer() else v for v in values[known].tolist()]
    return out


def rounded_by_floats(integers: np.ndarray) -> bool:
    """Whether a float would change any of these, which may be objects with None for a gap."""
    if integers.dtype.kind != "O":
        if integers.dtype.kind == "f" or not has_long(integers):
            return False
        integers = integers.astype(object)
    return any(isinstance(v, int) and not (abs(v) < 2**1023 and float(v) == v) for v in integers)


def narrowest_type(integers: Sequence[int | None] | np.ndarray) -> str:
    """int64, uint64, or object for what neither holds."""
    known = [value for value in integers if value is not None]
    if not all(isinstance(value, int | np.integer) for value in known):
        return "object"
    low, high = min(known, default=0), max(known, default=0)
    if low >= -(2**63) and high < 2**63:
        return "int64"
    return "uint64" if low >= 0 and high < 2**64 else "object"


def join_exactly(parts: Sequence[np.ndarray]) -> np.ndarray:
    """``np.concatenate``, which alone would turn int64 beside uint64 or floats into floats."""
    if len({part.dtype for part in parts}) == 1 or not any(map(has_long, parts)):
        return np.concatenate(parts)
    joined = np.concatenate([as_integers(part) for part in parts])
    return joined.astype(narrowest_type(joined))
