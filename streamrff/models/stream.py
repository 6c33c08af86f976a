"""Batches that come once: ``partial_fit``, and ``fit`` on an iterator.

Small batches are held until there is a pilot's worth. The first such lot fixes the setup, and later
ones make the pass efficient. A look at a state with held rows folds them into a preview, so it
changes nothing that the state will become.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamrff.core.audit import Audit
from streamrff.core.blocks import Block, concatenate
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.findings import StreamAudit
from streamrff.core.statistics.device import on_device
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
from streamrff.models.batch_drift import watched
from streamrff.models.fit import (
    Gathered,
    Reread,
    gather,
    review,
    rows_for,
    solve,
    summariser,
)
from streamrff.models.history import History, batch_of, delivery_of
from streamrff.models.resuming import open_checkpoint
from streamrff.models.revision import checked, fetched, learns, lot_size, revised, unanswered
from streamrff.models.setup import cell_gaps, choose_setup, no_rows_error, sample_wanted
from streamrff.models.state import Held, Settings, Setup, State
from streamrff.storage.store import Path

T = TypeVar("T")

# Thousands of one-row batches would each keep their own arrays.
_MOST_HELD_BLOCKS = 64


def gather_any(
    models: Sequence[Settings],
    data: tuple[Any, Any, Any],
    likes: Sequence[Setup | None],
    checkpoint: Path | None,
    then: Callable[[Gathered], T],
) -> T:
    """``then`` of ``gather`` for (X, y, sample_weight), where X may be an iterator of
    batches.
    """
    if is_stream(data[0]):
        if checkpoint is not None:
            raise ValueError("An iterator cannot be resumed. Use partial_fit, and save as you go.")
        return then(_gather_stream(models, *data, likes))
    rows = rows_for(models, *data, next(filter(None, likes), None))
    for like in filter(None, likes):
        report_new_columns(rows, like)
    files = delivery_of(data, rows)
    history = History.begun(files and replace(files, borrowed=all(likes)))
    saver = None if checkpoint is None else open_checkpoint(checkpoint, models, rows, likes)

    states, reread = gather(models, rows, likes, saver)
    return then([(replace(state, history=history), reread) for state in states])


def add_batch(state: State, data: tuple[Any, Any, Any], like: Setup | None) -> State:
    """``state`` itself if the batch has no rows."""
    given, model = state, state.settings
    if state.held is None:  # or it was checked with the first of the rows that wait
        require_device(model.device)
    if like is not None and state.setup is None and state.held is None:
        empty = summariser(model, like, Extent(False, 0)).zero()
        state = replace(state, setup=like, summary=empty)
    elif like is not None and (state.setup is None or state.setup.fingerprint != like.fingerprint):
        raise ValueError("This model already has rows. Pass like= from its first batch on.")
    elif like is not None and learns(state):  # its features now stay as the other's are
        state = replace(state, setup=replace(state.setup, shared=True))
    setup, held = state.setup, state.held
    model.method.check_mergeable(setup and setup.design)
    rows = rows_for([model], *data, setup, held.grid if held else None)
    files, place = delivery_of(data, rows), None
    if setup is not None:
        report_new_columns(rows, setup)
        rows = needed_columns(rows, [setup])
        waiting = len(held or ())
        place = (state.n_read + waiting) % 2**62, state.summary.moments.n_samples + waiting
    history = state.history
    if files is not None:
        history.refuse_grown(rows, files)
    if files is not None or (given.setup is None and held is None):
        history += History.begun(files and replace(files, place=place))
    # To hash a batch would take far longer than a GPU takes to fit it.
    recorded = files is None and model.method.records_batches and model.device == "cpu"
    if recorded and place and (batch := batch_of(rows)):
        history += History(batches=(replace(batch, place=place),))

    added = with_aligned(rows, lambda aligned, _: _add(state, aligned))
    if added is state:
        return given
    return replace(added, history=history, preview=None if files else added.preview)


def folded(state: State) -> State:
    """With no row held. A provisional setup is chosen again only when the rows have doubled."""
    return state if state.held is None else state.memo.get("folded", lambda: _preview(state))


def solved(state: State) -> State:
    """What results are read from."""
    return state if state.solved_on else state.memo.get("solved", lambda: solve(folded(state)))


def fixed(state: State) -> State:
    """With a setup for good, chosen from all the rows that are held."""
    return _fold(state, None)


def _gather_stream(
    models: Sequence[Settings],
    batches: Iterable[Any],
    y: Any,
    sample_weight: Any,
    likes: Sequence[Setup | None],
) -> Gathered:
    """Each batch is X, (X, y) or (X, y, sample_weight). ``y`` may name a column of every X."""
    for name, value in (("y", y), ("sample_weight", sample_weight)):
        names = value if isinstance(value, list | tuple) else [value]
        if value is not None and not all(isinstance(item, str) for item in names):
            raise ValueError(f"With batches, {name} can only name a column. Yield (X, y) pairs.")
    states = [State(model, audit=StreamAudit(quiet=True)) for model in models]
    for batch in batches:
        given = batch if isinstance(batch, tuple) else (batch,)
        data: Any = given + (None, y, sample_weight)[len(given) :]
        states = [add_batch(state, data, like) for state, like in zip(states, likes, strict=True)]
    return [_finished(state) for state in states]


def _finished(state: State) -> tuple[State, Reread | None]:
    if state.setup is not None:
        state = _fold(state, None)
        report(state.audit.total, state.setup.baseline)
        return replace(state, audit=StreamAudit(), recent=None), None
    if state.held is None:
        raise no_rows_error(weighted=False)
    (whole,), reread = gather([state.settings], _rows_of(state.held), [None])  # all are here
    return replace(whole, history=state.history), reread


def _add(state: State, rows: Rows) -> State:
    setup, held, drawn = state.setup, state.held, None
    # Nobody looks at an iterator's rows on the way, so many can wait, and be learnt from at once.
    lot = max(pilot_size(rows), lot_size(state, rows) if state.audit.quiet else 0)
    if setup is None:
        wanted = sample_wanted([state.settings], rows, repeatable=False)
        rows, drawn = draw(rows, state.settings.seed, wanted)
    elif rows.in_memory and (rows.layout.n_rows or 0) < lot:
        rows, drawn = draw(rows, 0, lambda _: lot)
    if drawn and (sample := drawn.sample) and sample.complete and sample.n_rows < lot:
        drawn = Drawn(fetched(sample), sample.n_rows, True)
    if drawn is None or not drawn.complete:
        return _fold(state, rows, drawn)
    if not len(drawn.block):
        return state
    preview = state.memo.known.get("folded", state.preview)
    with rows.locating_errors():
        state = _checked(state, drawn.block, rows)
    blocks = (*held.blocks, drawn.block) if held else (drawn.block,)
    blocks = (concatenate(blocks),) if len(blocks) > _MOST_HELD_BLOCKS else blocks
    held = Held(blocks, rows.grid, rows.flat_target)
    state = replace(_unsolved(state), held=held, preview=preview)
    return _fold(state, None) if len(held) >= lot else state


def _checked(state: State, block: Block, rows: Rows) -> State:
    """Refuse now what would be refused once the rows are folded in, and audit them."""
    setup, model, first = state.setup, state.settings, state.held.blocks[0] if state.held else block
    if setup is not None:
        summarise = Summarise(setup.encoding, model.missing, {}, setup.baseline)
        batch = summarise.update(summarise.zero(), block)
    else:
        kinds = block if isinstance(block.X, Table) else first  # tables are compared by stacking
        missing = model.missing if rows.grid is None else "drop"  # land is not known yet
        _plain_encoding(kinds, model.method.target).encode(block, missing)
    concatenate([first[:1], block])
    if setup is None:
        return state
    state = replace(state, audit=_audited(state, setup, state.audit, batch.audit))
    return watched(state, batch)


def _audited(state: State, setup: Setup, audit: StreamAudit, batch: Audit | None) -> StreamAudit:
    """A provisional setup refuses nothing, as it will be chosen again."""
    batch = unanswered(state, batch)
    if batch is not None and batch.tallies and not state.tuned_on:
        total = audit.total + batch
        total = replace(total, tallies={key: total.tallies[key] for key in batch.tallies})
        audits = (total,) if audit.quiet else (batch, total)
        require_suited(state.settings, setup, *audits, streamed=True, is_fit=audit.quiet)
    return audit.after(batch, setup.baseline)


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


def _unsolved(state: State) -> State:
    return replace(state, solution=None, solved_on=None, labels=None, preview=None)


def _preview(state: State) -> State:
    held, last = state.held, state.preview
    assert held is not None
    # Where the rows may move the design, it matters that they come as one lot.
    is_whole = state.setup is not None and state.settings.method.may_move(state.design)
    if last is None or is_whole or (state.setup is None and len(held) >= 2 * last.tuned_on):
        return replace(_fold(state, None), tuned_on=0 if state.setup else len(held))
    rest = replace(held, blocks=(concatenate(held.blocks)[last.n_read - state.n_read :],))
    return _fold(replace(last, held=rest, history=state.history), None)


def _fold(state: State, rows: Rows | None, drawn: Drawn | None = None) -> State:
    """Add the held rows and then ``rows`` to the summary, choosing a setup first if need be."""
    model, setup, held, n_read, parts = state.settings, state.setup, state.held, state.n_read, []
    for part in (_rows_of(held) if held else None, rows):
        if part is not None:
            parts.append(replace(part, offset=n_read))
            n_read = (n_read + part.n_positions) % 2**62
    audited = int(setup is not None and held is not None and not state.tuned_on)  # as they came
    if setup is None:
        lot = lot_size(state, parts[-1])
        drawn = drawn or draw(parts[-1], model.seed, lambda _: lot)[1]
        if held is not None and rows is not None:
            early = concatenate(held.blocks)[:: max(1, drawn.n_rows // len(drawn.block))]
            block = concatenate([early, drawn.block])
            drawn = replace(drawn, block=block, n_rows=drawn.n_rows + len(held), complete=False)
        setup = choose_setup(
            model, parts[-1], drawn, cell_gaps(parts[-1], drawn)[0], repeatable=False
        )
    parts = [needed_columns(part, [setup]) for part in parts]
    state = revised(state, parts, n_read)
    setup, summary, audit, new = state.setup or setup, state.summary, state.audit, None
    for index, part in enumerate(parts):
        extent = Extent(False, part.layout.n_rows, summary.moments.n_samples if summary else 0)
        summarise = summariser(model, setup, extent)
        is_new = state.setup is not None and rows is not None and index == len(parts) - 1
        batch = reduce_rows(part, on_device(summarise, model.device), name="fit")
        audit = _audited(state, setup, audit, batch.audit if index >= audited else None)
        state = watched(state, batch) if is_new else state
        batch = replace(batch, audit=None)
        summary, new = (batch if total is None else total + batch for total in (summary, new))
    if summary.moments.n_samples:
        review(setup, summary)
    earlier = replace(_unsolved(state), held=None, setup=setup, audit=audit)
    added = replace(earlier, summary=summary, n_read=n_read)
    try:
        return checked(earlier, parts, new, n_read) or added
    except UnsolvedError:
        if rows is not None:
            raise
        return added  # the held rows were accepted, and can only leave by ``subtract``
