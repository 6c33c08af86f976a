"""The back end for the processor. Each operation uses one thread; Dask supplies the others."""

import contextlib

import numpy as np

from streamrff.backends import tiles
from streamrff.backends.cpu import network
from streamrff.backends.cpu.atoms import CpuAtoms
from streamrff.backends.cpu.centers import CpuSearch
from streamrff.backends.cpu.columns import column_moments
from streamrff.backends.cpu.features import WrittenFeatures
from streamrff.backends.cpu.gaussians import mixture_sums
from streamrff.backends.cpu.partition import CpuPoints
from streamrff.backends.cpu.search import add_rows
from streamrff.backends.cpu.sinusoids import CpuSinusoids
from streamrff.backends.cpu.triangular import invert_cholesky
from streamrff.backends.protocol import Backend


class CpuBackend:
    summed_rows = tiles.SUMMED_ROWS
    session = staticmethod(contextlib.nullcontext)
    sinusoids = staticmethod(CpuSinusoids)
    tabulated = scaled = written = staticmethod(WrittenFeatures)
    column_moments = staticmethod(column_moments)
    search = staticmethod(CpuSearch)
    add_rows = staticmethod(add_rows)
    points = staticmethod(CpuPoints)
    atoms = staticmethod(CpuAtoms)
    mixture_sums = staticmethod(mixture_sums)
    member_scores = staticmethod(network.scores)
    descend = staticmethod(network.descend)
    invert_cholesky = staticmethod(invert_cholesky)

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NumPy's frees the GIL, so a scheduler keeps answering. SciPy's does not."""
        return np.linalg.eigh(matrix)


CPU: Backend = CpuBackend()
