"""The solver for many rows: a start from the sample, and one Newton step from every row."""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.records import array_bytes, record
from streamrff.core.statistics.sample import Sample
from streamrff.core.threads import parallel_map
from streamrff.methods.method import Extent, SolveContext, UnsolvedError
from streamrff.methods.ridge.cells.local_models import add_local_models
from streamrff.methods.ridge.design import RidgeDesign, rounds_harmlessly
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.losses import Loss, mean_of
from streamrff.methods.ridge.problem import Fit, Problem, Solution
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.solvers.direct import GramSolver, limited_by_float32
from streamrff.methods.ridge.solvers.newton_sums import PROBES, NewtonSums, NewtonTotals, WarmStart
from streamrff.methods.ridge.solvers.start import ROUGH, SampleProblem, solve_with_probes
from streamrff.methods.ridge.solvers.step import NewtonStep, take_step
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.validation import assess, linear_score, pose
from streamrff.methods.sample import LargeSample

# The step's excess error is a few times (features / start rows) (features / Gram rows). The start
# takes between these many rows for each feature, and the Gram matrix this many times more,
_START_ROWS, _GRAM_FACTOR = (28, 96), 3.2
# or more after a small start, to keep that product under this.
_EXCESS_AIMED_AT = 1 / 2400
# Rows for each feature: of the start where the loss bends, and of the Gram matrix under a prior.
_AMPLE_ROWS = 60
# Classes share a bound on their curvature, so their step needs a closer start yet.
_MORE_FOR_CLASSES = 1.5
# A step is good if the check puts its deviance within a share of the exact solution's: this many
# times features / rows, which is about that solution's own excess, and between these bounds.
_TOLERANCE_FACTOR, _TOLERANCES = 3.0, (2e-3, 6e-3)
# Where further passes cannot get it that close, a step is refused beyond this share.
_MOST_EXCESS = 1e-2
# An update is checked at once from this share of the weight, or if its residuals' size is this far
# from the earlier rows'. Otherwise it moves the solution too little for the loss to bend.
_LARGE_UPDATE, _DRIFTED = 1 / 8, 0.1
# Each further pass puts this many times more rows in the Gram matrix.
_GROWTH, _MOST_PASSES = 8.0, 12
# A robust loss takes its scale from the residuals of the start, this many times in turn.
_RESCALINGS = 2
_IDLE_CELL_BYTES = 2**24


@record
class Newton(GramSolver):
    name: ClassVar[str] = "newton"
    is_exact: ClassVar[bool] = False

    start: WarmStart
    n_rows: int  # expected, for inputs that do not tell their length
    cells: Any = None
    boost: float = 1.0  # of the rows in the Gram matrix
    balance: float = 0.0  # added to a log link's scores, so that the first fit's total was right

    @classmethod
    def unstarted(cls, size: int, n_rows: int, n_targets: int, loss: Loss) -> "Newton":
        zeros = np.zeros((size, n_targets)), np.zeros(n_targets), np.zeros((size + 1, PROBES))
        return cls(WarmStart(*zeros, 1.0, start_rows(size, n_rows, loss), loss), n_rows)

    @property
    def identity(self) -> Any:
        """Totals from different starts add, unless the start is also the prior."""
        start = self.start.settled()
        return (start, self.cells) if start.is_prior else (self.name, start.loss)

    @property
    def loss(self) -> Loss:
        return self.start.loss

    def base(self, classes: np.ndarray | None) -> Any:
        return self.start.with_classes(classes).base

    def equations(self, totals: RidgeTotals) -> Equations:
        return totals.equations.equations()

    def begin(self, design: RidgeDesign, sample: LargeSample, settings: RidgeSettings) -> "Newton":
        rows, classes = design.coded(sample.rows(self.start.n_rows))
        loss, intercept, alphas = self.loss, settings.fit_intercept, settings.alphas()
        guess = design.tuning.alpha or float(rows.weights.mean())
        given = design.coded_like(design.validation, classes)
        if alphas is None and design.backtest is not None:
            alphas = design.backtest.card.choices.get("alpha")
        alpha = (
            None if alphas is None else float(np.median(alphas)) * _penalty_unit(self.loss, classes)
        )
        loss = loss.scaled_to(rows.y, rows.weights)
        own = SampleProblem(
            design.features, design.precision, loss, intercept, sample.workers.reduce
        )
        if loss.is_quadratic:  # the step will choose alpha anew
            alpha, equations, mass = alpha or guess, own.equations(rows), rows.weights
        else:
            alpha, model = (
                own.choose_alpha(rows, guess, given) if alpha is None else (alpha, own.flat(rows))
            )
            for _ in range(_RESCALINGS if loss.is_robust else 0):
                model = own.minimum(own.objective(rows, alpha), rows, alpha, model, ROUGH)
                loss = loss.scaled_to(rows.y - own.scores(rows, model), rows.weights)
                own = replace(own, loss=loss)
            if loss.is_robust and alphas is None:
                alpha, model = own.choose_alpha(rows, alpha / 4, given)
            model = own.minimum(own.objective(rows, alpha), rows, alpha, model)
            equations, mass = own.hessian(rows, model), own.mass(rows, model)
        # With its share of the penalty, the sample aims at the solution for all the rows.
        job = (
            equations.with_intercept(intercept),
            alpha * min(1.0, len(rows) / self.n_rows),
            design.seed,
        )
        memory = 2**24 + 3 * equations.gram.nbytes
        probes, solved = sample.workers.place(solve_with_probes, *job, memory=memory)
        model = solved if loss.is_quadratic else model
        coef, level = np.ascontiguousarray(model[:, :-1].T), model[:, -1].copy()
        start = WarmStart(coef, level, probes, float(mass.mean()), len(rows), loss, classes, alpha)
        if loss.is_quadratic and settings.precision == "auto":
            errors = np.square(rows.y[:4096] - start.scores(design.features, rows.X[:4096]))
            is_noisy = rounds_harmlessly(design.features, coef, np.median(errors, axis=0))
            start = replace(start, is_noisy=is_noisy)
        return replace(self, start=start)

    def exact(self) -> "Newton":
        return replace(self, start=replace(self.start, is_noisy=False), boost=np.inf)

    def redact(self, equations: NewtonTotals) -> NewtonTotals:
        """The step has been checked on these rows. A later one is checked on those that come."""
        cells = equations.cells and equations.cells.without_small_cells()
        return replace(equations, unseen=Sample(equations.unseen.size), cells=cells)

    def anchors(self, design: RidgeDesign, rows: Block, classes: Any) -> Block | None:
        start = self.start.with_classes(classes)
        return (
            replace(rows, y=start.scores(design.features, rows.X))
            if self.is_nonlinear and self.loss.has_link
            else None
        )

    def needs_check(self, earlier: RidgeTotals, new: RidgeTotals) -> bool:
        if not self.is_nonlinear or not new.weight:
            return False
        has_late_class = self.start.with_classes(new.classes) is not self.start
        if has_late_class or new.weight >= _LARGE_UPDATE * earlier.weight:
            return True
        then, now = (part.equations.sums[:, 2].sum() / part.weight for part in (earlier, new))
        return abs(now - then) > _DRIFTED * then

    @property
    def is_nonlinear(self) -> bool:
        """Its sums give the loss only near the start, and the solution may be far from there."""
        return not (self.start.is_prior or self.loss.is_quadratic)

    def statistic(self, design: RidgeDesign, precision: str, extent: Extent) -> RidgeSums:
        size, n_start = design.features.n_features, self.start.n_rows
        wanted = self.boost * max(_GRAM_FACTOR * n_start, size**2 / n_start / _EXCESS_AIMED_AT)
        if self.start.is_prior:  # it leaves the step little to do
            wanted = self.boost * _AMPLE_ROWS * size
        elif not (extent.repeatable or self.is_nonlinear):  # exact sums need no second reading
            wanted = np.inf
        n_rows = extent.n_before + (self.n_rows if extent.n_rows is None else extent.n_rows)
        share = wanted / n_rows if n_rows > 2 * wanted else np.inf
        sums = NewtonSums(design.features, precision, self.start, share, design.seed, self.cells)
        return replace(design.sums(sums, precision), classes=self.start.classes)

    def solve(self, context: SolveContext, settings: RidgeSettings) -> Solution:
        solver, design, totals = self, context.design, context.summary.values["ridge"]
        if self.start.is_prior and context.shared and not context.is_trial:
            _require_within_reach(self.loss, totals)
        precision = settings.precision
        if precision == "auto":
            precision = "float64" if totals.past else design.precision
        for passes in range(1, _MOST_PASSES + 1):
            problem = pose(settings, design, totals)
            again = context.repeatable and totals.sample.n_seen > 0 and passes < _MOST_PASSES
            memory = self.solve_bytes(design, problem.alpha is None, totals)
            memory += 2 * array_bytes(totals.equations.cells)
            found, excess, start = context.place(
                _solve, totals, solver, problem, again, memory=memory
            )
            rounded = found.float32_limited and bool(totals.equations.hessian.noise)
            if again and rounded and settings.precision == "auto" and precision != "float64":
                precision = "float64"
            elif start is None:
                break
            if start is not None:
                boost = solver.boost * (_GROWTH if totals.equations.unseen.n_seen else 1.0)
                solver = replace(solver, start=start, boost=boost)
            extent = Extent(True, totals.n_rows)
            context.gather_again({"ridge": solver.statistic(design, precision, extent)})
            totals = context.summary.values["ridge"]
        if excess > _MOST_EXCESS:
            raise _failure(excess, is_update=bool(totals.past) or not context.repeatable)
        if self.loss.needs_balancing:
            if totals.past is None:
                solver = replace(solver, balance=_imbalance(design, totals, solver.start, found))
            found = replace(found, intercept=found.intercept + solver.balance)
            if found.left_out is not None:
                found = replace(found, left_out=found.left_out * np.exp(solver.balance))
        if (settled := solver.start.settled()) is not self.start or solver is not self:
            context.design = replace(design, solver=replace(solver, start=settled))
        if found.local is None and context.repeatable and not context.shared:
            self._drop_cells(context)
        return limited_by_float32(found) if rounded else found

    @staticmethod
    def _drop_cells(context: Any) -> None:
        """Sums that did not validate are kept for further rows only if they are small."""
        totals = context.summary.values["ridge"]
        if array_bytes(totals.equations.cells) > _IDLE_CELL_BYTES:
            totals = replace(totals, equations=replace(totals.equations, cells=None))
            values = context.summary.values | {"ridge": totals}
            context.summary = replace(context.summary, values=values)
            context.design = replace(
                context.design, solver=replace(context.design.solver, cells=None)
            )


def start_rows(size: int, n_rows: int, loss: Loss) -> int:
    """More rows deserve a closer answer. Where the loss bends, the step needs a closer start."""
    each = np.clip(0.9 * np.sqrt(n_rows / size), *_START_ROWS) if loss.is_quadratic else _AMPLE_ROWS
    each *= _MORE_FOR_CLASSES if loss.is_for_classes else 1
    return max(1, min(n_rows, int(each * max(size, 256))))


def _penalty_unit(loss: Loss, classes: np.ndarray | None) -> float:
    """Two classes have opposite scores, each half the log odds, whose coefficients alpha is for."""
    return 2.0 if loss.has_link and classes is not None and len(classes) == 2 else 1.0


def _solve(
    totals: RidgeTotals, solver: Newton, problem: Problem, again: bool
) -> tuple[Solution, float, WarmStart | None]:
    """The solution, its excess, and a better start if another step should be taken ``again``."""
    start, unit = (
        solver.start.with_classes(totals.classes),
        _penalty_unit(solver.loss, totals.classes),
    )
    if problem.alpha is not None:
        problem = replace(problem, alpha=problem.alpha * unit)
    elif solver.is_nonlinear:
        problem = replace(problem, alpha=np.full(totals.n_targets, start.alpha))
    has_late_class = start is not solver.start
    late = has_late_class and solver.is_nonlinear and totals.sample.n_seen > 0

    def stepped() -> tuple[NewtonStep, Fit]:
        step = take_step(totals, start, problem, late=has_late_class if start.is_prior else late)
        if solver.cells is None or (sums := totals.equations.cells) is None:
            return step, step.fit
        cells = solver.cells.with_targets(solver.start.indices_in(totals.classes), totals.n_targets)
        before = start.scores(problem.features, problem.validation_rows.X)
        return step, add_local_models(step.fit, cells, sums, problem, before)

    jobs: list[Any] = [stepped, partial(linear_score, problem, totals)]
    width = problem.columns.n_features
    # A kernel's Gram matrix may be large enough for the threads of BLAS to serve it better.
    each = partial(parallel_map, memory=24 * width * (len(problem.importance) + width))
    (step, fit), linear = (each if start.is_prior else map)(operator.call, jobs)
    found = assess(replace(fit, alpha=fit.alpha / unit), problem, totals, linear)
    tolerance = np.clip(_TOLERANCE_FACTOR * len(fit.coef) / totals.n_rows, *_TOLERANCES)
    if not again or (step.curable <= tolerance and not late):
        return found, 0.0 if late else step.excess, None
    equations = solver.equations(totals)
    better = replace(
        start,
        coef=start.coef + step.length * (fit.coef - start.coef),
        intercept=start.intercept + step.length * (fit.intercept - start.intercept),
        probes=solve_with_probes(equations, float(fit.alpha.min()), totals.n_rows)[0],
        mass=equations.weight / totals.n_rows,
        is_noisy=False,
    )
    return found, step.excess, better


def _imbalance(
    design: RidgeDesign, totals: RidgeTotals, start: WarmStart, found: Solution
) -> float:
    """The logarithm of the targets' total over the predictions'. Only Poisson's minimum makes it 0.

    The pass summed the start's predictions, and the sample shows what the solve has changed.
    """
    assert totals.targets is not None
    rows, total = totals.sample.rows(), totals.weight * totals.targets.mean[0]
    scores = design.features.project(rows.X, found.coef) + found.intercept
    scores += start.settled().offset(rows.X) - start.intercept
    scores += 0 if found.local is None else found.local(rows.X, scores)
    before, after = (
        rows.weights @ mean_of(s) for s in (start.scores(design.features, rows.X), scores)
    )
    return float(np.log(total * before / after / totals.equations.expected)[0]) if total else 0.0


def _require_within_reach(loss: Loss, totals: RidgeTotals) -> None:
    """Learnt features that stay as they are get one step, for rows that they were not made for."""
    if loss.is_out_of_reach(totals.equations.sums[:, 0] / totals.weight, totals.effective_rows):
        raise UnsolvedError(
            f"The targets lie too far from those that the features were learnt on for "
            f"loss={loss.name!r}, whose sums do not show how far. Call fit on all the data; or "
            "add the rows by partial_fit without like=, which learns from them."
        )


def _failure(excess: float, *, is_update: bool) -> UnsolvedError:
    cure = (
        "The model's parts are too unlike each other to be joined by their sums. Leave the odd "
        "rows out, or subtract them if they are in; or call fit on all the data."
        if is_update
        else "Raise alpha."
    )
    return UnsolvedError(
        f"The Newton step failed: its check put its loss {excess:.0%} above the exact solution's. "
        + cure
    )
