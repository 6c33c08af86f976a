"""What the noise for privacy does to a distance, and to a decoding."""

import math

import numpy as np

from streamrff.methods.cluster.private.totals import COUNT_SHARE, POWERS_SHARE
from streamrff.methods.cluster.sketch_map import RowSketch

_SURE = 3.0  # deviations of an estimate
_DROWNED = (
    0.04  # a noise ratio at which squared errors are typically a fifth above those of k-means
)


def without_added_noise(square: float, first: RowSketch, second: RowSketch) -> tuple[float, float]:
    """An unbiased mean squared gap between two sketches, and the least that is surely not 0."""
    scaled = [
        rows.noised.times(sign / rows.moments.weight)
        for rows, sign in ((first, 1), (second, -1))
        if rows.noised
    ]
    variance = sum(scaled[1:], scaled[0]).deviation ** 2  # noise that they share cancels
    m, power = len(first.sums), float(np.mean(np.abs(first.values + second.values) ** 2)) / 4
    # The count's noise scales all the values at once, so it does not average out.
    counted = variance * min(power, 1.0) / (COUNT_SHARE * m)
    spread = math.sqrt((2 * variance) ** 2 / m + 2 * counted**2)
    return square - 2 * variance - counted, _SURE * spread


def mean_noise(sketch: RowSketch) -> np.ndarray:
    """The variance that the noise adds to each column's mean, from above; 0 without any."""
    (m, _), d, box = sketch.map.frequencies.shape, len(sketch.moments.mean), sketch.map.box
    if box is None:
        return np.zeros(d)
    return sketch.added_variance * (2 * d / POWERS_SHARE + 1 / COUNT_SHARE) / m * box.radius**2


def noise_to_signal(deviation: float, n_clusters: int, n_columns: int) -> float:
    """About the error of a centre, in the widths of its cluster, up to a constant factor.

    ``deviation`` is that of the noise in a value, over the root of their number. Each cluster has
    1 / k of the signal, and d coordinates to find from it.
    """
    return deviation * n_clusters * math.sqrt(n_columns)


def drowning(sketch: RowSketch, n_clusters: int) -> float:
    """The noise, over the most that these clusters stand clear of."""
    m, d = sketch.map.frequencies.shape
    return noise_to_signal(math.sqrt(sketch.added_variance / 2 / m), n_clusters, d) / _DROWNED
