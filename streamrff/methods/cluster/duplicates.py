"""For each row, the first earlier one within a distance of it, among more rows than memory holds.

The rows are dealt into cells on disk. A row also visits each cell whose border is within its reach.
Of two rows on either side of a border, one is within half their distance of it, so that reach would
miss nothing. In many columns, only a small part of their distance lies across any one border, and
where it would be costly the reach is a multiple of that part.
"""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.core.threads import parallel_map
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.geometry import unit_rows
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.partition import WeightedPoints

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # later rows, earlier rows, squared distances
Rows = tuple[np.ndarray, np.ndarray]  # their numbers, ascending, and their values

_FEWEST_ROWS = 4096  # fewer are all compared
_MOST_CELLS = 4096
_CHEAP_VISITS, _MOST_VISITS = 0.5, 12  # for each row: with the former, the search is exact
_SAMPLED_PER_CELL, _LARGEST_CELL = 32, 4.0  # the latter over the mean
_REACH = 1.25  # deviations: of pairs at the full distance across a border, 1 in 200 is then missed
_PART_VALUES = 2**22  # of the rows that a thread deals at once, with their visits
_LATER, _EARLIER, _TASK_ROWS = 128, 2048, 4096  # rows of one product, and later rows of a task
_FLOAT32_RATIO = 100.0  # beyond this spread of the rows over the distance, it needs float64


def first_duplicates(
    parts: Iterable[Rows], n_rows: int, centers: Centers, radius: float, folder: str
) -> Pairs:
    """``parts`` are in order, and are read twice. ``folder`` is for scratch files."""
    if not any(len(numbers) for numbers, _ in parts):
        return _joined([])
    cells = _choose_cells(parts, n_rows, centers, radius)
    step = max(1, int(_PART_VALUES / (1 + cells.n_visits) / (centers.points.shape[1] + 4)))
    pieces = ((n[a : a + step], X[a : a + step]) for n, X in parts for a in range(0, len(n), step))
    counts = np.zeros(2 * len(cells.points), np.int64)  # each cell's own rows, then its visitors
    while some := list(itertools.islice(pieces, 8)):
        dealt = parallel_map(cells.deal, some, memory=32 * _PART_VALUES)
        shares = np.array_split(np.arange(len(counts)), 16)
        parallel_map(partial(_append, folder, dealt), shares, memory=1)
        counts += sum(np.diff(starts) for _, starts in dealt)
    # Two visitors are compared in the cell of one of them.
    pairs = [(a, b) for a in range(len(counts)) for b in (a, a ^ 1) if not a & b & 1 and counts[b]]
    tasks = [(a, b, start) for a, b in pairs for start in range(0, counts[a], _TASK_ROWS)]
    found = parallel_map(
        partial(cells.search, folder), tasks, memory=8 * cells.dtype.itemsize * _TASK_ROWS
    )
    later, earlier, squares = _joined(found)
    order = np.lexsort((earlier, later))
    first = order[np.unique(later[order], return_index=True)[1]]
    return later[first], earlier[first], squares[first]


@dataclass(frozen=True)
class _Cells:
    """A row in a cell's file is z = [u, 1, -|u|^2 / 2], with u measured from the cell's centre."""

    centers: Centers
    unit: float  # of all the lengths here
    radius: float
    reach: float
    real: type
    n_visits: float = 0.0  # for each row

    @cached_property
    def points(self) -> np.ndarray:
        return (self.centers.points / self.unit).astype(self.real)

    @cached_property
    def gaps(self) -> np.ndarray:
        return cdist(self.points, self.points).astype(self.real)

    @cached_property
    def dtype(self) -> np.dtype:
        return np.dtype([("number", np.int64), ("z", self.real, self.points.shape[1] + 2)])

    @property
    def rounding(self) -> float:
        """Of a product, over the squares of its factors' lengths."""
        return float(np.finfo(self.real).eps) * (4 + math.sqrt(self.points.shape[1]))

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        U = self.centers.metric(X) / self.unit
        return U.clip(-1e15, 1e15, out=U).astype(self.real)

    def places(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and their files: twice their own cell, and one more than twice those they visit."""
        halves, rows = np.einsum("ij,ij->i", self.points, self.points) / 2, np.arange(len(U))
        found = []
        for some in np.array_split(rows, 1 + len(U) * len(halves) // 2**19):
            values = U[some] @ self.points.T
            own = np.subtract(halves, values, out=values).argmin(axis=1)
            sizes = np.einsum("ij,ij->i", U[some], U[some]) + 2 * halves[own]
            least = values[np.arange(len(some)), own] + self.rounding * sizes
            values -= self.gaps[own] * self.real(self.reach)
            near, cell = np.divmod(np.flatnonzero(values <= least[:, None]), len(halves))
            found.append((some[near], 2 * cell + (cell != own[near])))
        return np.concatenate([a for a, _ in found]), np.concatenate([b for _, b in found])

    def deal(self, part: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The entries of these rows, by file; and where each file's start."""
        rows, files = self.places(U := self.coordinates(part[1]))
        order = np.argsort(files.astype(np.int16), kind="stable")
        rows, files, entries = rows[order], files[order], np.empty(len(rows), self.dtype)
        entries["number"], z = part[0][rows], entries["z"]
        u = np.subtract(U[rows], self.points[files // 2], out=z[:, :-2])
        z[:, -2], z[:, -1] = 1, np.einsum("ij,ij->i", u, u) * (self.rounding - 0.5)
        return entries, np.searchsorted(files, np.arange(2 * len(self.points) + 1))

    def search(self, folder: str, task: tuple[int, int, int]) -> Pairs:
        """Some rows of one file against another's. A row leaves the search at its first match."""
        size, found = self.dtype.itemsize, []
        later = np.fromfile(f"{folder}/{task[0]}", self.dtype, _TASK_ROWS, offset=task[2] * size)
        numbers, Z, waiting = later["number"], later["z"], np.arange(len(later))
        Z[:, -2], Z[:, -1] = Z[:, -1] + self.radius**2 / 2, 1  # products of matches are then >= 0
        for offset in range(0, os.path.getsize(path := f"{folder}/{task[1]}"), size * _EARLIER):
            earlier = np.fromfile(path, self.dtype, _EARLIER, offset=offset)
            if not len(waiting := waiting[numbers[waiting] > earlier["number"][0]]):
                break
            matched = []
            for rows in np.array_split(waiting, -(-len(waiting) // _LATER)):
                before = earlier[: np.searchsorted(earlier["number"], numbers[rows[-1]])]
                hits, others, squares = self._first_matches(numbers[rows], Z[rows], before)
                found.append((numbers[rows[hits]], before["number"][others], squares))
                matched.append(rows[hits])
            waiting = np.setdiff1d(waiting, np.concatenate(matched), assume_unique=True)
        return _joined(found)

    def _first_matches(self, numbers: np.ndarray, Z: np.ndarray, earlier: np.ndarray) -> Pairs:
        """The product lets through all that rounding leaves in doubt. Differences then decide."""
        products, found = Z @ earlier["z"].T, []
        late = np.searchsorted(earlier["number"], numbers[0])
        np.copyto(products[:, late:], -1, where=earlier["number"][late:] >= numbers[:, None])
        rows = np.flatnonzero(products.max(axis=1) >= 0)
        while len(rows):
            others = (products[rows] >= 0).argmax(axis=1)
            squares = np.square(Z[rows, :-2] - earlier["z"][others, :-2], dtype=float).sum(axis=1)
            near = squares <= self.radius**2
            found.append((rows[near], others[near], squares[near] * self.unit**2))
            products[rows, others] = -1
            rows = rows[~near][products[rows[~near]].max(axis=1) >= 0]
        return _joined(found)


def _choose_cells(parts: Iterable[Rows], n_rows: int, centers: Centers, radius: float) -> _Cells:
    """The model's clusters, cut up if they are few; and fewer, if rows would visit too many."""
    k = 1 if n_rows < _FEWEST_ROWS else min(max(len(centers), math.isqrt(n_rows)), _MOST_CELLS)
    k = len(centers) if len(centers) < k < 2 * len(centers) else k
    rng, share = np.random.default_rng(0), max(_FEWEST_ROWS, _SAMPLED_PER_CELL * k) / n_rows
    X = np.vstack([X[rng.permutation(len(X))[: math.ceil(share * len(X))]] for _, X in parts])
    points, metric, start = (
        WeightedPoints.of(X, np.ones(len(X)), centers.metric),
        centers.metric,
        centers.points,
    )
    U = metric(X := X[rng.permutation(len(X))[:_FEWEST_ROWS]])
    spread = float(np.quantile(np.linalg.norm(U, axis=1), 0.9)) or 1.0
    real = np.float32 if radius * _FLOAT32_RATIO > spread else np.float64
    radius = radius / spread + 4 * float(np.finfo(real).eps)  # for copies at another length
    while k > 1:
        if k != len(start):
            start = kmeans(
                points, k, rng, start=start[:k], rough=True, balance=_LARGEST_CELL
            ).centers.points
        centers = Centers(metric, np.unique(start, axis=0))
        likely = min(0.5, _REACH * _share_across(U, centers.points))
        for share, most in ((0.5, _CHEAP_VISITS), (likely, _MOST_VISITS)):
            cells = _Cells(centers, spread, radius, share * radius, real)
            n_visits = len(cells.places(cells.coordinates(X))[0]) / len(X) - 1
            if n_visits <= min(most, len(centers) / 4):
                return replace(cells, n_visits=n_visits)
        k //= 4
    return _Cells(Centers(metric, np.median(U, axis=0)[None]), spread, radius, radius, real)


def _share_across(U: np.ndarray, points: np.ndarray) -> float:
    """The deviation of a step of length one, across the border between a row's two nearest cells.

    The step is taken to be like those between rows, or from rows to their centres: the worse.
    """
    if len(points) < 2:
        return 1.0
    own, other = np.argpartition((points**2).sum(axis=1) - 2 * U @ points.T, 1)[:, :2].T
    across = unit_rows(points[own] - points[other])
    steps = (
        np.roll(unit_rows(step), 2, axis=0) for step in (U - points[own], U - np.roll(U, 1, axis=0))
    )
    return max(float(np.sqrt(np.mean((step * across).sum(axis=1) ** 2))) for step in steps)


def _append(folder: str, dealt: Sequence[tuple[np.ndarray, np.ndarray]], files: np.ndarray) -> None:
    for file in files.tolist():
        if pieces := [e[s[file] : s[file + 1]] for e, s in dealt if s[file + 1] > s[file]]:
            with open(f"{folder}/{file}", "ab") as stream:
                stream.writelines(piece.view(np.uint8).data for piece in pieces)


def _joined(parts: Iterable[Pairs]) -> Pairs:
    none = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    later, earlier, squares = map(np.concatenate, zip(none, *parts, strict=True))
    return later, earlier, squares
