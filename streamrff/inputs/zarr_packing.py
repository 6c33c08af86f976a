"""How a Zarr array declares its packing and its gaps, which depends on who wrote it."""

import base64
import contextlib
import json
import warnings
from typing import Any

import numpy as np

from streamrff.inputs.chunks import folder_of
from streamrff.inputs.packing import RANGE_ATTRIBUTES, Packing, first_rows, packing_of

# What zarr.create_array compresses with unless told, and xarray does not.
_ZARRS_OWN_COMPRESSOR = {"id": "zstd", "level": 0}


def dimension_names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def zarr_packing(array: Any, name: str) -> Packing:
    attributes = dict(array.attrs)
    if array.dtype.kind not in "fiu":
        return Packing(array.dtype, array.dtype)
    if isinstance(declared := attributes.get("_FillValue"), str):
        with contextlib.suppress(ValueError):  # xarray writes a float as base64 of its eight bytes
            if declared.endswith("="):
                attributes["_FillValue"] = np.frombuffer(base64.b64decode(declared), "<f8")
    elif declared is None and _fill_value_is_declared(array, name):
        attributes["_FillValue"] = array.fill_value
    if dimension_names(array) and any(key in attributes for key in RANGE_ATTRIBUTES):
        # xarray copies a range along without applying it, whatever became of the values.
        ranged = packing_of(array, attributes, name)
        values = first_rows(array, 2**20).astype(ranged.stored)
        if (ranged.outside(values) & ~ranged.without_range().gaps(values)).any():
            warnings.warn(
                f"{name} has values outside its valid range. They are kept, as xarray keeps them. "
                "If they are gaps, mask them with .where; if not, remove the attribute.",
                stacklevel=2,
            )
        attributes = {key: v for key, v in attributes.items() if key not in RANGE_ATTRIBUTES}
    return packing_of(array, attributes, name)


def _fill_value_is_declared(array: Any, name: str) -> bool:
    """In format 2, xarray keeps _FillValue as Zarr's fill value, whose default is 0."""
    if array.metadata.zarr_format != 2 or "_ARRAY_DIMENSIONS" not in array.attrs:
        return False
    if array.fill_value != 0:
        return array.fill_value is not None
    if (by_xarray := _group_is_xarrays(array)) is not None:
        return by_xarray
    compressor = array.metadata.compressor.get_config() if array.metadata.compressor else {}
    by_xarray = not _ZARRS_OWN_COMPRESSOR.items() <= compressor.items()
    values = first_rows(array)
    if values.shape != array.shape or not values.all():
        outcome = (
            "gaps, as xarray does. If they are real, set fill_value to null in its .zarray"
            if by_xarray
            else "numbers. If they are gaps, give it the attribute missing_value=0"
        )
        warnings.warn(
            f"The fill value of {name} is 0, which may mark gaps or be Zarr's default. "
            f"Its zeros are read as {outcome}.",
            stacklevel=2,
        )
    return by_xarray


def _group_is_xarrays(array: Any) -> bool | None:
    """Where nothing is declared, xarray writes null or NaN, and Zarr itself writes 0."""
    if (folder := folder_of(array)) is None:
        return None
    fills = {}
    with contextlib.suppress(OSError):
        if folder.fs.exists(folder.parent.child(".zgroup").path):
            for path in folder.fs.ls(folder.parent.path, detail=False):
                with contextlib.suppress(OSError, KeyError, ValueError):
                    metadata = json.loads(folder.fs.cat_file(f"{path.rstrip('/')}/.zarray"))
                    fills[path.rstrip("/").rpartition("/")[2]] = metadata["fill_value"]
    if any(fills.get(dim) == 0 for dim in array.attrs["_ARRAY_DIMENSIONS"]):
        return False  # a coordinate has no gaps
    return True if any(fill in (None, "NaN") for fill in fills.values()) else None
