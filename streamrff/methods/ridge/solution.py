"""From the totals of a ridge pass to a solution, with its scores on rows left out of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.lattice import LatticeMap
from streamrff.core.records import record
from streamrff.methods.ridge.calibration import Calibration, calibrate
from streamrff.methods.ridge.cg import column_preconditioner, sample_preconditioner, solve_cg
from streamrff.methods.ridge.classes import code_labels
from streamrff.methods.ridge.direct import Equations, Fit, Problem, solve_dual, solve_primal
from streamrff.methods.ridge.lattice import solve_lattice
from streamrff.methods.ridge.products import GramColumns, ResidualProducts
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals, row_hash


@dataclass(frozen=True)
class Goal:
    """What the solve needs to know beside the totals."""

    features: FourierMap | LatticeMap
    columns: FourierMap  # the features of the linear model
    alpha: np.ndarray | None  # one for each target; None to choose
    intercept: bool
    seed: int  # of the sample
    unseen_below: float  # sampled rows with row_hash numbers below this shaped no feature
    learnt: bool  # the frequencies were fitted to other rows
    guess: float  # at alpha, where searching for it is costly


@record("ridge-solution")
class Solution:
    coef: np.ndarray  # (features, targets)
    intercept: np.ndarray
    alpha: np.ndarray
    freedom: np.ndarray  # the statistical dimension, for each target
    alphas: np.ndarray | None  # the penalties tried
    errors: np.ndarray | None  # (alphas, targets): their mean squared errors, by GCV
    score: float  # R^2 or accuracy, on rows left out
    linear_score: float
    fitted_error: np.ndarray  # the mean squared error of those same rows when fitted
    left_out_error: np.ndarray  # and when left out
    noise: np.ndarray  # a new row's variance is noise * (1 + typical weight * leverage)
    calibration: Calibration | None
    starved: bool  # float64 equations would give a better answer
    notes: tuple[str, ...]  # warnings for the user


def solve_in_one_pass(totals: RidgeTotals, goal: Goal) -> Solution:
    problem, features = _problem(totals, goal), goal.features
    if isinstance(features, LatticeMap):
        fit = solve_lattice(features, totals.equations, problem, goal.guess)
    elif totals.sample.complete and totals.sample.n_seen < features.n_features:
        fit = solve_dual(_coded(totals.sample.rows(), totals), features, problem)
    else:
        fit = solve_primal(Equations.of(totals.equations), features, problem)
    return _assess(fit, problem, totals, goal)


def solve_in_passes(
    totals: RidgeTotals,
    goal: Goal,
    first_pass: RidgeSums,
    precision: str,
    run_pass: Callable[[Any], np.ndarray],
    tolerance: float,
) -> Solution:
    """By conjugate gradients. ``first_pass`` gathered the totals, which precondition it."""
    assert isinstance(goal.features, FourierMap) and goal.alpha is not None
    problem, alpha = _problem(totals, goal), float(goal.alpha.min())
    if isinstance(first_pass.equations, GramColumns):
        preconditioner = column_preconditioner(first_pass.equations, totals.equations, alpha)
    else:
        kept = (first_pass.rate or np.inf) * totals.weight
        thinning = max(1.0, totals.effective_rows / kept)
        preconditioner = sample_preconditioner(totals.equations, alpha, thinning, goal.intercept)
    if not goal.intercept:
        preconditioner = replace(preconditioner, shift=0 * preconditioner.shift)
    rows = _coded(totals.sample.rows(), totals)
    center = rows.y[0] + np.average(rows.y - rows.y[0], axis=0, weights=rows.weights)
    center *= goal.intercept
    nothing = np.empty(0)
    products = ResidualProducts(
        goal.features, precision, nothing, nothing, center, first_pass.coding, totals.classes
    )
    fit, tested = solve_cg(products, run_pass, preconditioner, problem, totals.weight, tolerance)
    witnesses, importance = problem.witnesses[tested], problem.importance[tested]
    return _assess(fit, replace(problem, witnesses=witnesses, importance=importance), totals, goal)


def r_squared(error: np.ndarray, variance: np.ndarray) -> float:
    """Averaged over the targets. As in scikit-learn, a constant target scores 1 or 0."""
    unexplained = np.divide(error, variance, out=(error > 0).astype(float), where=variance > 0)
    return float(1 - unexplained.mean())


def _coded(rows: Block, totals: RidgeTotals) -> Block:
    return rows if totals.classes is None else replace(rows, y=code_labels(rows.y, totals.classes))


def _problem(totals: RidgeTotals, goal: Goal) -> Problem:
    sample = totals.sample
    assert sample.kept is not None and sample.keys is not None
    hashes = row_hash(sample.kept.position, goal.seed)
    usable = hashes < goal.unseen_below
    if isinstance(goal.features, LatticeMap):
        usable &= (np.abs(goal.features.scaling(sample.kept.X)) <= goal.features.box).all(axis=1)
    order = np.flatnonzero(usable)
    witnesses = _coded(sample.kept[order[np.argsort(sample.keys[order], kind="stable")]], totals)
    # Priority sampling keeps a light row with probability weight * threshold.
    importance = np.maximum(witnesses.weights, 0 if sample.complete else 1 / sample.keys.max())
    return Problem(
        goal.alpha,
        goal.intercept,
        totals.effective_rows,
        witnesses,
        importance,
        one_alpha=totals.classes is not None,
        learnt=goal.learnt,
    )


def _assess(fit: Fit, problem: Problem, totals: RidgeTotals, goal: Goal) -> Solution:
    y, share = problem.witnesses.y, problem.importance / (problem.importance.sum() or 1.0)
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
        fit.freedom,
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
        fit.starved,
        fit.notes,
    )


def _linear_fit(problem: Problem, totals: RidgeTotals, goal: Goal) -> Fit:
    """Linear ridge on all the rows; where the columns were too many for that, on the sample."""
    problem = replace(problem, alpha=None, intercept=True, learnt=False)
    if totals.linear is not None:
        return solve_primal(Equations.of(totals.linear), goal.columns, problem)
    assert totals.sample.kept is not None
    rows = _coded(totals.sample.kept, totals)
    effective = float(rows.weights.sum() ** 2 / (rows.weights @ rows.weights))
    return solve_dual(rows, goal.columns, replace(problem, rows=effective))
