"""Lines that a spreadsheet puts among its rows, and that are none: totals and averages."""

import itertools
import math
import re
import statistics
from collections.abc import Mapping, Sequence

import numpy as np

from streamrff.core.cast import to_number

Fields = list[str]
Forms = Mapping[int, str | None]  # the notation of each column of numbers
_LABEL = re.compile(
    r"(grand |sub-?|overall )?(total(s|e|es|t)?|totaal|sum|summ[ae]|somme|suma|gesamt\w*|insgesamt"
    r"|average|avg|mean|mittelwert|durchschnitt|moyenne|promedio"
    r"|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8a08\u8ba1]|\u603b\u8ba1)\b.{0,20}"
    r"|.{1,40} (sub-?)?total",
    re.IGNORECASE,
)
# These are also names, so they need a surer sign.
_STATISTIC = re.compile(
    r"(median|m(in|ax)(imum)?|count|std|stdev|std\.? dev|sd)[.:]?", re.IGNORECASE
)
# With fewer numbers above it, a row may equal their sum by chance.
_FEWEST_TERMS = 5
# Where only some rows are at hand, their sum gives the file's to within this factor.
_SPREAD = 20
_MOST_COLUMNS = 64


def stands_out(line: Fields, rows: Sequence[Fields], forms: Forms) -> bool:
    """Whether a record could be no row, to judge by a few of the others."""
    labelled = _is_labelled(line, rows) or _STATISTIC.fullmatch(line[_first(line)])
    return bool(labelled or _holes(line, rows) or _largest(line, rows, forms))


def is_totals(line: Fields, rows: Sequence[Fields], forms: Forms, share: float) -> bool:
    """Whether a record sums up ``rows``, which are this ``share`` of the file's other records.

    A label such as "Total" needs one more sign, as it could be a name. With no label, half of the
    numbers must be sums, or all be means on a line that lacks the text of a row.
    """
    labelled, numbers = _is_labelled(line, rows), _numbers(line, forms)
    is_statistic = bool(_STATISTIC.fullmatch(line[_first(line)])) and _is_new(line, rows)
    rows = [row for row in rows if not _is_label(row[_first(row)])]
    sums = means = others = 0
    for i, number in numbers.items():
        cells = [cell for row in rows if (cell := to_number(row[i], forms[i])) is not None]
        if len(cells) < 2 or not all(map(math.isfinite, cells)):
            continue
        if len(terms := [*filter(None, cells)]) >= (2 if labelled else _FEWEST_TERMS):
            largest = labelled or max(map(abs, terms)) < abs(number)
            sums += largest and _is_sum(number, terms, share)
        spread = statistics.stdev(map(float, cells))
        error = spread * (0.01 + 4 * math.sqrt(max(0, 1 - share) / len(cells)))
        means += spread > 0 and abs(number - statistics.fmean(cells)) <= error
        known = min(cells), max(cells), statistics.median(cells), len(cells), spread
        others += any(math.isclose(number, one, rel_tol=0.01) for one in known)
    holes = _holes(line, rows)
    if not (rows and numbers):
        return False
    if labelled:
        return bool(sums or 2 * means > len(numbers) or holes or _first(line) in forms)
    textless = bool(holes - {*forms})
    if is_statistic and (textless or _first(line) in forms or others == len(numbers) > 1):
        return True
    return sums >= max(1, len(numbers) / 2) or (textless and means == len(numbers) > 1)


def running_totals(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The rows in which half of the numbers are the sums of all those above them."""
    sums, numbers = np.zeros((2, len(columns[0])), np.int16)
    for column in columns[:_MOST_COLUMNS]:
        with np.errstate(all="ignore"):
            column = np.where(np.isfinite(column), column, 0)
            sums += np.abs(np.cumsum(column) - 2 * column) < 1e-3 * np.abs(column)
        numbers += column != 0
    return np.flatnonzero((sums > 0) & (2 * sums >= numbers))


def is_subtotal(line: Fields, rows: Sequence[Fields], forms: Forms) -> bool:
    """Whether a record sums all the ``rows`` above it. That alone may be chance, or doubling."""
    numbers, terms = _numbers(line, forms), []
    for i, number in numbers.items():
        cells = [cell for row in rows if (cell := to_number(row[i], forms[i]))]
        if len(cells) > 1 and all(map(math.isfinite, cells)) and _is_sum(number, cells, 1):
            terms.append(len(cells))
    if not terms or 2 * len(terms) < len(numbers):
        return False
    label, above = line[_first(line)], rows[-1][_first(line)]
    names_group = _first(line) not in forms and f" {above} " in f" {label} " != f" {above} "
    lacks_text = bool(_holes(line, rows) - {*forms}) and sum(n - 2 for n in terms) >= _FEWEST_TERMS
    return bool(_LABEL.fullmatch(label)) or names_group or lacks_text


def _holes(line: Fields, rows: Sequence[Fields]) -> set[int]:
    """Its empty fields, in the columns that all the rows fill, bar a few that are as empty."""
    empty = {i for i, cell in enumerate(line[:_MOST_COLUMNS]) if not cell}
    usual = [row for row in rows if 2 * sum(map(bool, row)) > len(row)] if empty else []
    usual = usual if 2 * len(usual) > len(rows) else list(rows)
    return {i for i in empty if usual and all(row[i] for row in usual)}


def _is_new(line: Fields, rows: Sequence[Fields]) -> bool:
    place = _first(line)
    return all(row[place] != line[place] for row in rows)


def _is_label(cell: str) -> bool:
    return bool(_LABEL.fullmatch(cell) or _STATISTIC.fullmatch(cell))


def _first(line: Fields) -> int:
    return next(i for i, cell in enumerate(line) if cell)


def _is_labelled(line: Fields, rows: Sequence[Fields]) -> bool:
    """A label that other rows have is a category, unless it is that of subtotals."""
    if not _LABEL.fullmatch(label := line[_first(line)]):
        return False
    return label.lower().startswith("sub") or _is_new(line, rows)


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
