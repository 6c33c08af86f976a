"""Opening saved models and sketches."""

import importlib
from typing import Any

import streamrff
from streamrff.models.base import Model
from streamrff.models.state import SavedModel
from streamrff.store import Path, Store, StoreError


def load(path: Path, *, storage_options: dict[str, Any] | None = None) -> Any:
    """The model or sketch that ``save`` wrote. The file is data: loading it runs none of it."""
    sketches = importlib.import_module("streamrff.models.sketch")
    kind, saved = Store(path, storage_options).read()
    if kind == "Sketch":
        return sketches.Sketch._from_saved(saved)
    if kind == "checkpoint":
        raise StoreError(f"{path} is a checkpoint. Resume it with fit(..., checkpoint=path).")
    cls = getattr(streamrff, kind) if kind in streamrff.__all__ else None
    if not (isinstance(cls, type) and issubclass(cls, Model) and isinstance(saved, SavedModel)):
        raise StoreError(f"{path} holds a {kind!r}, which this version lacks. Upgrade streamrff.")
    if unknown := saved.parameters.keys() - cls._get_param_names():
        raise StoreError(f"{path} uses the setting {min(unknown)!r}. Upgrade streamrff.")
    model = cls(**saved.parameters)
    model._absorb(saved.setup, saved.summary, n_read=saved.n_read, passes=saved.n_passes)
    model._adopt(saved.solution)
    return model
