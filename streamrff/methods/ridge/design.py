"""A ridge model's design: its features, its solver, and the precision and sizes of its pass."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.sample import RowSample
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.method import Extent, SolveContext
from streamrff.methods.ridge import pseudo_samples
from streamrff.methods.ridge.classes import ClassCoding, find_classes
from streamrff.methods.ridge.losses import LOSSES, Loss
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.problem import Solution
from streamrff.methods.ridge.scorecards import Scorecard
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.sums import RidgeSums, RidgeTotals
from streamrff.methods.ridge.tuning.search import Tuning
from streamrff.methods.sample import LargeSample

# Up to this many rows, float32 would save only a fraction of a second.
SMALL_ROWS = 5000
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
    def loss(self) -> Loss:
        return LOSSES["squared"]

    def passes(self) -> int:
        """Usually."""
        return 1

    def base(self, classes: np.ndarray | None) -> Any:
        """A function of the rows that the features' scores are added to."""
        return None

    def begin(
        self, design: "RidgeDesign", sample: LargeSample, settings: RidgeSettings
    ) -> "Solver":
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
    def solve(self, context: SolveContext, settings: RidgeSettings) -> Solution: ...

    def solve_bytes(self, design: "RidgeDesign", searches_alpha: bool) -> int:
        """For the plan. 0 for a solver that sizes itself to the memory."""
        return 0

    def deviation(
        self, design: "RidgeDesign", totals: RidgeTotals, fit: RidgeFit, intercept: bool
    ) -> Any:
        """The function of rows behind ``return_std``."""
        raise ValueError(
            f"return_std needs the Gram matrix, which solver={self.name!r} never forms. "
            "Fit with solver='direct' or 'newton', or use predict_interval."
        )

    def advice(
        self, design: "RidgeDesign", totals: RidgeTotals, found: Solution, intercept: bool
    ) -> str:
        """Whether more features would help."""
        used = found.degrees_of_freedom.max() / design.features.n_features
        verdict = "would help" if used > 0.5 else "would not help"
        return f"More features {verdict}: the fit uses {used:.0%} of those it has."


@record
class TrainingReport:
    """How the phases were learnt."""

    n_rows: int
    fitted_share: float  # the fitted rows' deviance, over that of the held ones
    stopped_early: bool
    held_error: float  # the held rows' mean deviance, which the guards' inflation multiplies
    presets: tuple[str, ...] = ()  # of each block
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
    learning: TrainingReport | None = None
    validation: Block | None = None  # the user's own rows, encoded
    extrapolation: Any = None  # only from format 2: see ``storage/frozen.py``
    moved_at: int = 0  # rows before this position were summed under another design
    pilot: Pilot | None = None  # until the features are learnt: to tune on if they cannot be
    backtest: Backtest | None = None  # without one, random rows validate in the solve
    fallbacks: tuple[Any, ...] = ()

    @property
    def identity(self) -> Any:
        sizes = self.compares, self.sample_rows, self.seed
        others = [(one.gate, one.design.identity) for one in self.fallbacks]
        return self.features, self.solver.identity, self.columns, self.coding, sizes, *others

    def coded(self, rows: Block) -> tuple[Block, np.ndarray | None]:
        """With the targets and weights that the pass will give them; and their classes."""
        classes = find_classes(rows.y) if self.coding else None
        return self.coded_like(rows, classes) or rows, classes

    def coded_like(self, rows: Block | None, classes: np.ndarray | None) -> Block | None:
        """The same for given classes. Rows of others are left out."""
        if rows is None or self.coding is None or classes is None:
            return rows
        return self.coding.encode(rows[np.flatnonzero(np.isin(rows.y, classes))], classes) or None

    def sums(self, equations: Any, precision: str, rate: float | None = None) -> RidgeSums:
        """The solver's ``equations``, with what every solver gathers."""
        d = self.features.n_columns
        linear = NormalEquations(self.columns, precision if d > 64 else "float64", self.n_targets)
        sample = RowSample(self.sample_rows, self.seed, d + (1 if self.coding else self.n_targets))
        return RidgeSums(equations, linear if self.compares else None, sample, self.coding, rate)
