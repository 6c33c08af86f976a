"""Rows that were read once and are kept, in the blocks and at the positions they had."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.inputs.files import File
from streamrff.inputs.memory import MemorySource, memory_source
from streamrff.inputs.source import Piece, Source


@dataclass(frozen=True, kw_only=True)
class HeldSource(MemorySource):
    origin: Source
    borders: np.ndarray  # where each block starts in ``data``, and where the last ends

    @classmethod
    def of(cls, data: Any, origin: Source, borders: np.ndarray) -> "HeldSource":
        plain = memory_source(data)
        return cls(
            data=plain.data,
            origin=origin,
            borders=borders,
            layout=origin.layout,
            row_shape=plain.row_shape,
            row_bytes=plain.row_bytes,
            read_bytes=int(np.diff(borders).max(initial=0)) * plain.row_bytes,
            block_seconds=0.0,
            columns=plain.columns,
        )

    def pieces(self, blocks: range) -> list[Piece]:
        ends = self.borders
        return [(self.layout.start(b), self.data[ends[b] : ends[b + 1]]) for b in blocks]

    def identity(self) -> Any:
        return self.origin.identity()

    @property
    def origins(self) -> tuple[File, ...]:
        return self.origin.origins

    def check_unchanged(self) -> None:
        self.origin.check_unchanged()

    @property
    def options(self) -> dict[str, Any]:
        return self.origin.options

    def name_of(self, block: int) -> str:
        return self.origin.name_of(block)

    def select(self, kinds: dict[str, str | None]) -> "HeldSource":
        chosen = super().select(kinds)
        names = "data", "row_shape", "row_bytes", "columns"
        return dataclasses.replace(self, **{name: getattr(chosen, name) for name in names})
