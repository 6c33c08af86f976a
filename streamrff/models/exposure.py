"""Functions of rows that also take each row's exposure, as a last column."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.models.prediction import RowsFunction, apply
from streamrff.models.state import State


def with_exposure(
    state: State, X: Any, exposure: Any, functions: dict[str, RowsFunction]
) -> tuple[State, Any, dict[str, RowsFunction]]:
    """What to apply in their place. ``exposure`` is a number, a column's name or an array."""
    encoding = state.setup.encoding
    step: RowsFunction
    if isinstance(exposure, str):
        if encoding.rules is None:
            raise ValueError("The model's columns have no names. Give the exposures as an array.")
        at, rules = encoding.n_unflagged, (*encoding.rules, Rule(exposure, "numbers"))
        names = tuple(dict.fromkeys((*(encoding.input_names or ()), exposure)))
        fill = np.insert(encoding.fill, at, 1.0)  # a gap that is imputed counts as 1
        encoding, step = (
            replace(encoding, rules=rules, input_names=names, fill=fill),
            partial(_moved, at),
        )
    elif np.ndim(exposure) == 0:
        step = partial(_appended, float(exposure))
    else:
        X = apply(state, X, np.asarray, "encoded")
        if not hasattr(X, "size") or hasattr(X, "dask") or np.shape(exposure) != (len(X),):
            raise ValueError(
                "An array of exposures needs X in memory, and one value for each of its rows. For "
                "other input, name the column that has them."
            )
        X, fill = np.c_[X, np.asarray(exposure, np.float64)], np.append(encoding.fill, 1.0)
        encoding, step = Encoding(len(fill), fill, target=encoding.target), np.asarray
    state = replace(state, setup=replace(state.setup, encoding=encoding, baseline=None, grid=None))
    return state, X, {name: partial(_after, step, f) for name, f in functions.items()}


def _moved(column: int, X: np.ndarray) -> np.ndarray:
    return np.c_[np.delete(X, column, axis=1), X[:, column]]


def _appended(value: float, X: np.ndarray) -> np.ndarray:
    return np.c_[X, np.full(len(X), value)]


def _after(first: RowsFunction, second: RowsFunction, X: np.ndarray) -> np.ndarray:
    return second(first(X))
