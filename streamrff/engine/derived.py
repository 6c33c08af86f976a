"""The tables from ``open`` that a Dask collection was made from, for a private sketch to check."""

from collections.abc import Iterator, Mapping
from typing import Any

import dask
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from streamrff.engine.graphs import PartitionReader, is_dask_frame, table_frame


def without_guesses(X: Any) -> Any:
    """The files themselves if X is some of their columns, as those can be read row by row.

    Anything else has been computed from a frame, which must not have rested on its own rows.
    """
    if not dask.is_dask_collection(X):
        return X
    from streamrff.inputs.tables.guesses import refuse_guesses
    from streamrff.inputs.tables.source import empty_frame

    graph = X.__dask_graph__()
    layers = [one for one in getattr(graph, "layers", {}).values() if one.is_materialized()]
    sources: list[Any] = [*{r.token: r.source for r in _readers(layers or graph)}.values()]
    if len(sources) == 1 and is_dask_frame(X) and X.ndim == 2:
        (source,), names = sources, list(X.columns)
        if {*names} <= {*source.columns}:
            chosen = table_frame(source, empty_frame(source))[names]
            if tokenize(chosen.optimize().expr) == tokenize(X.optimize().expr):
                return source.select(dict.fromkeys(names))
    for source in sources:
        refuse_guesses(source)
    return X


def _readers(value: Any) -> Iterator[PartitionReader]:
    """At any depth, as Dask fuses tasks into one another."""
    if isinstance(value, PartitionReader):
        yield value
    elif isinstance(value, Task):
        yield from _readers((value.func, value.args, value.kwargs))
    elif isinstance(value, DataNode):
        yield from _readers(value.value)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _readers(item)
