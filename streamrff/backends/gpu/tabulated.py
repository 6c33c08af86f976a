"""Learnt features, whose phases are weighted sums of a table's rows."""

import math

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from streamrff.backends.formulas import Lookup, TabulatedMap
from streamrff.backends.gpu.device import Device
from streamrff.backends.gpu.features import Tiles, UploadedFeatures
from streamrff.backends.network import SOFTNESS


class TabulatedFeatures(UploadedFeatures):
    """The host finds each value among its column's knots, and the device does the rest."""

    def __init__(self, device: Device, features: TabulatedMap) -> None:
        super().__init__(device, features)
        self._map = features
        self._widest = max((len(layer.direct) for layer in features.layers), default=0)
        self._layers = [
            [device.upload(part) for part in (layer.hidden, layer.bias, layer.direct)]
            for layer in features.layers
        ]

    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        tables: list[torch.Tensor] = []
        for rows in self._slices(len(X), beside + 4 * (self.n_columns + self._widest)):
            lookups = self._map.lookups(X[rows])
            tables = tables or [self._table(lookup) for lookup in lookups]
            Z = self._looked_up(tables, lookups)
            if len(odd := self._map.exceptions(X[rows])):
                Z[self.device.upload(odd, np.int64)] = self._written(X[rows][odd], precision)
            yield rows, Z

    def _table(self, lookup: Lookup) -> torch.Tensor:
        """A row holds every panel's phases, and then the effects."""
        return self.device.upload(np.hstack([*lookup.phases, lookup.effects]), np.float32)

    def _looked_up(self, tables: list[torch.Tensor], lookups: list[Lookup]) -> torch.Tensor:
        upload, parts, effects = self.device.upload, [], self.device.zeros()
        for index, (table, lookup) in enumerate(zip(tables, lookups, strict=True)):
            used, (panels, _, width) = slice(lookup.starts[-1]), lookup.phases.shape
            sums = embedding_bag(
                upload(lookup.rows[used], np.int32),
                table,
                upload(lookup.starts[:-1], np.int32),
                mode="sum",
                per_sample_weights=upload(lookup.weights[used], np.float32),
            )
            turns = sums[:, : panels * width].unflatten(1, (panels, 1, width))
            angles = (turns - turns.round()).mul_(math.tau)
            Z = torch.cat([angles.cos(), angles.sin()], dim=2).flatten(1).double()
            effects = effects + sums[:, panels * width :].double()
            if self._layers:
                hidden, bias, direct = self._layers[index]
                A, effects = torch.addmm(bias, Z[:, : len(hidden)], hidden), effects + Z @ direct
                Z = A * (1 + A * torch.rsqrt(A * A + SOFTNESS)) / 2
            parts.append(Z)
        return torch.cat([*parts, effects], dim=1)
