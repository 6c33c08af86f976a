"""The random Fourier feature map."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu import lanes, residual
from streamrff.backends.cpu.fourier import (
    scale_rows,
    sum_narrow_phasors,
    sum_phasors,
    write_features,
)
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.scaling import Scaling, robust_moments

# Frequencies per call of the sketch loop: a tile of their phases stays in cache.
_PANEL = 1024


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
        U, far = self._scaled(X, out.dtype)
        self._write_cos_sin(U, out)
        if self.linear is not None:
            out[:, 2 * len(self.amplitudes) : self.n_features] = self._trends(U)
        if len(far):
            out[far, : self.n_features] = self(X[far])

    def squared_norms(self, X: np.ndarray) -> np.ndarray | float:
        """|z(x)|^2. A cosine and its sine have a constant norm, so neither is computed."""
        trends = (
            0.0 if self.linear is None else np.sum((self.scaling(X) @ self.linear) ** 2, axis=1)
        )
        return self.amplitudes @ self.amplitudes + trends

    def magnitudes(self) -> np.ndarray:
        trends = np.ones(self.n_features - 2 * len(self.amplitudes))
        return np.concatenate([self.amplitudes, self.amplitudes, trends])

    def half(self, *, in_order: bool) -> np.ndarray:
        m = len(self.amplitudes)
        kept = (np.arange(m) if in_order else np.random.default_rng(0).permutation(m))[: m // 2]
        return np.concatenate([kept, m + kept, np.arange(2 * m, self.n_features)])

    def sensitivities(self, X: np.ndarray, coef: np.ndarray, nudge: float) -> np.ndarray:
        """In closed form: a step of h radians changes a sinusoid f by f' sin h + f (cos h - 1)."""
        m, Z, W = len(self.amplitudes), self(X), self.frequencies
        steps = nudge * robust_moments(self.scaling(X), np.ones(len(X)))[1]
        cosines, sines, change = Z[:, :m], Z[:, m : 2 * m], np.zeros((len(steps), len(X)))
        for start in range(0, len(steps), _PANEL // 2):
            columns = slice(start, start + _PANEL // 2)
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
        U, far = self._scaled(X, np.dtype(dtype))
        unit = weight.max()  # keeps any weights within float32's range
        near = (weight / unit).astype(dtype)
        near[far] = 0
        if self._is_narrow(U):
            total = sum_narrow_phasors(U, self._lanes(), near)[: len(self.amplitudes)]
        else:
            total = np.concatenate([sum_phasors(U, part, near) for part in self._panels(U.dtype)])
        total *= unit
        return total + self.sum_phasors(X[far], weight[far], np.float64) if len(far) else total

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        U, far = self._scaled(X, basis.dtype)
        if len(far) or basis.shape[1] > residual.FUNCTIONS or not self._is_narrow(U):
            return super().sum_residuals(X, basis, target, weight)
        (turns, amplitudes), m = self._operands(U.dtype), len(self.amplitudes)
        count, width = target.shape[1], basis.shape[1]
        waves = basis[: 2 * m] * np.tile(amplitudes, 2)[:, None]
        waves = np.pad(waves, ((0, 0), (0, residual.FUNCTIONS - width)))
        if self.linear is not None:
            trends = self._trends(U)
            target = target - (linear := trends @ basis[2 * m :])[:, :count]
        unit = weight.max() * max(np.abs(target).max(), 1.0)  # keeps the sums in float32's range
        scores, total = residual.sum_residuals(U, turns, waves, target, weight / unit)
        scores, total = scores[:, :width].astype(float), total * unit * np.tile(self.amplitudes, 2)
        if self.linear is None:
            return scores, total
        return scores + linear, np.c_[total, (weight * (target - scores[:, :count]).T) @ trends]

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        """The working copy of the frequencies, and a tile of phases."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 256)

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        """A rough cost on one core, for sizing tasks."""
        return np.dtype(dtype).itemsize * len(self.amplitudes) * (self.n_columns + 14) * 5e-12

    def _is_narrow(self, U: np.ndarray) -> bool:
        return 0 < self.n_columns <= lanes.MOST_COLUMNS and U.dtype == np.float32

    def _trends(self, U: np.ndarray) -> np.ndarray:
        reach = self.linear_reach or np.inf
        return (U @ np.asarray(self.linear, U.dtype)).clip(-reach, reach)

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

    def _lanes(self) -> np.ndarray:
        if "lanes" not in self._cache:
            self._cache["lanes"] = lanes.by_panel(_turns(self.frequencies, np.dtype(np.float32)))
        return self._cache["lanes"]

    def _panels(self, dtype: np.dtype) -> list[np.ndarray]:
        if ("panels", dtype) not in self._cache:
            m = len(self.frequencies)
            width = 64 * math.ceil(m / math.ceil(m / _PANEL) / 64)  # whole vectors, and no rest
            parts = np.split(self.frequencies, range(width, m, width))
            self._cache["panels", dtype] = [_turns(part, dtype) for part in parts]
        return self._cache["panels", dtype]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}


def _turns(frequencies: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.divide(frequencies.T, math.tau, out=np.empty(frequencies.T.shape, dtype))
