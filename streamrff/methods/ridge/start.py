"""The solution on the large sample, which a Newton step starts from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.design import rounds_harmlessly
from streamrff.methods.ridge.equations import Equations, whitener
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.residuals import PROBES, WarmStart
from streamrff.methods.sample import Workers

# The Gram matrix only preconditions the descent, so it takes this many rows for each feature.
_ROWS_PER_FEATURE = 8
# The descent is preconditioned afresh after this many steps, at most this many times.
_STEPS, _ROUNDS = 12, 8
# It stops when a round gains less than this share of the objective; sooner while alpha is sought.
_TOLERANCE, _ROUGH = 1e-6, 2e-3
# Each alpha tried is this factor from the last, and no more than this many are.
_ALPHA_FACTOR, _MOST_ALPHAS = 4.0, 10
# The share of the sample that alpha is chosen on.
_HELD_SHARE = 0.2


@dataclass(frozen=True)
class LossGradient(Statistic[np.ndarray]):
    """For each target, the sums of w r z and of w r; and in a last column, the deviance."""

    features: FeatureMap
    precision: str
    loss: Loss
    coef: np.ndarray
    intercept: np.ndarray

    def zero(self) -> np.ndarray:
        return np.zeros((len(self.intercept), self.features.n_features + 2))

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        weight, total = block.weights, np.zeros(len(self.intercept))

        def pull(rows: slice, scores: np.ndarray) -> np.ndarray:
            pulled = (
                weight[rows, None] * self.loss.slopes(scores + self.intercept, block.y[rows])[0]
            )
            total[:] += pulled.sum(axis=0)
            return pulled

        basis = self.coef.astype(self.precision)
        scores, gradient = self.features.batched.pull_back(block.X, basis, pull)
        deviance = weight @ self.loss.deviance(scores + self.intercept, block.y)
        return value + np.c_[gradient, total, np.full(len(total), deviance / len(total))]

    def footprint(self) -> Footprint:
        size, count = self.zero().nbytes, len(self.intercept)
        scratch = 2**22 + 1024 * self.features.n_features + 3 * size
        seconds = self.features.seconds_per_row(self.precision) + size * 2e-11
        return Footprint(size, scratch, seconds, scratch_per_row=48 * count)


@dataclass(frozen=True)
class SampleProblem:
    features: FeatureMap
    precision: str
    loss: Loss
    intercept: bool
    workers: Workers

    def start(
        self,
        rows: Block,
        alpha: float | None,
        guess: float,
        n_rows: int,
        seed: int,
        given: Block | None = None,
    ) -> WarmStart:
        """``rows`` have coded targets, and stand for ``n_rows``. ``guess`` is at a squared loss's
        alpha, which the step will choose anew if none was given. ``given`` rows choose another's.
        """
        share, mass = min(1.0, len(rows) / n_rows), rows.weights
        if self.loss.is_quadratic:
            alpha, equations = alpha or guess, self.equations(rows)
        else:
            found = (
                (alpha, self._flat(rows))
                if alpha is not None
                else self._choose_alpha(rows, guess, given)
            )
            alpha, model = found[0], self._minimise(rows, *found, _TOLERANCE)
            mass = self._mass(rows, *model)
            equations = self._thinned(rows, mass)
        # With its share of the penalty, the sample aims at the solution for all the rows.
        probes, coef, level = self.workers.place(
            solve_with_probes, equations, alpha * share, seed, memory=_bytes(equations)
        )
        coef, level = (coef, level) if self.loss.is_quadratic else model
        is_noisy = self.loss.is_quadratic and self._is_noisy(rows[:4096], coef, level)
        start = WarmStart(coef, level, probes, float(mass.mean()), len(rows), self.loss.name)
        return replace(start, alpha=alpha, is_noisy=is_noisy)

    def equations(self, rows: Block) -> Equations:
        statistic = NormalEquations(self.features, self.precision, rows.y.shape[1])
        equations = Equations.of(self.workers.reduce(statistic, rows))
        return equations if self.intercept else equations.about_zero()

    def _is_noisy(self, rows: Block, coef: np.ndarray, level: np.ndarray) -> bool:
        errors = rows.y - self.features.project(rows.X, coef) - level
        return rounds_harmlessly(self.features, coef, np.median(np.square(errors), axis=0))

    def _flat(self, rows: Block) -> tuple[np.ndarray, np.ndarray]:
        level = self.loss.constant(rows.y, rows.weights) * self.intercept
        return np.zeros((self.features.n_features, len(level))), level

    def _mass(self, rows: Block, coef: np.ndarray, level: np.ndarray) -> np.ndarray:
        scores = self.features.project(rows.X, coef.astype(self.precision)) + level
        return rows.weights * self.loss.slopes(scores, rows.y)[1]

    def _thinned(self, rows: Block, mass: np.ndarray) -> Equations:
        """The Gram matrix of rows weighted by ``mass``, from the heavier ones."""
        chance = np.minimum(1, _ROWS_PER_FEATURE * self.features.n_features * mass / mass.sum())
        kept = np.flatnonzero(np.random.default_rng(0).random(len(mass)) < chance)
        return self.equations(Block(rows.X[kept], rows.y[kept, :1], mass[kept] / chance[kept]))

    def _gradient(self, rows: Block, coef: np.ndarray, level: np.ndarray) -> np.ndarray:
        statistic = LossGradient(self.features, self.precision, self.loss, coef, level)
        return self.workers.reduce(statistic, rows)

    def _choose_alpha(
        self, rows: Block, guess: float, given: Block | None
    ) -> tuple[float, tuple[np.ndarray, ...]]:
        """Down a ladder from a large one, each solution starting the next, while the loss falls."""
        held = np.random.default_rng(0).random(len(rows)) < _HELD_SHARE
        model = self._flat(rows)
        alpha = 4 * _ALPHA_FACTOR * guess * self._mass(rows, *model).sum() / rows.weights.sum()
        if held.all() or not held.any():
            return alpha, model
        fitted, tested = rows[np.flatnonzero(~held)], rows[np.flatnonzero(held)]
        fitted, tested = (rows, given) if given else (fitted, tested)
        tried: dict[int, tuple[float, tuple[np.ndarray, np.ndarray]]] = {}
        rung, direction = 0, -1
        for _ in range(_MOST_ALPHAS):
            model = self._minimise(fitted, alpha * _ALPHA_FACTOR**rung, model, _ROUGH)
            tried[rung] = self._gradient(tested, *model)[:, -1].sum(), model
            best = min(tried, key=lambda key: (tried[key][0], -key))
            if best != rung and (best != 0 or direction > 0):
                break
            if best != rung:
                direction, model = 1, tried[0][1]
            rung = best + direction
        return alpha * _ALPHA_FACTOR**best, tried[best][1]

    def _minimise(
        self, rows: Block, alpha: float, model: tuple[np.ndarray, ...], tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """L-BFGS, in coordinates where the Hessian is near the identity."""
        coef, level = model
        for _ in range(_ROUNDS):
            coef, level, gain = self._descend(rows, alpha, coef, level, tolerance)
            if gain < 30 * tolerance:
                break
        return coef, level

    def _descend(
        self, rows: Block, alpha: float, coef: np.ndarray, level: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """A few steps, and the share of the objective that their later half gained."""
        equations = self._thinned(rows, self._mass(rows, coef, level))
        R, mean = whitener(equations.gram, max(alpha, equations.noise))[0], equations.z_mean
        reach, unit, values = self.intercept / np.sqrt(equations.weight), rows.weights.mean(), []
        R, reach = R * np.sqrt(unit), reach * np.sqrt(unit)

        def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = x.reshape(-1, len(level))
            step = R.T @ x[:-1]
            return coef + step, level + reach * x[-1] - mean @ step

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            now = model(x)
            sums = self._gradient(rows, *now).T
            slope = R @ (alpha * now[0] - sums[:-2] + np.outer(mean, sums[-2]))
            values.append((sums[-1].sum() + alpha * np.vdot(now[0], now[0])) / unit)
            return values[-1], 2 * np.append(slope, -reach * sums[-2]) / unit

        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": tolerance / 10, "gtol": 1e-9}
        origin = np.zeros(coef.size + len(level))
        found = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
        midway = min(values[: 1 + len(values) // 2])
        return *model(found.x), (midway - found.fun) / max(found.fun, 1e-300)


def solve_with_probes(equations: Equations, alpha: float, seed: int) -> tuple[np.ndarray, ...]:
    """Vectors v whose ((z - mean) @ v)^2 add up to a row's leverage, over the mean leverage; and
    the coefficients and the intercept.
    """
    R, alpha = whitener(equations.gram, max(alpha, equations.noise))
    dimension = max(len(R) - alpha * np.vdot(R, R), 1.0)
    probes = R.T @ np.random.default_rng(seed).choice([-1.0, 1.0], (len(R), PROBES))
    probes *= np.sqrt(equations.weight / dimension / PROBES)
    coef = R.T @ (R @ equations.cross)
    probes = np.vstack([probes, -equations.z_mean @ probes])
    return probes, coef, equations.y_mean - equations.z_mean @ coef


def _bytes(equations: Equations) -> int:
    return 2**24 + 3 * equations.gram.nbytes
