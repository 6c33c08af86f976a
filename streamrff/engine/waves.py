"""A pass as overlapping waves of leaves, one for each thread, with their results taken in order."""

import functools
import itertools
import math
import operator
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from streamrff.core.blocks import RowError
from streamrff.core.records import array_bytes
from streamrff.core.retry import is_outage
from streamrff.core.statistics.statistic import Footprint
from streamrff.core.statistics.summary import JointValue
from streamrff.engine import settings
from streamrff.engine.calls import Graph
from streamrff.engine.executors import Cluster, Executor
from streamrff.engine.plan import Plan, make_plan
from streamrff.engine.rows import Rows
from streamrff.engine.tasks import Lanes, parallel_map
from streamrff.inputs.source import ContentError
from streamrff.methods.parts import Kept

# A leaf of this length makes the cost of merging and moving its value a few per cent.
_LEAF_SECONDS = 6.0
# Beyond a few threads leaves grow, to keep the scheduler under about 200 tasks a second.
_FEW_THREADS, _SCHEDULER_SECONDS_PER_THREAD = 100, 0.01
# The cost of reading is a guess until some blocks are in, so leaves start small and double.
_FIRST_LEAF_BLOCKS = 4
# The scheduler remembers every task behind a running total, and repeats them if both its copies are
# lost. So the client takes the total, and a new one begins, after this many tasks or this long.
_MOST_TASKS_BEHIND, _MOST_SECONDS_BEHIND = 100_000, 600.0
# A pass with this long to go asks an adaptive cluster for twice its threads.
_LONG_SECONDS = 10.0

Keep = Callable[[list[Kept]], None] | None


@dataclass
class Pacing:
    """Leaf sizes. They follow from estimated costs, so a repeated fit sums in the same order.

    The clock has a say only after a wave took far longer than estimated. It gives way again if
    that was a passing stall, since short leaves spend much of their time on merging.
    """

    block_seconds: float
    leaf_overhead: float
    interval: float
    most: int
    ramp: int

    def __post_init__(self) -> None:
        self._estimate = self.block_seconds

    def sizes(self, remaining: int, threads: int) -> list[int]:
        """The blocks in each leaf of the next wave."""
        if remaining * self.block_seconds < 2 * self.leaf_overhead:
            threads = 1
        most = max(1, min(self.most, self.ramp, int(self._target(threads) / self.block_seconds)))
        worthwhile = math.ceil(12 * self.leaf_overhead / self.block_seconds)
        # Leaves shrink towards the end, so that the threads finish together.
        size = min(most, max(worthwhile, math.ceil(remaining / (2 * threads))))
        total = remaining if remaining <= threads * min(most, 1.5 * size) else threads * size
        self.ramp = min(2 * self.ramp, self.most)
        return [n for i in range(threads) if (n := (min(total, remaining) + i) // threads)]

    def observe(self, seconds: float, leaf_blocks: int, threads: int) -> None:
        measured = seconds / leaf_blocks
        if seconds > 4 * self._target(threads):
            self.block_seconds = max(self.block_seconds, measured)
        elif self.block_seconds > self._estimate:
            # Towards waves of half that limit; gradually, as overlapping waves end unevenly.
            eased = self.block_seconds + (measured / 2 - self.block_seconds) / 4
            self.block_seconds = max(self._estimate, eased)

    def _target(self, threads: int) -> float:
        least = _SCHEDULER_SECONDS_PER_THREAD * (threads - _FEW_THREADS)
        return max(least, min(_LEAF_SECONDS, self.interval / 4))


def pacing(rows: Rows, footprint: Footprint, plan: Plan) -> Pacing:
    seconds = rows.layout.step * footprint.seconds_per_row
    seconds += sum(source.block_seconds for source in rows.sources)
    ramp = plan.leaf_blocks if rows.in_memory else _FIRST_LEAF_BLOCKS
    overhead = 3e-3 + 3e-9 * footprint.value
    return Pacing(seconds + 1e-6, overhead, settings.checkpoint_interval(), plan.leaf_blocks, ramp)


@dataclass
class Wave:
    executor: Executor
    done: int  # blocks, with those of the earlier waves
    leaf_blocks: int
    chunks: list[Any]  # the keys that it needs of the input's graph
    is_carried: bool  # into the next wave's sum
    sums: list[Kept]  # they add up to its value, and to that of the waves carried into it
    staying: list[Kept]
    holder: list[Kept]  # keeps the last total's replica until this wave is done
    copiers: list[Kept]  # make this total's

    def value(self) -> Any:
        return _sum(self.executor.fetch(self.sums))


class Waves:
    """Runs ``task(shared, leaf, chunks, lanes)`` over blocks of the rows.

    With ``carry``, a cluster adds each wave's sum to a running total on one worker, which has a
    replica on another. With ``keep``, a leaf's value is of two joint statistics. Only the first is
    summed; the second stays where it was made, and ``keep`` is given each wave's handles.
    """

    def __init__(
        self,
        rows: Rows,
        task: Callable[..., Any],
        shared: Any,
        footprint: Footprint,
        executor: Executor,
        name: str,
    ) -> None:
        self.rows, self.task, self.shared = rows, task, shared
        self.executor, self.name = executor, name
        self.plan = make_plan(
            rows, footprint, array_bytes(shared), executor.resources(footprint.device)
        )
        self.pace = pacing(rows, footprint, self.plan)
        self.threads = self.plan.threads

    def run(
        self, blocks: Sequence[int], *, carry: bool = False, keep: Keep = None
    ) -> Generator[Wave, None, None]:
        """Each wave once it is done. Nothing stays on the workers once the generator is closed."""
        executor, flying, clocks = self.executor, deque[Wave](), list[tuple[float, int]]()
        with executor.session(self.plan.threads):
            unsent = self._submitted(blocks, carry, keep is not None)
            flying += itertools.islice(unsent, self.plan.waves)
            while flying:
                self._wait(wave := flying.popleft())
                if keep:
                    keep(wave.staying)
                # The first wave also pays for imports and compiling, so times count from its end.
                clocks = [*clocks[:1], *clocks[-1:], (time.monotonic(), wave.done)]
                (began, first), (now, done) = clocks[0], clocks[-1]
                if done > first:
                    self.pace.observe(now - clocks[-2][0], wave.leaf_blocks, self.threads)
                    if isinstance(executor, Cluster):
                        is_long = (now - began) * (len(blocks) - done) / (
                            done - first
                        ) > _LONG_SECONDS
                        executor.ask_for_threads(2 * self.threads * is_long)
                yield wave
                for used in (wave.sums, wave.staying, wave.holder):
                    used.clear()
                flying += itertools.islice(unsent, 1)

    def _submitted(self, blocks: Sequence[int], carry: bool, keeps: bool) -> Iterator[Wave]:
        """Each wave is sent when it is asked for."""
        executor, readers = self.executor, self.plan.readers
        cluster = executor if isinstance(executor, Cluster) else None
        shared, token = executor.share(self.shared), uuid.uuid4().hex
        lanes = Lanes() if cluster else Lanes(max(1, self.threads // len(blocks)), executor.stop)
        total: list[Kept] = []
        sent = order = n_tasks = 0
        behind = np.zeros(2)  # the total's tasks, and their planned seconds
        while sent < len(blocks):
            slots = cluster.slots() if cluster else []
            self.threads = len(slots) or self.threads
            sizes = self.pace.sizes(len(blocks) - sent, self.threads * readers)
            ends = list(itertools.accumulate(sizes, initial=sent))
            graph, sent = executor.graph(token, n_tasks), ends[-1]
            shares = [blocks[start:stop] for start, stop in itertools.pairwise(ends)]
            leaves, chunks = self._add_leaves(graph, shares, shared, lanes)
            if order < 2 and not chunks:
                # One worker has what is shared, and the scheduler would give it every leaf.
                for leaf, worker in zip(leaves, slots, strict=False):
                    graph.prefer(leaf, worker)
            sums, staying = leaves, []
            if keeps:
                sums = [graph.add("merge", _part, TaskRef(leaf), 0) for leaf in leaves]
                staying = [graph.add("merge", _part, TaskRef(leaf), 1) for leaf in leaves]
            is_carried = bool(carry and cluster and sent < len(blocks))
            is_carried &= bool((behind < (_MOST_TASKS_BEHIND, _MOST_SECONDS_BEHIND)).all())
            if cluster:  # without one, the caller's thread is free to add the leaves up
                sums = [_add_tree(graph, sums, total, is_lean=self.plan.waves == 1)]
            keys = [sums, staying, *_add_replica(graph, sums[0], total, slots, is_carried)]
            kept = iter(executor.submit(graph, list(itertools.chain(*keys)), -order))
            handles = [[next(kept) for _ in some] for some in keys]
            order, n_tasks = order + 1, n_tasks + len(graph.tasks)
            behind += len(graph.tasks), max(sizes) * self.pace.block_seconds
            total, behind = (handles[0].copy(), behind) if is_carried else ([], np.zeros(2))
            yield Wave(executor, sent, max(sizes), chunks, is_carried, *handles)

    def _add_leaves(
        self, graph: Graph, shares: list[Sequence[int]], shared: Kept, lanes: Lanes
    ) -> tuple[list[Any], list[Any]]:
        """The keys of a task for each thread, and of the chunks that they need."""
        rows, count, keys, chunks = self.rows, min(self.threads, len(shares)), [], []
        for number in range(count):
            own = shares[len(shares) * number // count : len(shares) * (number + 1) // count]
            leaves = [rows.leaf(_runs(share), self.plan.batch_rows) for share in own]
            inputs: list[Any] = [[*map(TaskRef, leaf.keys)] for leaf in leaves]
            if rows.kept:
                inputs = [[rows.kept.kept[block] for block in share] for share in own]
            keys.append(
                graph.add(self.name, parallel_map, self.task, shared, leaves, inputs, lanes)
            )
            chunks += [key for leaf in leaves for key in leaf.keys]
        return keys, self._borrow(graph, chunks)

    def _borrow(self, graph: Graph, chunks: list[Any]) -> list[Any]:
        """One graph serves X, y and the weights, so that a chunk that they share is read once."""
        for source in {source.name: source for source in self.rows.graphs}.values():
            if own := [key for key in chunks if key[0] == source.name]:
                graph.borrow(*source.subgraph(own))
        return chunks

    def _wait(self, wave: Wave) -> None:
        with self.rows.locating_errors():
            try:
                self.executor.wait([*wave.staying, *wave.sums])
            except Exception as error:
                is_named = isinstance(error, RowError | ContentError) or is_outage(error)
                if not is_named and (key := self._failing(wave.chunks)):
                    error.add_note(f"The task that failed is {key}, or one that it needs.")
                raise

    def _failing(self, chunks: list[Any]) -> Any:
        """The first of these chunks that cannot be computed, if any, found by bisection."""
        if not chunks:
            return None
        first = self._borrow(graph := self.executor.graph(), chunks[: -(-len(chunks) // 2)])
        try:
            self.executor.wait(self.executor.submit(graph, first))
        except Exception:
            return first[0] if len(first) == 1 else self._failing(first)
        return self._failing(chunks[len(first) :])


def _add_tree(graph: Graph, level: list[Any], total: list[Kept], *, is_lean: bool) -> Any:
    """A binary tree of merges, as values are megabytes, and then the running total, if any.

    Each level waits for a leaf to free a thread, so the last two are one if there is the memory.
    """
    while len(level) > (1 if is_lean else 2):
        pairs = zip(level[::2], level[1::2], strict=False)
        merged = [graph.add("merge", _sum, [*map(TaskRef, pair)]) for pair in pairs]
        level = merged + level[2 * len(merged) :]
    if len(level) == 1 and not total:
        return level[0]
    return graph.add("merge", _sum, [*total, *map(TaskRef, level)])


def _add_replica(
    graph: Graph, total: Any, last: list[Kept], slots: list[str], is_carried: bool
) -> tuple[list[Any], list[Any]]:
    """The keys of a wave's ``holder`` and ``copiers``, which do nothing but need a total.

    The copiers draw it to two workers, most likely of different hosts. Dask keeps as many copies of
    a value as there are tasks that wait for it: the next total, and the next holder.
    """
    if len(workers := sorted(set(slots))) < 2:
        return [], []
    holder = [graph.add("replica", len, [*last, TaskRef(total)])] if last else []
    copiers = []
    for worker in (workers[0], workers[-1]) if is_carried else ():
        copiers.append(graph.add("replica", len, [TaskRef(total)]))
        graph.prefer(copiers[-1], worker)
    return holder, copiers


def _sum(values: list[Any]) -> Any:
    return functools.reduce(operator.add, values)


def _part(value: JointValue, number: int) -> Any:
    return value.parts[number]


def _runs(blocks: Sequence[int]) -> list[range]:
    if isinstance(blocks, range):
        return [blocks]
    groups = itertools.groupby(enumerate(blocks), lambda pair: pair[1] - pair[0])
    runs = [[block for _, block in group] for _, group in groups]
    return [range(run[0], run[-1] + 1) for run in runs]
