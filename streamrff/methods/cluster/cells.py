"""Centres from the large sample, and what a pass gathers in the cell of each."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.scaling import Scaling, fit_scaling, weighted_quantiles
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers, ClusterTotals
from streamrff.methods.cluster.coarsening import SMALL_DATA, coarsened_centers
from streamrff.methods.cluster.coreset import FAR, Coreset, CoresetPlan, CoresetSample
from streamrff.methods.cluster.partition import Cloud
from streamrff.methods.cluster.sketch_map import Geometry, SketchMap
from streamrff.methods.cluster.training import find_centers
from streamrff.methods.sample import LargeSample

# The sample's centres cost about 1 / this more, which the pass then takes back.
_ROWS_PER_CENTER = 256
_MEASURED_ROWS, _MEASURED_PER_CENTER = 16384, 32  # enough to tell each cell's spread
# A column of weight 0 keeps this share of the largest, so that its centres are still its means.
_LEAST_WEIGHT = 1e-9
_PLAUSIBLE_SCALE = 4.0  # an exact deviation further than this from the pilot's is due to wild rows


@record
class Expected:
    """What the rows that the centres were found on would give in a pass."""

    shares: np.ndarray  # of the weight, in each cell
    cost: float  # the mean squared distance, leaving out far rows
    n_rows: int
    complete: bool  # they were all the rows of the fit


@record
class KMeansDesign:
    map: SketchMap | None
    coreset: CoresetPlan  # its anchors are the centres
    standardize: bool
    expected: Expected | None = None  # None until the centres are found
    # After a complete sample: the cell of the row at each position, or -1. Never saved or lent.
    labels: np.ndarray | None = field(init=False, default=None)

    @property
    def centers(self) -> Centers:
        return self.coreset.anchors

    @property
    def identity(self) -> Any:
        return self.map, self.coreset


def rows_wanted(n_centers: int, n_rows: int | None) -> int:
    """Taking every row spares a second search for their labels, so it is worth a few more."""
    wanted = _ROWS_PER_CENTER * n_centers
    return n_rows if n_rows is not None and n_rows <= 1.5 * wanted else wanted


def pilot_geometry(pilot: Pilot, *, standardize: bool, cosine: bool) -> Geometry:
    d = pilot.X.shape[1]
    if standardize:
        return Geometry(
            fit_scaling(pilot.X, pilot.weight, standardize=True, indicators=pilot.indicators)
        )
    # Any origin among the rows keeps their digits.
    some = slice(None, None, max(1, len(pilot.X) // 256))
    center = weighted_quantiles(pilot.X[some], pilot.weight[some], [0.5])[0]
    return Geometry(weighted(Scaling(np.zeros(d) if cosine else center, np.ones(d)), pilot), cosine)


def weighted(scaling: Scaling, pilot: Pilot) -> Scaling:
    """With the factors on the columns, as for a dataset's variables in different units."""
    if (factors := pilot.column_weights) is None:
        return scaling
    factors = np.where(factors > 0, factors, _LEAST_WEIGHT * factors.max())
    return Scaling(scaling.center, scaling.scale / factors)


def exact_stretch(scale: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Per column, the factor from standardising by ``scale`` to doing so by the exact deviation."""
    ratio = np.sqrt(variance) / scale
    # A scale of exactly 1 marks a column that the pilot chose to leave alone.
    plausible = (ratio > 1 / _PLAUSIBLE_SCALE) & (ratio < _PLAUSIBLE_SCALE) & (scale != 1)
    return 1 / np.where(plausible, ratio, 1.0)


def restandardized(metric: Geometry, variance: np.ndarray) -> Geometry:
    center, scale = metric.scaling.center, metric.scaling.scale
    return replace(metric, scaling=Scaling(center, scale / exact_stretch(scale, variance)))


def sampled_cloud(
    sample: LargeSample, count: int, metric: Geometry, *, standardize: bool
) -> tuple[Cloud, Block, bool]:
    """The rows to find centres on, and whether they are all the rows of the fit."""
    count = max(count, _MEASURED_ROWS)
    whole = len(sample) <= 1.25 * count  # another model may have asked for more
    block = sample.rows(None if whole else count)
    if standardize:
        moments = ColumnMoments(block.X.shape[1])
        metric = restandardized(metric, moments.update(moments.zero(), block).variance)
    weight = np.require(block.weights, np.float64, ["C", "W"])
    return Cloud.of(block.X, weight, metric), block, whole and sample.complete


def started(design: KMeansDesign, sample: LargeSample) -> KMeansDesign:
    """The design with its centres."""
    k, rng = len(design.centers), np.random.default_rng([sample.seed, 2])
    cloud, block, complete = sampled_cloud(
        sample, rows_wanted(k, sample.n_rows), design.centers.metric, standardize=design.standardize
    )
    points, labels = find_centers(cloud, k, rng, sample.workers)
    centers, tied = Centers(cloud.metric, points), True
    if len(cloud) >= SMALL_DATA or not complete:
        few = np.bincount(labels, minlength=k) < (2 if complete else FEWEST_ROWS)
        centers = coarsened_centers(centers, few, cloud.X, np.bincount(labels, cloud.weight, k))
    if complete and cloud.fits(sample.workers):
        labels, tied = cloud.labels(centers.points, sample.workers)
    mass = np.bincount(labels, cloud.weight, k)
    complete = complete and bool(mass.all())  # or the solve has clusters to fill
    typical, limits, cost = _spreads(centers, cloud, labels)
    shares = mass / mass.sum()
    rarity = 1 / (k * np.maximum(shares, 1 / max(len(cloud), 1000)))
    plan = replace(design.coreset, anchors=centers, rarity=rarity, typical=typical, limits=limits)
    design = replace(design, coreset=plan, expected=Expected(shares, cost, len(cloud), complete))
    if not tied and (last := int(block.position.max())) < 4 * len(block):
        known = np.full(last + 1, -1, np.int32)
        known[block.position] = labels
        object.__setattr__(design, "labels", known)
    return design


def _spreads(centers: Centers, cloud: Cloud, labels: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Squared distances: the typical one, each cell's limit, and the mean within the limits."""
    k = len(centers)
    some = slice(None, None, max(1, len(cloud) // max(_MEASURED_ROWS, _MEASURED_PER_CENTER * k)))
    labels, weight = np.ascontiguousarray(labels[some]), cloud.weight[some]
    distances = centers.measure(np.ascontiguousarray(cloud.X[some]), labels)[1]
    # The mean cost, unless a few wild rows make up most of it.
    mean = float(np.average(distances, weights=weight))
    typical = min(mean, float(weighted_quantiles(distances, weight, [0.9])[0])) or mean
    # Where every row is a centre, any other row is far.
    typical = typical or 1e-12 * float(np.median((centers.points**2).sum(axis=1))) or 1e-12
    mass = np.maximum(np.bincount(labels, weight, k), 1e-300)
    limits = FAR * np.maximum(np.bincount(labels, weight * distances, k) / mass, typical)
    near = np.where(distances <= limits[labels], distances, 0)
    return typical, limits, float(np.average(near, weights=weight))


@record
class Cells:
    """Exact totals of the rows near each centre and of those far from it, and a sample of both."""

    near: ClusterTotals
    far: ClusterTotals
    coreset: Coreset

    @property
    def totals(self) -> ClusterTotals:
        return self.near + self.far

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(self.near + other.near, self.far + other.far, self.coreset + other.coreset)


@dataclass(frozen=True)
class CellSums(Statistic[Cells]):
    plan: CoresetPlan
    labels: np.ndarray | None = None  # as in the design

    def zero(self) -> Cells:
        near, far = (ClusterTotals.zero(*self.plan.anchors.points.shape) for _ in range(2))
        return Cells(near, far, CoresetSample(self.plan).zero())

    def update(self, value: Cells, block: Block) -> Cells:
        weight, sums = block.weights, (value.near.sums, value.far.sums)
        labels, distances = self.plan.anchors.measure(
            block.X, self._known(block), weight, sums, self.plan.limits
        )
        coreset = CoresetSample(self.plan).add(value.coreset, block, labels, distances)
        if not (far := self.plan.is_far(labels, distances)).any():
            return Cells(value.near.counted(labels, weight, distances), value.far, coreset)
        return Cells(
            value.near.counted(labels[~far], weight[~far], distances[~far]),
            value.far.counted(labels[far], weight[far], distances[far]),
            coreset,
        )

    def footprint(self) -> Footprint:
        total, totals = CoresetSample(self.plan).footprint(), self.plan.anchors.footprint().value
        return replace(total, value=total.value + totals)

    def _known(self, block: Block) -> np.ndarray | None:
        if self.labels is None or block.position.max() >= len(self.labels):
            return None
        labels = self.labels[block.position].astype(np.int64)
        return labels if labels.min() >= 0 else None
