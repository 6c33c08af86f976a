"""Undoing a sum, and changing its rows' weights. Each method registers the values that allow it."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from streamrff.backends.cpu.gram import add_packed
from streamrff.core.encoding import Gaps
from streamrff.core.redaction import EXTREME_STEPS
from streamrff.core.statistics.moments import Moments, pool_means
from streamrff.core.statistics.sample import Sample
from streamrff.core.statistics.scatter import Scatter
from streamrff.core.statistics.summary import Summary

# A difference this small a share of its terms is rounding.
ROUNDING = 1e-9


class NotPartError(ValueError):
    def __init__(self, why: str) -> None:
        super().__init__(
            f"The rows to subtract are not part of the model: {why}. Subtract only what was added, "
            "once, with the same weights and the same decay."
        )


@singledispatch
def scaled(value: Any, factor: float) -> Any:
    """The value of the same rows, with their weights multiplied by ``factor``."""
    raise TypeError(f"The sums of a {type(value).__name__} cannot be scaled.")


@singledispatch
def without(whole: Any, part: Any) -> Any:
    """``rest``, where ``rest + part`` is ``whole``."""
    raise TypeError(f"The sums of a {type(whole).__name__} cannot be undone.")


def unpool_means(
    weight: float, mean: np.ndarray, part_weight: float, part_mean: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The weight and the mean of the rest, and the vector of ``pool_means``."""
    if (rest := weight - part_weight) <= ROUNDING * weight:
        raise NotPartError("no weight would be left")
    own = mean + (mean - part_mean) * (part_weight / rest)
    return rest, own, pool_means(rest, own, part_weight, part_mean)[1]


def require_scatter(scatter: Scatter, whole: Scatter) -> None:
    """Refuse a difference that has a negative variance in some direction."""
    gram, size = scatter.gram(), scatter.n_features
    squares = whole.diagonal()[:size] + whole.weight * whole.mean[:size] ** 2
    gram[np.diag_indices(size)] += 2 * scatter.noise + ROUNDING * squares.sum() + 1e-300
    try:
        np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        raise NotPartError("no set of rows has the sums that would be left") from None


@scaled.register
def _(value: None, factor: float) -> None:
    return None


@scaled.register
def _(value: Moments, factor: float) -> Moments:
    weights = factor * value.weight, factor**2 * value.weight_squared
    return Moments(
        value.n_samples, *weights, value.mean, factor * value.squares, value.low, value.high
    )


@without.register
def _(whole: Moments, part: Moments) -> Moments:
    """The extremes cannot be undone, and stay as bounds."""
    if (n := whole.n_samples - part.n_samples) <= 0:
        raise NotPartError(f"they are {part.n_samples:,} rows, and it has {whole.n_samples:,}")
    slack = 1e-6 * np.maximum(np.abs(whole.low), np.abs(whole.high))  # float32's
    margin = slack + 2 * (part.high - part.low) / EXTREME_STEPS  # a saved part's are rounded
    if (part.low < whole.low - margin).any() or (part.high > whole.high + margin).any():
        raise NotPartError("they hold values beyond any that it has seen")
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    squares = whole.squares - part.squares - spread**2
    if (squares < -1e-6 * whole.squares - whole.weight**2 / weight * slack**2).any():
        raise NotPartError("a column would be left with a negative variance")
    squared = np.clip(whole.weight_squared - part.weight_squared, weight**2 / n, weight**2)
    return Moments(n, weight, float(squared), mean, np.maximum(squares, 0), whole.low, whole.high)


@scaled.register
def _(value: Scatter, factor: float) -> Scatter:
    sums = {name: factor * getattr(value, name) for name in ("weight", "packed", "noise")}
    return replace(value, **sums)


@without.register
def _(whole: Scatter, part: Scatter) -> Scatter:
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    packed = -add_packed(part.packed, -whole.packed, spread)
    return Scatter(weight, mean, packed, whole.n_features, whole.noise + part.noise)


@scaled.register
def _(value: Sample, factor: float) -> Sample:
    if value.kept is None or value.keys is None:
        return value
    kept = replace(value.kept, weight=factor * value.kept.weights)
    return replace(value, kept=kept, keys=value.keys / factor)


@scaled.register
def _(value: Summary, factor: float) -> Summary:
    values = {name: scaled(part, factor) for name, part in value.values.items()}
    return Summary(scaled(value.moments, factor), value.gaps, values)


def gaps_without(whole: Gaps, part: Gaps) -> Gaps:
    counts = max(0, whole.no_target - part.no_target), max(0, whole.dropped - part.dropped)
    return Gaps(*counts, np.maximum(whole.imputed - part.imputed, 0))
