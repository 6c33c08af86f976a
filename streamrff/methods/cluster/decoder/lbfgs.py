"""L-BFGS for objectives that are summed in float32.

SciPy's takes as long over a step as many threads do over the decoder's objective.
"""

from collections.abc import Callable

import numpy as np

_WINDOW = 10  # steps over which progress is judged
_MEMORY, _MOST_TRIALS = 12, 8


def minimize(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    *,
    max_steps: int,
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """Minimise a positive function, given with its gradient, whose curvature is near 1.

    Stops when ten steps gain less than ``tolerance`` of the value, or when rounding in the
    objective leaves no step that gains.
    """
    (value, gradient), pairs, values, scale = objective(x), list[tuple[np.ndarray, ...]](), [], 1.0
    for _ in range(max_steps):
        step, shares = -gradient, []
        for _, y, dual in reversed(pairs):
            shares.append(dual @ step)
            step -= shares[-1] * y
        step *= scale
        for s, y, dual in pairs:
            step += shares.pop() * s - (y @ step) * dual
        for _ in range(_MOST_TRIALS):
            (new_value, new_gradient), slope = objective(x + step), gradient @ step
            if new_value < value + 1e-4 * slope:
                break
            bend = new_value - value - slope
            step *= np.clip(-slope / (2 * bend), 0.1, 0.5) if bend > 0 else 0.1
        else:
            break
        if (curvature := step @ (y := new_gradient - gradient)) > 0:
            pairs, scale = [*pairs[1 - _MEMORY :], (step, y, step / curvature)], curvature / (y @ y)
        else:  # a concave stretch, which longer steps cross sooner
            pairs, scale = [], 4 * scale
        x, value, gradient = x + step, new_value, new_gradient
        values.append(value)
        if len(values) > _WINDOW and values[-1 - _WINDOW] - value < tolerance * value:
            break
    return x, float(value)
