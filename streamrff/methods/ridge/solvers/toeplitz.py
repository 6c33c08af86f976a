"""Normal equations on a lattice of frequencies, where the Gram matrix is itself a sketch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.lattice import LatticeMap, sum_modes
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.core.statistics.statistic import Footprint, Statistic

# A row outside the box is worth widening it for if it lies within this many times its size.
_NEARBY = 4.0


@record
class LatticeSums:
    weight: float
    phasors: (
        np.ndarray
    )  # sum of w exp(i k.t), over twice the lattice: every difference of two modes
    mean: np.ndarray  # of each target
    squares: np.ndarray  # sum of w (y - mean)^2
    cross: np.ndarray  # sum of w (y - mean) exp(i k.t): (targets, *lattice)
    n_outside: int  # rows that would have wrapped around
    low: np.ndarray  # the bounds of those that were near the box, in the data's units
    high: np.ndarray
    outside: Any = None  # the normal equations of those rows, in other features

    @property
    def inner_phasors(self) -> np.ndarray:
        """``phasors`` on the lattice itself."""
        return self.phasors[tuple(slice(n // 2, n // 2 + n) for n in self.cross.shape[1:])]

    def __add__(self, other: "LatticeSums") -> "LatticeSums":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        moved = (s.cross + np.multiply.outer(s.mean - mean, s.inner_phasors) for s in (self, other))
        return LatticeSums(
            self.weight + other.weight,
            self.phasors + other.phasors,
            mean,
            self.squares + other.squares + spread**2,
            np.add(*moved),
            self.n_outside + other.n_outside,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.outside + other.outside
            if self.outside and other.outside
            else self.outside or other.outside,
        )

    def with_targets(self, indices: np.ndarray, count: int, fill: float) -> "LatticeSums":
        """The targets moved to ``indices`` among ``count``; the others are constant at ``fill``."""
        mean, squares = np.full(count, fill), np.zeros(count)
        cross = np.zeros((count, *self.cross.shape[1:]), complex)
        mean[indices], squares[indices], cross[indices] = self.mean, self.squares, self.cross
        outside = self.outside and self.outside.with_targets(indices, count, fill)
        return replace(self, mean=mean, squares=squares, cross=cross, outside=outside)


@dataclass(frozen=True)
class LatticeEquations(Statistic[LatticeSums]):
    features: LatticeMap
    n_targets: int = 1
    fallback: FeatureMap | None = None  # for the rows outside it

    def zero(self) -> LatticeSums:
        shape, zeros = self.features.amplitudes.shape, np.zeros(self.n_targets)
        phasors = np.zeros([2 * n - 1 for n in shape], complex)
        far = np.full(len(shape), np.inf)
        cross = np.zeros((self.n_targets, *shape), complex)
        return LatticeSums(0.0, phasors, zeros, zeros, cross, 0, far, -far)

    def update(self, value: LatticeSums, block: Block) -> LatticeSums:
        angles, part = self.features.scaling(block.X), self.zero()
        excess = np.maximum.reduce(list((np.abs(angles) / self.features.box).T))
        if (outside := excess > 1).any():
            nearby = block.X[outside & (excess <= _NEARBY)]
            low, high = nearby.min(axis=0, initial=np.inf), nearby.max(axis=0, initial=-np.inf)
            part = replace(part, n_outside=int(outside.sum()), low=low, high=high)
            if self.fallback is not None:
                others = NormalEquations(self.fallback, "float64", self.n_targets)
                part = replace(part, outside=others.update(others.zero(), block[outside]))
            block, angles = block[~outside], angles[~outside]
        if len(block):
            w = block.weights
            mean = block.y[0] + w @ (block.y - block.y[0]) / w.sum()
            centred = block.y - mean
            part = replace(
                part,
                weight=float(w.sum()),
                phasors=sum_modes(angles, w[:, None], part.phasors.shape)[0],
                mean=mean,
                squares=w @ centred**2,
                cross=sum_modes(angles, w[:, None] * centred, part.cross.shape[1:]),
            )
        return value + part

    def footprint(self) -> Footprint:
        modes, d = self.features.n_features, self.features.n_columns
        size = 16 * modes * (2**d + self.n_targets)
        fine_grid = 16 * 4**d * modes  # twice the modes in each column, oversampled twice
        own = Footprint(
            size,
            int(1.5 * fine_grid) + 6 * size,
            (1 + self.n_targets) * 6e-8 * 3 ** (d - 1),
            scratch_per_row=48 * d + 24 * self.n_targets + 64,
            batch_rows=2**20,  # each update pays for an FFT of the fine lattice
        )
        if self.fallback is None:
            return own
        others = NormalEquations(self.fallback, "float64", self.n_targets).footprint()
        # Few passes have a row outside, so room for its sums is kept, but they count as no traffic.
        return replace(own, scratch=own.scratch + others.scratch + 6 * others.value)
