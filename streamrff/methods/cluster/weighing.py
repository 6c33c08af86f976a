"""k-means in which some columns count for more than others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.scaling import fit_scaling
from streamrff.methods.cluster.cells import KMeansDesign, weighted
from streamrff.methods.cluster.method import KMeans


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
        if pilot.column_weights is None or not self.standardize:
            return super().design(pilot, rng)
        scaling = fit_scaling(pilot.X, pilot.weight, standardize=True, indicators=pilot.indicators)
        pilot = replace(pilot, column_weights=1 / weighted(scaling, pilot).scale)
        return KMeans.design(self._plain, pilot, rng)

    def borrow(self, design: Any) -> Any:
        return KMeans.borrow(self if self.column_weights is None else self._plain, design)

    @property
    def _plain(self) -> "WeightedKMeans":
        return replace(self, standardize=False)
