"""What the ridge regressor and classifier share: their settings, their solve and their reports."""

import dataclasses
import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from streamrff.core.blocks import Pilot
from streamrff.core.maps.lattice import LatticeMap
from streamrff.core.samplers import SAMPLINGS, as_kernel, check_n_features, check_sampling
from streamrff.core.statistics.statistic import Statistic
from streamrff.engine.placement import solve_room
from streamrff.methods.ridge import cg
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.design import (
    COARSE,
    RidgeDesign,
    Solver,
    design_ridge,
    solve_copies,
    widened,
)
from streamrff.methods.ridge.diagnosis import diagnose
from streamrff.methods.ridge.lattice import DENSE_MODES
from streamrff.methods.ridge.outputs import Predictor, importances
from streamrff.methods.ridge.solution import (
    Goal,
    Solution,
    solve_in_one_pass,
    solve_in_passes,
)
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.tuning.features import Request
from streamrff.methods.ridge.tuning.holdout import SMALL_ROWS
from streamrff.models.base import Model
from streamrff.models.state import Solving

# Conjugate gradients usually takes about this many passes.
_USUAL_CG_PASSES = 12
# float32 errs by about this much in each feature of amplitude 1, and predictions may use it
# while that stays below this share of their RMSE.
_FLOAT32_FEATURE_ERROR, _HARMLESS = 1e-6, 2e-3


class RidgeModel(Model):
    kernel: Any
    nu: float
    bandwidth: Any
    alpha: Any
    n_features: int | str
    sampling: str
    solver: str
    precision: str
    tol: float | None
    standardize: bool
    fit_intercept: bool

    _solution: Solution
    _predictor: Predictor

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each input column's share of the change in the predictions when it is shuffled."""
        return self._derived("importances", self._importances)

    def diagnose(self) -> str:
        """Say in plain words whether more features or more rows would help."""
        self._require_solution()
        return diagnose(self._setup.design, self._totals, self._solution, self.fit_intercept)

    def _targets(self, pilot: Pilot) -> tuple[Pilot, np.ndarray, ClassCoding | None]:
        """The pilot, its targets as a matrix, and how the pass is to code them."""
        return pilot, pilot.y, None

    def _attributes(self, solution: Solution, totals: RidgeTotals) -> dict[str, Any]:
        """The fitted attributes whose form depends on the kind of target."""
        raise NotImplementedError

    @property
    def _totals(self) -> RidgeTotals:
        return self._summary.values["ridge"]

    def _check_settings(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_sampling(self.sampling, (*SAMPLINGS, "grid"))
        check_n_features(self.n_features, auto=True)
        self._given_alpha()
        choices = {
            "solver": ("auto", "direct", "cg"),
            "precision": ("auto", "float32", "float64"),
            "standardize": (True, False),
            "fit_intercept": (True, False),
        }
        for name, allowed in choices.items():
            if np.ndim(value := getattr(self, name)) or value not in allowed:
                options = ", ".join(map(repr, allowed))
                raise ValueError(f"{name} must be one of {options}; got {value!r}.")
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be None or a number between 0 and 1; got {self.tol!r}.")

    def _given_alpha(self, n_targets: int | None = None) -> np.ndarray | None:
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return None
        alpha = np.asarray(self.alpha)
        numeric = alpha.dtype.kind in "iuf" and alpha.ndim <= 1 and alpha.size > 0
        if not (numeric and (np.isfinite(alpha) & (alpha >= 0)).all()):
            raise ValueError(
                f"alpha must be 'auto', a number of 0 or more, or one for each target; "
                f"got {self.alpha!r}."
            )
        if n_targets is not None and alpha.size not in (1, n_targets):
            raise ValueError(f"alpha has {alpha.size} values, but there are {n_targets} targets.")
        return np.broadcast_to(alpha, n_targets or alpha.shape).astype(np.float64)

    def _check_mergeable(self) -> None:
        setup = vars(self).get("_setup")
        if (
            setup.design.solver == "cg"
            if setup
            else self.solver == "cg" and self.sampling != "grid"
        ):
            raise ValueError(
                "solver='cg' reads the data many times, so it cannot take batches or be merged. "
                "Call fit on all the data, or use solver='direct' with features that fit in memory."
            )

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> RidgeDesign:
        pilot, Y, coding = self._targets(pilot)
        alpha = self._given_alpha(None if coding else Y.shape[1])
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        request = Request(
            kernel=kernel,
            any_shape=isinstance(self.kernel, str)
            and self.kernel == "auto"
            and kernel.needs_bandwidth,
            n_features=None if isinstance(self.n_features, str) else int(self.n_features),
            sampling=self.sampling,
            alpha=None if alpha is None else float(alpha.min()),
            standardize=bool(self.standardize),
            intercept=bool(self.fit_intercept),
        )
        solver = Solver(self.solver, self.tol, solve_room())
        return design_ridge(pilot, Y, request, solver, coding, int(rng.integers(2**31)))

    def _pass_precision(self, design: RidgeDesign, repeatable: bool) -> str:
        if self.precision != "auto":
            return self.precision
        return design.precision if repeatable else "float64"

    def _statistics(self, design: RidgeDesign, *, repeatable: bool) -> dict[str, Statistic]:
        return {"ridge": design.statistic(self._pass_precision(design, repeatable))}

    def _planned_passes(self, design: RidgeDesign) -> int:
        return _USUAL_CG_PASSES if design.solver == "cg" else 1

    def _solve(self, solving: Solving) -> dict[str, Any]:
        if solving.design.solver == "grid":
            self._fit_the_grid(solving)
        design, totals = solving.design, solving.summary.values["ridge"]
        n_targets = design.n_targets if totals.classes is None else len(totals.classes)
        guess = design.tuning.alpha or totals.weight / totals.sample.n_seen
        alpha = self._given_alpha(n_targets)
        if alpha is None and design.solver == "cg":
            alpha = np.full(n_targets, guess)
        goal = Goal(
            design.features,
            design.columns,
            alpha,
            bool(self.fit_intercept),
            design.seed,
            design.tuning.unseen_below,
            design.tuning.learnt_frequencies,
            guess,
        )
        if design.solver == "cg":
            precision, tolerance = self._pass_precision(design, True), self.tol or cg.TOLERANCE
            first = design.statistic(precision)
            solution = solve_in_passes(totals, goal, first, precision, solving.run_pass, tolerance)
        else:
            solution = self._solve_directly(solving, goal)
        for note in solution.notes:
            kind = ConvergenceWarning if "converge" in note else UserWarning
            warnings.warn(note, kind, stacklevel=7)

        totals = solving.summary.values["ridge"]
        return {
            "_solution": solution,
            "_predictor": self._build_predictor(design, solution, totals),
            "kernel_": design.tuning.kernel,
            "bandwidth_": design.tuning.bandwidth,
            "tuning_": design.tuning,
            "solver_": design.solver,
            "n_features_": design.features.n_features,
            "validation_score_": solution.score,
            "linear_validation_score_": solution.linear_score,
            **self._attributes(solution, totals),
        }

    def _solve_directly(self, solving: Solving, goal: Goal) -> Solution:
        size = goal.features.n_features
        memory = 2**26 + 40 * size * solving.summary.values["ridge"].sample.size
        if isinstance(goal.features, LatticeMap):
            memory = 2**28 + 400 * 2**goal.features.n_columns * size
            size = min(size, DENSE_MODES)
        memory += 8 * solve_copies(goal.alpha is None) * size**2

        def solve() -> Solution:
            totals = solving.summary.values["ridge"]
            return solving.place(solve_in_one_pass, totals, goal, memory=memory)

        solution = solve()
        if not solution.starved or not getattr(
            solving.summary.values["ridge"].equations, "noise", 0
        ):
            return solution
        if self.precision == "auto" and solving.repeatable:
            # The design stays as it is, so that models which share it can still be merged.
            exact = solving.run_pass(solving.design.statistic("float64"))
            solving.summary = dataclasses.replace(solving.summary, values={"ridge": exact})
            return solve()
        cure = (
            "Rows were summed in float32, whose rounding limits this model's accuracy. "
            "Fit with precision='float64'."
        )
        return dataclasses.replace(solution, notes=(" ".join([*solution.notes, cure]),))

    def _fit_the_grid(self, solving: Solving) -> None:
        """Widen the grid if rows fell just outside it, and say what it could not hold."""
        sums = solving.summary.values["ridge"].equations
        own = solving.repeatable and solving.setup.pilot_mean is not None  # not shared by like=
        if own and np.isfinite(sums.low).all():
            solving.redo(widened(solving.design, sums, self.tol))
            sums = solving.summary.values["ridge"].equations
        if not sums.weight:
            raise ValueError("Every row lies outside the grid that like= gave. Fit without like=.")
        if sums.n_outside:
            warnings.warn(
                f"Rows outside the grid were left out: {sums.n_outside:,} of them. If they are not "
                "outliers, let the first fit or batch span the whole region.",
                stacklevel=8,
            )
        reached = solving.design.features.tolerance
        if reached > (self.tol or COARSE):
            warnings.warn(
                f"The largest grid that fits matches this kernel only to {reached:.2g}. "
                "A smoother kernel or a wider bandwidth needs fewer modes.",
                stacklevel=8,
            )

    def _build_predictor(
        self, design: RidgeDesign, solution: Solution, totals: RidgeTotals
    ) -> Predictor:
        features, precision = design.features, self.precision
        unit = np.maximum(np.abs(solution.coef).max(axis=0), 1e-300)
        basis = solution.coef / unit
        if isinstance(features, LatticeMap):
            precision = "float64"
        elif precision == "auto":
            sizes = np.ones(features.n_features)
            sizes[: 2 * len(features.amplitudes)] = np.tile(features.amplitudes, 2)
            rounding = _FLOAT32_FEATURE_ERROR * unit * np.sqrt(sizes**2 @ basis**2)
            harmless = (rounding <= _HARMLESS * np.sqrt(solution.left_out_error)).all()
            precision = "float32" if harmless and totals.sample.n_seen > SMALL_ROWS else "float64"
        flat = totals.classes is None and self._flat
        bounds = None
        if totals.targets is not None and design.tuning.is_bounded:
            low, high = totals.targets.low, totals.targets.high
            bounds = np.array([low - (high - low), high + (high - low)])
        return Predictor(features, basis.astype(precision), unit, solution.intercept, flat, bounds)

    @property
    def _flat(self) -> bool:
        target = self._setup.encoding.target
        return target is not None and target.flat

    def _importances(self) -> np.ndarray:
        rows, encoding = self._totals.sample.rows(), self._setup.encoding
        spread = rows.y.std(axis=0) if self._totals.classes is None else np.ones(1)
        sources = np.arange(encoding.n_columns) if encoding.cells is None else encoding.cells
        if encoding.rules is not None:
            names = encoding.input_names or [rule.name for rule in encoding.rules]
            sources = np.array([names.index(r.name) for r in encoding.rules for _ in r.outputs])
        shares = importances(self._predictor, rows, sources, spread)
        return np.pad(shares, (0, encoding.n_inputs - len(shares)))

    def _derived(self, name: str, compute: Any) -> Any:
        """A costly result that few users need: computed when asked for, and never saved."""
        self._require_solution()
        known = self.__dict__.setdefault("_known", {})
        if name not in known:
            known[name] = compute()
        return known[name]

    def _forget_solution(self) -> None:
        super()._forget_solution()
        self.__dict__.pop("_known", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_known"}
