"""What the methods that are built on a sketch share, and the sketch alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_count, count_or_none
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.samplers import check_sampling
from streamrff.core.statistics.summary import Summary
from streamrff.methods.cluster import saved  # noqa: F401
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.coreset import Coreset, CoresetPlan, CoresetSample, sample_size
from streamrff.methods.cluster.design import (
    SketchDesign,
    SketchSettings,
    clusters_for,
    design_sketch,
)
from streamrff.methods.cluster.geometry import check_geometry
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.redaction import redacted, with_made_up_rows
from streamrff.methods.cluster.sketch_map import PhasorSums, RowSketch, SketchMap
from streamrff.methods.method import Extent, Method, SolveContext, Statistics

_SKETCH_CLUSTERS = 20  # that a sketch is made for by default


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

    def compares_samples(self, *, shared: bool) -> bool:
        return shared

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


def generator_for(context: SolveContext, name: str, count: int) -> np.random.Generator:
    """For a solve that has the rows for ``count`` clusters."""
    n_samples = context.summary.moments.n_samples
    if n_samples < count and not noised_in(context.summary):  # a noised count may be too low
        raise ValueError(f"n_samples={n_samples} should be >= {name}={count}. Lower {name}.")
    return np.random.default_rng([context.seed, 2])
