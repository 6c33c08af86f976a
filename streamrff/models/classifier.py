"""Classification by kernel ridge regression on the classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from streamrff.inputs.memory import is_instance
from streamrff.methods.ridge.method import Classifier
from streamrff.methods.ridge.outputs import Labeller, Margin, Probabilities, Thresholded
from streamrff.models.base import result
from streamrff.models.contributions import chosen_output, contributions
from streamrff.models.prediction import apply
from streamrff.models.ridge_base import RidgeModel, linear_part
from streamrff.models.state import State


def _classes(state: State) -> np.ndarray:
    return state.summary.values["ridge"].classes


def _probabilities(state: State) -> Probabilities:
    return Probabilities(state.solution.predictor, state.solution.solution.calibration)


def _margin_factor(state: State) -> float:
    """Two classes have opposite scores, and the logistic loss's are half the log odds."""
    return 2.0 if state.design.solver.loss.has_link else 1.0


def _shown(state: State, values: np.ndarray) -> np.ndarray:
    """As in scikit-learn, two classes have one row: the second's."""
    return _margin_factor(state) * values[1:] if len(values) == 2 else values


class KernelRidgeClassifier(ClassifierMixin, RidgeModel):
    """A kernel classifier with a ridge penalty, fitted in one pass.

    The arguments and attributes are those of ``KernelRidge``, with one ``alpha`` for all classes
    and accuracy as the score, and without ``power`` and ``quantiles``. Labels are text, whole
    numbers or booleans, and a class may first appear anywhere in the data.

    Parameters
    ----------
    loss : "auto", "logistic" or "squared"
        "squared" fits targets of +1 for a row's class and -1 for the others, and then calibrates.
        "auto" is logistic where the features are learnt, and squared on a given or tuned kernel.
    class_weight : None, "balanced" or a mapping from labels to weights
        "balanced" gives the classes equal weight, by their shares of the pilot.

    Attributes
    ----------
    classes_ : array
        The labels, sorted.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> labels = np.where(np.hypot(*X.T) < 1, "inner", "outer")
    >>> model = sr.KernelRidgeClassifier(n_features=128, random_state=0).fit(X, labels)
    >>> model.predict([[0, 0], [2, 0]]).tolist()
    ['inner', 'outer']

    References
    ----------
    Rifkin and Klautau (2004), In defense of one-vs-all classification.
    """

    _method = Classifier

    classes_ = result(_classes)
    coef_ = result(lambda state: _shown(state, linear_part(state).coef.T))
    intercept_ = result(lambda state: _shown(state, linear_part(state).intercept))
    alpha_ = result(lambda state: float(state.solution.solution.alpha[0]))
    statistical_dimension_ = result(lambda s: float(s.solution.solution.degrees_of_freedom[0]))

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
        loss: str = "auto",
        precision: str = "auto",
        tol: float | None = None,
        time_limit: float | None = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        class_weight: Any = None,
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
        self.precision = precision
        self.tol = tol
        self.time_limit = time_limit
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        classes: Any = None,
    ) -> "KernelRidgeClassifier":
        """Add rows. ``classes`` is there for scikit-learn, but is not needed."""
        return super().partial_fit(X, y, sample_weight, like=like)

    def predict(self, X: Any, *, threshold: float | None = None) -> Any:
        """Each row's most probable class; or of two, the second from that probability on."""
        state = self._solved()
        classes = _classes(state)
        if threshold is None:
            return apply(state, X, Labeller(state.solution.predictor, classes), "prediction")
        if len(classes) != 2 or not 0 <= threshold <= 1:
            raise ValueError(
                "threshold must be a probability from 0 to 1, for a model of two classes; got "
                f"{threshold!r} for {len(classes)} classes."
            )
        return apply(state, X, Thresholded(_probabilities(state), classes, threshold), "prediction")

    def decision_function(self, X: Any) -> Any:
        """A score for each class. With two classes, only the second's: positive if it wins."""
        state = self._solved()
        scores, classes = state.solution.predictor, _classes(state).tolist()
        if len(classes) != 2:
            found = apply(state, X, scores, "score", columns=classes, dim="class")
            # scikit-learn's calibration loops over its transpose, where a frame gives labels.
            return found.to_numpy() if is_instance(X, "pandas", "DataFrame") else found
        return apply(state, X, Margin(scores, _margin_factor(state)), "score")

    def predict_proba(self, X: Any) -> Any:
        """Probabilities, calibrated on sampled rows that were each left out of the fit."""
        state = self._solved()
        return apply(
            state,
            X,
            _probabilities(state),
            "probability",
            columns=_classes(state).tolist(),
            dim="class",
        )

    def contributions(self, X: Any, *, output: Any = None) -> Any:
        """Each input column's share of each row's score, and last the "baseline".

        They are Shapley values, and a row's add up to its ``decision_function``: with two classes
        and the logistic loss, the log odds. The baseline is its mean over
        made-up rows like the fitted ones. The result is lazy if X is.

        Parameters
        ----------
        X : as in ``predict``
        output : a class or None
            The one to explain. By default the second of two, and else each row's predicted one.
        """
        state = self._solved()
        classes = _classes(state).tolist()
        if len(classes) == 2:
            own = chosen_output(classes, classes[1] if output is None else output)
            return contributions(state, X, _margin_factor(state) * (own - 0.5))
        return contributions(state, X, None if output is None else chosen_output(classes, output))

    def _exported(self, state: State) -> tuple[str, tuple[Any, ...]]:
        return "classes", (_probabilities(state), _classes(state))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, streamed like ``fit``."""
        return self.evaluate(X, y, sample_weight)["accuracy"]
