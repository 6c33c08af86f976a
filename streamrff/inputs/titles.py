"""Titles and notes among a CSV file's rows. Like a row of gaps, they leave most fields empty."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from streamrff.core.cast import is_gap
from streamrff.core.table import Text
from streamrff.inputs.notation import kind_of_text

# A title may have a second cell, as in "Printed by,Ann".
MOST_CELLS = 2
# Fewer rows than this say little about a column.
_FEWEST_ROWS = 5
# More records than this with a name and one other cell are rows.
_MOST_PAIRS = 2


def titles(columns: Sequence[Text], typed: Sequence[bool]) -> Iterator[tuple[int, str]]:
    """The place and the text of the first cell of each such record. Only empty cells are gaps.

    A record is a row if its column has that text in fuller rows, digits aside. Where the column
    has a few values or patterns and no others, a lone new text is a title. Among names it could be
    either, and is a row if it looks like them and they are codes, or other rows are as empty.
    """
    filled = np.array([column.codes >= 0 for column in columns]).T
    filled, counts = filled[some := filled.any(axis=1)], filled.sum(axis=1)[some]
    if not len(filled):
        return
    usual = 2 * filled[counts >= np.median(counts)].mean(axis=0) > 1
    holes, first = (~filled & usual).sum(axis=1), filled.argmax(axis=1)
    gappy = (holes > 0) & (2 * holes >= usual.sum())
    sparse = gappy & (counts <= MOST_CELLS)
    if np.count_nonzero(~sparse) < _FEWEST_ROWS:
        return
    doubtful: dict[int, tuple[int, str]] = {}
    for place in np.unique(first[sparse]).tolist():
        codes, values = columns[place].codes[some], columns[place].values
        rows = np.flatnonzero(sparse & (first == place)).tolist()
        texts = {row: values[codes[row]] for row in rows if not is_gap(values[codes[row]])}
        if typed[place]:
            texts = {row: text for row, text in texts.items() if kind_of_text(text) == "text"}
        cells = values[codes[~sparse & (codes >= 0)]].tolist() if texts else []
        stems = Counter(map(_stem, cells))
        closed, looks = typed[place] or 1 not in stems.values(), {*map(_look, {*cells})}
        longest = max((cell.count(" ") for cell in cells), default=0)
        for row, text in texts.items():
            several = holes[row] > 1
            unlike = _look(text) not in looks or text.count(" ") > longest + 1
            if _stem(text) in stems:
                if several and counts[row] == 1 and _heads_its_group(codes, row):
                    doubtful[row] = place, text
            elif (closed and counts[row] == 1) or (several and unlike):
                yield place, text
                gappy[row] = False
            elif several and (closed or not _look(text)[0]):
                doubtful[row] = place, text
    pairs = sum(counts[row] > 1 for row in doubtful)
    if np.count_nonzero(gappy) == len(doubtful) and pairs <= _MOST_PAIRS:
        yield from doubtful.values()


def _stem(text: str) -> str:
    return re.sub(r"\d+", "", text).casefold()


def _look(text: str) -> tuple[bool, bool, bool]:
    """Whether it is a code or an address, has a colon, and is a word in capitals."""
    return bool(re.search(r"[\d@]", text)), ":" in text, text.isalpha() and text.isupper()


def _heads_its_group(codes: np.ndarray, row: int) -> bool:
    """Whether all the other rows of its value follow it directly."""
    if codes[row] in codes[max(0, row - 1) : row] or codes[row] not in codes[row + 1 : row + 2]:
        return False
    same = np.flatnonzero(codes == codes[row])
    return bool(same[0] == row and same[-1] == row + len(same) - 1)
