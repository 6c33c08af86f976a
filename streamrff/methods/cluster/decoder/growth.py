"""Where a mixture that is fitted to a sketch should gain components, and which it should lose."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.backend import CPU
from streamrff.backends.devices import active
from streamrff.core.threads import parallel_map
from streamrff.methods.cluster.decoder.fit import Observed
from streamrff.methods.cluster.mixture import Mixture, from_variances, join

_SPLIT_SHARES = (0.5, 0.85)  # how much of a component's width a split turns into separation
_ASCENT_STAGES, _ASCENT_STEPS = 4, 5
_MOST_EIGEN_COLUMNS = 64
# Noise for privacy has peaks all over the box, so a lone component must gain this many times more.
_PEAKS = 3.0
_RIDGE = 1e-7  # of the unit diagonal: components may coincide


def splits(observed: Observed, mixture: Mixture, count: int) -> tuple[Mixture, np.ndarray]:
    """The halves of the ``count`` components that gain most from a split, and those components."""
    weights = mixture.weights.astype(np.float32)

    def bend(run: Observed) -> np.ndarray:
        residual = -(weights @ run.errors(mixture, found := run.atoms(mixture)))
        return np.einsum(
            "kpj,pj->kj", found, residual.reshape(2, -1) * np.sqrt(run.precision).ravel()
        )

    bends = np.array_split(np.hstack(observed.each(mixture, bend)), 1 + len(mixture) // 16)
    widening = parallel_map(partial(_widening_axes, observed.frequencies), bends, memory=2**23)
    axes = np.vstack(widening), _longest_axes(mixture)
    trials = [_halve(mixture, axis, share) for axis in axes for share in _SPLIT_SHARES]

    def changes(run: Observed) -> np.ndarray:
        """The slope and the square of moving a component's weight to a half, or to both."""
        residual, sums = -(weights @ (errors := run.errors(mixture))), []
        for halves in trials:
            left, right = (run.errors(half) - errors for half in halves)
            moves = left, right, 0.5 * (left + right)
            sums.append([[move @ residual, np.einsum("ij,ij->i", move, move)] for move in moves])
        return np.moveaxis(np.array(sums), 2, 0)

    slope, norm = observed.summed(mixture, changes)
    amount = np.clip(slope / (norm + 1e-30), 0, mixture.weights)
    gains = np.max(amount * (2 * slope - amount * norm), axis=1)
    best, gain = np.argmax(gains, axis=0), np.max(gains, axis=0)
    chosen = np.argsort(-gain / _mass_near(observed, mixture, mixture))[:count]
    pairs = [half[k : k + 1] for k in chosen for half in trials[best[k]]]
    return join(*pairs), chosen


def _widening_axes(W: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Top eigenvectors of -sum_j bend_kj w_j w_j': widening along them lowers the loss fastest."""
    if W.shape[1] <= _MOST_EIGEN_COLUMNS:
        curvature = np.array([(W.T * -row) @ W for row in bend], dtype=np.float64)
        return np.linalg.eigh(curvature)[1][:, :, -1]
    axes, shift = np.ones((len(bend), W.shape[1]), np.float32), np.float32(0)
    for step in range(16):  # power iteration, shifted once it knows the largest magnitude
        axes = shift * axes - (axes @ W.T * bend) @ W
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        axes = np.divide(axes, lengths, out=np.full_like(axes, len(W.T) ** -0.5), where=lengths > 0)
        shift = lengths if step == 3 else shift
    return axes.astype(np.float64)


def _longest_axes(mixture: Mixture) -> np.ndarray:
    if mixture.shape == "full":
        return np.linalg.eigh(mixture.covariances)[1][:, :, -1]
    return (np.arange(mixture.means.shape[1]) == mixture.variances.argmax(axis=1)[:, None]) * 1.0


def _mass_near(observed: Observed, these: Mixture, mixture: Mixture) -> np.ndarray:
    """The root of the weight of ``mixture`` that each of ``these`` components lies within.

    Noise and misfit near a component grow with that weight. Gains are divided by this, or details
    of heavy clusters would outbid whole light ones. Without the root, stray specks outbid both.
    The noise for privacy is the same everywhere.
    """
    near = _weight_near(these, mixture)
    return np.sqrt(near + observed.noisiness * (1 - near))


def _weight_near(these: Mixture, mixture: Mixture) -> np.ndarray:
    gaps = cdist(these.means, mixture.means, "sqeuclidean")
    near = np.exp(-gaps / (2 * mixture.variances.sum(axis=1) + 1e-12)) @ mixture.weights
    return np.maximum(near, these.weights) + 1e-12


def _halve(mixture: Mixture, axis: np.ndarray, share: float) -> tuple[Mixture, Mixture]:
    """Two components at +-shift with, as far as the shape allows, the moments of the one."""
    if mixture.shape == "full":
        along = np.einsum("kij,ki->kj", mixture.roots, axis)
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-300
        shift = share * np.einsum("kij,kj->ki", mixture.roots, along)
        shrink = (1 - np.sqrt(1 - share**2)) / share
        roots = mixture.roots - shrink * shift[:, :, None] * along[:, None, :]
    else:
        # A diagonal component spreads the gap between two clusters over all its columns.
        variances = mixture.variances
        shift = share * axis * np.sqrt((variances * axis**2).sum(1) / (axis**4).sum(1))[:, None]
        left = np.maximum(variances - shift**2, (1 - share**2) * variances)
        roots = from_variances(mixture.shape, mixture.weights, mixture.means, left).roots
    half = replace(mixture, weights=mixture.weights / 2, roots=roots)
    return replace(half, means=half.means + shift), replace(half, means=half.means - shift)


def ascents(observed: Observed, mixture: Mixture, count: int, rng: np.random.Generator) -> Mixture:
    """Up to ``count`` round components at peaks of the residual, found from wide to narrow."""
    weights = mixture.weights.astype(np.float32)
    parts = observed.each(
        mixture, lambda run: -(weights @ run.errors(mixture)).reshape(run.values.shape)
    )
    pull = np.concatenate(parts, axis=1) * np.sqrt(observed.precision)
    means, widths = _ascent_starts(observed, mixture, 3 * count, rng)
    finest = max(0.7 * np.sqrt(np.median(mixture.variances.mean(axis=1))), observed.finest)
    groups = np.array_split(
        np.arange(len(means)), max(1, len(means) // 12) if active() is CPU else 1
    )
    found = parallel_map(
        lambda own: _climbed(observed, pull, means[own], widths[own], finest), groups, memory=2**20
    )
    return _most_useful(observed, join(*found), mixture, count)


def _climbed(
    observed: Observed, pull: np.ndarray, means: np.ndarray, widths: np.ndarray, finest: float
) -> Mixture:
    """Each probe, at each of its stages."""
    (n, d), stages = means.shape, []
    shrink = np.maximum(np.minimum(finest / widths, 0.5) ** (1 / (_ASCENT_STAGES - 1)), 0.3)
    for _ in range(_ASCENT_STAGES):
        probes = from_variances(observed.shape, np.zeros(n), means, widths**2)
        decays = observed.arguments(probes)[1]
        score, slope, length = np.full(n, -np.inf), np.zeros((n, d)), widths * np.sqrt(d) / 2
        for _ in range(_ASCENT_STEPS + 1):
            trial = np.clip(means + length[:, None] * slope, observed.low, observed.high)
            new_score, new_slope = observed.prepared.correlate(
                trial.astype(observed.turns.dtype), decays, pull
            )
            new_slope /= np.linalg.norm(new_slope, axis=1, keepdims=True) + 1e-300
            better = new_score > score
            turned = (new_slope * slope).sum(axis=1) < 0
            length = length * np.where(better, np.where(turned, 0.6, 1.2), 0.4)
            score = np.where(better, new_score, score)
            means = np.where(better[:, None], trial, means)
            slope = np.where(better[:, None], new_slope, slope)
        stages.append(replace(probes, means=means))
        widths = widths * shrink
    return join(*stages)


def _ascent_starts(
    observed: Observed, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Starts and their widths: most from the components, the rest anywhere in the box."""
    d = mixture.means.shape[1]
    widened = replace(mixture, roots=1.5 * mixture.roots)
    means, labels = widened.with_weights(np.ones(len(mixture))).draw(count, rng)
    widths = np.sqrt(mixture.variances[labels].mean(axis=1)) * rng.uniform(0.5, 2, count)
    anywhere = rng.random(count) < 0.4
    means[anywhere] = rng.uniform(observed.low, observed.high, (anywhere.sum(), d))
    gaps = means[anywhere, None] - mixture.means
    widths[anywhere] = 0.7 * np.sqrt((gaps**2).mean(axis=2).min(axis=1))
    return means, np.maximum(widths, observed.finest)


def _most_useful(observed: Observed, pool: Mixture, mixture: Mixture, count: int) -> Mixture:
    """Matching pursuit over a pool of components, which skips near copies."""

    def products(run: Observed) -> tuple[np.ndarray, np.ndarray]:
        residual = -(mixture.weights.astype(np.float32) @ run.errors(mixture))
        # A move is measured from the sketch without its noise for privacy, which no fit removes.
        moves = run.errors(pool) + observed.noisiness * residual
        return moves @ moves.T, moves @ residual

    gram, slope = observed.summed(pool, products)
    norms = np.diag(gram) + 1e-30
    mass = _mass_near(observed, replace(pool, weights=np.maximum(slope / norms, 0)), mixture)
    chosen, weights = [], []
    for _ in range(count):
        best = int(np.argmax(slope / np.sqrt(norms * mass)))
        if slope[best] <= 0 or best in chosen:
            break
        chosen.append(best)
        weights.append(slope[best] / norms[best])
        slope = slope - weights[-1] * gram[best]
    return replace(pool[np.array(chosen, int)], weights=np.array(weights, float))


def prune(observed: Observed, mixture: Mixture, limit: int, least_gain: float = 0.0) -> Mixture:
    """Refit the weights, then drop the components whose loss the others best make up for.

    Keeps at most ``limit``, and only those whose removal would cost over ``least_gain``.
    """

    def products(run: Observed) -> list[np.ndarray]:
        errors = run.errors(mixture).astype(np.float64)
        return [errors @ errors.T]

    # min |a E|^2 + c (sum a - 1)^2 over a >= 0 solves the simplex problem up to a factor.
    [gram] = observed.summed(mixture, products)
    penalty = float(np.median(np.diag(gram))) + 1e-12
    gram += penalty
    size = np.sqrt(np.diag(gram))
    gram = gram / size / size[:, None] + _RIDGE * np.eye(len(gram))
    right = penalty / size

    factor = np.linalg.cholesky(gram)
    a = nnls(factor.T, np.linalg.solve(factor, right), maxiter=30 * len(gram))[0]
    kept = np.flatnonzero(a > 0)
    factor = np.linalg.cholesky(gram[np.ix_(kept, kept)])
    a, inverse = a[kept], cho_solve((factor, True), np.eye(len(kept)))
    alive = np.ones(len(kept), bool)
    refitted = mixture[kept].with_weights(a / size[kept])
    alone = refitted.weights / _weight_near(refitted, refitted)
    mass = _mass_near(observed, refitted, refitted) * (1 + _PEAKS * observed.noisiness * alone**2)
    while alive.sum() > 1:
        cost = np.where(alive, a * np.abs(a) / np.where(alive, np.diag(inverse), 1), np.inf)
        cost /= mass
        worst = int(np.argmin(cost))
        if alive.sum() <= limit and cost[worst] > least_gain:
            break
        column = inverse[worst] / inverse[worst, worst]
        a, inverse = a - a[worst] * column, inverse - np.outer(column, inverse[worst])
        alive[worst] = False
    return mixture[kept[alive]].with_weights((a / size[kept])[alive])
