"""The restricted isometry constant of a drawn sketching operator, after Belhadji and Gribonval.

Everything here works in whitened coordinates, where the separation is a Euclidean distance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamrff.theory import arguments
from streamrff.theory.mixtures import coherence, covariance_root, kernel_width

# Bounds the trials x frequencies arrays.
VALUES_AT_ONCE = 1 << 20
# Attempts to place one component before its trial is given up.
PLACEMENTS = 100
# The climb refines this many of the best random starts, with steps that shrink to 1% of the width.
CLIMBERS, CLIMB_STEPS = 16, 60
# Shorter dipoles, in kernel widths, are indistinguishable from their limit and only add rounding.
SHORTEST_DIPOLE = 1e-3

Points = np.ndarray  # trials x points x d


@dataclass(frozen=True)
class RipConstant:
    """The RIP constant from below, the bound of equation 51, and that bound's terms."""

    measured: float
    bound: float
    cumulative_coherence: float
    """c, of the kernel."""
    monopole: float
    """delta(M | A), equation 58."""
    dipole: float
    """delta(D | A) over balanced dipoles, equation 59."""
    monopole_monopole: float
    """Equation 60."""
    monopole_dipole: float
    """Equation 61."""
    dipole_dipole: float
    """Equation 62."""


def rip_constant(
    frequencies: ArrayLike,
    *,
    n_components: int,
    bandwidth: float,
    separation: float,
    radius: float,
    covariance: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    n_trials: int = 1000,
    random_state: int | np.random.Generator | None = None,
) -> RipConstant:
    """How far a sketch distorts squared MMD: delta = sup | |A(P - Q)|^2 / |P - Q|_k^2 - 1 |.

    P and Q range over mixtures of `n_components` Diracs, or Gaussians of the given `covariance`,
    whose means lie within `radius` of the origin and at least twice `separation` apart
    (equations 10 to 12). With a covariance, these lengths and `bandwidth` are Mahalanobis ones.
    The operator is A P = E_P exp(i w_j.x) / (weights_j sqrt(m)), flat by default (Definition 6).

    `measured` is the largest distortion over `n_trials` sampled pairs, half of them close to each
    other, so it is a lower bound on delta. `bound` is equation 51, infinite unless c < 1:

        (c + max(monopole, dipole) + (6k - 3) max(the three coherences)) / (1 - c).

    Only `monopole` is exact. The other four terms are suprema over positions, estimated from
    below by random search and local climbing, and c comes from `coherence`. So `bound` estimates
    the paper's bound and certifies nothing, least of all in many dimensions.
    """
    W = arguments.rows("frequencies", frequencies)
    m, d = W.shape
    k = arguments.count("n_components", n_components)
    n_trials = arguments.count("n_trials", n_trials)
    family = "diracs" if covariance is None else "gaussians"
    c = coherence(separation, n_components=k, bandwidth=bandwidth, family=family).cumulative
    w = np.ones(m) if weights is None else arguments.vector("weights", weights, m)
    if w.min() <= 0:
        raise ValueError(f"weights must be positive, got {w.min():g}.")
    W = W @ covariance_root(covariance, d)
    psi = 1 / w**2  # equation 52
    if covariance is not None:
        psi *= np.exp(d / 2 * math.log1p(2 / bandwidth**2) - np.sum(W**2, axis=1))  # equation 91
    space = _Space(
        d,
        arguments.between("radius", radius, 0),
        float(separation),
        kernel_width(bandwidth, family),
        np.random.default_rng(random_state),
    )
    operator = _Operator(W, psi / m, space.width)

    points, masses = space.secants(k, n_trials)
    measured = float(operator.in_batches(operator.distortion, points, masses).max())
    monopole = abs(1 - float(psi.mean()))
    dipole, *overlaps = (
        space.supremum(partial(operator.in_batches, f), sizes, n_trials)
        for f, sizes in (
            (operator.dipole, (2,)),
            (operator.monopole_monopole, (1, 1)),
            (operator.monopole_dipole, (1, 2)),
            (operator.dipole_dipole, (2, 2)),
        )
    )
    total = c + max(monopole, dipole) + (6 * k - 3) * max(overlaps)
    bound = total / (1 - c) if c < 1 else math.inf
    return RipConstant(measured, bound, c, monopole, dipole, *overlaps)


@dataclass(frozen=True)
class _Operator:
    """The empirical means of equation 57, as functions of the positions of the poles."""

    W: np.ndarray
    psi: np.ndarray  # already divided by m
    width: float

    def in_batches(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        step = max(1, VALUES_AT_ONCE // (len(self.W) * arrays[0].shape[1]))
        starts = range(0, len(arrays[0]), step)
        return np.concatenate([function(*(a[i : i + step] for a in arrays)) for i in starts])

    def distortion(self, points: Points, masses: np.ndarray) -> np.ndarray:
        phases = points @ self.W.T
        sketched = sum(np.einsum("tp,tpm->tm", masses, f(phases)) ** 2 for f in (np.cos, np.sin))
        # The masses sum to zero, so the kernel less 1 gives the same MMD with no cancellation.
        gram = np.expm1(-(_distances(points, points) ** 2) / (2 * self.width**2))
        return np.abs(sketched @ self.psi / np.einsum("tp,tpq,tq->t", masses, gram, masses) - 1)

    def dipole(self, p: Points) -> np.ndarray:
        return 1 - self._amplitude(p) ** 2 @ self.psi

    def monopole_monopole(self, p: Points) -> np.ndarray:
        return np.cos((p[:, 0] - p[:, 1]) @ self.W.T) @ self.psi

    def monopole_dipole(self, p: Points) -> np.ndarray:
        between = p[:, 1:].mean(axis=1) - p[:, 0]
        return (self._amplitude(p[:, 1:]) * np.sin(between @ self.W.T)) @ self.psi

    def dipole_dipole(self, p: Points) -> np.ndarray:
        between = p[:, 2:].mean(axis=1) - p[:, :2].mean(axis=1)
        amplitudes = self._amplitude(p[:, :2]) * self._amplitude(p[:, 2:])
        return (amplitudes * np.cos(between @ self.W.T)) @ self.psi

    def _amplitude(self, poles: Points) -> np.ndarray:
        """2 sin(w.x / 2) / sqrt(2 (1 - kernel(x))), for the balanced dipole of extent x."""
        x = poles[:, 1] - poles[:, 0]
        norm = np.sqrt(-2 * np.expm1(-np.sum(x**2, axis=1) / (2 * self.width**2)))
        return 2 * np.sin(x @ self.W.T / 2) / norm[:, None]


@dataclass(frozen=True)
class _Space:
    """The ball of allowed means, and random configurations in it."""

    d: int
    radius: float
    separation: float
    width: float
    rng: np.random.Generator

    def secants(self, k: int, n: int) -> tuple[Points, np.ndarray]:
        """Differences of two separated mixtures, as 2k points with signed masses."""
        first = self._separated(k, n, lambda trials, i: self._anywhere(len(trials)))
        close = np.arange(n) % 2 == 0

        def near_or_anywhere(trials: np.ndarray, i: int) -> np.ndarray:
            near = first[trials, i] + self._offsets(len(trials))
            return np.where(close[trials, None], near, self._anywhere(len(trials)))

        points = np.concatenate([first, self._separated(k, n, near_or_anywhere)], axis=1)
        u, v = self.rng.dirichlet(np.ones(k), (2, n))
        balanced = np.arange(n) % 4 == 0
        v[balanced] = u[balanced]
        placed = ~np.isnan(points).any(axis=(1, 2))
        if not placed.any():
            raise ValueError(
                f"Found no way to place {k} means {2 * self.separation:g} apart within "
                f"radius={self.radius:g}; raise radius, or lower separation or n_components."
            )
        return points[placed], np.hstack([u, -v])[placed]

    def supremum(
        self, objective: Callable[[Points], np.ndarray], sizes: tuple[int, ...], n: int
    ) -> float:
        """The largest magnitude found over one or two separated poles: 1 a monopole, 2 a dipole."""
        columns: list[np.ndarray] = []
        for size in sizes:
            pole = self._anywhere(n)
            columns += [pole] if size == 1 else [pole, pole + self._offsets(n)]
        points = np.stack(columns, axis=1)
        points = points[self._allowed(points, sizes)]
        if not len(points):
            return 0.0
        values = np.abs(objective(points))
        best = np.argsort(values)[-CLIMBERS:]
        points, values = points[best], values[best]
        for step in self.width * np.geomspace(1, 0.01, CLIMB_STEPS) / math.sqrt(self.d):
            moved = points + step * self.rng.standard_normal(points.shape)
            better = np.flatnonzero(self._allowed(moved, sizes))
            if len(better):
                found = np.abs(objective(moved[better]))
                better, found = better[found > values[better]], found[found > values[better]]
                points[better], values[better] = moved[better], found
        return float(values.max())

    def _allowed(self, points: Points, sizes: tuple[int, ...]) -> np.ndarray:
        """Definition 1: a dipole spans at most the separation, and two lie at least that apart."""
        allowed = (np.linalg.norm(points, axis=2) <= self.radius).all(axis=1)
        first, second = points[:, : sizes[0]], points[:, sizes[0] :]
        for poles in (first, second):
            if poles.shape[1] == 2:
                extent = np.linalg.norm(poles[:, 1] - poles[:, 0], axis=1)
                allowed &= (self._shortest <= extent) & (extent <= self.separation)
        return allowed & (_distances(first, second) >= self.separation).all(axis=(1, 2))

    def _separated(
        self, k: int, n: int, propose: Callable[[np.ndarray, int], np.ndarray]
    ) -> Points:
        """n sets of k means by rejection; a set that could not be completed holds NaN."""
        points = np.full((n, k, self.d), np.nan)
        for i in range(k):
            waiting = np.arange(n)
            for _ in range(PLACEMENTS):
                new = propose(waiting, i)
                gaps = _distances(new[:, None], points[waiting, :i])
                fits = (gaps >= 2 * self.separation).all(axis=(1, 2))
                fits &= np.linalg.norm(new, axis=1) <= self.radius
                points[waiting[fits], i] = new[fits]
                waiting = waiting[~fits]
                if not len(waiting):
                    break
        return points

    @property
    def _shortest(self) -> float:
        return SHORTEST_DIPOLE * min(self.width, self.separation, self.radius)

    def _directions(self, n: int) -> np.ndarray:
        normal = self.rng.standard_normal((n, self.d))
        return normal / np.linalg.norm(normal, axis=1, keepdims=True)

    def _anywhere(self, n: int) -> np.ndarray:
        return self._directions(n) * self.radius * self.rng.random((n, 1)) ** (1 / self.d)

    def _offsets(self, n: int) -> np.ndarray:
        """Extents of dipoles, log-uniform in length."""
        lengths = self.rng.uniform(math.log(self._shortest), math.log(self.separation), (n, 1))
        return self._directions(n) * np.exp(lengths)


def _distances(a: Points, b: Points) -> np.ndarray:
    return np.linalg.norm(a[:, :, None] - b[:, None], axis=3)
