"""Cholesky factors by LAPACK, called without the GIL, since a solve may run on the scheduler."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(library: str, name: str, n_arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def invert_cholesky(matrix: np.ndarray) -> bool:
    """Overwrite a symmetric A = L L' with the inverse of L. False if A is not positive definite."""
    _check(matrix, len(matrix))
    n, info, data = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int(0), matrix.ctypes.data
    _routine("lapack", "dpotrf", 5)(b"U", n, data, n, ctypes.byref(info))
    if info.value:
        return False
    _routine("lapack", "dtrtri", 6)(b"U", b"N", n, data, n, ctypes.byref(info))
    for i, row in enumerate(matrix):
        row[i + 1 :] = 0
    return True


def multiply_rows(rows: np.ndarray, lower: np.ndarray) -> None:
    """rows = rows @ lower.T in place, at half the cost of a full product."""
    _check(rows, len(lower))
    _check(lower, len(lower))
    n, count = (ctypes.byref(ctypes.c_int(size)) for size in (len(lower), len(rows)))
    one, trmm = ctypes.byref(ctypes.c_double(1.0)), _routine("blas", "dtrmm", 11)
    trmm(b"L", b"U", b"T", b"N", n, count, one, lower.ctypes.data, n, rows.ctypes.data, n)


def _check(matrix: np.ndarray, width: int) -> None:
    if matrix.dtype != np.float64 or not matrix.flags.c_contiguous or matrix.shape[1] != width:
        raise ValueError(f"Expected a C-ordered float64 matrix of {width} columns.")
