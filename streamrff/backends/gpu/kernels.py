"""The fused kernels: phases, and distances to centres, never reach the device's memory.

Matrices are C-ordered. ``U`` holds scaled rows, and ``turns`` the frequencies over 2 pi as
(columns, frequencies). No kernel uses atomics, so a repeated run gives the same bits.
"""

import triton
import triton.language as tl
from triton.language.extra import libdevice

_TAU = tl.constexpr(6.283185307179586)
# Adding this and taking it away again rounds a float32 to a whole number, at the full rate.
_ROUNDER = tl.constexpr(12582912.0)
_NONE = tl.constexpr(3e38)


@triton.jit
def _tile(
    matrix: tl.tensor, rows: tl.tensor, columns: tl.tensor, height: tl.tensor, width: tl.constexpr
) -> tl.tensor:
    """With zeros beyond the matrix."""
    inside = (rows[:, None] < height) & (columns[None, :] < width)
    return tl.load(matrix + rows[:, None] * width + columns[None, :], mask=inside, other=0.0)


@triton.jit
def _product(
    left: tl.tensor,
    right: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    STEP: tl.constexpr,
) -> tl.tensor:
    """A tile of left @ right, summed in float32. "ieee" keeps TF32's ten bits away from it."""
    total = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for start in range(0, D, STEP):
        inner = start + tl.arange(0, STEP).to(tl.int64)
        first, second = _tile(left, rows, inner, n, D), _tile(right, inner, columns, D, M)
        total = tl.dot(first, second, total, input_precision="ieee")
    return total


@triton.jit
def _cos_sin(turns: tl.tensor, FAST: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The hardware's sines are within 4e-7 on one turn. The interpreter has only the plain ones."""
    angles = (turns - ((turns + _ROUNDER) - _ROUNDER)) * _TAU
    if FAST:
        cosines, sines = libdevice.fast_cosf(angles), libdevice.fast_sinf(angles)
    else:
        cosines, sines = tl.cos(angles), tl.sin(angles)
    return cosines, sines


@triton.jit(do_not_specialize=["n"])
def scale_rows(
    X: tl.tensor,
    factor: tl.tensor,
    frame: tl.tensor,
    U: tl.tensor,
    measures: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """U = (X factor - origin) stretch, centred in float64, clipped to +-limit, and then cast.

    ``frame`` is [origin, stretch, limit]. The three ``measures`` of a row are 1 if it was clipped,
    its squared length, and the squared length of what a cast below float32 took from it.
    """
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    own = tl.load(factor + rows, mask=rows < n, other=0.0)
    clipped = tl.zeros((ROWS,), tl.float32)
    squares = tl.zeros((ROWS,), tl.float32)
    lost = tl.zeros((ROWS,), tl.float32)
    for start in range(0, D, STEP):
        columns = start + tl.arange(0, STEP)
        origin = tl.load(frame + columns, mask=columns < D, other=0.0)[None, :]
        stretch = tl.load(frame + D + columns, mask=columns < D, other=0.0)[None, :]
        limit = tl.load(frame + 2 * D + columns, mask=columns < D, other=1.0)[None, :]
        exact = (_tile(X, rows, columns, n, D).to(tl.float64) * own[:, None] - origin) * stretch
        clipped = tl.maximum(clipped, tl.max((tl.abs(exact) > limit).to(tl.float32), 1))
        single = tl.minimum(tl.maximum(exact, -limit), limit).to(tl.float32)
        cast = single.to(U.dtype.element_ty)
        inside = (rows[:, None] < n) & (columns[None, :] < D)
        tl.store(U + rows[:, None] * D + columns[None, :], cast, mask=inside)
        kept = cast.to(tl.float32)
        squares += tl.sum(kept * kept, 1)
        lost += tl.sum((single - kept) * (single - kept), 1)
    tl.store(measures + 3 * rows, clipped, mask=rows < n)
    tl.store(measures + 3 * rows + 1, squares, mask=rows < n)
    tl.store(measures + 3 * rows + 2, lost, mask=rows < n)


@triton.jit(do_not_specialize=["n"])
def write_cos_sin(
    U: tl.tensor,
    turns: tl.tensor,
    amplitudes: tl.tensor,
    Z: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    ROWS: tl.constexpr,
    WAVES: tl.constexpr,
    STEP: tl.constexpr,
    FAST: tl.constexpr,
) -> None:
    """Z[:, :2M] = [a cos, a sin] of U @ turns."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    waves = tl.program_id(1) * WAVES + tl.arange(0, WAVES)
    cosines, sines = _cos_sin(_product(U, turns, rows, waves, n, D, M, STEP), FAST)
    sizes = tl.load(amplitudes + waves, mask=waves < M, other=0.0)[None, :]
    out, inside = Z + rows[:, None] * width + waves[None, :], (rows[:, None] < n) & (waves < M)
    tl.store(out, sizes * cosines.to(tl.float64), mask=inside)
    tl.store(out + M, sizes * sines.to(tl.float64), mask=inside)


@triton.jit(do_not_specialize=["n"])
def sum_phasors(
    U: tl.tensor,
    turns: tl.tensor,
    weight: tl.tensor,
    sums: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    ROWS: tl.constexpr,
    WAVES: tl.constexpr,
    STEP: tl.constexpr,
    TILES: tl.constexpr,
    FAST: tl.constexpr,
) -> None:
    """sums[p] = weight @ [cos, sin] of U @ turns, over the p-th run of TILES * ROWS rows."""
    run = tl.program_id(0).to(tl.int64)
    waves = tl.program_id(1) * WAVES + tl.arange(0, WAVES)
    real = tl.zeros((ROWS, WAVES), tl.float32)
    imag = tl.zeros((ROWS, WAVES), tl.float32)
    for tile in range(TILES):
        rows = (run * TILES + tile) * ROWS + tl.arange(0, ROWS)
        own = tl.load(weight + rows, mask=rows < n, other=0.0)[:, None]
        cosines, sines = _cos_sin(_product(U, turns, rows, waves, n, D, M, STEP), FAST)
        real += own * cosines
        imag += own * sines
    out = sums + run * 2 * M + waves
    tl.store(out, tl.sum(real.to(tl.float64), 0), mask=waves < M)
    tl.store(out + M, tl.sum(imag.to(tl.float64), 0), mask=waves < M)


@triton.jit(do_not_specialize=["n"])
def project(
    U: tl.tensor,
    turns: tl.tensor,
    basis: tl.tensor,
    scores: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    COUNT: tl.constexpr,
    SLOTS: tl.constexpr,
    ROWS: tl.constexpr,
    WAVES: tl.constexpr,
    STEP: tl.constexpr,
    FAST: tl.constexpr,
) -> None:
    """scores = [cos, sin] of U @ turns, times the COUNT rows of ``basis``. SLOTS >= COUNT."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    slots = tl.arange(0, SLOTS)[None, :]
    total = tl.zeros((ROWS, SLOTS), tl.float32)
    for start in range(0, M, WAVES):
        waves = start + tl.arange(0, WAVES)
        cosines, sines = _cos_sin(_product(U, turns, rows, waves, n, D, M, STEP), FAST)
        for slot in tl.static_range(COUNT):
            a = tl.load(basis + 2 * slot * M + waves, mask=waves < M, other=0.0)[None, :]
            b = tl.load(basis + (2 * slot + 1) * M + waves, mask=waves < M, other=0.0)[None, :]
            total += tl.where(slots == slot, tl.sum(a * cosines + b * sines, 1)[:, None], 0.0)
    inside = (rows[:, None] < n) & (slots < COUNT)
    tl.store(scores + rows[:, None] * COUNT + slots, total, mask=inside)


@triton.jit(do_not_specialize=["n"])
def nearest_two(
    U: tl.tensor,
    centers: tl.tensor,
    halves: tl.tensor,
    labels: tl.tensor,
    values: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    ROWS: tl.constexpr,
    WAVES: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Each row's two least ``values`` of |c|^2 / 2 - c.u, and the label of the first.

    ``centers`` is (D, M), and ``halves`` are |c|^2 / 2.
    """
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    best = tl.full((ROWS,), _NONE, tl.float32)
    runner_up = tl.full((ROWS,), _NONE, tl.float32)
    which = tl.zeros((ROWS,), tl.int32)
    for start in range(0, M, WAVES):
        some = start + tl.arange(0, WAVES)
        half = tl.load(halves + some, mask=some < M, other=_NONE)[None, :]
        value = half - _product(U, centers, rows, some, n, D, M, STEP)
        first, at = tl.min(value, 1, return_indices=True)
        second = tl.min(tl.where(some[None, :] == start + at[:, None], _NONE, value), 1)
        runner_up = tl.minimum(tl.minimum(runner_up, second), tl.maximum(best, first))
        which = tl.where(first < best, start + at, which)
        best = tl.minimum(best, first)
    tl.store(labels + rows, which, mask=rows < n)
    tl.store(values + 2 * rows, best, mask=rows < n)
    tl.store(values + 2 * rows + 1, runner_up, mask=rows < n)


INTERPRETED = not isinstance(nearest_two, triton.JITFunction)
