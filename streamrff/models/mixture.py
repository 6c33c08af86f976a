"""A Gaussian mixture from one pass over the data, or from a sketch of it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import DensityMixin

from streamrff.core.checks import check_count
from streamrff.methods.cluster.mixture import n_unknowns
from streamrff.methods.cluster.mixture_method import GaussianMixture
from streamrff.methods.cluster.row_sum import RowSum
from streamrff.models.base import result
from streamrff.models.prediction import RowsFunction, apply, measure, on_columns
from streamrff.models.sketch import Sketch
from streamrff.models.sketcher import SketchModel, rows_like


class CompressiveGaussianMixture(DensityMixin, SketchModel):
    """A Gaussian mixture that reads the data once, or decodes a ``Sketch`` without reading it.

    Parameters
    ----------
    n_components : int
    covariance_type : "spherical", "diag" or "full"
    covariance : float, vector, matrix or None
        The known covariance of every component, in the data's units. Only means and weights
        are then fitted, and its shape takes the place of ``covariance_type``.
    n_frequencies : int or "auto"
    bandwidth : "auto", float or one float per column
        "auto" mixes many scales. A number gives the sketch of one Gaussian kernel.
    sampling : "auto", "iid" or "orthogonal"
    keep_sketch : bool or "auto"
        Whether a fit to rows also makes ``sketch_``. "auto" does if one of its settings is given.
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that run over rows.
    random_state : int, generator or None
    device : "cpu", "cuda" or None
        Where passes, large solves and predictions run. None is the key ``streamrff.device``, else
        "cpu". It is not saved.

    Attributes
    ----------
    weights_, means_, covariances_ : ndarray
        Heaviest component first, in scikit-learn's shapes.
    sketch_ : Sketch
    residual_, noise_floor_ : float
        How far the recovered density is from the sketch, and how far the true one would be.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> X[:100] += 10
    >>> sr.CompressiveGaussianMixture(2, random_state=0).fit(X).weights_.round(1).tolist()
    [0.8, 0.2]

    References
    ----------
    Gribonval, Blanchard, Keriven and Traonmilin (2021), Statistical learning guarantees for
    compressive clustering and compressive mixture modeling.
    """

    _method = GaussianMixture
    _reported = ("weights_",)

    weights_ = result(lambda state: state.solution.weights)
    means_ = result(lambda s: s.solution.density.restore(s.solution.density.mixture.means))

    @property
    def covariances_(self) -> np.ndarray:
        state = self._solved()
        form = state.settings.method.form(state.setup.encoding.n_columns)
        if form.known is None:
            return state.solution.density.covariances()
        return np.stack([form.known] * len(state.solution.density.mixture))

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "diag",
        covariance: Any = None,
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        keep_sketch: bool | str = "auto",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.covariance = covariance
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.keep_sketch = keep_sketch
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    def predict(self, X: Any) -> Any:
        """Each row's likeliest component, or -1 for a row that ``missing="drop"`` leaves out."""
        state = self._solved()
        return apply(state, X, state.solution.density.labels, "component", gap=-1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        """``fit``, then ``predict``, which reads X again."""
        return self.fit(X, y, sample_weight, **options).predict(X)

    def predict_proba(self, X: Any) -> Any:
        """Each row's probability of coming from each component."""
        state = self._solved()
        columns, function = (
            range(len(state.solution.density.mixture)),
            state.solution.density.probabilities,
        )
        return apply(state, X, function, "probability", columns=columns, dim="component")

    def score_samples(self, X: Any) -> Any:
        """Each row's log density."""
        state = self._solved()
        return apply(state, X, state.solution.density.log_density, "log_density")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean log density, in one pass."""
        total, weight = self._summed(self._solved().solution.density.log_density, X, sample_weight)
        return float(total[0]) / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion on X, in one pass. Lower is better."""
        total, weight = self._summed(self._solved().solution.density.log_density, X, sample_weight)
        return -2 * float(total[0]) + self._n_parameters() * math.log(weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion, likewise."""
        total, _ = self._summed(self._solved().solution.density.log_density, X, sample_weight)
        return -2 * float(total[0]) + 2 * self._n_parameters()

    def shares(self, X: Any, sample_weight: Any = None) -> np.ndarray:
        """Each component's mean probability over X: rows, in one pass, or a ``Sketch`` alone."""
        total, weight = self._summed(
            self._solved().solution.density.probabilities, X, sample_weight
        )
        return total / weight

    def patterns(self) -> Any:
        """The means: maps after a fit on xarray data, and a DataFrame after one on a table."""
        return on_columns(self._solved(), self.means_, "component")

    def _summed(self, function: RowsFunction, X: Any, weight: Any) -> tuple[np.ndarray, float]:
        """The weighted sum of a function of the rows, and their weight."""
        state = self._solved()
        if isinstance(X, Sketch):
            rows, shares = rows_like(X, state, weight)
            return np.atleast_1d(X.total_weight * shares @ function(rows)), X.total_weight
        statistic = RowSum(function, state.solution.density.footprint())
        total, moments = measure(state, (X, None, weight), statistic)
        return total, moments.weight

    def _n_parameters(self) -> float:
        state = self._solved()
        k, d = state.solution.density.mixture.means.shape
        form = state.settings.method.form(d)
        return k * (n_unknowns(form.shape, d) if form.known is None else 1 + d) - 1

    def sample(
        self, n_samples: int = 1, *, random_state: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows drawn from the mixture, and the component of each.

        Without a ``random_state``, the estimator's own is used, as in scikit-learn.
        """
        density = self._solved().solution.density
        check_count("n_samples", n_samples)
        state = self.random_state if random_state is None else random_state
        seed = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        Y, labels = density.mixture.draw(int(n_samples), np.random.default_rng(seed))
        return density.restore(Y), labels
