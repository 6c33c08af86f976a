"""Rows that tuning never fits, so that they can still judge the final model."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Pilot, uniform_hash
from streamrff.core.scaling import robust_moments

# The share of the pilot that is held out.
_HELD_SHARE = 0.2
# Tuning for more targets than this works on their leading principal components.
_MOST_TARGETS = 32
# Rows this many standard deviations out say nothing of the rest, and would swamp float32.
OUTLYING = 1e3
# The lightest rows are left out, up to this share of the total weight.
_NEGLIGIBLE_WEIGHT = 1e-4


@dataclass(frozen=True)
class Fold:
    """Targets, and weights of mean 1. The first rows are never fitted."""

    Y: np.ndarray
    weight: np.ndarray
    n_held: int
    is_blocked: bool  # they are later or new, so the fitted rows' errors say nothing of theirs

    @property
    def n_fitted(self) -> int:
        return len(self.Y) - self.n_held

    def head(self, n_fitted: int) -> "Fold":
        stop = self.n_held + n_fitted
        return replace(self, Y=self.Y[:stop], weight=self.weight[:stop])


def row_distances(pilot: Pilot) -> np.ndarray:
    """How far out each row lies in its furthest column, in robust standard deviations."""
    some = slice(None, None, 1 + len(pilot.X) // 2048)
    mean, spread = robust_moments(pilot.X[some], pilot.weight[some])
    unit = np.where((spread > 0) & ~pilot.indicators, spread, np.inf)
    parts = np.array_split(pilot.X, 1 + pilot.X.size // 2**20)
    return np.concatenate([(np.abs(X - mean) / unit).max(axis=1) for X in parts])


def split_pilot(
    pilot: Pilot, distance: np.ndarray, seed: int, most_rows: int
) -> tuple[np.ndarray, Fold, float]:
    """Shuffled pilot rows, their fold, and the hash below which none is fitted.

    ``distance`` is how far out each row lies, in standard deviations. The targets are scaled so
    that predicting their means has an error of 1.
    """
    position = np.arange(len(pilot.X)) if pilot.position is None else pilot.position
    lightest = np.sort(pilot.weight)
    floor = lightest[np.searchsorted(np.cumsum(lightest), _NEGLIGIBLE_WEIGHT * lightest.sum())]
    usable = np.flatnonzero((pilot.weight >= floor) & (distance <= OUTLYING))
    hashes = uniform_hash(position, seed)
    rows = usable[np.argsort(hashes[usable], kind="stable")]
    n_held = int(np.ceil(_HELD_SHARE * len(rows)))
    unseen = float(hashes[rows[n_held]]) if n_held < len(rows) else 1.0
    if pilot.ranks is not None:
        held = pilot.ranks[rows] < np.quantile(pilot.ranks[rows], _HELD_SHARE, method="higher")
        if held.any():
            rows, n_held = np.r_[rows[held], rows[~held]], int(held.sum())
    kept_held = min(n_held, int(_HELD_SHARE * most_rows))
    rows = np.concatenate([rows[:kept_held], rows[n_held:][: most_rows - kept_held]])

    weight = pilot.weight[rows] / pilot.weight[rows].mean()
    fold = Fold(_balanced(pilot.y[rows], weight), weight, kept_held, pilot.ranks is not None)
    return rows, fold, unseen


def _balanced(Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Centred targets of equal spread and a total variance of 1."""
    Y = Y - Y[0]
    Y -= weight @ Y / len(Y)
    Y /= np.maximum(np.abs(Y).max(axis=0), 1e-300)
    Y /= np.maximum(np.sqrt(weight @ Y**2), 1e-300)
    if Y.shape[1] > _MOST_TARGETS:
        Y = Y @ np.linalg.eigh((Y.T * weight) @ Y)[1][:, -_MOST_TARGETS:]
    return Y / (np.sqrt((weight @ Y**2).sum() / len(Y)) or 1.0)
