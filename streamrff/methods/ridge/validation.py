"""A ridge solution, and its scores on sampled rows that were left out of it."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.methods.ridge.calibration import Calibration, calibrate
from streamrff.methods.ridge.classes import code_labels
from streamrff.methods.ridge.equations import Equations, Fit, Problem, solve_dual, solve_primal
from streamrff.methods.ridge.sums import RidgeTotals, row_hash


@dataclass(frozen=True)
class Goal:
    """What the solve needs to know beside the totals."""

    features: FeatureMap
    columns: FeatureMap  # the features of the linear model
    alpha: np.ndarray | None  # one for each target; None to choose
    intercept: bool
    precision: str  # as the user gave it
    tolerance: float | None
    seed: int  # of the sample
    unseen_below: float  # sampled rows whose hash is below this shaped no feature
    learnt: bool  # the frequencies were fitted to other rows
    guess: float  # at alpha, where searching for it is costly


@record
class Solution:
    coef: np.ndarray  # (features, targets)
    intercept: np.ndarray
    alpha: np.ndarray
    degrees_of_freedom: np.ndarray  # the statistical dimension, for each target
    alphas: np.ndarray | None  # the penalties tried
    errors: np.ndarray | None  # (alphas, targets): their mean squared errors, by GCV
    score: float  # R^2 or accuracy, on rows left out
    linear_score: float
    fitted_error: np.ndarray  # the mean squared error of those same rows when fitted
    left_out_error: np.ndarray  # and when left out
    noise: np.ndarray  # a new row's variance is noise * (1 + typical weight * leverage)
    calibration: Calibration | None
    float32_limited: bool  # float64 equations would give a better answer
    notes: tuple[Warning, ...] = ()  # for the user; not saved


def r_squared(error: np.ndarray, variance: np.ndarray) -> float:
    """Averaged over the targets. As in scikit-learn, a constant target scores 1 or 0."""
    unexplained = np.divide(error, variance, out=(error > 0).astype(float), where=variance > 0)
    return float(1 - unexplained.mean())


def coded(rows: Block, totals: RidgeTotals) -> Block:
    return rows if totals.classes is None else replace(rows, y=code_labels(rows.y, totals.classes))


def pose(totals: RidgeTotals, goal: Goal) -> Problem:
    sample = totals.sample
    assert sample.kept is not None and sample.keys is not None
    hashes = row_hash(sample.kept.position, goal.seed)
    order = np.flatnonzero(hashes < goal.unseen_below)
    validation_rows = coded(
        sample.kept[order[np.argsort(sample.keys[order], kind="stable")]], totals
    )
    # Priority sampling keeps a light row with probability weight * threshold.
    importance = np.maximum(
        validation_rows.weights, 0 if sample.complete else 1 / sample.keys.max()
    )
    return Problem(
        goal.alpha,
        goal.intercept,
        totals.effective_rows,
        validation_rows,
        importance,
        one_alpha=totals.classes is not None,
        learnt=goal.learnt,
    )


def assess(fit: Fit, problem: Problem, totals: RidgeTotals, goal: Goal) -> Solution:
    y, share = problem.validation_rows.y, problem.importance / (problem.importance.sum() or 1.0)
    squares = np.square(y - fit.left_out)

    def score(predicted: np.ndarray) -> float:
        if len(y) < 2:
            return np.nan
        if totals.classes is not None:
            return float(share @ (predicted.argmax(axis=1) == y.argmax(axis=1)))
        centred = y - y[0] - share @ (y - y[0])
        return r_squared(share @ np.square(y - predicted), share @ np.square(centred))

    typical_weight = totals.weight_squared / totals.weight
    calibration = None
    if totals.classes is not None:
        calibration = calibrate(fit.left_out, y.argmax(axis=1), problem.importance)
    return Solution(
        fit.coef,
        fit.intercept,
        fit.alpha,
        fit.degrees_of_freedom,
        fit.alphas,
        fit.errors,
        score(fit.left_out),
        score(_linear_fit(problem, totals, goal).left_out),
        share @ np.square(y - fit.fitted),
        share @ squares,
        share @ (squares / (1 + typical_weight * fit.leverage))
        if len(y) > 1
        else np.nan * fit.alpha,
        calibration,
        fit.float32_limited,
        fit.notes,
    )


def _linear_fit(problem: Problem, totals: RidgeTotals, goal: Goal) -> Fit:
    """Linear ridge on all the rows; where the columns were too many for that, on the sample."""
    problem = replace(problem, alpha=None, intercept=True, learnt=False)
    if totals.linear is not None:
        return solve_primal(Equations.of(totals.linear), goal.columns, problem)
    assert totals.sample.kept is not None
    rows = coded(totals.sample.kept, totals)
    effective = float(rows.weights.sum() ** 2 / (rows.weights @ rows.weights))
    return solve_dual(rows, goal.columns, replace(problem, rows=effective))
