"""Losses of a row's scores. Each is minimised with alpha |coef|^2 added to its deviance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from streamrff.backends import network
from streamrff.core.blocks import Block, RowError
from streamrff.core.scaling import weighted_quantiles
from streamrff.methods.ridge.classes import OTHER

# exp of a larger score would overflow when squared and summed.
MOST_LOG = 250.0
# The median distance of a Gaussian from its mean, in standard deviations.
_MEDIAN_DEVIATION = 0.6745

# A mean residual beyond this share of the largest has hardly a row within the width. It counts
# from this many standard errors.
_ALL_CLIPPED, _SURE = 0.95, 4.0
_GOLDEN = (5**0.5 - 1) / 2


def mean_of(scores: np.ndarray) -> np.ndarray:
    """The inverse of the log link."""
    return np.exp(scores.clip(-MOST_LOG, MOST_LOG), dtype=np.float64)


@dataclass(frozen=True)
class Loss(ABC):
    """Scores and targets have a column for each target, or class: +1 for a row's own, else -1.

    Targets may also be ``expected`` ones.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # by which the back ends know it
    is_quadratic: ClassVar[bool] = False
    has_link: ClassVar[bool] = False  # if not, scores are in the targets' units
    is_robust: ClassVar[bool] = (
        False  # a row's gradient is bounded, by a scale that it must be given
    )
    is_for_classes: ClassVar[bool] = False
    # The score is the logarithm of the mean: targets are not negative, and their total is kept.
    is_log: ClassVar[bool] = False
    late_score: ClassVar[float] = OTHER  # of a class that the start has not seen
    reach: ClassVar[float] = 1.0  # how far standardised scores range, which sets training's pace

    def check(self, rows: Block) -> None:
        """Refuse targets outside its range."""
        return

    @property
    def setting(self) -> Any:
        """What the user chose."""
        return self.name

    @property
    def needs_balancing(self) -> bool:
        """Whether the predictions should add up to the targets, and do not at its minimum."""
        return False

    @property
    def central(self) -> slice:
        """The answers that stand for the targets themselves, and so have a squared error."""
        return slice(None)

    def scaled_to(self, residuals: np.ndarray, weight: np.ndarray) -> Self:
        return self

    def is_outlier(self, residuals: np.ndarray) -> np.ndarray:
        return np.zeros(len(residuals), bool)

    def is_out_of_reach(self, residual: np.ndarray, n_rows: float) -> bool:
        """Whether one step cannot get to the minimum from scores with this mean residual."""
        return False

    def in_units(self, unit: np.ndarray) -> Self:
        """The same loss, of standardised targets."""
        return self

    def gradient(self, outputs: int) -> network.Gradient:
        """For the back ends."""
        return network.Gradient(self.code, np.zeros((3, outputs), np.float32))

    def answers(self, scores: np.ndarray) -> np.ndarray:
        return self.expected(scores)

    def made_up(self, scores: np.ndarray) -> np.ndarray:
        """Targets for made-up rows, which hold a fit to these scores as firmly as real ones."""
        return self.expected(scores)

    def baseline(self, mean: np.ndarray) -> np.ndarray:
        """The constant answer that a model is compared with, for targets of this mean."""
        return mean

    def figures(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        """Each row's losses that ``evaluate`` reports, beside its squared and absolute error."""
        return {}

    def variance(self, means: np.ndarray) -> np.ndarray:
        """Of targets with these means, up to a factor."""
        return np.ones_like(means)

    @abstractmethod
    def expected(self, scores: np.ndarray) -> np.ndarray:
        """The targets for which these scores are the best."""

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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Huber(Squared):
    """Squared up to a residual of ``width``, and linear beyond, so that wild targets count little.

    It is divided by the share of the rows within that width, which makes its mean curvature 1.
    """

    name, code, is_quadratic, is_robust = "huber", network.HUBER, False, True
    # In robust standard deviations of the residuals. Gaussian noise then costs 1% more variance.
    deviations: ClassVar[float] = 2.0
    outlying: ClassVar[float] = 5.0  # widths
    most_misplaced: ClassVar[float] = 1.0  # the share of the rows that a step can move past

    width: tuple[float, ...] = ()
    gain: tuple[float, ...] = ()  # 1 over that share
    level: tuple[float, ...] = ()  # the best constant for the rows that first gave it a scale

    @property
    def _tilts(self) -> np.ndarray:
        """What is added to the clipped residual, in widths."""
        return np.zeros(1)

    def scaled_to(self, residuals: np.ndarray, weight: np.ndarray) -> Self:
        """The first are the targets themselves."""
        level = self.constant(residuals, weight)
        sizes = np.abs(residuals - weighted_quantiles(residuals, weight, [0.5]))
        usual, large = weighted_quantiles(sizes, weight, [0.5, 0.9])
        large = np.where(large > 0, large, np.average(sizes, 0, weight))  # if most are the same
        spread = np.maximum(usual / _MEDIAN_DEVIATION, 0.05 * np.where(large > 0, large, 1.0))
        window = max(self.deviations, 0.4)  # a narrower one would hold too few rows
        near = np.average(np.abs(residuals - level) <= window * spread, 0, weight)
        width, gain = self.deviations * spread, window / self.deviations / np.maximum(near, 0.02)
        found = (tuple(part.tolist()) for part in (width, gain, np.array(self.level or level)))
        return replace(self, **dict(zip(("width", "gain", "level"), found, strict=True)))

    def is_outlier(self, residuals: np.ndarray) -> np.ndarray:
        return (np.abs(residuals) > self.outlying * np.array(self.width)).any(axis=1)

    def is_out_of_reach(self, residual: np.ndarray, n_rows: float) -> bool:
        """A clipped residual shows on which side a row lies, but not how far."""
        widths = residual / self.gain / self.width
        is_clipped = np.abs(widths) > _ALL_CLIPPED * np.abs(self._tilts + np.sign(widths))
        is_sure = np.square(widths) * n_rows > _SURE**2 * (1 - np.square(self._tilts))
        return bool((is_sure & (is_clipped | (np.abs(widths) > 2 * self.most_misplaced))).any())

    def in_units(self, unit: np.ndarray) -> Self:
        return replace(self, width=tuple((self.width / unit).tolist()))

    def gradient(self, outputs: int) -> network.Gradient:
        numbers = self.width, self._tilts * self.width, self.gain
        return network.Gradient(self.code, np.array(numbers, np.float32))

    def baseline(self, mean: np.ndarray) -> np.ndarray:
        return np.array(self.level)

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return scores - self._tilts * self.width

    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        residual, tilt = Y - scores, self._tilts * self.width
        clipped = residual.clip(np.negative(self.width), self.width)
        return (clipped * (2 * residual - clipped) + tilt * (2 * residual + tilt)) @ self.gain

    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clipped = (Y - scores).clip(np.negative(self.width), self.width)
        return (clipped + self._tilts * self.width) * self.gain, np.ones(len(Y))

    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weighted_quantiles(Y, weight, [0.5])[0]

    def units(
        self, Y: np.ndarray, weight: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = weighted_quantiles(Y, weight, [0.03, 0.97])
        tame = np.where(low < high, Y.clip(low, high), Y)
        return super().units(tame, weight, np.average(tame, 0, weight))

    def local_problem(
        self, scores: np.ndarray, Y: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(Y)), np.c_[self.slopes(scores, Y)[0], scores - level]


@dataclass(frozen=True)
class Quantile(Huber):
    """The pinball loss of each quantile, with its corner rounded (He et al. 2023, conquer).

    That is a narrow Huber loss, tilted. It adds uniform noise of that width to the targets.
    """

    name, deviations, outlying = "quantile", 0.1, 1e4
    most_misplaced = 0.22  # a step then ends about 1% above the least loss

    quantiles: tuple[float, ...] = (0.5,)

    @property
    def setting(self) -> Any:
        return self.name, self.quantiles

    @property
    def central(self) -> slice:
        nearest = int(np.abs(self._tilts).round(9).argmin())
        return slice(nearest, nearest + 1)

    @property
    def _tilts(self) -> np.ndarray:
        return 2 * np.array(self.quantiles) - 1

    def answers(self, scores: np.ndarray) -> np.ndarray:
        """Sorting never adds to the pinball loss (Chernozhukov et al. 2010)."""
        return np.sort(scores, axis=-1)

    def made_up(self, scores: np.ndarray) -> np.ndarray:
        """With evenly spread noise: exact ones would all lie in the corner, which is stiffer."""
        noise = special.ndtri((np.arange(len(scores))[:, None] + 0.5) * _GOLDEN % 1)
        return scores + (noise - special.ndtri(self.quantiles)) * self.width / self.deviations

    def figures(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        return {"pinball": (np.abs(Y - means) + self._tilts * (Y - means)) / 2}

    def constant(self, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.diag(weighted_quantiles(Y, weight, self.quantiles)).copy()


@dataclass(frozen=True)
class Tweedie(Loss):
    """The score is the logarithm of one target's mean, whose variance is that mean to a power.

    The curvature is the expected one, as in Fisher scoring.
    """

    name, code, has_link, is_log = "tweedie", network.TWEEDIE, True, True

    power: float = 1.5

    @property
    def setting(self) -> Any:
        return self.name, self.power

    @property
    def needs_balancing(self) -> bool:
        return self.power > 1

    def check(self, rows: Block) -> None:
        if (count := rows.y.shape[1]) != 1:
            raise ValueError(
                f"loss={self.name!r} takes one target, and y has {count}. Fit a model for each."
            )
        if (least := rows.y.min()) < 0 or (least == 0 and self.power == 2):
            cure = f"loss={self.name!r} takes costs, counts and rates of 0 or more. Try 'squared'."
            if least == 0:
                cure = "power=2, the gamma loss, takes no zeros. Use a lower power, such as 1.5."
            raise RowError(f"The target y is {least:g}", cure, int(rows.position[rows.y.argmin()]))

    def gradient(self, outputs: int) -> network.Gradient:
        return network.Gradient(self.code, np.array([[1 - self.power], [0], [0]], np.float32))

    def figures(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        return {"deviance": self._deviances(np.log(np.maximum(means, 1e-100)), Y)}

    def variance(self, means: np.ndarray) -> np.ndarray:
        return means**self.power

    def expected(self, scores: np.ndarray) -> np.ndarray:
        return mean_of(scores)

    def deviance(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self._deviances(scores, Y)[:, 0]

    def _deviances(self, scores: np.ndarray, Y: np.ndarray) -> np.ndarray:
        p, mean = self.power, mean_of(scores)
        if p == 1:
            return 2 * (special.xlogy(Y, Y) - Y * (scores + 1) + mean)
        if p == 2:
            return 2 * (scores - np.log(Y) + Y / mean - 1)
        return 2 * (
            Y ** (2 - p) / (1 - p) / (2 - p) - mean ** (1 - p) * (Y / (1 - p) - mean / (2 - p))
        )

    def slopes(self, scores: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.expected(scores)
        factor = mean ** (1 - self.power)
        return factor * (Y - mean), (factor * mean)[:, 0]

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
        weight = self.expected(scores - level)[:, 0] ** (2 - self.power)
        return weight, np.c_[Y / mean - 1, scores - level]


@dataclass(frozen=True)
class Poisson(Tweedie):
    name = "poisson"

    power: float = 1.0


@dataclass(frozen=True)
class Logistic(Loss):
    """The classes' probabilities are the softmax of their scores.

    The true Hessian has a block for each pair of classes. All share its bound 2 max p (1 - p),
    which is exact for two.
    """

    name, code, late_score, reach = "logistic", network.LOGISTIC, -9.0, 2.0
    has_link = is_for_classes = True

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


LOSSES: dict[str, Loss] = {
    loss.name: loss for loss in (Squared(), Poisson(), Tweedie(), Quantile(), Huber(), Logistic())
}
