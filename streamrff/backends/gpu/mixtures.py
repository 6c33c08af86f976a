"""Gaussian mixtures, in float64: their sketches, and the sums of one step of EM."""

import math
from typing import Any

import numpy as np
import torch

from streamrff.backends.formulas import Gaussians, TiledSketch
from streamrff.backends.gpu.device import Device, download, tile_slices


class GpuAtoms:
    """See ``cpu/atoms.py``. The frequencies stay on the device."""

    def __init__(self, device: Device, sketch: TiledSketch) -> None:
        self._upload = device.upload
        parts = sketch.turns.transpose(0, 2, 1), sketch.by_row[1], sketch.precision
        self._turns, self._quadratics, self._precision = map(device.constant, parts)
        self._values = torch.complex(*device.constant(sketch.values))

    def values(self, means: np.ndarray, decays: np.ndarray) -> np.ndarray:
        atoms = self._atoms(means, decays)
        return download(torch.stack([atoms.real, atoms.imag], dim=1).float())

    def misfit(self, means: np.ndarray, decays: np.ndarray, weights: np.ndarray) -> Any:
        atoms, precision = self._atoms(means, decays), self._precision
        residual = ((atoms - self._values) * self._upload(weights)[:, None, None]).sum(dim=0)
        slopes = self._slopes(atoms, precision * residual)
        return float((precision * residual.abs() ** 2).sum()), *slopes

    def correlate(self, means: np.ndarray, decays: np.ndarray, residual: np.ndarray) -> Any:
        own = torch.complex(*self._upload(residual))
        return self._slopes(self._atoms(means, decays), own)[:2]

    def _atoms(self, means: np.ndarray, decays: np.ndarray) -> torch.Tensor:
        turns = torch.einsum("kc,tjc->ktj", self._upload(means), self._turns)
        decay = torch.einsum("kc,tjc->ktj", self._upload(decays), self._quadratics)
        return torch.polar(torch.exp(-decay), math.tau * turns)

    def _slopes(self, atoms: torch.Tensor, pull: torch.Tensor) -> Any:
        score = (pull.conj() * (atoms - self._values)).real.sum(dim=(1, 2))
        atoms = -pull.conj() * atoms
        d_means = torch.einsum("ktj,tjc->kc", atoms.imag, self._turns)
        d_decays = torch.einsum("ktj,tjc->kc", atoms.real, self._quadratics)
        return download(score), download(d_means), download(d_decays)


def mixture_sums(device: Device, X: np.ndarray, weight: np.ndarray, gaussians: Gaussians) -> Any:
    """See ``Backend.mixture_sums``."""
    (means, inverses, peaks), inputs = map(device.upload, gaussians), device.rows(X)
    w, full, sums = device.upload(weight), inverses.ndim == 3, list[torch.Tensor]()
    for rows in tile_slices(len(X), 2 * means.numel()):
        U = inputs[rows] - means[:, None]
        white = U @ inverses.mT if full else U * inverses[:, None]
        joint = peaks[:, None] - white.square().sum(dim=2) / 2
        mass = joint.softmax(dim=0) * w[rows]
        weighted = U * mass[:, :, None]
        second = weighted.mT @ U if full else (weighted * U).sum(dim=1)
        own = [w[rows] @ joint.logsumexp(dim=0), mass.sum(dim=1), weighted.sum(dim=1), second]
        sums = list(map(torch.add, sums, own)) if sums else own
    return float(sums[0]), *map(download, sums[1:])
