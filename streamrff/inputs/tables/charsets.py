"""Which of the documented encodings a text file is in."""

import itertools
import math
import re

import charset_normalizer

from streamrff.inputs.source import ContentError

_WORDS_EXAMINED = 1000


def narrow_encoding(data: bytes) -> str | None:
    """UTF-8 or Windows-1252, from the words that are not ASCII. None if neither fits."""
    words = (word for word in data.split() if not word.isascii())
    sample = b"\n".join(itertools.islice(words, _WORDS_EXAMINED))
    # Other text is hardly ever valid UTF-8, however much more like prose it may read.
    return max(_fitting(sample, ["utf_8", "cp1252"]), key="utf_8".__eq__, default=None)


def wide_encoding(start: bytes, path: str, given: str | None) -> str | None:
    """One in which a line break is more than a byte, such as UTF-16, or None."""
    if given:
        return given if b"\0" in "\n".encode(given) else None
    if b"\0" not in start:
        return None
    for encoding in _fitting(start, ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]):
        if re.search("[\r\n,;\t]", start.decode(encoding, "replace")):
            return encoding
    raise ContentError(
        f"{path} is not text: it has NUL bytes. Give Zarr, NetCDF, HDF5, .npy, Parquet or CSV."
    )


def _fitting(data: bytes, among: list[str]) -> list[str]:
    """The likeliest first. A table is no prose, so none is refused for looking odd."""
    found = charset_normalizer.from_bytes(
        data, cp_isolation=among, threshold=math.inf, preemptive_behaviour=False
    )
    return [name for match in found for name in match.could_be_from_charset]
