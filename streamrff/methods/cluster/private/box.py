"""The public bounds of the columns, and the grids that make a phase exact in float32."""

import math

import numpy as np

from streamrff.core.records import record

# A frequency's entries are whole multiples of one power of two, and those whole numbers sum to less
# than this, or than so many for each column. The rest of float32's 24 bits go to the rows.
_FREQUENCY_UNITS, _UNITS_PER_COLUMN = 2**11, 16
_LEAST_EXPONENT = -100  # keeps every product clear of float32's subnormal numbers


@record
class Box:
    """u = (x - center) / radius lies in [-1, 1]. An indicator is its own u."""

    low: np.ndarray
    high: np.ndarray
    indicators: np.ndarray

    @property
    def center(self) -> np.ndarray:
        return np.where(self.indicators, 0.0, self.low / 2 + self.high / 2)

    @property
    def radius(self) -> np.ndarray:
        return np.where(self.indicators, 1.0, self.high / 2 - self.low / 2)

    @property
    def steps(self) -> int:
        """u is rounded to a whole number of 1 / steps."""
        return 2**24 // self._units

    def snapped(self, turns: np.ndarray) -> np.ndarray:
        """Frequencies, in turns for each unit of u, on the grid. Those on it already stay.

        Every partial sum of (steps u) @ turns.T is then a whole number below 2^24, times a power
        of two. So float32 gives the same phase in any order of summation.
        """
        turns = turns * (1 + 1e-9)  # so that rounding cannot have put a point below its place
        spacing = self._spacing(turns)
        return np.trunc(turns / spacing) * spacing + 0.0  # no -0.0

    def nearest(self, turns: np.ndarray) -> np.ndarray:
        """As ``snapped``, without its bias towards 0."""
        return self.snapped(turns + np.sign(turns) * self._spacing(turns) / 2)

    def _spacing(self, turns: np.ndarray) -> np.ndarray:
        exponents = np.frexp(np.abs(turns).sum(axis=1, keepdims=True) / self._units)[1]
        return np.ldexp(1.0, np.maximum(exponents, _LEAST_EXPONENT))

    @property
    def _units(self) -> int:
        return max(_FREQUENCY_UNITS, 2 ** math.ceil(math.log2(_UNITS_PER_COLUMN * len(self.low))))
