"""Steps of Adam, Muon and Adagrad, in place, as ``backends/cpu/optimisers.py`` defines them.

Rates are tensors, and nothing waits for the device, so that a step can be replayed as a graph.
"""

import math

import numpy as np
import torch
from torch import Tensor

from streamrff.backends.gpu.device import Device
from streamrff.backends.network import (
    BETA1,
    BETA2,
    EMBEDDING_INERTIA,
    FIRST,
    KNOTS,
    MUON,
    MUON_ROUNDS,
    PINNED,
    TableRates,
)


def _adam(gradient: Tensor, moments: Tensor) -> Tensor:
    """The direction of Adam's step. The caller corrects its bias."""
    mean, square = moments
    mean.lerp_(gradient, 1 - BETA1)
    square.mul_(BETA2).addcmul_(gradient, gradient, value=1 - BETA2).add_(1e-24)
    return mean * square.rsqrt()


def step_values(
    values: Tensor, gradient: Tensor, moments: Tensor, rate: Tensor, keep: Tensor | float
) -> None:
    values.mul_(keep).addcmul_(_adam(gradient, moments), rate)


class Curves:
    """Adam on each row of a table, each term's slopes, and each rise from a knot to the next.

    Slopes and rises are directions among a term's knots: a matrix for each term, padded to one
    size. A rise takes the slot of its knot, and the slopes those of the pinned row and of the gaps.
    """

    def __init__(self, device: Device, layout: np.ndarray, n_rows: int) -> None:
        self._device, self._terms = device, np.flatnonzero(layout[:, KNOTS])
        first, pinned, knots = layout[self._terms][:, [FIRST, PINNED, KNOTS]].T[:, :, None]
        coords = np.arange(knots.max(initial=0) + 1)
        self._rows, self._is_real = first + np.minimum(coords, knots), coords <= knots
        # Which of its term's three rates each slot has.
        self._kinds = np.where(coords == pinned, 0, np.where(coords == knots, 1, 2))
        self._is_free = self._is_real & (self._kinds == 2)
        side, is_free = (device.upload(a, np.float32) for a in (coords - pinned, self._is_free))
        is_beyond = side[:, :, None] * side[:, None] >= side[:, None] ** 2
        self._rises = is_beyond * is_free[:, :, None] * is_free[:, None]
        slots = [self._is_real & (self._kinds == kind) for kind in (0, 1)]
        self._slopes = device.upload(np.stack(slots, axis=1), np.float32)
        self._index = device.upload(self._rows.ravel(), np.int64)
        self._directions = torch.empty_like(self._rises)
        self._rates = device.empty(3 * n_rows, 1, dtype=torch.float32)  # rows, curves, decays

    def load(self, rates: TableRates) -> None:
        upload, curves, decays = self._device.upload, *np.zeros((2, len(rates.rows)))
        along = upload((rates.along[:, self._rows] * self._is_free).transpose(1, 2, 0), np.float32)
        torch.baddbmm(self._rises, along, self._slopes, out=self._directions)
        own = rates.curves[self._terms[:, None], self._kinds]
        curves[self._rows[self._is_real]] = own[self._is_real]
        decays[self._rows[self._is_free]] = rates.decay
        self._rates.copy_(upload(np.r_[rates.rows, curves, decays][:, None], np.float32))

    def step(
        self, table: Tensor, gradient: Tensor, moments: Tensor, factor: Tensor, pace: Tensor
    ) -> None:
        """``factor`` multiplies the rates, and ``pace`` the decay."""
        size, by_curve = len(table), torch.zeros_like(gradient)
        self._add(self._directions.mT, gradient, by_curve)
        step = _adam(torch.cat([gradient, by_curve]), moments).mul_(
            self._rates[: 2 * size] * factor
        )
        table.add_(step[:size]).mul_(1 - self._rates[2 * size :] * pace)
        self._add(self._directions, step[size:], table)

    def _add(self, matrices: Tensor, values: Tensor, to: Tensor) -> None:
        """Each term's matrix times its rows of ``values``. Padding adds zeros."""
        own = values.index_select(0, self._index).unflatten(0, matrices.shape[:2])
        to.index_add_(0, self._index, (matrices @ own).flatten(0, 1))


def step_matrix(values: Tensor, gradient: Tensor, mean: Tensor, rate: Tensor, keep: Tensor) -> None:
    """Muon."""
    X = torch.add(gradient, mean.mul_(BETA1).add_(gradient), alpha=BETA1)
    X = X / (torch.linalg.vector_norm(X) + 1e-20)
    for _ in range(MUON_ROUNDS):
        A = X.T @ X
        X = torch.addmm(X, X, torch.addmm(A, A, A, beta=MUON[1], alpha=MUON[2]), beta=MUON[0])
    values.mul_(keep).addcmul_(X, rate, value=math.sqrt(len(values)))


def step_embedding(
    embedding: Tensor,
    squares: Tensor,
    codes: Tensor,
    ranks: Tensor,
    gradient: Tensor,
    rate: Tensor,
    memory: Tensor,
) -> None:
    """Adagrad for each code in turn: its sum of squares runs through its rows in the batch.

    ``ranks`` has the order of the codes, and for each there, the place of its first equal.
    """
    order, starts = ranks
    codes, gradient = codes.index_select(0, order), gradient.index_select(0, order)
    own = gradient.square().mean(dim=1)
    squares[-1:].lerp_(own.mean(dim=0, keepdim=True), memory)
    unit = 1 / (squares[-1].sqrt() + 1e-20)
    own = own * unit * unit
    running = own.cumsum(dim=0, dtype=torch.float64)
    running = (running - (running - own).index_select(0, starts)).float()
    scale = rate * unit * torch.rsqrt(EMBEDDING_INERTIA + squares.index_select(0, codes) + running)
    squares.index_add_(0, codes, own)
    embedding.index_add_(0, codes, scale[:, None] * gradient)
