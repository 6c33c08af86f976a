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
from streamrff.methods.cluster.coreset import CoresetSample
from streamrff.methods.cluster.design import (
    SketchDesign,
    SketchSettings,
    clusters_for,
    design_sketch,
)
from streamrff.methods.cluster.kmeans import KMeansSolution, refine_kmeans, solve_kmeans
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_estimate import MixtureForm, MixtureSolution, solve_mixture
from streamrff.methods.cluster.sketch_map import PhasorSums, RowSketch, SketchMap
from streamrff.methods.method import Extent, Method, Solving, Statistics

# The clusters that a sketch is made for by default, and that n_clusters="auto" considers.
_SKETCH_CLUSTERS, _MOST_AUTO_CLUSTERS = 20, 30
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

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SketchDesign:
        bandwidth = checked_bandwidth(self.bandwidth)
        settings = dataclasses.replace(
            self.settings(pilot.X.shape[1]),
            n_frequencies=count_or_none(self.n_frequencies),
            bandwidth=None if isinstance(bandwidth, str) else bandwidth,
            sampling=self.sampling,
        )
        return design_sketch(pilot, settings, rng)

    def borrow(self, design: SketchDesign) -> SketchDesign:
        self.check_map(design.map)
        return design

    def statistics(self, design: SketchDesign, extent: Extent) -> Statistics:
        sample = {} if design.coreset is None else {"coreset": CoresetSample(design.coreset)}
        return {"phasors": PhasorSums(design.map), **sample}


@dataclass(frozen=True)
class Sketching(SketchMethod):
    """The pass of ``sketch``: no sample, and nothing to solve."""

    max_clusters: int | str
    standardize: bool
    metric: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_clusters", self.max_clusters, auto=True)
        _check_geometry(self.metric, self.standardize)

    def settings(self, n_columns: int) -> SketchSettings:
        m = count_or_none(self.n_frequencies)
        k = count_or_none(self.max_clusters)
        k = k or (_SKETCH_CLUSTERS if m is None else clusters_for(m, n_columns))
        return SketchSettings(k, standardize=bool(self.standardize), cosine=self.metric == "cosine")

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SketchDesign:
        return SketchDesign(super().design(pilot, rng).map)

    def borrow(self, design: SketchDesign) -> SketchDesign:
        own = design.map
        for name, theirs, default in (
            ("max_clusters", own.max_clusters, "auto"),
            ("n_frequencies", len(own.frequencies), "auto"),
            ("bandwidth", "auto" if own.bandwidth is None else own.bandwidth, "auto"),
            ("standardize", own.standardize, False),
            ("metric", "cosine" if own.metric.cosine else "euclidean", "euclidean"),
        ):
            if not any(np.array_equal(mine := getattr(self, name), v) for v in (theirs, default)):
                raise ValueError(
                    f"{name}={mine!r} contradicts like=, which has {theirs!r}. Leave {name} out."
                )
        return SketchDesign(own)


@dataclass(frozen=True)
class KMeans(SketchMethod):
    n_clusters: int | str
    max_clusters: int | str
    standardize: bool
    metric: str
    refine: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_clusters", self.n_clusters, auto=True)
        check_count("max_clusters", self.max_clusters, auto=True)
        check_count("refine", self.refine, least=0)
        _check_geometry(self.metric, self.standardize)
        k, most = count_or_none(self.n_clusters), count_or_none(self.max_clusters)
        if k and most and k > most:
            raise ValueError(f"n_clusters={k} exceeds max_clusters={most}. Raise max_clusters.")

    def settings(self, n_columns: int) -> SketchSettings:
        k = (
            count_or_none(self.max_clusters)
            or count_or_none(self.n_clusters)
            or _MOST_AUTO_CLUSTERS
        )
        return SketchSettings(k, standardize=bool(self.standardize), cosine=self.metric == "cosine")

    def check_map(self, sketch_map: SketchMap) -> None:
        if self.standardize and not sketch_map.standardize:
            raise ValueError("standardize=True needs a sketch that was made with standardize=True.")
        if self.metric == "cosine" and not sketch_map.metric.cosine:
            raise ValueError("metric='cosine' needs a sketch that was made with metric='cosine'.")

    def check_mergeable(self, design: Any) -> None:
        if self.refine:
            raise ValueError(
                f"refine={self.refine} reads the rows again, which a sketch, partial_fit or merge "
                "cannot do. Use refine=0, or call fit with all the rows."
            )

    def passes(self, design: SketchDesign) -> int:
        return 1 + self.refine

    def solve(self, solving: Solving) -> KMeansSolution:
        k = count_or_none(self.n_clusters)
        rows, coreset, rng = _evidence(solving, "n_clusters", k or 1)
        most = count_or_none(self.max_clusters) or rows.map.max_clusters
        with OneBlasThread():  # the products are small, so more threads only wait
            solution = solve_kmeans(rows, coreset, k, most, rng)
        if self.refine and solving.repeatable:
            solution = refine_kmeans(solution, self.refine, solving.run_pass)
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
        rows, coreset, rng = _evidence(solving, "n_components", form.n_components)
        with OneBlasThread():
            solution = solve_mixture(rows, coreset, form, rng)
        solving.notes += map(UserWarning, solution.warnings)
        return solution


def row_sketch(design: SketchDesign, summary: Summary) -> RowSketch:
    return RowSketch.of(design.map, summary.values["phasors"], summary.moments)


def _evidence(solving: Solving, name: str, count: int) -> tuple[RowSketch, Any, Any]:
    """The sketch, the sample if there is one, and a generator, for ``count`` clusters."""
    n_samples = solving.summary.moments.n_samples
    if n_samples < count:
        raise ValueError(f"n_samples={n_samples} should be >= {name}={count}. Lower {name}.")
    coreset = solving.summary.values.get("coreset")
    coreset = None if coreset is None or coreset.redundant else coreset
    rng = np.random.default_rng([solving.seed, 2])
    return row_sketch(solving.design, solving.summary), coreset, rng


def _check_geometry(metric: Any, standardize: Any) -> None:
    check_choice("metric", metric, ("euclidean", "cosine"))
    check_choice("standardize", standardize, (True, False))
    if standardize and metric == "cosine":
        raise ValueError(
            "standardize=True would change the angles that metric='cosine' measures. Use one."
        )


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
