"""A member's scores and its training steps, as ``backends/cpu/network.py`` defines them.

A batch's coords become a dense matrix of weights on the table's rows, so that the phases and
their gradients are plain products. A step is some hundred small kernels, whose launches would
take longer than they do; so it reads and writes only fixed buffers, and is replayed as a graph.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from streamrff.backends.gpu.device import Device, download, tile_slices
from streamrff.backends.gpu.optimisers import (
    Curves,
    step_embedding,
    step_matrix,
    step_values,
)
from streamrff.backends.network import (
    BETA1,
    BETA2,
    CODES,
    EFFECT_STEPS,
    EMBEDDING_RATE,
    FIRST,
    HIDDEN_STEPS,
    HUBER,
    LOGISTIC,
    PANEL,
    PINNED,
    RANK,
    SOFTNESS,
    TWEEDIE,
    Batches,
    Gradient,
    Moments,
    Parameters,
    Rates,
)

# A standardised count's score is held below this, which keeps its gradient in range.
_MOST_LOG = 14.0


def scores(
    device: Device, network: Parameters, layout: np.ndarray, coords: np.ndarray
) -> np.ndarray:
    own, found = _Network(device, network, layout), []
    own.load(network)
    for rows in tile_slices(len(coords), len(network.effects) + 4 * own.phases.shape[1]):
        found.append(download(own.forward(device.upload(coords[rows], np.float32))[-1]))
    return np.concatenate(found)


def descend(
    device: Device,
    network: Parameters,
    moments: Moments,
    rates: Rates,
    layout: np.ndarray,
    batches: Batches,
    loss: Gradient,
    origin: np.ndarray,
) -> None:
    kind = [part.shape for part in network], layout.tobytes(), batches.Y.shape[1:], loss.code
    trainer = device.reused(kind, lambda: _Trainer(device, network, layout, batches, loss))
    trainer.load([*network, *moments])
    trainer.numbers.copy_(device.upload(loss.numbers, np.float32))
    trainer.run(rates, batches, origin)
    trainer.save([*network, *moments])


class _Network:
    """The parameters, with all the panels of a row side by side."""

    def __init__(self, device: Device, network: Parameters, layout: np.ndarray) -> None:
        self.device, self.views = device, list[Tensor]()
        (panels, n_rows, _), (outputs, units) = network.phases.shape, network.readout.shape
        self.phases = self.buffer((panels, n_rows, PANEL), 1, 0, 2).flatten(1)
        self.effects = self.buffer((n_rows, PANEL), 0, 1)
        self.direct = self.buffer((panels, outputs, 2 * PANEL), 1, 0, 2).flatten(1)
        self.hidden = self.buffer((len(network.hidden) * 2 * PANEL, units), 0, 1)
        self.bias, self.readout = self.buffer((units,), 0), self.buffer((outputs, units), 0, 1)
        self.embedding = self.buffer(network.embedding.shape, 0, 1)
        # Embedded terms come last, in the layout and in the table.
        self.n_plain = int((layout[:, CODES] < 0).sum())
        self.shared = n_rows - RANK * (len(layout) - self.n_plain)
        self.first, self.pinned = (
            device.upload(layout[: self.n_plain, column], np.int64) for column in (FIRST, PINNED)
        )
        self.codes = device.upload(layout[self.n_plain :, CODES], np.int64)

    def buffer(self, shape: Sequence[int], *order: int) -> Tensor:
        """For the host's next array, of that shape, with its axes in this order."""
        tensor = self.device.empty(*(shape[axis] for axis in order), dtype=torch.float32)
        self.views.append(tensor.permute(*np.argsort(order).tolist()))
        return tensor

    def load(self, arrays: Sequence[np.ndarray]) -> None:
        for view, array in zip(self.views, arrays, strict=True):
            view.copy_(self.device.upload(array, np.float32).view(view.shape))

    def save(self, arrays: Sequence[np.ndarray]) -> None:
        whole = download(torch.cat([view.flatten() for view in self.views]))
        parts = np.split(whole, np.cumsum([array.size for array in arrays])[:-1])
        for array, part in zip(arrays, parts, strict=True):
            array[...] = part.reshape(array.shape)

    def forward(self, coords: Tensor) -> tuple[Tensor, ...]:
        """The weights on the table's rows, the features, the units, their slopes and the scores."""
        low = coords[:, : self.n_plain].long()
        part = coords[:, : self.n_plain] - low
        basis = coords.new_zeros(len(coords), len(self.phases))
        for knot, weight in ((low, 1 - part), (low + (part > 0), part)):
            basis.scatter_add_(1, self.first + knot, weight * (knot != self.pinned))
        if len(self.codes):
            embedded = self.embedding.index_select(0, self.codes_of(coords).flatten())
            basis[:, self.shared :] = embedded.view(len(coords), -1)
        turns = (basis @ self.phases).unflatten(1, (-1, 1, PANEL))
        angles = (turns - turns.round()).mul_(math.tau)
        Z = torch.cat([angles.cos(), angles.sin()], dim=2).flatten(1)
        x = torch.addmm(self.bias, Z[:, : len(self.hidden)], self.hidden)
        sign = x * torch.rsqrt(x * x + SOFTNESS)
        units, slopes = x * (sign + 1) / 2, (sign * (2 - sign * sign) + 1) / 2
        out = basis @ self.effects[:, : len(self.readout)]
        return basis, Z, units, slopes, out.addmm_(Z, self.direct.T).addmm_(units, self.readout.T)

    def codes_of(self, coords: Tensor) -> Tensor:
        """The embeddings that each row takes, in turn."""
        return (coords[..., self.n_plain :].long() + self.codes).flatten(-2)


class _Trainer(_Network):
    def __init__(
        self,
        device: Device,
        network: Parameters,
        layout: np.ndarray,
        batches: Batches,
        loss: Gradient,
    ) -> None:
        super().__init__(device, network, layout)
        (panels, n_rows, _), (outputs, units) = network.phases.shape, network.readout.shape
        # Adam's means come first, and then its squares.
        self.moments = Moments(
            *(
                self.buffer((panels, 2 * n_rows, 2, PANEL), 2, 1, 0, 3).flatten(2),
                self.buffer((2 * n_rows, 2, PANEL), 1, 0, 2),
                self.buffer((n_rows, PANEL), 0, 1),
                self.buffer((panels, outputs, 2, 2, PANEL), 3, 1, 0, 2, 4).flatten(2),
                self.buffer(self.hidden.shape, 0, 1),
                self.buffer(self.hidden.shape, 0, 1),
                self.buffer((units // PANEL, 2, PANEL), 1, 0, 2).flatten(1),
                self.buffer((outputs, units // PANEL, 2, PANEL), 2, 0, 1, 3).flatten(2),
                self.buffer((len(self.embedding) + 1,), 0),
            )
        )
        self.curves, self.loss = [Curves(device, layout, n_rows) for _ in range(2)], loss.code
        self.numbers = device.empty(3, outputs, dtype=torch.float32)
        count = batches.Y.shape[1]
        self.rows = device.empty(count, len(layout) + outputs + 1, dtype=torch.float32)
        self.ranks = device.empty(2, count * len(self.codes), dtype=torch.int64)
        self.scalars = device.empty(_N_SCALARS, dtype=torch.float32)
        self.origin = device.empty(outputs, dtype=torch.float32)
        self.graphs: dict[Any, Any] = {}

    def run(self, rates: Rates, batches: Batches, origin: np.ndarray) -> None:
        upload, taken = self.device.upload, batches.before + 1 + np.arange(len(batches.paces))
        parts = batches.coords, batches.Y, batches.weight[..., None]
        rows = torch.cat([upload(part, np.float32) for part in parts], dim=2)
        scalars = upload(_scalars(rates, batches.paces, taken), np.float32)
        self.origin.copy_(upload(origin, np.float32))
        for curves, own in zip(self.curves, (rates.phases, rates.effects), strict=True):
            curves.load(own)
        # For each step: the order of its codes, and where each one's run of equals starts there.
        codes, order = self.codes_of(rows[..., : batches.coords.shape[2]]).sort(stable=True)
        ranks = torch.stack([order, torch.searchsorted(codes, codes)], dim=1)
        for step, count in enumerate(taken.tolist()):
            self.rows.copy_(rows[step])
            self.scalars.copy_(scalars[step])
            self.ranks.copy_(ranks[step])
            kind = count % HIDDEN_STEPS == 0, count % EFFECT_STEPS == 0
            self.device.replay(self.graphs, self._step, *kind)

    def _step(self, moves_hidden: bool, moves_effects: bool) -> None:
        moments: Any = self.moments
        outputs, deep = len(self.readout), len(self.hidden)
        coords, Y, weight = self.rows.split([self.rows.shape[1] - outputs - 1, outputs, 1], dim=1)
        basis, Z, units, slopes, out = self.forward(coords)
        residual = weight * _residuals(out + self.origin, Y, self.loss, self.numbers)
        by_unit = (residual @ self.readout).mul_(slopes)
        by_feature = residual @ self.direct
        by_feature[:, :deep] += by_unit @ self.hidden.T
        pairs, by_pair = (each.unflatten(1, (-1, 2, PANEL)) for each in (Z, by_feature))
        by_phase = (by_pair[:, :, 1] * pairs[:, :, 0] - by_pair[:, :, 0] * pairs[:, :, 1]).flatten(
            1
        )
        moments.hidden_sums.addmm_(Z[:, :deep].T, by_unit)
        moments.effect_sums[:, :outputs] += basis.T @ residual

        readout, bias, direct, keep, factor, pace, hidden, kept, rate, memory = self.scalars
        if len(self.codes):
            by_code = by_phase @ self.phases[self.shared :].T
            by_code.addmm_(residual, self.effects[self.shared :, :outputs].T)
            codes, gradient = self.codes_of(coords).flatten(), by_code.view(-1, RANK)
            state = self.embedding, moments.embedding
            step_embedding(*state, codes, self.ranks, gradient, rate, memory)
        step_values(self.readout, residual.T @ units, moments.readout, readout, keep)
        step_values(self.bias, by_unit.sum(dim=0), moments.bias, bias, 1.0)
        step_values(self.direct, residual.T @ Z, moments.direct, direct, keep)
        self.curves[0].step(self.phases, basis.T @ by_phase, moments.phases, factor, pace)
        if moves_hidden:
            step_matrix(self.hidden, moments.hidden_sums, moments.hidden, hidden, kept)
            moments.hidden_sums.zero_()
        if moves_effects:
            self.curves[1].step(self.effects, moments.effect_sums, moments.effects, factor, pace)
            moments.effect_sums.zero_()


_N_SCALARS = 10


def _scalars(rates: Rates, paces: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """A row for each step, in the order that ``_Trainer._step`` reads them."""
    factor, both = paces * np.sqrt(1 - BETA2**taken) / (1 - BETA1**taken), HIDDEN_STEPS * paces
    columns = [
        *(rate * factor for rate in (rates.readout, rates.bias, rates.direct)),
        *(1 - rates.readout_decay * paces, factor, paces),
        *(rates.hidden * both, 1 - rates.hidden_decay * both),
        *(EMBEDDING_RATE * paces, np.maximum(0.02, 1 / taken)),
    ]
    return np.column_stack(columns)


def _residuals(out: Tensor, Y: Tensor, loss: int, numbers: Tensor) -> Tensor:
    """Minus half the deviance's gradient."""
    a, b, c = numbers
    if loss == LOGISTIC:
        return (Y + 1) / 2 - out.softmax(dim=1)
    if loss == TWEEDIE:
        scores = out.clamp(-_MOST_LOG, _MOST_LOG)
        return (a * scores).exp() * (Y - scores.exp())
    return c * ((Y - out).clamp(-a, a) + b) if loss == HUBER else Y - out
