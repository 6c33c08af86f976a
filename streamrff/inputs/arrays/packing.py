"""Stored numbers as their writer meant them: the CF conventions for packing and for gaps."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
# A key of a variable's encoding, which says that its values have been through a Packing.
DECODED = "streamrff_decoded"
# Opening is lazy, so a look at the values reads no more than this.
LOOK_BYTES = 2**25


@dataclass(frozen=True)
class Packing:
    """Decodes a block: ``scale * stored + offset``, and NaN for markers and invalid values."""

    stored: np.dtype  # with the sign that _Unsigned gives it
    dtype: np.dtype
    markers: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    scale: Any = None
    offset: Any = None

    @property
    def has_range(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def has_gaps(self) -> bool:
        return bool(self.markers) or self.has_range

    def changes(self, dtype: np.dtype) -> bool:
        scaled = self.scale is not None or self.offset is not None
        return scaled or self.has_gaps or self.dtype.kind != dtype.kind

    def __call__(self, values: Any) -> np.ndarray:
        values = np.asarray(values)
        if not self.changes(values.dtype):
            return values
        values = values.astype(self.stored, copy=False)
        result, gaps = self.unpacked(values), self.gaps(values) if self.has_gaps else np.False_
        return np.where(gaps, np.nan, result) if gaps.any() else result

    def unpacked(self, values: np.ndarray) -> np.ndarray:
        result = values.astype(self.dtype, copy=self.scale is not None or self.offset is not None)
        with np.errstate(over="ignore"):  # a marker may lie at the end of its type's range
            if self.scale is not None:
                result *= self.scale
            if self.offset is not None:
                result += self.offset
        return result

    def gaps(self, values: np.ndarray) -> np.ndarray:
        found = self.outside(values)
        for marker in self.markers:
            found |= values == marker
        return found

    def outside(self, values: np.ndarray) -> np.ndarray:
        values, found = values.astype(self.stored, copy=False), np.zeros(values.shape, bool)
        for bound, beyond in ((self.low, np.less), (self.high, np.greater)):
            if bound is not None:
                found |= beyond(values, bound)
        return found

    def share_outside(self, array: Any, most_bytes: int = 2**20) -> float:
        """Of an array's first values that are no other kind of gap."""
        values = first_rows(array, most_bytes).astype(self.stored)
        values = values[(values == values) & ~self.without_range().gaps(values)]
        return float(self.outside(values).mean()) if values.size else 0.0

    def without_range(self) -> "Packing":
        return dataclasses.replace(self, low=None, high=None)


def packing_of(
    array: Any,
    attributes: Mapping[str, Any],
    name: str,
    *,
    default_fill: bool = False,
    look_bytes: int = LOOK_BYTES,
) -> Packing:
    """``default_fill`` is for NetCDF, where a variable with no _FillValue has its type's."""
    packing = _declared(array.dtype, attributes, name, default_fill)
    if packing.stored.kind not in "iu" or not packing.has_gaps:
        return packing
    if packing.scale is not None or packing.offset is not None:
        return packing.without_range() if _in_real_units(attributes, packing, array) else packing
    if "_FillValue" in attributes or "missing_value" in attributes:
        return packing
    return _whole_numbers_kept(packing, array, look_bytes)


def first_rows(array: Any, most_bytes: int = LOOK_BYTES) -> np.ndarray:
    """All of a small array, and otherwise its first corner."""
    shape, most = list(array.shape), max(1, most_bytes // array.dtype.itemsize)
    if math.prod(shape) > most:
        for axis in range(len(shape)):
            shape[axis] = min(shape[axis], max(1, most // 32 // math.prod(shape[axis + 1 :])))
    return np.asarray(array[tuple(map(slice, shape))])


def labelled_packing(variable: Any, name: str) -> Packing:
    """What xarray has left undone in a variable.

    That is everything if the packing is still among its attributes. And from a NetCDF file, xarray
    applies neither the default fill value nor the valid range.
    """
    attributes, encoding = dict(variable.attrs), variable.encoding
    if DECODED in encoding or variable.dtype.kind not in "fiu":
        return Packing(variable.dtype, variable.dtype)
    from_netcdf = "source" in encoding
    default_fill = from_netcdf and has_default_fill(variable.dims) and "_FillValue" not in encoding
    if not from_netcdf:
        attributes = {key: attributes[key] for key in PACKING_ATTRIBUTES if key in attributes}
    if not encoding and variable.dtype.kind == "f":
        declared = _declared(variable.dtype, attributes, name, default_fill=False)
        if (declared.scale, declared.offset) != (None, None):
            raise ValueError(
                f"{name} has a scale_factor or add_offset among its attributes, but its values "
                "have been computed on, so they may still be packed. Decode it before the "
                "arithmetic, as sr.open does. If it is unpacked already, remove those attributes."
            )
    if any(key in encoding for key in PACKING_ATTRIBUTES) and "dtype" in encoding and from_netcdf:
        done = {
            k: encoding[k] for k in ("scale_factor", "add_offset", "_Unsigned") if k in encoding
        }
        stored = _declared(np.dtype(encoding["dtype"]), attributes | done, name, default_fill)
        packing = _after_unpacking(stored, variable)
    else:
        packing = packing_of(variable, attributes, name, default_fill=default_fill)
    # No valid value at all: the values were changed in place, and the range is stale.
    is_stale = packing.has_range and packing.share_outside(variable, LOOK_BYTES) == 1
    return packing.without_range() if is_stale else packing


def default_fill_value(dtype: np.dtype) -> Any:
    """What NetCDF holds where nothing was written. Bytes have too few values to spare one."""
    from netCDF4 import default_fillvals

    return default_fillvals.get(dtype.str[1:]) if dtype.itemsize > 1 else None


def has_default_fill(dims: Any) -> bool:
    """A plain HDF5 file has no dimension names, and its 65535 is a number."""
    return not any(str(dim).startswith("phony_dim") for dim in dims)


def _declared(
    dtype: np.dtype, attributes: Mapping[str, Any], name: str, default_fill: bool
) -> Packing:
    if dtype.kind not in "fiu":
        return Packing(dtype, dtype)
    raw = stored = dtype.newbyteorder("=")
    sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    if sign and raw.kind in "iu":
        stored = np.dtype(f"{sign}{raw.itemsize}")

    def held(value: Any) -> Any:
        """As the stored type holds it. None if it cannot."""
        if stored.kind == "f":
            with np.errstate(over="ignore"):
                return None if value != value else stored.type(value)
        fits = [t for t in (stored, raw) if np.iinfo(t).min <= value <= np.iinfo(t).max]
        return fits[0].type(value).astype(stored) if fits and value == int(value) else None

    declared = _numbers(attributes.get("_FillValue")) + _numbers(attributes.get("missing_value"))
    if default_fill and "_FillValue" not in attributes:
        declared += _numbers(default_fill_value(raw))
    markers = tuple(dict.fromkeys(m for m in map(held, declared) if m is not None))

    def exactly(key: str, count: int) -> list[Any]:
        values = _numbers(attributes.get(key))
        exact = all(
            held(v) is not None and (stored.kind != "f" or float(held(v)) == v) for v in values
        )
        return [held(v) for v in values] if exact and len(values) == count else []

    ends = [(exactly(key, 1) or [None])[0] for key in ("valid_min", "valid_max")]
    low, high = exactly("valid_range", 2) or ends
    if low is not None and high is not None and low > high:
        low = high = None

    scale, offset = (_factor(attributes, key, name) for key in ("scale_factor", "add_offset"))
    if scale in (None, 1) and offset in (None, 0):
        scale = offset = None
    result = stored
    if scale is not None or offset is not None:
        single = all(
            isinstance(f, np.float32) for f in (scale, scale if offset is None else offset)
        )
        result = np.result_type(stored, np.float32 if single else np.float64)
    elif markers or low is not None or high is not None:
        result = np.result_type(stored, np.float32)
    return Packing(stored, result, markers, low, high, scale, offset)


def _whole_numbers_kept(packing: Packing, array: Any, look_bytes: int) -> Packing:
    """Labels and ids stay integers if they have no gap, or if floats would round them."""
    values = first_rows(array, look_bytes).astype(packing.stored)
    whole = values.shape == tuple(array.shape)
    if packing.gaps(values).any() or not (whole or (np.abs(values.astype(float)) > 2**53).any()):
        return packing
    return Packing(packing.stored, packing.stored)


def _after_unpacking(stored: Packing, variable: Any) -> Packing:
    """The same gaps, among values that xarray has unpacked."""
    dtype = variable.dtype
    forward = dataclasses.replace(stored, dtype=dtype)
    low, high, *markers = (
        None if value is None else forward.unpacked(np.array([value]))[0]
        for value in (stored.low, stored.high, *stored.markers)
    )
    if stored.scale is not None and stored.scale < 0:
        low, high = high, low
    packing = Packing(dtype, np.result_type(dtype, np.float32), tuple(markers), low, high)
    if dtype.kind != "f":
        return _whole_numbers_kept(packing, variable, LOOK_BYTES)
    packed = stored.stored.kind != "f" and (stored.scale, stored.offset) != (None, None)
    if packed and _in_real_units(variable.attrs, packing, variable):
        return packing.without_range()
    return packing


def _in_real_units(attributes: Mapping[str, Any], packing: Packing, array: Any) -> bool:
    """CF wants the range of packed integers in stored units. Many files give real ones."""
    bounds = [np.asarray(attributes[key]) for key in RANGE_ATTRIBUTES if key in attributes]
    are_floats = packing.has_range and all(bound.dtype.kind == "f" for bound in bounds)
    return are_floats and packing.share_outside(array) > 0.5


def _numbers(attribute: Any) -> list[Any]:
    """As Python's numbers, which compare exactly. Old files hold them as text."""
    numbers = []
    for value in [] if attribute is None else np.ravel(attribute).tolist():
        try:
            numbers.append(value if isinstance(value, int | float) else float(value))
        except (TypeError, ValueError):
            continue
    return numbers


def _factor(attributes: Mapping[str, Any], key: str, name: str) -> Any:
    if (value := attributes.get(key)) is None:
        return None
    if len(numbers := _numbers(value)) != 1 or not math.isfinite(numbers[0]):
        raise ValueError(
            f"The {key} of {name} is {value!r}, not a number, so its values cannot be unpacked. "
            "Correct that attribute, or remove it."
        )
    return (np.float32 if np.asarray(value).dtype == np.float32 else np.float64)(numbers[0])
