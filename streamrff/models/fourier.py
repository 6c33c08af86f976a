"""The feature map on its own."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import TransformerMixin

from streamrff.core.blocks import Pilot
from streamrff.core.features import FeatureMap
from streamrff.core.samplers import as_kernel, check_sampling, draw_features
from streamrff.core.scaling import fit_scaling
from streamrff.core.statistics.statistic import Statistic
from streamrff.models.base import Model
from streamrff.models.state import Solving


class FourierFeatures(TransformerMixin, Model):
    """Random Fourier features z, with z(x).z(y) close to the kernel k(x, y)."""

    _features: FeatureMap

    def __init__(
        self,
        *,
        kernel: Any = "gaussian",
        nu: float = 1.5,
        bandwidth: Any = 1.0,
        n_features: int = 2048,
        sampling: str = "iid",
        standardize: bool = False,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.bandwidth = bandwidth
        self.n_features = n_features
        self.sampling = sampling
        self.standardize = standardize
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def transform(self, X: Any) -> Any:
        self._require_solution()
        return self._apply(X, functools.partial(self._features), "features", dim="feature")

    def _check_settings(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_sampling(self.sampling)

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> FeatureMap:
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        scaling = fit_scaling(
            pilot.X, pilot.weight, standardize=self.standardize, indicators=pilot.indicators
        )
        return draw_features(kernel, scaling, self.n_features, self.sampling, rng, pilot=pilot)

    def _statistics(self, design: FeatureMap, *, repeatable: bool) -> dict[str, Statistic]:
        return {}

    def _planned_passes(self, design: FeatureMap) -> int:
        return 0

    def _solve(self, solving: Solving) -> dict[str, Any]:
        return {"_features": solving.design}
