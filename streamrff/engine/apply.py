"""A function of rows applied to any input. What goes in decides what comes out."""

import contextlib
import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Block, RowError
from streamrff.core.columns import match_name
from streamrff.core.encoding import Encoding
from streamrff.core.outputs import OnCells, RowFunction
from streamrff.core.statistics.device import device_footprint
from streamrff.core.statistics.statistic import Footprint
from streamrff.engine import stored
from streamrff.engine.calls import unwrapped
from streamrff.engine.executors import Cluster, Executor, Threads, active_client, current_executor
from streamrff.engine.graphs import is_dask_array, is_dask_frame, no_rows
from streamrff.engine.inbox import addressed, lazy_address
from streamrff.engine.opening import frame_for_apply, is_stored, open_for_apply
from streamrff.engine.progress import progress_bar
from streamrff.engine.rows import Rows, as_rows, check_matrix, is_labelled, is_stream
from streamrff.engine.tasks import transform
from streamrff.engine.waves import Waves
from streamrff.inputs.arrays.sparse import SparseRows
from streamrff.inputs.fields.datasets import select_variables
from streamrff.inputs.fields.grid import Grid
from streamrff.inputs.memory import as_data, as_sliceable, is_frame, is_instance
from streamrff.inputs.tables.queries import is_query, map_query

# Up to this many rows in memory are not worth starting threads for.
_DIRECT_ROWS = 4096
# Values of input and output in one call of the function.
_BATCH_VALUES, _DEVICE_BATCH_VALUES = 2**22, 2**24
_GRAPH_BYTES = 2**23  # a little under the size at which Dask warns of a graph


@dataclass(frozen=True)
class Output:
    """The labels that pandas and xarray results get."""

    name: str
    columns: Sequence[Any] | None = None  # of a second axis
    dim: str = "output"  # its name in xarray
    field: Grid | None = None  # or the cells that it runs over


@dataclass(frozen=True)
class Streamed:
    """The output for ``Rows``: computed as it is consumed, in the order of the input."""

    parts: Iterator[np.ndarray]
    output: Output
    dtype: np.dtype
    row_shape: tuple[int, ...]


def apply_rows(X: Any, function: RowFunction, output: Output, grid: Grid | None = None) -> Any:
    if type(X) is np.ndarray:
        return _eager(X, function)
    if isinstance(X, Rows):
        rows = X.select(function.encoding.kinds)
        return Streamed(
            stream_rows(rows, function),
            output,
            function.widest_type(),
            function.example().shape[1:],
        )
    if is_stream(X):
        return (apply_rows(batch, function, output, grid) for batch in X)
    if is_dask_frame(X):
        X = frame_for_apply(X, function.encoding.reading(function.missing))
    if is_stored(X):
        X = open_for_apply(X, function.encoding.kinds, function.encoding.reading(function.missing))
    if is_labelled(X):
        from streamrff.inputs.fields.labelled import describe_grid, flatten

        if grid is None and function.encoding.kinds and hasattr(X, "data_vars"):
            X = select_variables(X, list(function.encoding.kinds))
        matrix, samples = flatten(X, grid or describe_grid(X, None))
        values = apply_rows(matrix, function, output)
        if output.field is not None:
            return samples.on_target(values, output.field, output.name)
        return samples.label(values, output.name, output.dim, output.columns)
    if is_dask_array(X):
        return _lazy_array(stored.checked(X), function)
    if is_instance(X, "netCDF4", "Variable"):
        return _eager(X[...], function)  # indexing keeps the mask, which np.asarray drops
    if is_dask_frame(X):
        return _lazy_frame(X, function, output)
    if is_query(X):
        return _lazy_query(X, function, output)
    if is_instance(X, "pandas", "DataFrame"):
        return _for_scikit_learn(_frame(X, function, output), output)
    if is_frame(X) and len(X.shape) == 2:
        X = _needed_columns(X, function)
    return _eager(X, function)


def apply_inverse(
    scores: Any, function: RowFunction, encoding: Encoding, grid: Grid | None, dim: str
) -> Any:
    """``function`` maps scores to encoded rows. Label those as the inputs were."""
    on_cells = OnCells(function.function, encoding.cells, encoding.n_inputs)
    restoring = dataclasses.replace(function, function=on_cells)
    output = Output("reconstruction", encoding.names, "column")
    if grid is None or not is_labelled(scores):
        return apply_rows(scores, restoring, output)
    from streamrff.inputs.fields.labelled import flatten_scores

    matrix, samples = flatten_scores(scores, dim)
    return samples.on_grid(apply_rows(matrix, restoring, output), grid)


def stream_rows(
    rows: Rows, function: RowFunction, executor: Executor | None = None
) -> Iterator[np.ndarray]:
    """The output for all rows, in order, a part at a time."""
    blocks, out_bytes = range(rows.layout.n_blocks), 8 * function.example().size
    if not blocks:
        return
    # One block may be a stream of any length, so hold none of it.
    if len(blocks) == 1 and not rows.from_graph and not _needs_workers(function):
        with rows.locating_errors():
            yield from map(function, rows.leaf([blocks], _batch_rows(function)).blocks([]))
        return
    # Costing the output as time keeps each leaf's share of it to about 16 MB.
    seconds = max(1e-6, out_bytes * 2.5e-7)
    footprint = Footprint(2**24, 2**25, seconds, 17 * function.encoding.n_columns + out_bytes)
    footprint = device_footprint(footprint, function.device)
    waves = Waves(rows, transform, function, footprint, executor or current_executor(), "apply")
    with (
        contextlib.closing(waves.run(blocks)) as run,
        progress_bar("apply", len(blocks)) as advance,
    ):
        for wave in run:
            yield from wave.value()
            advance(wave.done)


def is_lazy(values: Any) -> bool:
    data = values.data if is_instance(values, "xarray", "DataArray") else values
    return is_dask_array(data) or is_dask_frame(data) or is_query(data) or type(data) is Streamed


def as_lazy_frame(values: Any, columns: Sequence[str]) -> Any:
    """A Dask array or frame as a Dask frame of these columns. Other lazy outputs are unchanged."""
    import dask.dataframe as dd

    if is_dask_array(values):
        return dd.from_dask_array(values, columns=list(columns))
    if is_dask_frame(values):
        return values.rename(columns=dict(zip(values.columns, columns, strict=True)))
    return values


def _needs_workers(function: RowFunction) -> bool:
    """A cluster's client need not have the device itself."""
    return function.device != "cpu" and active_client() is not None


def _batch_rows(function: RowFunction) -> int:
    values = _BATCH_VALUES if function.device == "cpu" else _DEVICE_BATCH_VALUES
    return max(64, values // max(256, function.encoding.n_columns))


def _eager(X: Any, function: RowFunction) -> np.ndarray:
    data = as_sliceable(X)
    check_matrix(data.shape)
    remote = len(data) > 0 and _needs_workers(function)
    few = _batch_rows(function) if isinstance(data, SparseRows) else _DIRECT_ROWS
    if len(data) <= few and not remote:
        try:
            return function(Block(as_data(data)))
        except RowError as error:
            raise ValueError(str(error)) from None
    example = function.example()
    out, start = np.empty((len(data), *example.shape[1:]), example.dtype), 0
    for part in stream_rows(as_rows(data), function, None if remote else Threads()):
        if part.dtype != out.dtype:
            out = out.astype(np.result_type(part.dtype, out.dtype), copy=False)
        out[start : start + len(part)] = part
        start += len(part)
    return out


def _frame(frame: Any, function: RowFunction, output: Output, dtype: Any = None) -> Any:
    import pandas as pd

    values = _eager(_needed_columns(frame, function), function)
    values = values if dtype is None else values.astype(dtype, copy=False)
    if values.ndim == 1:
        return pd.Series(values, frame.index, name=output.name)
    columns = None if output.columns is None else list(output.columns)
    return pd.DataFrame(values, frame.index, columns, copy=False)


def _for_scikit_learn(frame: Any, output: Output) -> Any:
    """It takes frames from a transformer, but handles predictions as arrays."""
    from streamrff.inputs.tables.predictions import Predictions, with_reshape

    if frame.ndim == 1:
        return with_reshape(frame)
    return Predictions(frame, copy=False) if output.dim in ("class", "target") else frame


def _lazy_query(query: Any, function: RowFunction, output: Output) -> Any:
    columns, example = query.collect_schema().names(), function.example()
    needed = [match_name(name, columns) for name in function.encoding.kinds or columns]
    names = [output.name]
    if example.ndim == 2:
        labels = range(example.shape[1]) if output.columns is None else output.columns
        names = list(map(str, labels))
    example = example.astype(function.widest_type())
    return map_query(query, needed, lambda batch: _eager(batch, function), names, example)


def _needed_columns(frame: Any, function: RowFunction) -> Any:
    """The others are never read, and may be of any type."""
    arrow = is_instance(frame, "pyarrow", "Table", "RecordBatch")
    columns = frame.schema.names if arrow else frame.columns
    kinds, names = function.encoding.kinds, {str(name): name for name in columns}
    if kinds is None or list(kinds) == list(names):
        return frame
    needed = [names[match_name(name, names)] for name in kinds]
    return frame.select(needed) if arrow else frame[needed]


def _once(value: Any) -> Any:
    """The model as one key of the graph. A large one goes to the cluster now, and not in that."""
    import dask

    if (client := active_client()) is not None and len(cloudpickle.dumps(value)) > _GRAPH_BYTES:
        future = Cluster(client).share(value).handle
        return dask.delayed(unwrapped, name=f"streamrff-model-{uuid.uuid4().hex}")(future)
    return dask.delayed(value, name=f"streamrff-model-{uuid.uuid4().hex}", traverse=False)


def _warning_once(task: Callable[..., Any]) -> Callable[..., Any]:
    return functools.partial(addressed, lazy_address(active_client()), task)


def _lazy_array(X: Any, function: RowFunction) -> Any:
    import dask.array as da

    check_matrix(X.shape)
    if not np.isnan(X.shape[1]):
        function.encoding.matrix(np.empty((0, X.shape[1])))  # a wrong width fails now
    X = X if X.numblocks[1] == 1 else X.rechunk({1: -1})
    tail, dtype = function.example().shape[1:], function.widest_type()
    numbers = da.arange(X.numblocks[0], chunks=1)
    return da.blockwise(
        *(_warning_once(_chunk), "ik"[: 1 + len(tail)]),
        *(X, "ij", numbers, "i", _once(function), None, dtype, None),
        new_axes={"k": tail[0]} if tail else {},
        adjust_chunks={"i": X.chunks[0]},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, *tail), dtype),
        token="streamrff-apply",
    )


def _chunk(chunk: Any, number: np.ndarray, function: RowFunction, dtype: np.dtype) -> np.ndarray:
    block = Block(as_sliceable(chunk))
    try:
        with OneBlasThread():
            batches = block.split(_batch_rows(function)) if len(block) else [block]
            parts = [function(Block(as_data(b.X), position=b.position)) for b in batches]
    except RowError as error:
        raise ValueError(error.located(f"block {number[0]} (its row {error.position})")) from None
    return np.concatenate(parts).astype(dtype, copy=False)


def _lazy_frame(frame: Any, function: RowFunction, output: Output) -> Any:
    if frame.ndim == 1:
        if "lists" not in (function.encoding.kinds or {}).values():
            check_matrix((0,))
        frame = frame.to_frame()
    frame, dtype = _needed_columns(frame, function), function.widest_type()
    meta = _frame(no_rows(frame), function, output, dtype)
    return frame.map_partitions(
        _warning_once(_partition), _once(function), _once(output), dtype, meta=meta
    )


def _partition(frame: Any, function: RowFunction, output: Output, dtype: np.dtype) -> Any:
    # Whole labels stay whole unless a row is left out, as they do for a frame in memory.
    with OneBlasThread():
        labels = function.example().dtype.kind in "iu"
        return _frame(frame, function, output, None if labels else dtype)
