"""Rows that a clustering picks out: their numbers, or the values that identify them."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Block
from streamrff.core.checks import check_count
from streamrff.core.columns import match_name
from streamrff.core.outputs import RowFunction
from streamrff.engine.apply import stream_rows
from streamrff.engine.opening import is_stored, open_stored
from streamrff.engine.placement import spare_threads
from streamrff.engine.reduce import summed, with_aligned
from streamrff.engine.rows import Rows, as_rows, is_labelled, is_stream
from streamrff.inputs.scratch import Scratch, needing_room
from streamrff.inputs.spill import Spill
from streamrff.inputs.tables.csv import CsvFile
from streamrff.methods.cluster.duplicates import first_duplicates
from streamrff.methods.cluster.exemplars import Exemplars, NearestRows, kept_cells
from streamrff.models.prediction import apply, named_errors
from streamrff.models.state import State

_MOST_PADDING = 2**27  # numbers, of 1 GiB


def chosen_rows(state: State, X: Any, n: int, keep: Any, seed: int | None) -> Any:
    """Of each cluster: those nearest to its centre, or with a ``seed`` any."""
    check_count("n", n)
    names, X = _names(keep, "cluster"), _opened(state, X)
    if names and not is_labelled(X):
        found, kept = _of_table(state, X, int(n), seed, names)
    else:
        found = _numbered(state, X, Exemplars.none(int(n), seed, 0))
        if not names:
            return _padded(found, len(state.solution.centers))
        kept = _labels(state, X, found.positions, names)
    columns = dict(zip(names, kept, strict=True))
    return pd.DataFrame({"cluster": found.clusters, "distance": found.distances} | columns)


def _padded(found: Exemplars, n_clusters: int) -> np.ndarray:
    largest = int(found.ranks.max(initial=0)) + 1
    if n_clusters * (found.n - largest) > _MOST_PADDING:
        raise ValueError(
            f"n={found.n:,} would pad each cluster's row numbers far beyond the {largest:,} of the "
            f"largest. For all the rows, pass n={largest}."
        )
    numbers = np.full((n_clusters, found.n), -1)
    numbers[found.clusters, found.ranks] = found.positions
    return numbers


def duplicate_frame(state: State, X: Any, distance: Any, keep: Any) -> pd.DataFrame:
    if (
        isinstance(distance, bool)
        or not isinstance(distance, Real)
        or not 0 <= float(distance) < math.inf
    ):
        raise ValueError(f"distance must be a number of 0 or more; got {distance!r}.")
    names, X, centers = _names(keep, "duplicate_of"), _opened(state, X), state.solution.centers
    is_cosine, in_table = centers.metric.cosine, () if is_labelled(X) else tuple(names)
    radius = math.sqrt(2 * float(distance)) if is_cosine else float(distance)
    with contextlib.ExitStack() as stack:
        stack.callback((scratch := Scratch()).remove)
        stack.enter_context(needing_room(scratch.path))
        parts, verbatim = _spilled(state, X, in_table, scratch.path)
        with OneBlasThread(), spare_threads():
            *pairs, squares = first_duplicates(
                parts, parts.starts[-1], centers, radius, scratch.path
            )
        numbers = np.concatenate(pairs)
        if in_table:
            cells = parts.cells(numbers, len(names)).T
            kept = [_typed(own, name in verbatim) for name, own in zip(names, cells, strict=True)]
        else:
            kept = _labels(state, X, numbers, names) if names else [numbers]
    columns, count = dict[str, Any](), len(squares)
    for name, values in zip(names or ["row"], map(pd.Series, kept), strict=True):
        twin = f"duplicate_of_{name}" if columns else "duplicate_of"
        columns |= {name: values[:count], twin: values[count:].reset_index(drop=True)}
    return pd.DataFrame(columns | {"distance": squares / 2 if is_cosine else np.sqrt(squares)})


@dataclass(frozen=True)
class _WithCells(RowFunction):
    keep: tuple[str, ...] = ()

    def __call__(self, block: Block) -> Any:
        return super().__call__(block), kept_cells(block, self.keep)


def _spilled(state: State, X: Any, names: tuple[str, ...], folder: str) -> tuple[Spill, set[str]]:
    """The encoded rows and their kept cells, in the order of reading."""
    function = _WithCells(state.setup.encoding, state.settings.missing, np.asarray, keep=names)
    parts, verbatim = Spill(folder), set[str]()

    def read(rows: Rows, _: int) -> Spill:
        return functools.reduce(
            lambda spill, part: spill.adding(*part), stream_rows(rows, function), parts
        )

    for rows in _batches(state, X):
        rows, text = (
            _with_kept(state, rows, names)
            if names
            else (rows.select(function.encoding.kinds), set())
        )
        with named_errors(state):
            parts, verbatim = with_aligned(rows, read), verbatim | text
    return parts, verbatim


def _names(keep: Any, own: str) -> list[str]:
    names = [keep] if isinstance(keep, str) else keep
    if names is None:
        return []
    if not (isinstance(names, list | tuple) and names and all(isinstance(v, str) for v in names)):
        raise ValueError(f"keep must be the name of a column, or a list of names; got {keep!r}.")
    if clash := [name for name in names if name in (own, "distance")]:
        raise ValueError(f"The result has its own column {clash[0]!r}. Rename yours to keep it.")
    return list(names)


def _numbered(state: State, X: Any, total: Exemplars) -> Exemplars:
    """Only a read in order can number the rows of an input whose length is not known."""

    def read(rows: Rows, _: int) -> tuple[Exemplars, int]:
        found, end = total, start
        for part in apply(state, rows, state.solution.centers.assignments, "assignment").parts:
            found += found.among(part, np.arange(end, end + len(part), dtype=np.uint64))
            end += len(part)
        return found, end

    start = 0
    for rows in _batches(state, X):
        with named_errors(state):
            total, start = with_aligned(rows, read)
    return total


def _of_table(
    state: State, X: Any, n: int, seed: int | None, names: list[str]
) -> tuple[Exemplars, list[Any]]:
    model = state.setup.encoding, state.settings.missing, state.solution.centers
    statistic = NearestRows(*model, n, tuple(names), seed)
    total, offset, verbatim = statistic.zero(), 0, set[str]()
    for rows in _batches(state, X):
        rows, text = _with_kept(state, rows, names)
        with named_errors(state):
            own = replace(statistic, n_rows=rows.layout.n_rows or math.inf)
            total += summed(replace(rows, offset=offset), own, name="exemplars")
        offset, verbatim = (offset + rows.n_positions) % 2**62, verbatim | text
    return total, [_typed(c, name in verbatim) for name, c in zip(names, total.kept.T, strict=True)]


def _with_kept(state: State, rows: Rows, names: Sequence[str]) -> tuple[Rows, set[str]]:
    """The model's columns and those; and which are read as text, as a CSV file's 007 is not 7."""
    if (kinds := state.setup.encoding.kinds) is None:
        raise ValueError(
            "keep= needs a model that was fitted to a table, to know which columns are its own. "
            "Without keep=, you get row numbers."
        )
    if (columns := rows.X.columns) is None:
        raise ValueError("keep= needs a table or xarray data. Without it, you get row numbers.")
    is_csv = any(isinstance(file, CsvFile) for file in getattr(rows.X, "files", ()))
    own = {match_name(name, columns) for name in kinds}
    extra = {name for name in names if match_name(name, columns) not in own}
    rows = rows.select(kinds | dict.fromkeys(extra, "text" if is_csv else None))
    return rows, extra if is_csv else set()


def _labels(state: State, X: Any, numbers: np.ndarray, names: list[str]) -> list[Any]:
    """Of these rows: coordinates or variables that run over the dimensions of the rows."""
    import xarray as xr

    grid = as_rows(X, grid=state.setup.grid).grid
    assert grid is not None
    dims = [dim for dim in grid.sample_dims if dim in X.sizes]
    places = np.unravel_index(numbers.astype(np.intp), [X.sizes[dim] for dim in dims])
    picks = {dim: xr.Variable("_row", place) for dim, place in zip(dims, places, strict=True)}
    known, kept = [*map(str, getattr(X, "variables", X.coords)), *dims], []
    for name in names:
        variable = X[match_name(name, known, "variable")].variable
        if not variable.dims or not set(variable.dims) <= set(dims):
            raise ValueError(
                f"keep= needs one value for each row, but {name!r} runs over "
                f"{list(variable.dims)}, and the model's rows over {dims}."
            )
        kept.append(variable.isel(picks, missing_dims="ignore").values)
    return kept


def _opened(state: State, X: Any) -> Any:
    reading = state.setup.encoding.reading(state.settings.missing)
    return open_stored(X, reading) if is_stored(X) else X


def _batches(state: State, X: Any) -> Iterator[Rows]:
    for batch in X if is_stream(X) else [(X,)]:
        data = batch[0] if isinstance(batch, tuple) else batch
        yield as_rows(_opened(state, data), grid=state.setup.grid)


def _typed(cells: np.ndarray, verbatim: bool) -> pd.Series:
    """Text becomes whole numbers if nothing is lost by that."""
    values = cells.tolist()
    if verbatim and all(v and v.removeprefix("-").isdecimal() and str(int(v)) == v for v in values):
        values = list(map(int, values))
    return pd.Series(values, dtype=object).infer_objects()
