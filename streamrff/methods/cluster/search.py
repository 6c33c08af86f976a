"""Finding each row's nearest centre, at the speed of float32 and with the answers of float64."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums, nearest_two
from streamrff.backends.cpu.search import local_rows, search_all, search_groups
from streamrff.methods.cluster.sketch_map import Geometry

# Fewer centres, or fewer rows, are not worth grouping.
_FEWEST_GROUPED, _FEWEST_ROWS = 200, 1024
_GROUPING_STEPS = 4
# Groups are searched if these first rows need under this share of the products: gathering rows for
# each group costs about as much again.
_PROBE_ROWS, _WORTHWHILE = 128, 0.5
# Values of float32 in one call. Groups want many rows each; otherwise the cache is better.
_GROUPED_VALUES, _PLAIN_VALUES = 2**22, 2**17


class CenterSearch:
    """Centres, prepared for many searches. ``points`` are in the metric's coordinates."""

    def __init__(self, metric: Geometry, points: np.ndarray) -> None:
        self.metric, self.points = metric, np.ascontiguousarray(points)
        middle = np.median(points[:: max(1, len(points) // 64)], axis=0)
        size = float(np.abs(points - middle).max()) or 1.0
        self._origin, self._stretch = metric.restore(middle), 1 / (metric.scaling.scale * size)
        # Measured from the origin as it was rounded, which the rows are too.
        self._local = (points - metric.scaling(self._origin[None])) / size
        self._all = _with_halves(self._local)

    @staticmethod
    def scratch_bytes(n_centers: int) -> int:
        """Beside copies of the centres, and of the rows in doubt."""
        return 8 * (_GROUPED_VALUES if n_centers >= _FEWEST_GROUPED else 2 * _PLAIN_VALUES)

    def labels(self, X: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether any row is as near to another centre, so that their order decides."""
        labels, doubtful = self._search(X, np.arange(len(X)), factor, 1.0)
        if not len(rows := np.flatnonzero(doubtful)):
            return labels, False
        labels[rows], first, second = nearest_two(self.metric(X[rows]), self.points)
        return labels, bool((second - first <= 1e-9 * first).any())

    def near(self, X: np.ndarray, rows: np.ndarray, factor: np.ndarray, reach: float) -> np.ndarray:
        """A centre for each of these rows: the nearest that a search of this reach meets."""
        return self._search(X, rows, factor, reach)[0]

    def _search(
        self, X: np.ndarray, rows: np.ndarray, factor: np.ndarray, reach: float
    ) -> tuple[np.ndarray, np.ndarray]:
        def local(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return local_rows(X, some, factor, self._origin, self._stretch)

        grouped = len(self.points) >= _FEWEST_GROUPED and len(rows) >= _FEWEST_ROWS
        if grouped:
            order, groups = self._groups
            probe = local(rows[:: len(rows) // _PROBE_ROWS].copy())
            grouped = search_groups(*probe, reach, *groups)[2] < _WORTHWHILE
        width = X.shape[1] + (math.isqrt(len(self.points)) + 64 if grouped else 0)
        step = max(768, (_GROUPED_VALUES if grouped else _PLAIN_VALUES) // width)
        labels, doubtful = np.empty(len(rows), np.int64), np.empty(len(rows), bool)
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            if grouped:
                found, doubtful[some], _ = search_groups(*local(rows[some]), reach, *groups)
                labels[some] = order[found]
            else:
                labels[some], doubtful[some] = search_all(*local(rows[some]), *self._all)
        return labels, doubtful

    @cached_property
    def _groups(self) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The centres' order by group, and what ``search_groups`` takes."""
        local, ones = self._local, np.ones(len(self._local))
        pivots = local[np.linspace(0, len(local) - 1, math.isqrt(len(local))).astype(int)]
        for _ in range(_GROUPING_STEPS):
            group = search_all(self._all[0], 2 * self._all[1], *_with_halves(pivots))[0]
            group = np.unique(group, return_inverse=True)[1]
            mass, sums = cluster_sums(local, ones, group, group.max() + 1)
            pivots = sums / mass[:, None]
        order = np.argsort(group, kind="stable")
        starts = np.searchsorted(group[order], np.arange(len(pivots) + 1))
        pivots = pivots.astype(np.float32)
        exact = pivots.astype(np.float64)
        products = local[order] @ exact.T
        along = products[np.arange(len(local)), group[order], None] - products
        gaps = np.array([np.linalg.norm(exact - pivot, axis=1) for pivot in exact])
        edges = np.minimum.reduceat(along, starts[:-1])
        return order, (*_with_halves(local[order]), starts, pivots, edges, gaps)


def _with_halves(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    halves = 0.5 * np.einsum("ij,ij->i", points, points)
    return points.astype(np.float32), halves.astype(np.float32)
