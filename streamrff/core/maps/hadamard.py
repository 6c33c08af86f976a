"""Fourier features whose frequencies are applied by the fast Hadamard transform."""

import math
from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu.hadamard import LANES, hadamard_phases, write_hadamard_features
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record


def _dense_frequencies(features: "HadamardMap") -> np.ndarray:
    d = features.n_columns
    phases = np.empty((d, len(features.amplitudes)))
    for start in range(0, d, LANES):
        axes = np.eye(min(LANES, d - start), d, start)
        hadamard_phases(axes, features.diagonals, features.radii, phases[start:])
    return phases.T


@record
class HadamardMap(FourierMap):
    """A map whose W is stacked blocks diag(radii) H D3 H D2 H D1, applied by the fast transform.

    H is the unnormalised Hadamard matrix. W itself is built only for those who ask for it.
    """

    frequencies: Any = field(init=False, repr=False, default=property(_dense_frequencies))
    diagonals: np.ndarray = field(kw_only=True)  # (blocks, 3, size)
    radii: np.ndarray = field(kw_only=True)  # (blocks, size), zero past a block's last frequency

    sum_residuals = FeatureMap.sum_residuals  # the fused loop needs W written out

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        tiles = LANES * (2 * self.radii.shape[1] + len(self.amplitudes))
        return np.dtype(dtype).itemsize * (4 * self.radii.size + tiles)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        return np.dtype(dtype).itemsize * self.radii.size * 6e-10

    def _write_cos_sin(self, U: np.ndarray, out: np.ndarray) -> None:
        if U.dtype not in self._cache:
            operands = self.diagonals, self.radii / math.tau, self.amplitudes
            self._cache[U.dtype] = [part.astype(U.dtype) for part in operands]
        diagonals, turns, amplitudes = self._cache[U.dtype]
        write_hadamard_features(U, diagonals, turns, amplitudes, out)

    @cached_property
    def _rate(self) -> np.ndarray:
        radius = np.quantile(self.radii[self.radii > 0], 0.9) * self.radii.shape[1]
        return np.abs(self.diagonals[:, 0, : self.n_columns]).max(axis=0) * radius / math.tau
