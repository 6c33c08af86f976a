"""The solver for more features than a Gram matrix can hold: conjugate gradients, a pass a step."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.scatter import NormalEquations, most_features
from streamrff.core.statistics.statistic import PlanError, Statistic, format_bytes
from streamrff.methods.method import Extent, Solving
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.products import GramColumns, ResidualProducts
from streamrff.methods.ridge.solvers import conjugate
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals, row_hash
from streamrff.methods.ridge.tuning.holdout import SMALL_ROWS
from streamrff.methods.ridge.validation import Solution, SolveOptions, assess, coded, pose
from streamrff.methods.sample import LargeSample, Workers

# The preconditioner is measured on this many rows for each of its columns.
_ROWS_PER_COLUMN = 8
_FEWEST_COLUMNS, MOST_COLUMNS = 128, 4096
# Features are short if the fit uses this share of them.
_SATURATED = 0.5
# The large sample stands in for the rows between passes. It has between these many rows for each
# feature, at most this share of all the rows, and at most this many values.
_START_ROWS, _START_SHARE, _MOST_VALUES = (8, 24), 0.25, 2**25


def start_rows(size: int, n_rows: int) -> int:
    count = min(_START_ROWS[1] * size, int(_START_SHARE * n_rows))
    return count if count >= _START_ROWS[0] * size else 0


def _sampled_rows(features: FeatureMap, n_rows: int, at_hand: int) -> int:
    count = min(
        start_rows(features.n_features, n_rows), at_hand, _MOST_VALUES // features.n_columns
    )
    return count if count >= _START_ROWS[0] * features.n_features else 0


@record
class ConjugateGradients(Solver):
    """Preconditioned by the Gram matrix of some rows or, if that is too large, by some columns."""

    name: ClassVar[str] = "cg"
    mergeable: ClassVar[bool] = False
    has_deviation: ClassVar[bool] = False

    rate: float  # a row's chance, over its weight, to be in the preconditioner
    shift: np.ndarray | None = None  # the features' mean,
    chosen: np.ndarray | None = None  # and the columns
    rows: Block | None = None  # of the large sample, until the solve has used them
    expects_rows: bool = False  # before the sample is drawn, which is all that ``plan`` sees

    @property
    def identity(self) -> Any:
        return replace(self, rows=None)

    @property
    def _is_sampled(self) -> bool:
        return self.expects_rows or self.rows is not None

    def passes(self) -> int:
        return 4 if self._is_sampled else 12

    @classmethod
    def of(
        cls, features: FeatureMap, pilot: Pilot, n_targets: int, seed: int
    ) -> "ConjugateGradients":
        size = features.n_features
        expects = pilot.repeatable and _sampled_rows(features, pilot.n_rows, pilot.n_rows) > 0
        if size + n_targets <= min(most_features(pilot.memory), 3 * MOST_COLUMNS):
            rate = max(_ROWS_PER_COLUMN * size, SMALL_ROWS) / pilot.total_weight
            return cls(rate, expects_rows=expects)
        tiles = GramColumns(features, np.empty(0), np.empty(0)).footprint().scratch
        rank = min(MOST_COLUMNS, size, (pilot.memory - tiles - 2**25) // (4 * 4 * size))
        if rank < min(size, _FEWEST_COLUMNS):
            needed = tiles + 2**25 + 16 * size * _FEWEST_COLUMNS
            raise PlanError(
                f"n_features={size:,} needs {format_bytes(needed)} of memory for each task even "
                f"with solver='cg', and the plan allows {format_bytes(pilot.memory)}. "
                f"n_features={int(0.45 * size * pilot.memory / needed) * 2} would fit."
            )
        some = pilot.X[:: 1 + len(pilot.X) // 1024], pilot.weight[:: 1 + len(pilot.X) // 1024]
        parts = zip(*(np.array_split(values, 16) for values in some), strict=True)
        shift = sum(weight @ features(X) for X, weight in parts) / some[1].sum()
        chosen = np.sort(np.random.default_rng(seed).choice(size, rank, replace=False))
        rate = max(_ROWS_PER_COLUMN * rank, SMALL_ROWS) / pilot.total_weight
        return cls(rate, shift, chosen, expects_rows=expects)

    def begin(
        self, design: RidgeDesign, sample: LargeSample, options: SolveOptions
    ) -> "ConjugateGradients":
        count = _sampled_rows(design.features, sample.n_rows, len(sample))
        return replace(self, rows=sample.rows(count) if count else None, expects_rows=False)

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        if self._is_sampled:  # the sample will give the preconditioner
            nothing = GramColumns(design.features, np.empty(0), np.empty(0, np.intp))
            return design.sums(nothing, precision, 0.0)
        return design.sums(self._gram(design, precision, design.n_targets), precision, self.rate)

    def solve(self, solving: Solving, options: SolveOptions) -> Solution:
        design, totals = solving.design, solving.summary.values["ridge"]
        precision = design.precision if options.precision == "auto" else options.precision
        gram, measured, sampled = (
            self._gram(design, precision, totals.n_targets),
            totals.equations,
            None,
        )
        if self.rows is not None and solving.workers is not None:
            measured, sampled = self._on_sample(design, totals, gram, solving.workers)
            solving.design = replace(design, solver=replace(self, rows=None))
        alpha = np.full(totals.n_targets, options.guess) if options.alpha is None else options.alpha
        problem, least = replace(pose(totals, options), alpha=alpha), float(alpha.min())
        if isinstance(gram, GramColumns):
            start = conjugate.column_preconditioner(gram, measured, least)
        else:
            thinning = max(1.0, totals.effective_rows / (self.rate * totals.weight))
            start = conjugate.sample_preconditioner(measured, least, thinning, options.intercept)
        start = start if options.intercept else replace(start, shift=0 * start.shift)
        rows, nothing = coded(totals.sample.rows(), totals), np.empty(0)
        center = rows.y[0] + np.average(rows.y - rows.y[0], axis=0, weights=rows.weights)
        products = ResidualProducts(
            *(options.features, precision, nothing, nothing),
            *(center * options.intercept, design.coding, totals.classes),
        )
        fit, tested = conjugate.solve_cg(
            products, solving.run_pass, sampled, start, problem, totals.weight, options.tolerance
        )
        return assess(fit, problem.on(tested), totals, options)

    def deviation(
        self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, options: SolveOptions
    ) -> Any:
        raise ValueError(
            "return_std needs the Gram matrix, which solver='cg' never forms. "
            "Fit with solver='direct' or 'newton', or use predict_interval."
        )

    def advice(
        self, design: RidgeDesign, totals: RidgeTotals, found: Solution, options: SolveOptions
    ) -> str:
        used = found.degrees_of_freedom.max() / design.features.n_features
        verdict = "would help" if used > _SATURATED else "would not help"
        return f"More features {verdict}: the fit uses {used:.0%} of those it has."

    def _gram(self, design: RidgeDesign, precision: str, n_targets: int) -> Statistic[Any]:
        if self.shift is None or self.chosen is None:
            return NormalEquations(design.features, precision, n_targets)
        return GramColumns(design.features, self.shift, self.chosen)

    def _on_sample(
        self, design: RidgeDesign, totals: RidgeTotals, gram: Statistic[Any], workers: Workers
    ) -> tuple[Any, conjugate.Pass]:
        """The value of ``gram`` for the preconditioner, and a stand-in for a pass."""
        raw = self.rows
        assert raw is not None
        rows = design.coded_like(raw, totals.classes) or raw
        stretch = totals.weight / rows.weights.sum()
        chance = np.minimum(1.0, self.rate * stretch * rows.weights)
        kept = np.flatnonzero(row_hash(rows.position, design.seed + 1) < chance)
        thinned = replace(rows, weight=stretch * rows.weights / chance)[kept]
        return workers.reduce(
            gram, thinned
        ), lambda products: workers.reduce(products, raw) * stretch
