"""The residuals of a Fourier model and their sums with its features, in one visit to each row."""

import numpy as np

from streamrff.backends.cpu.compile import compiled, inline
from streamrff.backends.cpu.lanes import (
    LANES,
    aligned,
    by_panel,
    cos_sin,
    filled,
    load,
    store,
    total,
    two_phases,
)

# The models, and other functions that ride along.
FUNCTIONS = 4
# Rows whose features stay in the L1 cache, and rows that are summed in float32.
_GROUP, _TILE_ROWS = 4, 256


def sum_residuals(
    U: np.ndarray, turns: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For z = [cos, sin] of U @ turns: the scores z @ basis; and for each column of ``target``, the
    sum of w (target - its score) z. It works in float32, and ``basis`` has ``FUNCTIONS`` columns.
    """
    m, panels = turns.shape[1], -(-turns.shape[1] // LANES)
    extra = -len(U) % _GROUP
    U, target = (np.pad(part, ((0, extra), (0, 0))) for part in (U, np.ascontiguousarray(target)))
    rows = U, target, np.pad(weight, (0, extra))
    sizes = (panels, _GROUP, 2), (_GROUP, FUNCTIONS), (target.shape[1], panels, 2)
    scratch = tuple(aligned(np.zeros((*size, LANES))) for size in sizes)
    operands = by_panel(turns), by_panel(basis.T.reshape(2 * FUNCTIONS, m))
    scores, sums = _sweep(rows, *operands, scratch)
    sums = sums.transpose(0, 2, 1, 3).reshape(len(sums), 2, -1)
    return scores[: len(weight)], sums[..., :m].reshape(len(sums), -1)


@compiled
def _sweep(
    rows: tuple[np.ndarray, ...],
    turns: np.ndarray,
    basis: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, np.ndarray]:
    (U, target, weight), (Z, parts, tile) = rows, scratch
    scores, sums = np.empty((len(U), FUNCTIONS), np.float32), np.zeros(tile.shape)
    residual, flat, added = np.empty(_GROUP, np.float32), tile.reshape(-1), sums.reshape(-1)
    for start in range(0, len(U), _GROUP):
        for slot in range(_GROUP * FUNCTIONS):
            store(parts, slot * LANES, filled(0))
        for panel in range(len(turns)):
            for r in range(0, _GROUP, 2):
                _two_rows(U, start, r, panel, turns, basis, Z, parts)
        for r in range(_GROUP):
            for f in range(FUNCTIONS):
                scores[start + r, f] = total(load(parts, (r * FUNCTIONS + f) * LANES))
        for k in range(target.shape[1]):
            for r in range(_GROUP):
                residual[r] = weight[start + r] * (target[start + r, k] - scores[start + r, k])
            for panel in range(len(turns)):
                for half in range(2):
                    at = (2 * (k * len(turns) + panel) + half) * LANES
                    own = load(tile, at)
                    for r in range(_GROUP):
                        own = own + load(Z, (2 * (panel * _GROUP + r) + half) * LANES) * residual[r]
                    store(tile, at, own)
        if (start + _GROUP) % _TILE_ROWS == 0:
            for j in range(len(flat)):
                added[j] += flat[j]
                flat[j] = 0
    return scores, sums + tile


@inline
def _two_rows(
    U: np.ndarray,
    start: int,
    r: int,
    panel: int,
    turns: np.ndarray,
    basis: np.ndarray,
    Z: np.ndarray,
    parts: np.ndarray,
) -> None:
    """Their features, and their scores lane by lane. Each load of the basis serves both."""
    first, second = two_phases(turns, panel, U, start + r, start + r + 1)
    at, (cos0, sin0) = 2 * (panel * _GROUP + r) * LANES, cos_sin(first)
    store(Z, at, cos0)
    store(Z, at + LANES, sin0)
    cos1, sin1 = cos_sin(second)
    store(Z, at + 2 * LANES, cos1)
    store(Z, at + 3 * LANES, sin1)
    for f in range(FUNCTIONS):
        own, at = 2 * (panel * FUNCTIONS + f) * LANES, (r * FUNCTIONS + f) * LANES
        a, b, other = load(basis, own), load(basis, own + LANES), at + FUNCTIONS * LANES
        store(parts, at, load(parts, at) + cos0 * a + sin0 * b)
        store(parts, other, load(parts, other) + cos1 * a + sin1 * b)
