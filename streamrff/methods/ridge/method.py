"""Kernel ridge for numbers and for classes: the settings, and the way from them to a solution."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.budget import portion
from streamrff.core.checks import check_choice, count_or_none
from streamrff.core.encoding import Encoding
from streamrff.core.samplers import SAMPLINGS, as_kernel, check_n_features, check_sampling
from streamrff.core.statistics.summary import Summary
from streamrff.methods.holdout import BACKTEST_ROWS, Holdout, Key
from streamrff.methods.method import (
    Extent,
    Method,
    Needs,
    Recoded,
    Revised,
    Solving,
    Statistics,
    Update,
)
from streamrff.methods.ridge import saved  # noqa: F401
from streamrff.methods.ridge.backtests import run_backtest
from streamrff.methods.ridge.choice import design_ridge, solver_sample_rows
from streamrff.methods.ridge.classes import ClassCoding, code_labels, find_classes
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.diagnosis import diagnose, diagnose_learnt
from streamrff.methods.ridge.fallbacks import Fallback, noticed, parts_of, solvings_of
from streamrff.methods.ridge.intervals import IntervalEnd
from streamrff.methods.ridge.learning import choice as learning
from streamrff.methods.ridge.learning.blocked import learn_apart
from streamrff.methods.ridge.losses import LOSSES, Loss, check_counts
from streamrff.methods.ridge.needs import needs_of
from streamrff.methods.ridge.outputs import Growth, Predictor, RidgeFit
from streamrff.methods.ridge.redaction import redact
from streamrff.methods.ridge.revision import update as revision
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.tuning.features import Request
from streamrff.methods.ridge.tuning.holdout import SMALL_ROWS
from streamrff.methods.ridge.validation import Goal, Solution
from streamrff.methods.sample import LargeSample

# A network of few rows that leaves less than this share of the variance is compared with the tuned
# kernel. That has no guard beyond the data, so it must leave at most this share of as much.
_SMOOTH, _FAR_BETTER = 0.05, 0.6


@dataclass(frozen=True)
class Ridge(Method):
    target: ClassVar[str] = "numbers"
    losses: ClassVar[tuple[str, ...]] = ("squared", "poisson")
    records_batches: ClassVar[bool] = True

    kernel: Any
    nu: float
    bandwidth: Any
    alpha: Any
    n_features: int | str
    sampling: str
    solver: str
    precision: str
    tol: float | None
    standardize: bool
    fit_intercept: bool
    loss: str

    def __post_init__(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_sampling(self.sampling, (*SAMPLINGS, "grid"))
        check_n_features(self.n_features, auto=True)
        self._alpha()
        check_choice("solver", self.solver, ("auto", "direct", "newton", "cg"))
        check_choice("loss", self.loss, self.losses)
        other = "sampling='grid'" if self.sampling == "grid" else f"solver={self.solver!r}"
        if self._loss != "squared" and (self.sampling == "grid" or self.solver in ("direct", "cg")):
            raise ValueError(
                f"loss={self.loss!r} is minimised by Newton steps, which {other} does not take. "
                "Leave that setting out, or use loss='squared'."
            )
        if self.solver == "newton" and self.sampling == "grid":
            raise ValueError("sampling='grid' has a solver of its own. Use solver='auto'.")
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        check_choice("standardize", self.standardize, (True, False))
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be None or a number between 0 and 1; got {self.tol!r}.")

    @property
    def _loss(self) -> str:
        return "squared" if self.loss == "auto" else self.loss

    @property
    def _learns(self) -> bool:
        """Any of these settings asks for a certain kernel, or for its exact penalty."""
        chosen = self.kernel, self.bandwidth, self.alpha, self.sampling
        free = all(isinstance(value, str) and value == "auto" for value in chosen)
        return free and self.fit_intercept and self.solver != "cg" and self.precision != "float64"

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        size, n_rows = count_or_none(self.n_features), extent.n_rows
        if self._learns and n_columns <= learning.MOST_COLUMNS:
            return learning.MOST_ROWS
        if self.sampling == "grid" or self.solver == "direct":
            return 0
        return solver_sample_rows(self.solver, self._loss, size, n_rows, extent.repeatable)

    def start(self, design: RidgeDesign, sample: LargeSample) -> RidgeDesign | Recoded:
        grid = self.solver == "auto" and self.standardize and self.tol is None
        coded = None if design.pilot is None else learning.encoding_for(sample, grid)
        encoding = coded or sample.encoding
        needs = noticed(design, sample, encoding) if self._may_learn(encoding) else []
        with portion(1 / (1 + len(needs))):
            design, used = self._started(design, sample, coded, grid)
        if used is not encoding or not design.solver.mergeable:
            return Recoded(design, used) if used is not sample.encoding else design
        fallbacks, loss = [], LOSSES[design.solver.loss]
        for left, (key, takes, speaks) in zip(range(len(needs), 0, -1), needs, strict=True):
            keys = sorted([key, *sample.use.keys], key=lambda key: key.role != "time")
            with portion(1 / left):
                other = self._apart(design, sample, encoding, keys, loss)
            fallbacks += [Fallback(takes, other, speaks)] if other else []
        design = replace(design, fallbacks=tuple(fallbacks))
        return design if coded is None else Recoded(design, coded)

    def _may_learn(self, encoding: Encoding) -> bool:
        is_narrow = encoding.n_unflagged <= learning.MOST_COLUMNS and encoding.cells is None
        return self._learns and is_narrow and self._most_features >= learning.PANEL_FEATURES

    def _started(
        self, design: RidgeDesign, sample: LargeSample, coded: Encoding | None, grid: bool
    ) -> tuple[RidgeDesign, Encoding]:
        """Without fallbacks. ``coded`` is the encoding of learnt features, if any."""
        plain, keys = sample.encoding, sample.use.keys
        pilot, design = design.pilot, replace(design, pilot=None)
        loss, encoding = LOSSES["logistic" if self.loss == "auto" else self.loss], coded or plain
        found: Any = None
        # Only a network knows a timestamp's seasons, so it is worth having for few rows too.
        if keys and (coded or (date_columns(plain) and self._may_learn(plain))):
            own = learning.on_codes(design, plain, encoding)
            if found := self._apart(own, sample, encoding, keys, loss):
                return found, encoding
        elif coded:
            found = learning.learn(design, sample, coded, loss, self._most_features, grid)
            if isinstance(found, Recoded):
                kernel = None if date_columns(coded) else self._better_kernel(found.design, pilot)
                if kernel is None:
                    return found
                found = kernel
        if pilot is not None:
            design = found or self._with_kernel(pilot, design.seed, tuned=True)
        if keys:
            holdout = Holdout.of(keys, sample.some(BACKTEST_ROWS), sample.seed)
            backtest = run_backtest(self, design, sample, plain, holdout, (), self._begun)
            design = replace(design, backtest=backtest)
        return self._begun(design, sample), plain

    def _better_kernel(self, learnt: RidgeDesign, pilot: Pilot | None) -> RidgeDesign | None:
        """On few rows of a smooth target, a search for the metric can go further than descent."""
        left = learnt.tuning.steps[-1].error
        is_few = pilot is not None and pilot.complete and pilot.n_rows <= SMALL_ROWS
        if not (pilot and is_few and learnt.solver.loss == "squared" and left < _SMOOTH):
            return None
        tuned = self._with_kernel(pilot, learnt.seed, tuned=True)
        own = min((step.error for step in tuned.tuning.steps if step.kept), default=np.inf)
        return tuned if own < _FAR_BETTER * left else None

    def _apart(
        self,
        design: RidgeDesign,
        sample: LargeSample,
        encoding: Encoding,
        keys: Sequence[Key],
        loss: Loss,
    ) -> RidgeDesign | None:
        holdout = Holdout.of(keys, sample.some(BACKTEST_ROWS), sample.seed)
        parts = replace(design, backtest=None), sample, encoding, holdout, loss, self._most_features
        return learn_apart(self, *parts, is_fallback=len(keys) > len(sample.use.keys))

    def _begun(self, design: RidgeDesign, sample: LargeSample) -> RidgeDesign:
        """With what the solver takes from the sample."""
        goal = self._goal_for(design, None, float(sample.some(2**16).weights.mean()))
        return replace(design, solver=design.solver.begin(design, sample, goal))

    def judged_by(self, design: RidgeDesign, rows: Block) -> RidgeDesign:
        if design.solver.loss == "poisson":
            check_counts(rows)
        others = [replace(one, speaks=False) for one in design.fallbacks]
        for i, one in reversed(list(enumerate(others))):
            if one.takes(rows.X).mean() > 0.5:
                others[i] = Fallback(one.takes, self.judged_by(one.design, rows), True)
                return replace(design, fallbacks=tuple(others))
        return replace(design, validation=rows, backtest=None, fallbacks=tuple(others))

    @property
    def _most_features(self) -> int:
        return count_or_none(self.n_features) or learning.MOST_FEATURES

    def borrow(self, design: RidgeDesign) -> RidgeDesign:
        if self._loss not in ("squared", design.solver.loss):
            raise ValueError(
                f"like= takes the other model's loss, which is {design.solver.loss!r}, not "
                f"{self.loss!r}. Fit that model with the loss that you want."
            )
        return design

    def design(self, pilot: Pilot, rng: np.random.Generator) -> RidgeDesign:
        seed = int(rng.integers(2**31))
        if not (self._learns and learning.is_likely(pilot, self._most_features)):
            return self._with_kernel(pilot, seed, tuned=True)
        return replace(self._with_kernel(pilot, seed, tuned=False), pilot=pilot)

    def _with_kernel(self, pilot: Pilot, seed: int, *, tuned: bool) -> RidgeDesign:
        """One that is not ``tuned`` stands in a plan for features that are yet to be learnt."""
        pilot, Y, coding = self._targets(pilot)
        alpha = self._alpha(None if coding else Y.shape[1])
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        request = Request(
            kernel=kernel,
            any_shape=self.kernel == "auto" and kernel.needs_bandwidth,
            n_features=count_or_none(self.n_features),
            sampling=self.sampling,
            alpha=None if alpha is None else float(alpha.min()),
            standardize=bool(self.standardize),
            intercept=bool(self.fit_intercept),
            solver=self.solver,
            tolerance=self.tol,
        )
        if self._loss == "poisson":
            check_counts(Block(pilot.X, Y, position=pilot.position))
            request = replace(request, alpha=None)  # it is not a squared loss's
        if not tuned:
            request = learning.stand_in(request, pilot, self._most_features)
        return design_ridge(pilot, Y, request, coding, self._loss, seed)

    def statistics(self, design: RidgeDesign, extent: Extent) -> Statistics:
        automatic = design.precision if extent.repeatable or design.learning else "float64"
        precision = automatic if self.precision == "auto" else self.precision
        solver = design.solver.exact() if self.solver == "direct" else design.solver
        others = list(parts_of(design).items())[1:]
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
        return design.solver.loss != "squared" or design.learning is not None

    def rows_to_learn(self, design: RidgeDesign | None) -> int:
        return revision.MOST_ROWS if self._learns and (design is None or design.learning) else 0

    def revise(self, update: Update) -> Revised:
        return revision.revise(self, update, self._most_features)

    def needs_check(self, design: RidgeDesign, earlier: Summary, new: Summary) -> bool:
        return design.solver.needs_check(earlier.values["ridge"], new.values["ridge"])

    def needs(self, design: RidgeDesign) -> Needs:
        return needs_of(design, choosing_alpha=self._alpha() is None)

    def passes(self, design: RidgeDesign) -> int:
        return design.solver.passes()

    def solve(self, solving: Solving) -> RidgeFit:
        goal = self._goal(solving.design, solving.summary.values["ridge"])
        found = solving.design.solver.solve(solving, goal)
        solving.notes += found.notes
        design, totals, bounds = solving.design, solving.summary.values["ridge"], None
        if totals.targets is not None and design.tuning.is_bounded:
            low, high = totals.targets.low, totals.targets.high
            bounds = np.array([low - (high - low), high + (high - low)])
        few = self.precision == "auto" and totals.n_rows <= SMALL_ROWS
        error = found.left_out_error
        if totals.past is not None:  # the new rows may be too few to tell
            known = [card.scores.get("left_out_error") for card in totals.past.cards]
            error = min((e for e in known if np.shape(e) == error.shape), key=np.sum, default=error)
        precision = design.solver.predicts_in(
            design.features, found.coef, error, "float64" if few else self.precision
        )
        unit = np.maximum(np.abs(found.coef).max(axis=0), 1e-300)
        flat = totals.classes is None and bool(
            solving.encoding.target and solving.encoding.target.flat
        )
        basis = (found.coef / unit).astype(precision)
        predictor = Predictor(
            *(design.features, basis, unit, found.intercept, flat, bounds),
            base=design.solver.base(totals.classes),
            local=found.local,
            is_log=design.solver.loss == "poisson",
            refuge=design.refuge,
        )
        others = tuple(self.solve(own) for own in solvings_of(solving))
        pairs = [
            (one.takes, fit.predictor) for one, fit in zip(design.fallbacks, others, strict=True)
        ]
        return RidgeFit(found, replace(predictor, fallbacks=tuple(pairs)), others)

    def redact(self, solving: Solving, solution: RidgeFit) -> RidgeFit:
        design, totals = solving.design, solving.summary.values["ridge"]
        totals, found = redact(
            design, totals, solution, self._goal(design, totals), solving.encoding
        )
        solving.design = replace(design, validation=None)
        solving.summary = replace(
            solving.summary, values=solving.summary.values | {"ridge": totals}
        )
        pairs = zip(solvings_of(solving), solution.fallbacks, strict=True)
        others = tuple(self.redact(*pair) for pair in pairs)
        for one, fit in zip(design.fallbacks, others, strict=True):
            if one.speaks:
                scores = "score", "linear_score", "figures"
                found = replace(found, **{name: getattr(fit.solution, name) for name in scores})
        return replace(solution, solution=found, fallbacks=others)

    def diagnose(self, design: RidgeDesign, totals: RidgeTotals, found: Solution) -> str:
        if design.learning is not None:
            return diagnose_learnt(design, totals, found)
        advice = design.solver.advice(design, totals, found, self._goal(design, totals))
        return diagnose(design.features.n_features, totals, found, advice)

    def deviation(self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit) -> Any:
        if np.isnan(fit.solution.noise).any():
            raise ValueError("return_std needs more rows: there were too few to measure the noise.")
        return design.solver.deviation(design, totals, fit, self._goal(design, totals))

    def interval(
        self, design: RidgeDesign, totals: RidgeTotals, fit: RidgeFit, coverage: float
    ) -> list[IntervalEnd]:
        spread, predictor = fit.solution.spread, fit.predictor
        growth = design.growth(fit.solution, totals)
        if spread is None or (rows := totals.stand_ins()) is None:
            raise ValueError(
                "An interval needs the errors of validation rows, and this model has none. Fit "
                "with more rows or with validation=."
            )
        ends = spread.ends(coverage)
        if design.solver.has_deviation and not (design.learning or predictor.is_log):
            deviation = self.deviation(design, totals, fit)
            usual = np.median(deviation(rows.X[:: 1 + len(rows) // 512]), axis=0)
            growth = Growth(design.features, deviation, usual)
        least = 0.0 if predictor.is_log else -np.inf
        rare = -spread.grain * np.log((1 - coverage) / 2)  # as P(0) = exp(-mean)
        return [
            IntervalEnd(predictor, growth, spread, ends[0], 0, least, rare),
            IntervalEnd(predictor, growth, spread, ends[1], 1, least),
        ]

    def _targets(self, pilot: Pilot) -> tuple[Pilot, np.ndarray, ClassCoding | None]:
        """The pilot, its targets as a matrix, and how the pass is to code them."""
        return pilot, pilot.y, None

    def _goal(self, design: RidgeDesign, totals: RidgeTotals) -> Goal:
        goal = self._goal_for(design, totals.n_targets, totals.weight / totals.n_rows)
        return replace(goal, given=design.coded_like(design.validation, totals.classes))

    def _goal_for(self, design: RidgeDesign, n_targets: int | None, mean_weight: float) -> Goal:
        tuning = design.tuning
        return Goal(
            *(design.features, design.columns, self._alpha(n_targets)),
            *(bool(self.fit_intercept), self.precision, self.tol),
            *(design.seed, tuning.unseen_below, tuning.learnt_frequencies),
            guess=tuning.alpha or mean_weight,
            loss=LOSSES[design.solver.loss],
            card=design.backtest.card if design.backtest else None,
        )

    def _alpha(self, n_targets: int | None = None) -> np.ndarray | None:
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return None
        alpha = np.asarray(self.alpha)
        numeric = alpha.dtype.kind in "iuf" and alpha.ndim <= 1 and alpha.size > 0
        if not (numeric and (np.isfinite(alpha) & (alpha >= 0)).all()):
            raise ValueError(
                f"alpha must be 'auto', a number of 0 or more, or one for each target; "
                f"got {self.alpha!r}."
            )
        if n_targets is not None and alpha.size not in (1, n_targets):
            raise ValueError(f"alpha has {alpha.size} values, but there are {n_targets} targets.")
        return np.broadcast_to(alpha, n_targets or alpha.shape).astype(np.float64)


@dataclass(frozen=True)
class Classifier(Ridge):
    target: ClassVar[str] = "labels"
    losses: ClassVar[tuple[str, ...]] = ("auto", "logistic", "squared")

    class_weight: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.alpha):
            raise ValueError(f"A classifier takes one alpha for all classes; got {self.alpha!r}.")
        given = self.class_weight
        if given is None or (isinstance(given, str) and given == "balanced"):
            return
        if not isinstance(given, Mapping) or not all(
            isinstance(w, numbers.Real) and 0 <= float(w) < np.inf for w in given.values()
        ):
            raise ValueError(
                "class_weight must be None, 'balanced' or a mapping from labels to weights of 0 or "
                f"more; got {given!r}."
            )

    def _targets(self, pilot: Pilot) -> tuple[Pilot, np.ndarray, ClassCoding]:
        classes, coding = find_classes(pilot.y), ClassCoding()
        if isinstance(self.class_weight, Mapping):
            factors = np.array(list(self.class_weight.values()), float)
            # A weight of 0 keeps its class in classes_, with no effect on the fit.
            factors = np.maximum(factors, 1e-15 * factors.max(initial=1.0))
            coding = ClassCoding(tuple(self.class_weight), tuple(factors.tolist()))
            self._check_weighted_labels(classes, all_seen=pilot.complete)
        elif self.class_weight is not None:
            mass = np.bincount(np.searchsorted(classes, pilot.y), pilot.weight)
            even = mass.mean()  # a class that the pilot missed counts as one of its rows
            labels, factors = tuple(classes.tolist()), even / mass
            coding = ClassCoding(labels, tuple(factors.tolist()), even / pilot.weight.mean())
        weight = coding.weigh(Block(pilot.X, pilot.y, pilot.weight)).weights
        total = pilot.total_weight * weight.sum() / pilot.weight.sum()
        pilot = replace(pilot, weight=weight, total_weight=total)
        return pilot, code_labels(pilot.y, classes), coding

    def _check_weighted_labels(self, classes: np.ndarray, *, all_seen: bool) -> None:
        """As in scikit-learn, an unknown label is a mistake if some class was left without one."""
        known, given = set(classes.tolist()), set(self.class_weight)
        if all_seen and given - known and known - given:
            raise ValueError(
                f"class_weight names {sorted(given - known, key=str)[0]!r}, but the classes are "
                f"{classes.tolist()[:20]}."
            )
