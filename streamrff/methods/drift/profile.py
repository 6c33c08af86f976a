"""The profile of the columns: each one's weight in a few bins, its gaps, and its moments.

Numbers are binned by quantiles, and text by category, so that one table and one set of tests serve
both. A profile is gathered from rows, or worked out from what a model, a sketch or a batch keeps.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.runs import MOST_RUNS, Runs
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.core.table import Table, Text
from streamrff.methods.drift.marginal import effective_counts

# Wide data gets few bins and runs, to keep a profile small.
_BINS, _FEW_BINS, _WIDE = 32, 8, 2048
_QUANTILE_ROWS = 4096
_MOST_CATEGORIES = 1024
_MOST_BINS = 2**22  # of all the columns, where a model has more categories than that


@record
class ProfileSums:
    tally: np.ndarray  # (2, columns, bins + 1): sums of w and of w^2, with the gaps last
    low: np.ndarray  # the extremes of x - centre, and of 0
    high: np.ndarray
    runs: Runs  # of x - centre, and then of its square, where x is no gap

    def __add__(self, other: "ProfileSums") -> "ProfileSums":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return ProfileSums(self.tally + other.tally, low, high, self.runs + other.runs)


@record
class Profile:
    counts: np.ndarray  # (columns, bins + 1), in effective rows, with the gaps last
    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray  # no value lies beyond these two
    high: np.ndarray

    @classmethod
    def of(cls, moments: Moments) -> "Profile":
        """With one bin, and no gaps."""
        counts = np.broadcast_to([moments.effective_rows, 0.0], (len(moments.mean), 2))
        return cls(counts, moments.mean, moments.variance, moments.low, moments.high)

    @property
    def moments(self) -> np.ndarray:
        return np.array([self.counts[:, :-1].sum(axis=1), self.mean, self.variance])

    def discounted(self, effects: np.ndarray) -> "Profile":
        """``effects`` says how many rows of a time series count as one."""
        return replace(self, counts=self.counts / effects[:, None])


@dataclass(frozen=True)
class ColumnProfiles(Statistic[ProfileSums]):
    sees_raw_rows: ClassVar[bool] = True

    encoding: Encoding  # with no flags, and a code for each category
    edges: np.ndarray  # (bins - 1, columns): a bin of numbers holds its upper edge
    centre: np.ndarray

    @classmethod
    def plain(cls, encoding: Encoding, rules: Sequence[Rule] | None) -> "ColumnProfiles":
        """With the categories of these rules, and one bin for numbers."""
        own = tuple(replace(r, is_coded=True) if r.kind == "text" else r for r in rules or ())
        width = sum(rule.width for rule in own) if own else encoding.n_unflagged
        coded = replace(encoding, rules=own or None, fill=np.zeros(width), flagged=(), target=None)
        return cls(coded, np.empty((0, width)), -1.0 * coded.indicators)

    @classmethod
    def of(cls, encoding: Encoding, pilots: Sequence[Block]) -> "ColumnProfiles":
        """With the categories and the quantiles of these raw rows."""
        plain = cls.plain(encoding, [_pooled_rule(rule, pilots) for rule in encoding.rules or ()])
        some = [pilot.X[:: 1 + len(pilot) // _QUANTILE_ROWS] for pilot in pilots]
        X = np.vstack([plain.encoding.matrix(rows) for rows in some])
        X = np.sort(np.where(np.isfinite(X), X, np.inf), axis=0).astype(np.float64)
        bins, known = _BINS if X.shape[1] <= _WIDE else _FEW_BINS, np.isfinite(X).sum(axis=0)
        edges = np.take_along_axis(X, np.arange(1, bins)[:, None] * known // bins, axis=0)
        # A value that fills several bins gets one to itself, so that those below it stand apart.
        tied = edges[:-1] == edges[1:]
        edges[:-1][tied] = np.nextafter(edges[:-1][tied], -np.inf)
        has_median = (known > 0) & ~plain.encoding.indicators
        return cls(plain.encoding, edges, np.where(has_median, edges[bins // 2 - 1], plain.centre))

    @property
    def n_bins(self) -> int:
        text = (len(rule.categories) for rule in self.encoding.rules or () if rule.kind == "text")
        return 1 + max([len(self.edges), *text])

    def zero(self) -> ProfileSums:
        d = self.encoding.n_columns
        runs = Runs.zero(MOST_RUNS if d <= _WIDE else MOST_RUNS // 4, 2 * d)
        return ProfileSums(np.zeros((2, d, self.n_bins + 1)), np.zeros(d), np.zeros(d), runs)

    def update(self, value: ProfileSums, block: Block) -> ProfileSums:
        block = Block(self.encoding.matrix(block.X), None, block.weight, block.position)
        if self.encoding.cells is not None:  # a row with no values at all is land
            block = block[np.isfinite(block.X).any(axis=1)]
        if not len(block):
            return value
        X, is_text, w = np.asarray(block.X, np.float64), self.encoding.indicators, block.weights
        bins, gaps = np.zeros(X.shape, np.min_scalar_type(self.n_bins)), ~np.isfinite(X)
        for edge in self.edges:
            bins += edge < X
        bins[:, is_text] = np.nan_to_num(X[:, is_text])
        bins[gaps] = self.n_bins
        offsets = np.where(gaps, 0.0, X - self.centre)
        powers, none = np.hstack([offsets, offsets**2]), self.zero().runs
        runs = replace(none, level=value.runs.level).added(block, lambda r: w[r] @ powers[r])
        tally = _tally(bins, block.weight, self.n_bins + 1)
        return value + ProfileSums(tally, offsets.min(axis=0), offsets.max(axis=0), runs)

    def footprint(self) -> Footprint:
        d = self.encoding.n_columns
        size = 16 * d * (self.n_bins + 2 + self.zero().runs.most)
        return Footprint(size, 3 * size, 3e-8 * d, scratch_per_row=80 * d)

    def profile(self, sums: ProfileSums) -> Profile:
        weight = np.maximum(sums.tally[0, :, :-1].sum(axis=1), 1e-300)
        offset, square = sums.runs.values.sum(axis=0).reshape(2, -1) / weight
        variance = np.maximum(square - offset**2, 0)
        ends = self.centre + sums.low, self.centre + sums.high
        return Profile(effective_counts(sums.tally), self.centre + offset, variance, *ends)


def profile_of_summary(
    encoding: Encoding, summary: Summary, sample: Block | None, effects: np.ndarray | float = 1.0
) -> tuple[ColumnProfiles, Profile]:
    """A model's bins, and its columns before any gap was filled.

    Moments say nothing of coded categories, which come from ``sample``, if there is one.
    ``effects`` says how many rows count as one, in each encoded column.
    """
    moments = summary.moments
    rows = np.full(encoding.n_columns, moments.effective_rows) / effects
    gaps = summary.gaps.imputed / moments.n_samples
    known = np.maximum(1 - gaps, 1e-300)
    mean = moments.mean + (moments.mean - encoding.fill) * np.where(gaps < 1, gaps / known, 0)
    variance = np.maximum(moments.variance / known - gaps * (mean - encoding.fill) ** 2, 0)

    most = _MOST_BINS // encoding.n_columns
    rules, sources, categories, start = [], list[int](), {}, 0
    for rule in encoding.rules or ():
        own, start = np.arange(start, start + rule.width), start + rule.width
        if rule.kind == "text":
            counts = rows[own].min() * np.append(
                moments.mean[own], max(0, 1 - moments.mean[own].sum())
            )
            if rule.is_coded:
                counts = _sampled_counts(sample, own[0], len(rule.categories) + 1)
            rule, categories[len(sources)] = _gaps_last(rule, counts, gaps[own[0]], most)
        rules.append(rule)
        sources += [own[0]] if rule.kind == "text" else [*own]
    profiles, at = ColumnProfiles.plain(encoding, rules), sources or slice(encoding.n_unflagged)
    counts = np.zeros((profiles.encoding.n_columns, profiles.n_bins + 1))
    counts[:, 0], counts[:, -1] = (rows * (1 - gaps))[at], (rows * gaps)[at]
    for column, own in categories.items():
        counts[column, : len(own) - 1], counts[column, -1] = own[:-1], own[-1]
    centre = np.where(profiles.encoding.indicators, profiles.centre, mean[at])
    profile = Profile(counts, mean[at], variance[at], moments.low[at], moments.high[at])
    return replace(profiles, centre=centre), profile


def _sampled_counts(sample: Block | None, column: int, size: int) -> np.ndarray:
    if sample is None:
        return np.zeros(size)
    return effective_counts(_tally(sample.X[:, [column]], sample.weight, size))[0]


def _gaps_last(
    rule: Rule, counts: np.ndarray, gap_share: float, most: int
) -> tuple[Rule, np.ndarray]:
    """With the counts of its first categories, of any other, and of the gaps.

    A gap was filled in as the category None, or else as one that has no code. To choose or to
    order categories by these counts would bias the comparison.
    """
    slot = rule.slots.get(None)
    gaps = min(counts[-1], gap_share * counts.sum()) if slot is None else counts[slot]
    kept = [i for i in range(len(rule.categories)) if i != slot][:most]
    other = max(counts.sum() - counts[kept].sum() - gaps, 0)
    rule = replace(rule, categories=tuple(rule.categories[i] for i in kept))
    return rule, np.append(counts[kept], [other, gaps])


def _tally(bins: np.ndarray, weight: np.ndarray | None, size: int) -> np.ndarray:
    d = bins.shape[1]
    places = (bins.astype(np.intp) + size * np.arange(d)).ravel()
    if weight is None:
        return np.tile(np.bincount(places, minlength=size * d).reshape(d, size), (2, 1, 1)) * 1.0
    sums = [np.bincount(places, np.repeat(w, d), size * d) for w in (weight, weight**2)]
    return np.reshape(sums, (2, d, size))


def _pooled_rule(rule: Rule, pilots: Sequence[Block]) -> Rule:
    if rule.kind != "text":
        return rule
    counts: Counter[str] = Counter()
    for table in (pilot.X for pilot in pilots if isinstance(pilot.X, Table)):
        if isinstance(column := rule.column_of(table), Text):
            counts.update(map(rule.spelling, column.values[column.codes[column.codes >= 0]]))
    ranked = sorted(counts, key=lambda category: (-counts[category], category))
    return replace(rule, categories=tuple(ranked[:_MOST_CATEGORIES]))
