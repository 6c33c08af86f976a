"""The solver for ``sampling="grid"``: frequencies on a lattice, whose Gram matrix is Toeplitz."""

import contextlib
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel
from streamrff.core.maps.lattice import LatticeMap, lattice_features
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import array_bytes, record
from streamrff.core.scaling import Scaling
from streamrff.methods.method import Extent, Solving
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.equations import Equations, whitener
from streamrff.methods.ridge.neighbours import KrigedDeviation, Kriging
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.solvers.direct import solve_copies
from streamrff.methods.ridge.solvers.toeplitz import LatticeEquations, LatticeSums
from streamrff.methods.ridge.solvers.toeplitz_system import (
    DENSE_MODES,
    first_moments,
    solve_lattice,
)
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.tuning.lattice import lattice_bounds
from streamrff.methods.ridge.validation import Goal, Solution, assess, pose

# The kernel error that a lattice aims for, and one that is large enough to report.
_TOLERANCE, _COARSE = 1e-9, 0.1
# Bounds on its size, by its number of columns and by the rows.
_MOST_MODES, _MODES_PER_ROW = (2**17, 2**18, 2**17), 32
# Rows that are kept: they show where the data is, for the standard deviation.
SAMPLE_ROWS = 2**15


@record
class Lattice(Solver):
    name: ClassVar[str] = "grid"

    scaling: Scaling  # the units that the kernel is in
    fallback: FeatureMap | None = None  # random features for rows outside a grid that chose itself

    def features(
        self, kernel: Kernel, pilot: Pilot, n_targets: int, tolerance: float | None
    ) -> LatticeMap:
        d, bounds = pilot.X.shape[1], lattice_bounds(pilot)
        bytes_per_mode = 24 * 4**d + 16 * 9 * (2**d + n_targets)
        most = min(_MOST_MODES[d - 1], max(DENSE_MODES, (pilot.memory - 2**26) // bytes_per_mode))
        if tolerance is None and pilot.repeatable:  # few rows have no use for a fine lattice
            modest = min(most, max(DENSE_MODES, _MODES_PER_ROW * pilot.n_rows))
            with contextlib.suppress(ValueError):
                lattice = lattice_features(kernel, self.scaling, *bounds, _TOLERANCE, modest)
                most = modest if lattice.tolerance < _COARSE / 2 else most
        return lattice_features(kernel, self.scaling, *bounds, tolerance or _TOLERANCE, most)

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        equations = LatticeEquations(design.features, design.n_targets, self.fallback)
        return design.sums(equations, precision)

    def solve(self, solving: Solving, goal: Goal) -> Solution:
        sums = solving.summary.values["ridge"].equations
        if solving.repeatable and not solving.shared and np.isfinite(sums.low).all():
            solving.design = self._widened(solving.design, sums, goal.tolerance)
            solving.gather_again({"ridge": self.statistic(solving.design, "float64", Extent(True))})
        totals, lattice = solving.summary.values["ridge"], solving.design.features
        if not totals.equations.weight:
            raise ValueError("Every row lies outside the grid that like= gave. Fit without like=.")
        if (outside := totals.equations.n_outside) and self.fallback is None:
            message = (
                f"Rows outside the grid were left out: {outside:,} of them. If they are not "
                "outliers, let the first fit or batch span the whole region."
            )
            solving.notes.append(UserWarning(message))
        if lattice.tolerance > (goal.tolerance or _COARSE):
            message = (
                f"The largest grid that fits matches this kernel only to {lattice.tolerance:.2g}. "
                "A smoother kernel or a wider bandwidth needs fewer modes."
            )
            solving.notes.append(UserWarning(message))
        memory = 2**28 + 400 * 2**lattice.n_columns * lattice.n_features
        memory += 8 * solve_copies(goal.alpha is None) * min(lattice.n_features, DENSE_MODES) ** 2
        memory += 4 * array_bytes(totals.equations.outside)
        return solving.place(_solve, lattice, self.fallback, totals, goal, memory=memory)

    def deviation(self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, goal: Goal) -> Any:
        found, rows, sums = fit.solution, totals.sample.rows(), totals.equations
        kriging = Kriging(design.tuning.kernel, self.scaling, rows, float(np.median(found.alpha)))
        # The marginal likelihood's estimate of the kernel's variance: y' (K + alpha I)^-1 y / n.
        explained = (found.coef * first_moments(design.features, sums)[1]).sum(axis=0)
        signal = np.maximum(sums.squares - explained, 0) / found.alpha / totals.sample.n_seen
        usual = float(kriging(rows.X[:: 1 + len(rows) // 1024], skip=1)[1].mean())
        return KrigedDeviation(kriging, found.left_out_error, signal, usual, fit.predictor.flat)

    def advice(self, design: RidgeDesign, totals: RidgeTotals, found: Solution, goal: Goal) -> str:
        error = design.features.tolerance
        verdict = "would help" if error > _COARSE / 10 else "would not help"
        return f"More features {verdict}: the grid matches the kernel to {error:.1g}."

    def predicts_in(self, features: FeatureMap, found: Solution, asked: str) -> str:
        return "float64"

    def _widened(self, design: RidgeDesign, sums: LatticeSums, tol: float | None) -> RidgeDesign:
        """The design with a lattice that also holds the rows which fell just outside it."""
        old = design.features
        center, half = old.scaling.center, old.box * old.scaling.scale
        bounds = np.minimum(center - half, sums.low), np.maximum(center + half, sums.high)
        most = max(old.n_features, min(4 * old.n_features, _MOST_MODES[old.n_columns - 1]))
        wider = lattice_features(
            design.tuning.kernel, self.scaling, *bounds, tol or _TOLERANCE, most
        )
        return replace(design, features=wider)


@record
class Outside:
    """What a model of the rows outside a grid adds there. Far from them it adds nothing."""

    lattice: LatticeMap
    features: FeatureMap
    coef: np.ndarray

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        out, rows = np.zeros_like(scores), np.flatnonzero(~_inside(self.lattice, X))
        out[rows] = self.features.project(X[rows], self.coef)
        return out


def _inside(lattice: LatticeMap, X: np.ndarray) -> np.ndarray:
    return (np.abs(lattice.scaling(X)) <= lattice.box).all(axis=1)


def _solve(
    lattice: LatticeMap, fallback: FeatureMap | None, totals: RidgeTotals, goal: Goal
) -> Solution:
    problem = pose(totals, goal)
    problem = problem.on(np.flatnonzero(_inside(lattice, problem.validation_rows.X)))
    fit = solve_lattice(lattice, totals.equations, problem, goal.guess)
    if fallback is not None and totals.equations.outside is not None:
        others = Equations.of(totals.equations.outside)
        others = replace(others, y_mean=others.y_mean - fit.intercept).about_zero()
        R = whitener(others.gram, float(np.median(fit.alpha)))[0]
        fit = replace(fit, local=Outside(lattice, fallback, R.T @ (R @ others.cross)))
    return assess(fit, problem, totals, goal)
