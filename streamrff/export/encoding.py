"""The inputs of an exported model, and their encoding."""

import numpy as np

from streamrff.core.categories import salted_hash
from streamrff.core.columns import MICROSECONDS_A_DAY, Rule
from streamrff.core.encoding import Encoding
from streamrff.core.zones import offsets_in
from streamrff.export.graph import RUNTIME, Graph, Value, joined

# A zone's changes of the clock are listed from 1900 to 2100, to a quarter of an hour.
_YEARS, _STEP = ("1900", "2100"), np.timedelta64(15, "m")
_NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT


def encoded(graph: Graph, encoding: Encoding) -> tuple[Value, Value]:
    """The matrix with its gaps filled in, and the marks of the values that were no gaps."""
    if encoding.rules is None:
        X = graph.input("X", np.float64, encoding.n_inputs)
        X = X if encoding.cells is None else X.take(encoding.cells)
    else:
        X = joined([_column(graph, rule) for rule in encoding.rules])
    known = np.abs(X) < np.inf
    X = known.choose(X, encoding.fill[: encoding.n_unflagged])
    if encoding.flagged:
        X = joined([X, 1 - known.take(encoding.flagged).astype(np.float64)])
    return X, known


def _column(graph: Graph, rule: Rule) -> Value:
    """With NaN for gaps."""
    if not rule.name:
        raise ValueError("A column with an empty name cannot be exported. Name it, and fit again.")
    if rule.kind == "dates":
        times = graph.input(rule.name, np.int64)
        local = times if rule.zone is None else times + _offsets(times, rule.zone)
        return (times == _NO_TIME).choose(np.nan, local.astype(np.float64) / MICROSECONDS_A_DAY)
    if rule.kind != "text":
        return graph.input(rule.name, np.float64, rule.width)
    codes, count = _codes(graph.input(rule.name, object), rule), len(rule.categories)
    if rule.is_coded:
        return codes.rows_of(np.append(np.arange(count + 1.0), np.nan))
    return codes.shaped().rows_of(np.vstack([np.eye(count + 1, count), np.full(count, np.nan)]))


def _codes(text: Value, rule: Rule) -> Value:
    """Each category's index, their count for any other text, and one more for empty text.

    A rare category is known by its hash, as in a saved file.
    """
    count, table = len(rule.categories), dict[str, int]()
    for name in (name for name in rule.categories if name and name not in rule.hashes):
        spellings = name, name.lower(), name.upper(), name.title()
        table |= {one: slot for one in spellings if (slot := rule.spellings.slot(one)) >= 0}
    table[""] = count + 1
    if not rule.hashes:
        return text.looked_up(table, count)
    table = {salted_hash(name, rule.salt): code for name, code in table.items()}
    table |= {name: rule.slots[name] for name in rule.hashes}
    keys = np.array([int(name[1:], 16) for name in table], np.uint64).view(np.int64)
    high, low = (
        text.apply("MurmurHash3", dtype=np.uint32, domain=RUNTIME, seed=seed, positive=1)
        for seed in divmod(rule.salt, 2**32)
    )
    hashes = joined([high, low]).astype(np.int64) @ [[2**32], [1]]
    return hashes.looked_up(dict(zip(keys.tolist(), table.values(), strict=True)), count)


def _offsets(times: Value, zone: str) -> Value:
    """The microseconds by which the zone is ahead of UTC."""
    days = np.arange(*_YEARS, dtype="datetime64[D]")
    daily = offsets_in(zone, days)
    moments = (days[:-1][np.diff(daily) != 0, None] + _STEP * np.arange(97)).ravel()
    shifts = np.append(daily[0], offsets_in(zone, moments))
    changes = np.flatnonzero(np.diff(shifts))
    starts = np.append(_NO_TIME + 1, moments[changes].astype("datetime64[us]").astype(np.int64))
    steps = np.append(shifts[0], np.diff(shifts)[changes]) * 10**6
    return (times > starts - 1).astype(np.int64) @ steps[:, None]
