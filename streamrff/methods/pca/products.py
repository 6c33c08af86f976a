"""The features' scatter times a few fixed vectors, at a cost linear in the features."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends import tiles
from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.arithmetic import NotPartError, scaled, unpool_means, without
from streamrff.core.statistics.moments import pool_means
from streamrff.core.statistics.scatter import FLOAT32_ERROR, FeatureCovariance, Scatter
from streamrff.core.statistics.statistic import Footprint, Statistic


@record
class Products:
    """vectors @ S, for the scatter S = sum of w (z - mean)(z - mean)'."""

    weight: float
    mean: np.ndarray
    mean_scores: np.ndarray  # vectors @ mean
    products: np.ndarray
    trace: float  # of S
    noise: float = 0.0  # float32's error, as in a Scatter
    scatter: Scatter | None = None  # S itself, if it was gathered for every row

    def __add__(self, other: "Products") -> "Products":
        mean, spread = pool_means(self.weight, self.mean, other.weight, other.mean)
        scores, along = pool_means(self.weight, self.mean_scores, other.weight, other.mean_scores)
        products = self.products + other.products + np.outer(along, spread)
        trace = self.trace + other.trace + float(spread @ spread)
        if self.weight and other.weight:
            scatter = self.scatter and other.scatter and self.scatter + other.scatter
        elif scatter := (other if other.weight else self).scatter:
            scatter = replace(scatter, packed=scatter.packed.copy())  # an update may reuse it
        weight, noise = self.weight + other.weight, self.noise + other.noise
        return Products(weight, mean, scores, products, trace, noise, scatter)


@scaled.register
def _(value: Products, factor: float) -> Products:
    sums = {n: factor * getattr(value, n) for n in ("weight", "products", "trace", "noise")}
    return replace(value, scatter=scaled(value.scatter, factor), **sums)


@without.register
def _(whole: Products, part: Products) -> Products:
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    _, scores, along = unpool_means(whole.weight, whole.mean_scores, part.weight, part.mean_scores)
    if (trace := whole.trace - part.trace - float(spread @ spread)) < -1e-5 * whole.trace:
        raise NotPartError("no set of rows has the sums that would be left")
    products = whole.products - part.products - np.outer(along, spread)
    scatter = whole.scatter and part.scatter and without(whole.scatter, part.scatter)
    noise = whole.noise + part.noise
    return Products(weight, mean, scores, products, max(trace, 0.0), noise, scatter)


@dataclass(frozen=True)
class CovarianceProducts(Statistic[Products]):
    """With ``full`` it gathers the scatter too, and still adds to sums that lack it."""

    features: FeatureMap
    vectors: np.ndarray  # as rows
    precision: str = "float64"
    full: bool = False

    @property
    def _covariance(self) -> FeatureCovariance:
        return FeatureCovariance(self.features, self.precision)

    def zero(self) -> Products:
        count, size = self.vectors.shape
        scatter = self._covariance.zero() if self.full else None
        return Products(
            0.0, np.zeros(size), np.zeros(count), np.zeros((count, size)), 0.0, 0.0, scatter
        )

    def update(self, value: Products, block: Block) -> Products:
        scatter = None
        if self.full and (value.scatter or not value.weight):
            scatter = self._covariance.update(value.scatter or self._covariance.zero(), block)
        for part in block.split(active().summed_rows):
            value += self._of(part)
        return replace(value, scatter=scatter)

    def footprint(self) -> Footprint:
        (count, size), item = self.vectors.shape, np.dtype(self.precision).itemsize
        tile = tiles.PRODUCT_ROWS * (size + count + 3 * self.features.n_columns)
        own = Footprint(
            8 * (count + 2) * (size + 1),
            (item * tile + 64 * (count + 4) * size + 32 * tiles.SUMMED_ROWS)
            + self.features.scratch_bytes(self.precision),
            self.features.seconds_per_row(self.precision) + item * count * size * 1e-11,
        )
        return own + self._covariance.footprint() if self.full else own

    def _of(self, block: Block) -> Products:
        """Sums about a point near the mean, so that float32 spends its digits where they count."""
        size, dtype = self.features.n_features, self.precision
        unit = float(block.weights.max())
        weight = block.weights / unit
        total = float(weight.sum())
        shift = self.features.rough_mean(block.X, weight, dtype)
        products, sums, squares = self.features.batched.gram_products(
            block.X, shift, np.sqrt(weight), self.vectors
        )
        offset = sums / total
        products = unit * (products - total * np.outer(self.vectors @ offset, offset))
        trace, mean = unit * (squares - total * float(offset @ offset)), shift + offset
        noise = FLOAT32_ERROR * unit * squares / np.sqrt(size) if dtype == "float32" else 0.0
        return Products(unit * total, mean, self.vectors @ mean, products, trace, float(noise))
