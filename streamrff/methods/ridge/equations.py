"""The direct ridge solve: Cholesky for a given penalty, one eigendecomposition to choose it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.backends.cpu.triangular import multiply_rows
from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.ridge.scorecards import Scorecard, weighted_mean

# Penalties tried in each factor of ten.
_PER_DECADE = 6
# float64 leaves errors of about this share of the largest eigenvalue.
_ROUNDING = 1e-14
# Centring leaves rounding errors whose scatter is below this share of the rows' weight.
_RESIDUE = 1e-28
# Generalised cross-validation tends to 0 / 0 as the degrees of freedom reach the rows.
MOST_DOF_SHARE = 0.98
# A smaller penalty than float32 allows is worth a second pass if the last factor of ten above it
# still cut the squared error by this share.
_WORTH_FLOAT64 = 0.05
# The root mean square of float32's errors, as a share of their bound; and the share of the squared
# error that they may add.
_TYPICAL_NOISE, _VISIBLE = 0.15, 4e-3
# The columns of predictions, over all targets, that a search for alpha makes at a time.
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True)
class Equations:
    """Sums of products of the features z and the targets y, about the given means."""

    gram: np.ndarray  # a solve overwrites it
    cross: np.ndarray  # (features, targets)
    squares: np.ndarray  # (targets,)
    z_mean: np.ndarray
    y_mean: np.ndarray
    weight: float
    noise: float = 0.0  # penalties below this are drowned by rounding in ``gram``

    @classmethod
    def of(cls, scatter: Scatter) -> "Equations":
        size, mean = scatter.n_features, scatter.mean
        sums = scatter.gram(), scatter.cross(), scatter.diagonal()[size:]
        return cls(*sums, mean[:size], mean[size:], scatter.weight, scatter.noise)

    def about_zero(self) -> "Equations":
        """The equations of a model with no intercept. Takes over ``gram``."""
        w, z, y = self.weight, self.z_mean, self.y_mean
        for row, factor in zip(self.gram, w * z, strict=True):
            row += factor * z
        cross, squares = self.cross + w * np.outer(z, y), self.squares + w * y**2
        return Equations(self.gram, cross, squares, 0 * z, 0 * y, w, self.noise)


@dataclass(frozen=True)
class Problem:
    """What to solve for, and the fitted rows that the answer is tested on."""

    alpha: np.ndarray | None  # one for each target; None to choose
    intercept: bool
    rows: float  # the effective number of rows
    validation_rows: Block  # with coded targets, and the weights that they were fitted with
    importance: np.ndarray  # the weights that make the validation rows stand for all the rows
    one_alpha: bool = False  # choose one penalty for all the targets
    learnt: bool = False  # the features were fitted to some rows, which flatters the others' error
    places: Any = None  # of the validation rows, among those that were posed
    share: float = 1.0  # of all the weight, that the validation rows speak for
    earlier: tuple[tuple[float, Scorecard], ...] = ()  # what speaks for the rest, with its shares

    def chosen(self, name: str, own: np.ndarray | None) -> list[tuple[float, np.ndarray]]:
        """What each scorecard chose, and last the validation rows' ``own``; with their shares."""
        found = [(share, card.choices.get(name)) for share, card in self.earlier]
        return [(w, value) for w, value in (*found, (self.share, own)) if value is not None and w]

    def pooled(self, name: str, own: np.ndarray | None) -> Any:
        """The mean of those, or None."""
        found = self.chosen(name, own)
        return weighted_mean([share for share, _ in found], [value for _, value in found])

    def on(self, rows: np.ndarray) -> "Problem":
        """Tested on some of the validation rows."""
        places = None if self.places is None else self.places[rows]
        some = {"validation_rows": self.validation_rows[rows], "importance": self.importance[rows]}
        return replace(self, places=places, **some)


@dataclass(frozen=True)
class Fit:
    coef: np.ndarray  # (features, targets)
    intercept: np.ndarray
    alpha: np.ndarray
    degrees_of_freedom: np.ndarray  # the statistical dimension, for each target
    fitted: np.ndarray  # predictions for the validation rows
    left_out: np.ndarray  # the same, by models that did not see them
    leverage: np.ndarray  # z' (Z'WZ + alpha I)^-1 z for each validation row, as if it were new
    alphas: np.ndarray | None = None  # the penalties tried
    errors: np.ndarray | None = None  # (alphas, targets): mean squares, by GCV
    float32_limited: bool = False  # more precise equations would give a better answer
    notes: tuple[Warning, ...] = ()
    local: Any = None  # local models, which ``fitted`` and ``left_out`` include
    choices: dict[str, np.ndarray] = field(default_factory=dict)  # the validation rows' own
    gcv: np.ndarray | None = None  # of ``with_sampled_error``


Features = Callable[[np.ndarray], np.ndarray]


def solve_primal(equations: Equations, features: Features, problem: Problem) -> Fit:
    """Minimise sum w (y - z.coef - intercept)^2 + alpha |coef|^2 from the normal equations."""
    equations = equations if problem.intercept else equations.about_zero()
    Z = features(problem.validation_rows.X)
    Z -= equations.z_mean
    if problem.alpha is not None and np.ptp(problem.alpha) == 0:
        return _solve_cholesky(equations, Z, problem, float(problem.alpha[0]))
    values, basis = active().eigh(equations.gram)
    if values[-1] <= _RESIDUE * equations.weight:  # all the rows are the same
        values, basis = values[:0], basis[:, :0]
    return _solve_spectral(equations, np.maximum(values, 0), basis, Z @ basis, problem)


def solve_dual(rows: Block, features: Features, problem: Problem) -> Fit:
    """The same from the rows themselves, which is quicker when they are fewer than the features."""
    Z, weight = features(rows.X), rows.weights
    share, root = weight / weight.sum() * problem.intercept, np.sqrt(weight)[:, None]
    z_mean, y_mean = share @ Z, share @ (rows.y - rows.y[0]) + rows.y[0] * problem.intercept
    Z, Y = (Z - z_mean) * root, (rows.y - y_mean) * root
    values, left = active().eigh(Z @ Z.T)
    real = values > max(_ROUNDING * values[-1], _RESIDUE * weight.sum())
    basis = Z.T @ (left[:, real] / np.sqrt(values[real]))
    squares = np.square(Y).sum(axis=0)
    equations = Equations(np.empty(0), Z.T @ Y, squares, z_mean, y_mean, float(weight.sum()))
    scores = (features(problem.validation_rows.X) - z_mean) @ basis
    return _solve_spectral(equations, values[real], basis, scores, problem)


def whitener(gram: np.ndarray, alpha: float) -> tuple[np.ndarray, float]:
    """The lower triangular R with R'R = (gram + a I)^-1, and a: alpha, raised if it has to be."""
    least = _ROUNDING * float(np.trace(gram)) / np.sqrt(len(gram)) or 1e-100
    while np.isfinite(alpha):
        matrix = gram.copy()
        matrix.flat[:: len(gram) + 1] += alpha
        if alpha >= 0.01 * least and active().invert_cholesky(matrix):
            return matrix, alpha
        alpha = max(4 * alpha, least)
    raise ValueError("The normal equations overflowed. Rescale the inputs or the weights.")


def gcv_error(
    squares: np.ndarray, degrees_of_freedom: np.ndarray, weight: float, rows: float
) -> np.ndarray:
    """Generalised cross-validation: the mean squared residual over (1 - df / rows)^2."""
    return np.maximum(squares, 0) / weight / np.maximum(1 - degrees_of_freedom / rows, 1e-6) ** 2


def with_sampled_error(
    error: np.ndarray, degrees_of_freedom: np.ndarray, fitted: np.ndarray, problem: Problem
) -> np.ndarray:
    """GCV's ``error``; the same for the validation rows alone; and the standard error of that."""
    share = problem.importance / (problem.importance.sum() or 1.0)
    squares = gcv_error(
        np.square(problem.validation_rows.y - fitted), degrees_of_freedom, 1.0, problem.rows
    )
    mean = share @ squares
    sampled = min(1.0, len(share) / (problem.share * problem.rows or 1.0))  # all leave no doubt
    variance = (1 - sampled) * (share**2 @ np.square(squares / np.maximum(mean, 1e-300) - 1))
    return np.array([error, mean, mean * np.sqrt(variance)])


def checked_by_sums(fit: Fit, equations: Equations, problem: Problem) -> Fit:
    """With its ``gcv``, which is never below what rounding leaves."""
    size = np.square(fit.coef).sum(axis=0)
    left = equations.squares - (fit.coef * equations.cross).sum(axis=0) - fit.alpha * size
    left = np.maximum(left, _ROUNDING * equations.squares + _TYPICAL_NOISE * equations.noise * size)
    used = fit.degrees_of_freedom + problem.intercept
    error = gcv_error(left, used, equations.weight, problem.rows)
    return replace(fit, gcv=with_sampled_error(error, used, fit.fitted, problem))


def raised_alpha(asked: float, used: float) -> tuple[Warning, ...]:
    if used <= asked:
        return ()
    cause = f"alpha={asked:.3g} is smaller than the rounding errors in the normal equations"
    return (UserWarning(f"{cause}, so alpha={used:.3g} was used."),)


def _solve_cholesky(equations: Equations, Z: np.ndarray, problem: Problem, asked: float) -> Fit:
    R, alpha = whitener(equations.gram, max(asked, equations.noise))
    coef = R.T @ (R @ equations.cross)
    fitted, every = Z @ coef + equations.y_mean, np.ones(coef.shape[1])
    degrees_of_freedom = max(0.0, len(R) - alpha * np.vdot(R, R)) * every
    if len(Z):
        multiply_rows(Z, R)
    leverage = np.einsum("ij,ij->i", Z, Z)[:, None] * every + problem.intercept / equations.weight
    fit = Fit(
        coef,
        equations.y_mean - equations.z_mean @ coef,
        alpha * every,
        degrees_of_freedom,
        fitted,
        *leave_out(problem.validation_rows, fitted, leverage),
        float32_limited=asked < equations.noise
        or _rounding_shows(equations, coef, alpha, degrees_of_freedom),
        notes=raised_alpha(asked, alpha),
    )
    return checked_by_sums(fit, equations, problem)


def _solve_spectral(
    equations: Equations,
    values: np.ndarray,
    basis: np.ndarray,
    scores: np.ndarray,
    problem: Problem,
) -> Fit:
    """Solve in the Gram matrix's eigenbasis, where the validation rows are ``scores``."""
    right, energy = basis.T @ equations.cross, scores**2
    top = float(values.max(initial=0.0)) or equations.weight
    floor = max(equations.noise, 30 * _ROUNDING * top)

    def validated(alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gains = 1 / (values[:, None] + alpha)
        fitted = scores @ (right * gains) + equations.y_mean
        leverage = energy @ gains + problem.intercept / equations.weight
        return fitted, *leave_out(problem.validation_rows, fitted, leverage)

    def left_out_squares(rungs: np.ndarray) -> np.ndarray:
        """For each rung, row and target. One product serves them all, as it is bound by memory."""
        gains, rows = 1 / (values[:, None] + rungs), problem.validation_rows
        coef = (gains[:, :, None] * right[:, None]).reshape(len(right), len(rungs) * right.shape[1])
        fitted = (scores @ coef).reshape(len(rows), len(rungs), right.shape[1]).swapaxes(0, 1)
        leverage = (energy @ gains).T[:, :, None] + problem.intercept / equations.weight
        return np.square(leave_out(rows, fitted + equations.y_mean, leverage)[0] - rows.y)

    alphas = errors = None
    choices = {}
    if problem.alpha is not None:
        alpha = np.maximum(problem.alpha, floor)
        float32_limited = bool(problem.alpha.min() < equations.noise)
        notes = raised_alpha(problem.alpha.min(), alpha.min())
    else:
        # On a fixed ladder, so that rounding in the floor cannot move the choice.
        ends = np.log10(np.array([max(floor, 1e-12 * top), 100 * top]) / equations.weight)
        rungs = np.arange(*np.ceil(_PER_DECADE * ends)) / _PER_DECADE
        alphas = equations.weight * 10.0**rungs
        gains = 1 / (values + alphas[:, None])
        degrees_of_freedom = gains @ values + problem.intercept
        explained = (gains + alphas[:, None] * gains**2) @ right**2
        squares = np.maximum(equations.squares - explained, _ROUNDING * equations.squares)
        errors = gcv_error(squares, degrees_of_freedom[:, None], equations.weight, problem.rows)
        errors[:-1][degrees_of_freedom[:-1] > MOST_DOF_SHARE * problem.rows] = np.inf
        step = max(1, _COLUMNS_AT_ONCE // right.shape[1])
        groups = (left_out_squares(alphas[i : i + step]) for i in range(0, len(alphas), step))
        losses = (loss for group in groups for loss in group)
        if problem.one_alpha:
            errors = errors.sum(axis=1, keepdims=True)
            losses = (loss.sum(axis=1, keepdims=True) for loss in losses)
        levels = np.log(alphas * problem.rows / equations.weight)
        choices["overruled"] = overruling(errors, levels, _choose(errors, losses, problem))
        # GCV speaks for the rows that did not overrule it.
        pooled = problem.pooled("overruled", choices["overruled"])
        share, level = choices["overruled"] if pooled is None else pooled
        level = level + (1 - share) * levels[_least(errors)]
        chosen = np.abs(levels[:, None] - level).argmin(axis=0)
        alpha, notes = np.broadcast_to(alphas[chosen], equations.y_mean.shape).copy(), ()
        falling = errors[_PER_DECADE] > (1 + _WORTH_FLOAT64) * errors[0]
        float32_limited = equations.noise >= floor and bool((falling & (chosen <= 1)).any())

    coef = basis @ (right / (values[:, None] + alpha))
    degrees_of_freedom = values @ (1 / (values[:, None] + alpha))
    intercept = equations.y_mean - equations.z_mean @ coef
    float32_limited = float32_limited or _rounding_shows(equations, coef, alpha, degrees_of_freedom)
    fit = Fit(
        coef,
        intercept,
        alpha,
        degrees_of_freedom,
        *validated(alpha),
        alphas,
        errors,
        float32_limited,
        notes,
        choices=choices,
    )
    return checked_by_sums(fit, equations, problem)


def _rounding_shows(
    equations: Equations,
    coef: np.ndarray,
    alpha: np.ndarray | float,
    degrees_of_freedom: np.ndarray,
) -> bool:
    """Whether rounding E in the Gram matrix visibly moved the predictions.

    To first order it moves coef by A^-1 E coef, and E coef has no preferred direction.
    """
    size = np.square(coef).sum(axis=0)
    moved = (
        (_TYPICAL_NOISE * equations.noise) ** 2 * size * degrees_of_freedom / (len(coef) * alpha)
    )
    residual = equations.squares - (coef * equations.cross).sum(axis=0) - alpha * size
    return bool((moved > _VISIBLE * np.maximum(residual, 0)).any())


def overruling(errors: np.ndarray, levels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each target, 1 and the level of the ``chosen`` rung where that is not GCV's, else 0.

    A level is the logarithm of alpha over a row's typical weight, which decay leaves as it is.
    """
    return (chosen != _least(errors)) * np.array([np.ones(len(chosen)), levels[chosen]])


def _least(errors: np.ndarray) -> np.ndarray:
    return len(errors) - 1 - np.argmin(errors[::-1], axis=0)  # of equals, the smoothest


def _choose(errors: np.ndarray, losses: Iterable[np.ndarray], problem: Problem) -> np.ndarray:
    """GCV's choice of rung, unless the validation rows' exact leave-one-out ``losses`` refute it.

    GCV takes every row to have the same leverage and the features to be independent of the
    targets. Far rows break the first, and learnt frequencies the second.
    """
    chosen = _least(errors)
    if len(problem.importance) < 2:
        return chosen
    share = problem.importance / problem.importance.sum()
    table = np.stack(
        [(share[:, None] * loss / errors[-1].clip(1e-300)).astype("f4") for loss in losses]
    )
    rival, targets = np.argmin(table.sum(axis=1), axis=0), np.arange(table.shape[2])
    gains = (table[chosen, :, targets] - table[rival, :, targets]).astype(np.float64)
    doubt = (1 if problem.learnt else 2) * gains.std(axis=1) * np.sqrt(len(share))
    ruinous = table[chosen, :, targets].sum(axis=1) > 2 * table[rival, :, targets].sum(axis=1)
    return np.where((gains.sum(axis=1) > doubt) | ruinous, rival, chosen)


def leave_out(
    rows: Block, fitted: np.ndarray, leverage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's prediction and leverage had it not been fitted (Sherman and Morrison)."""
    rest = np.maximum(1 - rows.weights[:, None] * leverage, 1e-12)
    return rows.y - (rows.y - fitted) / rest, leverage / rest
