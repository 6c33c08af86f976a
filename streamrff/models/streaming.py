"""Batches that come once: ``partial_fit``, and ``fit`` on an iterator.

Small batches are held until there is a pilot's worth. The first such lot freezes the setup, and
later ones make the pass efficient. A batch that is refused leaves the model as it was.
"""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.summary import Summarise
from streamrff.core.table import Table, kind_of
from streamrff.core.targets import describe_target
from streamrff.engine.pilot import Drawn, draw_pilot, pilot_size
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, as_rows
from streamrff.models import fitting
from streamrff.models.auditing import StreamAudit, needed_columns, report, report_new_columns
from streamrff.models.choosing import borrowed_setup, cell_gaps, choose_setup, no_rows_error
from streamrff.models.state import Held, Setup

if TYPE_CHECKING:
    from streamrff.models.base import Model


def add_batch(model: "Model", X: Any, y: Any, sample_weight: Any, like: Any = None) -> None:
    model._validate()
    model._check_mergeable()
    state = vars(model)
    setup, held = state.get("_setup"), state.get("_held")
    if like is not None:
        wanted = borrowed_setup(model, like)
        if setup.fingerprint != wanted.fingerprint if setup else held is not None:
            raise ValueError("This model already has rows. Pass like= from its first batch on.")
        setup = setup or wanted
    grid = setup.grid if setup else held and held.grid
    rows = fitting.rows_for([model], fitting.opened_like(X, setup), y, sample_weight, grid)
    with model._naming_myself():
        if setup is not None:
            report_new_columns(rows, setup)
            rows = needed_columns(rows, [setup])
        with_aligned(rows, lambda r, _: _add(model, r, setup))


def flush(model: "Model") -> None:
    """Fold in the rows that are held."""
    if (held := vars(model).get("_held")) is not None:
        _fold(model, vars(model).get("_setup"), held, None)


def fit_stream(
    models: Sequence["Model"],
    batches: Iterable[Any],
    y: Any,
    sample_weight: Any,
    likes: Sequence[Any],
) -> None:
    """Each batch is X, (X, y) or (X, y, sample_weight). ``y`` may name a column of every X."""
    for name, value in (("y", y), ("sample_weight", sample_weight)):
        names = value if isinstance(value, list | tuple) else [value]
        if value is not None and not all(isinstance(item, str) for item in names):
            raise ValueError(f"With batches, {name} can only name a column. Yield (X, y) pairs.")
    drafts = [copy.copy(model) for model in models]
    for draft in drafts:
        draft._reset()
        draft._audit = StreamAudit(quiet=True)
    for batch in batches:
        given = batch if isinstance(batch, tuple) else (batch,)
        X, targets, weights = given + (None, y, sample_weight)[len(given) :]
        for draft, like in zip(drafts, likes, strict=True):
            add_batch(draft, X, targets, weights, like)
    for model, draft in zip(models, drafts, strict=True):
        if not draft.__sklearn_is_fitted__():
            raise no_rows_error(weighted=False)
        if "_setup" not in vars(draft):  # all the rows are here, so fit them as a whole
            fitting.fit_rows([model], _rows_of(draft._held), [None])
            continue
        flush(draft)
        report(draft._audit.total, draft._setup.baseline)
        model._absorb(draft._setup, draft._summary, n_read=draft._n_read, passes=1)
        model._require_solution()


def _add(model: "Model", rows: Rows, setup: Setup | None) -> None:
    held, n_rows, drawn = vars(model).get("_held"), rows.layout.n_rows, None
    if setup is None or (rows.in_memory and (n_rows or 0) < pilot_size(rows)):
        drawn = draw_pilot(rows, 0 if setup else model._draw_seed())
    if drawn is None or not drawn.complete:
        _fold(model, setup, held, rows, drawn)
        return
    if not len(drawn.block):
        return
    with rows.locating_errors():
        _check(model, block := drawn.block, rows, setup, held)
        if setup is not None:
            audit = Summarise(setup.encoding, model.missing, {}, "", setup.baseline)
            _note(model, setup, audit.update(audit.zero(), block).audit)
    held = Held((*held.blocks, block) if held else (block,), rows.grid, rows.flat_target)
    if len(held.blocks) > 64:  # thousands of one-row batches would each keep their own arrays
        held = dataclasses.replace(held, blocks=(concatenate(held.blocks),))
    if sum(map(len, held.blocks)) >= pilot_size(rows):
        _fold(model, setup, held, None)
        return
    if setup is not None and "_setup" not in vars(model):
        empty = fitting.summariser(model, setup, repeatable=False).zero()
        model._absorb(setup, empty, n_read=0, passes=1)
    model._forget_solution()
    model._held = held


def _note(model: "Model", setup: Setup, audit: Any) -> None:
    model._audit = vars(model).get("_audit", StreamAudit()).after(audit, setup.baseline)


def _check(
    model: "Model", block: Block, rows: Rows, setup: Setup | None, held: Held | None
) -> None:
    """Refuse now what would be refused once the rows are folded in."""
    first = held.blocks[0] if held else block
    kinds = block if isinstance(block.X, Table) else first  # tables are compared by stacking
    encoding = setup.encoding if setup else _provisional_encoding(kinds, model._target)
    lenient = setup is None and rows.grid is not None  # land is not known yet
    encoding.encode(block, "drop" if lenient else model.missing)
    concatenate([first[:1], block])


def _provisional_encoding(block: Block, target_kind: str | None) -> Encoding:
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
    return dataclasses.replace(rows, grid=held.grid, flat_target=held.flat_target)


def _fold(
    model: "Model",
    setup: Setup | None,
    held: Held | None,
    rows: Rows | None,
    drawn: Drawn | None = None,
) -> None:
    """Add the held rows and then ``rows`` to the summary, choosing a setup first if need be."""
    n_read, parts = vars(model).get("_n_read", 0), []
    for part in (_rows_of(held) if held else None, rows):
        if part is not None:
            parts.append(dataclasses.replace(part, offset=n_read))
            n_read = (n_read + part.layout.start(part.layout.n_blocks)) % 2**62
    audited = int(setup is not None and held is not None)  # as they came
    if setup is None:
        seed = model._draw_seed()
        drawn = drawn or draw_pilot(parts[-1], seed)
        if held is not None and rows is not None:
            early = concatenate(held.blocks)
            early = early[:: max(1, drawn.n_rows // len(drawn.block))]
            block = concatenate([early, drawn.block])
            drawn = Drawn(block, drawn.n_rows + sum(map(len, held.blocks)), False)
        gaps, _ = cell_gaps(parts[-1], drawn)
        setup = choose_setup(model, parts[-1], drawn, gaps, seed, repeatable=False)
    summarise = fitting.summariser(model, setup, repeatable=False)
    summary: Any = vars(model).get("_summary")
    for index, part in enumerate(parts):
        summary = reduce_rows(needed_columns(part, [setup]), summarise, name="fit", start=summary)
        _note(model, setup, summary.audit if index >= audited else None)
        summary = dataclasses.replace(summary, audit=None)
    if summary.moments.n_samples:
        fitting.review(setup, summary)
    model._absorb(setup, summary, n_read=n_read, passes=vars(model).get("_passes", 1))
