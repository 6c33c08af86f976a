"""Whole CSV records as a table. pyarrow reads plain numbers and dates, and the cast the rest."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamrff.core.cast import DATE_FORMS, GAPS, ISO, SPREADSHEET_ERRORS, TEXT_GAPS, to_number
from streamrff.core.integers import has_long
from streamrff.core.table import Table, Text, blank, cast_column, hstack_tables, is_blank
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.csv.dialect import Dialect
from streamrff.inputs.tables.csv.notation import (
    CASTS,
    MARKS,
    Notation,
    decimal_mark,
    first_ambiguous,
    notation_of,
    other_form,
)
from streamrff.inputs.tables.options import CsvOptions

# The notations that the whole file shows, for the columns that its first lines leave in doubt.
Survey = Callable[[], Mapping[str, Notation]]


@dataclass(frozen=True)
class Parser:
    """All the ``data`` that it takes is in UTF-8."""

    path: str
    dialect: Dialect
    options: CsvOptions
    notations: dict[str, Notation]

    @cached_property
    def decimal(self) -> str | None:
        return self.options.decimal or decimal_mark(self.notations)

    def parse(self, data: bytes, kinds: Mapping[str, str | None], survey: Survey) -> Table:
        data, table = self.dialect.regular(data), None
        data = self.tidy(data) if self.options.row_by_row else data  # whatever other rows hold
        direct = {name: of for name, kind in kinds.items() if (of := self._direct(name, kind))}
        with contextlib.suppress(ContentError):
            table = self._read(data, dict.fromkeys(kinds) | direct) if direct else None
        # A column of values with no gaps shows that there is no line to leave out.
        if table is None or all(table[name].null_count for name in direct):
            tidy = self.tidy(data)
            if table is None or len(tidy) < len(data):
                data, table = tidy, self._read(tidy, dict.fromkeys(kinds))
        parts = []
        for name, kind in kinds.items():
            if (part := self._by_arrow(name, table[name], kind)) is None:
                is_text = pa.types.is_string(table[name].type)
                raw = table[name] if is_text else self._read(data, {name: None})[name]
                part = self._by_cast(name, raw, kind, survey)
            is_text = isinstance(part.columns[name], Text)
            parts.append(part if is_text else self.options.without_marked(part))
        return hstack_tables(parts)

    def cells(
        self, data: bytes, names: Iterable[str], *, verbatim: bool = False
    ) -> dict[str, Text]:
        """Columns of text. Whatever could mark a gap is one, or if ``verbatim`` an empty field."""
        table = self._read(self.tidy(self.dialect.regular(data)), dict.fromkeys(names))
        return {
            name: _text(table[name], [""] if verbatim else self._gaps(name, GAPS))
            for name in table.column_names
        }

    def tidy(self, data: bytes) -> bytes:
        """Without repeated headers and empty records. A model's outputs need the latter."""
        return self.dialect.tidy(data, keep_empty=bool(self.options.for_outputs))

    def _gaps(self, name: str, usual: frozenset[str] | None = None) -> list[str]:
        """Among numbers and dates. A prediction reports a spreadsheet's errors as words."""
        usual = usual or (GAPS - SPREADSHEET_ERRORS if self.options.for_outputs else GAPS)
        return [*usual, *(self.options.markers(name) or ())]

    def _direct(self, name: str, kind: str | None) -> Any:
        """The type that pyarrow can read a column as. Fractions need the file's decimal mark."""
        notation = self.notations[name]
        if self.options.row_by_row:
            known = self.decimal or self.dialect.delimiter != ";"
            return pa.float64() if known and kind in (None, "numbers") else None
        if not notation.plain or notation.words or kind not in (None, notation.kind):
            return None
        if notation.kind == "dates":
            return pa.timestamp("us")
        if self.decimal is None:
            return pa.int64() if notation.whole else None
        return pa.float64() if self.decimal in notation.forms else None

    def _by_arrow(self, name: str, raw: Any, kind: str | None) -> Table | None:
        """None if pyarrow cannot read every cell, or floats would round a whole number."""
        notation = self.notations[name]
        with contextlib.suppress(pa.ArrowInvalid):
            if pa.types.is_string(raw.type):  # it may be another column that pyarrow refused
                if not (of := self._direct(name, kind)) or self.decimal == ",":
                    is_iso = notation.forms == (ISO,) and kind in (None, "dates")
                    return _zoned_times(name, raw) if is_iso else None
                raw = _with_nulls(raw, self._gaps(name)).cast(of)
            values = raw.to_numpy()
            if not (notation.whole and has_long(values)):
                return Table({name: values.astype(float) if values.dtype.kind == "i" else values})
        return None

    def _by_cast(self, name: str, raw: Any, kind: str | None, survey: Survey) -> Table:
        notation = self.notations[name]
        if (kind or notation.kind) == "text":
            return self._categories(name, raw)
        if is_blank(values := _text(raw, self._gaps(name))):
            return Table({name: blank(kind or notation.kind or "numbers", len(values))})
        if self.options.row_by_row:
            return self._cell_by_cell(name, values, kind or "numbers")
        notation = notation if notation.kind else survey()[name]
        known = notation.kind
        if known is None or kind not in (None, known):
            notation = notation_of(values, self.options.date_format, kind)
        if (kind := str(notation.kind)) == "text":
            return self._categories(name, raw)
        if notation.boolean:
            truths = [to_number(value) if value else False for value in values.values]
            if all(isinstance(truth, bool) for truth in truths):
                return Table({name: Text(values.codes, np.array(truths, object), untyped=True)})
        table = cast_column(name, values, kind, form := self._form(name, values, notation, survey))
        words = table.unreadable[name].present() if table.unreadable else []
        if (other := other_form(form)) and words:
            self._refuse_other_form(name, kind, form, other, words)
        # A few words may be gaps. More, and nothing else, are a column of another kind.
        many = known != "text" or np.count_nonzero(values.codes >= 0) >= 5
        if known not in (None, kind) and many and is_blank(table.columns[name]):
            raise self._error(
                name,
                f"holds {known}, such as {words[0]!r}, where {kind} are expected. Give it the same "
                "type throughout.",
            )
        return table

    def _categories(self, name: str, raw: Any) -> Table:
        markers = self.options.markers(name)
        usual = markers is None and not self.options.is_text(name)
        return Table({name: _text(raw, [*TEXT_GAPS] if usual else ["", *(markers or ())])})

    def _form(self, name: str, values: Text, notation: Notation, survey: Survey) -> str:
        """For a column whose first lines did not tell, every block comes to the same answer."""
        kind, earlier = str(notation.kind), self.options.fallback
        if notation.settled or (kind == "numbers" and self.decimal):
            return notation.forms[0] if notation.settled else str(self.decimal)
        own = notation_of(values, self.options.date_format, kind).forms
        forms = tuple(form for form in own if form in notation.forms) or notation.forms
        if (cell := first_ambiguous(values.present(), kind, notation.forms)) is None:
            return forms[0]
        if (found := survey()[name]).settled and found.kind == kind:
            return found.forms[0]
        if kind == "numbers" and (decimal := decimal_mark(survey())):
            return decimal
        remembered = earlier.decimal if kind == "numbers" else earlier.date_format
        if len(forms) == 1 or self._has_decimal_point(cell, kind, remembered):
            return forms[0]
        if remembered in forms:
            return str(remembered)
        raise self._ambiguity_error(name, cell, kind, forms)

    def _cell_by_cell(self, name: str, values: Text, kind: str) -> Table:
        """In the form that the user gave, or else in the only one that each cell can be in."""
        form = self.options.decimal if kind == "numbers" else self.options.date_format
        forms = MARKS if kind == "numbers" else DATE_FORMS
        cells = [cell for cell in values.present() if not self._has_decimal_point(cell, kind)]
        if form is None and (cell := first_ambiguous(cells, kind, forms)):
            raise self._ambiguity_error(name, cell, kind, forms)
        return cast_column(name, values, kind, form)

    def _has_decimal_point(self, cell: str, kind: str, remembered: str | None = None) -> bool:
        """Those who write 1.234 for 1234 divide their fields with semicolons."""
        delimiter = self.dialect.delimiter
        usual = delimiter == "," or (delimiter != ";" and not remembered)
        return kind == "numbers" and "." in cell and usual

    def _ambiguity_error(
        self, name: str, cell: str, kind: str, forms: tuple[str, ...]
    ) -> ContentError:
        first, *_, last = (form for form in forms if CASTS[kind](cell, form) is not None)
        problem, option = "be day first or month first", "date_format"
        if kind == "numbers":
            problem, option = "have a decimal mark or a thousands separator", "decimal"
        cure = f"Say which, with {option}={first!r} or {option}={last!r}."
        return self._error(name, f"has {kind} like {cell}, which could {problem}. {cure}")

    def _refuse_other_form(
        self, name: str, kind: str, form: str, other: str, words: list[str]
    ) -> None:
        """Such a cell is no mere gap, since it puts the rest in doubt."""
        if word := next((word for word in words if CASTS[kind](word, other) is not None), None):
            problem = f"of the form {form}, but {word!r} has day and month the other way round"
            if kind == "numbers":
                problem = f"with the decimal mark {form!r}, but {word!r} has the other one"
            cure = "Correct it, or say how to read it with decimal=, date_format= or text=."
            raise self._error(name, f"holds {kind} {problem}. {cure}")

    def _error(self, name: str, problem: str) -> ContentError:
        return ContentError(f"The column {name!r} of {self.path} {problem}")

    def _read(self, data: bytes, types: Mapping[str, Any]) -> Any:
        """The columns that have no type are read as strings."""
        types, dialect = {name: of or pa.string() for name, of in types.items()}, self.dialect
        if not re.search(rb"[^\r\n]", data):
            return pa.schema(types).empty_table()
        # In a file of one column, pyarrow and most databases write a gap as a blank line.
        blanks_count = bool(self.options.for_outputs) and len(dialect.names) == 1
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(data.replace(b"\r\r\n", b"\n") if blanks_count else data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=dialect.names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=not blanks_count,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=[*types],
                    null_values=self._gaps(""),
                    decimal_point=self.decimal or ".",
                ),
            )
        except pa.ArrowInvalid as error:
            problem = re.sub(r"^CSV parse error: (Row #\d+: )?", "", str(error))[:200]
            raise ContentError(
                f"{self.path} has a line that does not fit its header ({problem}). Correct or "
                f"remove it, and put quotes around values that hold {dialect.delimiter!r}. "
                "If that is not what divides the fields, give delimiter=."
            ) from None


def _zoned_times(name: str, raw: Any) -> Table | None:
    """As logs have them: every cell in ISO 8601, with Z or with an offset such as +01:00."""
    times = clocks = raw.cast(pa.timestamp("us", "UTC")).to_numpy()
    if not pc.all(pc.ends_with(raw, "Z")).as_py():
        if not pc.all(pc.match_substring_regex(raw, r"[+-]\d\d:\d\d$")).as_py():
            return None
        clocks = pc.utf8_slice_codeunits(raw, 0, -6).cast(pa.timestamp("us")).to_numpy()
    return Table({name: times}, offsets={name: (clocks - times) / np.timedelta64(1, "s")})


def _with_nulls(strings: Any, gaps: list[str]) -> Any:
    return pc.if_else(pc.is_in(strings, pa.array(gaps)), pa.scalar(None, pa.string()), strings)


def _text(raw: Any, gaps: list[str]) -> Text:
    """Without padding. A value that marks a gap becomes None, which no row has."""
    encoded = (raw.chunk(0) if raw.num_chunks == 1 else raw.combine_chunks()).dictionary_encode()
    codes = encoded.indices.to_numpy()
    strings = _with_nulls(pc.utf8_trim_whitespace(encoded.dictionary), gaps)
    if strings.null_count:
        codes = np.where(strings.is_null().to_numpy(zero_copy_only=False)[codes], -1, codes)
    return Text(codes, strings.to_numpy(zero_copy_only=False))
