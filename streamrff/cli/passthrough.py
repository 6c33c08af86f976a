"""--keep: input columns that go into the output as they are, read apart from the model's."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import streamrff
from streamrff.cli.inputs import open_data, storage
from streamrff.cli.options import Options
from streamrff.cli.writers import Tables, as_arrow, as_csv, ending
from streamrff.core.columns import match_name
from streamrff.engine.opening import open_source
from streamrff.engine.rows import Rows, is_labelled
from streamrff.inputs.discovery import find_files
from streamrff.inputs.files import File
from streamrff.inputs.tables import verbatim

_PART_ROWS = 2**16

Columns = dict[str, Any]  # of Arrow


def kept_columns(
    options: Options, names: list[str], model: Any, out: File, *, labelled: bool
) -> Callable[[Rows], Tables]:
    """For the rows that the model is about to read. Refuses at once what cannot be copied."""
    if ending(out) == "zarr" and not labelled:
        raise ValueError(
            "--keep needs named columns, and Zarr is one array. Write .parquet, or add --coords."
        )
    paths = options.data
    path, access = paths[0] if len(paths) == 1 else paths, storage(options, paths[0])
    kind, reading = find_files(path, access)[0], model._setup.encoding.reading(model.missing)
    kept: Callable[[Rows | None], Iterator[Columns]]  # starting with an empty part
    if kind == "parquet":
        files = open_data(options, paths, fitted=reading).files
        kept = partial(_from_parquet, files, names)
    elif kind == "csv":
        # Records are skipped as they are for the model, but nothing in them is read as a gap.
        # The model's own reading refuses titles.
        remembered = {**reading["options"], "text": tuple(names), "na_values": None}
        fitted = reading | {"options": remembered, "columns": tuple(names)}
        given = options.reading | {"text": tuple(names), "na_values": [""], "fitted": fitted}
        source = open_source(path, names, None, access, given)
        kept = partial(_from_csv, source, ending(out) != "csv")
    elif is_labelled(whole := open_source(path, storage_options=access)):
        kept = partial(_from_labelled, whole, names)
    else:
        kept = partial(
            _from_array, streamrff.open(path, columns=names, storage_options=access), names
        )
    for name, values in next(kept(None)).items() if ending(out) == "csv" else ():
        try:
            as_csv(pa.table({name: values}))
        except pa.ArrowException:
            raise ValueError(
                f"CSV cannot hold {name!r}, which is {values.type}. Write .parquet."
            ) from None
    return lambda rows: map(pa.table, kept(rows))


def _from_parquet(files: Any, names: list[str], _: Rows | None) -> Iterator[Columns]:
    return verbatim.parquet_columns(files, names)


def _from_csv(source: Any, typed: bool, rows: Rows | None) -> Iterator[Columns]:
    """With ``typed``, a first read finds the columns that can be numbers with nothing lost."""
    if rows is not None and not all(file.splittable for file in getattr(rows.X, "files", ())):
        source = source.sequential()
    types = verbatim.number_types(verbatim.csv_columns(source)) if typed else {}
    for part in verbatim.csv_columns(source):
        yield {name: values.cast(types.get(name, values.type)) for name, values in part.items()}


def _from_array(array: Any, names: list[str], _: Rows | None) -> Iterator[Columns]:
    yield {f"column_{name}": as_arrow(np.empty(0, array.dtype)) for name in names}
    for block in array.rechunk({1: -1}).blocks:
        columns = map(as_arrow, block.compute().T)
        yield {f"column_{name}": values for name, values in zip(names, columns, strict=True)}


def _from_labelled(data: Any, names: list[str], rows: Rows | None) -> Iterator[Columns]:
    """Variables or coordinates of some sample dimensions, repeated along the others."""
    known = [str(name) for name in data.variables]
    variables = {(n := match_name(name, known, "variable")): data.variables[n] for name in names}
    if rows is None:
        yield {
            name: as_arrow(v[(slice(1),) * v.ndim].values.ravel())[:0]
            for name, v in variables.items()
        }
        return
    assert rows.grid is not None
    sizes = {dim: data.sizes[dim] for dim in rows.grid.sample_dims if dim in data.sizes}
    for name, variable in variables.items():
        if not set(variable.dims) <= set(sizes) or math.prod(sizes.values()) != rows.layout.n_rows:
            raise ValueError(
                f"--keep needs one value for each row, but {name!r} runs over "
                f"{list(variable.dims)}, and the model's rows over {list(rows.grid.sample_dims)}."
            )
    yield next(_from_labelled(data, names, None))
    (first, length), *rest = sizes.items()
    step = max(1, _PART_ROWS // math.prod(size for _, size in rest))
    for start in range(0, length, step):
        some, shape = (
            {first: slice(start, start + step)},
            sizes | {first: min(step, length - start)},
        )
        yield {
            name: as_arrow(
                variable.isel(some, missing_dims="ignore").set_dims(shape).values.ravel()
            )
            for name, variable in variables.items()
        }
