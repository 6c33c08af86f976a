"""Weighted points, divided among clusters, and the moves that improve the division.

No move compares a row with more than a few dozen centres, so none costs more as k grows.
"""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamrff.backends.cpu.partition import move_rows, nearest_others
from streamrff.backends.devices import active
from streamrff.backends.protocol import Backend, Points
from streamrff.core.records import array_bytes, record
from streamrff.core.scaling import Scaling
from streamrff.core.threads import parallel_map
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.parts import Workers

# A row is compared with this many centres around its own. In few columns fewer can touch it.
_NEIGHBORS, _FEWEST_NEIGHBORS = 33, 9
_MERGE_NEIGHBORS = 4  # each centre is tried for a merge with this many of its nearest
_REACH = 0.3  # of the search for a new row's centre. The steps that follow do the rest.
# A part of a step has at least this many values of the rows, which take a millisecond or so. Steps
# of the most parts are worth sending to the workers, or to a GPU.
_PART_VALUES, _MOST_PARTS = 2**18, 32
# Beyond this ratio of the centres' squared spread to the cost, float32 mistakes their neighbours.
_FLOAT32_RATIO = 1e4
_PREPARING = threading.Lock()


@record
class WeightedPoints:
    """Rows as they were read, and the metric to cluster them in."""

    X: np.ndarray
    weight: np.ndarray
    metric: Geometry
    factor: np.ndarray

    @classmethod
    def of(
        cls, X: np.ndarray, weight: np.ndarray, metric: Geometry | None = None
    ) -> "WeightedPoints":
        X, metric = np.ascontiguousarray(X), metric or Geometry(Scaling.identity(X.shape[1]))
        return cls(X, np.require(weight, np.float64, ["C", "W"]), metric, metric.factors(X))

    def __len__(self) -> int:
        return len(self.X)

    def distinct(self) -> tuple["WeightedPoints", np.ndarray]:
        """A standard form, whatever the order and the repeats; and each row's place in it."""
        X, which = np.unique(self.X, axis=0, return_inverse=True)
        return self.of(X, np.bincount(which.ravel(), self.weight), self.metric), which.ravel()

    def labels(self, centers: Centers, workers: Workers | None) -> tuple[np.ndarray, bool]:
        """As ``Centers.search``."""
        centers.prepared()  # once, for all the threads
        parts = self.slices(len(self), 1 + len(centers) / 128)
        found = self.map(_labels, [(centers, part) for part in parts], workers)
        return np.concatenate([labels for labels, _ in found]), any(tied for _, tied in found)

    def fits(self, workers: Workers | None) -> bool:
        """A worker needs room to receive the rows, and to copy a large cluster."""
        return workers is not None and 2.5 * array_bytes(self) < workers.memory

    def map(
        self, function: Callable[..., Any], items: Sequence[Any], workers: Workers | None
    ) -> list[Any]:
        """``function(self, item)`` of each item: on spare threads, or as one wave of tasks."""
        memory = self.X.nbytes // 4
        if workers is None or len(items) < _MOST_PARTS or not self.fits(workers):
            return parallel_map(partial(function, self), items, memory=memory // len(items))
        if workers not in self._copies:
            self._copies[workers] = workers.share(replace(self))
        # What the items share, such as the centres, is sent once to each thread.
        count = min(workers.threads, len(items))
        calls = [(function, self._copies[workers], tuple(items[i::count])) for i in range(count)]
        found = workers.fetch(workers.keep(_each, calls, memory=memory))
        return [found[i % count][i // count] for i in range(len(items))]

    @property
    def prepared(self) -> Points:
        """For the active back end, which may keep a copy on its device."""
        with _PREPARING:
            if (backend := active()) not in self._copies:
                self._copies[backend] = backend.points(self.X, self.factor, self.weight)
        return self._copies[backend]

    @cached_property
    def _copies(self) -> dict[Workers | Backend, Any]:
        """The rows travel only for the first of many short calls."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    def slices(self, n_rows: int, effort: float = 1.0) -> list[slice]:
        """The parts of work on so many rows, which takes ``effort`` times a step's on each.

        They do not depend on the threads, so neither does the result.
        """
        worthwhile = int(n_rows * effort * (self.X.shape[1] + 32) / _PART_VALUES)
        count = max(1, min(worthwhile, n_rows, _MOST_PARTS))
        return [slice(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)]


class Partition:
    """Some of the points, each in one cluster. The others have the label -1."""

    def __init__(
        self, points: WeightedPoints, centers: np.ndarray, workers: Workers | None = None
    ) -> None:
        self.points, self.centers, self.workers = points, centers, workers
        self.labels, self.rows = np.full(len(points), -1), np.empty(0, np.int64)
        self.mass: np.ndarray = np.zeros(len(centers))
        self.cost = 0.0  # as the last step left it, in the metric's units
        self.cap = math.inf  # swaps cut any cluster of more mass, and make none
        self._sums = np.zeros(centers.shape)
        self._neighbors: np.ndarray | None = None
        sizes = np.abs(points.metric(points.X[:: max(1, len(points) // 256)])).max(axis=1)
        self._unit = float(np.median(sizes) or sizes.max()) or 1.0  # keeps float32 in range
        self._stretch = 1 / (points.metric.scaling.scale * self._unit)

    def __len__(self) -> int:
        return len(self.centers)

    def __copy__(self) -> "Partition":
        other = object.__new__(Partition)
        vars(other).update(vars(self), labels=self.labels.copy(), _sums=self._sums.copy())
        return other

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def between(self) -> float:
        """What the clusters save of the cost of one."""
        means = self._means()
        means -= self.mass @ means / self.mass.sum()
        return float(self.mass @ np.einsum("ij,ij->i", means, means))

    def add(self, rows: np.ndarray) -> None:
        """Give those of these rows that have no cluster to a centre near them."""
        if len(rows := np.sort(rows[self.labels[rows] < 0])):
            self.rows = np.append(self.rows, rows)
            self._move(rows, self._near(rows))

    def search_again(self) -> None:
        """Free the rows that an early cut left beyond the reach of their centre's neighbours."""
        new = self._near(self.rows)
        stranded = (self.neighbors()[self.labels[self.rows]] != new[:, None]).all(axis=1)
        self._move(self.rows[stranded], new[stranded])

    def step(self) -> float:
        """Move rows to better clusters nearby. Returns the share of the cost that this saved."""
        neighbors, origins = self.neighbors(), self.points.metric.restore(self.centers)
        # On the sphere a row turns its centre as if the cluster were this much lighter.
        (order, parts), mass = self._by_cluster(), self.mass * 2 / (1 + self._curvature())
        items = [
            (rows, starts, origins, self._stretch, neighbors[clusters], mass)
            for clusters, rows, starts in parts
        ]
        labels, costs, gains = zip(*self._map(_reassign, items), strict=True)
        new = np.concatenate(labels)
        moved = np.flatnonzero(new != self.labels[order])
        self._move(order[moved], new[moved])
        self.cost = max(sum(costs) - sum(gains), 0.0) * self._unit**2
        return sum(gains) / sum(costs) if len(moved) and sum(costs) else 0.0

    def split(self, count: int) -> int:
        """Cut up to ``count`` clusters in two, those that gain most. Returns how many."""
        beyond, gains = self._cuts()
        chosen, k = np.argsort(-gains, kind="stable")[:count], len(self)
        # Cutting the best again, next time, may gain more than cutting the rest of these.
        chosen = chosen[gains[chosen] > gains[chosen[len(chosen) // 4]] / 16]
        self.centers = np.vstack([self.centers, self.centers[chosen]])
        self._sums = np.vstack([self._sums, np.zeros_like(self._sums[chosen])])
        self._relabel(beyond, chosen, np.arange(k, len(self)))
        return len(chosen)

    def fill(self) -> None:
        """Give each empty cluster half of another, of those that gain most from a cut."""
        if len(empty := np.flatnonzero(self.mass == 0)):
            beyond, gains = self._cuts()
            chosen = np.argsort(-gains, kind="stable")[: len(empty)]
            self._relabel(beyond, chosen, empty)

    def merge(self) -> float:
        """Join the two clusters that this costs least. Returns the cost."""
        costs, pairs = self._merges()
        (kept, freed), others = pairs[0], np.arange(len(self)) != pairs[0, 1]
        self._relabel(self.rows, freed, kept)
        self.labels -= self.labels > freed
        self.centers, self.mass = self.centers[others], self.mass[others]
        self._sums = self._sums[others]
        return float(costs[0])

    def swap(self) -> float:
        """Merge close pairs of clusters, to cut others in two, wherever that lowers the cost.

        Returns the gain.
        """
        (beyond, gains), (costs, pairs) = self._cuts(), self._merges()
        gains = np.where((self.mass > self.cap) & (gains > 0), np.inf, gains)
        cuts, used = iter(np.argsort(-gains, kind="stable").tolist()), set[int]()
        moves, gain = [], 0.0
        for cost, (kept, freed) in zip(costs.tolist(), pairs.tolist(), strict=True):
            if kept in used or freed in used or self.mass[kept] + self.mass[freed] > self.cap:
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
            self._relabel(self.rows, freed, kept)
            self._relabel(beyond, cut, freed)
        return gain

    def neighbors(self) -> np.ndarray:
        """For each centre: itself, then those nearest to it. Kept until clusters come or go."""
        if self._neighbors is None:
            k, d = self.centers.shape
            count = min(k, _NEIGHBORS, max(_FEWEST_NEIGHBORS, 3 * d + 1))
            centers = (self.centers - self.centers.mean(axis=0)) / self._unit
            halves = 0.5 * np.einsum("ij,ij->i", centers, centers)
            usual = self.cost / self._unit**2 / self.mass.sum()
            if halves.max() < min(_FLOAT32_RATIO * usual, 1e30):
                centers = centers.astype(np.float32)
            items = [(centers, halves, part, count) for part in self.points.slices(k, k / 64)]
            self._neighbors = np.concatenate(self._map(_neighbors, items))
        return self._neighbors

    def _near(self, rows: np.ndarray) -> np.ndarray:
        centers = Centers(self.points.metric, self.centers)
        centers.prepared()  # once, for all the threads
        parts = self.points.slices(len(rows), 1 + math.sqrt(len(self)) / 16)
        return np.concatenate(self._map(_near, [(centers, rows[part]) for part in parts]))

    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that lie beyond their cluster's best cut, and each cut's gain."""
        origins, (order, parts) = self.points.metric.restore(self.centers), self._by_cluster()
        items = [(rows, starts, origins[own], self._stretch) for own, rows, starts in parts]
        beyond, gains = map(np.concatenate, zip(*self._map(_bisect, items), strict=True))
        return order[beyond], gains * self._unit**2 * self._curvature()

    def _merges(self) -> tuple[np.ndarray, np.ndarray]:
        """Ward's cost of merging close pairs, the cheapest first, and those pairs."""
        near, means, mass = self.neighbors()[:, 1 : 1 + _MERGE_NEIGHBORS], self._means(), self.mass
        costs = np.empty(near.shape)
        for place, other in enumerate(near.T):
            gaps, total = means - means[other], np.maximum(mass + mass[other], 1e-300)
            costs[:, place] = np.einsum("ij,ij->i", gaps, gaps) * mass * (mass[other] / total)
        costs *= np.reshape(self._curvature(), (-1, 1))
        own, rank = np.unravel_index(np.argsort(costs, axis=None, kind="stable"), costs.shape)
        return costs[own, rank], np.column_stack([near[own, rank], own])

    def _curvature(self) -> np.ndarray | float:
        """For centres on the sphere, Ward's cost is this many times that between the means."""
        if not self.points.metric.cosine:
            return 1.0
        lengths = np.linalg.norm(self.points.metric.restore(self._means()), axis=1)
        return 1 / np.maximum(lengths, 0.1)

    def _means(self) -> np.ndarray:
        """An empty cluster keeps its centre."""
        filled = self.mass > 0
        means = self._sums * (1 / np.where(filled, self.mass, 1))[:, None]
        means /= self.points.metric.scaling.scale
        means[~filled] = self.centers[~filled]
        return means

    def _relabel(self, rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
        goal = np.full(len(self), -1)
        goal[old] = new
        rows = rows[goal[self.labels[rows]] >= 0]
        self._move(rows, goal[self.labels[rows]])
        self._neighbors = None

    def _move(self, rows: np.ndarray, new: np.ndarray) -> None:
        points, origin, k = self.points, self.points.metric.scaling.center, len(self)

        def shift(rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
            """Gives the change in each cluster's mass."""
            parts = points.X, points.factor, weight, rows, origin, old, new, self._sums
            shares = points.slices(k, len(rows) / k)
            parallel_map(lambda own: move_rows(*parts, own.start, own.stop), shares, memory=1)
            return np.bincount(new, weight[rows], k) - np.bincount(old + 1, weight[rows], k + 1)[1:]

        before, weight = np.pad(self.mass, (0, k - len(self.mass))), points.weight
        self.mass = before + shift(rows, self.labels[rows], new)
        self.labels[rows] = new
        # What heavy rows leave behind in a sum is mostly their rounding, so it is summed again.
        if (drained := self.mass < 1e-4 * before).any():
            rows = np.flatnonzero(np.append(drained, False)[self.labels])
            self._sums[drained] = 0
            self.mass[drained] = shift(rows, np.full(len(rows), -1), self.labels[rows])[drained]
        self.centers = points.metric.on_sphere(self._means())

    def _by_cluster(self) -> tuple[np.ndarray, list[tuple[slice, np.ndarray, np.ndarray]]]:
        """The rows in order of cluster, and for each task its clusters, rows and their starts."""
        labels, k = self.labels[self.rows], len(self)
        rows = self.rows[np.argsort(labels.astype(np.min_scalar_type(k)), kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(labels, minlength=k)))
        cuts = np.searchsorted(starts, [part.start for part in self.points.slices(len(rows))])
        return rows, [
            (slice(a, b), rows[starts[a] : starts[b]], starts[a : b + 1] - starts[a])
            for a, b in itertools.pairwise([*cuts.tolist(), k])
        ]

    def _map(self, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        return self.points.map(function, items, self.workers)


def _each(function: Callable[..., Any], points: WeightedPoints, items: Sequence[Any]) -> list[Any]:
    return [function(points, item) for item in items]


def _labels(points: WeightedPoints, item: tuple[Centers, slice]) -> tuple[np.ndarray, bool]:
    return item[0].search(points.X[item[1]], points.factor[item[1]])


def _near(points: WeightedPoints, item: tuple[Centers, np.ndarray]) -> np.ndarray:
    return item[0].prepared().nearest(points.X, points.factor, item[1], _REACH)[0]


def _reassign(points: WeightedPoints, item: tuple[Any, ...]) -> tuple[np.ndarray, float, float]:
    return points.prepared.reassign(*item[:4], neighbors=item[4], mass=item[5])


def _bisect(points: WeightedPoints, item: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    return points.prepared.bisect(*item)


def _neighbors(_: WeightedPoints, item: tuple[Any, ...]) -> np.ndarray:
    centers, halves, part, count = item
    start, stop = part.start, part.stop
    tiles = ((a, centers[a : min(a + 256, stop)] @ centers.T) for a in range(start, stop, 256))
    return np.concatenate([nearest_others(products, halves, a, count) for a, products in tiles])
