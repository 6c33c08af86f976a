"""Scores of a fitted model, streamed like any other statistic."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.statistic import Footprint, Statistic

# A tile of features, and what a non-uniform FFT needs for the largest grid.
_PREDICTION_SCRATCH = 2**26


@dataclass(frozen=True)
class Residuals(Statistic[Moments]):
    """Moments of the targets, and then of their residuals."""

    predict: Callable[[np.ndarray], np.ndarray]
    n_targets: int

    def zero(self) -> Moments:
        return ColumnMoments(2 * self.n_targets).zero()

    def update(self, value: Moments, block: Block) -> Moments:
        both = np.hstack([block.y, block.y - self.predict(block.X).reshape(block.y.shape)])
        return ColumnMoments(both.shape[1]).update(value, replace(block, X=both))

    def footprint(self) -> Footprint:
        return Footprint(64 * self.n_targets, _PREDICTION_SCRATCH, 2e-6, 40 * self.n_targets + 64)


@dataclass(frozen=True)
class Hits(Statistic[float]):
    """The weight of the rows whose label is predicted."""

    predict: Callable[[np.ndarray], np.ndarray]
    n_classes: int

    def zero(self) -> float:
        return 0.0

    def update(self, value: float, block: Block) -> float:
        return value + float(block.weights @ (self.predict(block.X) == block.y))

    def footprint(self) -> Footprint:
        return Footprint(8, _PREDICTION_SCRATCH, 2e-6, 16 * self.n_classes + 64)
