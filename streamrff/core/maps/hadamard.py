"""Fourier features whose frequencies are applied by the fast Hadamard transform."""

from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu.hadamard import LANES, dense_frequencies
from streamrff.backends.formulas import HadamardBlocks
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record


def _dense_frequencies(features: "HadamardMap") -> np.ndarray:
    return dense_frequencies(features.diagonals, features.radii, features.n_columns)


@record
class HadamardMap(FourierMap):
    """A map whose W is stacked blocks diag(radii) H D3 H D2 H D1, applied by the fast transform.

    H is the unnormalised Hadamard matrix. W itself is built only for those who ask for it.
    """

    frequencies: Any = field(init=False, repr=False, default=property(_dense_frequencies))
    diagonals: np.ndarray = field(kw_only=True)  # (blocks, 3, size)
    radii: np.ndarray = field(kw_only=True)  # (blocks, size), zero past a block's last frequency

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        tiles = LANES * (2 * self.radii.shape[1] + len(self.amplitudes))
        return np.dtype(dtype).itemsize * (4 * self.radii.size + tiles)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        return np.dtype(dtype).itemsize * self.radii.size * 6e-10

    @property
    def _operator(self) -> HadamardBlocks:
        return HadamardBlocks(self.diagonals, self.radii)
