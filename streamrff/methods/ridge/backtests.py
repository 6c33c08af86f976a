"""Validation on later times or new entities, which comes before the pass.

A row that is left out by itself is still known through its neighbours. So a model of the fitted
rows alone is solved for, as if the held ones had been given as ``validation=``. Its scorecard then
speaks for the model of all the rows.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block, concatenate, scramble
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.summary import Summarise, Summary
from streamrff.methods.holdout import BACKTEST_ROWS, FITTED, HELD, Holdout
from streamrff.methods.method import Extent, Method, SolveContext, Statistics
from streamrff.methods.ridge.design import Backtest, RidgeDesign
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.penalty import with_margin
from streamrff.methods.ridge.scorecards import Scorecard
from streamrff.methods.ridge.validation import scorecard
from streamrff.methods.sample import LargeSample

_MOST_HELD = 2**14
# The held rows err together, so a correction of learnt features must gain this share of the loss.
_LEAST_GAIN = 0.05


def run_backtest(
    method: Method,
    design: RidgeDesign,
    sample: LargeSample,
    encoding: Encoding,
    holdout: Holdout,
    moving: Collection[int] = (),
    begin: Callable[[RidgeDesign, LargeSample], RidgeDesign] | None = None,
) -> Backtest:
    """``design`` owes nothing to the held rows. ``moving`` are the columns that tell the time.

    ``begin`` starts its solver from the fitted rows, where that is still to do.
    """
    raw = sample.some(BACKTEST_ROWS)
    roles = holdout(raw)
    fitted, held = (raw[np.flatnonzero(roles == role)] for role in (FITTED, HELD))
    held = held[np.argsort(scramble(held.position, design.seed))[:_MOST_HELD]]
    entity = next((key(held) for key in holdout.keys if key.role == "groups"), None)
    held = encoding.encode(replace(held, position=entity), sample.lenient)[0]

    def summed(statistics: Statistics) -> Summary:
        return sample.workers.reduce(Summarise(encoding, sample.lenient, statistics), fitted)

    design = replace(design, validation=held)
    if begin is not None:
        design = begin(design, replace(sample, raw=fitted, fresh=()))
    summary = summed(method.statistics(design, Extent(True, len(fitted))))
    if len(held) < 2 or summary.moments.n_samples < 2:
        raise ValueError(
            f"There are too few rows to validate on {holdout}: {len(held):,} are held out, and "
            f"{summary.moments.n_samples:,} left to fit. Give more rows, or leave out time= or "
            "groups=."
        )
    context = SolveContext(encoding, design, summary, design.seed, False, sample.workers.place)
    context.workers = sample.workers
    context.reread = lambda statistics: summed(statistics).values
    card = scorecard_of(method.solve(context), held, encoding, moving)
    if design.learning and (curve := card.choices.get("penalties")) is not None:
        card = replace(card, choices=card.choices | {"penalties": with_margin(curve, _LEAST_GAIN)})
    return Backtest(str(holdout), card)


def scorecard_of(
    fit: RidgeFit, held: Block, encoding: Encoding, moving: Collection[int]
) -> Scorecard:
    """Of a solve that the ``held`` rows were given to."""
    rows, answers = concatenate([held, held]), None
    rows.X[:, list(moving)] = 0  # the noise of the last days says nothing of the next
    if fit.solution.calibration is None:
        predicted = fit.predictor(held.X).reshape(held.y.shape)
        answers = np.r_[predicted, _mirrored(held, predicted)]
    card = scorecard(fit, rows, answers, encoding, rows.weights, rows.position)
    return replace(card, n_rows=len(held), choices=card.choices | {"alpha": fit.solution.alpha})


def _mirrored(rows: Block, predicted: np.ndarray) -> np.ndarray:
    """Predictions that are as much too low as these are too high. The rows of one period, or of a
    few entities, err together, and the next may do so the other way.
    """
    mean, level = (np.average(v, 0, rows.weights) for v in (predicted, rows.y))
    spread = np.average(np.square(predicted - mean), 0, rows.weights)
    slope = np.average((predicted - mean) * rows.y, 0, rows.weights) / np.maximum(spread, 1e-300)
    return 2 * (level + slope.clip(0.75, 1.5) * (predicted - mean)) - predicted
