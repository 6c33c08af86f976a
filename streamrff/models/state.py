"""What a fitted estimator keeps, and what its solve is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from streamrff.core.audit import Baseline
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.records import fingerprint, record
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.engine.placement import place
from streamrff.inputs.grid import Grid

V = TypeVar("V")


@record("setup")
class Setup:
    """Everything that is frozen after the pilot. Models that share it can be merged."""

    encoding: Encoding
    grid: Grid | None
    design: Any  # the estimator's own record: its feature map and other choices
    seed: int  # for whatever is random in the solve
    # Of the pilot's encoded columns. None once the setup is shared with another model.
    pilot_mean: np.ndarray | None = None
    pilot_spread: np.ndarray | None = None
    baseline: Baseline | None = None  # what the pass is audited against

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint([self.encoding, self.design])


@dataclass(frozen=True)
class Held:
    """Raw rows that ``partial_fit`` has not folded in yet."""

    blocks: tuple[Block, ...]
    grid: Grid | None
    flat_target: bool


@record("model")
class SavedModel:
    parameters: dict[str, Any]
    setup: Setup
    summary: Summary
    solution: dict[str, Any]
    n_passes: int
    n_read: int


@dataclass
class Solving:
    """What ``Model._solve`` works with."""

    setup: Setup
    summary: Summary
    # Reads the data again for a statistic of encoded rows. None after partial_fit or a merge.
    _reread: Callable[[Statistic], Any] | None = None
    _redo: Callable[[Any], tuple[Setup, Summary]] | None = None
    solved_on: str = "client"
    passes: int = 0

    @property
    def design(self) -> Any:
        return self.setup.design

    @property
    def repeatable(self) -> bool:
        """Whether ``run_pass`` and ``redo`` are available."""
        return self._reread is not None

    def run_pass(self, statistic: Statistic[V]) -> V:
        """One more pass over the data."""
        if self._reread is None:
            raise ValueError("These settings need to read the data again. Call fit with all of it.")
        self.passes += 1
        return self._reread(statistic)

    def redo(self, design: Any) -> None:
        """Repeat the main pass with another design. It and its summary replace the first."""
        if self._redo is None:
            raise ValueError("The pass would have to be repeated. Call fit with all the data.")
        self.passes += 1
        self.setup, self.summary = self._redo(design)

    def place(self, function: Callable[..., V], *arguments: Any, memory: int) -> V:
        """Run a core function that frees the GIL, and needs ``memory`` bytes, on the scheduler."""
        result, self.solved_on = place(function, *arguments, memory=memory)
        return result
