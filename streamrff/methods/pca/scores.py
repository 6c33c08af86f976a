"""The functions of rows that kernel PCA's components give."""

import numpy as np

from streamrff.core.kernels import Kernel, Stationary
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.notices import warn
from streamrff.methods.pca.components import Components

# A score along a trend peaks about a bandwidth beyond the data, where the kernel has halved.
_LEAST_SIMILARITY = 0.5


def scores(
    features: FourierMap,
    kernel: Kernel,
    fitted: tuple[np.ndarray, np.ndarray],
    mean: np.ndarray,
    basis: np.ndarray,
    X: np.ndarray,
) -> np.ndarray:
    """(z(x) - mean) @ basis, worked in the precision of ``basis``."""
    if _any_out_of_reach(X, kernel, features.scaling.scale, *fitted):
        warn(
            "Some rows are out of the kernel's reach: about a bandwidth or more beyond every "
            "fitted row. Their scores fall back towards zero, so a trend can seem to reverse. "
            "Fit on rows like them too, widen the bandwidth, or add sr.Linear() to the kernel."
        )
    return features.project(X, basis) - mean @ basis


def reconstruction_errors(features: FourierMap, found: Components, X: np.ndarray) -> np.ndarray:
    """|z(x) - mean|^2 - |scores|^2, the squared distance from the components' span."""
    products = features.project(X, np.column_stack([found.mean, found.axes]))
    along = products[:, 1:] - found.mean @ found.axes
    error = features.squared_norms(X) - 2 * products[:, 0] + found.mean @ found.mean
    return np.maximum(error - np.sum(along**2, axis=1), 0.0)


def preimages(patterns: np.ndarray, mean: np.ndarray, scores: np.ndarray) -> np.ndarray:
    rows = scores @ patterns
    rows += mean
    return rows


def _any_out_of_reach(X: np.ndarray, kernel: Kernel, scale: np.ndarray, *box: np.ndarray) -> bool:
    """No fitted row is nearer to x than the box around them all, so none of those is reported."""
    if not all(isinstance(term, Stationary) for term in kernel.parts):
        return False  # a linear term carries the trend on
    low, high = box
    if not len(outside := X[((low > X) | (high < X)).any(axis=1)]):
        return False
    gaps = np.vstack([np.zeros_like(low), (outside - outside.clip(low, high)) / scale])
    similarity = kernel(gaps.clip(-1e100, 1e100), gaps[:1])[:, 0]
    return bool(similarity.min() < _LEAST_SIMILARITY * similarity[0])
