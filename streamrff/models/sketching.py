"""What the estimators that are built on a sketch share."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.samplers import check_sampling
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.methods.cluster.coreset import CoresetSample
from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.design import SketchDesign, SketchSettings, blind_plan, design_sketch
from streamrff.methods.cluster.sketch_map import Phasors, PhasorSums, RowSketch
from streamrff.models.base import Model
from streamrff.models.state import Setup, Solving
from streamrff.store import Path

if TYPE_CHECKING:
    from streamrff.models.sketch import Sketch

SAMPLINGS = ("auto", "iid", "orthogonal")
METRICS = ("euclidean", "cosine")


class SketchModel(Model):
    """An estimator that fits rows, through a sketch and a sample, or a ``Sketch`` alone."""

    n_frequencies: int | str
    bandwidth: Any
    sampling: str

    def _settings(self, n_columns: int) -> SketchSettings:
        raise NotImplementedError

    def _check_sketch(self, sketch: "Sketch") -> None:
        """Refuse a sketch whose geometry contradicts the settings."""

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        """Fit to rows in one pass, or to a ``Sketch`` without reading any.

        Rows are an array, a table, xarray data, a path or an iterator of batches. ``like`` is a
        sketch or a fitted model whose frequencies to share. With a ``checkpoint`` path, progress
        is saved there, and the same call resumes from it.
        """
        if not _is_sketch(X):
            return super().fit(X, y, sample_weight, like=like, checkpoint=checkpoint)
        given = {"sample_weight": sample_weight, "like": like, "checkpoint": checkpoint}
        if extra := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{extra[0]} applies to rows. Give it to streamrff.sketch instead.")
        self._validate()
        self._check_sketch(X)
        setup, rows = dataclasses.replace(X._setup, seed=self._draw_seed()), X._rows
        prepared = rows.moments if rows.map.metric.cosine else None
        waves = Phasors(rows.sums, prepared, None if rows.map.basis is None else rows.coordinates)
        summary = Summary(
            setup.fingerprint, rows.moments, setup.encoding.no_gaps(), {"waves": waves}
        )
        self._absorb(setup, summary, n_read=rows.moments.n_samples % 2**62, passes=0)
        self._require_solution()
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, like: Any = None
    ) -> Self:
        """Add rows, in constant memory, or a ``Sketch``. Rows are solved for when first needed."""
        if not _is_sketch(X):
            return super().partial_fit(X, y, sample_weight, like=like)
        total = self.sketch_ + X if self.__sklearn_is_fitted__() else X
        return self.fit(total, y, sample_weight, like=like)

    @property
    def sketch_(self) -> "Sketch":
        """The sketch of all the rows seen, without the sample."""
        from streamrff.models.sketch import Sketch

        self._require_setup()
        design = SketchDesign(self._setup.design.map)
        setup = dataclasses.replace(self._setup, design=design, pilot_mean=None, pilot_spread=None)
        return Sketch(setup, _rows(self._setup, self._summary))

    def _check_settings(self) -> None:
        check_count("n_frequencies", self.n_frequencies, auto=True)
        checked_bandwidth(self.bandwidth)
        check_sampling(self.sampling, SAMPLINGS)

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> SketchDesign:
        bandwidth = checked_bandwidth(self.bandwidth)
        settings = dataclasses.replace(
            self._settings(pilot.X.shape[1]),
            n_frequencies=count_or_none(self.n_frequencies),
            bandwidth=None if isinstance(bandwidth, str) else bandwidth,
            sampling=self.sampling,
        )
        return design_sketch(pilot, settings, rng)

    def _statistics(self, design: SketchDesign, *, repeatable: bool) -> dict[str, Statistic]:
        sample = {} if design.coreset is None else {"coreset": CoresetSample(design.coreset)}
        return {"waves": PhasorSums(design.map), **sample}

    def _setup_like(self, other: Any) -> Setup:
        if isinstance(other, SketchModel):
            self._check_sketch(other.sketch_)
            return other._setup
        if not _is_sketch(other):
            raise ValueError(
                f"like= needs a Sketch or a fitted clustering model, not a {type(other).__name__}."
            )
        self._check_sketch(other)
        design = SketchDesign(other._rows.map, blind_plan(other._rows, other._setup.seed))
        return dataclasses.replace(other._setup, design=design)

    def _evidence(self, solving: Solving, name: str, count: int) -> tuple[RowSketch, Any, Any]:
        """The sketch, the sample if there is one, and a generator, for ``count`` clusters."""
        n_samples = solving.summary.moments.n_samples
        if n_samples < count:
            raise ValueError(f"n_samples={n_samples} should be >= {name}={count}. Lower {name}.")
        rng = np.random.default_rng([solving.setup.seed, 2])
        coreset = solving.summary.values.get("coreset")
        if coreset is not None and coreset.redundant:
            coreset = None
        return _rows(solving.setup, solving.summary), coreset, rng

    def _report(self, recovery: Recovery, problems: Iterable[str]) -> dict[str, Any]:
        """Warn of what went wrong, and give the attributes that describe the sketch's fit."""
        for problem in problems:
            warnings.warn(problem, stacklevel=_callers_level())
        return {
            "residual_": float(np.sqrt(recovery.loss)),
            "noise_floor_": float(np.sqrt(recovery.noise)),
            "_recovered": recovery.mixture,
        }


def _callers_level() -> int:
    """The stack level of the nearest frame outside the package: solves start at many depths."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("streamrff."):
        frame, level = frame.f_back, level + 1
    return level


def _rows(setup: Setup, summary: Summary) -> RowSketch:
    return RowSketch.of(setup.design.map, summary.values["waves"], summary.moments)


def _is_sketch(value: Any) -> bool:
    from streamrff.models.sketch import Sketch

    return isinstance(value, Sketch)


def check_count(name: str, value: Any, *, least: int = 1, auto: bool = False) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and value >= least) and not (auto and isinstance(value, str) and value == "auto"):
        kinds = "'auto' or a whole number" if auto else "a whole number"
        raise ValueError(f"{name} must be {kinds} of at least {least}; got {value!r}.")


def count_or_none(value: Any) -> int | None:
    return None if isinstance(value, str) else int(value)


def check_geometry(metric: Any, standardize: Any) -> None:
    if not isinstance(metric, str) or metric not in METRICS:
        raise ValueError(f"metric must be 'euclidean' or 'cosine'; got {metric!r}.")
    if not isinstance(standardize, bool | np.bool_):
        raise ValueError(f"standardize must be True or False; got {standardize!r}.")
    if standardize and metric == "cosine":
        raise ValueError(
            "standardize=True would change the angles that metric='cosine' measures. Use one."
        )
