"""The cast's own results for the commonest ways to write numbers and times, many cells at once.

Each function says which cells it took. The others are left to the cast, cell by cell.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from streamrff.core.cast import to_date

_SIGNS = "$\u20ac\u00a3"
_TIME = re.compile(
    r"[\d/.-]{10}[T ]\d\d:\d\d(?::(?P<second>\d\d)(?:\.(?P<fraction>\d{1,6}))?)?"
    r"(?P<zone>Z|[+-]\d\d:\d\d|)",
    re.ASCII,
)
_CELLS_TRIED = 8


def bulk_numbers(cells: list[str], mark: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Up to 15 whole digits; with a decimal ``mark`` also thousands, a currency or a percentage."""
    group, usual = "." if mark == "," else ",", r"-?\d{1,15}(?:\.\d++)?"
    if mark is not None:
        whole = rf"(?:[1-9]\d{{0,2}}+(?:[{group}]\d{{3}}){{1,4}}+|(?!000)\d{{1,15}}+)"
        usual = rf"-?[{_SIGNS}]?{whole}(?:[{mark}]\d++)?(?: ?[{_SIGNS}%])?"
    if (text := "\n".join(["", *cells])).count("\n") != len(cells):
        return np.zeros(len(cells), bool), np.empty(0)
    text = re.sub(rf"\n(?!{usual}(?![^\n])).*", "\nnan", text, flags=re.ASCII)
    percent = "%" in text and np.array([cell.endswith("%") for cell in cells])
    for sign in f"{_SIGNS}% {group}":
        text = text.replace(sign, "")
    numbers = np.fromiter(map(float, text.replace(",", ".").split()), np.float64, len(cells))
    taken = ~np.isnan(numbers)
    return taken, np.where(percent, numbers / 100, numbers)[taken]


def bulk_times(cells: list[str], form: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A day of ten characters and a time, laid out as the first such is. Gives UTC and offsets."""
    taken = np.zeros(len(cells), bool)
    if (first := next(filter(None, map(_TIME.fullmatch, cells[:_CELLS_TRIED])), None)) is None:
        return taken, np.empty(0, "datetime64[us]"), np.empty(0)
    width, layout = first.end(), re.sub(r"\d", "0", first[0]).encode()
    fitting = np.flatnonzero(np.fromiter(map(len, cells), np.intp, len(cells)) == width)
    text = "".join(cells if len(fitting) == len(cells) else map(cells.__getitem__, fitting))
    data = text.encode("ascii", "replace")
    alike = np.frombuffer(data.translate(bytes.maketrans(b"123456789", b"0" * 9)), f"S{width}")
    rows = fitting[alike == layout]
    digits = np.frombuffer(data, np.uint8).reshape(-1, width)[alike == layout]

    def number(start: int, stop: int) -> np.ndarray:
        total = np.zeros(len(digits), np.int64)
        for place in range(start, stop):
            total = 10 * total + digits[:, place] - ord("0")
        return total

    def distinct(start: int, stop: int, cast: Callable[[str], Any], dtype: str) -> np.ndarray:
        _, firsts, codes = np.unique(number(start, stop), return_index=True, return_inverse=True)
        return np.array([cast(cells[row][start:stop]) for row in rows[firsts]], dtype)[codes]

    def offset(zone: str) -> float:
        if (time := to_date(f"2000-01-01T00:00{zone}")) is None:
            return np.inf
        return np.nan if (ahead := time.utcoffset()) is None else ahead.total_seconds()

    days = distinct(0, 10, lambda day: to_date(f"{day} 00:00", form), "datetime64[us]")
    offsets = distinct(*first.span("zone"), offset, "float64")
    hour, minute, second = number(11, 13), number(14, 16), number(*first.span("second"))
    fraction = number(*first.span("fraction")) * 10 ** (6 - len(first["fraction"] or ""))
    sound = ~np.isnat(days) & ~np.isinf(offsets) & (hour < 24) & (minute < 60) & (second < 60)
    seconds = (hour * 60 + minute) * 60 + second - np.nan_to_num(offsets, posinf=0).astype(np.int64)
    taken[rows[sound]] = True
    times = days + (seconds * 10**6 + fraction).astype("timedelta64[us]")
    return taken, times[sound], offsets[sound]
