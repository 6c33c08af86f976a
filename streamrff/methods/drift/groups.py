"""Sketches of random groups of the rows. Their scatter shows the noise of the whole sketch."""

from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.statistics.sketch import SketchSum
from streamrff.core.statistics.statistic import Footprint, Statistic

N_GROUPS = 64


@record
class GroupSums:
    weights: np.ndarray  # (group,)
    sums: np.ndarray  # (group, frequency)

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(self.weights + other.weights, self.sums + other.sums)


@dataclass(frozen=True)
class GroupSketches(Statistic[GroupSums]):
    """Groups come from a hash of the position. Dealing rows out in turn would make the groups of
    a sorted file too alike, and the noise too small."""

    features: FourierMap
    seed: int

    def zero(self) -> GroupSums:
        shape = (N_GROUPS, len(self.features.amplitudes))
        return GroupSums(np.zeros(N_GROUPS), np.zeros(shape, np.complex128))

    def update(self, value: GroupSums, block: Block) -> GroupSums:
        groups = (scramble(block.position, self.seed) % np.uint64(N_GROUPS)).astype(np.uint8)
        order, weights = np.argsort(groups, kind="stable"), block.weights
        ends = np.cumsum(np.bincount(groups, minlength=N_GROUPS))
        added = self.zero()
        for group, rows in enumerate(np.split(order, ends[:-1])):
            if len(rows):
                added.weights[group] = weights[rows].sum()
                added.sums[group] = self.features.sum_phasors(
                    block.X[rows], weights[rows], "float32"
                )
        return value + added

    def footprint(self) -> Footprint:
        one = SketchSum(self.features).footprint()
        size = N_GROUPS * (one.value + 8)
        return Footprint(
            size, one.scratch + 2 * size, one.seconds_per_row, one.scratch_per_row + 48
        )
