"""The search for the nearest centres, which skips groups of them where that pays."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.backends.cpu.search import local_rows, search_all, search_groups
from streamrff.backends.tiles import FEWEST_GROUPED, GROUPED_VALUES, PLAIN_VALUES

# Fewer rows are not worth grouping the centres for.
_FEWEST_ROWS = 1024
_GROUPING_STEPS = 4
# Groups are searched if these first rows need under this share of the products: gathering rows for
# each group costs about as much again.
_PROBE_ROWS, _WORTHWHILE = 128, 0.5


class CpuSearch:
    def __init__(self, origin: np.ndarray, stretch: np.ndarray, centers: np.ndarray) -> None:
        self._origin, self._stretch, self._local = origin, stretch, centers
        self._all = _with_halves(centers)

    def nearest(
        self, X: np.ndarray, factor: np.ndarray, rows: np.ndarray | None = None, reach: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(len(X)) if rows is None else rows

        def local(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return local_rows(X, some, factor, self._origin, self._stretch)

        grouped = len(self._local) >= FEWEST_GROUPED and len(rows) >= _FEWEST_ROWS
        if grouped:
            order, groups = self._groups
            probe = local(rows[:: len(rows) // _PROBE_ROWS].copy())
            grouped = search_groups(*probe, reach, *groups)[2] < _WORTHWHILE
        width = X.shape[1] + (math.isqrt(len(self._local)) + 64 if grouped else 0)
        step = max(768, (GROUPED_VALUES if grouped else PLAIN_VALUES) // width)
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
