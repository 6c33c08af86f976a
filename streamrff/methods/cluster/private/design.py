"""Frequencies from public facts alone.

Sites compare fingerprints, so the same facts must give the same bits on any machine. The random
numbers are hashes, which no library's version changes, and whatever a library may round
differently is then put on a coarse grid.
"""

import math

import numpy as np
from scipy.special import ndtri

from streamrff.core.blocks import uniform_hash
from streamrff.core.scaling import Scaling
from streamrff.methods.cluster.decoder.checks import MOST_FREQUENCIES
from streamrff.methods.cluster.decoder.fit import top_frequency
from streamrff.methods.cluster.design import SketchSettings, frequencies_for
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.private.box import Box
from streamrff.methods.cluster.private.noise_correction import noise_to_signal
from streamrff.methods.cluster.sketch_map import SketchMap

# Radii, over the bounds' half-width. The highest is for each cluster along one direction, and
# resolves rows that fill only a sixth of their bounds.
_LOWEST, _HIGHEST = 0.7, 16.0
_FEWEST_FREQUENCIES = 1024
_CLEAR, _MOST_GROWTH = (
    0.008,
    4.0,
)  # the size grows with any noise ratio above this, up to so many times
_MOST_VALUES = 2**22  # in all the frequencies: 32 MB


def public_size(n_clusters: int, n_columns: int, noise: float | None) -> int:
    """``noise`` is the noise multiplier over the rows, where they are known.

    A value's noise grows as the root of the size, which a mean over the values undoes. So more
    frequencies cost only time, and they steady the decoder where the noise is strong.
    """
    usual = max(2 * frequencies_for(n_clusters, n_columns), _FEWEST_FREQUENCIES)
    growth = np.clip(noise_to_signal(noise or 0.0, n_clusters, n_columns) / _CLEAR, 1, _MOST_GROWTH)
    return min(
        64 * math.ceil(usual * growth / 64), MOST_FREQUENCIES, max(_MOST_VALUES // n_columns, 64)
    )


def public_map(box: Box, settings: SketchSettings, seed: int, noise: float | None) -> SketchMap:
    """The frequencies treat all bounds as equally wide, so that no narrow column goes unseen."""
    d, k, widths = len(box.low), settings.max_clusters, box.high - box.low
    m = settings.n_frequencies or public_size(k, d, noise)
    if m * d > 16 * _MOST_VALUES:
        raise ValueError(
            f"n_frequencies={m:,} is too many for {d:,} columns. Use at most "
            f"{16 * _MOST_VALUES // d:,}, or 'auto'."
        )
    W = ndtri(uniform_hash(np.arange(m * d), 2 * seed)).reshape(m, d)
    if settings.bandwidth is None:
        order = np.argsort(uniform_hash(np.arange(m), 2 * seed + 1), kind="stable")
        ends = np.sqrt([_LOWEST, _HIGHEST * k ** (1 / d)])
        radii = np.interp((order + 0.5) / m, [0, 1], ends) ** 2
        W *= (2 * radii / np.linalg.norm(W, axis=1))[:, None] / widths
    elif np.size(settings.bandwidth) in (1, d):
        W /= np.multiply(settings.bandwidth, widths if settings.standardize else 1.0)
    else:
        raise ValueError(
            f"bandwidth has {np.size(settings.bandwidth)} values, but there are {d} encoded "
            "columns. Give one, or one for each number, date and category."
        )
    W = box.nearest(W * box.radius / math.tau) * math.tau / box.radius
    shape = widths if settings.standardize else widths / widths.max()
    mantissa, exponent = math.frexp(1 / top_frequency(W * shape))
    unit = math.ldexp(round(256 * mantissa), exponent - 8)
    metric = Geometry(Scaling(box.center, shape * unit))
    reach = float(np.max(box.radius / shape)) / unit
    fixed = settings.standardize, settings.bandwidth, reach
    return SketchMap(metric, unit, None, W * shape * unit, k, *fixed, box=box)
