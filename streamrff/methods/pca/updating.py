"""Taking rows out of kernel PCA's sums, and changing their weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.statistics.arithmetic import (
    NotPartError,
    require_scatter,
    scaled,
    unpool_means,
    without,
)
from streamrff.methods.pca.cross import CrossScatter
from streamrff.methods.pca.products import Products


def pca_without(whole: dict[str, Any], part: dict[str, Any]) -> dict[str, Any]:
    rest = {name: without(value, part[name]) for name, value in whole.items()}
    before, after = (
        v["scatter"] if "scatter" in v else v["products"].scatter for v in (whole, rest)
    )
    if after is not None:
        require_scatter(after, before)
    return rest


@scaled.register
def _(value: CrossScatter, factor: float) -> CrossScatter:
    return CrossScatter(factor * value.weight, value.mean, factor * value.products)


@without.register
def _(whole: CrossScatter, part: CrossScatter) -> CrossScatter:
    weight, mean, spread = unpool_means(whole.weight, whole.mean, part.weight, part.mean)
    products = whole.products - part.products
    products -= np.outer(*np.split(spread, [len(products)]))
    return CrossScatter(weight, mean, products)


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
