"""The one iteration: quasi-Newton steps from a preconditioner, at one gradient a step.

Its first step is a Newton step with the preconditioner for the Hessian. Later ones correct that
by the change in the gradient (L-BFGS). On a quadratic the best length of a step needs no further
gradient, and they are then the steps of preconditioned conjugate gradients.

Each row of an array is one model. Those of a quadratic objective are minimised side by side.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Linear = Callable[[np.ndarray], np.ndarray]
# From the models to a column of their values, and half the gradient.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The steps that are remembered where the objective is not quadratic.
_MEMORY = 10
# An objective that has fallen to this share of its first value is rounding.
_RESOLUTION = 1e-11


class Stop(NamedTuple):
    """When the last fifth of the steps, two at least, cut the objective by under this share."""

    tolerance: np.ndarray | float
    most_steps: int
    trusts: bool = False  # or as soon as the preconditioner foresees no more than that


class Minimum(NamedTuple):
    x: np.ndarray
    has_converged: bool
    left: float  # the fall that the preconditioner still foresees, as a share of the objective


def minimise(
    objective: Objective, precondition: Linear, x: np.ndarray, stop: Stop, *, is_quadratic: bool
) -> Minimum:
    def whole(values: np.ndarray) -> np.ndarray:
        return values if is_quadratic else values.sum(keepdims=True)

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return whole(dots(first, second))

    def newton_step(slope: np.ndarray) -> np.ndarray:
        """The two-loop recursion."""
        factors = []
        for move, change in reversed(history):
            factors.append(_ratio(dot(move, slope), dot(move, change)))
            slope = slope - factors[-1] * change
        step = precondition(slope)
        if history and not is_quadratic:
            move, change = history[-1]
            step = step * _ratio(dot(move, change), dot(change, precondition(change)))
        for move, change in history:
            step = step + move * (factors.pop() - _ratio(dot(change, step), dot(move, change)))
        return -step

    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=1 if is_quadratic else _MEMORY)
    value, slope = objective(x)
    values, reach = [whole(value)], np.ones(1)
    for count in range(stop.most_steps):
        scale = np.maximum(np.abs(values[-1]), _RESOLUTION * np.abs(values[0]))
        enough, window = stop.tolerance * scale, max(2, count // 5)
        if count >= window and (values[-1 - window] - values[-1] <= enough).all():
            return Minimum(x, True, 0.0)
        move = newton_step(slope)
        fall = -dot(slope, move)
        left = float(_ratio(fall, scale).max())
        if stop.trusts and (fall <= enough).all():
            return Minimum(x, True, left)
        move, fall = reach * move, reach * fall
        value, ahead = objective(x + move)
        if is_quadratic:
            length = _ratio(fall, dot(move, ahead - slope))
            move, ahead = length * move, slope + length * (ahead - slope)
            value = values[-1] - length * fall
            reach = reach * np.maximum(length, 1)  # extrapolating would amplify rounding
        while not is_quadratic and not whole(value) < values[-1]:
            if (fall := fall / 4) <= enough:
                return Minimum(x, True, 0.0)
            value, ahead = objective(x + (move := move / 4))
        history.append((move, ahead - slope))
        values.append(whole(value))
        x, slope = x + move, ahead
    return Minimum(x, False, left)


def solve_linear(
    multiply: Linear, precondition: Linear, right: np.ndarray, start: np.ndarray, stop: Stop
) -> Minimum:
    """For each row b of ``right``, the x with A x = b, as the minimum of x'Ax - 2 b'x."""

    def objective(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = multiply(x) - right if x.any() else -right
        return dots(x, slope - right), slope

    return minimise(objective, precondition, start, stop, is_quadratic=True)


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row, as a column."""
    return np.einsum("ij,ij->i", first, second)[:, None]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 for a model that is already solved for."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
