"""What leaves the process in a file or a pickle, and what that reveals."""

from dataclasses import replace

from streamrff.core.redaction import FEWEST_ROWS, rounded_outwards
from streamrff.methods.holdout import Use
from streamrff.models.names import without_rare_text
from streamrff.models.state import State


def masked(state: State) -> State:
    """Of a solved state, with the last of its rows gone."""
    parts = state.design, state.summary, state.solution
    summary = state.memo.get("masked", lambda: state.settings.method.masked(*parts))
    return state if summary is state.summary else replace(state, summary=summary)


def stored(state: State) -> State:
    """Of a solved state: what may be written."""
    setup, moments = state.setup, state.summary.moments
    # A model that read no rows was fitted to a sketch, and tells no more than that does.
    if state.n_passes and moments.n_samples < FEWEST_ROWS:
        raise ValueError(
            f"This {state.settings.kind} has {moments.n_samples} rows, and the sums of so few "
            f"would give them away. Give it {FEWEST_ROWS} or more before saving or pickling it."
        )
    setup = without_rare_text(setup, moments)
    return State(
        settings=replace(state.settings, validation=None, use=Use()),
        setup=replace(setup, baseline=setup.baseline and rounded_outwards(setup.baseline)),
        summary=replace(masked(state).summary, moments=rounded_outwards(moments)),
        n_read=state.n_read,
        n_passes=state.n_passes,
        solution=state.solution,
        solved_on=state.solved_on,
        labels=state.labels,
        history=state.history,
    )


def require_sums(state: State | None) -> None:
    """Format 2 could leave out, with the rows, sums that further rows would be added to."""
    if state is not None and state.summary is not None and "withheld" in state.summary.values:
        raise ValueError(
            "This needs the model's sums, and an earlier version saved it without them "
            "(rows=False, or --no-rows). Use a copy that has them, or fit again."
        )
