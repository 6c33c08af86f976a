"""Offsets: what even a few rows can show. The level of each category, and of the latest times.

An offset has a Gaussian prior, which the earlier rows narrow by their weight. A column gets offsets
if they predict the new rows clearly better, each row from those before it, as the Bayes factor
measures.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.methods.ridge.effects import sums_by
from streamrff.methods.ridge.losses import Loss

# The logarithm of the Bayes factor that is clear: chance passes it once in some thousand times.
# Less will do for a level that has been seen to move with time.
_CLEAR, _CLEAR_AGAIN = 7.0, 2.0
# The prior's penalties that are tried, in rows. Under a link, offsets are a few units at most.
_PENALTIES, _LEAST_LINK_PENALTY = 10.0 ** np.arange(-4, 3.1, 0.5), 0.05
_SWEEPS = 8
# A single period's offset is carried this far into later times, until others show how it lasts.
_PERSISTENCE = 0.8
# Beyond this many periods, the older ones are joined in pairs.
_MOST_PERIODS = 256


@record
class Offset:
    """A step function of a column. A value on an edge takes the step that ends there."""

    column: int
    edges: np.ndarray
    values: np.ndarray  # (edges + 1, outputs)

    def slots(self, X: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, X[:, self.column])

    def cut_at(self, edges: np.ndarray) -> "Offset":
        """The same function, with these edges too."""
        edges = np.union1d(self.edges, edges)
        slots = np.append(np.searchsorted(self.edges, edges), len(self.edges))
        return Offset(self.column, edges, self.values[slots])

    def without_idle_edges(self) -> "Offset":
        kept = np.flatnonzero(np.diff(self.values, axis=0).any(axis=1))
        return Offset(self.column, self.edges[kept], self.values[np.append(kept, -1)])

    def carried_on(self) -> "Offset":
        """Later times get the last period's offset, as far as one period has followed another."""
        periods = self.values[1:-1]
        lasting = np.sum(periods[1:] * periods[:-1], axis=0) + _PERSISTENCE * periods[-1] ** 2
        share = np.clip(lasting / (np.square(periods).sum(axis=0) + 1e-300), 0, 1)
        kept = np.arange(len(self.edges))
        if len(kept) > _MOST_PERIODS:
            kept = np.delete(kept, kept[1 : _MOST_PERIODS // 2 : 2])
        return Offset(
            self.column, self.edges[kept], np.r_[self.values[kept], [share * periods[-1]]]
        )


@record
class Offsets:
    """A function of encoded rows, which is added to the features' scores."""

    terms: tuple[Offset, ...]
    inner: Any = None  # the function that had this place before

    def __call__(self, X: np.ndarray) -> np.ndarray:
        own = np.sum([term.values[term.slots(X)] for term in self.terms], axis=0)
        return own if self.inner is None else own + self.inner(X)

    def with_targets(self, indices: np.ndarray, count: int) -> "Offsets":
        terms = (replace(term, values=term.values @ np.eye(count)[indices]) for term in self.terms)
        return Offsets(tuple(terms), self.inner and self.inner.with_targets(indices, count))


@dataclass(frozen=True)
class Candidate:
    """A column that may get offsets: for its codes, or for periods of time."""

    edges: np.ndarray
    n_known: int | None  # the codes that earlier rows may have had; None for times


@dataclass(frozen=True)
class Evidence:
    """The new rows, and after them made-up ones whose targets are the model's own answers."""

    rows: Block
    scores: np.ndarray
    n_new: int
    loss: Loss
    noise: np.ndarray  # the variance of a typical row's residual over its curvature, as validated


def fit_offsets(base: Any, evidence: Evidence, candidates: Mapping[int, Candidate]) -> Any:
    """``base`` with the offsets that show a clear gain; itself, if none do."""
    before = base if isinstance(base, Offsets) else Offsets((), base)
    terms, rows = {term.column: term for term in before.terms}, evidence.rows
    nothing = np.empty(0), np.zeros((1, rows.y.shape[1]))
    waiting = [
        _OffsetFit(terms.get(column, Offset(column, *nothing)).cut_at(one.edges), one, evidence)
        for column, one in candidates.items()
    ]
    chosen: list[_OffsetFit] = []
    scores = evidence.scores.copy()
    while waiting:
        _backfit(chosen, scores, evidence)
        slopes = _slopes(scores, evidence)
        factors = [fit.choose_penalty(*slopes) for fit in waiting]
        # Once the model moves anyway, any gain is worth having.
        bars = (0 if chosen else _CLEAR if one.is_still else _CLEAR_AGAIN for one in waiting)
        if all(factor <= bar for factor, bar in zip(factors, bars, strict=True)):
            break
        chosen.append(waiting.pop(int(np.argmax(factors))))
    if not chosen:
        return base
    _backfit(chosen, scores, evidence)
    terms |= {fit.term.column: fit.result() for fit in chosen}
    return Offsets(tuple(terms.values()), before.inner)


def _slopes(scores: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    residual, curvature = evidence.loss.slopes(scores, evidence.rows.y)
    weight = evidence.rows.weights[:, None]
    return weight * residual, weight * curvature[:, None]


def _backfit(fits: list["_OffsetFit"], scores: np.ndarray, evidence: Evidence) -> None:
    """Moves ``scores``. A level for all rows takes part, as the pass will find that by itself."""
    longest = np.inf if not evidence.loss.has_link else 1.0
    for _ in range(_SWEEPS):
        for fit in fits:
            scores += fit.step(*_slopes(scores, evidence), longest)
        gradient, hessian = _slopes(scores, evidence)
        scores += np.clip(gradient.sum(axis=0) / hessian.sum(), -longest, longest)


class _OffsetFit:
    """One column's offsets while they are fitted."""

    def __init__(self, term: Offset, candidate: Candidate, evidence: Evidence) -> None:
        self.term, self.evidence, self.is_time = term, evidence, candidate.n_known is None
        self.slots, self.change = term.slots(evidence.rows.X), np.zeros_like(term.values)
        self.free = np.bincount(self.slots[: evidence.n_new], minlength=len(term.values)) > 0
        self.free[-1] = False  # unknown categories, or times to come
        self.free[0] &= not self.is_time  # the times that the features were learnt on
        # The made-up rows miss many a known category, whose rows still count.
        earlier = _slopes(evidence.scores, evidence)[1][evidence.n_new :]
        known = np.append(term.edges < (candidate.n_known or -np.inf), False)
        self.unseen = known[:, None] * earlier.sum() / (2 * len(earlier) + known.sum() + 1)
        self.is_still, self.penalty = not (self.is_time and term.values.any()), np.inf

    def choose_penalty(self, gradient: np.ndarray, hessian: np.ndarray) -> float:
        """Gives the logarithm of the Bayes factor, at the best one."""
        evidence, new = self.evidence, slice(self.evidence.n_new)
        total, precision = self._sums(gradient), self._sums(hessian) + self.unseen
        earlier = precision - self._sums(hessian[new])
        unit = evidence.rows.weights[new].mean()
        least = 0.0 if not evidence.loss.has_link else _LEAST_LINK_PENALTY
        penalties = unit * _PENALTIES[least <= _PENALTIES, None, None]
        steps = self.free[:, None] * total / (precision + penalties[0])
        left = gradient[new] - hessian[new] * steps[self.slots[new]]
        noise = np.maximum(unit * evidence.noise, np.square(left).sum(axis=0) / hessian[new].sum())
        total, precision, earlier = (part[self.free] for part in (total, precision, earlier))
        gains = total**2 / (precision + penalties) / np.maximum(noise, 1e-300)
        costs = np.log((precision + penalties) / (np.maximum(earlier, 0) + penalties))
        factors = np.sum(gains - costs, axis=(1, 2)) / 2
        self.penalty = penalties[np.argmax(factors)].item()
        return float(factors.max())

    def step(self, gradient: np.ndarray, hessian: np.ndarray, longest: float) -> np.ndarray:
        """Newton's, given the other columns. Gives the change in each row's scores."""
        prior = self.unseen + self.penalty
        step = (self._sums(gradient) - prior * self.change) / (self._sums(hessian) + prior)
        step = self.free[:, None] * step.clip(-longest, longest)
        self.change += step
        return step[self.slots]

    def result(self) -> Offset:
        term = replace(self.term, values=self.term.values + self.change)
        return term.carried_on() if self.is_time else term.without_idle_edges()

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return sums_by(self.slots[: len(values)], values.T, len(self.free)).T
