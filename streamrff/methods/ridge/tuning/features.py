"""From a pilot to the feature map of a kernel ridge model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.budget import seconds_left
from streamrff.core.kernels import Kernel, Linear, Stationary
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling
from streamrff.methods.ridge.tuning import holdout, moves
from streamrff.methods.ridge.tuning.frequencies import learn_frequencies
from streamrff.methods.ridge.tuning.metric import Metric
from streamrff.methods.ridge.tuning.recipe import Part, Recipe
from streamrff.methods.ridge.tuning.search import Candidate, Search, Step
from streamrff.methods.ridge.tuning.trial import Trial

# The search's fits: a Gram matrix of this size takes a few hundredths of a second.
_SEARCH_FEATURES, _ROWS_PER_FEATURE = 512, 12
# Frequencies are learnt in independent blocks of this many features, on the whole pilot.
_BLOCK_FEATURES = 1024
# The pilot has little left to teach further blocks than these, so the rest are only drawn.
_MOST_LEARNT = 8192
# With fewer rows than this to fit, only the bandwidth is chosen.
_FEWEST_TO_SEARCH = 120
# Values of the pilot that tuning works on at most: 64 MB in float32.
_MOST_VALUES = 2**24
_EPOCHS = 20
# Adam's steps, in inverse bandwidths. Noisy targets want the first, clean ones the last.
_RATES = (0.02, 0.05, 0.15, 0.4)
# Where learning cuts the error to this share, it is far from overfitting, and goes on for longer.
_CLEAN, _CLEAN_EPOCHS = 0.6, 45
# The box sampler can win where there are frequencies enough to fill it.
_BOX_COLUMNS = 3
# n_features="auto" stops when doubling would cut the squared error by less than this share.
_WORTH_DOUBLING = 0.02


@record
class Tuning:
    """What was chosen from the pilot, and the evidence for it."""

    kernel: Kernel  # on the scaled columns, before any rotation or learnt frequencies
    bandwidth: float | np.ndarray  # of the first stationary term; one overall figure if learnt
    steps: tuple[Step, ...] = ()
    bandwidths: np.ndarray | None = None  # the last ones tried
    errors: np.ndarray | None = None  # theirs, as shares of the targets' variance
    warped: tuple[int, ...] = ()  # columns passed through asinh
    learnt_metric: bool = False
    learnt_frequencies: bool = False
    alpha: float | None = None  # the penalty that suited the pilot
    float32_limited: bool = False  # it was as small as float32 allows, and smaller looked better
    unseen_below: float = 1.0  # rows with hashes below this shaped no feature
    # Predictions stay near the targets' range. Validation can favour a kernel that needs a tiny
    # penalty, and then swings wildly where there are no rows. A kernel that was given, or one with
    # a trend, is left as it is.
    is_bounded: bool = False

    @property
    def is_searched(self) -> bool:
        """The pilot's targets chose the kernel."""
        return self.bandwidths is not None

    def __str__(self) -> str:
        chosen = [step.name for step in self.steps if step.kept and step.name != "bandwidth"]
        if "learnt phases" in chosen:
            return "learnt phases, from a wide Gaussian kernel"
        names = " + ".join(type(term).__name__ for term in self.kernel.parts)
        one_width = np.ndim(self.bandwidth) == 0 and np.isfinite(self.bandwidth)
        width = f", bandwidth {self.bandwidth:.3g}" if one_width else ""
        return f"{names} kernel{width}" + (f"; chose {', '.join(chosen)}" if chosen else "")


@dataclass(frozen=True)
class Request:
    """The user's settings, as far as they bear on the design."""

    kernel: Kernel
    any_shape: bool  # the kernel was "auto"
    n_features: int | None  # None to choose, up to most_features
    sampling: str
    alpha: float | None
    standardize: bool
    intercept: bool
    solver: str = "auto"
    tolerance: float | None = None
    most_features: int = 0
    needs_alpha: bool = False  # for the solver, or to choose the precision


def choose_features(
    pilot: Pilot, Y: np.ndarray, scaling: Scaling, request: Request, seed: int
) -> tuple[FourierMap, Tuning]:
    """Draw the features, after tuning whatever the request leaves open."""
    rng, kernel, d = np.random.default_rng(seed), request.kernel, pilot.X.shape[1]
    terms = [term.located(d, pilot.names) for term in kernel.parts if isinstance(term, Stationary)]
    sampling, size, alpha = request.sampling, request.n_features, request.alpha
    try_box = sampling == "auto" and d <= _BOX_COLUMNS
    wants_alpha = alpha is None and (request.needs_alpha or sampling == "leverage")
    if not terms or not (kernel.needs_bandwidth or size is None or wants_alpha or try_box):
        drawn = draw_features(kernel, scaling, size or 2, sampling, rng, pilot=pilot, alpha=alpha)
        return drawn, Tuning(kernel, given_bandwidth(terms))

    most_rows = max(1000, min(_MOST_VALUES, pilot.memory // 32) // d)
    distance = holdout.row_distances(pilot)
    rows, fold, unseen_below = holdout.split_pilot(pilot, Y, distance, seed, most_rows)
    search = Search(pilot.X, rows, fold, pilot.n_rows, len(kernel.parts), request.intercept, seed)
    recipe, n_fitted = _first_recipe(search, scaling, terms, kernel, pilot), search.whole.n_fitted
    if n_fitted < 3 or not search.whole.Y.any():  # nothing to validate on
        drawn = _draw(recipe, size or 128, sampling, rng, pilot, alpha)
        return drawn, _report(recipe, terms, search, None, 1.0)

    if kernel.needs_bandwidth:
        final = size or 2048
        quick = max(final // 4 * 2, min(final, 128))
        small = min(_SEARCH_FEATURES, quick, max(128, n_fitted // 4 * 2))
        search.resize(small, final, _ROWS_PER_FEATURE * max(small, 256))
        tame = distance.max() <= holdout.WILD
        recipe = _search(search, recipe, request, pilot.indicators, tame).recipe
    if size is None:
        size = _enough_features(search, recipe, request.most_features)

    search.resize(min(size, _BLOCK_FEATURES, 8 * n_fitted), size)
    best, learnt = search.run(recipe), None
    if kernel.needs_bandwidth:
        best = search.descend(best, recipe.narrowed)
    if try_box:
        best = moves.try_box(search, best)
        sampling = search.sampling
    ample = n_fitted > (1 - holdout.HELD_SHARE) * holdout.SMALL_ROWS
    if kernel.needs_bandwidth and ample and sampling != "hadamard" and seconds_left():
        best, learnt = _learn(
            search, moves.try_metric_again(search, best), size, sampling, rng, pilot
        )
    found = best.trial.alpha * pilot.total_weight / pilot.n_rows
    if learnt is None:
        drawn = _draw(best.recipe, size, sampling, rng, pilot, found if alpha is None else alpha)
    else:
        drawn = best.recipe.pull_back(learnt)
    report = _report(best.recipe, terms, search, best.trial, unseen_below)
    return drawn, replace(report, alpha=found, learnt_frequencies=learnt is not None)


def _first_recipe(
    search: Search, scaling: Scaling, terms: list[Stationary], kernel: Kernel, pilot: Pilot
) -> Recipe:
    d, parts = pilot.X.shape[1], []
    for term in terms:
        columns, free = term.indices(d), term.needs_bandwidth
        if free:
            varying = columns[np.ptp(search.scaled(scaling), axis=0)[columns] > 0]
            columns = varying if len(varying) and pilot.complete else columns
            metric = search.normalised(Metric(columns, np.ones(len(columns))), scaling)
        else:
            metric = Metric(columns, 1 / term.bandwidths(len(columns)))
        parts.append(Part(term.changed(bandwidth=1.0, columns=None), metric, 1.0, free))
    linear = [term.located(d, pilot.names) for term in kernel.parts if isinstance(term, Linear)]
    return Recipe(scaling, tuple(parts), tuple(linear))


def _search(
    search: Search, recipe: Recipe, request: Request, indicators: np.ndarray, tame: bool
) -> Candidate:
    free = [index for index, part in enumerate(recipe.parts) if part.free]
    for index in free[::-1] + free[1:]:  # a sum's first term is fitted between rounds of the rest
        best = search.scan_bandwidth(recipe, index)
        recipe = best.recipe
    search.steps.append(Step("bandwidth", best.trial.error, True))
    if search.fold.n_fitted < _FEWEST_TO_SEARCH or not seconds_left():
        return best

    rotate = request.sampling != "hadamard"  # the fast transform takes column scales only
    many_numbers = int((~indicators).sum()) > moves.MOST_COORDINATES  # as images have
    warpable = ~indicators & request.standardize
    for term in recipe.linear:
        warpable[term.indices(len(warpable))] = False
    for part in recipe.parts:
        warpable[part.metric.columns] &= part.free

    def choose_columns(start: Candidate) -> Candidate:
        found = start = moves.try_warp(search, start, warpable, everywhere=False)
        for index in free:
            found = moves.try_metric(search, found, index, full=False)
        return moves.try_fewer_columns(search, start, found, rotate and many_numbers)

    # A linear term frees the kernel to ignore columns, so it is judged after those are chosen.
    trended = moves.with_linear_term(search, best.recipe) if request.any_shape and tame else None
    best, plain_steps = choose_columns(best), search.steps
    if trended is not None:
        search.steps = [plain_steps[0], Step("linear term", trended.trial.error, True)]
        trended = choose_columns(trended)
        if trended.trial.beats(best.trial, moves.NEW_TERM_MARGIN):
            best = trended
        else:
            search.steps = [*plain_steps, Step("linear term", trended.trial.error, False)]
    if not seconds_left():
        return best
    best = moves.try_pruning(search, best, free[0])
    if request.any_shape and rotate:
        best = moves.try_laplacian(search, best)
    if rotate:
        best = moves.try_metric(search, best, free[0], full=True)
        if not best.recipe.parts[free[0]].metric.diagonal:
            best = moves.try_pruning(search, best, free[0])
    best = moves.try_restoring(search, best, free[0], recipe.parts[free[0]].metric.columns)
    best = moves.try_warp(search, best, warpable, everywhere=True)
    if request.any_shape and search.n_features >= 128:
        best = moves.try_short_range_term(search, best)
    for index, part in enumerate(best.recipe.parts[1:], start=1):
        if part.free:
            best = search.fit_bandwidth(moves.try_balance(search, best, index), index)
    return best


def _learn(
    search: Search,
    drawn: Candidate,
    n_features: int,
    sampling: str,
    rng: np.random.Generator,
    pilot: Pilot,
) -> tuple[Candidate, FourierMap | None]:
    """Learn one block of frequencies, and if that shows a gain, as many more as are needed."""
    recipe = drawn.recipe
    if recipe.parts[0].metric.size > moves.MOST_COORDINATES:
        return drawn, None
    V, alpha = search.coordinates(recipe), drawn.trial.alpha * pilot.total_weight / pilot.n_rows
    movable = np.zeros(V.shape[1], bool)
    for part, (_, columns) in zip(recipe.parts, recipe.spans(n_features), strict=True):
        movable[columns] = part.free

    def block(size: int, rate: float, epochs: int) -> FourierMap:
        start = recipe.draw(size, sampling, rng, pilot, alpha)
        return learn_frequencies(start, V, search.fold, rate * movable, epochs, rng)

    tried: dict[tuple[float, int], tuple[Candidate, FourierMap]] = {}

    def error(rate: float, epochs: int = _EPOCHS) -> float:
        if (rate, epochs) not in tried:
            features = block(search.n_features, rate, epochs)
            tried[rate, epochs] = search.run(recipe, features), features
        return tried[rate, epochs][0].trial.error

    gentle, usual, brisk, fast = _RATES
    if error(usual) < _CLEAN * drawn.trial.error:
        if error(brisk, _CLEAN_EPOCHS) < _CLEAN * error(usual):
            error(fast, _CLEAN_EPOCHS)
    elif error(usual) > 0.97 * drawn.trial.error:
        error(gentle)
    elif error(brisk) < 0.97 * error(usual):
        error(fast)
    schedule = min(tried, key=lambda key: error(*key))
    best, first = tried[schedule]
    if search.choose("learnt frequencies", drawn, best) is drawn:
        return drawn, None

    n_learnt = n_features if n_features < _MOST_LEARNT + _BLOCK_FEATURES else _MOST_LEARNT
    left = (n_learnt - search.n_features) // 2
    if 0 < left < len(recipe.parts):  # too few for a block of their own
        return best, block(n_features, *schedule)
    n_blocks = -(-2 * left // search.n_features)
    blocks = [first, *(block(2 * ((left + i) // n_blocks), *schedule) for i in range(n_blocks))]
    if n_features > n_learnt:
        blocks.append(recipe.draw(n_features - n_learnt, sampling, rng, pilot, alpha))
    shares = [math.sqrt(2 * len(one.amplitudes) / n_features) for one in blocks]
    amplitudes = np.concatenate([s * one.amplitudes for s, one in zip(shares, blocks, strict=True)])
    frequencies = np.concatenate([one.frequencies for one in blocks])
    return best, replace(first, frequencies=frequencies, amplitudes=amplitudes)


def _enough_features(search: Search, recipe: Recipe, most: int) -> int:
    """The first count within reach of the best error, following the trend past the last tried.

    It is doubled if the statistical dimension there is over half of it.
    """
    counts, trials = [2**power for power in range(6, 12)], []
    for count in counts:
        search.resize(count, count)
        trials.append(search.run(recipe).trial)
    risks, most = [trial.risk for trial in trials], max(2, most - most % 2)
    gain = 1 - risks[-1] / max(risks[-2], 1e-300)
    while gain > _WORTH_DOUBLING and counts[-1] < most:
        gain *= 0.6  # about how the gains of successive doublings fall off
        counts.append(2 * counts[-1])
        risks.append(risks[-1] * (1 - gain))
    good = next(i for i, risk in enumerate(risks) if risk <= (1 + _WORTH_DOUBLING) * min(risks))
    dimension = trials[min(good, len(trials) - 1)].degrees_of_freedom
    count = counts[good] * (2 if dimension > counts[good] / 2 and good < len(trials) - 1 else 1)
    return min(count, most)


def _draw(
    recipe: Recipe,
    n_features: int,
    sampling: str,
    rng: np.random.Generator,
    pilot: Pilot,
    alpha: float | None,
) -> FourierMap:
    if all(part.metric.diagonal for part in recipe.parts):
        kernel, scaling = recipe.kernel, recipe.scaling
        drawn = draw_features(kernel, scaling, n_features, sampling, rng, pilot=pilot, alpha=alpha)
        return replace(drawn, linear_reach=recipe.linear_reach)
    return recipe.pull_back(recipe.draw(n_features, sampling, rng, pilot, alpha))


def _report(
    recipe: Recipe, terms: list[Stationary], search: Search, trial: Trial | None, unseen: float
) -> Tuning:
    first, warp = recipe.parts[0], recipe.scaling.warp
    overall = first.bandwidth / math.sqrt(np.mean(first.metric.scales**2))
    bandwidth = overall if first.free else given_bandwidth(terms)
    curve, free = np.array(search.curve).reshape(-1, 2), any(part.free for part in recipe.parts)
    metrics = [part.metric for part in recipe.parts if part.free]
    return Tuning(
        recipe.kernel,
        bandwidth,
        tuple(search.steps),
        curve[:, 0] * overall if len(curve) else None,
        curve[:, 1] if len(curve) else None,
        () if warp is None else tuple(np.flatnonzero(warp).tolist()),
        any(not metric.diagonal or np.ptp(metric.matrix) > 0 for metric in metrics),
        float32_limited=trial is not None and trial.float32_limited,
        unseen_below=unseen if free else 1.0,
        is_bounded=free and trial is not None and not recipe.linear,
    )


def given_bandwidth(terms: list[Stationary]) -> float | np.ndarray:
    given = terms[0].bandwidth if terms else math.inf
    return np.array(given) if isinstance(given, tuple) else float(given)
