"""A weighted sample for clustering, which favours the rows that a uniform one would miss.

A row's chance grows with its sensitivity, its possible share of a k-means cost (Bachem, Lucic and
Krause): 1 + distance^2 / typical + 1 / (k mass), measured against anchors from a first sample. Rows
far from all of those have a stratum of their own, so that neither they nor the bulk can crowd the
other out, however wrong that sample was.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.records import record
from streamrff.core.scaling import weighted_quantiles
from streamrff.core.statistics.sample import RowSample, Sample
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers

_FAR = 30.0  # squared distance, over the typical one, at which a row changes stratum
_FAR_SHARE = 4  # the far stratum holds one row for every this many of the near one
_FEWEST_SAMPLED, _SAMPLED_PER_CLUSTER = 24576, 600  # the sample's centres cost about k / rows more
_SAMPLED_BYTES = 2**25


def sample_size(n_clusters: int, n_columns: int, memory: int = _SAMPLED_BYTES) -> int:
    """Wide rows get a smaller sample, but memory permitting still enough for each cluster."""
    row = 8 * (n_columns + 5)
    usual = min(max(_FEWEST_SAMPLED, _SAMPLED_PER_CLUSTER * n_clusters), _SAMPLED_BYTES // row)
    wanted = max(usual, _SAMPLED_PER_CLUSTER // 4 * n_clusters)
    return max(min(wanted, min(memory, 4 * _SAMPLED_BYTES) // row), 16 * n_clusters)


@record
class CoresetPlan:
    anchors: Centers
    rarity: np.ndarray  # per anchor: 1 / (k mass)
    typical: float  # squared distance to an anchor
    size: int
    seed: int
    limits: np.ndarray | None = None  # per anchor: the squared distance beyond which a row is far

    @classmethod
    def blank(cls, anchors: Centers, size: int, seed: int, typical: float = 1.0) -> "CoresetPlan":
        return cls(anchors, np.zeros(len(anchors)), typical, size, seed)

    def around(
        self, anchors: Centers, X: np.ndarray, weight: np.ndarray, labels: np.ndarray
    ) -> tuple["CoresetPlan", float]:
        """For rows like these, which have these anchors; and the mean cost of the near ones."""
        k, shares = len(anchors), np.bincount(labels, weight / weight.sum(), len(anchors))
        rarity = 1 / (k * np.maximum(shares, 1 / max(len(X), 1000)))
        step = max(1, len(X) // max(16384, 32 * k))  # enough rows to tell each cluster's spread
        X, weight, labels = (np.ascontiguousarray(part[::step]) for part in (X, weight, labels))
        distances = anchors.nearest(X, labels)[1]
        # The mean cost, unless a few wild rows make up most of it.
        mean = float(np.average(distances, weights=weight))
        typical = min(mean, float(weighted_quantiles(distances, weight, [0.9])[0])) or mean
        # Where every row is a centre, any other row is far.
        typical = typical or 1e-12 * float(np.median((anchors.points**2).sum(axis=1))) or 1e-12
        mass = np.maximum(np.bincount(labels, weight, k), 1e-300)
        limits = _FAR * np.maximum(np.bincount(labels, weight * distances, k) / mass, typical)
        cost = np.average(np.where(distances <= limits[labels], distances, 0), weights=weight)
        return CoresetPlan(anchors, rarity, typical, self.size, self.seed, limits), float(cost)

    def is_far(self, labels: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return distances > (_FAR * self.typical if self.limits is None else self.limits[labels])


@record
class Coreset:
    """Each stratum's targets hold a row's own weight and its sensitivity."""

    near: Sample
    far: Sample
    n_made_up: int = 0  # of the rows seen, those that made-up rows now stand for

    def __add__(self, other: "Coreset") -> "Coreset":
        made_up = self.n_made_up + other.n_made_up
        return Coreset(self.near + other.near, self.far + other.far, made_up)

    @property
    def n_seen(self) -> int:
        return self.near.n_seen + self.far.n_seen

    @property
    def has_rows(self) -> bool:
        """Any that are real."""
        return self.n_seen > self.n_made_up

    @property
    def is_sampled(self) -> bool:
        """Whether it left rows out, and so has sampling error."""
        return not (self.near.complete and self.far.complete)

    @property
    def complete(self) -> bool:
        """Whether it is the very rows that were seen."""
        return not (self.is_sampled or self.n_made_up)

    def rows(self) -> Block:
        """Both strata, in the data's order. See ``weighted_rows``."""
        rows = concatenate([weighted_rows(part) for part in (self.near, self.far) if part.n_seen])
        return rows[np.argsort(rows.position, kind="stable")]


def weighted_rows(stratum: Sample) -> Block:
    """Its rows, with the weight that each stands for; and as the target, the number of rows."""
    rows = stratum.rows()
    own, sensitivity = rows.y.T
    mass = own if stratum.complete else np.maximum(rows.weight / sensitivity, own)
    return Block(rows.X, mass / own, mass, rows.position)


@dataclass(frozen=True)
class CoresetSample(Statistic[Coreset]):
    plan: CoresetPlan

    @property
    def _strata(self) -> tuple[RowSample, RowSample]:
        size, seed, width = self.plan.size, self.plan.seed, self.plan.anchors.points.shape[1] + 2
        return RowSample(size, seed, width), RowSample(size // _FAR_SHARE, seed, width)

    def zero(self) -> Coreset:
        near, far = self._strata
        return Coreset(near.zero(), far.zero())

    def update(self, value: Coreset, block: Block) -> Coreset:
        return self.add(value, block, *self.plan.anchors.nearest(block.X))

    def add(
        self, value: Coreset, block: Block, labels: np.ndarray, distances: np.ndarray
    ) -> Coreset:
        """``update``, given each row's anchor and its squared distance."""
        own = block.weights
        sensitivity = 1 + distances / self.plan.typical + self.plan.rarity[labels]
        rows = Block(
            block.X, np.column_stack([own, sensitivity]), own * sensitivity, block.position
        )
        near, far = self._strata
        is_far = self.plan.is_far(labels, distances)
        if not is_far.any():
            return replace(value, near=near.update(value.near, rows))
        kept = value.near if is_far.all() else near.update(value.near, rows[~is_far])
        return replace(value, near=kept, far=far.update(value.far, rows[is_far]))

    def footprint(self) -> Footprint:
        near, far = self._strata
        total = near.footprint() + far.footprint() + self.plan.anchors.footprint()
        per_row = total.scratch_per_row + 8 * near.n_values + 64
        return Footprint(total.value, total.scratch, total.seconds_per_row, per_row)
