"""Ridge on a lattice of frequencies: the Gram matrix is Toeplitz, so an FFT multiplies by it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from streamrff.core.maps.lattice import NUFFT_ERROR, LatticeMap
from streamrff.methods.ridge.equations import (
    MOST_DOF_SHARE,
    Equations,
    Fit,
    Problem,
    gcv_error,
    raised_alpha,
    solve_primal,
    whitener,
    with_sampled_error,
)
from streamrff.methods.ridge.solvers.toeplitz import LatticeSums

# Up to this many modes are solved for directly. Beyond, the strongest of them precondition.
DENSE_MODES = 2500
# Relative residuals, and the most steps to reach them: to compare penalties, and for the answer.
_ROUGH, _FINE = 1e-4, 1e-8
_ROUGH_STEPS, _FINE_STEPS = 150, 3000
# A solve that stops above this has not found the answer.
_UNSOLVED = 5 * _ROUGH
# The search for alpha moves by this factor, for as long as that cuts the error by this share.
_STRIDE, _WORTH_A_STEP, _MOST_STRIDES = math.sqrt(10), 0.005, 6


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


def solve_lattice(lattice: LatticeMap, sums: LatticeSums, problem: Problem, guess: float) -> Fit:
    """Solve directly if the lattice is small, else by CG, searching for alpha from ``guess``."""
    if lattice.n_features <= DENSE_MODES:
        return solve_primal(dense_equations(lattice, sums, slice(None)), lattice, problem)
    system = _System(lattice, sums, problem)
    floor, n_targets = system.head.noise, len(sums.mean)
    alphas = errors = None
    if problem.alpha is None:
        # The kernel's detail that is too fine for the lattice must count as noise. With a smaller
        # penalty the modes are bent to fit it, and swing wildly between the rows.
        least = max(floor, lattice.tolerance * sums.weight / problem.rows)
        tried = _search_alpha(system, max(guess, least), least)
        alphas = np.array(sorted(tried))
        errors = np.array([tried[alpha].error for alpha in alphas])
        errors = errors.sum(axis=1, keepdims=True) if problem.one_alpha else errors
        alpha = np.broadcast_to(alphas[np.argmin(errors, axis=0)], n_targets).copy()
        notes: tuple[Warning, ...] = ()
    else:
        alpha = np.maximum(problem.alpha, floor)
        tried = {value: system.attempt(value, None) for value in np.unique(alpha)}
        notes = raised_alpha(problem.alpha.min(), alpha.min())

    coef, degrees_of_freedom = np.empty((n_targets, lattice.n_features)), np.empty(n_targets)
    # There is no use in solving far beyond the accuracy of the kernel itself.
    tolerance = float(np.clip(1e-3 * lattice.tolerance, _FINE, _ROUGH / 2))
    for value in np.unique(alpha):
        own, start = alpha == value, tried[value]
        coef[own], left = system.solve(value, system.right[own], start.solved[:-1][own], tolerance)
        while left > _UNSOLVED:
            if problem.alpha is not None:
                raise ValueError(
                    f"The grid solve stopped at a relative residual of {left:.1g}. Raise alpha "
                    f"(now {value:.3g}), or leave it at 'auto'."
                )
            alpha[own] = value = _STRIDE * value
            start = tried[value] = system.attempt(value, start)
            begun = start.solved[:-1][own]
            coef[own], left = system.solve(value, system.right[own], begun, tolerance)
        degrees_of_freedom[own] = start.degrees_of_freedom
    intercept = (sums.mean - coef @ system.mean) * problem.intercept
    fitted, y = (
        lattice.project(problem.validation_rows.X, coef.T) + intercept,
        problem.validation_rows.y,
    )
    # As in GCV, every row is taken to have the mean leverage.
    rest = np.maximum(
        1 - (degrees_of_freedom + problem.intercept) / problem.rows, 1 - MOST_DOF_SHARE
    )
    leverage = np.broadcast_to((1 / rest - 1) * problem.rows / sums.weight, y.shape)
    left_out = y - (y - fitted) / rest
    error = np.array([tried[value].error[target] for target, value in enumerate(alpha)])
    return Fit(
        coef.T,
        intercept,
        alpha,
        degrees_of_freedom,
        fitted,
        left_out,
        leverage,
        alphas,
        errors,
        False,
        notes,
        gcv=with_sampled_error(error, degrees_of_freedom + problem.intercept, fitted, problem),
    )


@dataclass(frozen=True)
class _Attempt:
    solved: np.ndarray  # for each target, and last for the probe
    degrees_of_freedom: float
    error: np.ndarray
    settled: bool  # false if alpha is too small to solve for in reasonable time


class _System:
    """(Z'WZ + alpha I) coef = Z'Wy, with each vector a row."""

    def __init__(self, lattice: LatticeMap, sums: LatticeSums, problem: Problem) -> None:
        self.amplitudes, self.weight, self.problem = lattice.amplitudes, sums.weight, problem
        self.mean, cross = first_moments(lattice, sums)
        self.right, self.squares = cross.T, sums.squares
        self.strongest = np.argsort(-lattice.amplitudes.ravel(), kind="stable")[:DENSE_MODES]
        self.head = dense_equations(lattice, sums, self.strongest)
        if not problem.intercept:
            self.head = self.head.about_zero()
            self.right = self.right + sums.weight * np.outer(sums.mean, self.mean)
            self.squares = sums.squares + sums.weight * sums.mean**2
        self.probe = np.random.default_rng(0).choice([-1.0, 1.0], (1, lattice.n_features))
        self.factor: tuple[float, np.ndarray] | None = None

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

    def solve(
        self, alpha: float, right: np.ndarray, start: np.ndarray | None, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """Preconditioned CG for each row of ``right``; also the worst relative residual.

        The system is whitened on both sides, so that the residual is judged in the preconditioner's
        norm, in which weak modes count as much as strong ones.
        """
        if self.factor is None or self.factor[0] != alpha:
            self.factor = alpha, whitener(self.head.gram, alpha)[0]
        R, root = self.factor[1], np.sqrt(self.weight * self.amplitudes.ravel() ** 2 + alpha)

        def whiten(vector: np.ndarray, head: np.ndarray) -> np.ndarray:
            scaled = vector / root
            scaled[self.strongest] = head @ vector[self.strongest]
            return scaled

        def image(coef: np.ndarray) -> np.ndarray:
            return whiten(self.multiply(coef) + alpha * coef, R)

        operator = LinearOperator((len(root),) * 2, lambda v: image(whiten(v, R.T)), dtype=float)
        steps = _ROUGH_STEPS if tolerance >= _ROUGH else _FINE_STEPS
        solved, worst = np.zeros_like(right) if start is None else start.copy(), 0.0
        for x, b in zip(solved, right, strict=True):
            goal = whiten(b, R)
            if whole := float(np.linalg.norm(goal)):
                step = cg(operator, goal - image(x), rtol=0, atol=tolerance * whole, maxiter=steps)
                x += whiten(step[0], R.T)
                left = np.linalg.norm(goal - image(x)) / whole if step[1] else tolerance
                worst = max(worst, float(left))
        return solved, worst

    def attempt(self, alpha: float, near: _Attempt | None) -> _Attempt:
        """A rough solve, with the trace in GCV estimated by one random probe (Girard)."""
        starts = (None, None) if near is None else (near.solved[:-1], near.solved[-1:])
        coef, left = self.solve(alpha, self.right, starts[0], _ROUGH)
        seen = self.multiply(self.probe[0])[None]
        echo = self.solve(alpha, seen, starts[1], 10 * _ROUGH)[0]
        degrees_of_freedom = max(0.0, float(self.probe[0] @ echo[0]))
        change = [c @ (self.multiply(c) - 2 * b) for c, b in zip(coef, self.right, strict=True)]
        used = np.array(degrees_of_freedom + self.problem.intercept)
        error = gcv_error(self.squares + change, used, self.weight, self.problem.rows)
        if used > MOST_DOF_SHARE * self.problem.rows:
            error = np.full_like(error, np.inf)
        return _Attempt(np.concatenate([coef, echo]), degrees_of_freedom, error, left <= _ROUGH)


def _search_alpha(system: _System, guess: float, least: float) -> dict[float, _Attempt]:
    first = system.attempt(guess, None)
    tried = {guess: first}
    for factor in (_STRIDE, 1 / _STRIDE):
        alpha, last = guess, first
        for _ in range(_MOST_STRIDES):
            if factor < 1 and (alpha * factor < least or not last.settled):
                break
            alpha, before = alpha * factor, last
            last = tried[alpha] = system.attempt(alpha, before)
            escaping = factor > 1 and np.isinf(last.error).all()
            if not (escaping or (last.error < (1 - _WORTH_A_STEP) * before.error).any()):
                break
        if (tried.get(guess * factor, first).error < first.error).all():
            break  # every target gained this way, so none will the other way
    return tried


def first_moments(lattice: LatticeMap, sums: LatticeSums) -> tuple[np.ndarray, np.ndarray]:
    """The features' mean, and their scatter with the targets."""
    phasors, cross = sums.inner_phasors, sums.cross
    mean = lattice.amplitudes * (phasors.real + phasors.imag) / sums.weight
    return mean.ravel(), (lattice.amplitudes * (cross.real + cross.imag)).reshape(len(cross), -1).T
