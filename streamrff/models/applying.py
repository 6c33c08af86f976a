"""A solved model's functions of rows, applied to any input."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamrff.core.encoding import Encoding, WidthError
from streamrff.core.outputs import RowFunction
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise
from streamrff.engine.apply import Output, apply_inverse, apply_rows
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows
from streamrff.models import fitting
from streamrff.models.auditing import AuditedRows, report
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
    parts = setup.encoding, state.settings.missing, function, gap
    with naming(state):
        if not isinstance(X, Rows):
            return apply_rows(X, RowFunction(*parts), output, setup.grid)
        audited = AuditedRows(*parts, setup.baseline)
        streamed = apply_rows(X, audited, output)
        return replace(streamed, parts=audited.reporting(streamed.parts))


def invert(state: State, scores: Any, function: RowsFunction, width: int, dim: str) -> Any:
    """``function`` of rows of ``width`` scores gives encoded rows: return them as inputs."""
    rows_function = RowFunction(Encoding(width, np.zeros(width)), "drop", function)
    with naming(state):
        return apply_inverse(scores, rows_function, state.setup.encoding, state.setup.grid, dim)


def measure(state: State, data: tuple[Any, Any, Any], statistic: Statistic[V]) -> tuple[V, float]:
    """A statistic of other (X, y, sample_weight), and their weight, for a streamed score."""
    encoding = state.setup.encoding
    rows = fitting.rows_for([state.settings], *data, state.setup).select(encoding.kinds)
    summarise = Summarise(encoding, state.settings.missing, {"value": statistic})
    with naming(state):
        summary = with_aligned(rows, lambda rows, _: reduce_rows(rows, summarise, name="score"))
    fitting.require_rows(summary)
    report(summary.audit, None, predicting=True)
    return summary.values["value"], summary.moments.weight


@contextlib.contextmanager
def naming(state: State) -> Iterator[None]:
    try:
        yield
    except WidthError as error:
        raise WidthError(*error.args[:2], state.settings.kind) from None
