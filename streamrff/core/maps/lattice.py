"""Features on an evenly spaced lattice of frequencies, for up to three columns.

The trapezoid rule on the spectral density gives the kernel, repeated with some period. So there
are two errors: the density beyond the lattice, and the kernel's images a period away.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.kernels import Kernel, Stationary
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.scaling import Scaling

MOST_COLUMNS = 3
# The accuracy of the non-uniform FFT: far below any useful ridge penalty per row.
NUFFT_ERROR = 1e-11


@record
class LatticeMap(FeatureMap):
    """z_k(x) = a_k (cos(k.t) + sin(k.t)) for whole k, with the angles t = scaling(x).

    Rows are fitted only within ``box``. Beyond an angle of pi the kernel has died away from all
    of them, and the features are zero instead of repeating.
    """

    scaling: Scaling
    amplitudes: np.ndarray  # a: an axis of odd length for each column, with k = 0 in the middle
    box: np.ndarray  # the largest angle of a fitted row, in each column
    tolerance: float  # about the largest error in the kernel, as a share of its variance

    @property
    def n_columns(self) -> int:
        return self.amplitudes.ndim

    @property
    def n_features(self) -> int:
        return self.amplitudes.size

    @property
    def modes(self) -> np.ndarray:
        """k for each feature: (features, columns)."""
        shape = self.amplitudes.shape
        return np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2

    def phasors(self) -> np.ndarray:
        """The features of -k and k are the cosine and the sine of k.t + pi / 4."""
        half = np.arange(self.n_features // 2)
        return np.array([self.n_features - 1 - half, half])

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        angles = self.scaling(X)
        Z = math.sqrt(2) * self.amplitudes.ravel() * np.sin(angles @ self.modes.T + math.pi / 4)
        Z[(np.abs(angles) > math.pi).any(axis=1)] = 0
        out[:, : self.n_features] = Z

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """z(X) @ basis, by a type 2 non-uniform FFT."""
        angles, out = self.scaling(X), np.zeros((len(X), basis.shape[1]))
        near = (np.abs(angles) <= math.pi).all(axis=1)
        if near.any():
            plan = _plan(2, self.amplitudes.shape, angles[near])
            for column, coef in enumerate(basis.T):
                values = plan.execute((self.amplitudes * coef.reshape(self.amplitudes.shape)) + 0j)
                out[near, column] = values.real + values.imag
        return out


def sum_modes(angles: np.ndarray, strengths: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """strengths.T @ exp(i k.t) for each k of a centred lattice, by a type 1 non-uniform FFT."""
    plan = _plan(1, shape, angles)
    return np.stack([plan.execute(column + 0j) for column in strengths.T])


def lattice_features(
    kernel: Kernel,
    scaling: Scaling,
    low: np.ndarray,
    high: np.ndarray,
    tolerance: float,
    most_modes: int,
) -> LatticeMap:
    """The lattice for rows between ``low`` and ``high``, in the data's units.

    The tolerance is loosened as far as it takes to stay within ``most_modes``.
    """
    terms, d = lattice_terms(kernel, len(low)), len(low)
    half = (high - low) / 2 / scaling.scale
    extents = [_Extent(term, d) for term in terms]
    total = sum(term.variance for term in terms)
    while True:
        sizes = [extent(tolerance * total / extent.term.variance) for extent in extents]
        reach, cutoff = np.max(sizes, axis=0)
        period = 2 * (half + reach)
        period[reach == 0] = 4 * half[reach == 0] + 1  # no term sees these columns
        counts = np.ceil(cutoff * period / math.tau)
        if np.prod(2 * counts + 1) <= most_modes:
            break
        if tolerance > 0.5:
            raise ValueError(
                f"The bandwidth is too narrow for a grid of {most_modes:,} modes over these rows. "
                "Widen it, remove far outliers, or use sampling='auto'."
            )
        tolerance *= 1.1

    step = math.tau / period
    center = low + (high - low) / 2
    box = np.where(reach > 0, half * step * (1 + 1e-9) + 1e-9, math.pi)
    shape = tuple(2 * counts.astype(int) + 1)
    lattice = LatticeMap(Scaling(center, scaling.scale / step), np.zeros(shape), box, tolerance)
    modes, variance = lattice.modes, np.zeros(lattice.n_features)
    for term in terms:
        columns = term.indices(d)
        on = ~np.delete(modes, columns, axis=1).any(axis=1)
        density = term.density(modes[on][:, columns] * step[columns])
        variance[on] += term.variance * density * step[columns].prod()
    return replace(lattice, amplitudes=np.sqrt(variance).reshape(shape))


def lattice_terms(kernel: Kernel, n_columns: int) -> list[Stationary]:
    """The kernel's terms, if a lattice can hold them."""
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"sampling='grid' takes at most {MOST_COLUMNS} columns, but the data has {n_columns} "
            "once encoded. Use sampling='auto'."
        )
    terms = [term for term in kernel.parts if isinstance(term, Stationary)]
    if len(terms) < len(kernel.parts):
        raise ValueError(
            "sampling='grid' cannot hold a Linear term, which is not periodic. Add a Gaussian term "
            "of wide bandwidth for the trend, or use sampling='auto'."
        )
    return terms


class _Extent:
    """How far one term reaches along each column, in distance and in frequency."""

    def __init__(self, term: Stationary, n_columns: int) -> None:
        self.term, self.n_columns = term, n_columns
        self.points = np.geomspace(1e-2, 1e14, 4000)
        self.values = term.profile(self.points[:1300, None], np.zeros((1, 1)))[:, 0]
        mass = np.exp(term.unit_log_density(self.points[:, None])) * np.gradient(self.points)
        self.tails = 2 * np.cumsum(mass[::-1])[::-1]

    def __call__(self, tolerance: float) -> np.ndarray:
        columns, extent = self.term.indices(self.n_columns), np.zeros((2, self.n_columns))
        sigma = self.term.bandwidths(len(columns))
        distance, frequency = (
            self.points[min(int((curve > tolerance).sum()), len(curve) - 1)]
            for curve in (self.values, self.tails)
        )
        extent[:, columns] = distance * sigma, frequency / sigma
        return extent


def _plan(kind: int, shape: tuple[int, ...], angles: np.ndarray) -> Any:
    import finufft  # only the workers of a lattice fit need it

    plan = finufft.Plan(kind, shape, eps=NUFFT_ERROR, isign=1, nthreads=1, upsampfac=2.0)
    plan.setpts(*np.ascontiguousarray(angles.T))
    return plan
