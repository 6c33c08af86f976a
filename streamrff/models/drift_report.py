"""The changes of the columns, as a table for people."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.inputs.fields.grid import Grid
from streamrff.methods.drift.changes import LEVEL, Changes, compare_columns, shares
from streamrff.methods.drift.profile import ColumnProfiles, Profile
from streamrff.models.names import as_dates, encoded_names, is_date


@dataclass(frozen=True)
class DriftReport:
    profiles: ColumnProfiles
    grid: Grid | None
    sides: tuple[Profile, Profile]  # before and after
    unseen: float = 0.0  # as for ``compare_columns``

    @cached_property
    def names(self) -> list[Any]:
        return encoded_names(self.profiles.encoding, self.grid)

    @cached_property
    def changes(self) -> Changes:
        binned = len(self.profiles.edges) > 0
        return compare_columns(*self.sides, self.is_text, binned=binned, unseen=self.unseen)

    @property
    def ranked(self) -> np.ndarray:
        """The columns, the most changed first."""
        return np.lexsort((-self.changes.size, self.changes.pvalue))

    @cached_property
    def is_text(self) -> np.ndarray:
        return self.profiles.encoding.indicators

    @cached_property
    def is_date(self) -> np.ndarray:
        return is_date(self.profiles.encoding)

    def frame(self) -> Any:
        import pandas as pd

        found, details = self.changes, list(map(self._detail, range(len(self.names))))
        kinds = np.where(found.pvalue <= LEVEL, found.kind, "none")
        columns = {"pvalue": found.pvalue, "change": kinds, "size": found.size, "detail": details}
        return pd.DataFrame(columns, pd.Index(self.names, name="column")).iloc[self.ranked]

    def moved_categories(self, column: int, count: int) -> list[tuple[str, float, float]]:
        """Those whose shares changed the most, with the shares before and after."""
        before, after = (shares(side.counts[column, :-1]) for side in self.sides)
        rule: Any = self.profiles.encoding.rule_of(column)
        labels = [*map(str, rule.categories), "(other)"]
        most = np.argsort(-np.abs(after - before), kind="stable")[:count]
        return [(labels[i], before[i], after[i]) for i in most if before[i] + after[i]]

    def _detail(self, column: int) -> str:
        before, after = (side.counts[column] for side in self.sides)
        if not before.any():
            return "the model keeps no shares of these categories"
        if self.changes.kind[column] == "gaps" or not (before[:-1].any() and after[:-1].any()):
            return f"missing in {shares(before)[-1]:.1%} -> {shares(after)[-1]:.1%} of the rows"
        if self.is_text[column]:
            moved = self.moved_categories(column, 3)
            return ", ".join(f"{label} {old:.1%} -> {new:.1%}" for label, old, new in moved)
        return moved_moments(self.sides, column, dates=self.is_date[column])


def moved_moments(sides: tuple[Profile, Profile], column: Any, *, dates: bool = False) -> str:
    """Before and after. The means get the digits that tell them apart."""
    means = [side.mean[column] for side in sides]
    deviations = [np.sqrt(side.variance[column]) for side in sides]
    scale = max(*deviations, abs(means[1] - means[0]))
    digits = 3 + int(np.log10(max(1, max(map(abs, means)) / scale))) if scale else 4
    levels = as_dates(means).astype("M8[D]") if dates else [_number(mean, digits) for mean in means]
    spreads = " -> ".join(_number(deviation, 3) for deviation in deviations)
    return f"mean {levels[0]} -> {levels[1]}, sd {spreads}{' days' if dates else ''}"


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"
