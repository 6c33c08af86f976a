"""The feature map on its own: a design, with no pass and no solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core import saved
from streamrff.core.bandwidth import with_median_bandwidth
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice
from streamrff.core.kernels import Kernel
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.samplers import as_kernel, check_n_features, check_sampling, draw_features
from streamrff.core.scaling import fit_scaling
from streamrff.methods.method import Extent, Method, Statistics


@record
class FourierDesign:
    kernel: Kernel
    features: FourierMap

    @property
    def identity(self) -> Any:
        return self.features


saved.add("fourier-design", FourierDesign, "kernel features")


@dataclass(frozen=True)
class Features(Method):
    kernel: Any
    nu: float
    bandwidth: Any
    n_features: int
    sampling: str
    standardize: bool

    def __post_init__(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_n_features(self.n_features)
        check_sampling(self.sampling)
        check_choice("standardize", self.standardize, (True, False))

    @property
    def tunes_kernel(self) -> bool:
        return isinstance(self.bandwidth, str)

    def design(self, pilot: Pilot, rng: np.random.Generator) -> FourierDesign:
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        scaling = fit_scaling(
            pilot.X, pilot.weight, standardize=self.standardize, indicators=pilot.indicators
        )
        kernel = with_median_bandwidth(kernel, pilot, scaling)
        features = draw_features(kernel, scaling, self.n_features, self.sampling, rng, pilot=pilot)
        return FourierDesign(kernel, features)

    def statistics(self, design: FourierDesign, extent: Extent) -> Statistics:
        return {}

    def passes(self, design: FourierDesign) -> int:
        return 0
