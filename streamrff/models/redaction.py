"""What leaves the process in a file or a pickle, and what that reveals."""

from dataclasses import replace

import numpy as np

from streamrff.core.redaction import FEWEST_ROWS, rounded_outwards
from streamrff.core.statistics.moments import Moments
from streamrff.methods.holdout import Use
from streamrff.models.state import Setup, State


def masked(state: State) -> State:
    """Of a solved state, with the last of its rows gone."""
    parts = state.design, state.summary, state.solution
    summary = state.memo.get("masked", lambda: state.settings.method.masked(*parts))
    return state if summary is state.summary else replace(state, summary=summary)


def stored(state: State) -> State:
    """Of a solved state: what may be written."""
    moments = state.summary.moments
    # A model that read no rows was fitted to a sketch, and tells no more than that does.
    if state.n_passes and moments.n_samples < FEWEST_ROWS:
        raise ValueError(
            f"This {state.settings.kind} has {moments.n_samples} rows, and the sums of so few "
            f"would give them away. Give it {FEWEST_ROWS} or more before saving or pickling it."
        )
    return State(
        settings=replace(state.settings, validation=None, use=Use()),
        setup=stored_setup(state.setup, moments),
        summary=replace(masked(state).summary, moments=rounded_outwards(moments)),
        n_read=state.n_read,
        n_passes=state.n_passes,
        solution=state.solution,
        solved_on=state.solved_on,
        labels=state.labels,
        history=state.history,
    )


def stored_setup(setup: Setup, moments: Moments) -> Setup:
    """With a hash for each rare category, and no exact extremes. A public design keeps its own."""
    if setup.baseline is None:
        return setup
    rows = None
    if moments.n_samples and np.isclose(moments.effective_rows, moments.n_samples, 1e-12, 0):
        rows = np.rint(moments.mean * moments.n_samples)  # with equal weights
    encoding = setup.encoding.without_rare_text(rows)
    return replace(setup, encoding=encoding, baseline=rounded_outwards(setup.baseline))


def require_sums(state: State | None) -> None:
    """Format 2 could leave out, with the rows, sums that further rows would be added to."""
    if state is not None and state.summary is not None and "withheld" in state.summary.values:
        raise ValueError(
            "This needs the model's sums, and an earlier version saved it without them "
            "(rows=False, or --no-rows). Use a copy that has them, or fit again."
        )
