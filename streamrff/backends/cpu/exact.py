"""Sums of Fourier features in which each row's terms are integers that depend on that row alone.

A private sketch needs this. If one more row could change how the others are rounded, by moving
them to another lane, tile or machine, the sum's sensitivity would be unbounded. So the phases are
products that float32 holds exactly, and all later arithmetic is IEEE's, in a fixed order.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu import lanes
from streamrff.backends.cpu.compile import compiled_exactly, inline
from streamrff.backends.cpu.lanes import fused
from streamrff.backends.cpu.trig import COS32, SIN32

# A phasor is rounded to a pair of integers of about this length, and of at most the second. The
# polynomials err by under 1e-5 of it, and the rounding by under 1.
PHASOR_LENGTH, LONGEST_PHASOR = 2**16, 2**16 + 4
_COS, _SIN = (tuple(np.float32(PHASOR_LENGTH * c) for c in terms) for terms in (COS32, SIN32))
_TILE_ROWS = 128  # their terms sum to under 2^24, so float32 adds them exactly


@inline
def _rounded_phasors(turns: Any) -> tuple[Any, Any]:
    """Of lanes. Every step is a ``fused``, so that the compiler keeps each rounding."""
    r = fused(lanes.nearest(turns), -1.0, turns)
    q, c, s = fused(r, r, -0.0), _COS, _SIN
    cosine = fused(fused(fused(q, c[0], c[1]), q, c[2]), q, c[3])
    cosine = fused(fused(fused(cosine, q, c[4]), q, c[5]), q, c[6])
    sine = fused(fused(fused(q, s[0], s[1]), q, s[2]), q, s[3])
    sine = fused(fused(sine, q, s[4]), q, s[5])
    return lanes.nearest(cosine), lanes.nearest(fused(r, sine, -0.0))


@compiled_exactly
def sum_rounded_phasors(levels: np.ndarray, panels: np.ndarray) -> np.ndarray:
    """The int64 sums of the rounded cosines and sines of 2 pi levels @ turns, as two rows.

    The turns come ``by_panel``, and the sums keep their padding.
    """
    n, width = len(levels), lanes.LANES
    tile, total = np.empty((2, width), np.float32), np.zeros((2, len(panels) * width), np.int64)
    for start in range(0, n, _TILE_ROWS):
        stop = min(n, start + _TILE_ROWS)
        for panel in range(len(panels)):
            real, imag = lanes.filled(0), lanes.filled(0)
            for i in range(start, stop, 2):  # two rows a step hide the polynomials' latency
                other = min(i + 1, n - 1)
                first, second = lanes.two_phases(panels, panel, levels, i, other)
                c, s = _rounded_phasors(first)
                real, imag = real + c, imag + s
                c, s = _rounded_phasors(second)
                real, imag = fused(c, other - i, real), fused(s, other - i, imag)
            lanes.store(tile, 0, real)
            lanes.store(tile, width, imag)
            for part in range(2):
                for j in range(width):
                    total[part, panel * width + j] += np.int32(tile[part, j])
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
