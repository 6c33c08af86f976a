"""What a model's, a sketch's or a checkpoint's file holds. These names are the format."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.core.records import record
from streamrff.core.saved import add, fingerprint
from streamrff.core.schema import without_defaults
from streamrff.core.statistics.summary import Summary
from streamrff.engine import checkpoint
from streamrff.engine.rows import Rows
from streamrff.inputs import source
from streamrff.inputs.fields import grid
from streamrff.inputs.fields.column_weights import resolve_column_weights
from streamrff.models.history import Entry, History
from streamrff.models.settings import Settings
from streamrff.models.state import Setup, State
from streamrff.storage.store import Path, Store


@record
class SavedModel:
    parameters: dict[str, Any]
    fitted_with: dict[str, Any]  # those that were changed after the fit, as they were
    setup: Setup
    summary: Summary
    solution: Any
    solved_on: str
    n_passes: int
    n_read: int
    history: History | None = None
    has_rows: bool = False  # as the earlier formats had

    @classmethod
    def of(cls, state: State, parameters: dict[str, Any]) -> "SavedModel":
        """``parameters`` are the estimator's, as they are now. The device is no part of a file."""
        now = {name: value for name, value in parameters.items() if name != "device"}
        then = {n: v for n, v in state.settings.parameters.items() if v is not now.get(n, v)}
        plain = [{n: _savable(n, v, state.setup) for n, v in some.items()} for some in (now, then)]
        results = state.solution, str(state.solved_on), state.n_passes, state.n_read
        return cls(plain[0], plain[1], state.setup, state.summary, *results, state.history)


@record
class SavedSketch:
    setup: Setup
    rows: Any  # a RowSketch
    history: History | None = None


def open_checkpoint(
    path: Path, models: Sequence[Settings], rows: Rows, given: Sequence[Setup | None]
) -> checkpoint.Checkpoint:
    kinds = [model.kind for model in models]
    roles = [rows.target, rows.weight_column, rows.has_target, rows.has_weights]
    likes = [setup and setup.fingerprint for setup in given]

    def mark(likes: list[Any], defaults: dict[str, Any]) -> str:
        parameters = [without_defaults(model.changed, defaults) for model in models]
        return fingerprint([kinds, parameters, roles, likes])

    def matches(saved: Any) -> bool:
        """``saved.likes`` are in the terms of the format that began the checkpoint."""
        theirs = saved.likes
        if saved.choices is not None:
            theirs = [setup.fingerprint if setup.shared else None for setup in saved.choices]
        return theirs == likes and saved.settings == mark(saved.likes, saved.defaults)

    return checkpoint.Checkpoint(Store(path), rows, mark(likes, {}), likes, matches)


def _savable(name: str, value: Any, setup: Setup) -> Any:
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return setup.seed
    if name == "column_weights" and not isinstance(value, str | None):
        return resolve_column_weights(value, setup.encoding, setup.grid)
    return np.asarray(value) if hasattr(value, "__array__") and np.ndim(value) else value


add("grid-variable", grid.GridVariable, "name dims shape attrs order")
add("grid-coordinate", grid.GridCoordinate, "name dims values attrs calendar is_level")
add("grid", grid.Grid, "sample_dims variables coordinates is_dataset", target=None)
add("setup", Setup, "encoding grid design seed baseline shared fingerprint")
add(
    "model",
    SavedModel,
    "parameters fitted_with setup summary solution solved_on n_passes n_read",
    history=None,
    has_rows=False,
)
add(
    "delivery",
    Entry,
    "names marks:digests target weight factor place",
    borrowed=False,
    beginnings={},
)
add("history", History, "deliveries:entries merged", origins=(), batches=())
add("sketch", SavedSketch, "setup rows", history=None)
add("Layout", source.Layout, "n_blocks step", n_rows=None, starts=None)
add("pass-progress", checkpoint.PassProgress, "layout blocks_done value checksum inputs")
add(
    "checkpoint",
    checkpoint.Saved,
    "settings likes identity probe choices passes",
    journal={},
    defaults={"keep_sketch": True, "fit_inverse_transform": False},
)
