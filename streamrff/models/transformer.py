"""scikit-learn's ``set_output``, kept from loading an output that is lazy."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from sklearn import get_config
from sklearn.base import TransformerMixin

from streamrff.engine.apply import as_lazy_frame, is_lazy


class Transformer(TransformerMixin):
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("transform", "fit_transform"):
            if name in vars(cls) or getattr(cls, name, None) is TransformerMixin.fit_transform:
                setattr(cls, name, _keeping_lazy(inspect.unwrap(getattr(cls, name))))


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
