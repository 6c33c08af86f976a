"""Rows are paired by position. This tells the caller when their indexes say otherwise.

An index is reduced to a few sums and a sample as its blocks go by, so lazy data is not read again.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.engine.graphs import GraphSource, is_dask_frame
from streamrff.engine.sharing import is_a
from streamrff.inputs.memory import is_instance
from streamrff.inputs.source import Source

_SAMPLE = 256  # labels with the lowest hashes: the same ones in any index that has them
_LEAST_OVERLAP = 0.25  # below this share in common, two indexes label different things
_BLOCK_ROWS = 2**20
_FILTERS = ("Filter", "Query", "DropnaFrame", "DropnaSeries", "Sample")


@dataclasses.dataclass(frozen=True)
class Labels:
    """One block's index."""

    count: int
    total: int  # of the hashes: the same in any order
    moment: int  # of hash times place: not so
    consecutive: bool  # whole numbers that count up, as after reset_index
    hashes: np.ndarray  # the lowest, sorted
    places: np.ndarray  # where each of those first is


def describe_labels(rows: Any) -> Labels:
    import pandas as pd

    index = getattr(rows, "index", rows)
    if not isinstance(index, pd.Index):  # a partition that is not what Dask was told to expect
        index = pd.RangeIndex(len(rows))
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    counts = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"
    index = index.astype(np.int64) if counts else index
    try:
        hashes = pd.util.hash_pandas_object(index, categorize=False).to_numpy()
    except (TypeError, ValueError):
        hashes = pd.util.hash_array(np.array([str(label) for label in index], object))
    low = np.arange(len(hashes))
    if len(hashes) > _SAMPLE:
        low = np.flatnonzero(hashes <= np.partition(hashes, _SAMPLE)[_SAMPLE])
    lowest, first = np.unique(hashes[low], return_index=True)
    moment = hashes @ np.arange(len(hashes), dtype=np.uint64)
    consecutive = counts and bool((np.diff(index.to_numpy()) == 1).all())
    return Labels(len(hashes), int(hashes.sum()), int(moment), consecutive, lowest, low[first])


class IndexLog:
    """The index of one input, gathered from its blocks in any order."""

    def __init__(self, n_blocks: int) -> None:
        self.n_blocks, self.pairs = n_blocks, list["_Pair"]()
        self._sums: dict[int, tuple[int, int, int]] = {}
        self._sample: dict[int, tuple[int, int]] = {}  # the block and place, by hash
        self.renumbered = True

    @classmethod
    def of(cls, index: Any) -> "IndexLog":
        log = cls(math.ceil(len(index) / _BLOCK_ROWS))
        for block in range(log.n_blocks):
            log.add(block, describe_labels(index[block * _BLOCK_ROWS :][:_BLOCK_ROWS]))
        return log

    @property
    def complete(self) -> bool:
        return len(self._sums) == self.n_blocks

    def lacks(self, block: int) -> bool:
        return block not in self._sums

    def add(self, block: int, labels: Labels) -> None:
        if not self.lacks(block):
            return
        self._sums[block] = labels.count, labels.total, labels.moment
        self.renumbered &= labels.consecutive
        for label, place in zip(labels.hashes.tolist(), labels.places.tolist(), strict=True):
            self._sample[label] = min((block, place), self._sample.get(label, (block, place)))
        self._sample = dict(sorted(self._sample.items())[:_SAMPLE])
        if self.complete:
            while self.pairs:
                self.pairs.pop().review()

    def whole(self) -> tuple[int, int, int, dict[int, int]]:
        """The count, total and moment of all the labels, and the positions of the sample."""
        starts, total, moment = [0], 0, 0
        for block in range(self.n_blocks):
            count, its_total, its_moment = self._sums[block]
            total, moment = total + its_total, moment + its_moment + starts[-1] * its_total
            starts.append(starts[-1] + count)
        sample = {label: starts[block] + place for label, (block, place) in self._sample.items()}
        return starts[-1], total % 2**64, moment % 2**64, sample


@dataclasses.dataclass
class _Pair:
    role: str
    X: IndexLog
    other: IndexLog
    filtered: bool  # both come from one frame and keep its labels, through different filters

    def review(self) -> None:
        if not (self.X.complete and self.other.complete):
            return
        count, total, moment, sample = self.X.whole()
        its_count, its_total, its_moment, its_sample = self.other.whole()
        if count != its_count or (total, moment) == (its_total, its_moment):
            return  # different lengths are an error elsewhere
        role, renumbered = self.role, (self.X.renumbered, self.other.renumbered)
        if total == its_total and not all(renumbered):
            warn(
                f"X and {role} have the same index in another order. Rows are paired by position, "
                f"so they may not have their own {role}. Put both in one order, as with "
                f"{role}.loc[X.index], or keep them in one frame. If the positions are right, "
                "call reset_index(drop=True) on both."
            )
        elif self.filtered or (not any(renumbered) and _drift_apart(sample, its_sample)):
            warn(
                f"X and {role} have equally many rows, but their index shows that they are not the "
                f"same rows. Rows are paired by position, so they may not have their own {role}. "
                f"Filter one frame, and take X and {role} from it. If the positions are right, "
                "call reset_index(drop=True) on both."
            )


def _drift_apart(first: Mapping[int, int], second: Mapping[int, int]) -> bool:
    """Whether two indexes have much in common, and one is not just the other with a lag."""
    lowest = sorted(first.keys() | second.keys())[:_SAMPLE]
    lags = [first[label] - second[label] for label in lowest if label in first and label in second]
    lagged = len(set(lags)) == 1 and lags[0] != 0
    return len(lags) >= _LEAST_OVERLAP * len(lowest) and not lagged


def index_of(value: Any, sample_dims: tuple[str, ...] = ()) -> Any:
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


def watch_indexes(
    sources: Mapping[str, Source], values: Mapping[str, Any], sample_dims: tuple[str, ...]
) -> dict[str, Source]:
    """Compare the index of X with the others: now, or once the lazy ones have been read.

    ``values`` are the caller's inputs, by role. The lazy sources come back with a log to fill.
    """
    watched, logs = dict(sources), dict[str, IndexLog]()

    def is_lazy(role: str) -> bool:
        return is_dask_frame(values[role]) and isinstance(sources[role], GraphSource)

    def log(role: str, index: Any) -> IndexLog:
        if role not in logs:
            if isinstance(source := sources[role], GraphSource) and index is None:
                logs[role] = IndexLog(source.layout.n_blocks)
                watched[role] = dataclasses.replace(source, labels=logs[role])
            else:
                logs[role] = IndexLog.of(index)
        return logs[role]

    labelled = is_instance(values["X"], "xarray", "DataArray", "Dataset")
    for role in list(sources)[1:]:
        if labelled and is_instance(values[role], "xarray", "DataArray"):
            continue  # matched by their coordinates already
        if (theirs := index_of(values[role])) is None and not is_lazy(role):
            continue
        if (ours := index_of(values["X"], sample_dims)) is None and not is_lazy("X"):
            break
        if ours is not None and theirs is not None and ours.equals(theirs):
            continue
        filtered = ours is None and theirs is None and _filtered_apart(values["X"], values[role])
        pair = _Pair(role, log("X", ours), log(role, theirs), filtered)
        pair.X.pairs.append(pair)
        pair.other.pairs.append(pair)
        pair.review()
    return watched


def _filtered_apart(first: Any, second: Any) -> bool:
    ours, theirs = ({node._name: node for node in frame.expr.walk()} for frame in (first, second))
    apart = [(ours | theirs)[name] for name in ours.keys() ^ theirs.keys()]
    relabelling = ("ResetIndex", "MapPartitions", "BlockwiseIO")
    keeps_labels = all(is_a(n, "Blockwise") and not is_a(n, *relabelling) for n in apart)
    return keeps_labels and any(is_a(node, *_FILTERS) for node in apart)
