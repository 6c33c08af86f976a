"""Training one block of phases by Adam, on the true loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamrff.backends.cpu import phases
from streamrff.backends.cpu.lanes import LANES, aligned
from streamrff.core.maps.phases import Tables
from streamrff.core.maps.terms import RANK, lay_out
from streamrff.methods.ridge.learning.lesson import Lesson
from streamrff.methods.ridge.learning.styles import Rates, Style, begin

# The held rows are scored this many times. Training stops after this many bring no gain.
_CHECKS, _PATIENCE = 20, 4
# What is scored and kept is a running mean of the parameters: each of these updates between two
# checks moves it this share of the way.
_MEANS, _MEAN_SHARE = 8, 0.25
_WARM_UP = 30
# The effects use a few of their lanes but cost a whole panel, so they move once in this many steps.
_EFFECT_STEPS = 4
# Adagrad's rate for embeddings, and the rows' worth of gradient that each starts with.
_EMBEDDING_RATE, _EMBEDDING_INERTIA = 0.1, 10.0


@dataclass(frozen=True)
class Job:
    style: Style
    panels: int
    batch: int
    steps: int
    seed: int

    def memory(self, lesson: Lesson) -> int:
        rows = sum(term.n_rows for term in lesson.terms) + 2 * lesson.Y.shape[1]
        codes = sum(term.n_places for term in lesson.terms if term.kind == "embedded")
        lanes = (self.panels + 1) * (12 * rows + 2 * self.batch)
        return 2**23 + 4 * LANES * lanes + 24 * RANK * codes + 16 * len(lesson.Y)


@dataclass(frozen=True)
class Trained:
    job: Job
    tables: Tables
    coef: np.ndarray  # (its features, outputs)
    scores: np.ndarray  # of the held rows
    error: float  # theirs
    fitted_error: float  # of as many fitted rows
    stopped_early: bool


def train(lesson: Lesson, job: Job) -> Trained:
    network, rng = _Network(lesson, job), np.random.default_rng([job.seed, 1])
    mean, batches = [part.copy() for part in network.parameters], _batches(lesson, job.batch, rng)
    between, held = max(1, job.steps // (_CHECKS * _MEANS)), lesson.places[: lesson.n_held]
    scores = network.scores(mean, held)
    best, kept, steps = (lesson.error(scores), 0, scores), [part.copy() for part in mean], 0
    for check in range(1, _CHECKS + 1):
        for _ in range(_MEANS):
            for _ in range(between):
                steps += 1
                pace = min(1, steps / _WARM_UP) * (1 - (steps - 1) / (between * _MEANS * _CHECKS))
                network.step(next(batches), steps, pace, rng)
            for part, now in zip(mean, network.parameters, strict=True):
                part += np.float32(_MEAN_SHARE) * (now - part)
        scores = network.scores(mean, held)
        if (error := lesson.error(scores)) < best[0]:
            best, kept = (error, check, scores), [part.copy() for part in mean]
        if check - best[1] >= _PATIENCE:
            break
    (table, effects, embedding, coef), outputs = kept, lesson.Y.shape[1]
    fitted = network.scores(kept, lesson.places[lesson.n_held : 2 * lesson.n_held])
    return Trained(
        job,
        Tables(table, effects[:, :outputs].copy(), embedding),
        coef.transpose(0, 2, 3, 1).reshape(-1, outputs).astype(np.float64),
        best[2],
        best[0],
        lesson.error(fitted, lesson.n_held),
        best[1] <= _CHECKS - _PATIENCE,
    )


def _batches(lesson: Lesson, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        order = lesson.n_held + rng.permutation(lesson.n_fitted)
        yield from (order[i : i + size] for i in range(0, max(1, len(order) - size + 1), size))


class _Network:
    def __init__(self, lesson: Lesson, job: Job) -> None:
        self.lesson, self.job, self.layout = lesson, job, lay_out(lesson.terms)
        self.first = begin(lesson, job.style, job.panels, np.random.default_rng([job.seed, 0]))
        n_rows, outputs = self.first.table.shape[1], lesson.Y.shape[1]
        self.embedded = np.flatnonzero(self.layout[:, phases.CODES] >= 0)
        self.counts = np.concatenate([[], *(lesson.counts[t] for t in self.embedded)])
        # The phases, the effects (a lane for each output), the embeddings and the coefficients.
        shapes = (n_rows, LANES), (len(self.counts), RANK), (job.panels, outputs, 2, LANES)
        self.parameters = [aligned(self.first.table), *map(_zeros, shapes)]
        # Of each panel and then of the effects: for the rows by themselves, and for the curves.
        self.moments = _zeros((job.panels + 1, 2, n_rows, 2, LANES))
        self.coef_moments = np.zeros((job.panels, 2 * outputs, 2, LANES), "f4")
        self.squares, self.typical = np.full(len(self.counts), _EMBEDDING_INERTIA), 0.0
        self.Z = _zeros((job.panels, job.batch, 2, LANES))
        self.by_table, self.by_coef = _zeros(shapes[0]), _zeros(shapes[2][1:])
        self.by_effects = _zeros(shapes[0])
        self.origin = lesson.origin.astype("f4")

    def scores(self, parameters: list[np.ndarray], places: np.ndarray) -> np.ndarray:
        starts = range(0, len(places), self.job.batch)
        parts = [self._forward(parameters, places[i : i + self.job.batch])[0] for i in starts]
        return np.concatenate(parts)

    def step(self, rows: np.ndarray, count: int, pace: float, rng: np.random.Generator) -> None:
        lesson, (table, effects, _, coef) = self.lesson, self.parameters
        places = lesson.places.take(rows, axis=0)
        codes = self._forget_some(places, rng)
        scores, entries = self._forward(self.parameters, places)
        residual = lesson.loss.slopes(scores, lesson.Y.take(rows, axis=0))[0]
        pull = (residual.clip(-1e6, 1e6) * lesson.weight[rows, None]).astype("f4")

        pace *= math.sqrt(1 - phases.BETA2**count) / (1 - phases.BETA1**count)
        own = _scaled(self.first.phase_rates, pace)
        rate = pace * self.job.style.coef * lesson.loss.reach / math.sqrt(len(table) * LANES)
        by_weight = np.zeros(len(entries[1]), "f4")
        coef_rates = np.full(2 * pull.shape[1], rate, "f4")
        shared = self.layout[self.embedded[0], phases.FIRST] if len(codes) else len(effects)
        gradients = self.by_table, self.by_coef, by_weight
        for panel in range(len(table)):
            phases.backward(table, coef, entries, self.Z, pull, panel, shared, gradients)
            phases.step_rows(coef[panel], self.by_coef, self.coef_moments[panel], coef_rates)
            self._move(table[panel], self.by_table, self.moments[panel], own)
        phases.pull_effects(effects, entries, pull, self.by_effects, by_weight)
        if count % _EFFECT_STEPS == 0:
            added = _scaled(self.first.effect_rates, pace * _EFFECT_STEPS / 2)
            self._move(effects, self.by_effects, self.moments[-1], added)
        if len(codes):
            last = entries[0][1:, None] + np.arange(-RANK * len(self.embedded), 0)
            self._move_embedding(codes, by_weight[last].reshape(-1, RANK), count)

    def _forward(
        self, parameters: list[np.ndarray], places: np.ndarray
    ) -> tuple[np.ndarray, phases.Entries]:
        table, effects, embedding, coef = parameters
        entries = phases.list_entries(places, self.layout, embedding)
        scores = phases.forward(table, coef, entries, self.Z) + self.origin
        phases.add_effects(effects, entries, scores)
        return scores, entries

    def _forget_some(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rare categories often pass for unknown ones, which trains the value that those share.

        Gives the rows of the embeddings.
        """
        for t in self.embedded:
            counts = self.lesson.counts[t]
            forgotten = rng.random(len(places)) * (1 + counts[places[:, t].astype(np.intp)]) < 1
            places[forgotten, t] = len(counts) - 1
        codes = places[:, self.embedded].astype(np.intp)
        return (codes + self.layout[self.embedded, phases.CODES]).ravel()

    def _move(
        self, table: np.ndarray, gradient: np.ndarray, moments: np.ndarray, rates: Rates
    ) -> None:
        phases.step_rows(table, gradient, moments[0], rates.rows)
        phases.step_curves(table, gradient, moments[1], self.layout, rates.along, rates.curves)
        gradient[:] = 0

    def _move_embedding(self, codes: np.ndarray, gradient: np.ndarray, count: int) -> None:
        self.typical += max(0.02, 1 / count) * (
            np.square(gradient, dtype="f8").mean() - self.typical
        )
        gradient = gradient / np.float32(math.sqrt(self.typical) + 1e-20)
        phases.step_embedding(self.parameters[2], self.squares, codes, gradient, _EMBEDDING_RATE)


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    return aligned(np.zeros(shape, "f4"))


def _scaled(rates: Rates, factor: float) -> Rates:
    return Rates(
        (rates.rows * factor).astype("f4"), (rates.curves * factor).astype("f4"), rates.along
    )
