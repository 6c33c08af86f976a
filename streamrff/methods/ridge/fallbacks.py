"""Second models, for rows later than the data and for new entities.

Where times or entities are only noticed, the use is unknown. A model that is chosen for new ones
is poor at filling in among the known ones, so each kind of row gets a model of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.records import record
from streamrff.methods.holdout import BACKTEST_ROWS, Key
from streamrff.methods.method import SolveContext
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.detection import FIXED, Clock, Entities, find_clock, find_entities
from streamrff.methods.ridge.learning.terms import without_outliers
from streamrff.methods.sample import LargeSample

Rows = Callable[[np.ndarray], np.ndarray]

# Fewer could not be learnt from.
_FEWEST_ROWS = 200


@record
class LaterTimes:
    """Tells the rows that come after the data."""

    clock: Clock
    end: float

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.clock(X) > self.end


@record
class NewEntities:
    """Tells the rows of entities that the sample did not have."""

    entities: Entities
    known: np.ndarray  # their salted hashes

    def __call__(self, X: np.ndarray) -> np.ndarray:
        keys = self.entities(X)
        return self.known[np.searchsorted(self.known[:-1], keys)] != keys


@record
class Fallback:
    gate: LaterTimes | NewEntities  # tells the rows that it answers for
    design: RidgeDesign
    is_reported: bool  # its scores are the ones that the model reports


@dataclass(frozen=True)
class Switch:
    """A function of rows that leaves some of them to another."""

    usual: Rows
    gate: Rows
    other: Rows

    def __call__(self, X: np.ndarray) -> np.ndarray:
        out = self.usual(X)
        if len(rows := np.flatnonzero(self.gate(X))):
            out[rows] = self.other(X[rows])
        return out


@dataclass(frozen=True)
class _Reader:
    """From a function of encoded rows to one of raw rows."""

    encoding: Encoding
    function: Rows

    def __call__(self, raw: Block) -> np.ndarray:
        X = self.encoding.matrix(raw.X, strict=False)
        return self.function(np.where(np.isfinite(X), X, self.encoding.fill))


def detect_gates(
    design: RidgeDesign, sample: LargeSample, encoding: Encoding
) -> list[tuple[Key, LaterTimes | NewEntities, bool]]:
    """For each fallback, its key and all but its design. A later one takes rows from an earlier."""
    rows = encoding.encode(sample.some(BACKTEST_ROWS), sample.lenient)[0]
    if not sample.use.unsaid or len(rows) < _FEWEST_ROWS:
        return []
    found: list[tuple[Key, LaterTimes | NewEntities, bool]] = []
    unsaid, clock = sample.use.unsaid, find_clock(rows.X, encoding)
    repeated = (
        find_entities(design.coded(rows)[0], encoding, clock, sample.seed)
        if "groups" in unsaid
        else None
    )
    clock = clock if "time" in unsaid else None
    # Entities mostly go on into later times, unless each has but one outcome.
    by_entity = repeated is not None and (clock is None or repeated[1] >= FIXED)

    def names(columns: tuple[int, ...]) -> str:
        return ", ".join(dict.fromkeys(encoding.source_of(c).strip("'") for c in columns))

    if clock is not None:
        key = Key("time", names(clock.columns), reader=_Reader(encoding, clock))
        found.append(
            (key, LaterTimes(clock, float(without_outliers(clock(rows.X)).max())), not by_entity)
        )
    if repeated is not None:
        entities = repeated[0]
        key = Key("groups", names(entities.columns), reader=_Reader(encoding, entities))
        found.append((key, NewEntities(entities, np.unique(entities(rows.X))), by_entity))
    return found


def designs_of(design: RidgeDesign) -> dict[str, RidgeDesign]:
    """The model's own design and those of its fallbacks, by the names of their sums."""
    others = {f"ridge-{i}": one.design for i, one in enumerate(design.fallbacks, 1)}
    return {"ridge": design, **others}


def fallback_contexts(context: SolveContext) -> Iterator[SolveContext]:
    """One for each fallback, as if it were a model by itself. What is done to it is kept."""
    for index, (name, design) in enumerate(list(designs_of(context.design).items())[1:]):
        summary = replace(context.summary, values={"ridge": context.summary.values[name]})
        yield (own := replace(context, design=design, summary=summary, reread=None))
        fallbacks = list(context.design.fallbacks)
        fallbacks[index] = replace(fallbacks[index], design=own.design)
        values = context.summary.values | {name: own.summary.values["ridge"]}
        context.design = replace(context.design, fallbacks=tuple(fallbacks))
        context.summary = replace(context.summary, values=values)
