"""The kernels as functions of tensors, and the size of each one's tiles."""

import contextlib
import threading
from typing import Any

import numpy as np
import torch
import triton

from streamrff.backends.gpu import kernels

# The most functions that ``project`` takes. More are better served by a matrix product.
MOST_FUNCTIONS = 4

# Tiles that compile for an H100 with no spilled register. The interpreter pays for each tile, and
# not for its size.
_TILES: dict[str, dict[str, int]] = {
    "scale_rows": {"ROWS": 32},
    "write_cos_sin": {"ROWS": 32, "WAVES": 64},
    "sum_phasors": {"ROWS": 32, "WAVES": 64, "TILES": 64},
    "project": {"ROWS": 64, "WAVES": 32},
    "nearest_two": {"ROWS": 64, "WAVES": 64},
    "nearest_two_halves": {"ROWS": 128, "WAVES": 128, "STEP": 64, "num_warps": 8},
}
_INTERPRETED_TILES = {"ROWS": 1024, "WAVES": 128, "TILES": 2, "STEP": 32}
# The interpreter patches Triton's modules while it runs.
_ONE_AT_A_TIME = threading.Lock() if kernels.INTERPRETED else contextlib.nullcontext()


def scale_rows(
    X: torch.Tensor, frame: torch.Tensor, dtype: torch.dtype, factor: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    (n, d), tiles = X.shape, _tiles("scale_rows")
    factor = X.new_ones(n, dtype=torch.float64) if factor is None else factor
    U, measures = X.new_empty((n, d), dtype=dtype), X.new_empty((n, 3), dtype=torch.float32)
    _launch(kernels.scale_rows, _grid(tiles, n), X, factor, frame, U, measures, n, d, **tiles)
    return U, measures


def write_cos_sin(
    U: torch.Tensor, turns: torch.Tensor, amplitudes: torch.Tensor, Z: torch.Tensor
) -> None:
    n, (d, m), tiles = len(U), turns.shape, _tiles("write_cos_sin")
    arguments = U, turns, amplitudes, Z, n, Z.shape[1], d, m
    _launch(kernels.write_cos_sin, _grid(tiles, n, m), *arguments, **tiles, FAST=U.is_cuda)


def sum_phasors(U: torch.Tensor, turns: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """weight @ [cos, sin], as float64. The weights are float64, of any size."""
    n, (d, m), tiles = len(U), turns.shape, _tiles("sum_phasors")
    unit, grid = weight.abs().max().clamp(min=1e-300), _grid(tiles, n, m)
    sums = weight.new_empty((grid[0], 2 * m))
    arguments = U, turns, (weight / unit).float().contiguous(), sums, n, d, m
    _launch(kernels.sum_phasors, grid, *arguments, **tiles, FAST=U.is_cuda)
    return unit * sums.sum(dim=0)


def project(U: torch.Tensor, turns: torch.Tensor, basis: torch.Tensor) -> torch.Tensor:
    """[cos, sin] @ basis, as float64."""
    n, (d, m), count, tiles = len(U), turns.shape, basis.shape[1], _tiles("project")
    scores, slots = U.new_empty((n, count)), triton.next_power_of_2(count)
    arguments = U, turns, basis.T.float().contiguous(), scores, n, d, m, count, slots
    _launch(kernels.project, _grid(tiles, n), *arguments, **tiles, FAST=U.is_cuda)
    return scores.double()


def nearest_two(
    U: torch.Tensor, centers: torch.Tensor, halves: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    n, (d, k) = len(U), centers.shape
    tiles = _tiles("nearest_two_halves" if U.dtype == torch.float16 else "nearest_two")
    labels, values = U.new_empty(n, dtype=torch.int32), U.new_empty((n, 2), dtype=torch.float32)
    arguments = U, centers, halves, labels, values, n, d, k
    _launch(kernels.nearest_two, _grid(tiles, n), *arguments, **tiles)
    return labels, values


def _tiles(kernel: str) -> dict[str, int]:
    tiles = {"STEP": 16} | _TILES[kernel]
    if kernels.INTERPRETED:
        return {name: size for name, size in _INTERPRETED_TILES.items() if name in tiles}
    return tiles


def _grid(tiles: dict[str, int], n: int, m: int | None = None) -> tuple[int, ...]:
    runs = triton.cdiv(n, tiles["ROWS"] * tiles.get("TILES", 1))
    return (runs,) if m is None else (runs, triton.cdiv(m, tiles["WAVES"]))


def _launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):  # a GPU overflows without a word
        kernel[grid](*arguments, **constants, enable_fp_fusion=True)
