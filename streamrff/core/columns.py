"""How a table's columns become numbers."""

import difflib
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.core.conforming import as_text, conform
from streamrff.core.records import record
from streamrff.core.table import Column, Table, Text, is_blank, kind_of, lists_of_width, width_of

# A text column gets an indicator for at most this many of its commonest values.
MOST_CATEGORIES = 128
# If those cover less than this share of the weight, the column is an identifier and is left out.
LEAST_COVERAGE = 0.2
_MICROSECONDS_A_DAY = 86_400e6


@record
class Rule:
    """Numbers stay, dates become days since 1970, and text becomes indicators of ``categories``.

    Any other text gives zeros in every indicator. The category None stands for a gap.
    Text that ``is_coded`` gives one column: its category's index, or their count for any other.
    Lists give a column for each of their places, whose labels ``categories`` holds.
    """

    name: str
    kind: str
    categories: tuple[str | None, ...] = ()
    is_coded: bool = False

    @classmethod
    def plain(cls, name: str, column: Column) -> "Rule":
        """For a column that is taken as it is: lists, or else numbers."""
        if kind_of(column) != "lists":
            return cls(name, "numbers")
        return cls(name, "lists", tuple(map(str, range(width_of(column)))))

    @property
    def width(self) -> int:
        return 1 if self.is_coded else len(self.categories) or 1

    @cached_property
    def slots(self) -> dict[str | None, int]:
        return {category: i for i, category in enumerate(self.categories)}

    def codes(self, column: Text) -> np.ndarray:
        """Each row's index in ``categories``; their count for a gap or any other text."""
        column, other = column.compact(), len(self.categories)
        slots = [self.slots.get(str(value), other) for value in column.values]
        return np.array([*slots, other])[column.codes]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "slots"}

    @property
    def outputs(self) -> list[str]:
        if self.kind == "lists" and self.categories:
            return [f"{self.name}[{place}]" for place in self.categories]
        if self.kind != "text" or self.is_coded:
            return [self.name]
        return [f"{self.name}={'(missing)' if c is None else c}" for c in self.categories]

    def column_of(self, table: Table) -> Column:
        """In the form that the model met it in."""
        name = match_name(self.name, table.columns)
        column = table.columns[name]
        if self.kind == "text" and name in table.exact:
            column = as_text(table.exact[name])
        column = conform(column, self.kind, self.categories)
        if kind_of(column) != self.kind:
            raise ValueError(
                f"The column {self.name!r} holds {kind_of(column)} here, but held {self.kind} "
                "in the rows that the model started from. Give it the same type throughout."
            )
        if self.kind != "lists" or isinstance(column, Text):
            return column
        if not self.categories:  # the width is not chosen yet, and only the gaps are of interest
            return np.abs(column).max(axis=1, keepdims=True)
        return lists_of_width(self.name, column, self.width)

    def write(self, column: Column, out: np.ndarray) -> None:
        """Fill ``out``, of shape (outputs, rows), from ``column_of``, with NaN for gaps."""
        if isinstance(column, Text):
            codes = self.codes(column)
            out[:] = codes if self.is_coded else codes == np.arange(len(out))[:, None]
            out[:, column.codes < 0] = np.nan
        else:
            out[0] = as_numbers(column)


def as_numbers(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind != "M":
        return column
    days = column.astype("datetime64[us]").astype(np.int64) / _MICROSECONDS_A_DAY
    return np.where(np.isnat(column), np.nan, days)


def choose_rule(
    name: str, column: Column, weight: np.ndarray, *, impute: bool, thin: bool = False
) -> Rule | None:
    """The rule for a column of the pilot, or None to leave it out.

    With ``thin``, text is kept if its values repeat, however few rows the commonest cover.
    """
    if impute and is_blank(column):
        return None
    if not isinstance(column, Text):
        return Rule.plain(name, column) if column.ndim == 2 else Rule(name, kind_of(column))
    weights: Any = Counter()
    counts: Counter[str | None] = Counter()
    for value, share in zip(column.expanded(), weight, strict=True):
        if value is not None or impute:
            category = None if value is None else str(value)
            weights[category] += share
            counts[category] += 1
    ranked = sorted(weights, key=lambda category: (-weights[category], str(category)))
    if len(ranked) > min(MOST_CATEGORIES, len(column) / 2):
        ranked = [category for category in ranked if counts[category] > 1]
    known = weights.total() - weights[None]
    counted, ranked = ranked if thin else ranked[:MOST_CATEGORIES], ranked[:MOST_CATEGORIES]
    if sum(weights[c] for c in counted if c is not None) < LEAST_COVERAGE * known:
        return None
    return Rule(name, "text", tuple(sorted(ranked, key=str)) or (None,))


def match_name(name: str, available: Collection[str], what: str = "column") -> str:
    """The one name meant, forgiving case and padding."""
    if name in available:
        return name
    wanted = name.strip().casefold()
    alike = [other for other in available if other.strip().casefold() == wanted]
    if len(alike) == 1:
        return alike[0]
    if near := alike or difflib.get_close_matches(name, available, n=4, cutoff=0.5):
        hint = f"Did you mean {' or '.join(map(repr, near))}?"
    else:
        shown = ", ".join(repr(other) for other in list(available)[:12])
        hint = f"The {what}s are {shown}{' and more' if len(available) > 12 else ''}."
    raise ValueError(f"There is no {what} {name!r}. {hint}")
