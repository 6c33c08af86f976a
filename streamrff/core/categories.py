"""Which category a cell is: one value in several spellings, and rare ones known by a hash."""

import datetime
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamrff.core.cast import ISO, to_date, to_number
from streamrff.core.table import Text

# A category with fewer rows than this may point to a person, so no file holds its text.
FEWEST_ROWS = 20
# Another case is a misspelling if it is that rare, and this many times rarer than the usual one.
_MISSPELLING_RATIO = 10
_MOST_REMEMBERED = 2**17
_NUMERAL = re.compile(r"[-+]?(\d++\.?\d*+|\.\d+)(e[-+]?\d+)?|true|false", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?", re.ASCII)


class Spellings:
    """Finds the category that a cell stands for.

    An exact match comes first. Otherwise case, spacing, Unicode's forms and the way to write a
    number, a boolean or a date are ignored, where that leaves only one category.

    ``hashes`` has the categories that are hashes of their text, each with the hash of its key.
    """

    def __init__(
        self, categories: Iterable[str | None], hashes: Mapping[str, str] = {}, salt: int = 0
    ) -> None:
        self._slots = {name: i for i, name in enumerate(categories) if name is not None}
        self._hashes, self._salt = hashes, salt
        self._by_key: dict[str, int] | None = None
        self._found: dict[str, int] = {}

    def slots(self, column: Text) -> np.ndarray:
        """Each row's index among the categories; -1 for a gap, or a value that is none of them."""
        column = column.compact()
        return np.array([*map(self.slot, column.values.tolist()), -1])[column.codes]

    def slot(self, cell: Any) -> int:
        if (slot := self._slots.get(text := str(cell))) is not None:
            return slot
        if not isinstance(cell, str):
            return self._respelled(text, cell)
        if (slot := self._found.get(text)) is None:
            slot = self._respelled(text, cell)
            if len(self._found) < _MOST_REMEMBERED:
                self._found[text] = slot
        return slot

    def _respelled(self, text: str, cell: Any) -> int:
        tidy = _tidy(text)
        usual = tidy.title() if tidy.lower() in ("true", "false") else tidy
        for spelling in dict.fromkeys((text, tidy, usual)):
            slot = self._slots.get(spelling)
            if slot is None and self._hashes:
                slot = self._slots.get(salted_hash(spelling, self._salt))
            if slot is not None:
                return slot
        if _is_exact(cell):
            return -1
        return self._keys().get(self._stored(key_of(cell)), -1)

    def _keys(self) -> dict[str, int]:
        if self._by_key is None:
            keys: dict[str, int] = {}
            for name, slot in self._slots.items():
                key = self._hashes.get(name) or self._stored(key_of(name))
                keys[key] = -1 if key in keys else slot
            self._by_key = keys
        return self._by_key

    def _stored(self, key: str) -> str:
        return salted_hash(key, self._salt) if self._hashes else key


def key_of(cell: Any) -> str:
    """Equal for all the spellings of a value. Models store its hash, so it must never change."""
    if isinstance(cell, str):
        text = _tidy(cell[2:-1] if cell[:2] + cell[-1:] == "b''" else cell)  # as bytes once were
        number = to_number(text) if _NUMERAL.fullmatch(text.lower()) else None
        date = to_date(text if len(text) > 7 else f"{text}-01", ISO) if _DATE.match(text) else None
    else:
        text, number, date = str(cell), to_number(cell), to_date(cell)
        number = None if isinstance(cell, datetime.time | datetime.timedelta) else number
    if number is not None:
        return str(int(number)) if float(number).is_integer() else repr(number)
    if date is not None:
        since = date.replace(tzinfo=None) - datetime.datetime(1970, 1, 1)
        return f"@{(since - (date.utcoffset() or datetime.timedelta())).total_seconds()}"
    return text.casefold()


def count_spellings(column: Text, weight: np.ndarray | None = None) -> tuple[Any, Any]:
    """The rows and the weight of each text, as Counters."""
    column = column.compact()
    codes, size = column.codes.astype(np.intp) + 1, len(column.values) + 1
    counts: Any = Counter()
    weights: Any = Counter()
    sums = (np.bincount(codes, w, size)[1:].tolist() for w in (None, weight))
    for value, count, share in zip(column.values.tolist(), *sums, strict=True):
        if count:
            counts[str(value)] += count
            weights[str(value)] += share
    return counts, weights


def merge_misspellings(counts: Any, weights: Any) -> None:
    """Count with the usual spelling those that differ in spacing, or rarely in any other way."""
    usual: dict[str, str] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        leader = usual.setdefault(key_of(text), text)
        rare = counts[text] < FEWEST_ROWS and counts[text] * _MISSPELLING_RATIO <= counts[leader]
        if leader != text and (_tidy(leader) == _tidy(text) or (rare and not _is_exact(text))):
            counts[leader] += counts.pop(text)
            weights[leader] += weights.pop(text)


def salt_of(categories: Iterable[str | None]) -> int:
    """It differs between models, so that hashes cannot be looked up or matched across them."""
    digest = hashlib.sha256(repr(tuple(categories)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1 | 1


def salted_hash(text: str, salt: int) -> str:
    """Two 32-bit MurmurHash3 of the text's UTF-8, seeded with the two halves of the salt."""
    from sklearn.utils import murmurhash3_32

    data = text.encode(errors="surrogatepass")
    high, low = (murmurhash3_32(data, seed, positive=True) for seed in divmod(salt, 2**32))
    return f"#{high:08x}{low:08x}"


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _is_exact(cell: Any) -> bool:
    """Two texts differ even if their fractions agree, as the versions 1.1 and 1.10 do."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\s*\d++\.0*+\d++\s*", cell))
