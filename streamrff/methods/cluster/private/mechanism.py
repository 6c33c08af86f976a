"""The Gaussian mechanism on integers: how much noise a budget needs, and OpenDP's sampler."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

DEFAULT_DELTA = 1e-6
# Within these ranges float64 finds the noise to far better than the margin.
_EPSILONS, _LEAST_DELTA, _MARGIN = (1e-4, 1e6), 1e-30, 1e-6
# A discrete Gaussian is a continuous one that is then rounded at random, with this variance.
_ROUNDING_VARIANCE = 100.0


@dataclass(frozen=True)
class Budget:
    epsilon: float
    delta: float

    @classmethod
    def of(cls, epsilon: Any, delta: Any) -> "Budget":
        delta = DEFAULT_DELTA if delta is None else delta
        if not (_is_number(epsilon) and _EPSILONS[0] <= epsilon <= _EPSILONS[1]):
            raise ValueError(
                f"epsilon must be a number from {_EPSILONS[0]:g} to {_EPSILONS[1]:g}, such as 1; "
                f"got {epsilon!r}. For a sketch with no noise, leave it out, also of the design."
            )
        if not (_is_number(delta) and _LEAST_DELTA <= delta < 1):
            raise ValueError(
                f"delta must be at least {_LEAST_DELTA:g}, as the noise is Gaussian, and below 1; "
                f"got {delta!r}. Choose one well below 1 / rows."
            )
        return cls(float(epsilon), float(delta))

    @classmethod
    def given(cls, epsilon: Any, delta: Any, default: "Budget | None" = None) -> "Budget | None":
        """From arguments that may be left out. ``default`` may come from a stranger's file."""
        if default is not None:
            epsilon = default.epsilon if epsilon is None else epsilon
            delta = default.delta if delta is None else delta
        if epsilon is None and delta is not None:
            raise ValueError("delta= alone adds no noise. For a private sketch, give epsilon= too.")
        return None if epsilon is None else cls.of(epsilon, delta)

    @property
    def multiplier(self) -> float:
        """The least deviation, over the sensitivity, that meets the budget.

        Balle and Wang (2018), Improving the Gaussian mechanism for differential privacy.
        """
        low, high = 1e-6, 1e7
        for _ in range(60):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self._is_met_by(middle) else (middle, high)
        return high * (1 + _MARGIN)

    def deviation(self, sensitivity: float) -> float:
        """Of the discrete Gaussian, for integers that one row moves so far."""
        return math.sqrt((self.multiplier * sensitivity) ** 2 + _ROUNDING_VARIANCE)

    def _is_met_by(self, sigma: float) -> bool:
        """Phi(1 / 2s - e s) - exp(e) Phi(-1 / 2s - e s) <= delta."""
        first, second = (log_ndtr(sign / (2 * sigma) - self.epsilon * sigma) for sign in (1, -1))
        share = -math.expm1(min(self.epsilon + second - first, 0.0))
        return bool(math.exp(first) * share <= self.delta)


def noise_adder(deviation: float) -> Callable[[np.ndarray], np.ndarray]:
    """Adds exact discrete Gaussian noise to int64 values. It cannot be given a seed."""
    try:
        from opendp import domains, measurements, metrics, mod
    except ImportError as error:
        raise ImportError(
            "epsilon= draws its noise with OpenDP. Run: python -m pip install opendp"
        ) from error
    mod.enable_features("contrib")  # OpenDP keeps its Gaussian mechanism behind this switch
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T="f64")
    return functools.partial(_noised, measurements.make_gaussian(*space, scale=deviation))


def _noised(measurement: Any, totals: np.ndarray) -> np.ndarray:
    return np.array(measurement(totals.tolist()), np.int64)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
