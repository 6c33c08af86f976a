"""From the pilot to a model's setup, and the later check that the pilot did not mislead."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding, fit_encoding
from streamrff.core.statistics.raw import CellGaps
from streamrff.core.statistics.summary import Summary
from streamrff.engine.backends import current_backend
from streamrff.engine.blas import OneBlasThread
from streamrff.engine.pilot import Drawn
from streamrff.engine.plan import task_memory
from streamrff.engine.progress import step
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.grid import Grid
from streamrff.models.state import Setup

if TYPE_CHECKING:
    from streamrff.models.base import Model

# The pilot misled if the data lies this many times further from its mean than its own rows do.
_MISLEADING_SPREAD = 3.0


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
        encoding = _named_by(rows.grid, encoding)
        block, _ = encoding.encode(drawn.block, model.missing)
    if not len(block):
        raise _all_dropped_error(encoding, drawn)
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
    return Setup(encoding, rows.grid, design, seed, mean, spread)


def borrowed_setup(model: "Model", like: Any) -> Setup:
    return dataclasses.replace(model._setup_like(like), pilot_mean=None, pilot_spread=None)


def check_pilot(setup: Setup, summary: Summary) -> Setup:
    """Warn, once, if the exact moments show that the automatic settings came from odd rows."""
    if setup.pilot_mean is None or setup.pilot_spread is None:
        return setup
    moments = summary.moments
    actual = np.sqrt(moments.variance + (moments.mean - setup.pilot_mean) ** 2)
    expected = setup.pilot_spread + 1e-12 * np.abs(setup.pilot_mean)
    # A rare value in a column that is otherwise constant says nothing about the scale.
    rare = (expected <= 1e-9 * actual) & (actual < 0.03 * (moments.high - moments.low))
    odd = (actual > _MISLEADING_SPREAD * expected) & ~rare & ~setup.encoding.indicators
    if not odd.any():
        return setup
    column = int(np.argmax(odd))
    warnings.warn(
        f"The pilot sample missed part of the data: in column {setup.encoding.source_of(column)} "
        f"the rows lie {actual[column]:.3g} from its mean, and its own {expected[column]:.3g}. "
        "If those are a few outliers, all is well. If not, the automatic settings may not suit "
        "them: shuffle the rows, or fit a random sample first and pass that model as like=.",
        stacklevel=5,
    )
    return dataclasses.replace(setup, pilot_mean=None, pilot_spread=None)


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
