"""Sums that have had noise added, as a value. All that is done with them is post-processing."""

from dataclasses import replace

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.moments import Moments
from streamrff.methods.cluster.private.box import Box

_FADED = 1e-9  # of the largest noise: a release that has decayed or cancelled to this is gone


@record
class NoisedSums:
    """Nothing here is clipped or divided, so that sums and differences stay unbiased."""

    phasors: np.ndarray
    counts: np.ndarray  # the rows, their weight, and the sum of their squared weights
    powers: np.ndarray  # the sums of u and of u^2, as two rows
    # Each independent draw of noise has a hash of its result, and adds so much to the real and to
    # the imaginary part of each phasor. So noise that is added and then subtracted is seen to go.
    releases: np.ndarray
    deviations: np.ndarray
    epsilon: float
    delta: float

    @property
    def deviation(self) -> float:
        """Of the noise in the real or the imaginary part of a phasor's sum."""
        return float(np.linalg.norm(self.deviations))

    def moments(self, box: Box) -> Moments:
        """The nearest that rows within the box could have. Their extremes are its bounds."""
        n_rows, weight, squared = map(float, self.counts)
        n_samples = max(round(n_rows), 1)
        # One row of the usual weight stands in for a count that the noise has made smaller.
        weight = max(weight, abs(squared / weight) if weight else 1.0)
        squared = float(np.clip(squared, weight**2 / n_samples, weight**2))
        mean = np.clip(self.powers[0] / weight, np.where(box.indicators, 0, -1), 1)
        square = np.where(box.indicators, mean, np.minimum(self.powers[1] / weight, 1))
        # A variance below its own noise is not known to be any smaller.
        least = min(self.deviation / weight / 10, 1.0)
        variance = np.maximum(square - mean**2, least) * box.radius**2
        mean = np.clip(box.center + box.radius * mean, box.low, box.high)
        return Moments(n_samples, weight, squared, mean, weight * variance, box.low, box.high)

    def __add__(self, other: "NoisedSums") -> "NoisedSums":
        releases, index = np.unique(np.append(self.releases, other.releases), return_inverse=True)
        deviations = np.bincount(index, both := np.append(self.deviations, other.deviations))
        kept = np.abs(deviations) > _FADED * np.abs(both).max(initial=0)
        return NoisedSums(
            self.phasors + other.phasors,
            self.counts + other.counts,
            self.powers + other.powers,
            releases[kept],
            deviations[kept],
            max(self.epsilon, other.epsilon),
            max(self.delta, other.delta),
        )

    def __neg__(self) -> "NoisedSums":
        return replace(self.times(-1.0), counts=-self.counts)

    def times(self, factor: float) -> "NoisedSums":
        return replace(
            self,
            phasors=factor * self.phasors,
            counts=self.counts * [1, factor, factor * factor],
            powers=factor * self.powers,
            deviations=factor * self.deviations,
        )
