"""A fitted mixture as a function of the data's own rows."""

from collections.abc import Iterator

import numpy as np

from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.statistic import Footprint
from streamrff.methods.cluster.mixture import Mixture

_TILE_VALUES = 2**16  # rows times columns or components: the work arrays stay in cache


@record
class Density:
    """A mixture in the coordinates y = scaling(x) @ whitening."""

    scaling: Scaling
    whitening: np.ndarray | None
    mixture: Mixture

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        U = self.scaling(X)
        return U if self.whitening is None else U @ self.whitening

    def restore(self, Y: np.ndarray) -> np.ndarray:
        U = Y if self.whitening is None else Y @ np.linalg.inv(self.whitening)
        return U * self.scaling.scale + self.scaling.center

    def covariances(self) -> np.ndarray:
        """In the data's units: a number, a vector or a matrix for each component.

        Only a known covariance has a whitening, and it needs no estimate.
        """
        mixture, scale = self.mixture, self.scaling.scale
        if mixture.shape == "full":
            return mixture.covariances * np.outer(scale, scale)
        variances = mixture.variances * scale**2
        return variances[:, 0] if mixture.shape == "spherical" else variances

    def log_density(self, X: np.ndarray) -> np.ndarray:
        turn = 0.0 if self.whitening is None else np.linalg.slogdet(self.whitening)[1]
        volume = np.log(self.scaling.scale).sum() - turn
        return np.concatenate([log_density for log_density, _ in self._tiles(X)]) - volume

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        return np.vstack([posterior for _, posterior in self._tiles(X)])

    def labels(self, X: np.ndarray) -> np.ndarray:
        return np.concatenate([posterior.argmax(axis=1) for _, posterior in self._tiles(X)])

    def footprint(self) -> Footprint:
        k, d = self.mixture.means.shape
        scratch = 48 * self._tile_rows * max(k, d) + 3 * self.mixture.roots.nbytes
        return Footprint(8, scratch, 2e-9 * k * (d + 4) + 5e-11 * self.mixture.roots.size, 32)

    @property
    def _tile_rows(self) -> int:
        return max(512, _TILE_VALUES // max(self.mixture.means.shape))

    def _tiles(self, X: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(X), self._tile_rows):
            yield self.mixture.posterior(self.coordinates(X[start : start + self._tile_rows]))
