"""What a saved file would reveal of the rows, and a state that holds none of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from streamrff.core.withheld import Remains, Withheld, count_rows, refuse, without_rows
from streamrff.models.state import State

_MARK = "withheld"


def withheld(state: State | None) -> Withheld | None:
    """What was kept in place of the rows, if the model was saved without them."""
    return None if state is None or state.summary is None else state.summary.values.get(_MARK)


def require_sampled_rows(state: State | None, purpose: str) -> None:
    if withheld(state):
        refuse(purpose)


def published(state: State, remains: Callable[[State], Remains]) -> State:
    """A solved state, with no raw row. If it had none, it can still learn."""
    if withheld(state):
        return state
    design, values, solution, importances = remains(state)
    if count_rows([state.setup, state.summary]) or values.keys() != state.summary.values.keys():
        values = values | {_MARK: Withheld(importances)}
    setup, summary = replace(state.setup, design=design), replace(state.summary, values=values)
    setup, summary, solution = without_rows((setup, summary, solution))
    history = state.history.without_displaced()
    return replace(state, setup=setup, summary=summary, solution=solution, history=history)


def disclosure_facts(fitted: Any) -> dict[str, Any]:
    """Of a sketch or a solved model."""
    facts: dict[str, Any] = {"raw_rows": 0}
    if hasattr(fitted, "_solved"):
        state = fitted._solved()
        facts["raw_rows"] = count_rows([state.setup, state.summary, state.solution, state.history])
        if "links" in state.summary.values:  # a spectral cell of one row is that row
            facts["raw_rows"] += int((state.summary.values["links"].totals.counts == 1).sum())
        noised = getattr(state.summary.values.get("phasors"), "noised", None)
        return facts | ({"epsilon": noised.epsilon, "delta": noised.delta} if noised else {})
    if fitted.epsilon is not None:
        facts |= {"epsilon": fitted.epsilon, "delta": fitted.delta}
        facts["noise_scale"] = fitted.noise_scale
    if fitted._rows.map.box is not None:  # for sites to compare
        facts["design"] = fitted._setup.fingerprint
    return facts
