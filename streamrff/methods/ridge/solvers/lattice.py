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
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling, weighted_quantiles
from streamrff.methods.method import Extent, SolveContext
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.kriging import KrigedDeviation, Kriging
from streamrff.methods.ridge.least_squares import leave_out, leverages
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.problem import Problem, Solution
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.solvers.direct import solve_copies
from streamrff.methods.ridge.solvers.toeplitz import LatticeEquations, LatticeSums
from streamrff.methods.ridge.solvers.toeplitz_system import (
    DENSE_MODES,
    first_moments,
    solve_lattice,
)
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.tuning.holdout import row_distances
from streamrff.methods.ridge.validation import assess, pose

# The kernel error that a lattice aims for, and one that is large enough to report.
_TOLERANCE, COARSE = 1e-9, 0.1
# Bounds on its size, by its number of columns and by the rows.
_MOST_MODES, _MODES_PER_ROW = (2**17, 2**18, 2**17), 32
# Rows this many standard deviations out would leave no resolution for the rest.
_FAR = 100.0
# Rows that are sampled: their pseudo-samples show where the data is, for the standard deviation.
SAMPLE_ROWS = 2**15
# Random features for the rows outside, where no number was given.
FALLBACK_FEATURES = 2048


@record
class Lattice(Solver):
    name: ClassVar[str] = "grid"
    n_pseudo_samples: ClassVar[int] = SAMPLE_ROWS

    scaling: Scaling  # the units that the kernel is in
    fallback: FeatureMap | None = None  # random features for rows outside the grid

    @property
    def identity(self) -> Any:
        return replace(self, fallback=None)  # which follows from the design's seed

    def with_fallback(self, kernel: Kernel, n_features: int, seed: int) -> "Lattice":
        rng = np.random.default_rng(seed)
        return replace(self, fallback=draw_features(kernel, self.scaling, n_features, "auto", rng))

    def features(self, kernel: Kernel, pilot: Pilot, tolerance: float | None) -> LatticeMap:
        d, bounds = pilot.X.shape[1], _bounds(pilot)
        bytes_per_mode = 24 * 4**d + 16 * 9 * (2**d + pilot.y.shape[1])
        most = min(_MOST_MODES[d - 1], max(DENSE_MODES, (pilot.memory - 2**26) // bytes_per_mode))
        if tolerance is None and pilot.repeatable:  # few rows have no use for a fine lattice
            modest = min(most, max(DENSE_MODES, _MODES_PER_ROW * pilot.n_rows))
            with contextlib.suppress(ValueError):
                lattice = lattice_features(kernel, self.scaling, *bounds, _TOLERANCE, modest)
                most = modest if lattice.tolerance < COARSE / 2 else most
        return lattice_features(kernel, self.scaling, *bounds, tolerance or _TOLERANCE, most)

    def redact(self, equations: LatticeSums) -> LatticeSums:
        far = np.full(len(equations.low), np.inf)
        equations = replace(equations, low=far, high=-far)
        if equations.n_outside < FEWEST_ROWS:
            return replace(equations, n_outside=0, outside=None)
        return equations

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        equations = LatticeEquations(design.features, design.n_targets, self.fallback)
        return design.sums(equations, precision)

    def solve(self, context: SolveContext, settings: RidgeSettings) -> Solution:
        sums = context.summary.values["ridge"].equations
        if context.repeatable and not context.shared and np.isfinite(sums.low).all():
            context.design = self._widened(context.design, sums, settings.tol)
            context.gather_again({"ridge": self.statistic(context.design, "float64", Extent(True))})
        totals, lattice = context.summary.values["ridge"], context.design.features
        if not totals.equations.weight:
            raise ValueError("Every row lies outside the grid that like= gave. Fit without like=.")
        if lattice.tolerance > (settings.tol or COARSE):
            message = (
                f"The largest grid that fits matches this kernel only to {lattice.tolerance:.2g}. "
                "A smoother kernel or a wider bandwidth needs fewer modes."
            )
            context.notes.append(UserWarning(message))
        problem = pose(settings, context.design, totals)
        memory = 2**28 + 400 * 2**lattice.n_columns * lattice.n_features
        memory += (
            8 * solve_copies(problem.alpha is None) * min(lattice.n_features, DENSE_MODES) ** 2
        )
        memory += 8 * array_bytes(totals.equations.outside)
        return context.place(_solve, lattice, self.fallback, totals, problem, memory=memory)

    def deviation(
        self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, intercept: bool
    ) -> Any:
        found, rows, sums = fit.solution, totals.pseudo_samples(), totals.equations
        if rows is None:
            raise ValueError("This grid was saved with rows=False, so it has no return_std.")
        rows = replace(rows, y=np.zeros((len(rows), 1)))
        kriging = Kriging(design.tuning.kernel, self.scaling, rows, float(np.median(found.alpha)))
        # The marginal likelihood's estimate of the kernel's variance: y' (K + alpha I)^-1 y / n.
        explained = (found.coef * first_moments(design.features, sums)[1]).sum(axis=0)
        signal = np.maximum(sums.squares - explained, 0) / found.alpha / totals.n_rows
        usual = float(kriging(rows.X[:: 1 + len(rows) // 1024], skip=1)[1].mean())
        return KrigedDeviation(kriging, found.left_out_error, signal, usual, fit.predictor.flat)

    def advice(
        self, design: RidgeDesign, totals: RidgeTotals, found: Solution, intercept: bool
    ) -> str:
        error = design.features.tolerance
        verdict = "would help" if error > COARSE / 10 else "would not help"
        return f"More features {verdict}: the grid matches the kernel to {error:.1g}."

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
    # The same model of a target of 1, which is near 1 among those rows. There it replaces what
    # the grid adds to its intercept, the ``level``.
    support: np.ndarray | None = None
    level: np.ndarray | None = None

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        out, rows = np.zeros_like(scores), np.flatnonzero(~_inside(self.lattice, X))
        out[rows] = self.features.project(X[rows], self.coef)
        if self.support is not None:
            share = self.features.project(X[rows], self.support).clip(0, 1)
            out[rows] -= share * (scores[rows] - self.level)
        return out


def _bounds(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """A box that should hold every row but the wild ones, including those outside the pilot."""
    X = pilot.X[row_distances(pilot) <= _FAR]
    X = X if len(X) else pilot.X
    low, high = X.min(axis=0), X.max(axis=0)
    if pilot.complete:
        return low, high
    inner = weighted_quantiles(X, np.ones(len(X)), [0.001, 0.999])
    # Sorted rows can end a little past the pilot's, long tails well past, and streams drift.
    margin = (0.03 if pilot.repeatable else 0.25) * (high - low)
    return low - margin - 2 * (inner[0] - low), high + margin + 2 * (high - inner[1])


def _inside(lattice: LatticeMap, X: np.ndarray) -> np.ndarray:
    return (np.abs(lattice.scaling(X)) <= lattice.box).all(axis=1)


def _solve(
    lattice: LatticeMap, fallback: FeatureMap | None, totals: RidgeTotals, problem: Problem
) -> Solution:
    sums, inside = totals.equations, _inside(lattice, problem.validation_rows.X)
    fit = solve_lattice(lattice, sums, problem.on(np.flatnonzero(inside)))
    if fallback is None or sums.outside is None:
        return assess(fit, problem.on(np.flatnonzero(inside)), totals)
    others = Equations.of(sums.outside)
    ones = others.weight * others.z_mean[:, None]
    others = replace(others, y_mean=others.y_mean - fit.intercept).with_intercept(False)
    factor = others.factor(float(np.median(fit.alpha)))
    local = Outside(
        lattice, fallback, factor.solve(others.cross), factor.solve(ones), fit.intercept
    )

    rows = problem.validation_rows[np.flatnonzero(~inside)]
    fitted = lattice.project(rows.X, fit.coef) + fit.intercept
    fitted += local(rows.X, fitted)
    leverage = np.concatenate(
        [np.empty(0), *(leverages(fallback(p.X), factor.R) for p in rows.split(1024))]
    )
    own = fitted, *leave_out(rows, fitted, leverage[:, None] + 0 * fitted)
    names = "fitted", "left_out", "leverage"
    both: Any = {n: np.vstack([getattr(fit, n), v]) for n, v in zip(names, own, strict=True)}
    problem = problem.on(np.argsort(~inside, kind="stable"))
    return assess(replace(fit, local=local, **both), problem, totals)
