"""The memory plan: how a pass is laid out so that it fits, whatever the number of rows."""

import math
from dataclasses import dataclass

import psutil

from streamrff.backends.tiles import DEVICE_SCRATCH_BYTES, DEVICE_TILE_BYTES
from streamrff.core.statistics.statistic import Footprint, PlanError, format_bytes
from streamrff.engine import settings
from streamrff.engine.graphs import GraphSource
from streamrff.engine.resources import Resources, machine_memory, too_little_memory
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import MemorySource

# Dask starts to spill at 60% of a worker's limit.
USABLE_SHARE = 0.6
# It pauses at 80%. Up to this, the leanest layout is better than refusing what the plan allowed.
_TOLERATED_SHARE = 0.78
# With three waves in flight, a thread has a leaf waiting while the oldest wave is merged.
_WAVES = (3, 2, 1)
# Bounds on the rows of one update.
_BATCH_BYTES, _DEVICE_BATCH_BYTES, _LEAST_BATCH_ROWS = 2**26, 2**28, 64
# What a leaf takes in from other tasks or from the client, at most.
_LEAF_INPUT_BYTES, _LEAF_INPUT_CHUNKS = 2**26, 256
_LEAF_BLOCKS = 4096


@dataclass(frozen=True)
class Plan:
    waves: int  # in flight at once
    threads: int  # of a worker, that the plan has memory for
    batch_rows: int
    leaf_blocks: int  # at most
    peak: int  # bytes on one worker, its idle memory included
    readers: int = 1  # leaves in one task, each on one of those threads
    device_peak: int = 0  # bytes on that worker's GPU


def make_plan(rows: Rows, footprint: Footprint, shared: int, resources: Resources) -> Plan:
    """The fastest layout that fits. ``shared`` is the size of the statistic itself."""
    budget = USABLE_SHARE * resources.memory_limit
    per_row = footprint.scratch_per_row + 2 * rows.row_bytes + 16
    room = resources.device_memory
    most = _DEVICE_BATCH_BYTES if room else _BATCH_BYTES
    largest = max(_LEAST_BATCH_ROWS, min(footprint.batch_rows, most // per_row))
    held = _held_bytes(rows, resources)
    step = 1 if resources.local else resources.threads  # a worker's own threads all run tasks
    for threads in range(resources.threads * resources.readers, 0, -step):
        for waves in _WAVES:
            for batch in (largest, max(_LEAST_BATCH_ROWS, largest // 8)):
                # A thread has one finished value for each wave, and a merge needs two more.
                task = (waves + 2) * footprint.value + footprint.scratch + batch * per_row
                task += _reading_bytes(rows) + waves * held
                peak = resources.idle + 2 * shared + threads * task
                if waves > 1 and not resources.local:
                    peak += footprint.value  # the running total, or its replica
                on_device = _device_bytes(footprint, shared, batch, threads) if room else 0
                if peak <= budget and on_device <= room:
                    blocks = _LEAF_BLOCKS
                    if held:
                        spare = min(_LEAF_INPUT_BYTES, (budget - peak) / (2 * threads * waves))
                        blocks = min(_LEAF_INPUT_CHUNKS, 1 + int(spare // held))
                        peak += threads * waves * (blocks - 1) * held
                    readers = 1 if resources.local else threads // step
                    return Plan(waves, threads, batch, blocks, peak, readers, on_device)
    if on_device > room:
        raise too_little_memory(footprint.device, on_device, room)
    if rows.is_planned and peak <= _TOLERATED_SHARE * resources.memory_limit:
        return Plan(waves, threads, batch, 1 if held else _LEAF_BLOCKS, peak, 1, on_device)
    raise _refusal(rows, peak, threads, resources)


def usable_memory(resources: Resources) -> int:
    """The bytes that one worker's tasks may take together."""
    return max(0, int(USABLE_SHARE * resources.memory_limit) - resources.idle)


def task_memory(rows: Rows, resources: Resources) -> int:
    """The bytes left for one task's statistics: the limit for automatic sizes."""
    threads = 1 if resources.local else resources.threads
    free = usable_memory(resources) / threads
    free -= _reading_bytes(rows) + _held_bytes(rows, resources) + _BATCH_BYTES // 8
    if resources.device_memory:
        on_device = resources.device_memory / threads - DEVICE_SCRATCH_BYTES
        free = min(free - 2 * DEVICE_TILE_BYTES, on_device) - _DEVICE_BATCH_BYTES // 8
    return max(0, int(free))


def threads_within(resources: Resources, memory: int, shared: int = 0) -> int:
    """How many tasks on the sample a worker can run at once, each of which takes ``memory``.

    This process can leave threads idle, and already holds what is ``shared``.
    """
    free = max(0, usable_memory(resources) - (0 if resources.local else shared))
    threads = min(resources.threads, free // memory) if memory else resources.threads
    if threads < (1 if resources.local else resources.threads):
        raise PlanError(
            f"Work on the sample needs {format_bytes(memory)} a thread, and a worker has "
            f"{format_bytes(free)} to spare. Lower streamrff.sample-rows, use fewer columns, or "
            "give the workers more memory."
        )
    return threads


def free_memory() -> int:
    """The bytes that this process can still take for tuning or a solve, with a tenth to spare."""
    if (limit := settings.memory_limit()) is None:
        return int(USABLE_SHARE * machine_memory())
    return max(0, int(0.9 * limit) - psutil.Process().memory_info().rss)


def _device_bytes(footprint: Footprint, shared: int, batch_rows: int, threads: int) -> int:
    """The device's sums are float64 and not packed, so up to three times the host's value."""
    task = DEVICE_SCRATCH_BYTES + 3 * footprint.value + 2 * shared
    return threads * (task + batch_rows * footprint.scratch_per_row)


def _held_bytes(rows: Rows, resources: Resources) -> int:
    """Input that waits in memory for a leaf, for each of its blocks."""
    waiting = GraphSource if resources.local else (GraphSource, MemorySource)
    return sum(source.read_bytes for source in rows.sources if isinstance(source, waiting))


def _reading_bytes(rows: Rows) -> int:
    return sum(source.read_bytes for source in rows.sources)


def _refusal(rows: Rows, peak: int, threads: int, resources: Resources) -> PlanError:
    setting = "streamrff.memory-limit" if resources.local else "memory_limit"
    cures = [f"{setting}='{math.ceil(peak / USABLE_SHARE / 1e8) / 10:g}GB' would fit"]
    reading = threads * (_reading_bytes(rows) + _held_bytes(rows, resources))
    if reading > (peak - resources.idle) / 2:
        cause = f"reading its chunks takes {format_bytes(reading)}"
        fitting = max(1, 2**23 // rows.row_bytes)
        cures.insert(0, f"Store or rechunk the data in chunks of {fitting:,} whole rows")
    else:
        cause = f"an idle worker takes {format_bytes(resources.idle)} and the model the rest"
        cures.insert(0, "Use fewer features" + (" or threads per worker" if threads > 1 else ""))
    return PlanError(
        f"The pass needs {format_bytes(peak)} of memory on each worker, and may use "
        f"{USABLE_SHARE:.0%} of {format_bytes(resources.memory_limit)}: {cause}. "
        f"{'; or '.join(cures)}."
    )
