"""How a table's columns become numbers."""

import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.core.cast import READABLE_SHARE, is_gap, to_date, to_number
from streamrff.core.categories import (
    FEWEST_ROWS,
    Spellings,
    count_spellings,
    key_of,
    merge_misspellings,
    salt_of,
    salted_hash,
)
from streamrff.core.records import record
from streamrff.core.table import (
    Column,
    Table,
    Text,
    blank,
    cast_column,
    is_blank,
    kind_of,
    kind_within,
    lists_of_width,
    width_of,
)
from streamrff.core.zones import guess_zone, is_named, on_clock

# A text column gets an indicator for at most this many of its commonest values.
MOST_CATEGORIES = 128
# If those cover less than this share of the weight, the column is an identifier and is left out.
LEAST_COVERAGE = 0.2
# Names such as id, customer_id and customerID; and those, such as id_count, that may be quantities.
_ID = re.compile(r"(^|[\W_])(id|Id|ID|uuid)$|[a-z](Id|ID)$|^Unnamed: 0$")
_MAYBE_ID = re.compile(r"^(id|Id|ID)[\W_]|^ID[a-z]")
# Names such as policy_no and RowNumber, which name the rows only if their numbers are serial.
_SERIAL = re.compile(
    r"(?i:(^|[\W_])(no|nr|num|number|key|code|index|idx|row|record|serial|seq|rowid|pk)\.?$|#$)"
    r"|[a-z](No|Nr|Num|Number|Key|Code|Index)$"
)
_TIME = re.compile(r"time|date|day|week|month|year|hour|minute|period|step|cycle", re.IGNORECASE)
# Distinct whole numbers are serial if chance would have repeated this many of them.
_EXPECTED_REPEATS = 10.0
# Whole numbers so named are identifiers if this share are distinct, or this many.
_DISTINCT_SHARE, _MANY_IDENTIFIERS = 0.95, 200
_FEWEST_IDENTIFIERS = 8
# This many of its values tell whether a column of text holds measurements.
CELLS_TRIED = 1000
MICROSECONDS_A_DAY = 86_400e6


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
    zone: str | None = None  # on whose clock dates are read, if not UTC's
    is_zone_guessed: bool = False  # from offsets
    common: tuple[int, ...] = ()  # the categories that are known not to be rare
    salt: int = 0
    hashes: dict[str, str] = field(default_factory=dict)  # as for ``Spellings``

    @classmethod
    def plain(cls, name: str, column: Column) -> "Rule":
        """For a column that is taken as it is: lists, or else numbers."""
        if kind_of(column) != "lists":
            return cls(name, "numbers")
        return cls(name, "lists", tuple(map(str, range(width_of(column)))))

    @classmethod
    def of_text(cls, name: str, categories: Iterable[str | None], counts: Any) -> "Rule":
        """``counts`` has the rows of each category in a sample."""
        ordered = tuple(sorted(categories, key=str)) or (None,)
        common = tuple(i for i, category in enumerate(ordered) if counts[category] >= FEWEST_ROWS)
        return cls(name, "text", ordered, common=common, salt=salt_of(ordered))

    @property
    def width(self) -> int:
        return 1 if self.is_coded else len(self.categories) or 1

    @property
    def identity(self) -> "Rule":
        """The same with rare categories hashed or not. The salt stands for them all."""
        return replace(self, categories=(), common=(), hashes={}) if self.salt else self

    @cached_property
    def slots(self) -> dict[str | None, int]:
        return {category: i for i, category in enumerate(self.categories)}

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.categories, self.hashes, self.salt)

    def spelling(self, cell: Any) -> str:
        """As the model writes it, if it does."""
        slot = self.spellings.slot(cell)
        category = self.categories[slot] if slot >= 0 else None
        return str(cell) if category is None or category in self.hashes else category

    def codes(self, column: Text) -> np.ndarray:
        """Each row's index in ``categories``; their count for a gap or any other text."""
        return self.spellings.slots(column) % (len(self.categories) + 1)

    def without_rare_text(self, rows: np.ndarray | None) -> "Rule":
        """With a hash for each category that is neither common nor known to have many ``rows``."""
        common = {*self.common, *(() if rows is None else np.flatnonzero(rows >= FEWEST_ROWS))}
        salt, categories = self.salt or salt_of(self.categories), list(self.categories)
        hashes = dict(self.hashes)
        for i, text in enumerate(self.categories):
            if text is not None and i not in common and text not in self.hashes:
                categories[i] = hashed = salted_hash(text, salt)
                hashes[hashed] = salted_hash(key_of(text), salt)
        if len(hashes) == len(self.hashes):
            return self
        return replace(self, categories=tuple(categories), salt=salt, hashes=hashes)

    def __getstate__(self) -> dict[str, Any]:
        return {n: value for n, value in vars(self).items() if n not in ("slots", "spellings")}

    @property
    def outputs(self) -> list[str]:
        if self.kind == "lists" and self.categories:
            return [f"{self.name}[{place}]" for place in self.categories]
        if self.kind != "text" or self.is_coded:
            return [self.name]
        return [f"{self.name}={'(missing)' if c is None else c}" for c in self.categories]

    def cast(self, table: Table, name: str, *, strict: bool = True) -> Table:
        """A table's column as this rule's kind, cell by cell.

        If no cell can be that, ``strict`` makes it an error. Otherwise they are gaps.
        """
        column = table.columns[name]
        found = kind_of(column)
        if found == self.kind:
            return table.select([name])
        if is_blank(column):
            return Table({name: blank(self.kind, len(column))})
        if "lists" not in (found, self.kind):
            if self.kind == "text":
                text = table.text(name)
                if not strict or self._could_hold(text, found):
                    return Table({name: text})
            elif isinstance(column, Text):
                cast = cast_column(name, column, self.kind)
                if not (strict and cast.unreadable and is_blank(cast.columns[name])):
                    return cast
            elif not strict:
                return Table({name: blank(self.kind, len(column))})
        raise ValueError(
            f"The column {self.name!r} holds {kind_within(column)} here, but held {self.kind} "
            "in the rows that the model started from. Give it the same type throughout."
        )

    def column_of(self, table: Table, *, strict: bool = True) -> Column:
        """In the form that the model met it in."""
        name = match_name(self.name, table.columns)
        if kind_of(table.columns[name]) != self.kind:
            table = self.cast(table, name, strict=strict)
        column = table.columns[name]
        if isinstance(column, Text):
            return column
        if self.zone is not None and name in table.offsets:
            return on_clock(column, table.offsets[name], self.zone, is_guessed=self.is_zone_guessed)
        if self.kind != "lists":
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

    def _could_hold(self, column: Text, kind: str) -> bool:
        """Whether numbers or dates could be among the categories. Of a hash there is no telling."""
        cast = to_date if kind == "dates" else to_number
        spelt = (c in self.hashes or cast(c) is not None for c in self.categories if c)
        return any(spelt) or bool((self.spellings.slots(column) >= 0).any())


def as_numbers(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind != "M":
        return column
    days = column.astype("datetime64[us]").astype(np.int64) / MICROSECONDS_A_DAY
    return np.where(np.isnat(column), np.nan, days)


def choose_rule(
    name: str, table: Table, weight: np.ndarray, *, impute: bool, thin: bool = False
) -> Rule | None:
    """The rule for a column of the pilot, or None to leave it out.

    With ``thin``, text is kept if its values repeat, however few rows the commonest cover.
    """
    column = table.columns[name]
    if impute and is_blank(column):
        return None
    kind = kind_within(column)
    if kind == "lists":
        return Rule.plain(name, column)
    if kind == "text" or is_identifier(name, table):
        rule = _text_rule(name, table.text(name), weight, impute=impute, thin=thin)
        if rule is not None or (kind := _mostly(column)) == "text":
            return rule
    if kind == "numbers":
        return Rule(name, kind)
    dates = Rule(name, kind).cast(table, name)
    if name not in dates.offsets or (zone := dates.zones.get(name)) == "UTC":
        return Rule(name, kind)
    if is_named(zone):
        return Rule(name, kind, zone=zone)
    zone = guess_zone(np.asarray(dates.columns[name]), dates.offsets[name])
    return Rule(name, kind, zone=zone, is_zone_guessed=zone is not None)


def is_identifier(name: str, table: Table) -> bool:
    """Whether a column of whole numbers names its rows, or what they belong to."""
    if len(table.columns) == 1 or not names_rows(name):
        return False
    if kind_within(cells := table.columns[name]) != "numbers":
        return False
    if not may_be_identifier(name):
        return not _TIME.search(name) and is_serial(cells)
    column = table.text(name)
    values, n_rows = column.present(), np.count_nonzero(column.codes >= 0)
    if len(values) < _FEWEST_IDENTIFIERS or not all(isinstance(v, int) for v in values):
        return False
    many = len(values) >= _MANY_IDENTIFIERS and bool(_ID.search(name))
    return many or len(values) >= _DISTINCT_SHARE * int(n_rows)


def is_row_key(name: str, table: Table) -> bool:
    """An identifier beyond doubt: so named, and with no value twice."""
    if not (may_be_identifier(name) and is_identifier(name, table)):
        return False
    if not (_ID.search(name) or is_serial(table.columns[name])):
        return False
    column = table.text(name)
    return len(set(column.present())) == np.count_nonzero(column.codes >= 0)


def is_serial(column: Column) -> bool:
    """Such numbers may name the rows, but may as well be a time or a rank."""
    if isinstance(column, Text):
        return False
    values = column[np.isfinite(column)].astype(np.float64)
    distinct = np.unique(values)
    if len(distinct) < _MANY_IDENTIFIERS or (np.rint(distinct) != distinct).any():
        return False
    if len(distinct) < len(values):
        return False
    # Where k values lie within a distance g, chance repeats each with probability k / 2g.
    repeats = float(np.sum(8 / (distinct[16:] - distinct[:-16])))
    return repeats > _EXPECTED_REPEATS or bool((np.diff(values) > 0).all())


def names_rows(name: str) -> bool:
    """Whether a column is named like an identifier, a key or a code."""
    return may_be_identifier(name) or bool(_SERIAL.search(name))


def may_be_identifier(name: str) -> bool:
    return bool(_ID.search(name) or _MAYBE_ID.search(name))


def _text_rule(
    name: str, column: Text, weight: np.ndarray, *, impute: bool, thin: bool
) -> Rule | None:
    counts, weights = count_spellings(column, weight)
    if any(isinstance(v, dict | list | tuple | set | np.ndarray) for v in column.present()):
        raise ValueError(
            f"The column {name!r} holds records or lists among other values, a type that is not "
            "supported. Expand it into columns, or leave it out."
        )
    merge_misspellings(counts, weights)
    known = weights.total()
    if impute and (gaps := column.codes < 0).any():
        counts[None], weights[None] = int(gaps.sum()), float(weight[gaps].sum())
    ranked = sorted(weights, key=lambda category: (-weights[category], str(category)))
    if len(ranked) > min(MOST_CATEGORIES, len(column) / 2):
        ranked = [category for category in ranked if counts[category] > 1]
    counted, ranked = ranked if thin else ranked[:MOST_CATEGORIES], ranked[:MOST_CATEGORIES]
    if sum(weights[c] for c in counted if c is not None) < LEAST_COVERAGE * known:
        return None
    return Rule.of_text(name, ranked, counts)


def _mostly(column: Column) -> str:
    """Measurements or dates that came as text are those, and no identifiers."""
    if not (isinstance(column, Text) and column.untyped):
        return "text"
    cells = [cell for cell in column.present()[:CELLS_TRIED] if not is_gap(cell)]
    numbers = [number for cell in cells if (number := to_number(cell)) is not None]
    if len(numbers) >= READABLE_SHARE * len(cells) and any(number % 1 for number in numbers):
        return "numbers"
    dates = sum(to_date(cell) is not None for cell in cells)
    return "dates" if cells and dates >= READABLE_SHARE * len(cells) else "text"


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
