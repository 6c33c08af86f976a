"""What validation leaves behind in place of its rows.

Each solve validates on the rows that have come since the last, and leaves a scorecard for them.
A model's choices, scores and intervals are those of its cards, weighted by their rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.records import record
from streamrff.core.saved import fingerprint
from streamrff.methods.ridge.intervals import ErrorQuantiles, mix_quantiles
from streamrff.methods.ridge.pseudo_samples import subsample

# Beyond this many cards, the oldest are pooled.
_MOST_CARDS = 8
# The fields of a ``Solution`` that a card keeps.
SCORES = "score", "linear_score", "fitted_error", "left_out_error", "noise", "figures"


class ValidationCurve(NamedTuple):
    """What some validation rows showed, as arrays of (rungs, targets). A scorecard keeps it."""

    levels: np.ndarray  # the logarithm of alpha over a row's weight, which decay leaves as it is
    errors: np.ndarray  # their mean loss; 0 where they agreed with GCV
    excess: np.ndarray  # the part of that which is clearly above the best rung's
    overruled: np.ndarray  # 1 where the sums have no say for these rows, else 0
    by_sums: np.ndarray  # what the sums showed then, where only a change in that counts

    def at(self, levels: np.ndarray) -> np.ndarray:
        own = self.levels[:, 0]
        curve = np.apply_along_axis(lambda values: np.interp(levels, own, values), 1, self)
        curve[0] = levels[:, None]
        return curve


@record
class Scorecard:
    weight: float  # of the rows that it speaks for
    n_rows: int  # that the model had then
    scores: dict[str, Any]  # fields of its ``Solution``; none if there were no rows to validate on
    choices: dict[str, np.ndarray]  # what those rows alone would have the solver choose
    gcv: np.ndarray | None  # their squared error as the sums showed it, to compare later sums with
    spread: ErrorQuantiles | None
    pseudo_samples: Block
    is_given: bool  # the rows were the user's own, which no later ones replace
    # Where the loss bends: the pseudo-samples, with the scores that their rows were summed at.
    anchors: Block | None = None

    @property
    def digest(self) -> str:
        """The same in each model that has this card."""
        return fingerprint([self.n_rows, self.pseudo_samples.X])


@record
class ValidatedRows:
    """The rows of a model that it has no sample of any more."""

    n_rows: int
    weight: float
    cards: tuple[Scorecard, ...]  # oldest first

    @property
    def shares(self) -> np.ndarray:
        weights = np.array([card.weight for card in self.cards])
        return weights / weights.sum()

    @classmethod
    def of(cls, n_rows: int, weight: float, cards: Sequence[Scorecard]) -> "ValidatedRows":
        oldest = max(1, len(cards) + 1 - _MOST_CARDS)
        return cls(n_rows, weight, (pool_cards(cards[:oldest]), *cards[oldest:]))

    def with_targets(self, indices: np.ndarray, count: int, fill: float) -> "ValidatedRows":
        def widened(rows: Block) -> Block:
            scores = np.full((len(rows), count), fill)
            scores[:, indices] = rows.y
            return replace(rows, y=scores)

        cards = (replace(c, anchors=c.anchors and widened(c.anchors)) for c in self.cards)
        return replace(self, cards=tuple(cards))

    def __add__(self, other: "ValidatedRows") -> "ValidatedRows":
        n_rows, weight = self.n_rows + other.n_rows, self.weight + other.weight
        return ValidatedRows.of(n_rows, weight, self.cards + other.cards)


def pool_cards(cards: Sequence[Scorecard]) -> Scorecard:
    if len(cards) == 1:
        return cards[0]
    weights = [card.weight for card in cards]
    spreads = [(card.weight, card.spread) for card in cards if card.spread is not None]
    return Scorecard(
        sum(weights),
        max(card.n_rows for card in cards),
        weighted_mean(weights, [card.scores for card in cards]),
        weighted_mean(weights, _on_one_ladder([card.choices for card in cards])),
        weighted_mean(weights, [card.gcv for card in cards]),
        mix_quantiles(spreads) if spreads else None,
        pool_pseudo_samples(cards),
        any(card.is_given for card in cards),
        _pool_rows([(card.weight, card.anchors) for card in cards]),
    )


def _on_one_ladder(choices: list[dict[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
    """With each validation curve at the last one's penalties, as every solve has its own."""
    curves = {
        i: ValidationCurve(*c["penalties"]) for i, c in enumerate(choices) if "penalties" in c
    }
    for i, curve in curves.items():
        choices[i] = choices[i] | {"penalties": curve.at(curves[max(curves)].levels[:, 0])}
    return choices


def pool_pseudo_samples(cards: Sequence[Scorecard]) -> Block:
    return _pool_rows([(card.weight, card.pseudo_samples) for card in cards])


def _pool_rows(weighted: Sequence[tuple[float, Block | None]]) -> Any:
    parts = [reweighted(rows, weight) for weight, rows in weighted if rows]
    return subsample(concatenate(parts), max(map(len, parts))) if parts else None


def reweighted(rows: Block, weight: float) -> Block:
    """The same rows, with this weight in all."""
    return replace(rows, weight=rows.weights * (weight / rows.weights.sum()))


def weighted_mean(weights: Sequence[float], values: Sequence[Any]) -> Any:
    """Of numbers or arrays, or key by key of dictionaries. None and NaN have no say.

    Nor has an array of another shape than the last: it is from before a new class came.
    """
    known = [(w, value) for w, value in zip(weights, values, strict=True) if value is not None]
    if len(known) < 2:
        return known[0][1] if known else None
    if isinstance(known[0][1], dict):
        keys = dict.fromkeys(key for _, value in known for key in value)
        weights = [w for w, _ in known]
        return {key: weighted_mean(weights, [v.get(key) for _, v in known]) for key in keys}
    alike = [(w, v) for w, v in known if np.shape(v) == np.shape(known[-1][1])]
    stacked = np.ma.masked_invalid([value for _, value in alike])
    mean = np.ma.filled(np.ma.average(stacked, axis=0, weights=[w for w, _ in alike]), np.nan)
    return mean if np.ndim(mean) else float(mean)
