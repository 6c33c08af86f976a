"""Training members side by side, in rounds.

In a round, each replica of a member takes steps on rows of its own. The member then moves by
their mean step, with Nesterov's momentum (Douillard et al. 2023, DiLoCo), and is scored on the held
rows.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from streamrff.backends.cpu.lanes import aligned
from streamrff.backends.devices import active
from streamrff.backends.network import PANEL, Batches, Rates, Shape
from streamrff.core import budget
from streamrff.core.maps.terms import lay_out
from streamrff.core.saved import fingerprint
from streamrff.methods.parts import Kept, Workers
from streamrff.methods.ridge.learning.examples import Examples, Shards, Task, TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import (
    Hyperparameters,
    first_parameters,
    learning_rates,
)

# The held rows are scored this many times. A member stops after this many bring no gain.
_CHECKS, _PATIENCE = 12, 4
# Replicas are averaged this many times between two checks, and their mean step has this momentum.
_SYNCS, _MOMENTUM = 3, 0.7
# What is scored is the mean of the parameters at this many points of a round, or more.
_MEANS = 4
# Rows that are gathered for the back end at once: fewer, if they would have more values.
_RUN_ROWS, _RUN_VALUES = 2**16, 2**21
_WARM_UP = 30
# A column's rows in a table, where the plan must guess them.
_USUAL_KNOTS = 100
# Under a time limit, this many steps show how fast they go.
_TRIAL_STEPS = 16
# With no checkpoint or time limit to serve, members of one replica take several rounds in a wave,
# up to this long. It changes no result.
_WAVE_SECONDS = 2.0
# Fitted rows whose error is compared with the held ones'.
_FITTED_ROWS = 8192


@dataclass(frozen=True)
class Member:
    """At its best check. With no held rows, at its last."""

    config: Hyperparameters
    parameters: np.ndarray
    scores: np.ndarray  # of the held rows
    error: float  # theirs
    progress: float  # the share of its steps that it had taken
    fitted_error: float = np.nan  # of some fitted rows
    is_cut_short: bool = False  # a time limit left it fewer steps than its preset has


@dataclass(frozen=True)
class _State:
    """Between two rounds."""

    best: Member
    rates: Rates
    parameters: np.ndarray
    moments: np.ndarray
    velocity: np.ndarray | None = None


class _Segment(NamedTuple):
    """One replica's share of a round."""

    span: tuple[float, float]  # of the schedule, over the whole of which the rates fall to 0
    turn: int
    replica: int
    before: int  # the steps that it has taken
    steps: int
    start: int  # its first row, in its shards


@dataclass(frozen=True)
class _Replica:
    """After a round."""

    parameters: np.ndarray
    mean: np.ndarray
    moments: np.ndarray | None  # the first replica's serve them all


@dataclass(frozen=True)
class _Round:
    """Where training stands before a round."""

    turn: int
    states: list[Kept]
    steps: list[int]  # that each replica of each member has taken
    going: list[int]  # the members that still gain


def train(
    data: TrainingSet,
    configs: Sequence[Hyperparameters],
    workers: Workers,
    starts: Sequence[np.ndarray | None] | None = None,
) -> list[Member]:
    """``starts`` are parameters to go on from.

    Under a time limit the rounds take fewer steps, so the rates still fall to 0. A checkpoint has
    the state between two rounds.
    """
    run, journal = _TrainingRun(data, configs, workers), workers.journal
    known = [repr(configs), list(starts or ()), data.task.counts, data.held.coords, data.held.Y]
    key = fingerprint(known) if journal else ""
    at = run.begin(starts or [None] * len(configs), journal and journal.recall(key))
    try:
        while at.going and at.turn < run.rounds:
            at = run.advance(at)
            if journal is not None:
                journal.note(key, partial(run.saved, at))
    except KeyboardInterrupt:
        if journal is not None:
            journal.note(key, partial(run.saved, at), now=True)
        raise
    last = [(run.task, state, data.shards.kept[0], run.is_cut_short) for state in at.states]
    return workers.fetch(workers.keep(_finish, last, memory=run.memory))


class _TrainingRun:
    """The rounds of some members."""

    def __init__(
        self, data: TrainingSet, configs: Sequence[Hyperparameters], workers: Workers
    ) -> None:
        self.data, self.configs, self.workers = data, configs, workers
        self.task, self.held = workers.share(data.task), workers.share(data.held)
        self.syncs = _SYNCS if any(config.replicas > 1 for config in configs) else 1
        self.rounds = _CHECKS * self.syncs
        self.memory = max(task_memory(data, config, self.rounds) for config in configs)
        epochs = max(r.steps * r.batch * r.replicas for r in configs) / data.n_rows
        self.draws = data.fresh[: max(0, math.ceil(epochs) - 1)]
        self.drawn: dict[int, Shards] = {}
        self.seconds = 0.0  # that a round of all its steps is thought to take
        self.is_cut_short = False
        origin = np.broadcast_to(data.task.origin, data.held.Y.shape)
        self.flat = data.task.error(origin, data.held) if len(data.held) else 0.0

    def begin(self, starts: Sequence[np.ndarray | None], saved: Any) -> _Round:
        count, members = len(self.configs), [(self.task, self.held, r) for r in self.configs]
        if saved:
            calls = [(*call, own) for call, own in zip(members, saved["states"], strict=True)]
            states = self.workers.keep(_restored, calls, memory=self.memory)
            return _Round(saved["turn"], states, saved["steps"], saved["going"])
        calls = [(*call, start) for call, start in zip(members, starts, strict=True)]
        states = self.workers.keep(_begin, calls, memory=self.memory)
        return _Round(0, states, [0] * count, list(range(count)))

    def saved(self, at: _Round) -> dict[str, Any]:
        return vars(at) | {"states": self.workers.fetch(at.states, _plain)}

    def advance(self, at: _Round) -> _Round:
        effort, turn = self._effort(at)
        self.is_cut_short |= effort < 1
        shards, began, turns = self._shards(at.turn, effort), time.monotonic(), [at.turn, turn]
        is_watched = self.workers.journal is not None or budget.seconds_left() < math.inf
        if self.syncs == 1 and not (self.draws or is_watched):
            count = int(_WAVE_SECONDS / self.seconds) if self.seconds else 1
            turns += range(turn + 1, 1 + min(self.rounds, at.turn + count))
        held = self.held if turn % self.syncs == 0 else None
        after = self._wave(at, shards, turns, effort, held)
        if held is not None:
            errors, best = np.transpose(self.workers.fetch(after.states, _best))
            progress = after.turn / self.rounds
            after = replace(after, going=[i for i in at.going if _gains(best[i], progress)])
            note = f"validation loss {errors.min() / self.flat:.4g}" if self.flat else ""
            self.workers.report(budget.overall(progress), note)
        self.seconds = (time.monotonic() - began) / effort / (len(turns) - 1)
        return after

    def _effort(self, at: _Round) -> tuple[float, int]:
        """The share of its steps that this round has time for, and the turn that follows it."""
        if budget.seconds_left() == math.inf:
            return 1.0, at.turn + 1
        least = min(1.0, _MEANS * self.rounds / max(config.steps for config in self.configs))
        # Trials, whose steps are thrown away. The first also loads the compiled code.
        for effort in () if self.seconds else (least, min(1.0, _TRIAL_STEPS / _MEANS * least)):
            if budget.seconds_left():
                began = time.monotonic()
                self._wave(at, self.data.shards, [0, self.rounds], effort, None)
                self.seconds = (time.monotonic() - began) / effort
        rounds = self.rounds - at.turn
        affordable = budget.seconds_left() / max(self.seconds, 1e-9)
        # With no time for even the shortest rounds, one spans several.
        stride = math.ceil(rounds / max(1.0, affordable / least))
        return min(1.0, max(least, affordable / rounds)), at.turn + stride

    def _shards(self, turn: int, effort: float) -> Shards:
        """Each fresh sample in turn, and last the one that the terms were chosen from."""
        number = turn * (len(self.draws) + 1) // self.rounds
        if number not in self.drawn:
            self.drawn = {}
            if number < len(self.draws) and effort == 1:
                self.drawn[number] = self.draws[number]()
        return self.drawn.get(number) or self.data.shards

    def _wave(
        self, at: _Round, shards: Shards, turns: list[int], effort: float, held: Kept | None
    ) -> _Round:
        """After a round between each two of the ``turns``."""
        calls, steps = [], list(at.steps)
        for i in at.going:
            config, rows, segments = self.configs[i], [], []
            count = max(_MEANS, round(effort * config.steps / self.rounds))
            for first, last in pairwise(turns):
                span = first / self.rounds, last / self.rounds
                for replica in range(config.replicas):
                    start = (steps[i] * config.replicas + replica * count) * config.batch
                    own, start = shards.stretch(start, count * config.batch)
                    rows.append(own)
                    segments.append(_Segment(span, first, replica, steps[i], count, start))
                steps[i] += count
            calls.append((self.task, at.states[i], rows, segments, held))
        keep = partial(self.workers.keep, memory=self.memory)
        if self.syncs == 1:
            states = keep(_take_rounds, calls)
        else:
            each = [
                (*call[:2], *segment) for call in calls for segment in zip(*call[2:4], strict=True)
            ]
            done, progress = iter(keep(_take_steps, each)), turns[-1] / self.rounds
            met = [(*call[:2], list(islice(done, len(call[3]))), held, progress) for call in calls]
            states = keep(_synchronise, met)
        new = dict(zip(at.going, states, strict=True))
        return _Round(turns[-1], [new.get(*old) for old in enumerate(at.states)], steps, at.going)


def task_memory(data: TrainingSet, config: Hyperparameters, rounds: int = _CHECKS) -> int:
    shape, task = config.shape(data.task), data.task
    vectors = 2 * shape.n_moments + (4 + 2 * config.replicas) * shape.n_parameters
    batch = config.batch * (2 * PANEL * (config.panels + 1) + 3 * config.units)
    seen = config.steps * config.batch // rounds
    copied = 3 * min(seen, _run_rows(task)) + min(seen, data.n_rows) * (len(data.shards.kept) > 1)
    rows = copied * (len(task.terms) + shape.outputs + 1) + 6 * seen + 8 * data.held.Y.size
    return 2**23 + 4 * (vectors + batch + rows)


def least_memory(n_numbers: int) -> int:
    """About what ``task_memory`` gives for a narrow member on so many columns of numbers."""
    shape = Shape(_USUAL_KNOTS * n_numbers, 0, 1, 1, 1, PANEL)
    rows = 3 * min(_RUN_ROWS * (n_numbers + 2), _RUN_VALUES)
    return 2**24 + 4 * (2 * shape.n_moments + 6 * shape.n_parameters + rows)


def _run_rows(task: Task) -> int:
    return min(_RUN_ROWS, _RUN_VALUES // len(task.terms))


def member_scores(
    task: Task, config: Hyperparameters, parameters: np.ndarray, rows: Examples
) -> np.ndarray:
    if not len(rows):
        return rows.Y
    own = config.shape(task).parameters(aligned(parameters))
    return active().member_scores(own, lay_out(task.terms), rows.coords) + task.origin.astype("f4")


def _finish(task: Task, state: _State, shard: Examples, is_cut_short: bool) -> Member:
    best, rows = state.best, shard[:_FITTED_ROWS]
    scores = member_scores(task, best.config, best.parameters, rows)
    return replace(best, fitted_error=task.error(scores, rows), is_cut_short=is_cut_short)


def _best(state: _State) -> tuple[float, float]:
    return state.best.error, state.best.progress


def _plain(state: _State) -> list[Any]:
    best = state.best
    return [best.parameters, best.progress, state.parameters, state.moments, state.velocity]


def _restored(task: Task, held: Examples, config: Hyperparameters, plain: list[Any]) -> _State:
    best = _scored(task, held, config, *plain[:2])
    return _State(best, learning_rates(task, config), *plain[2:])


def _scored(
    task: Task, held: Examples, config: Hyperparameters, vector: np.ndarray, at: float
) -> Member:
    scores = member_scores(task, config, vector, held)
    return Member(config, vector, scores, task.error(scores, held) if len(held) else -at, at)


def _begin(task: Task, held: Examples, config: Hyperparameters, start: np.ndarray | None) -> _State:
    vector = first_parameters(task, config) if start is None else start
    moments = np.zeros(config.shape(task).n_moments, np.float32)
    best = _scored(task, held, config, vector, 0.0)
    return _State(best, learning_rates(task, config), vector, moments)


def _gains(best: float, progress: float) -> bool:
    """Whether a member that was best at that share of its steps should go on at this one."""
    return progress - best < (_PATIENCE - 0.5) / _CHECKS


def _take_rounds(
    task: Task,
    state: _State,
    shards: list[list[Examples]],
    segments: list[_Segment],
    held: Examples | None,
) -> _State:
    """Of a member with one replica, which need not wait for others."""
    for rows, segment in zip(shards, segments, strict=True):
        state = _synchronise(
            task, state, [_take_steps(task, state, rows, segment)], held, segment.span[1]
        )
        if not _gains(state.best.progress, segment.span[1]):
            break
    return state


def _take_steps(task: Task, state: _State, shards: list[Examples], segment: _Segment) -> _Replica:
    config, layout, count, taken = (
        state.best.config,
        lay_out(task.terms),
        segment.steps,
        segment.before,
    )
    shape, rng = (
        config.shape(task),
        np.random.default_rng([config.seed, 1, segment.turn, segment.replica]),
    )
    vector, moments = aligned(state.parameters), aligned(state.moments)
    paces = config.pace * (1 - np.linspace(*segment.span, count, endpoint=False))
    paces *= np.minimum(1, (taken + 1 + np.arange(count)) / _WARM_UP)
    runs = np.array_split(
        paces, min(count, max(_MEANS, -(-count * config.batch // _run_rows(task))))
    )
    own, origin = (shape.parameters(vector), shape.moments(moments)), task.origin.astype("f4")
    (shard, start), mean = (
        _joined(shards, segment.start, count * config.batch),
        np.zeros_like(vector),
    )
    for run, rows in zip(runs, _rows(len(shard), start, runs, config, rng), strict=True):
        coords = shard.coords.take(rows, axis=0)
        _category_dropout(task, coords, rng)
        batches = Batches(coords, shard.Y.take(rows, axis=0), shard.weight[rows], run, taken)
        active().descend(
            *own, state.rates, layout, batches, task.objective.gradient(shape.outputs), origin
        )
        mean += vector / np.float32(len(runs))
        taken += len(run)
    return _Replica(vector, mean, None if segment.replica else moments)


def _joined(shards: list[Examples], start: int, count: int) -> tuple[Examples, int]:
    """One shard with so many rows from ``start`` on, going round; and that row's place in it."""
    if len(shards) == 1:
        return shards[0], start
    parts = []
    for part in (shards[0][start:], *shards[1:], shards[0][:start]):
        parts.append(part[:count])
        count -= len(parts[-1])
    columns = zip(*((part.coords, part.Y, part.weight) for part in parts), strict=True)
    return Examples(*map(np.concatenate, columns)), 0


def _rows(
    size: int, start: int, runs: list[np.ndarray], config: Hyperparameters, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The batches of each run. The shard is read round and round, shuffled within stretches."""
    count = sum(map(len, runs)) * config.batch
    ends = np.minimum(np.arange(0, count + size, size), count)
    order = np.concatenate([rng.permutation(length) for length in np.diff(ends)])
    batches = ((start + order) % size).reshape(-1, config.batch)
    return iter(np.split(batches, np.cumsum([len(run) for run in runs])[:-1]))


def _category_dropout(task: Task, coords: np.ndarray, rng: np.random.Generator) -> None:
    """Rare categories often pass for unknown ones, which trains the value that those share."""
    for t, (term, counts) in enumerate(zip(task.terms, task.counts, strict=True)):
        if term.kind == "embedded":
            codes = coords[:, :, t]
            forgotten = rng.random(codes.shape) * (1 + counts[codes.astype(np.intp)]) < 1
            codes[forgotten] = len(counts) - 1


def _synchronise(
    task: Task, state: _State, replicas: list[_Replica], held: Examples | None, progress: float
) -> _State:
    first, velocity, best = replicas[0], None, state.best
    vector, mean = first.parameters, first.mean
    if len(replicas) > 1:
        mean = np.mean([replica.parameters for replica in replicas], axis=0)
        step = mean - state.parameters
        velocity = step if state.velocity is None else _MOMENTUM * state.velocity + step
        vector = mean + _MOMENTUM * velocity
    if held is not None:
        scored = _scored(task, held, best.config, mean, progress)
        best = scored if scored.error < best.error else best
    assert first.moments is not None
    return _State(best, state.rates, vector, first.moments, velocity)
