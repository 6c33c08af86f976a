"""The rows that a solution is tested on, and its scores when they are left out."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.encoding import Encoding
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.methods.ridge.calibration import SOFTMAX, Calibration, calibrate
from streamrff.methods.ridge.classes import code_labels
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.evaluation import figures_of, r_squared, score_of
from streamrff.methods.ridge.intervals import fit_quantiles
from streamrff.methods.ridge.least_squares import solve_primal, solve_rows
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.problem import Fit, Problem, Solution
from streamrff.methods.ridge.scorecards import SCORES, Scorecard
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.sums import RidgeTotals


def coded(rows: Block, totals: RidgeTotals) -> Block:
    return rows if totals.classes is None else replace(rows, y=code_labels(rows.y, totals.classes))


def validation_rows(
    design: RidgeDesign, totals: RidgeTotals, share: float
) -> tuple[Block, np.ndarray]:
    """The user's, or else sampled ones if those have a ``share``; and each one's importance."""
    if given := design.coded_like(design.validation, totals.classes):
        # They were not fitted, so there is nothing to leave out.
        return replace(given, weight=np.zeros(len(given))), given.weights
    sample = totals.sample
    if share and sample.kept is not None and sample.keys is not None:
        is_unseen = uniform_hash(sample.kept.position, design.seed) < design.tuning.unseen_below
        order = np.flatnonzero(is_unseen)[np.argsort(sample.keys[is_unseen], kind="stable")]
        if totals.past is None or len(order) >= FEWEST_ROWS:
            rows = coded(sample.kept[order], totals)
            # Priority sampling keeps a light row with probability weight * threshold.
            return rows, np.maximum(rows.weights, 0 if sample.complete else 1 / sample.keys.max())
    none = Block(np.empty((0, design.columns.n_columns)), np.empty((0, totals.n_targets)))
    return none, np.empty(0)


def pose(settings: RidgeSettings, design: RidgeDesign, totals: RidgeTotals) -> Problem:
    """Tested on the user's rows, or else on those since the last solve, if they are enough."""
    sample, past, share = totals.sample, totals.past, 1.0
    earlier: tuple[tuple[float, Scorecard], ...] = ()
    if past is not None:
        share = max(0.0, 1 - past.weight / totals.weight)
        if sample.n_seen < FEWEST_ROWS or any(card.is_given for card in past.cards):
            share = 0.0
        earlier = tuple(zip((1 - share) * past.shares, past.cards, strict=True))
    elif design.backtest is not None:
        share, earlier = 0.0, ((1.0, design.backtest.card),)
    rows, importance = validation_rows(design, totals, share)
    return Problem(
        features=design.features,
        columns=design.columns,
        loss=design.solver.loss,
        alpha=settings.alphas(totals.n_targets),
        guess=design.tuning.alpha or totals.weight / totals.n_rows,
        intercept=bool(settings.fit_intercept),
        rows=totals.effective_rows,
        weight=totals.weight,
        validation_rows=rows,
        importance=importance,
        indices=np.arange(len(rows)),
        one_alpha=totals.classes is not None,
        share=share,
        earlier=earlier,
    )


def assess(
    fit: Fit, problem: Problem, totals: RidgeTotals, linear: float | None = None
) -> Solution:
    """``linear`` is the ``linear_score``, if that is known."""
    loss, y, weight = problem.loss, problem.validation_rows.y, problem.importance
    fitted, left_out = loss.answers(fit.fitted), loss.answers(fit.left_out)
    share, squares = weight / (weight.sum() or 1.0), np.square(y - left_out)
    choices, calibration, figures = dict(fit.choices) if len(y) else {}, None, None
    if totals.classes is not None:
        calibration = _calibration(fit, problem, choices) if loss.is_quadratic else SOFTMAX
    if len(y) > 1 and calibration is not None:
        figures = figures_of(calibration(fit.left_out), y.argmax(axis=1), weight, None)
    elif len(y) > 1 and totals.targets is not None:
        figures = figures_of(left_out, y, weight, loss.baseline(totals.targets.mean), loss)
    score = _score(left_out, problem, totals)
    if figures and "pinball" in figures:  # a linear model of the mean is no peer
        score, linear = score_of(figures), np.nan
    variance, typical_weight = loss.variance(left_out), totals.weight_squared / totals.weight
    noise = share @ (squares / variance / (1 + typical_weight * variance * fit.leverage))
    return Solution(
        *(fit.coef, fit.intercept, fit.alpha, fit.degrees_of_freedom, fit.alphas, fit.errors),
        score=score,
        linear_score=linear_score(problem, totals) if linear is None else linear,
        fitted_error=share @ np.square(y - fitted),
        left_out_error=share @ squares,
        noise=noise if len(y) > 1 else np.nan * fit.alpha,
        calibration=calibration,
        float32_limited=fit.float32_limited,
        notes=fit.notes,
        local=fit.local,
        figures=figures,
        left_out=left_out if calibration is None else None,
        tested=problem.indices,
        choices=choices,
        gcv=fit.gcv if loss.is_quadratic and calibration is None else None,
    )


def scorecard(
    fit: RidgeFit,
    rows: Block,
    answers: Any,
    encoding: Encoding,
    exposure: np.ndarray,
    units: Any = None,
) -> Scorecard:
    """The fit's scores and choices, and the spread of its ``answers`` about these held rows.

    Their ``exposure`` is the weight that they came with. Rows of one of the ``units`` err together.
    """
    found, spread = fit.solution, None
    if found.calibration is None and len(rows) > 1:
        is_count = fit.predictor.is_log
        spread = fit_quantiles(rows, answers, encoding.indicators, is_count=is_count, units=units)
        if is_count and (exposure != 1).any():
            own, is_code = exposure[:, None], np.append(encoding.indicators, False)
            # These intervals are given the exposure, so it need not weigh the rows too.
            totals = Block(np.c_[rows.X, np.log(own)], own * rows.y)
            own_spread = fit_quantiles(totals, own * answers, is_code, is_count=True, units=units)
            spread = replace(spread, totals=own_spread)
    scores, nothing = {name: getattr(found, name) for name in SCORES}, Block(rows.X[:0].copy())
    return Scorecard(1.0, len(rows), scores, found.choices or {}, None, spread, nothing, True)


def linear_score(problem: Problem, totals: RidgeTotals) -> float:
    """Of linear ridge on the new rows; where the columns were too many for that, on the sample."""
    if len(problem.importance) < 2 or (kept := totals.sample.kept) is None:
        return np.nan
    own = replace(problem, features=problem.columns, alpha=None, intercept=True, earlier=())
    if totals.linear is not None:
        own = replace(own, rows=max(2.0, problem.rows * problem.share))
        return _score(solve_primal(Equations.of(totals.linear), own).left_out, problem, totals)
    own = replace(own, rows=float(kept.weights.sum() ** 2 / (kept.weights @ kept.weights)))
    return _score(solve_rows(coded(kept, totals), own).left_out, problem, totals)


def _score(answers: np.ndarray, problem: Problem, totals: RidgeTotals) -> float:
    """R^2, or the accuracy."""
    y, share = problem.validation_rows.y, problem.importance / (problem.importance.sum() or 1.0)
    if len(y) < 2:
        return np.nan
    if totals.classes is not None:
        return float(share @ (answers.argmax(axis=1) == y.argmax(axis=1)))
    centred = y - y[0] - share @ (y - y[0])
    return r_squared(share @ np.square(y - answers), share @ np.square(centred))


def _calibration(fit: Fit, problem: Problem, choices: dict[str, np.ndarray]) -> Calibration:
    """Pooled with the scorecards'. The validation rows' own goes into the ``choices``."""
    labels = problem.validation_rows.y.argmax(axis=1)
    own = calibrate(fit.left_out, labels, problem.importance)
    if len(labels):
        choices["calibration"] = np.log(own.slopes)
    logs = problem.pooled("calibration", choices.get("calibration"))
    return own if logs is None else Calibration(np.exp(logs))
