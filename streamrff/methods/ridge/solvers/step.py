"""One Newton step from the totals of a pass, and how good it was."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu.triangular import multiply_rows
from streamrff.backends.devices import active
from streamrff.core.blocks import Block, concatenate
from streamrff.core.threads import side_by_side
from streamrff.methods.ridge.equations import (
    Equations,
    Fit,
    Problem,
    checked_by_sums,
    gcv_error,
    solve_primal,
    whitener,
)
from streamrff.methods.ridge.losses import LOSSES, Loss
from streamrff.methods.ridge.residuals import NewtonTotals, WarmStart
from streamrff.methods.ridge.scorecards import weighing
from streamrff.methods.ridge.solvers.remainder import Remainder
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import SolveOptions

# The shares of a step that are tried, where the loss bends.
_LENGTHS = 2.0 ** np.arange(0, -24, -0.5)
# Under a prior, the penalties tried, as shares of the Gram matrix's largest eigenvalue.
_PRIOR_ALPHAS = 10.0 ** np.arange(4, -8.1, -0.5)
# A smaller one must gain this many standard errors on the validation rows.
_DOUBT = 0.5
# Losses within this share are equal: rounding in the sums moves them less.
_EQUAL = 1e-6
# A change that the sums show counts beyond this share of the loss, so that a few rows move nothing.
_UNCHANGED = 5e-3
# The validation rows of one thread's turn.
_SLICE_ROWS = 1024


@dataclass(frozen=True)
class NewtonStep:
    fit: Fit  # its predictions are scores
    excess: float  # the deviance that it is likely to have beyond the exact solution's, as a share
    length: float  # the share of it that is safe to take, where it is not good


def take_step(
    totals: RidgeTotals,
    start: WarmStart,
    problem: Problem,
    options: SolveOptions,
    *,
    corrects: bool,
) -> NewtonStep:
    """With ``corrects``, the earlier rows' gradient is the true one at ``start``."""
    sums, loss, rows = totals.equations, LOSSES[start.loss], problem.validation_rows
    before = start.scores(options.features, rows.X)
    residual, curvature = loss.slopes(before, rows.y)
    working = residual / curvature[:, None] + (0 if start.is_prior else before)
    posed = replace(problem, validation_rows=Block(rows.X, working, rows.weights * curvature))
    if start.is_prior:  # validation chooses the penalty, and so the step's length
        fit = _solve_near(sums.equations(), posed, options, before, problem, totals.weight)
        return NewtonStep(
            replace(fit, **{n: a + getattr(fit, n) for n, a in _ends(start, before)}), 0, 1
        )
    remainder = None if loss.is_quadratic else _remainder(totals, problem, before, loss)
    if remainder:
        X, weight = remainder.anchors.X, remainder.anchors.weights
        first = start.scores(options.features, X)
        known = unfitted = remainder.residuals(first) * corrects
        if corrects and problem.earlier and problem.alpha is not None:
            alpha = float(problem.alpha.min())
            sums, unfitted = remainder.added_to(sums, first, options, alpha)
    fit = solve_primal(sums.equations(), options.features, posed)
    excess, gain, deviance = _thinning_excess(sums, fit, start, options)
    length = gain / max(gain + np.sum(excess), 1e-300)
    if remainder:
        last = options.features.project(X, fit.coef) + fit.intercept
        is_joined = len(problem.earlier) + bool(problem.share) > 1
        left = remainder.residuals(last) - known if is_joined else remainder.bend(last)
        # What the anchors cannot fit acts as noise, in each direction that counts.
        noise = min(1.0, fit.degrees_of_freedom.mean() * (weight @ weight) / weight.sum() ** 2)
        excess = excess + remainder.cost(left, last) + noise * remainder.cost(unfitted, first)
        slope = 2 * (weight @ (known * (last - first)).sum(axis=1) - gain)
        length = min(
            length * _LENGTHS,
            key=lambda t: t * (slope + t * gain) + remainder.value(first + t * (last - first)),
        )
    if not loss.is_quadratic and len(rows):
        ends = (
            np.average(loss.deviance(s, rows.y), 0, problem.importance)
            for s in (before, fit.fitted)
        )
        deviance = totals.weight * min(ends)
    return NewtonStep(fit, float(np.mean(excess / np.maximum(deviance, 1e-300))), float(length))


def _remainder(
    totals: RidgeTotals, problem: Problem, before: np.ndarray, loss: Loss
) -> Remainder | None:
    """``before`` are the validation rows' scores, at which the new rows were summed."""
    new = Block(problem.validation_rows.X, before, problem.importance)
    parts = [*((share, card.anchors) for share, card in problem.earlier), (problem.share, new)]
    blocks = [weighing(rows, share * totals.weight) for share, rows in parts if share and rows]
    return Remainder(loss, concatenate(blocks)) if blocks else None


def _ends(start: WarmStart, before: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The fields of a ``Fit`` that takes no step."""
    own = [("coef", start.coef), ("intercept", start.intercept)]
    return [*own, ("fitted", before), ("left_out", before)]


def _thinning_excess(
    sums: NewtonTotals, fit: Fit, start: WarmStart, options: SolveOptions
) -> tuple[np.ndarray, float, np.ndarray]:
    """Each target's likely excess; what the step gains in all; and the squares that it leaves.

    A step d errs by A^-1 (H - thinned H) d. The mean of that error's deviance is the sum, over the
    rows that were not in the Gram matrix, of (w h)^2 / chance * leverage * (z @ d)^2.
    """
    equations = sums.equations() if options.intercept else sums.equations().about_zero()
    coef, penalty = fit.coef, fit.alpha * np.square(fit.coef).sum(axis=0)
    left = np.maximum(equations.squares - (coef * equations.cross).sum(axis=0) - penalty, 0)
    left = np.maximum(left, 1e-12 * equations.squares)  # below that it is rounding
    step = coef - start.coef
    gain = np.vdot(step, equations.gram @ step) + fit.alpha @ np.square(step).sum(axis=0)
    level = equations.y_mean - equations.z_mean @ start.coef - start.intercept
    gain += equations.weight * np.square(level).sum() * options.intercept
    if not sums.unseen.n_seen:
        return np.zeros(len(left)), gain, left
    rows, multiples = sums.unseen.multiples()
    effect, Z = rows.y[:, -1] * multiples, options.features(rows.X)
    moved = Z @ coef + fit.intercept - rows.y[:, :-1]
    Z -= equations.z_mean
    multiply_rows(Z, whitener(equations.gram, max(float(fit.alpha.min()), equations.noise))[0])
    leverage = np.einsum("ij,ij->i", Z, Z) + options.intercept / equations.weight
    return (effect * leverage) @ np.square(moved), gain, left


def _solve_near(
    equations: Equations,
    posed: Problem,
    options: SolveOptions,
    before: np.ndarray,
    problem: Problem,
    weight: float,
) -> Fit:
    """Ridge on the residuals of a model that has seen most rows: only the others can judge it."""
    values, basis = active().eigh(equations.gram)
    values, rows = np.maximum(values, 0), posed.validation_rows
    turn, centre = basis.astype("f4"), equations.z_mean.astype("f4")

    def turned(X: np.ndarray) -> np.ndarray:
        return (options.features(X, np.float32) - centre) @ turn

    parts = np.split(rows.X, range(_SLICE_ROWS, len(rows), _SLICE_ROWS))
    scores = np.concatenate(side_by_side(turned, parts, memory=2**24))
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

    def tried(alpha: float) -> tuple[np.ndarray, np.ndarray]:
        return (own := validated(alpha)[1]), options.loss.deviance(before + own, truth)

    found = side_by_side(tried, alphas.tolist(), memory=8 * truth.nbytes)
    left_out, losses = [own for own, _ in found], np.array([loss for _, loss in found])
    gains = 1 / (values + alphas[:, None])
    left = equations.squares.sum() - (gains + alphas[:, None] * gains**2) @ (right**2).sum(axis=1)
    by_sums = seen = gcv_error(left, gains @ values + 1, weight, problem.rows)
    if problem.earlier:  # these rows' own part of that
        curvature = options.loss.slopes(before, truth)[1]
        seen = np.square(rows.y - left_out).sum(axis=2) @ (share * curvature)
    levels = np.log(alphas * problem.rows / weight)
    choices = {"penalties": _penalty_curve(levels, losses, share, seen)} if len(share) else {}
    errors, best = _pooled_penalty(
        levels, by_sums, problem.chosen("penalties", choices.get("penalties"))
    )
    alpha = float(alphas[best])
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


def _penalty_curve(
    levels: np.ndarray, losses: np.ndarray, share: np.ndarray, by_sums: np.ndarray
) -> np.ndarray:
    """The falling ``levels`` of alpha; the rows' mean loss at each; its excess beyond doubt; and
    what the sums make of their loss.
    """
    errors = losses @ share
    gains = (losses - losses[np.argmin(errors)]) * share
    doubt = _DOUBT * gains.std(axis=1) * np.sqrt(len(share))
    return np.array([levels, errors, np.maximum(gains.sum(axis=1) - doubt, 0), by_sums])


def with_doubt(curve: np.ndarray, share: float) -> np.ndarray:
    """A ``_penalty_curve`` in which losses within this share of the least are as good."""
    levels, errors, excess, by_sums = curve
    return np.array([levels, errors, np.maximum(excess - share * errors.min(), 0), by_sums])


def _pooled_penalty(
    levels: np.ndarray, by_sums: np.ndarray, curves: list[tuple[float, np.ndarray]]
) -> tuple[np.ndarray, int]:
    """The loss of all the validation rows at each level, and the highest level that is as good.

    Earlier rows cannot be asked what later ones have done to their loss, but the sums show it.
    """
    pooled = np.zeros((3, len(levels)))
    for share, (own, *rows) in curves:
        pooled += share * np.array([np.interp(-levels, -own, row) for row in rows])
    errors, excess, then = pooled / (sum(share for share, _ in curves) or 1.0)
    change = np.nan_to_num(by_sums - then)  # format 2 kept no such figure
    excess += np.maximum(change - change.min() - _UNCHANGED * errors.min(), 0)
    return errors, int(np.argmax(excess <= excess.min() + _EQUAL * errors.min()))
