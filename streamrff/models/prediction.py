"""A solved model's functions of rows, applied to any input."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamrff.core.audit import Audit
from streamrff.core.encoding import Encoding, WidthError
from streamrff.core.outputs import OnCells, RowFunction
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise
from streamrff.engine.apply import Output, apply_inverse, apply_rows
from streamrff.engine.executors import require_device
from streamrff.engine.reduce import summed
from streamrff.engine.rows import Rows
from streamrff.inputs.memory import as_data, from_records, is_frame
from streamrff.models.audit import AuditedRows, CheckedRows, note_gaps, report
from streamrff.models.fit import require_rows, rows_for
from streamrff.models.state import State

V = TypeVar("V")
RowsFunction = Callable[[np.ndarray], np.ndarray]


def apply(
    state: State,
    X: Any,
    function: RowsFunction,
    name: str,
    *,
    columns: Sequence[Any] | None = None,
    dim: str = "output",
    gap: Any = None,
) -> Any:
    """``function`` of X's encoded rows, as the kind of thing that X is.

    ``name`` labels the result. A second axis has ``columns``, and in xarray is ``dim``. Rows left
    out by missing="drop" give ``gap``, or NaN.
    """
    setup, output = state.setup, Output(name, columns, dim)
    if dim == "target" and setup.grid is not None and setup.grid.target is not None:
        output, target = Output(name, None, dim, setup.grid.target), setup.encoding.target
        function = OnCells(function, target.cells, target.n_cells)
    parts = setup.encoding, state.settings.missing, function, gap
    if (frame := from_records(X)) is not X:
        X = as_data(frame)
    require_device(device := state.settings.device)
    with named_errors(state):
        if isinstance(X, Rows):
            audited = AuditedRows(*parts, setup.baseline, device=device)
            streamed = apply_rows(X, audited, output)
            return replace(streamed, parts=audited.reporting(streamed.parts))
        if setup.encoding.rules is None:
            return apply_rows(X, RowFunction(*parts, device=device), output, setup.grid)
        audits: list[Audit] | None = [] if is_frame(X) and device == "cpu" else None
        checked = CheckedRows(*parts, setup.baseline, audits, device=device)
        result = apply_rows(X, checked, output, setup.grid)
    report(sum(audits or (), Audit()), setup.baseline, predicting=True)
    return result


def on_columns(state: State, rows: np.ndarray, dim: str) -> Any:
    """Encoded rows along ``dim``: maps after a fit on xarray data, and a frame after a table."""
    k, function = len(rows), functools.partial(_times, rows)
    if state.setup.grid is not None:
        import xarray as xr

        unit = xr.DataArray(np.eye(k), {"_row": np.arange(k)}, ("_row", dim))
        return invert(state, unit, function, k, dim).rename(_row=dim)
    if state.setup.encoding.names is not None:
        import pandas as pd

        return pd.DataFrame(rows, pd.RangeIndex(k, name=dim), state.setup.encoding.names, copy=True)
    return rows.copy()


def _times(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ rows


def invert(state: State, scores: Any, function: RowsFunction, width: int, dim: str) -> Any:
    """``function`` of rows of ``width`` scores gives encoded rows: return them as inputs."""
    rows_function = RowFunction(Encoding(width, np.zeros(width)), "drop", function)
    with named_errors(state):
        return apply_inverse(scores, rows_function, state.setup.encoding, state.setup.grid, dim)


def measure(state: State, data: tuple[Any, Any, Any], statistic: Statistic[V]) -> tuple[V, Moments]:
    """A statistic of other (X, y, sample_weight), and their moments, for a streamed score."""
    encoding = state.setup.encoding
    rows = rows_for([state.settings], *data, state.setup).select(encoding.kinds)
    summarise = Summarise(encoding, state.settings.missing, {"value": statistic})
    with named_errors(state):
        summary = summed(rows, on_device(summarise, state.settings.device), name="score")
    require_rows(summary)
    report(summary.audit, state.setup.baseline, predicting=True)
    note_gaps(summary.gaps)
    return summary.values["value"], summary.moments


@contextlib.contextmanager
def named_errors(state: State) -> Iterator[None]:
    """Puts the estimator's name into the error for a wrong number of columns."""
    try:
        yield
    except WidthError as error:
        raise WidthError(*error.args[:2], state.settings.kind) from None
