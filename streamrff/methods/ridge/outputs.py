"""Functions of rows that a solved ridge model gives, and what can be read from its coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.methods.ridge.calibration import Calibration
from streamrff.methods.ridge.losses import mean_of
from streamrff.methods.ridge.problem import Solution

# More inputs than this are not shuffled, but moved by this many standard deviations.
_MOST_SHUFFLED, _NUDGE = 128, 0.5
# Multiplications that measuring the importances may take.
_IMPORTANCE_WORK = 4e9


@record
class Predictor:
    """z(x) @ coef + intercept. ``basis`` is coef in units of its size, in the working precision."""

    features: FeatureMap
    basis: np.ndarray
    unit: np.ndarray
    intercept: np.ndarray
    flat: bool = False
    bounds: np.ndarray | None = None  # the lowest and the highest answer, for each target
    base: Any = None  # a function of the rows, whose scores are added
    local: Any = None  # and then one of the rows and their scores
    is_log: bool = False  # the score is the answer's logarithm
    extrapolation: Any = None  # of the rows and their scores: replaces those beyond the data
    is_sorted: bool = False  # the answers are quantiles, which must not cross
    fallbacks: tuple[Any, ...] = ()  # pairs of a test of rows, and the predictor of those rows

    def scores(self, X: np.ndarray) -> np.ndarray:
        out = self.features.project(X, self.basis)
        out *= self.unit
        out += self.intercept
        if self.base is not None:
            out += self.base(X)
        if self.local is not None:
            out += self.local(X, out)
        out = out if self.extrapolation is None else self.extrapolation(X, out)
        for gate, other in self.fallbacks:
            if len(rows := np.flatnonzero(gate(X))):
                out[rows] = other.scores(X[rows])
        return out

    def answers(self, X: np.ndarray) -> np.ndarray:
        out = mean_of(self.scores(X)) if self.is_log else self.scores(X)
        if self.bounds is not None:
            np.minimum(np.maximum(out, self.bounds[0], out=out), self.bounds[1], out=out)
        return np.sort(out, axis=1) if self.is_sorted else out

    def on_link_scale(self, X: np.ndarray) -> np.ndarray:
        return np.log(self.answers(X)) if self.is_log else self.answers(X)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.answers(X)[:, 0] if self.flat else self.answers(X)


@record
class RidgeFit:
    solution: Solution
    predictor: Predictor
    fallbacks: tuple["RidgeFit", ...] = ()


@dataclass(frozen=True)
class Labeller:
    scores: Predictor
    classes: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.classes[self.scores(X).argmax(axis=1)]


@dataclass(frozen=True)
class Thresholded:
    """Of two classes, the second where its probability reaches the threshold."""

    probabilities: "Probabilities"
    classes: np.ndarray
    threshold: float

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.classes[1 * (self.probabilities(X)[:, 1] >= self.threshold)]


@dataclass(frozen=True)
class Margin:
    """Of two classes, the second's score: positive if it wins."""

    scores: Predictor
    factor: float

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.scores(X) @ [-self.factor / 2, self.factor / 2]


@dataclass(frozen=True)
class Probabilities:
    scores: Predictor
    calibration: Calibration

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.calibration(self.scores(X))


def importances(
    predictor: Predictor, rows: Block, sources: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Each input's share of the squared change in the predictions when it alone is shuffled.

    ``sources`` gives the input that each encoded column came from, and ``spread`` each target's
    size, so that they count equally. Shuffling costs the square of the width, so a kernel's wide
    inputs are nudged instead, which has a closed form.
    """
    features, inputs = predictor.features, np.unique(sources)
    spread = np.where(spread > 0, spread, np.inf)
    coef = predictor.basis * (predictor.unit / spread)
    count = int(np.clip(_IMPORTANCE_WORK / (coef.size * features.n_columns), 32, 1024))
    rng = np.random.default_rng(0)
    X = rows.X[rng.choice(len(rows), count, p=rows.weights / rows.weights.sum())]
    if len(inputs) > _MOST_SHUFFLED and isinstance(features, FourierMap):
        change = np.bincount(sources, features.sensitivities(X, coef, _NUDGE))
    else:
        before, change = predictor.scores(X) / spread, np.zeros(inputs[-1] + 1)
        # Shuffling makes rows unlike any that were fitted. A wild answer there is not importance.
        low, high = before.min(axis=0), before.max(axis=0)
        for source in inputs:
            after = predictor.scores(np.where(sources == source, np.roll(X, 1, axis=0), X)) / spread
            change[source] = np.square(after.clip(low, high) - before).sum()
    return change / change.sum() if change.sum() > 0 else change
