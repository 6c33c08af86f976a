"""A Gaussian mixture from one pass over the data, or from a sketch of it."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from sklearn.base import DensityMixin

from streamrff.engine.blas import OneBlasThread
from streamrff.methods.cluster.design import SketchSettings
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_density import Density
from streamrff.methods.cluster.mixture_estimate import MixtureForm, solve_mixture
from streamrff.methods.cluster.row_sum import RowSum
from streamrff.models.sketch import Sketch
from streamrff.models.sketching import SketchModel, check_count
from streamrff.models.state import Solving

_TYPES = ("spherical", "diag", "full")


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
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that run over rows.
    random_state : int, generator or None

    Attributes
    ----------
    weights_, means_, covariances_ : ndarray
        Heaviest component first, in scikit-learn's shapes.
    sketch_ : Sketch
    residual_, noise_floor_ : float
        How far the recovered density is from the sketch, and how far the true one would be.
    """

    _density: Density

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "diag",
        covariance: Any = None,
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.covariance = covariance
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def predict(self, X: Any) -> Any:
        """Each row's likeliest component, or -1 for a row that ``missing="drop"`` leaves out."""
        self._require_solution()
        return self._apply(X, self._density.labels, "component", gap=-1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        return self.fit(X, y, sample_weight, **options).predict(X)

    def predict_proba(self, X: Any) -> Any:
        """Each row's probability of coming from each component."""
        self._require_solution()
        columns, function = range(len(self.weights_)), self._density.probabilities
        return self._apply(X, function, "probability", columns=columns, dim="component")

    def score_samples(self, X: Any) -> Any:
        """Each row's log density."""
        self._require_solution()
        return self._apply(X, self._density.log_density, "log_density")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean log density, in one pass."""
        self._require_solution()
        statistic = RowSum(self._density.log_density, self._density.footprint())
        total, weight = self._reduce(X, None, sample_weight, statistic)
        return float(total[0]) / weight

    def sample(
        self, n_samples: int = 1, *, random_state: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows drawn from the mixture, and the component of each.

        Without a ``random_state``, the estimator's own is used, as in scikit-learn.
        """
        self._require_solution()
        check_count("n_samples", n_samples)
        state = self.random_state if random_state is None else random_state
        seed = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        Y, labels = self._density.mixture.draw(int(n_samples), np.random.default_rng(seed))
        return self._density.restore(Y), labels

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count("n_components", self.n_components)
        if not isinstance(self.covariance_type, str) or self.covariance_type not in _TYPES:
            raise ValueError(
                "covariance_type must be 'spherical', 'diag' or 'full'; got "
                f"{self.covariance_type!r}. For a known covariance, pass covariance=."
            )
        _known_covariance(self.covariance, None)

    def _check_sketch(self, sketch: Sketch) -> None:
        if sketch.metric == "cosine":
            raise ValueError("A Gaussian mixture needs a sketch made with metric='euclidean'.")

    def _model(self, n_columns: int) -> MixtureForm:
        known = _known_covariance(self.covariance, n_columns)
        shape = self.covariance_type if known is None else _TYPES[known.ndim]
        return MixtureForm(int(self.n_components), cast(Shape, shape), known)

    def _settings(self, n_columns: int) -> SketchSettings:
        model = self._model(n_columns)
        # Free variances make the model indifferent to each column's units, so its sketch is too.
        standardize = model.shape != "spherical" and isinstance(self.bandwidth, str)
        return SketchSettings(model.n_components, standardize=standardize, covariance=model.shape)

    def _solve(self, solving: Solving) -> dict[str, Any]:
        model = self._model(solving.setup.encoding.n_columns)
        rows, coreset, rng = self._evidence(solving, "n_components", model.n_components)
        with OneBlasThread():  # the products are small, so more threads only wait
            solution = solve_mixture(rows, coreset, model, rng)
        density = solution.density
        covariances = density.covariances()
        if model.known is not None:
            covariances = np.stack([model.known] * model.n_components)
        return {
            "weights_": density.mixture.weights,
            "means_": density.restore(density.mixture.means),
            "covariances_": covariances,
            "_density": density,
            **self._report(solution.recovery, solution.warnings),
        }


def _known_covariance(value: Any, n_columns: int | None) -> np.ndarray | None:
    if value is None:
        return None
    try:
        known = np.array(value, dtype=np.float64)
        sound = known.size > 0 and known.ndim <= 2 and bool(np.isfinite(known).all())
        if sound and known.ndim == 2:
            size = np.sqrt(np.abs(np.diag(known)))
            sound = bool(np.all(np.abs(known - known.T) <= 1e-8 * np.outer(size, size)))
            np.linalg.cholesky(known)
        elif sound:
            sound = bool(np.all(known > 0))
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(
            "covariance must be a positive variance, one for each column, or a symmetric positive "
            f"definite matrix; got {value!r}."
        )
    if n_columns is not None and known.ndim and len(known) != n_columns:
        raise ValueError(f"covariance is for {len(known)} columns, but X has {n_columns}.")
    return known
