"""From the pilot to a model's setup."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrff.core.audit import describe_pilot
from streamrff.core.blocks import Pilot
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding, fit_encoding
from streamrff.core.findings import doubts_about_columns
from streamrff.core.notices import warn
from streamrff.core.statistics.raw import CellGaps
from streamrff.core.table import Table
from streamrff.engine.backends import current_backend
from streamrff.engine.blas import OneBlasThread
from streamrff.engine.pilot import Drawn
from streamrff.engine.plan import free_memory, task_memory
from streamrff.engine.progress import step
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.grid import Grid
from streamrff.models.state import Setup

if TYPE_CHECKING:
    from streamrff.models.base import Model

# Tuning holds about this many float64 copies of the encoded pilot.
_PILOT_COPIES, _FEWEST_PILOT_ROWS = 8, 256


def cell_gaps(rows: Rows, drawn: Drawn) -> tuple[np.ndarray | None, int]:
    """For a grid, each cell's share of missing values, and the passes spent on finding it.

    The pilot is trusted for cells that are always or never missing, which the pass verifies.
    """
    if rows.grid is None or not rows.grid.has_cells or not len(drawn.block):
        return None, 0
    gaps = CellGaps(rows.X.row_shape[0])
    counts, passes = gaps.update(gaps.zero(), drawn.block), 0
    if not drawn.complete and (counts % max(1, counts[-1])).any():
        counts, passes = reduce_rows(rows, gaps, name="gaps"), 1
    return counts[:-1] / counts[-1] if counts[-1] else np.ones(len(counts) - 1), passes


def choose_setup(
    model: "Model",
    rows: Rows,
    drawn: Drawn,
    gaps: np.ndarray | None,
    seed: int,
    *,
    repeatable: bool,
) -> Setup:
    if not len(drawn.block):
        raise no_rows_error(weighted=rows.has_weights)
    with rows.locating_errors():
        encoding = fit_encoding(
            drawn.block, model.missing, model._target, flat_target=rows.flat_target, cell_gaps=gaps
        )
        encoding = dataclasses.replace(_named_by(rows.grid, encoding), options=rows.X.options)
        if model.missing == "raise":
            encoding.refuse_words(drawn.block)
        whole, drawn = drawn, _within_memory(drawn, encoding)
        block, _ = encoding.encode(drawn.block, model.missing)
    if not len(block):
        raise _all_dropped_error(encoding, drawn)
    if isinstance(whole.block.X, Table):
        for doubt in doubts_about_columns(encoding, whole.block.X, whole.block.position):
            warn(doubt)
    baseline = describe_pilot(encoding, drawn.block, block)
    stretch, weight = drawn.n_rows / len(drawn.block), block.weights
    pilot = Pilot(
        X=block.X.astype(np.float64, copy=False),
        y=block.y,
        weight=weight,
        n_rows=round(len(block) * stretch),
        total_weight=float(weight.sum()) * stretch,
        complete=drawn.complete and repeatable,
        repeatable=repeatable,
        indicators=encoding.indicators,
        names=encoding.names,
        memory=task_memory(rows, current_backend().resources()),
        position=block.position,
    )
    mean = weight @ pilot.X / weight.sum()
    spread = np.sqrt(weight @ (pilot.X - mean) ** 2 / weight.sum())
    rng = np.random.default_rng([seed, 1])
    with OneBlasThread(), step("tune"):
        design = model._choose(pilot, rng, model._column_weights(encoding, rows.grid))
    return Setup(encoding, rows.grid, design, seed, mean, spread, baseline)


def _within_memory(drawn: Drawn, encoding: Encoding) -> Drawn:
    """Every second row, or fourth and so on, where tuning on all would pass the memory limit."""
    width = encoding.n_columns + (encoding.target.count if encoding.target else 0)
    rows = max(_FEWEST_PILOT_ROWS, free_memory() // (8 * _PILOT_COPIES * width))
    if len(drawn.block) <= rows:
        return drawn
    step = 2 ** math.ceil(math.log2(len(drawn.block) / rows))
    return dataclasses.replace(drawn, block=drawn.block[::step], complete=False)


def borrowed_setup(model: "Model", like: Any) -> Setup:
    return dataclasses.replace(model._setup_like(like), pilot_mean=None, pilot_spread=None)


def no_rows_error(*, weighted: bool) -> ValueError:
    why = "Every sample weight is zero, or X is empty" if weighted else "X has 0 samples"
    return ValueError(f"{why}: there are no rows to use. Check the input, and any filter on it.")


def _named_by(grid: Grid | None, encoding: Encoding) -> Encoding:
    """A Dataset with one value for each variable is a table, and is matched to others by name."""
    if grid is None or grid.has_cells or not grid.is_dataset:
        return encoding
    names = tuple(str(variable.name) for variable in grid.variables)
    rules = tuple(Rule(name, "numbers") for name in names)
    return dataclasses.replace(encoding, rules=rules, input_names=names)


def _all_dropped_error(encoding: Encoding, drawn: Drawn) -> ValueError:
    gaps = (~np.isfinite(encoding.matrix(drawn.block.X))).mean(axis=0)
    worst = int(np.argmax(gaps))
    if not gaps.any():
        return ValueError("No row has a target. Check y.")
    return ValueError(
        f"No rows are left once those with gaps are dropped: column {encoding.source_of(worst)} "
        f"is missing in {gaps[worst]:.0%} of them. Leave it out, or pass missing='impute'."
    )
