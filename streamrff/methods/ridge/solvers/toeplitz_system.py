"""Ridge on a lattice of frequencies: the Gram matrix is Toeplitz, so an FFT multiplies by it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from streamrff.core.maps.lattice import NUFFT_ERROR, LatticeMap
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.least_squares import raised_alpha, solve_primal
from streamrff.methods.ridge.penalty import MOST_DOF_SHARE, gcv_error, walk, with_sampled_error
from streamrff.methods.ridge.problem import Fit, Problem
from streamrff.methods.ridge.solvers.iteration import Minimum, Stop, dots, solve_linear
from streamrff.methods.ridge.solvers.toeplitz import LatticeSums

# Up to this many modes are solved for directly. Beyond, the strongest of them precondition.
DENSE_MODES = 2500
# Squared relative residuals: to compare penalties, and for the answer at the finest.
_ROUGH, _FINE = Stop(1e-8, 150, trusts=True), Stop(1e-16, 3000, trusts=True)
# A solve that stops above this has not found the answer.
_UNSOLVED = 25 * 1e-8
# The search for alpha moves by this factor, for as long as that cuts the error by this share.
_STRIDE, _WORTH_A_STEP = math.sqrt(10), 0.005


def dense_equations(
    lattice: LatticeMap, sums: LatticeSums, chosen: np.ndarray | slice
) -> Equations:
    """The normal equations of the ``chosen`` modes, written out."""
    a, phasors = lattice.amplitudes.ravel()[chosen], sums.phasors.ravel()
    strides = np.cumprod([1, *sums.phasors.shape[:0:-1]])[::-1]
    place, middle = lattice.modes[chosen] @ strides, len(phasors) // 2
    mean, cross = first_moments(lattice, sums)
    gram = np.empty((len(a), len(a)))
    for row, k, size, own in zip(gram, place, a, mean[chosen], strict=True):
        # (cos + sin)(k t) (cos + sin)(l t) = cos((k - l) t) + sin((k + l) t)
        row[:] = size * a * (phasors.real[middle + k - place] + phasors.imag[middle + k + place])
        row -= sums.weight * own * mean[chosen]
    noise = 0.1 * NUFFT_ERROR * sums.weight * float(a @ a)
    return Equations(gram, cross[chosen], sums.squares, mean[chosen], sums.mean, sums.weight, noise)


def solve_lattice(lattice: LatticeMap, sums: LatticeSums, problem: Problem) -> Fit:
    """Directly if the lattice is small, and else by the iteration."""
    if lattice.n_features <= DENSE_MODES:
        return solve_primal(dense_equations(lattice, sums, slice(None)), problem)
    system, targets = _System(lattice, sums, problem), range(len(sums.mean))
    alphas = errors = None
    if problem.alpha is None:
        alphas = system.search(lattice.tolerance)
        errors = np.array([system.attempt(alpha).error for alpha in alphas])
        errors = errors.sum(axis=1, keepdims=True) if problem.one_alpha else errors
        alpha = np.broadcast_to(alphas[np.argmin(errors, axis=0)], len(targets)).copy()
    else:
        alpha = np.maximum(problem.alpha, system.head.noise)
    # There is no use in solving far beyond the accuracy of the kernel itself.
    tolerance = np.clip((1e-3 * lattice.tolerance) ** 2, _FINE.tolerance, _ROUGH.tolerance / 4)
    coef, stop = np.empty_like(system.right), _FINE._replace(tolerance=tolerance)
    for target in targets:
        while True:
            start = system.attempt(alpha[target]).solved[[target]]
            coef[target], _, left = system.solve(alpha[target], system.right[[target]], start, stop)
            if left <= _UNSOLVED:
                break
            if problem.alpha is not None:
                raise ValueError(
                    f"The grid solve stopped at a relative residual of {left**0.5:.1g}. Raise "
                    f"alpha (now {alpha[target]:.3g}), or leave it at 'auto'."
                )
            alpha[target] *= _STRIDE
    dimension = np.array([system.attempt(value).degrees_of_freedom for value in alpha])
    error = np.array([system.attempt(alpha[target]).error[target] for target in targets])
    intercept, y = (sums.mean - coef @ system.mean) * problem.intercept, problem.validation_rows.y
    fitted = lattice.project(problem.validation_rows.X, coef.T) + intercept
    # As in GCV, every row is taken to have the mean leverage.
    rest = np.maximum(1 - (dimension + problem.intercept) / problem.rows, 1 - MOST_DOF_SHARE)
    leverage = np.broadcast_to((1 / rest - 1) * problem.rows / sums.weight, y.shape)
    return Fit(
        *(coef.T, intercept, alpha, dimension, fitted, y - (y - fitted) / rest, leverage),
        *(alphas, errors),
        notes=() if problem.alpha is None else raised_alpha(problem.alpha.min(), alpha.min()),
        gcv=with_sampled_error(error, dimension + problem.intercept, fitted, problem),
    )


@dataclass(frozen=True)
class _Attempt:
    solved: np.ndarray  # for each target, and last for the probe
    degrees_of_freedom: float
    error: np.ndarray
    has_converged: bool  # false if alpha is too small to solve for in reasonable time


class _System:
    """(Z'WZ + alpha I) coef = Z'Wy, with each vector a row."""

    def __init__(self, lattice: LatticeMap, sums: LatticeSums, problem: Problem) -> None:
        self.amplitudes, self.weight, self.problem = lattice.amplitudes, sums.weight, problem
        self.mean, cross = first_moments(lattice, sums)
        self.right, self.squares = cross.T, sums.squares
        self.strongest = np.argsort(-lattice.amplitudes.ravel(), kind="stable")[:DENSE_MODES]
        self.head = dense_equations(lattice, sums, self.strongest).with_intercept(problem.intercept)
        if not problem.intercept:
            self.right = self.right + sums.weight * np.outer(sums.mean, self.mean)
            self.squares = sums.squares + sums.weight * sums.mean**2
        self.probe = np.random.default_rng(0).choice([-1.0, 1.0], (1, lattice.n_features))
        self.factor, self.attempts = lru_cache(1)(self.head.factor), dict[float, _Attempt]()

        # The rows' density, band-limited and sampled finely enough that products do not alias.
        self.shape = tuple(fft.next_fast_len(n, real=True) for n in sums.phasors.shape)
        spectrum = np.zeros(self.shape, complex)
        spectrum[np.ix_(*(np.arange(n) - n // 2 for n in sums.phasors.shape))] = sums.phasors
        self.density = fft.fftn(spectrum).real
        *others, last = lattice.amplitudes.shape
        self.half = np.ix_(*(np.arange(n) - n // 2 for n in others), np.arange(last // 2 + 1))

    def multiply(self, coef: np.ndarray) -> np.ndarray:
        """Z'WZ coef: evaluate the function on a fine lattice, weigh it, and transform back."""
        h = self.amplitudes * coef.reshape(self.amplitudes.shape)
        middle, mirrored = h.shape[-1] // 2, np.flip(h)
        spectrum = np.zeros((*self.shape[:-1], self.shape[-1] // 2 + 1), complex)
        spectrum[self.half] = ((0.5 - 0.5j) * h + (0.5 + 0.5j) * mirrored)[..., middle:]
        values = fft.irfftn(spectrum, self.shape, overwrite_x=True)
        values *= self.density
        back = fft.rfftn(values, overwrite_x=True)[self.half]
        h[..., : middle + 1] = np.flip(back.real + back.imag)
        h[..., middle:] = back.real - back.imag
        product = (self.amplitudes * h).ravel()
        return product - self.problem.intercept * self.weight * (self.mean @ coef) * self.mean

    def solve(self, alpha: float, right: np.ndarray, start: np.ndarray, stop: Stop) -> Minimum:
        """Preconditioned by the strongest modes' own equations, and by the diagonal of the rest."""
        diagonal = self.weight * self.amplitudes.ravel() ** 2 + alpha

        def precondition(rows: np.ndarray) -> np.ndarray:
            out = rows / diagonal
            out[:, self.strongest] = [*map(self.factor(alpha).solve, rows[:, self.strongest])]
            return out

        return solve_linear(
            lambda rows: [*map(self.multiply, rows)] + alpha * rows,
            precondition,
            right,
            start,
            stop,
        )

    def attempt(self, alpha: float) -> _Attempt:
        """A rough solve, with the trace in GCV estimated by one random probe (Girard)."""
        if alpha in self.attempts:
            return self.attempts[alpha]
        start, rows = np.zeros((len(self.right) + 1, len(self.mean))), self.problem.rows
        if self.attempts:
            start = self.attempts[min(self.attempts, key=lambda a: abs(math.log(a / alpha)))].solved
        coef, has_converged, _ = self.solve(alpha, self.right, start[:-1], _ROUGH)
        seen, loose = self.multiply(self.probe[0])[None], _ROUGH._replace(tolerance=1e-6)
        echo = self.solve(alpha, seen, start[-1:], loose).x
        dimension = max(0.0, float(np.vdot(self.probe, echo)))
        left = self.squares + dots(coef, [*map(self.multiply, coef)] - 2 * self.right)[:, 0]
        error = gcv_error(left, used := dimension + self.problem.intercept, self.weight, rows)
        error = error if used <= MOST_DOF_SHARE * rows else np.full_like(error, np.inf)
        self.attempts[alpha] = _Attempt(np.r_[coef, echo], dimension, error, has_converged)
        return self.attempts[alpha]

    def search(self, tolerance: float) -> np.ndarray:
        """The penalties that were attempted. ``tolerance`` is the lattice's error in the kernel.

        Detail that is too fine for the lattice must count as noise. With a smaller penalty the
        modes are bent to fit it, and swing wildly between the rows.
        """
        least = max(self.head.noise, tolerance * self.weight / self.problem.rows)
        first = max(self.problem.guess, least)

        def cost(rung: int) -> float:
            alpha, above = first * _STRIDE**rung, first * _STRIDE ** (rung + 1)
            if rung < 0 and (alpha < least or not self.attempt(above).has_converged):
                return math.inf
            return float(np.log(self.attempt(alpha).error + 1e-300).mean())

        walk(cost, _WORTH_A_STEP)
        return np.array(sorted(self.attempts))


def first_moments(lattice: LatticeMap, sums: LatticeSums) -> tuple[np.ndarray, np.ndarray]:
    """The features' mean, and their scatter with the targets."""
    phasors, cross = sums.inner_phasors, sums.cross
    mean = lattice.amplitudes * (phasors.real + phasors.imag) / sums.weight
    return mean.ravel(), (lattice.amplitudes * (cross.real + cross.imag)).reshape(len(cross), -1).T
