"""The choice of alpha among the rungs of a ladder.

Where one eigendecomposition gives every rung, they are all compared. Where each costs a solve,
``walk`` visits a few. The search for a bandwidth walks in the same way.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from streamrff.methods.ridge.problem import Problem

# Generalised cross-validation tends to 0 / 0 as the degrees of freedom reach the rows.
MOST_DOF_SHARE = 0.98
_MOST_RUNGS = 9
# The standard errors by which the validation rows must refute GCV, and a smaller correction.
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


def by_gcv(
    levels: np.ndarray, errors: np.ndarray, losses: np.ndarray, problem: Problem
) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the rung of least GCV ``errors``; and what the scorecard keeps of it.

    GCV takes every row to have the same leverage, which far rows belie. So the validation rows'
    exact leave-one-out ``losses``, of shape (rungs, rows, targets), may overrule it.

    A level is the logarithm of alpha over a row's typical weight, which decay leaves as it is.
    """
    chosen = _least(errors)
    if len(problem.importance) > 1:
        totals, excess = _excess(losses, problem.importance, _AGAINST_GCV)
        own = chosen, np.arange(len(chosen))
        is_refuted = (excess[own] > 0) | (totals[own] > 2 * totals.min(axis=0))
        chosen = np.where(is_refuted, totals.argmin(axis=0), chosen)
    kept = overruling(errors, levels, chosen)
    pooled = problem.pooled("overruled", kept)
    share, level = kept if pooled is None else pooled
    level = level + (1 - share) * levels[_least(errors)]  # GCV speaks for the other rows
    return np.abs(levels[:, None] - level).argmin(axis=0), kept


def overruling(errors: np.ndarray, levels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each target, 1 and the level of the ``chosen`` rung where that is not GCV's, else 0."""
    return (chosen != _least(errors)) * np.array([np.ones(len(chosen)), levels[chosen]])


def by_validation(
    levels: np.ndarray, by_sums: np.ndarray, losses: np.ndarray, problem: Problem
) -> tuple[int, np.ndarray, np.ndarray | None]:
    """The highest rung that is as good as any; the loss at each; and what the scorecard keeps.

    A network has seen most rows, so only the others can judge a correction of it. ``losses`` has
    their deviances and their squares. Earlier rows cannot be asked what later ones have done to
    their loss, but GCV ``by_sums`` shows it.
    """
    curve = None
    if len(problem.importance):
        (errors, squares), (excess, _) = (
            part.T for part in _excess(losses, problem.importance, _AGAINST_PRIOR)
        )
        curve = np.array([levels, errors, excess, squares if problem.earlier else by_sums])
    curves, pooled = problem.chosen("penalties", curve), np.zeros((3, len(levels)))
    for share, (own, *rows) in curves:
        pooled += share * np.array([np.interp(levels, own, row) for row in rows])
    errors, excess, then = pooled / (sum(share for share, _ in curves) or 1.0)
    change = np.nan_to_num(by_sums - then)  # format 2 kept no such figure
    excess += np.maximum(change - change.min() - _UNCHANGED * errors.min(), 0)
    as_good = excess <= excess.min() + 1e-6 * errors.min()  # rounding moves the sums less
    return int(np.flatnonzero(as_good)[-1]), errors, curve


def with_doubt(curve: np.ndarray, share: float) -> np.ndarray:
    """What ``by_validation`` kept, with losses within this share of the least as good as it."""
    levels, errors, excess, by_sums = curve
    return np.array([levels, errors, np.maximum(excess - share * errors.min(), 0), by_sums])


def _least(errors: np.ndarray) -> np.ndarray:
    return len(errors) - 1 - np.argmin(errors[::-1], axis=0)  # of equals, the smoothest


def _excess(losses: np.ndarray, weight: np.ndarray, doubt: float) -> tuple[np.ndarray, np.ndarray]:
    """Each rung's mean loss, and its excess over the best rung's beyond so many standard errors."""
    share = weight / weight.sum()
    totals = np.array([share @ own for own in losses])
    best = losses[totals.argmin(axis=0), :, np.arange(losses.shape[2])].T
    errors = np.array([(share[:, None] * (own - best)).std(axis=0) for own in losses])
    return totals, np.maximum(totals - totals.min(axis=0) - doubt * errors * len(share) ** 0.5, 0)
