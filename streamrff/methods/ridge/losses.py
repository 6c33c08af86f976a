"""Losses of a row's scores. Each is minimised with alpha |coef|^2 added to its deviance."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from streamrff.backends import network
from streamrff.core.blocks import Block, RowError
from streamrff.methods.ridge.classes import OTHER

# exp of a larger score would overflow when squared and summed.
MOST_LOG = 250.0


def mean_of(scores: np.ndarray) -> np.ndarray:
    """The inverse of the log link."""
    return np.exp(scores.clip(-MOST_LOG, MOST_LOG), dtype=np.float64)


class Loss(ABC):
    """Scores and targets have a column for each target, or class: +1 for a row's own, else -1.

    Targets may also be ``expected`` ones.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # by which the back ends know it
    is_quadratic: ClassVar[bool] = False
    is_for_classes: ClassVar[bool] = False
    # The score is the logarithm of the mean: targets are not negative, and their total is kept.
    is_log: ClassVar[bool] = False
    late_score: ClassVar[float] = OTHER  # of a class that the start has not seen
    reach: ClassVar[float] = 1.0  # how far standardised scores range, which sets training's pace

    def check(self, rows: Block) -> None:
        """Refuse targets outside its range."""
        return

    def figures(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        """Each row's losses that ``evaluate`` reports, beside its squared and absolute error."""
        return {}

    def variance(self, means: np.ndarray) -> np.ndarray:
        """Of targets with these means, up to a factor."""
        return np.ones_like(means)

    @abstractmethod
    def expected(self, scores: np.ndarray) -> np.ndarray:
        """The targets' means."""

    @abstractmethod
    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Of each row."""

    @abstractmethod
    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus half the deviance's gradient; and half its curvature, one number for each row."""

    @abstractmethod
    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The best scores that are the same for all rows."""

    @abstractmethod
    def units(
        self, Y: np.ndarray, weight: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unit of the standardised targets' scores, and their constant's scores."""

    def standardised(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Targets of about unit size."""
        return Y

    def restored(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The targets that these standardised ones stand for."""
        return Y

    @abstractmethod
    def local_problem(
        self, scores: np.ndarray, Y: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights and targets for least squares in a cell: the residuals, then the answers."""


class Squared(Loss):
    name, code, is_quadratic = "squared", network.SQUARED, True

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.square(Y - scores).sum(axis=1)

    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Y - scores, np.ones(len(Y))

    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return Y[0] + weight @ (Y - Y[0]) / weight.sum()

    def units(
        self, Y: np.ndarray, weight: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        reach = np.abs(Y - level).max(axis=0)
        unit = reach * np.sqrt(np.average(np.square((Y - level) / reach), axis=0, weights=weight))
        return unit, 0 * level

    def standardised(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return (Y - level) / unit

    def restored(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return level + unit * Y

    def local_problem(
        self, scores: np.ndarray, Y: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(Y)), np.c_[Y - scores, scores - level]


class Poisson(Loss):
    """The score is the logarithm of one target's mean."""

    name, code, is_log = "poisson", network.POISSON, True

    def check(self, rows: Block) -> None:
        if (count := rows.y.shape[1]) != 1:
            raise ValueError(
                f"loss={self.name!r} takes one target, and y has {count}. Fit a model for each."
            )
        if rows.y.min() < 0:
            row = int(np.argmin(rows.y))
            cure = f"loss={self.name!r} is for counts and rates, of 0 or more. Use loss='squared'."
            raise RowError(f"The target y is {rows.y[row, 0]:g}", cure, int(rows.position[row]))

    def figures(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        return {"deviance": 2 * special.kl_div(Y, means)}

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return mean_of(scores)

    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return 2 * (special.xlogy(Y, Y) - Y * (scores + 1) + self.expected(scores))[:, 0]

    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.expected(scores)
        return Y - mean, mean[:, 0]

    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(weight @ Y / weight.sum(), 1e-30))

    def units(
        self, Y: np.ndarray, weight: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), np.zeros(1)

    def standardised(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return Y / np.exp(level)

    def restored(self, Y: np.ndarray, level: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return Y * np.exp(level)

    def local_problem(
        self, scores: np.ndarray, Y: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = self.expected(scores)
        return self.expected(scores - level)[:, 0], np.c_[Y / mean - 1, scores - level]


class Logistic(Loss):
    """The classes' probabilities are the softmax of their scores.

    The true Hessian has a block for each pair of classes. All share its bound 2 max p (1 - p),
    which is exact for two.
    """

    name, code, late_score, reach = "logistic", network.LOGISTIC, -9.0, 2.0
    is_for_classes = True

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return 2 * special.softmax(scores, axis=1) - 1

    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return -2 * (special.log_softmax(scores, axis=1) * (Y + 1) / 2).sum(axis=1)

    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = special.softmax(scores, axis=1)
        return (Y + 1) / 2 - p, 2 * (p * (1 - p)).max(axis=1) + 1e-12

    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        logs = np.log(weight @ (Y + 1) / 2 + 1e-3 * weight.mean())
        return logs - logs.mean()

    def units(
        self, Y: np.ndarray, weight: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(level)), level

    def local_problem(
        self, scores: np.ndarray, Y: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        p = special.softmax(scores, axis=1)
        return np.ones(len(Y)), np.c_[(Y + 1) / 2 - p, p - special.softmax(level)]


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Poisson(), Logistic())}
