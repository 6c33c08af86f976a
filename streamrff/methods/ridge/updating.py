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
from streamrff.core.statistics.sample import Sample
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.ridge.cells.sums import CellTotals
from streamrff.methods.ridge.classes import class_places
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.matching import Matches, sample_without
from streamrff.methods.ridge.residuals import NewtonTotals, Start
from streamrff.methods.ridge.solvers.toeplitz import LatticeSums
from streamrff.methods.ridge.sums import RidgeTotals

# Squares that were this many times what is left of them have lost the rest's digits: in float32,
# and in float64.
_SWAMPED = 1e8, 1e13


def is_swamped(whole: RidgeTotals, rest: RidgeTotals) -> bool:
    if whole.targets is None or rest.targets is None:
        return False
    single = isinstance(rest.equations, NewtonTotals) or getattr(rest.equations, "noise", 0) > 0
    return bool((whole.targets.squares > _SWAMPED[not single] * rest.targets.squares).any())


def sampled_values(totals: RidgeTotals) -> Matches:
    assert totals.sample.kept is not None
    return Matches.of(totals.sample.kept, totals.classes)


def with_displaced(totals: RidgeTotals, rows: list[Sample]) -> RidgeTotals:
    """With a sample that is too long, until those that displaced these rows are taken out."""
    longer = sum(rows, replace(totals.sample, size=2**62))
    return replace(totals, sample=replace(longer, size=totals.sample.size))


def ridge_without(
    design: RidgeDesign, whole: RidgeTotals, part: RidgeTotals, counts: np.ndarray | None
) -> RidgeTotals:
    """``counts`` are of ``sampled_values(whole)`` in all the part's rows, if they were read."""
    if whole.classes is not None and part.classes is not None:
        if (class_places(part.classes, whole.classes) < 0).any():
            raise NotPartError("they have a class that it lacks")
        part = part.with_classes(whole.classes)
    matches, all_counted = sampled_values(whole), counts is not None or part.sample.complete
    if counts is None:
        assert part.sample.kept is not None
        counts = matches.update(matches.zero(), part.sample.kept)
    sample = sample_without(
        whole.sample, part.sample.n_seen, matches, counts, all_counted=all_counted
    )
    sample += Sample(sample.size)  # cuts it to its size
    targets = whole.targets and part.targets and without(whole.targets, part.targets)
    equations = without(whole.equations, part.equations)
    if isinstance(equations, Scatter):
        require_scatter(equations, whole.equations)
    elif isinstance(equations, NewtonTotals):
        start = design.solver.start.with_classes(whole.classes)  # type: ignore[attr-defined]
        equations = replace(equations, thinned=_convex(equations.thinned, start))
    linear = whole.linear and part.linear and without(whole.linear, part.linear)
    if linear and whole.linear:
        require_scatter(linear, whole.linear)
    weight = whole.weight - part.weight
    squared = np.clip(
        whole.weight_squared - part.weight_squared, weight**2 / sample.n_seen, weight**2
    )
    return RidgeTotals(equations, linear, sample, weight, float(squared), whole.classes, targets)


@scaled.register
def _(value: RidgeTotals, factor: float) -> RidgeTotals:
    sums = {
        n: scaled(getattr(value, n), factor) for n in ("equations", "linear", "sample", "targets")
    }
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
        tuple(np.float32(factor) * sums for sums in value.cells.sums)
    )
    sums = scaled(value.thinned, factor), factor * value.gradient, factor * value.sums
    return NewtonTotals(*sums, unseen, value.fill, cells)


@without.register
def _(whole: NewtonTotals, part: NewtonTotals) -> NewtonTotals:
    cells = None
    if whole.cells and part.cells:
        cells = CellTotals(tuple(map(np.subtract, whole.cells.sums, part.cells.sums)))
    sums = (
        without(whole.thinned, part.thinned),
        whole.gradient - part.gradient,
        whole.sums - part.sums,
    )
    return NewtonTotals(*sums, _unseen_without(whole.unseen, part.unseen), whole.fill, cells)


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


def _unseen_without(whole: Sample, part: Sample) -> Sample:
    """Rows that both left out of the Gram matrix go. The others still tell of its error."""
    if whole.kept is None or whole.keys is None or part.kept is None:
        return whole
    theirs = {
        (p, row.tobytes())
        for p, row in zip(part.kept.position, part.kept.X.astype(float), strict=True)
    }
    ours = zip(whole.kept.position, whole.kept.X.astype(float), strict=True)
    kept = np.flatnonzero([(position, row.tobytes()) not in theirs for position, row in ours])
    if len(kept) == len(whole.keys) or not len(kept):
        return whole if len(kept) else Sample(whole.size)
    n_seen = len(kept) if whole.complete else max(whole.n_seen - part.n_seen, whole.size + 1)
    return Sample(whole.size, whole.kept[kept], whole.keys[kept], n_seen)


def _convex(thinned: Scatter, start: Start) -> Scatter:
    """Two thinnings of the same rows differ, which can leave a curvature below zero.

    It is reflected, as by rows that the start fits exactly, so the step is short there.
    """
    values, vectors = np.linalg.eigh(thinned.gram())
    if not (negative := values < -thinned.noise).any():
        return thinned
    rows = (vectors[:, negative] * np.sqrt(-2 * values[negative])).T
    rows = np.hstack([rows, rows @ start.coef * (not start.is_prior)])
    return replace(
        thinned, packed=thinned.packed + (rows.T @ rows)[np.tri(rows.shape[1], dtype=bool)]
    )
