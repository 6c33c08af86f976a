"""The loss minimised on rows in memory: the sample that a Newton step starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.penalty import walk
from streamrff.methods.ridge.solvers.gradients import LossGradient
from streamrff.methods.ridge.solvers.iteration import Objective, Stop, minimise
from streamrff.methods.ridge.solvers.newton_sums import PROBES
from streamrff.methods.ridge.solvers.preconditioners import ROWS_PER_COLUMN, Preconditioner

# The preconditioner is measured afresh after so many steps, at most this many times.
_FINE, ROUGH, _ROUNDS = Stop(3e-6, 12), Stop(2e-3, 12), 8
# Each alpha tried is this factor from the last, and is judged on this share of the sample.
_ALPHA_FACTOR, _HELD_SHARE = 4.0, 0.2


@dataclass(frozen=True)
class SampleProblem:
    """A model has a row [coef, intercept] for each target."""

    features: FeatureMap
    precision: str
    loss: Loss
    intercept: bool
    reduce: Callable[[Any, Block], Any]  # a statistic of some rows

    def flat(self, rows: Block) -> np.ndarray:
        level = self.loss.constant(rows.y, rows.weights) * self.intercept
        return np.c_[np.zeros((len(level), self.features.n_features)), level]

    def scores(self, rows: Block, model: np.ndarray) -> np.ndarray:
        coef = np.ascontiguousarray(model[:, :-1].T, self.precision)
        return self.features.project(rows.X, coef) + model[:, -1]

    def equations(self, rows: Block) -> Equations:
        statistic = NormalEquations(self.features, self.precision, rows.y.shape[1])
        return Equations.of(self.reduce(statistic, rows))

    def mass(self, rows: Block, model: np.ndarray) -> np.ndarray:
        """Each row's weight in the Hessian."""
        return rows.weights * self.loss.slopes(self.scores(rows, model), rows.y)[1]

    def hessian(self, rows: Block, model: np.ndarray) -> Equations:
        """From the rows that weigh most in it."""
        mass = self.mass(rows, model)
        chance = np.minimum(1, ROWS_PER_COLUMN * self.features.n_features * mass / mass.sum())
        kept = np.flatnonzero(np.random.default_rng(0).random(len(mass)) < chance)
        return self.equations(Block(rows.X[kept], rows.y[kept, :1], mass[kept] / chance[kept]))

    def objective(self, rows: Block, alpha: float) -> Objective:
        gradient = LossGradient(self.features, self.precision, self.loss, np.empty(0))
        return gradient.objective(lambda own: self.reduce(own, rows), alpha)

    def minimum(
        self, objective: Objective, rows: Block, alpha: float, model: np.ndarray, stop: Stop = _FINE
    ) -> np.ndarray:
        """Of an objective with the curvature of these rows' deviance, and this penalty."""
        for _ in range(_ROUNDS):
            inverse = Preconditioner.of(self.hessian(rows, model), alpha, self.intercept)
            model, has_converged, _ = minimise(objective, inverse, model, stop, is_quadratic=False)
            if has_converged:
                break
        return model

    def choose_alpha(
        self, rows: Block, guess: float, given: Block | None
    ) -> tuple[float, np.ndarray]:
        """And a rough model for it. ``guess`` is a squared loss's. ``given`` rows judge, if any."""
        model, is_held = self.flat(rows), np.random.default_rng(0).random(len(rows)) < _HELD_SHARE
        first = _ALPHA_FACTOR**2 * guess * self.mass(rows, model).sum() / rows.weights.sum()
        fitted, held = rows[np.flatnonzero(~is_held)], rows[np.flatnonzero(is_held)]
        fitted, held = (rows, given) if given else (fitted, held)
        if not (fitted and held):
            return first, model
        models = {0: model}

        def deviance(rung: int) -> float:
            alpha, near = first / _ALPHA_FACTOR**rung, models[rung - np.sign(rung)]
            models[rung] = self.minimum(self.objective(fitted, alpha), fitted, alpha, near, ROUGH)
            return held.weights @ self.loss.deviance(self.scores(held, models[rung]), held.y)

        best = walk(deviance)
        return first / _ALPHA_FACTOR**best, models[best]


def solve_with_probes(equations: Equations, alpha: float, seed: int) -> tuple[np.ndarray, ...]:
    """Vectors v whose ([z, 1] @ v)^2 add up to a row's leverage, over the mean; and the model."""
    factor = equations.factor(alpha)
    probes = factor.R.T @ np.random.default_rng(seed).choice([-1.0, 1.0], (len(factor.R), PROBES))
    probes *= np.sqrt(equations.weight / max(factor.degrees_of_freedom, 1.0) / PROBES)
    coef = factor.solve(equations.cross)
    model = np.c_[coef.T, equations.y_mean - equations.z_mean @ coef]
    return np.vstack([probes, -equations.z_mean @ probes]), model
