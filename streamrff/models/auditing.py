"""Telling the user what the pass found, and what the pilot had not shown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.audit import Audit, Auditor, Baseline
from streamrff.core.blocks import Block
from streamrff.core.columns import match_name
from streamrff.core.findings import explain, findings
from streamrff.core.notices import warn
from streamrff.core.outputs import RowFunction
from streamrff.engine.rows import Rows
from streamrff.models.state import Setup


def needed_columns(rows: Rows, setups: Sequence[Setup]) -> Rows:
    """The columns that the models use, and those that the pilot found empty, to see if they are."""
    kinds = [setup.encoding.kinds for setup in setups]
    if not all(kinds):
        return rows
    empty = [name for setup in setups if setup.baseline for name in setup.baseline.empty]
    watched = {name: "text" for name in empty if name in (rows.X.columns or ())}
    return rows.select(watched | {n: kind for some in kinds for n, kind in (some or {}).items()})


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


def report(audit: Audit | None, baseline: Baseline | None, *, predicting: bool = False) -> None:
    for message in explain(findings(audit or Audit(), baseline), predicting=predicting):
        warn(message)


@dataclass(frozen=True)
class AuditedRows(RowFunction):
    """Gives each block's output with its audit."""

    baseline: Baseline | None = None

    def __call__(self, block: Block) -> Any:
        X, usable, gaps = self.encoding.inputs(block, self.missing)
        encoded = Block(X, position=block.position)
        audit = Auditor(self.encoding, self.baseline).count(
            block,
            encoded if usable is None else encoded[usable],
            any_gaps=bool(gaps.dropped or gaps.imputed.any()),
        )
        return self.outputs(X, usable), audit

    def reporting(self, parts: Iterator[Any]) -> Iterator[np.ndarray]:
        """The outputs alone. What the audits found is reported after the last."""
        total = Audit()
        for output, audit in parts:
            total += audit
            yield output
        report(total, self.baseline, predicting=True)
