"""What a fit would take, worked out from the pilot alone."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.budget import limited
from streamrff.core.records import array_bytes
from streamrff.core.statistics.statistic import format_bytes
from streamrff.engine.executors import current_executor
from streamrff.engine.plan import USABLE_SHARE, free_memory
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.engine.sampling import draw, fresh_draws, project_sample
from streamrff.engine.waves import pacing
from streamrff.methods.method import Extent
from streamrff.models.audit import needed_columns
from streamrff.models.fit import rows_for
from streamrff.models.settings import Settings
from streamrff.models.setup import cell_gaps, from_pilot, plan_stages, sample_wanted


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
        memory = self.memory_per_worker, self.memory_limit
        device = self.device_memory_per_worker, self.device_memory_limit
        lines = {
            "rows": f"{self.n_rows:,} in {self.n_blocks:,} blocks",
            "sample": self.sample_rows and sample,
            "passes": str(self.n_passes),
            "tasks": f"{self.n_tasks:,} a pass, on {self.threads} threads",
            "memory per worker": " of ".join(map(format_bytes, memory)),
            "device memory": self.device_memory_limit and " of ".join(map(format_bytes, device)),
            "solve": self.solve_bytes and format_bytes(self.solve_bytes),
            "summary": format_bytes(self.summary_bytes),
            "bytes read": format_bytes(self.bytes_read),
            "bytes moved": format_bytes(self.bytes_moved),
        }
        return "\n".join(f"{name:<19}{text}" for name, text in lines.items() if text)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def plan_fit(model: Settings, X: Any, y: Any, sample_weight: Any) -> FitPlan:
    if is_stream(X):
        raise ValueError("Planning would use up an iterator. Pass one of its batches.")
    rows = rows_for([model], X, y, sample_weight, None, planning=True)
    return with_aligned(rows, lambda rows, passes: _plan(model, rows, passes))


def _plan(model: Settings, rows: Rows, passes: int) -> FitPlan:
    free, (rows, drawn) = free_memory(), draw(rows, model.seed, lambda _: 0)
    if model.method.target and not rows.has_target:
        drawn = replace(drawn, block=replace(drawn.block, y=np.arange(len(drawn.block)) % 2))
    gaps, gap_passes = cell_gaps(rows, drawn)
    with limited(model.time_limit, time.monotonic()):
        setup = from_pilot(model, rows, drawn, gaps, repeatable=True)
    plan, needs = plan_stages(model, rows, setup, free), model.method.needs(setup.design)
    n_rows, n_blocks = rows.layout.n_rows or drawn.n_rows, rows.layout.n_blocks
    wanted = sample_wanted([model], rows, repeatable=True)
    sample_rows, sample_blocks = project_sample(rows, n_rows, wanted)

    passes += model.method.passes(setup.design) + gap_passes
    if sample_rows < n_rows:  # or the pass is over the rows that the sample read
        passes += drawn.passes or (sample_blocks == n_blocks and not rows.in_memory)
    if sample_rows and needs.draws_fresh_rows and not rows.in_memory:
        passes += math.ceil(math.prod(fresh_draws(rows, n_rows, sample_rows)) / n_blocks)

    statistic = setup.statistic(model, Extent(True, rows.layout.n_rows))
    rows, footprint = needed_columns(rows, [setup]), statistic.footprint()
    resources = current_executor().resources(model.device)
    threads = plan.threads if resources.local else resources.total_threads * plan.readers
    pace, remaining, tasks = pacing(rows, footprint, plan), n_blocks, 0
    while remaining:
        sizes = pace.sizes(remaining, threads)
        remaining, tasks = remaining - sum(sizes), tasks + min(len(sizes), threads // plan.readers)
    training = resources.idle + plan.threads * needs.task
    read, n_workers = passes * n_rows * rows.row_bytes, math.ceil(threads / plan.threads)
    # Each leaf's value travels once; the model goes to every worker, and the total to the solve.
    moved = (tasks + 1) * footprint.value + array_bytes(statistic) * n_workers
    return FitPlan(
        n_rows=n_rows,
        n_blocks=n_blocks,
        n_passes=passes,
        n_tasks=tasks,
        threads=threads,
        memory_per_worker=max(plan.peak, min(training, int(USABLE_SHARE * resources.memory_limit))),
        memory_limit=resources.memory_limit,
        summary_bytes=footprint.value,
        bytes_read=read,
        bytes_moved=0 if resources.local else moved + (read if rows.in_memory else 0),
        solve_bytes=needs.solve,
        sample_rows=sample_rows,
        sample_blocks=sample_blocks,
        device_memory_per_worker=plan.device_peak,
        device_memory_limit=resources.device_memory,
    )
