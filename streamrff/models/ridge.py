"""Kernel ridge regression."""

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from streamrff.engine.rows import is_stream
from streamrff.methods.ridge.evaluation import score_of
from streamrff.methods.ridge.fallbacks import Switch, designs_of
from streamrff.methods.ridge.method import Ridge
from streamrff.methods.ridge.uncertainty import deviation, interval, without_exposure
from streamrff.models.base import result
from streamrff.models.contributions import chosen_output, contributions
from streamrff.models.exposure import with_exposure
from streamrff.models.prediction import apply
from streamrff.models.ridge_base import RidgeModel, linear_part
from streamrff.models.state import State


def _per_target(state: State, values: np.ndarray) -> Any:
    return float(values[0]) if state.solution.predictor.flat else values


def _switched(
    state: State, functions: Callable[..., list[Any]], exposed: bool = False
) -> list[Any]:
    """The ``functions`` of a design, its totals and its fit. Fallbacks answer for their rows."""
    intercept = state.settings.method.fit_intercept
    fits = state.solution, *state.solution.fallbacks
    parts = zip(designs_of(state.design).items(), fits, strict=True)
    found, *others = (
        functions(d, state.summary.values[name], fit, intercept) for (name, d), fit in parts
    )
    for fallback, own in zip(state.design.fallbacks, others, strict=True):
        gate = partial(without_exposure, fallback.gate) if exposed else fallback.gate
        found = [Switch(usual, gate, f) for usual, f in zip(found, own, strict=True)]
    return found


def _apply_each(state: State, X: Any, functions: dict[str, Any]) -> tuple[Any, ...]:
    target = state.setup.encoding.target
    columns = None if target.flat else target.outputs
    return tuple(apply(state, X, f, n, columns=columns, dim="target") for n, f in functions.items())


class KernelRidge(MultiOutputMixin, RegressorMixin, RidgeModel):
    """Kernel ridge regression on Fourier features, fitted in one pass.

    With ``kernel``, ``bandwidth``, ``alpha`` and ``sampling`` left at "auto", features are also
    learnt from a large sample, and local models are added. Validation chooses among them.

    Parameters
    ----------
    kernel : "auto", "gaussian", "laplacian", "matern" or a kernel object
        "auto" is chosen by validation, or is Gaussian if ``bandwidth`` is a number.
    nu : float
        The smoothness of ``kernel="matern"``.
    bandwidth : "auto", a number, or one for each column
        Sigma in exp(-|x - y|^2 / 2 sigma^2), in standardised units if ``standardize``. "auto" is
        tuned on the pilot, for each column where that gains.
    alpha : "auto", a number, or one for each target
        The penalty, as in (K + alpha I). "auto" is by generalised cross-validation.
    n_features : even int or "auto"
        A cosine and a sine for each frequency. Linear terms add to it, and a grid sets its own.
    sampling : "auto", "iid", "orthogonal", "qmc", "hadamard", "box", "leverage" or "grid"
    solver : "auto", "direct", "newton" or "cg"
        "direct" is exact. "newton" starts from a sample and corrects by one step over every row.
        "auto" takes the faster of the two, or "cg" where no Gram matrix fits in memory.
    loss : "squared", "poisson", "tweedie", "quantile" or "huber"
        "poisson" is for counts and rates, and "tweedie" for costs: the features then model the
        mean's logarithm. "huber" resists wild targets, and finds its own scale.
    power : float
        Of the Tweedie loss, from 1 (Poisson) to 2 (gamma).
    quantiles : float, or rising floats
        Of the quantile loss. A list gives a column of predictions for each, and they never cross.
    precision : "auto", "float32" or "float64"
        "auto" uses float32 where it cannot hurt, and checks that again in the solve.
    tol : float or None
        For a grid, the error allowed in the kernel. For "cg", the relative fall in the objective
        at which to stop.
    time_limit : float or None
        Seconds for the work before the pass. Training then takes fewer steps, and the model
        depends on the machine's speed.
    standardize, fit_intercept : bool
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray input, the dimensions that index the rows.
    random_state : int, generator or None
    device : "cpu", "cuda" or None
        Where passes, large solves and predictions run. None is the key ``streamrff.device``, else
        "cpu". It is not saved.

    Attributes
    ----------
    kernel_, bandwidth_, alpha_, n_features_, solver_, loss_
        What was used. A model with learnt features has no ``kernel_`` or ``bandwidth_``.
        ``tuning_`` has each thing that was tried, and prints as a summary.
    validation_score_, linear_validation_score_ : float
        R^2 on rows left out of the fit; and the same for a linear model.
    validated_on_ : str
        Which rows those were: random ones, later times, new entities, or the rows given.
    feature_importances_ : array of n_features_in_
    statistical_dimension_ : float or array
        The degrees of freedom that the fit uses.
    coef_, intercept_
        Of the Fourier features, shaped as in scikit-learn's ``Ridge``. They are absent where they
        would not give the predictions, as with learnt features.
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

    coef_ = result(lambda s: linear_part(s).coef.T[0 if s.solution.predictor.flat else ...])
    intercept_ = result(lambda s: _per_target(s, linear_part(s).intercept))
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
        loss: str = "squared",
        power: float = 1.5,
        quantiles: float | Sequence[float] = 0.5,
        precision: str = "auto",
        tol: float | None = None,
        time_limit: float | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.bandwidth = bandwidth
        self.alpha = alpha
        self.n_features = n_features
        self.sampling = sampling
        self.solver = solver
        self.loss = loss
        self.power = power
        self.quantiles = quantiles
        self.precision = precision
        self.tol = tol
        self.time_limit = time_limit
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions and, with ``return_std``, a new observation's standard deviation."""
        state = self._solved()
        if return_std and is_stream(X):
            return (self.predict(batch, return_std=True) for batch in X)
        functions = {"prediction": state.solution.predictor}
        if return_std:
            (functions["std"],) = state.memo.get(
                "std", lambda: _switched(state, lambda *part: [deviation(*part)])
            )
        outputs = _apply_each(state, X, functions)
        return outputs if return_std else outputs[0]

    def predict_interval(self, X: Any, coverage: float = 0.9, *, exposure: Any = None) -> Any:
        """The low and the high end of an interval for a new observation.

        It is conformal: its ends are quantiles of the errors of rows that were left out of the
        fit. So it is asymmetric where they are, and as wide as the noise near each row.

        Parameters
        ----------
        X : as in ``predict``
        coverage : float
            The share of new observations that it should hold.
        exposure : a number, a column's name, an array or None
            For counts and costs: the ``sample_weight`` that each row would have. The interval is
            then for the rate seen over that exposure. By default it is for the fitted rows' mix.

        Examples
        --------
        >>> import numpy as np, streamrff as sr
        >>> X = np.random.default_rng(0).uniform(size=(900, 1))
        >>> y = np.random.default_rng(1).normal(scale=X[:, 0])
        >>> model = sr.KernelRidge(n_features=32, random_state=0).fit(X, y)
        >>> low, high = model.predict_interval([[0.1], [0.9]])
        >>> bool(high[1] - low[1] > 3 * (high[0] - low[0]))
        True

        References
        ----------
        Lei et al. (2018), Distribution-free predictive inference for regression.
        """
        if not (isinstance(coverage, numbers.Real) and 0 < coverage < 1):
            raise ValueError(f"coverage must be between 0 and 1, such as 0.9; got {coverage!r}.")
        state = self._solved()
        if (exposed := exposure is not None) and not state.solution.predictor.is_log:
            raise ValueError("exposure= is for a model with loss='poisson' or loss='tweedie'.")
        if is_stream(X) and not np.ndim(exposure):
            return (self.predict_interval(batch, coverage, exposure=exposure) for batch in X)
        ends = state.memo.get(
            f"interval {coverage} {exposed}",
            lambda: _switched(state, lambda *part: interval(*part, coverage, exposed), exposed),
        )
        parts = state, X, dict(zip(("low", "high"), ends, strict=True))
        return _apply_each(*(with_exposure(state, X, exposure, parts[2]) if exposed else parts))

    def contributions(self, X: Any, *, output: Any = None) -> Any:
        """Each input column's share of each row's prediction, and last the "baseline".

        They are Shapley values, and a row's add up to the prediction, or under a log link to its
        logarithm. The baseline is its mean over
        made-up rows like the fitted ones. The result is lazy if X is.

        Parameters
        ----------
        X : as in ``predict``
        output : a target's name or number
            The one to explain, if there are several.

        Examples
        --------
        >>> import numpy as np, streamrff as sr
        >>> X = np.random.default_rng(0).normal(size=(900, 2))
        >>> model = sr.KernelRidge(n_features=64, random_state=0).fit(X, 2 * X[:, 0] + X[:, 1] + 5)
        >>> model.contributions([[1.0, -1.0]]).round()
        array([[ 2., -1.,  5.]])

        References
        ----------
        Lundberg and Lee (2017), A unified approach to interpreting model predictions.
        """
        state = self._solved()
        target = state.setup.encoding.target
        return contributions(state, X, chosen_output(target.outputs, output))

    def _exported(self, state: State) -> tuple[str, tuple[Any, ...]]:
        return "regression", (state.solution.predictor,)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2, averaged over the targets; for quantiles, D^2. It is streamed like ``fit``."""
        return score_of(self.evaluate(X, y, sample_weight))
