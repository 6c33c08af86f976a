"""Cosine and sine of a phase in turns, as polynomials that LLVM vectorises."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from streamrff.backends.cpu.compile import inline

# Minimax fits on |r| <= 1/2 in powers of r^2, highest first. Both are within 1e-7.
SIN32 = (-12.27126139, 41.20539421, -76.58010037, 81.59618386, -41.34142140, 6.283182819)
COS32 = (6.545890252, -25.98145935, 60.17190596, -85.45076952, 64.93916223, -19.73920584, 1.0)


def _taylor(first_power: int) -> tuple[float, ...]:
    """15 terms reach float64's rounding on |r| <= 1/2."""
    powers = range(first_power + 28, -1, -2)
    return tuple((-1) ** (p // 2) * math.tau**p / math.factorial(p) for p in powers)


def cos_sin(turns: Any) -> tuple[Any, Any]:
    """cos(2 pi t) and sin(2 pi t). In compiled code, it works in the precision of t."""
    return math.cos(math.tau * turns), math.sin(math.tau * turns)


@inline
def _horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@overload(cos_sin, jit_options={"fastmath": True, "forceinline": True})
def _compiled_cos_sin(turns: Any) -> Callable[..., Any]:
    if turns == types.float32:
        cosine: Any = tuple(np.float32(c) for c in COS32)
        sine: Any = tuple(np.float32(c) for c in SIN32)
    else:
        cosine, sine = _taylor(0), _taylor(1)

    def polynomials(turns: Any) -> tuple[Any, Any]:
        r = turns - np.rint(turns)
        square = r * r
        return _horner(cosine, square), r * _horner(sine, square)

    return polynomials
