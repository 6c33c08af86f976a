"""The centred cross moments of the features with the columns they were made from."""

from dataclasses import dataclass

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.statistic import Footprint, Statistic

# Enough rows for an efficient gemm, and to pay for adding its result to the total.
_TILE_ROWS = 512
# Wide data gets shorter tiles, of about this many values.
_TILE_VALUES, _LEAST_TILE_ROWS = 2**21, 128
# Columns are handled this many at a time, so that wide data needs no second whole matrix.
_PANEL = 256


@record
class CrossScatter:
    """sum of w (x - mean x)(z - mean z)', as columns x features."""

    weight: float
    mean: np.ndarray  # of the columns, then of the features
    products: np.ndarray

    @property
    def column_means(self) -> np.ndarray:
        return self.mean[: len(self.products)]

    def __add__(self, other: "CrossScatter") -> "CrossScatter":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        products = self.products + other.products
        columns, features = np.split(spread, [len(products)])
        for start in range(0, len(products), _PANEL):
            products[start : start + _PANEL] += columns[start : start + _PANEL, None] * features
        return CrossScatter(self.weight + other.weight, mean, products)


@dataclass(frozen=True)
class CrossCovariance(Statistic[CrossScatter]):
    """What regressing the columns on the features needs, without the columns' own scatter."""

    features: FeatureMap
    precision: str = "float64"

    def zero(self) -> CrossScatter:
        d, size = self.features.n_columns, self.features.n_features
        return CrossScatter(0.0, np.zeros(d + size), np.zeros((d, size)))

    def update(self, value: CrossScatter, block: Block) -> CrossScatter:
        for tile in block.split(self._tile_rows):
            value = self._add(value, tile)
        return value

    def footprint(self) -> Footprint:
        d, size = self.features.n_columns, self.features.n_features
        tiles = self._tile_rows * (3 * size + 2 * d + 3 * _PANEL) + 2 * min(d, _PANEL) * size
        item = np.dtype(self.precision).itemsize
        return Footprint(
            8 * (d + 1) * (size + 1),
            8 * tiles + self.features.scratch_bytes(self.precision),
            self.features.seconds_per_row(self.precision) + size * (item * d * 5e-12 + 2e-9),
        )

    @property
    def _tile_rows(self) -> int:
        return int(np.clip(_TILE_VALUES // self.features.n_columns, _LEAST_TILE_ROWS, _TILE_ROWS))

    def _add(self, value: CrossScatter, tile: Block) -> CrossScatter:
        weight, d = float(tile.weights.sum()), self.features.n_columns
        share = tile.weights / weight
        Z = self.features(tile.X, self.precision)
        own = np.concatenate([share @ tile.X, share @ Z])
        mean, spread = pool_means(value.weight, value.mean, weight, own)
        # Only the columns need exact centring: their weighted deviations sum to zero.
        Z -= own[d:].astype(Z.dtype)
        for start in range(0, d, _PANEL):
            panel = slice(start, min(start + _PANEL, d))
            deviation = (tile.X[:, panel] - own[panel]) * share[:, None]
            unit = np.abs(deviation).max(axis=0)  # keeps any units within float32's range
            unit[unit == 0] = 1.0
            deviation /= unit
            value.products[panel] += (deviation.astype(Z.dtype).T @ Z) * (unit * weight)[:, None]
            value.products[panel] += spread[panel, None] * spread[d:]
        return CrossScatter(value.weight + weight, mean, value.products)
