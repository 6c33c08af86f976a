"""The residuals of a Fourier model and their sums with its features, in one visit to each tile."""

import numpy as np

from streamrff.core.tiles.compile import compiled
from streamrff.core.tiles.fourier import tile_rows
from streamrff.core.tiles.trig import cos_sin

# The model, and three more functions that ride along.
FUNCTIONS = 4
# Up to this many columns, a plain loop gives the phases faster than BLAS, which first packs them.
_NARROW = 12


@compiled
def _phases(
    u: np.ndarray, v: np.ndarray, turns: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    """u @ turns and v @ turns, four columns at a time."""
    for k in range(0, len(u), 4):
        u0, u1, u2, u3 = u[k], u[k + 1], u[k + 2], u[k + 3]
        v0, v1, v2, v3 = v[k], v[k + 1], v[k + 2], v[k + 3]
        t0, t1, t2, t3 = turns[k], turns[k + 1], turns[k + 2], turns[k + 3]
        if k == 0:
            for j in range(len(first)):
                a, b, c, d = t0[j], t1[j], t2[j], t3[j]
                first[j] = u0 * a + u1 * b + u2 * c + u3 * d
                second[j] = v0 * a + v1 * b + v2 * c + v3 * d
        else:
            for j in range(len(first)):
                a, b, c, d = t0[j], t1[j], t2[j], t3[j]
                first[j] += u0 * a + u1 * b + u2 * c + u3 * d
                second[j] += v0 * a + v1 * b + v2 * c + v3 * d


@compiled
def _evaluate(
    first: np.ndarray, second: np.ndarray, basis: np.ndarray, Z: np.ndarray, out: np.ndarray
) -> None:
    """Two rows of phases at a time, so that each load of ``basis`` serves both."""
    a0, a1, a2, a3 = basis[0], basis[1], basis[2], basis[3]
    b0, b1, b2, b3 = basis[4], basis[5], basis[6], basis[7]
    cos0, sin0, cos1, sin1 = Z[0], Z[1], Z[2], Z[3]
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = out.dtype.type(0)
    for j in range(len(first)):
        c, s = cos_sin(first[j])
        d, t = cos_sin(second[j])
        cos0[j], sin0[j], cos1[j], sin1[j] = c, s, d, t
        p0 += c * a0[j] + s * b0[j]
        p1 += c * a1[j] + s * b1[j]
        p2 += c * a2[j] + s * b2[j]
        p3 += c * a3[j] + s * b3[j]
        q0 += d * a0[j] + t * b0[j]
        q1 += d * a1[j] + t * b1[j]
        q2 += d * a2[j] + t * b2[j]
        q3 += d * a3[j] + t * b3[j]
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = p0, p1, p2, p3
    out[1, 0], out[1, 1], out[1, 2], out[1, 3] = q0, q1, q2, q3


@compiled
def _add_two(total: np.ndarray, first: np.ndarray, second: np.ndarray, by: np.ndarray) -> None:
    u, v = by[0], by[1]
    for j in range(len(total)):
        total[j] += u * first[j] + v * second[j]


@compiled
def sum_residuals(
    U: np.ndarray, turns: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For z = [cos, sin] of U @ turns: the scores z @ B, and the sum of w (target - score 0) z.

    ``basis`` holds B's columns as rows: ``FUNCTIONS`` for the cosines, then as many for the sines.
    """
    (n, d), m, step = U.shape, turns.shape[1], tile_rows(turns)
    narrow = d <= _NARROW
    if narrow:
        U, turns = _padded(U, n, -(-d // 4) * 4), _padded(turns, -(-d // 4) * 4, m)
    phases, Z = np.empty((step, m), U.dtype), np.empty((4, m), U.dtype)
    scores, pull = np.empty((n + 1, FUNCTIONS), U.dtype), np.empty(2, U.dtype)
    tile, total = np.empty((2, m), U.dtype), np.zeros((2, m))
    for start in range(0, n, step):
        stop = min(start + step, n)
        if not narrow:
            np.dot(U[start:stop], turns, phases[: stop - start])
        tile[:] = 0
        for row in range(start, stop, 2):
            other = min(row + 1, stop - 1)
            if narrow:
                _phases(U[row], U[other], turns, phases[0], phases[1])
            i, k = (0, 1) if narrow else (row - start, other - start)
            _evaluate(phases[i], phases[k], basis, Z, scores[row : row + 2])
            pull[0] = weight[row] * (target[row] - scores[row, 0])
            pull[1] = weight[other] * (target[other] - scores[other, 0]) * (other - row)
            _add_two(tile[0], Z[0], Z[2], pull)
            _add_two(tile[1], Z[1], Z[3], pull)
        total += tile
    return scores[:-1], total.ravel()


@compiled
def _padded(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
    if matrix.shape == (rows, columns):
        return matrix
    out = np.zeros((rows, columns), matrix.dtype)
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out
