"""Lines among a CSV file's rows that are no rows: totals, titles, and rows inside a quote."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from streamrff.core.cast import is_gap
from streamrff.core.table import Text
from streamrff.inputs.tables.csv.header import Fields
from streamrff.inputs.tables.csv.lines import record_pattern
from streamrff.inputs.tables.csv.notation import kind_of_text

# A title may have more cells than one, as in "Printed by,Ann,2024-05-01".
MOST_TITLE_CELLS = 3
# Fewer rows than this say little about a column, and may add up to another by chance.
_FEWEST_ROWS = 5
_LABEL = re.compile(
    r"(grand |sub-?|overall )?(total(s|e|es|t)?|totaal|sum|summ[ae]|somme|suma|gesamt\w*|insgesamt"
    r"|average|avg|mean|mittelwert|durchschnitt|moyenne|promedio"
    r"|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8a08\u8ba1]|\u603b\u8ba1)\b.{0,20}"
    r"|.{1,40} (sub-?)?total"
    r"|(?P<also_a_name>median|m(in|ax)(imum)?|count|std|stdev|std\.? dev|sd)[.:]?",
    re.IGNORECASE,
)


def running_totals(numbers: np.ndarray) -> np.ndarray:
    """The rows in which half of the numbers are the sums of all those above them.

    ``numbers`` has a row for each column, with 0 for a gap.
    """
    sums = np.zeros(numbers.shape[1], np.int16)
    for column in numbers:
        sums += np.abs(np.cumsum(column) - 2 * column) < 1e-3 * np.abs(column)
    found = np.flatnonzero(sums)
    return found[2 * sums[found] >= np.count_nonzero(numbers[:, found], axis=0)]


def is_summary(
    line: Fields, rows: list[Fields], own: np.ndarray, others: np.ndarray, share: float | None
) -> bool:
    """Whether a record has two signs of three: a label, a hole, and a statistic for its numbers.

    ``rows`` are some records beside it. ``own`` are its numbers, and ``others`` those of this
    ``share`` of the file's other rows; then their sum is sign enough. A subtotal has no share.
    """
    if not (rows and own.any() and any(line)):
        return False
    place, label = next((i, cell) for i, cell in enumerate(line) if cell)
    same = [row for row in rows if row[place] == label]
    labelled = _LABEL.fullmatch(label) if not same or label.lower().startswith("sub") else None
    rows = [row for row in rows if not (labelled and _LABEL.fullmatch(row[place]))] or rows
    holes = [i for i, cell in enumerate(line[:64]) if not cell and all(row[i] for row in rows)]
    lacks_text = any(kind_of_text(rows[-1][i]) == "text" for i in holes)
    among_numbers = kind_of_text(rows[-1][place]) != "text"
    if labelled and (lacks_text or among_numbers or (holes and not labelled["also_a_name"])):
        return True
    own, others, is_total = own[own != 0], others[own != 0], share is not None
    totals, counts = others.sum(axis=1), np.count_nonzero(others, axis=1)
    sums = np.isclose(own, totals, rtol=1e-3, atol=0)  # cells may show fewer digits than they had
    if share is not None and share < 1:  # these rows give the file's sum to within a factor
        one_sign = (others > 0).any(axis=1) != (others < 0).any(axis=1)
        ratio = own / np.where(one_sign, totals, np.inf)
        sums = (max(1, 0.05 / share) <= ratio) & (ratio <= 20 / share)
    largest = np.abs(own) > np.abs(others).max(axis=1, initial=0)
    sums &= counts >= 2 if labelled else (counts >= _FEWEST_ROWS) & largest
    names_group = f" {rows[-1][place]} " in f" {label} " and not (same or among_numbers)
    if 2 * sums.sum() >= len(own) and (is_total or labelled or lacks_text or names_group):
        return True
    # In standard deviations. The mean of a few rows is so vague that any row might meet it.
    error = 0.01 + 4 * np.sqrt(max(0, 1 - (share or 1)) / others.shape[1])
    if not (is_total and (labelled or (lacks_text and min(error, 1) ** len(own) < 0.02))):
        return False
    error = error * others.std(axis=1)
    found = np.abs(own - totals / np.maximum(1, counts)) < error
    found |= np.abs(own - others.mean(axis=1)) < error  # where zeros are values
    for statistic in (np.min, np.max, np.median, np.count_nonzero) if labelled else ():
        found |= np.isclose(own, statistic(others, axis=1), rtol=0.01)
    return bool(found.all()) and len(own) > (not labelled or bool(labelled["also_a_name"]))


def titles(columns: Sequence[Text], words: Sequence[Collection[str] | None]) -> Iterator[int]:
    """The records that are half empty, and start with text that is foreign to its column.

    Only empty cells are gaps in ``columns``. ``words`` has the other text of each column of numbers
    or dates, and None for a column of text. Where a text could be either a name or a title, it is a
    name if other rows are as empty.
    """
    present = np.array([column.codes >= 0 for column in columns]).T
    filled, some = _filled(columns, words, present), present.any(axis=1)
    counts, first = filled.sum(axis=1), present.argmax(axis=1)
    usual = 2 * filled[counts >= np.median(counts[some] if some.any() else 0)].mean(axis=0) > 1
    holes = (~filled & usual).sum(axis=1)
    gappy = some & (holes > 0) & (2 * holes >= usual.sum())
    judged = gappy & (counts <= (MOST_TITLE_CELLS if (gappy & (counts > 1)).sum() <= 2 else 1))
    doubtful, many = [], np.count_nonzero(some & ~gappy) >= _FEWEST_ROWS
    for place in np.unique(first[judged]).tolist():
        codes, values, typed = columns[place].codes, columns[place].values, words[place] is not None
        rows = np.flatnonzero(judged & (first == place)).tolist()
        texts = {row: values[codes[row]] for row in rows}
        texts = {r: t for r, t in texts.items() if not is_gap(t) and not (typed and _is_value(t))}
        cells = values[codes[~judged & (codes >= 0)]].tolist() if texts else []
        if gappy.sum() > 100 and {*map(_stem, texts.values())} <= {*map(_stem, cells[:1000])}:
            continue  # a quick answer for a table with many gaps
        stems, looks = Counter(map(_stem, cells)), {*map(_look, {*cells})}
        closed = typed or (1 not in stems.values() and (many or len({*cells}) > len(stems)))
        for row, text in texts.items():
            telling, is_new = many and holes[row] > 1, _stem(text) not in stems
            if is_new and counts[row] <= 1 and (closed or (telling and _look(text) not in looks)):
                gappy[row] = False
                yield row
            elif telling and (closed or not _look(text)[0] if is_new else _heads_group(codes, row)):
                doubtful.append(row)
    yield from doubtful if np.count_nonzero(gappy) == len(doubtful) else ()


def quoted_rows(
    data: bytes, delimiter: str, width: int, typed: list[int]
) -> tuple[int, int] | None:
    """The offset of a record whose lines are rows, and their count.

    Two stray quotes, as in "5 inch and 6", make one value of the rows from one to the other.
    """
    quoted = re.compile(rf'(?<![^{re.escape(delimiter)}])"(?:[^"]|"")*"')

    def is_row(line: bytes) -> bool:
        fields = quoted.sub("", line.decode(errors="replace")).split(delimiter)
        return len(fields) == width and all(
            is_gap(fields[i]) or _is_value(fields[i]) for i in typed
        )

    for record in re.finditer(record_pattern(delimiter), data):
        # Among nothing but text, an address could pass for a few rows.
        if len(lines := record[0].splitlines()) >= (2 if typed else 4) and is_row(lines[0]):
            rows = [is_row(line) for line in lines if line.strip()]
            if rows[-1] and sum(rows) >= 0.8 * len(rows):
                return record.start(), len(lines)
    return None


def _is_value(text: str) -> bool:
    return kind_of_text(text) != "text"


def _filled(
    columns: Sequence[Text], words: Sequence[Collection[str] | None], present: np.ndarray
) -> np.ndarray:
    """Words in place of numbers fill no field of a record that has no number or date."""
    worded = np.zeros_like(present)
    for place, (column, own) in enumerate(zip(columns, words, strict=True)):
        if own:
            worded[:, place] = np.array([*(v in own for v in column.values), False])[column.codes]
    has_value = (present & ~worded)[:, [own is not None for own in words]].any(axis=1)
    return present & ~(worded & ~has_value[:, None])


def _stem(text: str) -> str:
    return re.sub(r"\d+", "", text).casefold()


def _look(text: str) -> tuple[bool, bool, bool]:
    """Whether it is a code or an address, has a colon, and is a word in capitals."""
    return bool(re.search(r"[\d@]", text)), ":" in text, text.isalpha() and text.isupper()


def _heads_group(codes: np.ndarray, row: int) -> bool:
    """Whether its value has other rows, and they all follow it directly."""
    if codes[row] in codes[max(0, row - 1) : row] or codes[row] not in codes[row + 1 : row + 2]:
        return False
    same = np.flatnonzero(codes == codes[row])
    return bool(same[0] == row and same[-1] == row + len(same) - 1)
