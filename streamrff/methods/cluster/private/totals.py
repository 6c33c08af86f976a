"""The one vector of integers that a private pass gathers, and how far one row can move it."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrff.backends.cpu.exact import (
    LONGEST_PHASOR,
    PHASOR_LENGTH,
    find_flaws,
    round_to_levels,
    sum_rounded_phasors,
)
from streamrff.backends.cpu.lanes import by_panel
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.private.box import Box
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.sketch_map import SketchMap

# Squared lengths of a row's other terms, over that of its phasors. The count divides every phasor,
# so it must be surer than any. The moments only start and check the decoder.
COUNT_SHARE, POWERS_SHARE = 0.04, 0.08


class Parts(NamedTuple):
    """The totals, in order. A row that is flawed counts for the first such column only."""

    cosines: np.ndarray
    sines: np.ndarray
    rows: np.ndarray
    firsts: np.ndarray  # u
    seconds: np.ndarray  # 2 u^2 - 1, for the columns that are not indicators
    gaps: np.ndarray  # for each input column
    outside: np.ndarray  # likewise: beyond its bounds, or not among its categories


@dataclass(frozen=True)
class ClippedTotals(Statistic[np.ndarray]):
    """Of raw rows. Each adds integers that depend on it alone, no longer than ``sensitivity``.

    That holds for any design that is accepted here, as a site may have had it from a stranger.
    """

    encoding: Encoding
    map: SketchMap
    impute: bool  # or else leave out the rows that have a gap

    def __post_init__(self) -> None:
        if not (self._is_plain() and np.abs(self._panels).max() < 0.5):
            raise ValueError(
                "This design's bounds are unsound, or its bandwidth is too narrow for them. Make "
                "it again with streamrff.sketch_design."
            )

    @property
    def box(self) -> Box:
        assert self.map.box is not None
        return self.map.box

    @property
    def sensitivity(self) -> float:
        """In the Euclidean norm, for adding or removing one row."""
        squares = len(self.map.frequencies) * LONGEST_PHASOR**2 + 2 * PHASOR_LENGTH**2
        return math.sqrt(squares + self._count_unit**2 + self._n_powers * self._power_unit**2)

    def zero(self) -> np.ndarray:
        return np.zeros(sum(self._sizes), np.int64)

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        with np.errstate(all="ignore"):  # NumPy's warnings would tell of a row's values
            box, X = self.box, self.encoding.matrix(block.X, strict=False)
        flaws, gappy = find_flaws(X, box.low, box.high, box.indicators, self._starts)
        if gappy.any():
            X = np.where(np.isfinite(X), X, box.center) if self.impute else X[~gappy]
        levels, powers = round_to_levels(X, box.center, box.radius, box.steps, self._power_unit)
        phasors = sum_rounded_phasors(levels, self._panels)[:, : len(self.map.frequencies)]
        count, seconds = np.array([len(X) * self._count_unit]), powers[1, ~box.indicators]
        flaws *= PHASOR_LENGTH
        return value + np.concatenate([*phasors, count, powers[0], seconds, *flaws])

    def footprint(self) -> Footprint:
        (m, d), size = self.map.frequencies.shape, 8 * sum(self._sizes)
        scratch = 4 * m * (d + 64) + 32 * m * d + 6 * size
        return Footprint(size, scratch, 2e-11 * m * (d + 14) + 4e-9 * d, 40 * d + 48)

    def parts(self, totals: np.ndarray) -> Parts:
        return Parts(*np.split(totals, np.cumsum(self._sizes)[:-1]))

    def in_rows(self, noised: np.ndarray, budget: Budget) -> NoisedSums:
        """Totals that have their noise, in the units of one row."""
        parts = self.parts(noised)
        count = float(parts.rows[0]) / self._count_unit
        powers = np.tile(parts.firsts / self._power_unit, (2, 1))
        powers[1, ~self.box.indicators] = (parts.seconds / self._power_unit + count) / 2
        return NoisedSums(
            (parts.cosines + 1j * parts.sines) / PHASOR_LENGTH,
            np.full(3, count),
            powers,
            np.frombuffer(hashlib.sha256(noised.tobytes()).digest()[:8], "<u8").copy(),
            np.array([budget.deviation(self.sensitivity) / PHASOR_LENGTH]),
            budget.epsilon,
            budget.delta,
        )

    def _is_plain(self) -> bool:
        """Whether the columns are bounded numbers and indicators, as the sensitivity assumes."""
        box, encoding = self.box, self.encoding
        for rule in encoding.rules or ():
            if rule.is_coded or (rule.kind != "text" and rule.width != 1):
                return False
        return bool(
            not encoding.flagged
            and encoding.cells is None
            and encoding.n_inputs == len(self._starts) - 1
            and self._starts[-1] == encoding.n_columns
            and box.low.shape == box.high.shape == (encoding.n_columns,)
            and np.array_equal(box.indicators, encoding.indicators)
            and np.isfinite([box.center, box.radius]).all()
            and (box.radius > 0).all()
        )

    @cached_property
    def _starts(self) -> np.ndarray:
        """The first encoded column of each input column, and the end."""
        widths = [rule.width for rule in self.encoding.rules or ()]
        return np.cumsum([0, *widths]) if widths else np.arange(self.encoding.n_columns + 1)

    @cached_property
    def _sizes(self) -> list[int]:
        (m, d), inputs = self.map.frequencies.shape, len(self._starts) - 1
        return [m, m, 1, d, int(np.sum(~self.box.indicators)), inputs, inputs]

    @cached_property
    def _n_powers(self) -> int:
        """The most that a row has: two for a number, and one among a column's indicators."""
        return len(self._starts) - 1 + int(np.sum(~self.box.indicators))

    @cached_property
    def _count_unit(self) -> int:
        return math.ceil(PHASOR_LENGTH * math.sqrt(COUNT_SHARE * len(self.map.frequencies)))

    @cached_property
    def _power_unit(self) -> int:
        share = POWERS_SHARE * len(self.map.frequencies) / self._n_powers
        return math.ceil(PHASOR_LENGTH * math.sqrt(share))

    @cached_property
    def _panels(self) -> np.ndarray:
        """Turns for each step of u, ``by_panel``."""
        box, scale = self.box, self.map.metric.scaling.scale
        turns = box.snapped(self.map.frequencies * (box.radius / scale / math.tau)) / box.steps
        return by_panel(turns.T)
