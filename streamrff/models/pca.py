"""Kernel PCA."""

import dataclasses
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel, Stationary
from streamrff.core.samplers import as_kernel, check_n_features, check_sampling
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint
from streamrff.engine.rows import is_labelled, is_stream
from streamrff.methods.pca import eigen
from streamrff.methods.pca.advice import advise
from streamrff.methods.pca.design import PcaDesign, PcaSettings, design_pca
from streamrff.models.base import Model
from streamrff.models.state import Setup, Solving

# float32 scores are off by about 1e-7, which is negligible where every variance is above this.
_FLOAT32_SCORE_VARIANCE = 1e-4


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Model):
    """Kernel principal components from random Fourier features, in one pass over the rows.

    Parameters
    ----------
    n_components : int, float or None
        A count; a share of the variance in (0, 1); or None for every component that varies.
    kernel : "gaussian", "laplacian", "matern" or a kernel object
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
    precision : "auto", "float32" or "float64"
        "auto" uses float32 on large data where it cannot hurt, and checks that at the solve.
    standardize : bool
        Give every column unit variance.
    column_weights : "coslat", a DataArray, a mapping by name, or one number for each column
        Factors on the columns, applied after ``standardize``. "coslat" is sqrt(cos(latitude)).
    whiten : bool
        Give every score unit variance.
    fit_inverse_transform : bool
        Also learn the map from scores back to the columns, in the same pass.
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that count as rows; by default the first.
    random_state : int, generator or None

    Attributes
    ----------
    explained_variance_ : the variance of each score before whitening, with divisor n - 1.
    explained_variance_ratio_ : the same, as a share of the total in feature space.
    components_ : components x features; the axes in feature space.
    n_components_, n_features_, kernel_, bandwidth_, precision_ : the settings as resolved.
    """

    explained_variance_: np.ndarray
    explained_variance_ratio_: np.ndarray
    n_components_: int
    precision_: str
    _components: eigen.Components
    _patterns: np.ndarray | None
    _whitened: bool

    def __init__(
        self,
        n_components: int | float | None = 10,
        *,
        kernel: Any = "gaussian",
        nu: float = 1.5,
        bandwidth: Any = "auto",
        n_features: int | str = 2048,
        sampling: str = "auto",
        precision: str = "auto",
        standardize: bool = False,
        column_weights: Any = None,
        whiten: bool = False,
        fit_inverse_transform: bool = False,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.nu = nu
        self.bandwidth = bandwidth
        self.n_features = n_features
        self.sampling = sampling
        self.precision = precision
        self.standardize = standardize
        self.column_weights = column_weights
        self.whiten = whiten
        self.fit_inverse_transform = fit_inverse_transform
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def transform(self, X: Any) -> Any:
        """The scores of X's rows. In xarray they lie along the dimension "component"."""
        self._require_solution()
        found = self._components
        basis = found.axes * found.inverse_deviations if self._whitened else found.axes
        if self.precision_ == "float32" and found.variances[-1] > _FLOAT32_SCORE_VARIANCE:
            basis = basis.astype(np.float32)
        scores = eigen.Scores(self._setup.design.features, found.mean, basis)
        names = None if is_labelled(X) else self.get_feature_names_out()
        return self._apply(X, scores, "scores", columns=names, dim="component")

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
        """``fit``, then ``transform``, which reads X again."""
        if is_stream(X):
            raise TypeError(
                "An iterator can be read only once. Call fit, then transform a new one."
            )
        return self.fit(X, y, sample_weight, **more).transform(X)

    def reconstruction_error(self, X: Any) -> Any:
        """Each row's squared distance from the components' span, in feature space.

        It is large for rows unlike those fitted, so it serves as an anomaly score.
        """
        self._require_solution()
        error = eigen.ReconstructionError(self._setup.design.features, self._components)
        return self._apply(X, error, "reconstruction_error")

    def inverse_transform(self, X: Any, *, components: Any = None) -> Any:
        """Rows in the fitted data's units, and on its grid, from the scores X.

        ``components`` numbers those to use, from 0. X holds either every score or just theirs;
        xarray scores may be any selection. The map is the least-squares linear one.
        """
        patterns, k = self._require_patterns(), self.n_components_
        chosen = None if components is None else _component_numbers("components", components, k)
        if is_labelled(X) and "component" in X.coords:
            X = X if "component" in X.dims else X.expand_dims("component")
            held = _component_numbers("The scores' component labels", X["component"].values, k)
        else:
            just_those = chosen is not None and len(chosen) < k and np.shape(X)[-1:] == chosen.shape
            held = chosen if just_those and chosen is not None else np.arange(k)
        if chosen is not None and not np.isin(chosen, held).all():
            raise ValueError(f"components={components!r}, but the scores hold {held.tolist()}.")
        factor = np.ones(k) if self._whitened else self._components.inverse_deviations
        if chosen is not None:
            factor = factor * np.isin(np.arange(k), chosen)
        rows = eigen.Affine((patterns * factor[:, None])[held], self._summary.moments.mean)
        return self._apply_inverse(X, rows, len(held), "component")

    def patterns(self) -> Any:
        """Components x columns: how the data changes for one standard deviation of each score.

        After a fit on xarray data these are maps on its grid, and after one on a table a DataFrame.
        """
        rows, k = eigen.Affine(self._require_patterns()), self.n_components_
        if self._setup.grid is not None:
            import xarray as xr

            unit = xr.DataArray(np.eye(k), {"_mode": np.arange(k)}, ("_mode", "component"))
            return self._apply_inverse(unit, rows, k, "component").rename(_mode="component")
        if self._setup.encoding.names is not None:
            import pandas as pd

            unit = pd.DataFrame(np.eye(k), pd.RangeIndex(k, name="component"))
            return self._apply_inverse(unit, rows, k, "component")
        return rows.matrix.copy()

    def diagnose(self) -> str:
        """Whether more features or more rows would help, in plain words."""
        self._require_solution()
        design, rows = self._setup.design, self._summary.moments.effective_rows
        return advise(self._components, design.check, design.features.n_features, rows)

    @property
    def components_(self) -> np.ndarray:
        self._require_solution()
        return self._components.axes.T

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _require_patterns(self) -> np.ndarray:
        self._require_solution()
        if self._patterns is None:
            raise NotFittedError(
                "Mapping scores back to the columns needs a fit with fit_inverse_transform=True."
            )
        return self._patterns

    def _check_settings(self) -> None:
        self._settings(None)
        check_sampling(self.sampling)
        if str(self.precision) not in ("auto", "float32", "float64"):
            raise ValueError(
                f"precision must be 'auto', 'float32' or 'float64'; got {self.precision!r}."
            )
        for name in ("standardize", "whiten", "fit_inverse_transform"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {getattr(self, name)!r}.")

    def _settings(self, names: Sequence[str] | None) -> PcaSettings:
        check_n_features(self.n_features, auto=True)
        return PcaSettings(
            as_kernel(self.kernel, self.bandwidth, self.nu, names),
            _count_or_share(self.n_components),
            None if self.n_features == "auto" else int(self.n_features),
            self.sampling,
            bool(self.standardize),
            bool(self.fit_inverse_transform),
        )

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> PcaDesign:
        design = design_pca(self._settings(pilot.names), pilot, rng, column_weights)
        self._wanted(design)
        return design

    def _setup_like(self, other: Any) -> Setup:
        setup = super()._setup_like(other)
        if self.fit_inverse_transform and not setup.design.inverse:
            raise ValueError("fit_inverse_transform=True needs a like= model that has it too.")
        self._wanted(setup.design)
        return setup

    def _wanted(self, design: PcaDesign) -> int | float | None:
        wanted, most = _count_or_share(self.n_components), design.features.n_features
        if wanted is not None and wanted > most:
            raise ValueError(
                f"n_components={wanted} is more than the {most} features. Ask for fewer "
                "components, or raise n_features."
            )
        return wanted

    def _statistics(self, design: PcaDesign, *, repeatable: bool) -> dict[str, Statistic]:
        automatic = "float32" if design.float32 and repeatable else "float64"
        return design.statistics(automatic if self.precision == "auto" else self.precision)

    def _solve(self, solving: Solving) -> dict[str, Any]:
        design, moments = solving.design, solving.summary.moments
        divisor = moments.degrees_of_freedom
        if not divisor > 1e-14 * moments.weight:
            raise ValueError(
                "Kernel PCA needs at least 2 rows that carry weight, and X has 1 sample that does."
            )

        def solve() -> eigen.Components:
            return solving.place(
                eigen.solve_components,
                *(solving.summary.values["scatter"], divisor),
                *(self._wanted(design), design.orientation),
                memory=eigen.solve_memory(design.features.n_features, self._wanted(design)),
            )

        found = solve()
        if found.spoilt and self.precision == "auto" and solving.repeatable:
            # The design stays as it is, so models made with like= can still be merged.
            again = design.statistics("float64")
            parts = solving.run_pass(Joint(tuple(again.values()))).parts
            values = dict(zip(again, parts, strict=True))
            solving.summary = dataclasses.replace(solving.summary, values=values)
            found = solve()
        _warn_of_weak_components(found)
        values = solving.summary.values
        return {
            "explained_variance_": found.variances,
            "explained_variance_ratio_": found.variances / (found.total_variance or 1.0),
            "n_components_": len(found.variances),
            "n_features_": design.features.n_features,
            "kernel_": design.kernel,
            "bandwidth_": _first_bandwidth(design.kernel),
            "precision_": "float32" if values["scatter"].noise else "float64",
            "_components": found,
            "_patterns": (
                eigen.column_patterns(values["cross"], divisor, found) if design.inverse else None
            ),
            "_whitened": bool(self.whiten),
        }


def _count_or_share(value: Any) -> int | float | None:
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1:
        return int(value)
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(
        "n_components must be a whole number from 1, a share of the variance between 0 and 1, "
        f"or None for all; got {value!r}."
    )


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


def _warn_of_weak_components(found: eigen.Components) -> None:
    varying = np.count_nonzero(found.variances)
    if found.spoilt:
        warnings.warn(
            "The weakest components are near float32's rounding, and may be wrong. Fit again with "
            "precision='float64', or ask for fewer.",
            stacklevel=2,
        )
    elif varying < len(found.variances):
        warnings.warn(
            f"The rows vary in only {varying} of the {len(found.variances)} components. The others "
            "have variances and scores of 0.",
            stacklevel=2,
        )
