"""The one cast from a cell to a number or a date, whatever the table was read from.

A cell is text or any Python value. Its result depends on that cell and on the ``form`` given, never
on other cells: private sketches rely on that. Readers may use quicker parsers for the cells on
which those agree with this one.
"""

import contextlib
import datetime
import decimal
import functools
import math
import numbers
import re
from typing import Any

import numpy as np

TEXT_GAPS = (
    *("", "NA", "N/A", "n/a", "na", "#N/A", "<NA>"),
    *("null", "NULL", "Null", "NaN", "nan", "\\N"),
)
DASHES = ("-", "--", "\u2013", "\u2014")
# These are gaps in a table, but nobody meant them, so a prediction reports them as it does words.
SPREADSHEET_ERRORS = frozenset(("#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"))
# Among numbers and dates. In a column of text, these could be categories.
GAPS = frozenset(
    (
        *(*TEXT_GAPS, *DASHES, "None", "NaT", "?", "."),
        *(*SPREADSHEET_ERRORS, "#NA", "#N/A N/A"),
        *("NAN", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
    )
)
# A column with this share of numbers or dates is of that kind, and its other cells are unreadable.
READABLE_SHARE = 0.8

# The forms of numbers are their decimal mark, or this one for times of day and durations.
CLOCK = ":"
# The forms of dates are those of strptime. Any of them may be followed by a time.
ISO = "%Y-%m-%d"
DATE_FORMS = (
    *(
        f"{first}{mark}{second}{mark}{year}"
        for year in ("%Y", "%y")
        for mark in "/-"
        for first, second in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"))
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", ISO),
    *(form.replace("M", m) for m in ("%b", "%B") for form in ("%d M %Y", "M %d, %Y", "M %d %Y")),
)

Number = bool | int | float

_WHOLE = re.compile(r"[-+]?\d{1,300}", re.ASCII)
_PLAIN = re.compile(
    r"[-+]?((\d++\.?\d*+|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
)
_TRUTH = {"true": True, "false": False}
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)
# Full-width digits and signs, the typographic minus, and what else divides thousands.
_TYPESET = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: "-"}
_TYPESET |= dict.fromkeys(map(ord, "'\u2019\u00a0\u202f\u2009"), " ")
_DECORATION = re.compile(r' ?[$\u20ac\u00a3\u00a5\u20b9\uffe5] ?| ?%$|^="|"$')
_NEGATIVE = re.compile(r"\((.*)\)|([\d., ]+)-")
_GROUPED = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} ]\d{{2,3}})*[{group} ]\d{{3}}|\d+)([{mark}]\d*)?"
        rf"|[{mark}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d(:?\d\d)?)?)?", re.ASCII
)
_TIME = re.compile(
    r"(?:T|,? )(\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)?(?: ?([AaPp])[Mm])?"
    r"(?: ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$",
    re.ASCII,
)
_DAY_LIKE = re.compile(r"(\d{1,4}|[^\W\d]{3,9})[-/. ].{0,12}\d\d")
_LONGEST_DATE = 64


def is_gap(cell: Any) -> bool:
    """Among numbers or dates."""
    if isinstance(cell, str):
        return cell.strip() in GAPS
    return cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell))


def kind_of_cell(cell: Any) -> str:
    """What a cell is by its type. The only text that is anything else is an ISO 8601 date."""
    if isinstance(cell, str):
        return "dates" if _ISO.fullmatch(cell) and to_date(cell) else "text"
    if to_number(cell) is not None:
        return "numbers"
    return "text" if to_date(cell) is None else "dates"


def to_number(cell: Any, form: str | None = None) -> Number | None:
    """None if the cell is no number. Booleans and integers stay so, and durations are seconds.

    With no ``form``, text is read as Python writes it, or else in the only way that it can be.
    """
    if not isinstance(cell, str):
        return _typed_number(cell)
    text = cell.strip()
    if form != CLOCK:
        if _WHOLE.fullmatch(text):
            return int(text)
        if _PLAIN.fullmatch(text) and not (form == "," and "." in text):
            return float(text)
        if (truth := _TRUTH.get(text.lower())) is not None:
            return truth
    if form in (None, CLOCK) and (parts := _CLOCK.fullmatch(text)):
        return (int(parts[1]) * 60 + int(parts[2])) * 60 + float(parts[3] or 0)
    if form is not None:
        return None if form == CLOCK else _decorated_number(text, form)
    readings = {_decorated_number(text, mark) for mark in ".,"} - {None}
    return readings.pop() if len(readings) == 1 else None


def to_date(cell: Any, form: str | None = None) -> datetime.datetime | None:
    """None if the cell is no date. It keeps its zone, and a period gives its start.

    ISO 8601 is read under any ``form``. With none, other text is read if that can be in only one
    way.
    """
    if not isinstance(cell, str):
        return _typed_date(cell)
    text = cell.strip()
    if form not in (None, ISO) and (found := _date_in(text, form)):
        return found
    if _ISO.fullmatch(text):
        try:
            return datetime.datetime.fromisoformat(text)
        except ValueError:
            return None
    if form is not None:
        return _date_in(text, ISO)
    readings = {_date_in(text, one) for one in date_forms(text, (*DATE_FORMS, "%Y-%m"))}
    return readings.pop() if len(readings) == 1 else None


def date_forms(text: str, among: tuple[str, ...] = DATE_FORMS) -> list[str]:
    """The forms that some text is a date in."""
    if len(text) > _LONGEST_DATE or not _DAY_LIKE.match(text):
        return []
    return [form for form in among if form[2] in text and _date_in(text, form)]


def _typed_number(cell: Any) -> Number | None:
    if type(cell) is float:
        return cell
    if isinstance(cell, np.timedelta64):
        return float(cell.astype("timedelta64[us]") / np.timedelta64(1, "s"))
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell) if abs(int(cell)) < 2**1023 else None
    if isinstance(cell, numbers.Real | decimal.Decimal):
        with contextlib.suppress(OverflowError, ValueError):
            whole = isinstance(cell, decimal.Decimal) and abs(float(cell)) < 1e300
            return int(cell) if whole and cell == int(cell) else float(cell)  # type: ignore[arg-type]
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.time):
        return (cell.hour * 60 + cell.minute) * 60 + cell.second + cell.microsecond / 1e6
    return to_number(cell.decode(errors="replace")) if isinstance(cell, bytes) else None


def _decorated_number(text: str, mark: str) -> Number | None:
    """As people write them: $1,234.50, (12) and 12- for -12, and 12% for 0.12."""
    text = text if text.isascii() and "'" not in text else text.translate(_TYPESET).strip()
    bare = _DECORATION.sub("", text) if text[-1:] != '"' or text[:1] == "=" else text
    if negative := _NEGATIVE.fullmatch(bare):
        bare = f"-{negative[1] or negative[2]}"
    if bare.lstrip("- ") == "000" or not _GROUPED[mark].fullmatch(bare):  # '000 is a unit
        return None
    bare = bare.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
    number = int(bare) if _WHOLE.fullmatch(bare) else float(bare)
    return number / 100 if text.endswith("%") else number


def _typed_date(cell: Any) -> datetime.datetime | None:
    cell = getattr(cell, "start_time", cell)  # of a pandas period
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if not isinstance(cell, datetime.date) or cell != cell:
        return None
    time = cell.timetz() if isinstance(cell, datetime.datetime) else datetime.time()
    return datetime.datetime.combine(datetime.date(cell.year, cell.month, cell.day), time)


def _date_in(text: str, form: str) -> datetime.datetime | None:
    if "%H" in form or "%I" in form or not (time := _TIME.search(text[:_LONGEST_DATE])):
        return _strptime(text, form)
    if (day := _strptime(text[: time.start()], form)) is None:
        return None
    hour, minute, second, fraction, half, zone = time.groups("")
    hours = int(hour) % 12 + 12 * (half in "Pp") if half and int(hour) <= 12 else int(hour)
    zone = "Z" if zone.isalpha() else zone
    written = f"{hours:02}:{minute}:{second or '00'}{fraction}{zone}"
    try:
        return datetime.datetime.combine(day, datetime.time.fromisoformat(written))
    except ValueError:
        return None


@functools.lru_cache(maxsize=2**14)  # days repeat, and strptime is slow
def _strptime(text: str, form: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, form)
    except (ValueError, re.error):
        return None
