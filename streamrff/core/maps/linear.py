"""The features of a linear model."""

import numpy as np

from streamrff.backends.protocol import Backend, Features
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.scaling import Scaling


@record
class LinearMap(FeatureMap):
    """z(x) = scaling(x)."""

    scaling: Scaling

    @property
    def n_columns(self) -> int:
        return len(self.scaling.center)

    @property
    def n_features(self) -> int:
        return self.n_columns

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        out[:, : self.n_columns] = self.scaling(X)

    def on(self, backend: Backend) -> Features:
        return backend.scaled(self)
