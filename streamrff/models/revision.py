"""Updates that change the design as well as the sums, while their rows can still be read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.audit import Audit
from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Block
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.engine.pilot import Sampled
from streamrff.engine.progress import as_one
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.engine.sampling import draw, sample_limit
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.method import Update
from streamrff.models.fit import solve
from streamrff.models.state import State

# The audit's findings that an update answers by learning.
_LEARNT = frozenset({"unknown", "classes", "outside"})
# The range that predictions are audited against takes in all but this share of so many new rows.
_STRAYS, _RANGE_ROWS = 0.005, 2**14


def learns(state: State) -> bool:
    """Whether further rows may teach it more than their sums do."""
    setup = state.setup
    return bool(setup and not setup.shared and state.settings.method.rows_to_learn(setup.design))


def unanswered(state: State, audit: Audit | None) -> Audit | None:
    """What is left to tell the user of an update's audit."""
    if audit is None or not learns(state):
        return audit
    # Balanced weights were set by the first rows, and a later class has none.
    learnt = _LEARNT - {"classes"} if state.settings.method.balances_classes else _LEARNT
    return replace(audit, tallies={k: n for k, n in audit.tallies.items() if k[0] not in learnt})


def revised(state: State, parts: Sequence[Rows], n_read: int) -> State:
    """With the setup that these rows are to be summed under, and the earlier rows' sums for it."""
    if not (learns(state) and state.summary.moments.n_samples):
        return state
    model, setup = state.settings, state.setup
    if not (raw := [block for part in parts if len(block := _sample(part, state))]):
        return state

    def solved() -> tuple[Any, Summary, Any]:
        found = solve(state)
        return found.design, found.summary, found.solution

    missing = "drop" if model.missing == "raise" else model.missing  # the pass can say where
    earlier = setup.encoding, setup.design, state.summary, state.recent
    update = Update(raw, *earlier, missing, DaskWorkers(model.device), solved)
    with OneBlasThread(), as_one("sample"), parts[-1].locating_errors():
        found = model.method.revise(update)
    if found.is_moved:
        design = replace(found.design, moved_at=n_read)
        setup = replace(setup, encoding=found.encoding).with_design(design)
    else:
        setup = replace(setup, design=found.design)
    some = (block[:: 1 + len(block) // _RANGE_ROWS] for block in raw)
    X = np.concatenate([setup.encoding.encode(block, missing)[0].X for block in some])
    if len(X) and (baseline := setup.baseline):
        low, high = np.quantile(X, [_STRAYS, 1 - _STRAYS], axis=0)
        low, high = np.minimum(baseline.low, low), np.maximum(baseline.high, high)
        setup = replace(setup, baseline=replace(baseline, low=low, high=high))
    return replace(state, setup=setup, summary=found.summary, recent=found.recent)


def rows_to_learn(state: State, rows: Rows) -> int:
    """The most rows that it would learn from at once; 0 if it would not."""
    if state.setup is not None and state.setup.shared:
        return 0
    wanted = state.settings.method.rows_to_learn(state.setup and state.design)
    return wanted and min(wanted, sample_limit(rows))


def fetched(sample: Sampled) -> Block:
    rows = sample.rows
    return rows if isinstance(rows, Block) else rows.first(len(rows), 0)


def _sample(rows: Rows, state: State) -> Block:
    drawn = draw(rows, state.settings.seed, lambda _: rows_to_learn(state, rows))[1]
    block = fetched(drawn.sample) if drawn.sample else drawn.block
    return replace(block, weight=block.weights * (drawn.sample or drawn).n_rows / (len(block) or 1))


def solved_with(earlier: State, parts: Sequence[Rows], new: Summary, n_read: int) -> State | None:
    """The solved state with the ``new`` sums of ``parts``, if the solve may need to read them."""
    method, before = earlier.settings.method, earlier.summary
    if not method.needs_check(earlier.design, before, new):
        return None
    if method.holds_rows(before):  # only the new ones can be read again
        before = solve(earlier).summary

    def reread(statistic: Statistic[Summary]) -> Summary:
        again = [reduce_rows(part, statistic, name="refine") for part in parts]
        # A solve may read again for only some of its sums.
        return sum(again, replace(before, values={n: before.values[n] for n in again[0].values}))

    state = solve(replace(earlier, summary=before + new, n_read=n_read, n_passes=1), reread)
    setup = state.setup
    if state.n_passes > 1:
        setup = replace(setup, design=replace(setup.design, moved_at=earlier.n_read))
    return replace(state, setup=setup, n_passes=max(state.n_passes, earlier.n_passes))
