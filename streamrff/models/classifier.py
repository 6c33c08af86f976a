"""Classification by kernel ridge regression on the classes."""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning

from streamrff.core.blocks import Block, Pilot
from streamrff.methods.ridge.classes import ClassCoding, code_labels, find_classes
from streamrff.methods.ridge.outputs import Labeller, Predictor, Probabilities
from streamrff.methods.ridge.scores import Hits
from streamrff.methods.ridge.solution import Solution
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.models.ridge_base import RidgeModel


class KernelRidgeClassifier(ClassifierMixin, RidgeModel):
    """Kernel ridge on targets of +1 for a row's class and -1 for the others.

    The arguments and attributes are those of ``KernelRidge``, with one ``alpha`` for all classes
    and accuracy as the score. Labels are text, whole numbers or booleans, and a class may first
    appear anywhere in the data.

    Parameters
    ----------
    class_weight : None, "balanced" or a mapping from labels to weights
        "balanced" gives the classes equal weight, by their shares of the pilot.

    Attributes
    ----------
    classes_ : array
        The labels, sorted.
    """

    _target = "labels"

    classes_: np.ndarray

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
        class_weight: Any = None,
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
        self.class_weight = class_weight
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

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

    def predict(self, X: Any) -> Any:
        self._require_solution()
        return self._apply(X, Labeller(self._predictor, self.classes_), "prediction")

    def decision_function(self, X: Any) -> Any:
        """A score for each class. With two classes, only the second's: positive if it wins."""
        self._require_solution()
        scores = self._predictor
        if len(self.classes_) != 2:
            return self._apply(X, scores, "score", columns=self.classes_.tolist(), dim="class")
        second = scores.basis[:, 1:].copy(), scores.unit[1:], scores.intercept[1:]
        return self._apply(X, Predictor(scores.features, *second, flat=True), "score")

    def predict_proba(self, X: Any) -> Any:
        """Probabilities, calibrated on sampled rows that were each left out of the fit."""
        self._require_solution()
        assert self._solution.calibration is not None
        function = Probabilities(self._predictor, self._solution.calibration)
        return self._apply(X, function, "probability", columns=self.classes_.tolist(), dim="class")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, streamed like ``fit``."""
        self._require_solution()
        statistic = Hits(Labeller(self._predictor, self.classes_), len(self.classes_))
        hits, weight = self._reduce(X, y, sample_weight, statistic)
        return hits / weight

    def _check_settings(self) -> None:
        super()._check_settings()
        if np.ndim(self.alpha):
            raise ValueError(f"A classifier takes one alpha for all classes; got {self.alpha!r}.")
        given = self.class_weight
        if given is None or (isinstance(given, str) and given == "balanced"):
            return
        if not isinstance(given, Mapping) or not all(
            isinstance(w, numbers.Real) and 0 <= float(w) < np.inf for w in given.values()
        ):
            raise ValueError(
                "class_weight must be None, 'balanced' or a mapping from labels to weights of 0 or "
                f"more; got {given!r}."
            )

    def _targets(self, pilot: Pilot) -> tuple[Pilot, np.ndarray, ClassCoding]:
        classes, coding = find_classes(pilot.y), ClassCoding()
        if isinstance(self.class_weight, Mapping):
            factors = np.array(list(self.class_weight.values()), float)
            # A weight of 0 keeps its class in classes_, with no effect on the fit.
            factors = np.maximum(factors, 1e-15 * factors.max(initial=1.0))
            coding = ClassCoding(tuple(self.class_weight), tuple(factors.tolist()))
            self._check_weighted_labels(classes, all_seen=pilot.complete)
        elif self.class_weight is not None:
            mass = np.bincount(np.searchsorted(classes, pilot.y), pilot.weight)
            even = mass.mean()  # a class that the pilot missed counts as one of its rows
            labels, factors = tuple(classes.tolist()), even / mass
            coding = ClassCoding(labels, tuple(factors.tolist()), even / pilot.weight.mean())
        weight = coding.weigh(Block(pilot.X, pilot.y, pilot.weight)).weights
        total = pilot.total_weight * weight.sum() / pilot.weight.sum()
        pilot = dataclasses.replace(pilot, weight=weight, total_weight=total)
        return pilot, code_labels(pilot.y, classes), coding

    def _check_weighted_labels(self, classes: np.ndarray, *, all_seen: bool) -> None:
        """As in scikit-learn, an unknown label is a mistake if some class was left without one."""
        known, given = set(classes.tolist()), set(self.class_weight)
        if all_seen and given - known and known - given:
            raise ValueError(
                f"class_weight names {sorted(given - known, key=str)[0]!r}, but the classes are "
                f"{classes.tolist()[:20]}."
            )

    def _attributes(self, solution: Solution, totals: RidgeTotals) -> dict[str, Any]:
        assert totals.classes is not None
        target = self._setup.encoding.target
        if target is not None and not target.flat and target.names is None:
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
                DataConversionWarning,
                stacklevel=8,
            )
        shown = slice(1 if len(totals.classes) == 2 else 0, None)
        return {
            "classes_": totals.classes,
            "coef_": solution.coef.T[shown],
            "intercept_": solution.intercept[shown],
            "alpha_": float(solution.alpha[0]),
            "statistical_dimension_": float(solution.freedom[0]),
        }
