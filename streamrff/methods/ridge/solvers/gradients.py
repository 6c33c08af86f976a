"""The gradient of the penalised loss, as a sum over the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.solvers.iteration import Objective, dots

# From scores and targets to the residuals, and the curvature.
Slopes = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def sweep(
    features: FeatureMap,
    precision: str,
    block: Block,
    basis: np.ndarray,
    offset: np.ndarray,
    slopes: Slopes | None,
) -> tuple[np.ndarray, np.ndarray]:
    """z @ basis for each row, and the sum of w r z. The first columns plus ``offset`` are scores.

    Without ``slopes`` the loss is the squared one, which the back ends do in one loop.
    """
    count, weight = block.y.shape[1], block.weights
    # Each column in units of its own size, so that float32 neither overflows nor underflows.
    unit = np.abs(basis).max(axis=0)
    unit[unit == 0] = 1.0
    basis, offset = (basis / unit).astype(precision), np.broadcast_to(offset, block.y.shape)
    if slopes is None:
        target = (block.y - offset) / unit[:count]
        values, gradient = features.batched.sum_residuals(block.X, basis, target, weight)
        return values * unit, gradient * unit[:count, None]

    def residuals(rows: slice, values: np.ndarray) -> np.ndarray:
        scores = values[:, :count] * unit[:count] + offset[rows]
        return weight[rows, None] * slopes(scores, block.y[rows])[0]

    values, gradient = features.batched.pull_back(block.X, basis, residuals)
    return values * unit, gradient


@dataclass(frozen=True)
class LossGradient(Statistic[np.ndarray]):
    """For each row [coef, intercept] of ``models``: the sums of w r z, of w r, and of the deviance.

    Under the squared loss there may be several models for each target, which repeat in turn.
    """

    features: FeatureMap
    precision: str
    loss: Loss
    models: np.ndarray
    coding: ClassCoding | None = None  # for rows whose targets are still labels
    classes: np.ndarray | None = None

    def zero(self) -> np.ndarray:
        return np.zeros((len(self.models), self.features.n_features + 2))

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        if self.coding is not None and self.classes is not None:
            block = self.coding.encode(block, self.classes)
        count, loss, level = len(self.models), self.loss, self.models[:, -1]
        block = replace(block, y=np.tile(block.y, count // block.y.shape[1]))
        slopes, coef = None if loss.is_quadratic else loss.slopes, self.models[:, :-1].T
        scores, gradient = sweep(self.features, self.precision, block, coef, level, slopes)
        residual, weight = loss.slopes(scores + level, block.y)[0], block.weights
        if loss.is_quadratic:
            deviance = weight @ np.square(residual)
        else:
            deviance = np.full(count, weight @ loss.deviance(scores + level, block.y) / count)
        return value + np.c_[gradient, weight @ residual, deviance]

    def footprint(self) -> Footprint:
        features, count = self.features, len(self.models)
        size, item = 8 * count * (features.n_features + 2), np.dtype(self.precision).itemsize
        tile = 2**22 + item * 128 * features.n_features
        return Footprint(
            size,
            tile + 5 * size + features.scratch_bytes(self.precision),
            features.seconds_per_row(self.precision) + item * size * 4e-12,
            scratch_per_row=64 * count + 3 * item * features.n_columns + 48,
        )

    def objective(
        self, summed: Callable[["LossGradient"], np.ndarray], alpha: np.ndarray | float
    ) -> Objective:
        """The deviance of the rows that are ``summed``, plus alpha |coef|^2."""

        def at(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sums, shrinkage = summed(replace(self, models=models)), alpha * models
            shrinkage[:, -1] = 0
            return sums[:, -1:] + dots(shrinkage, models), shrinkage - sums[:, :-1]

        return at
