"""Fused Fourier feature loops: phases by BLAS, a few rows at a time, used while in cache.

``U`` holds scaled rows and ``turns`` the frequencies over 2 pi, with shape (columns, frequencies).
Both are C-ordered, in the precision to work in.
"""

import numpy as np

from streamrff.backends.cpu import lanes
from streamrff.backends.cpu.compile import compiled, compiled_exactly, inline
from streamrff.backends.cpu.trig import cos_sin

# Up to this many multiplications, OpenBLAS skips packing its operands, and is twice as fast.
_SMALL_PRODUCT = 1_000_000
# Rows that a loop over lanes sums in float32.
_TILE_ROWS = 64


@inline
def tile_rows(turns: np.ndarray) -> int:
    """Narrow rows want their phases in cache; wide ones want an efficient matrix product."""
    for rows in (64, 32, 16):
        if rows * turns.size <= _SMALL_PRODUCT:
            return rows
    return 64 if len(turns) <= 64 else 256


@compiled_exactly
def scale_rows(
    X: np.ndarray, center: np.ndarray, scale: np.ndarray, limit: np.ndarray, U: np.ndarray
) -> np.ndarray:
    """U = (X - center) / scale, centred in float64. Zero each row that passes a column's ``limit``,
    and return the mask of those.
    """
    far = np.zeros(len(X), np.bool_)
    inverse = 1.0 / scale
    for i in range(len(X)):
        beyond = False
        for j in range(X.shape[1]):
            u = (X[i, j] - center[j]) * inverse[j]
            beyond |= abs(u) > limit[j]
            U[i, j] = u
        if beyond:
            far[i] = True
            U[i] = 0
    return far


@compiled
def add_phasors(phases: np.ndarray, weight: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """real + i imag += weight @ exp(2 pi i phases). Two rows a step hide the adds' latency."""
    n = len(phases)
    for i in range(0, n - 1, 2):
        first, second, v, w = phases[i], phases[i + 1], weight[i], weight[i + 1]
        for j in range(len(real)):
            c0, s0 = cos_sin(first[j])
            c1, s1 = cos_sin(second[j])
            real[j] += v * c0 + w * c1
            imag[j] += v * s0 + w * s1
    if n % 2:
        last, w = phases[n - 1], weight[n - 1]
        for j in range(len(real)):
            c, s = cos_sin(last[j])
            real[j] += w * c
            imag[j] += w * s


@compiled
def sum_phasors(U: np.ndarray, turns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """weight @ exp(2 pi i U @ turns). A tile is summed in U's precision, the tiles in float64."""
    m, step = turns.shape[1], tile_rows(turns)
    phases = np.empty((step, m), U.dtype)
    tile, total = np.empty((2, m), U.dtype), np.zeros((2, m))
    for start in range(0, len(U), step):
        rows = U[start : start + step]
        np.dot(rows, turns, phases[: len(rows)])
        tile[:] = 0
        add_phasors(phases[: len(rows)], weight[start : start + step], tile[0], tile[1])
        total += tile
    return total[0] + 1j * total[1]


@compiled
def sum_narrow_phasors(U: np.ndarray, panels: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """``sum_phasors`` in float32 of turns ``by_panel``, whose phases never leave the registers."""
    n, width = len(U), lanes.LANES
    tile, total = np.empty((2, width), np.float32), np.zeros((len(panels), 2, width))
    for start in range(0, n, _TILE_ROWS):
        for panel in range(len(panels)):
            real, imag = lanes.filled(0), lanes.filled(0)
            for i in range(start, min(n, start + _TILE_ROWS), 2):
                other, v, w = min(i + 1, n - 1), weight[i], np.float32(i + 1 < n)
                w *= weight[other]
                first, second = lanes.two_phases(panels, panel, U, i, other)
                c, s = lanes.cos_sin(first)
                real, imag = real + c * v, imag + s * v
                c, s = lanes.cos_sin(second)
                real, imag = real + c * w, imag + s * w
            lanes.store(tile, 0, real)
            lanes.store(tile, width, imag)
            for j in range(width):
                total[panel, 0, j] += tile[0, j]
                total[panel, 1, j] += tile[1, j]
    return (total[:, 0] + 1j * total[:, 1]).ravel()


@compiled
def write_cos_sin(phases: np.ndarray, amplitudes: np.ndarray, out: np.ndarray) -> None:
    """out[:, :2m] = [a cos(2 pi phases), a sin(2 pi phases)]."""
    m = phases.shape[1]
    for i in range(len(phases)):
        row, cosines, sines = phases[i], out[i, :m], out[i, m : 2 * m]
        for j in range(m):
            c, s = cos_sin(row[j])
            cosines[j] = amplitudes[j] * c
            sines[j] = amplitudes[j] * s


@compiled
def write_features(
    U: np.ndarray, turns: np.ndarray, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    """``write_cos_sin`` of U @ turns."""
    step = tile_rows(turns)
    phases = np.empty((min(step, len(U)), turns.shape[1]), U.dtype)
    for start in range(0, len(U), step):
        rows = U[start : start + step]
        np.dot(rows, turns, phases[: len(rows)])
        write_cos_sin(phases[: len(rows)], amplitudes, out[start : start + step])
