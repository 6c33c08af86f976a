"""How a column of CSV text is written: its kind, and the forms that its cells may be in."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.cast import (
    CLOCK,
    DATE_FORMS,
    ISO,
    READABLE_SHARE,
    date_forms,
    kind_of_cell,
    to_date,
    to_number,
)
from streamrff.core.table import Text, cast_column

MARKS = (".", ",")
CASTS: dict[str, Any] = {"numbers": to_number, "dates": to_date}
# Dates in several forms would make categories by the thousand. So a column that starts with a date
# needs only this share of them, and the others are reported.
_MIXED_DATES_SHARE = 0.3
# Forms, and whether a column could be anything but text, are looked for in this many of its values.
_VALUES_TRIED = 24
_WHOLE = re.compile(r"(?:-?\d++\n)*+", re.ASCII)
_PLAIN = {
    mark: re.compile(rf"(?:-?(?:\d++[{mark}]?\d*+|[{mark}]\d++)(?:[eE][-+]?\d++)?\n)*+", re.ASCII)
    for mark in MARKS
}


@dataclass(frozen=True)
class Notation:
    kind: str | None  # "numbers", "dates", "text", or None while it has shown no value
    forms: tuple[str, ...] = ()  # for the cast: all those that read the most cells
    plain: bool = False  # pyarrow can read it directly
    whole: bool = False  # no number has a fraction or an exponent
    boolean: bool = False
    words: bool = False  # some cells are not of its kind

    @property
    def settled(self) -> bool:
        """Whether more cells could not change how these are read."""
        return self.kind is not None and len(self.forms) < 2

    @property
    def decimal(self) -> str | None:
        return self.forms[0] if self.forms in ((".",), (",",)) else None


def notation_of(
    counts: Mapping[str, int], date_format: str | None = None, kind: str | None = None
) -> Notation:
    """From the rows of each value that is no gap. With a ``kind``, however few are of it."""
    if not counts:
        return Notation(None)
    tried = list(counts)[:: 1 + len(counts) // _VALUES_TRIED]
    if kind != "dates":
        numbers, number_share = _numbers(counts, tried)
        if kind == "numbers" or number_share == 1:
            return numbers
    dates, date_share = _dates(counts, tried, date_format)
    if kind == "dates" or date_share >= READABLE_SHARE:
        return dates
    if number_share >= READABLE_SHARE:
        return numbers
    mixed = date_share >= _MIXED_DATES_SHARE and date_forms(tried[0])
    return dates if mixed else Notation("text")


def kind_of_text(cell: str) -> str:
    """What a cell may be, in any form."""
    if to_number(cell) is not None or to_number(cell, ".") is not None:
        return "numbers"
    return "dates" if date_forms(cell) else "text"


def in_doubt(values: list[str], kind: str, forms: tuple[str, ...]) -> str | None:
    """The first value that two of these forms read differently."""
    for value in values:
        if kind == "dates" and kind_of_cell(value) == "dates":
            continue
        marked = kind == "dates" or "." in value or "," in value
        if marked and len({CASTS[kind](value, form) for form in forms} - {None}) > 1:
            return value
    return None


def rival_of(form: str) -> str | None:
    """The other decimal mark, or the form with day and month changed round if people write that."""
    if form in MARKS:
        return MARKS[form == "."]
    swapped = re.sub("%[dm]", lambda match: "%m" if match[0] == "%d" else "%d", form)
    return swapped if form[:2] in ("%d", "%m") and "%d" in form and "%m" in form else None


def _numbers(counts: Mapping[str, int], tried: list[str]) -> tuple[Notation, float]:
    """And the share of the rows that are numbers."""
    lines = "\n".join(counts) + "\n"
    if lines.count("\n") == len(counts):  # plain numbers are common, and far quicker to tell
        if _WHOLE.fullmatch(lines):
            return Notation("numbers", MARKS, plain=True, whole=True), 1.0
        for mark, other in (MARKS, MARKS[::-1]):
            if _PLAIN[mark].fullmatch(lines):
                shown = any(to_number(value, other) is None for value in counts)
                return Notation("numbers", (mark,) if shown else MARKS, plain=True), 1.0
    forms = tuple(f for f in (*MARKS, CLOCK) if any(to_number(v, f) is not None for v in tried))
    if not forms:
        return Notation("numbers", MARKS, words=True), 0.0
    forms = forms if forms == (CLOCK,) else tuple(dict.fromkeys((*forms, *MARKS)))
    forms, share = _best(counts, "numbers", forms)
    whole, boolean = (
        all(type(to_number(value, forms[0])) in (of, type(None)) for value in counts)
        for of in (int, bool)
    )
    forms = tuple(sorted(forms, key=(*MARKS, CLOCK).index))
    notation = Notation("numbers", forms, whole=whole, boolean=boolean, words=share < 1)
    return notation, share if share == 1 else _share_in_any(counts, (*forms, *MARKS))


def _dates(
    counts: Mapping[str, int], tried: list[str], given: str | None
) -> tuple[Notation, float]:
    """And the share of the rows that are dates."""
    if given and any(to_date(value, given) != to_date(value, ISO) for value in tried):
        forms: tuple[str, ...] = (given,)
    else:
        among = (ISO,) if given else DATE_FORMS
        forms = tuple(dict.fromkeys(form for value in tried for form in date_forms(value, among)))
    if not forms and all(kind_of_cell(value) == "text" for value in tried):
        return Notation("dates", (given or ISO,), words=True), 0.0
    forms, share = _best(counts, "dates", forms or (ISO,))
    plain = forms == (ISO,) and not any(re.search(r"[T ].*[-+Z]|\.\d{7}", v) for v in tried)
    return Notation("dates", forms, plain=plain, words=share < 1), share


def _best(counts: Mapping[str, int], kind: str, forms: tuple[str, ...]) -> tuple[Any, float]:
    """The forms that read the most rows, and the share of those. The likeliest comes first."""
    sizes, first = np.array([*counts.values()]), _readable(counts, kind, forms[0])
    if first.all():  # then one cell can rule another form out
        others = (
            f for f in forms[1:] if all(CASTS[kind](value, f) is not None for value in counts)
        )
        return (forms[0], *others), 1.0
    rows = {form: sizes @ _readable(counts, kind, form) for form in forms[1:]}
    rows = {forms[0]: sizes @ first} | rows
    most = max(rows.values())
    return tuple(form for form in rows if rows[form] == most), float(most / sizes.sum())


def _readable(counts: Mapping[str, int], kind: str, form: str) -> np.ndarray:
    cells = Text(np.arange(len(counts)), np.array([*counts], object))
    return ~np.isnan(np.asarray(cast_column("", cells, kind, form).columns[""]))


def _share_in_any(counts: Mapping[str, int], forms: tuple[str, ...]) -> float:
    """A number with the other decimal mark is no word, and is refused when it is read."""
    others = itertools.compress(counts, ~_readable(counts, "numbers", forms[0]))
    words = (value for value in others if all(to_number(value, f) is None for f in forms))
    total = sum(counts.values())
    return (total - sum(map(counts.__getitem__, words))) / total
