"""Arrow columns of lists of numbers, such as embeddings, as matrices and back."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.inputs.source import ContentError

_types = pa.types


class RaggedError(ContentError):
    """Its arguments are the column, the row, that row's length and the others', and the file."""

    def __str__(self) -> str:
        name, row, found, width, *path = self.args
        return (
            f"The lists of the column {name!r} differ in length: row {row}"
            f"{f' of {path[0]}' if path else ''} has {found} numbers, and others have {width}. "
            "Give them one length, with a null for a missing list, or leave the column out."
        )


def holds_lists(of: Any) -> bool:
    """Whether an Arrow type is any kind of list of numbers."""
    of = getattr(of, "storage_type", of)
    variable = _types.is_list(of) or _types.is_large_list(of)
    view = _types.is_list_view(of) or _types.is_large_list_view(of)
    if not (variable or view or _types.is_fixed_size_list(of)):
        return False
    kinds = _types.is_floating, _types.is_integer, _types.is_boolean, _types.is_decimal
    return any(is_kind(of.value_type) for is_kind in kinds)


def usual_length(array: Any) -> int | None:
    """The commonest length, the first seen if several tie. None if there is no list to tell."""
    array = getattr(array, "storage", array)
    if _types.is_fixed_size_list(array.type):
        return array.type.list_size
    counted = pc.value_counts(pc.list_value_length(array).drop_null())
    lengths, counts = (part.to_numpy() for part in counted.flatten())
    return int(lengths[np.argmax(counts * (lengths > 0))]) if len(lengths) else None


def number_type(of: Any) -> np.dtype:
    """The floats that hold a list's numbers, and its gaps."""
    values = getattr(of, "storage_type", of).value_type
    exact = values.bit_width <= (32 if _types.is_floating(values) else 16)
    return np.dtype(np.float32 if exact else np.float64)


def as_matrix(name: str, array: Any, width: int | None = None) -> np.ndarray:
    """A row for each list, with NaN for nulls. Plain floats are not copied."""
    array = getattr(array, "storage", array)
    width, dtype = width or usual_length(array), number_type(array.type)
    if not width:
        return np.full((len(array), 1), np.nan, dtype)
    odd = pc.not_equal(lengths := pc.list_value_length(array), width)
    if odd.true_count:
        row = pc.index(odd, True).as_py()
        raise RaggedError(name, row, lengths[row].as_py(), width)
    values = array.flatten().cast(pa.from_numpy_dtype(dtype), safe=False)
    matrix = values.to_numpy(zero_copy_only=False).reshape(-1, width)
    if not array.null_count:
        return matrix
    whole = np.full((len(array), width), np.nan, dtype)
    whole[array.is_valid().to_numpy(zero_copy_only=False)] = matrix
    return whole


def as_lists(matrix: np.ndarray) -> Any:
    """The way back. A row of gaps is a null."""
    values, gaps = pa.array(matrix.reshape(-1)), np.isnan(matrix).all(axis=1)
    return pa.FixedSizeListArray.from_arrays(
        values, matrix.shape[1], mask=pa.array(gaps) if gaps.any() else None
    )
