"""The terms of a forecast: none that only tells one day from another, or that drifts to harm."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamrff.core import budget
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.maps.terms import DAYS_A_YEAR, ColumnTerm
from streamrff.methods.ridge.detection import date_columns, day_column
from streamrff.methods.ridge.learning.examples import TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import PRESETS
from streamrff.methods.ridge.learning.terms import with_knots
from streamrff.methods.ridge.learning.training import member_scores, train
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.sample import Workers

Terms = tuple[ColumnTerm, ...]

# A timestamp's knots: in a year, and for its level where it has no season to tell from that.
_SEASON_KNOTS, _LEVEL_KNOTS = 24, 8
# Beside a season, closer knots for the level would take up a part of it.
_YEARS_A_KNOT = 2
# A column drifts, or may, if time in this many stretches explains these shares of its variance.
_STRETCHES, _DRIFTING = 16, (0.9, 0.5)
# That is within each value of another, such as a store: those with the most, up to these bounds.
_MOST_VALUES, _MOST_PANELS = 2000, 8
# Such columns are tried by these presets, on this many rows, for this many steps.
_PRESETS, TRIAL_ROWS, _STEPS = ("smooth", "ranked"), 2**15, 400
# They go if they add this share to the error.
_HARM = 0.02


def smooth_in_time(terms: Terms, X: np.ndarray, times: np.ndarray, encoding: Encoding) -> Terms:
    """What happened on one day is no guide to later ones."""
    seasonal, dates = {t.column for t in terms if t.kind == "season"}, date_columns(encoding)

    def smooth(term: ColumnTerm) -> ColumnTerm:
        if term.kind == "season":
            return with_knots(term, X, False, _SEASON_KNOTS)
        if term.kind == "number" and term.column in dates:
            few = max(2, math.ceil(np.ptp(term.knots) / (_YEARS_A_KNOT * DAYS_A_YEAR)))
            return with_knots(term, X, True, few if term.column in seasonal else _LEVEL_KNOTS)
        return term

    day = day_column(X[np.argsort(times, kind="stable")], encoding)
    return tuple(smooth(term) for term in terms if term.column != day)


def drifting(terms: Terms, X: np.ndarray, times: np.ndarray, encoding: Encoding) -> list[set[int]]:
    """The terms that move with time, the closest first. A column that never falls is a clock: it
    carries the level, and its guard decides what becomes of that.
    """
    stretch = np.searchsorted(np.nanquantile(times, np.arange(1, _STRETCHES) / _STRETCHES), times)
    values = (np.unique(X[:, term.column], return_inverse=True)[1] for term in terms)
    panels = [codes for codes in values if codes.max() < min(_MOST_VALUES, len(X) / _STRETCHES)]
    panels = [np.zeros(len(X), np.intp), *sorted(panels, key=np.max)[-_MOST_PANELS:]]
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    dates, shares, brief = date_columns(encoding), {}, set()
    for t, term in enumerate(terms):
        column = X[:, term.column]
        if term.kind == "season" and np.ptp(column) < 2 * DAYS_A_YEAR:
            brief.add(t)  # it has hardly come round again, so it may stand in for a trend
        elif (
            term.kind == "number" and term.column not in dates and np.diff(column[order]).min() < 0
        ):
            shares[t] = max(_explained(column, panel, stretch) for panel in panels)
    bounds = zip(_DRIFTING, (np.inf, *_DRIFTING), strict=False)
    return [*({t for t, own in shares.items() if low < own <= high} for low, high in bounds), brief]


def _explained(values: np.ndarray, panel: np.ndarray, stretch: np.ndarray) -> float:
    """The share of the variance within a panel's series that the stretches of time explain."""

    def centred(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return values - (np.bincount(codes, values) / np.bincount(codes).clip(1))[codes]

    within = centred(values := values - values.mean(dtype=np.float64), panel)
    if within @ within <= 1e-12 * (values @ values):
        return 0.0
    return 1 - float(np.square(centred(within, stretch)).sum() / (within @ within))


def harmful(
    suspects: Sequence[set[int]],
    terms: Terms,
    rows: Block,
    n_held: int,
    loss: Loss,
    workers: Workers,
    seed: int,
) -> set[int]:
    """The suspects without which a short training does better on the first, later rows."""
    configs = [replace(PRESETS[name], steps=_STEPS, seed=seed) for name in _PRESETS]

    def errors(without: set[int]) -> np.ndarray:
        """As it is, and less what all the held rows have in common, which is but one draw."""
        own = tuple(term for t, term in enumerate(terms) if t not in without)
        data = TrainingSet.of(rows, own, n_held, loss, workers)
        with budget.portion(1 / 3):
            scores = np.mean([member.scores for member in train(data, configs, workers)], axis=0)
        residual, curvature = data.task.objective.slopes(scores, data.held.Y)
        shift = data.held.weight @ residual / (data.held.weight @ curvature)
        return np.array([data.task.error(each, data.held) for each in (scores, scores + shift)])

    found, least = set[int](), None
    for own in suspects:
        if own and len(found | own) < len(terms):
            least, without = errors(found) if least is None else least, errors(found | own)
            if (without < (1 - _HARM) * least).all():
                found, least = found | own, without
    return found


def levelled(data: TrainingSet, times: np.ndarray, workers: Workers, seed: int) -> TrainingSet:
    """With held targets at the level that the fitted rows end on.

    Training sees no trend beyond the last knot. It would stop wherever it overshot there, and
    favour a member that bends the season into a ramp. ``times`` are the held rows'.
    """
    task, held = data.task, data.held
    if task.loss.is_for_classes or task.loss.is_robust:
        return data
    config = replace(PRESETS[_PRESETS[0]], steps=_STEPS, seed=seed)
    (member,) = train(replace(data, held=held[:0], fresh=()), [config], workers)
    expected = task.objective.expected(member_scores(task, config, member.parameters, held))
    basis, root = np.vander((times - times.mean()) / (times.std() or 1.0), 2), held.weight**0.5
    ramp = basis @ np.linalg.lstsq(basis * root[:, None], (held.Y - expected) * root[:, None])[0]
    level = np.average(expected, axis=0, weights=held.weight)
    Y = held.Y - ramp if not task.loss.has_link else held.Y / (1 + ramp / level).clip(0.1)
    return replace(data, held=replace(held, Y=Y.astype(np.float32)))
