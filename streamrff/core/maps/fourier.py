"""The random Fourier feature map."""

import math
from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.core.records import fingerprint, record
from streamrff.core.scaling import Scaling
from streamrff.core.tiles.fourier import scale_rows, sum_phasors, write_features
from streamrff.core.tiles.hadamard import LANES, hadamard_phases, write_hadamard_features

# Features of this many bytes at a time stay in the L2 cache until they are used.
_TILE_BYTES = 2**20
# Frequencies per call of the sketch kernel: a tile of their phases stays in cache.
_PANEL = 1024


@record("feature-map")
class FourierMap:
    """z(x) = [a cos(W u), a sin(W u), u @ linear] with u = scaling(x), so z(x).z(y) ~ k(x, y).

    Methods take finite C-ordered float32 or float64 rows. In float32, rows too far out for
    its phases are worked in float64.
    """

    scaling: Scaling
    frequencies: np.ndarray  # W: (m, columns), angular, in scaled units
    amplitudes: np.ndarray  # a: (m,)
    linear: np.ndarray | None = None  # (columns, r)
    linear_reach: float | None = None  # the linear features are clipped to this size

    @property
    def n_columns(self) -> int:
        return len(self.scaling.center)

    @property
    def n_features(self) -> int:
        return 2 * len(self.amplitudes) + (0 if self.linear is None else self.linear.shape[1])

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self)

    def __call__(self, X: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """The features of a few rows. Use ``project`` or a statistic for many."""
        out = np.empty((len(X), self.n_features), dtype)
        self.write(X, out)
        return out

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        """Fill the first ``n_features`` columns of C-ordered ``out``, in its precision."""
        U, far = self._scaled(X, out.dtype)
        self._write_cos_sin(U, out)
        if self.linear is not None:
            reach, trends = self.linear_reach or np.inf, U @ self.linear.astype(U.dtype)
            out[:, 2 * len(self.amplitudes) : self.n_features] = trends.clip(-reach, reach)
        if len(far):
            out[far, : self.n_features] = self(X[far])

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """z(X) @ basis as float64, a tile at a time, worked in the precision of ``basis``."""
        least = 32 if max(self.n_columns, basis[0].size) <= 64 else 256  # for an efficient gemm
        step = max(least, _TILE_BYTES // (self.n_features * basis.itemsize))
        tile = np.empty((min(step, len(X)), self.n_features), basis.dtype)
        out = np.empty((len(X), *basis.shape[1:]))
        for start in range(0, len(X), step):
            rows = X[start : start + step]
            self.write(rows, tile[: len(rows)])
            out[start : start + step] = tile[: len(rows)] @ basis
        return out

    def sum_phasors(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """weight @ exp(i W u), without the amplitudes."""
        U, far = self._scaled(X, np.dtype(dtype))
        unit = weight.max()  # keeps any weights within float32's range
        near = (weight / unit).astype(dtype)
        near[far] = 0
        total = unit * np.concatenate(
            [sum_phasors(U, panel, near) for panel in self._panels(U.dtype)]
        )
        return total + self.sum_phasors(X[far], weight[far], np.float64) if len(far) else total

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        """The working copy of the frequencies, and a tile of phases."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 256)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        """A rough cost on one core, for sizing tasks."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 14) * 5e-12

    def _write_cos_sin(self, U: np.ndarray, out: np.ndarray) -> None:
        write_features(U, *self._operands(out.dtype), out)

    def _scaled(self, X: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Scaled rows, and the indices of those left as zeros for being too far out."""
        if dtype == np.float64:
            return self.scaling(X), np.empty(0, np.intp)
        center, scale = self.scaling.center, self.scaling.scale
        if self.scaling.warp is not None:
            X, center, scale = self.scaling(X), np.zeros_like(center), np.ones_like(scale)
        U = np.empty(X.shape, dtype)
        return U, np.flatnonzero(scale_rows(X, center, scale, self._rate, U))

    @cached_property
    def _rate(self) -> np.ndarray:
        # Not the maximum: heavy-tailed spectra have a few frequencies that no precision resolves.
        some = self.frequencies[:: max(1, self.frequencies.size // 2**18)]
        return np.quantile(np.abs(some), 0.9, axis=0) / math.tau if len(some) else some.sum(axis=0)

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def _operands(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        if dtype not in self._cache:
            self._cache[dtype] = _turns(self.frequencies, dtype), self.amplitudes.astype(dtype)
        return self._cache[dtype]

    def _panels(self, dtype: np.dtype) -> list[np.ndarray]:
        if ("panels", dtype) not in self._cache:
            m = len(self.frequencies)
            width = 64 * math.ceil(m / math.ceil(m / _PANEL) / 64)  # whole vectors, and no rest
            parts = np.split(self.frequencies, range(width, m, width))
            self._cache["panels", dtype] = [_turns(part, dtype) for part in parts]
        return self._cache["panels", dtype]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}


@record("column-map")
class ColumnMap(FourierMap):
    """z(x) = scaling(x): the features of a linear model."""

    @classmethod
    def of(cls, scaling: Scaling) -> "ColumnMap":
        return cls(scaling, np.empty((0, len(scaling.center))), np.empty(0))

    @property
    def n_features(self) -> int:
        return self.n_columns

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        out[:, : self.n_columns] = self.scaling(X)


def _dense_frequencies(features: "HadamardMap") -> np.ndarray:
    d = features.n_columns
    phases = np.empty((d, len(features.amplitudes)))
    for start in range(0, d, LANES):
        axes = np.eye(min(LANES, d - start), d, start)
        hadamard_phases(axes, features.diagonals, features.radii, phases[start:])
    return phases.T


@record("hadamard-feature-map")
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


def _turns(frequencies: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.divide(frequencies.T, math.tau, out=np.empty(frequencies.T.shape, dtype))
