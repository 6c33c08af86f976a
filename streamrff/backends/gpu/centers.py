"""The nearest centres, and the sums by centre.

Many centres are searched in 16 bits. The rows that this leaves in doubt are searched again in
float32, and those still in doubt are left to the caller, as on the processor.
"""

import math

import numpy as np
import torch

from streamrff.backends.gpu import launches
from streamrff.backends.gpu.device import Device, download, tile_slices

# From this many columns and centres, the products outweigh the second search.
_FEWEST_COLUMNS, _FEWEST_CENTERS = 32, 128
# Coordinates are clipped here, so that neither they nor the sums of their products overflow.
_LARGEST = {torch.float16: 6e4, torch.float32: 1e15}
# The absolute rounding of float16's smallest numbers.
_UNDERFLOW = 2.0**-25
# Up to this many sums are made by a product with indicators. More are made by sorting the labels,
# which adds each label's rows one after another. Neither uses atomics, whose order varies.
_MOST_INDICATORS = 256


class _Scan:
    """The centres, rounded to one precision."""

    def __init__(
        self, device: Device, frame: np.ndarray, centers: np.ndarray, dtype: torch.dtype
    ) -> None:
        self._dtype, d = dtype, centers.shape[1]
        rounded = centers.astype(np.float16 if dtype == torch.float16 else np.float32)
        self._frame = device.constant(np.vstack([frame, np.full(d, _LARGEST[dtype])]))
        self._centers = device.constant(rounded.T, rounded.dtype)
        self._halves = device.constant(0.5 * np.square(rounded, dtype=float).sum(axis=1), "f4")
        # Of a float32 product, over its factors' lengths. Tensor cores truncate, so theirs adds up.
        self._rounding = 6e-8 * (4 + (d / 2 if dtype == torch.float16 else math.sqrt(d)))
        # The cast moved no centre c by more than share |c| + floor.
        self._floor = _UNDERFLOW * math.sqrt(d) * (dtype == torch.float16)
        moved = np.linalg.norm(rounded - centers.astype(np.float32), axis=1) - self._floor
        self._share = float(np.max(moved.clip(0) / np.linalg.norm(centers, axis=1).clip(1e-30)))

    def __call__(self, X: torch.Tensor, factor: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The labels, and which are in doubt.

        The casts change a distance r by at most s, the sum of how far they moved its two ends. So
        the truly nearest centre is within r + 2 s, and its value within 2 s (r + s) of the least.
        """
        U, measures = launches.scale_rows(X, self._frame, self._dtype, factor)
        labels, values = launches.nearest_two(U, self._centers, self._halves)
        (clipped, squares, lost), (best, runner_up) = measures.double().T, values.double().T
        distances = (squares + 2 * best).abs()
        summing = 4 * self._rounding * (squares + distances) + 1e-30
        r, moved = (distances + summing).sqrt(), lost.sqrt()
        s = 1.01 * (moved + self._floor + self._share * (squares.sqrt() + r + 2 * moved))
        return labels, (runner_up - best < summing + 2 * s * (r + s)) | (clipped > 0)


class GpuSearch:
    def __init__(
        self, device: Device, origin: np.ndarray, stretch: np.ndarray, centers: np.ndarray
    ) -> None:
        (k, d), frame, self._device = centers.shape, np.stack([origin, stretch]), device
        self._single = _Scan(device, frame, centers, torch.float32)
        many = d >= _FEWEST_COLUMNS and k >= _FEWEST_CENTERS
        self._half = _Scan(device, frame, centers, torch.float16) if many else None

    def nearest(
        self, X: np.ndarray, factor: np.ndarray, rows: np.ndarray | None = None, reach: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every centre is tried, whatever the ``reach``."""
        X, factor = (X, factor) if rows is None else (X[rows], factor[rows])
        if not len(X):
            return np.empty(0, np.int64), np.empty(0, bool)
        inputs, factors = self._device.rows(X), self._device.upload(factor)
        labels, doubtful = (self._half or self._single)(inputs, factors)
        if self._half is not None and len(again := doubtful.nonzero()[:, 0]):
            labels[again], doubtful[again] = self._single(inputs[again], factors[again])
        return download(labels.long()), download(doubtful)


def add_rows(
    device: Device,
    X: np.ndarray,
    factor: np.ndarray,
    origin: np.ndarray,
    stretch: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    weight: np.ndarray,
    limits: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """See ``Backend.add_rows``."""
    (k, d), inputs, own = centers.shape, device.rows(X), device.upload(labels, np.int64)
    f, start, scale, points, w, ends = map(
        device.upload, (factor, origin, stretch, centers, weight, limits)
    )
    distances, totals = device.empty(len(X)), device.zeros(2 * k, d)
    few = 2 * k <= _MOST_INDICATORS
    for rows in tile_slices(len(X), d + 2 * k * few):
        U = (inputs[rows] * f[rows, None]).sub_(start).mul_(scale)
        distances[rows] = points[own[rows]].sub_(U).square_().sum(dim=1)
        if len(weight):
            slots = own[rows] + k * (distances[rows] > ends[own[rows]])
            if few:
                marks = device.zeros(len(U), 2 * k).scatter_(1, slots[:, None], w[rows, None])
                totals.addmm_(marks.T, U)
            else:
                totals.index_put_((slots,), U.mul_(w[rows, None]), accumulate=True)
    if len(weight):
        for total, term in zip(sums, totals.split(k), strict=True):
            total += download(term)
    return download(distances)
