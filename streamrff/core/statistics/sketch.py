"""The sketch: the empirical characteristic function at a fixed set of frequencies."""

from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.statistics.statistic import Footprint, Statistic


@dataclass(frozen=True)
class SketchSum(Statistic[np.ndarray]):
    """The sum of w exp(i W u) over the scaled rows u. Divide by the total weight for the sketch."""

    features: FourierMap
    precision: str = "float32"  # its error, about 1e-7, is below any sketch's sampling noise

    def zero(self) -> np.ndarray:
        return np.zeros(len(self.features.amplitudes), np.complex128)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        return value + self.features.sum_phasors(block.X, block.weights, self.precision)

    def footprint(self) -> Footprint:
        features, size = self.features, 16 * len(self.features.amplitudes)
        return Footprint(
            size,
            features.scratch_bytes(self.precision) + 6 * size,
            features.seconds_per_row(self.precision),
            scratch_per_row=12 * features.n_columns + 32,
        )
