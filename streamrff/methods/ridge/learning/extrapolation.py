"""Blocked validation: how far beyond the data each term can be trusted, and whether it goes on.

For a held row in the outer half of a column, pretend that the data ended some distance short of
it, and see how well the row's score can be told from there. A trend passes this test: the edge is
nearer than the column's mean is, and the slope up to the edge leads nearer still. The weather of a
day fails it. Scores have no noise, so a few rows will do.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.phases import ExtrapolationGuard, PhaseMap
from streamrff.core.maps.terms import DAYS_A_YEAR, ColumnTerm
from streamrff.methods.ridge.learning.examples import Task
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.sample import Workers

# The distances tried, as shares of a column's range.
_DISTANCES = (1 / 128, 1 / 32, 1 / 8, 1 / 4)
# The rows tried at each, which are fewer where that keeps all the columns' under the last number.
_FEWEST_ROWS, _MOST_ROWS, _ALL_ROWS = 30, 128, 2**10
# The held rows that they are picked from, and the rows beyond the data that are tried.
_HELD_ROWS, _GIVEN_ROWS = 8192, 4096
# A slope goes on if at least this share of it does in the test.
_STRAIGHT = 0.5
# Rows beyond the data choose a trust and a trend. They are one draw of what lies there, so the
# bolder choices must make up for a factor on their error.
_CHOICES = {(0.5, 0.0): 1.0, (0.0, 0.0): 1.01, (1.0, 0.0): 1.01, (1.0, 0.5): 1.06, (1.0, 1.0): 1.06}
# Theirs has the slope of this share of the range. A shorter one tells of the last spell.
_LONG_SECANT = 2 / 3
# A trend that they chose flatters itself on them. It adds this share to the error, that far out.
_TREND_RISK = 3.0
# The row for other categories is used if this many rows trained it.
_TRAINED = 100
_MOST_TASKS = 32


@dataclass(frozen=True)
class _Validator:
    features: PhaseMap
    coef: np.ndarray
    intercept: np.ndarray
    loss: Loss
    held: Block
    error: float  # the mean deviance of rows that were not fitted
    given: Block | None

    @property
    def most(self) -> int:
        return int(np.clip(_ALL_ROWS // len(self.features.terms), 2 * _FEWEST_ROWS, _MOST_ROWS))

    def scores(self, X: np.ndarray, *guards: ExtrapolationGuard) -> np.ndarray:
        return replace(self.features, guards=guards).project(X, self.coef) + self.intercept

    def at(
        self, X: np.ndarray, guard: ExtrapolationGuard, values: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """The scores with each of other values for one term. A timestamp keeps its hour."""
        terms = list(self.features.terms)
        terms[guard.term] = replace(terms[guard.term], column=X.shape[1])
        validator = replace(self, features=replace(self.features, terms=tuple(terms)))
        X = np.c_[np.tile(X, (len(values), 1)), np.concatenate(values)]
        return np.split(validator.scores(X, guard), len(values))

    def share(self, rows: Block, own: np.ndarray, start: np.ndarray, step: np.ndarray) -> float:
        """Of a step, that which brings the scores nearest to the rows' ``own``."""
        hessian = rows.weights * self.loss.slopes(own, rows.y)[1]
        size, gain = (hessian @ (step * other).sum(axis=1) for other in (step, own - start))
        return float(np.clip(gain / size, 0, 1)) if size > 0 else 1.0

    def inflation(self, rows: Block, own: np.ndarray, scores: np.ndarray) -> float:
        """The factor on the error, for giving these scores in place of the rows' ``own``."""
        squares = self.loss.slopes(own, rows.y)[1] * np.square(scores - own).sum(axis=1)
        return 1 + float(np.average(squares, weights=rows.weights)) / max(self.error, 1e-300)


def choose_guards(
    features: PhaseMap,
    coef: np.ndarray,
    intercept: np.ndarray,
    task: Task,
    held: Block,
    given: Block | None,
    dates: Collection[int],
    workers: Workers,
) -> tuple[ExtrapolationGuard, ...]:
    """``dates`` are the columns of timestamps. ``given`` rows are like those that will be
    predicted. Where they lie beyond the data, they decide.
    """
    held, coef = held[:_HELD_ROWS], coef.astype(np.float32)
    some = (given or held)[: _GIVEN_ROWS // 2]
    errors = task.loss.deviance(features.project(some.X, coef) + intercept, some.y)
    error = float(np.average(errors, weights=some.weights))
    validator = _Validator(features, coef, intercept, task.loss, held, error, given)
    guards = []
    for t, (term, counts) in enumerate(zip(features.terms, task.counts, strict=True)):
        guard = ExtrapolationGuard(
            t, counts / counts.sum(), np.array([0.0, 1e-300]), np.zeros(2), np.ones(2)
        )
        if term.kind == "number" and len(term.knots) > (1 if term.column in dates else 2):
            guards.append(replace(guard, is_seasonal=is_seasonal(term, features.terms, dates)))
        elif not len(term.knots):
            trained = term.kind == "embedded" or counts[-1] >= _TRAINED
            guards.append(
                replace(guard, shares=np.empty(0), trust=np.ones(2)) if trained else guard
            )
    step = 1 + len(guards) // _MOST_TASKS
    lots = [guards[i : i + step] for i in range(0, len(guards), step)]
    memory = 2**24 + 64 * _GIVEN_ROWS * held.X.shape[1] + 2 * features.scratch_bytes(np.float32)
    found = workers.map(_tested, validator, lots, memory=memory)
    return tuple(guard for lot in found for guard in lot if len(guard.distances) > 1)


def is_seasonal(term: ColumnTerm, terms: Sequence[ColumnTerm], dates: Collection[int]) -> bool:
    """Whether it has most of a year of dates, whose season no other term tells."""
    if term.column not in dates or any(
        t.kind == "season" and t.column == term.column for t in terms
    ):
        return False
    return bool(np.ptp(term.knots) > DAYS_A_YEAR / 2)


def _tested(validator: _Validator, guards: list[ExtrapolationGuard]) -> list[ExtrapolationGuard]:
    """They come with no trust at any distance."""
    has_knots = [len(validator.features.terms[guard.term].knots) > 0 for guard in guards]
    return [
        _by_given_rows(validator, _for_numbers(validator, guard))
        if is_number
        else _for_codes(validator, guard)
        for guard, is_number in zip(guards, has_knots, strict=True)
    ]


def _for_codes(validator: _Validator, lost: ExtrapolationGuard) -> ExtrapolationGuard:
    term, rows = validator.features.terms[lost.term], validator.held[: 2 * validator.most]
    other = np.full(len(rows), term.n_levels + term.n_rare - 1)
    grown = validator.inflation(rows, *validator.at(rows.X, lost, [term.values(rows.X), other]))
    return replace(lost, distances=np.array([0.0, 1.0]), inflation=np.full(2, grown))


def _for_numbers(validator: _Validator, lost: ExtrapolationGuard) -> ExtrapolationGuard:
    term = validator.features.terms[lost.term]
    low, high = term.knots[[0, -1]]
    values, span = term.values(validator.held.X).clip(low, high), high - low
    offsets, found = values - term.knots[term.pinned], [(0.0, 1.0, 1.0)]
    for distance in span * np.array(_DISTANCES):
        chosen = np.flatnonzero(np.abs(offsets) > distance)[: validator.most]
        if len(chosen) < _FEWEST_ROWS:
            break
        rows, side = validator.held[chosen], np.sign(offsets[chosen])
        edges = values[chosen] - distance * side
        tried = [values[chosen], np.full(len(rows), high + span), edges]
        own, mean, edge = validator.at(rows.X, replace(lost, is_seasonal=False), tried)
        trust = validator.share(rows, own, mean, edge - mean)
        found.append(
            (distance, trust, validator.inflation(rows, own, mean + trust * (edge - mean)))
        )
    distances, trusts, inflation = np.array(found).T
    trusts, inflation = np.minimum.accumulate(trusts), np.maximum.accumulate(inflation)
    trend = _trend(validator, lost) if trusts[-1] >= _STRAIGHT else 0.0
    return replace(lost, distances=distances, trust=trusts, inflation=inflation, trend=trend)


def _trend(validator: _Validator, guard: ExtrapolationGuard) -> float:
    """How far the slope of the stretch before the last goes on in the last, at the far ends."""
    term, rows = validator.features.terms[guard.term], validator.held[: validator.most]
    ends, run = term.knots[[0, -1]], guard.secant * np.ptp(term.knots)
    edges = np.resize(ends[np.abs(ends - term.knots[term.pinned]) >= run], len(rows))
    steps = np.where(edges == ends[0], run, -run)
    edge, inner, innermost = validator.at(rows.X, guard, [edges + k * steps for k in range(3)])
    share = validator.share(rows, edge, inner, inner - innermost)
    return share if share >= _STRAIGHT else 0.0


def _by_given_rows(validator: _Validator, guard: ExtrapolationGuard) -> ExtrapolationGuard:
    """The error that such rows have is the usual one, as far out as they go."""
    if validator.given is None:
        return guard
    term = validator.features.terms[guard.term]
    values, near = term.values(validator.given.X), _DISTANCES[0] * np.ptp(term.knots)
    beyond = np.maximum(term.knots[0] - values, values - term.knots[-1])
    if (beyond > near).mean() < 0.25 or (beyond > near).sum() < _FEWEST_ROWS:
        return guard
    rows, far = validator.given[np.flatnonzero(beyond > near)[:_GIVEN_ROWS]], np.nanmax(beyond)
    guard = replace(guard, distances=np.array([0.0, near, far, 2 * far]))
    tried = [
        replace(
            guard,
            trust=np.array([1.0, trust, trust, trust]),
            inflation=np.array([1.0, 1.0, 1.0, 1.0 + trust])
            + _TREND_RISK * (trend > 0) * np.array([0, 0, 1, 2]),
            trend=trend,
            secant=_LONG_SECANT,
            is_seasonal=leans,
        )
        for leans in {False, guard.is_seasonal}
        for trust, trend in _CHOICES
    ]
    errors = [
        rows.weights @ validator.loss.deviance(validator.scores(rows.X, f), rows.y) for f in tried
    ]
    return tried[int(np.argmin(errors * np.resize([*_CHOICES.values()], len(tried))))]
