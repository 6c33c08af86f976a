"""Features of thousands of columns, in memory that is a small multiple of one row."""

from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from streamrff.backends.protocol import Backend
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record

_ROWS = 8  # at once, so that their copies stay in cache


def _dense_frequencies(features: "WideMap") -> np.ndarray:
    d = features.n_columns
    return np.vstack([features.phases(np.eye(min(256, d - a), d, a)) for a in range(0, d, 256)]).T


@record
class WideMap(FourierMap):
    """z(x) = [a cos(W u), a sin(W u), gains u], for the columns that have a gain.

    Along a few ``axes``, W is written out. Across them it is two rounds of random signs and the
    cosine transform, whose rows are orthogonal and nearly normal.
    """

    frequencies: Any = field(init=False, repr=False, default=property(_dense_frequencies))
    signs: np.ndarray = field(kw_only=True)  # (2, a fast length for the transform)
    bandwidths: np.ndarray = field(kw_only=True)  # one, or one for each column
    axes: np.ndarray = field(kw_only=True)  # (axis, column), orthonormal
    along: np.ndarray = field(kw_only=True)  # (m, axis)
    stretch: np.ndarray = field(kw_only=True)  # (m,)
    gains: np.ndarray | None = field(kw_only=True)

    @property
    def n_features(self) -> int:
        return 2 * len(self.amplitudes) + (
            0 if self.gains is None else int(np.count_nonzero(self.gains))
        )

    def phases(self, U: np.ndarray) -> np.ndarray:
        V, axes, size = U / self.bandwidths, self.axes.astype(np.float64), self.signs.shape[1]
        coordinates = V @ axes.T
        V -= coordinates @ axes
        V = fft.dct(V * self.signs[0, : V.shape[1]], n=size, norm="ortho", overwrite_x=True)
        V = fft.dct(V * self.signs[1], norm="ortho", overwrite_x=True)[:, : len(self.stretch)]
        return (np.sqrt(size) * V + coordinates @ self.along.T) * self.stretch

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        m, end = len(self.amplitudes), self.n_features
        for rows in (slice(start, start + _ROWS) for start in range(0, len(X), _ROWS)):
            U = self.scaling(X[rows])
            if m:
                waves = self.amplitudes * np.exp(1j * self.phases(U))
                out[rows, :m], out[rows, m : 2 * m] = waves.real, waves.imag
            if self.gains is not None:
                U *= self.gains
                out[rows, 2 * m : end] = U if self.gains.all() else U[:, self.gains > 0]

    def on(self, backend: Backend) -> Any:
        return backend.written(self)

    def squared_norms(self, X: np.ndarray) -> np.ndarray | float:
        trends = 0.0 if self.gains is None else self.scaling(X) ** 2 @ self.gains**2
        return self.amplitudes @ self.amplitudes + trends

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        return 8 * (5 * _ROWS * self.n_columns + self.axes.size)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        return self.n_columns * (4e-8 if len(self.amplitudes) else 4e-9)
