"""A column in the form that a model met it in, where formats store the same values differently.

Parquet gives back integer categories as plain integers, a folder's name holds True as "true", and
CSV holds everything as text.
"""

import contextlib
import datetime
import functools
import re
from typing import Any

import numpy as np

from streamrff.core.table import Column, Text, blank, is_blank, kind_of

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?", re.ASCII)
_TRUTH = {"true": 1, "false": 0}


def conform(column: Column, kind: str, categories: tuple[str | None, ...] = ()) -> Column:
    """The column as ``kind``, or unchanged if its values cannot be that."""
    if kind == "text" and isinstance(column, Text):
        return _respelled(column.compact(), categories)
    if kind_of(column) == kind:
        return column
    if is_blank(column):
        return blank(kind, len(column))
    if isinstance(column, Text):
        return _from_text(column.compact(), kind)
    if kind == "text" and kind_of(column) in map(_kind, _spellings(categories)[1]):
        return _respelled(as_text(column), categories)
    return column


def as_text(column: np.ndarray) -> Text:
    """Numbers or dates as categories. Their values keep their type."""
    known = np.not_equal(column, np.array(None)) if column.dtype == object else np.isfinite(column)
    distinct, inverse = np.unique(column[known], return_inverse=True)
    codes = np.full(len(column), -1, np.int32)
    codes[known] = inverse
    distinct = distinct.astype("datetime64[us]") if distinct.dtype.kind == "M" else distinct
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    return Text(codes, np.array(values, object))


def _respelled(column: Text, categories: tuple[str | None, ...]) -> Text:
    by_text, by_meaning, dated = _spellings(categories)

    def category(value: Any) -> Any:
        # Two texts differ even if their numbers agree, as the versions 1.1 and 1.10 do.
        if isinstance(value, str) and not (dated and _DATE.fullmatch(value)):
            return by_text.get(value) or by_text.get(value.strip(), value)
        return by_text.get(str(value)) or by_meaning.get(_meaning(value), value)

    return Text(column.codes, np.fromiter(map(category, column.values), object, len(column.values)))


@functools.lru_cache(maxsize=1024)
def _spellings(categories: tuple[str | None, ...]) -> tuple[dict[str, str], dict[Any, str], bool]:
    """Each category by the ways to write it and by what it means, and whether any is a date."""
    named = [category for category in reversed(categories) if category is not None]
    by_text: dict[str, str] = {}
    for category in named:
        # CSV loses padding, writers differ in the case of True, and bytes were once shown as b''.
        bare = re.sub(r"^b'(.*)'$", r"\1", category).strip()
        cases = (bare.lower(), bare.title(), bare.upper()) if bare.lower() in _TRUTH else (bare,)
        by_text |= dict.fromkeys(cases, category)
    by_meaning = {_meaning(category): category for category in named}
    by_meaning.pop(None, None)
    dated = any(_kind(meaning) == "dates" for meaning in by_meaning)
    return by_text | {category: category for category in named}, by_meaning, dated


def _from_text(column: Text, kind: str) -> Column:
    used = np.unique(column.codes[column.codes >= 0])
    meanings = [_meaning(value) for value in column.values[used]]
    if any(_kind(meaning) != kind for meaning in meanings):
        return column
    values = np.asarray(blank(kind, len(column.values) + 1))
    values[used] = meanings
    return values[column.codes]


def _meaning(value: Any) -> Any:
    """The number or the UTC time that a value stands for, or None."""
    if isinstance(value, str):
        text = value.strip()
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() and len(text) < 300 else float(text)
        if not _DATE.fullmatch(text):
            return _TRUTH.get(text.lower())
        with contextlib.suppress(ValueError):
            value = datetime.datetime.fromisoformat(text if len(text) > 7 else f"{text}-01")
    if hasattr(value, "start_time"):  # a pandas period
        value = value.start_time
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return np.datetime64(value, "us").item()
    return value if isinstance(value, int | float | np.number | np.bool_) else None


def _kind(meaning: Any) -> str | None:
    if meaning is None:
        return None
    return "dates" if isinstance(meaning, datetime.datetime) else "numbers"
