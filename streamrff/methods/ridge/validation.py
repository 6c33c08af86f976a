"""A ridge solution, and its scores on sampled rows that were left out of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.ridge.calibration import SOFTMAX, Calibration, calibrate
from streamrff.methods.ridge.classes import code_labels
from streamrff.methods.ridge.equations import Equations, Fit, Problem, solve_dual, solve_primal
from streamrff.methods.ridge.evaluation import figures_of, r_squared
from streamrff.methods.ridge.intervals import Spread
from streamrff.methods.ridge.losses import LOSSES, Loss
from streamrff.methods.ridge.scorecards import Scorecard
from streamrff.methods.ridge.sums import RidgeTotals, row_hash


@dataclass(frozen=True)
class SolveOptions:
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
    loss: Loss = LOSSES["squared"]
    given: Block | None = None  # rows of the user's to validate on, with coded targets
    card: Scorecard | None = None  # of a backtest, which leaves no rows to validate on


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
    local: Any = None  # local models
    figures: dict[str, Any] | None = None  # those of ``evaluate``, for rows left out
    spread: Spread | None = None  # of their errors
    # These last only until the scorecard is made.
    left_out: np.ndarray | None = None  # the answers for validation rows, each when left out
    tested: np.ndarray | None = None  # those rows' places in ``pose``
    choices: dict[str, np.ndarray] | None = None
    gcv: np.ndarray | None = None


def coded(rows: Block, totals: RidgeTotals) -> Block:
    return rows if totals.classes is None else replace(rows, y=code_labels(rows.y, totals.classes))


def pose(totals: RidgeTotals, options: SolveOptions) -> Problem:
    """On the rows since the last solve, if they are enough to say anything."""
    sample, past, share = totals.sample, totals.past, 1.0
    earlier: tuple[Any, ...] = ()
    if past is not None:
        share = max(0.0, 1 - past.weight / totals.weight)
        if sample.n_seen < FEWEST_ROWS or any(card.is_given for card in past.cards):
            share = 0.0
        earlier = tuple(zip((1 - share) * past.shares, past.cards, strict=True))
    elif options.card is not None:
        share, earlier = 0.0, ((1.0, options.card),)
    validation_rows = Block(
        np.empty((0, options.columns.n_columns)), np.empty((0, totals.n_targets))
    )
    importance = np.empty(0)
    if share and sample.kept is not None and sample.keys is not None:
        order = np.flatnonzero(row_hash(sample.kept.position, options.seed) < options.unseen_below)
        order = order[np.argsort(sample.keys[order], kind="stable")]
        if past is None or len(order) >= FEWEST_ROWS:
            validation_rows = coded(sample.kept[order], totals)
            # Priority sampling keeps a light row with probability weight * threshold.
            least = 0 if sample.complete else 1 / sample.keys.max()
            importance = np.maximum(validation_rows.weights, least)
    if options.given is not None:  # they were not fitted, so there is nothing to leave out
        importance = options.given.weights
        validation_rows = replace(options.given, weight=np.zeros(len(importance)))
    return Problem(
        options.alpha,
        options.intercept,
        totals.effective_rows,
        validation_rows,
        importance,
        one_alpha=totals.classes is not None,
        learnt=options.learnt,
        places=np.arange(len(importance)),
        share=share,
        earlier=earlier,
    )


def assess(
    fit: Fit,
    problem: Problem,
    totals: RidgeTotals,
    options: SolveOptions,
    linear: np.ndarray | None = None,
) -> Solution:
    """``linear`` is what ``linear_answers`` gives, if that is known."""
    y, share = problem.validation_rows.y, problem.importance / (problem.importance.sum() or 1.0)
    fitted, left_out = options.loss.expected(fit.fitted), options.loss.expected(fit.left_out)
    squares = np.square(y - left_out)

    def score(predicted: np.ndarray) -> float:
        if len(y) < 2:
            return np.nan
        if totals.classes is not None:
            return float(share @ (predicted.argmax(axis=1) == y.argmax(axis=1)))
        centred = y - y[0] - share @ (y - y[0])
        return r_squared(share @ np.square(y - predicted), share @ np.square(centred))

    typical_weight = totals.weight_squared / totals.weight
    calibration, choices = None, dict(fit.choices) if len(y) else {}
    if totals.classes is not None and options.loss.is_quadratic:
        calibration = calibrate(fit.left_out, y.argmax(axis=1), problem.importance)
        choices |= {"calibration": np.log(calibration.slopes)} if len(y) else {}
        if (logs := problem.pooled("calibration", choices.get("calibration"))) is not None:
            calibration = Calibration(np.exp(logs))
    elif totals.classes is not None:
        calibration = SOFTMAX
    variance = np.ones_like(y)
    if totals.classes is None:
        variance = options.loss.slopes(fit.left_out, y)[1][:, None]
    noise = share @ (squares / variance / (1 + typical_weight * variance * fit.leverage))
    return Solution(
        fit.coef,
        fit.intercept,
        fit.alpha,
        fit.degrees_of_freedom,
        fit.alphas,
        fit.errors,
        score(left_out),
        score(linear_answers(problem, totals, options) if linear is None else linear),
        share @ np.square(y - fitted),
        share @ squares,
        noise if len(y) > 1 else np.nan * fit.alpha,
        calibration,
        fit.float32_limited,
        fit.notes,
        fit.local,
        _figures(
            left_out if calibration is None else calibration(fit.left_out), problem, totals, options
        ),
        left_out=left_out if totals.classes is None else None,
        tested=problem.places,
        choices=choices,
        gcv=fit.gcv if options.loss.is_quadratic and totals.classes is None else None,
    )


def _figures(
    answers: np.ndarray, problem: Problem, totals: RidgeTotals, options: SolveOptions
) -> Any:
    y, weight = problem.validation_rows.y, problem.importance
    if len(y) < 2:
        return None
    if totals.classes is not None:
        return figures_of(answers, y.argmax(axis=1), weight, None)
    mean = totals.targets.mean if totals.targets else np.average(y, 0, weight)
    return figures_of(answers, y, weight, mean, options.loss)


def linear_answers(problem: Problem, totals: RidgeTotals, options: SolveOptions) -> np.ndarray:
    """A linear model's, for each validation row when it is left out."""
    y = problem.validation_rows.y
    return (
        _linear_fit(problem, totals, options).left_out if len(y) > 1 and totals.sample.n_seen else y
    )


def _linear_fit(problem: Problem, totals: RidgeTotals, options: SolveOptions) -> Fit:
    """Linear ridge on the new rows; where the columns were too many for that, on the sample."""
    problem = replace(problem, alpha=None, intercept=True, learnt=False, earlier=())
    problem = replace(problem, rows=max(2.0, problem.rows * problem.share))
    if totals.linear is not None:
        return solve_primal(Equations.of(totals.linear), options.columns, problem)
    assert totals.sample.kept is not None
    rows = coded(totals.sample.kept, totals)
    effective = float(rows.weights.sum() ** 2 / (rows.weights @ rows.weights))
    problem = replace(problem, rows=effective)
    if len(rows) < options.columns.n_features:
        return solve_dual(rows, options.columns, problem)
    sums = NormalEquations(options.columns, "float64", rows.y.shape[1])
    return solve_primal(Equations.of(sums.update(sums.zero(), rows)), options.columns, problem)
