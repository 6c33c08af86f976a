"""The options that commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

Names = list[str] | None


def option(text: str, *flags: str, **more: Any) -> Any:
    return Option(*flags, help=text, **more)


@dataclass(frozen=True)
class Shared:
    scheduler: Annotated[
        str | None, option("Address of a running Dask scheduler.", envvar="DASK_SCHEDULER_ADDRESS")
    ] = None
    workers: Annotated[
        int | None,
        option(
            "Start a local cluster of this many workers; 0 uses threads. By default an input "
            "over 256 MB gets a worker for each core.",
            min=0,
        ),
    ] = None
    memory_limit: Annotated[str | None, option("For each local worker, like 2GB.")] = None
    device: Annotated[str | None, option("cpu, or cuda for a GPU.  [default: cpu]")] = None
    columns: Annotated[Names, option("Use only these columns, separated by commas.")] = None
    exclude: Annotated[Names, option("Leave out these columns, like id.")] = None
    variable: Annotated[str | None, option("The array to use in a Zarr group or NetCDF file.")] = (
        None
    )
    sample_dims: Annotated[Names, option("The dimensions that run over samples.")] = None
    missing: Annotated[str | None, option("Gaps: impute, drop or raise.  [default: impute]")] = None
    decimal: Annotated[str | None, option("A CSV file's decimal mark, if it is ambiguous.")] = None
    date_format: Annotated[str | None, option("Its dates' form, like %d/%m/%Y, likewise.")] = None
    text: Annotated[Names, option("CSV columns to read as categories.")] = None
    header: Annotated[
        bool | None, option("Whether a CSV file has a line of names.", "--header/--no-header")
    ] = None
    delimiter: Annotated[str | None, option("What divides its fields, like ';' or tab.")] = None
    encoding: Annotated[
        str | None, option("Its encoding, like cp1251, if not UTF-8, UTF-16 or Windows-1252.")
    ] = None
    na_values: Annotated[Names, option("What marks a gap in a table, like Unknown,-999.")] = None
    storage_option: Annotated[Names, option("KEY=VALUE for fsspec, like anon=true.")] = None
    seed: Annotated[int, option("Seed of every random choice.", min=0)] = 0
    json: Annotated[bool, option("Print the summary as JSON.", "--json")] = False
    plot: Annotated[str | None, option("Draw the result to this PNG, SVG or PDF file.")] = None
    overwrite: Annotated[bool, option("Replace an existing output.", "--overwrite")] = False

    @property
    def reading(self) -> dict[str, Any]:
        """How to read a table, as the arguments of ``open``."""
        return {
            "decimal": self.decimal,
            "date_format": self.date_format,
            "text": tuple(listed(self.text) or ()),
            "header": self.header,
            "delimiter": {"tab": "\t", "\\t": "\t", "space": " "}.get(
                self.delimiter or "", self.delimiter
            ),
            "encoding": self.encoding,
            "na_values": listed(self.na_values),
        }


@dataclass(frozen=True)
class Fitting(Shared):
    out: Annotated[str | None, option("Save the result here, as a Zarr group.", "--out", "-o")] = (
        None
    )
    weights: Annotated[str | None, option("The column or variable that weighs the rows.")] = None
    like: Annotated[str | None, option("Share this saved file's features, so as to merge.")] = None
    checkpoint: Annotated[str | None, option("Save progress here, and resume from it.")] = None
    dry_run: Annotated[bool, option("Show the plan, and fit nothing.", "--dry-run")] = False


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show the fields of the command's first argument, a dataclass, as options of its own."""
    first, *own = inspect.signature(command).parameters.values()
    group = first.annotation
    names = [field.name for field in dataclasses.fields(group)]
    shared = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        command(group(**{name: values.pop(name) for name in names}), **values)

    run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
    return run


def listed(values: Names) -> Names:
    """A repeated option, each use of which may hold several names."""
    return [name.strip() for value in values for name in value.split(",")] if values else None


def number_or_word(text: str) -> Any:
    """ "20" as 20, "0.9" as 0.9, "1,2" as [1, 2], and "auto" as itself."""
    if "," in text:
        return [number_or_word(part) for part in text.split(",")]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
