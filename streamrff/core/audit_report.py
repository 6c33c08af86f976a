"""Which of an audit's counts matter, and what each means for the model."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamrff.core.audit import ANY_COLUMN, Audit, Baseline, Key, Tally
from streamrff.core.cast import READABLE_SHARE, to_number
from streamrff.core.columns import CELLS_TRIED, MOST_CATEGORIES, is_row_key, is_serial
from streamrff.core.encoding import Encoding
from streamrff.core.notices import warn
from streamrff.core.table import Table, Text, is_blank

# A random pilot misses a group that should have had this many rows in it once in 160,000 times.
_EXPECTED_IN_PILOT = 12.0
# Fewer rows than this are chance, unless they are this share of all.
_FEWEST_ROWS, _LARGE_SHARE = 5, 0.2
# A stretch with this many rows, beyond a multiple of the median stretch's, is a run of them.
_RUN_ROWS, _RUN_FACTOR = 128, 8
# A class of this many rows could have been tuned for and weighted.
_CLASS_ROWS = 20
# Gaps are reported when their share has grown by this much.
_MORE_GAPS = 0.5
_COLUMNS_NAMED = 5
# In a prediction, one new category is reported if under this share of the model's rows had none.
_FEW_UNKNOWN = 0.01
_WITH_UNIT = re.compile(r"([^\W\d]{1,3}\$? )?([-+]?[\d.,]*\d) ?([^\d\s.,:-][^\s]{0,7})?")

# For each kind: what was found, and what the user may do about it in a fit and in a prediction.
_WORDING = {
    "words": (
        "Cells that are not numbers or dates were taken as gaps",
        "If they mean a gap, name them in na_values=; if the column is text, name it in text=.",
        "If they mean a gap, name them in na_values=.",
    ),
    "unknown": (
        "The model has no place for some categories",
        f"It treats them all alike. A column keeps the {MOST_CATEGORIES} commonest values of the "
        "pilot sample: check their spelling, or group the rare ones.",
        "They all count as none of the known ones. Check their spelling, or fit again with them.",
    ),
    "classes": (
        "The pilot sample missed some classes",
        "They were learnt as new ones. Check their spelling.",
        "",
    ),
    "unused": (
        "Columns that had no values in the pilot sample have some later",
        "The model ignores them. If they matter, fit again with such rows.",
        "",
    ),
    "gaps": (
        "Far more values are missing than in the pilot sample",
        "Those rows were left out or filled in, as missing= says. Check the input.",
        "Their outputs are gaps, or rest on a typical value there. Check the input.",
    ),
    "outside": (
        "The pilot sample missed part of the data, and rows lie well outside its range",
        "They were added, under its scales. Check the units; if the data has moved on, fit again.",
        "Their outputs are guesses. Check the units, or fit again with such rows.",
    ),
    "wild": (
        "The pilot sample missed some extreme values",
        "The kernel finds them unlike any other row. If they stand for gaps, make them gaps.",
        "Their outputs are guesses. If they stand for gaps, make them gaps.",
    ),
}


@dataclass(frozen=True)
class Finding:
    key: Key
    tally: Tally
    n_rows: int | None  # that were audited; None where parts are reported one by one

    def __str__(self) -> str:
        kind, column = self.key
        rows = f"{self.tally.count:,} of {self.n_rows:,} rows" if self.n_rows else "rows"
        examples = self.tally.examples if self.n_rows else self.tally.examples[:1]
        if column == ANY_COLUMN:
            return f"{rows}, in columns such as {', '.join(examples)}"
        place = "" if kind == "classes" else f" in column {column}"
        return rows + place + (f" (such as {', '.join(map(repr, examples))})" if examples else "")


def findings(audit: Audit, baseline: Baseline | None, *, predicting: bool = False) -> list[Finding]:
    """The counts that rows like the pilot's would not have given, the largest first."""
    found = {
        key: Finding(key, tally, audit.n_rows)
        for key, tally in audit.tallies.items()
        if baseline is None
        or (predicting and key[0] == "unknown" and baseline.shares.get(key, 0) < _FEW_UNKNOWN)
        or _matters(key, tally, audit.n_rows, baseline)
    }
    kept = [
        f for (kind, name), f in found.items() if kind != "wild" or ("outside", name) not in found
    ]
    return sorted(kept, key=lambda finding: (-finding.tally.count, finding.key))


def missed_by_pilot(audit: Audit, baseline: Baseline) -> dict[Key, int]:
    """The rows of each finding that a pilot with such rows would not have led to."""
    return {
        one.key: one.tally.count
        for one in findings(audit, baseline)
        if one.key[0] in ("classes", "unused", "unknown", "outside")
        and one.tally.count >= _FEWEST_ROWS
        and one.tally.count > 2 * audit.n_rows * baseline.shares.get(one.key, 0.0)
    }


def refuse_missed(audit: Audit, baseline: Baseline, fatal: dict[Key, float]) -> None:
    """Where the settings must stay. ``fatal`` has the share of the rows that is too many."""
    for one in findings(audit, baseline):
        count, usual = one.tally.count, 2 * audit.n_rows * baseline.shares.get(one.key, 0.0)
        least = usual + 3 * math.sqrt(usual) + audit.n_rows * fatal.get(one.key, math.inf)
        if count >= max(_CLASS_ROWS, least):
            raise ValueError(
                f"{_WORDING[one.key[0]][0]}: {one}. A stream, an update or like= cannot choose its "
                "settings again to suit them, so the model is left as it was. Correct those values "
                "if they are wrong. Otherwise call fit on all the data at once, as files or a Dask "
                "collection; or fit a sample with rows of every kind, and pass that model as like=."
            )


def warn_of(found: list[Finding], *, predicting: bool = False) -> None:
    """One warning for each kind."""
    for kind, (title, in_fit, in_prediction) in _WORDING.items():
        meaning = in_prediction if predicting else in_fit
        if meaning and (some := [str(f) for f in found if f.key[0] == kind]):
            if predicting and kind in ("outside", "wild"):
                title = "Rows lie well outside the range that the model was made for"
            warn(f"{title}: {listed(some, '; ')}. {meaning}")


@dataclass(frozen=True)
class StreamAudit:
    """The audit of a stream so far. A finding is reported again each time its count has doubled."""

    total: Audit = field(default_factory=Audit)
    reported: dict[Key, int] = field(default_factory=dict)
    quiet: bool = False  # the total is reported at the end

    def after(self, batch: Audit | None, baseline: Baseline | None) -> "StreamAudit":
        """Add a batch's audit, and report what it shows, alone or with the earlier ones."""
        if batch is None:
            return self
        total = self.total + Audit(batch.n_rows, batch.tallies)  # a model keeps no batch's targets
        found = {f.key: f for audit in (batch, total) for f in findings(audit, baseline)}
        counts = {key: total.tallies[key].count for key in found}
        due = {key: n for key, n in counts.items() if n >= 2 * self.reported.get(key, 0)}
        if not self.quiet:
            warn_of([found[key] for key in due])
        return StreamAudit(total, self.reported | due, self.quiet)


def refuse_lost_numbers(encoding: Encoding, pilot: Table) -> None:
    """Measurements with a unit, or with many words among them, would pass for an identifier."""
    declared = {name.strip().casefold() for name in encoding.options.get("text", ())}
    used = {rule.name: len(rule.categories) for rule in encoding.rules or ()}
    for name, column in pilot.columns.items():
        lost = name not in used or used[name] >= MOST_CATEGORIES
        if not (lost and isinstance(column, Text)) or name.strip().casefold() in declared:
            continue
        cells = [cell for cell in column.present()[:CELLS_TRIED] if isinstance(cell, str)]
        found = [match for cell in cells if (match := _WITH_UNIT.fullmatch(cell))]
        fractions = sum(isinstance(to_number(match[2], "."), float) for match in found)
        fractions += sum(isinstance(to_number(match[2], ","), float) for match in found)
        spaced = sum(f" {match[3]}" in match[0] for match in found)
        if len(found) >= READABLE_SHARE * len(cells) and 2 * max(fractions, spaced) > len(cells):
            odd = (c for c in cells if to_number(c) is None and to_number(c, ".") is None)
            if example := next(odd, None):
                raise ValueError(
                    f"The column {name!r} holds numbers mixed with units or words, such as "
                    f"{example!r}, which makes it text. Remove the units, name the words in "
                    "na_values=, or leave the column out. To read it as categories, use text=."
                )


def identifier_warnings(encoding: Encoding, pilot: Table, position: np.ndarray) -> Iterator[str]:
    """Identifiers: the columns that were left out as those, and numbers that were not."""
    used = encoding.kinds or {}
    unused = [n for n, c in pilot.columns.items() if n not in used and not is_blank(c)]
    if unused := [name for name in unused if not is_row_key(name, pilot)]:
        yield (
            f"Left out as identifiers, as their {MOST_CATEGORIES} commonest values cover few rows: "
            f"{listed([*map(repr, unused)], ', ')}. The model ignores them. If they matter, group "
            "their values, or give them as numbers under a name that is not like 'id'; if not, "
            "leave them out of the input."
        )
    order = np.argsort(position, kind="stable")
    numbers = {name: pilot.columns[name] for name, kind in used.items() if kind == "numbers"}
    suspects = [
        repr(name) for name, column in numbers.items() if len(used) > 1 and is_serial(column[order])
    ]
    if suspects:
        yield (
            f"Used as numbers, though they look like identifiers: {listed(suspects, ', ')}. The "
            "model may learn from their order. Leave them out of the input, unless that is meant."
        )


def _matters(key: Key, tally: Tally, n_rows: int, baseline: Baseline) -> bool:
    kind, count, usual = key[0], tally.count, baseline.shares.get(key, 0.0)
    share = count / n_rows
    if kind in ("words", "unused", "wild"):
        return True
    if kind == "gaps":
        enough = count >= _FEWEST_ROWS or not usual
        return enough and (share > usual + _MORE_GAPS or (share == 1 and usual**count < 1e-6))
    if count >= _FEWEST_ROWS and share >= _LARGE_SHARE and kind != "outside":
        return True
    if kind == "classes" and count >= _CLASS_ROWS:
        return True
    if tally.stretches.max() > _RUN_ROWS + _RUN_FACTOR * np.median(tally.stretches):
        return kind == "outside" or share > 2 * usual
    expected = n_rows * (2 * usual + _EXPECTED_IN_PILOT / baseline.n_rows)
    enough = count >= _FEWEST_ROWS or share >= _LARGE_SHARE
    return enough and count > expected + 3 * math.sqrt(expected)


def listed(items: list[str], separator: str) -> str:
    more = len(items) - _COLUMNS_NAMED
    return separator.join(items[:_COLUMNS_NAMED]) + (f"{separator}and {more:,} more" * (more > 0))
