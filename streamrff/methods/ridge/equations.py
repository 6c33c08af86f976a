"""The normal equations of ridge regression, and their solutions for one penalty or for all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrff.backends.devices import active
from streamrff.core.statistics.scatter import Scatter

# float64 leaves errors of about this share of the largest eigenvalue.
ROUNDING = 1e-14
# Centring leaves rounding errors whose scatter is below this share of the rows' weight.
_RESIDUE = 1e-28
# Penalties tried in each factor of ten.
PER_DECADE = 6


@dataclass(frozen=True)
class Equations:
    """Sums of products of the features z and the targets y, about the given means."""

    gram: np.ndarray  # a solve overwrites it
    cross: np.ndarray  # (features, targets)
    squares: np.ndarray  # (targets,)
    z_mean: np.ndarray
    y_mean: np.ndarray
    weight: float
    noise: float = 0.0  # penalties below this are drowned by rounding in ``gram``

    @classmethod
    def of(cls, scatter: Scatter) -> "Equations":
        size, mean = scatter.n_features, scatter.mean
        sums = scatter.gram(), scatter.cross(), scatter.diagonal()[size:]
        return cls(*sums, mean[:size], mean[size:], scatter.weight, scatter.noise)

    def with_intercept(self, intercept: bool) -> "Equations":
        """Without one, the sums are about zero. Takes over ``gram``."""
        if intercept:
            return self
        w, z, y = self.weight, self.z_mean, self.y_mean
        for row, factor in zip(self.gram, w * z, strict=True):
            row += factor * z
        cross, squares = self.cross + w * np.outer(z, y), self.squares + w * y**2
        return Equations(self.gram, cross, squares, 0 * z, 0 * y, w, self.noise)

    def factor(self, alpha: float) -> "Factor":
        """With alpha raised above the rounding errors, if it has to be."""
        return Factor.of(self.gram, max(alpha, self.noise))

    def residual(self, coef: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
        """The squares that the solution for ``alpha`` leaves."""
        return self.squares - (coef * (self.cross + alpha * coef)).sum(axis=0)


@dataclass(frozen=True)
class Factor:
    """The lower triangular R with R'R = (gram + alpha I)^-1."""

    R: np.ndarray
    alpha: float

    @classmethod
    def of(cls, gram: np.ndarray, alpha: float) -> "Factor":
        least = ROUNDING * float(np.trace(gram)) / np.sqrt(len(gram)) or 1e-100
        while np.isfinite(alpha):
            matrix = gram.copy()
            matrix.flat[:: len(gram) + 1] += alpha
            if alpha >= 0.01 * least and active().invert_cholesky(matrix):
                return cls(matrix, alpha)
            alpha = max(4 * alpha, least)
        raise ValueError("The normal equations overflowed. Rescale the inputs or the weights.")

    @property
    def degrees_of_freedom(self) -> float:
        return max(0.0, len(self.R) - self.alpha * float(np.vdot(self.R, self.R)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.R.T @ (self.R @ right)


@dataclass(frozen=True)
class RidgePath:
    """The Gram matrix's eigendecomposition, from which the solution for any penalty is cheap."""

    equations: Equations
    values: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, equations: Equations) -> "RidgePath":
        values, basis = active().eigh(equations.gram)
        if values[-1] <= _RESIDUE * equations.weight:  # all the rows are the same
            values, basis = values[:0], basis[:, :0]
        return cls(equations, np.maximum(values, 0), basis)

    @classmethod
    def of_rows(
        cls, Z: np.ndarray, Y: np.ndarray, weight: np.ndarray, intercept: bool
    ) -> "RidgePath":
        """By the dual, if the rows are fewer than the features. Centres and weighs Z in place."""
        share, root = weight / weight.sum() * intercept, np.sqrt(weight)[:, None]
        z_mean, y_mean = share @ Z, share @ (Y - Y[0]) + Y[0] * intercept
        Z -= z_mean
        Z *= root
        Y = (Y - y_mean) * root
        sums = Z.T @ Y, np.square(Y).sum(axis=0), z_mean, y_mean, float(weight.sum())
        if len(Z) >= Z.shape[1]:
            return cls.of(Equations(Z.T @ Z, *sums))
        values, left = active().eigh(Z @ Z.T)
        real = values > max(ROUNDING * values[-1], _RESIDUE * weight.sum())
        basis = Z.T @ (left[:, real] / np.sqrt(values[real]))
        return cls(Equations(np.empty(0), *sums), values[real], basis)

    @cached_property
    def right(self) -> np.ndarray:
        return self.basis.T @ self.equations.cross

    @property
    def top(self) -> float:
        return float(self.values.max(initial=0.0)) or self.equations.weight

    @property
    def floor(self) -> float:
        """The least penalty that rounding leaves usable."""
        return max(self.equations.noise, 30 * ROUNDING * self.top)

    def ladder(self) -> np.ndarray:
        """Rising penalties. The rungs are fixed, so that rounding cannot move a choice."""
        weight = self.equations.weight
        ends = np.log10(np.array([max(self.floor, 1e-12 * self.top), 100 * self.top]) / weight)
        return weight * 10.0 ** (np.arange(*np.ceil(PER_DECADE * ends)) / PER_DECADE)

    def coef(self, alpha: np.ndarray | float) -> np.ndarray:
        return self.basis @ (self.right / (self.values[:, None] + alpha))

    def degrees_of_freedom(self, alphas: np.ndarray) -> np.ndarray:
        return 1 / (self.values + alphas[:, None]) @ self.values

    def residuals(self, alphas: np.ndarray) -> np.ndarray:
        """The squares that each penalty leaves of each target."""
        gains, squares = 1 / (self.values + alphas[:, None]), self.equations.squares
        explained = (gains + alphas[:, None] * gains**2) @ self.right**2
        return np.maximum(squares - explained, ROUNDING * squares)

    def predictions(self, rotated: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        """(rungs, rows, targets), for rows (z - mean) @ basis and alphas of (rungs, 1 or targets).

        One product serves all the rungs, as it is bound by memory.
        """
        coef = self.right[:, None] / (self.values[:, None, None] + alphas)
        product = np.tensordot(rotated, coef.astype(rotated.dtype), 1)
        return product.swapaxes(0, 1) + self.equations.y_mean
