"""The columns themselves: their moments, and their scaling. The host could not keep up."""

import numpy as np
import torch

from streamrff.backends.formulas import ScaledMap, Scaling
from streamrff.backends.gpu.device import Device, download, tile_slices
from streamrff.backends.gpu.features import DeviceFeatures, Tiles


class DeviceScaling:
    def __init__(self, device: Device, scaling: Scaling) -> None:
        self._center, self._scale = device.constant(scaling.center), device.constant(scaling.scale)
        self._warp = None if scaling.warp is None else device.constant(scaling.warp, bool)

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        U = (inputs - self._center).div_(self._scale)
        return U if self._warp is None else torch.where(self._warp, U.asinh(), U)


class ScaledFeatures(DeviceFeatures):
    def __init__(self, device: Device, features: ScaledMap) -> None:
        super().__init__(device, features.n_columns, features.n_features)
        self._scaled = DeviceScaling(device, features.scaling)

    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        inputs = self.device.rows(X)
        for rows in self._slices(len(X), beside):
            yield rows, self._scaled(inputs[rows])


def column_moments(device: Device, X: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """See ``Backend.column_moments``. Sums are about the heaviest row, and then about the mean."""
    inputs, w = device.rows(X), device.upload(weight)
    origin, (offset, squares) = inputs[int(weight.argmax())].double(), device.zeros(2, X.shape[1])
    for rows in tile_slices(*X.shape):
        offset += w[rows] @ (inputs[rows] - origin)
    mean = origin + offset / w.sum()
    for rows in tile_slices(*X.shape):
        squares += w[rows] @ (inputs[rows] - mean).square_()
    low, high = inputs.aminmax(dim=0)
    return download(torch.stack([mean, squares, low.double(), high.double()]))
