"""Sums over runs of consecutive rows, and what they show of how the rows depend on each other.

The rows of a time series resemble their neighbours, so they count for fewer than they are. Those of
a sorted file do too, yet are independent. Second differences of the runs' means tell the two apart:
they take out the smooth trend or the few steps that sorting makes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.core.blocks import Block
from streamrff.core.records import record

MOST_RUNS = 128
# To judge dependence by. In shorter runs, noise of measurement hides a slow process beneath it.
_FEWEST_ROWS, _FEWEST_RUNS, _JUDGED_RUNS = 6, 5, 48
_MOST_CORRELATED = 0.98  # between runs: it covers a series as short as its memory
_ROUNDING = 1e-10  # of a mean square
_MEDIAN_SQUARE = 0.455  # of a standard normal
_SORTING_NOISE = 0.02  # of the variance: even a sorted column's quantiles wander a little


@record
class Runs:
    """A run is the rows that share position >> level. There are never more than ``most``."""

    most: int
    level: int
    keys: np.ndarray  # ascending
    sums: np.ndarray  # for each run: of w, of w^2, and of w times each value

    @classmethod
    def zero(cls, most: int, width: int, n_rows: int | None = None) -> "Runs":
        level = max(((n_rows or 1) - 1) // most, 0).bit_length()
        return cls(most, level, np.empty(0, np.uint64), np.empty((0, 2 + width)))

    @property
    def weights(self) -> np.ndarray:
        return self.sums[:, 0]

    @property
    def values(self) -> np.ndarray:
        return self.sums[:, 2:]

    def added(self, block: Block, total: Callable[[np.ndarray], np.ndarray]) -> "Runs":
        """``total`` gives the weighted sums of the values of some of the block's rows."""
        order, level = np.argsort(block.position, kind="stable"), self.level
        keys = block.position[order] >> np.uint64(level)
        while len(starts := np.flatnonzero(keys[1:] != keys[:-1]) + 1) >= self.most:
            keys, level = keys >> np.uint64(1), level + 1
        weight, starts = block.weights[order], np.r_[0, starts]
        sums = np.column_stack(
            [
                np.add.reduceat(weight, starts),
                np.add.reduceat(weight**2, starts),
                [total(rows) for rows in np.split(order, starts[1:])],
            ]
        )
        return self + Runs(self.most, level, keys[starts], sums)

    def __add__(self, other: "Runs") -> "Runs":
        level = max(self.level, other.level)
        keys = np.concatenate([one.keys >> np.uint64(level - one.level) for one in (self, other)])
        while len(np.unique(keys)) > self.most:
            keys, level = keys >> np.uint64(1), level + 1
        keys, which = np.unique(keys, return_inverse=True)
        parts = np.vstack([self.sums, other.sums])
        sums = cluster_sums(parts, np.ones(len(parts)), which, len(keys))[1]
        return Runs(self.most, level, keys, sums)

    def halved(self) -> "Runs":
        """With each two neighbours joined."""
        starts = np.arange(0, len(self.keys), 2)
        return Runs(self.most, self.level, self.keys[starts], np.add.reduceat(self.sums, starts))

    def long_enough(self) -> "Runs | None":
        """With enough rows in each to judge dependence by, if there are enough for that."""
        runs, (weight, squares) = self, self.sums[:, :2].sum(axis=0)
        while len(runs.keys) >= _FEWEST_RUNS:
            if len(runs.keys) <= min(_JUDGED_RUNS, weight**2 / squares / _FEWEST_ROWS):
                return runs
            runs = runs.halved()
        return None


class Variation(NamedTuple):
    """Estimates of each value's variance, which all agree for independent rows in any order."""

    total: np.ndarray
    within: np.ndarray  # runs
    between: np.ndarray  # from the runs' means
    local: np.ndarray  # from the second differences of those
    n_runs: int

    @classmethod
    def of(cls, runs: Runs, sums: np.ndarray, squares: np.ndarray) -> "Variation":
        """``sums`` has a row for each run; ``squares`` is the weighted sum of squares of all."""
        weight, noise = runs.weights[:, None], runs.sums[:, [1]] / runs.weights[:, None] ** 2
        means, mean = sums / weight, sums.sum(axis=0) / weight.sum()
        within = (squares - (weight * means**2).sum(axis=0)) / np.sum(weight * (1 - noise))
        bends = np.diff(means, 2, axis=0) ** 2 / (noise[:-2] + 4 * noise[1:-1] + noise[2:])
        return cls(
            squares / weight.sum() - mean**2,
            within,
            ((means - mean) ** 2 / noise).sum(axis=0) / (len(means) - 1),
            np.median(bends, axis=0) / _MEDIAN_SQUARE,
            len(means),
        )

    @property
    def is_ordered(self) -> np.ndarray:
        """The runs differ by more than chance, by three deviations of that."""
        return self.between > (1 + 3 * np.sqrt(2 / self.n_runs)) * self.total

    @property
    def is_sorted(self) -> np.ndarray:
        """Ordered, but with no more than independent rows' noise around the trend."""
        independent = (1 + 6 / np.sqrt(self.n_runs)) * (self.within + _SORTING_NOISE * self.total)
        return self.is_ordered & (self.local < np.minimum(independent, 0.6 * self.between))


def neighbor_products(runs: Runs, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value: the covariance of neighbouring runs' sums, and their variance."""
    centred = sums - runs.weights[:, None] * (sums.sum(axis=0) / runs.weights.sum())
    variance = (centred**2).sum(axis=0)
    # Centring alone gives each pair a correlation of -1 / runs.
    return (centred[1:] * centred[:-1]).sum(axis=0) + variance / len(sums), variance


def serial_inflation(
    covariance: np.ndarray, variance: np.ndarray, n_runs: int, margin: float
) -> np.ndarray:
    """The variance of the runs' mean, over what their scatter suggests.

    They are taken as an autoregression of order one. Its coefficient is corrected for bias
    (Marriott and Pope 1954), and raised by ``margin`` times its standard error.
    """
    rho = covariance / np.maximum(variance, 1e-300) * (1 + 4 / n_runs) + margin / np.sqrt(n_runs)
    rho, lags = np.clip(rho, 0, _MOST_CORRELATED), np.arange(1, n_runs)
    shared = (1 + 2 * rho[:, None] ** lags @ (1 - lags / n_runs)) / n_runs
    return (n_runs - 1) * shared / (1 - shared)


def design_effects(runs: Runs) -> np.ndarray:
    """For values followed by their squares: how many rows count as one, for a mean."""
    if (long := runs.long_enough()) is None:
        return np.ones(runs.values.shape[1] // 2)
    sums, squares = np.split(long.values, 2, axis=1)
    found = Variation.of(long, sums, squares.sum(axis=0))
    # A whole standard error, as the columns' tests look far into their tails.
    inflation = serial_inflation(*neighbor_products(long, sums), found.n_runs, 1.0)
    effects = found.between / np.maximum(found.total, 1e-300) * inflation
    varies = found.total * runs.weights.sum() > _ROUNDING * squares.sum(axis=0)
    return np.where(varies & found.is_ordered & ~found.is_sorted, effects, 1.0)
