"""One pass of a statistic over rows."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from streamrff.core.statistics.raw import BlockLengths
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.engine.alignment import Labels, check_labels
from streamrff.engine.executors import Executor, current_executor
from streamrff.engine.progress import progress_bar
from streamrff.engine.rows import Rows
from streamrff.engine.tasks import fold
from streamrff.engine.waves import Keep, run_waves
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
    on_wave: Callable[[int, V], None] | None = None,
    executor: Executor | None = None,
    keep: Keep = None,
) -> V:
    """Fold the given blocks, or all, onto ``start``.

    Each wave is merged once into a total held here, off the workers, so each row counts once
    whatever happens to them. ``on_wave`` gets the number of blocks done and that total. For
    ``keep``, see ``run_waves``.
    """
    blocks = range(rows.layout.n_blocks) if blocks is None else blocks
    total = start
    if len(blocks):
        executor = executor or current_executor()
        footprint = statistic.footprint()
        waves = run_waves(rows, blocks, fold, statistic, footprint, executor, name, keep)
        with contextlib.closing(waves), progress_bar(name, len(blocks)) as advance:
            for done, value in waves:
                total = value if total is None else total + value
                if on_wave is not None:
                    on_wave(done, total)
                advance(done)
        if start is not None or len(blocks) == rows.layout.n_blocks:
            for source in rows.sources:
                source.check_unchanged()
    return statistic.zero() if total is None else total


def summed(rows: Rows, statistic: Statistic[V], *, name: str) -> V:
    """A pass by itself."""
    return with_aligned(rows, lambda aligned, _: reduce_rows(aligned, statistic, name=name))


def with_aligned(rows: Rows, work: Callable[[Rows, int], T], *, counted: bool = False) -> T:
    """``work(rows, passes)``, where ``passes`` were spent counting rows to align X, y and weights.

    Blocks of unknown length are first taken to match, which the pass itself verifies. With
    ``counted``, positions must be the rows' numbers.
    """
    if rows.alignable and not (counted and rows.layout.n_rows is None):
        with contextlib.suppress(BlockBorderError):
            return work(rows, 0)
        rows = rows.map(lambda source: source.careful())
        if len(rows.sources) == 1:
            return work(rows, 0)
    return work(_with_indexes_compared(rows).map(_counted), 1)


def _with_indexes_compared(rows: Rows) -> Rows:
    """Reading the index of a Dask frame counts its rows too."""
    sources, labels = rows.by_role, {}
    for role, known in rows.indexes.items():
        labels[role] = known or _read_labels(sources[role].careful())
        if known is None:
            layout = Layout.of([block.length for block in labels[role]])
            sources[role] = dataclasses.replace(sources[role].careful(), layout=layout)
    for role in sorted(labels.keys() - {"X"}):
        check_labels(role, labels["X"], labels[role], shuffled=rows.was_shuffled)
    return dataclasses.replace(rows.with_sources(sources), indexes={})


def _read_labels(source: Source) -> list[Labels]:
    blocks, footprint = range(source.layout.n_blocks), Footprint(2**12, 0, 2e-8, 32)
    waves = run_waves(Rows(source), blocks, _labels, None, footprint, current_executor(), "count")
    with contextlib.closing(waves):
        return [block for _, some in waves for block in some]


def _labels(_shared: None, _leaf: Any, chunks: list[Any], _lanes: Any) -> list[Labels]:
    return [Labels.of(chunk) for chunk in chunks]


def _counted(source: Source) -> Any:
    if source.layout.n_rows is not None:
        return source
    try:
        counts = reduce_rows(Rows(source), BlockLengths(POSITION_SHIFT), name="count")
    except BlockBorderError:
        return _counted(source.careful())
    layout = Layout.of([counts[block] for block in range(source.layout.n_blocks)])
    return dataclasses.replace(source, layout=layout)
