"""Several models from one read, and one model from several."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from streamrff.models.base import Model, fit_all
from streamrff.models.history import History
from streamrff.models.state import State
from streamrff.storage.store import Path

M = TypeVar("M")


def fit_together(
    models: Sequence[Model],
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    *,
    checkpoint: Path | None = None,
) -> list[Model]:
    """Fit several estimators, in place, with one pilot and one pass. Returns them as a list.

    Each has its own features. The pilot is placed by the first one's ``random_state``.

    Parameters
    ----------
    models : list of estimators
    X, y, sample_weight, checkpoint
        As in ``fit``. Models that have no target ignore ``y``.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> models = [sr.KernelPCA(2, n_features=32), sr.CompressiveKMeans(2)]
    >>> [model.n_passes_ for model in sr.fit_together(models, X)]
    [1, 1]
    """
    models = list(models)
    if not models or not all(isinstance(model, Model) for model in models):
        raise TypeError(f"fit_together needs a list of streamrff estimators; got {models!r}.")
    fit_all(models, (X, y, sample_weight), [None] * len(models), checkpoint)
    return models


def merge(parts: Iterable[M]) -> M:
    """A new model or sketch, as if made from the rows of all. It has the first one's settings.

    They must share a feature map: make the others with ``like=`` the first. Parts that have a
    file in common, or of which one was made from another, are refused.

    Parameters
    ----------
    parts : models of one kind, or sketches

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> first = sr.KernelPCA(2, n_features=32).fit(X[:120])
    >>> second = sr.KernelPCA(2).fit(X[120:], like=first)
    >>> sr.merge([first, second]).n_samples_seen_
    200
    """
    items: list[Any] = list(parts)
    if not items:
        raise ValueError("merge needs at least one model or sketch.")
    if len(kinds := {_kind(item) for item in items}) > 1:
        raise TypeError(f"Only one kind can be merged, not {' and '.join(sorted(kinds))}.")
    if kinds == {"Sketch"}:
        return functools.reduce(operator.add, items)
    if not all(isinstance(item, Model) for item in items):
        raise TypeError(f"merge needs streamrff models or sketches, not {kinds.pop()}.")
    first, *others = states = [item._sums("merge") for item in items]
    for other in others:
        first.require_features_of(other, "merged")
    summary = functools.reduce(operator.add, (state.summary for state in states))
    history = sum((s.history.as_part(s.summary.moments) for s in states), History())
    n_read, n_passes = sum(s.n_read for s in states), max(s.n_passes for s in states)
    state = State.of(first.settings, first.setup, summary, n_read, n_passes, history)
    return items[0]._with_state(state)


def _kind(item: Any) -> str:
    return (item._public_class() if isinstance(item, Model) else type(item)).__name__
