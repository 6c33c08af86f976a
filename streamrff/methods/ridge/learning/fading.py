"""Blocked validation: how far beyond the data each term can be trusted.

For a held row in the outer half of a column, pretend that the data ended some distance short of
it. The model would then give the features of that edge. A trend passes this test, as the edge is
nearer the truth than the column's mean is. The weather of a day fails it.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.phases import Fade, PhaseMap
from streamrff.core.maps.terms import DAYS_A_YEAR
from streamrff.methods.ridge.learning.examples import Task
from streamrff.methods.ridge.losses import Loss

# The distances tried, as shares of a column's range, and the rows tried at each.
_DISTANCES = (1 / 128, 1 / 32, 1 / 8, 1 / 4)
_FEWEST_ROWS, _MOST_ROWS = 30, 2048
# The work is kept under this many rows, by taking fewer for each column.
_ALL_ROWS = 2**14
# The row for other categories is used if this many rows trained it.
_TRAINED = 100


@dataclass(frozen=True)
class _Judge:
    features: PhaseMap
    coef: np.ndarray
    intercept: np.ndarray
    loss: Loss

    def scores(self, X: np.ndarray, fades: tuple[Fade, ...] = ()) -> np.ndarray:
        return replace(self.features, fades=fades).project(X, self.coef) + self.intercept

    def without(self, X: np.ndarray, fade: Fade) -> np.ndarray:
        """The scores of the model that lacks the term."""
        term, X = self.features.terms[fade.term], X.astype(np.float64)
        if not len(term.knots):
            X[:, term.column] = term.n_places + term.n_rare - 1
            return self.scores(X, (fade,))
        return self.edge(X, fade.term, np.full(len(X), 2 * term.knots[-1] - term.knots[0]), fade)

    def edge(self, X: np.ndarray, t: int, values: np.ndarray, *fades: Fade) -> np.ndarray:
        """With other values for one term. A timestamp keeps its hour and weekday."""
        terms = list(self.features.terms)
        terms[t] = replace(terms[t], column=X.shape[1])
        judge = replace(self, features=replace(self.features, terms=tuple(terms)))
        return judge.scores(np.c_[X, values], fades)

    def weigh(self, rows: Block, mean: np.ndarray, edge: np.ndarray) -> tuple[float, float]:
        """The trust that is best for these rows, and their deviance at it."""
        residual, curvature = self.loss.slopes(mean, rows.y)
        step = edge - mean
        size = rows.weights * curvature @ np.square(step).sum(axis=1)
        pull = rows.weights @ (residual * step).sum(axis=1)
        trust = float(np.clip(pull / size, 0, 1)) if size > 0 else 1.0
        return trust, rows.weights @ self.loss.deviance(mean + trust * step, rows.y)


def choose_fades(
    features: PhaseMap,
    coef: np.ndarray,
    intercept: np.ndarray,
    task: Task,
    held: Block,
    given: Block | None,
    dates: Collection[int],
) -> tuple[Fade, ...]:
    """``dates`` are the columns of timestamps. ``given`` are the user's own rows. Where they lie
    beyond the data, they decide.
    """
    judge = _Judge(features, coef.astype(np.float32), intercept, task.loss)
    held = held[: 4 * _MOST_ROWS]
    errors = held.weights * task.loss.deviance(judge.scores(held.X), held.y)
    most = int(np.clip(_ALL_ROWS // len(features.terms), 4 * _FEWEST_ROWS, _MOST_ROWS))
    fades = []
    for t, (term, counts) in enumerate(zip(features.terms, task.counts, strict=True)):
        fade = Fade(t, counts / counts.sum(), np.array([0.0, 1e-300]), np.zeros(2), np.ones(2))
        if term.kind == "number" and len(term.knots) > 2:
            fade = _for_numbers(judge, fade, held, errors, most, given)
            cycled = any(t.kind == "season" and t.column == term.column for t in features.terms)
            if term.column in dates and not cycled and np.ptp(term.knots) > DAYS_A_YEAR / 2:
                fade = replace(fade, is_seasonal=True)
            fades += [fade] if len(fade.distances) > 1 else []
        elif not len(term.knots):
            rows, trained = held[:most], term.kind == "embedded" or counts[-1] >= _TRAINED
            if trained:
                fade = replace(fade, shares=np.empty(0), trust=np.ones(2))
            error = rows.weights @ task.loss.deviance(judge.without(rows.X, fade), rows.y)
            grown = np.full(2, max(1.0, error / max(errors[:most].sum(), 1e-300)))
            fades.append(replace(fade, distances=np.array([0.0, 1.0]), inflation=grown))
    return tuple(fades)


def _for_numbers(
    judge: _Judge, lost: Fade, held: Block, errors: np.ndarray, most: int, given: Block | None
) -> Fade:
    term = judge.features.terms[lost.term]
    offsets, span = term.values(held.X) - term.knots[term.pinned], np.ptp(term.knots)
    found = [(0.0, 1.0, 1.0)]
    for distance in span * np.array(_DISTANCES):
        chosen = np.flatnonzero(np.abs(offsets) > distance)[:most]
        if len(chosen) >= _FEWEST_ROWS:
            rows = held[chosen]
            edges = term.values(rows.X) - distance * np.sign(offsets[chosen])
            ends = judge.without(rows.X, lost), judge.edge(rows.X, lost.term, edges)
            trust, error = judge.weigh(rows, *ends)
            added = (error - errors[chosen].sum()) / rows.weights.sum()
            found.append(
                (distance, trust, 1 + added / max(errors.sum() / held.weights.sum(), 1e-300))
            )
    distances, trusts, inflation = np.array(found).T
    trusts, inflation = np.minimum.accumulate(trusts), np.maximum.accumulate(inflation)
    if given is not None and len(found) > 1:
        values = term.values(given.X)
        beyond = np.maximum(term.knots[0] - values, values - term.knots[-1])
        for i, (near, far) in enumerate(
            zip(distances, [*distances[1:-1], np.inf], strict=False), 1
        ):
            rows = given[np.flatnonzero((beyond > near) & (beyond <= far))[: 4 * _MOST_ROWS]]
            if len(rows) >= _FEWEST_ROWS:
                trusts[i] = judge.weigh(rows, judge.without(rows.X, lost), judge.scores(rows.X))[0]
    return replace(lost, distances=distances, trust=trusts, inflation=inflation)
