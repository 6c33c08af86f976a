"""The solver for more features than a Gram matrix can hold: a pass for each step."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot, uniform_hash
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.notices import NotConvergedWarning
from streamrff.core.records import record
from streamrff.core.statistics.scatter import NormalEquations, most_features
from streamrff.core.statistics.statistic import PlanError, Statistic, format_bytes
from streamrff.methods.method import Extent, SolveContext
from streamrff.methods.ridge.design import SMALL_ROWS, RidgeDesign, Solver
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.problem import Fit, Problem, Solution
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.solvers.gradients import LossGradient
from streamrff.methods.ridge.solvers.iteration import Linear, Stop, minimise, solve_linear
from streamrff.methods.ridge.solvers.preconditioners import (
    ROWS_PER_COLUMN,
    GramColumns,
    Preconditioner,
)
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.validation import assess, coded, pose
from streamrff.methods.sample import LargeSample

_FEWEST_COLUMNS, MOST_COLUMNS = 128, 4096
# The large sample stands in for the rows between passes. It has between these many rows for each
# feature, at most this share of all the rows, and at most this many values.
_START_ROWS, _START_SHARE, _MOST_VALUES = (8, 24), 0.25, 2**25
_MOST_PASSES = 300
# The default tol: without a sample; with one, whose Hessian tells how far the objective can still
# fall; and where a pass costs this many features of rows, as the last digits then take minutes.
_TOLERANCE, _SAMPLED_TOLERANCES, _COSTLY = 2e-4, (2e-5, 1e-3), 1e10
# For the solution on the sample, and for each solve with its Hessian.
_FIRST, _INNER = Stop(2e-3, 100), Stop(0.02, 100)
# The models that leave the validation rows out only give a score, and stop this much sooner. Those
# rows are left out together, so they may have only this share of the weight.
_SCORING_SLACK, _MOST_LEFT_OUT = 25.0, 0.1


def start_rows(size: int, n_rows: int, at_hand: float = np.inf) -> int:
    count = int(min(_START_ROWS[1] * size, _START_SHARE * n_rows, at_hand))
    return count if count >= _START_ROWS[0] * size else 0


@record
class ConjugateGradients(Solver):
    """Preconditioned by the Gram matrix of some rows or, if that is too large, by some columns."""

    name: ClassVar[str] = "cg"
    mergeable: ClassVar[bool] = False
    has_deviation: ClassVar[bool] = False

    rate: float  # a row's chance, over its weight, to be in the preconditioner
    shift: np.ndarray | None = None  # the features' mean,
    chosen: np.ndarray | None = None  # and the columns
    rows: Block | None = None  # of the large sample, until the solve has used them
    expects_rows: bool = False  # before the sample is drawn, which is all that ``plan`` sees

    @property
    def identity(self) -> Any:
        return replace(self, rows=None)

    def passes(self) -> int:
        return 4 if self.expects_rows or self.rows else 12

    def redact(self, equations: Any) -> None:
        """They only preconditioned the solve, and can be as large as a Gram matrix."""
        return

    @classmethod
    def of(cls, features: FeatureMap, pilot: Pilot, seed: int) -> "ConjugateGradients":
        size, room = features.n_features, _MOST_VALUES / features.n_columns
        expects = pilot.repeatable and start_rows(size, pilot.n_rows, room) > 0
        if size + pilot.y.shape[1] <= min(most_features(pilot.memory), 3 * MOST_COLUMNS):
            rate = max(ROWS_PER_COLUMN * size, SMALL_ROWS) / pilot.total_weight
            return cls(rate, expects_rows=expects)
        tiles = GramColumns(features, np.empty(0), np.empty(0)).footprint().scratch
        rank = min(MOST_COLUMNS, size, (pilot.memory - tiles - 2**25) // (4 * 4 * size))
        if rank < min(size, _FEWEST_COLUMNS):
            needed = tiles + 2**25 + 16 * size * _FEWEST_COLUMNS
            raise PlanError(
                f"n_features={size:,} needs {format_bytes(needed)} of memory for each task even "
                f"with solver='cg', and the plan allows {format_bytes(pilot.memory)}. "
                f"n_features={int(0.45 * size * pilot.memory / needed) * 2} would fit."
            )
        some = pilot.X[:: 1 + len(pilot.X) // 1024], pilot.weight[:: 1 + len(pilot.X) // 1024]
        parts = zip(*(np.array_split(values, 16) for values in some), strict=True)
        shift = sum(weight @ features(X) for X, weight in parts) / some[1].sum()
        chosen = np.sort(np.random.default_rng(seed).choice(size, rank, replace=False))
        rate = max(ROWS_PER_COLUMN * rank, SMALL_ROWS) / pilot.total_weight
        return cls(rate, shift, chosen, expects_rows=expects)

    def begin(self, design: RidgeDesign, sample: LargeSample, settings: RidgeSettings) -> Solver:
        room = min(len(sample), _MOST_VALUES / design.features.n_columns)
        count = start_rows(design.features.n_features, sample.n_rows, room)
        return replace(self, rows=sample.rows(count) if count else None, expects_rows=False)

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        if self.expects_rows or self.rows:  # the sample will give the preconditioner
            nothing = GramColumns(design.features, np.empty(0), np.empty(0, np.intp))
            return design.sums(nothing, precision, 0.0)
        return design.sums(self._gram(design, precision, design.n_targets), precision, self.rate)

    def solve(self, context: SolveContext, settings: RidgeSettings) -> Solution:
        """Each target has a twin that leaves the validation rows out, and rides on its passes."""
        design, totals = context.design, context.summary.values["ridge"]
        context.design, count = replace(design, solver=replace(self, rows=None)), totals.n_targets
        problem = pose(settings, design, totals)
        is_light = np.cumsum(problem.validation_rows.weights) <= _MOST_LEFT_OUT * totals.weight
        problem = problem.on(np.flatnonzero(is_light))
        held = problem.validation_rows
        alpha = np.full(count, problem.guess) if problem.alpha is None else problem.alpha
        alphas, some = np.tile(alpha, 2)[:, None], coded(totals.sample.rows(), totals)
        x = np.zeros((2 * count, design.features.n_features + 1))
        x[:, -1] = np.tile(problem.loss.constant(some.y, some.weights), 2) * problem.intercept
        precision = design.precision if settings.precision == "auto" else settings.precision
        gradient = LossGradient(design.features, precision, problem.loss, x)

        def in_a_pass(own: LossGradient) -> np.ndarray:
            sums = context.run_pass(replace(own, coding=design.coding, classes=totals.classes))
            twins = replace(own, models=own.models[count:])
            left_out = twins.update(twins.zero(), held) if held.weights.any() else twins.zero()
            return sums - np.r_[0 * left_out, left_out]

        rows = self._sample(design, totals) if context.workers else None
        rough = self._preconditioner(context, precision, rows, problem, float(alpha.min()))
        precondition: Linear = rough
        tolerance = _TOLERANCE
        if rows is not None:
            x, precondition = _on_sample(gradient, alphas, rough, rows, context.workers)
            tolerance = _SAMPLED_TOLERANCES[bool(problem.rows * x.shape[1] >= _COSTLY)]
        limits = (settings.tol or tolerance) * np.repeat([[1.0], [_SCORING_SLACK]], count, axis=0)
        stop, objective = (
            Stop(limits, _MOST_PASSES, bool(rows)),
            gradient.objective(in_a_pass, alphas),
        )
        x, has_converged, _ = minimise(objective, precondition, x, stop, is_quadratic=True)
        if not has_converged:
            message = (
                f"Conjugate gradients had not converged after {_MOST_PASSES} passes. Raise alpha "
                f"(now {alpha.min():.3g}) or the memory limit, or use fewer features."
            )
            context.notes.append(NotConvergedWarning(message))

        coef = np.ascontiguousarray(x[:, :-1].T)
        fitted, left_out = np.hsplit(design.features.project(held.X, coef) + x[:, -1], 2)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(coef)))
        unused = rough.alpha * np.vdot(probes, rough.apply(probes)) / len(probes)
        used = np.full(count, np.clip(len(coef) - unused, 0, problem.rows))
        fit = Fit(coef[:, :count].copy(), x[:count, -1], alpha, used, fitted, left_out, 0 * held.y)
        return assess(fit, problem, totals)

    def _gram(self, design: RidgeDesign, precision: str, n_targets: int) -> Statistic[Any]:
        if self.shift is None or self.chosen is None:
            return NormalEquations(design.features, precision, n_targets)
        return GramColumns(design.features, self.shift, self.chosen)

    def _sample(self, design: RidgeDesign, totals: RidgeTotals) -> Block | None:
        """With coded targets, and weighted to stand for all the rows."""
        rows = design.coded_like(self.rows, totals.classes)
        return rows and replace(rows, weight=rows.weights * (totals.weight / rows.weights.sum()))

    def _preconditioner(
        self, context: Any, precision: str, rows: Block | None, problem: Problem, alpha: float
    ) -> Preconditioner:
        """From the sampled ``rows``, or else from those that the first pass drew."""
        design, totals = context.design, context.summary.values["ridge"]
        gram, measured = self._gram(design, precision, totals.n_targets), totals.equations
        if rows is not None:
            chance = np.minimum(1.0, self.rate * rows.weights)
            kept = np.flatnonzero(uniform_hash(rows.position, design.seed + 1) < chance)
            measured = context.workers.reduce(
                gram, replace(rows, weight=rows.weights / chance)[kept]
            )
        if isinstance(gram, GramColumns):
            return gram.preconditioner(measured, alpha, problem.intercept)
        # The rows miss some directions, and a larger penalty keeps those from being overstated.
        alpha *= max(1.0, problem.rows / (self.rate * problem.weight)) ** 0.5
        return Preconditioner.of(Equations.of(measured), alpha, problem.intercept)


def _on_sample(
    gradient: LossGradient, alphas: np.ndarray, rough: Linear, rows: Block, workers: Any
) -> tuple[np.ndarray, Linear]:
    """The solution on these rows, and a rough solve with their Hessian."""
    objective = gradient.objective(lambda own: workers.reduce(own, rows), alphas)
    blank = replace(rows, y=0 * rows.y)  # whose gradient is a product with the Hessian
    product = gradient.objective(lambda own: workers.reduce(own, blank), alphas)

    def precondition(slope: np.ndarray) -> np.ndarray:
        return solve_linear(lambda x: product(x)[1], rough, slope, 0 * slope, _INNER).x

    return minimise(objective, rough, gradient.models, _FIRST, is_quadratic=True).x, precondition
