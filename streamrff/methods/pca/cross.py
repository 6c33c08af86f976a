"""The centred cross moments of the features with the columns they were made from."""

from dataclasses import dataclass

import numpy as np

from streamrff.backends.tiles import PANEL, cross_rows
from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.arithmetic import scaled, unpool_means, without
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.statistic import Footprint, Statistic


@record
class CrossScatter:
    """sum of w (x - mean x)(z - mean z)', as columns x features."""

    weight: float
    mean: np.ndarray  # of the columns, then of the features
    products: np.ndarray

    def __add__(self, other: "CrossScatter") -> "CrossScatter":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        products = self.products + other.products
        _add_outer(products, spread)
        return CrossScatter(self.weight + other.weight, mean, products)


@scaled.register
def _(value: CrossScatter, factor: float) -> CrossScatter:
    return CrossScatter(factor * value.weight, value.mean, factor * value.products)


@without.register
def _(whole: CrossScatter, part: CrossScatter) -> CrossScatter:
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    products = whole.products - part.products
    products -= np.outer(*np.split(spread, [len(products)]))
    return CrossScatter(weight, mean, products)


@dataclass(frozen=True)
class CrossCovariance(Statistic[CrossScatter]):
    """What regressing the columns on the features needs, without the columns' own scatter."""

    features: FeatureMap
    precision: str = "float64"

    def zero(self) -> CrossScatter:
        d, size = self.features.n_columns, self.features.n_features
        return CrossScatter(0.0, np.zeros(d + size), np.zeros((d, size)))

    def update(self, value: CrossScatter, block: Block) -> CrossScatter:
        w, features = block.weights, self.features
        weight, shift = float(w.sum()), features.rough_mean(block.X, w, self.precision)
        columns = np.einsum("i,ij->j", w / weight, block.X, dtype=np.float64)
        # Only the columns need exact centring: their weighted deviations sum to zero.
        offset = features.batched.add_cross(block.X, shift, w, columns, value.products) / weight
        own = np.concatenate([columns, shift + offset])
        mean, spread = pool_means(value.weight, value.mean, weight, own)
        _add_outer(value.products, spread)
        return CrossScatter(value.weight + weight, mean, value.products)

    def footprint(self) -> Footprint:
        d, size = self.features.n_columns, self.features.n_features
        tiles = cross_rows(d) * (3 * size + 2 * d + 3 * PANEL) + 2 * min(d, PANEL) * size
        item = np.dtype(self.precision).itemsize
        return Footprint(
            8 * (d + 1) * (size + 1),
            8 * tiles + self.features.scratch_bytes(self.precision),
            self.features.seconds_per_row(self.precision) + size * (item * d * 5e-12 + 2e-9),
        )


def _add_outer(products: np.ndarray, spread: np.ndarray) -> None:
    """Add the spread of the columns times that of the features, with no second whole matrix."""
    columns, features = np.split(spread, [len(products)])
    for start in range(0, len(products), PANEL):
        products[start : start + PANEL] += columns[start : start + PANEL, None] * features
