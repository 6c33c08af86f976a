"""What a file holds at its root. These names are the format: see docs/format.md."""

from typing import Any

from streamrff.core.records import record
from streamrff.core.saved import add
from streamrff.core.statistics.summary import Summary
from streamrff.engine import checkpoint
from streamrff.inputs import source
from streamrff.inputs.fields import grid
from streamrff.models.history import Delivery, History
from streamrff.models.state import Setup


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


@record
class SavedSketch:
    setup: Setup
    rows: Any  # a RowSketch
    history: History | None = None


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
add("delivery", Delivery, "names marks target weight factor place", borrowed=False, beginnings={})
add("history", History, "deliveries merged", origins=(), batches=())
add("sketch", SavedSketch, "setup rows", history=None)
add("Layout", source.Layout, "n_blocks step", n_rows=None, starts=None)
add("pass-progress", checkpoint.PassProgress, "layout blocks_done value checksum inputs")
add("checkpoint", checkpoint.Saved, "settings likes identity probe choices passes", journal={})
