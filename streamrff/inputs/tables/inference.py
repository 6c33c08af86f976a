"""Whether the frame of a table's files reads any row by what other rows hold.

A frame passes only if all that was guessed is what the options alone would give. Two tables that
pass are read alike, since a frame refuses a cell that is not of its column's kind.
"""

from typing import Any

from streamrff.inputs.tables.csv import CsvFile
from streamrff.inputs.tables.source import TableSource, row_by_row


def refuse_inferred(source: TableSource) -> None:
    strict: Any = row_by_row(source, None)
    text = [name for name, field in source.schema.items() if field.is_inferred]
    for table, plain in zip(source.files, strict.files, strict=True):
        cures = _of_csv(table, plain, source) if isinstance(table, CsvFile) else []
        if text:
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
    parser, cures = table.parser, []
    if parser.dialect != plain.parser.dialect or table.lines.start != plain.lines.start:
        return ["nothing above its rows but one line that names every column"]
    notations = [parser.notations[name] for name in source.schema if name in parser.notations]
    numbers = [notation for notation in notations if notation.kind == "numbers"]
    mark = table.options.decimal or (None if parser.dialect.delimiter == ";" else ".")
    if numbers and (parser.decimal != mark or not all(mark in one.forms for one in numbers)):
        cures.append("the decimal= that all its numbers have")
    if any(n.kind == "text" for n in notations) and table.lines.encoding != plain.lines.encoding:
        cures.append("its encoding=, such as 'utf-8'")
    return cures
