"""k-means in which some columns count for more than others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.methods.cluster.cells import KMeansDesign
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.method import KMeans
from streamrff.methods.cluster.sketch_map import Geometry

# A column of weight 0 keeps this share of the largest, so that its centres are still its means.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class WeightedKMeans(KMeans):
    """The weights go into the geometry, with the pilot's deviations if it is to standardise."""

    column_weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.column_weights is not None and self.metric == "cosine":
            raise ValueError(
                "column_weights would change the angles that metric='cosine' measures. Use one."
            )

    def design(self, pilot: Pilot, rng: np.random.Generator) -> KMeansDesign:
        if (weights := pilot.column_weights) is None:
            return super().design(pilot, rng)
        scaling = fit_scaling(
            pilot.X, pilot.weight, standardize=bool(self.standardize), indicators=pilot.indicators
        )
        factors = np.maximum(weights, _LEAST_WEIGHT * weights.max()) / scaling.scale
        design = KMeans.design(self._plain, replace(pilot, X=pilot.X * factors), rng)

        def weighted(metric: Geometry) -> Geometry:
            return Geometry(
                Scaling(metric.scaling.center / factors, metric.scaling.scale / factors)
            )

        anchors = Centers(weighted(design.centers.metric), design.centers.points)
        sketch_map = design.map and replace(design.map, metric=weighted(design.map.metric))
        return replace(design, map=sketch_map, coreset=replace(design.coreset, anchors=anchors))

    def borrow(self, design: Any) -> Any:
        return KMeans.borrow(self if self.column_weights is None else self._plain, design)

    @property
    def _plain(self) -> "WeightedKMeans":
        return replace(self, standardize=False)
