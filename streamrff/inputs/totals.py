"""The line of totals that a spreadsheet puts below its rows, or above them."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence

from streamrff.core.cast import to_number

Fields = list[str]
Forms = Mapping[int, str | None]  # the notation of each column of numbers
_LABEL = re.compile(
    r"(grand |sub-?|overall )?(total(s|e|es|t)?|totaal|sum|summ[ae]|somme|suma|gesamt\w*|insgesamt"
    r"|average|mean|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8a08\u8ba1]|\u603b\u8ba1)\b.{0,20}"
    r"|.{1,40} (sub-?)?total",
    re.IGNORECASE,
)
# With fewer numbers above it, a row may equal their sum by chance.
_FEWEST_TERMS = 5
# Where only some rows are at hand, their sum gives the file's to within this factor.
_SPREAD = 20
_MOST_COLUMNS = 64


def stands_out(line: Fields, rows: Sequence[Fields], forms: Forms) -> bool:
    """Whether a record could be totals, to judge by a few of the other rows."""
    return _is_labelled(line, rows) or bool(_largest(line, rows, forms))


def is_totals(line: Fields, rows: Sequence[Fields], forms: Forms, share: float) -> bool:
    """Whether a record sums up ``rows``, which are this ``share`` of the file's other records.

    A label such as "Total" needs one more sign, as it could be a name. With no label, half of the
    numbers must be sums.
    """
    labelled, numbers = _is_labelled(line, rows), _numbers(line, forms)
    sums = means = 0
    for i in numbers if labelled else _largest(line, rows, forms):
        terms = [term for row in rows if (term := to_number(row[i], forms[i]))]
        if len(terms) >= (2 if labelled else _FEWEST_TERMS) and all(map(math.isfinite, terms)):
            sums += _is_sum(numbers[i], terms, share)
            means += math.isclose(numbers[i], sum(terms) / len(rows), rel_tol=0.01)
    if not labelled:
        return sums >= max(1, len(numbers) / 2)
    rows = [row for row in rows if not _LABEL.fullmatch(row[_first(row)])]
    holes = any(not cell and all(row[i] for row in rows) for i, cell in enumerate(line))
    return bool(rows and numbers) and bool(sums or means or holes or _first(line) in forms)


def _first(line: Fields) -> int:
    return next(i for i, cell in enumerate(line) if cell)


def _is_labelled(line: Fields, rows: Sequence[Fields]) -> bool:
    """A label that other rows have is a category, unless it is that of subtotals."""
    if not _LABEL.fullmatch(label := line[place := _first(line)]):
        return False
    return label.lower().startswith("sub") or all(row[place] != label for row in rows)


def _numbers(line: Fields, forms: Forms) -> dict[int, float]:
    """Those that are not zero."""
    places = itertools.islice(forms, _MOST_COLUMNS)
    return {i: number for i in places if (number := to_number(line[i], forms[i]))}


def _largest(line: Fields, rows: Sequence[Fields], forms: Forms) -> list[int]:
    """The columns in which no row has so large a number."""
    return [
        i
        for i, number in _numbers(line, forms).items()
        if all(abs(to_number(row[i], forms[i]) or 0) < abs(number) for row in rows)
    ]


def _is_sum(number: float, terms: list[float], share: float) -> bool:
    total = math.fsum(terms)
    if share == 1:  # the cells may show fewer digits than were added
        return math.isclose(number, total, rel_tol=1e-3)
    one_sign = min(terms) > 0 or max(terms) < 0
    return one_sign and max(1, 1 / share / _SPREAD) <= number / total <= _SPREAD / share
