"""Finding each row's nearest centre, at the speed of float32 and with the answers of float64."""

from typing import Any

import numpy as np

from streamrff.backends.cpu.nearest import nearest_two
from streamrff.backends.devices import active
from streamrff.backends.protocol import Backend, Search
from streamrff.methods.cluster.sketch_map import Geometry


class CenterSearch:
    """Centres, prepared for many searches. ``points`` are in the metric's coordinates."""

    def __init__(self, metric: Geometry, points: np.ndarray) -> None:
        self.metric, self.points = metric, np.ascontiguousarray(points)
        middle = np.median(points[:: max(1, len(points) // 64)], axis=0)
        size = float(np.abs(points - middle).max()) or 1.0
        self._origin, self._stretch = metric.restore(middle), 1 / (metric.scaling.scale * size)
        # Measured from the origin as it was rounded, which the rows are too.
        self._local = (points - metric.scaling(self._origin[None])) / size
        self._searches: dict[Backend, Search] = {}

    def labels(self, X: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether any row is as near to another centre, so that their order decides."""
        labels, doubtful = self._search.nearest(X, factor)
        if not len(rows := np.flatnonzero(doubtful)):
            return labels, False
        labels[rows], first, second = nearest_two(self.metric(X[rows]), self.points)
        return labels, bool((second - first <= 1e-9 * first).any())

    def near(self, X: np.ndarray, rows: np.ndarray, factor: np.ndarray, reach: float) -> np.ndarray:
        """A centre for each of these rows: the nearest that a search of this reach meets."""
        return self._search.nearest(X, factor, rows, reach)[0]

    @property
    def _search(self) -> Search:
        if (backend := active()) not in self._searches:
            self._searches[backend] = backend.search(self._origin, self._stretch, self._local)
        return self._searches[backend]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_searches": {}}
