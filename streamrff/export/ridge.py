"""A ridge model's scores: its features, and all that is added to them."""

import math
from functools import singledispatch
from typing import Any

import numpy as np

from streamrff.core.blocks import scramble
from streamrff.export.features import by_level, knot_coordinates, projected, table_sums, trusted
from streamrff.export.graph import Value
from streamrff.methods.ridge.cells.local_models import LocalModels
from streamrff.methods.ridge.cells.partition import Partition
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.fallbacks import LaterTimes, NewEntities
from streamrff.methods.ridge.outputs import Predictor
from streamrff.methods.ridge.revision.offsets import Offsets


@singledispatch
def traced(function: Any, X: Value, *scores: Value) -> Value:
    """What a part of the model gives for the encoded rows."""
    raise ValueError(
        "A model that an earlier version blended with a tuned kernel cannot be exported. Fit it "
        "again."
    )


@traced.register
def _(predictor: Predictor, X: Value) -> Value:
    scores = projected(predictor.features, X, predictor.basis) * predictor.unit
    scores += predictor.intercept
    if predictor.base is not None:
        scores += traced(predictor.base, X)
    if predictor.local is not None:
        scores += traced(predictor.local, X, scores)
    if predictor.extrapolation is not None:
        scores = traced(predictor.extrapolation, X, scores)
    for gate, other in predictor.fallbacks:
        scores = _switched(traced(gate, X), other, X, scores)
    return scores


def _switched(taken: Value, other: Predictor, X: Value, usual: Value) -> Value:
    return X.graph.if_any(taken, lambda: taken.choose(traced(other, X), usual), usual)


@traced.register
def _(later: LaterTimes, X: Value) -> Value:
    return X.take(later.clock.columns) @ np.array(later.clock.days)[:, None] > later.end


@traced.register
def _(unknown: NewEntities, X: Value) -> Value:
    key: Any = np.uint64(0)
    bits = _float32_bits(X.take(unknown.entities.columns))
    for i in range(len(unknown.entities.columns)):
        key = scramble(bits.take([i]) ^ key, unknown.entities.salt)
    return (key >> 32).astype(np.int64).looked_up(dict.fromkeys(unknown.known.tolist(), 1), 0) < 1


def _float32_bits(X: Value) -> Any:
    """By arithmetic, as ONNX cannot view one type as another."""
    X, powers = X.astype(np.float32).astype(np.float64), 2.0 ** np.arange(-126, 128)
    below = np.abs(X).apply("Unsqueeze", np.array([2])) < powers[1:]
    exponent = len(powers) - 1 - below.astype(np.int64).reduced("Sum")
    fraction = (np.abs(X) * exponent.rows_of(2**23 / powers)).astype(np.int64)
    return ((X < 0).astype(np.int64) * 2**31 + exponent * 2**23 + fraction).astype(np.uint64)


@traced.register
def _(offsets: Offsets, X: Value) -> Value:
    parts: list[Any] = [] if offsets.inner is None else [traced(offsets.inner, X)]
    for term in offsets.terms:
        slots = (X.take([term.column]) > np.append(term.edges, np.inf)).astype(np.int64)
        parts.append(slots.reduced("Sum").rows_of(term.values.astype(np.float64)))
    return sum(parts[1:], parts[0])


@traced.register
def _(effects: RandomEffects, X: Value) -> Value:
    columns, terms = list(effects.columns), effects.terms
    values = (X.take(columns) < effects.unknown[columns]).choose(X.take(columns), -1)
    seeds = effects.salt + np.array(columns, object)
    hashes: Any = scramble(np.rint(values.clip(-(2.0**62), 2.0**62)).astype(np.int64), seeds)
    members = np.transpose([np.isin(columns, term.columns) for term in terms])
    keys = (hashes.astype(np.int64) @ members & 2**32 - 1) + 2**32 * np.arange(len(terms))
    ends = np.cumsum([len(term.keys) + 1 for term in terms]) - 1
    table = {-1: -1}
    for i, (term, end) in enumerate(zip(terms, ends.tolist(), strict=True)):
        table |= {2**32 * i + key: end - n for n, key in enumerate(term.keys[::-1].tolist(), 1)}
    slots = keys.looked_up(table, -1)
    found = (slots < 0).choose(ends, slots).rows_of(np.hstack([term.values for term in terms]).T)
    return found.reduced("Sum", 1).astype(np.float64)


@traced.register
def _(local: LocalModels, X: Value, scores: Value) -> Value:
    cells, features, center = local.cells, local.cells.features, local.cells.coordinates.center
    parts = zip(cells.coordinates.tables, features.blocks, strict=False)
    table = sum(by_level(features, t[0, :, : len(center)], b.embedding) for t, b in parts)
    # A last coordinate of 1 takes the constant of each product.
    sums = table_sums(features, knot_coordinates(features, X), [np.pad(table, ((0, 0), (0, 1)))])
    U = (sums - np.append(center, -1)).shaped(1, 1, len(center) + 1)
    found = _cells(U, cells.partitions)
    centers = np.vstack([one.centers for one in cells.partitions])[:, None]
    away = U - found.rows_of(centers * (np.arange(len(center) + 1) < len(center)))
    stretch = np.where(np.arange(len(center) + 1) < len(center), centers[..., -1:], np.float32(1))
    turns = math.tau * np.array([one.turns for one in cells.partitions])
    width = turns.shape[-1]
    waves = np.cos(away * found.rows_of(stretch) @ turns) * math.sqrt(2 / width)
    own = waves @ found.rows_of(np.vstack(local.coef).transpose(0, 2, 1))
    added = own.reduced("Sum", 1).shaped(len(cells.level)).astype(np.float64) * cells.unit
    added -= local.shrink * (scores - cells.level)
    if np.isfinite(local.bound) or local.shift:
        added = added.clip(-local.bound, local.bound) + local.shift
    return trusted(features, X, added)


def _cells(U: Value, partitions: tuple[Partition, ...]) -> Any:
    """Each row's cell in each partition, numbered through them all."""
    roots = np.cumsum([0, *(len(one.nodes) for one in partitions)])[:-1]
    firsts = np.cumsum([0, *map(len, partitions)])[:-1]
    parts = zip(partitions, roots, firsts, strict=True)
    children = np.vstack([p.children + np.where(p.children < 0, -f, r) for p, r, f in parts])
    nodes, width = np.vstack([one.nodes for one in partitions]), children.shape[1]
    at, level = U.graph.constant(roots), roots
    while len(level):
        inner = at if level is roots else np.maximum(at, 0)
        nearest = (U @ inner.rows_of(nodes)).argmax().shaped(len(roots))
        below = (inner * width + nearest).rows_of(children.ravel())
        at = below if level is roots else (at < 0).choose(at, below)
        level = children[level][children[level] > level[:, None]]
    return -1 - at
