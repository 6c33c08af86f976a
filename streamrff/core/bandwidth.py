"""The median heuristic, for models that have no target to choose a bandwidth by."""

import math

import numpy as np
from scipy.spatial.distance import pdist

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel, Laplacian, Stationary, Term, add
from streamrff.core.scaling import Scaling, weighted_quantiles

# Their 80,000 pairs settle the median to about 2%.
_ROWS = 400


def with_median_bandwidth(kernel: Kernel, pilot: Pilot, scaling: Scaling) -> Kernel:
    """Each "auto" bandwidth becomes the median distance between distinct scaled rows."""
    if not kernel.needs_bandwidth:
        return kernel
    rows, share = spread_rows(pilot.weight, _ROWS)
    U, (first, second) = scaling(pilot.X[rows]), np.triu_indices(len(rows), 1)
    pairs = share[first] * share[second]

    def settled(term: Term) -> Term:
        if not (isinstance(term, Stationary) and term.needs_bandwidth):
            return term
        columns = term.indices(U.shape[1], pilot.names)
        metric = "cityblock" if isinstance(term, Laplacian) else "euclidean"
        distances = pdist(np.ascontiguousarray(U[:, columns]), metric)
        if (apart := distances > 0).any():
            # Just off one half, so that rounding cannot tip an exact tie either way.
            width = weighted_quantiles(distances[apart], pairs[apart], [0.5 - 1e-9])[0]
        else:  # nearly every row is the same
            width = np.linalg.norm((np.ptp(pilot.X, axis=0) / scaling.scale)[columns]) or 1.0
        return term.with_bandwidth(float(width)).parts[0]

    return add([settled(term) for term in kernel.parts])


def spread_rows(weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` rows, one from each equal stretch of the weight, and their shares of it."""
    if len(weight) <= count:
        return np.arange(len(weight)), weight / weight.sum()
    jitter = np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1  # keeps clear of periodic data
    marks = (np.arange(count) + jitter) / count * weight.sum()
    rows, repeats = np.unique(np.searchsorted(np.cumsum(weight), marks), return_counts=True)
    return rows, repeats / count
