"""A solved k-means or mixture with no row in it, and no sum over fewer than ten."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.core.blas import OneBlasThread
from streamrff.core.redaction import FEWEST_ROWS, rounded_outwards
from streamrff.core.statistics.sample import Sample
from streamrff.core.statistics.summary import Summary
from streamrff.methods.cluster.centers import Centers, ClusterTotals
from streamrff.methods.cluster.cluster_sums import Strata
from streamrff.methods.cluster.coarsening import rounded
from streamrff.methods.cluster.coreset import Coreset
from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.masking import masked_sample
from streamrff.methods.cluster.mixture_estimate import MixtureSolution
from streamrff.methods.cluster.sketch_map import Phasors, SketchMap
from streamrff.methods.cluster.solution import KMeansSolution

Solution = KMeansSolution | MixtureSolution
_COST_BITS = 7  # in one column, a row's distance to its centre would give the row


def redacted(design: Any, summary: Summary, solution: Solution) -> tuple[Summary, Solution]:
    """All but the sample. The parameters stay, so it predicts the same."""
    values = dict(summary.values)
    if "phasors" in values:
        values["phasors"] = _phasors(values["phasors"], design.map)
    if solution.recovery is not None:
        solution = replace(solution, recovery=_broad(solution.recovery, summary.moments.n_samples))
    return replace(summary, values=values), solution


def with_made_up_rows(design: Any, summary: Summary, solution: Solution) -> Summary:
    """In place of the sample's. Doing it again changes nothing."""
    values = dict(summary.values)
    with OneBlasThread():
        if "coreset" in values:
            values["coreset"] = _coreset(values["coreset"], solution)
        if "strata" in values:
            values["strata"] = _strata(values["strata"], design.centers, solution)
    return replace(summary, values=values)


def _phasors(phasors: Phasors, sketch_map: SketchMap) -> Phasors:
    return replace(
        phasors.settled(),
        prepared=phasors.prepared and rounded_outwards(phasors.prepared),
        projected=phasors.projected and rounded_outwards(phasors.projected),
        micro=phasors.micro and phasors.micro.pooled(sketch_map.micro),
    )


def _coreset(coreset: Coreset, solution: Solution) -> Coreset:
    if not coreset.has_rows:
        return coreset
    strata = (_stratum(part, solution) for part in (coreset.near, coreset.far))
    return Coreset(next(strata), next(strata), coreset.n_seen)


def _stratum(stratum: Sample, solution: Solution) -> Sample:
    if not stratum.kept:
        return stratum
    X = stratum.kept.X
    restore: Callable[[np.ndarray], np.ndarray]
    if isinstance(solution, MixtureSolution):
        density, restore = solution.density, solution.density.restore
        parts = density.coordinates(X), density.labels(X), density.mixture.means
    else:
        centers, restore = solution.centers, solution.centers.metric.restore
        parts = centers.metric(X), centers.labels(X), centers.points
    made = masked_sample(stratum, *parts)
    assert made.kept is not None
    return replace(made, kept=replace(made.kept, X=restore(made.kept.X).astype(X.dtype)))


def _strata(strata: Strata, anchors: Centers, solution: Solution) -> Strata:
    """A sum over a few rows becomes that of the made-up rows which stand for them.

    The nearest full cluster takes the difference, or the total less the others would give it away.
    """
    if (coreset := _coreset(strata.coreset, solution)) is strata.coreset:
        return strata
    near = _made_up_totals(strata.near, strata.coreset.near, coreset.near, anchors)
    far = _made_up_totals(strata.far, strata.coreset.far, coreset.far, anchors)
    if len(full := np.flatnonzero(near.counts >= FEWEST_ROWS)):
        difference = (strata.near.sums - near.sums) + (strata.far.sums - far.sums)
        heirs = Centers(anchors.metric, anchors.points[full])
        np.add.at(near.sums, full[heirs.labels(anchors.metric.restore(anchors.points))], difference)
    return Strata(near, far, coreset)


def _made_up_totals(
    totals: ClusterTotals, real: Sample, made: Sample, anchors: Centers
) -> ClusterTotals:
    few, means = totals.counts < FEWEST_ROWS, anchors.points
    if real.kept and made.kept:
        rows = anchors.metric(made.kept.X), np.ascontiguousarray(real.kept.y[:, 0])
        mass, sums = cluster_sums(*rows, anchors.labels(real.kept.X), len(anchors))
        means = np.divide(sums, mass[:, None], out=means.copy(), where=mass[:, None] > 0)
    return replace(
        totals,
        sums=np.where(few[:, None], totals.mass[:, None] * means, totals.sums),
        costs=np.where(few, rounded(totals.costs, _COST_BITS), totals.costs),
    )


def _broad(recovery: Recovery, n_rows: int) -> Recovery:
    """Without the components that stand for a few rows."""
    mixture = recovery.mixture
    kept = mixture.weights >= min(FEWEST_ROWS / n_rows, mixture.weights.max())
    if kept.all():
        return recovery
    return replace(recovery, mixture=mixture[kept].with_weights(mixture.weights[kept]))
