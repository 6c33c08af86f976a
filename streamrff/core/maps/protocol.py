"""What statistics and solvers know of a feature map."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu.backend import CPU
from streamrff.backends.devices import active
from streamrff.backends.protocol import Backend, Features
from streamrff.core.threads import parallel_map

# Rows whose features stand for a block's mean.
_TYPICAL_ROWS = 64
# Work on a batch is cut into at most this many slices, of at least this many rows.
_MOST_SLICES, _FEWEST_SLICE_ROWS = 16, 512

T = TypeVar("T")


class FeatureMap(Protocol):
    """z(x), for finite C-ordered float32 or float64 rows. A map inherits all but its formula."""

    @property
    @abstractmethod
    def n_columns(self) -> int: ...

    @property
    @abstractmethod
    def n_features(self) -> int: ...

    @abstractmethod
    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        """On the host, fill the first columns of C-ordered ``out``, in its precision."""

    def on(self, backend: Backend) -> Features:
        """The operations on batches of these features."""
        return backend.written(self)

    @property
    def batched(self) -> Features:
        """Those operations, on the back end that is in use."""
        return self.on(active())

    def __call__(self, X: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """The features of a few rows. Use ``project`` or a statistic for many."""
        out = np.empty((len(X), self.n_features), dtype)
        self._by_slices(lambda batched, rows: batched.write(X[rows], out[rows]), len(X))
        return out

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """z(X) @ basis as float64, a tile at a time, worked in the precision of ``basis``."""
        parts = self._by_slices(lambda batched, rows: batched.project(X[rows], basis), len(X))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _by_slices(self, function: Callable[[Features, slice], T], n_rows: int) -> list[T]:
        """On any spare threads. The slices are the same without them, and so is the rounding."""
        batched, step = self.batched, max(_FEWEST_SLICE_ROWS, -(-n_rows // _MOST_SLICES))
        if active() is not CPU or n_rows <= step:
            return [function(batched, slice(None))]
        slices = [slice(start, start + step) for start in range(0, n_rows, step)]
        memory = 2**22 + self.scratch_bytes(np.float64)
        return parallel_map(functools.partial(function, batched), slices, memory=memory)

    def rough_mean(self, X: np.ndarray, weight: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """A point to sum about, so that float32 spends its digits where they count."""
        quantiles = (np.arange(_TYPICAL_ROWS) + 0.5) / _TYPICAL_ROWS * weight.sum()
        return self(X[np.searchsorted(np.cumsum(weight), quantiles)], dtype).mean(axis=0)

    def extrapolation(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each row's features are trusted, and the growth of its squared error, for maps
        whose leverage does not show that a row lies beyond the data.
        """
        return np.ones(len(X)), np.ones(len(X))

    def phasors(self) -> np.ndarray:
        """Two rows of indices: the cosines, and their sines. Other features are sums of terms."""
        return np.empty((2, 0), np.intp)

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        """What ``write`` needs beside its output."""
        return 0

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        """A rough cost of ``write`` on one core, for sizing tasks."""
        return 2e-9 * self.n_features

    def magnitudes(self) -> np.ndarray:
        """The typical size of each feature, to which its rounding error is proportional."""
        return np.ones(self.n_features)
