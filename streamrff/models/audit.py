"""Telling the user what the pass found, and what the pilot had not shown."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.audit import Audit, Auditor, Baseline
from streamrff.core.audit_report import findings, refuse_missed, warn_of
from streamrff.core.blocks import Block
from streamrff.core.columns import match_name
from streamrff.core.encoding import Gaps
from streamrff.core.notices import warn
from streamrff.core.outputs import RowFunction
from streamrff.engine.rows import Rows
from streamrff.models.settings import Settings
from streamrff.models.state import Setup

_COUNTED: ContextVar[list[Gaps]] = ContextVar("gaps")
# The shares of rows that may lose a cell's value, and that may be unlike those that chose a kernel.
_FEW_LOST, _MOST = 0.01, 0.5


def needed_columns(rows: Rows, setups: Sequence[Setup]) -> Rows:
    """The columns that the models use, and those that the pilot found empty, to see if they are."""
    kinds = [setup.encoding.kinds for setup in setups]
    if not all(kinds):
        return rows
    empty = [name for setup in setups if setup.baseline for name in setup.baseline.empty]
    audited = {name: "text" for name in empty if name in (rows.X.columns or ())}
    return rows.select(audited | {n: kind for some in kinds for n, kind in (some or {}).items()})


def report_new_columns(rows: Rows, setup: Setup) -> None:
    """Further rows may come with columns that the model has never heard of."""
    encoding, columns = setup.encoding, rows.X.columns
    if columns is None or encoding.input_names is None:
        return
    targets = encoding.target.names or () if encoding.target else ()
    known = {match_name(name, columns) for name in encoding.kinds or ()}
    known |= {*encoding.input_names, *targets, *rows.target, rows.weight_column or ""}
    if new := [repr(name) for name in columns if name not in known]:
        warn(
            f"These rows have columns that the model was made without, and it ignores them: "
            f"{', '.join(new[:12])}. To use them, start a new fit with rows that have them."
        )


def require_suited(
    model: Settings, setup: Setup, *audits: Audit | None, streamed: bool, is_fit: bool
) -> None:
    """Refuse rows that a setup which must stay as it is would give a wrong model of."""
    method = model.method
    if setup.baseline is None or method.compares_samples(shared=setup.shared):
        return
    learns_more = streamed and method.tunes_kernel and method.target is not None
    learns_codes = learns_more and not setup.shared and method.rows_to_learn(setup.design)
    shares = {"unused": _FEW_LOST} | ({} if learns_codes else {"unknown": _FEW_LOST})
    # An update may drift, like= asks for its kernel, and clustering checks its own answer.
    if is_fit and method.tunes_kernel and not setup.shared:
        shares |= {"classes": _MOST, "outside": _MOST}
    if method.balances_classes:
        shares["classes"] = 0.0
    dates = {repr(name) for name, kind in (setup.encoding.kinds or {}).items() if kind == "dates"}
    for audit in filter(None, audits):
        keys = (key for key in audit.tallies if not (learns_more and key[1] in dates))
        refuse_missed(audit, setup.baseline, {k: shares[k[0]] for k in keys if k[0] in shares})


def report(audit: Audit | None, baseline: Baseline | None, *, predicting: bool = False) -> None:
    warn_of(findings(audit or Audit(), baseline, predicting=predicting), predicting=predicting)


@dataclass(frozen=True)
class CheckedRows(RowFunction):
    """Looks for cells that the model has no place for: words among numbers, and new categories.

    Their counts go into ``audits`` if there is one. A lazy output has no end at which to add them
    up, so there each part reports for itself, in words that do not depend on its size.
    """

    baseline: Baseline | None = None
    audits: list[Audit] | None = None

    def __call__(self, block: Block) -> np.ndarray:
        block = self.encoding.cast(block)
        outputs, audit = super().__call__(block), Auditor(self.encoding).count(block, block)
        if self.audits is not None:
            self.audits.append(audit)
        elif found := findings(audit, self.baseline, predicting=True):
            warn_of([replace(one, n_rows=None) for one in found], predicting=True)
        return outputs


@dataclass(frozen=True)
class AuditedRows(RowFunction):
    """Gives each block's output with its whole audit, and its gaps."""

    baseline: Baseline | None = None

    def __call__(self, block: Block) -> Any:
        block = self.encoding.cast(block)
        X, usable, gaps = self.encoding.inputs(block, self.missing)
        encoded = Block(X, position=block.position)
        audit = Auditor(self.encoding, self.baseline).count(
            block,
            encoded if usable is None else encoded[usable],
            any_gaps=bool(gaps.dropped or gaps.imputed.any()),
        )
        return self.outputs(X, usable), audit, gaps

    def reporting(self, parts: Iterator[Any]) -> Iterator[np.ndarray]:
        """The outputs alone. What the audits found is reported after the last."""
        total, all_gaps = Audit(), self.encoding.no_gaps()
        for output, audit, gaps in parts:
            total, all_gaps = total + audit, all_gaps + gaps
            yield output
        report(total, self.baseline, predicting=True)
        note_gaps(all_gaps)


@contextlib.contextmanager
def counting_gaps() -> Iterator[list[Gaps]]:
    """Gives a list that gets the gaps of each prediction or score of streamed rows within."""
    counted: list[Gaps] = []
    token = _COUNTED.set(counted)
    try:
        yield counted
    finally:
        _COUNTED.reset(token)


def note_gaps(gaps: Gaps) -> None:
    _COUNTED.get([]).append(gaps)
