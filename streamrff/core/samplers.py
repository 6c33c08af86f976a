"""From a kernel to a feature map: the ways of choosing frequencies.

A sampler returns frequencies w_j and masses q_j such that sum_j q_j cos(w_j.(x - y)) estimates
the kernel at unit variance without bias.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import (
    Gaussian,
    Kernel,
    Laplacian,
    Linear,
    Matern,
    Radial,
    Stationary,
    add,
    checked_bandwidth,
)
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.hadamard import HadamardMap
from streamrff.core.scaling import Scaling

Draw = tuple[np.ndarray, np.ndarray]

KERNEL_NAMES = ("auto", "gaussian", "laplacian", "matern", "linear")
SAMPLINGS = ("auto", "iid", "orthogonal", "qmc", "hadamard", "box", "leverage")

# Low-discrepancy points beat orthogonal ones up to about this many columns.
_QMC_COLUMNS = 8
# The most dimensions that SciPy has Sobol direction numbers for.
_SOBOL_DIMENSIONS = 21201
# The box reaches this many inverse bandwidths, as in the experiments of Avron et al.
_BOX_REACH = 4.0
# Smaller Hadamard blocks have too few distinct directions to look Gaussian.
_SMALLEST_HADAMARD = 64
# Leverage costs the cube of the rows it is measured on, and changes little beyond this many.
_LEVERAGE_ROWS = 1200
_CANDIDATES_PER_FREQUENCY = 4
# With no ridge penalty to go by, resolve directions down to this share of the variance.
_DEFAULT_RESOLUTION = 1e-4


def as_kernel(
    kernel: Any, bandwidth: Any = "auto", nu: Any = 1.5, column_names: Sequence[str] | None = None
) -> Kernel:
    """The kernel that an estimator's settings describe, with named columns as positions.

    ``bandwidth`` goes to every term that has none of its own, and may stay "auto".
    """
    bandwidth = checked_bandwidth(bandwidth)
    if isinstance(kernel, Kernel):
        kernel = kernel.with_bandwidth(bandwidth)
        if column_names is None:
            return kernel
        return add([term.located(len(column_names), column_names) for term in kernel.parts])
    if not isinstance(kernel, str) or kernel not in KERNEL_NAMES:
        hint = " (scikit-learn's 'rbf' is 'gaussian')" if str(kernel) == "rbf" else ""
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, KERNEL_NAMES))}, or a kernel object "
            f"such as streamrff.Matern(nu=0.5); got {kernel!r}{hint}."
        )
    if kernel == "linear":
        return Linear()
    if kernel == "matern" and not (isinstance(nu, float) and nu == math.inf):
        return Matern(bandwidth, nu)
    return Laplacian(bandwidth) if kernel == "laplacian" else Gaussian(bandwidth)


def check_sampling(sampling: Any, allowed: Sequence[str] = SAMPLINGS) -> None:
    if isinstance(sampling, str) and sampling in allowed:
        return
    hint = " Only kernel ridge can use 'grid'." if str(sampling) == "grid" else ""
    raise ValueError(
        f"sampling must be one of {', '.join(map(repr, allowed))}; got {sampling!r}.{hint}"
    )


def check_n_features(n_features: Any, *, auto: bool = False) -> None:
    if auto and isinstance(n_features, str) and n_features == "auto":
        return
    if not isinstance(n_features, Integral) or int(n_features) < 2 or int(n_features) % 2:
        other = "'auto' or " if auto else ""
        raise ValueError(
            f"n_features must be {other}an even number of 2 or more (a cosine "
            f"and a sine for each frequency); got {n_features!r}."
        )


def draw_features(
    kernel: Kernel,
    scaling: Scaling,
    n_features: int,
    sampling: str,
    rng: Generator,
    *,
    pilot: Pilot | None = None,
    alpha: float | None = None,
) -> FourierMap:
    """A map z with z(x).z(y) ~ kernel(scaling(x), scaling(y)).

    The stationary terms share ``n_features`` equally, and each linear term adds one feature for
    each of its columns. "leverage" needs the ``pilot``, and uses the ridge penalty ``alpha``.
    """
    check_sampling(sampling)
    d = len(scaling.center)
    kernel = add([term.located(d, pilot.names if pilot else None) for term in kernel.parts])
    terms = [term for term in kernel.parts if isinstance(term, Stationary)]
    counts = split_frequencies(n_features, len(terms))
    linear = linear_map(kernel, d)
    if sampling == "hadamard" and terms:
        return _hadamard_map(terms, counts, scaling, linear, rng)
    score = None
    if sampling == "leverage":
        score = _leverage_score(kernel, scaling, pilot, alpha, sum(counts), rng)

    frequencies, amplitudes = np.zeros((sum(counts), d)), np.zeros(sum(counts))
    for term, count, stop in zip(terms, counts, np.cumsum(counts), strict=True):
        rows, columns = slice(stop - count, stop), term.indices(d)
        if score is None:
            drawn, mass = _SAMPLERS[sampling](term, count, len(columns), rng)
        else:
            drawn, mass = _leverage(term, count, columns, score, rng)
        frequencies[rows, columns], amplitudes[rows] = drawn, np.sqrt(term.variance * mass)
    return FourierMap(scaling, frequencies, amplitudes, linear)


def split_frequencies(n_features: int, n_terms: int) -> list[int]:
    """How many frequencies each stationary term gets."""
    if n_features < 2 * n_terms:
        raise ValueError(
            f"n_features={n_features} is too few: each of the kernel's {n_terms} terms needs a "
            f"cosine and a sine. Use at least {2 * n_terms}."
        )
    return [(n_features // 2 + i) // n_terms for i in range(n_terms)]


def linear_gains(kernel: Kernel, n_columns: int) -> np.ndarray:
    """Each column's factor in the features of the kernel's linear terms."""
    variance = np.zeros(n_columns)
    for term in kernel.parts:
        if isinstance(term, Linear):
            variance[term.indices(n_columns)] += term.variance
    return np.sqrt(variance)


def linear_map(kernel: Kernel, n_columns: int) -> np.ndarray | None:
    """The matrix L for which u @ L gives those features."""
    columns = np.flatnonzero(gains := linear_gains(kernel, n_columns))
    matrix = np.zeros((n_columns, len(columns)))
    matrix[columns, np.arange(len(columns))] = gains[columns]
    return matrix if len(columns) else None


def _iid(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    return term.sample(m, d, rng), np.full(m, 1 / m)


def _qmc(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    return term.quantiles(_sobol(m, d + 1, rng)), np.full(m, 1 / m)


def _orthogonal(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    """Directions orthogonal within blocks of d, and stratified lengths."""
    normals = _orthogonal_directions(m, d, rng)
    normals *= _chi(m, d, rng)[:, None]
    if isinstance(term, Radial):
        normals *= term.stretch(_stratified(m, rng))[:, None]
        normals /= term.bandwidths(d)
        return normals, np.full(m, 1 / m)
    uniform = np.column_stack([special.ndtr(normals), _stratified(m, rng)])
    return term.quantiles(uniform), np.full(m, 1 / m)


def _auto(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    return (_qmc if d <= _QMC_COLUMNS else _orthogonal)(term, m, d, rng)


def _box(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    """The modified sampler of Avron et al.: flat on a box, with the kernel's own tail beyond."""
    # The box misses much of a heavy tail, and in many dimensions it is nearly all corners.
    own = math.ceil(m * (0.05 if isinstance(term, Gaussian) and d <= 3 else 0.5))
    reach = _BOX_REACH / term.bandwidths(d)
    flat = (2 * _sobol(m - own, d, rng) - 1) * reach
    W = np.concatenate([flat, _auto(term, own, d, rng)[0]])
    inside = (np.abs(W) <= reach).all(axis=1)
    log_ratio = np.minimum(-np.log(2 * reach).sum() - term.log_density(W), 600.0)
    return W, 1 / (own + (m - own) * inside * np.exp(log_ratio))  # p / (m q), q the mixture


_SAMPLERS: dict[str, Callable[[Stationary, int, int, Generator], Draw]] = {
    "auto": _auto,
    "iid": _iid,
    "qmc": _qmc,
    "orthogonal": _orthogonal,
    "box": _box,
}

Score = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _leverage(term: Stationary, m: int, columns: np.ndarray, score: Score, rng: Generator) -> Draw:
    """Thin a wide pool of candidates, keeping each in proportion to its ridge leverage."""
    pool, mass = _widened(term, _CANDIDATES_PER_FREQUENCY * m, len(columns), rng)
    order = np.argsort(np.einsum("ij,ij->i", pool, pool))  # thinning then stratifies by length
    pool, mass = pool[order], mass[order]
    chance = _inclusion_chances(mass * score(pool, columns), m)
    kept = np.searchsorted(np.cumsum(chance), np.arange(m) + rng.random()).clip(max=len(pool) - 1)
    return pool[kept], mass[kept] / chance[kept]


def _widened(term: Stationary, m: int, d: int, rng: Generator) -> Draw:
    """Draws from p at three dilations, since leverage has heavier tails than p."""
    dilations = (1 + 2 / math.sqrt(d)) ** np.array([0, 0.5, 1])
    counts = [(m + i) // 3 for i in range(3)]
    pairs = list(zip(dilations, counts, strict=True))
    W = np.concatenate([c * _auto(term, count, d, rng)[0] for c, count in pairs])
    logs = [math.log(count) + term.log_density(W / c) - d * math.log(c) for c, count in pairs]
    return W, np.exp(term.log_density(W) - special.logsumexp(logs, axis=0))


def _leverage_score(
    kernel: Kernel,
    scaling: Scaling,
    pilot: Pilot | None,
    alpha: float | None,
    m: int,
    rng: Generator,
) -> Score:
    """The function w -> z* (K + alpha I)^-1 z, with pilot rows standing for all the data.

    Alpha is raised until the statistical dimension is at most m. Resolving more than that would
    spread m frequencies too thinly to resolve anything.
    """
    if pilot is None:
        raise ValueError("sampling='leverage' needs rows to measure on; use 'auto' without data.")
    chance = _inclusion_chances(pilot.weight, min(_LEVERAGE_ROWS, len(pilot.X)))
    rows = np.flatnonzero(rng.random(len(chance)) < chance)
    U, weight = scaling(pilot.X[rows]), pilot.weight[rows] / chance[rows]
    root = np.sqrt(weight / weight.sum())
    K = kernel(U) * root * root[:, None]
    penalty = _DEFAULT_RESOLUTION if alpha is None else alpha / pilot.total_weight
    penalty = max(penalty, 1e-11 * np.trace(K))
    values = np.linalg.eigvalsh(K) if m < len(K) else np.empty(0)
    while np.sum(values / (values + penalty)) > m:
        penalty *= 1.5
    K.flat[:: len(K) + 1] += penalty
    factor = linalg.cholesky(K, lower=True, overwrite_a=True)

    def score(W: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scores = []
        for part in np.array_split(W, -(-len(W) // 512)):
            waves = FourierMap(Scaling.identity(len(columns)), part, np.ones(len(part)))
            Z = waves(np.ascontiguousarray(U[:, columns])) * root[:, None]
            solved = linalg.solve_triangular(factor, Z, lower=True, check_finite=False)
            scores.append(np.einsum("ij,ij->j", solved, solved).reshape(2, -1).sum(axis=0))
        return np.concatenate(scores)

    return score


def _inclusion_chances(size: np.ndarray, count: int) -> np.ndarray:
    """min(1, c * size), with c such that the chances add up to ``count``."""
    size = np.maximum(size / size.max(), 1e-200)
    descending = np.sort(size)[::-1]
    factors = (count - np.arange(count)) / np.cumsum(descending[::-1])[::-1][:count]
    return np.minimum(1.0, size * factors[np.argmax(factors * descending[:count] <= 1 + 1e-12)])


def _hadamard_map(
    terms: list[Stationary],
    counts: list[int],
    scaling: Scaling,
    linear: np.ndarray | None,
    rng: Generator,
) -> HadamardMap:
    """Structured orthogonal features (Yu et al.): three rounds of random signs and H."""
    d = len(scaling.center)
    size = max(_SMALLEST_HADAMARD, 1 << (d - 1).bit_length())
    diagonals, radii, amplitudes = [], [], []
    for term, count in zip(terms, counts, strict=True):
        if not isinstance(term, Radial):
            raise ValueError(
                f"sampling='hadamard' needs a Gaussian or Matern kernel; got {term!r}. "
                "Use sampling='orthogonal' or 'qmc'."
            )
        blocks, columns = -(-count // size), term.indices(d)
        inverse_bandwidth = np.zeros(size)
        inverse_bandwidth[columns] = 1 / term.bandwidths(len(columns))
        signs = rng.choice([-1.0, 1.0], (blocks, 3, size))
        signs[:, 0] *= inverse_bandwidth
        lengths = np.zeros(blocks * size)
        lengths[:count] = _chi(count, size, rng) * term.stretch(_stratified(count, rng))
        diagonals.append(signs)
        radii.append(lengths.reshape(blocks, size) / size**1.5)
        amplitudes.append(np.full(count, math.sqrt(term.variance / count)))
    return HadamardMap(
        scaling,
        amplitudes=np.concatenate(amplitudes),
        linear=linear,
        diagonals=np.concatenate(diagonals),
        radii=np.concatenate(radii),
    )


def _orthogonal_directions(m: int, d: int, rng: Generator) -> np.ndarray:
    if 2 * m <= d:  # well conditioned, so Cholesky orthogonalises them, in place
        G = rng.standard_normal((m, d))
        factor = np.linalg.cholesky(G @ G.T)
        return linalg.blas.dtrsm(1.0, factor.T, G.T, side=1, overwrite_b=True).T
    Q, R = np.linalg.qr(rng.standard_normal((-(-m // d), d, min(m, d))))
    Q *= np.sign(np.diagonal(R, axis1=1, axis2=2))[:, None]
    return Q.transpose(0, 2, 1).reshape(-1, d)[:m]


def _chi(m: int, d: int, rng: Generator) -> np.ndarray:
    """Stratified lengths of d-dimensional standard normal vectors."""
    return np.sqrt(2 * special.gammaincinv(d / 2, _stratified(m, rng)))


def _stratified(m: int, rng: Generator) -> np.ndarray:
    return np.clip((rng.permutation(m) + rng.random(m)) / m, 2.0**-53, 1 - 2.0**-53)


def _sobol(m: int, d: int, rng: Generator) -> np.ndarray:
    """Scrambled Sobol points in half of the cube: w and -w give the same features."""
    from scipy.stats import qmc  # slow to import, and only needed here

    if d > _SOBOL_DIMENSIONS:
        raise ValueError(
            f"sampling='qmc' and 'box' take fewer than {_SOBOL_DIMENSIONS:,} columns. "
            "Use sampling='orthogonal' or 'hadamard'."
        )
    engine = qmc.Sobol(d, rng=int(rng.integers(2**63)))
    points = engine.random_base2(max(m - 1, 0).bit_length())[:m]
    points[:, 0] = (1 + points[:, 0]) / 2
    return points
