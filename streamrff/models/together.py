"""Several models from one read, and one model from several."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from streamrff.models import fitting
from streamrff.models.base import Model
from streamrff.store import Path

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
    """
    models = list(models)
    if not models or not all(isinstance(model, Model) for model in models):
        raise TypeError(f"fit_together needs a list of streamrff estimators; got {models!r}.")
    fitting.fit(models, X, y, sample_weight, likes=[None] * len(models), checkpoint=checkpoint)
    return models


def merge(parts: Iterable[M]) -> M:
    """A new model or sketch, as if made from the rows of all. It has the first one's settings.

    They must share a feature map: make the others with ``like=`` the first.
    """
    items: list[Any] = list(parts)
    if not items:
        raise ValueError("merge needs at least one model or sketch.")
    if len(kinds := {type(item).__name__ for item in items}) > 1:
        raise TypeError(f"Only one kind can be merged, not {' and '.join(sorted(kinds))}.")
    if kinds == {"Sketch"}:
        return functools.reduce(operator.add, items)
    if not isinstance(items[0], Model):
        raise TypeError(f"merge needs streamrff models or sketches, not {kinds.pop()}.")
    for item in items:
        item._check_mergeable()
        item._require_setup()
    merged: Any = copy.copy(items[0])
    merged._absorb(
        dataclasses.replace(merged._setup, pilot_mean=None, pilot_spread=None),
        functools.reduce(operator.add, (item._summary for item in items)),
        n_read=sum(item._n_read for item in items) % 2**62,
        passes=max(item._passes for item in items),
    )
    return merged
