"""What a solver is asked, what it answers, and the solution that is kept."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.methods.ridge.calibration import Calibration
from streamrff.methods.ridge.intervals import ErrorQuantiles
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.scorecards import Scorecard, weighted_mean


@dataclass(frozen=True)
class Problem:
    """What to solve for, and the rows that the answer is tested on."""

    features: FeatureMap
    columns: FeatureMap  # the features of the linear model that it is compared with
    loss: Loss
    alpha: np.ndarray | None  # one for each target; None to choose
    guess: float  # at alpha, where searching for it is costly
    intercept: bool
    rows: float  # the effective number of rows
    weight: float
    validation_rows: Block  # with coded targets, and the weights that they were fitted with
    importance: np.ndarray  # the weights that make the validation rows stand for all the rows
    indices: np.ndarray  # of the validation rows, among those that were posed
    one_alpha: bool  # choose one penalty for all the targets
    share: float  # of all the weight, that the validation rows speak for
    earlier: tuple[tuple[float, Scorecard], ...]  # what speaks for the rest, with its shares
    # Where the solve corrects a network: its scores for the validation rows, and their targets.
    prior: Block | None = None

    def chosen(self, name: str, own: np.ndarray | None) -> list[tuple[float, np.ndarray]]:
        """What each scorecard chose, and last the validation rows' ``own``; with their shares."""
        found = [(share, card.choices.get(name)) for share, card in self.earlier]
        return [(w, value) for w, value in (*found, (self.share, own)) if value is not None and w]

    def pooled(self, name: str, own: np.ndarray | None) -> Any:
        """The mean of those, or None."""
        found = self.chosen(name, own)
        return weighted_mean([share for share, _ in found], [value for _, value in found])

    def on(self, rows: np.ndarray) -> "Problem":
        """Tested on some of the validation rows."""
        some = {"validation_rows": self.validation_rows[rows], "importance": self.importance[rows]}
        return replace(self, indices=self.indices[rows], **some)


@dataclass(frozen=True)
class Fit:
    coef: np.ndarray  # (features, targets)
    intercept: np.ndarray
    alpha: np.ndarray
    degrees_of_freedom: np.ndarray  # the statistical dimension, for each target
    fitted: np.ndarray  # scores of the validation rows
    left_out: np.ndarray  # the same, by models that did not see them
    leverage: np.ndarray  # z' (Z'WZ + alpha I)^-1 z for each validation row, as if it were new
    alphas: np.ndarray | None = None  # the penalties tried
    errors: np.ndarray | None = None  # (alphas, targets): their mean losses
    float32_limited: bool = False  # more precise equations would give a better answer
    notes: tuple[Warning, ...] = ()
    local: Any = None  # local models, which ``fitted`` and ``left_out`` include
    choices: dict[str, np.ndarray] = field(default_factory=dict)  # the validation rows' own
    gcv: np.ndarray | None = None  # of ``with_sampled_error``


@record
class Solution:
    """A ``Fit``, with scores in place of the validation rows' answers."""

    coef: np.ndarray
    intercept: np.ndarray
    alpha: np.ndarray
    degrees_of_freedom: np.ndarray
    alphas: np.ndarray | None
    errors: np.ndarray | None
    score: float  # R^2 or accuracy, on rows left out
    linear_score: float
    fitted_error: np.ndarray  # the mean squared error of those same rows when fitted
    left_out_error: np.ndarray  # and when left out
    noise: np.ndarray  # a new row's variance is noise * (1 + typical weight * leverage)
    calibration: Calibration | None
    float32_limited: bool
    notes: tuple[Warning, ...] = ()  # for the user; not saved
    local: Any = None
    figures: dict[str, Any] | None = None  # those of ``evaluate``, for rows left out
    spread: ErrorQuantiles | None = None  # of their errors
    # These last only until the scorecard is made.
    left_out: np.ndarray | None = None  # the answers for validation rows, each when left out
    tested: np.ndarray | None = None  # those rows' ``Problem.indices``
    choices: dict[str, np.ndarray] | None = None
    gcv: np.ndarray | None = None
