"""A table's columns as its files hold them, to be copied and not computed with."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamrff.core.columns import match_name
from streamrff.core.table import Text
from streamrff.inputs.files import NO_PARTITION
from streamrff.inputs.source import ContentError
from streamrff.inputs.tables.parquet import ParquetFile, parquet_reader

# Numbers that lose nothing by being stored as such: no leading zero, and no digit too many.
_WHOLE = r"^(0|-?[1-9]\d*)$"
_DECIMAL = r"^-?((0|[1-9]\d{0,14})|(0|[1-9]\d{0,15})\.\d{1,20})([eE][-+]?\d\d?)?$"

Arrays = dict[str, Any]


def parquet_columns(files: Sequence[ParquetFile], wanted: Sequence[str]) -> Iterator[Arrays]:
    """Starts with no rows. Where the files' types differ, a column has one that holds them all."""
    types = []
    for file in files:
        with file.file.unchanged(), parquet_reader(file.file) as reader:
            types.append({field.name: field.type for field in reader.schema_arrow})
    known = dict.fromkeys(
        n for own, f in zip(types, files, strict=True) for n in (*own, *f.partition)
    )
    names = list(dict.fromkeys(match_name(name, known) for name in wanted))
    common = {name: _common_type(name, files, types) for name in names}
    yield {name: pa.nulls(0, of) for name, of in common.items()}
    for file, own in zip(files, types, strict=True):
        stored = [name for name in names if name in own]
        with file.file.unchanged(), parquet_reader(file.file) as reader:
            for batch in reader.iter_batches(8192, columns=stored, use_threads=False):
                part = {
                    n: pa.repeat(_folder_values([file], n)[0], len(batch))
                    for n in names
                    if n not in own
                }
                part |= {name: batch[name] for name in stored}
                yield {
                    n: part[n] if part[n].type == of else part[n].cast(of)
                    for n, of in common.items()
                }


def csv_columns(source: Any) -> Iterator[Arrays]:
    """Starts with no rows. ``source`` was opened with all its columns as text."""
    yield {name: pa.nulls(0, pa.string()) for name in source.columns}
    for block in range(source.layout.n_blocks):
        ((_, read),) = source.pieces(range(block, block + 1))
        for table in read.function(*read.arguments):
            yield {name: _strings(column) for name, column in table.columns.items()}


def number_types(parts: Iterator[Arrays]) -> dict[str, Any]:
    """For columns of text, the type of numbers that holds every value, or else text."""
    fitting = {name: [pa.int64(), pa.uint64(), pa.float64()] for name in next(parts)}
    for part in parts:
        fitting = {n: [of for of in types if _holds(of, part[n])] for n, types in fitting.items()}
        if not any(fitting.values()):
            break
    return {name: types[0] if types else pa.string() for name, types in fitting.items()}


def _holds(of: Any, strings: Any) -> bool:
    if pc.match_substring_regex(strings, _DECIMAL if of == pa.float64() else _WHOLE).false_count:
        return False
    with contextlib.suppress(pa.ArrowInvalid):
        numbers = strings.cast(of)
        if of != pa.float64():
            return True
        # Up to 15 digits always survive. More do only if they are how the float is written.
        long = pc.greater(pc.count_substring_regex(strings, r"\d"), 15)
        return all(
            repr(number) == text
            for number, text in zip(
                *(a.filter(long).to_pylist() for a in (numbers, strings)), strict=True
            )
        )
    return False


def _strings(column: Text) -> Any:
    return pa.array(column.values, pa.string()).take(pa.array(column.codes, mask=column.codes < 0))


def _folder_values(files: Sequence[ParquetFile], name: str) -> Any:
    values = [file.partition.get(name, NO_PARTITION) for file in files]
    return pa.array([None if value == NO_PARTITION else value for value in values], pa.string())


def _common_type(name: str, files: Sequence[ParquetFile], types: list[dict[str, Any]]) -> Any:
    if not (found := list(dict.fromkeys(own[name] for own in types if name in own))):
        return number_types(iter([{name: _folder_values(files, name)}] * 2))[name]
    if len(found) == 1:
        return found[0]
    plain = [of.value_type if pa.types.is_dictionary(of) else of for of in found]
    try:
        schemas = [pa.schema([(name, of)]) for of in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        raise ContentError(
            f"The column {name!r} is {found[0]} in some files and {found[1]} in others, so it "
            "cannot be copied exactly. Give it one type."
        ) from None
