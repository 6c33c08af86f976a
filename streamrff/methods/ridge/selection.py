"""Which model the pass is to sum: a network or a kernel, and any fallbacks beside it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.budget import portion
from streamrff.core.checks import count_or_none
from streamrff.core.encoding import Encoding
from streamrff.core.kernels import Gaussian
from streamrff.core.statistics.scatter import require_gram_fits
from streamrff.methods.holdout import BACKTEST_ROWS, Holdout, Key
from streamrff.methods.method import Recoded
from streamrff.methods.ridge.backtests import run_backtest
from streamrff.methods.ridge.design import SMALL_ROWS, RidgeDesign
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.fallbacks import Fallback, detect_gates
from streamrff.methods.ridge.kernel_design import design_ridge
from streamrff.methods.ridge.learning import design as learning
from streamrff.methods.ridge.learning.blocked_validation import learn_blocked
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.sample import LargeSample

# A network of few rows that leaves less than this share of the variance is compared with the tuned
# kernel. That has no guard beyond the data, so it must leave at most this share of as much.
_SMOOTH, _FAR_BETTER = 0.05, 0.6


def most_features(settings: RidgeSettings) -> int:
    return count_or_none(settings.n_features) or learning.MOST_FEATURES


def first_design(settings: RidgeSettings, pilot: Pilot, seed: int) -> RidgeDesign:
    """Where features will be learnt, a kernel that costs as much stands for them in the plan."""
    if not (settings.learns and learning.is_likely(pilot, most_features(settings))):
        return design_ridge(settings, pilot, seed)
    if settings.solver == "direct":
        require_gram_fits(count_or_none(settings.n_features) or 0, pilot.memory)
    kernel = Gaussian(pilot.X.shape[1] ** 0.5)
    size = min(most_features(settings), learning.MOST_UNITS)
    untuned = replace(settings, kernel=kernel, n_features=size, sampling="iid", alpha=1.0)
    untuned = replace(untuned, precision="float32")  # with nothing left open, no row is computed
    return replace(design_ridge(untuned, pilot, seed), pilot=pilot)


def select(
    settings: RidgeSettings, design: RidgeDesign, sample: LargeSample
) -> RidgeDesign | Recoded:
    """The first design, with all that it takes from the large sample."""
    grid = settings.solver == "auto" and settings.standardize and settings.tol is None
    coded = None if design.pilot is None else learning.encoding_for(sample, grid)
    encoding = coded or sample.encoding
    needs = detect_gates(design, sample, encoding) if _may_learn(settings, encoding) else []
    with portion(1 / (1 + len(needs))):
        design, used = _main_model(settings, design, sample, coded, grid)
    if used is not encoding or not design.solver.mergeable:
        return Recoded(design, used) if used is not sample.encoding else design
    fallbacks, loss = [], design.solver.loss
    for left, (key, gate, is_reported) in zip(range(len(needs), 0, -1), needs, strict=True):
        keys = sorted([key, *sample.use.keys], key=lambda key: key.role != "time")
        with portion(1 / left):
            other = _blocked_design(settings, design, sample, encoding, keys, loss)
        fallbacks += [Fallback(gate, other, is_reported)] if other else []
    design = replace(design, fallbacks=tuple(fallbacks))
    return design if coded is None else Recoded(design, coded)


def _may_learn(settings: RidgeSettings, encoding: Encoding) -> bool:
    is_narrow = encoding.n_unflagged <= learning.MOST_COLUMNS and encoding.cells is None
    return settings.learns and is_narrow and most_features(settings) >= learning.PANEL_FEATURES


def _main_model(
    settings: RidgeSettings,
    design: RidgeDesign,
    sample: LargeSample,
    coded: Encoding | None,
    grid: bool,
) -> tuple[RidgeDesign, Encoding]:
    """``coded`` is the encoding of learnt features, if any."""
    plain, keys = sample.encoding, sample.use.keys
    pilot, design = design.pilot, replace(design, pilot=None)
    loss, encoding = settings.network_loss, coded or plain
    found: Any = None
    # Only a network knows a timestamp's seasons, so it is worth having for few rows too.
    if keys and (coded or (date_columns(plain) and _may_learn(settings, plain))):
        own = learning.on_codes(design, plain, encoding)
        if found := _blocked_design(settings, own, sample, encoding, keys, loss):
            return found, encoding
    elif coded:
        found = learning.learn(design, sample, coded, loss, most_features(settings), grid)
        if isinstance(found, Recoded):
            kernel = None if date_columns(coded) else _better_kernel(settings, found.design, pilot)
            if kernel is None:
                return found
            found = kernel
    if pilot is not None:
        design = found or design_ridge(settings, pilot, design.seed)
    begin = partial(_warm_started, settings)
    if keys:
        holdout = Holdout.of(keys, sample.some(BACKTEST_ROWS), sample.seed)
        backtest = run_backtest(settings, design, sample, plain, holdout, (), begin)
        design = replace(design, backtest=backtest)
    return begin(design, sample), plain


def _better_kernel(
    settings: RidgeSettings, learnt: RidgeDesign, pilot: Pilot | None
) -> RidgeDesign | None:
    """On few rows of a smooth target, a tuned kernel can go further than gradient descent."""
    left = learnt.tuning.steps[-1].error
    is_few = pilot is not None and pilot.complete and pilot.n_rows <= SMALL_ROWS
    if not (pilot and is_few and learnt.solver.loss.is_quadratic and left < _SMOOTH):
        return None
    tuned = design_ridge(settings, pilot, learnt.seed)
    own = min((step.error for step in tuned.tuning.steps if step.kept), default=np.inf)
    return tuned if own < _FAR_BETTER * left else None


def _blocked_design(
    settings: RidgeSettings,
    design: RidgeDesign,
    sample: LargeSample,
    encoding: Encoding,
    keys: Sequence[Key],
    loss: Loss,
) -> RidgeDesign | None:
    holdout = Holdout.of(keys, sample.some(BACKTEST_ROWS), sample.seed)
    parts = replace(design, backtest=None), sample, encoding, holdout, loss, most_features(settings)
    return learn_blocked(settings, *parts, is_fallback=len(keys) > len(sample.use.keys))


def _warm_started(settings: RidgeSettings, design: RidgeDesign, sample: LargeSample) -> RidgeDesign:
    """With what the solver takes from the sample."""
    return replace(design, solver=design.solver.begin(design, sample, settings))
