"""The end of a solve: the sampled rows give way to a scorecard, and sums over a handful go."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.sample import Sample
from streamrff.methods.ridge import pseudo_samples
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.evaluation import r_squared, score_of
from streamrff.methods.ridge.intervals import ErrorQuantiles, mix_quantiles
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.problem import Problem, Solution
from streamrff.methods.ridge.scorecards import Scorecard, ValidatedRows, weighted_mean
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import scorecard

# The earlier rows' error has changed if the sums say so by this many standard errors of the sample.
_STANDARD_ERRORS = 3.0
# A change of less than this share in a squared error is rounding.
_UNCHANGED = 1e-3


def redact(
    design: RidgeDesign,
    totals: RidgeTotals,
    fit: RidgeFit,
    problem: Problem,
    encoding: Encoding,
) -> tuple[RidgeTotals, Solution]:
    """The totals that further rows are added to, and the solution with the scores of all cards."""
    found = fit.solution
    # What a first fit of a handful left says little, except about those rows.
    earlier = [c for c in (totals.past.cards if totals.past else ()) if c.n_rows >= FEWEST_ROWS]
    then = weighted_mean([card.weight for card in earlier], [card.gcv for card in earlier])
    now, own = _split_error(found.gcv, then, problem.share)
    fresh, share = [], 1.0
    if earlier and totals.past:
        share = max(0.0, 1 - totals.past.weight / totals.weight)
    # Where other rows speak for the new ones, their card still has their pseudo-samples.
    if not earlier or (share and totals.sample.n_seen >= FEWEST_ROWS):
        card = _scorecard(design, totals, fit, problem, encoding)
        own = own if problem.share or not earlier else None
        fresh = [replace(card, weight=share * totals.weight, gcv=own)]
        if design.backtest is not None:
            judged = {
                name: getattr(design.backtest.card, name)
                for name in ("scores", "choices", "spread")
            }
            fresh = [replace(fresh[0], gcv=None, is_given=True, **judged)]
    cards = [*earlier, *fresh]
    factors = [_error_factor(card, then, now) for card in earlier] + [np.ones(1)] * len(fresh)
    if earlier and fresh:  # the earlier cards also speak for rows that came too few at a time
        stretch = (1 - share) * totals.weight / sum(card.weight for card in earlier)
        cards = [*(replace(card, weight=stretch * card.weight) for card in earlier), *fresh]

    totals = without_sample(design, totals, cards)
    found = replace(found, left_out=None, tested=None, choices=None, gcv=None)
    return totals, replace(found, **_scores(cards, factors, totals), spread=_spread(cards, factors))


def without_sample(
    design: RidgeDesign, totals: RidgeTotals, cards: Sequence[Scorecard]
) -> RidgeTotals:
    """The linear model's sums go too, as a column that few rows have would show those."""
    return replace(
        totals,
        equations=design.solver.redact(totals.equations),
        linear=None,
        sample=Sample(totals.sample.size),
        past=ValidatedRows.of(totals.n_rows, totals.weight, cards),
    )


def _scorecard(
    design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, problem: Problem, encoding: Encoding
) -> Scorecard:
    found = fit.solution
    if found.tested is not None and not np.array_equal(found.tested, problem.indices):
        problem = problem.on(found.tested)
    rows = replace(problem.validation_rows, weight=problem.importance)
    exposure = problem.validation_rows.weights  # 0 for the user's own rows
    exposure = np.where(exposure > 0, exposure, rows.weights)
    card = scorecard(fit, rows, found.left_out, encoding, exposure)
    sample = totals.sample.rows()
    if design.coding is None:
        sample = Block(sample.X, None, sample.weight)
    else:  # without the classes' weights
        sample = replace(sample, weight=sample.weights**2 / design.coding.weigh(sample).weights)
    room = max(10 * FEWEST_ROWS, pseudo_samples.MOST_VALUES // encoding.n_columns)
    sample = pseudo_samples.subsample(sample, min(room, design.solver.n_pseudo_samples))
    synthetic = pseudo_samples.synthesise(sample, encoding, design.seed + totals.n_rows)
    return replace(
        card,
        n_rows=totals.n_rows,
        scores=card.scores if len(rows) or not totals.past else {},
        pseudo_samples=synthetic,
        is_given=design.validation is not None,
        anchors=design.solver.anchors(design, synthetic, totals.classes),
    )


def _split_error(gcv: Any, then: Any, share: float) -> tuple[Any, Any]:
    """The squared error, by the sums, of the earlier rows and of the new ``share``.

    ``gcv`` has that of all the rows, that of the new ones in the sample, and its standard error.
    """
    if gcv is None or then is None or not 0 < share < 1:
        return (None, None) if gcv is None else (gcv[0], gcv[0])
    whole, sampled, error = gcv
    change = whole - share * sampled - (1 - share) * then
    change = np.sign(change) * np.maximum(np.abs(change) - _STANDARD_ERRORS * share * error, 0)
    now = np.maximum(then + change / (1 - share), 0)
    return now, np.maximum(whole - (1 - share) * now, 0) / share


def _error_factor(card: Scorecard, then: Any, now: Any) -> np.ndarray:
    """On a card's squared errors, where the sums have gone from an error of ``then`` to ``now``.

    What other rows add to the error, they add to every card's. It falls only as far as the sums'.
    """
    error = card.scores.get("left_out_error")
    if then is None or now is None or error is None:
        return np.ones(1)
    with np.errstate(all="ignore"):
        factor = np.where(
            now > then, 1 + (now - then) / error, np.maximum(now / then, np.minimum(1, now / error))
        )
    return np.where(np.isfinite(factor) & (np.abs(factor - 1) > _UNCHANGED), factor, 1.0)


def _scores(cards: list[Scorecard], factors: list[np.ndarray], totals: RidgeTotals) -> Any:
    if len(cards) == 1 and (factors[0] == 1).all():
        return cards[0].scores
    moved = []
    for card, factor in zip(cards, factors, strict=True):
        moved.append(own := dict(card.scores))
        for name in own.keys() & {"fitted_error", "left_out_error", "noise"}:
            own[name] = factor * own[name]
        if totals.classes is None and own.get("figures"):
            own["figures"] = own["figures"] | {"mae": own["figures"]["mae"] * factor.mean() ** 0.5}
    scores = weighted_mean([card.weight for card in cards], moved)
    if "pinball" in (scores.get("figures") or {}):
        scores["score"] = score_of(scores["figures"])
    elif totals.targets is not None and "left_out_error" in scores:  # these are no plain means
        error, variance = scores["left_out_error"], totals.targets.variance
        scores["score"] = r_squared(error, variance)
        if figures := scores["figures"]:
            constant = figures["constant"] | {"rmse": float(np.sqrt(variance).mean()), "r2": 0.0}
            own = {"rmse": float(np.sqrt(error).mean()), "r2": scores["score"]}
            scores["figures"] = figures | own | {"constant": constant}
    return scores


def _spread(cards: list[Scorecard], factors: list[np.ndarray]) -> ErrorQuantiles | None:
    parts = [
        (card.weight, card.spread.stretched(factor, card.scores["left_out_error"]))
        for card, factor in zip(cards, factors, strict=True)
        if card.spread is not None
    ]
    return mix_quantiles(parts) if parts else None
