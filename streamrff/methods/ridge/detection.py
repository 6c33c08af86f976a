"""Times and repeated entities, found in encoded rows where the user has named none."""

import itertools
import re

import numpy as np

from streamrff.core.blocks import Block, scramble
from streamrff.core.encoding import Encoding
from streamrff.core.records import record

# Numbers that may tell the time, by their names: the days in one, and the most in a cycle.
_UNITS = (
    (re.compile(r"(^|[\W_])(year|yr)$", re.IGNORECASE), 372.0, 0),
    (re.compile(r"(^|[\W_])(month|mnth)$", re.IGNORECASE), 31.0, 12),
    (re.compile(r"(^|[\W_])week$", re.IGNORECASE), 7.0, 53),
    (re.compile(r"(^|[\W_])day$", re.IGNORECASE), 1.0, 31),
    (re.compile(r"^(time|timestamp|date|period)$", re.IGNORECASE), 1 / 24, 2400),
)
_BIRTH = re.compile(r"birth|born|(^|[\W_])dob$", re.IGNORECASE)
# A name is weak evidence, so such numbers must also fall from one row to the next at most this
# share as often as in shuffled rows. They start again for each entity of a panel.
_FALLS = 0.3
_FEWEST_TIMES, _FEWEST_ENTITIES = 8, 40
# This share of the rows belong to entities of this many rows or more.
_REPEATED_SHARE, _REPEATS = 0.7, 3
# Cohen's kappa among an entity's rows: of a column that is the entity's own, and of one that
# narrows down which entity a row is of. The second must also exceed this many standard errors.
FIXED, _INFORMATIVE, _STANDARD_ERRORS = 0.95, 0.02, 5.0
# An entity is known by up to this many columns, of which this many more numbers follow.
_MOST_KEYS, _ATTRIBUTES = 4, 2
# Neighbours differ in those by at least this share of what any two entities do.
_UNDERIVED = 0.2
# Numbers in which two rows agree more often than this, such as a category's dummies, mark nobody.
_COARSE = 0.3
# With a lower correlation of the targets within an entity, there is nothing to learn by heart.
_SHARED = 0.1
# The columns that a search starts from, and the pairs of rows that it compares.
_STARTS, _PAIRS = 4, 4096


@record
class Clock:
    """The time of encoded rows: a timestamp, or a sum over a year, a month and the like."""

    columns: tuple[int, ...]
    days: tuple[float, ...]  # in a unit of each

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return X[:, list(self.columns)].astype(np.float64) @ self.days


@record
class Entities:
    """A hash of the columns that are the same in all the rows of an entity."""

    columns: tuple[int, ...]
    salt: int

    def __call__(self, X: np.ndarray) -> np.ndarray:
        key = np.zeros(len(X), np.uint64)
        for column in self.columns:
            bits = (X[:, column].astype(np.float32) + np.float32(0)).view(np.uint32)  # -0 is 0
            key = scramble(key ^ bits, self.salt)
        return (key >> np.uint64(32)).astype(np.uint32)


def date_columns(encoding: Encoding) -> list[int]:
    rules = map(encoding.rule_of, range(encoding.n_unflagged))
    return [column for column, rule in enumerate(rules) if rule and rule.kind == "dates"]


def find_clock(X: np.ndarray, encoding: Encoding) -> Clock | None:
    """``X`` is in the data's order. Of several timestamps, the latest is the row's own."""
    names = encoding.names or ()
    dates = [c for c in date_columns(encoding) if not _BIRTH.search(names[c])]
    if dates := [c for c in dates if len(np.unique(X[:, c])) >= _FEWEST_TIMES]:
        latest = max(dates, key=lambda c: (encoding.flag_of(c) < 0, np.median(X[:, c])))
        return Clock((latest,), (1.0,))
    numbers = np.flatnonzero(~encoding.indicators[: len(names)]).tolist()
    clock, goes_on = Clock((), ()), False
    for pattern, unit, cycle in _UNITS:
        for column in (c for c in numbers if pattern.search(names[c])):
            longer = Clock((*clock.columns, column), (*clock.days, unit))
            if _rises(longer(X)):  # a month or a day by itself only comes round again
                clock, goes_on = longer, bool(clock.columns) or X[:, column].max() > cycle
                break
    return clock if goes_on and len(np.unique(clock(X))) >= _FEWEST_TIMES else None


def day_column(X: np.ndarray, encoding: Encoding) -> int | None:
    """That of the day of the month, where the clock has it beside the month."""
    clock = find_clock(X, encoding)
    return clock.columns[-1] if clock and clock.days[-2:] == (31.0, 1.0) else None


def _rises(times: np.ndarray) -> bool:
    steps, shares = np.diff(times), np.unique(times, return_counts=True)[1] / len(times)
    by_chance = (1 - shares @ shares) / 2
    return bool(by_chance and np.mean(steps < 0) <= _FALLS * by_chance)


def find_entities(
    rows: Block, encoding: Encoding, clock: Clock | None, seed: int
) -> tuple[Entities, float] | None:
    """With the correlation of the targets within an entity. ``rows.y`` is a matrix.

    From a column or two of many repeated values, others are added while the rows that match so far
    agree in them beyond chance, until further columns follow from those: a fingerprint.
    """
    order = np.argsort(scramble(rows.position, seed))  # stored neighbours are alike in any case
    X, Y = rows.X[order, : encoding.n_unflagged], rows.y[order]
    is_code = encoding.indicators[: X.shape[1]]
    counts = [np.unique(column, return_counts=True)[1] for column in X[: 4 * _PAIRS].T]
    chance = np.array([own @ (own - 1.0) / (own.sum() * (own.sum() - 1.0)) for own in counts])
    timeless = np.isin(np.arange(X.shape[1]), clock.columns if clock else (), invert=True)
    varied = (c for c in np.argsort(chance).tolist() if len(counts[c]) >= _FEWEST_ENTITIES)
    starts = (c for c in varied if timeless[c] and chance[c] and _repeat(X[:, c]))
    first = list(itertools.islice(starts, _STARTS))
    for keys in map(list, [*itertools.combinations(first, 1), *itertools.pairwise(first)]):
        while len(keys) <= _MOST_KEYS and (pairs := _pairs(Entities(tuple(keys), seed)(X))):
            agreement = (X[pairs[0]] == X[pairs[1]]).mean(axis=0)
            kappa = np.where(chance < 0.9, (agreement - chance) / np.maximum(1 - chance, 0.1), 0)
            fixed, shared = kappa >= FIXED, _correlation(Y, *pairs)
            others = np.setdiff1d(np.flatnonzero(fixed & ~is_code & (chance < _COARSE)), keys)
            is_marked = _count_underived(X, keys, others) >= _ATTRIBUTES
            is_moment = clock is not None and fixed[list(clock.columns)].all()
            is_named = len(keys) == 1 and is_code[keys[0]]
            least = _SHARED if is_marked and not is_moment else FIXED
            if (is_marked or is_named) and shared >= least:
                return Entities(tuple(np.flatnonzero(fixed).tolist()), seed), shared
            error = np.sqrt(chance / np.maximum(1 - chance, 0.1) / len(pairs[0]))
            informative = (
                ~fixed & timeless & (kappa > np.maximum(_INFORMATIVE, _STANDARD_ERRORS * error))
            )
            if is_marked or not informative.any():
                break
            keys.append(int(np.argmin(np.where(informative, chance, np.inf))))
    return None


def _count_underived(X: np.ndarray, keys: list[int], columns: np.ndarray) -> int:
    """The columns that are no smooth function of the keys, as a hill's shade is of its slope and
    aspect: they differ between entities with neighbouring keys, much as between any two.
    """
    if len(columns) < _ATTRIBUTES:
        return 0
    values = X[:, columns][np.unique(X[:, keys], axis=0, return_index=True)[1]]
    near, far = (np.abs(values - np.roll(values, k, 0)).mean(axis=0) for k in (1, len(values) // 3))
    return int((near > _UNDERIVED * far).sum())


def _repeat(values: np.ndarray) -> bool:
    """Whether these could be the rows' entities."""
    counts = np.unique(values, return_counts=True)[1]
    repeated = counts[counts >= _REPEATS]
    return len(repeated) >= _FEWEST_ENTITIES and repeated.sum() >= _REPEATED_SHARE * counts.sum()


def _pairs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows of the same key, if the keys repeat."""
    if not _repeat(keys):
        return None
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    same = same[:: 1 + len(same) // _PAIRS]
    return order[same], order[same + 1]


def _correlation(Y: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The share of the targets' variance that these pairs of rows have in common."""
    spread = Y.var(axis=0)
    apart = np.square(Y[first] - Y[second]).mean(axis=0)[spread > 0] / (2 * spread[spread > 0])
    return 1 - float(apart.mean()) if len(apart) else 0.0
