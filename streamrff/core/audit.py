"""What a pass counts, to check the pilot: the rows that the encoding was not made for."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.categories import count_spellings
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.table import Table, Text, gaps_in, is_blank

_EXAMPLES = 3
# Rows are counted by their stretch of 1,024 positions, so that a run of them stands out.
_STRETCH_BITS, _STRETCHES = 10, 257
# A value is outside if it lies beyond the pilot's extremes by this share of their distance, and
# wild if by this many times that distance.
_OUTSIDE, _WILD = 0.5, 100.0
# Each column has tallies of its own up to this many. Beyond, they are counted together.
_MOST_COLUMNS = 256
ANY_COLUMN = ""

# A kind of finding, and the column that it concerns. The kinds are "words" (among numbers),
# "unknown" (categories), "classes", "gaps", "unused" (values in a column that has no place in the
# model), "outside" and "wild".
Key = tuple[str, str]
# The positions of some rows of one key, and the values that mark them if those are worth quoting.
Anomalies = Iterator[tuple[Key, np.ndarray, Iterable[Any]]]


@record
class Tally:
    """Rows of one kind: how many lie in each stretch, and the first few values in sorted order."""

    stretches: np.ndarray
    examples: tuple[str, ...] = ()

    @classmethod
    def of(cls, position: np.ndarray, values: Iterable[Any] = ()) -> "Tally":
        stretch = (position >> np.uint64(_STRETCH_BITS)) % np.uint64(_STRETCHES)
        counts = np.bincount(stretch.astype(np.intp), minlength=_STRETCHES)
        return cls(counts, tuple(sorted({str(value)[:40] for value in values})[:_EXAMPLES]))

    @property
    def count(self) -> int:
        return int(self.stretches.sum())

    def __add__(self, other: "Tally") -> "Tally":
        examples = sorted({*self.examples, *other.examples})[:_EXAMPLES]
        return Tally(self.stretches + other.stretches, tuple(examples))


@record
class Audit:
    """With the rows' targets, to be compared with a model's."""

    n_rows: int = 0
    tallies: dict[Key, Tally] = field(default_factory=dict)
    targets: Moments | None = None
    classes: dict[Any, int] = field(default_factory=dict)  # their rows

    def __add__(self, other: "Audit") -> "Audit":
        tallies = dict(self.tallies)
        for key, tally in other.tallies.items():
            tallies[key] = tallies[key] + tally if key in tallies else tally
        first, second = self.targets, other.targets
        classes = dict(Counter(self.classes) + Counter(other.classes))
        targets = first + second if first and second else first or second
        return Audit(self.n_rows + other.n_rows, tallies, targets, classes)


@record
class Baseline:
    """What the pilot held. The audit counts departures from it."""

    n_rows: int
    low: np.ndarray  # of each encoded column
    high: np.ndarray
    # The share of rows like the pilot's that have gaps or unknown categories, where it is not 0.
    shares: dict[Key, float] = field(default_factory=dict)
    classes: tuple[Any, ...] | None = None
    empty: tuple[str, ...] = ()  # columns that were left out for having no values
    is_redrawn: bool = False  # the pilot has been given rows of the kinds that it first missed


def describe_pilot(encoding: Encoding, raw: Block, encoded: Block) -> Baseline:
    raw, n_rows, X, empty = encoding.cast(raw), len(raw), encoded.X, []
    unbounded = np.full(encoding.n_columns, np.inf)
    anomalies = Auditor(encoding, Baseline(n_rows, -unbounded, unbounded)).anomalies(raw, encoded)
    shares = {key: len(position) / n_rows for key, position, _ in anomalies}
    if isinstance(raw.X, Table) and encoding.kinds is not None:
        columns = raw.X.columns
        empty = [name for name in columns if name not in encoding.kinds and is_blank(columns[name])]
        for rule in encoding.rules or ():
            if rule.kind == "text":
                # Good and Turing: as many rows hold a new category as held one that was seen once.
                counts = np.array([*count_spellings(raw.X.text(rule.name))[0].values()])
                key = ("unknown", repr(rule.name))
                shares[key] = max(shares.get(key, 0.0), float((counts == 1).sum()) / n_rows)
    if _n_values(encoding) > _MOST_COLUMNS:  # a row beats the pilot's extreme once in n_rows
        shares["outside", ANY_COLUMN] = _n_values(encoding) / n_rows
    labelled = encoding.target is not None and encoding.target.kind == "labels"
    classes = tuple(dict.fromkeys(encoded.y.tolist())) if labelled else None
    low, high = X.min(axis=0).astype(np.float64), X.max(axis=0).astype(np.float64)
    return Baseline(n_rows, low, high, shares, classes, tuple(empty))


@dataclass(frozen=True)
class Auditor:
    """Without a ``baseline``, only words among numbers and unknown categories are counted."""

    encoding: Encoding
    baseline: Baseline | None = None

    def count(
        self, raw: Block, encoded: Block, extremes: Any = None, *, any_gaps: bool = True
    ) -> Audit:
        """``raw`` has no row of weight 0. ``extremes`` are the encoded columns' lows and highs."""
        found = self.anomalies(raw, encoded, extremes, any_gaps=any_gaps)
        audit = Audit(len(raw), {key: Tally.of(position, cells) for key, position, cells in found})
        target = self.encoding.target
        if self.baseline is None or target is None or encoded.y is None or not len(encoded):
            return audit
        if target.kind == "labels":
            return replace(audit, classes=_class_counts(encoded.y))
        moments, rows = ColumnMoments(encoded.y.shape[1]), replace(encoded, X=encoded.y.copy())
        return replace(audit, targets=moments.update(moments.zero(), rows))

    def anomalies(
        self, raw: Block, encoded: Block, extremes: Any = None, *, any_gaps: bool = True
    ) -> Anomalies:
        yield from self._words(raw)
        yield from self._categories(raw)
        if self.baseline is not None:
            yield from self._unused(raw, self.baseline)
            yield from self._gaps(raw) if any_gaps else ()
            if len(encoded):
                yield from self._classes(encoded, self.baseline)
                yield from self._ranges(encoded, extremes, self.baseline)

    def _words(self, raw: Block) -> Anomalies:
        for name, cells in self.encoding.unreadable(raw).items():
            yield ("words", repr(name)), *_marked_text(cells, cells.codes >= 0, raw)

    def _categories(self, raw: Block) -> Anomalies:
        for rule in self.encoding.rules or () if isinstance(raw.X, Table) else ():
            if rule.kind == "text" and isinstance(column := rule.column_of(raw.X), Text):
                rows = (rule.spellings.slots(column) < 0) & (column.codes >= 0)
                if rows.any():
                    yield ("unknown", repr(rule.name)), *_marked_text(column, rows, raw)

    def _unused(self, raw: Block, baseline: Baseline) -> Anomalies:
        for name in baseline.empty if isinstance(raw.X, Table) else ():
            if name in raw.X.columns and (rows := ~gaps_in(raw.X.columns[name])).any():
                yield ("unused", repr(name)), raw.position[rows], ()

    def _gaps(self, raw: Block) -> Anomalies:
        for rule in self.encoding.rules or () if isinstance(raw.X, Table) else ():
            if (rows := gaps_in(rule.column_of(raw.X))).any():
                yield ("gaps", repr(rule.name)), raw.position[rows], ()
        if self.encoding.rules is None and self.encoding.cells is None:
            gaps = ~np.isfinite(self.encoding.matrix(raw.X))
            yield from self._by_column("gaps", gaps, np.arange(gaps.shape[1]), raw)

    def _classes(self, block: Block, baseline: Baseline) -> Anomalies:
        if baseline.classes is None or block.y is None:
            return
        if late := _class_counts(block.y).keys() - set(baseline.classes):
            rows = np.fromiter(map(late.__contains__, block.y.tolist()), bool, len(block))
            yield ("classes", "y"), block.position[rows], late

    def _ranges(self, block: Block, extremes: Any, baseline: Baseline) -> Anomalies:
        low, high = extremes or (block.X.min(axis=0), block.X.max(axis=0))
        with np.errstate(over="ignore", invalid="ignore"):
            span = baseline.high - baseline.low
            rounding = 1e-6 * np.maximum(np.abs(baseline.low), np.abs(baseline.high))
            margin = np.where(span > 0, _OUTSIDE * span, rounding)
            beyond = np.maximum(baseline.low - low, high - baseline.high) > margin
        if not beyond.any():
            return
        columns = np.flatnonzero(beyond & ~self.encoding.indicators)
        X, span = block.X[:, columns], np.where(span > 0, span, np.inf)[columns]
        excess = np.maximum(baseline.low[columns] - X, X - baseline.high[columns])
        yield from self._by_column("outside", excess > margin[columns], columns, block)
        yield from self._by_column("wild", excess > _WILD * span, columns, block)

    def _by_column(
        self, kind: str, marked: np.ndarray, columns: np.ndarray, block: Block
    ) -> Anomalies:
        """``marked`` has a row for each of the block's, and these encoded ``columns``."""
        present = np.flatnonzero(marked.any(axis=0))
        if _n_values(self.encoding) <= _MOST_COLUMNS:
            for i in present:
                name = self.encoding.source_of(columns[i])
                yield (kind, name), block.position[marked[:, i]], ()
        elif len(present):
            names = map(self.encoding.source_of, columns[present[:_EXAMPLES]])
            yield (kind, ANY_COLUMN), block.position[marked.any(axis=1)], names


def _class_counts(labels: np.ndarray) -> dict[Any, int]:
    if labels.dtype == object:  # which may not sort
        return dict(Counter(labels.tolist()))
    return dict(zip(*(a.tolist() for a in np.unique(labels, return_counts=True)), strict=True))


def _n_values(encoding: Encoding) -> int:
    """In a row as read, counting each number of a list."""
    return encoding.n_inputs + sum(r.width - 1 for r in encoding.rules or () if r.kind == "lists")


def _marked_text(column: Text, rows: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    return block.position[rows], column.values[np.unique(column.codes[rows])]
