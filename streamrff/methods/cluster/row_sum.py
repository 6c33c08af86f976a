"""The weighted sum of a function of the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.statistics.statistic import Footprint, Statistic


@dataclass(frozen=True)
class RowSum(Statistic[np.ndarray]):
    function: Callable[[np.ndarray], np.ndarray]  # gives a number or a vector for each row
    cost: Footprint

    def zero(self) -> np.ndarray:
        return np.zeros(1)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        return value + block.weights @ self.function(block.X)

    def footprint(self) -> Footprint:
        return self.cost
