"""A network for later times or new entities.

Such rows are held out, and choose its terms, its members, their steps and its fades. It is then
trained again on all the rows, as the latest matter most.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block, concatenate, scramble
from streamrff.core.budget import portion
from streamrff.core.encoding import Encoding
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import DAYS_A_YEAR, ColumnTerm
from streamrff.methods.holdout import BACKTEST_ROWS, FITTED, HELD, Holdout
from streamrff.methods.method import Method
from streamrff.methods.ridge.backtests import run_backtest
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.learning.choice import knots_for, learnt_design
from streamrff.methods.ridge.learning.ensemble import Ensemble, train_ensemble
from streamrff.methods.ridge.learning.examples import TrainingData
from streamrff.methods.ridge.learning.fading import choose_fades, is_seasonal
from streamrff.methods.ridge.learning.recipes import RECIPES
from streamrff.methods.ridge.learning.survey import MOST_HELD, survey
from streamrff.methods.ridge.learning.terms import choose_terms, with_knots
from streamrff.methods.ridge.learning.training import train
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.noticing import date_columns
from streamrff.methods.sample import LargeSample, Workers

Terms = tuple[ColumnTerm, ...]

_FEWEST_FITTED, _FEWEST_HELD, _ROWS_PER_TERM = 150, 30, 20
# A timestamp's knots: in a year, and for its level where it has no season to tell from that.
_SEASON_KNOTS, _LEVEL_KNOTS = 24, 8
# A column is left out if this share of the held rows have a category that no fitted row has.
_UNSEEN = 0.8
# It is tried without if time, in this many stretches, explains one of these shares of its variance.
_STRETCHES, _DRIFTING = 16, (0.9, 0.5)
# That is within each value of a column with at most this many, such as a store, of the first few.
_MOST_VALUES, _MOST_PANELS = 2000, 8
# Terms are tried by these recipes, on this many rows, for this many steps.
_TRIAL_RECIPES, _TRIAL_ROWS, _TRIAL_STEPS = ("gentle", "ranked"), 2**15, 600
# Those that move with time go if they add this share to the error.
_HARM = 0.02


def learn_apart(
    method: Method,
    design: RidgeDesign,
    sample: LargeSample,
    encoding: Encoding,
    holdout: Holdout,
    loss: Loss,
    most_features: int,
    effort: float,
) -> RidgeDesign | None:
    """None where the sample is no good for learning."""
    workers, seed, dates = sample.workers, design.seed, date_columns(encoding)
    seen = survey(sample, BACKTEST_ROWS, encoding, design.coding, seed)
    if seen is None or len(seen.fitted.classes if design.coding else seen.rows.y.T) > LANES:
        return None
    every, raw = replace(seen.fitted, unseen=0.0), sample.some(BACKTEST_ROWS)
    raw = raw[np.argsort(scramble(raw.position, seed))]
    some = every(replace(raw, position=None))  # whose positions are then their places in raw
    roles = holdout(raw)[some.position]
    early, held = (some[np.flatnonzero(roles == role)] for role in (FITTED, HELD))
    rows, held = every.coded(seen.rows), held[:MOST_HELD]
    if len(early) < _FEWEST_FITTED or len(held) < _FEWEST_HELD or not np.ptp(early.y, axis=0).any():
        return None
    X = rows.X if len(rows) == seen.n_rows else np.vstack([rows.X, seen.extremes])
    terms = choose_terms(X, encoding, knots_for(seen.n_rows), seen.n_rows / len(rows))
    terms, suspects = tuple(t for t in terms if not _is_new(t, early, held)), []
    if time := next((key for key in holdout.keys if key.role == "time"), None):
        terms = _smooth_in_time(terms, X, dates)
        timed = some[:_TRIAL_ROWS]
        suspects = list(_suspects(terms, timed.X, time(raw)[timed.position], dates))
    if not terms or len(early) < _ROWS_PER_TERM * len(terms) or not np.ptp(rows.y, axis=0).all():
        return None

    def before(terms: Terms) -> Terms:
        """With knots that end where the fitted rows do."""
        return tuple(
            with_knots(t, early.X, t.column in dates) if t.kind == "number" else t for t in terms
        )

    both = concatenate([held, early])
    with portion(0.15):
        kept = _trial(
            before(terms), suspects, both[: len(held) + _TRIAL_ROWS], len(held), loss, workers, seed
        )
    terms, moving = (
        tuple(terms[t] for t in kept),
        {terms[t].column for own in suspects for t in own},
    )
    whole = sample, replace(every, holdout=holdout)
    data = TrainingData.of(both, before(terms), len(held), loss, workers, whole)
    with portion(0.55):
        found = train_ensemble(data, encoding.n_columns, most_features, workers, seed, effort)
    model = found.coef, found.intercept
    fades = choose_fades(found.features, *model, data.task, early, held, dates, workers)
    features = replace(found.features, fades=fades)
    design = learnt_design(design, found, features, data, every.classes, sample.n_rows)
    backtest = run_backtest(method, design, sample, encoding, holdout, moving | set(dates))

    whole_data = TrainingData.of(rows, terms, 0, loss, workers, (sample, every))
    with portion(0.85):
        final = _retrained(found, whole_data, whole_data.n_rows / data.n_rows, workers)
    start = replace(design.solver.start, coef=final.coef, intercept=final.intercept)
    return replace(
        design,
        features=_with_fades(final.features, features, whole_data, dates),
        solver=replace(design.solver, start=start),
        compares=False,
        backtest=backtest,
    )


def _is_new(term: ColumnTerm, early: Block, held: Block) -> bool:
    """Whether the held rows' categories are others, as are their ids."""
    if len(term.knots):
        return False
    codes = held.X[:, term.column]
    return bool(np.isin(codes, early.X[:, term.column], invert=True).mean() > _UNSEEN)


def _smooth_in_time(terms: Terms, X: np.ndarray, dates: Sequence[int]) -> Terms:
    """What happened on one day is no guide to later ones."""
    seasonal = {term.column for term in terms if term.kind == "season"}

    def smooth(term: ColumnTerm) -> ColumnTerm:
        if term.kind == "season":
            return with_knots(term, X, False, _SEASON_KNOTS)
        if term.kind == "number" and term.column in dates:
            years = math.ceil(np.ptp(term.knots) / DAYS_A_YEAR)
            return with_knots(term, X, True, years if term.column in seasonal else _LEVEL_KNOTS)
        return term

    return tuple(map(smooth, terms))


def _suspects(
    terms: Terms, X: np.ndarray, times: np.ndarray, dates: Sequence[int]
) -> Iterator[set[int]]:
    """Sets of terms that may only tell the time: columns that drift, and then the timestamps."""
    stretch = np.searchsorted(np.nanquantile(times, np.arange(1, _STRETCHES) / _STRETCHES), times)
    values = (np.unique(X[:, term.column], return_inverse=True)[1] for term in terms)
    panels = (codes for codes in values if codes.max() < min(_MOST_VALUES, len(X) / _STRETCHES))
    panels = [np.zeros(len(X), np.intp), *sorted(panels, key=np.max)[-_MOST_PANELS:]]
    numbers = {t: term for t, term in enumerate(terms) if term.kind == "number"}
    order = np.argsort(times, kind="stable")
    drift = {
        t: max(_explained(X[:, term.column], panel, stretch) for panel in panels)
        for t, term in numbers.items()
        if (np.diff(X[order, term.column]) < 0).mean() > 0
    }
    for low, high in zip(_DRIFTING, (np.inf, *_DRIFTING), strict=False):
        yield {
            t
            for t, share in drift.items()
            if low < share <= high and numbers[t].column not in dates
        }


def _explained(values: np.ndarray, panel: np.ndarray, stretch: np.ndarray) -> float:
    """The share of the variance within a panel's series that the stretches of time explain."""

    def centred(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return values - (np.bincount(codes, values) / np.bincount(codes).clip(1))[codes]

    within = centred(values := values - values.mean(dtype=np.float64), panel)
    if within @ within <= 1e-12 * (values @ values):
        return 0.0
    return 1 - float(np.square(centred(within, stretch)).sum() / (within @ within))


def _trial(
    terms: Terms,
    suspects: Sequence[set[int]],
    rows: Block,
    n_held: int,
    loss: Loss,
    workers: Workers,
    seed: int,
) -> list[int]:
    """The terms that stay: each set of suspects must earn its place in a short training."""
    recipes = [replace(RECIPES[name], steps=_TRIAL_STEPS, seed=seed) for name in _TRIAL_RECIPES]

    def errors(kept: list[int]) -> np.ndarray:
        """As it is, and without what all the held rows have in common, which is one draw."""
        data = TrainingData.of(rows, tuple(terms[t] for t in kept), n_held, loss, workers)
        with portion(1 / 3):
            scores = np.mean([member.scores for member in train(data, recipes, workers)], axis=0)
        residual, curvature = loss.slopes(scores, data.held.Y)
        shift = data.held.weight @ residual / (data.held.weight @ curvature)
        return np.array([data.task.error(own, data.held) for own in (scores, scores + shift)])

    kept, least = list(range(len(terms))), None
    for own in filter(None, suspects):
        if others := [t for t in kept if t not in own]:
            least, without = errors(kept) if least is None else least, errors(others)
            if (without < (1 - _HARM) * least).all():
                kept, least = others, without
    return kept


def _retrained(found: Ensemble, data: TrainingData, growth: float, workers: Workers) -> Ensemble:
    """Rates fall linearly, so a member that was best at p of its steps had p (2 - p) of the way."""
    recipes = [
        replace(
            one.recipe, steps=1 + int(one.recipe.steps * growth * one.progress * (2 - one.progress))
        )
        for one in found.members
    ]
    members = train(data, recipes, workers)
    return Ensemble.of(data.task, found.features.n_inputs, members, found.shares)


def _with_fades(
    features: PhaseMap, tested: PhaseMap, data: TrainingData, dates: Sequence[int]
) -> PhaseMap:
    """Those of the ``tested`` map, which has the same terms but for their knots."""
    fades = []
    for fade in tested.fades:
        counts, term = data.task.counts[fade.term], features.terms[fade.term]
        shares = counts / counts.sum() if len(fade.shares) else fade.shares
        fades.append(
            replace(fade, shares=shares, is_seasonal=is_seasonal(term, features.terms, dates))
        )
    return replace(features, fades=tuple(fades))
