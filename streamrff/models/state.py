"""All that a model knows, as one value that is never changed."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from streamrff.core.audit import Baseline
from streamrff.core.audit_report import StreamAudit
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise, Summary
from streamrff.inputs.fields.grid import Grid
from streamrff.methods.method import Extent
from streamrff.methods.sample import encode_validation
from streamrff.models.history import History
from streamrff.models.settings import Settings

T = TypeVar("T")


@record
class Setup:
    """Everything that is frozen after the pilot. Models with one fingerprint can be merged."""

    encoding: Encoding
    grid: Grid | None
    design: Any  # the method's own record: its feature map and other choices
    seed: int  # for whatever is random in the solve
    baseline: Baseline | None  # what further rows are audited against
    shared: bool  # with another model, through like=
    fingerprint: str

    @classmethod
    def of(
        cls,
        encoding: Encoding,
        grid: Grid | None,
        design: Any,
        seed: int,
        baseline: Baseline | None,
    ) -> "Setup":
        mark = fingerprint([encoding.identity, design.identity])
        return cls(encoding, grid, design, seed, baseline, False, mark)

    def statistic(self, model: Settings, extent: Extent) -> Statistic[Summary]:
        """What a pass gathers for the model."""
        statistics = model.method.statistics(self.design, extent)
        summarise = Summarise(self.encoding, model.missing, statistics, self.baseline)
        return on_device(summarise, model.device)

    def lent_to(self, model: Settings) -> "Setup":
        return replace(
            self.with_design(model.method.borrow(self.design)).judged(model), shared=True
        )

    def judged(self, model: Settings) -> "Setup":
        if model.validation is None:
            return self
        rows = encode_validation(model.validation, self.encoding, model.missing)
        return replace(self, design=model.method.judged_by(self.design, rows))

    def with_design(self, design: Any) -> "Setup":
        if design is self.design:
            return self
        return replace(
            self, design=design, fingerprint=fingerprint([self.encoding.identity, design.identity])
        )


@dataclass(frozen=True)
class Held:
    """Raw rows that ``partial_fit`` has not folded in yet."""

    blocks: tuple[Block, ...]
    grid: Grid | None
    flat_target: bool

    def __len__(self) -> int:
        return sum(map(len, self.blocks))


class Memo:
    """Results that follow from a state. Each is worked out once, whichever thread asks first."""

    def __init__(self, known: dict[str, Any] | None = None) -> None:
        self.known, self.lock = known or {}, threading.RLock()

    def get(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self.known:
            with self.lock:
                if name not in self.known:
                    self.known[name] = compute()
        return self.known[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # The rest is quickly made again, and may be large.
        return Memo, ({name: v for name, v in list(self.known.items()) if isinstance(v, State)},)


@dataclass(frozen=True, eq=False)
class State:
    """Rows are first held, then folded into a summary under a setup, and then solved for."""

    settings: Settings
    held: Held | None = None
    setup: Any = None  # a Setup, once the features are fixed
    summary: Any = None  # a Summary of the rows that are not held, once there is a setup
    n_read: int = 0  # those rows, which numbers the next batch
    n_passes: int = 1
    solution: Any = None  # the method's own record
    solved_on: str | None = None  # None until it is solved
    has_rows: bool = False  # though solved: an earlier format kept them, to judge an update by
    labels: np.ndarray | None = None  # of the rows in memory that k-means was fitted to
    audit: StreamAudit = field(default_factory=StreamAudit)
    history: History = field(default_factory=History)
    far: frozenset[Any] = frozenset()  # what the last batch was far from the model in
    # The last look at fewer held rows, for the next to go on from. No later state depends on it.
    preview: "State | None" = None
    tuned_on: int = 0  # in a preview whose setup is provisional, the rows that chose it
    recent: Any = None  # of a stream that learns: the method's sample of its rows
    memo: Memo = field(init=False, default_factory=Memo)

    @classmethod
    def of(
        cls,
        settings: Settings,
        setup: Setup,
        summary: Summary,
        n_read: int,
        n_passes: int,
        history: History | None = None,
    ) -> "State":
        parts = settings, None, setup, replace(summary, audit=None), n_read % 2**62, n_passes
        return cls(*parts, history=history or History())

    @property
    def design(self) -> Any:
        return self.setup.design

    def on(self, device: Any) -> "State":
        settings = replace(self.settings, parameters=self.settings.parameters | {"device": device})
        return self.memo.get(f"on {device}", lambda: replace(self, settings=settings, preview=None))

    def require_features_of(self, other: "State", done: str) -> None:
        if self.setup.fingerprint != other.setup.fingerprint:
            raise ValueError(
                f"These models have different features or columns, so they cannot be {done}. Fit "
                "the second with like= the first, as it is now. An update may have moved learnt "
                "features: to keep them, update with like= the model itself, or --keep-features."
            )

    def reading_gaps(self, missing: str) -> "State":
        settings = replace(self.settings, missing=missing)
        return self.memo.get(f"missing {missing}", lambda: replace(self, settings=settings))
