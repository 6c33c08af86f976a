"""Each input column's share of a ridge model's predictions."""

from typing import Any

import numpy as np

from streamrff.inputs.memory import from_records
from streamrff.methods.ridge.contributions import MOST_INPUTS, Contributions, shapley_values
from streamrff.models.names import input_names
from streamrff.models.prediction import apply
from streamrff.models.state import State


def contributions(state: State, X: Any, mix: np.ndarray | None) -> Any:
    """Of the output that is ``mix`` of the model's; with none, of each row's highest."""
    encoding, rows = state.setup.encoding, state.settings.method.pseudo_samples(state.summary)
    if rows is None:
        raise ValueError(
            "Contributions need the model's made-up rows, and an earlier version saved it without "
            "them (rows=False, or --no-rows). Use a copy that has them, or fit again."
        )
    if (count := len(np.unique(encoding.sources))) > MOST_INPUTS:
        raise ValueError(
            f"Contributions take up to {MOST_INPUTS:,} inputs, and this model has {count:,}. See "
            "feature_importances_, or fit on fewer columns."
        )
    parts = state.solution.predictor, rows, encoding.sources, encoding.n_inputs
    shares = state.memo.get("contributions", lambda: shapley_values(*parts))
    names, baseline = input_names(encoding, state.setup.grid, range(encoding.n_inputs)), "baseline"
    while baseline in names:
        baseline += "_"
    function, X = Contributions(shares, mix), from_records(X)
    return apply(state, X, function, "contribution", columns=[*names, baseline], dim="input")


def chosen_output(labels: list[Any], output: Any) -> np.ndarray:
    """The mix that picks one of these outputs."""
    if output is None and len(labels) == 1:
        return np.ones(1)
    if not any(found := [output is not None and str(one) == str(output) for one in labels]):
        raise ValueError(f"output= must be one of {labels[:20]} for this model; got {output!r}.")
    return np.array(found, np.float64)
