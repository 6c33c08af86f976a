"""What every statistic declares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from streamrff.core.blocks import Block

V = TypeVar("V")


class PlanError(MemoryError, ValueError):
    """The work cannot fit in memory with these settings."""


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


@dataclass(frozen=True)
class Footprint:
    """What a statistic costs. The memory is an upper bound, whatever the row count."""

    value: int  # bytes of one value
    scratch: int  # further bytes that one update needs, whatever the block's length
    seconds_per_row: float  # a rough cost on one core, for sizing tasks
    scratch_per_row: int = 0  # further bytes for each row of the block
    batch_rows: int = 16384  # the block length that runs at full rate, if memory allows
    device: str = "cpu"  # that the arithmetic runs on

    def __add__(self, other: "Footprint") -> "Footprint":
        """Both statistics, updated one after the other."""
        return Footprint(
            self.value + other.value,
            max(self.scratch, other.scratch),
            self.seconds_per_row + other.seconds_per_row,
            max(self.scratch_per_row, other.scratch_per_row),
            max(self.batch_rows, other.batch_rows),
            other.device if self.device == "cpu" else self.device,
        )


class Statistic(ABC, Generic[V]):
    """A fold over rows whose values merge. Subclasses are frozen dataclasses.

    A value is an array or a record whose ``+`` merges without changing either side. The result
    must not depend, beyond rounding, on how the rows were split or ordered.
    """

    sees_raw_rows: ClassVar[bool] = False  # in a ``Summarise``, which otherwise encodes them first

    @abstractmethod
    def zero(self) -> V:
        """A new value of no rows."""

    @abstractmethod
    def update(self, value: V, block: Block) -> V:
        """Add a block that is not empty. May reuse the memory of ``value``, never of ``block``."""

    @abstractmethod
    def footprint(self) -> Footprint: ...
