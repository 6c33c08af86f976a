"""From a pilot to random features, with whatever the settings leave open tuned."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.budget import seconds_left
from streamrff.core.checks import count_or_none
from streamrff.core.kernels import Gaussian, Kernel, Laplacian, Linear, Stationary, add
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.tuning import columns
from streamrff.methods.ridge.tuning.holdout import OUTLYING, row_distances, split_pilot
from streamrff.methods.ridge.tuning.search import KernelSpec, Search, Step, Tuning, View
from streamrff.methods.ridge.tuning.trials import FeatureTrials

# The most features of the trials that choose the columns, and of those that end the search; and
# the rows that either fits for each.
_FIRST_FEATURES, _LAST_FEATURES, _ROWS_PER_FEATURE = 256, 1024, 10
# With fewer rows than this to fit, only the bandwidth is chosen.
_FEWEST_TO_SEARCH = 120
# Values of the pilot that tuning works on at most.
_MOST_VALUES = 2**23
# Columns are screened from this many. From this many numbers, as images have, so many principal
# components are tried, and no linear term.
_SCREEN_FROM, WIDE, _COMPONENTS = 12, 192, 100
# The gradients that a metric is learnt by; and one of the components, which more would overfit.
_GRADIENTS, _FEW_GRADIENTS = 30, 8
# A linear term is tried if it explains this share of the variance alone. It levels off this many
# times further out than the pilot goes, so that a few wild rows cannot set its slope.
_LINEAR_SHARE, _LINEAR_REACH = 0.5, 10.0
# The box sampler can win where there are frequencies enough to fill it. It must save this share
# of the error, so that a tie does not decide the features.
_BOX_COLUMNS, _BOX_MARGIN = 3, 0.02
# n_features="auto" stops when doubling would cut the squared error by less than this share.
_WORTH_DOUBLING = 0.02


def choose_features(
    settings: RidgeSettings, pilot: Pilot, scaling: Scaling, most: int, needs_alpha: bool, seed: int
) -> tuple[FourierMap, Tuning]:
    """``most`` limits ``n_features="auto"``. With ``needs_alpha``, an open alpha is estimated."""
    kernel, d, rng = settings.kernel_for(pilot), pilot.X.shape[1], np.random.default_rng(seed)
    size, sampling, alpha = count_or_none(settings.n_features), settings.sampling, settings.penalty
    tries_box = sampling == "auto" and d <= _BOX_COLUMNS
    wants_alpha = alpha is None and (
        sampling == "leverage" or (needs_alpha and settings.alphas() is None)
    )
    is_open = kernel.needs_bandwidth or size is None or wants_alpha or tries_box
    tuner = None
    if is_open and any(isinstance(term, Stationary) for term in kernel.parts):
        tuner = _Tuner(settings, pilot, scaling, seed)
    if tuner is None or tuner.fold.n_fitted < 3 or not tuner.fold.Y.any():
        kernel = kernel.with_bandwidth((tuner and np.linalg.norm(tuner.view.spread)) or 1.0)
        drawn = draw_features(kernel, scaling, size or 128, sampling, rng, pilot=pilot, alpha=alpha)
        return drawn, Tuning.given(kernel)

    spec = KernelSpec(add([term.located(d) for term in kernel.parts]), tuner.view)
    if kernel.needs_bandwidth:
        spec = tuner.choose_columns(spec, size or 2048)
    size = size or tuner.enough_features(spec, most)
    search = tuner.search(min(size, _LAST_FEATURES, 8 * tuner.fold.n_fitted), size)
    spec = search.refine(spec)
    if kernel.needs_bandwidth:
        spec = search.choose("bandwidth", spec, spec)
    if settings.kernel == "auto" and kernel.needs_bandwidth and tuner.goes_on():
        spec = search.roughen(spec) if isinstance(spec.term(0), Gaussian) else spec
    if tries_box:
        box = search.refine(replace(spec, sampling="box"))
        gains = search.trial(box).error < (1 - _BOX_MARGIN) * search.trial(spec).error
        spec = search.choose("box sampling", spec, box, 2 if gains else math.inf)
        sampling = spec.sampling
    tuning = search.report(spec, pilot.total_weight / pilot.n_rows)
    view, alpha = spec.view, tuning.alpha if alpha is None else alpha
    seen = view.scaling if view.axes is None else Scaling.identity(view.axes.shape[1])
    drawn = draw_features(spec.kernel, seen, size, sampling, rng, pilot=pilot, alpha=alpha)
    if view.axes is not None:
        drawn = FourierMap(view.scaling, drawn.frequencies @ view.axes.T, drawn.amplitudes)
    if len(spec.kernel.parts) > len(kernel.parts):
        reach = _LINEAR_REACH * np.sqrt(spec.term(-1).variance) * np.abs(view.U).max()
        drawn = replace(drawn, linear_reach=float(reach))
    return drawn, replace(tuning, unseen_below=tuner.unseen if tuning.is_searched else 1.0)


class _Tuner:
    def __init__(self, settings: RidgeSettings, pilot: Pilot, scaling: Scaling, seed: int) -> None:
        self.settings, self.pilot, self.seed = settings, pilot, seed
        self.distance, self.kernel = row_distances(pilot), settings.kernel_for(pilot)
        room = min(_MOST_VALUES // pilot.X.shape[1], pilot.memory // (64 * pilot.X.shape[1]))
        room = max(1000, min(room, pilot.memory // (32 * _LAST_FEATURES)))
        rows, self.fold, self.unseen = split_pilot(pilot, self.distance, seed, room)
        self.X = pilot.X[rows]
        self.view = View(scaling(self.X), self.fold.weight, scaling)
        self.free = [i for i, term in enumerate(self.kernel.parts) if term.needs_bandwidth]
        self.steps: list[Step] = []

    def goes_on(self) -> bool:
        return self.fold.n_fitted >= _FEWEST_TO_SEARCH and bool(seconds_left())

    def search(self, n_features: int, final: int, least_rows: int = 3000) -> Search:
        """With trials that stand for ``final`` features on all the rows."""
        n_features = max(n_features, 2 * len(self.kernel.parts))
        fold = self.fold.head(max(least_rows, _ROWS_PER_FEATURE * n_features))
        growth = max(1.0, self.pilot.n_rows * n_features / final / fold.n_fitted)
        trials = FeatureTrials(fold, n_features, growth, self.settings.fit_intercept, self.seed)
        return Search(trials, self.free, n_features, self.steps)

    def choose_columns(self, spec: KernelSpec, final: int) -> KernelSpec:
        """How the kernel sees the columns, which of them, and the bandwidth of each."""
        search = self.search(min(_FIRST_FEATURES, max(final, 2)), final)
        best = search.scan(spec)
        best = search.choose("bandwidth", best, best)
        if not self.goes_on():
            return best
        for name, scaling in self._warps(spec):
            view = View(scaling(self.X), self.fold.weight, scaling)
            best = search.choose(name, best, search.scan(replace(spec, view=view)))
        plain, Y = best, self.fold.Y
        if self.settings.kernel == "auto" and (trend := self._trend(plain.view)):
            plain, Y = search.refine(replace(plain, kernel=plain.kernel + trend[0])), trend[1]
            best = search.choose("linear term", best, plain)
        # A column that acts only with others fails the screen, but the gradients find it.
        starts = {"column scales": plain}
        if (kept := self._screened(plain, Y)) is not None:
            starts["screened columns"] = search.scan(plain.with_term(self.free[0], columns=kept))
        for name, other in starts.items():
            added = sum(len(other.columns(index)) for index in self.free)
            if seconds_left() and (added > 1 or other is not plain):
                best = search.choose(name, best, _scaled(search, other), added)
        if min((~self.pilot.indicators).sum(), self.fold.n_fitted) > WIDE and self._may_project(
            spec
        ):
            axes = columns.principal_axes(plain.view.U[:4096], _COMPONENTS, self.seed)
            other = search.scan(replace(spec, view=plain.view.projected(axes)))
            # So many parameters flatter the fitted rows: only the held ones can judge them.
            held = replace(search.evaluate, fold=replace(self.fold, is_blocked=True))
            apart = Search(held, self.free, search.resolution, self.steps)
            other = min(other, _rotated(apart, other, _FEW_GRADIENTS), key=apart.cost)
            if apart.choose("principal components", best, other) is other:
                return other
        if self.settings.kernel == "auto" and len(best.columns(0)) > 1 and seconds_left():
            if self.settings.sampling != "hadamard":
                best = search.choose("Laplacian", best, search.refine(_laplacian(best)))
            added = math.comb(len(best.columns(0)), 2)
            has_rows = _ROWS_PER_FEATURE * added <= search.evaluate.fold.n_fitted
            if has_rows and self._may_project(best) and isinstance(best.term(0), Gaussian):
                best = search.choose(
                    "learnt metric", best, _rotated(search, best, _GRADIENTS), added
                )
        for index in self.free if len(best.kernel.parts) > 1 else ():
            if (other := search.line(partial(_weighted, best, index), 1.0)) != best:
                best = search.choose("weights of the terms", best, other, 0)
        return best

    def enough_features(self, spec: KernelSpec, most: int) -> int:
        """The first count within reach of the best error, following the trend past the last tried.

        It is doubled if the statistical dimension there is over half of it.
        """
        counts, most = [2**power for power in range(6, 12)], max(2, most - most % 2)
        trials = [self.search(count, count, len(self.X)).trial(spec) for count in counts]
        errors = [trial.error for trial in trials]
        gain = 1 - errors[-1] / errors[-2]
        while gain > _WORTH_DOUBLING and counts[-1] < most:
            gain *= 0.6  # about how the gains of successive doublings fall off
            counts.append(2 * counts[-1])
            errors.append(errors[-1] * (1 - gain))
        good = next(i for i, own in enumerate(errors) if own <= (1 + _WORTH_DOUBLING) * min(errors))
        is_full = good < len(trials) - 1 and trials[good].degrees_of_freedom > counts[good] / 2
        return min(counts[good] * (2 if is_full else 1), most)

    def _may_project(self, spec: KernelSpec) -> bool:
        """Two samplers work on the columns themselves, and so do the terms of a user's sum."""
        is_one = len(spec.kernel.parts) == 1 and self.kernel.parts[0].columns is None
        return is_one and self.settings.sampling not in ("hadamard", "leverage")

    def _warps(self, spec: KernelSpec) -> Iterable[tuple[str, Scaling]]:
        """A term with a given bandwidth, or a linear one, keeps its columns as they are."""
        allowed = ~self.pilot.indicators & bool(self.settings.standardize)
        for index in set(range(len(spec.kernel.parts))) - set(self.free):
            allowed[spec.columns(index)] = False
        return columns.warps(self.X[:2048], self.fold.weight[:2048], self.view.scaling, allowed)

    def _trend(self, view: View) -> tuple[Kernel, np.ndarray] | None:
        """A linear term, and what it leaves of the targets, if it alone explains much."""
        (n, d), weight = view.U.shape, self.fold.weight
        if d > WIDE or self.distance.max() > OUTLYING:
            return None
        left = columns.linear_residuals(view.U, self.fold.Y, weight)
        if (weight @ left**2).sum() >= (1 - _LINEAR_SHARE) * (n - d - 1):
            return None
        return Linear(variance=1 / float(view.U.var(axis=0).sum())), left

    def _screened(self, spec: KernelSpec, Y: np.ndarray) -> np.ndarray | None:
        own, fitted = spec.columns(self.free[0]), slice(self.fold.n_held, None)
        if len(own) < _SCREEN_FROM:
            return None
        kept = columns.screened(spec.view.U[fitted][:, own], Y[fitted], self.fold.weight[fitted])
        return own[kept] if 0 < kept.sum() <= len(own) / 2 else None


def _scaled(search: Search, spec: KernelSpec) -> KernelSpec:
    """With a bandwidth for each column, and without the columns that then hardly count."""
    for index in search.free:
        if len(own := spec.columns(index)) > 1:
            scales = search.evaluate.metric(spec, index, np.ones(len(own)), _GRADIENTS)
            widths = spec.term(index).bandwidth / scales
            reach = spec.view.spread[own] / widths
            masks = [reach >= least * reach.max() for least in (0.1, 0.02, 0.002)]
            tried = [spec.with_term(index, columns=own[m], bandwidth=widths[m]) for m in masks]
            spec = min(tried, key=search.cost)
    return search.refine(spec)


def _rotated(search: Search, spec: KernelSpec, gradients: int) -> KernelSpec:
    """With a full linear map of its columns."""
    own, term, width = spec.columns(0), spec.term(0), spec.overall(0)
    metric = search.evaluate.metric(spec, 0, np.eye(len(own)), gradients)
    axes = np.zeros((spec.view.U.shape[1], len(own)))
    axes[own] = width * (metric / term.bandwidth).T
    kernel = term.changed(bandwidth=width, columns=None)
    return search.refine(KernelSpec(kernel, spec.view.projected(axes)))


def _laplacian(spec: KernelSpec) -> KernelSpec:
    """It is rough along each column, as steps and kinks are. Its L1 distances are longer."""
    term = spec.widened(0, 2 * len(spec.columns(0)) ** 0.5).term(0)
    return spec.with_term(0, Laplacian(term.bandwidth, columns=term.columns))


def _weighted(spec: KernelSpec, index: int, factor: float) -> KernelSpec:
    """A term's weight matters less than its bandwidth, so it takes longer steps."""
    return spec.with_term(index, variance=spec.term(index).variance * factor**4)
