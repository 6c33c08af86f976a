"""Which rows are held out, so that validation is like the use: later times, or new entities."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.cast import READABLE_SHARE
from streamrff.core.columns import as_numbers, match_name
from streamrff.core.encoding import Encoding
from streamrff.core.table import Table, Text, cast_column

FITTED, HELD, NEITHER = 0, 1, 2
# The sampled rows that times and entities are looked for in, and that a backtest is made of.
BACKTEST_ROWS = 2**17
# The share of the rows that is held out by one key, and by each of two.
_SHARES = 0.2, 0.35
# The seed of the order in which entities are held out. Hashes of positions use those near 0.
_ENTITY_SEED = 2**32


@dataclass(frozen=True)
class Key:
    """The time or the entity of each raw row."""

    role: Literal["time", "groups"]
    name: str | None = None  # of the table's column that has it
    values: Table | None = None  # or a column of its own, with a value for each position
    reader: Callable[[Block], np.ndarray] | None = None  # or as it was noticed in the data

    def __call__(self, raw: Block) -> np.ndarray:
        """Times, with NaN for gaps; or a whole number for each entity."""
        if self.reader is not None:
            return self.reader(raw)
        if self.values is not None:
            table = self.values[raw.position.astype(np.intp)]
        elif isinstance(raw.X, Table):
            table = raw.X.select([match_name(str(self.name), raw.X.columns)])
        else:
            raise ValueError(
                f"{self.role}={self.name!r} names a column, but X has no named columns. Pass a "
                "value for each row."
            )
        return _times(table) if self.role == "time" else _entities(table, raw.position)

    def ranks(self, raw: Block, seed: int) -> np.ndarray:
        """The rows of lowest rank are held out."""
        if self.role == "time":
            return np.nan_to_num(-self(raw), nan=np.finfo(float).max)
        return uniform_hash(self(raw), _ENTITY_SEED + seed)

    def __str__(self) -> str:
        rows = "later times" if self.role == "time" else "new entities"
        return f"{rows} ({self.name})" if self.name else rows


def _times(table: Table) -> np.ndarray:
    ((name, column),) = table.columns.items()
    if not isinstance(column, Text):
        return as_numbers(column).astype(np.float64)
    for kind in ("numbers", "dates"):
        times = as_numbers(np.asarray(cast_column(name, column, kind).columns[name]))
        if np.isfinite(times).sum() >= READABLE_SHARE * (column.codes >= 0).sum():
            return times.astype(np.float64)
    raise ValueError(
        f"time= takes dates or numbers, and {name!r} has text such as {column.present()[0]!r}. "
        "Convert it, or number the periods in their order."
    )


def _entities(table: Table, position: np.ndarray) -> np.ndarray:
    """The same in any chunk. A row with a gap is an entity by itself."""
    column = table.text(*table.columns).compact()
    hashes = np.array([*(zlib.crc32(str(value).encode()) for value in column.values), 0], np.uint64)
    return np.where(column.codes < 0, ~position, hashes[column.codes])


@dataclass(frozen=True)
class Use:
    """What ``fit`` was told of the rows that will be predicted."""

    keys: tuple[Key, ...] = ()
    unsaid: tuple[str, ...] = ("time", "groups")  # these may be noticed in the data

    @property
    def ignored(self) -> tuple[str, ...]:
        """Columns that are no inputs: a new entity's name says nothing."""
        return tuple(key.name for key in self.keys if key.role == "groups" and key.name)

    @property
    def arrays(self) -> dict[str, Table]:
        """The values that were given apart from X, which rows find by their numbers."""
        return {key.role: key.values for key in self.keys if key.values is not None}

    def ranks(self, raw: Block, encoding: Encoding, missing: str, seed: int) -> np.ndarray | None:
        """Of the rows that are left once they are encoded, by the last key."""
        if not self.keys:
            return None
        Holdout.of(self.keys, raw, seed)  # bad ones are refused before tuning
        kept = encoding.encode(replace(raw, position=None), missing)[0].position.astype(np.intp)
        return self.keys[-1].ranks(raw, seed)[kept]


@dataclass(frozen=True)
class Holdout:
    """A row is held out if it lies below the cut of every key, and fitted if below that of none."""

    keys: tuple[Key, ...]
    cuts: tuple[float, ...]
    seed: int

    @classmethod
    def of(cls, keys: Sequence[Key], raw: Block, seed: int) -> "Holdout":
        """``raw`` are rows from all over the data."""
        cuts = tuple(_cut(key, key.ranks(raw, seed), _SHARES[len(keys) - 1]) for key in keys)
        return cls(tuple(keys), cuts, seed)

    def __call__(self, raw: Block) -> np.ndarray:
        """Each row's role."""
        pairs = zip(self.keys, self.cuts, strict=True)
        below = np.array([key.ranks(raw, self.seed) < cut for key, cut in pairs])
        roles = np.where(below.all(axis=0), HELD, np.where(below.any(axis=0), NEITHER, FITTED))
        return roles.astype(np.int8)

    def __str__(self) -> str:
        return " of ".join(map(str, self.keys))


def _cut(key: Key, ranks: np.ndarray, share: float) -> float:
    """Between two values, as near to the share as they allow."""
    values, counts = np.unique(ranks[ranks < np.finfo(float).max], return_counts=True)
    if len(values) < 2:
        raise ValueError(
            f"{key.role}= has {len(values)} distinct value{'s' * (not len(values))} in the sampled "
            f"rows, so there are no {key} to validate on. Leave it out, or give more rows."
        )
    return float(values[1 + np.abs(np.cumsum(counts[:-1]) - share * counts.sum()).argmin()])
