"""Frequencies for a two-sample test."""

import numpy as np

from streamrff.core.kernels import Gaussian
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import fit_scaling
from streamrff.methods.drift.profile import ColumnProfiles

# Of the median distance. A shift shows at the widest, and a change of fine structure at the last.
_SCALES = (1.0, 0.4, 0.15, 0.05)
_PAIRS = 4096


@record
class DriftDesign:
    features: FourierMap  # an equal run of frequencies for each bandwidth
    bandwidths: tuple[float | tuple[float, ...], ...]
    seed: int
    profiles: ColumnProfiles | None = None  # None until the pilots' raw rows have been seen

    @property
    def identity(self) -> tuple[np.ndarray, int]:
        return self.features.frequencies, self.seed


def design_drift(
    X: np.ndarray,
    weight: np.ndarray,
    indicators: np.ndarray,
    rng: np.random.Generator,
    *,
    n_frequencies: int,
    bandwidth: float | tuple[float, ...] | None,
    standardize: bool,
) -> DriftDesign:
    """X pools rows of both samples, so that the choice favours neither."""
    scaling = fit_scaling(X, weight, standardize=standardize, indicators=indicators)
    if bandwidth is None:
        left, right = rng.choice(len(X), (2, _PAIRS), p=weight / weight.sum())
        distances = np.linalg.norm(scaling(X[left]) - scaling(X[right]), axis=1)
        median = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        bandwidths: tuple = tuple(scale * median for scale in _SCALES[:n_frequencies])
    else:
        bandwidths = (bandwidth,)
    each = n_frequencies // len(bandwidths)
    maps = [draw_features(Gaussian(b), scaling, 2 * each, "orthogonal", rng) for b in bandwidths]
    frequencies = np.vstack([part.frequencies for part in maps])
    features = FourierMap(scaling, frequencies, np.ones(len(frequencies)))
    return DriftDesign(features, bandwidths, int(rng.integers(2**62)))
