"""Frequencies that are most evenly spread along the directions in which the rows vary most.

A radial kernel's spectral density is the same in any orthonormal basis. So its coordinates along
the pilot's principal axes may be quasi-random, which works well in a few dimensions, without
changing the kernel. On fields and images this is worth several times as many features.
"""

import numpy as np
from scipy import fft, special

from streamrff.core.bandwidth import spread_rows
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Kernel, Linear, Radial
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.wide import WideMap
from streamrff.core.samplers import draw_features, linear_gains
from streamrff.core.scaling import Scaling

# Up to this many columns, plain quasi-random frequencies already cover every direction.
_FEW_COLUMNS = 8
# With fewer frequencies, fixing their covariance would visibly change their distribution.
_FEWEST_FREQUENCIES = 64
_ROWS, _MOST_AXES = 512, 256
# Rows further out than this many bandwidths are pulled in, so that they cannot hide the rest.
_REACH = 10.0
_COLUMNS_AT_ONCE = 1024
WIDE = 2048  # beyond so many columns, a matrix of them by the features or by themselves is avoided
_AXES_VALUES = 2**20  # of a wide map


def principal_features(
    kernel: Kernel, scaling: Scaling, n_features: int, rng: np.random.Generator, pilot: Pilot
) -> FourierMap:
    """What ``sampling="auto"`` means for kernel PCA."""
    m, d = n_features // 2, len(scaling.center)
    waves = [term for term in kernel.parts if not isinstance(term, Linear)]
    is_wide, wave = has_wide_map(kernel, d), waves[0] if waves else Gaussian(1.0)
    small = d <= _FEW_COLUMNS or m < _FEWEST_FREQUENCIES
    if not is_wide and (small or not isinstance(kernel, Radial) or kernel.columns is not None):
        return draw_features(kernel, scaling, n_features, "auto", rng, pilot=pilot)
    assert isinstance(wave, Radial)

    def normals(width: int, sampling: str) -> np.ndarray:
        return draw_features(
            Gaussian(1.0), Scaling.identity(width), 2 * m, sampling, rng
        ).frequencies

    bandwidths, most = wave.bandwidths(d), min(_MOST_AXES, m // 4, max(8, _AXES_VALUES // d))
    axes = (
        _principal_axes(pilot, scaling, bandwidths, most)
        if waves and not small
        else np.empty((0, d))
    )
    even = normals(len(axes) + 2, "qmc")
    # Early Sobol coordinates are the best, so the stretch takes the second.
    stretch, even = (
        wave.stretch(special.ndtr(even[:, 1:2]).clip(2.0**-53, 1 - 2.0**-53)),
        np.delete(even, 1, axis=1),
    )
    even = np.linalg.solve(np.linalg.cholesky(even.T @ even / m), even.T).T[:, : len(axes)]
    amplitudes = np.full(m, np.sqrt(wave.variance / m))
    if is_wide:
        kept, gains = slice(m * len(waves)), linear_gains(kernel, d)
        return WideMap(
            scaling,
            amplitudes=amplitudes[kept],
            signs=rng.choice(
                np.array([-1, 1], np.int8), (2, fft.next_fast_len(max(d, m), real=True))
            ),
            bandwidths=np.atleast_1d(wave.bandwidth),
            axes=axes.astype(np.float32),
            along=even[kept],
            stretch=stretch[kept, 0],
            gains=gains if gains.any() else None,
        )
    W = normals(d, "orthogonal")
    change = even - W @ axes.T
    for start in range(0, d, _COLUMNS_AT_ONCE):
        W[:, start : start + _COLUMNS_AT_ONCE] += change @ axes[:, start : start + _COLUMNS_AT_ONCE]
    W *= stretch
    W /= bandwidths
    return FourierMap(scaling, W, amplitudes)


def has_wide_map(kernel: Kernel, n_columns: int) -> bool:
    """For linear terms, and at most one radial kernel of all the columns."""
    waves = [term for term in kernel.parts if not isinstance(term, Linear)]
    plain = all(isinstance(term, Radial) and term.columns is None for term in waves)
    return n_columns > WIDE and plain and len(waves) <= 1


def _principal_axes(
    pilot: Pilot, scaling: Scaling, bandwidths: np.ndarray, most: int
) -> np.ndarray:
    """Orthonormal rows, from the direction of the greatest variance down."""
    rows, share = spread_rows(pilot.weight, _ROWS)
    U = scaling(pilot.X[rows])
    U /= bandwidths
    U /= np.maximum(np.linalg.norm(U, axis=1, keepdims=True) / _REACH, 1.0)
    U -= share @ U
    U *= np.sqrt(share)[:, None]
    wide = U.shape[1] > len(U)
    values, vectors = np.linalg.eigh(U @ U.T if wide else U.T @ U)
    kept = np.flatnonzero(values > max(1e-8 * values[-1], 1e-20))[::-1][:most]
    axes = (vectors[:, kept] / np.sqrt(values[kept])).T @ U if wide else vectors[:, kept].T
    # Signs that rounding cannot flip, so that the data's units do not change the draw.
    axes *= np.sign(axes @ np.random.default_rng(0).standard_normal(U.shape[1]))[:, None]
    return axes
