"""How targets and weights, as read, become what statistics expect."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, RowError
from streamrff.core.cast import to_number
from streamrff.core.categories import Spellings, count_spellings, merge_misspellings
from streamrff.core.columns import as_numbers
from streamrff.core.integers import LONG, narrowest_type
from streamrff.core.records import record
from streamrff.core.table import Table, Text, is_blank, typed


@record
class Target:
    kind: str  # "numbers" or "labels"
    count: int  # columns
    flat: bool  # the user gave a vector
    names: tuple[str, ...] | None = None
    whole: bool = False  # labels are whole numbers that a table, to allow gaps, held as floats
    cells: np.ndarray | None = None  # of a field: the indices of the cells used, if not all are
    n_cells: int = 0  # and then how many it has
    labels: tuple[str, ...] = ()  # of text, as the pilot spelt them
    repeats: tuple[float, ...] = ()  # the one column is fitted once for each of these quantiles

    @property
    def outputs(self) -> list[Any]:
        """The labels of the predictions' columns."""
        return list(self.repeats or self.names or range(self.count))

    def encode(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """The targets, and a mask of the rows that lack one."""
        width = 1 if len(y.shape) == 1 else y.shape[1]
        if width != (expected := self.n_cells or self.count):
            raise ValueError(f"y has {width} columns, but the model has {expected} targets.")
        y = y if self.cells is None else y[:, self.cells]
        if self.kind == "labels":
            return self._labels(y)
        values = _numbers(y, "target", self.names, " For class labels, use a classifier.")
        values = values.repeat(len(self.repeats), axis=1) if self.repeats else values
        return values, ~np.isfinite(values).all(axis=1)

    def _labels(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        labels = self._of_table(y) if isinstance(y, Table) else y.reshape(-1)
        if isinstance(labels, Text):
            if _is_boolean(labels):
                truths = np.append(labels.values, False).astype(np.int64 if self.whole else bool)
                return truths[labels.codes], labels.codes < 0
            return labels.expanded(), labels.codes < 0
        if isinstance(labels, np.ma.MaskedArray):
            return labels.data, np.ma.getmaskarray(labels)
        if labels.dtype.kind == "b" and self.whole:
            labels = labels.astype(np.int64)
        if labels.dtype.kind == "O":
            return labels, np.array([label is None or label != label for label in labels], bool)
        if labels.dtype.kind != "f":
            return labels, np.zeros(len(labels), bool)
        gaps = ~np.isfinite(labels)
        if self.whole and _is_whole(labels):
            labels = np.where(gaps, 0, labels).astype(np.int64)
        return labels, gaps

    def _of_table(self, y: Table) -> Any:
        """The labels, in the type and the spelling that the pilot's had. Long ones are masked."""
        (name,) = y.columns
        if self.labels:
            column, spellings = y.text(name).compact(), Spellings(self.labels)
            slots = map(spellings.slot, cells := column.values.tolist())
            pairs = zip(slots, cells, strict=True)
            values = [self.labels[slot] if slot >= 0 else str(cell) for slot, cell in pairs]
            return Text(column.codes, np.array(values, object))
        if (y := _typed(y)).exact:
            gaps = np.array([label is None for label in y.exact[name]], bool)
            integers = np.where(gaps, 0, y.exact[name]).astype(narrowest_type(y.exact[name]))
            return np.ma.MaskedArray(integers, gaps, shrink=False)
        return y.columns[name]


def describe_target(y: Any, kind: str, *, flat: bool) -> Target:
    count = 1 if len(y.shape) == 1 else y.shape[1]
    if kind == "labels" and count != 1:
        raise ValueError(f"y should be a 1d array of class labels, but it has {count} columns.")
    if not isinstance(y, Table):
        return Target(kind, count, flat)
    target = Target(kind, count, flat, tuple(y.columns))
    if kind != "labels":
        return target
    (first,) = (y := _typed(y)).columns.values()
    if not isinstance(first, Text):  # integers count too, as a later gap makes floats of them
        whole = first.dtype.kind in "fiu" and (bool(y.exact) or _is_whole(first))
        return replace(target, whole=whole)
    if not all(isinstance(label, str) for label in first.present()):
        return target
    counts, weights = count_spellings(first)
    merge_misspellings(counts, weights)
    return replace(target, labels=tuple(sorted(counts)))


def without_land(target: Target, y: np.ndarray, missing: str) -> Target:
    """For a field, from the pilot's targets. Cells with some gaps go too, unless those raise."""
    known = np.isfinite(_numbers(y, "target"))
    known = known[known.any(axis=1)]
    cells = np.flatnonzero(known.any(axis=0) if missing == "raise" else known.all(axis=0))
    if len(cells) in (0, target.count):
        return target
    return replace(target, count=len(cells), cells=cells, n_cells=target.count)


def weighed_rows(block: Block) -> Block:
    """The rows of positive weight, with float64 weights."""
    if block.weight is None:
        return block
    weight = _numbers(block.weight, "sample_weight")[:, 0]
    if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
        row = int(np.argmax(bad))
        problem = f"sample_weight is {weight[row]}"
        for cells in block.weight.unreadable.values() if isinstance(block.weight, Table) else ():
            if cells.codes[row] >= 0:
                problem = f"sample_weight is {cells.values[cells.codes[row]]!r}"
        raise RowError(problem, "Weights must be finite and 0 or more.", int(block.position[row]))
    block = Block(block.X, block.y, weight, block.position)
    return block if weight.all() else block[np.flatnonzero(weight)]


def _numbers(
    data: Any, role: str, order: tuple[str, ...] | None = None, advice: str = ""
) -> np.ndarray:
    if not isinstance(data, Table):
        try:
            return np.asarray(as_numbers(data), np.float64).reshape(len(data), -1)
        except ValueError as error:
            raise ValueError(f"The {role} must be numbers: {error}.{advice}") from None
    names = order if order and set(order) == set(data.columns) else tuple(data.columns)
    data, values = typed(data), np.full((len(data), len(names)), np.nan)
    for i, name in enumerate(names):
        column = data.columns[name]
        if not isinstance(column, Text):
            values[:, i] = as_numbers(column)
        elif not is_blank(column):
            words = (cell for cell in column.present() if to_number(cell) is None)
            example = f", such as {word!r}" if (word := next(words, None)) else ""
            raise ValueError(f"The {role} {name!r} holds text, not numbers{example}.{advice}")
    return values


def _typed(y: Table) -> Table:
    """A table of labels, with objects as the numbers or the dates that they are."""
    (column,) = y.columns.values()
    return y if isinstance(column, Text) and _is_boolean(column) else typed(y)


def _is_boolean(column: Text) -> bool:
    values = column.values.tolist()
    return column.untyped and bool(values) and all(isinstance(v, bool | np.bool_) for v in values)


def _is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    known = values[np.isfinite(values)]
    return bool(((np.rint(known) == known) & (np.abs(known) < LONG)).all())
