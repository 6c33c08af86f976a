"""Warning of a batch that is far from the rows that a model has."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.audit import Audit
from streamrff.core.audit_report import listed
from streamrff.core.notices import warn
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.summary import Summary
from streamrff.methods.drift.changes import drifted_class, drifted_columns
from streamrff.methods.drift.profile import Profile
from streamrff.models.drift_report import moved_moments
from streamrff.models.names import encoded_names, is_date, quoted, target_names
from streamrff.models.state import Setup, State

# Fewer rows than this, in the model or in the batch, have no distribution to speak of.
_FEWEST_ROWS = 30


def monitor_batch(state: State, batch: Summary) -> State:
    """Warns of what is far in this batch, and was not in the one before."""
    model, n_rows = state.summary, batch.moments.n_samples
    if state.audit.quiet or min(model.moments.n_samples, n_rows) < _FEWEST_ROWS:
        return state
    seen = state.settings.method.targets_seen(state.design, model)
    far = dict(_far_targets(state.setup, seen, batch.audit or Audit()))
    far |= _far_inputs(state.setup, model.moments, batch.moments)
    if new := [f"{name} ({change})" for name, change in far.items() if name not in state.far]:
        warn(
            f"These {n_rows:,} rows are far from the model's: {listed(new, '; ')}. They were "
            "added all the same. Check their units and their source; streamrff drift or mmd_test "
            "says more."
        )
    return replace(state, far=frozenset(far))


def _far_inputs(setup: Setup, model: Moments, batch: Moments) -> dict[str, str]:
    """Time moves on, so dates never are."""
    sides = Profile.of(model), Profile.of(batch)
    far = drifted_columns(*sides, calendars=setup.encoding.rules is not None)
    far = np.flatnonzero(far & ~setup.encoding.indicators & ~is_date(setup.encoding))
    names = encoded_names(setup.encoding, setup.grid) if len(far) else []
    return {quoted(names[i]): moved_moments(sides, i) for i in far}


def _far_targets(setup: Setup, seen: Any, batch: Audit) -> Iterator[tuple[str, str]]:
    if seen is not None and batch.targets is not None:
        sides = Profile.of(seen), Profile.of(batch.targets)
        far = np.flatnonzero(drifted_columns(*sides, calendars=False))
        for i, name in zip(far, target_names(setup.encoding, setup.grid, far), strict=True):
            yield f"the target {name}", moved_moments(sides, i)
    elif seen is not None and batch.classes and (moved := drifted_class(seen, batch.classes)):
        yield f"the target's class {moved[0]!r}", f"{moved[1]:.1%} -> {moved[2]:.1%}"
