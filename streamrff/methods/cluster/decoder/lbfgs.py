"""SciPy's L-BFGS-B, with a stopping rule for objectives that are summed in float32."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

_WINDOW = 10  # steps over which progress is judged


def minimize(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    *,
    max_steps: int,
    tolerance: float,
) -> tuple[np.ndarray, float]:
    """Minimise a positive function, given with its gradient.

    Stops when ten steps gain less than ``tolerance`` of the value, or when rounding in the
    objective leaves no step that gains.
    """
    values: list[float] = []

    def judge(intermediate_result: optimize.OptimizeResult) -> None:
        values.append(value := intermediate_result.fun)
        if len(values) > _WINDOW and values[-1 - _WINDOW] - value < tolerance * value:
            raise StopIteration

    options = {"maxiter": max_steps, "maxcor": 12, "maxls": 8, "ftol": 0, "gtol": 0}
    found = optimize.minimize(
        objective, x, jac=True, method="L-BFGS-B", callback=judge, options=options
    )
    return found.x, float(found.fun)
