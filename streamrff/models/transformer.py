"""What the transformers share. The only user of scikit-learn's private names.

Its ``set_output`` would load an output that is lazy, and it has no public way to read the choice.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin

from streamrff.engine.apply import as_lazy_frame, is_lazy
from streamrff.engine.rows import is_stream
from streamrff.models.base import Model


class Transformer(TransformerMixin, Model, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A subclass has ``transform``, and the number of columns that it gives."""

    _n_outputs: int
    transform: Callable[[Any], Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "transform" in vars(cls):
            cls.transform = _keeping_lazy(inspect.unwrap(cls.transform))

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
        """``fit``, then ``transform``, which reads X again."""
        if is_stream(X):
            raise TypeError("An iterator can be read only once. Call fit, then transform another.")
        return self.fit(X, y, sample_weight, **more).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The estimator's name in lower case, and a number, as in scikit-learn."""
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{i}" for i in range(self._n_outputs)], object)


class _Container(TransformerMixin):
    """Has scikit-learn put values that are in memory into the container that was asked for."""

    def __init__(self, model: Any) -> None:
        self.get_feature_names_out = model.get_feature_names_out

    def transform(self, X: Any, values: Any) -> Any:
        return values


def _keeping_lazy(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapped(self: Any, X: Any, *arguments: Any, **options: Any) -> Any:
        own = getattr(self, "_sklearn_output_config", {})
        kind = own.get("transform", get_config()["transform_output"])
        values = method(self, X, *arguments, **options)
        return values if kind == "default" else _contained(self, kind, X, values)

    return wrapped


def _contained(model: Any, kind: str, X: Any, values: Any) -> Any:
    if isinstance(values, Iterator):
        return (_contained(model, kind, None, part) for part in values)
    if is_lazy(values):
        return as_lazy_frame(values, model.get_feature_names_out()) if kind == "pandas" else values
    return _Container(model).set_output(transform=kind).transform(X, values)
