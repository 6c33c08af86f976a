"""Keeping each row of X beside its own target and weight.

Rows are paired by position. Dask frames of one origin are joined into one collection first, so
that Dask computes them together. Inputs whose order differs, or is left to chance, are refused.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from streamrff.engine.executors import active_client
from streamrff.engine.graphs import GraphSource, frame_source, is_dask_frame
from streamrff.engine.tables import opened_table
from streamrff.engine.tasks import index_of, same_index
from streamrff.inputs.memory import MemorySource, is_instance
from streamrff.inputs.source import Source
from streamrff.inputs.tables.queries import QuerySource

_IF_RIGHT = "If the positions are right, call reset_index(drop=True) on both."


class Labels(NamedTuple):
    """One block's index, as a few sums of its hashes."""

    length: int
    total: int  # the same in any order
    moment: int  # of hash times place: not so
    start: int | None  # if it counts up by one, or starts again from 0
    stop: int
    is_unique: bool

    @classmethod
    def of(cls, rows: Any) -> "Labels":
        index = index_of(rows)
        hashes, start, stop = _hashes(index), None, 0
        if _is_whole(index) and len(values := index.to_numpy()):
            counts = ((np.diff(values) == 1) | (values[1:] == 0)).all()
            start, stop = int(values[0]) if counts else None, int(values[-1]) + 1
        moment = hashes @ np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int(moment), start, stop, index.is_unique)


# By role: the index of each block, or None for a Dask frame whose blocks have yet to be read.
Indexes = dict[str, list[Labels] | None]


def joined(values: Mapping[str, Any]) -> dict[str, GraphSource]:
    """X and the frames that come from the same data, as the parts of one collection."""
    if not is_dask_frame(X := values["X"]) or opened_table(X) is not None:
        return {}
    frames = {"X": X} | {
        role: v
        for role, v in list(values.items())[1:]
        if is_dask_frame(v) and _roots(v) & _roots(X) and v.npartitions == X.npartitions
    }
    if len(frames) < 2:
        return {}
    whole = frame_source(
        X.map_partitions(
            _side_by_side,
            *list(frames.values())[1:],
            roles=tuple(frames),
            meta=("rows", "f8"),
            enforce_metadata=False,
            align_dataframes=False,
        )
    )
    return {role: whole.part(place, frames[role]) for place, role in enumerate(frames)}


def check_pairs(
    sources: Mapping[str, Source], values: Mapping[str, Any], sample_dims: tuple[str, ...]
) -> Indexes:
    """Refuse inputs that are out of step with X. Gives what is left for ``check_labels``."""
    X, left = sources["X"], Indexes()
    for role, other in list(sources.items())[1:]:
        if _is_constant(other) or _are_joined(X, other):
            continue
        if all(is_instance(values[r], "xarray", "DataArray", "Dataset") for r in ("X", role)):
            continue  # matched by their coordinates already
        indexes = {"X": _index(values["X"], sample_dims), role: _index(values[role])}
        lazy = [r for r in indexes if is_dask_frame(values[r]) and type(sources[r]) is GraphSource]
        if not all(index is not None or r in lazy for r, index in indexes.items()):
            _check_order_is_fixed(role, X, other)
        elif lazy:
            left |= {r: None if r in lazy else [Labels.of(index)] for r, index in indexes.items()}
        else:
            _check_indexes(role, indexes["X"], indexes[role])
    return left


def check_labels(
    role: str, ours: Sequence[Labels], theirs: Sequence[Labels], *, shuffled: bool
) -> None:
    """For Dask frames. After a shuffle, only a true label shows the order."""
    (length, total, moment), (its_length, its_total, its_moment) = _sums(ours), _sums(theirs)
    same, counts = (total, moment) == (its_total, its_moment), [_counts(ours), _counts(theirs)]
    if length != its_length:
        return  # an error of its own
    if not same and total == its_total and not all(counts):
        raise _other_order(role)
    if shuffled and not (same and not any(counts) and all(one.is_unique for one in ours)):
        raise _left_to_chance(role)
    if not (same or any(counts)):
        raise _other_rows(role)


def _side_by_side(*parts: Any, roles: Sequence[str]) -> tuple[Any, ...]:
    for role, part in zip(roles[1:], parts[1:], strict=True):
        if len(part) != len(parts[0]):
            raise _other_rows(role, "Their partitions differ in length.")
        if not same_index(parts[0], part):
            check_labels(role, [Labels.of(parts[0])], [Labels.of(part)], shuffled=False)
    return parts


def _are_joined(X: Source, other: Source) -> bool:
    """Whether one computation gives the rows of both."""
    if not (isinstance(X, GraphSource) and isinstance(other, GraphSource)):
        return False
    if is_dask_frame(X.collection) or is_dask_frame(other.collection):
        return X.name == other.name
    return X.shared_work.moves and X.shared_work == other.shared_work


def _is_random(source: GraphSource) -> bool:
    """Dask fuses a frame's steps into a copy for each array that is taken from it. Whether two
    such copies would differ is told by computing the first block twice.
    """
    graph = source.subgraph([key := source.keys(0)[0]])[0]
    if not any(isinstance(task, Task) and task.has_subgraph() for task in graph.values()):
        return False
    get = dask.threaded.get if (client := active_client()) is None else client.get
    first, second = (np.asarray(get(graph, key)) for _ in range(2))
    if first.shape == second.shape and first.dtype.kind == "f":  # a GPU's rounding varies
        return not np.allclose(first, second, rtol=1e-3, equal_nan=True)
    return tokenize(first.tolist()) != tokenize(second.tolist())


def _check_indexes(role: str, ours: Any, theirs: Any) -> None:
    if len(ours) != len(theirs) or ours.equals(theirs) or _is_renumbered(ours, theirs):
        return
    first, second = Labels.of(ours), Labels.of(theirs)
    counts = _counts([first]), _counts([second])
    if first.total == second.total and first.moment != second.moment and not all(counts):
        raise _other_order(role)
    if first.total == second.total or any(counts):
        return
    # With no label in common they label different things. One lag throughout is a forecast.
    _, here, there = np.intersect1d(_hashes(ours), _hashes(theirs), return_indices=True)
    if len(lags := np.unique(here - there)) > 1 or 0 in lags:
        raise _other_rows(role)


def _is_renumbered(ours: Any, theirs: Any) -> bool:
    """Whether one index could be the other with its gaps closed, before both were split alike."""
    if not (_is_whole(ours) and _is_whole(theirs)):
        return False
    first, second = (index.to_numpy().astype(np.int64) for index in (ours, theirs))
    steps = np.diff((second - first)[np.argsort(first)], prepend=0)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _check_order_is_fixed(role: str, X: Source, other: Source) -> None:
    if any(isinstance(one, QuerySource) and one.may_reorder for one in (X, other)):
        raise ValueError(
            "Polars may order the rows of a join, group_by, unique or sort differently on each "
            f"run, so they cannot be paired with a {role} from elsewhere. Keep it in the "
            "LazyFrame, and pass the name of its column."
        )
    graphs = [one for one in (X, other) if isinstance(one, GraphSource)]
    if any(one.is_shuffled for one in graphs) or (len(graphs) == 2 and _is_random(graphs[1])):
        raise _left_to_chance(role)


def _other_order(role: str) -> ValueError:
    return ValueError(
        f"X and {role} have the same index in another order, and rows are paired by position. Put "
        f"both in one order, as with {role}.loc[X.index]. {_IF_RIGHT}"
    )


def _other_rows(role: str, more: str = _IF_RIGHT) -> ValueError:
    return ValueError(
        f"The indexes of X and {role} show that they are not the same rows, and rows are paired "
        f"by position. Filter or sort one frame, and take X and {role} from it. {more}"
    )


def _left_to_chance(role: str) -> ValueError:
    return ValueError(
        f"Dask computes X and {role} apart, and after a shuffle, sort, merge, groupby or random "
        f"step the order of rows may differ each time, so {role} cannot be paired with X by "
        "position. Pass both as columns of one Dask frame, not as its .values; or persist() that "
        "frame first."
    )


def _roots(frame: Any) -> set[str]:
    return {tokenize(step) for step in frame.expr.walk() if not step.dependencies()}


def _is_constant(source: Source) -> bool:
    data = source.data if isinstance(source, MemorySource) else None
    return isinstance(data, np.ndarray) and bool((data == data[:1]).all())


def _index(value: Any, sample_dims: tuple[str, ...] = ()) -> Any:
    """The labels of the rows, if they are in memory."""
    if is_instance(value, "pandas", "DataFrame", "Series"):
        return value.index
    if is_instance(value, "xarray", "DataArray", "Dataset"):
        dims = sample_dims or tuple(value.dims)[:1]
        if dims and all(dim in value.indexes for dim in dims):
            import pandas as pd

            levels = [value.indexes[dim] for dim in dims]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    return None


def _is_whole(index: Any) -> bool:
    return isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"


def _hashes(index: Any) -> np.ndarray:
    """The same for equal labels of another width or unit."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    try:
        index = index.astype(np.int64) if _is_whole(index) else index
        return pd.util.hash_pandas_object(index, categorize=False).to_numpy()
    except (TypeError, ValueError):
        return pd.util.hash_array(np.array([str(label) for label in index], object))


def _sums(blocks: Sequence[Labels]) -> tuple[int, int, int]:
    """The length, total and moment of the whole index."""
    length = total = moment = 0
    for block in blocks:
        moment += block.moment + length * block.total
        length, total = length + block.length, total + block.total
    return length, total % 2**64, moment % 2**64


def _counts(blocks: Sequence[Labels]) -> bool:
    """Whether an index only numbers the rows, from 0 once or several times, as reset_index does."""
    blocks = [block for block in blocks if block.length]
    stops = [0, *(block.stop for block in blocks)]
    return all(block.start in (0, stop) for block, stop in zip(blocks, stops, strict=False))
