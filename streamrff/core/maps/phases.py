"""Fourier features whose phases bend along each column, and a layer of units on them."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from streamrff.backends.cpu import network, phases
from streamrff.backends.cpu.lanes import LANES
from streamrff.backends.formulas import Lookup
from streamrff.backends.network import FIRST
from streamrff.backends.protocol import Backend, Features
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.maps.terms import DAYS_A_YEAR, ColumnTerm, knot_coordinates, lay_out
from streamrff.core.records import record

# Rows whose entries are listed at once.
_TILE_ROWS = 512
# The values of a table in one turn.
_GRID = 2**14
# The parts of a year that have a seasonal mean of their own, whose weights are a month wide.
SEASONS, _CONCENTRATION = 24, 4.0


def rounded(table: np.ndarray) -> np.ndarray:
    """To a grid far finer than training's noise, which halves its size in a file."""
    return np.rint(table.astype(np.float32) * _GRID) / _GRID


@record
class Tables:
    """One block of phases, with an additive effect of each term on each output."""

    phases: np.ndarray  # (panels, rows, LANES), in turns
    effects: np.ndarray  # (rows, outputs)
    embedding: np.ndarray  # (codes, RANK)

    @property
    def n_features(self) -> int:
        return 2 * LANES * len(self.phases)


@record
class Layer:
    """What follows a block's cosines and sines z: see ``backends/network.py``."""

    hidden: np.ndarray  # (the first of z, units)
    bias: np.ndarray
    direct: np.ndarray  # (z, outputs)


@record
class ExtrapolationGuard:
    """Beyond a term's knots, or for a category that it lacks, the features move from those at the
    edge to their mean over the term's values. That is the model without this term.
    """

    term: int
    shares: np.ndarray  # of the rows, at each of its levels
    distances: np.ndarray  # beyond the edge, from 0; for a category, 0 and 1
    trust: np.ndarray  # at each distance, the share of the edge's features that is left
    inflation: np.ndarray  # and the factor by which the squared error has grown
    # For most of one year of dates, the mean favours those of the same season as the row.
    is_seasonal: bool = False
    trend: float = 0.0  # the share of the slope up to the edge that goes on, where that is trusted
    secant: float = 1 / 4  # the last share of the range, whose slope that is. It goes on for one.


@record
class PhaseMap(FeatureMap):
    """The first layer is [cos, sin] of sums over terms t of table_t(x), and then the sums of their
    effects. The features are each block's hidden units, and then those sums with the direct parts.
    """

    n_inputs: int
    terms: tuple[ColumnTerm, ...]
    blocks: tuple[Tables, ...]
    guards: tuple[ExtrapolationGuard, ...] = ()
    layers: tuple[Layer, ...] = ()  # one for each block; format 2 has only the first layer

    @property
    def n_columns(self) -> int:
        return self.n_inputs

    @property
    def n_features(self) -> int:
        units = sum(len(layer.bias) for layer in self.layers)
        return units + self.blocks[0].effects.shape[1] if units else self.first_width

    @property
    def first_width(self) -> int:
        return sum(block.n_features for block in self.blocks) + self.blocks[0].effects.shape[1]

    @cached_property
    def layout(self) -> np.ndarray:
        return lay_out(self.terms)

    def write(self, X: np.ndarray, out: np.ndarray) -> None:
        for start in range(0, len(X), _TILE_ROWS):
            rows, part = X[start : start + _TILE_ROWS], out[start : start + _TILE_ROWS]
            coords, beyond = knot_coordinates(self.terms, rows), list(self.beyond(rows))
            Z = self._first_layer(coords)
            for one in beyond:
                self._shrink_rows(Z, rows, coords, *one)
            Z = self._second_layer(Z)
            for guard, own, distance in (one for one in beyond if one[0].trend):
                Z[own] += self._trend(guard, coords[own], distance)
            part[:, : self.n_features] = Z

    def on(self, backend: Backend) -> Features:
        return backend.tabulated(self)

    def lookups(self, X: np.ndarray) -> list[Lookup]:
        return self._lookups(knot_coordinates(self.terms, X))

    def exceptions(self, X: np.ndarray) -> np.ndarray:
        """The rows beyond the data."""
        beyond = [rows for _, rows, _ in self.beyond(X)]
        return np.unique(np.concatenate([np.empty(0, np.intp), *beyond]))

    def extrapolation(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row: the least trust in any term, and the growth of its squared error."""
        trust, inflation = np.ones(len(X)), np.ones(len(X))
        for guard, rows, distance in self.beyond(X):
            trust[rows] = np.minimum(trust[rows], np.interp(distance, guard.distances, guard.trust))
            more = np.interp(distance, guard.distances, guard.inflation) - 1
            # An effect that was still trusted at the last distance tried goes on, and we do not.
            further = np.clip(distance / guard.distances[-1], 1, 1e6)
            inflation[rows] += more * (1 + guard.trust[-1] * (further**2 - 1))
        return trust, inflation

    def phasors(self) -> np.ndarray:
        """Of the first layer."""
        waves = np.arange(sum(block.n_features for block in self.blocks))
        return waves.reshape(-1, 2, LANES).transpose(1, 0, 2).reshape(2, -1)

    def scratch_bytes(self, dtype: DTypeLike) -> int:
        return _TILE_ROWS * (16 * self.first_width + 128 * len(self.terms))

    def seconds_per_row(self, dtype: DTypeLike) -> float:
        products = sum(layer.hidden.size for layer in self.layers)
        first = len(self.terms) * 2e-8 + self.first_width * (len(self.terms) + 8) * 4e-11
        return first + 3e-11 * products

    def _lookups(self, coords: np.ndarray) -> list[Lookup]:
        found: list[Lookup] = []
        for block in self.blocks:
            if not found or len(block.embedding):
                entries = phases.list_entries(coords, self.layout, block.embedding)
            found.append(Lookup(block.phases, block.effects, *entries))
        return found

    def _second_layer(self, Z: np.ndarray) -> np.ndarray:
        if not self.layers:
            return Z
        units, first, sums = [], 0, Z[:, -self.blocks[0].effects.shape[1] :].copy()
        for layer in self.layers:
            own = Z[:, first : (first := first + len(layer.direct))]
            units.append(own[:, : len(layer.hidden)] @ layer.hidden)
            network.activate(units[-1], layer.bias, np.empty_like(units[-1]))
            sums += own @ layer.direct
        return np.hstack([*units, sums])

    def _first_layer(self, coords: np.ndarray) -> np.ndarray:
        Z, first = np.empty((len(coords), self.first_width), np.float32), 0
        effects = np.zeros((len(Z), self.blocks[0].effects.shape[1]), np.float32)
        for block, lookup in zip(self.blocks, self._lookups(coords), strict=True):
            entries = lookup.starts, lookup.rows, lookup.weights
            phases.write_features(block.phases, entries, Z, first)
            phases.add_effects(block.effects, entries, effects)
            first += block.n_features
        Z[:, first:] = effects
        return Z

    def _shrink_rows(
        self,
        Z: np.ndarray,
        X: np.ndarray,
        coords: np.ndarray,
        guard: ExtrapolationGuard,
        rows: np.ndarray,
        distance: np.ndarray,
    ) -> None:
        lost = 1 - np.interp(distance, guard.distances, guard.trust).astype(np.float32)
        years = self.terms[guard.term].values(X[rows]) / DAYS_A_YEAR * guard.is_seasonal
        seasons = (years % 1 * SEASONS).astype(np.intp) % SEASONS
        ends = coords[rows, guard.term].astype(np.intp) * SEASONS + seasons
        for end in np.unique(ends[lost > 0]):
            turn, shift = self.to_mean(guard, *divmod(end, SEASONS))
            self._shrink(Z, rows[ends == end], lost[ends == end], turn, shift)

    def _trend(
        self, guard: ExtrapolationGuard, edges: np.ndarray, distance: np.ndarray
    ) -> np.ndarray:
        """What the features gain along their secants. So each row has a slope of its own."""
        (run, ends), inner = self.secant_of(guard), edges.copy()
        inner[:, guard.term] = np.where(edges[:, guard.term] > 0, ends[1], ends[0])
        at_edge, behind = (self._second_layer(self._first_layer(own)) for own in (edges, inner))
        share = guard.trend * np.interp(distance, guard.distances, guard.trust)
        return (share * np.minimum(distance / run, 1 / guard.secant))[:, None] * (at_edge - behind)

    def secant_of(self, guard: ExtrapolationGuard) -> tuple[float, np.ndarray]:
        """Its length, and the knot coordinates of its inner end, on the low and the high side."""
        run = guard.secant * np.ptp(knots := self.terms[guard.term].knots)
        return run, np.interp([knots[0] + run, knots[-1] - run], knots, np.arange(len(knots)))

    def beyond(self, X: np.ndarray) -> Iterator[tuple[ExtrapolationGuard, np.ndarray, np.ndarray]]:
        """Each guard that some rows come under, with those rows and their distances."""
        for guard in self.guards:
            term = self.terms[guard.term]
            values = term.values(X)
            if len(term.knots):
                distance = np.maximum(term.knots[0] - values, values - term.knots[-1])
            else:
                distance = values - (term.n_levels + term.n_rare - 2)
            if len(rows := np.flatnonzero(distance > 0)):
                yield guard, rows, distance[rows]

    def _shrink(
        self, Z: np.ndarray, rows: np.ndarray, lost: np.ndarray, turn: np.ndarray, shift: np.ndarray
    ) -> None:
        """A feature is a product of its terms' phasors, so one can be swapped for its mean."""
        size = 2 * turn.size
        pairs = Z[rows, :size].reshape(len(rows), -1, 2, LANES)
        factor = 1 + lost[:, None, None] * (turn - 1)
        shrunk = (pairs[:, :, 0] + 1j * pairs[:, :, 1]) * factor
        pairs[:, :, 0], pairs[:, :, 1] = shrunk.real, shrunk.imag
        Z[rows, :size] = pairs.reshape(len(rows), -1)
        Z[rows, size:] += lost[:, None] * shift

    def to_mean(
        self, guard: ExtrapolationGuard, edge: int, season: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """From an edge to that mean: the factor for the phasors, and the effects' shift."""
        if (key := (guard.term, edge, season)) not in self._means:
            shares = guard.shares
            if guard.is_seasonal:
                apart = self.terms[guard.term].knots / DAYS_A_YEAR - (season + 0.5) / SEASONS
                shares = shares * np.append(np.exp(_CONCENTRATION * np.cos(math.tau * apart)), 0)
                shares = shares / shares.sum()
            own = slice(first := self.layout[guard.term, FIRST], first + len(guard.shares))
            table = np.concatenate([block.phases[:, own] for block in self.blocks])
            turn = shares @ np.exp(1j * math.tau * (table - table[:, edge, None]))
            effects = np.sum([block.effects[own] for block in self.blocks], axis=0)
            self._means[key] = turn.astype(np.complex64), shares @ effects - effects[edge]
        return self._means[key]

    @cached_property
    def _means(self) -> dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]]:
        return {}
