"""Sketches for clustering: the map from rows to phasors, and the sketch as a value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.backends.devices import active
from streamrff.core.blocks import Block
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import array_bytes, record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.arithmetic import NotPartError, scaled, without
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.runs import Runs, design_effects
from streamrff.core.statistics.sketch import SketchSum
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.microclusters import MicroClusters, MicroMoments
from streamrff.methods.cluster.private.box import Box
from streamrff.methods.cluster.private.noised import NoisedSums

MIXED_PRIVACY = (
    "A private sketch cannot be combined with rows that have no noise: the result would seem "
    "private, and not be. Sketch those rows with epsilon= too. It may be large."
)
UNRESOLVED = 0.85  # over the top frequency: a deviation of half a cluster's is barely seen
RESOLUTION = 1.2  # likewise: narrower components would show as false clusters
_RUNS = 64  # that the rows are summed in, to tell a time series
_SURE = 5.0  # deviations of the noise


@record
class SketchMap:
    """x -> exp(i W v), where v = metric(x) @ basis, in units that make the top frequency 1."""

    metric: Geometry
    unit: float  # the part of the metric's scale that all columns share
    basis: np.ndarray | None  # (column, direction), orthonormal
    frequencies: np.ndarray  # W: (frequency, direction)
    max_clusters: int
    standardize: bool
    bandwidth: float | tuple[float, ...] | None  # None for the automatic, multi-scale law
    pilot_reach: float  # the largest |v| of any one direction in the pilot
    # Mean squared errors that 1, 2, ... clusters can reach on rows like the pilot's, in the metric.
    pilot_costs: np.ndarray | None = None
    box: Box | None = None  # the public bounds, if the map was made from them and saw no data
    micro: MicroClusters | None = None  # where the frequencies cannot see all the columns

    @property
    def is_projected(self) -> bool:
        """Whether the frequencies span fewer directions than there are columns."""
        return self.basis is not None and self.basis.shape[1] < self.basis.shape[0]

    @cached_property
    def features(self) -> FourierMap:
        """Of prepared rows or, with a basis, of their coordinates."""
        m, r = self.frequencies.shape
        scaling = self.metric.scaling if self.basis is None else Scaling(np.zeros(r), np.ones(r))
        return FourierMap(scaling, self.frequencies, np.ones(m))

    def distance_metric(self, variance: np.ndarray) -> Geometry:
        """That of the centres: the data's units, or the deviations of rows with this variance."""
        if self.box is not None and not self.standardize:  # the scale is that of the bounds
            return self.metric.with_scale(np.ones(len(variance)))
        metric = self.metric.with_scale(self.metric.scaling.scale / self.unit)
        return metric.restandardized(variance) if self.standardize and not self.box else metric

    def project(self, U: np.ndarray) -> np.ndarray:
        return U if self.basis is None else U @ self.basis

    def lift(self, V: np.ndarray) -> np.ndarray:
        return V if self.basis is None else V @ self.basis.T


@record
class Phasors:
    """Sums of exp(i W v), and those moments that the moments of the raw columns do not give."""

    sums: np.ndarray
    prepared: Moments | None  # of the unit rows, for the cosine metric
    projected: Moments | None  # of v, where there is a basis
    noised: NoisedSums | None = None  # of a private sketch
    micro: MicroMoments | None = None
    runs: Runs | None = None  # of the columns and their squares, until ``settled``
    # What each column's memory in a time series adds to the squared weights, in a mean's variance.
    memory: np.ndarray | None = None

    def settled(self) -> "Phasors":
        """With the runs, which may have few rows each, traded for the memory that they show."""
        if self.runs is None:
            return self
        own = (design_effects(self.runs) - 1) * self.runs.sums[:, 1].sum()
        return replace(self, runs=None, memory=_either(self.memory, own if own.any() else None))

    def __add__(self, other: "Phasors") -> "Phasors":
        if self.noised or other.noised:
            total = _both_noised(self.noised, other.noised)
            return Phasors(total.phasors, None, None, total)
        return Phasors(
            self.sums + other.sums,
            self.prepared + other.prepared if self.prepared and other.prepared else None,
            self.projected + other.projected if self.projected and other.projected else None,
            micro=self.micro + other.micro if self.micro and other.micro else None,
            runs=_either(self.runs, other.runs),
            memory=_either(self.memory, other.memory),
        )


@dataclass(frozen=True)
class PhasorSums(Statistic[Phasors]):
    map: SketchMap

    def zero(self) -> Phasors:
        m, r = self.map.frequencies.shape
        d = len(self.map.metric.scaling.center)
        return Phasors(
            np.zeros(m, np.complex128),
            ColumnMoments(d).zero() if self.map.metric.cosine else None,
            None if self.map.basis is None else ColumnMoments(r).zero(),
            micro=MicroMoments.zero(len(self.map.micro.anchors), d) if self.map.micro else None,
        )

    def update(self, value: Phasors, block: Block) -> Phasors:
        if not len(value.sums):  # a mixture with no sketch
            return value
        prepared, projected, micro = value.prepared, value.projected, value.micro
        block = replace(block, X=self.map.metric.prepare(block.X))
        runs = self._runs(value.runs, block)
        if prepared is not None:
            prepared = ColumnMoments(block.X.shape[1]).update(prepared, block)
        U = self.map.metric.scaling(block.X) if projected or micro else block.X
        if projected is not None:
            block = replace(block, X=self.map.project(U))
            projected = ColumnMoments(block.X.shape[1]).update(projected, block)
        if micro is not None and (places := self.map.micro) is not None:
            labels = places.labels(block.X if self.map.is_projected else places.place(U))
            micro += MicroMoments.of(U, block.weights, labels, len(places.anchors))
        sums = SketchSum(self.map.features).update(value.sums, block)
        return Phasors(sums, prepared, projected, None, micro, runs, value.memory)

    def _runs(self, runs: Runs | None, block: Block) -> Runs:
        scaling, weight, d = self.map.metric.scaling, block.weights, block.X.shape[1]

        def powers(rows: np.ndarray) -> np.ndarray:
            some = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
            mean, squares = active().column_moments(block.X[some], weight[some])[:2]
            u, total = scaling(mean), weight[some].sum()
            return np.append(total * u, squares / scaling.scale / scaling.scale + total * u**2)

        return (runs or Runs.zero(_RUNS, 2 * d)).added(block, powers)

    def footprint(self) -> Footprint:
        phasors = SketchSum(self.map.features).footprint()
        d, r = len(self.map.metric.scaling.center), self.map.frequencies.shape[1]
        copies = 2 * (self.map.metric.cosine + (self.map.basis is not None) + bool(self.map.micro))
        micro = array_bytes(self.zero().micro)
        return Footprint(
            phasors.value + (64 + 16 * _RUNS) * d + micro,
            phasors.scratch + (320 + 48 * _RUNS) * d + 2 * micro + 2**21 * bool(micro),
            phasors.seconds_per_row + copies * d * (1e-9 + r * 2e-11),
            phasors.scratch_per_row + 8 * d * copies + 48,
        )


@record
class RowSketch:
    """All that the decoders know of the rows."""

    map: SketchMap
    sums: np.ndarray
    moments: Moments  # of the prepared rows
    coordinates: Moments  # of v
    noised: NoisedSums | None = None  # of a private sketch: the rest follows from it
    micro: MicroMoments | None = None  # none of them has only a few rows
    memory: np.ndarray | None = None  # as in the phasors

    @classmethod
    def from_noised(cls, map: SketchMap, noised: NoisedSums) -> "RowSketch":
        assert map.box is not None
        plain = cls.of(map, Phasors(noised.phasors, None, None), noised.moments(map.box))
        return replace(plain, noised=noised)

    @classmethod
    def of(cls, map: SketchMap, phasors: Phasors, raw: Moments) -> "RowSketch":
        if phasors.noised is not None:
            return cls.from_noised(map, phasors.noised)
        moments, scaling = phasors.prepared or raw, map.metric.scaling
        coordinates = phasors.projected or replace(
            moments,
            mean=scaling(moments.mean),
            squares=moments.squares / scaling.scale / scaling.scale,
            low=scaling(moments.low),
            high=scaling(moments.high),
        )
        micro = phasors.micro and phasors.micro.pooled(map.micro)
        return cls(map, phasors.sums, moments, coordinates, None, micro, phasors.settled().memory)

    @property
    def phasors(self) -> Phasors:
        """Undoes ``of``."""
        prepared = self.moments if self.map.metric.cosine else None
        projected = None if self.map.basis is None else self.coordinates
        return Phasors(self.sums, prepared, projected, self.noised, self.micro, None, self.memory)

    @property
    def values(self) -> np.ndarray:
        return self.sums / self.moments.weight

    @property
    def noise(self) -> float:
        """The variance of each value, over that of one row's phasor."""
        return 1 / self.moments.effective_rows

    @property
    def added_variance(self) -> float:
        """Of the noise for privacy, in each complex value."""
        return 2 * (self.noised.deviation / self.moments.weight) ** 2 if self.noised else 0.0

    @property
    def added_share(self) -> float:
        """The same, in the units of one row's phasor, whose own variance is 1 - |z|^2."""
        return self.added_variance / self.noise

    def on(self, map: SketchMap) -> "RowSketch | None":
        """As made with another map, if that differs only in its centre, and by rounding."""
        pair = own, other = self.map.metric, map.metric
        if any(m.basis is not None or m.standardize or m.box for m in (self.map, map)):
            return None
        W, theirs = self.map.frequencies / own.scaling.scale, map.frequencies / other.scaling.scale
        if W.shape != theirs.shape or len({metric.cosine for metric in pair}) > 1:
            return None
        if not (np.abs(W - theirs) <= 1e-12 * np.abs(W).max(axis=0)).all():
            return None
        sums = self.sums * np.exp(1j * (W @ (own.scaling.center - other.scaling.center)))
        return RowSketch.of(map, Phasors(sums, None, None, memory=self.memory), self.moments)

    def __add__(self, other: "RowSketch") -> "RowSketch":
        if not self.moments.n_samples or not other.moments.n_samples:
            return self if self.moments.n_samples else other
        if self.noised or other.noised:
            return RowSketch.from_noised(self.map, _both_noised(self.noised, other.noised))
        return RowSketch.of(self.map, self.phasors + other.phasors, self.moments + other.moments)

    def __sub__(self, other: "RowSketch") -> "RowSketch":
        if not other.moments.n_samples:
            return self
        if self.moments.n_samples and (self.noised or other.noised):
            return self._without_noised(other)
        weight = self.moments.weight - other.moments.weight
        if self.moments.n_samples <= other.moments.n_samples or weight <= 0:
            raise ValueError(
                f"Taking {other.moments.n_samples:,} rows of weight {other.moments.weight:g} from "
                f"{self.moments.n_samples:,} rows of weight {self.moments.weight:g} leaves nothing."
                " Subtract a proper part of the sketch."
            )
        sums, micro = (
            self.sums - other.sums,
            self.micro and other.micro and self.micro - other.micro,
        )
        pairs = (self.moments, other.moments), (self.coordinates, other.coordinates)
        moments, coordinates = (without(*pair) for pair in pairs)
        if np.abs(sums).max() > weight + 1e-5 * self.moments.weight:
            raise NotPartError("no set of rows has the difference as its sketch")
        micro = micro and micro.pooled(self.map.micro)
        memory = self.memory
        if memory is not None and other.memory is not None and (memory >= other.memory).all():
            memory = memory - other.memory
        return RowSketch(self.map, sums, moments, coordinates, None, micro, memory)

    def times(self, factor: float) -> "RowSketch":
        """The sketch of the same rows with their weights multiplied by ``factor``."""
        if self.noised is not None:
            return RowSketch.from_noised(self.map, self.noised.times(factor))
        moments = scaled(self.moments, factor), scaled(self.coordinates, factor)
        micro = self.micro and self.micro.times(factor)
        memory = None if self.memory is None else factor**2 * self.memory
        return RowSketch(self.map, factor * self.sums, *moments, None, micro, memory)

    def _without_noised(self, other: "RowSketch") -> "RowSketch":
        """A difference may well be noise alone. Only one that is surely wrong is refused."""
        rest = _both_noised(self.noised, other.noised and -other.noised)
        if not rest.deviation or rest.counts[1] < -_SURE * rest.deviation:
            raise ValueError(
                f"Taking about {other.moments.n_samples:,} rows from {self.moments.n_samples:,} "
                "leaves nothing. Subtract a proper part of the sketch."
            )
        return RowSketch.from_noised(self.map, rest)


def _either(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


def _both_noised(first: NoisedSums | None, second: NoisedSums | None) -> NoisedSums:
    if first is None or second is None:
        raise ValueError(MIXED_PRIVACY)
    return first + second
