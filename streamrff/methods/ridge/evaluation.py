"""How good predictions are, from sums that add, beside how good a constant would be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.classes import class_indices
from streamrff.methods.ridge.losses import LOSSES, Loss

Function = Callable[[np.ndarray], np.ndarray]

# A tile of features, and what a non-uniform FFT needs for the largest grid.
_PREDICTION_SCRATCH = 2**26
# Odds are ranked in bins: 2^bits for each doubling, over this many doublings either side of even.
_DOUBLINGS, _MOST_BITS, _FEWEST_BITS, _BINS_IN_ALL = 32, 13, 3, 2**20
_EPSILON = float(np.finfo(float).eps)  # the least probability, as in scikit-learn


def r_squared(error: np.ndarray, variance: np.ndarray) -> float:
    """Averaged over the targets. As in scikit-learn, a constant target scores 1 or 0."""
    unexplained = np.divide(error, variance, out=(error > 0).astype(float), where=variance > 0)
    return float(1 - unexplained.mean())


def score_of(figures: dict[str, Any]) -> float:
    """R^2; or for quantiles D^2, the share of a constant's pinball loss that is saved."""
    if "pinball" not in figures:
        return figures["r2"]
    return r_squared(*(np.array([own["pinball"]]) for own in (figures, figures["constant"])))


@record
class ErrorSums:
    targets: Moments
    losses: np.ndarray  # (the model and the constant; squares, sizes and the loss's own; targets)

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(self.targets + other.targets, self.losses + other.losses)


@dataclass(frozen=True)
class Errors(Statistic[ErrorSums]):
    predict: Function
    constant: np.ndarray
    loss: Loss = LOSSES["squared"]

    def zero(self) -> ErrorSums:
        shape = 2, len(self._losses(self.constant, self.constant)), len(self.constant)
        return ErrorSums(ColumnMoments(len(self.constant)).zero(), np.zeros(shape))

    def update(self, value: ErrorSums, block: Block) -> ErrorSums:
        self.loss.check(block)
        y, weight = np.ascontiguousarray(block.y), block.weights
        answers = self.predict(block.X).reshape(y.shape), self.constant
        sums = [[weight @ own for own in self._losses(means, y).values()] for means in answers]
        targets = ColumnMoments(y.shape[1]).update(value.targets, replace(block, X=y))
        return ErrorSums(targets, value.losses + sums)

    def footprint(self) -> Footprint:
        size = len(self.constant)
        return Footprint(80 * size, _PREDICTION_SCRATCH, 2e-6, 40 * size + 64)

    def figures(self, value: ErrorSums) -> dict[str, Any]:
        def of(means: np.ndarray) -> dict[str, Any]:
            names = self._losses(self.constant, self.constant)
            figures = dict(zip(names, means.mean(axis=1).tolist(), strict=True))
            squares, sizes = means[:2, self.loss.central]
            r2 = r_squared(squares, value.targets.variance[self.loss.central])
            errors = {"rmse": float(np.sqrt(squares).mean()), "mae": float(sizes.mean())}
            return figures | errors | {"r2": r2}

        own, constant = value.losses / value.targets.weight
        return of(own) | {"constant": of(constant)}

    def _losses(self, means: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        return {"rmse": np.square(Y - means), "mae": np.abs(Y - means)} | self.loss.figures(
            means, Y
        )


@record
class ClassSums:
    confusion: np.ndarray  # (true class, predicted one); the last row is for unknown labels
    log_loss: float
    ranks: np.ndarray  # (ranked class, whether a row is of it, bin of the odds)

    def __add__(self, other: "ClassSums") -> "ClassSums":
        sums = self.confusion + other.confusion, self.log_loss + other.log_loss
        return ClassSums(*sums, self.ranks + other.ranks)


@dataclass(frozen=True)
class ClassScores(Statistic[ClassSums]):
    probabilities: Function
    classes: np.ndarray

    @property
    def _ranked(self) -> np.ndarray:
        """Of two classes, the second is the positive one."""
        return np.arange(len(self.classes) == 2, len(self.classes))

    @property
    def _bits(self) -> int:
        room = _BINS_IN_ALL // (2 * _DOUBLINGS * len(self._ranked))
        return int(np.clip(room.bit_length() - 1, _FEWEST_BITS, _MOST_BITS))

    def zero(self) -> ClassSums:
        k, bins = len(self.classes), (2 * _DOUBLINGS << self._bits) + 1
        return ClassSums(np.zeros((k + 1, k)), 0.0, np.zeros((len(self._ranked), 2, bins)))

    def update(self, value: ClassSums, block: Block) -> ClassSums:
        P, weight, k = self.probabilities(block.X), block.weights, len(self.classes)
        truth = class_indices(block.y, self.classes)
        own = np.where(truth < 0, 0.0, P[np.arange(len(P)), truth]).clip(_EPSILON, 1 - _EPSILON)
        np.add.at(value.confusion.reshape(-1), truth % (k + 1) * k + P.argmax(axis=1), weight)

        # A positive float's leading bits rise with its logarithm.
        ranked, chances = self._ranked, P[:, self._ranked[0] :]
        odds = (chances / (1 + _EPSILON - chances)).astype(np.float32)
        bits = odds.clip(2.0**-_DOUBLINGS, 2.0**_DOUBLINGS, out=odds).view(np.int32)
        bins = (bits - (127 - _DOUBLINGS << 23)) >> 23 - self._bits
        indices = bins + value.ranks.shape[2] * (2 * np.arange(len(ranked)))
        members = np.flatnonzero(truth >= ranked[0])
        indices[members, truth[members] - ranked[0]] += value.ranks.shape[2]
        np.add.at(value.ranks.reshape(-1), indices.ravel(), np.repeat(weight, len(ranked)))
        return replace(value, log_loss=value.log_loss - float(weight @ np.log(own)))

    def footprint(self) -> Footprint:
        k = len(self.classes)
        size = 8 * k * (k + 1) + 32 * len(self._ranked) * (_DOUBLINGS << self._bits)
        return Footprint(size + 16 * k, _PREDICTION_SCRATCH, 2e-6, 80 * k + 96)

    def figures(self, value: ClassSums) -> dict[str, Any]:
        """AUC and average precision are means over the classes that have rows, against the rest."""
        total = value.confusion.sum()
        shares = value.confusion.sum(axis=1) / total
        ranked = [_ranking(*tallies) for tallies in value.ranks]
        present = np.array([pair is not None for pair in ranked])
        auc, precision = np.reshape([pair for pair in ranked if pair], (-1, 2)).T

        def of(accuracy: float, log_loss: float, *by_class: np.ndarray) -> dict[str, Any]:
            means = [values.mean() if len(values) else np.nan for values in by_class]
            names = "log_loss", "auc", "average_precision", "accuracy"
            return dict(zip(names, map(float, (log_loss, *means, accuracy)), strict=True))

        entropy, chance = special.entr(shares).sum(), np.full(len(auc), 0.5)
        return of(np.trace(value.confusion) / total, value.log_loss / total, auc, precision) | {
            "constant": of(shares.max(), entropy, chance, shares[self._ranked[present]])
        }


def _ranking(others: np.ndarray, members: np.ndarray) -> tuple[float, float] | None:
    """AUC and average precision, from the weights in each bin. None unless both sides have rows."""
    used = np.flatnonzero((others > 0) | (members > 0))[::-1]  # likeliest first
    others, members = others[used], members[used]
    if not (others.any() and members.any()):
        return None
    false, true = np.cumsum(others), np.cumsum(members)
    auc = others @ (true - members / 2) / (true[-1] * false[-1])
    return auc, members @ (true / (true + false)) / true[-1]


def figures_of(
    answers: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    constant: np.ndarray | None,
    loss: Loss = LOSSES["squared"],
) -> dict[str, Any]:
    """Of answers in memory. With no ``constant``, they are the chances of the classes 0, 1, ..."""
    statistic: Any = ClassScores(np.asarray, np.arange(answers.shape[1]))
    if constant is not None:
        statistic = Errors(np.asarray, constant, loss)
    return statistic.figures(statistic.update(statistic.zero(), Block(answers, y, weight)))
