"""Fourier features through the fused loops. Rows too far out for float32 are worked in float64."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu import fourier, hadamard, lanes, residual
from streamrff.backends.cpu.features import TiledFeatures
from streamrff.backends.formulas import HadamardBlocks, Sinusoids

# Frequencies per call of the sketch loop: a tile of their phases stays in cache.
_PANEL = 1024


class CpuSinusoids(TiledFeatures):
    def __init__(self, formula: Sinusoids) -> None:
        super().__init__(formula.n_columns, formula.n_features)
        self._formula = formula
        self._operands: dict[Any, Any] = {}

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        U, far = self._scaled(X, out.dtype)
        self._write_cos_sin(U, out)
        if self._formula.linear is not None:
            out[:, 2 * len(self._formula.amplitudes) : self.n_features] = self._trends(U)
        if len(far):
            self.write(X[far], exact := np.empty((len(far), self.n_features)))
            out[far, : self.n_features] = exact

    def sum_phasors(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        U, far = self._scaled(X, np.dtype(dtype))
        unit = weight.max()  # keeps any weights within float32's range
        near = (weight / unit).astype(dtype)
        near[far] = 0
        if self._is_narrow(U):
            total = fourier.sum_narrow_phasors(U, self._lanes, near)[: len(self._dense)]
        else:
            panels = self._kept(_panels, U.dtype)
            total = np.concatenate([fourier.sum_phasors(U, part, near) for part in panels])
        total *= unit
        return total + self.sum_phasors(X[far], weight[far], np.float64) if len(far) else total

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        formula, width = self._formula, basis.shape[1]
        if isinstance(formula.frequencies, HadamardBlocks):  # the fused loop needs W written out
            return super().sum_residuals(X, basis, target, weight)
        U, far = self._scaled(X, basis.dtype)
        if len(far) or width > residual.FUNCTIONS or not self._is_narrow(U):
            return super().sum_residuals(X, basis, target, weight)
        m, count, sizes = len(formula.amplitudes), target.shape[1], np.tile(formula.amplitudes, 2)
        waves = basis[: 2 * m] * sizes.astype(U.dtype)[:, None]
        waves = np.pad(waves, ((0, 0), (0, residual.FUNCTIONS - width)))
        if formula.linear is not None:
            trends = self._trends(U)
            target = target - (linear := trends @ basis[2 * m :])[:, :count]
        unit = weight.max() * max(np.abs(target).max(), 1.0)  # keeps the sums in float32's range
        turns = self._kept(_turns, U.dtype)
        scores, total = residual.sum_residuals(U, turns, waves, target, weight / unit)
        scores, total = scores[:, :width].astype(float), total * unit * sizes
        if formula.linear is None:
            return scores, total
        return scores + linear, np.c_[total, (weight * (target - scores[:, :count]).T) @ trends]

    def _is_narrow(self, U: np.ndarray) -> bool:
        return 0 < self.n_columns <= lanes.MOST_COLUMNS and U.dtype == np.float32

    def _trends(self, U: np.ndarray) -> np.ndarray:
        reach = self._formula.linear_reach
        return (U @ np.asarray(self._formula.linear, U.dtype)).clip(-reach, reach)

    def _write_cos_sin(self, U: np.ndarray, out: np.ndarray) -> None:
        W, amplitudes = self._formula.frequencies, self._formula.amplitudes.astype(U.dtype)
        if isinstance(W, HadamardBlocks):
            diagonals, turns = W.diagonals.astype(U.dtype), (W.radii / math.tau).astype(U.dtype)
            hadamard.write_hadamard_features(U, diagonals, turns, amplitudes, out)
        else:
            fourier.write_features(U, self._kept(_turns, U.dtype), amplitudes, out)

    def _scaled(self, X: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Scaled rows, and the indices of those left as zeros for being too far out."""
        scaling = self._formula.scaling
        if dtype == np.float64:
            return scaling(X), np.empty(0, np.intp)
        center, scale = scaling.center, scaling.scale
        if scaling.warp is not None:
            X, center, scale = scaling(X), np.zeros_like(center), np.ones_like(scale)
        U = np.empty(X.shape, dtype)
        far = fourier.scale_rows(X, center, scale, self._formula.float32_reach, U)
        return U, np.flatnonzero(far)

    @cached_property
    def _dense(self) -> np.ndarray:
        if isinstance(W := self._formula.frequencies, HadamardBlocks):
            return hadamard.dense_frequencies(*W, self.n_columns)
        return W

    @cached_property
    def _lanes(self) -> np.ndarray:
        return lanes.by_panel(_turns(self._dense, np.dtype(np.float32)))

    def _kept(self, lay_out: Callable[[np.ndarray, np.dtype], Any], dtype: np.dtype) -> Any:
        if (lay_out, dtype) not in self._operands:
            self._operands[lay_out, dtype] = lay_out(self._dense, dtype)
        return self._operands[lay_out, dtype]


def _turns(frequencies: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.divide(frequencies.T, math.tau, out=np.empty(frequencies.T.shape, dtype))


def _panels(frequencies: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    m = len(frequencies)
    width = 64 * math.ceil(m / math.ceil(m / _PANEL) / 64)  # whole vectors, and no rest
    return [_turns(part, dtype) for part in np.split(frequencies, range(width, m, width))]
