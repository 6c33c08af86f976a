"""Recover the distribution behind a sketch, as a mixture of more Gaussians than it has clusters.

Fitting k points or k Gaussians directly gets stuck, and suits only well-separated data. A richer
mixture is a density estimate: any number of clusters can then be found in it.
"""

import math
from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.methods.cluster.decoder.fit import Observed, observe, refine
from streamrff.methods.cluster.decoder.growth import ascents, prune, splits
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.mixture import (
    MOST_FULL_COLUMNS,
    Mixture,
    Shape,
    blurred,
    confined,
    from_variances,
    join,
)
from streamrff.methods.cluster.mixture_em import Family, cluster_gaussians
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import RowSketch

_GROWTH = 0.3  # splits in a round, and as many new components, per present component
_MOST_ASCENTS = 64  # bounds their memory
_ROUND_STEPS, _FINAL_STEPS = 40, 200
_AMPLE_CLUSTERS = 30  # enough detail for any smaller k, in a second or two
_FIRST_STAGE = 20.0  # radians across the rows, for each cluster along the way
_STAGE_RATIO = 4.0  # between the top frequencies of successive stages
_STAGE_BLUR = 0.2  # over a stage's top frequency: how far off its means may be
_EXPLAINED = 2.0  # times the noise floor: a loss this low leaves nothing to find
_STALL = 0.1  # a round that gains under this share of the loss has found nothing
_MOST_SWAP_ROUNDS = 8  # once the mixture has its full size


@record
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
    # Few clusters of many-clustered rows still need the density resolved.
    limit = _limit(max(n_clusters, min(sketch.map.max_clusters, _AMPLE_CLUSTERS)))
    if sketch.map.frequencies.shape[1] > MOST_FULL_COLUMNS:  # tilted clusters need more of them
        limit += min(limit // 2, _AMPLE_CLUSTERS)
    observed, fitting, judging, single = _prepare(sketch, "diag")
    mixture = _coarse_to_fine(fitting, single, limit, sketch.noise, rng)
    loss, baseline = judging.loss(mixture), judging.loss(single)
    if 1 < mixture.means.shape[1] <= MOST_FULL_COLUMNS:
        whole, fitting, judging, _ = _prepare(sketch, "full")
        full = from_variances("full", mixture.weights, mixture.means, mixture.variances)
        full = refine(fitting, full, max_steps=2 * _ROUND_STEPS, tolerance=0.02)[0]
        if judging.loss(full) < loss:
            observed, mixture, loss = whole, full, judging.loss(full)
    mixture, _ = refine(observed, mixture, max_steps=_FINAL_STEPS, tolerance=0.003)
    # A weightless component can drift anywhere unnoticed, and then claim a centre.
    return Recovery(confined(mixture, observed.low, observed.high), loss, sketch.noise, baseline)


def recover_from_rows(
    sketch: RowSketch, rows: Block, n_clusters: int, rng: np.random.Generator
) -> Recovery:
    """Many times quicker: the mixture starts from clusters of a sample of the sketch's rows."""
    points = WeightedPoints.of(sketch.map.project(sketch.map.metric(rows.X)), rows.weights)
    shape: Shape = "full" if points.X.shape[1] <= MOST_FULL_COLUMNS else "diag"
    _, fitting, judging, single = _prepare(sketch, shape)
    count = min(_limit(min(n_clusters, sketch.map.max_clusters)), len(points))
    run = kmeans(points, count, rng, rough=True)
    start = cluster_gaussians(points, run, Family(shape, 1e-4))
    start = blurred(start, fitting.finest)  # the sketch could not undo the clusters' hard edges
    mixture, _ = refine(fitting, start, max_steps=2 * _ROUND_STEPS, tolerance=0.05)
    losses = judging.loss(mixture), sketch.noise, judging.loss(single)
    return Recovery(confined(mixture, fitting.low, fitting.high), *losses)


def _limit(n_clusters: int) -> int:
    return 2 * n_clusters + 4


def _prepare(sketch: RowSketch, shape: Shape) -> tuple[Observed, Observed, Observed, Mixture]:
    """The whole sketch, its parts for fitting and for judging, and the one Gaussian to beat."""
    moments = sketch.coordinates
    W, added = sketch.map.frequencies, sketch.added_share
    observed = observe(shape, W, sketch.values, moments.low, moments.high, added)
    single = from_variances(shape, np.ones(1), moments.mean[None], moments.variance[None])
    return observed, *observed.split(), single


def _coarse_to_fine(
    observed: Observed, single: Mixture, limit: int, noise: float, rng: np.random.Generator
) -> Mixture:
    """Admit frequencies from the lowest up, where the rows span very many short wavelengths.

    Given all at once, a component that narrows too soon locks onto the wrong crest.
    """
    radii = np.linalg.norm(observed.frequencies, axis=1)
    used = observed.precision.ravel() > 0
    extent = np.sqrt(np.mean(np.maximum(observed.low**2, observed.high**2)))
    cutoffs = [float(radii.max())]
    across = (limit / 2) ** (1 / len(observed.low))  # clusters along one direction, at most
    while cutoffs[0] * extent > _FIRST_STAGE * across:
        if np.count_nonzero(used & (radii <= cutoffs[0] / _STAGE_RATIO)) < len(observed.low) + 8:
            break
        cutoffs.insert(0, cutoffs[0] / _STAGE_RATIO)

    # Rows beyond every wavelength inflate the variance, so also try the bulk's own width.
    power = (observed.values**2).sum(axis=0).ravel()
    width = 1 / np.quantile(radii[used], np.mean(power[used] > np.exp(-1)))
    bulk = from_variances("diag", np.ones(1), 0 * single.means, np.array([width**2]))
    mixture = min(single, bulk, key=observed.part(radii <= cutoffs[0]).loss)
    for cutoff in cutoffs[:-1]:
        mixture = grow(observed.part(radii <= cutoff), mixture, limit, noise, rng)
        mixture = blurred(mixture, _STAGE_BLUR / cutoff)
    return grow(observed, mixture, limit, noise, rng)


def grow(
    observed: Observed, start: Mixture, limit: int, noise: float, rng: np.random.Generator
) -> Mixture:
    """Add components, settle, prune to ``limit`` and settle again, while the loss falls."""
    best, loss = refine(observed, start, max_steps=_ROUND_STEPS, tolerance=0.02)
    if not np.any(observed.high > observed.low):
        return start
    unknowns_per_value = (best.means.shape[1] + 1) / max(np.count_nonzero(observed.precision), 1)
    stalls = swap_rounds = 0
    for _ in range(30 + _MOST_SWAP_ROUNDS):
        grown = _with_candidates(observed, best, rng)
        grown, grown_loss = refine(observed, grown, max_steps=_ROUND_STEPS, tolerance=0.02)
        # A component must explain more than its unknowns would explain of pure noise.
        trial = prune(observed, grown, limit, min(noise, grown_loss) * unknowns_per_value)
        trial, trial_loss = refine(observed, trial, max_steps=_ROUND_STEPS, tolerance=0.02)

        full = len(grown) >= limit
        settled = full or trial_loss < _EXPLAINED * noise or len(trial) <= len(best)
        stalled = settled and trial_loss > (1 - _STALL * observed.explicable) * loss
        stalls = stalls + 1 if stalled else 0
        swap_rounds += full
        if trial_loss < loss:
            best, loss = trial, trial_loss
        if stalls == 2 or swap_rounds == _MOST_SWAP_ROUNDS:
            break
    return best


def _with_candidates(observed: Observed, mixture: Mixture, rng: np.random.Generator) -> Mixture:
    count = max(2, math.ceil(_GROWTH * len(mixture)))
    halves, parents = splits(observed, mixture, count)
    new = ascents(observed, mixture, int(np.clip(count, 4, _MOST_ASCENTS)), rng)[:count]
    unsplit = mixture[np.setdiff1d(np.arange(len(mixture)), parents)]
    grown = join(unsplit, halves, replace(new, weights=new.weights / 2))
    return grown.with_weights(grown.weights)
