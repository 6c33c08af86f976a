"""Sums of Fourier features in which each row's terms are integers that depend on that row alone.

A private sketch needs this. If one more row could change how the others are rounded, by moving
them to another lane, tile or machine, the sum's sensitivity would be unbounded. So the phases are
products that float32 holds exactly, and all later arithmetic is IEEE's, in a fixed order.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from streamrff.core.tiles.compile import compiled_exactly
from streamrff.core.tiles.trig import COS32, SIN32

# A phasor is rounded to a pair of integers of about this length, and of at most the second. The
# polynomials err by under 1e-5 of it, and the rounding by under 1.
PHASOR_LENGTH, LONGEST_PHASOR = 2**16, 2**16 + 4
_COS, _SIN = (tuple(np.float32(PHASOR_LENGTH * c) for c in terms) for terms in (COS32, SIN32))
_MOST_TILE_ROWS = 64  # their terms sum to under 2^24, so float32 adds them exactly
_SMALL_PRODUCT = 1_000_000  # up to this many multiplications, OpenBLAS does not pack its operands


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c with one rounding, on every processor."""
    return a(a, a, a), lambda context, builder, signature, values: builder.fma(*values)


@compiled_exactly
def _rounded_phasor(turns: Any) -> tuple[Any, Any]:
    r = turns - np.rint(turns)
    q, c, s = r * r, _COS, _SIN
    cosine = _fused(_fused(_fused(c[0], q, c[1]), q, c[2]), q, c[3])
    cosine = _fused(_fused(_fused(cosine, q, c[4]), q, c[5]), q, c[6])
    sine = _fused(_fused(_fused(s[0], q, s[1]), q, s[2]), q, s[3])
    sine = _fused(_fused(sine, q, s[4]), q, s[5])
    return np.rint(cosine), np.rint(r * sine)


@compiled_exactly
def _add_rounded(phases: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Two rows a step hide the polynomials' latency."""
    n = len(phases)
    for i in range(0, n - 1, 2):
        first, second = phases[i], phases[i + 1]
        for j in range(len(real)):
            c0, s0 = _rounded_phasor(first[j])
            c1, s1 = _rounded_phasor(second[j])
            real[j] += c0 + c1
            imag[j] += s0 + s1
    if n % 2:
        last = phases[n - 1]
        for j in range(len(real)):
            c, s = _rounded_phasor(last[j])
            real[j] += c
            imag[j] += s


@compiled_exactly
def sum_rounded_phasors(levels: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The int64 sums of the rounded cosines and sines of 2 pi levels @ turns, as two rows."""
    m, step = turns.shape[1], _MOST_TILE_ROWS
    while step > 16 and 16 * turns.size <= _SMALL_PRODUCT < step * turns.size:
        step //= 2
    phases, tile = np.empty((step, m), np.float32), np.empty((2, m), np.float32)
    total = np.zeros((2, m), np.int64)
    for start in range(0, len(levels), step):
        rows = levels[start : start + step]
        np.dot(rows, turns, phases[: len(rows)])
        tile[:] = 0
        _add_rounded(phases[: len(rows)], tile[0], tile[1])
        for part in range(2):
            for j in range(m):
                total[part, j] += np.int64(tile[part, j])
    return total


@compiled_exactly
def round_to_levels(
    X: np.ndarray, center: np.ndarray, radius: np.ndarray, steps: int, unit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Clip u = (X - center) / radius to [-1, 1]. X has no NaN.

    Gives the whole numbers nearest to steps u, as float32; and as two rows the int64 sums of those
    nearest to unit u and to unit (2 u^2 - 1).
    """
    levels, powers = np.empty(X.shape, np.float32), np.zeros((2, X.shape[1]), np.int64)
    for i in range(len(X)):
        for j in range(X.shape[1]):
            u = min(max((X[i, j] - center[j]) / radius[j], -1.0), 1.0)
            levels[i, j] = np.rint(steps * u)
            powers[0, j] += np.int64(np.rint(unit * u))
            powers[1, j] += np.int64(np.rint(unit * (2 * u * u - 1)))
    return levels, powers


@compiled_exactly
def find_flaws(
    X: np.ndarray, low: np.ndarray, high: np.ndarray, indicators: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``starts`` has the first column of each input, and the end.

    Counts each row under its first input with a gap and, in a second row, under its first that is
    out of bounds or has no indicator set. Also marks the rows with a gap.
    """
    counts, gappy = np.zeros((2, len(starts) - 1), np.int64), np.zeros(len(X), np.bool_)
    for i in range(len(X)):
        outside = False
        for column in range(len(starts) - 1):
            j = starts[column]
            if not np.isfinite(X[i, j]):
                counts[0, column] += not gappy[i]
                gappy[i] = True
            elif not outside:
                if indicators[j]:
                    total = 0.0
                    for category in range(j, starts[column + 1]):
                        total += X[i, category]
                    outside = total == 0
                else:
                    outside = X[i, j] < low[j] or X[i, j] > high[j]
                counts[1, column] += outside
    return counts, gappy
