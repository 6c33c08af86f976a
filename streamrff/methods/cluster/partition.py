"""Rows in memory, divided among many clusters, and the moves that improve the division.

No move compares a row with more than a few dozen centres, so none costs more as k grows.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.backends.cpu.partition import bisect, move_rows, nearest_others, reassign
from streamrff.core.records import array_bytes, record
from streamrff.methods.cluster.search import CenterSearch
from streamrff.methods.cluster.sketch_map import Geometry
from streamrff.methods.sample import Kept, Workers

# A row is compared with this many centres around its own. In few columns fewer can touch it.
_NEIGHBORS, _FEWEST_NEIGHBORS = 33, 9
# The pairs that are tried for a merge: each centre with this many of its nearest.
_MERGE_NEIGHBORS = 4
# A new row starts at a centre found with this reach. The steps that follow do the rest.
_REACH = 0.05
# A task has at least this many values of the rows, which take some hundredths of a second.
_TASK_VALUES, _MOST_TASKS = 2**22, 32
_TASK_ROWS = 8  # for each centre, at least
# Beyond this ratio of the centres' squared spread to the cost, float32 mistakes their neighbours.
_FLOAT32_RATIO = 1e4


@record
class Cloud:
    """Weighted rows as they were read, and the metric to cluster them in."""

    X: np.ndarray
    weight: np.ndarray
    metric: Geometry
    factor: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, weight: np.ndarray, metric: Geometry) -> "Cloud":
        return cls(X, weight, metric, metric.factors(X))

    def __len__(self) -> int:
        return len(self.X)

    def distinct(self) -> "Cloud":
        """In a standard form, so that neither order nor repeats affect a fit."""
        X, which = np.unique(self.X, axis=0, return_inverse=True)
        return Cloud.of(X, np.bincount(which.ravel(), self.weight), self.metric)

    def labels(self, centers: np.ndarray, workers: Workers | None) -> tuple[np.ndarray, bool]:
        """As ``CenterSearch.labels``."""
        search = CenterSearch(self.metric, centers)
        ends = np.linspace(
            0, len(self), self.n_tasks(len(self) * len(centers) // 512, len(centers)) + 1
        )
        items = [(search, slice(int(a), int(b))) for a, b in itertools.pairwise(ends)]
        labels, tied = zip(*self.map(_labels, items, workers), strict=True)
        return np.concatenate(labels), any(tied)

    def fits(self, workers: Workers | None) -> bool:
        """A worker needs room to receive the rows, and to copy a large cluster."""
        return workers is not None and 2.5 * array_bytes(self) < workers.memory

    def map(
        self, function: Callable[["Cloud", Any], Any], items: Sequence[Any], workers: Workers | None
    ) -> list[Any]:
        if workers is None or len(items) == 1 or not self.fits(workers):
            return [function(self, item) for item in items]
        if workers not in self._copies:
            self._copies[workers] = workers.share(replace(self))
        return workers.map(function, self._copies[workers], items, memory=self.X.nbytes // 4)

    @cached_property
    def _copies(self) -> dict[Workers, Kept]:
        """The rows travel only for the first of many short calls."""
        return {}

    def n_tasks(self, n_rows: int, n_centers: int) -> int:
        """For work on so many rows. Each task is sent all the centres."""
        worthwhile = n_rows * (self.X.shape[1] + 16) // _TASK_VALUES
        return int(np.clip(min(worthwhile, n_rows // (_TASK_ROWS * n_centers)), 1, _MOST_TASKS))


class Assignment:
    """Some of a cloud's rows, each in one cluster. Costs are in the metric's units."""

    def __init__(self, cloud: Cloud, centers: np.ndarray, workers: Workers | None) -> None:
        self.cloud, self.centers, self.workers = cloud, centers.copy(), workers
        self.rows, self.labels = np.empty(0, np.int64), np.empty(0, np.int64)
        self.mass: np.ndarray = np.zeros(len(centers))
        self._sums = np.zeros(centers.shape)
        self.cost = 0.0  # before the last step
        self._neighbors: np.ndarray | None = None
        sizes = np.abs(cloud.metric(cloud.X[:: max(1, len(cloud) // 256)])).max(axis=1)
        self._unit = float(np.median(sizes) or sizes.max()) or 1.0  # keeps float32 in range
        self._stretch = 1 / (cloud.metric.scaling.scale * self._unit)

    def __len__(self) -> int:
        return len(self.centers)

    def add(self, rows: np.ndarray, labels: np.ndarray | None = None) -> None:
        """More of the cloud's rows, by default each to a centre near it."""
        if not len(rows):
            return
        if labels is None:
            labels = self._near(rows := np.sort(rows))
        start, self.rows = len(self.rows), np.append(self.rows, rows)
        self.labels = np.append(self.labels, np.full(len(rows), -1))
        self._move(np.arange(start, len(self.rows)), labels)

    def search_again(self) -> None:
        """Free the rows that an early cut left beyond the reach of their centre's neighbours."""
        new = self._near(self.rows)
        stranded = np.flatnonzero((self.neighbors()[self.labels] != new[:, None]).all(axis=1))
        self._move(stranded, new[stranded])

    def step(self) -> float:
        """Move rows to better clusters nearby. Returns the share of the cost that this saved."""
        if len(self) == 1:
            return 0.0
        neighbors, origins = self.neighbors(), self.cloud.metric.restore(self.centers)
        order, parts = self._by_cluster()
        items = [
            (rows, starts, origins, self._stretch, neighbors[clusters], self.mass)
            for clusters, rows, starts in parts
        ]
        labels, costs, gains = zip(*self._map(_reassign, items), strict=True)
        new = np.empty_like(self.labels)
        new[order] = np.concatenate(labels)
        moved = np.flatnonzero(new != self.labels)
        self._move(moved, new[moved])
        self.cost = sum(costs) * self._unit**2
        return sum(gains) / sum(costs) if len(moved) and sum(costs) else 0.0

    def split(self, count: int) -> int:
        """Cut up to ``count`` clusters in two, those that gain most. Returns how many."""
        beyond, gains = self._cuts()
        chosen = np.argsort(-gains, kind="stable")[:count]
        # Cutting the best again, next time, may gain more than cutting the rest of these.
        chosen = chosen[gains[chosen] > gains[chosen[len(chosen) // 4]] / 16]
        k = len(self)
        self.centers = np.vstack([self.centers, self.centers[chosen]])
        self._sums = np.vstack([self._sums, np.zeros_like(self._sums[chosen])])
        self._relabel(beyond, chosen, np.arange(k, len(self)))
        return len(chosen)

    def swap(self) -> float:
        """Merge close pairs of clusters, to cut others in two, wherever that lowers the cost.

        Returns the gain.
        """
        if len(self) < 2:
            return 0.0
        beyond, gains = self._cuts()
        costs, pairs = self._merges(gains.max())
        cuts, used = iter(np.argsort(-gains, kind="stable").tolist()), set[int]()
        moves, gain = [], 0.0
        for cost, (kept, freed) in zip(costs.tolist(), pairs.tolist(), strict=True):
            if kept in used or freed in used:
                continue
            used |= {kept, freed}
            cut = next((cluster for cluster in cuts if cluster not in used), None)
            if cut is None or gains[cut] <= cost:
                break
            used.add(cut)
            moves.append((kept, freed, cut))
            gain += gains[cut] - cost
        if moves:
            kept, freed, cut = np.array(moves).T
            self._relabel(np.ones_like(beyond), freed, kept)
            self._relabel(beyond, cut, freed)
        return gain

    def neighbors(self) -> np.ndarray:
        """For each centre: itself, then those nearest to it. Kept until clusters come or go."""
        if self._neighbors is None:
            k, d = self.centers.shape
            count = min(k, _NEIGHBORS, max(_FEWEST_NEIGHBORS, 3 * d + 1))
            points = (self.centers - self.centers.mean(axis=0)) / self._unit
            halves = 0.5 * np.einsum("ij,ij->i", points, points)
            usual = self.cost / self._unit**2 / self.mass.sum()
            if halves.max() < min(_FLOAT32_RATIO * usual, 1e30):
                points = points.astype(np.float32)
            ends = np.linspace(0, k, self.cloud.n_tasks(k * k // 256, k) + 1).astype(int)
            items = [(points, halves, a, b, count) for a, b in itertools.pairwise(ends) if b > a]
            self._neighbors = np.concatenate(self._map(_neighbors, items))
        return self._neighbors

    def _near(self, rows: np.ndarray) -> np.ndarray:
        search = CenterSearch(self.cloud.metric, self.centers)
        parts = np.array_split(rows, self.cloud.n_tasks(len(rows), len(self)))
        return np.concatenate(self._map(_near, [(search, part) for part in parts]))

    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row lies beyond its cluster's best cut, and each cut's gain."""
        origins, (order, parts) = self.cloud.metric.restore(self.centers), self._by_cluster()
        items = [(rows, starts, origins[own], self._stretch) for own, rows, starts in parts]
        sides, gains = zip(*self._map(_bisect, items), strict=True)
        beyond = np.empty(len(order), bool)
        beyond[order] = np.concatenate(sides)
        return beyond, np.concatenate(gains) * self._unit**2 * self._curvature()

    def _merges(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        """Ward's cost of merging close pairs, the cheapest first, and those pairs."""
        near = self.neighbors()[:, 1 : 1 + _MERGE_NEIGHBORS]
        means, mass, curvature = self._means(), self.mass, self._curvature()
        costs = np.empty(near.shape)
        for place, other in enumerate(near.T):
            gaps, total = means - means[other], np.maximum(mass + mass[other], 1e-300)
            costs[:, place] = np.einsum("ij,ij->i", gaps, gaps) * mass * (mass[other] / total)
        costs *= np.reshape(curvature, (-1, 1))
        cheap = costs < most
        order = np.argsort(costs[cheap], kind="stable")
        return costs[cheap][order], np.column_stack([near[cheap], np.nonzero(cheap)[0]])[order]

    def _curvature(self) -> np.ndarray | float:
        """For centres on the sphere, Ward's cost is this many times that between the means."""
        if not self.cloud.metric.cosine:
            return 1.0
        lengths = np.linalg.norm(self.cloud.metric.restore(self._means()), axis=1)
        return 1 / np.maximum(lengths, 0.1)

    def _means(self) -> np.ndarray:
        """An empty cluster keeps its centre."""
        filled = self.mass > 0
        means = self._sums * (1 / np.where(filled, self.mass, 1))[:, None]
        means /= self.cloud.metric.scaling.scale
        means[~filled] = self.centers[~filled]
        return means

    def _relabel(self, marked: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
        goal = np.full(len(self), -1)
        goal[old] = new
        moved = np.flatnonzero(marked & (goal[self.labels] >= 0))
        self._move(moved, goal[self.labels[moved]])
        self._neighbors = None

    def _move(self, which: np.ndarray, new: np.ndarray) -> None:
        cloud, metric, before = self.cloud, self.cloud.metric, self.mass
        parts = cloud.X, cloud.factor, cloud.weight
        move_rows(
            *parts, self.rows[which], metric.scaling.center, self.labels[which], new, self._sums
        )
        self.labels[which] = new
        self.mass = np.bincount(self.labels, cloud.weight[self.rows], len(self))
        # What heavy rows leave behind in a sum is mostly their rounding, so it is summed again.
        if len(drained := np.flatnonzero(self.mass[: len(before)] < 1e-4 * before)):
            left = np.flatnonzero(np.isin(self.labels, drained))
            self._sums[drained], nowhere = 0, np.full(len(left), -1)
            move_rows(
                *parts,
                self.rows[left],
                metric.scaling.center,
                nowhere,
                self.labels[left],
                self._sums,
            )
        self.centers = metric.on_sphere(self._means())

    def _by_cluster(self) -> tuple[np.ndarray, list[tuple[slice, np.ndarray, np.ndarray]]]:
        """The rows' order by cluster, and for each task its clusters, rows and their starts."""
        order = np.argsort(self.labels.astype(np.min_scalar_type(len(self))), kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self.labels, minlength=len(self))))
        shares = np.linspace(0, len(order), self.cloud.n_tasks(len(order), len(self)) + 1)[1:-1]
        ends, rows = np.unique([0, *np.searchsorted(starts, shares), len(self)]), self.rows[order]
        return order, [
            (slice(a, b), rows[starts[a] : starts[b]], starts[a : b + 1] - starts[a])
            for a, b in itertools.pairwise(ends)
        ]

    def _map(self, function: Callable[[Cloud, Any], Any], items: Sequence[Any]) -> list[Any]:
        return self.cloud.map(function, items, self.workers)


def _labels(cloud: Cloud, item: tuple[CenterSearch, slice]) -> tuple[np.ndarray, bool]:
    return item[0].labels(cloud.X[item[1]], cloud.factor[item[1]])


def _near(cloud: Cloud, item: tuple[CenterSearch, np.ndarray]) -> np.ndarray:
    return item[0].near(cloud.X, item[1], cloud.factor, _REACH)


def _reassign(cloud: Cloud, item: tuple[Any, ...]) -> tuple[np.ndarray, float, float]:
    return reassign(cloud.X, cloud.factor, cloud.weight, *item)


def _bisect(cloud: Cloud, item: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    return bisect(cloud.X, cloud.factor, cloud.weight, *item)


def _neighbors(_: Cloud, item: tuple[Any, ...]) -> np.ndarray:
    points, halves, start, stop, count = item
    return np.concatenate(
        [
            nearest_others(points[a : min(a + 256, stop)] @ points.T, halves, a, count)
            for a in range(start, stop, 256)
        ]
    )
