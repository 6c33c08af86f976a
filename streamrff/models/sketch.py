"""Sketches as values: make, add, subtract, fade, compare, save."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.records import record
from streamrff.methods.cluster.design import SketchDesign, SketchSettings, clusters_for
from streamrff.methods.cluster.sketch_map import RowSketch
from streamrff.models.sketching import SketchModel, check_count, check_geometry, count_or_none
from streamrff.models.state import Setup, Solving
from streamrff.store import Path, Store, StoreError

_DEFAULT_CLUSTERS = 20


@record("sketch")
class SavedSketch:
    setup: Setup
    rows: RowSketch


class Sketch:
    """The mean of exp(i w.x) over some rows, at fixed frequencies w, with the columns' moments.

    Make one with ``streamrff.sketch``. It is immutable, holds no rows, and its size does not
    depend on their number. Sketches made ``like=`` each other add and subtract.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a sketch is a sketch

    def __init__(self, setup: Setup, rows: RowSketch) -> None:
        self._setup, self._rows = setup, rows

    @property
    def values(self) -> np.ndarray:
        """The weighted mean of exp(1j * X @ frequencies.T); of unit rows for the cosine metric."""
        center = self._rows.map.metric.scaling.center
        return self._rows.values * np.exp(1j * (self.frequencies @ center))

    @property
    def frequencies(self) -> np.ndarray:
        """One angular frequency in each row, in the data's units."""
        sketch_map = self._rows.map
        return sketch_map.lift(sketch_map.frequencies) / sketch_map.metric.scaling.scale

    @property
    def n_frequencies(self) -> int:
        return len(self._rows.sums)

    @property
    def n_samples(self) -> int:
        return self._rows.moments.n_samples

    @property
    def total_weight(self) -> float:
        return self._rows.moments.weight

    @property
    def mean(self) -> np.ndarray:
        """Of each column, exactly."""
        return self._rows.moments.mean.copy()

    @property
    def variance(self) -> np.ndarray:
        return self._rows.moments.variance

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the encoded columns, where the input had names."""
        return self._setup.encoding.names

    @property
    def max_clusters(self) -> int:
        return self._rows.map.max_clusters

    @property
    def metric(self) -> str:
        return "cosine" if self._rows.map.metric.cosine else "euclidean"

    @property
    def standardize(self) -> bool:
        return self._rows.map.standardize

    def decay(self, factor: float) -> "Sketch":
        """The sketch with every row's weight multiplied by ``factor``; also ``factor * sketch``.

        ``total = total.decay(0.9) + today`` lets old data fade.
        """
        if not isinstance(factor, numbers.Real) or not 0 < factor < math.inf:
            raise ValueError(f"factor must be a positive, finite number; got {factor!r}.")
        rows = self._rows.times(float(factor))
        if not 0 < rows.moments.weight_squared < math.inf:
            raise ValueError(f"factor={factor!r} takes the weights out of floating point's range.")
        return Sketch(self._setup, rows)

    def mmd(self, other: "Sketch", *, debias: bool = False) -> float:
        """The maximum mean discrepancy, for the kernel that the frequencies were drawn from.

        Independent samples of one distribution lie about sqrt(1 / n + 1 / n') apart.
        ``debias`` takes that sampling noise out.
        """
        first, second = self._rows, self._matching(other)
        square = float(np.mean(np.abs(first.values - second.values) ** 2))
        for rows in (first, second) if debias else ():
            spread = float(np.mean(1 - np.abs(rows.values) ** 2))
            square -= spread / max(rows.moments.effective_rows - 1, 1)
        return math.sqrt(max(square, 0.0))

    def save(self, path: Path, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a Zarr group that ``streamrff.load`` opens. Replaces only our own files."""
        Store(path, storage_options).write("Sketch", SavedSketch(self._setup, self._rows))

    @classmethod
    def _from_saved(cls, saved: Any) -> "Sketch":
        if not isinstance(saved, SavedSketch):
            raise StoreError("The file is marked as a sketch, but holds something else.")
        return cls(saved.setup, saved.rows)

    def __add__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        return Sketch(self._setup, self._rows + self._matching(other))

    def __radd__(self, other: Any) -> "Sketch":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        return Sketch(self._setup, self._rows - self._matching(other))

    def __mul__(self, factor: float) -> "Sketch":
        return self.decay(factor) if isinstance(factor, numbers.Real) else NotImplemented

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return (
            f"Sketch(n_samples={self.n_samples}, n_columns={self._setup.encoding.n_columns}, "
            f"n_frequencies={self.n_frequencies}, max_clusters={self.max_clusters})"
        )

    def _repr_html_(self) -> str:
        from streamrff.models.views import sketch_html

        return sketch_html(self)

    def _matching(self, other: Any) -> RowSketch:
        if not isinstance(other, Sketch):
            raise TypeError(f"Expected a Sketch, not a {type(other).__name__}.")
        if other._setup.fingerprint != self._setup.fingerprint:
            raise ValueError(
                "These sketches have different frequencies or columns, so they cannot be "
                "combined. Make the second with streamrff.sketch(X, like=first)."
            )
        return other._rows


def sketch(
    X: Any,
    *,
    max_clusters: int | str = "auto",
    n_frequencies: int | str = "auto",
    bandwidth: Any = "auto",
    sampling: str = "auto",
    standardize: bool = False,
    metric: str = "euclidean",
    sample_weight: Any = None,
    like: Any = None,
    missing: str = "raise",
    sample_dims: str | Sequence[str] | None = None,
    checkpoint: Path | None = None,
    random_state: Any = None,
) -> Sketch:
    """Read X once, and keep what is needed to find up to ``max_clusters`` clusters in it.

    ``max_clusters`` sets the size, and is 20 unless ``n_frequencies`` is given instead. The
    automatic ``bandwidth`` mixes many scales; a number gives one Gaussian kernel's sketch.
    ``like`` is a sketch, or a fitted clustering model, whose frequencies and geometry to share,
    so that the two can be combined. X is anything that an estimator's ``fit`` takes.
    """
    sketcher = Sketcher(
        max_clusters=max_clusters,
        n_frequencies=n_frequencies,
        bandwidth=bandwidth,
        sampling=sampling,
        standardize=standardize,
        metric=metric,
        missing=missing,
        sample_dims=sample_dims,
        random_state=random_state,
    )
    if isinstance(X, Sketch):
        raise TypeError("X is a Sketch already. Give rows, or combine sketches with +.")
    return sketcher.fit(X, sample_weight=sample_weight, like=like, checkpoint=checkpoint).sketch_


class Sketcher(SketchModel):
    """The pass of ``sketch``, as an estimator with nothing to solve."""

    def __init__(
        self,
        *,
        max_clusters: int | str = "auto",
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        standardize: bool = False,
        metric: str = "euclidean",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.max_clusters = max_clusters
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.standardize = standardize
        self.metric = metric
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count("max_clusters", self.max_clusters, auto=True)
        check_geometry(self.metric, self.standardize)

    def _settings(self, n_columns: int) -> SketchSettings:
        m = count_or_none(self.n_frequencies)
        k = count_or_none(self.max_clusters) or (
            _DEFAULT_CLUSTERS if m is None else clusters_for(m, n_columns)
        )
        return SketchSettings(k, standardize=bool(self.standardize), cosine=self.metric == "cosine")

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> SketchDesign:
        return SketchDesign(super()._choose(pilot, rng, column_weights).map)

    def _setup_like(self, other: Any) -> Setup:
        setup = super()._setup_like(other)
        return dataclasses.replace(setup, design=SketchDesign(setup.design.map))

    def _check_sketch(self, sketch: Sketch) -> None:
        own = sketch._rows.map
        bandwidth = "auto" if own.bandwidth is None else own.bandwidth
        for name, theirs in (
            ("max_clusters", sketch.max_clusters),
            ("n_frequencies", sketch.n_frequencies),
            ("bandwidth", bandwidth),
            ("standardize", sketch.standardize),
            ("metric", sketch.metric),
        ):
            mine = getattr(self, name)
            if not any(np.array_equal(mine, v) for v in (theirs, getattr(Sketcher(), name))):
                raise ValueError(
                    f"{name}={mine!r} contradicts like=, which has {theirs!r}. Leave {name} out."
                )

    def _solve(self, solving: Solving) -> dict[str, Any]:
        return {}
