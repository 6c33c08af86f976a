"""The operations on any feature map, from tiles of its features in float64."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch

from streamrff.backends.formulas import HostMap
from streamrff.backends.gpu.device import Device, download, tile_slices
from streamrff.backends.protocol import RowFactors

Tiles = Iterator[tuple[slice, torch.Tensor]]
DeviceFactors = Callable[[slice, torch.Tensor], torch.Tensor]

# A Gram matrix is summed in bands of this many rows, which skip most of its lower triangle.
_BAND = 512


class DeviceFeatures(ABC):
    """``protocol.Features``, from ``tiles`` alone."""

    def __init__(self, device: Device, n_columns: int, n_features: int) -> None:
        self.device, self.n_columns, self.n_features = device, n_columns, n_features

    @abstractmethod
    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        """Some rows and a new tensor of their features. The caller adds ``beside`` values a row."""

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        for rows, Z in self.tiles(X, out.dtype):
            out[rows, : self.n_features] = download(Z)

    def project(self, X: np.ndarray, basis: np.ndarray) -> np.ndarray:
        out, held = np.empty((len(X), *basis.shape[1:])), self.device.upload(basis)
        for rows, Z in self.tiles(X, basis.dtype, basis[0].size):
            out[rows] = download(Z @ held)
        return out

    def pull_back(
        self, X: np.ndarray, basis: np.ndarray, factors: RowFactors
    ) -> tuple[np.ndarray, np.ndarray]:
        def on_host(rows: slice, scores: torch.Tensor) -> torch.Tensor:
            return self.device.upload(factors(rows, download(scores)))

        return self._pull_back(X, basis, on_host)

    def sum_residuals(
        self, X: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        y, w = self.device.upload(target), self.device.upload(weight)
        return self._pull_back(X, basis, lambda i, s: w[i, None] * (y[i] - s[:, : y.shape[1]]))

    def gram(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        root, y = self.device.upload(root_weight)[:, None], self.device.upload(targets)
        width = self.n_features + targets.shape[1] + 1
        gram = self.device.zeros(width, width)
        # The last band takes the targets too, so that none is narrow.
        edges = [*range(0, max(1, width - _BAND // 2), _BAND), width]
        for rows, V in self._centred(X, shift, root[:, 0], targets.shape[1]):
            V = torch.cat([V, y[rows] * root[rows], root[rows]], dim=1)
            for top, end in itertools.pairwise(edges):
                gram[top:end, top:].addmm_(V[:, top:end].T, V[:, top:])
        gram.triu_()
        return download(gram.float() if shift.dtype == np.float32 else gram)

    def gram_products(
        self, X: np.ndarray, shift: np.ndarray, root_weight: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        root, basis = self.device.upload(root_weight), self.device.upload(vectors)
        products, (sums, squares) = torch.zeros_like(basis), self.device.zeros(2, self.n_features)
        for rows, V in self._centred(X, shift, root, len(vectors)):
            products.addmm_(basis @ V.T, V)
            sums += root[rows] @ V
            squares += V.square_().sum(dim=0)
        return download(products), download(sums), float(squares.sum())

    def add_gram_columns(
        self,
        X: np.ndarray,
        shift: np.ndarray,
        root_weight: np.ndarray,
        chosen: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray],
    ) -> None:
        (columns, diagonal), picked = sums, self.device.upload(chosen, np.int64)
        products, squares = self.device.zeros(*columns.shape), self.device.zeros(self.n_features)
        for _, V in self._centred(X, shift, self.device.upload(root_weight), len(chosen)):
            products.addmm_(V[:, picked].T, V)
            squares += V.square_().sum(dim=0)
        diagonal += download(squares)
        _add_to_host(columns, products)

    def add_cross(
        self, X: np.ndarray, shift: np.ndarray, weight: np.ndarray, mean: np.ndarray, to: np.ndarray
    ) -> np.ndarray:
        inputs, center = self.device.rows(X), self.device.upload(mean)
        products, total = self.device.zeros(*to.shape), self.device.zeros(self.n_features)
        for rows, weighed in self._centred(X, shift, self.device.upload(weight)):
            products.addmm_((inputs[rows].double() - center).T, weighed)
            total += weighed.sum(dim=0)
        _add_to_host(to, products)
        return download(total)

    def leverages(
        self, X: np.ndarray, mean: np.ndarray, rotation: np.ndarray, gains: np.ndarray | None
    ) -> np.ndarray:
        turn, center = self.device.upload(rotation), self.device.upload(mean)
        if gains is None:
            turn, gains = turn.T, np.ones((len(rotation), 1))
        out, held = np.empty((len(X), gains.shape[1])), self.device.upload(gains)
        for rows, Z in self.tiles(X, np.dtype(np.float64), gains.shape[1]):
            out[rows] = download((Z.sub_(center) @ turn).square_() @ held)
        return out

    def _pull_back(
        self, X: np.ndarray, basis: np.ndarray, factors: DeviceFactors
    ) -> tuple[np.ndarray, np.ndarray]:
        held, scores = self.device.upload(basis), self.device.empty(len(X), basis.shape[1])
        total = self.device.zeros()
        for rows, Z in self.tiles(X, basis.dtype, basis.shape[1]):
            scores[rows] = Z @ held
            total = total + factors(rows, scores[rows]).T @ Z
        return download(scores), download(total)

    def _centred(
        self, X: np.ndarray, shift: np.ndarray, factor: torch.Tensor, beside: int = 0
    ) -> Tiles:
        center = self.device.upload(shift)
        for rows, Z in self.tiles(X, shift.dtype, beside):
            yield rows, Z.sub_(center).mul_(factor[rows, None])

    def _slices(self, n_rows: int, beside: int) -> Iterator[slice]:
        return tile_slices(n_rows, self.n_features + self.n_columns + beside)


class UploadedFeatures(DeviceFeatures):
    """The host writes the features, and the device makes the products."""

    def __init__(self, device: Device, features: HostMap) -> None:
        super().__init__(device, features.n_columns, features.n_features)
        self._features = features

    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        for rows in self._slices(len(X), beside):
            yield rows, self._written(X[rows], precision)

    def _written(self, X: np.ndarray, precision: np.dtype) -> torch.Tensor:
        self._features.write(X, Z := np.empty((len(X), self.n_features), precision))
        return self.device.upload(Z, precision).double()


def _add_to_host(total: np.ndarray, term: torch.Tensor) -> None:
    """A tile at a time, so that the host needs no second matrix."""
    for band in tile_slices(*total.shape):
        total[band] += download(term[band])
