"""A network for later times or new entities.

Such rows are held out, and choose its terms, its members, their steps and its guards. It is then
trained again on all the rows, as the latest matter most.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block, concatenate, scramble
from streamrff.core.budget import portion
from streamrff.core.encoding import Encoding
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import ColumnTerm
from streamrff.methods.holdout import BACKTEST_ROWS, FITTED, HELD, Holdout
from streamrff.methods.method import Method
from streamrff.methods.ridge.backtests import run_backtest
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.learning import forecast_terms
from streamrff.methods.ridge.learning.design import knots_for, learnt_design
from streamrff.methods.ridge.learning.ensemble import PANEL_FEATURES, Ensemble, train_ensemble
from streamrff.methods.ridge.learning.examples import TrainingSet
from streamrff.methods.ridge.learning.extrapolation import choose_guards, is_seasonal
from streamrff.methods.ridge.learning.forecast_terms import TRIAL_ROWS
from streamrff.methods.ridge.learning.hyperparameters import PRESETS
from streamrff.methods.ridge.learning.ids import MixedModel
from streamrff.methods.ridge.learning.robust_scale import with_scale
from streamrff.methods.ridge.learning.split import MOST_HELD, split_sample
from streamrff.methods.ridge.learning.terms import choose_terms, with_knots
from streamrff.methods.ridge.learning.training import train
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.solvers.newton import Newton
from streamrff.methods.sample import LargeSample, Workers

_FEWEST_FITTED, _FEWEST_HELD, _ROWS_PER_TERM = 150, 30, 20
# A column is left out if this share of the held rows have a category that no fitted row has.
_UNSEEN = 0.8
# A fallback's members and steps are chosen on this many rows, which keeps them narrow and few.
_FALLBACK_ROWS = 2**16
_NEARLY_A_YEAR = 330  # days
# Those of the presets that do not look for fine detail, which later or new rows seldom share.
# The first has only additive effects, and so cannot tell an entity or a day by several columns.
_PRESETS = (
    replace(PRESETS["gentle"], direct=0.0, readout=0.0, effect=0.04, trend=0.06),
    *(PRESETS[name] for name in ("gentle", "smooth", "ranked", "bent", "crossed")),
)
# Narrow members differ most where they have seen no rows, so this many are averaged. A member with
# this share more error than the best counts for 1 / e of it: on one period, and on entities.
_BAG, _BEHIND_LATER, _BEHIND_NEW = 6, 0.15, 0.02


def learn_blocked(
    method: Method,
    design: RidgeDesign,
    sample: LargeSample,
    encoding: Encoding,
    holdout: Holdout,
    loss: Loss,
    most_features: int,
    *,
    is_fallback: bool,
) -> RidgeDesign | None:
    """None where the sample is no good for learning."""
    workers, seed, dates = sample.workers, design.seed, date_columns(encoding)
    split = split_sample(sample, BACKTEST_ROWS, encoding, design.coding, seed)
    if split is None:
        return None
    every, raw = replace(split.fitted, unseen=0.0), sample.some(BACKTEST_ROWS)
    raw = raw[np.argsort(scramble(raw.position, seed))]
    some = every(replace(raw, position=None))  # whose positions are then their indices in raw
    roles = holdout(raw)[some.position]
    early, held = (some[np.flatnonzero(roles == role)] for role in (FITTED, HELD))
    rows, held = every.coded(split.rows), held[:MOST_HELD]
    if len(early) < _FEWEST_FITTED or len(held) < _FEWEST_HELD:
        return None
    X = rows.X if len(rows) == split.n_rows else np.vstack([rows.X, split.extremes])
    terms = choose_terms(X, encoding, knots_for(split.n_rows), split.n_rows / len(rows))
    terms, suspects = tuple(term for term in terms if not _is_new(term, early, held)), []
    if time := next((key for key in holdout.keys if key.role == "time"), None):
        times = time(raw)[some.position]
        terms = forecast_terms.smooth_in_time(terms, some.X, times, encoding)
        suspects = forecast_terms.drifting(terms, some.X[:TRIAL_ROWS], times[:TRIAL_ROWS], encoding)
    both, varies = concatenate([held, early]), np.ptp(rows.y, axis=0).all()
    if not (terms and varies) or len(early) < _ROWS_PER_TERM * len(terms) or len(rows.y.T) > LANES:
        return None

    loss, both = with_scale(loss, both, _within(terms, early, dates), len(held), workers, seed)
    with portion(0.15):
        trial = _within(terms, early, dates), both[: len(held) + TRIAL_ROWS], len(held)
        harmful = forecast_terms.harmful(suspects, *trial, loss, workers, seed)
    moving = {*dates, *(terms[t].column for own in suspects for t in own)}
    terms = tuple(term for t, term in enumerate(terms) if t not in harmful)
    whole = sample, replace(every, holdout=holdout)
    own, shards = (both[: len(held) + _FALLBACK_ROWS], None) if is_fallback else (both, whole)
    data = TrainingSet.of(own, _within(terms, early, dates), len(held), loss, workers, shards)
    with portion(0.05):
        judged = (
            forecast_terms.levelled(data, time(raw)[held.position], workers, seed) if time else data
        )
    with portion(0.55):
        sizes = encoding.n_columns, most_features
        found = train_ensemble(judged, *sizes, workers, seed, configs=_PRESETS)
    found = _bagged(found, data, most_features, _BEHIND_LATER if time else _BEHIND_NEW)
    tested = found.features, found.coef, found.intercept, data.task
    guards = choose_guards(*tested, early, held, dates, workers)
    features = replace(found.features, guards=guards)
    mixed = MixedModel.of(found, features, data.task, (sample.parts, whole[1]), held)
    effects = mixed.effects and replace(mixed.effects, final=None)  # which has the held rows
    learnt = mixed.ensemble, mixed.features, data, every.classes, sample.n_rows
    design = learnt_design(design, *learnt, effects=effects)
    backtest = run_backtest(method, design, sample, encoding, holdout, moving)

    whole_data = TrainingSet.of(rows, terms, 0, loss, workers, (sample, every))
    with portion(0.85):
        final = _retrained(found, whole_data, len(some) / len(early), workers)
    features = _with_guards(final.features, mixed.features, whole_data, dates)
    mixed = mixed.refitted(final, features, whole_data.task, (sample.parts, every))
    assert isinstance(design.solver, Newton)
    start = replace(design.solver.start, coef=mixed.ensemble.coef, intercept=final.intercept)
    solver = replace(design.solver, start=replace(start, base=mixed.effects))
    return replace(design, features=features, solver=solver, compares=False, backtest=backtest)


def _is_new(term: ColumnTerm, early: Block, held: Block) -> bool:
    """Whether the held rows' categories are others, as are their ids."""
    if len(term.knots):
        return False
    codes = held.X[:, term.column]
    return bool(np.isin(codes, early.X[:, term.column], invert=True).mean() > _UNSEEN)


def _within(terms: forecast_terms.Terms, rows: Block, dates: Sequence[int]) -> forecast_terms.Terms:
    """With knots that end where these rows do, so that the others test what lies beyond."""
    return tuple(
        with_knots(term, rows.X, term.column in dates) if term.kind == "number" else term
        for term in terms
    )


def _bagged(found: Ensemble, data: TrainingSet, most_features: int, behind: float) -> Ensemble:
    """Even shares, in which the better members come more than once. Held rows that err together
    are too few to set finer ones.
    """
    if any(member.config.replicas > 1 for member in found.members):
        return found
    tried = sorted((m for m in found.tried if m.config.replicas == 1), key=lambda m: m.error)
    shares = special.softmax([-m.error / (behind * tried[0].error or 1.0) for m in tried])
    count = min(_BAG, most_features // PANEL_FEATURES)
    members = [tried[i] for i in np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)]
    bag = Ensemble.of(data.task, found.features.n_inputs, members, np.full(count, 1 / count))
    return replace(bag, tried=found.tried)


def _retrained(found: Ensemble, data: TrainingSet, growth: float, workers: Workers) -> Ensemble:
    """Rates fall linearly, so a member that was best at p of its steps had p (2 - p) of the way."""
    configs = []
    for i, member in enumerate(found.members):
        config, way = member.config, member.progress * (2 - member.progress)
        steps = math.ceil(growth * way * config.steps) or 1
        configs.append(replace(config, steps=steps, seed=config.seed + i * len(found.tried)))
    members = train(data, configs, workers)
    return Ensemble.of(data.task, found.features.n_inputs, members, found.shares)


def _with_guards(
    features: PhaseMap, tested: PhaseMap, data: TrainingSet, dates: Sequence[int]
) -> PhaseMap:
    """Those of the ``tested`` map, which has the same terms but for their knots."""
    guards = []
    for guard in tested.guards:
        counts, term = data.task.counts[guard.term], features.terms[guard.term]
        shares = counts / counts.sum() if len(guard.shares) else guard.shares
        # Less than a year must have shown that it pays to lean to the nearest season.
        leans = is_seasonal(term, features.terms, dates)
        leans = leans and (guard.is_seasonal or np.ptp(term.knots) > _NEARLY_A_YEAR)
        guards.append(replace(guard, shares=shares, is_seasonal=bool(leans)))
    return replace(features, guards=tuple(guards))
