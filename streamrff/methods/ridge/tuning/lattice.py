"""Settings for the lattice solver, from exact kernel fits to small sets of pilot rows.

Random features cannot stand in for a lattice that resolves far finer detail. And rows held out at
random lie close to others, so they say little about the kernel's range. The criterion here is the
marginal likelihood (each row predicted from those before it), on patches of several sizes.
"""

import math

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Kernel, Matern, Stationary, add
from streamrff.core.maps.lattice import lattice_terms
from streamrff.core.scaling import Scaling, robust_moments, weighted_quantiles
from streamrff.methods.ridge.tuning.features import Tuning, given_bandwidth
from streamrff.methods.ridge.tuning.holdout import row_distances, split_pilot
from streamrff.methods.ridge.tuning.search import Step

# An eigendecomposition of this many rows takes a few milliseconds.
_PATCH_ROWS = 200
# Each patch is drawn from this many times its rows around some centre; inf is the whole pilot.
_PATCH_SPANS = (1, 1, 1, 1, 1, 1, 4, 4, 16, math.inf)
_PENALTIES = 10.0 ** np.arange(-8, 3, 0.25)
# From smooth to rough, for as long as each does better.
_SHAPES = Gaussian(), Matern(nu=2.5), Matern(nu=1.5), Matern(nu=0.5)
# Bandwidths as shares of the rows' range. A longer one would spend the lattice on its padding.
_NARROWEST, _WIDEST_ROUGH, _WIDEST = 1e-4, 0.15, 1.0
# Separate bandwidths must gain this much log likelihood for each one added.
_EVIDENCE = 6.0
# Rows this many standard deviations out would leave no resolution for the rest.
_FAR = 100.0


def lattice_bounds(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """A box that should hold every row but the wild ones, including those outside the pilot."""
    X = pilot.X[row_distances(pilot) <= _FAR]
    X = X if len(X) else pilot.X
    low, high = X.min(axis=0), X.max(axis=0)
    if pilot.complete:
        return low, high
    inner = weighted_quantiles(X, np.ones(len(X)), [0.001, 0.999])
    # Sorted rows can end a little past the pilot's, long tails well past, and streams drift.
    margin = (0.03 if pilot.repeatable else 0.25) * (high - low)
    return low - margin - 2 * (inner[0] - low), high + margin + 2 * (high - inner[1])


def tune_lattice(
    pilot: Pilot, Y: np.ndarray, scaling: Scaling, kernel: Kernel, any_shape: bool, seed: int
) -> Tuning:
    """Choose the open bandwidths, the kernel if ``any_shape``, and a first guess at alpha."""
    d = pilot.X.shape[1]
    terms = [term.located(d, pilot.names) for term in lattice_terms(kernel, d)]
    rows, fold, _ = split_pilot(pilot, Y, row_distances(pilot), seed, 5 * len(Y))
    U = scaling(pilot.X[rows])
    evidence = _Evidence(U, fold.Y, fold.weight, np.random.default_rng(seed))
    spread = robust_moments(U, fold.weight.astype(np.float64))[1]
    span = float(np.minimum(np.ptp(U, axis=0), 8 * spread).max()) or 1.0

    shapes = [terms]
    if any_shape and kernel.needs_bandwidth:
        shapes = [[shape] for shape in _SHAPES]
    steps: list[Step] = []
    best, curve = terms, {}
    for shape in shapes:
        found, tried = _fit_bandwidths(evidence, shape, span, d)
        kept = not steps or evidence(found)[0] < evidence(best)[0]
        name = f"Matern {found[0].nu}" if steps else "bandwidth"  # type: ignore[attr-defined]
        steps.append(Step(name, evidence(found)[2], kept))
        if not kept:
            break
        best, curve = found, tried

    widths = np.array(sorted(curve))
    return Tuning(
        add(best),
        given_bandwidth(best),
        tuple(steps),
        widths if curve else None,
        np.array([curve[width] for width in widths]) if curve else None,
        alpha=evidence(best)[1] * pilot.total_weight / pilot.n_rows,
        is_bounded=bool(curve),
    )


class _Evidence:
    def __init__(
        self, U: np.ndarray, Y: np.ndarray, weight: np.ndarray, rng: np.random.Generator
    ) -> None:
        patches = [np.arange(len(U))]
        if len(U) > 2 * _PATCH_ROWS:
            patches = []
            for span in _PATCH_SPANS:
                distances = np.square(U - U[rng.integers(len(U))]).sum(axis=1)
                near = np.argsort(distances, kind="stable")[: int(min(span * _PATCH_ROWS, len(U)))]
                patches.append(rng.choice(near, _PATCH_ROWS, replace=False))
        self.U, self.root = U[np.array(patches)], np.sqrt(weight[np.array(patches)], dtype=float)
        self.Y = Y[np.array(patches)] * self.root[..., None]
        self.known: dict[Kernel, tuple[float, float, float]] = {}

    def __call__(self, terms: list[Stationary]) -> tuple[float, float, float]:
        """Minus the log likelihood, the penalty that is best by it, and the left-out error."""
        kernel = add(terms)
        if kernel not in self.known:
            K = np.stack([kernel(U) for U in self.U]) * self.root[:, None] * self.root[..., None]
            values, vectors = np.linalg.eigh(K)
            scores, count = vectors.mT @ self.Y, values.size
            shifted = np.maximum(values, 0) + _PENALTIES[:, None, None]
            fit = np.einsum("api,pit->at", 1 / shifted, scores**2) / count  # the best variance
            cost = count * np.log(fit + 1e-300).mean(axis=1) + np.log(shifted).sum(axis=(1, 2))
            best = len(cost) - 1 - int(np.argmin(cost[::-1]))
            inverse = 1 / shifted[best][..., None]
            left_out = vectors @ (scores * inverse) / (vectors**2 @ inverse)
            error = float(np.square(left_out).sum() / count)
            self.known[kernel] = float(cost[best]) / 2, float(_PENALTIES[best]), error
        return self.known[kernel]


def _fit_bandwidths(
    evidence: _Evidence, terms: list[Stationary], span: float, d: int
) -> tuple[list[Stationary], dict[float, float]]:
    """The terms with their open bandwidths chosen, and the first one's errors by bandwidth."""
    free = [i for i, term in enumerate(terms) if term.needs_bandwidth]
    widths = {i: np.full(len(terms[i].indices(d)), 0.1 * span / 4**n) for n, i in enumerate(free)}
    curve: dict[float, float] = {}

    def built(widths: dict[int, np.ndarray]) -> list[Stationary]:
        chosen = {i: w if np.ptp(w) else w[0] for i, w in widths.items()}
        return [t.changed(bandwidth=chosen.get(i, t.bandwidth)) for i, t in enumerate(terms)]

    def walk(i: int, axes: np.ndarray, strides: tuple[float, ...], needed: float) -> None:
        rough = not isinstance(terms[i], Gaussian) and getattr(terms[i], "nu", 0) < 1
        limits = _NARROWEST * span, (_WIDEST_ROUGH if rough else _WIDEST) * span
        for stride in strides:
            for factor in (1 / stride, stride):
                start = widths[i]
                while True:
                    other = {**widths, i: np.clip(widths[i] * factor**axes, *limits)}
                    cost, _, error = evidence(built(other))
                    if i == free[0] and not np.ptp(other[i]):
                        curve[float(other[i][0])] = error
                    if cost >= evidence(built(widths))[0] - needed:
                        break
                    widths.update(other)
                if widths[i] is not start:
                    break

    for i in free + free[:-1]:
        every = np.ones(len(widths[i]))
        scan = [{**widths, i: every * span * share} for share in (0.1, 0.02, 0.004)]
        widths.update(min([dict(widths), *scan], key=lambda w: evidence(built(w))[0]))
        walk(i, every, (2.0, 1.35), 0.0)
    for i in free:
        for axes in np.eye(len(widths[i])) if len(widths[i]) > 1 else ():
            walk(i, axes, (1.6,), _EVIDENCE)
    return built(widths), curve
