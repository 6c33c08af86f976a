"""Frequencies that are most evenly spread along the directions in which the rows vary most.

A radial kernel's spectral density is the same in any orthonormal basis. So its coordinates along
the pilot's principal axes may be quasi-random, which works well in a few dimensions, without
changing the kernel. On fields and images this is worth several times as many features.
"""

import numpy as np
from scipy import special

from streamrff.core.bandwidth import spread_rows
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Kernel, Radial
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling

# Up to this many columns, plain quasi-random frequencies already cover every direction.
_FEW_COLUMNS = 8
# With fewer frequencies, fixing their covariance would visibly change their distribution.
_FEWEST_FREQUENCIES = 64
_ROWS, _MOST_AXES = 512, 256
# Rows further out than this many bandwidths are pulled in, so that they cannot hide the rest.
_REACH = 10.0
_COLUMNS_AT_ONCE = 1024


def principal_features(
    kernel: Kernel, scaling: Scaling, n_features: int, rng: np.random.Generator, pilot: Pilot
) -> FourierMap:
    """What ``sampling="auto"`` means for kernel PCA."""
    m, d = n_features // 2, len(scaling.center)
    small = d <= _FEW_COLUMNS or m < _FEWEST_FREQUENCIES
    if small or not isinstance(kernel, Radial) or kernel.columns is not None:
        return draw_features(kernel, scaling, n_features, "auto", rng, pilot=pilot)

    def normals(width: int, sampling: str) -> np.ndarray:
        return draw_features(
            Gaussian(1.0), Scaling.identity(width), 2 * m, sampling, rng
        ).frequencies

    bandwidths = kernel.bandwidths(d)
    axes = _principal_axes(pilot, scaling, bandwidths, min(_MOST_AXES, m // 4))
    even = normals(len(axes) + 2, "qmc")
    # Early Sobol coordinates are the best, so the stretch takes the second.
    stretch, even = (
        kernel.stretch(special.ndtr(even[:, 1:2]).clip(2.0**-53, 1 - 2.0**-53)),
        np.delete(even, 1, axis=1),
    )
    even = np.linalg.solve(np.linalg.cholesky(even.T @ even / m), even.T).T[:, : len(axes)]
    W = normals(d, "orthogonal")
    change = even - W @ axes.T
    for start in range(0, d, _COLUMNS_AT_ONCE):
        W[:, start : start + _COLUMNS_AT_ONCE] += change @ axes[:, start : start + _COLUMNS_AT_ONCE]
    W *= stretch
    W /= bandwidths
    return FourierMap(scaling, W, np.full(m, np.sqrt(kernel.variance / m)))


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
