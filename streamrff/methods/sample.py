"""The large sample: up to millions of rows from all over the data, and workers to use it on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from streamrff.core.blocks import Block, RowError, scramble
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise
from streamrff.methods.holdout import Use

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Kept:
    """A value on the workers. It is freed with this handle, and made again if its worker dies."""

    handle: Any


class Workers(Protocol):
    """The cluster, or this machine's threads. No result may depend on their number."""

    @property
    def memory(self) -> int:
        """The bytes that one task may take."""

    def keep(self, function: Callable[..., T], calls: Sequence[Any], *, memory: int) -> list[Kept]:
        """``function(*call)`` for each call, side by side and on the model's device.

        Kept values among the arguments, or in a list among them, stand for themselves. A task
        takes ``memory`` beside those. It may run twice, so it changes no input.
        """

    def fetch(self, kept: Sequence[Kept], part: Callable[[Any], Any] | None = None) -> list[Any]:
        """The values, brought here; or only ``part(value)`` of each."""

    def share(self, value: Any) -> Kept:
        """A value from here, which then travels once to each worker that uses it."""

    def map(
        self, function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any], *, memory: int
    ) -> list[T]:
        """``function(shared, item)`` for each item, fetched. It runs on the processor."""

    def reduce(self, statistic: Statistic[T], rows: Block) -> T:
        """A statistic of rows in memory. It sees them numbered from 0."""

    def place(self, function: Callable[..., T], *arguments: Any, memory: int) -> T:
        """Run a solve, where ``streamrff.solve-on`` says."""


@dataclass(frozen=True)
class LargeSample:
    """Each row was as likely to be drawn as any other, and keeps its own weight.

    Where nothing larger was drawn, as from a stream's small batches, these are the pilot's rows.
    """

    raw: Block  # as read, of positive weight, in the data's order
    n_rows: int  # that they stand for: exact, or estimated
    complete: bool  # they are all the rows, and no more are expected
    encoding: Encoding
    missing: str
    seed: int
    workers: Workers
    repeatable: bool = True  # the data can be read again
    validation: Block | None = None  # raw rows of the user's own, to judge by
    use: Use = field(default_factory=Use)

    def __len__(self) -> int:
        return len(self.raw)

    @cached_property
    def order(self) -> np.ndarray:
        """A shuffle of the rows that does not depend on the chunking."""
        return np.argsort(scramble(self.raw.position, self.seed + 3))

    def some(self, count: int | None = None, start: int = 0) -> Block:
        """Raw rows: the ``count`` that follow ``start`` in the shuffle, in the data's order."""
        stop = len(self) if count is None else start + count
        if start == 0 and stop >= len(self):
            return self.raw
        return self.raw[np.sort(self.order[start:stop])]

    def rows(self, count: int | None = None, start: int = 0) -> Block:
        """The same, encoded. Rows that the fit drops are left out, so they may be fewer."""
        return self.encoding.encode(self.some(count, start), self.lenient)[0]

    def reduce(self, statistic: Statistic[T], count: int | None = None, start: int = 0) -> T:
        """A statistic of those rows, encoded a batch at a time on the workers."""
        summarise = Summarise(self.encoding, self.lenient, {"value": statistic})
        return self.workers.reduce(summarise, self.some(count, start)).values["value"]

    def given(self, encoding: Encoding) -> Block | None:
        """The user's validation rows, encoded."""
        return self.validation and encode_validation(self.validation, encoding, self.missing)

    @property
    def lenient(self) -> str:
        """``missing``, but refusing nothing: the pass does that, as it can say where."""
        return "drop" if self.missing == "raise" else self.missing


def encode_validation(raw: Block, encoding: Encoding, missing: str) -> Block:
    try:
        rows = encoding.encode(raw, missing)[0]
    except RowError as error:
        raise ValueError(error.located("the rows of validation=")) from None
    if not len(rows):
        raise ValueError("Every row of validation= has a gap, or no target. Give some others.")
    return rows
