"""Taking rows out of a ridge model's totals, and changing their weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.statistics.arithmetic import (
    NotPartError,
    require_scatter,
    scaled,
    unpool_means,
    without,
)
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.ridge.cells.sums import CellTotals
from streamrff.methods.ridge.classes import class_indices
from streamrff.methods.ridge.scorecards import ValidatedRows
from streamrff.methods.ridge.solvers.newton_sums import NewtonTotals
from streamrff.methods.ridge.solvers.toeplitz import LatticeSums
from streamrff.methods.ridge.sums import RidgeTotals

# Squares that were this many times what is left of them have lost the rest's digits: in float32,
# and in float64.
_SWAMPED = 1e8, 1e13


def ridge_without(whole: RidgeTotals, part: RidgeTotals) -> RidgeTotals:
    """``whole`` is of a solved model, and so has no sample to take the rows out of."""
    assert whole.past is not None
    if whole.classes is not None and part.classes is not None:
        if (class_indices(part.classes, whole.classes) < 0).any():
            raise NotPartError("they have a class that it lacks")
        part = part.with_classes(whole.classes)
    targets = whole.targets and part.targets and without(whole.targets, part.targets)
    equations = without(whole.equations, part.equations)
    if whole.targets and targets:
        single = isinstance(equations, NewtonTotals) or getattr(equations, "noise", 0) > 0
        if (whole.targets.squares > _SWAMPED[not single] * targets.squares).any():
            raise ValueError(
                "These targets are so large that rounding has spoilt the sums of the others, so "
                "they cannot be subtracted. Go back to the model before them, or fit again."
            )
    if isinstance(equations, Scatter):
        require_scatter(equations, whole.equations)
    weight, n_rows = whole.weight - part.weight, whole.n_rows - part.n_rows
    squared = np.clip(whole.weight_squared - part.weight_squared, weight**2 / n_rows, weight**2)
    theirs = {card.digest for card in part.past.cards} if part.past else set()
    cards = tuple(card for card in whole.past.cards if card.digest not in theirs)
    past = ValidatedRows(n_rows, weight, cards or whole.past.cards)
    return RidgeTotals(
        equations, None, whole.sample, weight, float(squared), whole.classes, targets, past
    )


@scaled.register
def _(value: ValidatedRows, factor: float) -> ValidatedRows:
    cards = tuple(replace(card, weight=factor * card.weight) for card in value.cards)
    return ValidatedRows(value.n_rows, factor * value.weight, cards)


@scaled.register
def _(value: RidgeTotals, factor: float) -> RidgeTotals:
    names = "equations", "linear", "sample", "targets", "past"
    sums = {name: scaled(getattr(value, name), factor) for name in names}
    weights: Any = {
        "weight": factor * value.weight,
        "weight_squared": factor**2 * value.weight_squared,
    }
    return replace(value, **sums, **weights)


@scaled.register
def _(value: NewtonTotals, factor: float) -> NewtonTotals:
    unseen = scaled(value.unseen, factor**2)
    if (rows := unseen.kept) is not None:
        unseen = replace(
            unseen, kept=replace(rows, y=np.c_[rows.y[:, :-1], factor**2 * rows.y[:, -1]])
        )
    cells = value.cells and CellTotals(
        tuple(np.float32(factor) * sums for sums in value.cells.sums), value.cells.counts
    )
    sums = scaled(value.hessian, factor), factor * value.gradient, factor * value.sums
    return NewtonTotals(*sums, unseen, value.fill, cells)


@without.register
def _(whole: NewtonTotals, part: NewtonTotals) -> NewtonTotals:
    cells = None
    if whole.cells and part.cells:
        cells = CellTotals(
            tuple(map(np.subtract, whole.cells.sums, part.cells.sums)),
            tuple(map(np.subtract, whole.cells.counts, part.cells.counts)),
        ).without_small_cells()
    sums = (
        without(whole.hessian, part.hessian),
        whole.gradient - part.gradient,
        whole.sums - part.sums,
    )
    return NewtonTotals(*sums, whole.unseen, whole.fill, cells)


@scaled.register
def _(value: LatticeSums, factor: float) -> LatticeSums:
    sums = {n: factor * getattr(value, n) for n in ("weight", "phasors", "squares", "cross")}
    return replace(value, outside=scaled(value.outside, factor), **sums)


@without.register
def _(whole: LatticeSums, part: LatticeSums) -> LatticeSums:
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    phasors, outside = whole.phasors - part.phasors, whole.outside
    if np.abs(phasors).max() > weight + 1e-5 * whole.weight:
        raise NotPartError("no set of rows has the sums that would be left")
    moved = (s.cross + np.multiply.outer(s.mean - mean, s.inner_phasors) for s in (whole, part))
    n_outside = max(0, whole.n_outside - part.n_outside)
    if outside and part.outside:
        outside = without(outside, part.outside) if n_outside else None
    squares = np.maximum(whole.squares - part.squares - spread**2, 0)
    sums = weight, phasors, mean, squares, np.subtract(*moved)
    return LatticeSums(*sums, n_outside, whole.low, whole.high, outside)
