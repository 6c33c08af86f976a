"""Maximum likelihood for a Gaussian mixture on weighted points in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.backends.cpu.gaussians import shared_sums
from streamrff.backends.devices import active
from streamrff.backends.formulas import Gaussians
from streamrff.methods.cluster.kmeans import Clustering
from streamrff.methods.cluster.mixture import Mixture, Shape, from_variances
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.parts import Workers


@dataclass(frozen=True)
class Family:
    """The covariances allowed: of one shape, and either free or all the identity."""

    shape: Shape
    floor: np.ndarray | float = 0.0  # added to each column's variance, so that none collapses
    identity: bool = False


def cluster_gaussians(points: WeightedPoints, clustering: Clustering, family: Family) -> Mixture:
    """The Gaussian of each cluster. Empty clusters get almost no weight."""
    members = clustering.labels == np.arange(len(clustering.centers))[:, None]
    means = clustering.centers.points
    sums = shared_sums(points.X, points.weight, members, means, full=family.shape == "full")
    return _maximize(means, family, *sums)


def expectation_maximization(
    points: WeightedPoints,
    mixture: Mixture,
    family: Family,
    *,
    tolerance: float,
    max_steps: int,
    workers: Workers | None = None,
) -> tuple[Mixture, float]:
    """Climb until a step gains under ``tolerance``. Also returns the mean log-likelihood."""
    # The sums of each part take a call for each component, so it needs rows to be worth that.
    effort = min(1, len(mixture) / 16) * (2 if family.shape == "full" else 1)
    parts, previous = points.slices(len(points), effort), -np.inf
    for step in range(max_steps + 1):
        gaussians = mixture.gaussians
        found = points.map(_sums, [(gaussians, part) for part in parts], workers)
        total, *sums = (np.sum(terms, axis=0) for terms in zip(*found, strict=True))
        likelihood = float(total / points.weight.sum())
        if likelihood - previous < tolerance or step == max_steps:
            break
        previous, mixture = likelihood, _maximize(mixture.means, family, *sums)
    return mixture, likelihood


def _sums(points: WeightedPoints, item: tuple[Gaussians, slice]) -> tuple[Any, ...]:
    return active().mixture_sums(points.X[item[1]], points.weight[item[1]], item[0])


def _maximize(means: np.ndarray, family: Family, *sums: np.ndarray) -> Mixture:
    """From the sums about these means. A component with no rows keeps its mean."""
    mass, first, second = sums
    step, spread = ((part.T / np.maximum(mass, 1e-300)).T for part in (first, second))
    if family.shape == "full":
        spread -= step[:, :, None] * step[:, None]
    else:
        spread = np.maximum(spread - step**2, 0)
    weights = np.maximum(mass / mass.sum(), 1e-15)
    return with_spread(weights / weights.sum(), means + step, spread, family)


def with_spread(
    weights: np.ndarray, means: np.ndarray, spread: np.ndarray, family: Family
) -> Mixture:
    """A mixture of the family, from full covariances or from the variances of the columns."""
    if family.identity:
        return from_variances(family.shape, weights, means, np.ones(len(means)))
    if family.shape != "full":
        variances = spread if spread.ndim == 2 else np.einsum("kii->ki", spread)
        return from_variances(family.shape, weights, means, variances + family.floor)
    # The relative term keeps a vast, flat component positive definite through rounding.
    diagonal = family.floor + 1e-12 * np.einsum("kii->ki", spread)
    roots = np.linalg.cholesky(spread + diagonal[:, :, None] * np.eye(means.shape[1]))
    return Mixture("full", weights, means, roots)


def merge_components(mixture: Mixture, count: int, family: Family) -> Mixture:
    """Merge pairs down to ``count``, by Runnalls' bound on the loss of likelihood."""
    full = mixture.shape == "full"
    weights, means = mixture.weights.copy(), mixture.means.copy()
    spread = mixture.covariances if full else mixture.variances.copy()
    alive = np.ones(len(weights), bool)

    def volume(spreads: np.ndarray) -> np.ndarray:
        if not full:
            return np.log(spreads).sum(axis=-1)
        return np.linalg.slogdet(spreads * (1 + 1e-12 * np.eye(means.shape[1])))[1]

    def merged(i: int) -> np.ndarray:
        """The spread of component i joined with each component."""
        share, gap = weights / (weights + weights[i]), means - means[i]
        share = share.reshape(-1, *[1] * (spread.ndim - 1))
        between = gap[:, :, None] * gap[:, None, :] if full else gap**2
        return share * spread + (1 - share) * (spread[i] + share * between)

    def costs(i: int) -> np.ndarray:
        own = weights * volume(spread)
        cost = (weights + weights[i]) * volume(merged(i)) - own - own[i]
        cost[~alive] = cost[i] = np.inf
        return cost

    table = np.array([costs(i) for i in range(len(weights))])
    for _ in range(len(weights) - count):
        i, j = divmod(int(table.argmin()), len(weights))
        spread[i] = merged(i)[j]
        means[i] += (means[j] - means[i]) * (weights[j] / (weights[i] + weights[j]))
        weights[i] += weights[j]
        alive[j] = False
        table[j] = table[:, j] = np.inf
        table[i] = table[:, i] = costs(i)
    return with_spread(weights[alive], means[alive], spread[alive], family)
