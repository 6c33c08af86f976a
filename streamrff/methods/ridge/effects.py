"""Random effects: a shrunken addition to the scores for each id, and for each combination of ids.

A term gives each of its keys an effect u ~ N(mean, dispersion / penalty). The terms are fitted
jointly by backfitting, and their priors by empirical Bayes (MacKay's fixed point).
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.records import record
from streamrff.methods.ridge.losses import Logistic, Loss

Slopes = tuple[np.ndarray, np.ndarray]  # the gradient and the Hessian

MOST_BYTES = 2**26
# Numbers within this power of ten can be squared and multiplied in float32.
_FLOAT32_DIGITS = 10
# A key that is met once gets no effect of its own, which would be that row's residual.
_FEWEST_ROWS = 2
# Effects start with this variance: in units of the noise's, or of the score's under a link.
_FIRST_VARIANCE = 0.25
# Empirical Bayes keeps a penalty between these multiples of that start's, and takes this many
# steps in each sweep.
_PENALTIES, _PRIOR_STEPS = (1e-3, 1e4), 2
# The effects are taken to leave at least this share of the rows' degrees of freedom.
_LEAST_LEFT = 0.1
# Backfitting ends when a sweep gains less than this share of the deviance.
_MOST_SWEEPS, _SETTLED = 12, 3e-4
# Under a link a step is at most this long. After one of half that, the slopes are taken anew.
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class ScoredRows:
    """Rows as the effects' fit reads them. Matrices have a row for each output."""

    hashes: Mapping[int, np.ndarray]  # of each column that a term may use
    Y: np.ndarray
    weight: np.ndarray
    scores: np.ndarray  # that the effects are added to

    @classmethod
    def joined(cls, parts: Sequence["ScoredRows"]) -> "ScoredRows":
        hashes = {c: np.concatenate([part.hashes[c] for part in parts]) for c in parts[0].hashes}
        rest = zip(*((part.Y, part.weight, part.scores) for part in parts), strict=True)
        return cls(hashes, *(np.concatenate(arrays, axis=-1) for arrays in rest))

    def plus(self, effects: "RandomEffects") -> "ScoredRows":
        return replace(self, scores=self.scores + effects.at(self.hashes))

    def slopes(self, loss: Loss) -> Slopes:
        """Minus the gradient of half the deviance, and a bound on its curvature, in each output."""
        residual, curvature = (part.T for part in loss.slopes(self.scores.T, self.Y.T))
        if isinstance(loss, Logistic):  # the bound that classes share would stall the rare ones
            curvature = 2 * np.abs(residual) * (1 - np.abs(residual)) + 1e-12
        return self.weight * residual, np.broadcast_to(self.weight * curvature, residual.shape)


@record
class EffectTerm:
    """The effects of one combination of columns. The last serves every key that is not listed."""

    columns: tuple[int, ...]
    keys: np.ndarray  # sorted
    values: np.ndarray  # (outputs, keys + 1)
    evidence: np.ndarray  # likewise: the curvature of each key's rows
    mean: np.ndarray  # (outputs, 1)
    penalty: np.ndarray  # likewise

    def slots(self, keys: np.ndarray) -> np.ndarray:
        if not len(self.keys):
            return np.zeros(len(keys), np.intp)
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys.take(found, mode="clip") == keys, found, len(self.keys))

    def with_keys(self, keys: np.ndarray) -> "EffectTerm":
        """Listing just these, which are sorted. A new one starts from the prior."""
        slots = np.append(self.slots(keys), len(self.keys))
        is_new = np.append(slots[:-1] == len(self.keys), False)
        values = np.where(is_new, self.mean, self.values.take(slots, axis=1))
        evidence = np.where(is_new, 0.0, self.evidence.take(slots, axis=1))
        return replace(self, keys=keys, values=values, evidence=evidence)

    def compact(self) -> "EffectTerm":
        """In float32, unless the targets or the weights have extreme units."""
        sizes = np.r_[np.abs(self.values).max(axis=1), self.evidence.max(axis=1)]
        if (np.abs(np.log10(sizes[sizes > 0])) > _FLOAT32_DIGITS).any():
            return self
        return replace(self, values=self.values.astype("f4"), evidence=self.evidence.astype("f4"))

    def worth(self) -> np.ndarray:
        """The deviance that each key's own effect saves in each output, over the last effect."""
        return (self.evidence * np.square(self.values - self.values[:, -1:]))[:, :-1]


@record
class RandomEffects:
    """A function of encoded rows: the sum over the terms of the effect of the row's key."""

    terms: tuple[EffectTerm, ...]
    unknown: np.ndarray  # for each column, the code of unknown text; infinite for numbers
    salt: int
    # The same with the held rows too. It takes over once those have validated the model.
    final: "RandomEffects | None" = None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.at(self._hashes(X, self.columns)).T

    def at(self, hashes: Mapping[int, np.ndarray]) -> np.ndarray:
        slots = (term.slots(keys_of(hashes, term.columns)) for term in self.terms)
        parts = (term.values.take(s, axis=1) for term, s in zip(self.terms, slots, strict=True))
        return functools.reduce(np.add, parts)

    def read(self, rows: Block, scores: np.ndarray, columns: Iterable[int]) -> ScoredRows:
        Y, scores = (np.ascontiguousarray(part.T, np.float64) for part in (rows.y, scores))
        return ScoredRows(self._hashes(rows.X, columns), Y, rows.weights, scores)

    def fitted(
        self, combinations: Sequence[tuple[int, ...]], rows: ScoredRows, loss: Loss
    ) -> "RandomEffects":
        """With these terms in place of its own, and their priors, learnt from the rows."""
        penalty, none = usual_penalty(*rows.slopes(loss), loss), np.zeros((len(rows.Y), 1))
        keys = np.empty(0, np.uint32)
        terms = tuple(EffectTerm(each, keys, none, none, none, penalty) for each in combinations)
        return replace(self, terms=terms).posterior(rows, loss, learns=True)

    def updated(
        self, rows: Block, scores: np.ndarray, loss: Loss, *, decay: float = 1.0
    ) -> "RandomEffects":
        """After further rows, whose ``scores`` lack the effects. Earlier ones weigh ``decay``."""
        scored = self.read(rows, scores, self.columns)
        return (self.final or self).posterior(scored, loss, decay=decay).within(MOST_BYTES)

    def posterior(
        self, rows: ScoredRows, loss: Loss, *, decay: float = 1.0, learns: bool = False
    ) -> "RandomEffects":
        """With a ``decay`` of 0, the present effects are only a start. It ``learns`` penalties."""
        fits = [_TermFit(t, keys_of(rows.hashes, t.columns), decay) for t in self.terms]
        _backfit(fits, rows, loss, learns)
        return replace(self, terms=tuple(fit.term for fit in fits))

    def with_penalties(self, factor: float) -> "RandomEffects":
        """To be fitted anew."""
        return replace(
            self, terms=tuple(replace(t, penalty=factor * t.penalty) for t in self.terms)
        )

    def balanced(self, rows: ScoredRows, loss: Loss) -> "RandomEffects":
        """For counts: with the same total on new rows as on the ``rows`` that it has seen.

        Terms that all lean towards one row's count multiply there, and the fitted level makes up
        for that. So it is too low for a row that was left out.
        """
        if not loss.is_log:
            return self
        (gradient, hessian), variance = rows.plus(self).slopes(loss), 0.0
        for term in self.terms:
            evidence = term.evidence.take(term.slots(keys_of(rows.hashes, term.columns)), axis=1)
            variance += 1 / (np.maximum(evidence - hessian, 0) + term.penalty)
        left_out = hessian * np.exp(
            np.clip(-variance * gradient, -2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
        )
        shift, (first, *others) = np.log(hessian.sum() / left_out.sum()), self.terms
        first = replace(first, values=first.values + shift, mean=first.mean + shift)
        return replace(self, terms=(first.compact(), *others))

    def within(self, n_bytes: int) -> "RandomEffects":
        """Compact, and without the keys that matter least if need be."""
        terms = tuple(term.compact() for term in self.terms)
        room = n_bytes // (4 + 2 * max(term.values[:, 0].nbytes for term in terms))
        if sum(len(term.keys) for term in terms) <= room:
            return replace(self, terms=terms)
        gains = [term.worth() for term in self.terms]
        unit = 1 / (sum(gain.sum(axis=1) for gain in gains) + 1e-300)
        least = np.sort(np.concatenate([unit @ gain for gain in gains]))[-room - 1]
        kept = (t.keys[unit @ gain > least] for t, gain in zip(self.terms, gains, strict=True))
        fewer = map(EffectTerm.with_keys, self.terms, kept)
        return replace(self, terms=tuple(term.compact() for term in fewer))

    def grown(self, n_codes: Mapping[int, int]) -> "RandomEffects":
        """For an encoding in which these columns have more categories, after the old ones."""
        unknown = self.unknown.copy()
        unknown[list(n_codes)] = list(n_codes.values())
        return replace(self.final or self, unknown=unknown)

    def with_targets(self, indices: np.ndarray, count: int) -> "RandomEffects":
        """A new class has no effects yet, and the others' penalty."""
        spread = np.eye(count)[:, indices]
        terms = []
        for term in self.terms:
            penalty = np.full((count, 1), term.penalty.mean())
            penalty[indices] = term.penalty
            values, evidence, mean = (spread @ v for v in (term.values, term.evidence, term.mean))
            terms.append(EffectTerm(term.columns, term.keys, values, evidence, mean, penalty))
        return replace(self, terms=tuple(terms))

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({column for term in self.terms for column in term.columns}))

    def _hashes(self, X: np.ndarray, columns: Iterable[int]) -> dict[int, np.ndarray]:
        """Salted, so that a file lists no ids. Unknown text is -1, whatever the categories."""
        hashes = {}
        for column in columns:
            values = np.where(X[:, column] < self.unknown[column], X[:, column], -1)
            whole = np.rint(values.clip(-(2.0**62), 2.0**62)).astype(np.int64)
            hashes[column] = scramble(whole, self.salt + column).astype(np.uint32)
        return hashes


def keys_of(hashes: Mapping[int, np.ndarray], columns: Iterable[int]) -> np.ndarray:
    """The sum of the columns' hashes, modulo 2^32."""
    return functools.reduce(np.add, (hashes[column] for column in columns))


def dispersion(gradient: np.ndarray, hessian: np.ndarray, loss: Loss) -> np.ndarray:
    """The variance of a row's gradient, over its Hessian. Classes share one, and targets do not."""
    axis = 1 if not loss.has_link else None
    found = np.square(gradient).sum(axis, keepdims=True) / hessian.sum(axis, keepdims=True)
    return np.maximum(found, 1e-300)


def usual_penalty(gradient: np.ndarray, hessian: np.ndarray, loss: Loss) -> np.ndarray:
    unit = hessian.mean() if not loss.has_link else dispersion(gradient, hessian, loss).item()
    return np.full((len(gradient), 1), unit / _FIRST_VARIANCE)


def sums_by(slots: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(slots, row, size) for row in values])


class _TermFit:
    """A term while it is fitted. What earlier rows said of it counts as a Gaussian likelihood."""

    def __init__(self, term: EffectTerm, keys: np.ndarray, decay: float) -> None:
        distinct, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
        self.term = term = term.with_keys(np.union1d(term.keys, distinct[counts >= _FEWEST_ROWS]))
        self.slots = term.slots(distinct)[inverse]
        gradient = (term.evidence + term.penalty) * term.values - term.penalty * term.mean
        self.earlier = decay * gradient, decay * term.evidence
        self.used = np.zeros_like(term.mean)  # its degrees of freedom, as a share of the rows

    def sums(self, gradient: np.ndarray, hessian: np.ndarray) -> Slopes:
        """Each key's slopes at an effect of 0, from the rows' at the present effects."""
        gradient, hessian = (
            sums_by(self.slots, part, len(self.term.keys) + 1) for part in (gradient, hessian)
        )
        return gradient + hessian * self.term.values + self.earlier[0], hessian + self.earlier[1]

    def learn_penalty(
        self, sums: Slopes, noise: np.ndarray, left: np.ndarray, usual: np.ndarray, loss: Loss
    ) -> None:
        """All terms leave the share ``left`` of the rows' freedom. The others blur this one."""
        penalty, clear = self.term.penalty, sums[1] * np.minimum(1, left / (1 - self.used))
        for _ in range(_PRIOR_STEPS):
            away = _posterior(sums, penalty)[1]
            squares = np.vecdot(away, away)[:, None] / noise
            freedom = np.sum(clear / (clear + penalty), axis=1, keepdims=True)
            self.used = freedom / len(self.slots)
            if loss.has_link:  # classes share a penalty, as some have few rows
                freedom, squares = freedom.sum(), squares.sum()
            penalty = usual * np.clip(freedom / (squares * usual + 1e-300), *_PENALTIES)
        self.term = replace(self.term, penalty=penalty)

    def step(self, sums: Slopes, longest: float) -> np.ndarray:
        """Newton's step for all the keys and their mean, given the other terms."""
        mean, away = _posterior(sums, self.term.penalty)
        step = np.clip(mean + away - self.term.values, -longest, longest)
        self.term = replace(self.term, values=self.term.values + step, evidence=sums[1], mean=mean)
        return step


def _posterior(sums: Slopes, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys' mean, which has an effect's prior about 0; and each key's distance from it."""
    (gradient, hessian), variance = sums, 1 / (sums[1] + penalty)
    mean = (np.vecdot(gradient, variance) / (1 + np.vecdot(hessian, variance)))[:, None]
    return mean, (gradient - hessian * mean) * variance


def _backfit(fits: Sequence[_TermFit], rows: ScoredRows, loss: Loss, learns: bool) -> None:
    longest, usual = np.inf if not loss.has_link else _LONGEST_STEP, fits[0].term.penalty
    scores = rows.scores + sum(fit.term.values.take(fit.slots, axis=1) for fit in fits)
    rows = replace(rows, scores=scores)
    for _ in range(_MOST_SWEEPS):
        (gradient, hessian), gain = rows.slopes(loss), 0.0
        left = np.maximum(1 - np.sum([fit.used for fit in fits], axis=0), _LEAST_LEFT)
        noise = dispersion(gradient, hessian, loss) / left
        for fit in fits:
            sums = fit.sums(gradient, hessian)
            if learns:
                fit.learn_penalty(sums, noise, left, usual, loss)
            step = fit.step(sums, longest)
            gain += np.sum(np.square(step) * (fit.term.evidence + fit.term.penalty) / noise)
            scores += (moved := step.take(fit.slots, axis=1))
            if np.abs(step).max() > longest / 2:
                (gradient, hessian), gain = rows.slopes(loss), np.inf
            else:
                gradient -= hessian * moved
        if gain < _SETTLED * scores.size:
            return
