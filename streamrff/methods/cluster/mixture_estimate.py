"""A Gaussian mixture with a set number of components and type of covariance, from a sketch."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.threads import parallel_map
from streamrff.methods.cluster.coarsening import SMALL_DATA, coarsened
from streamrff.methods.cluster.coreset import Coreset
from streamrff.methods.cluster.decoder import checks
from streamrff.methods.cluster.decoder.fit import Observed, observe, refine
from streamrff.methods.cluster.decoder.recovery import Recovery, grow, recover
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.kmeans import Clustering, kmeans
from streamrff.methods.cluster.mixture import (
    MOST_FULL_COLUMNS,
    Mixture,
    Shape,
    blurred,
    pseudo_samples,
)
from streamrff.methods.cluster.mixture_density import Density
from streamrff.methods.cluster.mixture_em import (
    Family,
    cluster_gaussians,
    expectation_maximization,
    merge_components,
    with_spread,
)
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import UNRESOLVED, RowSketch
from streamrff.methods.parts import Workers

_PSEUDO_VALUES = 2**18  # points times columns
_SEARCH_POINTS = 6000  # starts are compared on about this many
_FLOOR = 1e-6  # of each column's variance within clusters
_TRUE_MODEL = 2.0  # times the noise floor: a model that matches the sketch this well may be true
_TAIL_SLACK = 0.1  # nats a row and column
_BLUR = 0.6  # over the top frequency: the sketch cannot tell a narrower component from a point


@record
class MixtureSolution:
    density: Density
    recovery: Recovery | None  # None until it is asked for, unless the fit decoded the sketch
    warnings: tuple[str, ...]

    @property
    def weights(self) -> np.ndarray:
        return self.density.mixture.weights


@dataclass(frozen=True)
class MixtureForm:
    n_components: int
    shape: Shape
    known: np.ndarray | None = None  # every component's covariance: variances, or a matrix


def solve_mixture(
    sketch: RowSketch,
    coreset: Coreset | None,
    model: MixtureForm,
    rng: np.random.Generator,
    workers: Workers,
) -> MixtureSolution:
    """Maximise the likelihood of the sample; or of pseudo-samples, of what a sketch holds."""
    k, space, recovery, warnings = model.n_components, _space(sketch, model), None, []
    if coreset is not None:
        rows = coreset.rows()
        X, weight = rows.X, rows.weights / rows.weights.sum()
    else:
        X, weight, V, recovery = pseudo_rows(sketch, k, rng, workers)
    # The search for components must not cut along columns that are only noise.
    scale = np.where(_unresolved(sketch) & (recovery is not None), 1e6, 1.0)
    points = WeightedPoints.of(space.coordinates(X), weight, Geometry(Scaling(0 * scale, scale)))
    mixture, likelihood, family = _most_likely(points, model, rng, workers)
    if recovery is not None and (observed := _observed(sketch, space, family)):
        matched = workers.run(_matched, observed, mixture, family, recovery, rng)
        # Matching can ignore tails, which likelihood does not forgive.
        seen = blurred(matched, _BLUR * observed.finest).posterior(points.X)[0]
        mixture = matched if weight @ seen > likelihood - _TAIL_SLACK * X.shape[1] else mixture
    if coreset is not None and sketch.moments.n_samples >= SMALL_DATA:
        mixture = _off_lone_rows(mixture, points, family)
    density = replace(space, mixture=mixture[np.argsort(-mixture.weights, kind="stable")])
    if recovery is not None:
        within = checks.scatter(V, weight, density.labels(X))
        warnings = checks.check_decoding(sketch, recovery, k, within)
    return MixtureSolution(density, recovery, tuple(warnings))


def pseudo_rows(
    sketch: RowSketch, k: int, rng: np.random.Generator, workers: Workers, count: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Recovery | None]:
    """Rows and weights like those of a sketch of k clusters, and their coordinates in it.

    They come from its micro-clusters, or else from a recovered density, which is still unchecked.
    """
    if sketch.micro and np.count_nonzero(sketch.micro.counts) >= k:
        checks.check_microclusters(sketch)
        recovery, density = None, sketch.micro.gaussians()
    else:
        checks.check_size(sketch, k)  # before the work
        recovery = workers.run(recover, sketch, k, rng)
        density = recovery.mixture if count else blurred(recovery.mixture, _BLUR)
    count = count or max(_PSEUDO_VALUES // max(density.means.shape[1], 16), 4096)
    V, weight = pseudo_samples(density, count, rng)
    X = _completed(sketch, V, weight, rng) if recovery else sketch.map.metric.restore(V)
    return _with_constants(sketch, X), weight, V, recovery


def _unresolved(sketch: RowSketch) -> np.ndarray:
    """The columns that vary too little for the frequencies to see how."""
    spread = np.sqrt(sketch.moments.variance) / sketch.map.metric.scaling.scale
    return (spread < UNRESOLVED) & (sketch.moments.high > sketch.moments.low) & (spread > 0)


def _with_constants(sketch: RowSketch, X: np.ndarray) -> np.ndarray:
    return np.where(sketch.moments.low == sketch.moments.high, sketch.moments.low, X)


def _off_lone_rows(mixture: Mixture, points: WeightedPoints, family: Family) -> Mixture:
    """A component on its only row moves off it, and widens enough to cover it still."""
    labels = mixture.posterior(points.X)[1].argmax(axis=1)
    if not (lone := np.bincount(labels, minlength=len(mixture)) == 1).any():
        return mixture
    offsets = points.X - mixture.means[labels]
    means, added = coarsened(mixture.means, lone, offsets), np.abs(offsets).mean(axis=0) ** 2 / 4
    if mixture.shape == "full":
        spread = mixture.covariances + np.diag(added)
    else:
        spread = mixture.variances + added
    roots = mixture.roots.copy()
    roots[lone] = with_spread(mixture.weights, means, spread, family).roots[lone]
    return replace(mixture, means=means, roots=roots)


def _space(sketch: RowSketch, model: MixtureForm) -> Density:
    """Coordinates in which the model keeps its shape, and a known covariance is the identity."""
    scaling, whitening = sketch.map.metric.scaling, None
    ones = np.ones_like(scaling.scale)
    if model.known is not None and model.known.ndim == 2:
        scale = np.sqrt(np.diag(model.known))
        whitening = np.linalg.inv(np.linalg.cholesky(model.known / scale / scale[:, None])).T
    elif model.known is not None:
        scale = np.sqrt(model.known) * ones
    elif model.shape == "spherical":
        scale = np.median(scaling.scale) * ones
    else:  # so that the search for components heeds every column
        mixed = _unresolved(sketch).any() and not sketch.map.standardize
        spread = np.sqrt(sketch.moments.variance) * mixed
        scale = np.where(spread > 1e-12 * np.abs(sketch.moments.mean), spread / 2, scaling.scale)
    empty = Mixture(model.shape, np.empty(0), np.empty((0, len(ones))), np.empty((0, 1)))
    return Density(Scaling(scaling.center, scale), whitening, empty)


def _completed(
    sketch: RowSketch, V: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rows, from their coordinates. What the frequencies do not see gets plain noise."""
    moments, unresolved = sketch.moments, _unresolved(sketch)
    X = sketch.map.lift(V) * (sketch.map.metric.scaling.scale * ~unresolved)
    X -= weight @ X
    lacking = np.maximum(moments.variance - weight @ X**2, 0) * (
        sketch.map.is_projected | unresolved
    )
    noise = rng.standard_normal(X.shape)
    noise -= weight @ noise
    return moments.mean + X + noise * np.sqrt(lacking / (weight @ noise**2))


def _most_likely(
    points: WeightedPoints, model: MixtureForm, rng: np.random.Generator, workers: Workers
) -> tuple[Mixture, float, Family]:
    """EM from several starts on some of the points, then from the best on them all."""
    k, known = model.n_components, model.known is not None
    points = few = points.distinct()[0]
    if (step := len(points) // max(_SEARCH_POINTS, 100 * k)) > 1:
        chosen = rng.permutation(len(points))[::step]
        few = WeightedPoints.of(points.X[chosen], points.weight[chosen], points.metric)
    run = kmeans(points, k, rng, workers=workers)
    # The sketch's units put the clusters' spread near 1.
    floor = _FLOOR * np.maximum(points.weight @ run.offsets(points) ** 2, 1e-6)
    family = Family("spherical" if known else model.shape, floor, identity=known)

    def climb(start: Mixture, family: Family) -> Mixture:
        return expectation_maximization(few, start, family, tolerance=1e-3, max_steps=40)[0]

    def climbed(run: Clustering) -> tuple[float, Mixture]:
        """Merging down from too many finds long, light or nested components that k-means cuts."""
        if len(run.centers) > k:
            loose = Family(family.shape, floor * 1e3)
            start = merge_components(climb(cluster_gaussians(few, run, loose), loose), k, family)
        else:
            start = cluster_gaussians(points, run, family)
        mixture = climb(start, family)
        return expectation_maximization(points, mixture, family, tolerance=0, max_steps=0)[::-1]

    runs = [run]
    if k > 1 and (model.shape != "full" or len(floor) <= 2 * MOST_FULL_COLUMNS):
        runs += [kmeans(few, count, rng, rough=True) for count in (2 * k, 3 * k)]
    found = parallel_map(climbed, runs, memory=96 * k * len(few))
    best = max(found, key=lambda pair: pair[0])[1]
    mixture, likelihood = expectation_maximization(
        points, best, family, tolerance=1e-4, max_steps=100, workers=workers
    )
    return mixture, likelihood, family


def _observed(sketch: RowSketch, density: Density, family: Family) -> Observed | None:
    """The sketch in the model's coordinates, unless it cannot determine the model."""
    (_, r), own, space = sketch.map.frequencies.shape, sketch.map.metric.scaling, density.scaling
    if r < len(own.scale) or _unresolved(sketch).any():
        return None
    if family.shape == "full" and r > MOST_FULL_COLUMNS:
        return None
    W = sketch.map.lift(sketch.map.frequencies) * (space.scale / own.scale)
    low, high = space(sketch.moments.low), space(sketch.moments.high)
    if density.whitening is not None:
        W = W @ np.linalg.inv(density.whitening).T
        high = np.maximum(-low, high) @ np.abs(density.whitening)
        low = -high
    return observe(family.shape, W, sketch.values, low, high, sketch.added_share)


def _matched(
    observed: Observed, start: Mixture, family: Family, recovery: Recovery, rng: np.random.Generator
) -> Mixture:
    """The nearby mixture that best matches the sketch, if the evidence allows it to be true.

    That is more exact than likelihood on pseudo-samples if the model is true, and worse if not.
    """
    settle = partial(refine, max_steps=600, tolerance=1e-3, fixed_roots=family.identity)
    fitting, judging = observed.split()
    mixture, loss = settle(fitting, start)
    if not family.identity and loss > recovery.noise:
        swapped, swapped_loss = settle(fitting, grow(fitting, mixture, len(mixture), 0.0, rng))
        mixture = swapped if swapped_loss < loss and len(swapped) == len(mixture) else mixture
    if (loss := judging.loss(mixture)) >= max(_TRUE_MODEL * recovery.noise, recovery.loss / 2):
        return start
    return _widen(observed, settle(observed, mixture)[0], family, max(loss, recovery.noise))


def _widen(observed: Observed, mixture: Mixture, family: Family, noise: float) -> Mixture:
    """Raise variances to their own uncertainty: one too small costs far more than one too large."""
    found = observed.atoms(mixture)
    information = np.einsum("kpj,kpj->kj", found, found) * observed.precision.ravel()
    information *= mixture.weights[:, None] ** 2
    W = observed.frequencies.astype(np.float64)
    variances, axes = mixture.variances, None
    if mixture.shape == "full":
        variances, axes = np.linalg.eigh(mixture.covariances)
        curvature = np.array([row @ (W @ a) ** 4 for row, a in zip(information, axes, strict=True)])
    else:
        curvature = information @ W**4
    unknowns = mixture.means.size + mixture.roots.size
    error = np.sqrt(4 * noise / unknowns / (curvature + 1e-300))
    variances = np.hypot(variances, np.minimum(error, 10 * observed.finest**2))
    spread = variances if axes is None else (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
    return with_spread(mixture.weights, mixture.means, spread, family)
