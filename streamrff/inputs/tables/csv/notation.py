"""How a column of CSV text is written: its kind, and the forms that its cells may be in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.cast import CLOCK, ISO, READABLE_SHARE, date_forms, to_date, to_number
from streamrff.core.categories import count_spellings
from streamrff.core.table import Text, cast_column

MARKS = (".", ",")
CASTS: dict[str, Any] = {"numbers": to_number, "dates": to_date}
_PLAIN = r"(?:-?(?:\d++[{0}]?\d*+|[{0}]\d++)(?:[eE][-+]?\d++)?\n)*+"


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


def notation_of(column: Text, date_format: str | None, kind: str | None = None) -> Notation:
    """Numbers or dates if most cells are those in some form. A ``kind`` holds however few are."""
    if not (present := column.present()):
        return Notation(None)
    if kind != "dates" and (plain := _plain_numbers(present)):
        return plain
    counts = count_spellings(column)[0]
    cells, rows = Text(np.arange(len(counts)), np.array([*counts], object)), [*counts.values()]
    tried = [*counts][:: 1 + len(counts) // 24]
    for of in [kind] if kind else CASTS:
        possible = (*MARKS, CLOCK) if of == "numbers" else _date_forms(tried, date_format)
        forms = [f for f in possible if any(CASTS[of](cell, f) is not None for cell in tried)]
        if not (forms := forms or ([*possible[:2]] if kind else [])):
            continue
        read = ~np.isnan([np.asarray(cast_column("", cells, of, f).columns[""]) for f in forms])
        if not kind and np.dot(read.any(axis=0), rows) < READABLE_SHARE * sum(rows):
            continue
        most = max(totals := read @ rows)
        best = tuple(form for form, total in zip(forms, totals, strict=True) if total == most)
        notation = Notation(of, best, words=bool(most < sum(rows)))
        if of == "dates":
            zoned = any(re.search(r"[T ].*[-+Z]|\.\d{7}", cell) for cell in tried)
            return replace(notation, plain=best == (ISO,) and not zoned)
        whole, boolean = (
            all(type(to_number(cell, best[0])) in (one, type(None)) for cell in counts)
            for one in (int, bool)
        )
        return replace(notation, whole=whole, boolean=boolean)
    return Notation("text")


def decimal_mark(notations: Mapping[str, Notation]) -> str | None:
    """That of a file, if the columns that show one agree."""
    marks = [mark for mark in MARKS if any(one.forms == (mark,) for one in notations.values())]
    return marks[0] if len(marks) == 1 else None


def kind_of_text(cell: str) -> str:
    """What a cell may be, in any form."""
    if to_number(cell) is not None or to_number(cell, ".") is not None:
        return "numbers"
    return "dates" if date_forms(cell) else "text"


def first_ambiguous(cells: list[str], kind: str, forms: tuple[str, ...]) -> str | None:
    """The first cell that two of these forms read differently."""
    may_differ = re.compile(r"(?!\d{4}-)" if kind == "dates" else r".*[.,]").match
    differing = (c for c in cells if may_differ(c) and len(_readings(c, kind, forms)) > 1)
    return next(differing, None)


def other_form(form: str) -> str | None:
    """The other decimal mark, or the form with day and month changed round if people write that."""
    if form in MARKS:
        return MARKS[form == "."]
    swapped = re.sub("%[dm]", lambda match: "%m" if match[0] == "%d" else "%d", form)
    return swapped if form[:2] in ("%d", "%m") and "%d" in form and "%m" in form else None


def _readings(cell: str, kind: str, forms: tuple[str, ...]) -> set[Any]:
    return {CASTS[kind](cell, form) for form in forms} - {None}


def _plain_numbers(cells: list[str]) -> Notation | None:
    """They are common, and far quicker to tell."""
    if (lines := "\n".join(cells) + "\n").count("\n") != len(cells):
        return None
    if re.fullmatch(r"(?:-?\d++\n)*+", lines, re.ASCII):
        return Notation("numbers", MARKS, plain=True, whole=True)
    for mark, other in (MARKS, MARKS[::-1]):
        if re.fullmatch(_PLAIN.format(mark), lines, re.ASCII):
            shown = any(to_number(cell, other) is None for cell in cells)
            return Notation("numbers", (mark,) if shown else MARKS, plain=True)
    return None


def _date_forms(cells: list[str], given: str | None) -> tuple[str, ...]:
    if given:
        return (given,) if any(to_date(c, given) != to_date(c, ISO) for c in cells) else (ISO,)
    return tuple(dict.fromkeys(form for cell in cells for form in date_forms(cell))) or (ISO,)
