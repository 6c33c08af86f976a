"""Batches that come once: ``partial_fit``, and ``fit`` on an iterator.

Small batches are held until there is a pilot's worth. The first such rows fix the setup, and later
ones make the pass efficient. A look at a state with held rows folds them into a preview, so it
changes nothing that the state will become.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from streamrff.core.audit import Audit
from streamrff.core.audit_report import StreamAudit
from streamrff.core.blocks import Block, concatenate
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.summary import Summarise
from streamrff.core.table import Table, kind_of
from streamrff.core.targets import describe_target
from streamrff.engine.executors import require_device
from streamrff.engine.pilot import Drawn, pilot_size
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, as_rows, is_stream
from streamrff.engine.sampling import draw
from streamrff.methods.method import Extent, UnsolvedError
from streamrff.models.audit import needed_columns, report, report_new_columns, require_suited
from streamrff.models.batch_drift import monitor_batch
from streamrff.models.fit import (
    Data,
    Reread,
    gather,
    gather_data,
    redact,
    review,
    rows_for,
    solve,
)
from streamrff.models.history import History, batch_entry, files_entry
from streamrff.models.revision import (
    fetched,
    learns,
    revised,
    rows_to_learn,
    solved_with,
    unanswered,
)
from streamrff.models.settings import Settings
from streamrff.models.setup import no_rows_error, sample_wanted, stream_setup
from streamrff.models.state import Held, Setup, State
from streamrff.storage.store import Path

# Thousands of one-row batches would each keep their own arrays.
_MOST_HELD_BLOCKS = 64


def add_batch(state: State, data: Data, like: Setup | None) -> State:
    """``state`` itself if the batch has no rows."""
    model, held = state.settings, state.held
    start = state if like is None else _sharing(state, like)
    if held is None:  # or it was checked with the first of the rows that wait
        require_device(model.device)
    model.method.check_mergeable(start.setup and start.design)
    rows = rows_for([model], *data, start.setup, held.grid if held else None)
    files, place = files_entry(data, rows), None
    if start.setup is not None:
        report_new_columns(rows, start.setup)
        rows, waiting = needed_columns(rows, [start.setup]), len(held or ())
        place = (start.n_read + waiting) % 2**62, start.summary.moments.n_samples + waiting
    history = state.history
    if files is not None:
        history.refuse_grown(rows, files)
        history += History.begun(replace(files, place=place))
    elif state.setup is None and held is None:
        history = History.begun(None)
    # To hash a batch would take far longer than a GPU takes to fit it.
    recorded = files is None and model.method.records_batches and model.device == "cpu"
    if recorded and place and (batch := batch_entry(rows)):
        history += History(batches=(replace(batch, place=place),))
    added = with_aligned(rows, lambda aligned, _: _add(start, aligned))
    return state if added is start else replace(added, history=history)


def gather_any(
    models: Sequence[Settings],
    data: Data,
    likes: Sequence[Setup | None],
    checkpoint: Path | None = None,
) -> list[tuple[State, Reread | None]]:
    """Each model's unsolved state, and the way to read again if there is one.

    X may be an iterator of X, (X, y) or (X, y, sample_weight). ``y`` may name a column of every X.
    """
    X, y, sample_weight = data
    if not is_stream(X):
        states, reread = gather_data(models, data, likes, checkpoint)
        return [(state, reread) for state in states]
    if checkpoint is not None:
        raise ValueError("An iterator cannot be resumed. Use partial_fit, and save as you go.")
    for name, value in (("y", y), ("sample_weight", sample_weight)):
        names = value if isinstance(value, list | tuple) else [value]
        if value is not None and not all(isinstance(item, str) for item in names):
            raise ValueError(f"With batches, {name} can only name a column. Yield (X, y) pairs.")
    states = [State(model, audit=StreamAudit(quiet=True)) for model in models]
    for batch in X:
        given = batch if isinstance(batch, tuple) else (batch,)
        data = cast(Data, given + (None, y, sample_weight)[len(given) :])
        states = [add_batch(state, data, like) for state, like in zip(states, likes, strict=True)]
    return [_finished(state) for state in states]


def folded(state: State) -> State:
    """With no row held. A provisional setup is chosen again only when the rows have doubled."""
    return state if state.held is None else state.memo.get("folded", lambda: _preview(state))


def solved(state: State) -> State:
    """What results are read from."""
    if state.solved_on is None:
        return state.memo.get("solved", lambda: solve(folded(state)))
    return state.memo.get("solved", lambda: redact(state)) if state.has_rows else state


def fixed(state: State) -> State:
    """With a setup for good, chosen from all the rows that are held. A look may have done that."""
    seen = state.memo.known.get("folded")
    is_whole = seen is not None and seen.tuned_on == len(state.held or ())
    return replace(seen, tuned_on=0) if seen and is_whole else _fold(state)


def _fold(state: State, rows: Rows | None = None, drawn: Drawn | None = None) -> State:
    """Add the held rows and then ``rows`` to the summary. The first rows also choose the setup."""
    model, is_first, n_read, parts = state.settings, state.setup is None, state.n_read, []
    for part in filter(None, (_rows_of(state.held) if state.held else None, rows)):
        parts.append(replace(part, offset=n_read))
        n_read = (n_read + part.n_positions) % 2**62
    if is_first:
        state = _started(state, _first_setup(state, parts[-1], drawn))
    parts = [needed_columns(part, [state.setup]) for part in parts]
    state, new = revised(_unsolved(state, held=None), parts, n_read), None
    for part in parts:
        n_before = sum(some.moments.n_samples for some in (state.summary, new) if some)
        statistic = state.setup.statistic(model, Extent(False, part.layout.n_rows, n_before))
        batch = reduce_rows(part, statistic, name="fit")
        if is_first:
            state = _audited(state, batch.audit)
        elif rows is not None and part is parts[-1]:  # held rows were audited as they came
            state = monitor_batch(_audited(state, unanswered(state, batch.audit)), batch)
        batch = replace(batch, audit=None)
        new = batch if new is None else new + batch
    assert new is not None
    added = replace(state, summary=state.summary + new, n_read=n_read)
    if added.summary.moments.n_samples:
        review(added.setup, added.summary)
    try:
        return solved_with(state, parts, new, n_read) or added
    except UnsolvedError:
        if rows is not None:
            raise
        return added  # the held rows were accepted, and can only leave by ``subtract``


def _sharing(state: State, like: Setup) -> State:
    if state.setup is None and state.held is None:
        return _started(state, like)
    if state.setup is None or state.setup.fingerprint != like.fingerprint:
        raise ValueError("This model already has rows. Pass like= from its first batch on.")
    # Learnt features now stay as the other's are.
    return replace(state, setup=replace(state.setup, shared=True)) if learns(state) else state


def _started(state: State, setup: Setup) -> State:
    empty = setup.statistic(state.settings, Extent(False, 0)).zero()
    return replace(state, setup=setup, summary=empty)


def _first_setup(state: State, rows: Rows, drawn: Drawn | None) -> Setup:
    """``drawn`` is of a large batch, and any held rows join its pilot. Else ``rows`` are those."""
    if drawn is None:
        drawn = draw(rows, state.settings.seed, lambda _: rows_to_learn(state, rows))[1]
    elif (held := state.held) is not None:
        early = concatenate(held.blocks)[:: max(1, drawn.n_rows // len(drawn.block))]
        block = concatenate([early, drawn.block])
        drawn = replace(drawn, block=block, n_rows=drawn.n_rows + len(held), complete=False)
    return stream_setup(state.settings, rows, drawn)


def _finished(state: State) -> tuple[State, Reread | None]:
    if state.setup is not None:
        state = _fold(state) if state.held else state
        report(state.audit.total, state.setup.baseline)
        return replace(state, audit=StreamAudit(), recent=None), None
    if state.held is None:
        raise no_rows_error(weighted=False)
    (whole,), reread = gather([state.settings], _rows_of(state.held), [None])  # all are here
    return replace(whole, history=state.history), reread


def _add(state: State, rows: Rows) -> State:
    """Hold a small batch, and fold a large one in."""
    held, drawn = state.held, None
    # Nobody looks at an iterator's rows on the way, so many can wait, and be learnt from at once.
    most = max(pilot_size(rows), rows_to_learn(state, rows) if state.audit.quiet else 0)
    if state.setup is None:
        wanted = sample_wanted([state.settings], rows, repeatable=False)
        rows, drawn = draw(rows, state.settings.seed, wanted)
    elif rows.in_memory and (rows.layout.n_rows or 0) < most:
        rows, drawn = draw(rows, 0, lambda _: most)
    if drawn and (sample := drawn.sample) and sample.complete and sample.n_rows < most:
        drawn = Drawn(fetched(sample), sample.n_rows, True)
    if drawn is None or not drawn.complete:
        return _fold(state, rows, drawn)
    if not len(drawn.block):
        return state
    preview = state.memo.known.get("folded", state.preview)
    with rows.locating_errors():
        state = _admitted(state, drawn.block, rows)
    own = drawn.block[np.arange(len(drawn.block))]  # a copy, as the caller may reuse its arrays
    blocks = (*held.blocks, own) if held else (own,)
    blocks = (concatenate(blocks),) if len(blocks) > _MOST_HELD_BLOCKS else blocks
    held = Held(blocks, rows.grid, rows.flat_target)
    state = replace(_unsolved(state, held), preview=preview)
    return _fold(state) if len(held) >= most else state


def _admitted(state: State, block: Block, rows: Rows) -> State:
    """Refuse now what would be refused once the rows are folded in, and audit them."""
    setup, model, first = state.setup, state.settings, state.held.blocks[0] if state.held else block
    if setup is None:
        kinds = block if isinstance(block.X, Table) else first  # tables are compared by stacking
        missing = model.missing if rows.grid is None else "drop"  # land is not known yet
        _plain_encoding(kinds, model.method.target).encode(block, missing)
    else:
        summarise = Summarise(setup.encoding, model.missing, {}, setup.baseline)
        batch = summarise.update(summarise.zero(), block)
        state = monitor_batch(_audited(state, unanswered(state, batch.audit)), batch)
    concatenate([first[:1], block])
    return state


def _audited(state: State, batch: Audit | None) -> State:
    audit = state.audit
    if batch is not None and batch.tallies:
        total = audit.total + batch
        total = replace(total, tallies={key: total.tallies[key] for key in batch.tallies})
        audits = (total,) if audit.quiet else (batch, total)
        require_suited(state.settings, state.setup, *audits, streamed=True, is_fit=audit.quiet)
    return replace(state, audit=audit.after(batch, state.setup.baseline))


def _plain_encoding(block: Block, target_kind: str | None) -> Encoding:
    X = block.X
    target = None if target_kind is None else describe_target(block.y, target_kind, flat=True)
    if not isinstance(X, Table):
        return Encoding(X.shape[1], np.zeros(X.shape[1]), target=target)
    kinds = {name: kind_of(column) for name, column in X.columns.items()}
    rules = tuple(Rule(n, k, (None,) if k == "text" else ()) for n, k in kinds.items())
    return Encoding(len(rules), np.zeros(len(rules)), rules, target=target)


def _rows_of(held: Held) -> Rows:
    block = concatenate(held.blocks)
    rows = as_rows(block.X, block.y, block.weight)
    return replace(rows, grid=held.grid, flat_target=held.flat_target)


def _unsolved(state: State, held: Held | None) -> State:
    return replace(state, held=held, solution=None, solved_on=None, labels=None, preview=None)


def _preview(state: State) -> State:
    held, last = state.held, state.preview
    assert held is not None
    # Where the rows may move the design, it matters that they come together.
    is_whole = state.setup is not None and state.settings.method.may_move(state.design)
    if last is None or is_whole or (state.setup is None and len(held) >= 2 * last.tuned_on):
        return replace(_fold(state), tuned_on=0 if state.setup else len(held))
    rest = replace(held, blocks=(concatenate(held.blocks)[last.n_read - state.n_read :],))
    return _fold(replace(last, held=rest, history=state.history))
