"""Training members side by side, in rounds.

In a round, each replica of a member takes steps on one shard. The member then moves by their mean
step, with Nesterov's momentum (Douillard et al. 2023, DiLoCo), and is scored on the held rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu import network
from streamrff.backends.cpu.lanes import aligned
from streamrff.backends.network import PANEL, Batches, Rates
from streamrff.core.maps.terms import lay_out
from streamrff.methods.ridge.learning.examples import Examples, Task, TrainingData
from streamrff.methods.ridge.learning.recipes import Recipe, first_parameters, learning_rates
from streamrff.methods.sample import Kept, Workers

# The held rows are scored this many times. A member stops after this many bring no gain.
_CHECKS, _PATIENCE = 12, 4
# Replicas meet this many times between two checks, and their mean step has this momentum.
_MEETINGS, _MOMENTUM = 3, 0.7
# What is scored is the mean of the parameters at this many points of a round, or more.
_MEANS = 4
# Rows that are gathered for the back end at once.
_RUN_ROWS = 2**16
_WARM_UP = 30
# Fitted rows whose error is compared with the held ones'.
_FITTED_ROWS = 8192


@dataclass(frozen=True)
class Member:
    """At its best check. With no held rows, at its last."""

    recipe: Recipe
    parameters: np.ndarray
    scores: np.ndarray  # of the held rows
    error: float  # theirs
    progress: float  # the share of its steps that it had taken
    fitted_error: float = np.nan  # of some fitted rows


@dataclass(frozen=True)
class _State:
    """Between two rounds."""

    best: Member
    rates: Rates
    parameters: np.ndarray
    moments: np.ndarray
    velocity: np.ndarray | None = None
    steps: int = 0


@dataclass(frozen=True)
class _Replica:
    """After a round."""

    parameters: np.ndarray
    mean: np.ndarray
    moments: np.ndarray | None  # the first replica's serve them all
    steps: int


def train(
    data: TrainingData,
    recipes: Sequence[Recipe],
    workers: Workers,
    starts: Sequence[np.ndarray | None] | None = None,
) -> list[Member]:
    """``starts`` are parameters to go on from."""
    memory = max(task_memory(data, recipe) for recipe in recipes)
    task, held, count = workers.share(data.task), workers.share(data.held), len(data.shards)
    pairs = zip(recipes, starts or [None] * len(recipes), strict=True)
    states = workers.keep(_begin, [(task, held, *pair) for pair in pairs], memory=memory)
    meetings = _MEETINGS if any(recipe.replicas > 1 for recipe in recipes) else 1
    going, rounds = list(range(len(recipes))), _CHECKS * meetings
    for turn in range(rounds):
        span, calls = (turn / rounds, (turn + 1) / rounds), []
        for i in going:
            for r in range(replicas := recipes[i].replicas):
                shard = data.shards[(turn * replicas + r + i) % count]
                calls.append((task, states[i], shard, span, turn, r))
        done = iter(workers.keep(_take_steps, calls, memory=memory))
        judges = held if (turn + 1) % meetings == 0 else None
        ends = [
            (task, states[i], [next(done) for _ in range(recipes[i].replicas)], judges, span[1])
            for i in going
        ]
        for i, state in zip(going, workers.keep(_meet, ends, memory=memory), strict=True):
            states[i] = state
        if judges is not None:
            going = _still_gaining(going, states, span[1], workers)
        if not going:
            break
    last = [(task, state, data.shards[0]) for state in states]
    return workers.fetch(workers.keep(_finish, last, memory=memory))


def task_memory(data: TrainingData, recipe: Recipe) -> int:
    shape, task = recipe.shape(data.task), data.task
    vectors = 2 * shape.n_moments + (4 + 2 * recipe.replicas) * shape.n_parameters
    batch = recipe.batch * (2 * PANEL * (recipe.panels + 1) + 3 * recipe.units)
    rows = 3 * _RUN_ROWS * (len(task.terms) + shape.outputs) + 8 * data.held.Y.size
    return 2**23 + 4 * (vectors + batch + rows)


def member_scores(task: Task, recipe: Recipe, parameters: np.ndarray, rows: Examples) -> np.ndarray:
    if not len(rows):
        return rows.Y
    own = recipe.shape(task).parameters(aligned(parameters))
    return network.scores(own, lay_out(task.terms), rows.places) + task.origin.astype("f4")


def _still_gaining(
    going: list[int], states: list[Kept], progress: float, workers: Workers
) -> list[int]:
    best = workers.fetch([states[i] for i in going], _best_progress)
    return [
        i for i, at in zip(going, best, strict=True) if progress - at < (_PATIENCE - 0.5) / _CHECKS
    ]


def _finish(task: Task, state: _State, shard: Examples) -> Member:
    best, rows = state.best, shard[:_FITTED_ROWS]
    scores = member_scores(task, best.recipe, best.parameters, rows)
    return replace(best, fitted_error=task.error(scores, rows))


def _best_progress(state: _State) -> float:
    return state.best.progress


def _scored(task: Task, held: Examples, recipe: Recipe, vector: np.ndarray, at: float) -> Member:
    scores = member_scores(task, recipe, vector, held)
    return Member(recipe, vector, scores, task.error(scores, held) if len(held) else -at, at)


def _begin(task: Task, held: Examples, recipe: Recipe, start: np.ndarray | None) -> _State:
    vector = first_parameters(task, recipe) if start is None else start
    moments = np.zeros(recipe.shape(task).n_moments, np.float32)
    best = _scored(task, held, recipe, vector, 0.0)
    return _State(best, learning_rates(task, recipe), vector, moments)


def _take_steps(
    task: Task, state: _State, shard: Examples, span: tuple[float, float], turn: int, replica: int
) -> _Replica:
    """Those of this ``span`` of the schedule, over which the rates fall to 0."""
    recipe, layout = state.best.recipe, lay_out(task.terms)
    shape, rng = recipe.shape(task), np.random.default_rng([recipe.seed, 1, turn, replica])
    vector, moments, taken = aligned(state.parameters), aligned(state.moments), state.steps
    count = max(_MEANS, round(recipe.steps * (span[1] - span[0])))
    paces = recipe.pace * (1 - np.linspace(*span, count, endpoint=False))
    paces *= np.minimum(1, (taken + 1 + np.arange(count)) / _WARM_UP)
    runs = np.array_split(paces, min(count, max(_MEANS, -(-count * recipe.batch // _RUN_ROWS))))
    own, origin = (shape.parameters(vector), shape.moments(moments)), task.origin.astype("f4")
    mean, start = np.zeros_like(vector), (taken * recipe.replicas + replica * count) * recipe.batch
    for run, rows in zip(runs, _rows(len(shard), start, runs, recipe, rng), strict=True):
        places = shard.places.take(rows, axis=0)
        _forget_some(task, places, rng)
        batches = Batches(places, shard.Y.take(rows, axis=0), shard.weight[rows], run, taken)
        network.descend(*own, state.rates, layout, batches, task.loss.code, origin)
        mean += vector / np.float32(len(runs))
        taken += len(run)
    return _Replica(vector, mean, None if replica else moments, taken)


def _rows(
    size: int, start: int, runs: list[np.ndarray], recipe: Recipe, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The batches of each run. The shard is read round and round, shuffled within stretches."""
    count = sum(map(len, runs)) * recipe.batch
    ends = np.minimum(np.arange(0, count + size, size), count)
    order = np.concatenate([rng.permutation(length) for length in np.diff(ends)])
    batches = ((start + order) % size).reshape(-1, recipe.batch)
    return iter(np.split(batches, np.cumsum([len(run) for run in runs])[:-1]))


def _forget_some(task: Task, places: np.ndarray, rng: np.random.Generator) -> None:
    """Rare categories often pass for unknown ones, which trains the value that those share."""
    for t, (term, counts) in enumerate(zip(task.terms, task.counts, strict=True)):
        if term.kind == "embedded":
            codes = places[:, :, t]
            forgotten = rng.random(codes.shape) * (1 + counts[codes.astype(np.intp)]) < 1
            codes[forgotten] = len(counts) - 1


def _meet(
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
        scored = _scored(task, held, best.recipe, mean, progress)
        best = scored if scored.error < best.error else best
    assert first.moments is not None
    return _State(best, state.rates, vector, first.moments, velocity, first.steps)
