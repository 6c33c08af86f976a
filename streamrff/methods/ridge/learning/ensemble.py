"""Which members are trained, for how long, and how they add up to one model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from streamrff.backends.network import PANEL
from streamrff.core.maps.phases import Layer, PhaseMap, Tables
from streamrff.methods.ridge.learning.examples import Examples, Task, TrainingData
from streamrff.methods.ridge.learning.recipes import Recipe
from streamrff.methods.ridge.learning.training import Member, train
from streamrff.methods.sample import Workers

PANEL_FEATURES = 2 * PANEL
RECIPES = {
    recipe.name: recipe
    for recipe in (
        # For weak signals in much noise, where every bend is likely to be chance.
        Recipe(
            "gentle",
            *(0.007, 0.002, 0.0, 0.003, 0.004, 0.002, 0.005, 0.004, 0.03),
            readout_decay=0.2,
        ),
        Recipe("smooth", slope=0.08, rise=0.01, phase_decay=0.4),
        Recipe("plain", by_rank=True, phase_decay=0.1, readout_decay=0.1),
        # Descent finds no fine pattern, such as a timetable, unless some phase starts near it.
        Recipe(
            "fine",
            *(0.014, 0.02, 0.005, 0.04, 0.01),
            phase_decay=0.0,
            by_rank=True,
            highest=30.0,
        ),
        # For effects of combined values, such as a month and a day.
        Recipe("crossed", atom=0.024, direct=0.008, phase_decay=0.05, scatter=0.6),
    )
}
# Few rows are best served by the mean of many narrow members, and many rows by a few wide ones.
_ROWS_PER_PANEL, _SECOND_MEMBERS = 100_000, 4
# Epochs at this many rows; beyond it they fall slowly, so the effort still grows with the rows.
_EPOCHS, _AT_ROWS, _FALL = 16, 100_000, 0.3
_LEAST_STEPS = 1000
# A member of the first generation sees at most this many rows, repeats included.
_FIRST_ROWS = 1_500_000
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
            own = member.recipe.shape(task).parameters(member.parameters)
            effects = share * own.effects[:, :outputs]
            blocks.append(Tables(own.phases.copy(), effects, own.embedding.copy()))
            direct = share * own.direct.transpose(0, 2, 3, 1).reshape(-1, outputs)
            hidden = own.hidden.reshape(-1, len(own.bias)).copy()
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
    data: TrainingData,
    n_inputs: int,
    most_features: int,
    workers: Workers,
    seed: int,
    effort: float = 1.0,
) -> Ensemble:
    """A first generation has a narrow member of each recipe. The best recipes make a second.

    ``effort`` is a factor on the steps.
    """
    n, room = data.n_rows, most_features // PANEL_FEATURES
    batch = int(np.clip(2 ** round(math.log2(1.5 * math.sqrt(n))), 64, 2048))
    seen = effort * max(_LEAST_STEPS * batch, _EPOCHS * min(1, _AT_ROWS / n) ** _FALL * n)
    short = int(min(seen, effort * _FIRST_ROWS) / batch)
    recipes = [
        replace(recipe, batch=batch, steps=short, seed=seed + i)
        for i, recipe in enumerate(RECIPES.values())
    ]
    first = train(data, recipes, workers)
    shares = weigh(data.task, data.held, first)
    panels = int(np.clip(round(1.4 * (n / _ROWS_PER_PANEL) ** 0.6), 1, max(1, room // 2)))
    count = _SECOND_MEMBERS if panels == 1 else 2
    recipes = []
    for i in range(min(count, max(1, room // panels))):
        parent = first[
            int(np.searchsorted(np.cumsum(shares**2 / (shares @ shares)), (i + 0.5) / count))
        ]
        recipe = replace(parent.recipe, seed=seed + len(first) + i)
        if panels > 1 and parent.progress > 0.7:
            deep, replicas = min(panels, 2), 4
            recipe = replace(
                recipe, panels=panels, deep=deep, units=deep * PANEL, replicas=replicas
            )
            recipe = replace(recipe, batch=batch // 2, steps=int(2 * seen / batch / replicas))
        recipes.append(recipe)
    tried = first + train(data, recipes, workers)
    members, shares = _within(room, data, tried)
    return replace(Ensemble.of(data.task, n_inputs, members, shares), tried=tuple(tried))


def weigh(task: Task, held: Examples, members: Sequence[Member]) -> np.ndarray:
    """The shares that give the least deviance, under a Dirichlet prior that favours even ones."""
    count, share = len(members), held.weight.astype(np.float64) / held.weight.sum(dtype=np.float64)
    scores = np.array([member.scores for member in members], np.float64)
    unit, prior = min(member.error for member in members) or 1.0, 8 * (share @ share) / count

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        shares = special.softmax(logs)
        mixed = np.tensordot(shares, scores, 1)
        pull = share[:, None] * task.loss.slopes(mixed, held.Y)[0]
        slopes = -2 * np.tensordot(scores, pull, 2) / unit
        value = share @ task.loss.deviance(mixed, held.Y) / unit - prior * np.log(shares).sum()
        return value, shares * (slopes - shares @ slopes) - prior * (1 - count * shares)

    bounds = [(-15, 15)] * count
    found = optimize.minimize(objective, np.zeros(count), jac=True, bounds=bounds, tol=1e-6)
    return special.softmax(found.x)


def _within(room: int, data: TrainingData, tried: list[Member]) -> tuple[list[Member], np.ndarray]:
    """The weightiest members that have room, in panels, and their shares."""
    shares, members = weigh(data.task, data.held, tried), list[Member]()
    for i in np.argsort(-shares, kind="stable"):
        panels = sum(member.recipe.panels for member in (*members, tried[i]))
        if panels <= room and shares[i] * len(tried) >= _NEGLIGIBLE:
            members.append(tried[i])
    return members, weigh(data.task, data.held, members)
