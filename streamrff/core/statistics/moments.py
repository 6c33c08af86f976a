"""Exact counts and column moments, gathered in every pass."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic


@record
class Moments:
    n_samples: int  # a Python integer, so it never overflows
    weight: float
    weight_squared: float
    mean: np.ndarray
    squares: np.ndarray  # sum of w (x - mean)^2
    low: np.ndarray
    high: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.squares / self.weight

    @property
    def effective_rows(self) -> float:
        """As many equally weighted rows would have the same sampling noise."""
        return self.weight**2 / self.weight_squared

    @property
    def degrees_of_freedom(self) -> float:
        """The unbiased divisor of a covariance: n - 1 without weights."""
        return self.weight - self.weight_squared / self.weight

    def __add__(self, other: "Moments") -> "Moments":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        return Moments(
            self.n_samples + other.n_samples,
            self.weight + other.weight,
            self.weight_squared + other.weight_squared,
            mean,
            self.squares + other.squares + spread**2,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


def pool_means(
    weight: float, mean: np.ndarray, other_weight: float, other_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pooled mean, and the vector v whose v v' the pooled scatter gains (Chan's formula)."""
    if weight < other_weight:  # step from the heavier side, which loses fewer digits
        return pool_means(other_weight, other_mean, weight, mean)
    share = other_weight / (weight + other_weight) if other_weight else 0.0
    step = other_mean - mean
    return mean + share * step, np.sqrt(weight * share) * step


@dataclass(frozen=True)
class ColumnMoments(Statistic[Moments]):
    n_columns: int

    def zero(self) -> Moments:
        zeros, infinite = np.zeros(self.n_columns), np.full(self.n_columns, np.inf)
        return Moments(0, 0.0, 0.0, zeros, zeros, infinite, -infinite)

    def update(self, value: Moments, block: Block) -> Moments:
        w = block.weights
        columns = active().column_moments(block.X, w)
        return value + Moments(len(w), float(w.sum()), float(w @ w), *columns)

    def footprint(self) -> Footprint:
        d = self.n_columns
        return Footprint(32 * d, 160 * d, 1e-9 * d, scratch_per_row=8)
