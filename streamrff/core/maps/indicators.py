"""A map of indicator columns, for rows that hold their categories as codes."""

import numpy as np
from numpy.typing import DTypeLike

from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record

# Values of the indicator columns that are held at once.
_VALUES = 2**18


@record
class OnIndicators(FeatureMap):
    inner: FeatureMap
    n_inputs: int
    columns: np.ndarray  # for each of the inner map's columns, the one that it comes from,
    codes: np.ndarray  # and the code that it marks; -1 for a number

    @property
    def n_columns(self) -> int:
        return self.n_inputs

    @property
    def n_features(self) -> int:
        return self.inner.n_features

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        self.inner.write(self._widened(X), out)

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Through the inner map, which a device can evaluate."""
        out, step = np.empty((len(X), *basis.shape[1:])), max(256, _VALUES // len(self.columns))
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            out[rows] = self.inner.project(self._widened(X[rows]), basis)
        return out

    def _widened(self, X: np.ndarray) -> np.ndarray:
        wide = X.take(self.columns, axis=1)
        return np.where(self.codes < 0, wide, wide == self.codes)

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        return self.inner.scratch_bytes(dtype) + 32 * max(1024 * len(self.columns), _VALUES)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        return self.inner.seconds_per_row(dtype) + 4e-9 * len(self.columns)
