"""Several models from one read, and one model from several."""

import copy
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from streamrff.models.base import Model, fit_all
from streamrff.models.revision import refuse_moved
from streamrff.models.state import State
from streamrff.models.stream import folded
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
    if not isinstance(items[0], Model):
        raise TypeError(f"merge needs streamrff models or sketches, not {kinds.pop()}.")
    for item in items:
        item._continued().settings.method.check_mergeable(
            item._current().setup and item._setup.design
        )
    states = [folded(item._fixed("merge")) for item in items]
    if len({state.setup.fingerprint for state in states}) > 1:
        refuse_moved(states, "merged")
        raise ValueError(
            "These were made with different frequencies or columns, so they cannot be added. "
            "Make the second with like= the first."
        )
    merged: Any = copy.copy(items[0])
    merged._state = State.of(
        merged._continued().settings,
        states[0].setup,
        functools.reduce(operator.add, (state.summary for state in states)),
        sum(state.n_read for state in states),
        max(state.n_passes for state in states),
        functools.reduce(operator.add, (s.history.as_part(s.summary.moments) for s in states)),
    )
    return merged


def _kind(item: Any) -> str:
    return (item._public_class() if isinstance(item, Model) else type(item)).__name__
