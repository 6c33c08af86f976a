"""Opening saved models and sketches."""

import dataclasses
import importlib
from typing import Any

from streamrff.models.base import Model
from streamrff.models.saved import SavedModel, SavedSketch
from streamrff.models.sketch import Sketch
from streamrff.models.state import State
from streamrff.storage.store import Path, Store, StoreError


def load(path: Path, *, storage_options: dict[str, Any] | None = None) -> Any:
    """The model or sketch that ``save`` wrote. The file is data: loading it runs none of it.

    Parameters
    ----------
    path : path or URL
        Written by this version of streamrff, or by any earlier one.
    storage_options : dict or None
        For fsspec.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> sr.sketch(np.eye(12), max_clusters=2).save("memory://example.zarr")
    >>> sr.load("memory://example.zarr").n_samples
    12
    """
    kind, saved = Store(path, storage_options).read()
    if kind == "checkpoint":
        raise StoreError(f"{path} is a checkpoint. Resume it with fit(..., checkpoint=path).")
    package = importlib.import_module("streamrff")
    cls = getattr(package, kind) if kind in package.__all__ else None
    if cls is Sketch and isinstance(saved, SavedSketch):
        return Sketch(saved.setup, saved.rows, saved.history)
    if not (isinstance(cls, type) and issubclass(cls, Model) and isinstance(saved, SavedModel)):
        raise StoreError(f"{path} holds a {kind!r}, which this version lacks. Upgrade streamrff.")
    if unknown := saved.parameters.keys() - cls._defaults().keys():
        raise StoreError(f"{path} uses the setting {min(unknown)!r}. Upgrade streamrff.")
    model = cls(**saved.parameters | saved.fitted_with)
    settings = model._settings(saved.setup.seed)
    state = State.of(
        settings, saved.setup, saved.summary, saved.n_read, saved.n_passes, saved.history
    )
    model._state = dataclasses.replace(
        state, solution=saved.solution, solved_on=saved.solved_on, has_rows=saved.has_rows
    )
    return model.set_params(**saved.parameters)
