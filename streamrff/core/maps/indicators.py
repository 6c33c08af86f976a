"""A map of indicator columns, for rows that hold their categories as codes."""

import numpy as np
from numpy.typing import DTypeLike

from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record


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
        wide = X.take(self.columns, axis=1)
        self.inner.write(np.where(self.codes < 0, wide, wide == self.codes), out)

    def magnitudes(self) -> np.ndarray:
        return self.inner.magnitudes()

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        return self.inner.scratch_bytes(dtype) + 32 * 1024 * len(self.columns)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        return self.inner.seconds_per_row(dtype) + 4e-9 * len(self.columns)
