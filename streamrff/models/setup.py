"""From the pilot and the sample to a model's setup: its encoding, its design, and its start."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import DataConversionWarning

from streamrff.core.audit import describe_pilot
from streamrff.core.audit_report import identifier_warnings, refuse_lost_numbers
from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Block, Pilot, concatenate
from streamrff.core.budget import limited
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding, fit_encoding, without_columns
from streamrff.core.notices import warn
from streamrff.core.records import array_bytes
from streamrff.core.statistics.raw import CellGaps
from streamrff.core.table import Table
from streamrff.engine.executors import current_executor
from streamrff.engine.pilot import Drawn, Sampled
from streamrff.engine.placement import require_solve_room, solve_room, spare_threads
from streamrff.engine.plan import Plan, free_memory, make_plan, task_memory, threads_within
from streamrff.engine.progress import as_one
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.engine.sampling import Wanted, draw
from streamrff.engine.workers import DaskWorkers
from streamrff.inputs.fields.column_weights import pilot_column_weights
from streamrff.inputs.fields.grid import Grid
from streamrff.methods.holdout import BACKTEST_ROWS
from streamrff.methods.method import Extent, Recoded
from streamrff.methods.parts import Journal
from streamrff.methods.sample import LargeSample, encode_validation
from streamrff.models.missed_rows import Missed
from streamrff.models.settings import Settings
from streamrff.models.state import Setup

# Tuning holds about this many float64 copies of the encoded pilot.
_PILOT_COPIES, _FEWEST_PILOT_ROWS = 8, 256
# An encoding that was chosen from the large sample is audited against this many of its rows.
_BASELINE_ROWS = 2**16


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


def sample_wanted(models: Sequence[Settings], rows: Rows, *, repeatable: bool) -> Wanted:
    """One sample serves all the models."""
    width = rows.X.row_shape[0]
    least = BACKTEST_ROWS * any(model.use.keys for model in models)
    return lambda n: max(
        least, *(m.method.sample_rows(Extent(repeatable, n), width) for m in models)
    )


def choose_setups(
    models: Sequence[Settings],
    rows: Rows,
    given: Sequence[Setup | None],
    missed: Missed | None = None,
    journal: Journal | None = None,
) -> tuple[tuple[Setup, ...], Drawn | None, Rows]:
    """Also gives the rows, kept if the sample has them all. Reads none if all setups are given."""
    if all(given):
        return tuple(filter(None, given)), None, rows
    began, free = time.monotonic(), free_memory()
    wanted = sample_wanted(models, rows, repeatable=True)
    with spare_threads():
        rows, drawn = draw(rows, models[0].seed, wanted, thorough=missed is not None)
    gaps, passes = cell_gaps(rows, drawn)
    drawn = missed.added_to(drawn) if missed else drawn
    seconds = time.monotonic() - began

    def choose(model: Settings) -> Setup:
        with limited(model.time_limit, time.monotonic() - seconds):
            setup = from_pilot(model, rows, drawn, gaps, repeatable=True)
            plan_stages(model, rows, setup, free)
            return _from_sample(model, rows, drawn, setup, missed, journal, repeatable=True)

    setups = tuple(setup or choose(model) for model, setup in zip(models, given, strict=True))
    passes += math.ceil(round(sum(drawn.sample.reads), 6)) if drawn.sample else 0
    return setups, replace(drawn, passes=drawn.passes + passes), rows


def stream_setup(model: Settings, rows: Rows, drawn: Drawn) -> Setup:
    """From the first rows of a stream."""
    with limited(model.time_limit, time.monotonic()):
        setup = from_pilot(model, rows, drawn, cell_gaps(rows, drawn)[0], repeatable=False)
        return _from_sample(model, rows, drawn, setup, repeatable=False)


def from_pilot(
    model: Settings, rows: Rows, drawn: Drawn, gaps: np.ndarray | None, *, repeatable: bool
) -> Setup:
    """The encoding, and the design before its start."""
    if not len(drawn.block):
        raise no_rows_error(weighted=rows.has_weights)
    with rows.locating_errors():
        encoding = _encoding(model, rows, drawn.block, gaps)
        drawn = _within_memory(drawn, encoding)
        block, _ = encoding.encode(drawn.block, model.missing)
    if not len(block):
        raise _all_dropped_error(encoding, drawn)
    if model.validation is not None:  # refused now, not after tuning
        encode_validation(model.validation, encoding, model.missing)
    baseline = describe_pilot(encoding, drawn.block, block)
    stretch = drawn.n_rows / len(drawn.block)
    pilot = Pilot(
        X=block.X.astype(np.float64, copy=False),
        y=block.y,
        weight=block.weights,
        n_rows=round(len(block) * stretch),
        total_weight=float(block.weights.sum()) * stretch,
        complete=drawn.complete and repeatable,
        repeatable=repeatable,
        indicators=encoding.indicators,
        names=encoding.names,
        memory=task_memory(rows, current_executor().resources(model.device)),
        position=block.position,
        column_weights=pilot_column_weights(model.parameters, encoding, rows.grid, block),
        solve_memory=solve_room(),
        ranks=model.use.ranks(drawn.block, encoding, model.missing, model.seed),
    )
    with OneBlasThread(), spare_threads(), as_one("tune"), rows.locating_errors():
        design = model.method.design(pilot, np.random.default_rng([model.seed, 1]))
    return Setup.of(encoding, rows.grid, design, model.seed, baseline)


def plan_stages(model: Settings, rows: Rows, setup: Setup, free: int) -> Plan:
    """The pass's plan. Refuses, before the start, what any later stage would.

    A dry run comes this way too. The two must agree, so this process counts with the memory that
    was ``free`` before the sample.
    """
    needs, resources = model.method.needs(setup.design), current_executor().resources(model.device)
    if resources.local:
        resources = replace(resources, idle=resources.idle + free_memory() - free)
    statistic = setup.statistic(model, Extent(True, rows.layout.n_rows))
    rows = rows.select(setup.encoding.kinds)
    plan = make_plan(rows, statistic.footprint(), array_bytes(statistic), resources)
    threads_within(resources, needs.task)
    require_solve_room(needs.solve, free)
    return plan


def _encoding(model: Settings, rows: Rows, pilot: Block, gaps: np.ndarray | None) -> Encoding:
    encoding = fit_encoding(
        pilot,
        model.missing,
        model.method.target,
        flat_target=rows.flat_target,
        cell_gaps=gaps,
        field_target=bool(rows.grid and rows.grid.target),
        ignored=model.use.ignored,
    )
    target = encoding.target and model.method.outputs_for(encoding.target)
    encoding = replace(_named_by(rows.grid, encoding), options=rows.X.options, target=target)
    if isinstance(pilot.X, Table):
        refuse_lost_numbers(encoding, pilot.X)
    if model.missing == "raise":
        encoding.refuse_words(pilot)
    if (y := encoding.target) and y.kind == "labels" and not y.flat and y.names is None:
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warn(message, DataConversionWarning)
    return encoding


def _from_sample(
    model: Settings,
    rows: Rows,
    drawn: Drawn,
    setup: Setup,
    missed: Missed | None = None,
    journal: Journal | None = None,
    *,
    repeatable: bool,
) -> Setup:
    encoding, baseline = setup.encoding, setup.baseline
    large = drawn.sample or Sampled(drawn.block, drawn.n_rows, drawn.complete)
    sample = LargeSample(
        raw=large.rows,
        n_rows=large.n_rows,
        complete=large.complete and repeatable,
        encoding=encoding,
        missing=model.missing,
        seed=model.seed,
        workers=DaskWorkers(model.device, journal),
        repeatable=repeatable,
        validation=model.validation,
        use=model.use,
        fresh=large.fresh if repeatable else (),
    )
    with OneBlasThread(), spare_threads(), as_one("sample"), rows.locating_errors():
        design = model.method.start(setup.design, sample)
    if isinstance(design, Recoded):
        (design, encoding), raw = design, sample.some(_BASELINE_ROWS)
        raw = concatenate([raw, missed.block]) if missed else raw
        baseline = describe_pilot(encoding, raw, encoding.encode(raw, sample.lenient)[0])
    if isinstance(drawn.block.X, Table):
        inputs = without_columns(drawn.block.X, model.use.ignored)
        for message in identifier_warnings(encoding, inputs, drawn.block.position):
            warn(message)
    baseline = baseline and replace(baseline, is_redrawn=missed is not None)
    return Setup.of(encoding, rows.grid, design, model.seed, baseline).judged(model)


def _within_memory(drawn: Drawn, encoding: Encoding) -> Drawn:
    """Every second row, or fourth and so on, where tuning on all would pass the memory limit.

    Each class is a column of targets, and keeps a row.
    """
    target, block, firsts = encoding.target, drawn.block, {}
    if target is not None and target.kind == "labels" and block.y is not None:
        labels, absent = target.encode(block.y)
        present = np.flatnonzero(~absent)[::-1]
        firsts = dict(zip(labels[present].tolist(), present.tolist(), strict=True))
    width = encoding.n_columns + (len(firsts) or (len(target.outputs) if target else 0))
    rows = max(_FEWEST_PILOT_ROWS, free_memory() // (8 * _PILOT_COPIES * width))
    if len(block) <= rows:
        return drawn
    step = 2 ** math.ceil(math.log2(len(block) / max(_FEWEST_PILOT_ROWS, rows - len(firsts))))
    kept = np.union1d(np.arange(0, len(block), step), list(firsts.values())).astype(np.intp)
    return replace(drawn, block=block[kept], complete=False)


def no_rows_error(*, weighted: bool, name: str = "X") -> ValueError:
    why = (
        f"Every sample weight is zero, or {name} is empty" if weighted else f"{name} has 0 samples"
    )
    return ValueError(f"{why}: there are no rows to use. Check the input, and any filter on it.")


def _named_by(grid: Grid | None, encoding: Encoding) -> Encoding:
    """A Dataset with one value for each variable is a table, and is matched to others by name."""
    if grid is None or grid.has_cells or not grid.is_dataset:
        return encoding
    names = tuple(str(variable.name) for variable in grid.variables)
    rules = tuple(Rule(name, "numbers") for name in names)
    return replace(encoding, rules=rules, input_names=names)


def _all_dropped_error(encoding: Encoding, drawn: Drawn) -> ValueError:
    gaps = (~np.isfinite(encoding.matrix(drawn.block.X))).mean(axis=0)
    worst = int(np.argmax(gaps))
    if not gaps.any():
        return ValueError("No row has a target. Check y.")
    return ValueError(
        f"No rows are left once those with gaps are dropped: column {encoding.source_of(worst)} "
        f"is missing in {gaps[worst]:.0%} of them. Leave it out, or pass missing='impute'."
    )
