"""Any input as aligned blocks of (X, y, weight)."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

import streamrff
from streamrff.core.blocks import RowError
from streamrff.core.columns import match_name
from streamrff.core.retry import is_outage
from streamrff.core.saved import fingerprint
from streamrff.engine import stored
from streamrff.engine.alignment import Indexes, check_pairs, joined
from streamrff.engine.executors import reaching_the_cluster
from streamrff.engine.graphs import (
    GraphSource,
    array_source,
    frame_source,
    is_dask_array,
    is_dask_frame,
)
from streamrff.engine.opening import is_stored, open_source, open_stored, origins_of
from streamrff.engine.persisting import computed_once
from streamrff.engine.tables import opened_table
from streamrff.engine.tasks import Computed, Leaf, Run, read_error
from streamrff.inputs.arrays.stored import NpyArray, ZarrArray
from streamrff.inputs.fields.grid import Grid
from streamrff.inputs.files import File, is_path
from streamrff.inputs.fingerprints import Fingerprint, fingerprint_of
from streamrff.inputs.memory import MemorySource, is_frame, is_instance, memory_source
from streamrff.inputs.source import Layout, Piece, Source
from streamrff.inputs.tables.queries import is_query, query_source
from streamrff.methods.parts import Parts


@dataclass(frozen=True)
class Rows:
    X: Source
    y: Source | None = None
    weight: Source | None = None
    target: tuple[str, ...] = ()  # columns of X that are y
    weight_column: str | None = None
    flat_target: bool = True
    grid: Grid | None = None  # the way back to the caller's labels
    offset: int = 0  # added to positions, so that the batches of a stream differ
    origins: tuple[File, ...] = ()  # the files or Zarr stores, if X is all of them
    indexes: Indexes = dataclasses.field(default_factory=dict)  # to compare, if counting rows
    is_planned: bool = False  # the plan has allowed a pass, and costly work has been done for it
    kept: Parts | None = None  # all that count, already read: a pass then has a block for each part

    def __post_init__(self) -> None:
        n_rows = self.X.layout.n_rows
        for role, other in (("y", self.y), ("sample_weight", self.weight)):
            count = other and other.layout.n_rows
            if n_rows is not None and count is not None and count != n_rows:
                raise ValueError(
                    f"X has {n_rows} rows but {role} has {count}: inconsistent numbers of samples. "
                    "Give one for each row."
                )

    @property
    def layout(self) -> Layout:
        return self.X.layout if self.kept is None else Layout.of(self.kept.lengths)

    @property
    def n_positions(self) -> int:
        """Those of a later batch start this much further on."""
        return self.X.layout.start(self.X.layout.n_blocks)

    @property
    def sources(self) -> list[Source]:
        return list(self.by_role.values())

    @property
    def by_role(self) -> dict[str, Source]:
        sources = {"X": self.X, "y": self.y, "sample_weight": self.weight}
        return {role: source for role, source in sources.items() if source is not None}

    @property
    def row_bytes(self) -> int:
        return sum(source.row_bytes for source in self.sources)

    @property
    def has_target(self) -> bool:
        return self.y is not None or bool(self.target)

    @property
    def has_weights(self) -> bool:
        return self.weight is not None or self.weight_column is not None

    @property
    def in_memory(self) -> bool:
        return all(isinstance(source, MemorySource) for source in self.sources)

    @property
    def graphs(self) -> list[GraphSource]:
        return [source for source in self.sources if isinstance(source, GraphSource)]

    @property
    def from_graph(self) -> bool:
        return bool(self.graphs)

    @property
    def was_shuffled(self) -> bool:
        return any(source.was_shuffled for source in self.graphs)

    @property
    def alignable(self) -> bool:
        """Whether y and the weights can be matched to X without counting rows first."""
        if self.indexes and self.was_shuffled:  # equal indexes do not show that ties are in step
            return False
        if all(source.layout.n_rows is not None for source in self.sources):
            return True
        return all(
            source.layout.n_rows is None and source.layout.n_blocks == self.layout.n_blocks
            for source in self.sources
        )

    def with_sources(self, by_role: Mapping[str, Source]) -> "Rows":
        y, weight = by_role.get("y"), by_role.get("sample_weight")
        return dataclasses.replace(self, X=by_role["X"], y=y, weight=weight)

    def map(self, change: Callable[[Source], Source]) -> "Rows":
        return self.with_sources({role: change(one) for role, one in self.by_role.items()})

    def select(self, kinds: dict[str, str] | None) -> "Rows":
        """Read only these columns of a table, beside the target and the weights."""
        if kinds is None or self.X.columns is None:
            return self
        named = {match_name(name, self.X.columns): kind for name, kind in kinds.items()}
        others = dict.fromkeys([*self.target, *filter(None, [self.weight_column])])
        return dataclasses.replace(self, X=self.X.select({**named, **others}))

    def identity(self) -> str | None:
        """Equal only for the same rows. None where that cannot be told without reading them."""
        marks = [source.identity() for source in self.sources]
        return None if any(mark is None for mark in marks) else fingerprint(marks)

    def fingerprints(self) -> tuple[Fingerprint, ...]:
        """One for each file behind X. There are none for rows in memory, or that Dask computes."""
        try:
            return tuple(map(fingerprint_of, self.origins))
        except Exception as error:
            if not (is_outage(error) or isinstance(error, FileNotFoundError)):
                raise
            raise read_error(self.origins[0].path, error) from error

    def leaf(self, runs: Sequence[range], batch_rows: int) -> Leaf:
        """One task's rows."""
        counted = self.layout.n_rows is not None

        def follow(source: Source | None, blocks: range) -> list[Piece] | None:
            if source is None or not counted:
                return source and source.pieces(blocks)  # type: ignore[return-value]
            return source.covering(self.layout.start(blocks.start), self.layout.start(blocks.stop))

        made = [
            Run(self.X.pieces(run), follow(self.y, run), follow(self.weight, run), counted)
            for run in (runs if self.kept is None else ())
        ]
        pieces = (
            piece for run in made for some in (run.X, run.y, run.weight) for _, piece in some or ()
        )
        keys = {key: None for piece in pieces if isinstance(piece, Computed) for key in piece.keys}
        # Frames of different origins are first taken to match block by block, which needs no pass
        # of its own. A block that does not says so, and then the whole indexes are compared.
        twins = [
            (ours, its)
            for role in self.indexes.keys() - {"X"}
            for run in made
            for (_, ours), (_, its) in zip(
                run.X, (run.y if role == "y" else run.weight) or (), strict=True
            )
        ]
        roles = self.target, self.weight_column
        return Leaf(made, list(keys), batch_rows, *roles, self.offset, streamrff.__version__, twins)

    @contextlib.contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Say in which block a bad value lies."""
        try:
            yield
        except RowError as error:
            position, layout = error.position - self.offset, self.X.layout
            block, row = int(layout.block_of(position)), f"row {position}"
            if layout.n_rows is None:
                row = f"its row {position - layout.start(block)}"
            raise ValueError(error.located(f"{self.X.name_of(block)} ({row})")) from None


def as_rows(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    *,
    sample_dims: str | Sequence[str] | None = None,
    grid: Grid | None = None,
) -> Rows:
    """``y`` and ``sample_weight`` may name columns of a table, or variables of a data set.

    Labelled data is flattened onto ``grid`` if one is given.
    """
    with reaching_the_cluster(any(map(dask.is_dask_collection, (X, y, sample_weight)))):
        return _as_rows(open_stored(X) if is_stored(X) else X, y, sample_weight, sample_dims, grid)


def _as_rows(X: Any, y: Any, sample_weight: Any, sample_dims: Any, grid: Grid | None) -> Rows:
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    parts = joined(given)
    if is_labelled(X):
        from streamrff.inputs.fields.labelled import flatten_all

        X, y, sample_weight, grid = flatten_all(X, y, sample_weight, sample_dims, grid)
    elif sample_dims is not None and grid is None:
        raise ValueError(f"sample_dims={sample_dims!r} needs xarray data. Leave it out for arrays.")
    source = parts.get("X") or as_source(X)
    origins = source.origins or origins_of(given["X"])
    check_matrix((source.layout.n_rows, *source.row_shape))

    target: tuple[str, ...] = ()
    flat, weight_column = True, None
    if source.columns is not None:
        if _names_columns(y, source):
            flat = isinstance(y, str)
            target, y = tuple(match_name(n, source.columns) for n in ([y] if flat else y)), None
        if isinstance(sample_weight, str):
            weight_column, sample_weight = match_name(sample_weight, source.columns), None
        _refuse_lists([*target, weight_column], source)
        if not set(source.columns) - {*target, weight_column}:
            raise ValueError("The table has no columns beside the target. Give it some inputs.")
    if isinstance(sample_weight, int | float) and source.layout.n_rows is not None:
        sample_weight = np.broadcast_to(float(sample_weight), source.layout.n_rows)
    targets = _follower(parts.get("y", y), "y", 2)
    weights = _follower(parts.get("sample_weight", sample_weight), "sample_weight", 1)
    if targets is not None:
        flat = not targets.row_shape or (getattr(y, "ndim", 0), targets.row_shape) == (1, (1,))
    rows = Rows(source, targets, weights, target, weight_column, flat, grid, origins=origins)
    indexes = check_pairs(rows.by_role, given, grid.sample_dims if grid else ())
    return dataclasses.replace(rows.with_sources(computed_once(rows.by_role)), indexes=indexes)


def as_source(value: Any) -> Source:
    if isinstance(value, Source):
        return value
    if is_labelled(value):
        from streamrff.inputs.fields.labelled import decoded

        value = decoded(value).data
    if is_query(value):
        return query_source(value)
    if is_instance(value, "zarr", "Array"):
        value = open_stored(value)
    if isinstance(value, ZarrArray | NpyArray):
        return stored.source(value)
    if is_instance(value, "netCDF4", "Variable"):
        return as_source(stored.netcdf4_values(value))
    if is_instance(value, "h5py", "Dataset"):
        raise TypeError("An open file cannot be sent to workers. Use sr.open(path, variable=...).")
    # A collection that only wraps files gives those, which leaves open for themselves.
    if is_dask_frame(value):
        return opened_table(value) or frame_source(value)
    if is_dask_array(value):
        store = stored.whole_store(value)
        return array_source(stored.checked(value)) if store is None else stored.source(store)
    return memory_source(value)


def is_labelled(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray", "Dataset")


def is_stream(X: Any) -> bool:
    """Whether X is a sequence or an iterator of batches, and not itself rows."""
    if isinstance(X, list | tuple):
        first = X[0][0] if X and isinstance(X[0], tuple) and X[0] else X[0] if X else None
        return getattr(first, "ndim", 0) == 2 or is_labelled(first) or _is_table(first)
    whole = hasattr(X, "shape") or hasattr(X, "__array__") or is_stored(X) or is_labelled(X)
    return isinstance(X, Iterable) and not (whole or isinstance(X, dict | bytes))


def _is_table(value: Any) -> bool:
    return is_query(value) or (is_frame(value) and len(value.shape) == 2)


def _names_columns(y: Any, table: Source) -> bool:
    if isinstance(y, list | tuple) and y and all(isinstance(name, str) for name in y):
        known = {name.casefold() for name in table.columns or ()}
        named = len(set(y)) == len(y) and any(name.casefold() in known for name in y)
        return named and len(y) != table.layout.n_rows
    return isinstance(y, str)


def _follower(value: Any, role: str, most_dimensions: int) -> Source | None:
    if value is None:
        return None
    if is_path(value):
        try:
            value = open_source(value)
        except FileNotFoundError:
            raise ValueError(
                f"{role}={value!r} is not a file, and X has no named columns. Pass its values."
            ) from None
    source = as_source(value)
    if isinstance(source, MemorySource) and len(source.columns or ()) == 1 and source.list_columns:
        source = memory_source(*source.data.columns.values())
    _refuse_lists(source.list_columns, source)
    shape = source.row_shape
    if len(shape) >= most_dimensions and not (source.columns and shape == (1,)):
        raise ValueError(f"{role} has {len(shape) + 1} dimensions. Give at most {most_dimensions}.")
    return source


def _refuse_lists(names: Iterable[str | None], source: Source) -> None:
    for name in set(names).intersection(source.list_columns):
        raise ValueError(
            f"The column {name!r} holds lists, which can only be inputs. Pass several targets as "
            "a matrix, or as several columns."
        )


def check_matrix(shape: tuple[Any, ...]) -> None:
    if len(shape) != 2:
        cure = "X.reshape(len(X), -1)" if shape[1:] else "X.reshape(-1, 1) if it is a single column"
        raise ValueError(
            f"Expected a 2D array, got a {len(shape)}D one. Reshape your data: {cure}."
        )
    if not shape[1]:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
