"""The random Fourier feature map."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu.backend import CPU
from streamrff.backends.devices import active
from streamrff.backends.formulas import HadamardBlocks, Sinusoids
from streamrff.backends.protocol import Backend, Phasors
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.scaling import Scaling, robust_moments

# Columns whose sensitivities are worked out at once.
_COLUMNS_AT_ONCE = 512


@record
class FourierMap(FeatureMap):
    """z(x) = [a cos(W u), a sin(W u), u @ linear] with u = scaling(x), so z(x).z(y) ~ k(x, y).

    In float32, rows too far out for its phases are worked in float64.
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

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        self.on(CPU).write(X, out)

    def on(self, backend: Backend) -> Phasors:
        if backend not in self._prepared:
            parts = self._operator, self.amplitudes, self.linear, self.linear_reach or np.inf
            self._prepared[backend] = backend.sinusoids(Sinusoids(self.scaling, *parts))
        return self._prepared[backend]

    def squared_norms(self, X: np.ndarray) -> np.ndarray | float:
        """|z(x)|^2. A cosine and its sine have a constant norm, so neither is computed."""
        trends = (
            0.0 if self.linear is None else np.sum((self.scaling(X) @ self.linear) ** 2, axis=1)
        )
        return self.amplitudes @ self.amplitudes + trends

    def phasors(self) -> np.ndarray:
        return np.arange(2 * len(self.amplitudes)).reshape(2, -1)

    def magnitudes(self) -> np.ndarray:
        trends = np.ones(self.n_features - 2 * len(self.amplitudes))
        return np.concatenate([self.amplitudes, self.amplitudes, trends])

    def half(self) -> np.ndarray:
        """The features that a map of half the size might have."""
        m = len(self.amplitudes)
        kept = np.random.default_rng(0).permutation(m)[: m // 2]
        return np.concatenate([kept, m + kept, np.arange(2 * m, self.n_features)])

    def sensitivities(self, X: np.ndarray, coef: np.ndarray, nudge: float) -> np.ndarray:
        """The mean squared change in z @ coef when one column moves by ``nudge`` of its spread.

        A step of h radians changes a sinusoid f by f' sin h + f (cos h - 1).
        """
        m, Z, W = len(self.amplitudes), self(X), self.frequencies
        steps = nudge * robust_moments(self.scaling(X), np.ones(len(X)))[1]
        cosines, sines, change = Z[:, :m], Z[:, m : 2 * m], np.zeros((len(steps), len(X)))
        for start in range(0, len(steps), _COLUMNS_AT_ONCE):
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            angles = (W[:, columns] * steps[columns]).T
            odd, even = np.sin(angles), np.cos(angles) - 1
            for target in coef.T:
                a, b = target[:m], target[m : 2 * m]
                slope = odd @ (cosines * b - sines * a).T
                if self.linear is not None:
                    slope += (self.linear[columns] @ target[2 * m :] * steps[columns])[:, None]
                change[columns] += slope**2 + (even @ (cosines * a + sines * b).T) ** 2
        return change.mean(axis=1)

    def sum_phasors(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """weight @ exp(i W u), without the amplitudes."""
        return self.on(active()).sum_phasors(X, weight, dtype)

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        """The working copy of the frequencies, and a tile of phases."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 256)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        """A rough cost on one core, for sizing tasks."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 14) * 5e-12

    @property
    def _operator(self) -> np.ndarray | HadamardBlocks:
        return self.frequencies

    @cached_property
    def _prepared(self) -> dict[Backend, Phasors]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}
