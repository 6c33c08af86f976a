"""Warning of a batch that is far from the rows that a model has."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.findings import listed
from streamrff.core.notices import warn
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.summary import Summarise, Summary
from streamrff.methods.drift.batch import Targets, TargetTally, far_class, far_columns
from streamrff.models.drift_report import moved_moments
from streamrff.models.names import input_names, is_date, quoted, target_names
from streamrff.models.state import Setup, State

# Fewer rows than this, in the model or in the batch, have no distribution to speak of.
FEWEST_ROWS = 30
_TALLY = "batch-targets"


def with_tally(summarise: Summarise) -> Summarise:
    """It also gathers the batch's targets."""
    if (target := summarise.encoding.target) is None:
        return summarise
    tally = Targets(target.count if target.kind == "numbers" else 0)
    return replace(summarise, statistics=summarise.statistics | {_TALLY: tally})


def split_tally(summary: Summary) -> tuple[Summary, TargetTally | None]:
    values = dict(summary.values)
    tally = values.pop(_TALLY, None)
    return replace(summary, values=values), tally


def watched(state: State, batch: Summary, targets: TargetTally | None) -> State:
    """Warns of what is far in this batch, and was not in the one before."""
    if state.audit.quiet or batch.moments.n_samples < FEWEST_ROWS:
        return state
    far = far_apart(state.setup, state.summary, batch.moments, targets)
    if new := [text for key, text in far.items() if key not in state.far]:
        warn(
            f"These {batch.moments.n_samples:,} rows are far from the model's: "
            f"{listed(new, '; ')}. They were added all the same. Check their units and their "
            "source; streamrff drift or mmd_test says more."
        )
    return replace(state, far=frozenset(far))


def far_apart(
    setup: Setup, model: Summary, batch: Moments, targets: TargetTally | None
) -> dict[Any, str]:
    """Words for each target and column that is far. Time moves on, so dates never are."""
    encoding = setup.encoding
    found: dict[Any, str] = {}
    if model.moments.n_samples < FEWEST_ROWS:
        return {}
    totals = model.values.get("ridge")
    if targets is not None and totals is not None and totals.targets is not None:
        far = np.flatnonzero(far_columns(totals.targets, targets.moments, calendars=False))
        for i, name in zip(far, target_names(encoding, setup.grid, far), strict=True):
            found["y", i] = f"the target {name} ({_moved(totals.targets, targets.moments, i)})"
    elif targets is not None and targets.classes and (moved := _far_class(setup, totals, targets)):
        found["y", 0] = "the target's class {!r} ({:.1%} -> {:.1%})".format(*moved)
    far = far_columns(model.moments, batch, calendars=encoding.rules is not None)
    far = np.flatnonzero(far & ~encoding.indicators & ~is_date(encoding))
    if encoding.names is None:
        names = input_names(encoding, setup.grid, encoding.sources[far])
    else:
        names = [encoding.names[i] for i in far]
    for i, name in zip(far, names, strict=True):
        found["X", i] = f"{quoted(name)} ({_moved(model.moments, batch, i)})"
    return found


def _far_class(setup: Setup, totals: Any, targets: TargetTally) -> Any:
    """The model's shares come from its sample, which uneven weights would skew."""
    is_new = totals.past is None or totals.sample.n_seen > totals.past.n_rows
    rows = totals.sample.kept if is_new else totals.pseudo_samples()
    if rows is None or setup.design.coding.labels:
        return None
    return far_class(dict(Counter(rows.y.tolist())), targets.classes)


def _moved(model: Moments, batch: Moments, i: Any) -> str:
    sides = [(side.mean[i], np.sqrt(side.squares[i] / side.weight)) for side in (model, batch)]
    return moved_moments(*np.transpose(sides))
