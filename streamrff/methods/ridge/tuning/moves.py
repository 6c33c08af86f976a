"""The changes that the search tries. Each returns the better of the old and the new candidate."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamrff.core.kernels import Laplacian, Linear, Matern, Radial
from streamrff.core.scaling import Scaling, weighted_quantiles
from streamrff.methods.ridge.tuning import metric as metrics
from streamrff.methods.ridge.tuning.metric import Gradients, Metric, column_metric, full_metric
from streamrff.methods.ridge.tuning.recipe import Part, Recipe
from streamrff.methods.ridge.tuning.search import Candidate, Search, Step
from streamrff.methods.ridge.tuning.trial import linear_residuals

# The most coordinates that a full metric, or a linear term, is learnt in.
MOST_COORDINATES = 192
# On images, frequencies within about this many principal components do best.
_COMPONENTS = 100
# With fewer columns than this, the gradients find the useful ones without screening.
_SCREEN_FROM = 12
_METRIC_ROUNDS = 8
# A fitted parameter flatters the error by about 2 / rows of it (Akaike); this has a margin.
_CHARGE, _ROWS_PER_PARAMETER = 3.0, 25
# A further term has to cut the error by this share: small gains vanish with more features.
NEW_TERM_MARGIN = 0.02
# A linear term is tried if it explains this share of the variance alone.
_LINEAR_SHARE = 0.5
# A linear term that nobody asked for levels off this many times further out than the pilot goes,
# so that a few wild rows cannot set its slope.
_LINEAR_REACH = 10.0
# A tail is long if its last percentile lies this many spreads out. A Gaussian's is at 2.3.
_LONG_TAIL = 3.2
# A column is skewed if one tail is this many times the other. Its logarithm then holds from the
# median down to this many times closer to the short end.
_SKEWED, _LOG_RANGE = 3.0, 10.0
# Rows that a warp's centre and spread are measured on, and the quantiles that it looks at.
_WARP_ROWS, _WARP_LEVELS = 2048, (0.001, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999)


def try_fewer_columns(search: Search, start: Candidate, best: Candidate, pca: bool) -> Candidate:
    """Among many columns, try the principal components, and those that matter on their own.

    Each begins from ``start`` and must beat ``best``, which has had its column scales learnt: a
    column that acts only with others fails the screen, but the gradients find it.
    """
    recipe, fold = start.recipe, search.fold
    metric, U = recipe.parts[0].metric, search.scaled(recipe.scaling)
    if metric.size < _SCREEN_FROM or not recipe.parts[0].free:
        return best
    fitted = slice(fold.n_held, len(fold.Y))
    if pca and min(metric.size, fold.n_fitted) > MOST_COORDINATES:
        axes = metrics.principal_metric(metric, U[fitted], _COMPONENTS, search.seed)
        other = search.scan_bandwidth(search.with_metric(recipe, 0, axes), 0)
        best = search.choose("principal components", best, other)
    Y = fold.Y[fitted]
    if recipe.linear:
        trends = search.coordinates(recipe)[fitted, sum(p.metric.size for p in recipe.parts) :]
        Y = linear_residuals(trends, Y, fold.weight[fitted])
    screened = metrics.screened_metric(metric, U[fitted], Y, fold.weight[fitted], _COMPONENTS)
    if screened is not None:
        other = search.scan_bandwidth(search.with_metric(recipe, 0, screened), 0)
        if other.trial.error < 2 * best.trial.error:
            other = _relearnt(search, other, 0, screened)
        best = search.choose("screened columns", best, other)
    return best


def with_linear_term(search: Search, recipe: Recipe) -> Candidate | None:
    """The recipe with a linear term, if that alone explains much. The rest may then be narrower."""
    fold = search.fold
    U = search.scaled(recipe.scaling)[: len(fold.Y)]
    columns = np.flatnonzero(np.ptp(U, axis=0) > 0)
    if not 0 < len(columns) <= MOST_COORDINATES:
        return None
    left = linear_residuals(U[:, columns], fold.Y, fold.weight)
    if (fold.weight @ left**2).sum() > (1 - _LINEAR_SHARE) * fold.weight.sum():
        return None
    variance = 1 / float(U[:, columns].var(axis=0, dtype=np.float64).sum())
    linear = Linear(None if len(columns) == U.shape[1] else tuple(columns.tolist()), variance)
    reach = _LINEAR_REACH * math.sqrt(variance) * float(np.abs(U).max())
    return search.fit_bandwidth(replace(recipe, linear=(linear,), linear_reach=reach), 0)


def try_warp(search: Search, best: Candidate, allowed: np.ndarray, everywhere: bool) -> Candidate:
    """Pass the long-tailed columns, or all of them, through asinh((x - center) / scale).

    About the median this draws in both tails. From the short end of a skewed column, with a small
    scale, it is a logarithm.
    """
    recipe, old = best.recipe, best.recipe.scaling
    rows = slice(min(len(search.fold.Y), _WARP_ROWS))
    X, weight = search.X[search.rows[rows]], search.fold.weight[rows].astype(np.float64)
    levels = np.zeros((len(_WARP_LEVELS), len(allowed)))
    levels[:, allowed] = weighted_quantiles(X[:, allowed], weight, _WARP_LEVELS)
    bottom, lowest, low, median, high, highest, top = levels
    spread = (high - low) / 1.349  # a Gaussian's standard deviation
    done = np.zeros_like(allowed) if old.warp is None else old.warp
    warp = allowed & ~done & (spread > 1e-6 * old.scale)
    above, below = highest - median, median - lowest
    if not everywhere:
        warp &= np.maximum(above, below) > _LONG_TAIL * spread
    if not warp.any():
        return best

    options = {f"warp of {'all' if everywhere else 'long-tailed'} columns": (median, spread)}
    skewed = warp & (np.maximum(above, below) > _SKEWED * np.minimum(above, below))
    if skewed.any() and not everywhere:
        end = np.where(skewed, np.where(above > below, bottom, top), median)
        small = np.maximum(np.abs(median - end), spread / _LOG_RANGE) / _LOG_RANGE
        options["logarithm of skewed columns"] = end, np.where(skewed, small, spread)
    for name, (center, scale) in options.items():
        center, scale = np.where(warp, center, old.center), np.where(warp, scale, old.scale)
        warped = replace(recipe, scaling=Scaling(center, scale, warp | done))
        for index, part in enumerate(recipe.parts):
            if part.free:
                warped = search.with_metric(warped, index, part.metric)
        other = search.run(warped)
        # Long tails inflate the radius, so the old bandwidth can hide the gain of drawing them in.
        if not everywhere or other.trial.risk < 0.95 * best.trial.risk:
            other = search.fit_bandwidth(other, [p.free for p in recipe.parts].index(True))
        best = search.choose(name, best, other)
    return best


def try_metric(search: Search, best: Candidate, index: int, full: bool) -> Candidate:
    metric = best.recipe.parts[index].metric
    if metric.size < 2 or (metric.size > MOST_COORDINATES if full else not metric.diagonal):
        return best
    other = _stretched(search, best, index, full_metric if full else column_metric)
    name = "learnt metric" if full else "column scales"
    # Few held-out rows seldom prove a gain. All the rows can, if charged for each parameter.
    charge = _CHARGE * _few_parameters(search, metric, full) / len(search.fold.Y)
    proved = charge and other.trial.risk < (0.99 - charge) * best.trial.risk
    if proved and other.trial.error < best.trial.error:
        search.steps.append(Step(name, other.trial.error, True))
        return other
    return search.choose(name, best, other)


def try_metric_again(search: Search, best: Candidate) -> Candidate:
    """The search's small fits can miss a gain that shows with more features and rows."""
    first = best.recipe.parts[0]
    untried = first.free and first.metric.diagonal and isinstance(first.shape, Radial)
    return try_metric(search, best, 0, full=True) if untried else best


def _few_parameters(search: Search, metric: Metric, full: bool) -> int:
    """How many numbers the metric has, if they are too few to overfit the rows; else 0."""
    count = len(metric.columns) * (metric.size + 1) // 2 if full else metric.size
    return count if _ROWS_PER_PARAMETER * count <= search.fold.n_fitted else 0


def try_pruning(search: Search, best: Candidate, index: int) -> Candidate:
    """Gradients shrink a useless column but never to nothing, so try doing without it."""
    metric = best.recipe.parts[index].metric
    pruned = metrics.pruned_metric(metric)
    if pruned is None or (not metric.diagonal and len(metric.columns) > MOST_COORDINATES):
        return best
    other = search.run(search.with_metric(best.recipe, index, pruned))
    if other.trial.error < best.trial.error or not metric.diagonal:
        other = _relearnt(search, other, index, metric)
    return search.choose("dropped columns", best, other)


def try_restoring(search: Search, best: Candidate, index: int, allowed: np.ndarray) -> Candidate:
    """A weak column can be dropped while the fit is poor, and stand out once it is good."""
    recipe, fold = best.recipe, search.fold
    metric = recipe.parts[index].metric
    if len(metric.columns) >= min(len(allowed), MOST_COORDINATES):
        return best
    rows = slice(fold.n_held, len(fold.Y))
    Z = search.features(recipe)(search.coordinates(recipe)[rows], fold.Y.dtype)
    residual = (fold.Y[rows] - (Z - best.trial.mean) @ best.trial.coef) * fold.weight[rows, None]
    phasors, U = Z[:, : search.n_features], search.scaled(recipe.scaling)[rows]
    restored = metrics.restored_metric(metric, U, phasors, residual[:, -3:], allowed)
    if restored is None:
        return best
    other = search.run(search.with_metric(recipe, index, restored))
    return search.choose("restored columns", best, _relearnt(search, other, index, metric))


def _relearnt(search: Search, start: Candidate, index: int, like: Metric) -> Candidate:
    """``start``, or with a learnt metric of the same form as ``like`` if that is better."""
    again = _stretched(search, start, index, column_metric if like.diagonal else full_metric)
    return min(start, again, key=lambda candidate: candidate.trial.error)


def _stretched(
    search: Search, start: Candidate, index: int, update: Callable[..., Metric]
) -> Candidate:
    """Stretch the directions along which the fit changes, refit, and repeat while that helps."""
    pooled = _few_parameters(search, start.recipe.parts[index].metric, update is full_metric)

    def loss(candidate: Candidate) -> float:
        return max(candidate.trial.risk if pooled else candidate.trial.error, 1e-300)

    leader, power = start, 0.5
    for _ in range(_METRIC_ROUNDS):
        metric = update(leader.recipe.parts[index].metric, _gradients(search, leader, index), power)
        other = search.run(search.with_metric(leader.recipe, index, metric))
        if loss(other) < 0.9 * loss(leader) or leader is start:
            other = search.fit_bandwidth(other, index)
        gain = 1 - loss(other) / loss(leader)
        if gain > 0:
            leader = other
        if gain < 0.01:
            if power < 0.5 or leader is not start:
                break
            power = 0.25  # the full stretch overshot
    return other if leader is start else leader


def try_laplacian(search: Search, best: Candidate) -> Candidate:
    """A kernel that is rough along each column, as steps and kinks are."""
    part = best.recipe.parts[0]
    if not part.metric.diagonal or part.metric.size < 2:
        return best
    width = 2 * part.bandwidth * math.sqrt(part.metric.size)  # L1 distances are longer
    other = search.run(best.recipe.with_part(0, shape=Laplacian(1.0), bandwidth=width))
    if other.trial.risk < 1.1 * best.trial.risk:
        other = search.fit_bandwidth(other, 0)
    return search.choose("Laplacian", best, other)


def try_short_range_term(search: Search, best: Candidate) -> Candidate:
    """Add fine detail in the two columns that matter most, as place does for prices."""
    main = best.recipe.parts[0]
    if not 2 < len(main.metric.columns) <= MOST_COORDINATES:
        return best
    columns = np.sort(main.metric.columns[np.argsort(-main.metric.scales, kind="stable")[:2]])
    metric = search.normalised(Metric(columns, np.ones(2)), best.recipe.scaling)
    detail = Part(Matern(1.0, 0.5, variance=0.03), metric, 0.05, free=True)
    other = search.run(replace(best.recipe, parts=(main, detail)))
    if other.trial.risk < 1.05 * best.trial.risk:
        other = search.fit_bandwidth(search.fit_bandwidth(other, 1), 0)
    return search.choose("short-range term", best, other, NEW_TERM_MARGIN)


def try_box(search: Search, best: Candidate) -> Candidate:
    """Spread the frequencies flat, as ridge leverage does. The search keeps the better sampling."""
    search.sampling, curve = "box", search.curve
    other = search.run(best.recipe)
    if any(part.free for part in best.recipe.parts):
        other = search.descend(other, best.recipe.narrowed)
    kept = other.trial.risk < (1 - NEW_TERM_MARGIN) * best.trial.risk
    search.steps.append(Step("box sampling", other.trial.error, kept))
    if not kept:
        search.sampling, search.curve = "auto", curve
    return other if kept else best


def try_balance(search: Search, best: Candidate, index: int) -> Candidate:
    """Weigh one term of a sum against the others."""
    leader = best
    for factor in (0.1, 10.0):
        for _ in range(3):
            shape = leader.recipe.parts[index].shape
            shape = shape.changed(variance=shape.variance * factor)
            other = search.run(leader.recipe.with_part(index, shape=shape))
            if other.trial.risk >= 0.999 * leader.trial.risk:
                break
            leader = other
        if leader is not best:
            search.steps.append(Step("weights of the terms", leader.trial.error, True))
            break
    return leader


def _gradients(search: Search, candidate: Candidate, index: int) -> Gradients:
    features, trial = search.features(candidate.recipe), candidate.trial
    rows, columns = candidate.recipe.spans(search.n_features)[index]
    own = np.arange(rows.start, rows.stop)
    own = np.concatenate([own, own + len(features.amplitudes)])
    if len(trial.gram):
        gram = trial.gram[np.ix_(own, own)]
        gram += np.tril(gram, -1).T + search.fold.n_fitted * np.outer(*[trial.mean[own]] * 2)
    else:
        Z = features(search.coordinates(candidate.recipe), trial.coef.dtype)[:, own]
        gram = Z.T @ Z
    return Gradients.of(features.frequencies[rows, columns], trial.coef[own], gram)
