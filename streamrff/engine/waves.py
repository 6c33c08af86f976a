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

from dask.task_spec import DataNode, List, Task, TaskRef

from streamrff.core.records import array_bytes
from streamrff.core.statistics.statistic import Footprint
from streamrff.core.statistics.summary import Several
from streamrff.engine import settings
from streamrff.engine.executors import Executor
from streamrff.engine.graphs import GraphSource
from streamrff.engine.plan import Plan, make_plan
from streamrff.engine.rows import Rows
from streamrff.engine.tasks import Sized, side_by_side
from streamrff.methods.parts import Kept

# A leaf of this length makes the cost of merging and moving its value a few per cent.
_LEAF_SECONDS = 6.0
# Beyond a few threads leaves grow, to keep the scheduler under about 200 tasks a second.
_FEW_THREADS, _SCHEDULER_SECONDS_PER_THREAD = 100, 0.01
# The cost of reading is a guess until some blocks are in, so leaves start small and double.
_FIRST_LEAF_BLOCKS = 4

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


def run_waves(
    rows: Rows,
    blocks: Sequence[int],
    task: Callable[..., Any],
    shared: Any,
    footprint: Footprint,
    executor: Executor,
    name: str,
    keep: Keep = None,
) -> Generator[tuple[int, Any], None, None]:
    """Run ``task(shared, leaf, chunks)`` over the blocks. Yield each wave's merged result, with
    the number of blocks done. Nothing stays on the workers once the generator is closed.

    With ``keep``, a leaf's value is of two joint statistics. Only the first is merged. The second
    stays where it was made, and ``keep`` is given each wave's handles.
    """
    resources = executor.resources(footprint.device)
    plan = make_plan(rows, footprint, array_bytes(shared), resources)
    pace, token = pacing(rows, footprint, plan), uuid.uuid4().hex
    keys = {kind: _keys(f"streamrff-{kind}-{token}") for kind in (name, "merge")}
    flying: deque[tuple[int, int, Callable[[], Any]]] = deque()
    sent, order, clock, threads = 0, 0, None, 1

    with executor.session(shared, plan.threads, len(blocks)):
        while sent < len(blocks) or flying:
            while sent < len(blocks) and len(flying) < plan.waves:
                threads = plan.threads if resources.local else executor.total_threads()
                threads *= plan.readers
                sizes = pace.sizes(len(blocks) - sent, threads)
                ends = list(itertools.accumulate(sizes, initial=sent))
                shares = [blocks[a:b] for a, b in itertools.pairwise(ends)]
                tasks = _dealt(shares, threads // plan.readers)
                graph, level = _leaves(rows, tasks, task, plan, executor, keys[name])
                staying = _set_apart(graph, level, keys["merge"]) if keep else []
                root = _tree(graph, level, keys["merge"])
                sent, order = ends[-1], order + 1
                result = executor.submit(graph, root, staying, order=order, retry=rows.from_graph)
                flying.append((sent, max(sizes), result))
            done, size, result = flying.popleft()
            with rows.locating_errors():
                value, handles = result()
            if keep:
                keep([*map(Kept, handles)])
            if clock is not None:  # the first wave also pays for imports and compiling
                pace.observe(time.monotonic() - clock, size, threads)
            clock = time.monotonic()
            yield done, value


def _keys(name: str) -> Iterator[tuple[str, int]]:
    return ((name, index) for index in itertools.count())


def _dealt(shares: list[Sequence[int]], most: int) -> list[list[Sequence[int]]]:
    """Consecutive leaves for each of at most so many tasks."""
    count = min(most, len(shares))
    return [shares[len(shares) * i // count : len(shares) * (i + 1) // count] for i in range(count)]


def _leaves(
    rows: Rows,
    tasks: list[list[Sequence[int]]],
    task: Callable[..., Any],
    plan: Plan,
    executor: Executor,
    keys: Iterator[Any],
) -> tuple[dict[Any, Any], list[Any]]:
    graph: dict[Any, Any] = {}
    needed: dict[int, list[Any]] = {}
    for shares in tasks:
        own, chunks, key = [], [], next(keys)
        for share in shares:
            leaf, needs = rows.leaf(_runs(share), plan.batch_rows)
            own.append(leaf)
            kept = [executor.node(rows.kept.kept[i].handle) for i in share] if rows.kept else []
            chunks.append(List(*map(TaskRef, leaf.keys), *kept))
            for index, some in needs.items():
                needed.setdefault(index, []).extend(some)
        each = functools.partial(side_by_side, task)
        graph[key] = executor.leaf(key, each, DataNode(None, own), List(*chunks))
    leaves = list(graph)
    # One graph for X, y and the weights, so that a chunk they share is read once.
    for index, some in needed.items():
        if isinstance(source := rows.sources[index], GraphSource):
            graph.update(source.tasks(some))
    return graph, leaves


def _set_apart(graph: dict[Any, Any], level: list[Any], keys: Iterator[Any]) -> list[Any]:
    """Put each leaf's first part in its place in ``level``, and give the keys of the second."""
    staying = [next(keys) for _ in level]
    for index, (leaf, key) in enumerate(zip(list(level), staying, strict=True)):
        graph[key], level[index] = Task(key, _second, TaskRef(leaf)), next(keys)
        graph[level[index]] = Task(level[index], _first, TaskRef(leaf))
    return staying


def _first(value: Several) -> Any:
    return value.parts[0]


def _second(value: Several) -> Sized:
    return Sized(value.parts[1])


def _tree(graph: dict[Any, Any], level: list[Any], keys: Iterator[Any]) -> Any:
    """Add a binary tree of merges over ``level``, and return its root. Values are megabytes."""
    while len(level) > 1:
        merged = [next(keys) for _ in range(len(level) // 2)]
        for key, first, second in zip(merged, level[::2], level[1::2], strict=False):
            graph[key] = Task(key, operator.add, TaskRef(first), TaskRef(second))
        level = merged + level[2 * len(merged) :]
    return level[0]


def _runs(blocks: Sequence[int]) -> list[range]:
    if isinstance(blocks, range):
        return [blocks]
    groups = itertools.groupby(enumerate(blocks), lambda pair: pair[1] - pair[0])
    runs = [[block for _, block in group] for _, group in groups]
    return [range(run[0], run[-1] + 1) for run in runs]
