"""A bound on the clusters' sizes, which holds for all the rows.

A heavy cluster gets an offset on its squared distances, so that the rows at its edge go next door.
An auction (Bertsekas 1988) finds the offsets on a sample of those rows, and a pass checks them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers, ClusterTotals, LloydStep
from streamrff.methods.cluster.even_cuts import LOPSIDED

# Centres that a row may go to in one auction. They double after each, up to so many bids.
_CHOICES, _MOST_BIDS = 8, 2**24
_FEWEST_BIDDERS, _BIDDERS_PER_CLUSTER = 2**18, 256
_CONTESTED = 0.7  # of the bound: a lighter cluster is unlikely to have to give rows away
_SLACK = 0.03  # of the bound: an auction aims this far below it
_MOST_PASSES, _MOST_STALLS, _MOST_ROUNDS = 30, 4, 200
_ROUNDS_A_LEVELLING, _MOST_HALVINGS = 8, 6
_STEP_PASSES = 6  # once the bound is met, moving the centres may take this many more
_WORTH_A_STEP = 0.005  # of the cost: for less, the centres stay, as moving them takes two passes


@record
class Bids:
    totals: ClusterTotals  # of all the rows
    weight: np.ndarray  # of the sampled ones
    choices: np.ndarray  # (row, choice): its best centres
    costs: np.ndarray  # and its squared distances to them

    def __add__(self, other: "Bids") -> "Bids":
        parts = zip(*(list(vars(side).values())[1:] for side in (self, other)), strict=True)
        return Bids(self.totals + other.totals, *map(np.concatenate, parts))


@dataclass(frozen=True)
class Bidding(Statistic[Bids]):
    centers: Centers
    rates: np.ndarray  # the chance that a row of each cluster is sampled
    most: int  # about the most that are
    n_choices: int = _CHOICES

    def zero(self) -> Bids:
        none = np.empty((0, min(self.n_choices, len(self.centers))))
        return Bids(LloydStep(self.centers).zero(), np.empty(0), none.astype(np.int32), none)

    def update(self, value: Bids, block: Block) -> Bids:
        centers, totals, weight = self.centers, value.totals, block.weights
        labels, distances = centers.nearest(block.X, None, weight, (totals.sums, totals.sums))
        rows = np.flatnonzero(uniform_hash(block.position, 0) < self.rates[labels])
        choices, costs = [value.choices], [value.costs]
        for some in np.array_split(rows, 1 + len(rows) * len(centers) // 2**19):
            squares = centers.squares(block.X[some])
            priced = squares if centers.offsets is None else squares + centers.offsets
            best = np.argpartition(priced, (count := value.costs.shape[1]) - 1)[:, :count]
            choices.append(best.astype(np.int32))
            costs.append(np.take_along_axis(squares, best, 1))
        sampled = np.append(value.weight, weight[rows]), np.vstack(choices), np.vstack(costs)
        return Bids(totals.counted(labels, weight, distances), *sampled)

    def footprint(self) -> Footprint:
        size, search = self.most * (8 + 12 * self.n_choices), self.centers.footprint()
        return search + Footprint(size, size + 2**24, search.seconds_per_row)


def balanced(
    centers: Centers, mass: np.ndarray, balance: float, n_rows: int, run_pass: Callable[..., Any]
) -> tuple[Centers, ClusterTotals]:
    """With their exact totals. ``mass`` is about that of the clusters as they are."""
    most, found = min(n_rows, max(_FEWEST_BIDDERS, _BIDDERS_PER_CLUSTER * len(mass))), None
    excesses: list[float] = []
    left = _MOST_PASSES
    while (left := left - 1) >= 0:
        contested = (mass > _CONTESTED * balance * mass.mean()) | bool(excesses)
        n_choices = max(_CHOICES, min(_CHOICES << len(excesses), _MOST_BIDS // most))
        bids = run_pass(Bidding(centers, contested * (most / n_rows), most, n_choices))
        totals, mass = bids.totals, bids.totals.mass
        if mass.max() > (cap := balance * mass.mean() * (1 + 1e-12)):
            excesses.append(np.maximum(mass - cap, 0).sum())
            is_upset = found is not None and mass.max() > LOPSIDED * cap
            if is_upset or len(excesses) - np.argmin(excesses) > _MOST_STALLS:
                break
            slack = cap * min(_SLACK, (balance - 1) / 3)
            limits = cap - slack / 2 * (most < n_rows), cap - slack
            centers = replace(centers, offsets=_Auction(bids, centers.offsets, *limits).run())
            continue
        if found and totals.costs.sum() >= found[1].costs.sum():
            break
        left = min(left, _STEP_PASSES)
        found, (stepped, cost) = (centers, totals), centers.stepped(totals)
        if cost >= (1 - _WORTH_A_STEP) * totals.costs.sum():
            break
        lone = totals.counts[:, None] < 2  # the mean of one row would be that row
        centers, excesses = (
            Centers(centers.metric, np.where(lone, centers.points, stepped.points)),
            [],
        )
    if found is None:
        raise ValueError(
            f"balance={balance:g} cannot be met: a cluster keeps {mass.max() / mass.mean():.3g} "
            "times the mean weight. Equal rows cannot be divided, and long tails may defeat a "
            "tight bound. Remove the repeats, raise balance or lower n_clusters."
        )
    return found


class _Auction:
    """Clusters above ``cap`` shed their least attached rows, down to ``aim``, until none is.

    A row's last choice stands for all the other centres, and is taken to have room.
    """

    def __init__(self, bids: Bids, offsets: np.ndarray | None, cap: float, aim: float) -> None:
        k, self.cap, self.aim = len(bids.totals.mass), cap, aim
        self.offsets = np.append(np.zeros(k) if offsets is None else offsets, 0)
        order = np.argsort(bids.costs + self.offsets[bids.choices])
        self.choices, self.costs = (
            np.take_along_axis(part, order, 1) for part in (bids.choices, bids.costs)
        )
        if k > self.costs.shape[1]:
            self.costs[:, -1] += self.offsets[self.choices[:, -1]]
            self.choices[:, -1] = k
        self.labels, self.mass = self.choices[:, 0].copy(), np.append(bids.totals.mass, -np.inf)
        sampled = np.bincount(self.labels, bids.weight, k + 1)
        self.weight = bids.weight * self.mass[self.labels] / sampled[self.labels]
        self.mass[sampled == 0] = -np.inf  # the next pass will tell of those

    def run(self) -> np.ndarray:
        """Full neighbours would only hand rows back and forth, so they also shed as one."""
        shape = (len(self.mass),) * 2
        for done in range(1, _MOST_ROUNDS):
            if not (pairs := self._shed(np.arange(len(self.mass)))).size:
                break
            pairs = pairs[:, (self.mass[pairs] > 2 * self.aim - self.cap).all(axis=0)]
            links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape)
            self._shed(connected_components(links, directed=False)[1])
            if done % _ROUNDS_A_LEVELLING == 0 and self.mass.max() > self.cap:
                self._level()
        return self.offsets[:-1] - self.offsets[:-1].min()

    def _shed(self, groups: np.ndarray) -> np.ndarray:
        """Raise the offsets of each heavy group. Returns its rows' clusters and next choices."""
        mass, size = np.bincount(groups, self.mass), np.bincount(groups)
        rows = np.flatnonzero((mass > size * self.cap)[groups][self.labels])
        rows, margin, other = self._margins(rows, groups)
        before, w, rise = self.labels[rows], self.weight[rows], np.zeros(len(size))
        own, gone = groups[before], np.cumsum(w) - w
        left = mass[own] - gone + gone[np.searchsorted(own, own)]
        leaves = (left > size[own] * self.cap) | (left - w >= size[own] * self.aim)
        # Half way to the next row's margin, so that rounding brings none back.
        following = np.maximum(np.where(np.roll(own, -1) == own, np.roll(margin, -1), 0), margin)
        past = (margin + following) / 2 + 1e-12 * (self.costs[rows, -1] + self.offsets[before])
        np.maximum.at(rise, own[leaves], np.nan_to_num(past[leaves], posinf=0))
        self.offsets += rise[groups]
        self.labels[rows], self.mass = self._assigned(self.offsets, rows)
        return np.array([before, other])

    def _level(self) -> None:
        """A Newton step on all the offsets, which carries weight along a chain of full clusters.

        Its matrix is the Laplacian of the rows' density at each border (Kitagawa et al. 2019).
        """
        k = len(self.mass)
        rows, margin, other = self._margins(np.arange(len(self.labels)), np.arange(k))
        own = self.labels[rows]
        first, count = np.searchsorted(own, own), np.bincount(own)[own]
        width = margin[first + count // 4] + 1e-12 * self.costs[rows, -1] + 1e-100
        density = self.weight[rows] * width / (width + margin) ** 2
        borders = coo_array((density, (own, other)), (k, k)).tocsr()
        borders = (borders + borders.T) / 2
        free = np.flatnonzero(self._misfit(self.offsets, self.mass))
        scale = diags_array((borders.sum(axis=1)[free] + 1e-200) ** -0.5)
        system = diags_array(np.full(len(free), 1 + 1e-9)) - scale @ borders[free][:, free] @ scale
        step = np.zeros(k)
        step[free] = scale @ cg(system, scale @ (self.mass[free] - self.aim), maxiter=200)[0]
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            labels, mass = self._assigned(offsets := np.maximum(self.offsets + share * step, 0))
            if self._misfit(offsets, mass).sum() < self._misfit(self.offsets, self.mass).sum():
                self.offsets, self.labels, self.mass = offsets, labels, mass
                return

    def _misfit(self, offsets: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Above 0 for each cluster that is heavy or has an offset, which should then be full."""
        counts = np.isfinite(mass) & ((mass > self.aim) | (offsets > 0))
        return np.where(counts, np.square(mass / self.aim - 1) + 1e-300, 0)

    def _margins(self, rows: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
        """These rows by group and margin; the margins; and their best choices outside it."""
        choices, own = self.choices[rows], groups[self.labels[rows]]
        priced = self.costs[rows] + self.offsets[choices]
        outside = np.where(groups[choices] == own[:, None], np.inf, priced)
        margin = outside.min(axis=1) - priced.min(axis=1)
        order = np.lexsort((margin, own))
        return rows[order], margin[order], choices[order, outside.argmin(axis=1)[order]]

    def _assigned(self, offsets: np.ndarray, rows: Any = slice(None)) -> tuple[np.ndarray, ...]:
        """These rows' labels at those offsets, and the clusters' mass once they have moved."""
        choices, weight, k = self.choices[rows], self.weight[rows], len(offsets)
        best = (self.costs[rows] + offsets[choices]).argmin(axis=1)
        labels = choices[np.arange(len(best)), best]
        moved = np.bincount(labels, weight, k) - np.bincount(self.labels[rows], weight, k)
        return labels, self.mass + moved
