"""The changes of the columns, as a table for people."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.inputs.fields.grid import Grid
from streamrff.methods.drift.changes import LEVEL, Change, Comparison, shares
from streamrff.models.names import as_dates, encoded_names, is_date

_CATEGORIES_NAMED = 3


@dataclass(frozen=True)
class DriftReport:
    comparison: Comparison
    grid: Grid | None

    @cached_property
    def ranked(self) -> list[tuple[Any, Change]]:
        """Each column's name and change, the most changed first."""
        names = encoded_names(self.comparison.profiles.encoding, self.grid)
        pairs = zip(names, self.comparison.changes(), strict=True)
        return sorted(pairs, key=lambda pair: (pair[1].pvalue, -pair[1].size))

    def frame(self) -> Any:
        import pandas as pd

        rows = [
            (c.pvalue, c.kind if c.pvalue <= LEVEL else "none", c.size, self.detail(c))
            for _, c in self.ranked
        ]
        index = pd.Index([name for name, _ in self.ranked], name="column")
        return pd.DataFrame(rows, index, ["pvalue", "change", "size", "detail"])

    def counts(self, change: Change) -> list[np.ndarray]:
        """Before and after, with the gaps last."""
        sides = self.comparison.before, self.comparison.after
        return [
            (side.categories if change.is_text else side.counts)[change.place] for side in sides
        ]

    def moved_categories(self, change: Change, count: int) -> list[tuple[str, float, float]]:
        """Those whose shares changed the most, with the shares before and after."""
        before, after = (shares(counts[:-1]) for counts in self.counts(change))
        labels = [*map(str, self.comparison.profiles.text[change.place].categories), "(other)"]
        most = np.argsort(-np.abs(after - before), kind="stable")[:count]
        return [(labels[i], before[i], after[i]) for i in most if before[i] + after[i]]

    def holds_dates(self, change: Change) -> bool:
        return not change.is_text and bool(self._dates[change.place])

    def detail(self, change: Change) -> str:
        before, after = self.counts(change)
        if not before.any():
            return "the model keeps no shares of these categories"
        if change.kind == "gaps" or not (before[:-1].any() and after[:-1].any()):
            return f"missing in {shares(before)[-1]:.1%} -> {shares(after)[-1]:.1%} of the rows"
        if change.is_text:
            moved = self.moved_categories(change, _CATEGORIES_NAMED)
            return ", ".join(f"{label} {old:.1%} -> {new:.1%}" for label, old, new in moved)
        sides = self.comparison.before, self.comparison.after
        means, variances = np.transpose(
            [(s.mean[change.place], s.variance[change.place]) for s in sides]
        )
        return moved_moments(means, np.sqrt(variances), dates=self.holds_dates(change))

    @cached_property
    def _dates(self) -> np.ndarray:
        encoding = self.comparison.profiles.encoding
        return is_date(encoding)[~encoding.indicators]


def moved_moments(means: Any, deviations: Any, *, dates: bool = False) -> str:
    """Each is a pair: before and after. The means get the digits that tell them apart."""
    scale = max(*deviations, abs(means[1] - means[0]))
    digits = 3 + int(np.log10(max(1, max(map(abs, means)) / scale))) if scale else 4
    levels = as_dates(means).astype("M8[D]") if dates else [_number(mean, digits) for mean in means]
    spreads = " -> ".join(_number(deviation, 3) for deviation in deviations)
    return f"mean {levels[0]} -> {levels[1]}, sd {spreads}{' days' * dates}"


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"
