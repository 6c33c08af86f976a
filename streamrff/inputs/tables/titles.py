"""Titles and notes among a CSV file's rows. Like a row of gaps, they leave most fields empty."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from streamrff.core.cast import is_gap
from streamrff.core.table import Text
from streamrff.inputs.tables.notation import kind_of_text

# A title may have more cells than one, as in "Printed by,Ann,2024-05-01".
MOST_CELLS = 3
# Fewer rows than this say little about a column.
_FEWEST_ROWS = 5
# More records than this with a few cells beside their name are rows.
_MOST_NOTES = 2
_CELLS_TRIED = 1000


def titles(
    columns: Sequence[Text], words: Sequence[Collection[str] | None]
) -> Iterator[tuple[int, str]]:
    """The place and the text of the first cell of each such record.

    Only empty cells are gaps in ``columns``. ``words`` has the other text of each column of numbers
    or dates, and None for a column of text.

    A record is a row if its column has that text in fuller rows, digits aside. Where the column
    has a few values or patterns and no others, a lone new text is a title. Among names it could be
    either, and is a row if it looks like them and they are codes, or other rows are as empty.
    """
    present = np.array([column.codes >= 0 for column in columns]).T
    if not (some := present.any(axis=1)).any():
        return
    filled, first = _filled(columns, words, present)[some], present[some].argmax(axis=1)
    counts = filled.sum(axis=1)
    usual = 2 * filled[counts >= np.median(counts)].mean(axis=0) > 1
    holes = (~filled & usual).sum(axis=1)
    gappy = (holes > 0) & (2 * holes >= usual.sum())
    sparse = gappy & (counts <= MOST_CELLS)
    many_notes = np.count_nonzero(sparse & (counts > 1)) > _MOST_NOTES
    judged = sparse & (counts <= 1) if many_notes else sparse
    doubtful: dict[int, tuple[int, str]] = {}
    for place in np.unique(first[judged]).tolist():
        codes, values = columns[place].codes[some], columns[place].values
        rows, typed = np.flatnonzero(judged & (first == place)).tolist(), words[place] is not None
        texts = {row: values[codes[row]] for row in rows if not is_gap(values[codes[row]])}
        texts = {row: t for row, t in texts.items() if not typed or kind_of_text(t) == "text"}
        cells = values[codes[~sparse & (codes >= 0)]].tolist() if texts else []
        if many_notes and {*map(_stem, texts.values())} <= {*map(_stem, cells[:_CELLS_TRIED])}:
            continue  # as is usual in a table with many gaps
        stems, looks = Counter(map(_stem, cells)), {*map(_look, {*cells})}
        many = np.count_nonzero(~sparse) >= _FEWEST_ROWS
        closed = typed or (1 not in stems.values() and (many or len({*cells}) > len(stems)))
        longest = max((cell.count(" ") for cell in cells), default=0)
        for row, text in texts.items():
            lone, telling = counts[row] <= 1, many and holes[row] > 1
            unlike = telling and (_look(text) not in looks or text.count(" ") > longest + 1)
            is_name = counts[row] < MOST_CELLS and not _look(text)[0]
            if _stem(text) in stems:
                if lone and telling and _heads_its_group(codes, row):
                    doubtful[row] = place, text
            elif lone and (closed or unlike):
                yield place, text
                gappy[row] = False
            elif unlike or (telling and (closed or is_name)):
                doubtful[row] = place, text
    if np.count_nonzero(gappy) == len(doubtful):
        yield from doubtful.values()


def _filled(
    columns: Sequence[Text], words: Sequence[Collection[str] | None], present: np.ndarray
) -> np.ndarray:
    """Words fill no field in a record that has no number or date, but for one that begins it."""
    worded = np.zeros_like(present)
    for place, own in enumerate(words):
        if own:
            values, codes = columns[place].values, columns[place].codes
            worded[:, place] = np.array([value in own for value in values])[codes] & (codes >= 0)
    has_value = (present & ~worded)[:, [own is not None for own in words]].any(axis=1)
    begins = worded[np.arange(len(worded)), present.argmax(axis=1)] & (worded.sum(axis=1) == 1)
    return present & ~(worded & ~(has_value | begins)[:, None])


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
