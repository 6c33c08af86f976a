"""The nearest of many centres, in float32, with a mark on each row that float32 cannot decide.

Rows stay as they were read. A row's coordinates are (x factor - origin) stretch, taken in float64
and then cast, where ``factor`` is 1, or for the cosine metric 1 / |x|.
"""

import numpy as np

from streamrff.backends.cpu.compile import compiled, compiled_exactly, inline, subroutine

_F = np.float32
_ROWS, _CENTERS = 768, 512  # of a tile: at half these sizes, packing them costs 7% more
# Coordinates are clipped here, so that no sum of their products overflows float32.
LARGEST = 1e15
_NONE = _F(3e38)


@compiled_exactly
def inverse_lengths(X: np.ndarray) -> np.ndarray:
    """1 / |x|, or 0 for a row of zeros."""
    factor = _sums_of_squares(X)
    for i in range(len(X)):
        if 1e-280 < factor[i] < 1e280:
            factor[i] = 1 / np.sqrt(factor[i])
            continue
        top, total = 0.0, 0.0
        for x in X[i]:
            top = max(top, abs(x))
        for x in X[i]:
            total += (x / top) ** 2
        factor[i] = 1 / top / np.sqrt(total) if top > 1e-300 else 0.0
    return factor


@compiled
def _sums_of_squares(X: np.ndarray) -> np.ndarray:
    squares = np.empty(len(X))
    for i in range(len(X)):
        total = 0.0
        for j in range(X.shape[1]):
            total += np.float64(X[i, j]) ** 2
        squares[i] = total
    return squares


@compiled
def local_rows(
    X: np.ndarray, rows: np.ndarray, factor: np.ndarray, origin: np.ndarray, stretch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of these rows, and their squared lengths."""
    Z, squares = np.empty((len(rows), X.shape[1]), _F), np.empty(len(rows), _F)
    for i in range(len(rows)):
        x, z, f = X[rows[i]], Z[i], factor[rows[i]]
        for j in range(len(z)):
            z[j] = min(max(_F((x[j] * f - origin[j]) * stretch[j]), _F(-LARGEST)), _F(LARGEST))
        total = _F(0)
        for j in range(len(z)):
            total += z[j] * z[j]
        squares[i] = total
    return Z, squares


@inline
def _rounding(n_columns: int) -> float:
    """Of a float32 product, over its factors' lengths: many times the usual error."""
    return 6e-8 * (4 + np.sqrt(n_columns))


@inline
def _doubt(square: float, best: float, rounding: float) -> float:
    """The error in |c|^2 / 2 - c.x of any centre that is about as near as the best."""
    return 4 * rounding * (square + abs(square + 2 * best)) + 1e-30


@subroutine
def _scan(
    Z: np.ndarray,
    centers: np.ndarray,
    halves: np.ndarray,
    ends: tuple[int, int],
    best: np.ndarray,
    runner_up: np.ndarray,
    which: np.ndarray,
) -> None:
    """Lower each row's two least values of |c|^2 / 2 - c.x, over a range of the centres."""
    n_tiles = -(-(ends[1] - ends[0]) // _CENTERS)
    for tile in range(n_tiles):
        start = ends[0] + (ends[1] - ends[0]) * tile // n_tiles
        stop = ends[0] + (ends[1] - ends[0]) * (tile + 1) // n_tiles
        products = np.dot(centers[start:stop], Z.T)
        for c in range(stop - start):
            half, product, label = halves[start + c], products[c], np.int32(start + c)
            for i in range(len(Z)):
                value, old = half - product[i], best[i]
                runner_up[i] = min(runner_up[i], max(value, old))
                which[i] = label if value < old else which[i]
                best[i] = min(value, old)


@subroutine
def _doubtful(squares: np.ndarray, best: np.ndarray, runner_up: np.ndarray, d: int) -> np.ndarray:
    doubtful, rounding = np.empty(len(best), np.bool_), _rounding(d)
    for i in range(len(best)):
        close = np.float64(runner_up[i]) - best[i] < _doubt(squares[i], best[i], rounding)
        doubtful[i] = close or squares[i] > LARGEST**2 / 2
    return doubtful


@compiled
def search_all(
    Z: np.ndarray, squares: np.ndarray, centers: np.ndarray, halves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest centre, and whether that is in doubt. ``halves`` are |c|^2 / 2."""
    n = len(Z)
    best, runner_up, which = np.full(n, _NONE), np.full(n, _NONE), np.zeros(n, np.int32)
    for a in range(0, n, _ROWS):
        b = a + _ROWS
        _scan(Z[a:b], centers, halves, (0, len(centers)), best[a:b], runner_up[a:b], which[a:b])
    return which, _doubtful(squares, best, runner_up, Z.shape[1])


@compiled
def search_groups(
    Z: np.ndarray,
    squares: np.ndarray,
    reach: float,
    centers: np.ndarray,
    halves: np.ndarray,
    starts: np.ndarray,
    pivots: np.ndarray,
    edges: np.ndarray,
    gaps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same, skipping groups of centres. Also gives the share of the products that it took.

    Group h is centers[starts[h] : starts[h + 1]], around the pivot p_h. With e = p_h - p_g,
    ``gaps[h, g]`` is |e| and ``edges[h, g]`` the least e.c in group h. So no centre of h is nearer
    to x than (edges - e.x) / |e|. With a ``reach`` under 1 more is skipped than that proves.
    """
    (n, d), n_groups = Z.shape, len(pivots)
    lengths = np.sqrt((pivots * pivots).sum(axis=1))
    products, rounding = np.dot(pivots, Z.T), _rounding(d)
    home, at_home = np.zeros(n, np.int32), np.full(n, _NONE)
    for h in range(n_groups):
        half, label = _F(0.5) * lengths[h] ** 2, np.int32(h)
        for i in range(n):
            value = half - products[h, i]
            home[i] = label if value < at_home[i] else home[i]
            at_home[i] = min(value, at_home[i])
    slack, radius = np.empty(n), np.empty(n)
    for i in range(n):
        slack[i] = 2 * rounding * np.sqrt(squares[i])
        at_home[i] = products[home[i], i] - slack[i] * lengths[home[i]]

    best, runner_up, which = np.full(n, _NONE), np.full(n, _NONE), np.zeros(n, np.int32)
    chosen, tile, work = np.empty(n + 1, np.int64), np.empty((_ROWS, d), _F), n * n_groups
    first, second, labels = np.empty(_ROWS, _F), np.empty(_ROWS, _F), np.empty(_ROWS, np.int32)
    for turn in range(2 * n_groups):  # every row's own group, and then the others
        h, count = turn % n_groups, 0
        for i in range(n):
            g, chosen[count] = home[i], i
            if turn < n_groups:
                count += g == h
            else:
                ahead = edges[h, g] - products[h, i] + at_home[i] - slack[i] * lengths[h]
                count += (g != h) & (ahead <= gaps[h, g] * radius[i])
        work += count * (starts[h + 1] - starts[h])
        for a in range(0, count, _ROWS):
            rows = chosen[a : min(a + _ROWS, count)]
            for t, i in enumerate(rows):
                first[t], second[t], labels[t] = best[i], runner_up[i], which[i]
                for j in range(d):
                    tile[t, j] = Z[i, j]
            ends = starts[h], starts[h + 1]
            _scan(tile[: len(rows)], centers, halves, ends, first, second, labels)
            for t, i in enumerate(rows):
                best[i], runner_up[i], which[i] = first[t], second[t], labels[t]
                room = 4 * _doubt(squares[i], first[t], rounding)
                radius[i] = reach * np.sqrt(abs(squares[i] + 2.0 * first[t]) + room)
    return which, _doubtful(squares, best, runner_up, d), work / (n * len(centers))


@compiled
def add_rows(
    X: np.ndarray,
    factor: np.ndarray,
    origin: np.ndarray,
    stretch: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    weight: np.ndarray,
    limits: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """See ``Backend.add_rows``."""
    distances, u = np.empty(len(X)), np.empty(X.shape[1])
    for i in range(len(X)):
        x, f, center, total = X[i], factor[i], centers[labels[i]], 0.0
        for j in range(len(u)):
            u[j] = (x[j] * f - origin[j]) * stretch[j]
        for j in range(len(u)):
            total += (u[j] - center[j]) ** 2
        distances[i] = total
        if len(weight):
            w, into = weight[i], (sums[1] if total > limits[labels[i]] else sums[0])[labels[i]]
            for j in range(len(u)):
                into[j] += w * u[j]
    return distances
