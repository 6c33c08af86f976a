"""One Newton step from the totals of a pass, and how good it was."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu.triangular import multiply_rows
from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.methods.ridge.equations import (
    Equations,
    Fit,
    Problem,
    checked_by_sums,
    solve_primal,
    whitener,
)
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.residuals import NewtonTotals, Start
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import Goal

# Under a prior, the penalties tried, as shares of the Gram matrix's largest eigenvalue.
_PRIOR_ALPHAS = 10.0 ** np.arange(4, -8.1, -0.5)
# A smaller one must gain this many standard errors on the validation rows.
_DOUBT = 0.5
# Losses within this share are equal: rounding in the sums moves them less.
_EQUAL = 1e-6


@dataclass(frozen=True)
class NewtonStep:
    fit: Fit  # its predictions are scores
    excess: float  # the deviance that it is likely to have beyond the exact solution's, as a share
    length: float  # the share of the full step that was taken


def take_step(totals: RidgeTotals, start: Start, problem: Problem, goal: Goal) -> NewtonStep:
    """Damped where the thinned Gram matrix or the loss's bend would make it overshoot."""
    sums, loss, rows = totals.equations, LOSSES[start.loss], problem.validation_rows
    before = start.scores(goal.features, rows.X)
    residual, curvature = loss.slopes(before, rows.y)
    working = residual / curvature[:, None] + (0 if start.is_prior else before)
    posed = replace(problem, validation_rows=Block(rows.X, working, rows.weights * curvature))
    if start.is_prior:  # validation chooses the penalty, and so the step's length
        fit = _solve_near(sums.equations(), posed, goal, before, problem)
        return NewtonStep(
            replace(fit, **{n: a + getattr(fit, n) for n, a in _ends(start, before)}), 0, 1
        )
    fit = solve_primal(sums.equations(), goal.features, posed)
    excess, gain, deviance = _thinning_excess(sums, fit, start, goal)
    if not loss.is_quadratic and len(rows):
        scale = totals.weight / problem.importance.sum()
        deviance = scale * problem.importance @ loss.deviance(before, rows.y)
        bend = _bend(start, before, fit.fitted - before, rows.y)
        excess += problem.share * scale * problem.importance @ bend
    share = float(np.mean(excess / np.maximum(deviance, 1e-300)))
    return NewtonStep(fit, share, float(gain / max(gain + np.sum(excess), 1e-300)))


def damped(step: NewtonStep, start: Start, problem: Problem, goal: Goal, is_good: bool) -> Fit:
    """Rows that shortened an earlier step still do, by less as others outnumber them."""
    fit, rows, loss = step.fit, problem.validation_rows, LOSSES[start.loss]
    before, length = start.scores(goal.features, rows.X), 1.0 if is_good else step.length
    if not (is_good or loss.is_quadratic) and len(rows):
        lengths = length * 2.0 ** np.arange(0, -8, -1)
        trials = (before + each * (fit.fitted - before) for each in lengths)
        length = lengths[np.argmin([problem.importance @ loss.deviance(s, rows.y) for s in trials])]
    if length < 1:
        fit = replace(fit, choices=fit.choices | {"length": np.array([length / problem.rows])})
    length = min([length, *(each[0] * problem.rows for _, each in problem.chosen("length", None))])
    if length == 1:
        return fit
    moved = {n: a + length * (getattr(fit, n) - a) for n, a in _ends(start, before)}
    return replace(fit, gcv=None, **moved)


def _ends(start: Start, before: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The fields of a ``Fit`` that takes no step."""
    own = [("coef", start.coef), ("intercept", start.intercept)]
    return [*own, ("fitted", before), ("left_out", before)]


def _thinning_excess(
    sums: NewtonTotals, fit: Fit, start: Start, goal: Goal
) -> tuple[np.ndarray, float, np.ndarray]:
    """Each target's likely excess; what the step gains in all; and the squares that it leaves.

    A step d errs by A^-1 (H - thinned H) d. The mean of that error's deviance is the sum, over the
    rows that were not in the Gram matrix, of (w h)^2 / chance * leverage * (z @ d)^2.
    """
    equations = sums.equations() if goal.intercept else sums.equations().about_zero()
    coef, penalty = fit.coef, fit.alpha * np.square(fit.coef).sum(axis=0)
    left = np.maximum(equations.squares - (coef * equations.cross).sum(axis=0) - penalty, 0)
    left = np.maximum(left, 1e-12 * equations.squares)  # below that it is rounding
    step = coef - start.coef
    gain = np.vdot(step, equations.gram @ step) + fit.alpha @ np.square(step).sum(axis=0)
    gain += np.square(sums.sums[:, 0]).sum() / equations.weight * goal.intercept
    if not sums.unseen.n_seen:
        return np.zeros(len(left)), gain, left
    rows, multiples = sums.unseen.multiples()
    effect, Z = rows.y[:, -1] * multiples, goal.features(rows.X)
    moved = Z @ coef + fit.intercept - rows.y[:, :-1]
    Z -= equations.z_mean
    multiply_rows(Z, whitener(equations.gram, max(float(fit.alpha.min()), equations.noise))[0])
    leverage = np.einsum("ij,ij->i", Z, Z) + goal.intercept / equations.weight
    return (effect * leverage) @ np.square(moved), gain, left


def _bend(start: Start, before: np.ndarray, step: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """What a second step could gain on each row, as its residual did not move in a line."""
    slopes, small = LOSSES[start.loss].slopes, 1e-4
    (first, curvature), (last, later) = slopes(before, Y), slopes(before + step, Y)
    line = first + (slopes(before + small * step, Y)[0] - first) / small
    return np.square(last - line).sum(axis=1) / np.maximum(curvature, later)


def _solve_near(
    equations: Equations, posed: Problem, goal: Goal, before: np.ndarray, problem: Problem
) -> Fit:
    """Ridge on the residuals of a model that has seen most rows: only the others can judge it."""
    values, basis = active().eigh(equations.gram)
    values, rows = np.maximum(values, 0), posed.validation_rows
    scores = (goal.features(rows.X, np.float32) - equations.z_mean.astype("f4")) @ basis.astype(
        "f4"
    )
    right, energy = basis.T @ equations.cross, np.square(scores)
    floor = max(equations.noise, 1e-12 * equations.weight)
    alphas = np.maximum((values[-1] or equations.weight) * _PRIOR_ALPHAS, floor)

    def validated(alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gains = 1 / (values + alpha)
        fitted = scores @ (right * gains[:, None]).astype("f4") + equations.y_mean
        leverage = energy @ (gains * equations.weight).astype("f4") / np.float64(equations.weight)
        leverage = (leverage + 1 / equations.weight)[:, None]
        rest = np.maximum(1 - rows.weights[:, None] * leverage, 1e-3)
        return fitted, rows.y - (rows.y - fitted) / rest, leverage / rest + 0 * fitted

    share = problem.importance / (problem.importance.sum() or 1.0)
    truth = problem.validation_rows.y
    losses = np.array([goal.loss.deviance(before + validated(a)[1], truth) for a in alphas])
    levels = np.log(alphas * problem.rows / equations.weight)
    choices = {"penalties": penalty_curve(levels, losses, share)} if len(share) else {}
    errors, excess = np.zeros((2, len(alphas)))
    for part, (own_levels, own_errors, own_excess) in problem.chosen(
        "penalties", choices.get("penalties")
    ):
        errors += part * np.interp(-levels, -own_levels, own_errors)
        excess += part * np.interp(-levels, -own_levels, own_excess)
    alpha = float(alphas[np.argmax(excess <= excess.min() + _EQUAL * errors.min())])
    if problem.alpha is not None:
        alpha = max(float(problem.alpha.min()), floor)
    coef, every = basis @ (right / (values[:, None] + alpha)), np.ones(len(equations.y_mean))
    fit = Fit(
        coef,
        equations.y_mean - equations.z_mean @ coef,
        alpha * every,
        np.sum(values / (values + alpha)) * every,
        *validated(alpha),
        alphas[::-1],
        errors[::-1, None],
        choices=choices,
    )
    return checked_by_sums(fit, equations, posed)


def penalty_curve(levels: np.ndarray, losses: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The falling ``levels`` of alpha, the rows' mean loss at each, and its excess beyond doubt."""
    errors = losses @ share
    gains = (losses - losses[np.argmin(errors)]) * share
    doubt = _DOUBT * gains.std(axis=1) * np.sqrt(len(share))
    return np.array([levels, errors, np.maximum(gains.sum(axis=1) - doubt, 0)])
