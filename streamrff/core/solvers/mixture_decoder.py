"""Recover the distribution behind a sketch, as a mixture of more Gaussians than it has clusters.

Fitting k points or k Gaussians directly gets stuck, and suits only well-separated data. A richer
mixture is a density estimate: any number of clusters can then be found in it.
"""

import math
from dataclasses import replace

import numpy as np

from streamrff.core.records import record
from streamrff.core.solvers.kmeans import add_centers
from streamrff.core.solvers.lloyd import Points, assign, lloyd
from streamrff.core.solvers.mixture import Mixture, Shape, from_variances, join
from streamrff.core.solvers.mixture_em import Family, cluster_gaussians
from streamrff.core.solvers.mixture_fit import Target, make_target, refine
from streamrff.core.solvers.mixture_growth import ascents, prune, splits
from streamrff.core.statistics.sketch_map import RowSketch
from streamrff.core.tiles.nearest import cluster_sums

# Full covariances fit real data much better, but cost d^2 / 2 where diagonal ones cost d.
MOST_FULL_COLUMNS = 24
_GROWTH = 0.3  # splits in a round, and as many new components, per present component
_MOST_ASCENTS = 64  # bounds their memory
_ROUND_STEPS, _FINAL_STEPS = 40, 200
_STALL = 0.9  # a round that keeps this share of the loss has found nothing
_MOST_SWAP_ROUNDS = 8  # once the mixture has its full size
_HELD_OUT = 12  # one frequency in this many judges the fit, and has no part in growing it


@record("recovery")
class Recovery:
    """A mixture in the sketch's coordinates, and how well it explains the sketch."""

    mixture: Mixture
    loss: float  # on held-out frequencies; the true distribution scores ``noise``
    noise: float
    baseline: float  # the loss of one Gaussian with the columns' means and variances


def recover(sketch: RowSketch, n_clusters: int, rng: np.random.Generator) -> Recovery:
    """Grow a mixture from one Gaussian, with nothing but the sketch and its moments.

    It grows with diagonal covariances: a full one can stretch over two clusters and hide them.
    """
    limit = _limit(n_clusters)
    target, fitting, judging, single = _prepare(sketch, "diag")
    mixture = _grow(fitting, single, limit, sketch.noise, rng)
    loss, baseline = judging.loss(mixture), judging.loss(single)
    if 1 < mixture.means.shape[1] <= MOST_FULL_COLUMNS:
        whole, fitting, judging, _ = _prepare(sketch, "full")
        full = from_variances("full", mixture.weights, mixture.means, mixture.variances)
        full = refine(fitting, full, max_steps=2 * _ROUND_STEPS, tolerance=0.02)[0]
        if judging.loss(full) < loss:
            target, mixture, loss = whole, full, judging.loss(full)
    mixture, _ = refine(target, mixture, max_steps=_FINAL_STEPS, tolerance=0.003)
    return Recovery(mixture, loss, sketch.noise, baseline)


def recover_from_rows(
    sketch: RowSketch, rows: Points, labels: np.ndarray, n_clusters: int, rng: np.random.Generator
) -> Recovery:
    """Start from clustered rows, in the sketch's coordinates, and fit their mixture to the sketch."""
    shape: Shape = "full" if rows.X.shape[1] <= MOST_FULL_COLUMNS else "diag"
    _, fitting, judging, single = _prepare(sketch, shape)
    mass, sums = cluster_sums(rows.X, rows.weight, labels, n_clusters)
    run = assign(rows, sums[mass > 0] / mass[mass > 0, None])
    finer = add_centers(rows, run, min(_limit(n_clusters), len(rows)) - len(run.centers), rng)
    start = cluster_gaussians(rows, lloyd(rows, finer, max_steps=3), Family(single.shape, 1e-4))
    mixture, _ = refine(fitting, start, max_steps=2 * _ROUND_STEPS, tolerance=0.05)
    return Recovery(mixture, judging.loss(mixture), sketch.noise, judging.loss(single))


def _limit(n_clusters: int) -> int:
    return 2 * n_clusters + 4


def _prepare(sketch: RowSketch, shape: Shape) -> tuple[Target, Target, Target, Mixture]:
    """The whole target, its parts for fitting and for judging, and the one Gaussian to beat."""
    moments, m = sketch.coordinates, len(sketch.sums)
    target = make_target(shape, sketch.map.frequencies, sketch.values, moments.low, moments.high)
    single = from_variances(shape, np.ones(1), moments.mean[None], moments.variance[None])
    if m < _HELD_OUT:
        return target, target, target, single
    index = np.arange(target.precision.size).reshape(target.precision.shape)
    held_out = index % _HELD_OUT == _HELD_OUT - 1
    return target, target.part(~held_out), target.part(held_out), single


def _grow(
    target: Target, start: Mixture, limit: int, noise: float, rng: np.random.Generator
) -> Mixture:
    """Add components, settle, prune to ``limit`` and settle again, while the loss falls."""
    best, loss = refine(target, start, max_steps=_ROUND_STEPS, tolerance=0.02)
    if not np.any(target.high > target.low):
        return start
    unknowns_per_value = (best.means.shape[1] + 1) / max(np.count_nonzero(target.precision), 1)
    stalls = swap_rounds = 0
    for _ in range(30 + _MOST_SWAP_ROUNDS):
        grown = _with_candidates(target, best, rng)
        grown, grown_loss = refine(target, grown, max_steps=_ROUND_STEPS, tolerance=0.02)
        # A component must explain more than its unknowns would explain of pure noise.
        trial = prune(target, grown, limit, min(noise, grown_loss) * unknowns_per_value)
        trial, trial_loss = refine(target, trial, max_steps=_ROUND_STEPS, tolerance=0.02)

        full = len(grown) >= limit
        settled = full or trial_loss < 2 * noise or len(trial) <= len(best)
        stalls = stalls + 1 if settled and trial_loss > _STALL * loss else 0
        swap_rounds += full
        if trial_loss < loss:
            best, loss = trial, trial_loss
        if stalls == 2 or swap_rounds == _MOST_SWAP_ROUNDS:
            break
    return best


def _with_candidates(target: Target, mixture: Mixture, rng: np.random.Generator) -> Mixture:
    count = max(2, math.ceil(_GROWTH * len(mixture)))
    halves, parents = splits(target, mixture, count)
    new = ascents(target, mixture, int(np.clip(count, 4, _MOST_ASCENTS)), rng)[:count]
    unsplit = mixture[np.setdiff1d(np.arange(len(mixture)), parents)]
    grown = join(unsplit, halves, replace(new, weights=new.weights / 2))
    return grown.with_weights(grown.weights)
