"""What a checkpoint must share with the call that resumes it, beside the data."""

from collections.abc import Sequence
from typing import Any

from streamrff.core.saved import fingerprint
from streamrff.engine.checkpoint import Checkpoint
from streamrff.engine.rows import Rows
from streamrff.models.state import Settings, Setup
from streamrff.storage.store import Path, Store


def open_checkpoint(
    path: Path, models: Sequence[Settings], rows: Rows, given: Sequence[Setup | None]
) -> Checkpoint:
    kinds = [model.kind for model in models]
    parameters = [model.changed for model in models]
    roles = [rows.target, rows.weight_column, rows.has_target, rows.has_weights]
    likes = [setup and setup.fingerprint for setup in given]

    def matches(saved: Any) -> bool:
        """``saved.likes`` are in the terms of the format that began the checkpoint."""
        theirs = saved.likes
        if saved.choices is not None:
            theirs = [setup.fingerprint if setup.shared else None for setup in saved.choices]
        return theirs == likes and saved.settings == fingerprint(
            [kinds, parameters, roles, saved.likes]
        )

    return Checkpoint(
        Store(path), rows, fingerprint([kinds, parameters, roles, likes]), likes, matches
    )
