"""Sketches of Gaussian atoms, A_kj = exp(i mean_k . w_j - decay_k . q_j), and their gradients.

Frequencies come in tiles, as ``turns`` (tile, column, frequency) = w / 2 pi and ``quadratics``
(tile, term, frequency) = q, so that all the atoms of one tile stay in cache. Phases are reduced in
the precision of ``turns``; the rest is float32, summed over tiles in float64.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import compiled, inline
from streamrff.backends.cpu.trig import cos_sin
from streamrff.backends.formulas import TiledSketch

_F = np.float32


class CpuAtoms:
    def __init__(self, sketch: TiledSketch) -> None:
        self._sketch = sketch

    def values(self, means: np.ndarray, decays: np.ndarray) -> np.ndarray:
        return atom_values(means, decays, self._sketch.turns, self._sketch.quadratics)

    def misfit(self, means: np.ndarray, decays: np.ndarray, weights: np.ndarray) -> Any:
        turns, quadratics, by_row, values, precision = self._sketch
        return misfit(weights, means, decays, turns, quadratics, values, precision, by_row)

    def correlate(self, means: np.ndarray, decays: np.ndarray, residual: np.ndarray) -> Any:
        turns, quadratics, by_row, values, _ = self._sketch
        return correlate(means, decays, turns, quadratics, values, residual, by_row)


@inline
def _atom(turn: float, decay: Any) -> tuple[Any, Any]:
    """exp(2 pi i turn - decay), as polynomials that vectorise."""
    cos, sin = cos_sin(_F(turn - np.rint(turn)))
    # u = expm1(-decay / 32), doubled five times. Squaring exp itself would amplify its rounding.
    x = min(decay, _F(18)) * _F(-1 / 32)
    u = x * (_F(1) + x * (_F(1 / 2) + x * (_F(1 / 6) + x * (_F(1 / 24) + x * _F(1 / 125)))))
    u *= u + _F(2)
    u *= u + _F(2)
    u *= u + _F(2)
    u *= u + _F(2)
    u *= u + _F(2)
    size = u + _F(1)
    return size * cos, size * sin


@compiled
def atom_values(
    means: np.ndarray, decays: np.ndarray, turns: np.ndarray, quadratics: np.ndarray
) -> np.ndarray:
    """A, with shape (atom, real or imaginary part, tile, frequency)."""
    n_tiles, _, width = turns.shape
    out = np.empty((len(means), 2, n_tiles, width), _F)
    for t in range(n_tiles):
        phase, decay = np.dot(means, turns[t]), np.dot(decays, quadratics[t])
        for k in range(len(means)):
            real, imag = out[k, 0, t], out[k, 1, t]
            for j in range(width):
                real[j], imag[j] = _atom(phase[k, j], decay[k, j])
    return out


@compiled
def misfit(
    weights: np.ndarray,
    means: np.ndarray,
    decays: np.ndarray,
    turns: np.ndarray,
    quadratics: np.ndarray,
    values: np.ndarray,
    precision: np.ndarray,
    by_row: tuple[np.ndarray, np.ndarray],
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The loss sum_j precision_j |r_j|^2 of r = sum_k weight_k (A_k - values), and its slopes.

    With f_k = Re sum_j precision_j conj(r_j) (A_kj - values_j), this returns the loss, f, and the
    gradients of each f_k in mean_k (per turn) and decay_k at fixed r. ``by_row`` holds turns and
    quadratics transposed, in float32. Subtracting inside the sum keeps the small differences at
    low frequencies, where precision is largest.
    """
    n_atoms, (n_tiles, _, width) = len(means), turns.shape
    real, imag = np.empty((n_atoms, width), _F), np.empty((n_atoms, width), _F)
    phase, decay = np.empty((n_atoms, width), turns.dtype), np.empty((n_atoms, width), _F)
    r_real, r_imag = np.empty(width, _F), np.empty(width, _F)
    loss, score = 0.0, np.zeros(n_atoms)
    d_means, d_decays = np.zeros(means.shape), np.zeros(decays.shape)
    for t in range(n_tiles):
        np.dot(means, turns[t], phase)
        np.dot(decays, quadratics[t], decay)
        z_real, z_imag = values[0, t], values[1, t]
        r_real[:] = 0
        r_imag[:] = 0
        for k in range(n_atoms):
            for j in range(width):
                real[k, j], imag[k, j] = _atom(phase[k, j], decay[k, j])
            weight = weights[k]
            for j in range(width):
                r_real[j] += weight * (real[k, j] - z_real[j])
                r_imag[j] += weight * (imag[k, j] - z_imag[j])
        for j in range(width):
            loss += np.float64(precision[t, j]) * (r_real[j] ** 2 + r_imag[j] ** 2)
            r_real[j] *= precision[t, j]
            r_imag[j] *= precision[t, j]
        _pull_back(real, imag, r_real, r_imag, z_real, z_imag, score)
        d_means += np.dot(imag, by_row[0][t])
        d_decays -= np.dot(real, by_row[1][t])
    return loss, score, d_means, d_decays


@compiled
def correlate(
    means: np.ndarray,
    decays: np.ndarray,
    turns: np.ndarray,
    quadratics: np.ndarray,
    values: np.ndarray,
    residual: np.ndarray,
    by_row: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """f_k = Re sum_j conj(residual_j) (A_kj - values_j), and its gradient in mean_k (per turn)."""
    n_atoms, (n_tiles, _, width) = len(means), turns.shape
    real, imag = np.empty((n_atoms, width), _F), np.empty((n_atoms, width), _F)
    score, d_means = np.zeros(n_atoms), np.zeros(means.shape)
    for t in range(n_tiles):
        phase, decay = np.dot(means, turns[t]), np.dot(decays, quadratics[t])
        for k in range(n_atoms):
            for j in range(width):
                real[k, j], imag[k, j] = _atom(phase[k, j], decay[k, j])
        _pull_back(real, imag, residual[0, t], residual[1, t], values[0, t], values[1, t], score)
        d_means += np.dot(imag, by_row[0][t])
    return score, d_means


@compiled
def _pull_back(
    real: np.ndarray,
    imag: np.ndarray,
    r_real: np.ndarray,
    r_imag: np.ndarray,
    z_real: np.ndarray,
    z_imag: np.ndarray,
    score: np.ndarray,
) -> None:
    """Add each atom's f to ``score``, and replace A by conj(conj(r) A)."""
    for k in range(len(real)):
        total = _F(0)
        for j in range(real.shape[1]):
            a, b = real[k, j], imag[k, j]
            total += r_real[j] * (a - z_real[j]) + r_imag[j] * (b - z_imag[j])
            real[k, j] = r_real[j] * a + r_imag[j] * b
            imag[k, j] = r_imag[j] * a - r_real[j] * b
        score[k] += total
