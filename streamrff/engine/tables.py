"""A table's files as a Dask frame, and knowing such a frame again."""

from dataclasses import dataclass, field
from typing import Any

import dask
from dask.base import tokenize

from streamrff.core.retry import retrying
from streamrff.engine.graphs import is_dask_frame
from streamrff.engine.stored import held_by
from streamrff.inputs.source import Source


@dataclass(frozen=True)
class PartitionReader:
    """Reads one block of a table's files as a pandas frame."""

    source: Source
    token: str
    frames: set[str] = field(default_factory=set, compare=False)  # tokens of the whole table

    def __dask_tokenize__(self) -> str:
        return self.token

    @retrying
    def __call__(self, block: int, columns: list[str] | None = None) -> Any:
        from streamrff.inputs.tables.frames import read_frame

        if columns is None:
            return read_frame(self.source, block)
        names = columns or list(self.source.columns or ())[:1]
        return read_frame(self.source.select(dict.fromkeys(names)), block)[columns]


def table_frame(source: Source) -> Any:
    import dask.dataframe as dd

    from streamrff.inputs.tables.frames import empty_frame

    reader, blocks = PartitionReader(source, tokenize(source)), range(source.layout.n_blocks)
    if not blocks:
        return dd.from_pandas(empty_frame(source), npartitions=1)
    frame = dd.from_map(
        reader, blocks, meta=empty_frame(source), label="streamrff-read", enforce_metadata=False
    )
    for held in _readers(frame):  # Dask may have reused an equal reader
        held.frames.add(tokenize(frame.expr))
    return frame


def opened_table(frame: Any) -> Any:
    """The files behind a frame that ``table_frame`` made, if nothing has been done to it since."""
    return next((r.source for r in _readers(frame) if tokenize(frame.expr) in r.frames), None)


def _readers(frame: Any) -> list[PartitionReader]:
    operands = (operand for step in frame.expr.walk() for operand in step.operands)
    return [operand for operand in operands if isinstance(operand, PartitionReader)]


def without_inference(X: Any) -> Any:
    """For a private sketch: the files if X is some of their columns, to be read row by row.

    Anything else has been computed from a frame, which must not have rested on its own rows.
    """
    if not dask.is_dask_collection(X):
        return X
    from streamrff.inputs.tables.inference import refuse_inferred

    readers = held_by(X.__dask_graph__(), PartitionReader)
    sources: list[Any] = [*{reader.token: reader.source for reader in readers}.values()]
    if len(sources) == 1 and is_dask_frame(X) and X.ndim == 2:
        (source,), names = sources, list(X.columns)
        if {*names} <= {*source.columns}:
            chosen = table_frame(source)[names]
            if tokenize(chosen.optimize().expr) == tokenize(X.optimize().expr):
                return source.select(dict.fromkeys(names))
    for source in sources:
        refuse_inferred(source)
    return X
