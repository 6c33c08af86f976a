"""The exact solve, from the normal equations of every row."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.method import Extent, SolveContext
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.diagnosis import on_halving
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.least_squares import solve_primal, solve_rows
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.problem import Problem, Solution
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.uncertainty import Deviation, error_inflation
from streamrff.methods.ridge.validation import assess, coded, pose

# Scoring and calibrating hold about this many values for each validation row and target.
_COPIES_OF_ANSWERS = 14


def solve_copies(searches_alpha: bool) -> int:
    """Matrices of the Gram matrix's size that a direct solve holds, the packed one included."""
    return 6 if searches_alpha else 3


def limited_by_float32(found: Solution) -> Solution:
    cure = (
        "Rows were summed in float32, whose rounding limits this model's accuracy. "
        "Fit with precision='float64'."
    )
    return replace(found, notes=(UserWarning(" ".join([*map(str, found.notes), cure])),))


class GramSolver(Solver):
    """One that holds the whole Gram matrix."""

    @abstractmethod
    def equations(self, totals: RidgeTotals) -> Equations: ...

    def solve_bytes(
        self, design: RidgeDesign, searches_alpha: bool, totals: RidgeTotals | None = None
    ) -> int:
        """For the validation rows' products, their answers, and the matrices."""
        size, count = design.features.n_features, (totals or design).n_targets
        rows = min(design.sample_rows, totals.n_rows) if totals else design.sample_rows
        values = size * min(5 * rows, 2 * rows + 2**13) + _COPIES_OF_ANSWERS * rows * count
        return 2**26 + 8 * (values + solve_copies(searches_alpha) * size**2)

    def deviation(
        self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, intercept: bool
    ) -> Any:
        beyond = error_inflation(design, fit.solution, totals)
        return Deviation.of(self.equations(totals), totals, fit, intercept, self.loss, beyond)

    def advice(
        self, design: RidgeDesign, totals: RidgeTotals, found: Solution, intercept: bool
    ) -> str:
        equations = self.equations(totals).with_intercept(intercept)
        return on_halving(design, equations, float(np.median(found.alpha)), totals.effective_rows)


@record
class Direct(GramSolver):
    name: ClassVar[str] = "direct"

    def equations(self, totals: RidgeTotals) -> Equations:
        return Equations.of(totals.equations)

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        return design.sums(NormalEquations(design.features, precision, design.n_targets), precision)

    def solve(self, context: SolveContext, settings: RidgeSettings) -> Solution:
        design, totals = context.design, context.summary.values["ridge"]
        problem = pose(settings, design, totals)
        memory = self.solve_bytes(design, problem.alpha is None, totals)
        found = context.place(_solve, totals, problem, memory=memory)
        if not (found.float32_limited and totals.equations.noise):
            return found
        if settings.precision == "auto" and context.repeatable:
            context.gather_again({"ridge": self.statistic(design, "float64", Extent(True))})
            return context.place(_solve, context.summary.values["ridge"], problem, memory=memory)
        return limited_by_float32(found)


def _solve(totals: RidgeTotals, problem: Problem) -> Solution:
    is_whole = totals.past is None and totals.sample.complete
    if is_whole and totals.n_rows < problem.features.n_features:
        fit = solve_rows(coded(totals.sample.rows(), totals), problem)
    else:
        fit = solve_primal(Equations.of(totals.equations), problem)
    return assess(fit, problem, totals)
