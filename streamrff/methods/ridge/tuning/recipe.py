"""What tuning chooses: a scaling, and a sum of kernels that each see the columns by a metric."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel, Linear, Stationary, Term, add
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.samplers import draw_features, linear_map, split_frequencies
from streamrff.core.scaling import Scaling
from streamrff.methods.ridge.tuning.metric import Metric


@dataclass(frozen=True)
class Part:
    """``shape``, a kernel of bandwidth 1, applied to metric(u) / bandwidth."""

    shape: Stationary
    metric: Metric
    bandwidth: float
    free: bool  # false if the user fixed the bandwidth

    def term(self, n_columns: int) -> Stationary:
        """The same kernel on u, but for any rotation in the metric."""
        widths = self.bandwidth / np.maximum(self.metric.scales, 1e-300)
        columns = self.metric.columns
        return self.shape.changed(
            bandwidth=widths[0] if np.ptp(widths) <= 1e-9 * widths[0] else widths,
            columns=None if np.array_equal(columns, np.arange(n_columns)) else columns,
        )


@dataclass(frozen=True)
class Recipe:
    """Frequencies are drawn in the parts' coordinates, side by side, and then pulled back."""

    scaling: Scaling
    parts: tuple[Part, ...]
    linear: tuple[Linear, ...] = ()
    linear_reach: float | None = None

    @property
    def n_columns(self) -> int:
        return len(self.scaling.center)

    @property
    def kernel(self) -> Kernel:
        return add([*(part.term(self.n_columns) for part in self.parts), *self.linear])

    def with_part(self, index: int, **changes: Any) -> "Recipe":
        parts = list(self.parts)
        parts[index] = replace(parts[index], **changes)
        return replace(self, parts=tuple(parts))

    def narrowed(self, factor: float) -> "Recipe":
        parts = (replace(p, bandwidth=p.bandwidth / factor) if p.free else p for p in self.parts)
        return replace(self, parts=tuple(parts))

    def coordinates(self, U: np.ndarray) -> np.ndarray:
        """Each part's view of the scaled rows, and then the linear features."""
        views = [part.metric(U) / U.dtype.type(part.bandwidth) for part in self.parts]
        linear = self._linear_map()
        return np.hstack(views if linear is None else [*views, U @ linear.astype(U.dtype)])

    def spans(self, n_features: int) -> list[tuple[slice, slice]]:
        """Where each part lies among the frequencies and among the coordinates."""
        rows = np.cumsum([0, *split_frequencies(n_features, len(self.parts))])
        columns = np.cumsum([0, *(part.metric.size for part in self.parts)])
        return [(slice(*rows[i : i + 2]), slice(*columns[i : i + 2])) for i in range(len(rows) - 1)]

    def draw(
        self,
        n_features: int,
        sampling: str,
        rng: np.random.Generator,
        pilot: Pilot | None = None,
        alpha: float | None = None,
    ) -> FourierMap:
        """Features of the ``coordinates``."""
        terms: list[Term] = [
            part.shape.changed(columns=range(columns.start, columns.stop))
            for part, (_, columns) in zip(self.parts, self.spans(n_features), strict=True)
        ]
        size = sum(part.metric.size for part in self.parts)
        if (linear := self._linear_map()) is not None:
            terms.append(Linear(tuple(range(size, size + linear.shape[1]))))
            size += linear.shape[1]
        if pilot is not None and sampling == "leverage":
            pilot = replace(pilot, X=self.coordinates(self.scaling(pilot.X)), names=None)
        identity = Scaling.identity(size)
        return draw_features(
            add(terms), identity, n_features, sampling, rng, pilot=pilot, alpha=alpha
        )

    def pull_back(self, drawn: FourierMap) -> FourierMap:
        """Features of the coordinates as features of the raw rows."""
        frequencies, start = np.zeros((len(drawn.amplitudes), self.n_columns)), 0
        for part in self.parts:
            own = drawn.frequencies[:, start : start + part.metric.size]
            frequencies[:, part.metric.columns] += part.metric.pull_back(own / part.bandwidth)
            start += part.metric.size
        linear = self._linear_map()
        return FourierMap(self.scaling, frequencies, drawn.amplitudes, linear, self.linear_reach)

    def _linear_map(self) -> np.ndarray | None:
        return linear_map(add(self.linear), self.n_columns) if self.linear else None
