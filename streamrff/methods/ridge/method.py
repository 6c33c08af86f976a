"""Kernel ridge for numbers and for classes: each stage of a fit, handed to its module."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.statistics.summary import Summary
from streamrff.methods.method import (
    Extent,
    Needs,
    Recoded,
    Revised,
    SolveContext,
    Statistics,
    Update,
)
from streamrff.methods.ridge import saved  # noqa: F401
from streamrff.methods.ridge.classes import ClassCoding, check_class_weight, code_pilot
from streamrff.methods.ridge.design import SMALL_ROWS, RidgeDesign, rounds_harmlessly
from streamrff.methods.ridge.fallbacks import Fallback, designs_of, fallback_contexts
from streamrff.methods.ridge.kernel_design import solver_sample_rows
from streamrff.methods.ridge.learning import design as learning
from streamrff.methods.ridge.learning.training import least_memory
from streamrff.methods.ridge.outputs import Predictor, RidgeFit
from streamrff.methods.ridge.problem import Solution
from streamrff.methods.ridge.redaction import redact
from streamrff.methods.ridge.revision import update as revision
from streamrff.methods.ridge.selection import first_design, most_features, select
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import pose
from streamrff.methods.sample import LargeSample


@dataclass(frozen=True)
class Ridge(RidgeSettings):
    records_batches: ClassVar[bool] = True

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        if self.learns and n_columns <= learning.MOST_COLUMNS:
            return learning.MOST_ROWS
        return solver_sample_rows(self, extent)

    def design(self, pilot: Pilot, rng: np.random.Generator) -> RidgeDesign:
        return first_design(self, pilot, int(rng.integers(2**31)))

    def start(self, design: RidgeDesign, sample: LargeSample) -> RidgeDesign | Recoded:
        return select(self, design, sample)

    def judged_by(self, design: RidgeDesign, rows: Block) -> RidgeDesign:
        design.solver.loss.check(rows)
        others = [replace(one, is_reported=False) for one in design.fallbacks]
        for i, one in reversed(list(enumerate(others))):
            if one.gate(rows.X).mean() > 0.5:
                others[i] = Fallback(one.gate, self.judged_by(one.design, rows), True)
                return replace(design, fallbacks=tuple(others))
        return replace(design, validation=rows, backtest=None, fallbacks=tuple(others))

    def borrow(self, design: RidgeDesign) -> RidgeDesign:
        if self.kernel_loss.setting not in ("squared", design.solver.loss.setting):
            raise ValueError(
                f"like= takes the other model's loss, which is {design.solver.loss.setting!r}, not "
                f"{self.kernel_loss.setting!r}. Fit that model with the loss that you want."
            )
        return design

    def statistics(self, design: RidgeDesign, extent: Extent) -> Statistics:
        automatic = design.precision if extent.repeatable or design.learning else "float64"
        precision = automatic if self.precision == "auto" else self.precision
        solver = design.solver.exact() if self.solver == "direct" else design.solver
        others = list(designs_of(design).items())[1:]
        sums = {name: self.statistics(other, extent)["ridge"] for name, other in others}
        return {"ridge": solver.statistic(design, precision, extent), **sums}

    def check_mergeable(self, design: RidgeDesign | None) -> None:
        asked = self.solver == "cg" and self.sampling != "grid"
        if asked if design is None else not design.solver.mergeable:
            raise ValueError(
                "solver='cg' reads the data many times, so it cannot take batches or be merged. "
                "Call fit on all the data, or use solver='direct' with features that fit in memory."
            )

    def may_move(self, design: RidgeDesign) -> bool:
        return not design.solver.loss.is_quadratic or design.learning is not None

    def rows_to_learn(self, design: RidgeDesign | None) -> int:
        return revision.MOST_ROWS if self.learns and (design is None or design.learning) else 0

    def revise(self, update: Update) -> Revised:
        return revision.revise(self, update, most_features(self))

    def needs_check(self, design: RidgeDesign, earlier: Summary, new: Summary) -> bool:
        return design.solver.needs_check(earlier.values["ridge"], new.values["ridge"])

    def holds_rows(self, summary: Summary) -> bool:
        return summary.values["ridge"].sample.n_seen > 0

    def pseudo_samples(self, summary: Summary) -> Block | None:
        return summary.values["ridge"].pseudo_samples()

    def targets_seen(self, design: RidgeDesign, summary: Summary) -> Any:
        return summary.values["ridge"].targets

    def needs(self, design: RidgeDesign) -> Needs:
        solve, pilot = design.solver.solve_bytes(design, self.alphas() is None), design.pilot
        task = 0 if pilot is None else least_memory(int((~pilot.indicators).sum()))
        return Needs(task, solve, draws_fresh_rows=pilot is not None)

    def passes(self, design: RidgeDesign) -> int:
        return design.solver.passes()

    def solve(self, context: SolveContext) -> RidgeFit:
        found = context.design.solver.solve(context, self)
        context.notes += found.notes
        others = tuple(self.solve(own) for own in fallback_contexts(context))
        design, totals = context.design, context.summary.values["ridge"]
        tests, target = [one.gate for one in design.fallbacks], context.encoding.target
        unit = np.maximum(np.abs(found.coef).max(axis=0), 1e-300)
        basis = (found.coef / unit).astype(self._predicts_in(design, totals, found))
        bounds = None
        if totals.targets is not None and design.tuning.is_bounded:
            low, high = totals.targets.low, totals.targets.high
            bounds = np.array([low - (high - low), high + (high - low)])
        predictor = Predictor(
            *(design.features, basis, unit, found.intercept),
            flat=totals.classes is None and bool(target and target.flat),
            bounds=bounds,
            base=design.solver.base(totals.classes),
            local=found.local,
            is_log=design.solver.loss.is_log,
            is_sorted=bool(target and len(target.repeats) > 1),
            extrapolation=design.extrapolation,
            fallbacks=tuple(zip(tests, (fit.predictor for fit in others), strict=True)),
        )
        return RidgeFit(found, predictor, others)

    def _predicts_in(self, design: RidgeDesign, totals: RidgeTotals, found: Solution) -> str:
        if design.solver.name == "grid" or (
            self.precision == "auto" and totals.n_rows <= SMALL_ROWS
        ):
            return "float64"
        if self.precision != "auto":
            return self.precision
        error = found.left_out_error
        if totals.past is not None:  # the new rows may be too few to tell
            known: list = [card.scores.get("left_out_error") for card in totals.past.cards]
            error = min((e for e in known if np.shape(e) == error.shape), key=np.sum, default=error)
        return "float32" if rounds_harmlessly(design.features, found.coef, error) else "float64"

    def redact(self, context: SolveContext, solution: RidgeFit) -> RidgeFit:
        design, totals = context.design, context.summary.values["ridge"]
        problem = pose(self, design, totals)
        totals, found = redact(design, totals, solution, problem, context.encoding)
        context.design = replace(design, validation=None)
        context.summary = replace(
            context.summary, values=context.summary.values | {"ridge": totals}
        )
        pairs = zip(fallback_contexts(context), solution.fallbacks, strict=True)
        others = tuple(self.redact(*pair) for pair in pairs)
        for one, fit in zip(design.fallbacks, others, strict=True):
            if one.is_reported:
                scores = "score", "linear_score", "figures"
                found = replace(found, **{name: getattr(fit.solution, name) for name in scores})
        return replace(solution, solution=found, fallbacks=others)


@dataclass(frozen=True)
class Classifier(Ridge):
    target: ClassVar[str] = "labels"
    losses: ClassVar[tuple[str, ...]] = ("auto", "logistic", "squared")

    class_weight: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.alpha):
            raise ValueError(f"A classifier takes one alpha for all classes; got {self.alpha!r}.")
        check_class_weight(self.class_weight)

    @property
    def balances_classes(self) -> bool:
        return isinstance(self.class_weight, str)

    def targets_seen(self, design: RidgeDesign, summary: Summary) -> Any:
        if design.coding is None or design.coding.labels:  # class weights skew the sample
            return None
        totals = summary.values["ridge"]
        is_new = totals.past is None or totals.sample.n_seen > totals.past.n_rows
        rows = totals.sample.kept if is_new else totals.pseudo_samples()
        return None if rows is None else Counter(rows.y.tolist())

    def coded(self, pilot: Pilot) -> tuple[Pilot, ClassCoding]:
        return code_pilot(pilot, self.class_weight)
