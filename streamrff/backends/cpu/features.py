"""The operations on any feature map, a tile of rows at a time, used while it is in cache."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends import tiles
from streamrff.backends.cpu.centring import centre_and_square
from streamrff.backends.cpu.gram import add_gram, shift_and_weigh
from streamrff.backends.cpu.triangular import multiply_rows
from streamrff.backends.formulas import HostMap
from streamrff.backends.protocol import RowFactors

# Features of this many bytes at a time stay in the L2 cache until they are used.
_TILE_BYTES = 2**20
# BLAS works on this many vectors at once: 52 of them take a tenth less time than 51.
_VECTORS = 4


class TiledFeatures(ABC):
    """``protocol.Features``, from ``write`` alone."""

    def __init__(self, n_columns: int, n_features: int) -> None:
        self.n_columns, self.n_features = n_columns, n_features

    @abstractmethod
    def write(self, X: np.ndarray, out: np.ndarray) -> None: ...

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        least = 32 if max(self.n_columns, basis[0].size) <= 64 else 256  # for an efficient gemm
        step = max(least, _TILE_BYTES // (self.n_features * basis.itemsize))
        out = np.empty((len(X), *basis.shape[1:]))
        for rows, Z in self._tiles(X, step, basis.dtype):
            out[rows] = Z @ basis
        return out

    def pull_back(
        self, X: np.ndarray, basis: np.ndarray, factors: RowFactors
    ) -> tuple[np.ndarray, np.ndarray]:
        step = max(128, 2 * _TILE_BYTES // (self.n_features * basis.itemsize))
        scores, total = np.empty((len(X), basis.shape[1])), np.zeros(())
        for rows, Z in self._tiles(X, step, basis.dtype):
            scores[rows] = Z @ basis
            own = factors(rows, scores[rows])
            unit = np.maximum(np.abs(own).max(axis=0), 1e-300)  # keeps it in float32's range
            total = total + unit[:, None] * ((own / unit).T.astype(Z.dtype) @ Z)
        return scores, total

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count = target.shape[1]
        return self.pull_back(X, basis, lambda i, s: weight[i, None] * (target[i] - s[:, :count]))

    def gram(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        extra, root_weight = targets.shape[1] + 1, root_weight.astype(shift.dtype)
        shift = np.pad(shift, (0, extra))
        gram = np.zeros((len(shift), len(shift)), shift.dtype)
        for rows, tile in self._tiles(X, tiles.gram_rows(self.n_columns), shift.dtype, extra):
            tile[:, self.n_features : -1], tile[:, -1] = targets[rows], 1
            shift_and_weigh(tile, shift, root_weight[rows])
            add_gram(tile, gram)
        return gram

    def gram_products(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        (count, size), dtype = vectors.shape, shift.dtype
        width = _VECTORS * (count // _VECTORS + 1)
        root_weight, basis = root_weight.astype(dtype), np.zeros((size, width), dtype)
        basis[:, :count] = vectors.T
        (sums, term), squares = np.zeros((2, width, size), dtype), 0.0
        for rows, tile in self._tiles(X, tiles.PRODUCT_ROWS, dtype):
            squares += centre_and_square(tile, shift, root_weight[rows])
            scores = tile @ basis
            scores[:, -1] = root_weight[rows]  # so that the last sum is of the features themselves
            sums += np.matmul(scores.T, tile, out=term)
        return sums[:count], sums[-1].astype(np.float64), squares

    def add_gram_columns(
        self,
        X: np.ndarray,
        shift: np.ndarray,
        root_weight: np.ndarray,
        chosen: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray],
    ) -> None:
        (columns, diagonal), root_weight = sums, root_weight.astype(shift.dtype)
        for rows, Z in self._tiles(X, tiles.GEMM_ROWS, shift.dtype):
            shift_and_weigh(Z, shift, root_weight[rows])
            diagonal += np.einsum("ij,ij->j", Z, Z)
            for start in range(0, len(chosen), tiles.GEMM_ROWS):
                band = slice(start, start + tiles.GEMM_ROWS)
                columns[band] += Z[:, chosen[band]].T @ Z

    def add_cross(
        self, X: np.ndarray, shift: np.ndarray, weight: np.ndarray, mean: np.ndarray, to: np.ndarray
    ) -> np.ndarray:
        total = np.zeros(self.n_features)
        for rows, Z in self._tiles(X, tiles.cross_rows(self.n_columns), shift.dtype):
            Z -= shift
            total += weight[rows] @ Z
            for start in range(0, self.n_columns, tiles.PANEL):
                panel = slice(start, start + tiles.PANEL)
                deviation = (X[rows, panel] - mean[panel]) * weight[rows, None]
                unit = np.abs(deviation).max(axis=0)  # keeps any units within float32's range
                unit[unit == 0] = 1.0
                deviation /= unit
                to[panel] += (deviation.astype(Z.dtype).T @ Z) * unit[:, None]
        return total

    def leverages(
        self, X: np.ndarray, mean: np.ndarray, rotation: np.ndarray, gains: np.ndarray | None
    ) -> np.ndarray:
        out = np.empty((len(X), 1 if gains is None else gains.shape[1]))
        for rows, Z in self._tiles(X, tiles.GEMM_ROWS, np.float64):
            Z -= mean
            if gains is None:
                multiply_rows(Z, rotation)
                out[rows, 0] = np.einsum("ij,ij->i", Z, Z)
            else:
                out[rows] = np.square(Z @ rotation) @ gains
        return out

    def _tiles(
        self, X: np.ndarray, step: int, dtype: DTypeLike, extra: int = 0
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows and their features, in one buffer with ``extra`` columns to spare."""
        buffer = np.empty((min(step, len(X)), self.n_features + extra), dtype)
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            self.write(part := X[rows], tile := buffer[: len(part)])
            yield rows, tile


class WrittenFeatures(TiledFeatures):
    def __init__(self, features: HostMap) -> None:
        super().__init__(features.n_columns, features.n_features)
        self._features = features

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        self._features.write(X, out)
