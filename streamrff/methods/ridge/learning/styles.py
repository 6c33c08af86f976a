"""Ways to start and to move the phases. Data differ in which they want, so the styles race."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from streamrff.backends.cpu import phases
from streamrff.backends.cpu.lanes import LANES
from streamrff.core.maps.terms import RANK, lay_out
from streamrff.methods.ridge.learning.lesson import Lesson

# At the start, a phase has this spread in radians: a Gaussian kernel on the columns' ranks.
FIRST_SPREAD = 0.5
# A column is continuous from this many knots.
_CONTINUOUS = 40
# A category of this many rows moves at 70% of the full rate.
_WELL_KNOWN = 100


@dataclass(frozen=True)
class Style:
    """Adam's rates: in radians for the phases, and in the scores' spread for the last three."""

    name: str
    slope: float  # of a term, along its ranks
    rise: float  # from knot to knot, all together
    atom: float  # of one much repeated value
    category: float
    coef: float  # all together
    effect: float
    trend: float = 0.01  # of an effect, along its normal scores
    highest: float = 0.0  # if not 0, phases also start with slopes up to this along a few columns
    scatter: float = 0.0  # if not 0, the spread at the start of each value of a few-valued column


STYLES = (
    # For weak signals in much noise, where every bend is likely to be chance.
    Style("gentle", 0.007, 0.002, 0.0, 0.003, 0.004, 0.004, trend=0.03),
    Style("smooth", 0.03, 0.02, 0.003, 0.01, 0.02, 0.006),
    # Descent finds no fine pattern, such as a timetable, unless some phase starts near it.
    Style("fine", 0.014, 0.02, 0.005, 0.04, 0.01, 0.003, highest=30.0),
    # For effects of combined values, such as a month and a day. Continuous columns bend little.
    Style("crossed", 0.03, 0.02, 0.024, 0.01, 0.008, 0.006, scatter=0.6),
)


def styles_for(lesson: Lesson) -> list[Style]:
    """Those that have columns to work on."""
    sizes = [len(term.knots) for term in lesson.terms]
    can_cross = sum(2 < size <= _CONTINUOUS for size in sizes) > 1
    return [style for style in STYLES if can_cross or not style.scatter]


@dataclass(frozen=True)
class Rates:
    """For a table: one for each row by itself, and a slope's and a rise's for each term."""

    rows: np.ndarray
    curves: np.ndarray
    along: np.ndarray  # what slopes multiply: each knot's place, 0 where pinned, of unit spread


@dataclass(frozen=True)
class Beginning:
    table: np.ndarray
    phase_rates: Rates
    effect_rates: Rates


def begin(lesson: Lesson, style: Style, panels: int, rng: np.random.Generator) -> Beginning:
    terms, size = lesson.terms, sum(term.n_rows for term in lesson.terms)
    table = np.zeros((panels, size, LANES))
    own, effect = (
        Rates(np.zeros(size), np.zeros((len(terms), 2)), np.zeros(size, "f4")) for _ in range(2)
    )
    spread, lanes = FIRST_SPREAD / math.sqrt(len(terms)), (panels, 1, LANES)
    n_continuous = sum(len(term.knots) > _CONTINUOUS for term in terms)
    for t, (term, first) in enumerate(zip(terms, lay_out(terms)[:, phases.FIRST], strict=True)):
        rows, counts, k = slice(first, first + term.n_rows), lesson.counts[t], len(term.knots)
        if term.kind == "embedded":
            table[:, rows] = rng.normal(0, 0.3, (panels, RANK, LANES))
            own.rows[rows], effect.rows[rows] = min(style.category, 0.01) / 2, style.effect
            continue
        known = np.sqrt(counts / (counts + _WELL_KNOWN))
        own.rows[rows], effect.rows[rows] = style.category * known, style.effect * known
        if not k:
            table[:, rows] = (
                rng.normal(0, spread, (panels, len(known), LANES)) * known[:, None] ** 2
            )
            continue
        knots, slopes = slice(first, first + k), rng.normal(0, spread, lanes)
        (own.along[knots], effect.along[knots]), pace = _ranks(counts[:k], term.pinned), 1.0
        if style.highest and k > _CONTINUOUS:
            chosen = rng.random(lanes) < min(0.5, 1.5 / n_continuous)
            slopes += chosen * np.sign(slopes) * style.highest ** rng.random(lanes)
        elif style.highest:
            pace = 0.4  # leaves the fine columns room to find their pattern first
        table[:, knots] = slopes * own.along[knots, None]
        atoms = lesson.atoms[t][:k] * (np.arange(k) != term.pinned) * (style.atom > 0)
        own.rows[knots], effect.rows[knots] = pace * style.atom * atoms, style.effect * atoms
        own.curves[t] = pace * style.slope, pace * style.rise / math.sqrt(k) * (k > 2)
        if style.scatter and k > _CONTINUOUS:
            own.rows[knots] *= 0.01
            own.curves[t, 1] *= 0.1
        elif style.scatter:
            table[:, knots] += rng.normal(0, style.scatter, (panels, k, LANES)) * atoms[:, None]
        effect.curves[t] = style.trend, 0.3 * style.effect / math.sqrt(k)
    own = Rates(own.rows / math.tau, own.curves / math.tau, own.along)
    return Beginning((table / math.tau).astype("f4"), own, effect)


def _ranks(counts: np.ndarray, pinned: int) -> tuple[np.ndarray, ...]:
    """The knots' ranks; and their normal scores, which let a trend run on into the tails."""
    shares = (counts + 0.5) / (counts + 0.5).sum()
    ranks = np.cumsum(shares) - shares / 2
    return tuple(
        (own - own[pinned]) / max(math.sqrt(shares @ (own - shares @ own) ** 2), least)
        for own, least in ((ranks, 0.25), (special.ndtri(ranks), 0.8))
    )
