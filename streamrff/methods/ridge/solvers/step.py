"""One Newton step from the totals of a pass, and how good it was.

The sums give the loss only as a quadratic about the scores that they were taken at. How it bends
beyond does not depend on the targets, so pseudo-samples with those scores, the anchors, can stand
for rows that are gone.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from streamrff.core.blocks import Block, concatenate
from streamrff.methods.ridge.least_squares import leverages, solve_primal
from streamrff.methods.ridge.losses import LOSSES, Loss
from streamrff.methods.ridge.problem import Fit, Problem
from streamrff.methods.ridge.pseudo_samples import subsample
from streamrff.methods.ridge.scorecards import reweighted
from streamrff.methods.ridge.solvers.iteration import Stop, dots
from streamrff.methods.ridge.solvers.newton_sums import NewtonTotals, WarmStart
from streamrff.methods.ridge.solvers.start import SampleProblem
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import coded

# The shares of a step that are tried, where the loss bends.
_LENGTHS = 2.0 ** np.arange(0, -24, -0.5)
# Bending that costs less than this share of the deviance is left as it is.
_HARMLESS = 1e-3
# Against exact fits of merged counts, the anchors overstated their own error 3 to 5 times.
_OVERSTATED = 3.0
# The square of the share by which a robust loss's curvature may differ from place to place.
_MISJUDGED = 0.25
# A step from a prior stays if its scores are this near the best. Those are found with an intercept
# within this bound, on up to twice so many rows.
_NEAR, _MOST_SHIFT, _RESCALING_ROWS = 0.05, 20.0, 2048


@dataclass(frozen=True)
class NewtonStep:
    """Its excesses are the deviance beyond the exact solution's, as a share."""

    fit: Fit
    excess: float = 0.0  # that it is likely to have
    curable: float = 0.0  # that reading the new rows again, from its end, could remove
    length: float = 1.0  # the share of it that is safe to take, where it is not good


def take_step(totals: RidgeTotals, start: WarmStart, problem: Problem, *, late: bool) -> NewtonStep:
    """The sums of a ``late`` class were set, and no anchors can speak for them."""
    sums, loss, rows = totals.equations, problem.loss, problem.validation_rows
    before = start.scores(problem.features, rows.X)
    residual, curvature = loss.slopes(before, rows.y)
    working = residual / curvature[:, None] + (0 if start.is_prior else before)
    posed = replace(problem, validation_rows=Block(rows.X, working, rows.weights * curvature))
    if start.is_prior:  # validation chooses the penalty, and so the step's length
        fit = solve_primal(sums.equations(), replace(posed, prior=Block(before, rows.y)))
        fit = _rescaled(fit, totals, start, problem) if loss.has_link and not late else fit
        return NewtonStep(_moved(fit, start.coef, start.intercept, before))
    fit = solve_primal(sums.equations(), posed)
    excess, gain, squares = _subsampling_excess(sums, fit, start, problem)
    length = gain / max(gain + excess.sum(), 1e-300)
    if loss.is_robust:  # its curvature is only a mean, so a share of any step's gain is lost
        excess = excess + _MISJUDGED * gain / len(excess)
        length = gain / max(gain + excess.sum(), 1e-300)
    if not loss.has_link or late:
        share = float(np.mean(excess / np.maximum(squares, 1e-300)))
        return NewtonStep(fit, share, share, length)
    fit, lost, curable, deviance = _under_true_loss(fit, totals, start, problem, squares.sum())
    lost, curable = ((excess.sum() + own) / max(deviance, 1e-300) for own in (lost, curable))
    return NewtonStep(fit, lost, curable, length)


def _moved(fit: Fit, coef: np.ndarray, intercept: np.ndarray, scores: np.ndarray) -> Fit:
    """Plus a model that gives the validation rows these scores."""
    own = replace(fit, coef=fit.coef + coef, intercept=fit.intercept + intercept)
    return replace(own, fitted=fit.fitted + scores, left_out=fit.left_out + scores)


def _rescaled(step: Fit, totals: RidgeTotals, start: WarmStart, problem: Problem) -> Fit:
    """A step from a prior, with the length and the intercept that the true loss calls for.

    The quadratic takes counts that are three times as high to be e^2 times. So some rows, real
    and made up, get the targets that the step has seen to first order, and are fitted to those.
    """
    past, loss, new = totals.past, problem.loss, totals.sample
    earlier = past.weight if past else 0.0
    shares = (earlier, totals.pseudo_samples()), (totals.weight - earlier, new.kept and new.rows())
    parts = [
        reweighted(subsample(rows, _RESCALING_ROWS), w) for w, rows in shares if rows and w > 0
    ]
    if not parts:
        return step
    rows = concatenate([Block(part.X, None, part.weights) for part in parts])
    before = start.scores(problem.features, rows.X)
    move = problem.features.project(rows.X, step.coef)
    Y, whole = loss.expected(before), move + step.intercept
    per_target, curvature = loss.slopes(before, Y + 1)  # the residual is linear in the target
    Y = Y + curvature[:, None] * whole / per_target
    Y = np.maximum(Y, 1e-6 * loss.expected(before)) if loss.is_log else Y
    share = rows.weights / (rows.weights @ curvature)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        scores = before + x[0] * move + x[1:]
        slopes = -2 * share[:, None] * loss.slopes(scores, Y)[0]
        return share @ loss.deviance(scores, Y), np.r_[np.vdot(slopes, move), slopes.sum(axis=0)]

    bounds = [(0, 1), *[(-_MOST_SHIFT, _MOST_SHIFT)] * len(step.intercept)]
    best = optimize.minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-6)
    if objective(np.r_[1.0, step.intercept])[0] < best.fun + _NEAR**2:
        return step
    length, *level = best.x
    fitted, left_out = (
        length * (own - step.intercept) + level for own in (step.fitted, step.left_out)
    )
    return replace(
        step, coef=length * step.coef, intercept=np.array(level), fitted=fitted, left_out=left_out
    )


def _subsampling_excess(
    sums: NewtonTotals, fit: Fit, start: WarmStart, problem: Problem
) -> tuple[np.ndarray, float, np.ndarray]:
    """Each target's likely excess; what the step gains in all; and the squares that it leaves.

    A step d errs by A^-1 (H - subsampled H) d. The mean of that error's deviance is the sum, over
    the rows that were not in the Gram matrix, of (w h)^2 / chance * leverage * (z @ d)^2.
    """
    equations, step = sums.equations().with_intercept(problem.intercept), fit.coef - start.coef
    left = np.maximum(equations.residual(fit.coef, fit.alpha), 1e-12 * equations.squares)
    gain = np.vdot(step, equations.gram @ step) + fit.alpha @ np.square(step).sum(axis=0)
    level = equations.y_mean - equations.z_mean @ start.coef - start.intercept
    gain += equations.weight * np.square(level).sum() * problem.intercept
    if not sums.unseen.n_seen:
        return np.zeros(len(left)), gain, left
    rows, multiples = sums.unseen.multiples()
    effect, Z = rows.y[:, -1] * multiples, problem.features(rows.X)
    moved = Z @ fit.coef + fit.intercept - rows.y[:, :-1]
    Z -= equations.z_mean
    leverage = leverages(Z, equations.factor(float(fit.alpha.min())).R)
    leverage += problem.intercept / equations.weight
    return (effect * leverage) @ np.square(moved), gain, left


def _under_true_loss(
    fit: Fit, totals: RidgeTotals, start: WarmStart, problem: Problem, deviance: float
) -> tuple[Fit, float, float, float]:
    """The fit under the true loss; its excess; the new rows' bending; and the whole deviance."""
    loss, features, past = problem.loss, problem.features, totals.past
    cards = zip(past.weight * past.shares, past.cards, strict=True) if past else ()
    parts = [reweighted(card.anchors, weight) for weight, card in cards if card.anchors]
    n_earlier = sum(map(len, parts))
    if totals.sample.n_seen:
        new = coded(totals.sample.rows(), totals)
        before, after = start.scores(features, new.X), features.project(new.X, fit.coef)
        losses = [loss.deviance(scores, new.y) for scores in (before, after + fit.intercept)]
        deviance = totals.weight * np.average(losses, 1, new.weights).min()
        own = max(totals.weight - (past.weight if past else 0.0), 1e-12 * totals.weight)
        parts.append(reweighted(Block(new.X, before, new.weights), own))
    if not parts:
        return fit, 0.0, 0.0, deviance
    anchors = concatenate([Block(part.X, part.y, part.weights) for part in parts])
    ends = features.project(anchors.X, fit.coef) + fit.intercept
    cost = _remainder(loss, anchors, ends, is_joined=len(parts) > 1)
    if cost.sum() <= _HARMLESS * deviance:
        return fit, cost.sum(), cost[n_earlier:].sum(), deviance
    move, misfit = _on_anchors(anchors, fit, start, problem)
    coef, level = np.ascontiguousarray(move[:, :-1].T), move[:, -1]
    fit = _moved(fit, coef, level, features.project(problem.validation_rows.X, coef) + level)
    ends = ends + features.project(anchors.X, coef) + level
    cost, weight = _remainder(loss, anchors, ends, is_joined=len(parts) > 1), anchors.weights
    # What the anchors cannot fit acts as noise, in each direction that counts.
    noise = min(1.0, fit.degrees_of_freedom.mean() * (weight @ weight) / weight.sum() ** 2)
    return fit, noise * misfit / _OVERSTATED, cost[n_earlier:].sum(), deviance


def _remainder(loss: Loss, anchors: Block, scores: np.ndarray, *, is_joined: bool) -> np.ndarray:
    """The deviance that each anchor loses, at these scores, by the quadratic's error in its slope.

    Classes share one curvature, which is a bound. Near the best scores of a large sample that does
    no harm, so it counts only where parts are joined.
    """
    Y, move, small = loss.expected(anchors.y), scores - anchors.y, 1e-4
    then, (residual, now) = loss.slopes(anchors.y, Y)[1], loss.slopes(scores, Y)
    line = (
        -then[:, None] * move if is_joined else loss.slopes(anchors.y + small * move, Y)[0] / small
    )
    return anchors.weights * np.square(residual - line).sum(axis=1) / np.maximum(then, now)


def _on_anchors(
    anchors: Block, fit: Fit, start: WarmStart, problem: Problem
) -> tuple[np.ndarray, float]:
    """The move from the step's end to the minimum of the true loss; and Pearson's chi-squared.

    The anchors get the residuals for which their own Newton step would be this one. They are few,
    so they have the penalty that so many rows would, about the best point along the step.
    """
    loss, weight = problem.loss, anchors.weights
    own = SampleProblem(
        problem.features, "float64", loss, problem.intercept, lambda s, r: s.update(s.zero(), r)
    )
    rows = replace(anchors, y=loss.expected(anchors.y))
    first, last = (np.c_[model.coef.T, model.intercept] for model in (start, fit))
    before, after = own.scores(rows, first), own.scores(rows, last)
    curvature = loss.slopes(anchors.y, rows.y)[1]
    residual = curvature[:, None] * (after - anchors.y)

    def value(length: float) -> float:
        scores = before + length * (after - before)
        return weight @ (loss.deviance(scores, rows.y) - 2 * dots(residual, scores)[:, 0])

    centre = first + min(_LENGTHS, key=value) * (last - first)
    alpha = float(fit.alpha.min()) * max(1.0, problem.rows * (weight @ weight) / weight.sum() ** 2)
    linear = replace(own, loss=LOSSES["squared"]).objective(replace(rows, y=residual), 0.0)
    tilt, deviance = linear(0 * centre)[1], own.objective(rows, 0.0)

    def objective(model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slope), shrinkage = deviance(model), alpha * (model - centre)
        shrinkage[:, -1] = 0
        return values + dots(2 * tilt + shrinkage, model - centre), slope + tilt + shrinkage

    model = own.minimum(objective, rows, alpha, centre, Stop(_HARMLESS / 10, 12))
    left, now = loss.slopes(own.scores(rows, model), rows.y)
    return model - last, weight @ (
        np.square(left + residual).sum(axis=1) / np.maximum(curvature, now)
    )
