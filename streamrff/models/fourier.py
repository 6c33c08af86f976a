"""The feature map on its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from streamrff.core.bandwidth import with_median_bandwidth
from streamrff.core.blocks import Pilot
from streamrff.core.samplers import (
    FourierDesign,
    as_kernel,
    check_n_features,
    check_sampling,
    draw_features,
)
from streamrff.core.scaling import fit_scaling
from streamrff.core.statistics.statistic import Statistic
from streamrff.engine.rows import is_labelled, is_stream
from streamrff.models.base import Model
from streamrff.models.state import Solving


class FourierFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Model):
    """Random Fourier features z, with z(x).z(y) close to the kernel k(x, y).

    The columns are the cosines, then the sines, then one for each column of a linear term.
    ``fit`` reads only the pilot.

    Parameters
    ----------
    kernel : "gaussian", "laplacian", "matern" or a kernel object
    nu : float
        The smoothness of "matern".
    bandwidth : a number, one for each column, or "auto"
        Sigma in exp(-|x - y|^2 / 2 sigma^2). "auto" is the median distance between rows.
    n_features : even int
    sampling : "iid", "orthogonal", "qmc", "hadamard", "box", "leverage" or "auto"
    standardize : bool
    missing, sample_dims, random_state
        As for every estimator.

    Attributes
    ----------
    kernel_ : kernel object
        With its bandwidth settled.
    frequencies_ : array of (n_features / 2, columns)
        Angular, in the data's units.
    """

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

    @property
    def frequencies_(self) -> np.ndarray:
        self._require_solution()
        features = self._setup.design.features
        return features.frequencies / features.scaling.scale

    def transform(self, X: Any) -> Any:
        """The features of X's rows. In xarray they lie along the dimension "feature"."""
        self._require_solution()
        names = None if is_labelled(X) or type(X) is np.ndarray else self.get_feature_names_out()
        features = self._setup.design.features
        return self._apply(X, features, "features", columns=names, dim="feature")

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
        if is_stream(X):
            raise TypeError("An iterator can be read only once. Call fit, then transform another.")
        return self.fit(X, y, sample_weight, **more).transform(X)

    @property
    def _n_features_out(self) -> int:
        self._require_solution()
        return self._setup.design.features.n_features

    def _check_settings(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_n_features(self.n_features)
        check_sampling(self.sampling)
        if self.standardize not in (True, False):
            raise ValueError(f"standardize must be True or False; got {self.standardize!r}.")

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> FourierDesign:
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        scaling = fit_scaling(
            pilot.X, pilot.weight, standardize=self.standardize, indicators=pilot.indicators
        )
        kernel = with_median_bandwidth(kernel, pilot, scaling)
        features = draw_features(kernel, scaling, self.n_features, self.sampling, rng, pilot=pilot)
        return FourierDesign(kernel, features)

    def _statistics(self, design: FourierDesign, *, repeatable: bool) -> dict[str, Statistic]:
        return {}

    def _planned_passes(self, design: FourierDesign) -> int:
        return 0

    def _solve(self, solving: Solving) -> dict[str, Any]:
        return {"kernel_": solving.design.kernel}
