"""k-means of rows: centres from the large sample, and what the pass gathers around each."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers, ClusterTotals
from streamrff.methods.cluster.coarsening import SMALL_DATA, coarsened_centers
from streamrff.methods.cluster.coreset import Coreset, CoresetPlan, CoresetSample
from streamrff.methods.cluster.even_cuts import evened
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.kmeans import descend, kmeans
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import SketchMap
from streamrff.methods.sample import LargeSample

_ROWS_PER_CENTER = 256  # the sample's centres cost about 1 / this more, which the pass takes back
_FEWEST_SAMPLED = 16384


@record
class Expected:
    """What the rows that the centres were found on would give in a pass."""

    shares: np.ndarray  # of the weight, in each cluster
    cost: float  # the mean squared distance, leaving out far rows
    n_rows: int
    complete: bool  # they were all the rows of the fit


@record
class KMeansDesign:
    map: SketchMap | None
    coreset: CoresetPlan  # its anchors are the centres
    standardize: bool
    expected: Any = None  # an Expected, once the centres are found
    # After a complete sample: the label of the row at each position, or -1. Never saved or lent.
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


def sampled_points(
    sample: LargeSample, count: int, metric: Geometry, *, standardize: bool
) -> tuple[WeightedPoints, Block, bool]:
    """The rows to find centres on, and whether they are all the rows of the fit."""
    count = max(count, _FEWEST_SAMPLED)
    whole = len(sample) <= 1.25 * count  # another model may have asked for more
    block = sample.rows(None if whole else count)
    if standardize:
        moments = ColumnMoments(block.X.shape[1])
        metric = metric.restandardized(moments.update(moments.zero(), block).variance)
    return WeightedPoints.of(block.X, block.weights, metric), block, whole and sample.complete


def started(
    design: KMeansDesign, sample: LargeSample, init: np.ndarray | None, balance: float
) -> KMeansDesign:
    """The design with its centres. ``init`` is in the data's units."""
    k, rng = len(design.centers), np.random.default_rng([sample.seed, 2])
    points, block, complete = sampled_points(
        sample, rows_wanted(k, sample.n_rows), design.centers.metric, standardize=design.standardize
    )
    if init is None:
        found = kmeans(points, k, rng, final=complete, balance=balance, workers=sample.workers)
    else:
        found = descend(points, points.metric(init), sample.workers)
    (centers, labels, mass, _), tied = evened(points, found, balance, rng, sample.workers), True
    if len(points) >= SMALL_DATA or not complete:
        few = np.bincount(labels, minlength=k) < (2 if complete else FEWEST_ROWS)
        centers = coarsened_centers(centers, few, points.X, mass)
    if complete and points.fits(sample.workers):
        labels, tied = points.labels(centers, sample.workers)
    shares = np.bincount(labels, points.weight / points.weight.sum(), k)
    plan, cost = design.coreset.around(centers, points.X, points.weight, labels)
    complete = complete and bool(shares.all())  # or the solve has clusters to fill
    design = replace(design, coreset=plan, expected=Expected(shares, cost, len(points), complete))
    if not tied and (last := int(block.position.max())) < 4 * len(block):
        known = np.full(last + 1, -1, np.int32)
        known[block.position] = labels
        object.__setattr__(design, "labels", known)
    return design


@record
class Strata:
    """Exact totals of the rows near each centre and of those far from it, and a sample of both."""

    near: ClusterTotals
    far: ClusterTotals
    coreset: Coreset

    @property
    def totals(self) -> ClusterTotals:
        return self.near + self.far

    def __add__(self, other: "Strata") -> "Strata":
        return Strata(self.near + other.near, self.far + other.far, self.coreset + other.coreset)


@dataclass(frozen=True)
class ClusterSums(Statistic[Strata]):
    plan: CoresetPlan
    labels: np.ndarray | None = None  # as in the design

    def zero(self) -> Strata:
        near, far = (ClusterTotals.zero(*self.plan.anchors.points.shape) for _ in range(2))
        return Strata(near, far, CoresetSample(self.plan).zero())

    def update(self, value: Strata, block: Block) -> Strata:
        weight, sums = block.weights, (value.near.sums, value.far.sums)
        labels, distances = self.plan.anchors.nearest(
            block.X, self._known(block), weight, sums, self.plan.limits
        )
        coreset = CoresetSample(self.plan).add(value.coreset, block, labels, distances)
        if not (far := self.plan.is_far(labels, distances)).any():
            return Strata(value.near.counted(labels, weight, distances), value.far, coreset)
        return Strata(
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
