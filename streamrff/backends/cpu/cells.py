"""Local models in cells: finding a point's cell, and each cell's normal equations and solution.

A tree's node holds up to LANES centres, as columns under which stands minus half their squared
length. A cell has LANES features. Its Gram matrix is kept by diagonals: row k is the sum of
z[j] z[(j + k) % LANES], which takes ``DIAGONALS`` rows. The sums with each target follow.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import compiled, inline, subroutine
from streamrff.backends.cpu.lanes import LANES, cos_sin, filled, load, store

DIAGONALS = LANES // 2 + 1
# Rows whose features are held at once, in the L1 cache.
_GROUP = 32
# float32 sums are good to about this share of their trace, so no penalty is smaller.
_ROUNDING = 2e-6


@compiled
def find_cells(U: np.ndarray, nodes: np.ndarray, children: np.ndarray, top: int) -> np.ndarray:
    """Go down from node ``top`` by the nearest centre. A child below 0 is the cell -1 - child."""
    cells, closeness, d = np.empty(len(U), np.int64), np.empty(LANES, np.float32), U.shape[1]
    for i in range(len(U)):
        node = top
        while node >= 0:
            sums = load(nodes, (node * (d + 1) + d) * LANES)
            for k in range(d):
                sums = sums + load(nodes, (node * (d + 1) + k) * LANES) * U[i, k]
            store(closeness, 0, sums)
            best, highest = 0, closeness[0]
            for j in range(1, LANES):
                if closeness[j] > highest:
                    best, highest = j, closeness[j]
            node = children[node, best]
        cells[i] = -1 - node
    return cells


@inline
def _features(U: np.ndarray, i: int, centers: np.ndarray, cell: int, turns: np.ndarray) -> Any:
    """A centre ends with its cell's inverse bandwidth, and ``turns`` with each feature's offset."""
    d, phase = U.shape[1], filled(0)
    for k in range(d):
        phase = phase + load(turns, k * LANES) * (U[i, k] - centers[cell, k])
    return cos_sin(phase * centers[cell, d] + load(turns, d * LANES))[0] * (2 / LANES) ** 0.5


@subroutine
def _by_cell(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of their cells, and where each cell's begin."""
    ends = np.zeros(count + 2, np.int64)
    for cell in cells:
        ends[cell + 2] += 1
    for cell in range(count):
        ends[cell + 2] += ends[cell + 1]
    order = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        order[ends[cells[i] + 1]] = i
        ends[cells[i] + 1] += 1
    return order, ends


@compiled
def add_rows(
    U: np.ndarray,
    cells: np.ndarray,
    centers: np.ndarray,
    turns: np.ndarray,
    weight: np.ndarray,
    targets: np.ndarray,
    sums: np.ndarray,
) -> None:
    order, ends = _by_cell(cells, len(sums))
    twice = np.empty((_GROUP, 2 * LANES), np.float32)
    weighted = np.empty((_GROUP, LANES), np.float32)
    for cell in range(len(sums)):
        for first in range(ends[cell], ends[cell + 1], _GROUP):
            count = min(_GROUP, ends[cell + 1] - first)
            for r in range(count):
                z = _features(U, order[first + r], centers, cell, turns)
                store(twice, 2 * r * LANES, z)
                store(twice, (2 * r + 1) * LANES, z)
                store(weighted, r * LANES, z * weight[order[first + r]])
            for k in range(sums.shape[1]):
                part, at = filled(0), (cell * sums.shape[1] + k) * LANES
                if k < DIAGONALS:
                    for r in range(count):
                        part = part + load(weighted, r * LANES) * load(twice, 2 * r * LANES + k)
                else:
                    for r in range(count):
                        target = targets[order[first + r], k - DIAGONALS]
                        part = part + load(weighted, r * LANES) * target
                store(sums, at, load(sums, at) + part)


@compiled
def add_predictions(
    U: np.ndarray,
    cells: np.ndarray,
    centers: np.ndarray,
    turns: np.ndarray,
    coef: np.ndarray,
    out: np.ndarray,
) -> None:
    z = np.empty(LANES, np.float32)
    for i in range(len(U)):
        store(z, 0, _features(U, i, centers, cells[i], turns))
        for k in range(out.shape[1]):
            out[i, k] += _dot(z, coef[cells[i], k], LANES)


@inline
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += first[j] * second[j]
    return total


@subroutine
def _factor(sums: np.ndarray, alpha: float, L: np.ndarray) -> None:
    """Cholesky's factor of one cell's Gram matrix plus the penalty."""
    alpha = max(alpha, _ROUNDING * sums[0].sum())
    for i in range(LANES):
        for j in range(i + 1):
            own = sums[i - j, j] if i - j < DIAGONALS else sums[LANES - i + j, i]
            rest = own - _dot(L[i], L[j], j)
            L[i, j] = rest / L[j, j] if j < i else np.sqrt(max(rest + alpha, alpha / 4))


@subroutine
def _whiten(L: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(LANES):
        out[i] = (vector[i] - _dot(L[i], out, i)) / L[i, i]


@compiled
def leave_out(
    U: np.ndarray,
    cells: np.ndarray,
    centers: np.ndarray,
    turns: np.ndarray,
    weight: np.ndarray,
    targets: np.ndarray,
    sums: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """Each row's predictions, had it not been in the sums with this ``weight``."""
    order, ends = _by_cell(cells, len(sums))
    L, z, white = np.empty((LANES, LANES)), np.empty(LANES, np.float32), np.empty(LANES)
    right, out = np.empty((targets.shape[1], LANES)), np.empty(targets.shape)
    for cell in range(len(sums)):
        if ends[cell] == ends[cell + 1]:
            continue
        _factor(sums[cell], alpha, L)
        for k in range(len(right)):
            _whiten(L, sums[cell, DIAGONALS + k], right[k])
        for i in order[ends[cell] : ends[cell + 1]]:
            store(z, 0, _features(U, i, centers, cell, turns))
            _whiten(L, z, white)
            own = weight[i] * _dot(white, white, LANES)
            for k in range(len(right)):
                out[i, k] = (_dot(white, right[k], LANES) - own * targets[i, k]) / max(
                    1 - own, 1e-3
                )
    return out


@compiled
def solve_cells(sums: np.ndarray, alpha: float, mix: np.ndarray) -> np.ndarray:
    """The coefficients for each row of ``mix``, which weighs the targets."""
    coef = np.zeros((len(sums), len(mix), LANES), np.float32)
    L, right, x = np.empty((LANES, LANES)), np.empty(LANES, np.float32), np.empty(LANES)
    for cell in range(len(sums)):
        _factor(sums[cell], alpha, L)
        for k in range(len(mix)):
            mixed = filled(0)
            for t in range(mix.shape[1]):
                mixed = (
                    mixed + load(sums, (cell * sums.shape[1] + DIAGONALS + t) * LANES) * mix[k, t]
                )
            store(right, 0, mixed)
            _whiten(L, right, x)
            for i in range(LANES - 1, -1, -1):
                coef[cell, k, i] = last = x[i] / L[i, i]
                for j in range(i):
                    x[j] -= last * L[i, j]
    return coef
