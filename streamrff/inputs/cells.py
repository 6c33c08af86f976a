"""Numbers and dates as people write them, read from a column of CSV text."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.inputs.arrow import iso_dates
from streamrff.inputs.source import ContentError

TEXT_GAPS = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "#N/A",
    "<NA>",
    "null",
    "NULL",
    "Null",
    "NaN",
    "nan",
    "\\N",
)
# In a column of text, these could be categories.
NUMBER_GAPS = (
    *TEXT_GAPS,
    "None",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
    "#DIV/0!",
    "#VALUE!",
    "#NUM!",
)
# A column with this share of numbers is numeric, and its other values are mistakes.
_NUMERIC_SHARE = 0.8

_SPACERS = " '\u2019\u00a0\u202f"
_CURRENCY = r"[$\x{20ac}\x{a3}\x{a5}\x{20b9}]"
_DAYS = [
    f"{first}{mark}{second}{mark}{year}"
    for year in ("%Y", "%y")
    for mark in "/-"
    for first, second in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"))
]
_DAYS += ["%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d"]
_DAYS += [form.replace("M", m) for m in ("%b", "%B") for form in ("%d M %Y", "M %d, %Y", "M %d %Y")]
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_CLOCK = r"^(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?$"


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}{_SPACERS}]\d{{2,3}})*[{group}{_SPACERS}]\d{{3}}"
    return (
        rf"^-?((({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Style:
    """How one column is written."""

    kind: str | None  # "numbers", "dates", "text", or None while it has shown no value
    decimal: str | None = None  # None if its values do not tell
    doubtful: str | None = None  # a value, like 1,234, that the two decimal marks read differently
    plain: bool = False  # pyarrow can read it directly
    date_format: str | None = None  # None for ISO 8601


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"\W{0,4}[\d.,' ]*\d[\d.,' ]*([eE][-+]?\d+)?\W{0,5}", cell.strip()))


def without_gaps(strings: Any, gaps: tuple[str, ...]) -> Any:
    strings = pc.utf8_trim_whitespace(strings)
    return pc.if_else(pc.is_in(strings, pa.array(gaps)), pa.scalar(None, pa.string()), strings)


def infer_style(strings: Any, where: str, date_format: str | None = None) -> Style:
    """``where`` names the column and the file, for errors."""
    values = without_gaps(strings, NUMBER_GAPS).drop_null()
    if not len(values):
        return Style(None)
    bare, _ = _bare(values)
    fits = {mark: pc.match_substring_regex(bare, _NUMBER[mark]) for mark in _NUMBER}
    marks = [mark for mark in fits if pc.all(fits[mark]).as_py()]
    if marks:
        plain = bare.equals(values) and not _any(bare, rf"[{_SPACERS}]|[.,].*[.,]")
        marked = values.filter(pc.match_substring_regex(bare, "[.,]"))
        doubtful = marked[0].as_py() if len(marks) == 2 and len(marked) else None
        return Style("numbers", marks[0] if len(marks) == 1 else None, doubtful, plain)
    if iso_dates(values) is not None:
        return Style("dates")
    if (found := _date_format(values, where, date_format)) is not None:
        return Style("dates", date_format=found)
    numeric = pc.or_(*fits.values())
    if pc.mean(numeric.cast(pa.int8())).as_py() >= _NUMERIC_SHARE:
        best = max(fits, key=lambda mark: pc.sum(fits[mark]).as_py())
        raise _not_a_number(where, values.filter(pc.invert(fits[best]))[0].as_py())
    return Style("text")


def decimal_of(style: Style, file_decimal: str | None, delimiter: str, where: str) -> str | None:
    """A column's own evidence comes first, then the rest of the file's."""
    if style.decimal or file_decimal or style.doubtful is None:
        return style.decimal or file_decimal
    if "." in style.doubtful and delimiter != ";":
        return "."
    raise ContentError(
        f"{where} has numbers like {style.doubtful}, which could have a decimal mark or a "
        "thousands separator. Name the decimal mark, with decimal='.' or decimal=','."
    )


def read_numbers(strings: Any, decimal: str, where: str) -> np.ndarray:
    values = without_gaps(strings, NUMBER_GAPS)
    bare, factor = _bare(values)
    wrong = pc.invert(pc.match_substring_regex(bare, _NUMBER[decimal]))
    if pc.any(wrong).as_py():
        raise _not_a_number(where, values.filter(wrong)[0].as_py())
    bare = pc.replace_substring_regex(bare, f"[{_SPACERS}{',' if decimal == '.' else '.'}]", "")
    numbers = pc.replace_substring(bare, ",", ".").cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False) / factor


def read_dates(strings: Any, date_format: str | None, where: str) -> np.ndarray:
    values = without_gaps(strings, NUMBER_GAPS)
    dates = iso_dates(values)
    if dates is None:
        dates = _parse_dates(values, date_format or "%Y-%m-%d")
    wrong = np.isnat(dates) & values.is_valid().to_numpy(zero_copy_only=False)
    if wrong.any():
        raise ContentError(
            f"{where} holds dates, but {values[int(np.argmax(wrong))].as_py()!r} is not one of the "
            "same form. Correct it, or give date_format=."
        )
    return dates


def _bare(values: Any) -> tuple[Any, Any]:
    """Numbers without their decoration, and what to divide them by: 100 for a percentage."""
    if not _any(values, r"[^-0-9.,eE]|.-$"):
        return values, 1.0
    lower = pc.utf8_lower(values)
    for word, digit in (("true", "1"), ("false", "0")):
        values = pc.if_else(pc.equal(lower, word), digit, values)
    if pc.all(pc.match_substring_regex(values, _CLOCK)).as_py():
        parts = pc.extract_regex(values, _CLOCK).flatten()
        hours, minutes, seconds = (pc.utf8_lpad(p, 1, "0").cast(pa.float64()) for p in parts)
        total = pc.add(pc.multiply(pc.add(pc.multiply(hours, 60), minutes), 60), seconds)
        return total.cast(pa.string()), 1.0
    percent = pc.ends_with(values, "%").fill_null(False).to_numpy(zero_copy_only=False)
    for pattern, replacement in (
        (r"\x{2212}", "-"),
        (rf"[{_SPACERS}]?({_CURRENCY}|%$)[{_SPACERS}]?", ""),
        (r'^="(.*)"$', r"\1"),
        (r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"),
        (r"^['+]", ""),
    ):
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values, np.where(percent, 100.0, 1.0)


def _date_format(values: Any, where: str, given: str | None) -> str | None:
    first = values[0].as_py()
    likely = [form for form in ([given] if given else _DAYS) if _is_date(first, form)]
    readings = {form: _parse_dates(values, form) for form in likely}
    readings = {form: dates for form, dates in readings.items() if not np.isnat(dates).any()}
    if not readings:
        if likely:
            read_dates(values, likely[0], where)  # raises, naming the odd value
        return None
    (form, dates), *others = readings.items()
    for other, other_dates in others:
        if (differ := dates != other_dates).any():
            raise ContentError(
                f"{where} has dates like {values[int(np.argmax(differ))].as_py()}, which could be "
                f"day first or month first. Say which, with date_format='{form}' or '{other}'."
            )
    return form


def _is_date(value: str, form: str) -> bool:
    for time in _TIMES:
        try:
            datetime.datetime.strptime(value, form + time)
        except (ValueError, re.error):
            continue
        return True
    return False


def _parse_dates(values: Any, form: str) -> np.ndarray:
    import pandas as pd

    strings = values.to_numpy(zero_copy_only=False)
    dates = np.full(len(strings), np.datetime64("NaT", "us"))
    for time in _TIMES if "%H" not in form and "%I" not in form else ("",):
        if (todo := np.isnat(dates)).any():
            parsed = pd.to_datetime(strings[todo], format=form + time, errors="coerce", utc=True)
            dates[todo] = parsed.tz_localize(None).as_unit("us").to_numpy()
    return dates


def _any(values: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def _not_a_number(where: str, value: str) -> ContentError:
    return ContentError(
        f"{where} holds numbers, but {value!r} is not one of the same form. Correct it, leave the "
        "column out, or name the column in text= to read it as categories."
    )
