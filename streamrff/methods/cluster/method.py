"""The methods that are built on a sketch: the sketch alone, k-means, and the Gaussian mixture."""

import dataclasses
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count, count_or_none
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.samplers import check_sampling
from streamrff.core.statistics.summary import Summary
from streamrff.methods.cluster import saved  # noqa: F401
from streamrff.methods.cluster.cells import (
    CellSums,
    KMeansDesign,
    pilot_geometry,
    rows_wanted,
    started,
)
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.coarsening import SMALL_DATA
from streamrff.methods.cluster.coreset import Coreset, CoresetPlan, CoresetSample
from streamrff.methods.cluster.design import (
    SketchDesign,
    SketchSettings,
    can_decode,
    clusters_for,
    design_sketch,
    sample_size,
)
from streamrff.methods.cluster.kmeans import (
    KMeansSolution,
    off_lone_rows,
    refine_kmeans,
    solve_kmeans,
)
from streamrff.methods.cluster.kmeans_cells import solve_cells
from streamrff.methods.cluster.kmeans_choice import AUTO_CLUSTERS
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_estimate import MixtureForm, MixtureSolution, solve_mixture
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.redaction import redacted, with_made_up_rows
from streamrff.methods.cluster.sketch_map import PhasorSums, RowSketch, SketchMap, check_geometry
from streamrff.methods.method import Extent, Method, Solving, Statistics
from streamrff.methods.sample import LargeSample

_SKETCH_CLUSTERS = 20  # that a sketch is made for by default
# A lean model samples its pass in this many bytes, or this many rows a cluster if that is more.
_LEAN_BYTES, _LEAN_ROWS = 2**23, 2
# With like= and another k, a sample with fewer rows a cluster than this grows, within these bytes.
_AMPLE_ROWS, _BORROWED_BYTES = 100, 2**25
_SHAPES = ("spherical", "diag", "full")


@dataclass(frozen=True)
class SketchMethod(Method):
    n_frequencies: int | str
    bandwidth: Any
    sampling: str

    def __post_init__(self) -> None:
        check_count("n_frequencies", self.n_frequencies, auto=True)
        checked_bandwidth(self.bandwidth)
        check_sampling(self.sampling, ("auto", "iid", "orthogonal"))

    def settings(self, n_columns: int) -> SketchSettings:
        raise NotImplementedError

    def check_map(self, sketch_map: SketchMap) -> None:
        """Refuse a sketch whose geometry contradicts the settings."""

    def design(self, pilot: Pilot, rng: np.random.Generator) -> Any:
        bandwidth = checked_bandwidth(self.bandwidth)
        settings = dataclasses.replace(
            self.settings(pilot.X.shape[1]),
            n_frequencies=count_or_none(self.n_frequencies),
            bandwidth=None if isinstance(bandwidth, str) else bandwidth,
            sampling=self.sampling,
        )
        return design_sketch(pilot, settings, rng)

    def borrow(self, design: Any) -> Any:
        self.check_map(map_of(design))
        return (
            design if isinstance(design, SketchDesign) else SketchDesign(design.map, design.coreset)
        )

    def statistics(self, design: Any, extent: Extent) -> Statistics:
        sample = {} if design.coreset is None else {"coreset": CoresetSample(design.coreset)}
        return {"phasors": PhasorSums(design.map), **sample}

    def redact(self, solving: Solving, solution: Any) -> Any:
        if solution is not None:
            solving.summary, solution = redacted(solving.design, solving.summary, solution)
        return solution

    def masked(self, design: Any, summary: Summary, solution: Any) -> Summary:
        return with_made_up_rows(design, summary, solution)


@dataclass(frozen=True)
class Sketching(SketchMethod):
    """The pass of ``sketch``: no sample, and nothing to solve."""

    max_clusters: int | str
    standardize: bool
    metric: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_clusters", self.max_clusters, auto=True)
        check_geometry(self.metric, self.standardize)

    def settings(self, n_columns: int) -> SketchSettings:
        m = count_or_none(self.n_frequencies)
        k = count_or_none(self.max_clusters)
        k = k or (_SKETCH_CLUSTERS if m is None else clusters_for(m, n_columns))
        return SketchSettings(k, standardize=bool(self.standardize), cosine=self.metric == "cosine")

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SketchDesign:
        return SketchDesign(super().design(pilot, rng).map)

    def borrow(self, design: Any) -> SketchDesign:
        own = map_of(design)
        for name, theirs, default in (
            ("max_clusters", own.max_clusters, "auto"),
            ("n_frequencies", len(own.frequencies), "auto"),
            ("bandwidth", "auto" if own.bandwidth is None else own.bandwidth, "auto"),
            ("standardize", own.standardize, False),
            ("metric", "cosine" if own.metric.cosine else "euclidean", "euclidean"),
        ):
            mine = getattr(self, name)
            if np.asarray(mine).tolist() not in (np.asarray(theirs).tolist(), default):
                raise ValueError(
                    f"{name}={mine!r} contradicts like=, which has {theirs!r}. Leave {name} out."
                )
        return bare(design)


@dataclass(frozen=True)
class KMeans(SketchMethod):
    n_clusters: int | str
    max_clusters: int | str
    standardize: bool
    metric: str
    refine: int
    keep_sketch: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_clusters", self.n_clusters, auto=True)
        check_count("max_clusters", self.max_clusters, auto=True)
        check_count("refine", self.refine, least=0)
        check_choice("keep_sketch", self.keep_sketch, (True, False))
        check_geometry(self.metric, self.standardize)
        k, most = count_or_none(self.n_clusters), count_or_none(self.max_clusters)
        if k and most and k > most:
            raise ValueError(f"n_clusters={k} exceeds max_clusters={most}. Raise max_clusters.")

    @property
    def _n_centers(self) -> int:
        """Of the pass. With "auto", the clusters are chosen afterwards."""
        return count_or_none(self.n_clusters) or count_or_none(self.max_clusters) or AUTO_CLUSTERS

    def settings(self, n_columns: int) -> SketchSettings:
        k = count_or_none(self.max_clusters) or self._n_centers
        automatic = all(isinstance(v, str) for v in (self.max_clusters, self.n_frequencies))
        compact = automatic and not can_decode(k, n_columns)
        return SketchSettings(
            AUTO_CLUSTERS if compact else k,
            standardize=bool(self.standardize),
            cosine=self.metric == "cosine",
            compact=compact,
        )

    def design(self, pilot: Pilot, rng: np.random.Generator) -> KMeansDesign:
        """With centres at the origin, for ``start`` to replace."""
        k, d = self._n_centers, pilot.X.shape[1]
        if pilot.complete:
            k = min(k, len(pilot.X))
        settings = self.settings(d)
        sketch_map = super().design(pilot, rng).map if self.keep_sketch else None
        size = sample_size(max(k, settings.max_clusters), d, pilot.memory // 16)
        # After a fit that saw a fair sample, this one only serves to look for what that missed.
        if pilot.repeatable and (settings.compact or not self.keep_sketch):
            size = min(size, max(_LEAN_BYTES // (8 * (d + 5)), _LEAN_ROWS * k))
        metric = pilot_geometry(pilot, standardize=settings.standardize, cosine=settings.cosine)
        centers, seed = Centers(metric, np.zeros((k, d))), int(rng.integers(2**62))
        plan = CoresetPlan(centers, np.zeros(k), 1.0, size, seed, np.zeros(k))
        return KMeansDesign(sketch_map, plan, settings.standardize)

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        return rows_wanted(self._n_centers, extent.n_rows)

    def start(self, design: KMeansDesign, sample: LargeSample) -> KMeansDesign:
        with OneBlasThread():
            return started(design, sample)

    def borrow(self, design: Any) -> Any:
        if isinstance(design, SketchDesign):
            self._check_lender(design.map.standardize, design.map.metric.cosine)
            return design
        self._check_lender(design.standardize, design.centers.metric.cosine)
        (k, d), plan = design.centers.points.shape, design.coreset
        # Other centres will be found on the sample, so it must be large enough for them.
        wanted = sample_size(self._n_centers, d, _BORROWED_BYTES)
        if self._n_centers != k and plan.size < min(wanted, _AMPLE_ROWS * self._n_centers):
            plan = dataclasses.replace(plan, size=wanted)
        return dataclasses.replace(design, coreset=plan)

    def _check_lender(self, standardize: bool, cosine: bool) -> None:
        if self.standardize and not standardize:
            raise ValueError("standardize=True needs a sketch that was made with standardize=True.")
        if self.metric == "cosine" and not cosine:
            raise ValueError("metric='cosine' needs a sketch that was made with metric='cosine'.")

    def statistics(self, design: Any, extent: Extent) -> Statistics:
        if isinstance(design, SketchDesign):
            return super().statistics(design, extent)
        # Rows of unknown number, such as a shuffled frame's, may come in another order next time.
        known = design.labels if extent.repeatable and extent.n_rows is not None else None
        phasors: Statistics = {} if design.map is None else {"phasors": PhasorSums(design.map)}
        return phasors | {"cells": CellSums(design.coreset, known)}

    def check_mergeable(self, design: Any) -> None:
        if self.refine:
            raise ValueError(
                f"refine={self.refine} reads the rows again, which a sketch, partial_fit or merge "
                "cannot do. Use refine=0, or call fit with all the rows."
            )

    def passes(self, design: Any) -> int:
        return 1 + self.refine

    def solve(self, solving: Solving) -> KMeansSolution:
        k = count_or_none(self.n_clusters)
        design, summary = solving.design, solving.summary
        rng = _generator(solving, "n_clusters", k or 1)
        most = count_or_none(self.max_clusters)
        coreset, cells = coreset_of(summary), summary.values.get("cells")
        with OneBlasThread():  # the products are small, so more threads only wait
            if cells is None:
                sketch = row_sketch(design, summary)
                solution = solve_kmeans(sketch, coreset, k, most or sketch.map.max_clusters, rng)
            else:
                solution = solve_cells(
                    design, cells, summary.moments, k, most, rng, shared=solving.shared
                )
        if self.refine and solving.repeatable:
            solution = refine_kmeans(solution, self.refine, solving.run_pass)
        if coreset is not None and summary.moments.n_samples >= SMALL_DATA:
            solution = off_lone_rows(solution, coreset, design.coreset.anchors)
        solving.notes += map(UserWarning, solution.warnings)
        return solution


@dataclass(frozen=True)
class GaussianMixture(SketchMethod):
    n_components: int
    covariance_type: str
    covariance: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_components", self.n_components)
        if not isinstance(self.covariance_type, str) or self.covariance_type not in _SHAPES:
            raise ValueError(
                "covariance_type must be 'spherical', 'diag' or 'full'; got "
                f"{self.covariance_type!r}. For a known covariance, pass covariance=."
            )
        _known_covariance(self.covariance, None)

    def form(self, n_columns: int) -> MixtureForm:
        known = _known_covariance(self.covariance, n_columns)
        shape = self.covariance_type if known is None else _SHAPES[known.ndim]
        return MixtureForm(int(self.n_components), cast(Shape, shape), known)

    def settings(self, n_columns: int) -> SketchSettings:
        form = self.form(n_columns)
        # Free variances make the model indifferent to each column's units, so its sketch is too.
        standardize = form.shape != "spherical" and isinstance(self.bandwidth, str)
        return SketchSettings(form.n_components, standardize=standardize, covariance=form.shape)

    def check_map(self, sketch_map: SketchMap) -> None:
        if sketch_map.metric.cosine:
            raise ValueError("A Gaussian mixture needs a sketch made with metric='euclidean'.")

    def solve(self, solving: Solving) -> MixtureSolution:
        form = self.form(solving.encoding.n_columns)
        rng = _generator(solving, "n_components", form.n_components)
        rows, coreset = row_sketch(solving.design, solving.summary), coreset_of(solving.summary)
        with OneBlasThread():
            solution = solve_mixture(rows, coreset, form, rng)
        solving.notes += map(UserWarning, solution.warnings)
        return solution


def map_of(design: Any) -> SketchMap:
    if design.map is None:
        raise ValueError("That model has no sketch. Fit it with keep_sketch=True.")
    return design.map


def bare(design: Any) -> SketchDesign:
    """The part of a design that a sketch keeps."""
    return SketchDesign(map_of(design), budget=getattr(design, "budget", None))


def row_sketch(design: Any, summary: Summary) -> RowSketch:
    return RowSketch.of(map_of(design), summary.values["phasors"], summary.moments)


def noised_in(summary: Summary) -> NoisedSums | None:
    """The private sketch that a model was fitted to, if it was."""
    return getattr(summary.values.get("phasors"), "noised", None)


def coreset_of(summary: Summary) -> Coreset | None:
    """The sample of the pass, unless the model was fitted to a sketch."""
    cells = summary.values.get("cells")
    return cells.coreset if cells else summary.values.get("coreset")


def _generator(solving: Solving, name: str, count: int) -> np.random.Generator:
    """For a solve that has the rows for ``count`` clusters."""
    n_samples = solving.summary.moments.n_samples
    if n_samples < count and not noised_in(solving.summary):  # a noised count may be too low
        raise ValueError(f"n_samples={n_samples} should be >= {name}={count}. Lower {name}.")
    return np.random.default_rng([solving.seed, 2])


def _known_covariance(value: Any, n_columns: int | None) -> np.ndarray | None:
    if value is None:
        return None
    try:
        known = np.array(value, dtype=np.float64)
        sound = known.size > 0 and known.ndim <= 2 and bool(np.isfinite(known).all())
        if sound and known.ndim == 2:
            size = np.sqrt(np.abs(np.diag(known)))
            sound = bool(np.all(np.abs(known - known.T) <= 1e-8 * np.outer(size, size)))
            np.linalg.cholesky(known)
        elif sound:
            sound = bool(np.all(known > 0))
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(
            "covariance must be a positive variance, one for each column, or a symmetric positive "
            f"definite matrix; got {value!r}."
        )
    if n_columns is not None and known.ndim and len(known) != n_columns:
        raise ValueError(f"covariance is for {len(known)} columns, but X has {n_columns}.")
    return known
