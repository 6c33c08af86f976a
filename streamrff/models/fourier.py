"""The feature map on its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.engine.rows import is_labelled
from streamrff.methods.features import Features
from streamrff.models.base import result
from streamrff.models.prediction import apply
from streamrff.models.transformer import Transformer


class FourierFeatures(Transformer):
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
    missing, sample_dims, random_state, device
        As for every estimator.

    Attributes
    ----------
    kernel_ : kernel object
        With its bandwidth settled.
    frequencies_ : array of (n_features / 2, columns)
        Angular, in the data's units.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> sr.FourierFeatures(n_features=64).fit_transform(X).shape
    (500, 64)

    References
    ----------
    Rahimi and Recht (2007), Random features for large-scale kernel machines.
    """

    _method = Features
    _reported = ("kernel_",)

    kernel_ = result(lambda state: state.design.kernel)
    frequencies_ = result(lambda s: s.design.features.frequencies / s.design.features.scaling.scale)
    _n_outputs = result(lambda state: state.design.features.n_features)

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
        device: str | None = None,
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
        self.device = device

    def transform(self, X: Any) -> Any:
        """The features of X's rows. In xarray they lie along the dimension "feature"."""
        self._fixed("transform")
        state = self._solved()
        names = None if is_labelled(X) or type(X) is np.ndarray else self.get_feature_names_out()
        return apply(state, X, state.design.features, "features", columns=names, dim="feature")
