"""The most typical rows of each cluster: their numbers, or the values that identify them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from streamrff.core.columns import match_name
from streamrff.engine.opening import is_stored, open_stored
from streamrff.engine.reduce import summed, with_aligned
from streamrff.engine.rows import Rows, as_rows, is_labelled, is_stream
from streamrff.inputs.tables.csv import CsvFile
from streamrff.methods.cluster.exemplars import Exemplars, NearestRows
from streamrff.models.prediction import apply, named_errors
from streamrff.models.state import State

_OWN_COLUMNS = ("cluster", "distance")


def exemplar_numbers(state: State, X: Any, n: int) -> np.ndarray:
    found = _numbered(state, X, n)
    numbers = np.full((len(state.solution.centers), n), -1)
    numbers[found.clusters, found.ranks] = found.positions
    return numbers


def exemplar_frame(state: State, X: Any, n: int, keep: Any) -> pd.DataFrame:
    names = [keep] if isinstance(keep, str) else keep
    if not (isinstance(names, list | tuple) and names and all(isinstance(v, str) for v in names)):
        raise ValueError(f"keep must be the name of a column, or a list of names; got {keep!r}.")
    if clash := [name for name in names if name in _OWN_COLUMNS]:
        raise ValueError(f"The result has its own column {clash[0]!r}. Rename yours to keep it.")
    X = _opened(state, X)
    found, kept = (_of_labelled if is_labelled(X) else _of_table)(state, X, n, list(names))
    columns = dict(zip(names, kept, strict=True))
    return pd.DataFrame({"cluster": found.clusters, "distance": found.distances} | columns)


def _numbered(state: State, X: Any, n: int) -> Exemplars:
    """Only a read in order can number the rows of an input whose length is not known."""

    def read(rows: Rows, _: int) -> tuple[Exemplars, int]:
        found, end = Exemplars.none(n, 0), start
        for part in apply(state, rows, state.solution.centers.assignments, "assignment").parts:
            found += Exemplars.among(n, part, np.arange(end, end + len(part), dtype=np.uint64))
            end += len(part)
        return found, end

    total, start = Exemplars.none(n, 0), 0
    for rows in _batches(state, X):
        with named_errors(state):
            found, start = with_aligned(rows, read)
        total += found
    return total


def _of_table(state: State, X: Any, n: int, names: list[str]) -> tuple[Exemplars, list[Any]]:
    encoding, centers = state.setup.encoding, state.solution.centers
    if encoding.kinds is None:
        raise ValueError(
            "keep= needs a model that was fitted to a table, to know which columns are its own. "
            "Without keep=, you get row numbers."
        )
    statistic = NearestRows(encoding, state.settings.missing, centers, n, tuple(names))
    total, offset, verbatim = statistic.zero(), 0, set()
    for rows in _batches(state, X):
        if (columns := rows.X.columns) is None:
            raise ValueError("keep= needs a table or xarray data. Without it, you get row numbers.")
        # As text, since a CSV file's 007 need not be 7.
        is_csv = any(isinstance(file, CsvFile) for file in getattr(rows.X, "files", ()))
        own = {match_name(name, columns) for name in encoding.kinds}
        extra = {name for name in names if match_name(name, columns) not in own}
        verbatim |= extra if is_csv else set()
        rows = rows.select(encoding.kinds | dict.fromkeys(extra, "text" if is_csv else None))
        with named_errors(state):
            total += summed(replace(rows, offset=offset), statistic, name="exemplars")
        offset = (offset + rows.n_positions) % 2**62
    return total, [_typed(c, name in verbatim) for name, c in zip(names, total.kept.T, strict=True)]


def _of_labelled(state: State, X: Any, n: int, names: list[str]) -> tuple[Exemplars, list[Any]]:
    """Coordinates or variables that run over the dimensions of the rows."""
    import xarray as xr

    found, grid = _numbered(state, X, n), as_rows(X, grid=state.setup.grid).grid
    assert grid is not None
    dims = [dim for dim in grid.sample_dims if dim in X.sizes]
    places = np.unravel_index(found.positions.astype(np.intp), [X.sizes[dim] for dim in dims])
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
    return found, kept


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
