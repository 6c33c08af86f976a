"""Whole CSV records as a table. pyarrow reads the plain numbers, and the rest is read as text."""

import contextlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamrff.core.integers import has_long
from streamrff.core.table import Table, Text, blank, side_by_side
from streamrff.inputs import cells
from streamrff.inputs.arrow import dates_and_words, with_words, without_marked
from streamrff.inputs.cells import Notation
from streamrff.inputs.dates import parse_dates, swapped
from streamrff.inputs.dialect import Dialect, decode, single_spaced
from streamrff.inputs.options import CsvOptions
from streamrff.inputs.source import ContentError

# The styles that the whole file shows, for the columns that its first lines leave in doubt.
Survey = Callable[[], Mapping[str, Notation]]


@dataclass(frozen=True)
class Parser:
    path: str
    dialect: Dialect
    options: CsvOptions  # with the decimal mark that the file's own numbers show
    styles: dict[str, Notation]

    def parse(self, data: bytes, kinds: Mapping[str, str | None], survey: Survey) -> Table:
        data = single_spaced(data) if self.dialect.aligned else data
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
        for name in spare:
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

    def cells(self, data: bytes, names: list[str]) -> dict[str, Any]:
        """Columns of strings, in which whatever could mark a gap is null."""
        table = self._read_text(
            self._tidy(single_spaced(data) if self.dialect.aligned else data), names
        )
        found = {name: _distinct(table[name]) for name in names}
        return {name: self._values(name, text).take(codes) for name, (codes, text) in found.items()}

    def _direct(self, name: str, kind: str | None) -> Any:
        """The type that pyarrow can read a column as. Fractions need the file's decimal mark."""
        style, decimal = self.styles[name], self.options.decimal
        if not style.plain or style.words or kind not in (None, style.kind):
            return None
        if style.kind == "dates":
            return pa.timestamp("us")
        if decimal is None:
            return pa.int64() if style.whole else None
        return pa.float64() if style.decimal in (None, decimal) else None

    def _values(self, name: str, strings: Any) -> Any:
        return cells.without_gaps(strings, cells.NUMBER_GAPS + (self.options.markers(name) or ()))

    def _column(self, name: str, raw: Any, kind: str | None, survey: Survey) -> Table:
        """Each distinct value is converted once."""
        if (of := self._direct(name, kind)) and self.options.decimal != ",":
            with contextlib.suppress(pa.ArrowInvalid):  # it was another column that pyarrow refused
                text = raw.cast(pa.string())
                gap = pc.is_in(text, pa.array(cells.NUMBER_GAPS))
                column = _as_numpy(pc.if_else(gap, pa.scalar(None, pa.string()), text).cast(of))
                if not (self.styles[name].whole and has_long(column)):
                    return Table({name: column})
        codes, strings = _distinct(raw)
        style = self.styles[name]
        if (kind or style.kind) == "text":
            return Table({name: self._text(name, codes, strings)})
        values = self._values(name, strings)
        if values.null_count == len(values):
            return Table({name: blank(kind or style.kind or "numbers", len(codes))})
        if style.kind is None:
            style = survey().get(name, style)
        if style.kind is None or kind not in (None, style.kind):
            if kind and style.kind not in (None, "text"):
                raise ContentError(
                    f"{self._where(name)} holds {style.kind}, where {kind} are expected. Give it "
                    "the same type throughout."
                )
            style = cells.infer_style(values.take(codes), self.options.date_format, kind)
        if style.kind == "text":
            return Table({name: self._text(name, codes, strings)})
        read = self._dates if style.kind == "dates" else self._numbers
        return read(name, values, style, survey)[codes]

    def _text(self, name: str, codes: np.ndarray, strings: Any) -> Text:
        markers = self.options.markers(name)
        usual = markers is None and not self.options.is_text(name)
        values = cells.without_gaps(strings, cells.TEXT_GAPS if usual else ("", *(markers or ())))
        if values.null_count:
            codes = np.where(values.is_null().to_numpy(zero_copy_only=False)[codes], -1, codes)
        return Text(codes, values.to_numpy(zero_copy_only=False))

    def _numbers(self, name: str, values: Any, style: Notation, survey: Survey) -> Table:
        if style.clock:
            return with_words(name, cells.read_clock(values), values)
        decimal = style.decimal or self.options.decimal or self._decimal(name, values, survey)
        bare, divisor = cells.bare_numbers(values, decimal)
        odd = values.filter(bare.is_null())
        other = odd.filter(cells.bare_numbers(odd, cells.OTHER_MARK[decimal])[0].is_valid())
        if len(other):
            raise ContentError(
                f"{self._where(name)} holds numbers with the decimal mark {decimal!r}, but "
                f"{other[0].as_py()!r} is not one of the same form. Correct it, name the right "
                "mark in decimal=, or name the column in text= to read it as categories."
            )
        numbers = bare.cast(pa.float64()).to_numpy(zero_copy_only=False) / divisor
        table = with_words(name, numbers, values)
        if style.decimal or not has_long(numbers) or np.any(divisor != 1):
            return table
        if not pc.all(pc.match_substring_regex(bare, r"^-?\d{1,300}$")).as_py():
            return table
        exact = np.array([text and int(text) for text in bare.to_pylist()], object)
        return replace(table, exact={name: exact})

    def _decimal(self, name: str, values: Any, survey: Survey) -> str:
        """For a column whose first lines did not tell. Every block comes to the same answer."""
        own = cells.infer_style(values, kind="numbers")
        if own.doubtful is None:
            return own.decimal or "."
        found, delimiter = survey(), self.dialect.delimiter
        if name in found and (decimal := found[name].decimal):
            return decimal
        if decimal := only_decimal(found):
            return decimal
        earlier, dotted = self.options.fallback.decimal, "." in own.doubtful
        if dotted and (delimiter == "," or (delimiter != ";" and not earlier)):
            return "."
        if decimal := own.decimal or earlier:
            return decimal
        raise ContentError(
            f"{self._where(name)} has numbers like {own.doubtful}, which could have a decimal mark "
            "or a thousands separator. Name the decimal mark, with decimal='.' or decimal=','."
        )

    def _dates(self, name: str, values: Any, style: Notation, survey: Survey) -> Table:
        form = style.forms[0] if style.settled else self._form(name, values, style, survey)
        table = dates_and_words(name, values, form)
        if name in table.unreadable and (other := swapped(form)):
            odd = values.filter(table.unreadable[name].codes >= 0)
            if len(odd := odd.filter(~np.isnat(parse_dates(odd, other)))):
                raise ContentError(
                    f"{self._where(name)} holds dates of the form {form}, but {odd[0].as_py()!r} "
                    "has day and month the other way round. Correct it, or give date_format=."
                )
        return table

    def _form(self, name: str, values: Any, style: Notation, survey: Survey) -> str:
        """For dates whose first lines fit several forms. Every block comes to the same answer."""
        if (found := survey().get(name, style)).settled and found.forms:
            return found.forms[0]
        readings = {form: parse_dates(values, form) for form in style.forms}
        fewest = min(np.isnat(dates).sum() for dates in readings.values())
        form, *others = (f for f, dates in readings.items() if np.isnat(dates).sum() == fewest)
        if (earlier := self.options.fallback.date_format) in (form, *others):
            return str(earlier)
        for other in others:
            if (differ := readings[form].view(np.int64) != readings[other].view(np.int64)).any():
                raise ContentError(
                    f"{self._where(name)} has dates like {values[int(np.argmax(differ))].as_py()}, "
                    "which could be day first or month first. Say which, with "
                    f"date_format='{form}' or '{other}'."
                )
        return form

    def _check_empty(self, name: str, raw: Any) -> None:
        if len(values := self._values(name, _distinct(raw)[1]).drop_null()):
            raise ContentError(
                f"{self.path} has a column with no name, which is empty at first but later holds "
                f"{values[0].as_py()!r}. Name it in the header, or choose others with columns=."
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
        repeated = b"|(?:\xef\xbb\xbf)?" + re.escape(header) if header else b""
        pattern = b"[\r\n](?:" + empty + repeated + rb")\x1a?(?=[\r\n]|\Z)(?<![\r\n])"
        return re.sub(pattern, b"", b"\n" + data)[1:]

    def _read(self, data: bytes, names: list[str], numbers: Mapping[str, Any]) -> Any:
        types = {name: numbers.get(name, pa.binary()) for name in names}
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
                null_values=[*cells.NUMBER_GAPS, *(self.options.markers("") or ())],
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


def _as_numpy(column: Any) -> np.ndarray:
    values = column.to_numpy()
    return values.astype(np.float64) if values.dtype.kind == "i" else values


def _distinct(raw: Any) -> tuple[np.ndarray, Any]:
    """A column of bytes as codes into an array of strings."""
    encoded = (raw.chunk(0) if raw.num_chunks == 1 else raw.combine_chunks()).dictionary_encode()
    try:
        strings = encoded.dictionary.cast(pa.string())
    except pa.ArrowInvalid:
        strings = pa.array([decode(value) for value in encoded.dictionary.to_pylist()], pa.string())
    return encoded.indices.to_numpy(), strings
