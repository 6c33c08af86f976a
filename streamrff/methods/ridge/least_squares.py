"""The exact solve: Cholesky for a given penalty, and one eigendecomposition to choose it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.triangular import multiply_rows
from streamrff.core.blocks import Block
from streamrff.core.threads import parallel_map
from streamrff.methods.ridge import penalty
from streamrff.methods.ridge.equations import PER_DECADE, ROUNDING, Equations, RidgePath
from streamrff.methods.ridge.problem import Fit, Problem

# A smaller penalty than float32 allows is worth float64 if it cuts the squared error by this share.
WORTH_FLOAT64 = 0.05
# The root mean square of float32's errors, as a share of their bound; and the share of the squared
# error that they may add.
_TYPICAL_NOISE, _VISIBLE = 0.15, 4e-3
# The columns of predictions, and the validation rows, of one thread's turn.
_COLUMNS_AT_ONCE, _ROWS_AT_ONCE = 32, 1024
# For the correction of a network, the penalties tried, as shares of the largest eigenvalue.
_PRIOR_LADDER = 10.0 ** np.arange(-8, 4.1, 0.5)


def solve_primal(equations: Equations, problem: Problem) -> Fit:
    """Minimise sum w (y - z.coef - intercept)^2 + alpha |coef|^2 from the normal equations."""
    equations = equations.with_intercept(problem.intercept)
    if problem.alpha is None or np.ptp(problem.alpha):
        return _PathSolve(RidgePath.of(equations), problem).fit()
    factor, rows = equations.factor(float(problem.alpha[0])), problem.validation_rows
    Z, coef = problem.features(rows.X), factor.solve(equations.cross)
    Z -= equations.z_mean
    fitted, every = Z @ coef + equations.y_mean, np.ones(coef.shape[1])
    leverage = leverages(Z, factor.R)[:, None] * every + problem.intercept / equations.weight
    own = factor.alpha * every, factor.degrees_of_freedom * every
    intercept = equations.y_mean - equations.z_mean @ coef
    fit = Fit(coef, intercept, *own, fitted, *leave_out(rows, fitted, leverage))
    return _checked(fit, equations, problem)


def solve_rows(rows: Block, problem: Problem) -> Fit:
    """The same from the rows themselves, which is quicker when they are fewer than the features."""
    path = RidgePath.of_rows(problem.features(rows.X), rows.y, rows.weights, problem.intercept)
    return _PathSolve(path, problem).fit()


def leverages(Z: np.ndarray, R: np.ndarray) -> np.ndarray:
    """|R z|^2 for each row of Z, which is overwritten."""
    if len(Z):
        multiply_rows(Z, R)
    return np.einsum("ij,ij->i", Z, Z)


def leave_out(
    rows: Block, fitted: np.ndarray, leverage: np.ndarray, least: float = 1e-12
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's prediction and leverage had it not been fitted (Sherman and Morrison)."""
    rest = np.maximum(1 - rows.weights[:, None] * leverage, least)
    return rows.y - (rows.y - fitted) / rest, leverage / rest


def raised_alpha(asked: float, used: float) -> tuple[Warning, ...]:
    if used <= asked:
        return ()
    cause = f"alpha={asked:.3g} is smaller than the rounding errors in the normal equations"
    return (UserWarning(f"{cause}, so alpha={used:.3g} was used."),)


class _PathSolve:
    """A network's many validation rows are worked in float32, as its features are."""

    def __init__(self, path: RidgePath, problem: Problem) -> None:
        self.path, self.problem, X = path, problem, problem.validation_rows.X
        dtype = np.float64 if problem.prior is None else np.float32
        basis, mean = path.basis.astype(dtype, copy=False), path.equations.z_mean.astype(dtype)
        parts = np.split(X, range(_ROWS_AT_ONCE, len(X), _ROWS_AT_ONCE))
        rotated = parallel_map(
            lambda part: (problem.features(part, dtype) - mean) @ basis, parts, memory=2**24
        )
        self.rotated = np.concatenate(rotated)
        self.energy = np.square(self.rotated)

    def fit(self) -> Fit:
        path, problem, equations = self.path, self.problem, self.path.equations
        search: dict = {}
        if problem.alpha is not None:
            alpha = np.maximum(problem.alpha, path.floor)
        else:
            alpha, search = self._search()
        alpha = np.broadcast_to(alpha, equations.y_mean.shape).copy()
        coef, answers = path.coef(alpha), (own[0] for own in self._validated(alpha[None]))
        intercept = equations.y_mean - equations.z_mean @ coef
        fit = Fit(coef, intercept, alpha, path.degrees_of_freedom(alpha), *answers, **search)
        return _checked(fit, equations, problem)

    def _search(self) -> tuple[np.ndarray, dict]:
        path, problem, is_prior = self.path, self.problem, self.problem.prior is not None
        alphas = np.maximum(path.top * _PRIOR_LADDER, path.floor) if is_prior else path.ladder()
        levels, by_sums = np.log(alphas * problem.rows / problem.weight), self._gcv(alphas)
        curve = np.array(self._curve(alphas, levels, by_sums)) if len(problem.importance) else None
        best, errors = penalty.best_rungs(levels, by_sums, problem.chosen("penalties", curve))
        is_falling = (by_sums[PER_DECADE] > (1 + WORTH_FLOAT64) * by_sums[0]) & (best <= 1)
        return alphas[best], {
            "alphas": alphas,
            "errors": errors if is_prior else by_sums,
            "float32_limited": path.equations.noise >= path.floor and bool(is_falling.any()),
            "choices": {} if curve is None else {"penalties": curve},
        }

    def _gcv(self, alphas: np.ndarray) -> np.ndarray:
        path, problem = self.path, self.problem
        used = path.degrees_of_freedom(alphas)[:, None] + problem.intercept
        weight = path.equations.weight if problem.prior is None else problem.weight
        errors = self._joined(penalty.gcv_error(path.residuals(alphas), used, weight, problem.rows))
        if problem.prior is None:
            errors[:-1][used[:-1, 0] > penalty.MOST_DOF_SHARE * problem.rows] = np.inf
        return errors

    def _curve(
        self, alphas: np.ndarray, levels: np.ndarray, by_sums: np.ndarray
    ) -> penalty.ValidationCurve:
        problem, prior, y = self.problem, self.problem.prior, self.problem.validation_rows.y
        if prior is None:
            unit = by_sums[-1].clip(1e-300)  # keeps the losses in float32's range
            losses = self._losses(
                alphas, lambda s: (self._joined((s - y) ** 2) / unit).astype("f4")
            )
            return penalty.validation_curve(levels, by_sums, losses, problem, unit)
        curvature = problem.loss.slopes(prior.X, prior.y)[1]

        def measure(own: np.ndarray) -> np.ndarray:
            squares = curvature * np.square(y - own).sum(axis=1)
            return np.c_[problem.loss.deviance(prior.X + own, prior.y), squares]

        deviances, squares = np.split(self._losses(alphas, measure), 2, axis=2)
        if problem.earlier:  # the sums are of those rows too
            by_sums = np.average(squares, 1, problem.importance)
        return penalty.validation_curve(levels, by_sums, deviances, problem)

    def _joined(self, values: np.ndarray) -> np.ndarray:
        is_one = self.problem.one_alpha or self.problem.prior is not None
        return values.sum(axis=1, keepdims=True) if is_one else values

    def _losses(self, alphas: np.ndarray, measure: Callable[..., np.ndarray]) -> np.ndarray:
        """For each rung, the ``measure`` of the rows' answers when they are left out."""
        y = self.problem.validation_rows.y
        step = max(1, _COLUMNS_AT_ONCE // y.shape[1])
        groups = [alphas[i : i + step, None] for i in range(0, len(alphas), step)]
        found = parallel_map(
            lambda rungs: [*map(measure, self._validated(rungs)[1])],
            groups,
            memory=8 * step * y.nbytes,
        )
        return np.array([loss for group in found for loss in group])

    def _validated(self, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each rung, the rows' answers when fitted and when left out, and their leverages."""
        weight, dtype = self.path.equations.weight, self.energy.dtype
        gains = (weight / (self.path.values[:, None, None] + alphas)).astype(dtype)
        leverage = np.tensordot(self.energy, gains, 1).swapaxes(0, 1).astype(np.float64)
        fitted = self.path.predictions(self.rotated, alphas)
        leverage = np.broadcast_to((leverage + self.problem.intercept) / weight, fitted.shape)
        least = 1e4 * float(np.finfo(dtype).eps)
        return fitted, *leave_out(self.problem.validation_rows, fitted, leverage, least)


def _checked(fit: Fit, equations: Equations, problem: Problem) -> Fit:
    """With its error by the sums, and with what rounding has done to it.

    To first order an error E in the Gram matrix moves coef by A^-1 E coef, and E coef has no
    preferred direction.
    """
    noise, size = _TYPICAL_NOISE * equations.noise, np.square(fit.coef).sum(axis=0)
    left, used = equations.residual(fit.coef, fit.alpha), fit.degrees_of_freedom + problem.intercept
    moved = noise**2 * size * fit.degrees_of_freedom / (len(fit.coef) * fit.alpha)
    is_limited = fit.float32_limited or bool((moved > _VISIBLE * np.maximum(left, 0)).any())
    left = np.maximum(left, ROUNDING * equations.squares + noise * size)
    error = penalty.gcv_error(left, used, equations.weight, problem.rows)
    asked = np.inf if problem.alpha is None else float(problem.alpha.min())
    return replace(
        fit,
        float32_limited=problem.prior is None and (is_limited or asked < equations.noise),
        notes=raised_alpha(asked, fit.alpha.min()),
        gcv=penalty.with_sampled_error(error, used, fit.fitted, problem),
    )
