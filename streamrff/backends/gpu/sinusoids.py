"""Fourier features through the fused kernels. Rows too far out for float32 take float64."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy.linalg import hadamard

from streamrff.backends.formulas import HadamardBlocks, Sinusoids
from streamrff.backends.gpu import launches
from streamrff.backends.gpu.columns import DeviceScaling
from streamrff.backends.gpu.device import Device, download
from streamrff.backends.gpu.features import DeviceFactors, DeviceFeatures, Tiles


class GpuSinusoids(DeviceFeatures):
    def __init__(self, device: Device, formula: Sinusoids) -> None:
        super().__init__(device, formula.n_columns, formula.n_features)
        self._formula, self._m = formula, len(formula.amplitudes)
        self._scaled = DeviceScaling(device, formula.scaling)
        self._amplitudes = device.constant(formula.amplitudes)
        self._linear = None if formula.linear is None else device.constant(formula.linear)

    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        inputs = self.device.rows(X)
        for rows in self._slices(len(X), beside):
            yield rows, self._features(inputs[rows], precision)

    def sum_phasors(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        inputs, w = self.device.rows(X), self.device.upload(weight)
        total = self.device.zeros(2 * self._m)
        if self._is_fused(np.dtype(dtype)):
            U, far = self._narrowed(inputs)
            total = launches.sum_phasors(U, self._turns, w.index_fill(0, far, 0.0))
            inputs, w = inputs[far], w[far]
        for rows in self._slices(len(inputs), 0):
            phases = self._phases(self._scaled(inputs[rows]))
            total += torch.cat([w[rows] @ phases.cos(), w[rows] @ phases.sin()])
        real, imag = download(total).reshape(2, -1)
        return real + 1j * imag

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        if (U := self._fusable(X, basis)) is None:
            return super().project(X, basis)
        scores = self._scores(U, self.device.upload(basis.reshape(len(basis), -1)))
        return download(scores).reshape(len(X), *basis.shape[1:])

    def _pull_back(
        self, X: np.ndarray, basis: np.ndarray, factors: DeviceFactors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The transposed product is a sketch, with the factors as its weights."""
        if (U := self._fusable(X, basis)) is None:
            return super()._pull_back(X, basis, factors)
        scores = self._scores(U, self.device.upload(basis))
        own = factors(slice(0, len(X)), scores).T
        total = torch.stack([launches.sum_phasors(U, self._turns, weight) for weight in own])
        total *= self._amplitudes.repeat(2)
        if self._linear is not None:
            total = torch.cat([total, own @ self._trends(U)], dim=1)
        return download(scores), download(total)

    def _is_fused(self, precision: np.dtype) -> bool:
        W = self._formula.frequencies
        return precision == np.float32 and not isinstance(W, HadamardBlocks) and W.size > 0

    def _fusable(self, X: np.ndarray, basis: np.ndarray) -> torch.Tensor | None:
        """The scaled rows, if the fused kernels can take them all."""
        if not (len(X) and self._is_fused(basis.dtype)) or basis[0].size > launches.MOST_FUNCTIONS:
            return None
        U, far = self._narrowed(self.device.rows(X))
        return None if len(far) else U

    def _scores(self, U: torch.Tensor, basis: torch.Tensor) -> torch.Tensor:
        waves = basis[: 2 * self._m] * self._amplitudes.repeat(2)[:, None]
        scores = launches.project(U, self._turns, waves)
        return scores if self._linear is None else scores + self._trends(U) @ basis[2 * self._m :]

    def _features(self, inputs: torch.Tensor, precision: np.dtype) -> torch.Tensor:
        Z, m, far = self.device.empty(len(inputs), self.n_features), self._m, None
        if self._is_fused(precision):
            U, far = self._narrowed(inputs)
            launches.write_cos_sin(U, self._turns, self._amplitudes, Z)
        else:
            phases = self._phases(U := self._scaled(inputs))
            Z[:, :m] = phases.cos().mul_(self._amplitudes)
            Z[:, m : 2 * m] = phases.sin_().mul_(self._amplitudes)
        if self._linear is not None:
            Z[:, 2 * m :] = self._trends(U)
        if far is not None and len(far):
            Z[far] = self._features(inputs[far], np.dtype(np.float64))
        return Z

    def _trends(self, U: torch.Tensor) -> torch.Tensor:
        assert self._linear is not None
        reach = self._formula.linear_reach
        return (U.double() @ self._linear).clamp_(-reach, reach)

    def _narrowed(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Scaled rows in float32, and the indices of those clipped for being too far out."""
        inputs = inputs if self._formula.scaling.warp is None else self._scaled(inputs)
        U, measures = launches.scale_rows(inputs, self._frame, torch.float32)
        return U, measures[:, 0].nonzero()[:, 0]

    def _phases(self, U: torch.Tensor) -> torch.Tensor:
        """W u in radians and float64."""
        if not isinstance(self._formula.frequencies, HadamardBlocks):
            return U @ self._frequencies.T
        # The Hadamard matrix is the Kronecker product of two small ones.
        diagonals, radii, used, left, right = self._blocks
        U = torch.nn.functional.pad(U, (0, radii.shape[1] - U.shape[1]))[:, None]
        for level in range(3):
            grid = (U * diagonals[:, level]).unflatten(2, (len(left), len(right)))
            U = (left @ (grid @ right)).flatten(2)
        return (U * radii).flatten(1)[:, used]

    @cached_property
    def _frame(self) -> torch.Tensor:
        scaling, reach = self._formula.scaling, self._formula.float32_reach
        if scaling.warp is None:
            return self.device.constant(np.stack([scaling.center, 1 / scaling.scale, reach]))
        return self.device.constant(np.stack([np.zeros_like(reach), np.ones_like(reach), reach]))

    @cached_property
    def _frequencies(self) -> torch.Tensor:
        return self.device.constant(np.asarray(self._formula.frequencies))

    @cached_property
    def _turns(self) -> torch.Tensor:
        return self.device.constant(np.asarray(self._formula.frequencies).T / math.tau, np.float32)

    @cached_property
    def _blocks(self) -> tuple[torch.Tensor, ...]:
        (diagonals, radii), constant = self._formula.frequencies, self.device.constant
        size = radii.shape[1]
        side = 2 ** (size.bit_length() // 2)
        used = constant(np.flatnonzero(radii), np.int64)
        factors = constant(hadamard(side)), constant(hadamard(size // side))
        return constant(diagonals), constant(radii), used, *factors
