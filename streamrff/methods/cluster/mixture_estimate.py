"""A Gaussian mixture with a set number of components and type of covariance, from a sketch."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.methods.cluster.cell_moments import cell_points
from streamrff.methods.cluster.coarsening import SMALL_DATA, coarsened
from streamrff.methods.cluster.coreset import Coreset
from streamrff.methods.cluster.decoder import checks
from streamrff.methods.cluster.decoder.fit import Observed, observe, refine
from streamrff.methods.cluster.decoder.recovery import (
    Recovery,
    grow,
    recover,
    recover_from_rows,
)
from streamrff.methods.cluster.lloyd import Points, lloyd
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Mixture, Shape, blurred, stand_in
from streamrff.methods.cluster.mixture_density import Density
from streamrff.methods.cluster.mixture_em import (
    Family,
    cluster_gaussians,
    expectation_maximization,
    merge_components,
    with_spread,
)
from streamrff.methods.cluster.sketch_map import UNRESOLVED, RowSketch
from streamrff.methods.cluster.swaps import kmeans, seed_centers

_STAND_IN_VALUES = 2**18  # points times columns
_SEARCH_POINTS = 6000  # starts are compared on about this many
_FLOOR = 1e-6  # of each column's variance within clusters
_TRUE_MODEL = 2.0  # times the noise floor: a model that matches the sketch this well may be true
_TAIL_SLACK = 0.1  # nats a row and column
_BLUR = 0.6  # over the top frequency: the sketch cannot tell a narrower component from a point


@record
class MixtureSolution:
    density: Density
    recovery: Recovery | None  # None until it is asked for, after a fit to cells
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class MixtureForm:
    n_components: int
    shape: Shape
    known: np.ndarray | None = None  # every component's covariance: variances, or a matrix


def solve_mixture(
    sketch: RowSketch, coreset: Coreset | None, model: MixtureForm, rng: np.random.Generator
) -> MixtureSolution:
    """Maximise the likelihood of the sample, or of points that stand in for the rows.

    Matching the sketch itself is then more exact if the model is true, and worse if it is not.
    So that result is kept only where the evidence allows the model to be true.
    """
    k, space = model.n_components, _space(sketch, model)
    if coreset is None and sketch.cells and np.count_nonzero(sketch.cells.counts) >= k:
        return _from_cells(sketch, model, space, rng)
    if coreset is None:
        checks.check_size(sketch, k)  # before the work
        recovery = recover(sketch, k, rng)
        X, weight = _stand_in_rows(sketch, recovery.mixture, rng)
    else:
        rows = coreset.rows()
        X, weight = rows.X, rows.weight / rows.weight.sum()
    points = Points(space.coordinates(X), weight)
    mixture, likelihood, family = _most_likely(points, model, rng)

    observed = None if coreset and not coreset.is_sampled else _observed(sketch, space, family)
    if observed is not None and coreset is None:
        fitting, judging = observed.split()
        matched = _match(fitting, mixture, family, sketch.noise, rng)
        if (loss := judging.loss(matched)) < max(_TRUE_MODEL * sketch.noise, recovery.loss / 2):
            matched = _match(observed, matched, family, sketch.noise, None)
            matched = _widen(observed, matched, family, max(loss, sketch.noise))
            # Matching can ignore tails, which likelihood does not forgive.
            seen = blurred(matched, _BLUR * observed.finest).posterior(points.X)[0]
            if weight @ seen > likelihood - _TAIL_SLACK * X.shape[1]:
                mixture = matched
    elif observed is not None:
        matched = _widen(observed, _match(observed, mixture, family, sketch.noise, None), family, 0)
        optimism = _unknowns(model, X.shape[1]) * float(weight @ weight)
        if weight @ matched.posterior(points.X)[0] > likelihood - optimism:
            mixture = matched
    if coreset is not None and sketch.moments.n_samples >= SMALL_DATA:
        mixture = _off_lone_rows(mixture, points, family)
    density = replace(space, mixture=mixture[np.argsort(-mixture.weights, kind="stable")])

    V, labels = sketch.map.project(sketch.map.metric(X)), density.labels(X)
    if coreset is None:
        within = sum(_scatter(V[labels == c], weight[labels == c]) for c in np.unique(labels))
        warnings = checks.check_decoding(sketch, recovery, k, within)
    else:
        recovery, warnings = recover_from_rows(sketch, Points(V, weight), labels, k, rng), []
    return MixtureSolution(density, recovery, tuple(warnings))


def _from_cells(
    sketch: RowSketch, model: MixtureForm, space: Density, rng: np.random.Generator
) -> MixtureSolution:
    """Maximise the likelihood of points with the exact moments of each cell."""
    assert sketch.cells is not None
    cells = sketch.cells.gaussians()
    checks.check_cells(sketch, cells)
    U, weight = cell_points(
        cells, max(_STAND_IN_VALUES // max(cells.means.shape[1], 16), 4096), rng
    )
    X = _with_constants(sketch, sketch.map.metric.restore(U))
    mixture = _most_likely(Points(space.coordinates(X), weight), model, rng)[0]
    density = replace(space, mixture=mixture[np.argsort(-mixture.weights, kind="stable")])
    return MixtureSolution(density, None, ())


def _unresolved(sketch: RowSketch) -> np.ndarray:
    """The columns that vary too little for the frequencies to see how."""
    spread = np.sqrt(sketch.moments.variance) / sketch.map.metric.scaling.scale
    return (spread < UNRESOLVED) & (sketch.moments.high > sketch.moments.low) & (spread > 0)


def _with_constants(sketch: RowSketch, X: np.ndarray) -> np.ndarray:
    return np.where(sketch.moments.low == sketch.moments.high, sketch.moments.low, X)


def _off_lone_rows(mixture: Mixture, points: Points, family: Family) -> Mixture:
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


def _scatter(V: np.ndarray, weight: np.ndarray) -> float:
    return float(weight @ ((V - weight @ V / weight.sum()) ** 2).sum(axis=1))


def _unknowns(model: MixtureForm, d: int) -> float:
    spread = {"spherical": 1, "diag": d, "full": d * (d + 1) / 2}[model.shape]
    return model.n_components * (1 + d + (spread if model.known is None else 0))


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


def _stand_in_rows(
    sketch: RowSketch, mixture: Mixture, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted rows like the data's. Directions that the sketch does not see get plain noise."""
    (_, r), metric = sketch.map.frequencies.shape, sketch.map.metric
    mixture = blurred(mixture, _BLUR)
    V, weight = stand_in(mixture, max(_STAND_IN_VALUES // max(r, 16), 200 * len(mixture)), rng)
    U = sketch.map.lift(V)
    if r < U.shape[1]:
        mean = weight @ U
        unseen = sketch.moments.variance / metric.scaling.scale**2 - weight @ (U - mean) ** 2
        U += metric.scaling(sketch.moments.mean) - mean
        U += rng.standard_normal(U.shape) * np.sqrt(np.maximum(unseen, 0))
    X, moments = metric.restore(U), sketch.moments
    if (narrow := _unresolved(sketch)).any():  # all that is known of these is their moments
        plain = rng.standard_normal((len(X), narrow.sum()))
        plain -= weight @ plain
        X[:, narrow] = moments.mean[narrow] + plain * np.sqrt(
            moments.variance[narrow] / (weight @ plain**2)
        )
    return _with_constants(sketch, X), weight


def _most_likely(
    points: Points, model: MixtureForm, rng: np.random.Generator
) -> tuple[Mixture, float, Family]:
    """EM from several starts on some of the points, then from the best on them all."""
    k, few = model.n_components, points
    if (step := len(points) // max(_SEARCH_POINTS, 100 * k)) > 1:
        chosen = rng.permutation(len(points))[::step]
        few = Points(points.X[chosen], points.weight[chosen])
    clustering = kmeans(points, k, rng)
    within = points.weight @ (points.X - clustering.centers[clustering.labels]) ** 2
    floor = _FLOOR * np.maximum(within, 1e-6)  # the sketch's units put clusters' spread near 1
    known = model.known is not None
    family = Family("spherical" if known else model.shape, floor, identity=known)

    def climb(start: Mixture, family: Family = family) -> tuple[Mixture, float]:
        return expectation_maximization(few, start, family, tolerance=1e-3, max_steps=40)

    def seeded(count: int, family: Family) -> Mixture:
        run = lloyd(few, seed_centers(few, count, rng), tolerance=1e-2)
        return cluster_gaussians(few, run, family)

    starts = [cluster_gaussians(points, clustering, family)]
    if k > 1:
        starts += [seeded(k, family) for _ in range(2)]
    if k > 1 and (model.shape != "full" or len(floor) <= 2 * MOST_FULL_COLUMNS):
        # Merging down from too many finds long, light or nested components that k-means cuts up.
        loose = Family(family.shape, floor * 1e3)
        for count in (2 * k, 3 * k):
            starts.append(merge_components(climb(seeded(count, loose), loose)[0], k, family))
    share = points.weight / points.weight.sum()
    best = max(
        (climb(start)[0] for start in starts), key=lambda m: share @ m.posterior(points.X)[0]
    )
    return *expectation_maximization(points, best, family, tolerance=1e-4, max_steps=100), family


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


def _match(
    observed: Observed,
    mixture: Mixture,
    family: Family,
    noise: float,
    rng: np.random.Generator | None,
) -> Mixture:
    """The nearby mixture that best matches the sketch. With ``rng``, components may be swapped."""
    settle = partial(refine, observed, max_steps=600, tolerance=1e-3, fixed_roots=family.identity)
    mixture, loss = settle(mixture)
    if rng is not None and not family.identity and loss > noise:
        swapped, swapped_loss = settle(grow(observed, mixture, len(mixture), 0.0, rng))
        if swapped_loss < loss and len(swapped) == len(mixture):
            return swapped
    return mixture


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
