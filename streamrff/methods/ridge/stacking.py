"""Weighing models against each other on rows that none of them was fitted to."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from streamrff.methods.ridge.losses import Loss

# A gain counts from this many of its standard errors.
_STANDARD_ERRORS = 0.5


def stack(
    loss: Loss,
    base: np.ndarray,
    parts: Sequence[np.ndarray],
    Y: np.ndarray,
    weight: np.ndarray,
    prior: Sequence[tuple[float, float]],
    bounds: tuple[float, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of ``parts`` whose sum with ``base`` has the least deviance, and that sum.

    ``prior`` has each weight's usual value and spread, which decide where the rows are few.
    """
    A, share = np.stack(parts, axis=-1), weight / weight.sum()
    unit = share @ loss.deviance(base, Y) or 1.0
    curvature = share * loss.slopes(base, Y)[1]
    usual, spread = np.array(prior).T
    precision = share @ share / spread**2
    size = np.sqrt(curvature @ np.square(A).sum(axis=1) / unit + precision)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        scores = base + A @ (x / size)
        residual = share[:, None] * loss.slopes(scores, Y)[0]
        away = x / size - usual
        slope = 2 * (precision * away - np.tensordot(residual, A, 2) / unit) / size
        return share @ loss.deviance(scores, Y) / unit + precision @ away**2, slope

    limits = bounds and np.outer(size, bounds)
    found = optimize.minimize(objective, 0 * size, jac=True, method="L-BFGS-B", bounds=limits)
    return found.x / size, base + A @ (found.x / size)


def clearly_better(
    loss: Loss,
    scores: np.ndarray,
    baseline: np.ndarray,
    Y: np.ndarray,
    weight: np.ndarray,
    standard_errors: float = _STANDARD_ERRORS,
) -> bool:
    gains = weight * (loss.deviance(baseline, Y) - loss.deviance(scores, Y))
    return bool(gains.sum() > standard_errors * gains.std() * np.sqrt(len(gains)))
