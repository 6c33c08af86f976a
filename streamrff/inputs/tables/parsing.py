"""Whole CSV records as a table. pyarrow reads plain numbers and dates, and the cast the rest."""

import contextlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamrff.core.cast import DATE_FORMS, GAPS, ISO, SPREADSHEET_ERRORS, TEXT_GAPS, to_number
from streamrff.core.categories import count_spellings
from streamrff.core.integers import has_long
from streamrff.core.table import Table, Text, blank, cast_column, is_blank, side_by_side
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.arrow import without_marked
from streamrff.inputs.tables.dialect import Dialect
from streamrff.inputs.tables.notation import CASTS, MARKS, Notation, in_doubt, notation_of, rival_of
from streamrff.inputs.tables.options import CsvOptions

# The notations that the whole file shows, for the columns that its first lines leave in doubt.
Survey = Callable[[], Mapping[str, Notation]]
# This many words, and nothing else, are a column of another kind, and not gaps.
_MANY_WORDS = 5


@dataclass(frozen=True)
class Parser:
    path: str
    dialect: Dialect
    options: CsvOptions  # with the decimal mark that the file's own numbers show
    styles: dict[str, Notation]

    def parse(self, data: bytes, kinds: Mapping[str, str | None], survey: Survey) -> Table:
        """``data`` is in UTF-8."""
        data = self.dialect.regular(data)
        if self.options.row_by_row:  # otherwise that is done only where some row asks for it
            data = self._tidy(data)
        direct = {name: of for name, kind in kinds.items() if (of := self._direct(name, kind))}
        # An unnamed column was left out for being empty. Whoever reads all the others checks that.
        spare = [n for n in self.dialect.spare if n not in kinds and len(kinds) == len(self.styles)]
        names, table = [*kinds, *spare], None
        with contextlib.suppress(pa.ArrowInvalid):
            table = self._read(data, names, direct) if direct else None
        if table is None or all(table[name].null_count for name in direct):
            tidy = self._tidy(data)
            if table is None or len(tidy) < len(data):
                data, table, direct = tidy, self._read_text(tidy, names), {}
        for name in () if self.options.row_by_row else spare:
            self._check_empty(name, table[name])

        parts = {name: Table({name: _as_numpy(table[name])}) for name in direct}
        whole = [name for name in direct if self.styles[name].whole]
        if long := [name for name in whole if has_long(np.asarray(parts[name].columns[name]))]:
            text = self._read_text(data, long)
            parts |= {name: self._column(name, text[name], "numbers", survey) for name in long}
        for name, kind in kinds.items():
            part = parts[name] if name in parts else self._column(name, table[name], kind, survey)
            marks = None if isinstance(part.columns[name], Text) else self.options.markers(name)
            parts[name] = without_marked(part, marks)
        return side_by_side([parts[name] for name in kinds])

    def cells(self, data: bytes, names: list[str]) -> dict[str, Text]:
        """Columns of text, in which whatever could mark a gap is one."""
        table = self._read_text(self._tidy(self.dialect.regular(data)), names)
        return {name: self._values(name, table[name]) for name in names}

    def fields(self, data: bytes, names: list[str]) -> list[Text]:
        """Columns of text, in which only an empty field is a gap."""
        table = self._read_text(self._tidy(self.dialect.regular(data)), names)
        return [_text(column, ("",)) for column in table.columns]

    def _direct(self, name: str, kind: str | None) -> Any:
        """The type that pyarrow can read a column as. Fractions need the file's decimal mark."""
        style, decimal = self.styles[name], self.options.decimal
        if self.options.row_by_row:
            known = decimal or self.dialect.delimiter != ";"
            return pa.float64() if known and kind in (None, "numbers") else None
        if not style.plain or style.words or kind not in (None, style.kind):
            return None
        if style.kind == "dates":
            return pa.timestamp("us")
        if decimal is None:
            return pa.int64() if style.whole else None
        return pa.float64() if style.decimal in (None, decimal) else None

    @property
    def _gaps(self) -> frozenset[str]:
        return GAPS - SPREADSHEET_ERRORS if self.options.for_outputs else GAPS

    def _values(self, name: str, raw: Any, gaps: frozenset[str] = GAPS) -> Text:
        return _text(raw, (*gaps, *(self.options.markers(name) or ())))

    def _categories(self, name: str, raw: Any) -> Table:
        markers = self.options.markers(name)
        usual = markers is None and not self.options.is_text(name)
        return Table({name: _text(raw, TEXT_GAPS if usual else ("", *(markers or ())))})

    def _column(self, name: str, raw: Any, kind: str | None, survey: Survey) -> Table:
        if (of := self._direct(name, kind)) and self.options.decimal != ",":
            with contextlib.suppress(pa.ArrowInvalid):  # it was another column that pyarrow refused
                gap = pc.is_in(raw, pa.array(self._gaps))
                column = _as_numpy(pc.if_else(gap, pa.scalar(None, pa.string()), raw).cast(of))
                if not (self.styles[name].whole and has_long(column)):
                    return Table({name: column})
        style = self.styles[name]
        if (kind or style.kind) == "text":
            return self._categories(name, raw)
        is_iso = style.forms == (ISO,) and kind in (None, "dates")
        if is_iso and (zoned := _zoned_times(name, raw)):
            return zoned
        if is_blank(values := self._values(name, raw, self._gaps)):
            return Table({name: blank(kind or style.kind or "numbers", len(values))})
        if self.options.row_by_row:
            return self._cell_by_cell(name, values, kind or "numbers")
        if style.kind is None:
            style = survey().get(name, style)
        if style.kind is not None and kind in (None, style.kind):
            return self._cast(name, raw, values, style, survey)
        found = notation_of(count_spellings(values)[0], self.options.date_format, kind)
        table = self._cast(name, raw, values, found, survey)
        many = style.kind != "text" or np.count_nonzero(values.codes >= 0) >= _MANY_WORDS
        if style.kind and many and is_blank(table.columns[name]):
            raise ContentError(
                f"{self._where(name)} holds {style.kind}, such as {values.present()[0]!r}, where "
                f"{kind} are expected. Give it the same type throughout."
            )
        return table

    def _cast(self, name: str, raw: Any, values: Text, style: Notation, survey: Survey) -> Table:
        if (kind := str(style.kind)) == "text":
            return self._categories(name, raw)
        if style.boolean:
            truths = [to_number(value) if value else False for value in values.values]
            if all(isinstance(truth, bool) for truth in truths):
                return Table({name: Text(values.codes, np.array(truths, object), untyped=True)})
        form = self._form(name, values, style, survey)
        table = cast_column(name, values, kind, form)
        rival = rival_of(form)
        for word in table.unreadable[name].present() if rival and table.unreadable else ():
            if CASTS[kind](word, rival) is None:
                continue
            if kind == "dates":
                raise ContentError(
                    f"{self._where(name)} holds dates of the form {form}, but {word!r} has day and "
                    "month the other way round. Correct it, or give date_format=."
                )
            raise ContentError(
                f"{self._where(name)} holds numbers with the decimal mark {form!r}, but {word!r} "
                "is not one of the same form. Correct it, name the right mark in decimal=, or name "
                "the column in text= to read it as categories."
            )
        return table

    def _form(self, name: str, values: Text, style: Notation, survey: Survey) -> str:
        """For a column whose first lines did not tell, every block comes to the same answer."""
        if style.settled:
            return style.forms[0]
        kind, earlier = str(style.kind), self.options.fallback
        if kind == "numbers" and self.options.decimal:
            return self.options.decimal
        own = notation_of(count_spellings(values)[0], self.options.date_format, kind)
        shown = [form for form in own.forms if form in style.forms] or list(style.forms)
        if (doubtful := in_doubt(values.present(), kind, style.forms)) is None:
            return shown[0]
        if (found := survey().get(name, style)).settled and found.kind == kind:
            return found.forms[0]
        if kind == "numbers" and (decimal := only_decimal(survey())):
            return decimal
        if len(shown) == 1:
            return shown[0]
        remembered = earlier.decimal if kind == "numbers" else earlier.date_format
        if self._is_decimal_point(doubtful, kind, remembered):
            return "."
        if remembered in shown:
            return str(remembered)
        raise self._doubt(name, doubtful, kind, tuple(shown))

    def _cell_by_cell(self, name: str, values: Text, kind: str) -> Table:
        """In the form that the user gave, or else in the only one that each cell can be in."""
        form = self.options.decimal if kind == "numbers" else self.options.date_format
        forms = MARKS if kind == "numbers" else DATE_FORMS
        cells = [v for v in values.present() if not self._is_decimal_point(v, kind)]
        if form is None and (doubtful := in_doubt(cells, kind, forms)):
            fitting = tuple(one for one in forms if CASTS[kind](doubtful, one) is not None)
            raise self._doubt(name, doubtful, kind, fitting)
        return cast_column(name, values, kind, form)

    def _is_decimal_point(self, value: str, kind: str, remembered: str | None = None) -> bool:
        """Those who write 1.234 for 1234 divide their fields with semicolons."""
        delimiter = self.dialect.delimiter
        usual = delimiter == "," or (delimiter != ";" and not remembered)
        return kind == "numbers" and "." in value and usual

    def _doubt(self, name: str, value: str, kind: str, forms: tuple[str, ...]) -> ContentError:
        if kind == "numbers":
            return ContentError(
                f"{self._where(name)} has numbers like {value}, which could have a decimal mark or "
                "a thousands separator. Name the decimal mark, with decimal='.' or decimal=','."
            )
        return ContentError(
            f"{self._where(name)} has dates like {value}, which could be day first or month first. "
            f"Say which, with date_format='{forms[0]}' or '{forms[-1]}'."
        )

    def _check_empty(self, name: str, raw: Any) -> None:
        if values := self._values(name, raw).present():
            raise ContentError(
                f"{self.path} has a column with no name, which is empty at first but later holds "
                f"{values[0]!r}. Name it in the header, or choose others with columns=."
            )

    def _where(self, name: str) -> str:
        return f"The column {name!r} of {self.path}"

    def _tidy(self, data: bytes) -> bytes:
        """Without repeated headers, and the rows of delimiters that spreadsheets write.

        For a model's outputs such a row counts, so that each record has its own.
        """
        delimiter, header = self.dialect.delimiter.encode(), self.dialect.header
        pad = b"[%s]*+" % b" \t".replace(delimiter, b"")
        cell = pad + b'(?:""' + pad + b")?+"
        empty = cell + b"(?:" + re.escape(delimiter) + cell + b")*+"
        if self.options.for_outputs:
            width = len(self.dialect.names)
            record = cell + b"(?:%s%s){%d}" % (re.escape(delimiter), cell, width - 1)
            empty = rb"(?!%s(?:[\r\n]|\Z))" % record + empty
        lines = filter(bytes.strip, [header, *header.splitlines()] * bool(header))
        repeated = b"".join(
            b"|(?:\xef\xbb\xbf)?" + re.escape(line) for line in dict.fromkeys(lines)
        )
        pattern = b"[\r\n](?:" + empty + repeated + rb")\x1a?(?=[\r\n]|\Z)(?<![\r\n])"
        return re.sub(pattern, b"", b"\n" + data)[1:]

    def _read(self, data: bytes, names: list[str], numbers: Mapping[str, Any]) -> Any:
        types = {name: numbers.get(name, pa.string()) for name in names}
        if not re.search(rb"[^\r\n]", data):
            return pa.schema(types).empty_table()
        # In a file of one column, pyarrow and most databases write a gap as a blank line.
        blanks_count = bool(self.options.for_outputs) and len(self.dialect.names) == 1
        return pyarrow.csv.read_csv(
            pa.BufferReader(data.replace(b"\r\r\n", b"\n") if blanks_count else data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=self.dialect.fields
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=not blanks_count,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=names,
                null_values=[*self._gaps, *(self.options.markers("") or ())],
                decimal_point=self.options.decimal or ".",
            ),
        )

    def _read_text(self, data: bytes, names: list[str]) -> Any:
        try:
            return self._read(data, names, {})
        except pa.ArrowInvalid as error:
            problem = re.sub(r"^CSV parse error: (Row #\d+: )?", "", str(error))[:200]
            raise ContentError(
                f"{self.path} has a line that does not fit its header ({problem}). Correct or "
                f"remove it, and put quotes around values that hold {self.dialect.delimiter!r}. "
                "If that is not what divides the fields, give delimiter=."
            ) from None


def only_decimal(styles: Mapping[str, Notation]) -> str | None:
    """The decimal mark, if the columns that show one agree."""
    marks = {style.decimal for style in styles.values()} - {None}
    return marks.pop() if len(marks) == 1 else None


def _zoned_times(name: str, raw: Any) -> Table | None:
    """As logs have them: every cell in ISO 8601, with Z or with an offset such as +01:00."""
    with contextlib.suppress(pa.ArrowInvalid):
        times = clocks = raw.cast(pa.timestamp("us", "UTC")).to_numpy()
        if not pc.all(pc.ends_with(raw, "Z")).as_py():
            if not pc.all(pc.match_substring_regex(raw, r"[+-]\d\d:\d\d$")).as_py():
                return None
            clocks = pc.utf8_slice_codeunits(raw, 0, -6).cast(pa.timestamp("us")).to_numpy()
        return Table({name: times}, offsets={name: (clocks - times) / np.timedelta64(1, "s")})
    return None


def _as_numpy(column: Any) -> np.ndarray:
    values = column.to_numpy()
    return values.astype(np.float64) if values.dtype.kind == "i" else values


def _text(raw: Any, gaps: tuple[str, ...]) -> Text:
    """Without padding. A value that marks a gap becomes None, which no row has."""
    encoded = (raw.chunk(0) if raw.num_chunks == 1 else raw.combine_chunks()).dictionary_encode()
    codes, strings = encoded.indices.to_numpy(), pc.utf8_trim_whitespace(encoded.dictionary)
    is_gap = pc.is_in(strings, pa.array(gaps))
    if is_gap.true_count:
        codes = np.where(is_gap.to_numpy(zero_copy_only=False)[codes], -1, codes)
        strings = pc.if_else(is_gap, pa.scalar(None, pa.string()), strings)
    return Text(codes, strings.to_numpy(zero_copy_only=False))
