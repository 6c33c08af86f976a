"""The pass over one sample of a two-sample test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count
from streamrff.core.kernels import Gaussian, checked_bandwidth
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import fit_scaling
from streamrff.methods.drift.groups import GroupSketches
from streamrff.methods.drift.profile import ColumnProfiles
from streamrff.methods.method import Extent, Method, Statistics
from streamrff.methods.sample import LargeSample

# Of the median distance. A shift shows at the widest, and a change of fine structure at the last.
_SCALES = (1.0, 0.4, 0.15, 0.05)
_PAIRS = 4096


@record
class DriftDesign:
    features: FourierMap  # an equal run of frequencies for each bandwidth
    bandwidths: tuple[Any, ...]
    seed: int
    profiles: ColumnProfiles | None = None  # None until the pilots' raw rows have been seen

    @property
    def identity(self) -> tuple[np.ndarray, int]:
        return self.features.frequencies, self.seed


@dataclass(frozen=True)
class Drift(Method):
    bandwidth: Any
    n_frequencies: int
    standardize: bool

    def __post_init__(self) -> None:
        checked_bandwidth(self.bandwidth)
        check_count("n_frequencies", self.n_frequencies)
        check_choice("standardize", self.standardize, (True, False))

    def compares_samples(self, *, shared: bool) -> bool:
        return True

    def design(self, pilot: Pilot, rng: np.random.Generator) -> DriftDesign:
        return self.pooled(pilot.X, pilot.weight, pilot.indicators, rng)

    def pooled(
        self, X: np.ndarray, weight: np.ndarray, indicators: np.ndarray, rng: np.random.Generator
    ) -> DriftDesign:
        """X may pool rows of both samples, so that the choice favours neither."""
        scaling = fit_scaling(X, weight, standardize=bool(self.standardize), indicators=indicators)
        bandwidths: tuple[Any, ...] = (checked_bandwidth(self.bandwidth),)
        if isinstance(self.bandwidth, str):
            left, right = rng.choice(len(X), (2, _PAIRS), p=weight / weight.sum())
            distances = np.linalg.norm(scaling(X[left]) - scaling(X[right]), axis=1)
            median = float(np.median(distances[distances > 0])) if distances.any() else 1.0
            bandwidths = tuple(scale * median for scale in _SCALES[: self.n_frequencies])
        each = 2 * (int(self.n_frequencies) // len(bandwidths))
        maps = [draw_features(Gaussian(b), scaling, each, "orthogonal", rng) for b in bandwidths]
        frequencies = np.vstack([part.frequencies for part in maps])
        features = FourierMap(scaling, frequencies, np.ones(len(frequencies)))
        return DriftDesign(features, bandwidths, int(rng.integers(2**62)))

    def start(self, design: DriftDesign, sample: LargeSample) -> DriftDesign:
        return replace(design, profiles=ColumnProfiles.of(sample.encoding, [sample.some()]))

    def statistics(self, design: DriftDesign, extent: Extent) -> Statistics:
        groups = GroupSketches(design.features, design.seed, extent.n_rows)
        # A plan is made before ``start`` has chosen the profiles.
        return {"groups": groups} | ({"columns": design.profiles} if design.profiles else {})
