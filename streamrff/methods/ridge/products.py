"""What conjugate gradients needs of the rows: products with the Gram matrix, and a few columns."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends.tiles import GEMM_ROWS
from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.classes import ClassCoding


@dataclass(frozen=True)
class ResidualProducts(Statistic[np.ndarray]):
    """For r = z @ coef + offset - y: the sums of w r z, then of w r, then of w r^2, as columns.

    Each row of ``coef`` is one model, and the targets repeat across them. Without a ``center``
    to take the targets from, y counts as 0, which gives a product with the Gram matrix.
    """

    features: FeatureMap
    precision: str
    coef: np.ndarray  # (models, features)
    offset: np.ndarray  # (models,), on top of the center
    center: np.ndarray | None = None  # (targets,)
    coding: ClassCoding | None = None
    classes: np.ndarray | None = None

    def zero(self) -> np.ndarray:
        return np.zeros((len(self.coef), self.features.n_features + 2))

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        if self.coding is not None and self.classes is not None:
            block = self.coding.encode(block, self.classes)
        weight, models = block.weights, len(self.coef)
        # Each model in units of its own size, so that float32 neither overflows nor underflows.
        unit = np.abs(self.coef).max(axis=1)
        unit[unit == 0] = 1.0
        basis = (self.coef.T / unit).astype(self.precision)
        target = np.zeros((len(block), models)) - self.offset
        if self.center is not None:
            target += np.tile(block.y - self.center, models // len(self.center))
        scores, total = self.features.batched.sum_residuals(block.X, basis, target / unit, weight)
        residual = scores * unit - target
        value[:, :-2] -= unit[:, None] * total
        value[:, -2] += weight @ residual
        value[:, -1] += weight @ np.square(residual)
        return value

    def footprint(self) -> Footprint:
        features, models = self.features, len(self.coef)
        size, item = 8 * models * (features.n_features + 2), np.dtype(self.precision).itemsize
        tile = 2**22 + item * 128 * features.n_features
        return Footprint(
            size,
            tile + 5 * size + features.scratch_bytes(self.precision),
            features.seconds_per_row(self.precision) + item * size * 4e-12,
            scratch_per_row=48 * models + 3 * item * features.n_columns + 48,
        )


@record
class Columns:
    """Some columns of the mean of w z z' about a fixed shift, and its diagonal."""

    weight: float
    columns: np.ndarray  # (chosen, features), in float32: it only preconditions
    diagonal: np.ndarray

    def with_targets(self, places: np.ndarray, count: int, fill: float) -> "Columns":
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
