"""The methods that are built on a sketch: the sketch alone, k-means, and the Gaussian mixture."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, cast

import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count, count_or_none
from streamrff.core.encoding import Encoding
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.samplers import check_sampling
from streamrff.core.statistics.summary import Summary
from streamrff.methods.cluster import saved  # noqa: F401
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.cluster_count import AUTO_CLUSTERS
from streamrff.methods.cluster.cluster_sums import ClusterSums, KMeansDesign, rows_wanted, started
from streamrff.methods.cluster.coarsening import SMALL_DATA, coarsened_centers
from streamrff.methods.cluster.coreset import Coreset, CoresetPlan, CoresetSample, sample_size
from streamrff.methods.cluster.design import (
    SketchDesign,
    SketchSettings,
    can_decode,
    clusters_for,
    design_sketch,
)
from streamrff.methods.cluster.geometry import Geometry, check_geometry, check_lender, weighted
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_estimate import MixtureForm, MixtureSolution, solve_mixture
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.redaction import redacted, with_made_up_rows
from streamrff.methods.cluster.sketch_map import PhasorSums, RowSketch, SketchMap
from streamrff.methods.cluster.solution import KMeansSolution, KMeansSolver
from streamrff.methods.cluster.surrogates import Surrogate
from streamrff.methods.method import Extent, Method, SolveContext, Statistics
from streamrff.methods.sample import LargeSample

_SKETCH_CLUSTERS = 20  # that a sketch is made for by default
# A lean model samples its pass in this many bytes, or this many rows a cluster if that is more.
_LEAN_BYTES, _LEAN_ROWS = 2**23, 2
_AMPLE_ROWS = 100  # a cluster: with like= and another k, a smaller sample grows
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

    def is_wanted(self, keep_sketch: bool | str, *more: Any) -> bool:
        """With "auto", a fit to rows makes a sketch only if one of its settings was given."""
        settings = self.n_frequencies, self.bandwidth, self.sampling, *more
        is_set = not all(isinstance(value, str) and value == "auto" for value in settings)
        return is_set if isinstance(keep_sketch, str) else bool(keep_sketch)

    def sketch_map(self, pilot: Pilot, rng: np.random.Generator, k: int, **more: bool) -> SketchMap:
        """For up to k clusters, with ``more`` of the ``SketchSettings``."""
        width = checked_bandwidth(self.bandwidth)
        given = count_or_none(self.n_frequencies), None if isinstance(width, str) else width
        return design_sketch(pilot, SketchSettings(k, *given, self.sampling, **more), rng)

    def statistics(self, design: Any, extent: Extent) -> Statistics:
        sample = {} if design.coreset is None else {"coreset": CoresetSample(design.coreset)}
        return {"phasors": PhasorSums(design.map), **sample}

    def redact(self, context: SolveContext, solution: Any) -> Any:
        if solution is not None:
            context.summary, solution = redacted(context.design, context.summary, solution)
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

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SketchDesign:
        m, k = count_or_none(self.n_frequencies), count_or_none(self.max_clusters)
        k = k or (_SKETCH_CLUSTERS if m is None else clusters_for(m, pilot.X.shape[1]))
        geometry = {"standardize": bool(self.standardize), "cosine": self.metric == "cosine"}
        return SketchDesign(self.sketch_map(pilot, rng, k, **geometry))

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
    keep_sketch: bool | str = "auto"
    column_weights: Any = None
    init: Any = None
    balance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_clusters", self.n_clusters, auto=True)
        check_count("max_clusters", self.max_clusters, auto=True)
        check_count("refine", self.refine, least=0)
        check_choice("keep_sketch", self.keep_sketch, ("auto", True, False))
        if self.balance is not None and not (
            isinstance(self.balance, Real) and self.balance >= 1.01
        ):
            raise ValueError(
                "balance is the largest cluster's most weight over the mean's: None, or a number "
                f"of at least 1.01; got {self.balance!r}."
            )
        self._init(None)
        check_geometry(self.metric, self.standardize)
        if self.column_weights is not None and self.metric == "cosine":
            raise ValueError(
                "column_weights would change the angles that metric='cosine' measures. Use one."
            )
        k, most = count_or_none(self.n_clusters), count_or_none(self.max_clusters)
        if k and most and k > most:
            raise ValueError(f"n_clusters={k} exceeds max_clusters={most}. Raise max_clusters.")

    def _init(self, encoding: Encoding | None) -> np.ndarray | None:
        """The given centres as encoded rows. A frame's columns are matched by name."""
        if (init := self.init) is None:
            return None
        if encoding and encoding.names and set(encoding.names) <= set(getattr(init, "columns", ())):
            init = init[list(encoding.names)]
        elif (
            encoding
            and encoding.names
            and any(isinstance(n, str) for n in getattr(init, "columns", ()))
        ):
            raise ValueError(
                f"init must have the columns {list(encoding.names)[:20]}, or no names."
            )
        try:
            init = np.array(init, np.float64, order="C")
        except (TypeError, ValueError):
            init = np.empty(0)
        if init.ndim != 2 or not np.isfinite(init).all():
            raise ValueError(
                "init must be None, or a matrix of finite numbers with a centre a row."
            )
        if len(init) != self.n_clusters:
            raise ValueError(f"init has {len(init)} centres. Pass n_clusters={len(init)} with it.")
        if encoding and init.shape[1] != encoding.n_columns:
            raise ValueError(
                f"init has {init.shape[1]} columns, and X has {encoding.n_columns} once encoded. "
                "Give centres like a fitted model's cluster_centers_."
            )
        return init

    @property
    def _n_centers(self) -> int:
        """Of the pass. With "auto", the clusters are chosen afterwards."""
        return count_or_none(self.n_clusters) or count_or_none(self.max_clusters) or AUTO_CLUSTERS

    def design(self, pilot: Pilot, rng: np.random.Generator) -> KMeansDesign:
        """With centres at the origin, for ``start`` to replace."""
        k, (n, d), standardize = self._n_centers, pilot.X.shape, bool(self.standardize)
        if standardize and pilot.column_weights is not None:  # both become fixed weights
            scaling = Geometry.of(pilot, standardize=True, cosine=False).scaling
            pilot = replace(pilot, column_weights=1 / weighted(scaling, pilot.column_weights).scale)
            standardize = False
        most, sketch_map = count_or_none(self.max_clusters) or k, None
        automatic = all(isinstance(v, str) for v in (self.max_clusters, self.n_frequencies))
        if compact := automatic and not can_decode(most, d):
            most = AUTO_CLUSTERS
        geometry = {"standardize": standardize, "cosine": self.metric == "cosine"}
        if self.is_wanted(self.keep_sketch, self.max_clusters):
            sketch_map = self.sketch_map(pilot, rng, most, compact=compact, **geometry)
        k = min(k, n) if pilot.complete and self.init is None else k
        size = sample_size(max(k, most), d, pilot.memory // 16)
        # After a fit that saw a fair sample, this one only serves to look for what that missed.
        if pilot.repeatable and (compact or not self.keep_sketch):
            size = min(size, max(_LEAN_BYTES // (8 * (d + 5)), _LEAN_ROWS * k))
        centers = Centers(Geometry.of(pilot, **geometry), np.zeros((k, d)))
        plan = CoresetPlan.blank(centers, size, int(rng.integers(2**62)))
        return KMeansDesign(sketch_map, replace(plan, limits=np.zeros(k)), standardize)

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        return rows_wanted(self._n_centers, extent.n_rows)

    def start(self, design: KMeansDesign, sample: LargeSample) -> KMeansDesign:
        with OneBlasThread():
            return started(design, sample, self._init(sample.encoding), self.balance or math.inf)

    def borrow(self, design: Any) -> Any:
        standardize = self.standardize and self.column_weights is None
        if isinstance(design, SketchDesign):
            check_lender(self.metric, standardize, design.map.metric, design.map.standardize)
            return design
        if self.init is not None:
            raise ValueError("like= a model starts from that model's centres. Leave out init.")
        check_lender(self.metric, standardize, design.centers.metric, design.standardize)
        (k, d), plan = design.centers.points.shape, design.coreset
        # Other centres will be found on the sample, so it must be large enough for them.
        wanted = sample_size(self._n_centers, d)
        if self._n_centers != k and plan.size < min(wanted, _AMPLE_ROWS * self._n_centers):
            plan = replace(plan, size=wanted)
        return replace(design, coreset=plan)

    def statistics(self, design: Any, extent: Extent) -> Statistics:
        if isinstance(design, SketchDesign):
            return super().statistics(design, extent)
        # Rows of unknown number, such as a shuffled frame's, may come in another order next time.
        known = design.labels if extent.repeatable and extent.n_rows is not None else None
        phasors: Statistics = {} if design.map is None else {"phasors": PhasorSums(design.map)}
        return phasors | {"strata": ClusterSums(design.coreset, known)}

    def check_mergeable(self, design: Any) -> None:
        for name in ("refine", "balance"):
            if value := getattr(self, name):
                raise ValueError(
                    f"{name}={value} reads the rows again, which a sketch, partial_fit or merge "
                    f"cannot do. Leave out {name}, or call fit with all the rows."
                )

    def passes(self, design: Any) -> int:
        return 1 + self.refine + 2 * bool(self.balance)

    def solve(self, context: SolveContext) -> KMeansSolution:
        k, most = count_or_none(self.n_clusters), count_or_none(self.max_clusters)
        design, summary, coreset = context.design, context.summary, coreset_of(context.summary)
        if isinstance(design, SketchDesign) or coreset is None:
            most = most or design.map.max_clusters
        rng, init = _generator(context, "n_clusters", k or 1), self._init(context.encoding)
        assert context.workers is not None
        solver = KMeansSolver(
            k, most, summary.moments, rng, context.workers, init, self.balance or math.inf
        )
        with OneBlasThread():  # the products are small, so more threads only wait
            if strata := summary.values.get("strata"):
                solution = solver.from_pass(design, strata, shared=context.shared)
            elif coreset is not None:
                metric = design.map.distance_metric(summary.moments.variance)
                solution = solver.from_surrogate(Surrogate.of_sample(coreset, metric))
            else:
                solution = solver.from_sketch(row_sketch(design, summary))
        if self.refine and context.repeatable:
            solution = solution.refined(self.refine, context.run_pass)
        if coreset is not None and summary.moments.n_samples >= SMALL_DATA:
            solution = solution.off_lone_rows(coreset, design.coreset.anchors)
        if self.balance and coreset is not None:  # a sketch was refused
            solution = solution.balanced(self.balance, context, coreset)
        solution = solution.finished(in_order=init is not None)
        context.notes += map(UserWarning, solution.warnings)
        return solution


@dataclass(frozen=True)
class GaussianMixture(SketchMethod):
    n_components: int
    covariance_type: str
    covariance: Any
    keep_sketch: bool | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_components", self.n_components)
        check_choice("keep_sketch", self.keep_sketch, ("auto", True, False))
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

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SketchDesign:
        (n, d), form = pilot.X.shape, self.form(pilot.X.shape[1])
        # Free variances make the model indifferent to each column's units, so its sketch is too.
        free = form.shape != "spherical" and isinstance(self.bandwidth, str)
        k, full = form.n_components, form.shape == "full"
        sketch_map = self.sketch_map(pilot, rng, k, standardize=free, covariances=full)
        if not self.is_wanted(self.keep_sketch):  # its units still serve EM
            sketch_map = replace(sketch_map, frequencies=np.empty((0, d)), basis=None, micro=None)
        points = WeightedPoints.of(pilot.X, pilot.weight, sketch_map.metric)
        anchors, labels, *_ = kmeans(points, min(k + k // 4 + 1, n), rng, rough=True)
        few = np.bincount(labels, minlength=len(anchors)) < FEWEST_ROWS
        anchors, size = (
            coarsened_centers(anchors, few, points.X),
            sample_size(k, d, pilot.memory // 16),
        )
        plan = CoresetPlan.blank(anchors, size, int(rng.integers(2**62)))
        return SketchDesign(sketch_map, plan.around(anchors, points.X, points.weight, labels)[0])

    def borrow(self, design: Any) -> SketchDesign:
        if (design.map or map_of(design)).metric.cosine:
            raise ValueError("A Gaussian mixture needs a sketch made with metric='euclidean'.")
        return (
            design if isinstance(design, SketchDesign) else SketchDesign(design.map, design.coreset)
        )

    def solve(self, context: SolveContext) -> MixtureSolution:
        form = self.form(context.encoding.n_columns)
        rng = _generator(context, "n_components", form.n_components)
        summary = context.summary
        rows = RowSketch.of(context.design.map, summary.values["phasors"], summary.moments)
        assert context.workers is not None
        with OneBlasThread():
            solution = solve_mixture(rows, coreset_of(summary), form, rng, context.workers)
        context.notes += map(UserWarning, solution.warnings)
        return solution


def has_sketch(design: Any) -> bool:
    return getattr(design, "map", None) is not None and len(design.map.frequencies) > 0


def map_of(design: Any) -> SketchMap:
    if not has_sketch(design):
        raise ValueError("That model has no sketch. Fit it with keep_sketch=True.")
    return design.map


def bare(design: Any) -> SketchDesign:
    """The part of a design that a sketch keeps."""
    return SketchDesign(map_of(design), budget=getattr(design, "budget", None))


def blind_design(sketch: RowSketch, seed: int) -> SketchDesign:
    """For rows ``like=`` a sketch. With no pilot, the sample's one anchor is that sketch's mean."""
    metric, moments = sketch.map.metric, sketch.moments
    if (box := sketch.map.box) is not None and not moments.n_samples:
        moments = replace(moments, weight=1.0, mean=box.center, squares=box.radius**2 / 3)
    typical = max(float(np.sum(moments.variance / metric.scaling.scale**2)), 1e-3)
    size = sample_size(sketch.map.max_clusters, len(moments.mean))
    anchor = Centers(metric, metric.scaling(moments.mean)[None])
    return SketchDesign(sketch.map, CoresetPlan.blank(anchor, size, seed, typical))


def row_sketch(design: Any, summary: Summary) -> RowSketch:
    return RowSketch.of(map_of(design), summary.values["phasors"], summary.moments)


def noised_in(summary: Summary) -> NoisedSums | None:
    """The private sketch that a model was fitted to, if it was."""
    return getattr(summary.values.get("phasors"), "noised", None)


def coreset_of(summary: Summary) -> Coreset | None:
    """The sample of the pass, unless the model was fitted to a sketch."""
    strata = summary.values.get("strata")
    return strata.coreset if strata else summary.values.get("coreset")


def _generator(context: SolveContext, name: str, count: int) -> np.random.Generator:
    """For a solve that has the rows for ``count`` clusters."""
    n_samples = context.summary.moments.n_samples
    if n_samples < count and not noised_in(context.summary):  # a noised count may be too low
        raise ValueError(f"n_samples={n_samples} should be >= {name}={count}. Lower {name}.")
    return np.random.default_rng([context.seed, 2])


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
