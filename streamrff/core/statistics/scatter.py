"""Centred second moments of the features: their covariance, and the normal equations."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends import tiles
from streamrff.backends.cpu.gram import add_packed, fold_gram, unpack
from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.statistic import Footprint, PlanError, Statistic, format_bytes

# float32 moves a scatter's small eigenvalues by up to a third of this times the root mean square
# of all its eigenvalues, measured over narrow and wide bandwidths.
FLOAT32_ERROR = 2e-6


@record
class Scatter:
    """S = sum of w (v - mean)(v - mean)' for v = [features, targets]."""

    weight: float
    mean: np.ndarray
    packed: np.ndarray  # the lower triangle of S, row by row
    n_features: int
    noise: float = 0.0  # float32's error E in `gram` is within -(S + noise I) < E < S + noise I

    def gram(self) -> np.ndarray:
        """The features' scatter, as a new full matrix."""
        return unpack(self.packed, self.n_features)

    def cross(self) -> np.ndarray:
        """The features' scatter with the targets: (features, targets)."""
        rows = np.arange(self.n_features, len(self.mean))
        return self.packed[np.arange(self.n_features)[:, None] + rows * (rows + 1) // 2]

    def diagonal(self) -> np.ndarray:
        """The centred sum of squares of each feature, then of each target."""
        rows = np.arange(len(self.mean))
        return self.packed[rows * (rows + 3) // 2]

    def with_targets(self, places: np.ndarray, count: int, fill: float) -> "Scatter":
        """The targets moved to ``places`` among ``count``; the others are constant at ``fill``."""
        size, width = self.n_features, self.n_features + count
        moved = np.concatenate([np.arange(size), size + places])
        mean, packed = np.full(width, fill), np.zeros(width * (width + 1) // 2)
        mean[moved] = self.mean
        packed[: size * (size + 1) // 2] = self.packed[: size * (size + 1) // 2]
        for old, new in enumerate(moved[size:], start=size):
            start = old * (old + 1) // 2
            packed[new * (new + 1) // 2 + moved[: old + 1]] = self.packed[start : start + old + 1]
        return Scatter(self.weight, mean, packed, size, self.noise)

    def __add__(self, other: "Scatter") -> "Scatter":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        packed = add_packed(self.packed, other.packed, spread)
        noise = self.noise + other.noise
        return Scatter(self.weight + other.weight, mean, packed, self.n_features, noise)


@dataclass(frozen=True)
class FeatureCovariance(Statistic[Scatter]):
    """The scatter of the features alone."""

    features: FeatureMap
    precision: str = "float64"

    @property
    def width(self) -> int:
        return self.features.n_features

    def targets(self, block: Block) -> np.ndarray:
        """The columns that follow the features."""
        return np.empty((len(block), 0))

    def zero(self) -> Scatter:
        packed = np.zeros(self.width * (self.width + 1) // 2)
        return Scatter(0.0, np.zeros(self.width), packed, self.features.n_features)

    def update(self, value: Scatter, block: Block) -> Scatter:
        for part in block.split(active().summed_rows):
            value = self._flush(value, part)
        return value

    def footprint(self) -> Footprint:
        width, item = self.width + 1, np.dtype(self.precision).itemsize
        tile = tiles.gram_rows(self.features.n_columns) * (width + 3 * self.features.n_columns)
        targets = 24 * tiles.SUMMED_ROWS * (self.width - self.features.n_features + 1)
        return Footprint(
            4 * width * (width + 2),
            item * (width**2 + tile) + targets + self.features.scratch_bytes(self.precision),
            self.features.seconds_per_row(self.precision) + item * width**2 * 1.5e-12,
        )

    def _flush(self, value: Scatter, block: Block) -> Scatter:
        gram, origin, unit = self._shifted_gram(block)
        weight = float(block.weights.sum())
        offset = gram[:-1, -1] / gram[-1, -1].astype(np.float64) * unit
        mean, spread = pool_means(value.weight, value.mean, weight, origin + offset)
        root = np.sqrt(weight / float(gram[-1, -1]))
        fold_gram(value.packed, gram, unit * root, offset * np.sqrt(weight), spread)
        noise, size = value.noise, value.n_features
        if self.precision == "float32":
            own = gram[:size, :size]
            squares = np.einsum("ij,ij->i", own, own).sum(dtype=np.float64)
            noise += FLOAT32_ERROR * root**2 * float(np.sqrt(2 * squares / size))
        return Scatter(value.weight + weight, mean, value.packed, size, noise)

    def _shifted_gram(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Gram matrix of rows sqrt(w / max w) [(v - origin) / unit, 1]; origin; unit.

        An origin near the mean, and targets of unit size, spend float32's digits where they count.
        """
        weight = block.weights / block.weights.max()
        targets = self.targets(block)
        center = weight @ targets / weight.sum()
        targets = targets - center
        reach = np.abs(targets).max(axis=0)
        reach[reach == 0] = 1.0
        targets /= reach

        shift = self.features.rough_mean(block.X, weight, self.precision)
        gram = self.features.batched.gram(block.X, shift, np.sqrt(weight), targets)
        return gram, np.concatenate([shift, center]), np.concatenate([np.ones(len(shift)), reach])


@dataclass(frozen=True)
class NormalEquations(FeatureCovariance):
    """The scatter of the features and the targets: centring leaves the intercept unpenalised."""

    n_targets: int = 1

    @property
    def width(self) -> int:
        return self.features.n_features + self.n_targets

    def targets(self, block: Block) -> np.ndarray:
        return block.y


def most_features(memory: int) -> int:
    """The most features whose scatter a task with this much memory can gather, in any precision."""
    # Three packed values, a float64 Gram matrix and its tiles: 20 D^2 + 10,240 D bytes, and a bit.
    return max(0, int(np.sqrt(max(memory - 2**22, 0) / 20 + 256**2) - 256) // 2 * 2)


def require_gram_fits(n_features: int, memory: int, alternative: str = "") -> None:
    """Refuse a Gram matrix that is too large, before any work is spent on it."""
    if n_features > most_features(memory):
        needed = 20 * n_features**2 + 10_240 * n_features + 2**22
        raise PlanError(
            f"n_features={n_features:,} needs {format_bytes(needed)} of memory for each task, and "
            f"the plan allows {format_bytes(memory)}. n_features={most_features(memory)} would "
            f"fit{alternative}."
        )
