"""What a back end is told of a feature map, a sketch or a mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

# Rounding of a float32 phase of this many turns is 4e-4 radians. Further rows need float64.
FAR_TURNS = 1024.0


class Scaling(Protocol):
    """u = (x - center) / scale, then asinh(u) in the columns marked by ``warp``."""

    @property
    def center(self) -> np.ndarray: ...

    @property
    def scale(self) -> np.ndarray: ...

    @property
    def warp(self) -> np.ndarray | None: ...

    def __call__(self, X: np.ndarray) -> np.ndarray: ...


class HadamardBlocks(NamedTuple):
    """Frequencies as stacked blocks diag(radii) H D3 H D2 H D1, for the Hadamard matrix H."""

    diagonals: np.ndarray  # (blocks, 3, size)
    radii: np.ndarray  # (blocks, size), zero past a block's last frequency


@dataclass(frozen=True, eq=False)
class Sinusoids:
    """z(x) = [a cos(W u), a sin(W u), u @ linear] with u = scaling(x)."""

    scaling: Scaling
    frequencies: np.ndarray | HadamardBlocks  # W: (m, columns), angular
    amplitudes: np.ndarray
    linear: np.ndarray | None
    linear_reach: float  # the linear features are clipped to this size

    @property
    def n_columns(self) -> int:
        return len(self.scaling.center)

    @property
    def n_features(self) -> int:
        return 2 * len(self.amplitudes) + (0 if self.linear is None else self.linear.shape[1])

    @cached_property
    def float32_reach(self) -> np.ndarray:
        """For each column, the largest |u| whose phases float32 resolves."""
        if isinstance(W := self.frequencies, HadamardBlocks):
            radius = np.quantile(W.radii[W.radii > 0], 0.9) * W.radii.shape[1]
            rate = np.abs(W.diagonals[:, 0, : self.n_columns]).max(axis=0) * radius
        else:
            # Not the maximum: heavy tails have a few frequencies that no precision resolves.
            some = np.abs(W[:: max(1, W.size // 2**18)])
            rate = np.quantile(some, 0.9, axis=0) if len(some) else some.sum(axis=0)
        return FAR_TURNS / np.maximum(rate / math.tau, 1e-30)


class HostMap(Protocol):
    @property
    def n_columns(self) -> int: ...

    @property
    def n_features(self) -> int: ...

    def write(self, X: np.ndarray, out: np.ndarray) -> None: ...


class ScaledMap(HostMap, Protocol):
    """z(x) = scaling(x)."""

    @property
    def scaling(self) -> Scaling: ...


class Lookup(NamedTuple):
    """For each row i, the sum of weights[e] * table[rows[e]] for e in starts[i] : starts[i + 1]."""

    phases: np.ndarray  # a table in turns, in panels of columns: (panels, table rows, width)
    effects: np.ndarray  # (table rows, outputs)
    starts: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


class SecondLayer(Protocol):
    """On one lookup's cosines and sines: see ``network.py``."""

    @property
    def hidden(self) -> np.ndarray: ...

    @property
    def bias(self) -> np.ndarray: ...

    @property
    def direct(self) -> np.ndarray: ...


class TabulatedMap(HostMap, Protocol):
    """Each lookup's hidden units; and last the summed effects and direct parts.

    With no layers, each panel's cosines and then its sines stand in place of the units.
    """

    @property
    def layers(self) -> Sequence[SecondLayer]: ...

    def lookups(self, X: np.ndarray) -> list[Lookup]: ...

    def exceptions(self, X: np.ndarray) -> np.ndarray:
        """The rows whose features only ``write`` gives."""


class TiledSketch(NamedTuple):
    """Frequencies w in tiles, for atoms exp(i mean . w - decay . q). Padding has no precision."""

    turns: np.ndarray  # w / 2 pi: (tile, column, frequency)
    quadratics: np.ndarray  # q: (tile, term, frequency)
    by_row: tuple[np.ndarray, np.ndarray]  # those two, with the last axes exchanged
    values: np.ndarray  # (real or imaginary part, tile, frequency)
    precision: np.ndarray  # (tile, frequency): each squared error's factor in the loss


class Gaussians(NamedTuple):
    """log(weight x density) = peak - |inverse (x - mean)|^2 / 2, for each component."""

    means: np.ndarray
    inverses: np.ndarray  # matrices, or their diagonals
    peaks: np.ndarray
