"""The pass of a Newton step: the gradient over every row, and the Gram matrix over a few."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.sample import RowSample, Sample
from streamrff.core.statistics.scatter import NormalEquations, Scatter
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.losses import LOSSES, Loss, mean_of
from streamrff.methods.ridge.solvers.gradients import sweep

# Random projections that estimate each row's leverage.
PROBES = 3
# They are so few that this share of the chances is spread evenly.
_EVEN_SHARE = 0.3
# Rows outside the Gram matrix that are kept to check the step on, and the values they may hold.
_CHECK_ROWS, _CHECK_VALUES = 1024, 2**19
# Few rows of a batch reach the Gram matrix, and each flush of it has a fixed cost.
_BATCH_ROWS = 2**17
# A row of a late class has this curvature, and aims this far above the highest score.
_LATE_CURVATURE, _LATE_MARGIN = 0.5, 3.0


@record
class WarmStart:
    """The model that the residuals are taken from: z @ coef + intercept + base(x)."""

    coef: np.ndarray  # (features, targets)
    intercept: np.ndarray
    probes: np.ndarray  # (features + 1, PROBES): the mean of |[z, 1] @ probes|^2 is about 1
    mass: float  # the mean of a row's weight times its curvature
    n_rows: int  # that it was fitted to
    loss: Loss = LOSSES["squared"]
    classes: np.ndarray | None = None
    alpha: float | None = None  # the penalty that suited the sample
    # The penalty pulls towards this model, not towards 0: its features were learnt with it.
    is_prior: bool = False
    base: Any = None  # a function of rows that the step leaves as it is
    # Its residuals dwarf float32's rounding of its scores, so only a Gram matrix can need float64.
    is_noisy: bool = False

    def indices_in(self, classes: np.ndarray | None) -> np.ndarray:
        if classes is None or self.classes is None:
            return np.arange(len(self.intercept))
        return np.searchsorted(classes, self.classes)

    def with_classes(self, classes: np.ndarray | None) -> "WarmStart":
        """With a constant score for each class that it lacks."""
        if classes is None or self.classes is None or len(classes) == len(self.classes):
            return self
        indices = self.indices_in(classes)
        coef = np.zeros((len(self.coef), len(classes)))
        intercept = np.full(len(classes), self.loss.late_score)
        coef[:, indices], intercept[indices] = self.coef, self.intercept
        base = self.base and self.base.with_targets(indices, len(classes))
        return replace(self, coef=coef, intercept=intercept, classes=classes, base=base)

    def settled(self) -> "WarmStart":
        """Once the held rows have validated it, they count in its random effects too."""
        final = self.base.final if isinstance(self.base, RandomEffects) else None
        return self if final is None else replace(self, base=final)

    def offset(self, X: np.ndarray) -> np.ndarray:
        """The scores' part that is not of the features."""
        return self.intercept + (np.zeros((len(X), 1)) if self.base is None else self.base(X))

    def scores(self, features: FeatureMap, X: np.ndarray) -> np.ndarray:
        return features.project(X, self.coef) + self.offset(X)


@record
class NewtonTotals:
    """With s the start's scores, r the residuals and h the curvature, the working target is
    s + r / h. Sums of s are taken from few rows, and those of r from all, so the totals of
    different starts still add. Under a prior, s counts as 0.
    """

    hessian: Scatter  # of [z, s], with weights w h over the row's chance to be in it
    gradient: np.ndarray  # (targets, features): the sum of w r z
    sums: np.ndarray  # (targets, 3): of w r, w r s and w r^2 / h
    unseen: Sample  # of the other rows, with y = [s, (w h)^2 / chance], by their likely effect
    fill: float  # s of a class that the start lacked
    cells: Any = None  # the sums of the local models
    expected: float = 0.0  # under a log link, the sum of w exp(s)

    def equations(self) -> Equations:
        """Normal equations whose solution is the Newton step's end."""
        own, (total, with_scores, squares) = Equations.of(self.hessian), self.sums.T
        cross = own.cross + self.gradient.T - np.outer(own.z_mean, total)
        squares = squares + own.squares + 2 * (with_scores - own.y_mean * total)
        y_mean = own.y_mean + total / own.weight
        return replace(own, cross=cross, squares=squares - total**2 / own.weight, y_mean=y_mean)

    def with_targets(self, indices: np.ndarray, count: int, fill: float) -> "NewtonTotals":
        gradient, sums = np.zeros((count, self.gradient.shape[1])), np.zeros((count, 3))
        gradient[indices], sums[indices], unseen = self.gradient, self.sums, self.unseen
        if unseen.kept is not None:
            y = np.full((len(unseen.kept), count + 1), self.fill)
            y[:, np.append(indices, count)] = unseen.kept.y
            unseen = replace(unseen, kept=replace(unseen.kept, y=y))
        hessian = self.hessian.with_targets(indices, count, self.fill)
        cells = self.cells and self.cells.with_targets(indices, count)
        return NewtonTotals(hessian, gradient, sums, unseen, self.fill, cells)

    def __add__(self, other: "NewtonTotals") -> "NewtonTotals":
        return NewtonTotals(
            self.hessian + other.hessian,
            self.gradient + other.gradient,
            self.sums + other.sums,
            self.unseen + other.unseen,
            self.fill,
            self.cells and other.cells and self.cells + other.cells,
            self.expected + other.expected,
        )


@dataclass(frozen=True)
class NewtonSums(Statistic[NewtonTotals]):
    """A row's chance to be in the Gram matrix is ``share`` if it is typical, and grows with its
    weight, its curvature and its leverage: so a region that the sample missed is summed in full.
    """

    features: FeatureMap
    precision: str
    start: WarmStart
    share: float
    seed: int  # that of the validation rows, whose low hashes then put them in the Gram matrix
    cells: Any = None
    late: tuple[int, ...] = ()  # the columns of classes that the start has not seen

    @property
    def _gram(self) -> NormalEquations:
        return NormalEquations(self.features, self.precision, len(self.start.intercept))

    @property
    def _unseen(self) -> RowSample:
        size = int(np.clip(_CHECK_VALUES // self.features.n_columns, 64, _CHECK_ROWS))
        return RowSample(size, self.seed + 2, self.features.n_columns + len(self.start.intercept))

    def for_classes(self, classes: np.ndarray) -> "NewtonSums":
        late = np.flatnonzero(~np.isin(classes, np.asarray(self.start.classes)))
        cells = self.cells and self.cells.with_targets(self.start.indices_in(classes), len(classes))
        start = self.start.with_classes(classes)
        return replace(self, start=start, cells=cells, late=tuple(late.tolist()))

    def zero(self) -> NewtonTotals:
        start, count = self.start, len(self.start.intercept)
        fill = 0.0 if start.is_prior else start.loss.late_score
        sums = np.zeros((count, self.features.n_features)), np.zeros((count, 3))
        cells = self.cells and self.cells.zero()
        return NewtonTotals(self._gram.zero(), *sums, self._unseen.zero(), fill, cells)

    def update(self, value: NewtonTotals, block: Block) -> NewtonTotals:
        start, weight = self.start, block.weights
        start.loss.check(block)
        scores, leverage, gradient = self._sweep(block)
        residual, curvature = self._slopes(scores, block.y)
        cells = self.cells and self.cells.update(value.cells, block, scores)
        expected = value.expected + (weight @ mean_of(scores[:, 0]) if start.loss.is_log else 0.0)
        scores = np.zeros_like(scores) if start.is_prior else scores
        weighted, mass = weight[:, None] * residual, weight * curvature
        products = (scores, residual / curvature[:, None])
        sums = np.c_[
            weighted.sum(axis=0), *(np.einsum("ij,ij->j", weighted, by) for by in products)
        ]

        leverage = _EVEN_SHARE + (1 - _EVEN_SHARE) * leverage
        chance = np.minimum(1.0, self.share / start.mass * mass * leverage)
        kept = uniform_hash(block.position, self.seed) < chance
        rows = Block(block.X, scores, mass / chance, block.position)[np.flatnonzero(kept)]
        hessian = self._gram.update(value.hessian, rows) if len(rows) else value.hessian
        unseen = value.unseen
        if len(rows) < len(block):
            effect = mass * (mass / chance)
            priority = np.where(kept, 0.0, effect * leverage**2)
            others = Block(block.X, np.c_[scores, effect], priority, block.position)
            unseen = self._unseen.update(unseen, others[np.flatnonzero(priority)])
        gradient, sums = value.gradient + gradient, value.sums + sums
        return NewtonTotals(hessian, gradient, sums, unseen, value.fill, cells, float(expected))

    def footprint(self) -> Footprint:
        gram, count = self._gram.footprint(), len(self.start.intercept)
        own = (
            self.features.seconds_per_row(self.precision) + self.features.n_features * count * 1e-10
        )
        total = self._unseen.footprint() + Footprint(
            gram.value + 8 * count * self.features.n_features,
            gram.scratch,
            own + min(1.0, self.share) * gram.seconds_per_row,
            scratch_per_row=20 * self.features.n_columns + 64 * count + 160,
            batch_rows=_BATCH_ROWS,
        )
        return total + self.cells.footprint() if self.cells else total

    def _slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss = self.start.loss
        residual, curvature = loss.slopes(scores, Y)
        # From a probability near 0 one step cannot go far, so a late class is told where to end.
        for column in self.late if loss.has_link else ():
            rows = Y[:, column] > 0
            rise = scores[rows].max(axis=1) + _LATE_MARGIN - scores[rows, column]
            residual[rows, column], curvature[rows] = _LATE_CURVATURE * rise, _LATE_CURVATURE
        return residual, curvature

    def _sweep(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores, the leverages, and the sum of w r z."""
        start, count = self.start, len(self.start.intercept)
        basis, offset = np.hstack([start.coef, start.probes[:-1]]), start.offset(block.X)
        precision = "float32" if start.is_noisy else self.precision
        slopes = None if count == 1 and start.loss.is_quadratic else self._slopes
        values, gradient = sweep(self.features, precision, block, basis, offset, slopes)
        probed = values[:, count:] + start.probes[-1]
        return values[:, :count] + offset, np.einsum("ij,ij->i", probed, probed), gradient
