"""Learnt features, whose phases are weighted sums of a table's rows."""

import math

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from streamrff.backends.formulas import Lookup, TabulatedMap
from streamrff.backends.gpu.device import Device
from streamrff.backends.gpu.features import Tiles, UploadedFeatures


class TabulatedFeatures(UploadedFeatures):
    """The host finds each value among its column's knots, and the device does the rest."""

    def __init__(self, device: Device, features: TabulatedMap) -> None:
        super().__init__(device, features)
        self._map = features

    def tiles(self, X: np.ndarray, precision: np.dtype, beside: int = 0) -> Tiles:
        tables: list[torch.Tensor] = []
        for rows in self._slices(len(X), beside + 4 * self.n_columns):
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
        upload, n, first = self.device.upload, len(lookups[0].starts) - 1, 0
        Z, outputs = self.device.zeros(n, self.n_features), lookups[0].effects.shape[1]
        for table, lookup in zip(tables, lookups, strict=True):
            used, (panels, _, width) = slice(lookup.starts[-1]), lookup.phases.shape
            sums = embedding_bag(
                upload(lookup.rows[used], np.int32),
                table,
                upload(lookup.starts[:-1], np.int32),
                mode="sum",
                per_sample_weights=upload(lookup.weights[used], np.float32),
            )
            turns = sums[:, : panels * width].unflatten(1, (panels, width))
            angles = (turns - turns.round()).mul_(math.tau)
            pairs = Z[:, first : first + 2 * panels * width].unflatten(1, (panels, 2, width))
            pairs[:, :, 0], pairs[:, :, 1] = angles.cos(), angles.sin()
            Z[:, self.n_features - outputs :] += sums[:, panels * width :]
            first += 2 * panels * width
        return Z
