"""The moves of k-means, as in ``cpu/partition.py``, on rows that stay on the device."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from streamrff.backends.gpu.device import Device, download, tile_slices
from streamrff.backends.tiles import MOST_SHARE, POWER_STEPS


class GpuPoints:
    """Clusters of about one size are padded to it, so that they make one batched product."""

    def __init__(self, device: Device, X: np.ndarray, *per_row: np.ndarray) -> None:
        self._upload, self._X = device.upload, device.constant(X, X.dtype)
        self._factor, self._weight = map(device.constant, per_row)

    def reassign(self, *clusters: np.ndarray, neighbors: np.ndarray, mass: np.ndarray) -> Any:
        rows, starts, origins, stretch = clusters
        labels, cost, gain = np.empty(len(rows), np.int64), 0.0, 0.0
        for chosen, places, Z, w in self._batches(rows, starts, origins[neighbors[:, 0]], stretch):
            near = neighbors[chosen]
            others = self._upload((origins[near] - origins[near[:, :1]]) * stretch)
            costs = torch.cdist(Z, others).square_()
            shares = (w[:, :, None] / self._upload(mass[near])[:, None]).nan_to_num_()
            before, shares = (w * costs[:, :, 0]).sum(), shares.clamp_(max=MOST_SHARE)
            costs[:, :, 0] /= 1 - shares[:, :, 0]
            costs[:, :, 1:] *= 1 - shares[:, :, 1:]
            best, which = costs.min(dim=2)
            labels[places[places >= 0]] = np.take_along_axis(near, download(which), 1)[places >= 0]
            cost, gain = cost + float(before), gain + float((w * (costs[:, :, 0] - best)).sum())
        return labels, cost, gain

    def bisect(self, *clusters: np.ndarray) -> Any:
        beyond, gains = np.zeros(len(clusters[0]), bool), np.zeros(len(clusters[2]))
        for chosen, places, Z, w in self._batches(*clusters):
            axis = Z.take_along_dim((w * Z.square().sum(dim=2)).argmax(dim=1)[:, None, None], dim=1)
            for _ in range(POWER_STEPS + 1):
                heights = Z @ (axis / axis.abs().amax(dim=2, keepdim=True).clamp_(min=1e-300)).mT
                axis = (heights * w[:, :, None]).mT @ Z
            ranked, order = heights[:, :, 0].sort(dim=1)
            mass, lower = w.gather(1, order).cumsum(1), (w.gather(1, order) * ranked).cumsum(1)
            total, rest = mass[:, -1:], mass[:, -1:] - mass
            is_cut = (ranked.roll(-1, 1) > ranked) & (rest > 1e-12 * total)
            scores = (lower - lower[:, -1:] * mass / total) ** 2 / mass / rest
            best, cut = scores.where(is_cut, 0).max(dim=1, keepdim=True)
            far = (heights[:, :, 0] > ranked.gather(1, cut)) & (best > 0)
            below, above = mass.gather(1, cut), rest.gather(1, cut)
            gap = (torch.where(far, w / above, -w / below)[:, None] @ Z).square().sum(dim=2)
            gains[chosen] = download((gap * below * above / total).where(best > 0, 0))[:, 0]
            beyond[places[places >= 0]] = download(far)[places >= 0]
        return beyond, gains

    def _batches(self, *clusters: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """Some clusters; their rows' places, or -1; and those rows' coordinates and weights."""
        rows, starts, origins, stretch = clusters
        lengths = 2 ** np.ceil(np.log2(np.maximum(sizes := np.diff(starts), 1))).astype(int)
        for length in np.unique(lengths[sizes > 0]):
            alike, steps = np.flatnonzero((lengths == length) & (sizes > 0)), np.arange(length)
            for some in tile_slices(len(alike), length * (len(stretch) + 64), fewest=1):
                chosen = alike[some]
                is_real = steps < sizes[chosen, None]
                places = starts[chosen, None] + steps * is_real  # padding repeats the first row
                own, origin = self._upload(rows[places], np.int64), self._upload(origins[chosen])
                Z = (self._X[own] * self._factor[own, None] - origin[:, None]) * self._upload(
                    stretch
                )
                yield (
                    chosen,
                    np.where(is_real, places, -1),
                    Z,
                    self._weight[own] * self._upload(is_real),
                )
