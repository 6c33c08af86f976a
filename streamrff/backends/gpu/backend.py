"""The back end's operations on one device."""

import functools

import numpy as np
import torch

from streamrff.backends.gpu import network
from streamrff.backends.gpu.centers import GpuSearch, add_rows
from streamrff.backends.gpu.columns import ScaledFeatures, column_moments
from streamrff.backends.gpu.device import Device, download
from streamrff.backends.gpu.features import UploadedFeatures
from streamrff.backends.gpu.mixtures import GpuAtoms, mixture_sums
from streamrff.backends.gpu.partition import GpuPoints
from streamrff.backends.gpu.sinusoids import GpuSinusoids
from streamrff.backends.gpu.tabulated import TabulatedFeatures
from streamrff.backends.tiles import DEVICE_BATCH_ROWS


class GpuBackend:
    summed_rows = DEVICE_BATCH_ROWS  # its sums are in float64

    def __init__(self, name: str) -> None:
        self.device = device = Device(name)
        self.session = device.session
        self.sinusoids = functools.partial(GpuSinusoids, device)
        self.tabulated = functools.partial(TabulatedFeatures, device)
        self.written = functools.partial(UploadedFeatures, device)
        self.scaled = functools.partial(ScaledFeatures, device)
        self.column_moments = functools.partial(column_moments, device)
        self.search = functools.partial(GpuSearch, device)
        self.add_rows = functools.partial(add_rows, device)
        self.points = functools.partial(GpuPoints, device)
        self.atoms = functools.partial(GpuAtoms, device)
        self.mixture_sums = functools.partial(mixture_sums, device)
        self.member_scores = functools.partial(network.scores, device)
        self.descend = functools.partial(network.descend, device)

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = torch.linalg.eigh(self._matrix(matrix))
        return download(values), download(vectors)

    def invert_cholesky(self, matrix: np.ndarray) -> bool:
        lower, failed = torch.linalg.cholesky_ex(self._matrix(matrix))
        if failed:
            return False
        inverse = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
        torch.from_numpy(matrix).copy_(torch.linalg.solve_triangular(lower, inverse, upper=False))
        return True

    def _matrix(self, matrix: np.ndarray) -> torch.Tensor:
        """Copied once, so not worth a pinned buffer of gigabytes."""
        return torch.from_numpy(np.require(matrix, np.float64, ["C", "W"])).to(self.device.place)
