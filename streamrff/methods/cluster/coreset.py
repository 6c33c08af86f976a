"""A weighted sample for clustering, which favours the rows that a uniform one would miss.

A row's chance grows with its sensitivity, its possible share of a k-means cost (Bachem, Lucic and
Krause): 1 + distance^2 / typical + 1 / (k mass), measured against centres from the pilot. Rows
far from all of those have a stratum of their own, so that neither they nor the bulk can crowd the
other out, however wrong the pilot was.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.records import record
from streamrff.core.statistics.sample import RowSample, Sample
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers

FAR = 30.0  # squared distance, over the typical one, at which a row changes stratum
_FAR_SHARE = 4  # the far stratum holds one row for every this many of the near one


@record
class CoresetPlan:
    anchors: Centers
    rarity: np.ndarray  # per anchor: 1 / (k mass)
    typical: float  # squared distance to an anchor
    size: int
    seed: int
    limits: np.ndarray | None = None  # per anchor: the squared distance beyond which a row is far

    def is_far(self, labels: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return distances > (FAR * self.typical if self.limits is None else self.limits[labels])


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

    def raw_rows(self) -> Block:
        rows = concatenate([part.rows() for part in (self.near, self.far) if part.n_seen])
        return rows[np.argsort(rows.position, kind="stable")]

    def rows(self) -> Block:
        """Rows whose weighted sums estimate the whole data's."""
        rows = self.raw_rows()
        own, sensitivity = rows.y.T
        if self.complete:  # in a standard form, so that neither order nor repeats affect the fit
            X, which = np.unique(rows.X, axis=0, return_inverse=True)
            return Block(X, None, np.bincount(which.ravel(), own))
        weight = np.maximum(rows.weight / sensitivity, own)
        return Block(rows.X, None, weight, rows.position)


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
