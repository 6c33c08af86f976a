"""Settings for the grid, from exact kernel fits to small patches of the pilot.

Random features cannot stand in for a lattice that resolves far finer detail. And rows held out at
random lie close to others, so they say little about the kernel's range. The criterion here is the
marginal likelihood (each row predicted from those before it), on patches of several sizes.
"""

import math

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel, add
from streamrff.core.maps.lattice import lattice_terms
from streamrff.core.scaling import Scaling
from streamrff.methods.ridge.tuning.holdout import row_distances, split_pilot
from streamrff.methods.ridge.tuning.search import (
    KernelSpec,
    Search,
    Trial,
    Tuning,
    View,
    marginal_likelihood,
)

# An eigendecomposition of this many rows takes a few milliseconds.
_PATCH_ROWS = 200
# Each patch is drawn from this many times its rows around some centre; inf is the whole pilot.
_PATCH_SPANS = (1, 1, 1, 1, 1, 1, 4, 4, 16, math.inf)
_PENALTIES = 10.0 ** np.arange(-8, 3, 0.25)
# Bandwidths as shares of the rows' range. A longer one would spend the lattice on its padding.
_NARROWEST, _WIDEST_ROUGH, _WIDEST = 1e-4, 0.15, 1.0
# Each step towards a column's own bandwidth must gain this much log likelihood.
_EVIDENCE = 6.0


def tune_lattice(
    pilot: Pilot, scaling: Scaling, kernel: Kernel, any_shape: bool, seed: int
) -> Tuning:
    """Choose the open bandwidths, the kernel if ``any_shape``, and a first guess at alpha."""
    d, rng = pilot.X.shape[1], np.random.default_rng(seed)
    terms = [term.located(d, pilot.names) for term in lattice_terms(kernel, d)]
    rows, fold, _ = split_pilot(pilot, row_distances(pilot), seed, 5 * len(pilot.X))
    view = View(U := scaling(pilot.X[rows]), fold.weight, scaling)
    span = float(np.minimum(np.ptp(U, axis=0), 8 * view.spread).max()) or 1.0
    free = [index for index, term in enumerate(terms) if term.needs_bandwidth]
    patches = _patches(U, rng)
    root = np.sqrt(fold.weight[patches])[..., None]

    def evaluate(spec: KernelSpec) -> Trial:
        K = np.stack([spec.kernel(own) for own in U[patches]]) * root * root.mT
        values, vectors = np.linalg.eigh(K)
        values, scores = np.maximum(values, 0), vectors.mT @ (root * fold.Y[patches])
        shares = 1 / (1 + values / _PENALTIES[:, None, None])
        left = np.einsum("api,pit->a", shares, scores**2)
        costs = marginal_likelihood(values.ravel(), left, values.size, _PENALTIES)
        best = len(costs) - 1 - int(np.argmin(costs[::-1]))
        left_out = (
            vectors @ (scores * shares[best, ..., None]) / (vectors**2 @ shares[best, ..., None])
        )
        return Trial(costs[best], float(np.square(left_out).sum() / values.size), _PENALTIES[best])

    def limited(spec: KernelSpec) -> KernelSpec:
        for index in free:
            widest = _WIDEST_ROUGH if getattr(spec.term(index), "nu", np.inf) < 1 else _WIDEST
            widths = np.clip(spec.term(index).bandwidth, _NARROWEST * span, widest * span)
            spec = spec.with_term(index, bandwidth=widths)
        return spec

    def by_column(spec: KernelSpec) -> KernelSpec:
        for index in free:
            for axis in np.eye(count) if (count := len(spec.columns(index))) > 1 else ():
                spec = search.line(lambda by: spec.widened(index, by**axis), _EVIDENCE)  # noqa: B023
        return search.refine(spec)

    search, spec = Search(evaluate, free, 1024, limited=limited), KernelSpec(add(terms), view)
    if free:
        spec = by_column(search.scan(spec))
        spec = search.choose("bandwidth", spec, spec)
    if free and any_shape and (rougher := search.roughen(spec)) is not spec:
        spec = by_column(rougher)
    return search.report(spec, pilot.total_weight / pilot.n_rows)


def _patches(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows of each."""
    if len(U) <= 2 * _PATCH_ROWS:
        return np.arange(len(U))[None]
    patches = []
    for span in _PATCH_SPANS:
        distances = np.square(U - U[rng.integers(len(U))]).sum(axis=1)
        near = np.argsort(distances, kind="stable")[: int(min(span * _PATCH_ROWS, len(U)))]
        patches.append(rng.choice(near, _PATCH_ROWS, replace=False))
    return np.array(patches)
