"""z(x) @ basis, for each feature map that can be exported."""

import itertools
import math
from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from streamrff.backends.network import CODES, FIRST, PANEL, SOFTNESS
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.phases import SEASONS, ExtrapolationGuard, PhaseMap
from streamrff.core.maps.terms import CYCLES, DAYS_A_YEAR
from streamrff.core.scaling import Scaling
from streamrff.export.graph import Value, interpolated, joined


@singledispatch
def projected(features: Any, X: Value, basis: np.ndarray) -> Value:
    """In float64, but worked in the precision of ``basis``."""
    raise ValueError(
        "A model with solver_ 'grid' cannot be exported, as ONNX has no non-uniform FFT. Fit with "
        "solver='direct' and no sampling='grid'."
    )


def scaled(scaling: Scaling, X: Value) -> Value:
    U = (X - scaling.center) / scaling.scale
    if scaling.warp is None:
        return U
    arcsinh = np.sign(U) * np.log(np.abs(U) + np.sqrt(U * U + 1))
    return X.graph.constant(scaling.warp, bool).choose(arcsinh, U)


@projected.register
def _(features: FourierMap, X: Value, basis: np.ndarray) -> Value:
    U, m = scaled(features.scaling, X), len(features.amplitudes)
    parts, amplitudes = [], np.tile(features.amplitudes, 2)[:, None]
    if m:
        turns = U @ (features.frequencies.T / math.tau)
        angles = (turns - np.rint(turns)).astype(basis.dtype) * math.tau
        waves = joined([np.sin(angles + math.pi / 2), np.sin(angles)])
        parts.append((waves @ (amplitudes * basis[: 2 * m])).astype(np.float64))
    if features.linear is not None:
        reach = features.linear_reach or np.inf
        parts.append((U @ features.linear).clip(-reach, reach) @ basis[2 * m :])
    if (gains := getattr(features, "gains", None)) is not None:
        slopes = np.zeros((len(gains), basis.shape[1]))
        slopes[gains > 0] = basis[2 * m :]
        parts.append(U @ (slopes * gains[:, None]))
    return sum(parts[1:], parts[0])


@projected.register
def _(features: PhaseMap, X: Value, basis: np.ndarray) -> Value:
    network, coords = _Network(features, basis), knot_coordinates(features, X)
    usual = network.scores(*network.first_layer(coords))
    if not features.guards:
        return usual
    beyond = _distances(features, X) > 0
    return X.graph.if_any(beyond, lambda: network.guarded(X, coords, usual), usual)


def trusted(features: PhaseMap, X: Value, scores: Value) -> Value:
    """These scores times the least trust in any of the row's terms."""
    if not features.guards:
        return scores
    beyond = _distances(features, X) > 0
    return X.graph.if_any(
        beyond, lambda: scores * _trust(features, X).reduced("Min", keep=True), scores
    )


def knot_coordinates(features: PhaseMap, X: Value) -> Value:
    ends = [np.array([0, term.n_levels - 1]) for term in features.terms]
    pairs = [
        (term.knots, np.arange(len(term.knots))) if len(term.knots) else (own, own)
        for term, own in zip(features.terms, ends, strict=True)
    ]
    coords = interpolated(_values(features, X), *zip(*pairs, strict=True)).astype(np.float32)
    return _where_gaps(features, X, [own[1] for own in ends], coords)


def table_sums(features: PhaseMap, coords: Value, tables: Sequence[np.ndarray]) -> Value:
    """Of ``by_level`` tables side by side: each row's sum over the terms."""
    table = np.pad(np.hstack(tables), ((0, 1), (0, 0))).astype(np.float32)
    firsts = np.cumsum([0, *(term.n_levels for term in features.terms)])[:-1]
    low = np.floor(coords)
    rows = joined([low, low]).astype(np.int64) + np.r_[firsts, firsts + 1]
    weights = joined([1 - (coords - low), coords - low]).shaped(1, 2 * len(firsts))
    return (weights @ rows.rows_of(table)).shaped(table.shape[1])


def by_level(features: PhaseMap, table: np.ndarray, embedding: np.ndarray) -> np.ndarray:
    """One block's table, with a row for each level of each term, embedded ones too."""
    parts = []
    for term, layout in zip(features.terms, features.layout, strict=True):
        own = table[layout[FIRST] :][: term.n_rows]
        if term.kind == "embedded":
            own = embedding[layout[CODES] :][: term.n_levels] @ own
        parts.append(own * (np.arange(len(own)) != term.pinned)[:, None])
    return np.vstack(parts)


def _values(features: PhaseMap, X: Value) -> Value:
    cyclic = [term for term in features.terms if term.kind in CYCLES]
    further = itertools.count(features.n_inputs)
    columns = [next(further) if t.kind in CYCLES else t.column for t in features.terms]
    return joined([X, *(CYCLES[t.kind](X.take([t.column])) for t in cyclic)]).take(columns)


def _where_gaps(features: PhaseMap, X: Value, gap: Any, otherwise: Value) -> Value:
    flags = np.array([term.flag for term in features.terms])
    if flags.max() < 0:
        return otherwise
    return (X.take(flags) > np.where(flags < 0, np.inf, 0)).choose(gap, otherwise)


def _distances(features: PhaseMap, X: Value) -> Value:
    """For each guard, how far its term's value lies beyond the data."""
    ends: Any = [
        term.knots[[0, -1]] if len(term.knots) else (-np.inf, term.n_levels + term.n_rare - 2)
        for term in features.terms
    ]
    values, (low, high) = _values(features, X), np.transpose(ends)
    distances = _where_gaps(features, X, 0, np.maximum(low - values, values - high))
    return distances.take([guard.term for guard in features.guards])


def _trust(features: PhaseMap, X: Value) -> Value:
    distances, guards = _distances(features, X), features.guards
    trust = interpolated(distances, [g.distances for g in guards], [g.trust for g in guards])
    return (distances > 0).choose(trust, 1.0)


class _Network:
    """``PhaseMap.write``, with the coefficients folded into the last layer."""

    def __init__(self, features: PhaseMap, basis: np.ndarray) -> None:
        self.features, blocks = features, features.blocks
        self.n_panels, outputs = sum(len(b.phases) for b in blocks), blocks[0].effects.shape[1]
        self.coef, self.last = basis[:-outputs], basis[-outputs:]
        phases = [
            by_level(features, math.tau * np.hstack([*b.phases]), b.embedding) for b in blocks
        ]
        effects = sum(by_level(features, b.effects, b.embedding) for b in blocks)
        self.phases, self.effects = phases, effects @ self.last

    def first_layer(self, coords: Value) -> tuple[Value, Value, Value]:
        """Cosines and sines by panel, and the effects' scores."""
        angles = table_sums(self.features, coords, self.phases).shaped(self.n_panels, PANEL)
        return np.cos(angles), np.sin(angles), table_sums(self.features, coords, [self.effects])

    def scores(self, cosines: Value, sines: Value, effects: Value) -> Value:
        Z, layers = joined([cosines, sines], axis=2), self.features.layers
        direct = np.vstack([one.direct for one in layers]) @ self.last if layers else self.coef
        scores = Z.shaped(len(direct)) @ direct + effects
        panels = np.cumsum([0, *(len(block.phases) for block in self.features.blocks)])
        readouts = np.split(self.coef, np.cumsum([len(one.bias) for one in layers]))
        for width, units in dict.fromkeys(one.hidden.shape for one in layers):
            alike = [i for i, one in enumerate(layers) if one.hidden.shape == (width, units)]
            inputs = Z.take(panels[alike, None] + np.arange(width // (2 * PANEL)))
            A = inputs.shaped(len(alike), 1, width) @ np.array([layers[i].hidden for i in alike])
            A = A.shaped(len(alike) * units) + np.concatenate([layers[i].bias for i in alike])
            ramps = A + A * A / np.sqrt(A * A + SOFTNESS)
            scores += ramps @ (np.vstack([readouts[i] for i in alike]) / 2)
        return scores.astype(np.float64)

    def guarded(self, X: Value, coords: Value, usual: Value) -> Value:
        features, trends = self.features, []
        distances, trust = _distances(features, X), _trust(features, X)
        cosines, sines, effects = self.first_layer(coords)
        for i, guard in enumerate(features.guards):
            is_high = coords.take([guard.term]) > 0
            if guard.trust.min() < 1:
                lost = np.subtract(1, trust.take([i])).astype(np.float32)
                turn, shift = self._to_mean(guard, X, is_high)
                real, imag = (lost.shaped(1, 1) * turn.take(part) for part in (0, 1))
                cosines, sines = (
                    cosines * (1 + real) - sines * imag,
                    sines * (1 + real) + cosines * imag,
                )
                effects += lost * shift
            if guard.trend:
                run, ends = features.secant_of(guard)
                is_own = X.graph.constant(np.arange(len(features.terms)) == guard.term)
                inner = is_own.choose(is_high.choose(ends[1], np.float32(ends[0])), coords)
                reach = (distances.take([i]) / run).clip(0, 1 / guard.secant)
                step = usual - self.scores(*self.first_layer(inner))
                trends.append(guard.trend * trust.take([i]) * reach * step)
        return sum(trends, self.scores(cosines, sines, effects))

    def _to_mean(self, guard: ExtrapolationGuard, X: Value, is_high: Value) -> tuple[Value, Value]:
        """For each row, ``PhaseMap.to_mean``: the factor less 1, as two parts, and the shift."""
        term, count = self.features.terms[guard.term], SEASONS if guard.is_seasonal else 1
        ends = itertools.product((0, (len(term.knots) or term.n_levels) - 1), range(count))
        turn, shift = map(np.array, zip(*(self.features.to_mean(guard, *e) for e in ends)))  # noqa: B905
        season = np.floor(X.take([term.column]) / DAYS_A_YEAR % 1 * count) % count
        rows = (is_high.astype(np.float64) * count + season).astype(np.int64).shaped()
        parts = np.stack([turn.real - 1, turn.imag], axis=1)
        return rows.rows_of(parts), rows.rows_of((shift @ self.last).astype(np.float32))
