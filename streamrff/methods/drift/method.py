"""The pass over one sample of a two-sample test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count
from streamrff.core.kernels import checked_bandwidth
from streamrff.methods.drift.design import DriftDesign, design_drift
from streamrff.methods.drift.groups import GroupSketches
from streamrff.methods.drift.profile import ColumnProfiles
from streamrff.methods.method import Extent, Method, Statistics
from streamrff.methods.sample import LargeSample


@dataclass(frozen=True)
class Drift(Method):
    bandwidth: Any
    n_frequencies: int
    standardize: bool

    def __post_init__(self) -> None:
        checked_bandwidth(self.bandwidth)
        check_count("n_frequencies", self.n_frequencies)
        check_choice("standardize", self.standardize, (True, False))

    def design(self, pilot: Pilot, rng: np.random.Generator) -> DriftDesign:
        return self.pooled(pilot.X, pilot.weight, pilot.indicators, rng)

    def pooled(
        self, X: np.ndarray, weight: np.ndarray, indicators: np.ndarray, rng: np.random.Generator
    ) -> DriftDesign:
        bandwidth = checked_bandwidth(self.bandwidth)
        return design_drift(
            *(X, weight, indicators, rng),
            n_frequencies=int(self.n_frequencies),
            bandwidth=None if isinstance(bandwidth, str) else bandwidth,
            standardize=bool(self.standardize),
        )

    def start(self, design: DriftDesign, sample: LargeSample) -> DriftDesign:
        return replace(design, profiles=ColumnProfiles.of(sample.encoding, [sample.some()]))

    def statistics(self, design: DriftDesign, extent: Extent) -> Statistics:
        groups = GroupSketches(design.features, design.seed, extent.n_rows)
        # A plan is made before ``start`` has chosen the profiles.
        return {"groups": groups} | ({"columns": design.profiles} if design.profiles else {})
