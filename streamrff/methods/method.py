"""What a fit asks of a method, and what it lends to the solve."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.core.targets import Target
from streamrff.methods.sample import LargeSample, Workers

V = TypeVar("V")
Statistics = dict[str, Statistic]


@dataclass(frozen=True)
class Extent:
    """The rows that a statistic is about to see."""

    repeatable: bool  # they can be read again, in float64 say
    n_rows: int | None = None  # where that is known
    n_before: int = 0  # rows that the model already has


class UnsolvedError(ValueError):
    """The sums are sound, but give no answer that can be trusted."""


class Recoded(NamedTuple):
    """A design for another encoding than the pilot's."""

    design: Any
    encoding: Encoding


class Needs(NamedTuple):
    """Of the stages beside the pass, in bytes."""

    task: int = 0  # for one task of ``start``, at the least
    solve: int = 0
    draws_fresh_rows: bool = False  # ``start`` reads further samples of data larger than one


@dataclass(frozen=True)
class Update:
    """Further rows, before the pass adds them."""

    raw: Sequence[Block]  # as read; or a sample, weighted to stand for them
    encoding: Encoding
    design: Any
    summary: Summary  # of the earlier rows
    recent: Any  # what the last update left for this one, unless the model has been saved since
    missing: str
    workers: Workers
    solved: Callable[[], tuple[Any, Summary, Any]]  # that design, that summary, and their solution


class Revised(NamedTuple):
    """What the pass of an update starts from."""

    design: Any
    encoding: Encoding
    summary: Summary
    recent: Any  # it may hold rows, and stays in memory
    is_moved: bool  # sums that were made under the design as it was no longer fit it


@dataclass
class SolveContext:
    """What ``Method.solve`` works with."""

    encoding: Encoding
    design: Any
    summary: Summary
    seed: int
    shared: bool  # other models have this design, so it must stay as it is
    # Runs a function that frees the GIL, and needs so many bytes, away from the client.
    place: Callable[..., Any]
    # Reads the data again, for statistics of encoded rows. None if it is gone.
    reread: Callable[[Statistics], dict[str, Any]] | None = None
    notes: list[Warning] = field(default_factory=list)  # for the user
    workers: Workers | None = None  # for rows in memory
    is_trial: bool = False  # its answer is only compared with others

    @property
    def repeatable(self) -> bool:
        return self.reread is not None

    def run_pass(self, statistic: Statistic[V]) -> V:
        """One more pass over the data."""
        return self._read({"value": statistic})["value"]

    def gather_again(self, statistics: Statistics) -> None:
        """Repeat the main pass. Its values replace the summary's."""
        values = self.summary.values | self._read(statistics)
        self.summary = dataclasses.replace(self.summary, values=values)

    def _read(self, statistics: Statistics) -> dict[str, Any]:
        if self.reread is None:
            raise ValueError("These settings need to read the data again. Call fit with all of it.")
        return self.reread(statistics)


class Method(ABC):
    """A frozen dataclass of settings, named as the estimator's, that refuses bad ones when made.

    A design is a record of all that the pass depends on. Its ``identity`` is the part that two
    models must share to be merged.
    """

    target: ClassVar[str | None] = None  # "numbers" or "labels" if the method learns from y
    records_batches: ClassVar[bool] = False  # ``subtract`` needs to know when rows in memory came

    @property
    def tunes_kernel(self) -> bool:
        """Whether the pilot chooses a kernel's bandwidth, which rows unlike it may not suit."""
        return False

    @property
    def balances_classes(self) -> bool:
        """Whether the classes are weighted by their shares of the pilot."""
        return False

    def compares_samples(self, *, shared: bool) -> bool:
        """Whether it is meant to meet what its pilot lacks. ``shared`` is for a fit ``like=``."""
        return False

    def outputs_for(self, target: Target) -> Target:
        """What it predicts of the target that it was given."""
        return target

    @abstractmethod
    def design(self, pilot: Pilot, rng: np.random.Generator) -> Any: ...

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        """The most rows that ``start`` could use. Asked before the pilot is drawn."""
        return 0

    def start(self, design: Any, sample: LargeSample) -> Any:
        """The design, with what it takes from the large sample; or a ``Recoded``.

        ``plan`` leaves this step out, so ``statistics`` must cost the same before it.
        """
        return design

    def needs(self, design: Any) -> Needs:
        """For the plan, so it is asked before ``start``."""
        return Needs()

    @abstractmethod
    def statistics(self, design: Any, extent: Extent) -> Statistics:
        """What the pass gathers."""

    def solve(self, context: SolveContext) -> Any:
        """The solution, a record; or None where the pass is all."""
        return None

    def redact(self, context: SolveContext, solution: Any) -> Any:
        """Ends each solve, and the loading of an earlier format. Gives the solution to keep.

        It leaves no row in that, in ``context.design`` or in ``context.summary``, and no sum over
        a handful, but for those that it leaves to ``masked``. The rest must still take more rows.
        """
        return solution

    def masked(self, design: Any, summary: Summary, solution: Any) -> Summary:
        """The part of ``redact`` that is slow and changes no answer, so it waits for a save."""
        return summary

    def borrow(self, design: Any) -> Any:
        """Another model's design, for ``like=``. Refuses one that cannot serve these settings."""
        return design

    def judged_by(self, design: Any, rows: Block) -> Any:
        """The design, with encoded rows of the user's to validate on."""
        return design

    def check_mergeable(self, design: Any) -> None:
        """Refuse ``partial_fit`` and ``merge`` where all the data is needed at once."""
        return

    def may_move(self, design: Any) -> bool:
        """Whether an update may change the design. One that it changes has a ``moved_at``."""
        return False

    def rows_to_learn(self, design: Any) -> int:
        """The most rows of an update that ``revise`` could use; 0 if it never learns.

        The design is None until it is chosen.
        """
        return 0

    def revise(self, update: Update) -> Revised:
        """Learn from an update's rows."""
        raise NotImplementedError

    def needs_check(self, design: Any, earlier: Summary, new: Summary) -> bool:
        """Whether an update should be solved for while its rows can still be read again."""
        return False

    def holds_rows(self, summary: Summary) -> bool:
        """Whether it has sampled rows that no solve has yet taken out."""
        return False

    def pseudo_samples(self, summary: Summary) -> Block | None:
        """Made-up encoded rows that stand for those of a solved model, if it keeps any."""
        return None

    def targets_seen(self, design: Any, summary: Summary) -> Moments | dict[Any, int] | None:
        """The targets' moments, or some rows' counts of each class, to compare a batch with."""
        return None

    def passes(self, design: Any) -> int:
        """How often the data is expected to be read, after the pilot."""
        return 1
