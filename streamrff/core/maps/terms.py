"""The terms of a learnt phase: which rows of its table each column's value stands for."""

from collections.abc import Sequence

import numpy as np

from streamrff.backends.cpu.phases import place_among
from streamrff.backends.network import RANK
from streamrff.core.records import record

DAYS_A_YEAR = 365.2425
# What a timestamp, in days since a Thursday, brings beside itself.
CYCLES = {
    "hour": lambda days: np.rint(days % 1 * 86_400) % 86_400 / 3600,
    "weekday": lambda days: np.floor(days + 3 + 1e-8) % 7,
    "season": lambda days: days % DAYS_A_YEAR,
}


@record
class ColumnTerm:
    """A number's term is linear between its knots and level beyond them, with a last row for gaps.
    A category has a row of its own, or an embedding that weighs ``RANK`` shared rows.
    """

    column: int
    kind: str  # "number", one of CYCLES, "category" or "embedded"
    knots: np.ndarray  # empty for categories
    n_levels: int  # knots or categories, and one for a gap or any other category
    pinned: int = -1  # the knot whose row is all zeros, which spares sparse columns their work
    flag: int = -1  # the column that marks its gaps
    n_rare: int = 0  # further categories, known but of so few rows that they share the last level

    @property
    def n_rows(self) -> int:
        return RANK if self.kind == "embedded" else self.n_levels

    def values(self, X: np.ndarray) -> np.ndarray:
        """With NaN for gaps."""
        values = X[:, self.column].astype(np.float64)
        values = CYCLES[self.kind](values) if self.kind in CYCLES else values
        return values if self.flag < 0 else np.where(X[:, self.flag] > 0, np.nan, values)


def knot_coordinates(terms: Sequence[ColumnTerm], X: np.ndarray) -> np.ndarray:
    """For each row and term: its code, or its fractional index among the knots."""
    coords = np.empty((len(terms), len(X)), np.float32)
    for term, out in zip(terms, coords, strict=True):
        if len(term.knots):
            place_among(term.values(X), term.knots, out)
        else:
            out[:] = X[:, term.column].clip(0, term.n_levels - 1)
    return np.ascontiguousarray(coords.T)


def lay_out(terms: Sequence[ColumnTerm]) -> np.ndarray:
    """The ``terms`` of ``backends/cpu/phases.py``. Embedded terms come last."""
    firsts = np.cumsum([0, *(term.n_rows for term in terms)])
    codes = np.cumsum([0, *(term.n_levels * (term.kind == "embedded") for term in terms)])
    return np.array(
        [
            (first, term.pinned, len(term.knots), start if term.kind == "embedded" else -1)
            for term, first, start in zip(terms, firsts, codes, strict=False)
        ],
        np.int64,
    )
