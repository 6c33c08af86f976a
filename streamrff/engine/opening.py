"""Paths as lazy collections."""

import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from streamrff.core.columns import match_name
from streamrff.core.nesting import parsing
from streamrff.engine.stored import in_one_layer, lazy_array, report_absent_chunks
from streamrff.engine.tables import opened_table, table_frame
from streamrff.inputs.arrays.stored import NpyArray, ZarrArray
from streamrff.inputs.discovery import find_files
from streamrff.inputs.fields.datasets import open_netcdf, open_zarr, select_variables, zarr_dataset
from streamrff.inputs.files import File, is_path
from streamrff.inputs.memory import is_instance
from streamrff.inputs.source import Source
from streamrff.storage.store import Path

# The files behind each Dask or xarray object that ``open_source`` made, by its id while it lives.
# What is sliced or computed from it is another object, and no longer those files as a whole.
_ORIGINS: dict[int, tuple[File, ...]] = {}


def open(
    path: Path | Sequence[Path],
    *,
    columns: Sequence[str | int] | None = None,
    exclude: Sequence[str | int] | None = None,
    variable: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    text: Sequence[str] = (),
    header: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    na_values: Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
) -> Any:
    """Open a file, a directory, a glob or a URL lazily.

    A Zarr array or ``.npy`` gives a Dask array. A Zarr group, NetCDF or HDF5 gives an xarray
    Dataset, or with ``variable`` a DataArray. Parquet and CSV give a Dask DataFrame.

    Parameters
    ----------
    path : path, glob or URL, or a list of them
    columns : list or None
        Keep only these: names, or positions in an array.
    exclude : list or None
        Leave these out, such as an identifier: columns, or variables of a Dataset.
    variable : name, list of names or None
    storage_options : dict or None
        For fsspec.
    decimal, date_format, text
        For a CSV file that could be read in two ways: "." or ","; a format as for strptime; and
        the columns that are not numbers.
    header : bool or None
    delimiter : str or None
        These overrule what is detected in a CSV file.
    encoding : str or None
        Of a CSV file that is not in UTF-8, UTF-16 or Windows-1252.
    na_values : list, mapping by column name, or None
        What marks a gap in a table, such as "Unknown" or -999.

    Examples
    --------
    >>> import pandas as pd, streamrff as sr
    >>> pd.DataFrame({"a": [1.5, 2], "b": "x"}).to_csv("memory://t.csv", sep=";", index=False)
    >>> sr.open("memory://t.csv").compute().a.tolist()
    [1.5, 2.0]
    """
    names = (text,) if isinstance(text, str) else tuple(text)
    csv: dict[str, Any] = {"decimal": decimal, "date_format": date_format, "text": names}
    csv |= {"header": header, "delimiter": delimiter, "encoding": encoding, "na_values": na_values}
    opened = _collection(open_source(path, columns, variable, storage_options, csv, exclude))
    for part in opened.data_vars.values() if is_instance(opened, "xarray", "Dataset") else [opened]:
        report_absent_chunks(part.data if is_instance(part, "xarray", "DataArray") else part)
    return opened


def open_source(
    path: Any,
    columns: Sequence[str | int] | None = None,
    variable: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    csv: dict[str, Any] | None = None,
    exclude: Sequence[str | int] | None = None,
) -> Any:
    """A stored array or table with no graph built for it, or else a Dask or xarray object."""
    kind, files = find_files(path, storage_options)
    if kind != "zarr":
        with ThreadPoolExecutor(min(8, len(files))) as pool:
            files = list(pool.map(lambda file: file.pinned(), files))
    columns = [columns] if isinstance(columns, str) else columns
    exclude = [exclude] if isinstance(exclude, str) else list(() if exclude is None else exclude)
    if kind in ("parquet", "csv"):
        from streamrff.inputs.tables.source import table_source

        if variable is not None:
            raise ValueError(f"{path} is a table, which has no variables. Use columns=.")
        return table_source(kind, files, csv or {}, columns, exclude)
    for option in ("header", "delimiter", "encoding", "na_values"):
        if (csv or {}).get(option) is not None:
            raise ValueError(f"{option}= is for tables, and {path} is not one. Leave it out.")
    with parsing(f"The metadata of {path}"):
        opened = _open_arrays(path, kind, files, columns, variable, exclude)
    if not isinstance(opened, NpyArray | ZarrArray):
        _ORIGINS[id(opened)] = tuple(files)
        weakref.finalize(opened, _ORIGINS.pop, id(opened))
    return opened


def origins_of(opened: Any) -> tuple[File, ...]:
    return _ORIGINS.get(id(opened), ())


def _open_arrays(
    path: Any, kind: str, files: list[File], columns: Any, variable: Any, exclude: list[Any]
) -> Any:
    if kind == "netcdf":
        dataset = in_one_layer(open_netcdf(files, lazy_array))
        return select_variables(dataset, variable or columns, exclude)
    nodes = [NpyArray.open(file) if kind == "npy" else open_zarr(file, variable) for file in files]
    if not isinstance(nodes[0], NpyArray | ZarrArray):
        dataset = in_one_layer(zarr_dataset(nodes, lazy_array))
        return select_variables(dataset, variable or columns, exclude)
    if len(nodes) == 1 and columns is None and not exclude:
        return nodes[0]
    import dask.array as da

    if len({node.shape[1:] for node in nodes}) > 1:
        raise ValueError(f"The arrays in {path} differ in their columns. Choose some with a glob.")
    array = da.concatenate([lazy_array(node) for node in nodes])
    if columns is None and not exclude:
        return array
    unwanted = set(_positions(exclude, array.shape))
    chosen = range(array.shape[1]) if columns is None else _positions(columns, array.shape)
    return array[:, [column for column in chosen if column not in unwanted]]


def is_stored(X: Any) -> bool:
    """Whether X is a Zarr object, a path, or a list of paths."""
    many = isinstance(X, list | tuple) and len(X) > 0 and all(map(is_path, X))
    return many or is_path(X) or is_instance(X, "zarr", "Array", "Group")


def open_stored(X: Any, reading: dict[str, Any] | None = None) -> Any:
    """``reading`` holds the options that a model's own table was opened with."""
    if is_instance(X, "zarr", "Group"):
        return zarr_dataset([X], lazy_array)
    if is_instance(X, "zarr", "Array"):
        return ZarrArray.reopen(X)
    return open_source(X, csv={"fitted": reading})


def open_for_apply(
    X: Any, kinds: dict[str, str] | None, reading: dict[str, Any] | None = None
) -> Any:
    opened = open_stored(X, reading)
    if isinstance(opened, Source) and kinds is not None:
        opened = opened.select({match_name(n, opened.columns or ()): k for n, k in kinds.items()})
    return _collection(opened)


def frame_for_apply(frame: Any, reading: dict[str, Any] | None) -> Any:
    """A frame that ``open`` made, for a model that may take its unreadable cells as gaps."""
    source: Any = opened_table(frame)
    if source is None or reading is None:
        return frame
    # If it can, it stays the same frame, so that Dask can line the outputs up with it.
    return frame if (own := source.for_model(reading)) is source else _collection(own)


def _collection(opened: Any) -> Any:
    if isinstance(opened, NpyArray | ZarrArray):
        return lazy_array(opened)
    return table_frame(opened) if isinstance(opened, Source) else opened


def _positions(columns: Sequence[Any], shape: tuple[int, ...]) -> list[int]:
    width = shape[1] if len(shape) == 2 else 0
    if not all(str(column).isdigit() and int(column) < width for column in columns):
        raise ValueError(
            f"An array's columns are the numbers 0 to {width - 1}; got {list(columns)}."
        )
    return [int(column) for column in columns]
