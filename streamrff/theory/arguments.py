"""Checks that turn the arguments of the theory functions into plain numbers and arrays."""

from __future__ import annotations

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from streamrff.core.kernels import Kernel

# Loose enough for a kernel matrix that was computed in float32.
ROUNDING = 1e-5


def finite(name: str, value: ArrayLike, *, allow_complex: bool = False) -> np.ndarray:
    """`value` as a non-empty float64 (or complex128) array with no NaN or infinity."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them first.")
    array = np.asarray(value)
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); pass at least one value.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; drop or fill those entries first.")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def rows(
    name: str,
    value: ArrayLike,
    *,
    n_rows: int | None = None,
    n_columns: int | None = None,
    allow_complex: bool = False,
) -> np.ndarray:
    """`value` as a matrix; a vector is read as one column."""
    array = finite(name, value, allow_complex=allow_complex)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix of rows, got shape {array.shape}.")
    for what, wanted, got in zip(
        ("rows", "columns"), (n_rows, n_columns), array.shape, strict=True
    ):
        if wanted is not None and got != wanted:
            raise ValueError(f"{name} must have {wanted} {what}, got shape {array.shape}.")
    return array


def vector(name: str, value: ArrayLike, length: int | None = None) -> np.ndarray:
    """`value` as a vector, of the given length if there is one."""
    array = finite(name, value)
    if array.ndim != 1 or length not in (None, len(array)):
        wanted = "a vector" if length is None else f"a vector of {length} values"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    return array


def symmetric(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as a symmetric matrix."""
    array = finite(name, value)
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if not square or np.abs(array - array.T).max() > ROUNDING * np.abs(array).max():
        raise ValueError(
            f"{name} must be a symmetric matrix, got one of shape {array.shape} that is not; "
            "for rows X, pass a kernel's matrix, such as Gaussian(1.0)(X)."
        )
    return array


def kernel(value: Kernel) -> Kernel:
    """`value`, if it is a kernel object."""
    if not isinstance(value, Kernel):
        raise TypeError(f"kernel must be a kernel such as Gaussian(bandwidth=1.0), got {value!r}.")
    return value


def spectrum(name: str, eigenvalues: np.ndarray) -> np.ndarray:
    """The eigenvalues of a positive semidefinite matrix, with negative rounding set to zero."""
    if eigenvalues.min() < -ROUNDING * np.abs(eigenvalues).max():
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue {eigenvalues.min():.3g}."
        )
    return np.maximum(eigenvalues, 0.0)


def between(
    name: str, value: float, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """A finite number in (low, high), or in [low, high] when `closed`."""
    if isinstance(value, Real) and math.isfinite(value):
        number = float(value)
        if low <= number <= high if closed else low < number < high:
            return number
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(f"{name} must be a finite number in {interval}, got {value!r}.")


def count(name: str, value: int, most: float = math.inf) -> int:
    """A whole number from 1 to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        limit = "of at least 1" if math.isinf(most) else f"from 1 to {most}"
        raise ValueError(f"{name} must be a whole number {limit}, got {value!r}.")
    return int(value)
