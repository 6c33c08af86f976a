"""A ridge model's design: its features, its solver, and the precision and sizes of its pass."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.sample import RowSample
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.method import Extent, Solving
from streamrff.methods.ridge import pseudo_samples
from streamrff.methods.ridge.classes import ClassCoding, find_classes
from streamrff.methods.ridge.outputs import Growth, RidgeFit
from streamrff.methods.ridge.scorecards import Scorecard
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.tuning.features import Tuning
from streamrff.methods.ridge.validation import Solution, SolveOptions
from streamrff.methods.sample import LargeSample

# float32 errs by about this much in each feature of size 1, and predictions may use it while that
# stays below this share of their RMSE.
_FLOAT32_FEATURE_ERROR, _HARMLESS = 1e-6, 2e-3


def rounds_harmlessly(features: FeatureMap, coef: np.ndarray, squared_error: np.ndarray) -> bool:
    """Whether float32 features would add nothing to a model's error."""
    unit = np.maximum(np.abs(coef).max(axis=0), 1e-300)
    size = unit * np.sqrt(features.magnitudes() ** 2 @ (coef / unit) ** 2)
    return bool((_FLOAT32_FEATURE_ERROR * size <= _HARMLESS * np.sqrt(squared_error)).all())


class Solver(ABC):
    """A way to the coefficients. Subclasses are records of what they chose from the pilot."""

    name: ClassVar[str]
    mergeable: ClassVar[bool] = True
    has_deviation: ClassVar[bool] = True
    is_exact: ClassVar[bool] = True  # its sums are of every row, so any of them can be taken out
    n_pseudo_samples: ClassVar[int] = pseudo_samples.MOST_ROWS

    @property
    def identity(self) -> Any:
        """What two models must share to be merged."""
        return self

    @property
    def loss(self) -> str:
        return "squared"

    def passes(self) -> int:
        """Usually."""
        return 1

    def base(self, classes: np.ndarray | None) -> Any:
        """A function of the rows that the features' scores are added to."""
        return None

    def begin(self, design: "RidgeDesign", sample: LargeSample, options: SolveOptions) -> "Solver":
        """With what it takes from the large sample."""
        return self

    def exact(self) -> "Solver":
        """For a model that borrows this one, and asks for the Gram matrix of every row."""
        return self

    def redact(self, equations: Any) -> Any:
        """Its sums, without any row, and without those over a handful."""
        return equations

    def anchors(self, design: "RidgeDesign", rows: Block, classes: Any) -> Block | None:
        """With the scores that such rows were summed at, if the sums only hold near those."""
        return None

    def needs_check(self, earlier: RidgeTotals, new: RidgeTotals) -> bool:
        """Whether an update should be solved for while its rows can still be read again."""
        return False

    @abstractmethod
    def statistic(self, design: "RidgeDesign", precision: str, extent: Extent) -> RidgeSums: ...

    @abstractmethod
    def solve(self, solving: Solving, options: SolveOptions) -> Solution: ...

    @abstractmethod
    def deviation(
        self, design: "RidgeDesign", totals: RidgeTotals, fit: RidgeFit, options: SolveOptions
    ) -> Any:
        """The function of rows behind ``return_std``."""

    @abstractmethod
    def advice(
        self, design: "RidgeDesign", totals: RidgeTotals, found: Solution, options: SolveOptions
    ) -> str:
        """Whether more features would help."""

    def predicts_in(
        self, features: FeatureMap, coef: np.ndarray, squared_error: np.ndarray, asked: str
    ) -> str:
        """The precision of predictions."""
        if asked != "auto":
            return asked
        return "float32" if rounds_harmlessly(features, coef, squared_error) else "float64"


@record
class Learning:
    """How the phases were learnt."""

    style: str  # the recipe of the weightiest member
    n_rows: int
    n_blocks: int
    kernel_share: float  # format 2 blended in a tuned kernel's model
    fitted_share: float  # the fitted rows' deviance, over that of the held ones
    stopped_early: bool
    held_error: float  # the held rows' mean deviance, which the guards' inflation multiplies
    recipes: tuple[str, ...] = ()  # of each block
    shares: tuple[float, ...] = ()


@record
class Backtest:
    """Validation on later times or new entities."""

    rows: str  # which those were, in words
    card: Scorecard


@record
class RidgeDesign:
    features: Any  # a FeatureMap of the kind that the solver takes
    tuning: Tuning
    solver: Solver
    precision: str  # the one that the pilot called for
    columns: FeatureMap  # the features of the linear model that it is compared with
    compares: bool  # the pass gathers that model's equations, which slows it if they are many
    n_targets: int
    coding: ClassCoding | None
    seed: int
    sample_rows: int  # kept for validation and calibration
    learning: Learning | None = None
    validation: Block | None = None  # the user's own rows, encoded
    refuge: Any = None  # of format 2, for a tuned kernel that beat the learnt phases
    moved_at: int = 0  # rows before this position were summed under another design
    pilot: Pilot | None = None  # until the features are learnt: to tune on if they cannot be
    backtest: Backtest | None = None  # without one, random rows validate in the solve
    fallbacks: tuple[Any, ...] = ()

    @property
    def identity(self) -> Any:
        sizes = self.compares, self.sample_rows, self.seed
        others = [(one.takes, one.design.identity) for one in self.fallbacks]
        return self.features, self.solver.identity, self.columns, self.coding, sizes, *others

    def growth(self, found: Solution, totals: RidgeTotals) -> Growth:
        """Cells and further rows cut the error inside the data, but not what is added beyond it."""
        if self.learning is None:
            return Growth(self.features)
        cards, since = totals.past.cards if totals.past else (), []
        for term in self.features.terms if cards else ():
            if term.kind == "number":
                seen = np.concatenate(
                    [term.knots, *(c.pseudo_samples.X[:, term.column] for c in cards)]
                )
                since.append((term.column, term.knots[[0, -1]], (seen.min(), seen.max())))
        usual = 1.0
        if self.solver.loss == "squared" and self.learning.held_error:
            usual = float(np.clip(found.left_out_error.sum() / self.learning.held_error, 1e-3, 1))
        return Growth(self.features, usual=usual, since=tuple(since))

    def coded(self, rows: Block) -> tuple[Block, np.ndarray | None]:
        """With the targets and weights that the pass will give them; and their classes."""
        if self.coding is None:
            return rows, None
        classes = find_classes(rows.y)
        return self.coding.encode(rows, classes), classes

    def coded_like(self, rows: Block | None, classes: np.ndarray | None) -> Block | None:
        """The same for rows that only judge. Those of other classes cannot, and are left out."""
        if rows is None or self.coding is None or classes is None:
            return rows
        return self.coding.encode(rows[np.flatnonzero(np.isin(rows.y, classes))], classes) or None

    def sums(self, equations: Any, precision: str, rate: float | None = None) -> RidgeSums:
        """The solver's ``equations``, with what every solver gathers."""
        d = self.features.n_columns
        linear = NormalEquations(self.columns, precision if d > 64 else "float64", self.n_targets)
        sample = RowSample(self.sample_rows, self.seed, d + (1 if self.coding else self.n_targets))
        return RidgeSums(equations, linear if self.compares else None, sample, self.coding, rate)
