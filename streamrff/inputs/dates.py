"""Dates as people write them, read from a column of text."""

import datetime
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
ISO = "%Y-%m-%d"
_ZONE = r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$"

_DAYS = [
    f"{first}{mark}{second}{mark}{year}"
    for year in ("%Y", "%y")
    for mark in "/-"
    for first, second in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"))
]
_DAYS += ["%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", ISO]
_DAYS += [form.replace("M", m) for m in ("%b", "%B") for form in ("%d M %Y", "M %d, %Y", "M %d %Y")]
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def iso_dates(strings: Any) -> np.ndarray | None:
    """UTC times, or None unless every value is an ISO 8601 date. One with no zone is UTC."""
    is_text = pa.types.is_string(strings.type) or pa.types.is_large_string(strings.type)
    first = strings.drop_null()[:1].to_pylist()
    if not (is_text and first and re.match(ISO_DATE, first[0])):
        return None
    strings = pc.replace_substring_regex(strings, r"(\.\d{6})\d+", r"\1")
    zoned, nothing = pc.match_substring_regex(strings, _ZONE), pa.scalar(None, strings.type)
    try:
        aware = pc.if_else(zoned, strings, nothing).cast(pa.timestamp("us", "UTC"))
        naive = pc.if_else(zoned, nothing, strings).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    return pc.coalesce(naive, aware.cast(pa.timestamp("us"))).to_numpy(zero_copy_only=False)


def forms_of(value: str, given: str | None = None) -> list[str]:
    """The forms that a value is a date in."""
    if re.match(ISO_DATE, value) and not (given and _is_date(value, given)):
        return [ISO]
    if not given and not re.search(r"\d.*[-/. ].*\d\d", value):
        return []
    return [form for form in ([given] if given else _DAYS) if _is_date(value, form)]


def swapped(form: str) -> str | None:
    """The same form with day and month changed round, if people write that too."""
    other = re.sub("%[dm]", lambda match: "%m" if match[0] == "%d" else "%d", form)
    return other if form[:2] in ("%d", "%m") and "%d" in form and "%m" in form else None


def parse_dates(values: Any, form: str) -> np.ndarray:
    """NaT for a value that is neither in this form, with or without a time, nor in ISO 8601."""
    if (dates := iso_dates(values)) is not None:
        return dates
    dates = np.full(len(values), np.datetime64("NaT", "us"))
    todo = values.is_valid().to_numpy(zero_copy_only=False).copy()
    iso = pc.match_substring_regex(values, ISO_DATE).fill_null(False)
    if (found := iso_dates(values.filter(iso))) is not None:
        dates[iso.to_numpy(zero_copy_only=False)] = found
    strings = values.to_numpy(zero_copy_only=False)
    for time in _TIMES if "%H" not in form and "%I" not in form else ("",):
        todo &= np.isnat(dates)
        dates[todo] = _strptime(strings[todo], form + time)
    todo &= np.isnat(dates) & iso.to_numpy(zero_copy_only=False)  # beside one like 2023-02-30
    dates[todo] = _strptime(strings[todo], "ISO8601")
    return dates


def _strptime(strings: np.ndarray, form: str) -> np.ndarray:
    import pandas as pd

    if not len(strings):
        return np.empty(0, "datetime64[us]")
    # pandas reads these two words as the present moment, whatever the form.
    strings = np.where((strings == "now") | (strings == "today"), "", strings)
    parsed = pd.to_datetime(strings, format=form, errors="coerce", utc=True)
    return parsed.tz_localize(None).as_unit("us").to_numpy()


def _is_date(value: str, form: str) -> bool:
    for time in _TIMES:
        try:
            datetime.datetime.strptime(value, form + time)
        except (ValueError, re.error):
            continue
        return True
    return False
