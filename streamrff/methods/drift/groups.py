"""Sketches of groups of the rows. Their scatter shows the noise of the whole sketch."""

import itertools
from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.statistics.runs import (
    MOST_RUNS,
    Runs,
    Variation,
    neighbor_products,
    serial_inflation,
)
from streamrff.core.statistics.sketch import SketchSum
from streamrff.core.statistics.statistic import Footprint, Statistic

N_GROUPS = 32
_LONG_RUN = 32 * N_GROUPS  # rows: it is then quicker to sum each of its groups than to sum it twice
# Runs are joined until neighbours correlate less than this, and then once more, down to so many.
_CORRELATED, _FEWEST_RUNS = 0.1, 10
_AMPLE_RUNS = 64  # more add no power, and the bootstrap takes their square in time
_MARGIN = 0.5  # standard errors: enough for the level to hold on autoregressions of up to 0.999


@record
class Groups:
    """Of rows that are independent of the other groups'."""

    weights: np.ndarray  # (group,)
    sums: np.ndarray  # (group, frequency)


@record
class GroupSums:
    """The rows are grouped twice: at random, and in runs. Complex sums are pairs of floats."""

    at_random: np.ndarray  # for each random group, its weight and its sums
    runs: Runs

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(self.at_random + other.at_random, self.runs + other.runs)

    def independent(self, n_scales: int) -> Groups:
        """Runs, or for a sorted file random groups.

        Those of a series are joined, and then spread out by as much as they still share.
        """
        runs, widest = self.runs, slice(self.runs.values.shape[1] // n_scales)
        if (long := runs.long_enough()) is None or _is_sorted(long, long.values[:, widest]):
            filled = self.at_random[self.at_random[:, 0] > 0]
            return Groups(filled[:, 0], filled[:, 1:].copy().view(np.complex128))
        correlated, n_runs = False, len(runs.keys)
        while len(runs.keys) >= 2 * _FEWEST_RUNS:
            covariance, variance = neighbor_products(runs, runs.values[:, widest])
            was, correlated = correlated, covariance.sum() > _CORRELATED * variance.sum()
            if not (was or correlated):
                break
            runs = runs.halved()
        is_series = len(runs.keys) < n_runs
        runs = runs.halved() if len(runs.keys) > _AMPLE_RUNS else runs
        sums = runs.values.copy()
        if is_series:
            even = np.outer(runs.weights, sums.sum(axis=0) / runs.weights.sum())
            covariance, variance = np.reshape(neighbor_products(runs, sums), (2, n_scales, -1)).sum(
                2
            )
            factors = np.sqrt(serial_inflation(covariance, variance, len(sums), _MARGIN))
            sums = even + (sums - even) * np.repeat(factors, widest.stop)
        return Groups(runs.weights, sums.view(np.complex128))


def _is_sorted(runs: Runs, sums: np.ndarray) -> bool:
    # The squares of a cosine and its sine add up to one, and only sums over them are used.
    each = Variation.of(runs, sums, np.full(sums.shape[1], runs.weights.sum() / 2))
    total, within, between, local = (part.sum() for part in each[:4])
    return bool(Variation(total, within, between, local, each.n_runs).is_sorted)


@dataclass(frozen=True)
class GroupSketches(Statistic[GroupSums]):
    """Random groups come from a hash of the position. Dealing rows out in turn would make the
    groups of a sorted file too alike, and the noise too small."""

    features: FourierMap
    seed: int
    n_rows: int | None = None

    def zero(self) -> GroupSums:
        width = 2 * len(self.features.amplitudes)
        return GroupSums(np.zeros((N_GROUPS, 1 + width)), Runs.zero(MOST_RUNS, width, self.n_rows))

    def update(self, value: GroupSums, block: Block) -> GroupSums:
        groups = (scramble(block.position, self.seed) % np.uint64(N_GROUPS)).astype(np.uint8)
        weights, at_random, unassigned = block.weights, value.at_random.copy(), []

        def total(rows: np.ndarray) -> np.ndarray:
            return self.features.sum_phasors(block.X[rows], weights[rows], "float32").view(float)

        def assign(rows: np.ndarray) -> np.ndarray:
            rows, added = (
                rows[np.argsort(groups[rows], kind="stable")],
                np.zeros(at_random.shape[1] - 1),
            )
            at_random[:, 0] += np.bincount(groups[rows], weights[rows], N_GROUPS)
            ends = np.cumsum(np.bincount(groups[rows])).tolist()
            for group, (start, end) in enumerate(itertools.pairwise([0, *ends])):
                if end > start:
                    at_random[group, 1:] += (sums := total(rows[start:end]))
                    added += sums
            return added

        def of_run(rows: np.ndarray) -> np.ndarray:
            if len(rows) >= _LONG_RUN:
                return assign(rows)
            unassigned.append(rows)
            return total(rows)

        runs = value.runs.added(block, of_run)
        if unassigned:
            assign(np.concatenate(unassigned))
        return GroupSums(at_random, runs)

    def footprint(self) -> Footprint:
        one = SketchSum(self.features).footprint()
        size = (N_GROUPS + MOST_RUNS) * (one.value + 24)
        return Footprint(
            size, one.scratch + 4 * size, one.seconds_per_row, one.scratch_per_row + 80
        )
