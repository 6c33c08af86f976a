"""What a back end is told of a network in training.

A member of the ensemble scores a row as

    effects(x) + direct @ z + readout @ unit(z @ hidden + bias),    z = [cos, sin] of phases(x),

where ``phases`` and ``effects`` are sums of rows of a table. Only the first panels of z, one for
each matrix of ``hidden``, reach the units.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The phases of a panel. The hidden units come in multiples of this, and the outputs are no more.
PANEL = 64
# The numbers that stand for each category of a column that has too many for a row apiece.
RANK = 8
# The columns of a layout, which has a row for each term. A term's rows of a table start at FIRST.
# Its row PINNED is all zeros, and is skipped. It has KNOTS ordered rows. If CODES is not -1, its
# embeddings start there.
FIRST, PINNED, KNOTS, CODES = range(4)
# The losses whose gradients a back end knows.
SQUARED, LOGISTIC, TWEEDIE, HUBER = range(4)

# unit(a) = a (1 + a / sqrt(a^2 + SOFTNESS)) / 2, a smooth ramp much like SiLU.
SOFTNESS = 0.3
# Adam's memory of the gradient and of its square. Muon's memory is the first.
BETA1, BETA2 = 0.9, 0.96
# Muon's polynomial in X'X, which takes singular values towards 1, and how often it is applied.
MUON, MUON_ROUNDS = (3.4445, -4.775, 2.0315), 4
# These move once in so many steps, by their summed gradients, as their steps are costly.
HIDDEN_STEPS, EFFECT_STEPS = 2, 4
# Adagrad's rate for embeddings, and the rows' worth of gradient that each starts with.
EMBEDDING_RATE, EMBEDDING_INERTIA = 0.1, 10.0


class Gradient(NamedTuple):
    """Which loss, and its three numbers (a, b, c) for each output.

    With s the score, Tweedie's is exp(a s) (y - exp(s)), and Huber's c (clip(y - s, -a, a) + b).
    """

    code: int
    numbers: np.ndarray  # (3, outputs), float32


class Parameters(NamedTuple):
    phases: np.ndarray  # (panels, rows, PANEL), in turns
    effects: np.ndarray  # (rows, PANEL): a column for each output, and then zeros
    direct: np.ndarray  # (panels, outputs, 2, PANEL)
    hidden: np.ndarray  # (deep panels, 2 PANEL, units)
    bias: np.ndarray  # (units,)
    readout: np.ndarray  # (outputs, units)
    embedding: np.ndarray  # (codes, RANK)


class Moments(NamedTuple):
    """The optimisers' memory. Adam's has a mean and a mean square for each PANEL of values."""

    phases: np.ndarray  # for the rows by themselves, and then for the curves
    effects: np.ndarray
    effect_sums: np.ndarray  # of the gradient, since they last moved
    direct: np.ndarray
    hidden: np.ndarray
    hidden_sums: np.ndarray
    bias: np.ndarray
    readout: np.ndarray
    embedding: np.ndarray  # each code's sum of squares; and last their gradients' mean square


@dataclass(frozen=True)
class Shape:
    """A member's parameters are one float32 vector, and its moments another."""

    rows: int
    codes: int
    outputs: int
    panels: int
    deep: int
    units: int

    @property
    def _parameters(self) -> list[tuple[int, ...]]:
        return [
            *((self.panels, self.rows, PANEL), (self.rows, PANEL)),
            *((self.panels, self.outputs, 2, PANEL), (self.deep, 2 * PANEL, self.units)),
            *((self.units,), (self.outputs, self.units), (self.codes, RANK)),
        ]

    @property
    def _moments(self) -> list[tuple[int, ...]]:
        table, hidden = 2 * self.rows * PANEL, self._parameters[3]
        return [
            *((self.panels, 2, table), (2, table), (self.rows, PANEL)),
            *((self.panels, 4 * self.outputs * PANEL), hidden, hidden),
            *((2 * self.units,), (2 * self.outputs * self.units,), (self.codes + 1,)),
        ]

    @property
    def n_parameters(self) -> int:
        return sum(map(math.prod, self._parameters))

    @property
    def n_moments(self) -> int:
        return sum(map(math.prod, self._moments))

    def parameters(self, vector: np.ndarray) -> Parameters:
        """Views of its parts."""
        return Parameters(*_views(vector, self._parameters))

    def moments(self, vector: np.ndarray) -> Moments:
        return Moments(*_views(vector, self._moments))


class TableRates(NamedTuple):
    """Adam moves each row of a table by itself, and also each term's curve as a whole."""

    rows: np.ndarray  # (rows,)
    curves: np.ndarray  # (terms, 3): of its two slopes, and of the rise from a knot to the next
    along: np.ndarray  # (2, rows): what the slopes multiply; 0 where pinned
    decay: float  # the share of a curve that a step takes off


class Rates(NamedTuple):
    phases: TableRates
    effects: TableRates
    direct: float
    hidden: float  # Muon's: the root mean square of a step
    bias: float
    readout: float
    hidden_decay: float
    readout_decay: float


class Batches(NamedTuple):
    """The rows of a run of steps, in order."""

    coords: np.ndarray  # (steps, batch, terms)
    Y: np.ndarray  # (steps, batch, outputs)
    weight: np.ndarray  # (steps, batch)
    paces: np.ndarray  # (steps,): factors on all rates and decays
    before: int  # the steps that have been taken


def _views(vector: np.ndarray, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
