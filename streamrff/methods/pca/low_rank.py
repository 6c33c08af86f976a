"""The scatter of wide rows as a factor F, with F'F = S, so that memory is linear in the columns.

F has about as many rows as the data, up to a limit. Beyond it the weakest directions are dropped,
as in incremental PCA (Ross et al. 2008), and passes of subspace iteration mend the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.arithmetic import NotPartError, scaled, unpool_means, without
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.pca.components import Components, oriented_components
from streamrff.methods.pca.lanczos import count_reaching

_ROUNDING = 1e-14  # of the largest eigenvalue


@record
class Factor:
    """Of v = [features, any columns]. Only the features decide which directions are kept."""

    weight: float
    mean: np.ndarray
    parts: tuple[np.ndarray, ...]  # the rows of F
    n_features: int
    rank: int  # the limit
    trace: float  # of the features' scatter
    lost: float = 0.0  # no eigenvalue of that is more than this above F's

    def __add__(self, other: "Factor") -> "Factor":
        if not (self.weight and other.weight):
            return self if self.weight else other
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        parts, own = (*self.parts, *other.parts, spread[None]), spread[: self.n_features]
        sums = self.trace + other.trace + float(own @ own), self.lost + other.lost
        total = Factor(self.weight + other.weight, mean, parts, self.n_features, self.rank, *sums)
        return total.reduced() if sum(map(len, parts)) > 2 * self.rank else total

    def reduced(self) -> "Factor":
        """As one part whose features are orthogonal, the longest first. That mixes all the rows."""
        F = self.parts[0] if len(self.parts) == 1 else np.vstack(self.parts)
        values, turn = np.linalg.eigh(F[:, : self.n_features] @ F[:, : self.n_features].T)
        values, turn = values[::-1], turn.T[::-1]
        varying = int(np.sum(values > _ROUNDING * values[0]))
        lost = self.lost + (values[self.rank] if varying > self.rank else 0.0)
        return replace(self, parts=(turn[: max(1, min(varying, self.rank))] @ F,), lost=lost)

    def components(
        self, divisor: float, wanted: int | float | None, turn: np.ndarray
    ) -> Components:
        """Of a reduced factor."""
        F, total = self.parts[0][:, : self.n_features], self.trace / divisor
        values = np.einsum("ij,ij->i", F, F) / divisor
        count = count_reaching(values, wanted * total) if isinstance(wanted, float) else wanted
        if self.lost and (count is None or count > len(F)):
            raise ValueError(
                f"n_components={wanted} needs more than the {len(F)} directions that are kept of "
                "rows this wide. Ask for a smaller count."
            )
        count = wanted if isinstance(wanted, int) else min(count or len(F), len(F))
        lengths, lacking = np.sqrt(values * divisor).clip(min=1e-300), (0, max(0, count - len(F)))
        axes = np.pad(F[:count].T / lengths[:count], ((0, 0), lacking))
        mean = self.mean[: self.n_features]
        return oriented_components(np.pad(values[:count], lacking), axes, mean, total, 0.0, turn)

    @property
    def axes(self) -> np.ndarray:
        """Of a reduced factor, as rows."""
        F = self.parts[0][:, : self.n_features]
        return F / np.linalg.norm(F, axis=1, keepdims=True).clip(min=1e-300)

    def stepped(self, products: np.ndarray) -> "Factor":
        """The Nystroem approximation, from the ``AxisProducts`` of its own axes."""
        values, turn = np.linalg.eigh(products[:, : self.n_features] @ self.axes.T)
        root = turn / np.sqrt(np.maximum(values, _ROUNDING * values[-1]))
        return replace(self, parts=(root.T @ products,)).reduced()


@scaled.register
def _(value: Factor, factor: float) -> Factor:
    sums = {name: factor * getattr(value, name) for name in ("weight", "trace", "lost")}
    return replace(value, parts=tuple(np.sqrt(factor) * part for part in value.parts), **sums)


@without.register
def _(whole: Factor, part: Factor) -> Factor:
    """The part's features are T F for some T, and the rest has the scatter F'(I - T'T)F."""
    whole, size = whole.reduced(), whole.n_features
    if whole.lost or part.lost:
        raise ValueError("This model keeps only the leading directions of its rows. Fit it again.")
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    F, G = whole.parts[0], np.vstack([*part.parts, spread])
    lengths = np.linalg.norm(F[:, :size], axis=1).clip(min=1e-300)
    T, taken = G[:, :size] @ whole.axes.T, float(np.sum(G[:, :size] ** 2))
    values, turn = np.linalg.eigh(np.diag(lengths**2) - T.T @ T)
    if min(values[0], np.sum(T**2) - taken) < -1e-9 * whole.trace:
        raise NotPartError("no set of rows has the sums that would be left")
    kept = values >= min(values[-1], 100 * _ROUNDING * lengths[0] ** 2)
    rest = (turn[:, kept] / np.sqrt(values[kept].clip(min=1e-300))).T @ (
        lengths[:, None] * F - T.T @ G
    )
    return Factor(weight, mean, (rest,), size, whole.rank, max(whole.trace - taken, 0.0))


@dataclass(frozen=True)
class LowRankScatter(Statistic[Factor]):
    features: FeatureMap
    with_columns: bool
    rank: int
    n_rows: int | None = None  # of the whole model, for the plan

    def zero(self) -> Factor:
        width = self.features.n_features + self.with_columns * self.features.n_columns
        return Factor(0.0, np.zeros(width), (), self.features.n_features, self.rank, 0.0)

    def update(self, value: Factor, block: Block) -> Factor:
        V, size = _joined(self.features, block.X, self.with_columns), value.n_features
        mean = block.weights @ V / (weight := float(block.weights.sum()))
        V -= mean
        V *= np.sqrt(block.weights)[:, None]
        trace = float(np.einsum("ij,ij->", V[:, :size], V[:, :size]))
        return value + Factor(weight, mean, (V,), size, self.rank, trace)

    def footprint(self) -> Footprint:
        rows, width = min(2 * self.rank, self.n_rows or 2 * self.rank), len(self.zero().mean)
        size, own = 8 * (rows + 8) * width, self.features.scratch_bytes("f8")
        seconds = self.features.seconds_per_row("f8") + 1e-10 * rows * width
        return Footprint(size, size + 16 * rows**2 + own, seconds, 16 * width)


@dataclass(frozen=True)
class AxisProducts(Statistic[np.ndarray]):
    """The sum of w s (v - mean)', for the features' scores s along some axes."""

    features: FeatureMap
    axes: np.ndarray  # as rows
    mean: np.ndarray  # of the features, and then of the columns if they are wanted

    def zero(self) -> np.ndarray:
        return np.zeros((len(self.axes), len(self.mean)))

    def update(self, value: np.ndarray, block: Block) -> np.ndarray:
        size = self.features.n_features
        V = _joined(self.features, block.X, len(self.mean) > size)
        V -= self.mean
        value += (self.axes @ V[:, :size].T * block.weights) @ V
        return value

    def footprint(self) -> Footprint:
        size, own = 8 * len(self.axes) * len(self.mean), self.features.scratch_bytes("f8")
        seconds = self.features.seconds_per_row("f8") + 2e-11 * size
        return Footprint(size, size + own, seconds, 16 * len(self.mean))


def _joined(features: FeatureMap, X: np.ndarray, with_columns: bool) -> np.ndarray:
    return np.hstack([features(X), X]) if with_columns else features(X)
