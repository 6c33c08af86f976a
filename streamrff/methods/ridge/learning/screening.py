"""Candidates for random effects, and a quick test of each.

The test is what the other rows of a key predict of a row's residual.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamrff.core.maps.terms import ColumnTerm
from streamrff.methods.ridge.effects import (
    ScoredRows,
    Slopes,
    dispersion,
    keys_of,
    sums_by,
    usual_penalty,
)
from streamrff.methods.ridge.losses import Logistic, Loss

Combination = tuple[int, ...]  # of encoded columns

# Text may be an id from this many categories. Whole numbers need more, as most are quantities.
_ID_CATEGORIES, _ID_NUMBERS = 20, 48
# The screen tries these multiples of the usual penalty: for strong effects, and for faint ones.
_PENALTIES = 1.0, 16.0
# A held row must show this share of a row's gain. Later times and new groups may show none.
_CONFIRMED = 0.1


@dataclass(frozen=True)
class IdColumns:
    """Those of text or of whole numbers, the likeliest ids first."""

    discrete: tuple[int, ...]
    ids: tuple[int, ...]  # the first of them, which have many values
    text_ids: tuple[int, ...]  # and the first of those

    @classmethod
    def of(cls, terms: Sequence[ColumnTerm]) -> "IdColumns":
        most_knots = max(len(term.knots) for term in terms)
        many = np.clip(most_knots / 2, _ID_CATEGORIES, _ID_NUMBERS)
        ranks = {}  # whether it may be an id, whether it is text, and its values
        for term in terms:
            if not (count := len(term.knots)):
                count = term.n_levels + term.n_rare - 1
                ranks[term.column] = count >= _ID_CATEGORIES, True, count
            elif term.kind == "number" and count > 2 and not (term.knots % 1).any():
                ranks[term.column] = count >= many, False, count
        discrete = tuple(sorted(ranks, key=ranks.__getitem__, reverse=True))
        ids = tuple(column for column in discrete if ranks[column][0])
        return cls(discrete, ids, tuple(column for column in ids if ranks[column][1]))

    def candidates(self) -> Iterator[Combination]:
        """Ids, their pairs, and the triples of text ids, such as a place with a month and a day."""
        yield from ((column,) for column in self.ids)
        for size, leaders in (2, self.ids), (3, self.text_ids):
            for i, last in enumerate(self.discrete if leaders else ()):
                for others in itertools.combinations(self.discrete[:i], size - 1):
                    if others[0] not in leaders:
                        break
                    yield tuple(sorted((*others, last)))


@dataclass(frozen=True)
class Screen:
    """Its scores have the effects that are chosen so far. Slopes are over the dispersion."""

    rows: ScoredRows
    held: ScoredRows
    slopes: Slopes
    held_slopes: Slopes
    penalty: np.ndarray

    @classmethod
    def of(cls, rows: ScoredRows, held: ScoredRows, loss: Loss) -> "Screen":
        # Of two classes, one's slopes tell the other's.
        count = 1 if isinstance(loss, Logistic) and len(rows.Y) == 2 else None
        own, other = ([each[:count] for each in part.slopes(loss)] for part in (rows, held))
        unit = dispersion(own[0], own[1], loss)
        slopes = (_centred(gradient / unit, hessian / unit) for gradient, hessian in (own, other))
        return cls(
            rows, held, next(slopes), next(slopes), usual_penalty(own[0], own[1], loss) / unit
        )

    def gain(self, combination: Combination) -> float:
        """The fall in deviance from effects that a row had no part in; 0 unless held rows agree."""
        (gradient, hessian), (held_gradient, held_hessian) = self.slopes, self.held_slopes
        keys = np.concatenate(
            [keys_of(part.hashes, combination) for part in (self.rows, self.held)]
        )
        slots, held_slots = np.split(_labels(keys), [gradient.shape[1]])
        gradients, hessians = (sums_by(slots, part, len(keys)) for part in (gradient, hessian))
        others = gradients.take(slots, axis=1) - gradient, hessians.take(slots, axis=1) - hessian
        best = 0.0
        for multiple in _PENALTIES:
            effect = others[0] / (others[1] + multiple * self.penalty)
            if (along := np.vdot(gradient, effect)) <= 0:
                continue
            length = along / np.vdot(hessian * effect, effect)
            effect = length * gradients.take(held_slots, axis=1)
            effect /= hessians.take(held_slots, axis=1) + multiple * self.penalty
            held_gain = np.vdot(2 * held_gradient - held_hessian * effect, effect)
            if held_gain / len(held_slots) > _CONFIRMED * length * along / len(slots):
                best = max(best, float(length * along))
        return best


def _labels(keys: np.ndarray) -> np.ndarray:
    """The index of some row with the same key. A hash table is far quicker than a sort, and its
    few collisions only hide a little of a gain.
    """
    table = np.empty(8 * len(keys), np.int32)
    slots = (keys % np.uint32(len(table))).astype(np.intp)
    table[slots] = np.arange(len(keys), dtype=np.int32)
    return table[slots].astype(np.intp)


def _centred(gradient: np.ndarray, hessian: np.ndarray) -> Slopes:
    """An error in the level would look like an effect of every key."""
    return gradient - hessian * (gradient.sum(axis=1) / hessian.sum(axis=1))[:, None], hessian
