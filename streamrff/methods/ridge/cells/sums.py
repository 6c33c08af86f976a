"""Each cell's normal equations, summed over every row."""

from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.cells import DIAGONALS, add_rows
from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.statistic import Footprint
from streamrff.methods.ridge.cells.partition import DIMENSIONS, Coordinates, Partition
from streamrff.methods.ridge.losses import Loss


@record
class CellTotals:
    sums: tuple[np.ndarray, ...]  # for each partition: (cells, DIAGONALS + 2 targets, LANES)
    counts: tuple[np.ndarray, ...]  # and the rows in each cell

    def with_targets(self, indices: np.ndarray, count: int) -> "CellTotals":
        rows = np.r_[:DIAGONALS, DIAGONALS + indices, DIAGONALS + count + indices]
        wider = [np.zeros((len(old), DIAGONALS + 2 * count, LANES), "f4") for old in self.sums]
        for new, old in zip(wider, self.sums, strict=True):
            new[:, rows] = old
        return CellTotals(tuple(wider), self.counts)

    def __add__(self, other: "CellTotals") -> "CellTotals":
        sums, counts = map(np.add, self.sums, other.sums), map(np.add, self.counts, other.counts)
        return CellTotals(tuple(sums), tuple(counts))

    def without_small_cells(self) -> "CellTotals":
        """A cell of so few rows would show them, and is left empty."""
        kept = [counts >= FEWEST_ROWS for counts in self.counts]
        sums = (
            s if k.all() else np.where(k[:, None, None], s, 0)
            for s, k in zip(self.sums, kept, strict=True)
        )
        return CellTotals(tuple(sums), tuple(map(np.multiply, self.counts, kept)))


@record
class CellDesign:
    """Each cell fits two things for each target: the global model's residual, and its answer.

    The second lets validation trade that model's detail, which may be noise, for the cells' own.
    """

    features: PhaseMap
    coordinates: Coordinates
    partitions: tuple[Partition, ...]
    loss: Loss
    level: np.ndarray  # the constant model's scores
    unit: np.ndarray  # and the scores' spread
    mean_weight: float

    def with_targets(self, indices: np.ndarray, count: int) -> "CellDesign":
        level, unit = np.full(count, self.loss.late_score), np.ones(count)
        level[indices], unit[indices] = self.level, self.unit
        return replace(self, level=level, unit=unit)

    def problem(self, rows: Block, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' weights and targets, in units fit for float32."""
        weight, targets = self.loss.local_problem(scores, rows.y, self.level)
        weight = weight * rows.weights / self.mean_weight
        return weight.astype("f4"), (targets / np.tile(self.unit, 2)).clip(-1e15, 1e15).astype("f4")

    def zero(self) -> CellTotals:
        shape = DIAGONALS + 2 * len(self.level), LANES
        sums = tuple(np.zeros((len(one), *shape), "f4") for one in self.partitions)
        return CellTotals(sums, tuple(np.zeros(len(one), np.int64) for one in self.partitions))

    def update(self, value: CellTotals, block: Block, scores: np.ndarray) -> CellTotals:
        U, problem = self.coordinates(self.features, block.X), self.problem(block, scores)
        for partition, sums, counts in zip(self.partitions, value.sums, value.counts, strict=True):
            operands = partition.operands(U)
            add_rows(*operands, *problem, sums)
            counts[:] += np.bincount(operands[1], minlength=len(counts))
        return value

    def footprint(self) -> Footprint:
        count, n_cells = len(self.level), sum(map(len, self.partitions))
        per_row = 4 * DIMENSIONS + 8 * len(self.features.terms) + 48 * count + 32
        return Footprint(n_cells * cell_bytes(count), 2**22, 4e-7 * len(self.partitions), per_row)


def cell_bytes(n_targets: int) -> int:
    return 4 * LANES * (DIAGONALS + 2 * n_targets)
