"""Symmetric products, and the packed lower triangles that hold their sums."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from streamrff.backends.cpu.compile import compiled, compiled_exactly


@cache
def _syrk(prefix: str) -> Any:
    # SciPy's Python wrapper holds the GIL, and NumPy's Z.T @ Z cannot accumulate.
    address = get_cython_function_address("scipy.linalg.cython_blas", f"{prefix}syrk")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def add_gram(Z: np.ndarray, gram: np.ndarray) -> None:
    """The upper triangle of ``gram`` += Z.T @ Z. Both are C-ordered, of one float type."""
    rows, width = Z.shape
    fits = gram.shape == (width, width) and gram.dtype == Z.dtype
    if not (fits and Z.flags.c_contiguous and gram.flags.c_contiguous):
        raise ValueError("add_gram needs C-ordered arrays of matching shape and type.")
    one, by = np.ones(1, Z.dtype), ctypes.byref
    n, k = ctypes.c_int(width), ctypes.c_int(rows)
    syrk = _syrk({"float32": "s", "float64": "d"}[Z.dtype.name])
    unit = one.ctypes.data
    # Fortran's lower triangle is our upper one, which OpenBLAS fills 8% faster than the other.
    syrk(b"L", b"N", by(n), by(k), unit, Z.ctypes.data, by(n), unit, gram.ctypes.data, by(n))


@compiled
def shift_and_weigh(Z: np.ndarray, shift: np.ndarray, root_weight: np.ndarray) -> None:
    """Z = (Z - shift) * root_weight[:, None], in place."""
    for i in range(len(Z)):
        row, factor = Z[i], root_weight[i]
        for j in range(len(row)):
            row[j] = (row[j] - shift[j]) * factor


@compiled_exactly
def fold_gram(
    packed: np.ndarray, gram: np.ndarray, unit: np.ndarray, less: np.ndarray, more: np.ndarray
) -> None:
    """packed += gram * unit unit' - less less' + more more', over the first len(unit) columns."""
    band = np.empty((16, len(unit)), gram.dtype)  # columns of the upper triangle, as rows
    for top in range(0, len(unit), 16):
        stop = min(top + 16, len(unit))
        for j in range(stop):
            for i in range(top, stop):
                band[i - top, j] = gram[j, i]
        for i in range(top, stop):
            out, row, u, a, b = packed[i * (i + 1) // 2 :], band[i - top], unit[i], less[i], more[i]
            for j in range(i + 1):
                out[j] += row[j] * (u * unit[j]) - a * less[j] + b * more[j]


@compiled_exactly
def add_packed(first: np.ndarray, second: np.ndarray, more: np.ndarray) -> np.ndarray:
    """first + second + more more', in packed form."""
    total = np.empty_like(first)
    start = 0
    for i in range(len(more)):
        stop = start + i + 1
        out, a, b, factor = total[start:stop], first[start:stop], second[start:stop], more[i]
        for j in range(i + 1):
            out[j] = a[j] + b[j] + factor * more[j]
        start = stop
    return total


@compiled_exactly
def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """The leading size x size block of a packed triangle, as a full symmetric matrix."""
    full = np.empty((size, size))
    for top in range(0, size, 32):  # in bands, so that the mirrored writes stay in cache
        for j in range(min(top + 32, size)):
            for i in range(max(top, j), min(top + 32, size)):
                full[i, j] = full[j, i] = packed[i * (i + 1) // 2 + j]
    return full
