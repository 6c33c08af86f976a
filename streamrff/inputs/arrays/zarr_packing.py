"""How a Zarr array declares its packing and its gaps, which depends on who wrote it."""

import base64
import contextlib
from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.inputs.arrays.chunks import folder_of, zarr_node
from streamrff.inputs.arrays.packing import RANGE_ATTRIBUTES, Packing, first_rows, packing_of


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
        # With no value inside it, it is stale.
        if 0 < packing_of(array, attributes, name).share_outside(array) < 1:
            raise ValueError(
                f"{name} has values both inside and outside its valid range. If those outside are "
                "gaps, open it with xarray and mask them with .where. If not, remove the attribute."
            )
        attributes = {key: v for key, v in attributes.items() if key not in RANGE_ATTRIBUTES}
    return packing_of(array, attributes, name)


def _fill_value_is_declared(array: Any, name: str) -> bool:
    """In format 2, xarray keeps _FillValue as Zarr's fill value, whose default is 0.

    The array's own files are then the same either way. But where nothing is declared xarray writes
    null or NaN, so the rest of the group tells who wrote it.
    """
    if array.metadata.zarr_format != 2 or "_ARRAY_DIMENSIONS" not in array.attrs:
        return False
    if array.fill_value != 0:
        return array.fill_value is not None
    if np.array_equal(array.attrs.get("missing_value"), 0):
        return True
    fills, consolidated = _group_fill_values(array)
    coordinates = [fills[dim] for dim in array.attrs["_ARRAY_DIMENSIONS"] if dim in fills]
    if coordinates:  # they have no gaps to declare
        return 0 not in coordinates
    packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
    likely = consolidated or packed or any(fill is None or fill != fill for fill in fills.values())
    values = first_rows(array)
    if values.shape != array.shape or not values.all():
        outcome = (
            "gaps, as xarray reads them. If they are real, set fill_value to null in its .zarray"
            if likely
            else "numbers. If they are gaps, give it the attribute missing_value=0"
        )
        warn(
            f"The fill value of {name} is 0, which may mark gaps or be Zarr's default. "
            f"Its zeros are read as {outcome}."
        )
    return likely


def _group_fill_values(array: Any) -> tuple[dict[str, Any], bool]:
    """Of each array in the same group, and whether it is consolidated, as xarray leaves it."""
    import zarr

    with contextlib.suppress(OSError, ValueError):  # there may be no group
        if (folder := folder_of(array)) is not None:
            group = zarr_node(folder.parent, consolidated=True)
        else:
            group = zarr.open_group(array.store, path=array.path.rpartition("/")[0], mode="r")
        fills = {name: other.fill_value for name, other in group.arrays()}
        return fills, group.metadata.consolidated_metadata is not None
    return {}, False
