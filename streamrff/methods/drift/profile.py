"""Each column's own distribution: its gaps, its moments, and its weight in a few bins."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.table import Table, Text
from streamrff.methods.drift.runs import MOST_RUNS, Runs

# Bins lie between quantiles. Wide data gets few, to keep a profile small.
_BINS, _FEW_BINS, _WIDE = 32, 8, 2048
_QUANTILE_ROWS = 4096
_MOST_CATEGORIES = 1024


@record
class Profile:
    """Tallies are (2, ..., bins + 1): sums of w and of w^2, with the gaps in the last place."""

    numbers: np.ndarray  # a tally for each column of numbers
    sums: np.ndarray  # (2, columns): of w (x - centre) and of its square, where x is no gap
    reach: np.ndarray  # the largest |x - centre|
    categories: tuple[np.ndarray, ...]  # a tally for each column of text; any other is the last bin
    runs: Runs  # of x - centre for the numbers, then of the categories' codes; then their squares

    def __add__(self, other: "Profile") -> "Profile":
        categories = tuple(a + b for a, b in zip(self.categories, other.categories, strict=True))
        reach = np.maximum(self.reach, other.reach)
        sums, runs = self.sums + other.sums, self.runs + other.runs
        return Profile(self.numbers + other.numbers, sums, reach, categories, runs)


@dataclass(frozen=True)
class ColumnProfiles(Statistic[Profile]):
    sees_raw_rows: ClassVar[bool] = True

    encoding: Encoding  # with no flags, and a code for each category
    edges: np.ndarray  # (bins - 1, columns of numbers): a bin holds its upper edge
    centre: np.ndarray

    @classmethod
    def like(cls, encoding: Encoding, centre: np.ndarray) -> "ColumnProfiles":
        """With a model's own categories, and one bin."""
        return cls(_coded(encoding, encoding.rules), np.empty((0, len(centre))), centre)

    @classmethod
    def of(cls, encoding: Encoding, pilots: Sequence[Block]) -> "ColumnProfiles":
        """With the categories and the quantiles of these raw rows."""
        rules = encoding.rules and tuple(_pooled_rule(rule, pilots) for rule in encoding.rules)
        encoding = _coded(encoding, rules)
        some = [pilot.X[:: 1 + len(pilot) // _QUANTILE_ROWS] for pilot in pilots]
        X = np.vstack([encoding.matrix(rows) for rows in some])[:, ~encoding.indicators]
        X = np.sort(np.where(np.isfinite(X), X, np.inf), axis=0).astype(np.float64)
        bins, known = _BINS if X.shape[1] <= _WIDE else _FEW_BINS, np.isfinite(X).sum(axis=0)
        edges = np.take_along_axis(X, np.arange(1, bins)[:, None] * known // bins, axis=0)
        # A value that fills several bins gets one to itself, so that those below it stand apart.
        tied = edges[:-1] == edges[1:]
        edges[:-1][tied] = np.nextafter(edges[:-1][tied], -np.inf)
        return cls(encoding, edges, np.where(known, edges[bins // 2 - 1], 0.0))

    @property
    def text(self) -> list[Rule]:
        return [rule for rule in self.encoding.rules or () if rule.kind == "text"]

    def zero(self) -> Profile:
        n_edges, d = self.edges.shape
        categories = tuple(np.zeros((2, len(rule.categories) + 2)) for rule in self.text)
        runs = Runs.zero(self._most_runs, 2 * (d + len(categories)))
        return Profile(
            np.zeros((2, d, n_edges + 2)), np.zeros((2, d)), np.zeros(d), categories, runs
        )

    def update(self, value: Profile, block: Block) -> Profile:
        block = Block(self.encoding.matrix(block.X), None, block.weight, block.position)
        if self.encoding.cells is not None:  # a row with no values at all is land
            block = block[np.isfinite(block.X).any(axis=1)]
        if not len(block):
            return value
        X, weight, is_text, categories = block.X, block.weight, self.encoding.indicators, []
        for rule, codes in zip(self.text, X[:, is_text].T, strict=True):
            size = len(rule.categories) + 2
            categories.append(
                _tally(np.nan_to_num(codes, nan=size - 1)[:, None], weight, size)[:, 0]
            )
        X = np.asarray(X[:, ~is_text] if self.text else X, np.float64)
        bins, gaps = np.zeros(X.shape, np.uint8), ~np.isfinite(X)
        for edge in self.edges:
            bins += edge < X
        bins[gaps] = len(self.edges) + 1
        offsets, w = np.where(gaps, 0.0, X - self.centre), block.weights
        values = np.hstack([offsets, np.nan_to_num(block.X[:, is_text], nan=-1)])
        values = np.hstack([values, values**2])
        none = replace(self.zero().runs, level=value.runs.level)
        runs = none.added(block, lambda rows: w[rows] @ values.take(rows, axis=0))
        sums = runs.values.sum(axis=0).reshape(2, -1)[:, : X.shape[1]]
        numbers, reach = (
            _tally(bins, weight, len(self.edges) + 2),
            np.abs(offsets).max(0, initial=0),
        )
        return value + Profile(numbers, sums, reach, tuple(categories), runs)

    def footprint(self) -> Footprint:
        d, codes = self.encoding.n_columns, sum(len(rule.categories) + 2 for rule in self.text)
        size = 16 * (self.edges.size + (3 + self._most_runs) * d + codes)
        return Footprint(size, 3 * size, 3e-8 * d, scratch_per_row=80 * d)

    @property
    def _most_runs(self) -> int:
        return MOST_RUNS if self.encoding.n_columns <= _WIDE else MOST_RUNS // 4


def _tally(bins: np.ndarray, weight: np.ndarray | None, size: int) -> np.ndarray:
    d = bins.shape[1]
    places = (bins.astype(np.intp) + size * np.arange(d)).ravel()
    if weight is None:
        return np.tile(np.bincount(places, minlength=size * d).reshape(d, size), (2, 1, 1)) * 1.0
    sums = [np.bincount(places, np.repeat(w, d), size * d) for w in (weight, weight**2)]
    return np.reshape(sums, (2, d, size))


def _coded(encoding: Encoding, rules: Sequence[Rule] | None) -> Encoding:
    def coded(rule: Rule) -> Rule:
        named = tuple(category for category in rule.categories if category is not None)
        return replace(rule, categories=named, is_coded=True) if rule.kind == "text" else rule

    own = None if rules is None else tuple(map(coded, rules))
    width = encoding.n_unflagged if own is None else sum(rule.width for rule in own)
    return replace(encoding, rules=own, fill=np.zeros(width), flagged=(), target=None)


def _pooled_rule(rule: Rule, pilots: Sequence[Block]) -> Rule:
    def values() -> Iterator[str]:
        for table in (pilot.X for pilot in pilots if isinstance(pilot.X, Table)):
            if isinstance(column := rule.column_of(table), Text):
                yield from map(rule.spelling, column.values[column.codes[column.codes >= 0]])

    if rule.kind != "text":
        return rule
    counts = Counter(values())
    ranked = sorted(counts, key=lambda category: (-counts[category], category))
    return replace(rule, categories=tuple(ranked[:_MOST_CATEGORIES]))
