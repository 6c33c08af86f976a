"""Kriging from a row's nearest neighbours, in place of a lattice too large to invert."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from streamrff.core.blocks import Block
from streamrff.core.kernels import Kernel
from streamrff.core.scaling import Scaling

# Further rows than these are screened off by the nearer ones.
NEIGHBOURS, _TILE_ROWS = 24, 1024


@dataclass(frozen=True)
class Kriging:
    kernel: Kernel
    scaling: Scaling
    rows: Block
    alpha: float

    @cached_property
    def _tree(self) -> Any:
        return KDTree(self.scaling(self.rows.X))

    def nearest(self, X: np.ndarray, count: int, skip: int = 0) -> np.ndarray:
        ranks = np.arange(skip + 1, max(skip + 1, min(count + skip, len(self.rows))) + 1)
        return self._tree.query(self.scaling(X), ranks)[1].clip(max=len(self.rows) - 1)

    def __call__(self, X: np.ndarray, skip: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the targets, and the kernel's variance that is left, without the ``skip``
        nearest rows.
        """
        parts = [self._tile(X[i : i + _TILE_ROWS], skip) for i in range(0, len(X), _TILE_ROWS)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    def _tile(self, X: np.ndarray, skip: int) -> tuple[np.ndarray, np.ndarray]:
        near = self.nearest(X, NEIGHBOURS, skip)
        points = np.concatenate([self.scaling(X)[:, None], self._tree.data[near]], axis=1)
        steps = (points[:, :, None] - points[:, None]).reshape(-1, X.shape[1])
        K = self.kernel(steps, np.zeros((1, X.shape[1]))).reshape(len(X), -1, points.shape[1])
        noise = (self.alpha / self.rows.weights[near] + 1e-10)[..., None] * np.eye(near.shape[1])
        shares = np.linalg.solve(K[:, 1:, 1:] + noise, K[:, 1:, :1])
        y = self.rows.y[near]
        mean = y.mean(axis=1) + (shares * (y - y.mean(axis=1, keepdims=True))).sum(axis=1)
        return mean, np.maximum(K[:, 0, 0] - (shares * K[:, 1:, :1]).sum(axis=(1, 2)), 0)


@dataclass(frozen=True)
class KrigedDeviation:
    """The error of the rows left out, and the variance that a place has beyond that of theirs."""

    kriging: Kriging
    error: np.ndarray
    signal: np.ndarray  # the kernel's variance, in each target's units
    usual: float
    flat: bool

    def __call__(self, X: np.ndarray) -> np.ndarray:
        more = np.maximum(self.kriging(X)[1] - self.usual, 0)
        out = np.sqrt(self.error + np.outer(more, self.signal))
        return out[:, 0] if self.flat else out
