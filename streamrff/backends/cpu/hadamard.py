"""Phases by the fast Walsh-Hadamard transform, in O(log d) operations a frequency."""

import numpy as np

from streamrff.backends.cpu.compile import compiled
from streamrff.backends.cpu.fourier import write_cos_sin

# Rows transformed together. They are the fast axis, so that every butterfly is a vector operation.
LANES = 64


@compiled
def _butterflies(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    for i in range(len(a)):
        p, q, r, s = a[i] + b[i], a[i] - b[i], c[i] + d[i], c[i] - d[i]
        a[i], b[i], c[i], d[i] = p + r, q + s, p - r, q - s


@compiled
def _transform(tile: np.ndarray) -> None:
    """tile = H @ tile for Sylvester's unnormalised Hadamard matrix H, two levels a sweep."""
    flat, run = tile.reshape(-1), tile.shape[1]
    while 4 * run <= len(flat):
        for i in range(0, len(flat), 4 * run):
            j, k, last = i + run, i + 2 * run, i + 3 * run
            _butterflies(flat[i:j], flat[j:k], flat[k:last], flat[last : last + run])
        run *= 4
    if run < len(flat):
        low, high = flat[:run], flat[run:]
        for i in range(run):
            low[i], high[i] = low[i] + high[i], low[i] - high[i]


@compiled
def _multiply(source: np.ndarray, diagonal: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(diagonal)):
        factor = diagonal[j]
        for lane in range(LANES):
            out[j, lane] = factor * source[j, lane]


@compiled
def hadamard_phases(
    U: np.ndarray, diagonals: np.ndarray, radii: np.ndarray, phases: np.ndarray
) -> None:
    """phases = [radii[b] * H D3 H D2 H D1 u for each block b], for at most LANES rows u of U.

    ``diagonals`` is (blocks, 3, size) and ``radii`` (blocks, size); a radius of zero ends a block.
    """
    size = diagonals.shape[2]
    source, tile = np.zeros((size, LANES), U.dtype), np.empty((size, LANES), U.dtype)
    for j in range(U.shape[1]):
        for i in range(len(U)):
            source[j, i] = U[i, j]
    done = 0
    for block in range(len(diagonals)):
        for level in range(3):
            _multiply(source if level == 0 else tile, diagonals[block, level], tile)
            _transform(tile)
        count = int(np.count_nonzero(radii[block]))
        for start in range(0, count, 32):  # in bands, so that the transposition stays in cache
            stop = min(start + 32, count)
            band, stretch = tile[start:stop], radii[block, start:stop]
            for i in range(len(U)):
                out = phases[i, done + start : done + stop]
                for j in range(len(out)):
                    out[j] = stretch[j] * band[j, i]
        done += count


@compiled
def write_hadamard_features(
    U: np.ndarray, diagonals: np.ndarray, turns: np.ndarray, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    """``write_cos_sin`` of ``hadamard_phases``, with the radii in turns."""
    phases = np.empty((min(LANES, len(U)), len(amplitudes)), U.dtype)
    for start in range(0, len(U), LANES):
        rows = U[start : start + LANES]
        hadamard_phases(rows, diagonals, turns, phases)
        write_cos_sin(phases[: len(rows)], amplitudes, out[start : start + LANES])


def dense_frequencies(diagonals: np.ndarray, radii: np.ndarray, n_columns: int) -> np.ndarray:
    """The matrix that ``hadamard_phases`` applies: (frequencies, columns)."""
    phases = np.empty((n_columns, np.count_nonzero(radii)))
    for start in range(0, n_columns, LANES):
        axes = np.eye(min(LANES, n_columns - start), n_columns, start)
        hadamard_phases(axes, diagonals, radii, phases[start:])
    return phases.T
