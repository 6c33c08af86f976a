"""A member's settings, and from them its first parameters and its learning rates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from streamrff.backends.network import FIRST, PANEL, RANK, Rates, Shape, TableRates
from streamrff.core.maps.terms import ColumnTerm, lay_out
from streamrff.methods.ridge.learning.examples import Task

# At the start, a phase has this spread in radians: a wide Gaussian kernel.
FIRST_SPREAD = 0.5
# A column is continuous from this many knots.
_CONTINUOUS = 40
# A category of this many rows moves at 70% of the full rate.
_WELL_KNOWN = 100
# Softly clipped values end here, about six times the bulk's width out, so wild ones set no scale.
_MOST_SOFT = 2.5


@dataclass(frozen=True)
class Hyperparameters:
    """Rates are in radians for the phases, and in the scores' spread for the rest.

    A decay is the share of a weight that full-paced steps would take off in a twentieth of the
    training.
    """

    name: str
    slope: float = 0.04  # of a phase, along its column
    rise: float = 0.02  # from knot to knot, all together
    atom: float = 0.003  # of one much repeated value
    category: float = 0.01
    direct: float = 0.02  # all together
    hidden: float = 0.004
    readout: float = 0.02  # all together
    effect: float = 0.003
    trend: float = 0.01  # of an effect, along its normal scores and along its values
    phase_decay: float = 0.2
    hidden_decay: float = 0.4
    readout_decay: float = 0.0
    by_rank: bool = False  # phases slope along a column's ranks, not its softly clipped values
    highest: float = 0.0  # if not 0, phases also start with slopes up to this along a few columns
    scatter: float = 0.0  # if not 0, the spread at the start of each value of a few-valued column
    prior: float = 1.0  # its usual share of an ensemble, beside the others'

    panels: int = 1
    deep: int = 1  # of the panels, those that feed the hidden units
    units: int = PANEL
    batch: int = 256  # rows of one replica's step
    steps: int = 1280  # of each replica
    replicas: int = 1
    pace: float = 1.0  # a factor on all rates and decays
    seed: int = 0

    def shape(self, task: Task) -> Shape:
        return task.shape(self.panels, self.deep, self.units)


_SLOW = {"slope": 0.015, "category": 0.005, "direct": 0.008, "readout": 0.01}
_QUICK = {"hidden": 0.008, "hidden_decay": 0.6}
PRESETS = {
    name: Hyperparameters(name, **settings)
    for name, settings in dict[str, Any](
        # For weak signals in much noise, where every bend is likely to be chance.
        gentle=_SLOW
        | {"rise": 0.004, "atom": 0.0, "trend": 0.03, "readout_decay": 0.3}
        | {"prior": 4.0},
        # For smooth targets, whose phases are nearly lines.
        smooth={"slope": 0.08, "rise": 0.01, "phase_decay": 0.4},
        steep={"slope": 0.2, "phase_decay": 0.5, "hidden": 0.008, "readout": 0.04, "effect": 0.001},
        # For uneven columns, along which phases bend.
        bent=_QUICK | {"slope": 0.05, "rise": 0.04, "atom": 0.008, "phase_decay": 0.3},
        ranked={"by_rank": True, "slope": 0.03, "phase_decay": 0.1, "readout_decay": 0.1},
        rough=_QUICK | {"by_rank": True, "rise": 0.05, "category": 0.02, "effect": 0.008},
        # For effects of combined values, such as a month and a day.
        crossed={"atom": 0.024, "direct": 0.008, "phase_decay": 0.05, "scatter": 0.6},
        # Descent finds no fine pattern, such as a timetable, unless some phase starts near it.
        fine=_SLOW
        | {"by_rank": True, "highest": 30.0, "category": 0.035, "atom": 0.005, "phase_decay": 0.0}
        | {"hidden": 0.001, "hidden_decay": 0.1, "readout": 0.005, "trend": 0.003},
    ).items()
}


def first_parameters(task: Task, config: Hyperparameters) -> np.ndarray:
    """They score every row alike: the hidden layer starts with no effect."""
    rng, shape = np.random.default_rng([config.seed, 0]), config.shape(task)
    network = shape.parameters(vector := np.zeros(shape.n_parameters, np.float32))
    terms, table, panels = task.terms, network.phases, config.panels
    spread, lanes = FIRST_SPREAD / math.sqrt(len(terms)), (panels, 1, PANEL)
    n_continuous = sum(len(term.knots) > _CONTINUOUS for term in terms)
    for t, (term, first) in enumerate(zip(terms, lay_out(terms)[:, FIRST], strict=True)):
        own, counts, k = table[:, first : first + term.n_rows], task.counts[t], len(term.knots)
        if term.kind == "embedded":
            own[:] = rng.normal(0, 0.3, (panels, RANK, PANEL))
        elif not k:
            own[:] = rng.normal(0, spread, own.shape) * _known(counts)[:, None] ** 2
        else:
            slopes = rng.normal(0, spread, lanes)
            if config.highest and k > _CONTINUOUS:
                chosen = rng.random(lanes) < min(0.5, 1.5 / n_continuous)
                slopes += chosen * np.sign(slopes) * config.highest ** rng.random(lanes)
            own[:, :k] = slopes * _axes(term, counts)[0 if config.by_rank else 1, :, None]
            if config.scatter and k <= _CONTINUOUS:
                atoms = _atoms(term, task.atoms[t])[:, None]
                own[:, :k] += rng.normal(0, config.scatter, (panels, k, PANEL)) * atoms
    # A unit is centred on the rows, whose mean phasor is the product of each term's.
    mean = np.ones((config.deep, PANEL), complex)
    for term, first, counts in zip(terms, lay_out(terms)[:, FIRST], task.counts, strict=True):
        if term.kind != "embedded":
            phasors = np.exp(1j * table[: config.deep, first : first + term.n_rows])
            mean *= np.einsum("r,prl->pl", counts / max(1, counts.sum()), phasors)
    table /= math.tau
    network.hidden[:] = rng.normal(0, 1 / math.sqrt(PANEL * config.deep), network.hidden.shape)
    centre = np.einsum("pf,pfu->u", np.hstack([mean.real, mean.imag]), network.hidden)
    network.bias[:] = rng.normal(0, 0.5, config.units) - centre
    return vector


def learning_rates(task: Task, config: Hyperparameters) -> Rates:
    size, terms = config.shape(task).rows, task.terms
    own, effect = (
        TableRates(np.zeros(size), np.zeros((len(terms), 3)), np.zeros((2, size), "f4"), decay)
        for decay in (_each_step(config.phase_decay, config), 0.0)
    )
    for t, (term, first) in enumerate(zip(terms, lay_out(terms)[:, FIRST], strict=True)):
        rows, counts, k = slice(first, first + term.n_rows), task.counts[t], len(term.knots)
        if term.kind == "embedded":
            own.rows[rows], effect.rows[rows] = min(config.category, 0.01) / 2, config.effect
            continue
        own.rows[rows], effect.rows[rows] = np.outer(
            (config.category, config.effect), _known(counts)
        )
        if not k:
            continue
        knots, axes = slice(first, first + k), _axes(term, counts)
        own.along[0, knots], effect.along[:, knots] = axes[0 if config.by_rank else 1], axes[2:]
        # Slower steps leave the fine columns room to find their pattern first.
        pace = 0.4 if config.highest and k <= _CONTINUOUS else 1.0
        atoms = _atoms(term, task.atoms[t]) * (config.atom > 0)
        own.rows[knots], effect.rows[knots] = pace * config.atom * atoms, config.effect * atoms
        own.curves[t] = pace * config.slope, 0, pace * config.rise / math.sqrt(k) * (k > 2)
        if config.scatter and k > _CONTINUOUS:
            own.rows[knots] *= 0.01
            own.curves[t, 2] *= 0.1
        effect.curves[t] = config.trend, config.trend * (k > 2), 0.3 * config.effect / math.sqrt(k)
    for rates, factor in ((own, 1 / math.tau), (effect, 2.0)):  # effects move seldom
        rates.rows[:] *= factor
        rates.curves[:] *= factor
    reach = task.loss.reach
    return Rates(
        *(own, effect, reach * config.direct / math.sqrt(config.panels * PANEL), config.hidden),
        *(0.01, reach * config.readout / math.sqrt(config.units)),
        *(_each_step(config.hidden_decay, config), _each_step(config.readout_decay, config)),
    )


def _each_step(decay: float, config: Hyperparameters) -> float:
    return min(0.05, 20 * decay / config.steps)


def _known(counts: np.ndarray) -> np.ndarray:
    return np.sqrt(counts / (counts + _WELL_KNOWN))


def _atoms(term: ColumnTerm, atoms: np.ndarray) -> np.ndarray:
    return atoms[: len(term.knots)] * (np.arange(len(term.knots)) != term.pinned)


def _axes(term: ColumnTerm, counts: np.ndarray) -> np.ndarray:
    """The knots' ranks, softly clipped values, normal scores and values, of about unit spread.

    The last two let a trend run on into the tails.
    """
    counts = counts[: len(term.knots)] + 0.5
    shares = counts / counts.sum()
    ranks = np.cumsum(shares) - shares / 2
    values = (term.knots - term.knots[term.pinned]) / (np.ptp(term.knots) or 1.0)
    low, high = np.interp([0.1, 0.9], ranks, values)
    scale = high - low or math.sqrt(shares @ values**2) or 1.0
    soft = np.arcsinh(values / scale).clip(-_MOST_SOFT, _MOST_SOFT)
    axes = np.array([ranks, soft, special.ndtri(ranks), values])
    spreads = np.sqrt(np.square(axes - (axes @ shares)[:, None]) @ shares)
    least = 0.25, np.ptp(soft) / 12 or 1.0, 0.8, 0.05
    return (axes - axes[:, [term.pinned]]) / np.maximum(spreads, least)[:, None]
