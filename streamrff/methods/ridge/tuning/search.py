"""A greedy search for the kernel: each change is kept only if validation shows a gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.saved import fingerprint
from streamrff.core.scaling import Scaling, robust_moments
from streamrff.methods.ridge.tuning.metric import Metric
from streamrff.methods.ridge.tuning.recipe import Recipe
from streamrff.methods.ridge.tuning.trial import Fold, Trial, run_trial

# The error is flat near the best bandwidth, so steps of this ratio and one parabola find it.
STRIDE = 1.6
# Each step to a narrower bandwidth must gain this factor: a wider one bridges gaps better.
_TIE = 1.003
# Bandwidths, as shares of the data's radius, that a search stays within.
_NARROWEST, _WIDEST = 3e-4, 30.0
# Rows that a metric's radius is measured on.
_RADIUS_ROWS = 512


@record
class Step:
    """One thing that tuning tried. ``error`` is its held-out share of the targets' variance."""

    name: str
    error: float
    kept: bool


@dataclass(frozen=True)
class Candidate:
    recipe: Recipe
    trial: Trial


@dataclass
class Search:
    """The rows that candidates are tried on, and a log of how they did."""

    X: np.ndarray  # the raw pilot
    rows: np.ndarray  # those of its rows that make up the fold
    whole: Fold
    n_rows: int  # in all the data
    n_terms: int
    intercept: bool
    seed: int
    sampling: str = "auto"
    steps: list[Step] = field(default_factory=list)
    curve: list[tuple[float, float]] = field(default_factory=list)  # bandwidth over the best; risk
    fold: Fold = field(init=False)  # the part of the whole that trials use
    n_features: int = field(init=False)
    _growth: float = field(init=False)
    _level: int = 7
    _scaled: dict[Scaling, np.ndarray] = field(default_factory=dict)
    _spreads: dict[Scaling, np.ndarray] = field(default_factory=dict)
    _draws: dict[Any, FourierMap] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.resize(2, 2)

    def resize(self, n_features: int, final: int, n_fitted: int | None = None) -> None:
        """Let trials of this size stand for ``final`` features on proportionally more rows."""
        self.n_features = max(n_features, 2 * self.n_terms)
        self.fold = self.whole.head(n_fitted or self.whole.n_fitted)
        self._growth = max(1.0, self.n_rows * self.n_features / final / max(1, self.fold.n_fitted))

    def scaled(self, scaling: Scaling) -> np.ndarray:
        if scaling not in self._scaled:
            U = np.empty((len(self.rows), self.X.shape[1]), self.whole.Y.dtype)
            for start in range(0, len(U), 256):
                U[start : start + 256] = scaling(self.X[self.rows[start : start + 256]])
            self._scaled = {**dict(list(self._scaled.items())[-1:]), scaling: U}
        return self._scaled[scaling]

    def coordinates(self, recipe: Recipe) -> np.ndarray:
        return recipe.coordinates(self.scaled(recipe.scaling)[: len(self.fold.Y)])

    def features(self, recipe: Recipe) -> FourierMap:
        """The same draw for every candidate of one form, so that luck cancels between them."""
        form = [(part.shape, part.metric.size) for part in recipe.parts], recipe.linear
        key = fingerprint(form), self.n_features, self.sampling
        if key not in self._draws:
            drawn = recipe.draw(self.n_features, self.sampling, np.random.default_rng(self.seed))
            self._draws = {**dict(list(self._draws.items())[-2:]), key: drawn}
        return self._draws[key]

    def run(self, recipe: Recipe, learnt: FourierMap | None = None) -> Candidate:
        trial = run_trial(
            learnt or self.features(recipe),
            self.coordinates(recipe),
            self.fold,
            growth=self._growth,
            level=self._level,
            learnt=learnt is not None,
            intercept=self.intercept,
        )
        self._level = trial.level
        return Candidate(recipe, trial)

    def normalised(self, metric: Metric, scaling: Scaling) -> Metric:
        """Rescaled so that its coordinates have a total variance of 1."""
        U, weight = self.scaled(scaling)[:_RADIUS_ROWS], self.whole.weight[:_RADIUS_ROWS]
        if not metric.diagonal:
            spread = robust_moments(metric(U), weight.astype(np.float64))[1]
        else:
            if scaling not in self._spreads:
                self._spreads[scaling] = robust_moments(U, weight.astype(np.float64))[1]
            spread = self._spreads[scaling][metric.columns] * metric.matrix
        return Metric(metric.columns, metric.matrix / (float(np.linalg.norm(spread)) or 1.0))

    def choose(
        self, name: str, best: Candidate, other: Candidate, margin: float = 0.005
    ) -> Candidate:
        kept = other.trial.beats(best.trial, margin)
        self.steps.append(Step(name, other.trial.error, kept))
        return other if kept else best

    def descend(self, start: Candidate, narrow: Callable[[float], Recipe]) -> Candidate:
        """The best of ``narrow(factor)``, walking from ``start`` at factor 1."""
        tried = {0.0: start}

        def risk(place: float) -> float:
            if place not in tried:
                recipe = narrow(STRIDE**place)
                if not all(_NARROWEST < p.bandwidth < _WIDEST for p in recipe.parts if p.free):
                    return math.inf
                tried[place] = self.run(recipe)
            return tried[place].trial.risk * _TIE ** max(place, 0)

        place, step = 0.0, 1 if risk(1) < risk(0) else -1
        while risk(place + step) < risk(place):
            place += step
        left, middle, right = risk(place - 1), risk(place), risk(place + 1)
        if 0.02 * middle < abs(left - right) < math.inf:
            shift = math.log(left / right) / (2 * math.log(left * right / middle**2))
            if abs(shift) > 0.15:
                risk(place + shift)
        place = min(tried, key=risk)
        self.curve = [(STRIDE ** (place - p), c.trial.risk) for p, c in sorted(tried.items())]
        return tried[place]

    def fit_bandwidth(self, start: Candidate | Recipe, index: int) -> Candidate:
        first = self.run(start) if isinstance(start, Recipe) else start
        width = first.recipe.parts[index].bandwidth
        return self.descend(first, lambda by: first.recipe.with_part(index, bandwidth=width / by))

    def scan_bandwidth(self, recipe: Recipe, index: int) -> Candidate:
        """Look widely first: a fast wiggle is invisible until the bandwidth is near its own."""
        size = recipe.parts[index].metric.size
        finest = 0.25 * self.n_features ** (-1 / size)  # the features cannot resolve less
        widths = [width for width in 1.5 / 3.0 ** np.arange(8) if width > finest]
        tried = (self.run(recipe.with_part(index, bandwidth=width)) for width in widths)
        _, best = min(enumerate(tried), key=lambda pair: pair[1].trial.risk * _TIE ** (2 * pair[0]))
        return self.fit_bandwidth(best, index)

    def with_metric(self, recipe: Recipe, index: int, metric: Metric) -> Recipe:
        return recipe.with_part(index, metric=self.normalised(metric, recipe.scaling))
