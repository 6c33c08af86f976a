"""The Gaussian mixture: its settings, and each stage of its fit."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, check_count
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.methods.cluster.coarsening import coarsened_centers
from streamrff.methods.cluster.coreset import CoresetPlan, sample_size
from streamrff.methods.cluster.design import (
    SketchDesign,
)
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.method import SketchMethod, coreset_of, generator_for, map_of
from streamrff.methods.cluster.mixture import Shape
from streamrff.methods.cluster.mixture_estimate import MixtureForm, MixtureSolution, solve_mixture
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.sketch_map import RowSketch
from streamrff.methods.method import SolveContext

_SHAPES = ("spherical", "diag", "full")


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
        rng = generator_for(context, "n_components", form.n_components)
        summary = context.summary
        rows = RowSketch.of(context.design.map, summary.values["phasors"], summary.moments)
        assert context.workers is not None
        with OneBlasThread():
            solution = solve_mixture(rows, coreset_of(summary), form, rng, context.workers)
        context.notes += map(UserWarning, solution.warnings)
        return solution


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
