"""Which blocks are trained, for how long, and how they add up to one model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.maps.phases import PhaseMap
from streamrff.methods.ridge.learning.lesson import Lesson
from streamrff.methods.ridge.learning.styles import styles_for
from streamrff.methods.ridge.learning.training import Job, Trained, train
from streamrff.methods.ridge.stacking import clearly_better
from streamrff.methods.sample import Workers

PANEL_FEATURES = 2 * LANES
# Few rows are best served by the mean of many narrow blocks, and many rows by a few wide ones. A
# block has a panel for each of this many rows, at first, and the blocks have this many in all.
_ROWS_PER_PANEL, _FEW_PANELS = 100_000, 8
# Epochs at this many rows; beyond it they fall slowly, so the effort still grows with the rows.
_EPOCHS, _AT_ROWS, _FALL = 20, 100_000, 0.3
_LEAST_STEPS = 1280
# The race of the styles sees at most this many rows each, repeats included.
_RACE_ROWS = 3_000_000
# Standard errors by which a block must harm the mean to be left out. Half decide a race.
_DOUBT = 1.5


@dataclass(frozen=True)
class Ensemble:
    features: PhaseMap
    coef: np.ndarray  # in the user's units
    intercept: np.ndarray
    members: tuple[Trained, ...]


def train_ensemble(
    lesson: Lesson, n_inputs: int, most_features: int, workers: Workers, seed: int
) -> Ensemble:
    n, room = lesson.n_fitted, most_features // PANEL_FEATURES
    batch = int(np.clip(2 ** round(math.log2(1.5 * math.sqrt(n))), 64, 2048))
    steps = max(_LEAST_STEPS, int(_EPOCHS * min(1, _AT_ROWS / n) ** _FALL * n / batch))
    panels = int(np.clip(round(1.4 * (n / _ROWS_PER_PANEL) ** 0.6), 1, max(1, room // 2)))

    def run(jobs: list[Job]) -> list[Trained]:
        return workers.map(train, lesson, jobs, memory=max(job.memory(lesson) for job in jobs))

    short = min(steps, _RACE_ROWS // batch)
    raced = run(
        [Job(style, 1, batch, short, seed + i) for i, style in enumerate(styles_for(lesson))]
    )
    finalists = _finalists(lesson, raced)
    count = max(2, _FEW_PANELS // panels - len(raced) * (panels == 1))
    # Where a narrow block soon learnt noise, wide ones would too.
    if finalists[0].stopped_early and panels > 1:
        panels, steps, count = 1, short, _FEW_PANELS - len(raced)
    chosen = [one.job.style for one in finalists[: 1 + (panels > 1)]]
    jobs = [
        Job(chosen[i % len(chosen)], panels, batch, steps, seed + len(raced) + i)
        for i in range(count)
    ]
    members = _best_mean(lesson, raced + run(jobs[: max(1, room // panels)]), room)

    share, outputs = 1 / len(members), lesson.Y.shape[1]
    blocks = tuple(replace(m.tables, effects=m.tables.effects * np.float32(share)) for m in members)
    coef = np.vstack([*(share * member.coef for member in members), np.eye(outputs)]) * lesson.unit
    return Ensemble(PhaseMap(n_inputs, lesson.terms, blocks), coef, lesson.level, members)


def _finalists(lesson: Lesson, raced: list[Trained]) -> list[Trained]:
    """The winner, and those that tie with it: wide blocks can part styles that narrow ones do not.

    The gentlest style comes first in the race, and wins alone unless it is beaten.
    """
    ranked, judges = sorted(raced, key=lambda one: one.error), _judges(lesson)

    def is_beaten(one: Trained) -> bool:
        return clearly_better(lesson.loss, ranked[0].scores, one.scores, *judges, doubt=_DOUBT / 2)

    if not is_beaten(raced[0]):
        return raced[:1]
    return [ranked[0], *(one for one in ranked[1:] if not is_beaten(one))]


def _judges(lesson: Lesson) -> tuple[np.ndarray, np.ndarray]:
    return lesson.Y[: lesson.n_held], lesson.weight[: lesson.n_held]


def _best_mean(lesson: Lesson, trained: list[Trained], room: int) -> tuple[Trained, ...]:
    """A block is left out only if the mean is clearly better without it."""
    judges = _judges(lesson)
    members: list[Trained] = []
    for one in sorted(trained, key=lambda one: one.error):
        trial = [*members, one]
        before, after = (np.mean([m.scores for m in s], axis=0) for s in (members or trial, trial))
        harms = clearly_better(lesson.loss, before, after, *judges, doubt=_DOUBT)
        if not harms and sum(member.job.panels for member in trial) <= room:
            members = trial
    return tuple(members)
