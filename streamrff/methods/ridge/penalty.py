"""The choice of alpha: the rung of a ladder of penalties whose estimated loss is least.

The sums estimate that loss by generalised cross-validation (GCV). Where validation rows refute it,
their own losses take its place. If each rung costs a solve, ``walk`` visits only a few.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from streamrff.methods.ridge.problem import Problem
from streamrff.methods.ridge.scorecards import ValidationCurve

# Generalised cross-validation tends to 0 / 0 as the degrees of freedom reach the rows.
MOST_DOF_SHARE = 0.98
_MOST_RUNGS = 9
# The standard errors by which the validation rows must refute GCV, and a network's own answers.
_AGAINST_GCV, _AGAINST_PRIOR = 2.0, 0.5
# A change that the sums show counts beyond this share of the loss, so that a few rows move nothing.
_UNCHANGED = 5e-3


def walk(cost: Callable[[int], float], margin: float = 0.0) -> int:
    """From rung 0, up or else down, for as long as each step cuts the cost by the ``margin``."""
    cost, rung = cache(cost), 0
    while math.isinf(cost(rung)) and rung < _MOST_RUNGS:
        rung += 1
    for step in (1, -1):
        while abs(rung) < _MOST_RUNGS and cost(rung + step) < cost(rung) - margin:
            rung += step
    return rung


def gcv_error(
    squares: np.ndarray, degrees_of_freedom: np.ndarray | float, weight: float, rows: float
) -> np.ndarray:
    """Generalised cross-validation: the mean squared residual over (1 - df / rows)^2."""
    return np.maximum(squares, 0) / weight / np.maximum(1 - degrees_of_freedom / rows, 1e-6) ** 2


def with_sampled_error(
    error: np.ndarray, degrees_of_freedom: np.ndarray, fitted: np.ndarray, problem: Problem
) -> np.ndarray:
    """GCV's ``error``; the same for the validation rows alone; and the standard error of that."""
    share = problem.importance / (problem.importance.sum() or 1.0)
    squares = np.square(problem.validation_rows.y - fitted)
    squares = gcv_error(squares, degrees_of_freedom, 1.0, problem.rows)
    mean = share @ squares
    sampled = min(1.0, len(share) / (problem.share * problem.rows or 1.0))  # all leave no doubt
    variance = (1 - sampled) * (share**2 @ np.square(squares / np.maximum(mean, 1e-300) - 1))
    return np.array([error, mean, mean * np.sqrt(variance)])


def validation_curve(
    levels: np.ndarray, by_sums: np.ndarray, losses: np.ndarray, problem: Problem, unit: Any = 1.0
) -> ValidationCurve:
    """From the rows' leave-one-out ``losses``, of shape (rungs, rows, targets), in this ``unit``.

    GCV takes every row to have the same leverage, which far rows belie. And a network has seen
    most rows, so its sums show only what later rows have changed.
    """
    share = problem.importance / problem.importance.sum()
    errors, targets = unit * np.array([share @ own for own in losses]), np.arange(losses.shape[2])
    best = losses[errors.argmin(axis=0), :, targets].T
    spread = np.array([(share[:, None] * (own - best)).std(axis=0) for own in losses])
    excess, standard_error = errors - errors.min(axis=0), unit * spread * len(share) ** 0.5
    levels, none = np.broadcast_to(levels[:, None], errors.shape), np.zeros_like(errors)
    if problem.prior is not None:
        excess = np.maximum(excess - _AGAINST_PRIOR * standard_error, 0)
        return ValidationCurve(levels, errors, excess, none, by_sums)
    is_clear = excess > np.minimum(_AGAINST_GCV * standard_error, errors.min(axis=0))
    overruled = is_clear[_last(by_sums <= by_sums.min(axis=0)), targets] & (len(share) > 1)
    return ValidationCurve(levels, overruled * errors, overruled * excess, overruled + none, none)


def best_rungs(
    levels: np.ndarray, by_sums: np.ndarray, curves: Sequence[tuple[float, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the highest rung that is as good as any; and the validation rows' errors.

    Each of the ``curves`` comes with its rows' share of the weight.
    """
    pooled = np.zeros((len(ValidationCurve._fields), *by_sums.shape))
    for share, curve in curves:
        pooled += share * ValidationCurve(*curve).at(levels)
    _, errors, excess, overruled, then = pooled / (sum(share for share, _ in curves) or 1.0)
    change = np.where(overruled < 1, by_sums, 0) * (1 - overruled) - then
    excess += np.maximum(change - change.min(axis=0) - _UNCHANGED * errors.min(axis=0), 0)
    rounding = 1e-6 * errors.min(axis=0)
    return _last(excess <= excess.min(axis=0) + rounding), errors


def with_margin(curve: np.ndarray, share: float) -> np.ndarray:
    """A ``ValidationCurve`` in which losses within this share of the least are as good as it."""
    own = ValidationCurve(*curve)
    return np.array(own._replace(excess=np.maximum(own.excess - share * own.errors.min(), 0)))


def _last(is_true: np.ndarray) -> np.ndarray:
    return len(is_true) - 1 - is_true[::-1].argmax(axis=0)
