"""The exact solve, from the normal equations of every row."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.method import Extent, Solving
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.diagnosis import on_halving
from streamrff.methods.ridge.equations import Equations, solve_dual, solve_primal
from streamrff.methods.ridge.outputs import Deviation, RidgeFit
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.validation import Solution, SolveOptions, assess, coded, pose

# Scoring and calibrating hold about this many values for each validation row and target.
_COPIES_OF_ANSWERS = 14


def solve_copies(choosing_alpha: bool) -> int:
    """Matrices of the Gram matrix's size that a direct solve holds, the packed one included."""
    return 6 if choosing_alpha else 3


def solve_memory(totals: RidgeTotals, options: SolveOptions, choosing_alpha: bool) -> int:
    rows = min(totals.sample.size, totals.n_rows)
    return solve_bytes(options.features.n_features, rows, totals.n_targets, choosing_alpha)


def solve_bytes(size: int, rows: int, n_targets: int, choosing_alpha: bool) -> int:
    """For so many features and validation rows: their products, the answers, and the matrices."""
    values = size * min(5 * rows, 2 * rows + 2**13) + _COPIES_OF_ANSWERS * rows * n_targets
    return 2**26 + 8 * (values + solve_copies(choosing_alpha) * size**2)


def limited_by_float32(found: Solution) -> Solution:
    cure = (
        "Rows were summed in float32, whose rounding limits this model's accuracy. "
        "Fit with precision='float64'."
    )
    return replace(found, notes=(UserWarning(" ".join([*map(str, found.notes), cure])),))


@record
class Direct(Solver):
    name: ClassVar[str] = "direct"

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        return design.sums(NormalEquations(design.features, precision, design.n_targets), precision)

    def solve(self, solving: Solving, options: SolveOptions) -> Solution:
        totals = solving.summary.values["ridge"]
        memory = solve_memory(totals, options, options.alpha is None)
        found = solving.place(_solve, totals, options, memory=memory)
        if not (found.float32_limited and totals.equations.noise):
            return found
        if options.precision == "auto" and solving.repeatable:
            solving.gather_again({"ridge": self.statistic(solving.design, "float64", Extent(True))})
            return solving.place(_solve, solving.summary.values["ridge"], options, memory=memory)
        return limited_by_float32(found)

    def deviation(
        self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, options: SolveOptions
    ) -> Any:
        return Deviation.of(Equations.of(totals.equations), totals, fit, options.intercept)

    def advice(
        self, design: RidgeDesign, totals: RidgeTotals, found: Solution, options: SolveOptions
    ) -> str:
        return on_halving(
            Equations.of(totals.equations), float(np.median(found.alpha)), totals, options
        )


def _solve(totals: RidgeTotals, options: SolveOptions) -> Solution:
    problem, features = pose(totals, options), options.features
    if totals.past is None and totals.sample.complete and totals.n_rows < features.n_features:
        fit = solve_dual(coded(totals.sample.rows(), totals), features, problem)
    else:
        fit = solve_primal(Equations.of(totals.equations), features, problem)
    return assess(fit, problem, totals, options)
