"""Which members are trained, for how long, and how they add up to one model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from streamrff.backends.network import PANEL
from streamrff.core.budget import portion, seconds_left
from streamrff.core.maps.phases import Layer, PhaseMap, Tables, rounded
from streamrff.methods.ridge.learning.examples import Examples, Task, TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import PRESETS, Hyperparameters
from streamrff.methods.ridge.learning.training import Member, task_memory, train
from streamrff.methods.sample import Workers

PANEL_FEATURES = 2 * PANEL
# Few rows get this many epochs, which fall slowly beyond so many rows, and at least these steps.
_FIRST_EPOCHS, _FIRST_AT_ROWS, _LEAST_STEPS = 12, 12_000, 500
# A narrow member sees at most this many rows, repeats included, or this share of many rows.
_FIRST_ROWS, _FIRST_SHARE = 600_000, 0.5
# From this many rows, the best presets make two wide members, which share so much of a time limit.
_WIDE_FROM, _WIDE, _WIDE_TIME = 100_000, 2, 0.7
# Their epochs at this many rows. The effort still grows with the rows, as these fall slowly.
_EPOCHS, _AT_ROWS, _FALL = 8.5, 250_000, 0.3
# Beyond this many rows, it grows only as this power of them.
_MANY_ROWS, _GROWTH = 2**22, 0.35
# The second best preset makes one only if its error is within this factor of the best's.
_TIED, _KEEPS_UP = 1.02, 1.005
# A wide member has replicas as far as threads would idle: one for this many rows, and at most this
# many. They take fewer steps in a row, which this power of their number in epochs makes up for.
_ROWS_PER_REPLICA, _MOST_REPLICAS, _CATCHING_UP = 60_000, 8, 0.25
# The noise of a slope's steps moves every row's phase, so long training wants this share of them.
_WIDE_SLOPE = 0.35
# Where under this share of the variance is left, so many presets train again for these steps.
_CLEAN, _CLEAN_MEMBERS, _CLEAN_STEPS = 0.005, 4, 3000
# A member with less than this share of an even weight is left out.
_NEGLIGIBLE = 0.25


@dataclass(frozen=True)
class Ensemble:
    features: PhaseMap
    coef: np.ndarray  # in the user's units
    intercept: np.ndarray
    members: tuple[Member, ...]  # the weightiest first
    shares: np.ndarray
    tried: tuple[Member, ...] = ()

    @classmethod
    def of(
        cls, task: Task, n_inputs: int, members: Sequence[Member], shares: np.ndarray
    ) -> "Ensemble":
        """Each member's effects, direct coefficients and readout are multiplied by its share."""
        blocks, layers, readouts, outputs = [], [], [], len(task.level)
        for member, share in zip(members, shares.astype(np.float32), strict=True):
            own = member.config.shape(task).parameters(member.parameters)
            effects = share * own.effects[:, :outputs]
            blocks.append(Tables(rounded(own.phases), effects, rounded(own.embedding)))
            direct = share * own.direct.transpose(0, 2, 3, 1).reshape(-1, outputs)
            hidden = rounded(own.hidden.reshape(-1, len(own.bias)))
            layers.append(Layer(hidden, own.bias.copy(), direct))
            readouts.append(share * own.readout.T)
        features = PhaseMap(n_inputs, task.terms, tuple(blocks), layers=tuple(layers))
        coef = np.vstack([*readouts, np.eye(outputs)]) * task.unit
        return cls(features, coef, task.level, tuple(members), shares)

    @property
    def scores(self) -> np.ndarray:
        """Of the held rows, standardised."""
        return np.tensordot(self.shares, [member.scores for member in self.members], 1)


def train_ensemble(
    data: TrainingSet,
    n_inputs: int,
    most_features: int,
    workers: Workers,
    seed: int,
    effort: float = 1.0,
    configs: Iterable[Hyperparameters] = PRESETS.values(),
) -> Ensemble:
    """A first generation has a narrow member of each preset. On many rows, the best presets
    make a second.

    ``effort`` is a factor on the steps.
    """
    room, n = most_features // PANEL_FEATURES, data.n_rows * (1 + len(data.fresh))
    n = min(n, int(_MANY_ROWS * (n / _MANY_ROWS) ** _GROWTH))
    seen = _FIRST_EPOCHS * min(1, _FIRST_AT_ROWS / n) ** _FALL * n
    seen = min(seen, max(_FIRST_ROWS, _FIRST_SHARE * min(n, _MANY_ROWS)))
    batch = _batch(min(n, seen / 4))
    steps = int(effort * max(_LEAST_STEPS, seen / batch))
    narrow = [
        replace(config, batch=batch, steps=steps, seed=seed + i) for i, config in enumerate(configs)
    ]
    # Fine patterns hardly show in a single panel.
    panels = max(1, _fine_panels(n, room // _WIDE) // 2)
    narrow = [replace(one, panels=panels) if one.highest else one for one in narrow]
    with portion(1.0 if n < _WIDE_FROM else 1 - _WIDE_TIME):
        tried = train(replace(data, fresh=()), narrow, workers)
    if n >= _WIDE_FROM:
        parents, least = best_presets(tried)[:room], min(member.error for member in tried)
        # Where the gentlest preset keeps up, the signal is weak, and width would only cost time.
        is_weak = any(m.config.prior > 1 and m.error < _KEEPS_UP * least for m in tried)
        for panels in range(1 if is_weak else room // len(parents), 0, -1):
            wide = [_widened(one, n, panels, workers.threads, effort) for one in parents]
            if max(task_memory(data, one) for one in wide) <= workers.memory:
                break
        wide = [replace(one, seed=seed + len(tried) + i) for i, one in enumerate(wide)]
        tried += train(data, wide, workers)
    elif (clean := _clean(data, tried)) and seconds_left():
        long = [
            replace(one, steps=int(effort * _CLEAN_STEPS), seed=one.seed + len(tried))
            for one in clean
        ]
        tried += train(replace(data, fresh=()), long, workers)
    members, shares = _within(most_features, data, tried)
    return replace(Ensemble.of(data.task, n_inputs, members, shares), tried=tuple(tried))


def best_presets(tried: Sequence[Member]) -> list[Hyperparameters]:
    """For the wide members: the best, and the second best if it ties, or else the best again."""
    best, *others = sorted(tried, key=lambda member: member.error)
    tied = [member for member in others if member.error < _TIED * best.error]
    return [member.config for member in (best, *tied, best)][:_WIDE]


def _clean(data: TrainingSet, tried: list[Member]) -> list[Hyperparameters]:
    """The best presets, if few rows with hardly any noise gave them too few steps."""
    best = sorted(tried, key=lambda member: member.error)[:_CLEAN_MEMBERS]
    is_clean = not data.task.loss.has_link and best[0].error < _CLEAN * len(data.task.level)
    return [m.config for m in best if is_clean and 2 * m.config.steps < _CLEAN_STEPS]


def _batch(n_rows: float) -> int:
    return int(np.clip(2 ** round(math.log2(1.5 * math.sqrt(n_rows))), 64, 2048))


def _fine_panels(n_rows: int, room: int) -> int:
    return max(1, min(room, round(1.2 * (n_rows / _WIDE_FROM) ** 0.6) + 1))


def _widened(
    config: Hyperparameters, n_rows: int, panels: int, threads: int, effort: float
) -> Hyperparameters:
    """Fine patterns need many phases. Other presets gain more from a wider hidden layer."""
    panels = _fine_panels(n_rows, panels) if config.highest else min(panels, 2)
    deep, slope = (1, config.slope) if config.highest else (panels, _WIDE_SLOPE * config.slope)
    replicas = max(1, min(threads // _WIDE, n_rows // _ROWS_PER_REPLICA, _MOST_REPLICAS))
    epochs = effort * _EPOCHS * (_AT_ROWS / n_rows) ** _FALL * replicas**_CATCHING_UP
    batch = _batch(n_rows / 4)
    config = replace(config, panels=panels, deep=deep, units=deep * PANEL, replicas=replicas)
    return replace(config, slope=slope, batch=batch, steps=int(epochs * n_rows / batch / replicas))


def weigh(task: Task, held: Examples, members: Sequence[Member]) -> np.ndarray:
    """The shares that give the least deviance, under a Dirichlet prior worth a few rows."""
    count, share = len(members), held.weight.astype(np.float64) / held.weight.sum(dtype=np.float64)
    scores = np.array([member.scores for member in members], np.float64)
    errors = share * task.objective.deviance(scores.mean(axis=0), held.Y)
    # Where a few rows make most of the deviance, as rare events do, they are all the evidence.
    evidence = min(1 / (share @ share), 3 * errors.sum() ** 2 / (errors @ errors + 1e-300) + 1)
    prior = np.array([member.config.prior for member in members])
    unit, prior = min(m.error for m in members) or 1.0, 8 / evidence * prior / prior.sum()

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        shares = special.softmax(logs)
        mixed = np.tensordot(shares, scores, 1)
        gradient = share[:, None] * task.objective.slopes(mixed, held.Y)[0]
        slopes = -2 * np.tensordot(scores, gradient, 2) / unit
        value = share @ task.objective.deviance(mixed, held.Y) / unit - prior @ np.log(shares)
        return value, shares * (slopes - shares @ slopes) - prior + prior.sum() * shares

    bounds = [(-15, 15)] * count
    found = optimize.minimize(objective, np.zeros(count), jac=True, bounds=bounds, tol=1e-6)
    return special.softmax(found.x)


def _within(room: int, data: TrainingSet, tried: list[Member]) -> tuple[list[Member], np.ndarray]:
    """The weightiest members that have room, in hidden units, and their shares."""
    shares, members = weigh(data.task, data.held, tried), list[Member]()
    for i in np.argsort(-shares, kind="stable"):
        units = sum(member.config.units for member in (*members, tried[i]))
        if units <= room and shares[i] * len(tried) >= _NEGLIGIBLE:
            members.append(tried[i])
    return members, weigh(data.task, data.held, members)
