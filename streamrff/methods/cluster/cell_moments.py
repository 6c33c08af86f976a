"""Moments of the rows in each of about a hundred cells, for what a sketch's frequencies miss.

Those of wide rows span only some directions, and those of a table in mixed units are too coarse
for its narrow columns. The cells' moments are of every column, and add as the phasors do.
"""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.nearest import cluster_sums, nearest_two
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Mixture, stand_in


@record
class CellMap:
    """A row is in the cell of the anchor that is nearest to ``place(U)``."""

    basis: np.ndarray | None  # for wide rows, the sketch's
    scale: np.ndarray
    anchors: np.ndarray
    radii: np.ndarray  # the mean squared distance of the pilot's rows to each

    def place(self, U: np.ndarray) -> np.ndarray:
        return (U if self.basis is None else U @ self.basis) / self.scale

    def labels(self, places: np.ndarray) -> np.ndarray:
        return nearest_two(np.ascontiguousarray(places), self.anchors)[0]


@record
class CellMoments:
    counts: np.ndarray
    mass: np.ndarray
    sums: np.ndarray
    squares: np.ndarray  # of each column; or in few columns, of each pair

    @classmethod
    def zero(cls, n_cells: int, d: int) -> "CellMoments":
        squares = np.zeros((n_cells, d, d) if d <= MOST_FULL_COLUMNS else (n_cells, d))
        return cls(np.zeros(n_cells, np.int64), np.zeros(n_cells), np.zeros((n_cells, d)), squares)

    @classmethod
    def of(
        cls, U: np.ndarray, weight: np.ndarray, labels: np.ndarray, n_cells: int
    ) -> "CellMoments":
        counts, d = np.bincount(labels, minlength=n_cells), U.shape[1]
        U, weight = np.ascontiguousarray(U), np.require(weight, np.float64, ["C", "W"])
        mass, sums = cluster_sums(U, weight, labels, n_cells)
        if d > MOST_FULL_COLUMNS:
            return cls(counts, mass, sums, cluster_sums(U**2, weight, labels, n_cells)[1])
        order = np.argsort(labels.astype(np.int16), kind="stable")
        V = U.take(order, axis=0) * np.sqrt(weight[order])[:, None]
        cells = (V[a:b] for a, b in itertools.pairwise([0, *np.cumsum(counts).tolist()]))
        return cls(counts, mass, sums, np.array([own.T.dot(own) for own in cells]))

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.counts, self.mass, self.sums, self.squares

    def __add__(self, other: "CellMoments") -> "CellMoments":
        return CellMoments(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __sub__(self, other: "CellMoments") -> "CellMoments":
        return CellMoments(*(a - b for a, b in zip(self.parts, other.parts, strict=True)))

    def times(self, factor: float) -> "CellMoments":
        return CellMoments(self.counts, *(factor * part for part in self.parts[1:]))

    def pooled(self, cells: CellMap | None) -> "CellMoments":
        """With each cell of a few rows added to the nearest full one, or else to the fullest."""
        assert cells is not None
        full = np.flatnonzero((self.counts >= FEWEST_ROWS) & (self.mass > 0))
        full = full if len(full) else np.array([self.counts.argmax()])
        heirs = full[cdist(cells.anchors, cells.anchors[full]).argmin(axis=1)]
        heirs[full] = full
        pooled = CellMoments.zero(*self.sums.shape)
        for total, part in zip(pooled.parts, self.parts, strict=True):
            np.add.at(total, heirs, part)
        return pooled

    def gaussians(self) -> Mixture:
        """One for each cell that has rows."""
        mass, sums, squares = (part[self.counts > 0] for part in self.parts[1:])
        weights, means = mass / mass.sum(), sums / mass[:, None]
        if squares.ndim == 2:
            variances = np.maximum(squares / mass[:, None] - means**2, 0)
            return Mixture("diag", weights, means, np.sqrt(variances))
        covariances = squares / mass[:, None, None] - means[:, :, None] * means[:, None]
        # Columns in mixed units would lose the narrow ones' digits.
        size = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), 0))[:, :, None]
        unit = np.where(size > 0, size, 1)
        values, axes = np.linalg.eigh(covariances / unit / unit.transpose(0, 2, 1))
        return Mixture("full", weights, means, size * axes * np.sqrt(values.clip(0))[:, None])


def cell_points(
    gaussians: Mixture, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` weighted points, with the exact moments of each cell."""
    if gaussians.shape == "full":
        return stand_in(gaussians, count, rng)
    # Pairs of opposite signs keep each variance, in far fewer points than there are columns.
    pairs = np.ceil(count * gaussians.weights / 2).astype(int)
    cells = np.repeat(np.arange(len(gaussians)), pairs)
    steps = gaussians.roots[cells] * rng.choice([-1.0, 1.0], (len(cells), gaussians.means.shape[1]))
    points = np.vstack([gaussians.means[cells] + steps, gaussians.means[cells] - steps])
    return points, np.tile((gaussians.weights / (2 * pairs))[cells], 2)
