"""How a column of CSV text is written, and its numbers as people write them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamrff.inputs.dates import ISO, forms_of, iso_dates, parse_dates

TEXT_GAPS = (
    *("", "NA", "N/A", "n/a", "na", "#N/A", "<NA>"),
    *("null", "NULL", "Null", "NaN", "nan", "\\N"),
)
# In a column of text, these could be categories.
NUMBER_GAPS = (
    *TEXT_GAPS,
    *("None", "NaT", "-", "--", "\u2013", "\u2014", "?", "."),
    *("#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NA", "#N/A N/A"),
    *("NAN", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
)
# A column with this share of numbers or dates is of that kind, and its other cells are unreadable.
READABLE_SHARE = 0.8
# A column that starts with a date needs only this share of them.
_MIXED_DATES_SHARE = 0.3
# The form of a column's dates is looked for in this many of its values.
_DATES_TRIED = 12

_SPACERS = " '\u2019\u00a0\u202f"
_CURRENCY = r"[$\x{20ac}\x{a3}\x{a5}\x{20b9}]"
_CLOCK = r"^(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?$"
OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group}{_SPACERS}]\d{{2,3}})*[{group}{_SPACERS}]\d{{3}}"
    return (
        rf"^-?((({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    )


_NUMBER = {mark: _pattern(mark, other) for mark, other in OTHER_MARK.items()}


@dataclass(frozen=True)
class Notation:
    """What some cells show of how their column is written."""

    kind: str | None  # "numbers", "dates", "text", or None while it has shown no value
    decimal: str | None = None  # None if its values do not tell
    doubtful: str | None = None  # a value, like 1,234, that the two decimal marks read differently
    plain: bool = False  # pyarrow can read it directly
    whole: bool = False  # no number has a fraction or an exponent
    clock: bool = False  # times of day or durations, like 12:30
    forms: tuple[str, ...] = ()  # of dates: all those that fit best
    words: bool = False  # some cells are not of its kind

    @property
    def settled(self) -> bool:
        """Whether more cells could not change how these are read."""
        undecided = self.kind == "numbers" and not (self.decimal or self.clock)
        return self.kind is not None and not undecided and len(self.forms) < 2


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"\W{0,4}[\d.,' ]*\d[\d.,' ]*([eE][-+]?\d+)?\W{0,5}", cell.strip()))


def without_gaps(strings: Any, gaps: tuple[str, ...]) -> Any:
    strings = pc.utf8_trim_whitespace(strings)
    return pc.if_else(pc.is_in(strings, pa.array(gaps)), pa.scalar(None, pa.string()), strings)


def infer_style(values: Any, date_format: str | None = None, kind: str | None = None) -> Notation:
    """``values`` are strings, null for a gap. With a ``kind``, however few of them are of it."""
    values = values.drop_null()
    if not len(values):
        return Notation(None)
    numbers, number_share = _number_style(values)
    if kind == "numbers" or (number_share == 1 and kind is None):
        return numbers
    dates, date_share = _date_style(values, date_format)
    if kind == "dates" or date_share >= READABLE_SHARE:
        return dates
    if number_share >= READABLE_SHARE:
        return numbers
    # Dates in several forms would make categories by the thousand, so they are reported instead.
    mixed = date_share >= _MIXED_DATES_SHARE and forms_of(values[0].as_py(), date_format)
    return dates if mixed else Notation("text")


def bare_numbers(values: Any, decimal: str) -> tuple[Any, Any]:
    """Numbers as Python writes them, null for other values, and what to divide them by."""
    bare, divisor = _bare(values)
    fits = pc.match_substring_regex(bare, _NUMBER[decimal])
    bare = pc.if_else(fits, bare, pa.scalar(None, pa.string()))
    bare = pc.replace_substring_regex(bare, f"[{_SPACERS}{OTHER_MARK[decimal]}]", "")
    return pc.replace_substring(bare, ",", "."), divisor


def read_clock(values: Any) -> np.ndarray:
    """Seconds, and NaN for other values."""
    parts = pc.extract_regex(values, _CLOCK).flatten()
    hours, minutes, seconds = (
        pc.utf8_lpad(part, 1, "0").cast(pa.float64()).to_numpy(zero_copy_only=False)
        for part in parts
    )
    return (hours * 60 + minutes) * 60 + seconds


def _number_style(values: Any) -> tuple[Notation, float]:
    """And the share of the values that are numbers."""
    if pc.ascii_is_decimal(values).true_count == len(values):  # common, and far quicker to tell
        return Notation("numbers", plain=True, whole=True), 1.0
    bare, divisor = _bare(values)
    fits = {mark: pc.match_substring_regex(bare, pattern) for mark, pattern in _NUMBER.items()}
    counts = {mark: fit.true_count for mark, fit in fits.items()}
    numeric = pc.or_(*fits.values())
    if numeric.true_count < len(values):
        clocks = pc.match_substring_regex(values, _CLOCK).true_count
        if clocks > numeric.true_count:
            return Notation("numbers", clock=True, words=clocks < len(values)), clocks / len(values)
    either = pc.and_(pc.and_(*fits.values()), pc.match_substring_regex(bare, "[.,]"))
    numbers, mixed = bare.filter(numeric), max(counts.values()) < numeric.true_count
    style = Notation(
        "numbers",
        decimal=max(counts, key=counts.__getitem__)
        if mixed or counts["."] != counts[","]
        else None,
        doubtful=values.filter(either)[0].as_py() if either.true_count else None,
        plain=numbers.equals(values.filter(numeric))
        and not any_match(numbers, rf"[{_SPACERS}]|[.,].*[.,]"),
        whole=not any_match(numbers, r"[^-\d]") and bool(np.all(divisor == 1)),
        words=numeric.true_count < len(values),
    )
    return style, numeric.true_count / len(values)


def _date_style(values: Any, given: str | None) -> tuple[Notation, float]:
    """And the share of the values that are dates."""
    if iso_dates(values) is not None:
        plain = not any_match(values, r"[T ].*[-+Z]|\.\d{7}")  # no zones, and no nanoseconds
        return Notation("dates", plain=plain, forms=(ISO,)), 1.0
    places = np.unique(np.linspace(0, len(values) - 1, _DATES_TRIED).astype(int))
    tried = dict.fromkeys(values.take(places).to_pylist())
    forms = dict.fromkeys(form for value in tried for form in forms_of(value, given))
    if not forms:
        return Notation("dates", forms=(given or ISO,), words=True), 0.0
    encoded = values.dictionary_encode()
    weight = np.bincount(encoded.indices.to_numpy())
    counts = {form: weight @ ~np.isnat(parse_dates(encoded.dictionary, form)) for form in forms}
    most = int(max(counts.values()))
    best = tuple(form for form in forms if counts[form] == most)
    return Notation("dates", forms=best, words=most < len(values)), most / len(values)


def _bare(values: Any) -> tuple[Any, Any]:
    """Numbers without their decoration, and what to divide them by: 100 for a percentage."""
    if not any_match(values, r"[^-0-9.,eE]|.-$"):
        return values, 1.0
    lower = pc.utf8_lower(values)
    for word, digit in (("true", "1"), ("false", "0")):
        values = pc.if_else(pc.equal(lower, word), digit, values)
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


def any_match(values: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())
