"""One pass of a statistic over rows."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from streamrff.core.notices import deduplicating_sink, redirect_warnings
from streamrff.core.statistics.raw import BlockLengths
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.engine.alignment import Labels, check_labels
from streamrff.engine.executors import Cluster, Executor, current_executor, reaching_the_cluster
from streamrff.engine.progress import progress_bar
from streamrff.engine.rows import Rows
from streamrff.engine.tasks import Leaf, fold
from streamrff.engine.waves import Keep, Wave, Waves
from streamrff.inputs.source import POSITION_SHIFT, BlockBorderError, Layout, Source

V = TypeVar("V")
T = TypeVar("T")


def reduce_rows(
    rows: Rows,
    statistic: Statistic[V],
    *,
    name: str = "fold",
    blocks: Sequence[int] | None = None,
    start: V | None = None,
    on_wave: Callable[[int, Callable[[], V]], None] | None = None,
    executor: Executor | None = None,
    keep: Keep = None,
) -> V:
    """Fold the given blocks, or all, onto ``start``.

    ``on_wave`` gets the number of blocks done, and a function that fetches their total. For
    ``keep``, see ``Waves``.
    """
    blocks, total = range(rows.layout.n_blocks) if blocks is None else blocks, start
    if not len(blocks):
        return statistic.zero() if total is None else total
    with reaching_the_cluster(rows.from_graph), progress_bar(name, len(blocks)) as advance:
        executor = executor or current_executor()
        waves = Waves(rows, fold, statistic, statistic.footprint(), executor, name)
        # The scheduler would hold on to rows that come from here, for as long as their total.
        carry = not rows.in_memory
        if on_wave is not None and isinstance(executor, Cluster):
            # With no replica, a checkpoint's client takes each wave, and waits for no merge.
            carry &= len(set(executor.slots())) > 1
        with contextlib.closing(waves.run(blocks, carry=carry, keep=keep)) as run:
            for wave in run:
                fetch = functools.cache(functools.partial(_added, total, wave))
                total = total if wave.is_carried else fetch()
                if on_wave is not None:
                    on_wave(wave.done, fetch)
                del fetch  # and the earlier total with it
                advance(wave.done)
    if start is not None or len(blocks) == rows.layout.n_blocks:
        for source in rows.sources:
            source.check_unchanged()
    return cast(V, total)


def _added(total: Any, wave: Wave) -> Any:
    return wave.value() if total is None else total + wave.value()


def summed(rows: Rows, statistic: Statistic[V], *, name: str) -> V:
    """A pass by itself."""
    return with_aligned(rows, lambda aligned, _: reduce_rows(aligned, statistic, name=name))


def with_aligned(rows: Rows, work: Callable[[Rows, int], T], *, counted: bool = False) -> T:
    """``work(rows, passes)``, where ``passes`` were spent counting rows to align X, y and weights.

    Blocks of unknown length are first taken to match, which the pass itself verifies. With
    ``counted``, positions must be the rows' numbers.
    """
    with reaching_the_cluster(rows.from_graph), redirect_warnings(deduplicating_sink()):
        if rows.alignable and not (counted and rows.layout.n_rows is None):
            with contextlib.suppress(BlockBorderError):
                return work(rows, 0)
            rows = rows.map(lambda source: source.sequential())
            if len(rows.sources) == 1:
                return work(rows, 0)
        return work(_with_indexes_compared(rows).map(_counted), 1)


def _with_indexes_compared(rows: Rows) -> Rows:
    """Reading the index of a Dask frame counts its rows too."""
    sources, labels = rows.by_role, {}
    for role, known in rows.indexes.items():
        labels[role] = known or _read_labels(sources[role])
        if known is None:
            layout = Layout.of([block.length for block in labels[role]])
            sources[role] = dataclasses.replace(sources[role], layout=layout)
    for role in sorted(labels.keys() - {"X"}):
        check_labels(role, labels["X"], labels[role], shuffled=rows.was_shuffled)
    return dataclasses.replace(rows.with_sources(sources), indexes={})


def _read_labels(source: Source) -> list[Labels]:
    blocks, footprint = range(source.layout.n_blocks), Footprint(2**12, 0, 2e-8, 32)
    waves = Waves(Rows(source), _labels, None, footprint, current_executor(), "count")
    with contextlib.closing(waves.run(blocks)) as run:
        return [block for wave in run for block in wave.value()]


def _labels(_shared: None, leaf: Leaf, chunks: list[Any], _lanes: Any) -> list[Labels]:
    computed = dict(zip(leaf.keys, chunks, strict=True))
    return [Labels.of(piece.rows(computed)) for run in leaf.runs for _, piece in run.X]


def _counted(source: Source) -> Any:
    if source.layout.n_rows is not None:
        return source
    try:
        counts = reduce_rows(Rows(source), BlockLengths(POSITION_SHIFT), name="count")
    except BlockBorderError:
        return _counted(source.sequential())
    layout = Layout.of([counts[block] for block in range(source.layout.n_blocks)])
    return dataclasses.replace(source, layout=layout)
