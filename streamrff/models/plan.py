"""What a fit would take, worked out from the pilot alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamrff.core.records import array_bytes
from streamrff.core.statistics.statistic import format_bytes
from streamrff.engine.executors import current_executor
from streamrff.engine.plan import USABLE_SHARE, make_plan
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.engine.sampling import fresh_draws, project_sample
from streamrff.engine.waves import pacing
from streamrff.methods.method import Extent
from streamrff.models.audit import needed_columns
from streamrff.models.fit import jointly, rows_for, summariser
from streamrff.models.setup import choose_setups, sample_wanted
from streamrff.models.state import Settings


@dataclass(frozen=True)
class FitPlan:
    """Sizes are in bytes. Where the input's length is unknown, the pilot estimates it."""

    n_rows: int
    n_blocks: int
    n_passes: int  # reads of all the data, the pilot's or the sample's among them
    n_tasks: int  # leaves in one pass
    threads: int  # in all
    memory_per_worker: int  # the projected peak
    memory_limit: int
    summary_bytes: int
    bytes_read: int  # as rows in memory, over all passes
    bytes_moved: int  # between processes, at most
    sample_rows: int = 0  # in the large sample, if the fit draws one
    sample_blocks: int = 0  # that it reads, with the pilot
    device_memory_per_worker: int = 0  # the projected peak, on a GPU
    device_memory_limit: int = 0
    solve_bytes: int = 0  # that the solve takes, where that is known

    def __str__(self) -> str:
        sample = f"{self.sample_rows:,} rows, from {self.sample_blocks:,} blocks"
        if self.sample_rows == self.n_rows:
            sample = "every row, read once and kept for the pass"
        sizes = self.device_memory_per_worker, self.device_memory_limit
        device = " of ".join(map(format_bytes, sizes))
        solve = format_bytes(self.solve_bytes)
        return "\n".join(
            [
                f"rows               {self.n_rows:,} in {self.n_blocks:,} blocks",
                *([f"sample             {sample}"] if self.sample_rows else []),
                f"passes             {self.n_passes}",
                f"tasks              {self.n_tasks:,} a pass, on {self.threads} threads",
                f"memory per worker  {format_bytes(self.memory_per_worker)} of "
                f"{format_bytes(self.memory_limit)}",
                *([f"device memory      {device}"] if self.device_memory_limit else []),
                *([f"solve              {solve}"] if self.solve_bytes else []),
                f"summary            {format_bytes(self.summary_bytes)}",
                f"bytes read         {format_bytes(self.bytes_read)}",
                f"bytes moved        {format_bytes(self.bytes_moved)}",
            ]
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def plan_fit(models: Sequence[Settings], X: Any, y: Any, sample_weight: Any) -> FitPlan:
    if is_stream(X):
        raise ValueError("Planning would use up an iterator. Pass one of its batches.")
    rows = rows_for(models, X, y, sample_weight, None, planning=True)
    return with_aligned(rows, lambda rows, passes: _plan(models, rows, passes))


def _plan(models: Sequence[Settings], rows: Rows, passes: int) -> FitPlan:
    setups, drawn, _ = choose_setups(models, rows, [None] * len(models), start=False)
    assert drawn is not None
    n_rows = drawn.n_rows if rows.layout.n_rows is None else rows.layout.n_rows
    sample = project_sample(rows, n_rows, sample_wanted(models, rows, repeatable=True))
    pairs = list(zip(models, setups, strict=True))
    extent = Extent(True, rows.layout.n_rows)
    joint = jointly(models, [summariser(*pair, extent) for pair in pairs])
    rows, footprint, shared = (
        needed_columns(rows, setups),
        joint.footprint(),
        array_bytes(joint),
    )
    resources = current_executor().resources(footprint.device)
    plan = make_plan(replace(rows, is_planned=len(models) == 1), footprint, shared, resources)
    threads = plan.threads if resources.local else resources.total_threads * plan.readers

    pace, remaining, tasks = pacing(rows, footprint, plan), rows.layout.n_blocks, 0
    while remaining:
        sizes = pace.sizes(remaining, threads)
        remaining, tasks = remaining - sum(sizes), tasks + min(len(sizes), threads // plan.readers)
    each = [model.method.passes(setup.design) for model, setup in pairs]
    passes += drawn.passes + min(1, max(each)) + sum(max(0, n - 1) for n in each)
    if sample[0] == n_rows:  # the pass is over the rows that the sample read
        passes -= drawn.passes
    elif sample[1] == rows.layout.n_blocks and not (drawn.passes or rows.in_memory):
        passes += 1
    needs = [model.method.needs(setup.design) for model, setup in pairs]
    if sample[0] and not rows.in_memory:
        draws, chunks = fresh_draws(rows, n_rows, sample[0])
        passes += math.ceil(
            sum(n.draws_fresh_rows for n in needs) * draws * chunks / rows.layout.n_blocks
        )
    training = resources.idle + plan.threads * max(need.task for need in needs)
    read = passes * n_rows * rows.row_bytes
    # Each leaf's value travels once; the model goes to every worker, and the total to the solve.
    moved = (tasks + 1) * footprint.value + shared * math.ceil(threads / plan.threads)
    return FitPlan(
        n_rows=n_rows,
        n_blocks=rows.layout.n_blocks,
        n_passes=passes,
        n_tasks=tasks,
        threads=threads,
        memory_per_worker=max(plan.peak, min(training, int(USABLE_SHARE * resources.memory_limit))),
        memory_limit=resources.memory_limit,
        summary_bytes=footprint.value,
        bytes_read=read,
        bytes_moved=0 if resources.local else moved + (read if rows.in_memory else 0),
        solve_bytes=max(need.solve for need in needs),
        sample_rows=sample[0],
        sample_blocks=sample[1],
        device_memory_per_worker=plan.device_peak,
        device_memory_limit=resources.device_memory,
    )
