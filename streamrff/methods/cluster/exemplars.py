"""Some rows of each cluster: those nearest to its centre, or any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.columns import match_name
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers


@record
class Exemplars:
    """Up to ``n`` rows of each cluster, by cluster and then key. Of equals, the first wins."""

    n: int
    seed: int | None  # a row's key is a hash of its position; or with none, its distance
    clusters: np.ndarray
    distances: np.ndarray
    positions: np.ndarray
    kept: np.ndarray  # (row, kept column), of objects

    @classmethod
    def none(cls, n: int, seed: int | None, n_kept: int) -> "Exemplars":
        numbers = np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint64)
        return cls(n, seed, *numbers, np.empty((0, n_kept), object))

    def among(self, assignments: np.ndarray, positions: np.ndarray) -> "Exemplars":
        """As many of other rows. ``Centers.assignments`` are NaN for one that was left out."""
        used, rule = np.flatnonzero(assignments[:, 0] >= 0), (self.n, self.seed)
        parts = assignments[used, 0].astype(np.int64), assignments[used, 1], positions[used]
        return self.none(*rule, 0) + Exemplars(*rule, *parts, np.empty((len(used), 0), object))

    @property
    def ranks(self) -> np.ndarray:
        return _ranks(self.clusters)

    def __add__(self, other: "Exemplars") -> "Exemplars":
        names = "clusters", "distances", "positions", "kept"
        parts = [np.concatenate([getattr(self, name), getattr(other, name)]) for name in names]
        keys = parts[1] if self.seed is None else uniform_hash(parts[2], self.seed)
        order = np.lexsort((parts[2], keys, parts[0]))
        best = order[_ranks(parts[0][order]) < self.n]
        return Exemplars(self.n, self.seed, *(part[best] for part in parts))


def kept_cells(block: Block, names: Sequence[str]) -> np.ndarray:
    cells = [block.X.cells(match_name(name, block.X.columns)) for name in names]
    return np.column_stack(cells) if names else np.empty((len(block), 0), object)


def _ranks(clusters: np.ndarray) -> np.ndarray:
    return np.arange(len(clusters)) - np.searchsorted(clusters, clusters)


@dataclass(frozen=True)
class NearestRows(Statistic[Exemplars]):
    """Of a table's raw rows, with the cells of some of its columns."""

    sees_raw_rows: ClassVar[bool] = True

    encoding: Encoding
    missing: str
    centers: Centers
    n: int
    keep: tuple[str, ...]
    seed: int | None = None
    n_rows: float = math.inf  # of the table, where that is known

    def zero(self) -> Exemplars:
        return Exemplars.none(self.n, self.seed, len(self.keep))

    def update(self, value: Exemplars, block: Block) -> Exemplars:
        X, usable, _ = self.encoding.inputs(block, self.missing)
        rows = np.arange(len(block)) if usable is None else usable
        if not len(rows):
            return value
        assignments = self.centers.assignments(X if usable is None else X[usable])
        found, order = value.among(assignments, block.position[rows]), np.argsort(block.position)
        chosen = block[order[np.searchsorted(block.position, found.positions, sorter=order)]]
        return value + replace(found, kept=kept_cells(chosen, self.keep))

    def footprint(self) -> Footprint:
        size = int(min(len(self.centers) * self.n, self.n_rows)) * (24 + 128 * len(self.keep))
        return self.centers.footprint() + Footprint(
            size, 2 * size, 2e-7, 8 * self.encoding.n_columns + 64
        )
