"""Clustering models without their rows. The mean of one row is that row, so such means go too."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.statistics.summary import Summary
from streamrff.core.withheld import Remains
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.design import SketchDesign
from streamrff.methods.cluster.kmeans import KMeansSolution
from streamrff.methods.cluster.method import coreset_of, noised_in
from streamrff.methods.cluster.mixture import Mixture
from streamrff.methods.cluster.mixture_estimate import MixtureSolution
from streamrff.methods.cluster.spectral import SpectralSolution

Solution = KMeansSolution | MixtureSolution | SpectralSolution
_SEVERAL = 1.5  # rows, where their number is an estimate


def clusters_without_rows(design: Any, summary: Summary, solution: Solution) -> Remains:
    """The sketch stays; sums by cell do not."""
    if isinstance(solution, SpectralSolution):
        solution = _shared_cells(design, summary, solution)
        nothing = np.empty((0, 0))
        design = replace(design, cells=solution.centers, neighbors=nothing, sharpness=nothing)
        return Remains(design, {}, solution)
    values = {name: value for name, value in summary.values.items() if name == "phasors"}
    if noised_in(summary):
        return Remains(design, values, solution)
    n_rows = summary.moments.n_samples
    if isinstance(solution, MixtureSolution):
        density = solution.density
        kept = density.mixture.weights * n_rows >= _SEVERAL
        kept = _told(kept & ~_are_lone_rows(density.restore(density.mixture.means), summary))
        density = replace(density, mixture=_components(density.mixture, kept))
        solution = replace(solution, density=density, recovery=_broad(solution.recovery, n_rows))
        return Remains(SketchDesign(design.map), values, solution)
    sizes = solution.weights * n_rows if solution.sizes is None else solution.sizes
    kept = _told(sizes >= _SEVERAL)
    solution = replace(
        solution,
        centers=Centers(solution.centers.metric, solution.centers.points[kept]),
        weights=solution.weights if kept.all() else _shares(solution.weights[kept]),
        sizes=None if solution.sizes is None else solution.sizes[kept],
        recovery=solution.recovery and _broad(solution.recovery, n_rows),
    )
    return Remains(SketchDesign(design.map), values, solution)


def _shared_cells(design: Any, summary: Summary, solution: SpectralSolution) -> SpectralSolution:
    """At the means of all their rows: a cell's own centre may be one row of the sample."""
    totals = summary.values["links"].totals
    used = totals.mass > 0
    kept, metric = totals.counts[used] > 1, solution.centers.metric
    present = np.isin(np.arange(len(solution.weights)), solution.clusters[kept])
    _told(present | (solution.weights == 0), renumbered=False)
    means = metric.on_sphere(totals.means(design.cells.points)[used][kept])
    return replace(solution, centers=Centers(metric, means), clusters=solution.clusters[kept])


def _are_lone_rows(means: np.ndarray, summary: Summary) -> np.ndarray:
    """A heavy row can have a component to itself, whose weight then does not show that."""
    if (coreset := coreset_of(summary)) is None:
        return np.zeros(len(means), bool)
    X, close = coreset.raw_rows().X, 1e-6 * np.sqrt(summary.moments.variance)
    return np.array([(np.abs(X - mean) <= close).all(axis=1).sum() == 1 for mean in means])


def _broad(recovery: Recovery, n_rows: int) -> Recovery:
    """Without the components that stand for single rows."""
    weights = recovery.mixture.weights
    kept = weights >= min(_SEVERAL / n_rows, weights.max())
    return replace(recovery, mixture=_components(recovery.mixture, kept))


def _components(mixture: Mixture, kept: np.ndarray) -> Mixture:
    return mixture if kept.all() else mixture[kept].with_weights(mixture.weights[kept])


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def _told(kept: np.ndarray, *, renumbered: bool = True) -> np.ndarray:
    if not kept.any():
        raise ValueError(
            "Every centre of this model is a single row, so rows=False leaves nothing. Fit fewer "
            "clusters, or more rows."
        )
    if not kept.all():
        moved = renumbered and kept[np.argmin(kept) :].any()
        warn(
            f"rows=False leaves out the clusters {np.flatnonzero(~kept).tolist()[:20]}, whose "
            "centres would show single rows. The saved model gives such rows to the nearest other"
            + (", and numbers the rest anew." if moved else ".")
        )
    return kept
