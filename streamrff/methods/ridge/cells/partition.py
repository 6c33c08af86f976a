"""The metric of the learnt phases, and its partitions into cells."""

import math

import numpy as np

from streamrff.backends.cpu import cells, phases
from streamrff.backends.cpu.lanes import LANES
from streamrff.core.maps.phases import PhaseMap, rounded
from streamrff.core.maps.terms import knot_coordinates
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS

# The principal components of the phases that the metric keeps, and the rows that find them.
DIMENSIONS, _METRIC_ROWS = 32, 2048
# Of the phases, this many at most shape it: those of the largest coefficients.
_MOST_PHASES = 512
# Rows that place each centre, and Lloyd's steps. Cells need only be compact, not optimal.
ROWS_PER_CENTER, _STEPS = 24, 3


@record
class Coordinates:
    """A linear function of the phases, and so itself a sum of rows of a table for each block."""

    tables: tuple[np.ndarray, ...]
    center: np.ndarray

    @classmethod
    def of(cls, features: PhaseMap, coef: np.ndarray, X: np.ndarray) -> "Coordinates":
        """Phases count by their effect on the scores. ``X`` has rows in random order."""
        count = sum(len(block.phases) for block in features.blocks)
        ends, squares = np.cumsum([len(layer.bias) for layer in features.layers]), []
        for layer, readout in zip(features.layers, np.split(coef, ends), strict=False):
            slopes = layer.direct.astype(np.float64)
            slopes[: len(layer.hidden)] += layer.hidden @ readout / 2  # a unit's usual slope
            squares.append(np.square(slopes).sum(axis=1))
        size = np.sqrt(np.concatenate(squares).reshape(count, 2, LANES).sum(axis=1)).ravel()
        chosen = np.argsort(-size, kind="stable")[:_MOST_PHASES]
        tables = [block.phases for block in features.blocks]
        coords = knot_coordinates(features.terms, X[:_METRIC_ROWS])
        weighted = np.hstack(_sums(features, tables, coords))[:, chosen] * size[chosen]
        weighted -= weighted.mean(axis=0)
        values, axes = np.linalg.eigh(weighted.T @ weighted)
        unit = np.sqrt(values.sum() / len(weighted)) or 1.0
        projection = np.zeros((count * LANES, LANES))
        projection[chosen, :DIMENSIONS] = axes[:, -DIMENSIONS:] * size[chosen, None] / unit
        parts = np.split(
            projection.reshape(count, LANES, LANES), np.cumsum([len(t) for t in tables])
        )
        own = [
            rounded((t @ p).sum(axis=0, keepdims=True)) for t, p in zip(tables, parts, strict=False)
        ]
        if not len(features.blocks[0].embedding):  # the blocks then have the same entries
            own = [np.sum(own, axis=0)]
        uncentred = cls(tuple(own), np.zeros(DIMENSIONS, np.float32))
        return cls(tuple(own), uncentred.at(features, coords).mean(axis=0))

    def __call__(self, features: PhaseMap, X: np.ndarray) -> np.ndarray:
        return self.at(features, knot_coordinates(features.terms, X))

    def at(self, features: PhaseMap, coords: np.ndarray) -> np.ndarray:
        U = np.empty((len(coords), DIMENSIONS), np.float32)
        for start in range(0, len(U), 1024):
            parts = _sums(features, self.tables, coords[start : start + 1024])
            U[start : start + 1024] = sum(part[:, :DIMENSIONS] for part in parts) - self.center
        return U


def _sums(
    features: PhaseMap, tables: "list[np.ndarray] | tuple[np.ndarray, ...]", coords: np.ndarray
) -> list[np.ndarray]:
    sums = [np.empty((len(coords), LANES * len(table)), np.float32) for table in tables]
    for block, table, out in zip(features.blocks, tables, sums, strict=False):
        phases.write_phases(
            table, phases.list_entries(coords, features.layout, block.embedding), out
        )
    return sums


@record
class Partition:
    """A tree of k-means cells, and the features that they share. See ``backends/cpu/cells.py``."""

    nodes: np.ndarray
    children: np.ndarray
    centers: np.ndarray
    turns: np.ndarray
    bandwidth: float  # of the features, in cell radii. They are those of a Matern 3/2 kernel.

    def __len__(self) -> int:
        return len(self.centers)

    def operands(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return U, cells.find_cells(U, self.nodes, self.children, 0), self.centers, self.turns


def make_partition(U: np.ndarray, job: tuple[int, float, int]) -> Partition:
    """Of about so many cells, with such a bandwidth, from such a seed."""
    (n_cells, bandwidth, seed), d = job, U.shape[1]
    rng = np.random.default_rng(seed)
    nodes: list[np.ndarray] = []
    children: list[np.ndarray] = []
    centers: list[np.ndarray] = []

    def split(rows: np.ndarray, wanted: float) -> int:
        levels = max(1, math.ceil(math.log(max(wanted, 2), LANES)))
        count = int(np.clip(round(wanted ** (1 / levels)), 1, min(LANES, len(rows))))
        means = _k_means(rows[: 4 * ROWS_PER_CENTER * count], count)
        labels = _nearest(rows, means)
        sizes, node, own = (
            np.bincount(labels, minlength=len(means)),
            len(nodes),
            np.zeros(LANES, "i4"),
        )
        nodes.append(_node(means[sizes > 0]))
        children.append(own)
        # A cell of few rows, or of one point, takes its size from its neighbours'.
        squares = np.square(rows - means[labels]).sum(axis=1)
        radii = np.sqrt(
            (np.bincount(labels, squares, len(means)) + 2 * squares.mean()) / (sizes + 2)
        )
        for slot, label in enumerate(np.flatnonzero(sizes)):
            share = wanted * sizes[label] / len(rows)
            if levels > 1 and share >= 1.5 and sizes[label] < len(rows):
                own[slot] = split(rows[labels == label], share)
            else:
                own[slot] = -1 - len(centers)
                centers.append(np.append(means[label], 1 / (bandwidth * max(radii[label], 1e-4))))
        return node

    split(U[rng.permutation(len(U))[: ROWS_PER_CENTER * n_cells + 2048]], n_cells)
    half = rng.normal(size=(d, LANES // 2)) / np.sqrt(rng.chisquare(3, LANES // 2) / 3) / math.tau
    turns = np.vstack([np.tile(half, 2), np.repeat([0.0, -0.25], LANES // 2)])
    return Partition(
        np.stack(nodes), np.stack(children), np.array(centers, "f4"), turns.astype("f4"), bandwidth
    )


def _node(means: np.ndarray) -> np.ndarray:
    node = np.zeros((means.shape[1] + 1, LANES), np.float32)
    node[-1] = -1e30  # no point is near an unused lane
    node[:, : len(means)] = np.vstack([means.T, -np.square(means).sum(axis=1) / 2])
    return node


def _nearest(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    return cells.find_cells(rows, _node(means)[None], -1 - np.arange(LANES, dtype="i4")[None], 0)


def _k_means(rows: np.ndarray, count: int) -> np.ndarray:
    means = rows[:count]
    for _ in range(_STEPS):
        members = (_nearest(rows, means) == np.arange(len(means))[:, None]).astype(np.float32)
        sizes = members.sum(axis=1)
        means = (members @ rows)[sizes > 0] / sizes[sizes > 0, None]
    shared = sizes[sizes > 0] >= FEWEST_ROWS  # the mean of fewer would show them
    return means[shared] if shared.any() else rows.mean(axis=0, keepdims=True)
