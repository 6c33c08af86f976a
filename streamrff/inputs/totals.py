"""The line of totals that a spreadsheet puts below its rows, or above them."""

import math
import re
from collections.abc import Mapping, Sequence

from streamrff.core.cast import to_number

Fields = list[str]
_LABEL = re.compile(
    r"(grand |sub-?|overall )?(total(s|e|es|t)?|totaal|sum|summ[ae]|somme|suma|gesamt\w*|insgesamt"
    r"|average|mean|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8a08\u8ba1]|\u603b\u8ba1)\b.{0,20}",
    re.IGNORECASE,
)
# With fewer numbers above it, a row may equal their sum by chance.
_FEWEST_TERMS = 5
# Where only some rows are at hand, their sum gives the file's to within this factor.
_SPREAD = 20
_MOST_COLUMNS = 64


def is_totals(
    line: Fields, rows: Sequence[Fields], forms: Mapping[int, str | None], share: float
) -> bool:
    """Whether a record sums up ``rows``, which are this ``share`` of the file's other records.

    ``forms`` has the notation of each column of numbers. A label such as "Total" needs one more
    sign, as it could be a name. With no label, half of the numbers must be sums.
    """
    place = next(i for i, cell in enumerate(line) if cell)
    label = line[place]
    labelled = bool(_LABEL.fullmatch(label)) and all(row[place] != label for row in rows)
    numbers = {
        i: number
        for i, form in list(forms.items())[:_MOST_COLUMNS]
        if (number := to_number(line[i], form))
    }
    sums = means = 0
    for i, number in numbers.items():
        cells = (to_number(row[i], forms[i]) or 0 for row in rows)
        if not labelled and any(abs(cell) >= abs(number) for cell in cells):
            continue
        terms = [term for row in rows if (term := to_number(row[i], forms[i]))]
        if len(terms) >= (2 if labelled else _FEWEST_TERMS) and all(map(math.isfinite, terms)):
            sums += _is_sum(number, terms, share)
            means += math.isclose(number, sum(terms) / len(rows), rel_tol=0.01)
    if not labelled:
        return sums >= max(1, len(numbers) / 2)
    holes = any(not cell and all(row[i] for row in rows) for i, cell in enumerate(line))
    return bool(rows and numbers) and bool(sums or means or holes or place in forms)


def _is_sum(number: float, terms: list[float], share: float) -> bool:
    total = math.fsum(terms)
    if share == 1:  # the cells may show fewer digits than were added
        return math.isclose(number, total, rel_tol=1e-3)
    one_sign = min(terms) > 0 or max(terms) < 0
    return one_sign and max(1, 1 / share / _SPREAD) <= number / total <= _SPREAD / share
