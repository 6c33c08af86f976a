"""Least squares between a sketch and the sketch of a Gaussian mixture.

The loss is a weighted mean over frequencies of |z - z_mixture|^2 / (1 - |z|^2). The divisor is the
variance of one row's exp(i w.x), so the true distribution scores 1 / n: the noise floor. The mean
leans to the low frequencies, which alone see light groups of far rows. In a private sketch the
divisor also holds the added noise, which the true distribution then still scores 1 / n against.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from streamrff.backends.cpu.backend import CPU
from streamrff.backends.devices import active
from streamrff.backends.formulas import TiledSketch
from streamrff.backends.protocol import Atoms
from streamrff.core.threads import parallel_map
from streamrff.methods.cluster.decoder.lbfgs import minimize
from streamrff.methods.cluster.mixture import Mixture, Shape

T = TypeVar("T")

_TILE = 128  # frequencies: the atoms of one tile stay in the first two cache levels
_PART_WORK, _MOST_PARTS = 2**22, 16  # atoms times (terms + 32): about half a millisecond
_LEAST_VARIANCE = 1e-5  # caps a frequency's precision, lest it magnify float32 rounding
_FLOAT32_RADIANS = 2000.0  # beyond this, float32 phases are off by 1e-4
_LEAST_ROOT = 0.3  # in units of 1 / |w|: keeps the step size finite for a component with no width
_HELD_OUT = 12  # one frequency in this many judges a fit, and has no part in making it
_FEWEST_JUDGES = 4  # a tiny sketch holds out more, up to half, lest a wrong fit pass by luck
_LEAST_EXPLICABLE = 0.03  # below it, the search would go on to fit the noise
_LIGHTEST = 1e-12
_DAMPING = 0.3  # of a light component's steps
_MOST_EMPHASIS = 18.0  # on low frequencies: more would starve the bulk to serve a few far rows


@dataclass(frozen=True)
class Observed:
    """A sketch, tiled for the kernels. Padding frequencies have no precision."""

    shape: Shape
    frequencies: np.ndarray  # (frequency, column), float32
    turns: np.ndarray
    quadratics: np.ndarray
    by_row: tuple[np.ndarray, np.ndarray]
    values: np.ndarray  # (real or imaginary part, tile, frequency)
    precision: np.ndarray  # (tile, frequency): each squared error's factor in the loss
    low: np.ndarray  # a box that holds all the rows
    high: np.ndarray
    added: float = 0.0  # the variance of the noise for privacy, over the noise floor

    @cached_property
    def finest(self) -> float:
        """The shortest length that the frequencies resolve."""
        return 1 / top_frequency(self.frequencies[self.precision.ravel() > 0])

    @property
    def noisiness(self) -> float:
        """The share of the noise that was added for privacy."""
        return self.added / (1 + self.added)

    @property
    def explicable(self) -> float:
        """Gains are judged against this share of the loss, as no fit removes the added noise."""
        return max(1 - self.noisiness, _LEAST_EXPLICABLE)

    def part(self, chosen: np.ndarray) -> "Observed":
        """The loss of the frequencies marked in ``chosen``, with the same noise floor."""
        precision = self.precision * chosen.reshape(self.precision.shape)
        variance = np.maximum(1 - (self.values**2).sum(axis=0), _LEAST_VARIANCE) + self.added
        return replace(self, precision=precision / np.sum(precision * variance))

    def split(self) -> tuple["Observed", "Observed"]:
        """The losses of most frequencies, to fit, and of the others, to judge the fit."""
        count = np.count_nonzero(self.precision)
        if count < 2:
            return self, self
        stride = np.clip(count // _FEWEST_JUDGES, 2, _HELD_OUT)
        held_out = np.arange(self.precision.size) % stride == 0
        return self.part(~held_out), self.part(held_out)

    def atoms(self, mixture: Mixture) -> np.ndarray:
        """The sketch of each component, as (component, real or imaginary part, frequency)."""
        return self.prepared.values(*self.arguments(mixture)).reshape(len(mixture), 2, -1)

    def errors(self, mixture: Mixture, atoms: np.ndarray | None = None) -> np.ndarray:
        """Rows E with loss = |weights @ E|^2, for weights that sum to one."""
        found = (self.atoms(mixture) if atoms is None else atoms) - self.values.reshape(2, -1)
        found *= np.sqrt(self.precision).ravel()
        return found.reshape(len(mixture), -1)

    def loss(self, mixture: Mixture) -> float:
        return self.misfit(mixture)[0]

    def misfit(self, mixture: Mixture) -> list[Any]:
        arguments = *self.arguments(mixture), mixture.weights.astype(np.float32)
        return self.summed(mixture, lambda band: band.prepared.misfit(*arguments))

    def arguments(self, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """The means and the decays."""
        if self.shape == "full":
            rows, columns = np.triu_indices(mixture.means.shape[1])
            decays = mixture.covariances[:, rows, columns]
        else:
            decays = mixture.roots**2
        means = np.ascontiguousarray(mixture.means, self.turns.dtype)
        return means, np.ascontiguousarray(decays, np.float32)

    @cached_property
    def prepared(self) -> Atoms:
        parts = self.turns, self.quadratics, self.by_row, self.values, self.precision
        return active().atoms(TiledSketch(*parts))

    def each(self, mixture: Mixture, function: Callable[["Observed"], T]) -> list[T]:
        """``function`` of each run of the frequencies, on any spare threads.

        Their number suits work on that mixture, and does not depend on the threads.
        """
        terms, n_tiles = self.turns.shape[1] + self.quadratics.shape[1] + 32, len(self.turns)
        worthwhile = self.precision.size * len(mixture) * terms // _PART_WORK * (active() is CPU)
        if (count := max(1, min(worthwhile, _MOST_PARTS, n_tiles))) not in self._runs:
            ends = itertools.pairwise(n_tiles * i // count for i in range(count + 1))
            self._runs[count] = [self._run(*pair) for pair in ends]
        memory = 256 * len(mixture) * self.precision.size // count
        return parallel_map(function, self._runs[count], memory=memory)

    def summed(self, mixture: Mixture, function: Callable[["Observed"], Any]) -> list[Any]:
        """Of each of the several things that ``function`` gives."""
        parts = zip(*self.each(mixture, function), strict=True)
        return [sum(terms[1:], terms[0]) for terms in parts]

    @cached_property
    def _runs(self) -> dict[int, list["Observed"]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _run(self, a: int, b: int) -> "Observed":
        own: Any = {name: getattr(self, name)[a:b] for name in ("turns", "quadratics", "precision")}
        by_row, W = (
            (self.by_row[0][a:b], self.by_row[1][a:b]),
            self.frequencies[a * _TILE : b * _TILE],
        )
        return replace(self, frequencies=W, by_row=by_row, values=self.values[:, a:b].copy(), **own)


def top_frequency(frequencies: np.ndarray) -> float:
    """The largest radius, leaving aside the few that only serve thin axes."""
    return 1.25 * float(np.quantile(np.linalg.norm(frequencies, axis=1), 0.8))


def observe(
    shape: Shape,
    frequencies: np.ndarray,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    added: float = 0.0,
) -> Observed:
    """Prepare a sketch whose origin is near the rows and whose top frequency is about 1."""
    m, d = frequencies.shape
    padding = -m % _TILE
    radians = np.sqrt(frequencies**2 @ np.maximum(low**2, high**2))  # the reach of each phase
    values = values / np.maximum(np.abs(values) / 2, 1)  # noise alone may be of any size
    variance = np.maximum(1 - np.abs(values) ** 2, _LEAST_VARIANCE) + added
    # Wavelengths far longer than the data all say the same: where its mean is.
    emphasis = np.minimum(variance**-0.5, _MOST_EMPHASIS) * np.clip(radians**2, 1e-6, 1)
    precision = emphasis / emphasis.sum() / variance
    W = np.pad(frequencies, ((0, padding), (0, 0)))
    if shape == "full":
        rows, columns = np.triu_indices(d)
        quadratics = W[:, rows] * W[:, columns] * np.where(rows == columns, 0.5, 1.0)
    else:
        quadratics = 0.5 * (W**2 if shape == "diag" else (W**2).sum(axis=1, keepdims=True))
    turns = (W / (2 * np.pi)).reshape(-1, _TILE, d)
    quadratics = quadratics.reshape(len(turns), _TILE, -1).astype(np.float32, order="C")
    phase_type = np.float32 if radians.max() < _FLOAT32_RADIANS else np.float64
    parts = np.pad([values.real, values.imag], ((0, 0), (0, padding)))
    return Observed(
        shape,
        W.astype(np.float32),
        np.ascontiguousarray(turns.transpose(0, 2, 1), phase_type),
        np.ascontiguousarray(quadratics.transpose(0, 2, 1)),
        (turns.astype(np.float32, order="C"), quadratics),
        parts.reshape(2, -1, _TILE).astype(np.float32),
        np.pad(precision, (0, padding)).reshape(-1, _TILE).astype(np.float32),
        low,
        high,
        added,
    )


def refine(
    observed: Observed,
    mixture: Mixture,
    *,
    max_steps: int,
    tolerance: float,
    fixed_roots: bool = False,
) -> tuple[Mixture, float]:
    """Descend in all weights, means and covariances at once. Returns the mixture and its loss.

    Weights are b^2 / sum b^2, so the search needs no constraints.
    """
    n, d = mixture.means.shape
    start = np.concatenate([np.sqrt(mixture.weights), mixture.means.ravel(), mixture.roots.ravel()])
    units = _natural_units(observed, mixture)
    if fixed_roots:
        units[n + n * d :] = 0
    upper = np.triu_indices(d)

    def unpack(x: np.ndarray) -> tuple[np.ndarray, Mixture]:
        x = start + units * x
        b, means, roots = x[:n], x[n : n + n * d], x[n + n * d :]
        weights = b * b / (b @ b)
        return b, Mixture(
            mixture.shape, weights, means.reshape(n, d), roots.reshape(mixture.roots.shape)
        )

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        b, trial = unpack(x)
        loss, score, d_means, d_decays = observed.misfit(trial)
        d_b = 4 * b * (score - trial.weights @ score) / (b @ b)
        d_means *= 4 * np.pi * trial.weights[:, None]
        d_decays *= 2 * trial.weights[:, None]
        if mixture.shape == "full":
            slope = np.zeros((n, d, d))
            slope[:, upper[0], upper[1]] = d_decays
            d_roots = (slope + slope.transpose(0, 2, 1)) @ trial.roots
        else:
            d_roots = 2 * d_decays * trial.roots
        return loss, units * np.concatenate([d_b, d_means.ravel(), d_roots.ravel()])

    tolerance *= observed.explicable
    x, loss = minimize(objective, np.zeros_like(start), max_steps=max_steps, tolerance=tolerance)
    return unpack(x)[1], loss


def _natural_units(observed: Observed, mixture: Mixture) -> np.ndarray:
    """1 / sqrt(curvature) of each variable, from the diagonal of the Gauss-Newton matrix."""

    def sums(run: Observed) -> tuple[Any, ...]:
        errors, squares = run.errors(mixture, found := run.atoms(mixture)), run.frequencies**2
        energy = np.einsum("kpj,kpj->kj", found, found) * run.precision.ravel()
        powers = energy @ squares, energy @ (squares * squares.mean(axis=1, keepdims=True))
        loss = np.sum((mixture.weights.astype(np.float32) @ errors) ** 2)
        return loss, np.einsum("ij,ij->i", errors, errors), *powers

    loss, norms, second, fourth = (
        part.astype(np.float64) for part in observed.summed(mixture, sums)
    )
    norms, second, fourth, d = norms + 1e-12, second + 1e-30, fourth + 1e-60, second.shape[1]
    # A light component's curvature comes mostly from the residual that pulls on it.
    weights = np.maximum(mixture.weights, _LIGHTEST)
    damped = weights + _DAMPING * np.sqrt(loss / norms / len(mixture))
    size = (2 * weights * damped)[:, None]
    width = mixture.variances + (_LEAST_ROOT * observed.finest) ** 2
    for_roots = size * fourth * 3 * (0.5 * width + 0.5 * width.mean(axis=1, keepdims=True))
    if mixture.shape == "spherical":
        for_roots = for_roots.sum(axis=1) * d / 3
    elif mixture.shape == "full":
        for_roots = np.repeat(for_roots, d, axis=1)
    curvature = [8 * damped * norms, (size * second).ravel(), for_roots.ravel()]
    return 1 / np.sqrt(np.concatenate(curvature))
