"""Work on rows that are grouped by cluster, in coordinates around each cluster's own centre.

Those keep float32 accurate however far apart the clusters lie. Cluster i of a call has the rows
``rows[starts[i] : starts[i + 1]]``, and ``origins`` are the centres in the units of x factor.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import compiled, subroutine
from streamrff.backends.cpu.search import local_rows
from streamrff.backends.tiles import MOST_SHARE, POWER_STEPS

_F = np.float32
_ROWS = 256  # of a tile


class CpuPoints:
    def __init__(self, *rows: Any) -> None:
        self._rows = rows

    def reassign(self, *clusters: Any, neighbors: np.ndarray, mass: np.ndarray) -> Any:
        return reassign(*self._rows, *clusters, neighbors, mass)  # type: ignore[call-arg]

    def bisect(self, *clusters: Any) -> Any:
        return bisect(*self._rows, *clusters)


@compiled
def nearest_others(products: np.ndarray, halves: np.ndarray, first: int, count: int) -> np.ndarray:
    """For the centres from ``first`` on: itself, then the nearest others, ``count`` in all."""
    found, values = np.zeros((len(products), count), np.int64), np.empty(count)
    for i in range(len(products)):
        values[:] = 1e300
        values[0], found[i, 0] = -1e300, first + i
        for c in range(len(halves)):
            value = halves[c] - products[i, c]
            if value < values[count - 1] and c != first + i:
                place = count - 1
                while values[place - 1] > value:
                    values[place], found[i, place] = values[place - 1], found[i, place - 1]
                    place -= 1
                values[place], found[i, place] = value, c
    return found


@compiled
def reassign(
    X: np.ndarray,
    factor: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    origins: np.ndarray,
    stretch: np.ndarray,
    neighbors: np.ndarray,
    mass: np.ndarray,
) -> tuple[np.ndarray, float, float]:
    """The best cluster for each row, among its own's neighbours; the cost before, and the gain.

    By Hartigan's rule, a row of weight w saves w d^2 m / (m - w) by leaving a cluster of mass m,
    and costs w d^2 m / (m + w) where it joins. Lloyd's rule lets each row hold its own centre
    close, and in many dimensions soon moves none.
    """
    labels, ones, cost, gain = np.empty(len(rows), np.int64), np.ones(len(origins)), 0.0, 0.0
    best, which, share = np.empty(_ROWS, _F), np.empty(_ROWS, np.int32), np.empty(_ROWS, _F)
    for cluster in range(len(neighbors)):
        if starts[cluster] == starts[cluster + 1]:
            continue
        near = neighbors[cluster]
        origin, own = origins[near[0]], mass[near[0]]
        others, lengths = local_rows(origins, near[1:], ones, origin, stretch)
        for a in range(starts[cluster], starts[cluster + 1], _ROWS):
            some = rows[a : min(a + _ROWS, starts[cluster + 1])]
            Z, squares = local_rows(X, some, factor, origin, stretch)
            products = np.dot(others, Z.T)
            for i in range(len(some)):
                share[i] = weight[some[i]] / own
                best[i], which[i] = squares[i] / (1 - min(share[i], MOST_SHARE)), 0
            for c in range(len(others)):
                ratio = _F(own / max(mass[near[c + 1]], 1e-30 * own))
                length, product, label = lengths[c], products[c], np.int32(c + 1)
                for i in range(len(some)):
                    joining = min(share[i] * ratio, _F(MOST_SHARE))
                    value = (squares[i] + length - _F(2) * product[i]) * (_F(1) - joining)
                    which[i] = label if value < best[i] else which[i]
                    best[i] = min(value, best[i])
            for i in range(len(some)):
                labels[a + i], w = near[which[i]], weight[some[i]]
                cost += w * squares[i]
                if which[i]:
                    gain += w * (squares[i] / (1 - min(share[i], MOST_SHARE)) - best[i])
    return labels, cost, gain


@compiled
def bisect(
    X: np.ndarray,
    factor: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    origins: np.ndarray,
    stretch: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each cluster across its longest axis: the rows beyond the cut, and each cut's gain."""
    beyond, gains = np.zeros(len(rows), np.bool_), np.zeros(len(origins))
    for cluster in range(len(origins)):
        a, some = starts[cluster], rows[starts[cluster] : starts[cluster + 1]]
        if len(some) < 2:
            continue
        Z, squares = local_rows(X, some, factor, origins[cluster], stretch)
        w = weight[some]
        heights = _heights(Z, squares, w)
        order = np.argsort(heights)
        total, moment = w.sum(), (w * heights).sum()
        mass, lower, best, cut, below = 0.0, 0.0, 0.0, 0, 0.0
        for place in range(len(some) - 1):
            i = order[place]
            mass, lower = mass + w[i], lower + w[i] * heights[i]
            if heights[order[place + 1]] > heights[i] and total - mass > 1e-12 * total:
                gain = (lower - moment * (mass / total)) ** 2 / mass / (total - mass)
                if gain > best:
                    best, cut, below = gain, place + 1, mass
        if cut:
            signs = np.empty(len(some), _F)
            for place, i in enumerate(order):
                beyond[a + i] = place >= cut
                signs[i] = w[i] / (total - below) if place >= cut else -w[i] / below
            for difference in np.dot(signs, Z):
                gains[cluster] += np.float64(difference) ** 2 * below * (1 - below / total)
    return beyond, gains


@subroutine
def _heights(Z: np.ndarray, squares: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Along the longest axis, by power iteration from the costliest row."""
    costliest, heaviest, pull = 0, weight.max(), np.empty(len(Z), _F)
    for i in range(len(Z)):
        if weight[i] * squares[i] > weight[costliest] * squares[costliest]:
            costliest = i
    axis = Z[costliest].copy()
    for step in range(POWER_STEPS + 1):
        top = _F(1e-30)
        for value in axis:
            top = max(top, abs(value))
        for j in range(len(axis)):
            axis[j] /= top
        heights = np.dot(Z, axis)
        if step < POWER_STEPS:
            for i in range(len(Z)):
                pull[i] = heights[i] * (weight[i] / heaviest) / len(Z)
            axis = np.dot(pull, Z)
    return heights


@compiled
def move_rows(
    X: np.ndarray,
    factor: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
    origin: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Move w (x factor - origin) from each row's old sum, unless that is -1, to its new one.

    Only the sums from ``low`` up to ``high`` change, so that threads can share the clusters.
    """
    for i in range(len(rows)):
        for label, w in ((new[i], weight[rows[i]]), (old[i], -weight[rows[i]])):
            if low <= label < high:
                x, f, into = X[rows[i]], factor[rows[i]], sums[label]
                for j in range(len(x)):
                    into[j] += w * (x[j] * f - origin[j])
