"""The seam between the methods and the hardware: operations on whole batches of rows.

Arguments and results are NumPy arrays on every back end, so sums, checkpoints and files do not
depend on the device. Rows ``X`` are finite, C-ordered, and float32 or float64.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.formulas import (
    Gaussians,
    HostMap,
    ScaledMap,
    Sinusoids,
    TabulatedMap,
    TiledSketch,
)
from streamrff.backends.network import Batches, Gradient, Moments, Parameters, Rates

# From some rows and their scores, the factor of each row's features in each sum.
RowFactors = Callable[[slice, np.ndarray], np.ndarray]


class Features(Protocol):
    """A feature map z on one back end. The matrix of rows by features never exists as a whole.

    An operation works in the precision of its ``out``, ``basis`` or ``shift``, or a higher one.
    Below, v = root_weight (z(x) - shift) for each row.
    """

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        """Fill the first columns of C-ordered ``out`` with z(X)."""

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """z(X) @ basis, as float64."""

    def pull_back(
        self, X: np.ndarray, basis: np.ndarray, factors: RowFactors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores z(X) @ basis, and the transposed product factors(rows, scores)' z(X)."""

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``pull_back`` of weight * (target - the first scores)."""

    def gram(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        """The upper triangle of the sum of u u', for u = [v, root_weight targets, root_weight]."""

    def gram_products(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The sums of (vectors @ v) v', of root_weight v, and of |v|^2."""

    def add_gram_columns(
        self,
        X: np.ndarray,
        shift: np.ndarray,
        root_weight: np.ndarray,
        chosen: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Add v[chosen] v' to the first of ``sums``, and v^2 to the second."""

    def add_cross(
        self, X: np.ndarray, shift: np.ndarray, weight: np.ndarray, mean: np.ndarray, to: np.ndarray
    ) -> np.ndarray:
        """Add w (x - mean)(z - shift)' to ``to``. Returns the sum of w (z - shift)."""

    def leverages(
        self, X: np.ndarray, mean: np.ndarray, rotation: np.ndarray, gains: np.ndarray | None
    ) -> np.ndarray:
        """((z - mean) @ rotation)^2 @ gains, in float64. Without gains, one column of
        |rotation @ (z - mean)|^2, for a lower triangular ``rotation``.
        """


class Phasors(Features, Protocol):
    """Features that are sinusoids."""

    def sum_phasors(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """weight @ exp(i W u), without the amplitudes."""


class Search(Protocol):
    """Centres, prepared for many searches."""

    def nearest(
        self, X: np.ndarray, factor: np.ndarray, rows: np.ndarray | None = None, reach: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For these rows or all: the nearest centre, and whether float32 leaves that in doubt.

        With a ``reach`` under 1, a search may skip centres that could be nearer.
        """


class Points(Protocol):
    """Weighted rows, prepared for many steps of k-means. See ``cpu/partition.py``."""

    def reassign(
        self, *clusters: np.ndarray, neighbors: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """Each row's best cluster by Hartigan's rule, the cost before, and the gain."""

    def bisect(self, *clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows beyond each cluster's best cut across its longest axis, and each cut's gain."""


class Atoms(Protocol):
    """The sketches of Gaussians, against one that was observed. See ``cpu/atoms.py``."""

    def values(self, means: np.ndarray, decays: np.ndarray) -> np.ndarray:
        """As (atom, real or imaginary part, tile, frequency)."""

    def misfit(self, means: np.ndarray, decays: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
        """A mixture's loss, and its slopes."""

    def correlate(self, means: np.ndarray, decays: np.ndarray, residual: np.ndarray) -> Any:
        """Each atom's product with a residual, and its slope in the mean."""


class Backend(Protocol):
    # The most rows to give a sum in one call: those that keep float32's error within its bound.
    summed_rows: int

    def session(self) -> AbstractContextManager[None]:
        """Around one thread's operations on one batch."""

    def sinusoids(self, formula: Sinusoids) -> Phasors: ...

    def tabulated(self, features: TabulatedMap) -> Features: ...

    def scaled(self, features: ScaledMap) -> Features: ...

    def written(self, features: HostMap) -> Features:
        """For a map that only the host can evaluate."""

    def column_moments(self, X: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """As rows: the weighted mean, the centred sum of squares, the minimum and the maximum."""

    def search(self, origin: np.ndarray, stretch: np.ndarray, centers: np.ndarray) -> Search:
        """``centers`` lie within +-1, in the coordinates (x factor - origin) stretch."""

    def add_rows(
        self,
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
        """Each row's squared distance to its centre, in float64; and the sums by label.

        Its weighted coordinates are added to the first ``sums``, or beyond its centre's limit to
        the second. With an empty ``weight`` nothing is added.
        """

    def points(self, X: np.ndarray, factor: np.ndarray, weight: np.ndarray) -> Points: ...

    def atoms(self, sketch: TiledSketch) -> Atoms: ...

    def mixture_sums(
        self, X: np.ndarray, weight: np.ndarray, gaussians: Gaussians
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """One step of EM: the log-likelihood, and each component's weight, and its sums of
        x - mean and of their squares (or with full covariances, their products).
        """

    def member_scores(
        self, network: Parameters, layout: np.ndarray, coords: np.ndarray
    ) -> np.ndarray:
        """In float32, by the formula of ``backends/network.py``."""

    def descend(
        self,
        network: Parameters,
        moments: Moments,
        rates: Rates,
        layout: np.ndarray,
        batches: Batches,
        loss: Gradient,
        origin: np.ndarray,
    ) -> None:
        """Take the optimisers' steps, in place. ``origin`` is added to the scores."""

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A symmetric matrix's eigenvalues, ascending, and its eigenvectors as columns."""

    def invert_cholesky(self, matrix: np.ndarray) -> bool:
        """Overwrite a symmetric A = L L' with the inverse of L. False if there is no such L."""
