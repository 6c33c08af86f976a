"""A fitted model's functions of finite matrices, extended to the caller's rows and columns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamrff.backends.devices import run_on
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.integers import rounded_by_floats


@dataclass(frozen=True)
class RowFunction:
    """A function of finite matrices, extended to raw rows. Each row gives one row of output."""

    encoding: Encoding
    missing: str
    function: Callable[[np.ndarray], np.ndarray]
    gap: Any = None  # the output for a row that is left out; by default NaN, or None for text
    device: str = field(default="cpu", kw_only=True)

    def __call__(self, block: Block) -> np.ndarray:
        return self.outputs(*self.encoding.inputs(block, self.missing)[:2])

    def outputs(self, X: np.ndarray, usable: np.ndarray | None) -> np.ndarray:
        if usable is None:
            return self._of(X) if len(X) else self.example()[:0]
        known = self._of(X[usable]) if len(usable) else self.example()[:0]
        out = np.full((len(X), *known.shape[1:]), *self._gap_and_type(known.dtype))
        out[usable] = known
        return out

    def example(self) -> np.ndarray:
        """The output for one typical row, which needs no device."""
        return self.function(self.encoding.fill[None].copy())

    def widest_type(self) -> np.dtype:
        """A type that holds the output of any rows."""
        dtype = self.example().dtype
        may_skip = self.missing == "drop" or self.encoding.cells is not None
        return self._gap_and_type(dtype)[1] if may_skip else dtype

    def _of(self, X: np.ndarray) -> np.ndarray:
        if self.device == "cpu":
            return self.function(X)
        return run_on(self.device, self.function, X)

    def _gap_and_type(self, dtype: np.dtype) -> tuple[Any, np.dtype]:
        if self.gap is not None and self.encoding.cells is None:
            return self.gap, dtype
        # Beside NaN, long whole labels would be rounded.
        labels = getattr(self.function, "classes", np.empty(0))
        if dtype.kind in "fiu" and not rounded_by_floats(labels):
            return np.nan, dtype if dtype.kind == "f" else np.dtype(np.float64)
        return None, np.dtype(object)


@dataclass(frozen=True)
class OnCells:
    """A function that gives some ``cells`` of a field, with the others put back as NaN."""

    function: Callable[[np.ndarray], np.ndarray]
    cells: np.ndarray | None  # None for all
    n_cells: int

    def __call__(self, X: np.ndarray) -> np.ndarray:
        if self.cells is None:
            return self.function(X)
        full = np.full((len(X), self.n_cells), np.nan)
        full[:, self.cells] = self.function(X)
        return full
