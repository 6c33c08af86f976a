"""A Polars LazyFrame as one stream of batches. Each read runs its query again."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.columns import match_name
from streamrff.core.table import Table, hstack_tables
from streamrff.inputs.memory import is_instance
from streamrff.inputs.source import Layout, Piece, Read, Source

_BATCH_BYTES = 2**23
# Polars works on several batches at once.
_BATCHES_IN_FLIGHT = 4
# Steps of a plan after which Polars promises no order.
_REORDERING = re.compile(r"^\s*(AGGREGATE|UNIQUE|SORT|\w+ JOIN)\b", re.MULTILINE)


def is_query(value: Any) -> bool:
    return is_instance(value, "polars", "LazyFrame")


@dataclass(frozen=True, kw_only=True)
class QuerySource(Source):
    query: Any
    kinds: dict[str, str | None]
    widths: dict[str, int]  # of the list columns

    @property
    def list_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.kinds if name in self.widths)

    @property
    def may_reorder(self) -> bool:
        return bool(_REORDERING.search(self.query.explain(optimized=False)))

    def pieces(self, blocks: range) -> list[Piece]:
        rows = max(1, _BATCH_BYTES // self.row_bytes)
        return [(0, Read(self.name_of(0), _batches, (self.query, self.kinds, rows)))] * len(blocks)

    def identity(self) -> None:
        return None

    def name_of(self, block: int) -> str:
        return "the LazyFrame"

    def select(self, kinds: dict[str, str | None]) -> "QuerySource":
        named = {match_name(name, self.kinds): kind for name, kind in kinds.items()}
        return replace(_source(self.query, named, self.widths), layout=self.layout)


def query_source(query: Any) -> QuerySource:
    import polars as pl

    schema = query.collect_schema()
    widths = {n: int(np.prod(of.shape)) for n, of in schema.items() if isinstance(of, pl.Array)}
    if lists := [name for name, of in schema.items() if isinstance(of, pl.List)]:
        lengths = _columns(query, lists).head(16).select(pl.all().list.len().max()).collect()
        widths |= {name: lengths[name][0] or 1 for name in lists}
    return _source(query, dict.fromkeys(schema), widths)


def map_query(
    query: Any,
    needed: Sequence[str],
    function: Callable[[Any], np.ndarray],
    names: Sequence[str],
    example: np.ndarray,
) -> Any:
    """A LazyFrame of ``function`` of each batch. ``example`` is an output of the widest type."""
    import polars as pl

    if example.dtype.kind == "O":  # labels, with None for a row that is left out
        types: dict[type, Any] = {bool: pl.Boolean, int: pl.Int128, float: pl.Float64}
        dtype = types.get(type(example.item(0)), pl.String)
    else:
        dtype = pl.Series(example.ravel()).dtype

    def outputs(batch: Any) -> Any:
        values = function(batch).reshape(len(batch), len(names))
        columns = values.T.tolist() if values.dtype.kind == "O" else values.T
        return pl.DataFrame(
            [pl.Series(n, c, dtype, strict=False) for n, c in zip(names, columns, strict=True)]
        )

    return _columns(query, needed).map_batches(
        outputs,
        schema=dict.fromkeys(names, dtype),
        streamable=True,
        predicate_pushdown=False,
        projection_pushdown=False,
    )


def _source(query: Any, kinds: dict[str, str | None], widths: dict[str, int]) -> QuerySource:
    width = sum(widths.get(name, 1) for name in kinds)
    read_bytes = _BATCHES_IN_FLIGHT * _BATCH_BYTES
    return QuerySource(
        query=query,
        kinds=kinds,
        widths=widths,
        columns=tuple(kinds),
        layout=Layout(1, max(1, read_bytes // (8 * max(1, width)))),
        row_shape=(width,),
        row_bytes=8 * max(1, width),
        read_bytes=read_bytes,
        block_seconds=1.0,
    )


def _columns(query: Any, names: Sequence[str]) -> Any:
    """By position, as Polars reads a name such as ``^a$`` as a pattern."""
    import polars as pl

    places = {name: i for i, name in enumerate(query.collect_schema())}
    return query.select(pl.nth([places[name] for name in names]))


def _batches(query: Any, kinds: dict[str, str | None], rows: int) -> Iterator[Table]:
    from streamrff.inputs.tables.arrow import decode

    for batch in _columns(query, list(kinds)).collect_batches(chunk_size=rows):
        if len(table := batch.to_arrow()):
            yield hstack_tables(
                [decode(table.schema.field(n), table.column(n), kind) for n, kind in kinds.items()]
            )
