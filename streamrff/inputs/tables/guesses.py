"""Whether the frame of a table's files reads any row by what other rows hold.

A frame passes only if all that was guessed is what the options alone would give. Two tables that
pass are read alike, since a frame refuses a cell that is not of its column's kind.
"""

import dataclasses
from typing import Any

from streamrff.inputs.tables.csv import CsvFile
from streamrff.inputs.tables.parquet import ParquetFile
from streamrff.inputs.tables.source import TableSource, row_by_row


def refuse_guesses(source: TableSource) -> None:
    strict: Any = row_by_row(source, None)
    for table, plain in zip(source.files, strict.files, strict=True):
        cures = _of_csv(table, plain, source) if isinstance(table, CsvFile) else []
        if text := [name for name in source.kinds if _is_guessed(table, name, source)]:
            cures.append(f"text={[*table.options.text, *text]} (and convert those yourself)")
        if cures:
            raise ValueError(
                f"A private sketch cannot take what was computed from this frame of "
                f"{table.file.path}: it was read with guesses from its rows, so one row could "
                "change the others. Pass the path, or the frame as it was opened, whose other "
                f"columns are ignored. Or open it with {' and '.join(cures)}."
            )


def _of_csv(table: CsvFile, plain: CsvFile, source: TableSource) -> list[str]:
    """``plain`` is the same file, opened by its line of names alone."""
    ours, theirs = (dataclasses.replace(t.parser.dialect, doubt=None) for t in (table, plain))
    if ours != theirs or table.start != plain.start:
        return ["nothing above its rows but one line that names every column"]
    styles = [table.parser.styles[name] for name in source.kinds if name in table.kinds]
    mark = plain.options.decimal or (None if ours.delimiter == ";" else ".")
    marks = {table.options.decimal, *(style.decimal or mark for style in styles)}
    kinds, cures = {style.kind for style in styles}, []
    if "numbers" in kinds and (mark is None or marks != {mark}):
        cures.append("the decimal= that all its numbers have")
    if "text" in kinds and table.encoding != plain.encoding:
        cures.append("its encoding=, such as 'utf-8'")
    return cures


def _is_guessed(table: CsvFile | ParquetFile, name: str, source: TableSource) -> bool:
    if table.options.is_text(name):
        return False
    if (
        table.kinds.get(name) not in (None, source.kinds[name])
        or source.dtypes.get(name) == "string"
    ):
        return True
    if isinstance(table, ParquetFile):
        return name in table.retyped
    style = table.parser.styles.get(name)
    stated = style is not None and style.forms == (table.options.date_format,)
    return not (style and (style.plain or stated)) or source.dtypes.get(name, "").startswith("date")
