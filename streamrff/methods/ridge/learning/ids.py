"""Which id columns, and which combinations of them, earn random effects beside the network.

The best candidate of a screen is fitted, and its combinations with one more column join the next.
Choosing takes a bounded screen of the rows, and the joint fit takes them all.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamrff.core import budget
from streamrff.core.blocks import Block, scramble, uniform_hash
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import ColumnTerm
from streamrff.methods.parts import Parts
from streamrff.methods.ridge.effects import (
    MOST_BYTES,
    RandomEffects,
    ScoredRows,
    dispersion,
)
from streamrff.methods.ridge.learning.ensemble import Ensemble
from streamrff.methods.ridge.learning.examples import Task
from streamrff.methods.ridge.learning.screening import Combination, IdColumns, Screen
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.outputs import Predictor
from streamrff.methods.ridge.stacking import clearly_better
from streamrff.methods.sample import Kept, Workers

Scorer = Callable[[np.ndarray], np.ndarray]
TrainingFilter = Callable[
    [Block], Block
]  # of raw rows, gives the encoded ones that are to be fitted
_Scored = Sequence[ScoredRows | None]  # for each part that has rows

# The screen has at most this many rows, and this many targets in all.
_SCREEN_ROWS, _SCREEN_VALUES = 2**17, 2**19
# Candidates times the screen's targets: screened at first, at each later step, and by one task.
_FIRST_WORK, _LATER_WORK, _TASK_WORK = 2**24, 2**22, 2**19
# The gain in deviance, in units of the dispersion, that chance gives about one candidate in 1,000.
_LEAST_GAIN = 25.0
# In the joint fit, a term that gains less than this is dropped.
_IDLE_GAIN = 5.0
# On the penalties of empirical Bayes, which errs by about this much under a link.
_FACTORS = 0.5, 1.0, 2.0, 4.0
# Where the effects save this share of the error, the network has mistaken some of them for effects
# of single ids. This share of it is then tried too, with a term for each id.
_LEADING, _NETWORK_SHARE = 0.03, 0.5
_MOST_TERMS, _MOST_COLUMNS = 10, 3
# The effects take at most this many bytes for each row, once they take this many in all.
_BYTES_PER_ROW, _FEW_BYTES = 10, 2**20
_IDLE_BYTES = 2**23
# The held rows that show what an unknown id costs.
_GUARD_ROWS = 4096


@dataclass(frozen=True)
class MixedModel:
    """A network with its random effects, if it has any."""

    ensemble: Ensemble
    features: PhaseMap  # the ensemble's, with guards
    effects: RandomEffects | None = None
    share: float = 1.0  # by which the ensemble's coefficients have been multiplied

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        features: PhaseMap,
        task: Task,
        rows: tuple[Parts, TrainingFilter],
        held: Block,
        given: Block | None = None,
    ) -> "MixedModel":
        network = _scorer(ensemble, features, task)
        effects, share = choose_effects(
            network, ensemble.intercept, task.terms, task.loss, *rows, held, given
        )
        if effects is not None:
            features = _with_unknown_ids(features, effects, network, task.loss, held[:_GUARD_ROWS])
        return cls(replace(ensemble, coef=share * ensemble.coef), features, effects, share)

    def refitted(
        self, ensemble: Ensemble, features: PhaseMap, task: Task, rows: tuple[Parts, TrainingFilter]
    ) -> "MixedModel":
        """The same terms and priors, for a network that was trained again on other rows."""
        ensemble, (parts, fitted) = replace(ensemble, coef=self.share * ensemble.coef), rows
        if self.effects is None:
            return replace(self, ensemble=ensemble, features=features)
        effects, workers = replace(self.effects, final=None), parts.workers
        network = _scorer(ensemble, features, task), ensemble.intercept
        fitter = _Fitter(*network, fitted, task.loss, effects.columns, replace(effects, terms=()))
        tasks = _Tasks(workers, workers.share(fitter), len(task.level), len(fitter.columns))
        found = _with_all_rows(tasks, workers.share(effects), parts, is_final=True)
        return MixedModel(ensemble, features, workers.fetch([found])[0], self.share)


def _scorer(ensemble: Ensemble, features: PhaseMap, task: Task) -> Scorer:
    basis = (ensemble.coef / task.unit).astype(np.float32)
    return Predictor(features, basis, task.unit, ensemble.intercept).scores


def _with_unknown_ids(
    features: PhaseMap, effects: RandomEffects, network: Scorer, loss: Loss, rows: Block
) -> PhaseMap:
    """A new id lacks its effects too, so its error grows by more than the network alone shows."""
    scores, own, guards = network(rows.X), effects(rows.X), []
    error = max(rows.weights @ loss.deviance(scores, rows.y), 1e-300)
    hessian = rows.weights * loss.slopes(scores + own, rows.y)[1]
    for guard in features.guards:
        column, X, added = features.terms[guard.term].column, rows.X.copy(), 0.0
        if np.isfinite(effects.unknown[column]):
            X[:, column] = effects.unknown[column]
            added = hessian @ np.square(effects(X) - own).sum(axis=1) / error
        guards.append(replace(guard, inflation=guard.inflation + added))
    return replace(features, guards=tuple(guards))


@dataclass(frozen=True)
class _Fitter:
    """What every task needs."""

    network: Scorer
    level: np.ndarray  # its intercept
    fitted: TrainingFilter
    loss: Loss
    columns: tuple[int, ...]  # that a term may use
    blank: RandomEffects  # with no terms
    share: float = 1.0  # of the network's scores beyond that level

    def score(self, rows: Block) -> ScoredRows:
        return self.blank.read(rows, self.network(rows.X), self.columns)

    def joined(self, parts: _Scored) -> ScoredRows:
        rows, level = ScoredRows.joined([*filter(None, parts)]), self.level[:, None]
        return replace(rows, scores=level + self.share * (rows.scores - level))

    def begin(self, parts: _Scored, held: ScoredRows) -> Screen:
        return Screen.of(self.joined(parts), self.joined([held]), self.loss)

    def gains(self, screen: Screen, candidates: Sequence[Combination]) -> list[float]:
        return [screen.gain(combination) for combination in candidates]

    def add(self, screen: Screen, combination: Combination) -> Screen:
        found = self.blank.fitted([combination], screen.rows, self.loss)
        return Screen.of(screen.rows.plus(found), screen.held.plus(found), self.loss)

    def fit(self, screen: Screen, chosen: Sequence[Combination]) -> RandomEffects:
        """Without the terms that the others have made idle."""
        found = self.blank.fitted(chosen, screen.rows, self.loss)
        noise = dispersion(*screen.rows.slopes(self.loss), self.loss)
        gains = [np.sum(term.worth() / noise) for term in found.terms]
        is_busy = np.array(gains) >= min(_IDLE_GAIN, max(gains))
        return replace(found, terms=tuple(itertools.compress(found.terms, is_busy)))

    def validate(self, screen: Screen, found: RandomEffects, factor: float) -> "_Validated":
        found = found.with_penalties(factor).posterior(screen.rows, self.loss, decay=0.0)
        held, both = screen.held, (screen.held.plus(found).scores.T, screen.held.scores.T)
        error, before = (held.weight @ self.loss.deviance(scores, held.Y.T) for scores in both)
        is_better = clearly_better(self.loss, *both, held.Y.T, held.weight)
        return _Validated(found, _Errors(error if is_better else math.inf, before))

    def update(
        self, found: RandomEffects, parts: _Scored, decay: float, most: int
    ) -> RandomEffects:
        if not any(parts):
            return found
        return found.posterior(self.joined(parts), self.loss, decay=decay).within(most)

    def finish(
        self, found: RandomEffects, parts: _Scored, decay: float, most: int
    ) -> RandomEffects:
        found = self.update(found, parts, decay, most)
        return found.balanced(self.joined(parts), self.loss) if any(parts) else found


class _Errors(NamedTuple):
    """Of the held rows."""

    after: float  # infinite unless they clearly gain
    before: float


@dataclass(frozen=True)
class _Validated:
    effects: RandomEffects
    errors: _Errors


def choose_effects(
    network: Scorer,
    level: np.ndarray,
    terms: Sequence[ColumnTerm],
    loss: Loss,
    parts: Parts,
    fitted: TrainingFilter,
    held: Block,
    given: Block | None = None,
) -> tuple[RandomEffects | None, float]:
    """The effects, and the share to keep of what ``network`` adds to its intercept, ``level``.

    The ``given`` rows judge, or else the ``held`` ones, to which only the final effects are fitted.
    """
    columns, workers = IdColumns.of(terms), parts.workers
    if not columns.ids or not budget.seconds_left():
        return None, 1.0
    fitter = _Fitter(network, level, fitted, loss, columns.discrete, _blank(terms, held))
    tasks = _Tasks(workers, workers.share(fitter), len(level), len(columns.discrete))
    n_rows = min(len(parts), _SCREEN_ROWS, _SCREEN_VALUES // tasks.outputs, tasks.most_rows)
    calls = [(rows[:n_rows],) for rows in (held, given) if rows]
    others = tasks.run(_Fitter.score, calls, n_rows)
    scored = parts.each(_read, tasks.fitter, n_rows / len(parts))
    size, both = n_rows + len(calls[-1][0]), [(scored, others[-1])]
    (screen,) = tasks.run(_Fitter.begin, both, size)
    if not (chosen := _choose(tasks, screen, size, columns)):
        return None, 1.0
    found, errors = _validated(tasks, screen, size, chosen)
    if errors.after == math.inf:
        return None, 1.0
    if errors.after < (1 - _LEADING) * errors.before and budget.seconds_left():
        singles = [(c,) for c in columns.ids[:_MOST_TERMS] if (c,) not in chosen]
        halved = replace(tasks, fitter=workers.share(replace(fitter, share=_NETWORK_SHARE)))
        (screen,) = halved.run(_Fitter.begin, both, size)
        candidate, its = _validated(halved, screen, size, chosen + singles)
        if its.after < errors.after:
            found, tasks, fitter = candidate, halved, replace(fitter, share=_NETWORK_SHARE)

    if n_rows == len(parts):
        last = [others[0], *scored], 0.0
    else:
        found, last = _with_all_rows(tasks, found, parts, is_final=False), (others[:1], 1.0)
    (final,) = tasks.run(_Fitter.finish, [(found, *last, _most_bytes(parts))], size)
    validated, complete = workers.fetch([found, final])
    return replace(validated, final=complete), fitter.share


@dataclass(frozen=True)
class _Tasks:
    workers: Workers
    fitter: Kept
    outputs: int
    n_columns: int

    @property
    def row_bytes(self) -> int:
        return 96 * self.outputs + 4 * self.n_columns + 160

    @property
    def most_rows(self) -> int:
        """That one task can work on, with as many held ones."""
        return max(1, (self.workers.memory - _IDLE_BYTES) // (2 * self.row_bytes))

    def run(self, method: Callable[..., Any], calls: Sequence[tuple], n_rows: int) -> list[Kept]:
        calls = [(self.fitter, *call) for call in calls]
        return self.workers.keep(method, calls, memory=_IDLE_BYTES + n_rows * self.row_bytes)


def _read(raw: Block, fitter: _Fitter, share: float) -> ScoredRows | None:
    """A random share of a part's fitted rows."""
    if share < 1:
        raw = raw[np.flatnonzero(uniform_hash(raw.position, fitter.blank.salt) < share)]
    return fitter.score(rows) if len(raw) and len(rows := fitter.fitted(raw)) else None


def _choose(tasks: _Tasks, screen: Kept, n_rows: int, columns: IdColumns) -> list[Combination]:
    first, later, each = (
        math.ceil(work / n_rows / tasks.outputs) for work in (_FIRST_WORK, _LATER_WORK, _TASK_WORK)
    )
    waiting = list(itertools.islice(columns.candidates(), len(columns.ids) + first))
    chosen: list[Combination] = []
    met = set(waiting)
    while waiting and len(chosen) < _MOST_TERMS and budget.seconds_left():
        calls = [(screen, tuple(waiting[i : i + each])) for i in range(0, len(waiting), each)]
        found = tasks.workers.fetch(tasks.run(_Fitter.gains, calls, n_rows))
        gains = dict(zip(waiting, itertools.chain(*found), strict=True))
        ranked = sorted((c for c in waiting if gains[c] > _LEAST_GAIN), key=lambda c: -gains[c])
        if not ranked:
            break
        chosen.append(best := ranked[0])
        (screen,) = tasks.run(_Fitter.add, [(screen, best)], n_rows)
        wider = (tuple(sorted({*best, column})) for column in columns.discrete)
        new = [c for c in wider if c not in met and len(c) <= _MOST_COLUMNS][:later]
        waiting = ranked[1 : 1 + later] + new
        met.update(new)
    return chosen


def _validated(
    tasks: _Tasks, screen: Kept, n_rows: int, chosen: list[Combination]
) -> tuple[Kept, _Errors]:
    """The terms' joint fit. Empirical Bayes weighs them, and the held rows set their strength."""
    (found,) = tasks.run(_Fitter.fit, [(screen, chosen)], n_rows)
    tried = tasks.run(_Fitter.validate, [(screen, found, factor) for factor in _FACTORS], n_rows)
    errors = tasks.workers.fetch(tried, attrgetter("errors"))
    best = tried[errors.index(min(errors))]
    return tasks.workers.keep(attrgetter("effects"), [(best,)], memory=1)[0], min(errors)


def _with_all_rows(tasks: _Tasks, found: Kept, parts: Parts, *, is_final: bool) -> Kept:
    """As many parts at once as a task can hold. Those of each later task update the effects."""
    share = min(1.0, tasks.most_rows / max(parts.lengths))
    count = math.ceil(len(parts.kept) / max(1, tasks.most_rows // max(parts.lengths)))
    for first in range(count):
        is_last = first == count - 1 or not budget.seconds_left()
        some = replace(parts, kept=parts.kept[first::count], lengths=parts.lengths[first::count])
        call = found, some.each(_read, tasks.fitter, share), float(first > 0), _most_bytes(parts)
        method = _Fitter.finish if is_last and is_final else _Fitter.update
        (found,) = tasks.run(method, [call], int(share * len(some)))
        if is_last:
            break
    return found


def _most_bytes(parts: Parts) -> int:
    return int(np.clip(_BYTES_PER_ROW * len(parts), _FEW_BYTES, MOST_BYTES))


def _blank(terms: Sequence[ColumnTerm], held: Block) -> RandomEffects:
    """The salt differs between data sets, so that keys cannot be matched across models."""
    unknown = np.full(held.X.shape[1], np.inf)
    for term in terms:
        if not len(term.knots):
            unknown[term.column] = term.n_levels + term.n_rare - 1
    salt = scramble(held.X[:64].astype(np.float64).view(np.uint64), 0).sum()
    return RandomEffects((), unknown, int(salt >> np.uint64(1)))
