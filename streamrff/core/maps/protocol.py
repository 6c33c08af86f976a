"""What statistics and solvers know of a feature map."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

# Features of this many bytes at a time stay in the L2 cache until they are used.
_TILE_BYTES = 2**20


class FeatureMap(Protocol):
    """z(x), for finite C-ordered float32 or float64 rows. A map inherits all but its formula."""

    @property
    @abstractmethod
    def n_columns(self) -> int: ...

    @property
    @abstractmethod
    def n_features(self) -> int: ...

    @abstractmethod
    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        """Fill the first ``n_features`` columns of C-ordered ``out``, in its precision."""

    def __call__(self, X: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """The features of a few rows. Use ``project`` or a statistic for many."""
        out = np.empty((len(X), self.n_features), dtype)
        self.write(X, out)
        return out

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

    def pull_back(
        self, X: np.ndarray, basis: np.ndarray, pull: Callable[[slice, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores z @ basis, and the sum of pull(rows, their scores)' z, from one ``write``."""
        step = max(128, 2 * _TILE_BYTES // (self.n_features * basis.itemsize))
        tile = np.empty((min(step, len(X)), self.n_features), basis.dtype)
        scores, total = np.empty((len(X), basis.shape[1])), np.zeros(())
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            self.write(X[rows], Z := tile[: len(scores[rows])])
            scores[rows] = Z @ basis
            pulled = pull(rows, scores[rows])
            unit = np.maximum(np.abs(pulled).max(axis=0), 1e-300)  # keeps it in float32's range
            total = total + unit[:, None] * ((pulled / unit).T.astype(Z.dtype) @ Z)
        return scores, total

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``pull_back`` of weight * (target - the first scores), which a map may do faster."""
        count = target.shape[1]
        return self.pull_back(X, basis, lambda i, s: weight[i, None] * (target[i] - s[:, :count]))

    def novelty(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each row's features are trusted, and the growth of its squared error, for maps
        whose leverage does not show that a row lies beyond the data.
        """
        return np.ones(len(X)), np.ones(len(X))

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        """What ``write`` needs beside its output."""
        return 0

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        """A rough cost of ``write`` on one core, for sizing tasks."""
        return 2e-9 * self.n_features

    def magnitudes(self) -> np.ndarray:
        """The typical size of each feature, to which its rounding error is proportional."""
        return np.ones(self.n_features)

    def half(self, *, in_order: bool) -> np.ndarray:
        """The features that a map of half the size would have: the first ones, or any."""
        return np.arange(max(1, self.n_features // 2))

    def sensitivities(self, X: np.ndarray, coef: np.ndarray, nudge: float) -> np.ndarray:
        """The mean squared change in z @ coef when one column moves by ``nudge`` of its spread."""
        before, steps = self.project(X, coef), np.diag(nudge * X.std(axis=0))
        return np.array([np.square(self.project(X + s, coef) - before).sum() for s in steps]) / len(
            X
        )
