"""Limited-memory BFGS for objectives that cost about a millisecond."""

from collections import deque
from collections.abc import Callable

import numpy as np

_MEMORY = 12
_WINDOW = 10  # steps over which progress is judged


def minimize(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    *,
    max_steps: int,
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """Minimise a positive function whose curvature is near 1 in each variable.

    Stops when ten steps gain less than ``tolerance`` of the value, or when rounding in the
    objective leaves no step that gains.
    """
    value, gradient = objective(x)
    pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
    values = [value]
    for _ in range(max_steps):
        step = -_apply_inverse_hessian(pairs, gradient)
        for _ in range(8):
            slope = step @ gradient
            new_value, new_gradient = objective(x + step)
            if new_value < value + 1e-4 * slope:
                break
            excess = new_value - value - slope  # the minimum of the parabola through both values
            step *= np.clip(-0.5 * slope / excess, 0.1, 0.5) if excess > 0 else 0.1
        else:
            break
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            pairs.append((step, change, curvature))
        x, value, gradient = x + step, new_value, new_gradient
        values.append(value)
        if len(values) > _WINDOW and values[-1 - _WINDOW] - value < tolerance * value:
            break
    return x, value


def _apply_inverse_hessian(
    pairs: deque[tuple[np.ndarray, np.ndarray, float]], gradient: np.ndarray
) -> np.ndarray:
    if not pairs:
        return 0.25 * gradient  # variables overlap, so the full step would overshoot
    result, amounts = gradient.copy(), []
    for step, change, curvature in reversed(pairs):
        amounts.append(step @ result / curvature)
        result -= amounts[-1] * change
    _, change, curvature = pairs[-1]
    result *= curvature / (change @ change)
    for (step, change, curvature), amount in zip(pairs, reversed(amounts), strict=True):
        result += (amount - change @ result / curvature) * step
    return result
