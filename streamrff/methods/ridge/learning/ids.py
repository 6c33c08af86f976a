"""Which id columns, and which combinations of them, earn random effects beside the network.

Candidates are screened by what the other rows of a key predict of a row's residual. The best
that the held rows bear out is fitted, and its combinations with one more column become candidates.
Choosing takes a bounded trial of the rows, and the joint fit takes them all.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamrff.core import budget
from streamrff.core.blocks import Block, scramble, uniform_hash
from streamrff.core.maps.terms import ColumnTerm
from streamrff.methods.parts import Parts
from streamrff.methods.ridge.effects import (
    MOST_BYTES,
    RandomEffects,
    ScoredRows,
    Slopes,
    dispersion,
    keys_of,
    sums_by,
    usual_penalty,
)
from streamrff.methods.ridge.losses import Logistic, Loss
from streamrff.methods.ridge.stacking import clearly_better
from streamrff.methods.sample import Kept, Workers

Combination = tuple[int, ...]  # of encoded columns
Scorer = Callable[[np.ndarray], np.ndarray]
_Scored = Sequence[ScoredRows | None]  # for each part that has rows

# Text may be an id from this many categories. Whole numbers need more, as most are quantities.
_ID_CATEGORIES, _ID_NUMBERS = 20, 48
# The trial has at most this many rows, and this many targets in all.
_TRIAL_ROWS, _TRIAL_VALUES = 2**17, 2**19
# Candidates times the trial's targets: screened at first, at each later step, and by one task.
_FIRST_WORK, _LATER_WORK, _TASK_WORK = 2**24, 2**22, 2**19
# The screen tries these multiples of the usual penalty: for strong effects, and for faint ones.
_PENALTIES = 1.0, 16.0
# The gain in deviance, in units of the dispersion, that chance gives about one candidate in 1,000.
_LEAST_GAIN = 25.0
# A held row must show this share of a row's gain. Later times and new groups may show none.
_BORNE_OUT = 0.1
# On the penalties of empirical Bayes, which errs by about this much under a link.
_FACTORS = 0.5, 1.0, 2.0, 4.0
# Where the effects save this share of the error, the network has mistaken some of them for effects
# of single ids. This share of it is then tried too, with a term for each id.
_LEADING, _NETWORK_SHARE = 0.03, 0.5
_MOST_TERMS, _MOST_COLUMNS = 10, 3
# The effects take at most this many bytes for each row, once they take this many in all.
_BYTES_PER_ROW, _FEW_BYTES = 16, 2**20
_IDLE_BYTES = 2**23


@dataclass(frozen=True)
class _Columns:
    """Those of text or of whole numbers, the likeliest ids first."""

    discrete: tuple[int, ...]
    ids: tuple[int, ...]  # the first of them, which have many values
    text_ids: tuple[int, ...]  # and the first of those

    @classmethod
    def of(cls, terms: Sequence[ColumnTerm]) -> "_Columns":
        most_knots = max(len(term.knots) for term in terms)
        many = np.clip(most_knots / 2, _ID_CATEGORIES, _ID_NUMBERS)
        ranks = {}  # whether it may be an id, whether it is text, and its values
        for term in terms:
            if not (count := len(term.knots)):
                count = term.n_places + term.n_rare - 1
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
class _Fitter:
    """What every task needs."""

    network: Scorer
    level: np.ndarray  # its intercept
    fitted: Callable[[Block], Block]
    loss: Loss
    columns: tuple[int, ...]  # that a term may use
    blank: RandomEffects  # with no terms
    share: float = 1.0  # of the network's scores beyond that level

    def score(self, rows: Block) -> ScoredRows:
        return self.blank.read(rows, self.network(rows.X), self.columns)

    def joined(self, parts: _Scored) -> ScoredRows:
        rows, level = ScoredRows.joined([*filter(None, parts)]), self.level[:, None]
        return replace(rows, scores=level + self.share * (rows.scores - level))

    def begin(self, parts: _Scored, held: ScoredRows) -> "_Trial":
        return _Trial.of(self.joined(parts), self.joined([held]), self.loss)

    def gains(self, trial: "_Trial", candidates: Sequence[Combination]) -> list[float]:
        return [trial.gain(combination) for combination in candidates]

    def add(self, trial: "_Trial", combination: Combination) -> "_Trial":
        found = self.blank.fitted([combination], trial.rows, self.loss)
        return _Trial.of(trial.rows.plus(found), trial.held.plus(found), self.loss)

    def fit(self, trial: "_Trial", chosen: Sequence[Combination]) -> RandomEffects:
        return self.blank.fitted(chosen, trial.rows, self.loss)

    def validate(self, trial: "_Trial", found: RandomEffects, factor: float) -> "_Validated":
        found = found.with_penalties(factor).posterior(trial.rows, self.loss, decay=0.0)
        held, both = trial.held, (trial.held.plus(found).scores.T, trial.held.scores.T)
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
        return self.update(found, parts, decay, most).balanced(self.joined(parts), self.loss)


class _Errors(NamedTuple):
    """Of the held rows."""

    after: float  # infinite unless they clearly gain
    before: float


@dataclass(frozen=True)
class _Validated:
    effects: RandomEffects
    errors: _Errors


@dataclass(frozen=True)
class _Trial:
    """Its scores have the effects that are chosen so far. Slopes are over the dispersion."""

    rows: ScoredRows
    held: ScoredRows
    slopes: Slopes
    held_slopes: Slopes
    penalty: np.ndarray

    @classmethod
    def of(cls, rows: ScoredRows, held: ScoredRows, loss: Loss) -> "_Trial":
        # Of two classes, one's slopes tell the other's.
        count = 1 if isinstance(loss, Logistic) and len(rows.Y) == 2 else None
        own, other = ([each[:count] for each in part.slopes(loss)] for part in (rows, held))
        unit = dispersion(own[0], own[1], loss)
        slopes = (_centred(pull / unit, mass / unit) for pull, mass in (own, other))
        return cls(
            rows, held, next(slopes), next(slopes), usual_penalty(own[0], own[1], loss) / unit
        )

    def gain(self, combination: Combination) -> float:
        """The fall in deviance from effects that a row had no part in; 0 unless held rows agree."""
        (pull, mass), (held_pull, held_mass) = self.slopes, self.held_slopes
        keys = np.concatenate(
            [keys_of(part.hashes, combination) for part in (self.rows, self.held)]
        )
        slots, held_slots = np.split(_labels(keys), [pull.shape[1]])
        pulls, masses = (sums_by(slots, part, len(keys)) for part in (pull, mass))
        others = pulls.take(slots, axis=1) - pull, masses.take(slots, axis=1) - mass
        best = 0.0
        for multiple in _PENALTIES:
            effect = others[0] / (others[1] + multiple * self.penalty)
            if (along := np.vdot(pull, effect)) <= 0:
                continue
            length = along / np.vdot(mass * effect, effect)
            effect = length * pulls.take(held_slots, axis=1)
            effect /= masses.take(held_slots, axis=1) + multiple * self.penalty
            held_gain = np.vdot(2 * held_pull - held_mass * effect, effect)
            if held_gain / len(held_slots) > _BORNE_OUT * length * along / len(slots):
                best = max(best, float(length * along))
        return best


def choose_effects(
    network: Scorer,
    level: np.ndarray,
    terms: Sequence[ColumnTerm],
    loss: Loss,
    parts: Parts,
    fitted: Callable[[Block], Block],
    held: Block,
    given: Block | None = None,
) -> tuple[RandomEffects | None, float]:
    """The effects, and the share to keep of what ``network`` adds to its intercept, ``level``.

    ``fitted`` makes the rows to fit of the raw ``parts``. The ``given`` rows judge, or else the
    ``held`` ones, to which only the final effects are fitted.
    """
    columns, workers = _Columns.of(terms), parts.workers
    if not columns.ids or not budget.seconds_left():
        return None, 1.0
    fitter = _Fitter(network, level, fitted, loss, columns.discrete, _blank(terms, held))
    tasks = _Tasks(workers, workers.share(fitter), len(level), len(columns.discrete))
    n_rows = min(len(parts), _TRIAL_ROWS, _TRIAL_VALUES // tasks.outputs, tasks.most_rows)
    calls = [(rows[:n_rows],) for rows in (held, given) if rows]
    others = tasks.run(_Fitter.score, calls, n_rows)
    scored = parts.each(_read, tasks.fitter, n_rows / len(parts))
    size, both = n_rows + len(calls[-1][0]), [(scored, others[-1])]
    (trial,) = tasks.run(_Fitter.begin, both, size)
    if not (chosen := _choose(tasks, trial, size, columns)):
        return None, 1.0
    found, errors = _validated(tasks, trial, size, chosen)
    if errors.after == math.inf:
        return None, 1.0
    if errors.after < (1 - _LEADING) * errors.before and budget.seconds_left():
        singles = [(c,) for c in columns.ids[:_MOST_TERMS] if (c,) not in chosen]
        halved = replace(tasks, fitter=workers.share(replace(fitter, share=_NETWORK_SHARE)))
        (trial,) = halved.run(_Fitter.begin, both, size)
        rival, its = _validated(halved, trial, size, chosen + singles)
        if its.after < errors.after:
            found, tasks, fitter = rival, halved, replace(fitter, share=_NETWORK_SHARE)

    most_bytes = int(np.clip(_BYTES_PER_ROW * len(parts), _FEW_BYTES, MOST_BYTES))
    if n_rows == len(parts):
        last = [others[0], *scored], 0.0
    else:
        found, last = _with_all_rows(tasks, found, parts, most_bytes), (others[:1], 1.0)
    (final,) = tasks.run(_Fitter.finish, [(found, *last, most_bytes)], size)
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


def _choose(tasks: _Tasks, trial: Kept, n_rows: int, columns: _Columns) -> list[Combination]:
    first, later, each = (
        math.ceil(work / n_rows / tasks.outputs) for work in (_FIRST_WORK, _LATER_WORK, _TASK_WORK)
    )
    waiting = list(itertools.islice(columns.candidates(), len(columns.ids) + first))
    chosen: list[Combination] = []
    met = set(waiting)
    while waiting and len(chosen) < _MOST_TERMS and budget.seconds_left():
        calls = [(trial, tuple(waiting[i : i + each])) for i in range(0, len(waiting), each)]
        found = tasks.workers.fetch(tasks.run(_Fitter.gains, calls, n_rows))
        gains = dict(zip(waiting, itertools.chain(*found), strict=True))
        ranked = sorted((c for c in waiting if gains[c] > _LEAST_GAIN), key=lambda c: -gains[c])
        if not ranked:
            break
        chosen.append(best := ranked[0])
        (trial,) = tasks.run(_Fitter.add, [(trial, best)], n_rows)
        wider = (tuple(sorted({*best, column})) for column in columns.discrete)
        new = [c for c in wider if c not in met and len(c) <= _MOST_COLUMNS][:later]
        waiting = ranked[1 : 1 + later] + new
        met.update(new)
    return chosen


def _validated(
    tasks: _Tasks, trial: Kept, n_rows: int, chosen: list[Combination]
) -> tuple[Kept, _Errors]:
    """The terms' joint fit. Empirical Bayes weighs them, and the held rows set their strength."""
    (found,) = tasks.run(_Fitter.fit, [(trial, chosen)], n_rows)
    tried = tasks.run(_Fitter.validate, [(trial, found, factor) for factor in _FACTORS], n_rows)
    errors = tasks.workers.fetch(tried, attrgetter("errors"))
    best = tried[errors.index(min(errors))]
    return tasks.workers.keep(attrgetter("effects"), [(best,)], memory=1)[0], min(errors)


def _with_all_rows(tasks: _Tasks, found: Kept, parts: Parts, most_bytes: int) -> Kept:
    """As many parts at once as a task can hold. Those of each later task update the effects."""
    share = min(1.0, tasks.most_rows / max(parts.lengths))
    count = math.ceil(len(parts.kept) / max(1, tasks.most_rows // max(parts.lengths)))
    for first in range(count):
        if first and not budget.seconds_left():
            break
        some = replace(parts, kept=parts.kept[first::count], lengths=parts.lengths[first::count])
        call = found, some.each(_read, tasks.fitter, share), float(first > 0), most_bytes
        (found,) = tasks.run(_Fitter.update, [call], int(share * len(some)))
    return found


def _labels(keys: np.ndarray) -> np.ndarray:
    """The index of some row with the same key. A hash table is far quicker than a sort, and its
    few collisions only hide a little of a gain.
    """
    table = np.empty(8 * len(keys), np.int32)
    slots = (keys % np.uint32(len(table))).astype(np.intp)
    table[slots] = np.arange(len(keys), dtype=np.int32)
    return table[slots].astype(np.intp)


def _centred(pull: np.ndarray, mass: np.ndarray) -> Slopes:
    """An error in the level would look like an effect of every key."""
    return pull - mass * (pull.sum(axis=1) / mass.sum(axis=1))[:, None], mass


def _blank(terms: Sequence[ColumnTerm], held: Block) -> RandomEffects:
    """The salt differs between data sets, so that keys cannot be matched across models."""
    unknown = np.full(held.X.shape[1], np.inf)
    for term in terms:
        if not len(term.knots):
            unknown[term.column] = term.n_places + term.n_rare - 1
    salt = scramble(held.X[:64].astype(np.float64).view(np.uint64), 0).sum()
    return RandomEffects((), unknown, int(salt >> np.uint64(1)))
