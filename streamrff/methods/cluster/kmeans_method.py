"""k-means: its settings, and each stage of its fit."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count, count_or_none
from streamrff.core.encoding import Encoding
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.cluster_count import AUTO_CLUSTERS
from streamrff.methods.cluster.cluster_sums import ClusterSums, KMeansDesign, rows_wanted, started
from streamrff.methods.cluster.coarsening import SMALL_DATA
from streamrff.methods.cluster.coreset import CoresetPlan, sample_size
from streamrff.methods.cluster.design import (
    SketchDesign,
    can_decode,
)
from streamrff.methods.cluster.geometry import Geometry, check_geometry, check_lender, weighted
from streamrff.methods.cluster.method import (
    SketchMethod,
    coreset_of,
    generator_for,
    row_sketch,
)
from streamrff.methods.cluster.sketch_map import PhasorSums
from streamrff.methods.cluster.solution import KMeansSolution, KMeansSolver
from streamrff.methods.cluster.surrogates import Surrogate
from streamrff.methods.method import Extent, SolveContext, Statistics
from streamrff.methods.sample import LargeSample

# A lean model samples its pass in this many bytes, or this many rows a cluster if that is more.
_LEAN_BYTES, _LEAN_ROWS = 2**23, 2
_AMPLE_ROWS = 100  # a cluster: with like= and another k, a smaller sample grows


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
        rng, init = generator_for(context, "n_clusters", k or 1), self._init(context.encoding)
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
