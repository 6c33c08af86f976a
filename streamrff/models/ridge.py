"""Kernel ridge regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from streamrff.engine.rows import is_stream
from streamrff.methods.ridge.method import Ridge
from streamrff.methods.ridge.scores import Residuals
from streamrff.methods.ridge.validation import r_squared
from streamrff.models.applying import apply, measure
from streamrff.models.base import result
from streamrff.models.ridge_base import RidgeModel
from streamrff.models.state import State


def _per_target(state: State, values: np.ndarray) -> Any:
    return float(values[0]) if state.solution.predictor.flat else values


class KernelRidge(MultiOutputMixin, RegressorMixin, RidgeModel):
    """Kernel ridge regression on Fourier features, tuned on a pilot and fitted in one pass.

    Parameters
    ----------
    kernel : "auto", "gaussian", "laplacian", "matern" or a kernel object
        "auto" is chosen by validation, or is Gaussian if ``bandwidth`` is a number.
    nu : float
        The smoothness of ``kernel="matern"``.
    bandwidth : "auto", a number, or one for each column
        Sigma in exp(-|x - y|^2 / 2 sigma^2), in standardised units if ``standardize``. "auto" also
        learns warps, a metric and the frequencies, each only where validation shows a gain.
    alpha : "auto", a number, or one for each target
        The penalty, as in (K + alpha I). "auto" is by generalised cross-validation.
    n_features : even int or "auto"
        A cosine and a sine for each frequency. Linear terms add to it, and a grid sets its own.
    sampling : "auto", "iid", "orthogonal", "qmc", "hadamard", "box", "leverage" or "grid"
    solver : "auto", "direct" or "cg"
        "auto" is direct, in one pass, wherever the Gram matrix fits in memory.
    precision : "auto", "float32" or "float64"
        "auto" uses float32 where it cannot hurt, and checks that again in the solve.
    tol : float or None
        For a grid, the error allowed in the kernel. For "cg", the relative fall in the objective
        at which to stop.
    standardize, fit_intercept : bool
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray input, the dimensions that index the rows.
    random_state : int, generator or None

    Attributes
    ----------
    kernel_, bandwidth_, alpha_, n_features_, solver_
        What was used. ``tuning_`` has each thing that was tried, and prints as a summary.
    validation_score_, linear_validation_score_ : float
        R^2 on sampled rows, each left out of the fit; and the same for a linear model.
    feature_importances_ : array of n_features_in_
    statistical_dimension_ : float or array
        The degrees of freedom that the fit uses.
    coef_, intercept_
        Of the Fourier features, shaped as in scikit-learn's ``Ridge``.
    n_passes_, n_samples_seen_, solved_on_

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> y = np.sin(2 * X[:, 0]) + X[:, 1]
    >>> sr.KernelRidge(n_features=128, random_state=0).fit(X, y).score(X, y) > 0.99
    True

    References
    ----------
    Rahimi and Recht (2007), Random features for large-scale kernel machines.
    Avron et al. (2017), Random Fourier features for kernel ridge regression: approximation bounds
    and statistical guarantees.
    """

    _method = Ridge

    coef_ = result(lambda s: s.solution.solution.coef.T[0 if s.solution.predictor.flat else ...])
    intercept_ = result(lambda s: _per_target(s, s.solution.solution.intercept))
    alpha_ = result(lambda s: _per_target(s, s.solution.solution.alpha))
    statistical_dimension_ = result(
        lambda s: _per_target(s, s.solution.solution.degrees_of_freedom)
    )

    def __init__(
        self,
        *,
        kernel: Any = "auto",
        nu: float = 1.5,
        bandwidth: Any = "auto",
        alpha: Any = "auto",
        n_features: int | str = 2048,
        sampling: str = "auto",
        solver: str = "auto",
        precision: str = "auto",
        tol: float | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.bandwidth = bandwidth
        self.alpha = alpha
        self.n_features = n_features
        self.sampling = sampling
        self.solver = solver
        self.precision = precision
        self.tol = tol
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions and, with ``return_std``, a new observation's standard deviation."""
        state = self._solved()
        if return_std and is_stream(X):
            return (self.predict(batch, return_std=True) for batch in X)
        functions, target = {"prediction": state.solution.predictor}, state.setup.encoding.target
        if return_std:
            parts = state.design, state.summary.values["ridge"], state.solution
            functions["std"] = state.memo.get(
                "std", lambda: state.settings.method.deviation(*parts)
            )
        columns = None if target.flat else target.names or range(target.count)
        outputs = [
            apply(state, X, f, n, columns=columns, dim="target") for n, f in functions.items()
        ]
        return tuple(outputs) if return_std else outputs[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2, averaged over the targets, and streamed like ``fit``."""
        state = self._solved()
        count = len(state.solution.solution.alpha)
        moments, _ = measure(
            state, (X, y, sample_weight), Residuals(state.solution.predictor, count)
        )
        error = moments.variance[count:] + moments.mean[count:] ** 2
        return r_squared(error, moments.variance[:count])
