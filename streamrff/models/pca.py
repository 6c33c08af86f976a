"""Kernel PCA."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from streamrff.core.kernels import Kernel, Stationary
from streamrff.core.statistics.summary import Summary
from streamrff.engine.rows import is_labelled
from streamrff.methods.pca.advice import advise
from streamrff.methods.pca.method import Pca, pca_without
from streamrff.methods.pca.scores import preimages, reconstruction_errors, scores
from streamrff.models.base import result
from streamrff.models.downdate import Downdatable
from streamrff.models.export import Exportable
from streamrff.models.prediction import apply, invert, on_columns
from streamrff.models.state import State
from streamrff.models.transformer import Transformer

# float32 scores are off by about 1e-7, which is negligible where every variance is above this.
_FLOAT32_SCORE_VARIANCE = 1e-4


def _projection(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The features' mean, and the basis in the precision to work in."""
    found = state.solution.components
    basis = found.axes * found.inverse_deviations if state.solution.whitened else found.axes
    if state.solution.precision == "float32" and found.variances[-1] > _FLOAT32_SCORE_VARIANCE:
        basis = basis.astype(np.float32)
    return found.mean, basis


class KernelPCA(Transformer, Downdatable, Exportable):
    """Kernel principal components from random Fourier features, in one pass over the rows.

    Parameters
    ----------
    n_components : int, float or None
        A count; a share of the variance in (0, 1); or None for every component that varies.
    kernel : "gaussian", "laplacian", "matern", "linear" or a kernel object
    nu : float
        The smoothness of "matern".
    bandwidth : "auto", a number or one for each column
        Sigma in exp(-|x - y|^2 / 2 sigma^2), after ``standardize`` and ``column_weights``.
        "auto" is the median distance between rows.
    n_features : int or "auto"
        "auto" takes the fewest that come within 2% of exact kernel PCA on pilot rows, up to 8,192
        and as far as memory allows.
    sampling : "auto", "iid", "orthogonal", "qmc", "hadamard", "box" or "leverage"
        "auto" is quasi-random along the pilot's principal axes, and orthogonal across them.
    solver : "auto", "direct" or "subspace"
        "direct" gathers the features' covariance, and is exact. "subspace" gathers only its
        product with some axes from a sample, so a row costs the features and not their square. It
        checks that every variance is within 0.1%, and otherwise reads the rows again, or warns if
        it cannot. "auto" takes it where it is at least twice as fast.
    precision : "auto", "float32" or "float64"
        "auto" uses float32 on large data where it cannot hurt, and checks that at the solve.
    standardize : bool
        Give every column unit variance.
    column_weights : "coslat", a DataArray, a mapping by name, or one number for each column
        Factors on the columns, applied after ``standardize``. "coslat" is sqrt(cos(latitude)).
    whiten : bool
        Give every score unit variance.
    fit_inverse_transform : bool or "auto"
        Also learn the map from scores back to the columns, for ``patterns`` too. "auto" does so in
        the same pass, or for many rows of over 2,048 columns in a second one.
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that count as rows; by default the first.
    random_state : int, generator or None
    device : "cpu", "cuda" or None
        Where passes, large solves and predictions run. None is the key ``streamrff.device``, else
        "cpu". It is not saved.

    Attributes
    ----------
    explained_variance_ : the variance of each score before whitening, with divisor n - 1.
    explained_variance_ratio_ : the same, as a share of the total in feature space.
    input_variance_ratio_ : each component's share of the columns' own variance, as weighted.
    components_ : components x features; the axes in feature space.
    n_components_, n_features_, kernel_, bandwidth_, precision_ : the settings as resolved.
    solver_ : the solver that gave the components: "direct" if the rows had to be read again.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> sr.KernelPCA(3, n_features=128).fit_transform(X).shape
    (500, 3)

    References
    ----------
    Sriperumbudur and Sterge (2022), Approximate kernel PCA: computational versus statistical
    trade-off.

    Tropp, Yurtsever, Udell and Cevher (2017), Fixed-rank approximation of a positive-semidefinite
    matrix from streaming data.
    """

    _method = Pca
    _reported = "n_components_", "kernel_", "n_features_", "solver_", "explained_variance_ratio_"

    explained_variance_ = result(lambda state: state.solution.components.variances)
    explained_variance_ratio_ = result(lambda state: state.solution.components.shares)
    components_ = result(lambda state: state.solution.components.axes.T)
    n_components_ = _n_outputs = result(lambda state: len(state.solution.components.variances))
    n_features_ = result(lambda state: state.design.features.n_features)
    kernel_ = result(lambda state: state.design.kernel)
    bandwidth_ = result(lambda state: _first_bandwidth(state.design.kernel))
    precision_ = result(lambda state: state.solution.precision)
    solver_ = result(lambda state: state.solution.solver)

    @property
    def input_variance_ratio_(self) -> np.ndarray:
        state = self._solved()
        moments, scale = state.summary.moments, state.design.features.scaling.scale
        whole = np.sum(moments.squares / scale / scale) / moments.degrees_of_freedom
        return np.sum((_patterns(state) / scale) ** 2, axis=1) / (whole or 1.0)

    def __init__(
        self,
        n_components: int | float | None = 10,
        *,
        kernel: Any = "gaussian",
        nu: float = 1.5,
        bandwidth: Any = "auto",
        n_features: int | str = 2048,
        sampling: str = "auto",
        solver: str = "auto",
        precision: str = "auto",
        standardize: bool = False,
        column_weights: Any = None,
        whiten: bool = False,
        fit_inverse_transform: bool | str = "auto",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.nu = nu
        self.bandwidth = bandwidth
        self.n_features = n_features
        self.sampling = sampling
        self.solver = solver
        self.precision = precision
        self.standardize = standardize
        self.column_weights = column_weights
        self.whiten = whiten
        self.fit_inverse_transform = fit_inverse_transform
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    def transform(self, X: Any) -> Any:
        """The scores of X's rows. In xarray they lie along the dimension "component".

        Far from the fitted rows a stationary kernel's scores return to zero. Such rows are reported
        by a warning.
        """
        self._fixed("transform")
        state = self._solved()
        design, fitted = state.design, (state.summary.moments.low, state.summary.moments.high)
        function = partial(scores, design.features, design.kernel, fitted, *_projection(state))
        names = None if is_labelled(X) else self.get_feature_names_out()
        return apply(state, X, function, "scores", columns=names, dim="component")

    def _exported(self, state: State) -> tuple[str, tuple[Any, ...]]:
        return "components", (state.design.features, *_projection(state))

    def reconstruction_error(self, X: Any) -> Any:
        """Each row's squared distance from the components' span, in feature space.

        It is large for rows unlike those fitted, so it serves as an anomaly score.
        """
        state = self._solved()
        error = partial(reconstruction_errors, state.design.features, state.solution.components)
        return apply(state, X, error, "reconstruction_error")

    def inverse_transform(self, X: Any, *, components: Any = None) -> Any:
        """Rows in the fitted data's units, and on its grid, from the scores X.

        ``components`` numbers those to use, from 0. X holds either every score or just theirs;
        xarray scores may be any selection. The map is the least-squares linear one.
        """
        state = self._solved()
        patterns, k = _patterns(state), len(state.solution.components.variances)
        chosen = None if components is None else _component_numbers("components", components, k)
        if is_labelled(X) and "component" in X.coords:
            X = X if "component" in X.dims else X.expand_dims("component")
            held = _component_numbers("The scores' component labels", X["component"].values, k)
        else:
            just_those = chosen is not None and len(chosen) < k and np.shape(X)[-1:] == chosen.shape
            held = chosen if just_those and chosen is not None else np.arange(k)
        if chosen is not None and not np.isin(chosen, held).all():
            raise ValueError(f"components={components!r}, but the scores hold {held.tolist()}.")
        factor = (
            np.ones(k) if state.solution.whitened else state.solution.components.inverse_deviations
        )
        if chosen is not None:
            factor = factor * np.isin(np.arange(k), chosen)
        rows = partial(preimages, (patterns * factor[:, None])[held], state.summary.moments.mean)
        return invert(state, X, rows, len(held), "component")

    def patterns(self) -> Any:
        """Components x columns: how the data changes for one standard deviation of each score.

        After a fit on xarray data these are maps on its grid, and after one on a table a DataFrame.
        """
        state = self._solved()
        return on_columns(state, _patterns(state), "component")

    def diagnose(self) -> str:
        """Whether more features or more rows would help, in plain words."""
        state = self._solved()
        design, rows = state.design, state.summary.moments.effective_rows
        return advise(state.solution.components, design.check, design.features.n_features, rows)

    def _values_without(self, state: State, part: Summary) -> dict[str, Any]:
        return pca_without(state.summary.values, part.values)


def _patterns(state: State) -> np.ndarray:
    if state.solution.patterns is None:
        raise NotFittedError(
            "Mapping scores back to the columns needs a fit with fit_inverse_transform=True."
        )
    return state.solution.patterns


def _component_numbers(name: str, given: Any, count: int) -> np.ndarray:
    numbers = np.atleast_1d(np.arange(count)[given] if isinstance(given, slice) else given)
    valid = (
        numbers.ndim == 1 and numbers.dtype.kind in "iu" and np.isin(numbers, range(count)).all()
    )
    if not valid or not 0 < len(numbers) == len(np.unique(numbers)):
        raise ValueError(f"{name} must be distinct numbers from 0 to {count - 1}; got {given!r}.")
    return numbers


def _first_bandwidth(kernel: Kernel) -> float | np.ndarray | None:
    widths = [term.bandwidth for term in kernel.parts if isinstance(term, Stationary)]
    if not widths:
        return None
    return np.array(widths[0]) if isinstance(widths[0], tuple) else float(widths[0])
