"""Shapley values: each input's share of a score, with the pseudo-samples as the background.

A Fourier feature is a product of its columns' phasors, so its mean over the absent columns is the
feature of the present ones times a constant. A coalition's value is thus one projection, and the
shares are the weighted least-squares fit to those values (Lundberg and Lee 2017, KernelSHAP).
A network is first replaced by the nearest sum of its own cosines and sines, and of products of two.
What that misses is shared among the inputs that it depends on, so the shares add up exactly.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.fallbacks import Switch
from streamrff.methods.ridge.outputs import Predictor
from streamrff.methods.ridge.revision.offsets import Offsets

MOST_INPUTS = 1024
# Coalitions, if the inputs need no more: of a network's first layer, and of a whole model.
_CHEAP_COALITIONS, _COALITIONS = 62, 24
# The mixed rows that a network's replacement is fitted to, and its penalty for each.
_FITTED_ROWS, _PENALTY = 16_384, 2e-5
_WIDEST = 2048  # products are added up to this many features
# Features are held this many at a time, and the background's take about this many products.
_TILE_VALUES, _MOST_WORK = 2**22, 1e11

Rows = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Contributions:
    """Of one output, which is ``mix`` of the model's; with no ``mix``, of each row's highest."""

    shares: Rows
    mix: np.ndarray | None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        shares = self.shares(X)
        if self.mix is None:
            return shares[np.arange(len(X)), :, shares.sum(axis=1).argmax(axis=1)]
        return shares @ self.mix


def shapley_values(predictor: Predictor, rows: Block, sources: np.ndarray, n_inputs: int) -> Rows:
    """A function that gives (rows, inputs and then the baseline, outputs).

    ``sources`` has the input that each encoded column came from.
    """
    found: Rows = _Shapley.of(replace(predictor, fallbacks=()), rows, sources, n_inputs)
    for gate, other in predictor.fallbacks:
        other = replace(other, bounds=predictor.bounds, is_sorted=predictor.is_sorted)
        found = Switch(found, gate, _Shapley.of(other, rows, sources, n_inputs))
    return found


@dataclass(frozen=True)
class _Shapley:
    predictor: Predictor
    features: FeatureMap  # whose sinusoids stand for the model
    sources: np.ndarray
    reference: np.ndarray  # what absent columns are set to
    present: np.ndarray  # (coalitions, columns). The last has them all.
    coef: np.ndarray  # (coalitions, features, outputs), in the predictor's unit
    constants: np.ndarray  # (coalitions, outputs)
    weights: np.ndarray  # (inputs + 1, coalitions): from their values to the shares
    lookups: list[tuple[Rows, np.ndarray, np.ndarray]]  # each with its inputs and its mean
    baseline: np.ndarray
    claims: Any = 1.0  # (inputs + 1, outputs): how much the remainder depends on each

    @classmethod
    def of(cls, predictor: Predictor, rows: Block, sources: np.ndarray, count: int) -> "_Shapley":
        rng, features = np.random.default_rng(0), predictor.features
        inputs, players = np.unique(sources, return_inverse=True)
        is_network = isinstance(features, PhaseMap)
        coalitions = _coalitions(len(inputs), _CHEAP_COALITIONS if is_network else _COALITIONS, rng)
        work = len(rows) * len(coalitions) * features.n_features * (64 + features.n_columns)
        rows = rows[:: math.ceil(work / _MOST_WORK)]
        X, share = np.ascontiguousarray(rows.X, np.float64), rows.weights / rows.weights.sum()
        lookups = [
            (one, np.unique(sources[columns]), share @ one(X))
            for one, columns in _lookups(predictor.base)
        ]
        basis = predictor.basis
        if isinstance(features, PhaseMap):
            features = _with_products(replace(features, layers=(), guards=()), rng)
            one, other = (X[rng.choice(len(X), _FITTED_ROWS, p=share)] for _ in range(2))
            rates = rng.random((_FITTED_ROWS, 1))
            mixed = np.where(rng.random((len(one), len(inputs)))[:, players] < rates, one, other)
            target = predictor.scores(mixed) - sum(look(mixed) for look, _, _ in lookups)
            basis = _fitted(features, mixed, target / predictor.unit)

        reference = np.quantile(X, 0.5, axis=0, method="nearest")
        present, empty = coalitions[:, players], np.zeros(len(players), bool)
        parts = [_averaged(features, basis, X, share, reference, own) for own in (*present, empty)]
        coef, constants = (np.array(part) for part in zip(*parts, strict=True))
        constants -= constants[-1] + features(reference[None]) @ coef[-1]
        weights = np.zeros((count + 1, len(present)))
        weights[inputs] = _regression(coalitions)
        found = cls(
            *(predictor, features, sources, reference, present),
            *(coef[:-1].astype(predictor.basis.dtype), constants[:-1], weights, lookups),
            share @ predictor.on_link_scale(X),
        )
        one, other = (X[rng.choice(len(X), 1 + 2**13 // len(inputs), p=share)] for _ in range(2))
        claims = found._changes(one, other).mean(axis=0)
        return replace(found, claims=np.square(claims / claims.sum(axis=0)))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        values = np.stack([self._value(X, i) for i in range(len(self.present))], axis=1)
        shares = self.weights @ values
        for lookup, inputs, mean in self.lookups:
            shares[:, inputs] += (lookup(X) - mean)[:, None] / len(inputs)
        claims = np.broadcast_to(self.claims, shares.shape).copy()
        # Beyond the data, the remainder is mostly due to the column that lies there.
        network = self.predictor.features
        if isinstance(network, PhaseMap) and len(rows := network.exceptions(X)):
            claims[rows] = self._changes(X[rows], self.reference)
        shares += self._remainder(X)[:, None] * (claims / claims.sum(axis=1, keepdims=True))
        shares[:, -1] = self.baseline
        return shares

    def _changes(self, X: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The squared change in the remainder, when each input alone takes the other value."""
        before = self._remainder(X)
        changes = np.zeros((len(X), len(self.weights), before.shape[1]))
        for source in np.unique(self.sources):
            after = self._remainder(np.where(self.sources == source, other, X))
            changes[:, source] = np.square(after - before) + 1e-300
        return changes

    def _value(self, X: np.ndarray, coalition: int) -> np.ndarray:
        """The mean score with only its columns known, less that with none known."""
        rows = np.where(self.present[coalition], X, self.reference)
        scores = self.features.project(rows, self.coef[coalition]) + self.constants[coalition]
        return scores * self.predictor.unit

    def _remainder(self, X: np.ndarray) -> np.ndarray:
        known = self._value(X, -1) + sum(lookup(X) - mean for lookup, _, mean in self.lookups)
        return self.predictor.on_link_scale(X) - self.baseline - known


def _lookups(base: Any) -> Iterator[tuple[Rows, list[int]]]:
    """Each table of effects by itself, with its columns."""
    if isinstance(base, Offsets):
        yield from ((Offsets((term,)), [term.column]) for term in base.terms)
        yield from _lookups(base.inner)
    elif isinstance(base, RandomEffects):
        yield from ((replace(base, terms=(term,)), list(term.columns)) for term in base.terms)


def _with_products(features: PhaseMap, rng: np.random.Generator) -> PhaseMap:
    """With sums and differences of two phases, which is what a hidden unit mostly adds."""
    blocks = list(features.blocks)
    for block in features.blocks:
        if sum(one.n_features for one in (*blocks, block)) <= _WIDEST:
            n_panels, n_rows, lanes = block.phases.shape
            one, other = (rng.permutation(np.hstack([*block.phases]), axis=1) for _ in range(2))
            turns = one + rng.choice(np.array([-1, 1], np.float32), n_panels * lanes) * other
            phases = turns.reshape(n_rows, n_panels, lanes).transpose(1, 0, 2).copy()
            blocks.append(replace(block, phases=phases, effects=0 * block.effects))
    return replace(features, blocks=tuple(blocks))


def _fitted(features: FeatureMap, X: np.ndarray, target: np.ndarray) -> np.ndarray:
    mean, size = features(X[:512]).mean(axis=0), features.n_features
    upper = features.batched.gram(X, mean, np.ones(len(X)), target - target.mean(axis=0))
    gram = np.triu(upper) + np.triu(upper, 1).T
    gram -= np.outer(gram[-1], gram[-1]) / len(X)
    scatter = gram[:size, :size] + _PENALTY * len(X) * np.eye(size)
    return np.linalg.solve(scatter, gram[:size, size:-1])


def _averaged(
    features: FeatureMap,
    basis: np.ndarray,
    X: np.ndarray,
    share: np.ndarray,
    reference: np.ndarray,
    present: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the constant that average the absent columns over the background."""
    rows, step = np.where(present, reference, X), 1 + _TILE_VALUES // features.n_features
    tiles = (slice(start, start + step) for start in range(0, len(X), step))
    mean: Any = sum(share[t].astype(np.float32) @ features(rows[t], np.float32) for t in tiles)
    (cos, sin), at = features.phasors(), features(reference[None])[0]
    own = at[cos] + 1j * at[sin]
    factor = own * (mean[cos] - 1j * mean[sin]) / np.maximum(np.abs(own) ** 2, 1e-300)
    turned, coef = (basis[cos] + 1j * basis[sin]) * factor[:, None], basis.astype(np.float64)
    additive = np.delete(np.arange(len(at)), np.r_[cos, sin])
    coef[cos], coef[sin] = turned.real, turned.imag
    return coef, (mean - at)[additive] @ coef[additive]


def _coalitions(count: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Each comes with its complement, so that any two inputs share their interaction exactly.

    They are all there are; or each input alone, and some larger ones. The last has every input.
    """
    if 2**count - 2 <= most:
        return np.array(list(itertools.product([False, True], repeat=count))[1:])
    chosen, sizes = dict.fromkeys((i,) for i in range(count)), np.arange(2, count // 2 + 1)
    chance = 1 / (sizes * (count - sizes) * (1 + (2 * sizes == count)))
    while 2 * len(chosen) < most:
        size = rng.choice(sizes, p=chance / chance.sum())
        chosen[tuple(np.sort(rng.permutation(count)[:size]))] = None
    half = np.array([np.isin(np.arange(count), one) for one in chosen])
    return np.vstack([half, ~half, np.ones(count, bool)])


def _regression(coalitions: np.ndarray) -> np.ndarray:
    """From the coalitions' values to shares that add up to the last one's."""
    A, count = coalitions[:-1].astype(np.float64), coalitions.shape[1]
    sizes = coalitions[:-1].sum(axis=1)
    # Shapley's kernel for a size, shared by those of that size. A few may not outweigh the singles.
    kernel = 1 / (sizes * (count - sizes) * np.maximum(np.bincount(sizes)[sizes], count / 2))
    system = np.block([[A.T * kernel @ A, np.ones((count, 1))], [np.ones(count), 0]])
    right = np.block([[A.T * kernel, np.zeros((count, 1))], [np.zeros(len(A)), 1]])
    return np.linalg.solve(system, right)[:count]
