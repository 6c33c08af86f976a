"""Rows so far from the fitted ones that a stationary kernel no longer sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrff.core.kernels import Kernel, Stationary
from streamrff.core.notices import warn
from streamrff.core.statistics.moments import Moments

# A score along a trend peaks about a bandwidth beyond the data, where the kernel has halved.
_LEAST_SIMILARITY = 0.5


@dataclass(frozen=True)
class WithinReach:
    """``scores``, with a warning for rows beyond the kernel's reach.

    No fitted row is nearer to x than the box around them all, so the kernel's value at that
    distance bounds its value for each. A fitted row is therefore never reported.
    """

    scores: Callable[[np.ndarray], np.ndarray]
    kernel: Kernel
    scale: np.ndarray
    fitted: Moments

    def __call__(self, X: np.ndarray) -> np.ndarray:
        if self._any_beyond(X):
            warn(
                "Some rows are out of the kernel's reach: about a bandwidth or more beyond every "
                "fitted row. Their scores fall back towards zero, so a trend can seem to reverse. "
                "Fit on rows like them too, widen the bandwidth, or add sr.Linear() to the kernel."
            )
        return self.scores(X)

    def _any_beyond(self, X: np.ndarray) -> bool:
        if not all(isinstance(term, Stationary) for term in self.kernel.parts):
            return False  # a linear term carries the trend on
        low, high = self.fitted.low, self.fitted.high
        outside = X[((low > X) | (high < X)).any(axis=1)]
        if not len(outside):
            return False
        gaps = np.vstack([np.zeros_like(low), (outside - outside.clip(low, high)) / self.scale])
        similarity = self.kernel(gaps.clip(-1e100, 1e100), gaps[:1])[:, 0]
        return bool(similarity.min() < _LEAST_SIMILARITY * similarity[0])
