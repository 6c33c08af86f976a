"""The rows nearest to each centre."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import match_name
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers


@record
class Exemplars:
    """Up to ``n`` rows of each cluster, by cluster and then distance. Of equals, the first wins."""

    n: int
    clusters: np.ndarray
    distances: np.ndarray
    positions: np.ndarray
    kept: np.ndarray  # (row, kept column), of objects

    @classmethod
    def none(cls, n: int, n_kept: int) -> "Exemplars":
        numbers = np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint64)
        return cls(n, *numbers, np.empty((0, n_kept), object))

    @classmethod
    def among(cls, n: int, assignments: np.ndarray, positions: np.ndarray) -> "Exemplars":
        """From ``Centers.assignments``, which are NaN for a row that was left out."""
        used = np.flatnonzero(assignments[:, 0] >= 0)
        parts = assignments[used, 0].astype(np.int64), assignments[used, 1], positions[used]
        return cls.none(n, 0) + cls(n, *parts, np.empty((len(used), 0), object))

    @property
    def ranks(self) -> np.ndarray:
        return _ranks(self.clusters)

    def __add__(self, other: "Exemplars") -> "Exemplars":
        names = "clusters", "distances", "positions", "kept"
        parts = [np.concatenate([getattr(self, name), getattr(other, name)]) for name in names]
        order = np.lexsort(parts[2::-1])
        best = order[_ranks(parts[0][order]) < self.n]
        return Exemplars(self.n, *(part[best] for part in parts))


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

    def zero(self) -> Exemplars:
        return Exemplars.none(self.n, len(self.keep))

    def update(self, value: Exemplars, block: Block) -> Exemplars:
        X, usable, _ = self.encoding.inputs(block, self.missing)
        rows = np.arange(len(block)) if usable is None else usable
        if not len(rows):
            return value
        assignments = self.centers.assignments(X if usable is None else X[usable])
        found = Exemplars.among(self.n, assignments, rows.astype(np.uint64))
        chosen = block[found.positions.astype(np.intp)]
        cells = [chosen.X.cells(match_name(name, chosen.X.columns)) for name in self.keep]
        return value + replace(found, positions=chosen.position, kept=np.column_stack(cells))

    def footprint(self) -> Footprint:
        size = len(self.centers) * self.n * (24 + 128 * len(self.keep))
        return self.centers.footprint() + Footprint(
            size, 2 * size, 2e-7, 8 * self.encoding.n_columns + 64
        )
