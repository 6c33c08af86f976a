"""Approximate inverses of the Hessian: from some of the rows, or from some of its columns too."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends.tiles import GEMM_ROWS
from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.equations import Equations, Factor
from streamrff.methods.ridge.solvers.iteration import Linear

# A preconditioner is measured on this many rows for each of its columns.
ROWS_PER_COLUMN = 8


@dataclass(frozen=True)
class Preconditioner:
    """For rows [coef, intercept]. About the features' mean, those two are independent."""

    apply: Linear  # about (Z'WZ + alpha I)^-1, for the centred features
    alpha: float
    mean: np.ndarray
    weight: float
    intercept: bool

    @classmethod
    def of(cls, equations: Equations, alpha: float, intercept: bool) -> "Preconditioner":
        factor = equations.with_intercept(intercept).factor(alpha)
        own = factor.alpha, equations.z_mean, equations.weight, intercept
        return cls(lambda rows: factor.solve(rows.T).T, *own)

    def __call__(self, slope: np.ndarray) -> np.ndarray:
        level = slope[:, -1:] * self.intercept
        coef = self.apply(slope[:, :-1] - level * self.mean)
        return np.c_[coef, level[:, 0] / self.weight - coef @ self.mean * self.intercept]


@record
class Columns:
    """Some columns of the mean of w z z' about a fixed shift, and its diagonal."""

    weight: float
    columns: np.ndarray  # (chosen, features), in float32: it only preconditions
    diagonal: np.ndarray

    def with_targets(self, indices: np.ndarray, count: int, fill: float) -> "Columns":
        return self

    def __add__(self, other: "Columns") -> "Columns":
        weight = self.weight + other.weight
        share = other.weight / weight if weight else 0.0
        columns = other.columns - self.columns
        columns *= share
        columns += self.columns
        return Columns(weight, columns, self.diagonal + share * (other.diagonal - self.diagonal))


@dataclass(frozen=True)
class GramColumns(Statistic[Columns]):
    """The ``chosen`` columns of a Gram matrix that is too large to hold."""

    features: FeatureMap
    shift: np.ndarray
    chosen: np.ndarray
    n_targets: int = 0  # they play no part

    def zero(self) -> Columns:
        size = self.features.n_features
        return Columns(0.0, np.zeros((len(self.chosen), size), np.float32), np.zeros(size))

    def update(self, value: Columns, block: Block) -> Columns:
        weight = value.weight + float(block.weights.sum())
        columns, diagonal = value.columns, value.diagonal * (value.weight / weight)
        columns *= value.weight / weight
        shift, root = self.shift.astype(np.float32), np.sqrt(block.weights / weight)
        sums = columns, diagonal
        self.features.batched.add_gram_columns(block.X, shift, root, self.chosen, sums)
        return Columns(weight, columns, diagonal)

    def footprint(self) -> Footprint:
        size, rank = self.features.n_features, len(self.chosen)
        return Footprint(
            4 * size * (rank + 2),
            12 * size * GEMM_ROWS + self.features.scratch_bytes(np.float32),
            self.features.seconds_per_row(np.float32) + size * rank * 2e-11,
        )

    def preconditioner(self, value: Columns, alpha: float, intercept: bool) -> Preconditioner:
        """Nystroem's approximation, plus the diagonal of what the columns leave out."""
        chosen, corner = self.chosen, value.columns[:, self.chosen].astype(np.float64)
        floor = 3e-6 * np.linalg.norm(corner) / np.sqrt(len(corner))  # float32's rounding
        head = Factor.of((corner + corner.T) / 2, max(alpha / value.weight, floor))
        factor = np.empty_like(value.columns)  # rows of a partial Cholesky factor
        for start in range(0, factor.shape[1], 2048):
            factor[:, start : start + 2048] = head.R @ value.columns[:, start : start + 2048]
        factor[:, chosen] = 0
        rest = np.maximum(value.diagonal - np.einsum("ij,ij->j", factor, factor), 0) + head.alpha

        def apply(rows: np.ndarray) -> np.ndarray:
            first = rows[:, chosen] @ head.R.T
            out = (rows - _times(first, factor)) / rest
            out[:, chosen] = (first - _times(out, factor.T)) @ head.R
            return out / value.weight

        return Preconditioner(apply, head.alpha * value.weight, self.shift, value.weight, intercept)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix in float64, without a float64 copy of the whole matrix."""
    step = max(1, 2**20 // matrix.shape[1])
    total = np.zeros((len(rows), matrix.shape[1]))
    for start in range(0, len(matrix), step):
        total += rows[:, start : start + step] @ matrix[start : start + step]
    return total
