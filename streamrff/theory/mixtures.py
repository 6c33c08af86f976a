"""Mixtures under a Gaussian kernel, after Belhadji and Gribonval: closed forms and sketch sizes.

The paper treats two families. In "diracs" (Example 1) distances are Euclidean. In "gaussians"
(Example 2) all components share a known covariance, and every distance, the kernel's
`bandwidth` s included, is a Mahalanobis one. Two normalised components at distance t then have
the inner product exp(-t^2 / 2 width^2), with width^2 = s^2 or s^2 + 2 (equations 23 and 26).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist
from scipy.special import softmax

from streamrff.core.kernels import Gaussian, checked_bandwidth
from streamrff.theory import arguments


@dataclass(frozen=True)
class Coherence:
    """The kernel's mutual coherence mu, and what follows from it for k components."""

    mutual: float
    """The largest inner product found between two separated, normalised dipoles."""
    proved: float
    """The paper's upper bound on mu; 1 where it gives none."""
    cumulative: float
    """c = (2k - 1) mutual, which bounds the 2k-coherence (equation 19)."""
    separation_needed: float
    """The separation that Corollaries 1 and 2 assume (equations 92 and 97)."""


@dataclass(frozen=True)
class SketchSize:
    """A proved sketch size, and the separation of the mixtures that it covers."""

    n_frequencies: int
    separation: float
    variance: float
    """The v of Theorem 4: each of its deviations has a chance of at most 2 exp(-m / v)."""
    lipschitz: float
    """6 M C_kappa: by Theorem 3, a bound on the slope of those deviations in the positions."""


def mixture_mmd(
    first: Sequence[ArrayLike], second: Sequence[ArrayLike], *, bandwidth: ArrayLike
) -> float:
    """The MMD |P - Q|_k between two mixtures under the Gaussian kernel (equations 2 and 9).

    A mixture is `(weights, means)` for Diracs, or `(weights, means, covariances)` for Gaussians.
    Covariances have shape (k,), (k, d) or (k, d, d): spherical, diagonal or full. Weights are
    scaled to sum to 1. In units of the bandwidth, with S = I + A + B,

        <N(a, A), N(b, B)>_k = det(S)^-1/2 exp(-(a - b)' S^-1 (a - b) / 2).
    """
    weights, means, covariances = _mixture("first", first, None)
    other_weights, other_means, other_covariances = _mixture("second", second, means.shape[1])
    scale = Gaussian(checked_bandwidth(bandwidth)).bandwidths(means.shape[1])
    signed = np.concatenate([weights, -other_weights])
    means = np.vstack([means, other_means])
    covariances = np.concatenate([covariances, other_covariances]) / np.outer(scale, scale)
    diracs = not covariances.any()
    squared = 0.0
    for weight, mean, covariance in zip(signed, means, covariances, strict=True):
        gaps = (means - mean) / scale
        if diracs:
            exponent = np.sum(gaps**2, axis=1)
        else:
            S = np.eye(len(scale)) + covariance + covariances
            solved = np.linalg.solve(S, gaps[..., None])[..., 0]
            exponent = np.sum(gaps * solved, axis=1) + np.linalg.slogdet(S)[1]
        squared += weight * (signed @ np.exp(-exponent / 2))
    return math.sqrt(max(squared, 0.0))


def separation(means: ArrayLike, *, covariance: ArrayLike | None = None) -> float:
    """The largest eps at which these components form a separated mixture (equation 10).

    eps = min |a - b| / 2 over pairs of means, in the Mahalanobis norm of `covariance` (a number,
    a diagonal or a matrix) if one is given. It is infinite for a single component.
    """
    means = arguments.rows("means", means)
    white = np.linalg.solve(covariance_root(covariance, means.shape[1]), (means - means[0]).T).T
    return float(pdist(white).min(initial=math.inf)) / 2


def coherence(
    separation: float, *, n_components: int, bandwidth: float, family: str = "diracs"
) -> Coherence:
    """How much separated dipoles overlap under the kernel (Definition 3, equation 17).

    With u = separation^2 / (2 width^2), two vanishingly short dipoles on one line reach

        mutual = exp(-u) (u + sqrt(1 + u^2)).

    Random search finds no pair that overlaps more, but that this is the supremum is not proved.
    What is proved (Examples 1 and 2) is mu <= 12 / (16 (2j - 1)) for any whole j with
    separation >= 4 width sqrt(ln(e j)). The corollaries take j = 5k.
    """
    k = arguments.count("n_components", n_components)
    width = kernel_width(bandwidth, family)
    u = (arguments.between("separation", separation, 0) / width) ** 2 / 2
    mutual = math.exp(math.asinh(u) - u)
    # The exponent is capped where exp would overflow; the slack keeps a whole j whole.
    j = math.floor(math.exp(min(u / 8 - 1, 700)) * (1 + 1e-12))
    proved = 12 / (16 * (2 * j - 1)) if j >= 1 else 1.0
    return Coherence(mutual, proved, (2 * k - 1) * mutual, _separation_needed(k, width))


def sketch_size(
    n_components: int,
    n_columns: int,
    *,
    bandwidth: float,
    diameter: float,
    family: str = "diracs",
    separation: float | None = None,
    delta: float = 0.9,
    failure: float = 0.1,
    weights: Callable[[np.ndarray], np.ndarray] | None = None,
    block: int = 1,
) -> SketchSize:
    """Frequencies that give the RIP with constant `delta`, except with chance `failure`.

    Corollary 1 (Gaussians) and Corollary 2 (Diracs), for means in a set of the given diameter and
    a separation eps of at least 4 width sqrt(ln 5ek), the default. Theorem 5 takes any proved
    coherence mu, so a wider separation allows a smaller delta. With c = (2k - 1) mu, for the mu
    that `coherence` proves at eps, and tau = delta (1 - c) - 4c, the size is the least m with

        m >= v ((3d + 2) ln(1 + C / tau) + ln(12 / failure)),
        v = 512 k^2 ((C0 / tau)^2 + C0 / (3 tau)),   C0 = 7 sqrt(3) (eps / s)^2 B.

    Gaussians have B = (1 + 2 / s^2)^(d/2) and C = 43000 eps^2 B k (1 + diameter). Diracs have
    B = 1 and, in units where s = 1, C = 6144 * 27 sqrt(3) eps^2 (2 d^1.5 + sqrt(m) tau^1.5) k
    (1 + diameter). The order is k^2 d, with constants far beyond what practice needs.

    `weights` gives w from the lengths of frequencies, in units of 1 / s. It is scaled to be
    compatible (Definition 7), and frequencies are to be drawn from w^2 times the kernel's density.
    Theorem 5 then applies where psi |omega|^3 is bounded, so Diracs need a w that grows as its
    power 1.5. Hoeffding's lemma gives nu = max(sup psi, C_kappa sup psi |omega|^2) / 2, and

        v = 1024 k^2 (nu^2 + 8 B^2) / tau^2,   B = C_kappa / width^2,   C_kappa = sqrt(3) eps^2,
        C = 6144 C_kappa M k (1 + diameter),   M = sup psi (|omega| + |omega|^2 + |omega|^3).

    Structured frequencies come in independent blocks of `block`, such as d orthogonal ones. That
    multiplies v by `block` (section 3.3.1). The paper leaves it open for flat Diracs.
    """
    k = arguments.count("n_components", n_components)
    d = arguments.count("n_columns", n_columns)
    diameter = arguments.between("diameter", diameter, 0)
    failure = arguments.between("failure", failure, 0, 1)
    least = _separation_needed(k, kernel_width(bandwidth, family))
    eps = least if separation is None else arguments.between("separation", separation, 0)
    if eps < least:
        raise ValueError(
            f"separation={eps:g} is below the {least:.6g} that the corollaries assume at "
            f"bandwidth={bandwidth:g}; lower the bandwidth."
        )
    c = (2 * k - 1) * coherence(eps, n_components=k, bandwidth=bandwidth, family=family).proved
    tau = arguments.between("delta", delta, 4 * c / (1 - c), 1) * (1 - c) - 4 * c
    s = float(bandwidth)
    log_B = d / 2 * math.log1p(2 / s**2) if family == "gaussians" else 0.0
    if log_B > 300:  # its square must fit a float
        raise ValueError(
            f"At bandwidth={s:g} the proved size exceeds 1e260; it grows exponentially with "
            f"n_columns unless the bandwidth is near sqrt(n_columns) = {math.sqrt(d):.3g}."
        )
    block, is_flat_dirac = arguments.count("block", block), family == "diracs" and weights is None
    if block > 1 and is_flat_dirac:
        raise ValueError(
            "No size is proved for blocks of flat frequencies on Diracs. Give weights."
        )
    unit = s if family == "diracs" else 1.0
    curvature, M = math.sqrt(3) * (eps / unit) ** 2, 43000 / 6144 / math.sqrt(3) * math.exp(log_B)
    if weights is None:
        C0 = 7 * math.sqrt(3) * (eps / s) ** 2 * math.exp(log_B)
        v = 512 * k**2 * block * ((C0 / tau) ** 2 + C0 / (3 * tau))
    else:
        lengths, psi = _weighted(weights, d, s / unit, log_B)
        nu = max(psi.max(), curvature * np.max(psi * lengths**2)) / 2
        B = curvature / (kernel_width(s, family) / unit) ** 2
        v = float(1024 * k**2 * block * (nu**2 + 8 * B**2) / tau**2)
        M = float(np.max(psi * (lengths + lengths**2 + lengths**3)))

    def slope(m: int) -> float:
        return 6 * curvature * (27 * (2 * d**1.5 + math.sqrt(m) * tau**1.5) if is_flat_dirac else M)

    def size_given(m: int) -> int:
        C = 1024 * slope(m) * k * (1 + diameter / unit)
        return math.ceil(v * ((3 * d + 2) * math.log1p(C / tau) + math.log(12 / failure)))

    m = 1
    while (larger := size_given(m)) > m:  # rises to the least fixed point
        m = larger
    return SketchSize(m + -m % block, eps, v, slope(m))


def _weighted(
    weights: Callable[[np.ndarray], np.ndarray], d: int, s: float, log_B: float
) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid of the frequencies' lengths, and psi there. Diracs have a ``log_B`` of 0."""
    t = np.geomspace(1e-6, 1e6, 40_001)
    w = arguments.vector("The result of weights", weights(t), len(t))
    if w.min() <= 0:
        raise ValueError(f"weights must be positive, got {w.min():g}.")
    psi = np.average(w**2, weights=softmax(d * np.log(t) - t**2 / 2)) / w**2
    psi *= np.exp(log_B - (t / s) ** 2) if log_B else 1
    if (psi * t**3)[-1] > 1.001 * (psi * t**3)[-2000] or psi[0] > 1.001 * psi[2000]:
        raise ValueError(
            "weights must stay above 0, and for Diracs grow at least as the power 1.5."
        )
    return t / s, psi


def kernel_width(bandwidth: float, family: str) -> float:
    """The width of the normalised kernel between two components."""
    if family not in ("diracs", "gaussians"):
        raise ValueError(f"family must be 'diracs' or 'gaussians', got {family!r}.")
    s = arguments.between("bandwidth", bandwidth, 0)
    return s if family == "diracs" else math.sqrt(s**2 + 2)


def covariance_root(covariance: ArrayLike | None, d: int) -> np.ndarray:
    """L with L L' = covariance; the identity for None."""
    if covariance is None:
        return np.eye(d)
    matrix = arguments.finite("covariance", covariance)
    if matrix.shape in ((), (d,)):
        matrix = np.eye(d) * matrix
    if matrix.shape != (d, d) or not _symmetric(matrix):
        raise ValueError(
            f"covariance must be a number, {d} variances or a symmetric {d} x {d} matrix; "
            f"got shape {matrix.shape}."
        )
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("covariance must be positive definite; pass None for Diracs.") from None


def _separation_needed(k: int, width: float) -> float:
    return 4 * width * math.sqrt(math.log(5 * math.e * k))


def _symmetric(matrices: np.ndarray) -> bool:
    asymmetry = np.abs(matrices - matrices.swapaxes(-1, -2)).max()
    return bool(asymmetry <= arguments.ROUNDING * np.abs(matrices).max())


def _mixture(
    name: str, parts: Sequence[ArrayLike], d: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights that sum to 1, means, and full covariances."""
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise TypeError(f"{name} must be (weights, means) or (weights, means, covariances).")
    means = arguments.rows(f"The means of {name}", parts[1], n_columns=d)
    k, d = means.shape
    weights = arguments.vector(f"The weights of {name}", parts[0], k)
    if weights.min() < 0 or weights.sum() == 0:
        raise ValueError(f"The weights of {name} must be non-negative and not all zero.")
    label = f"The covariances of {name}"
    covariances = arguments.finite(label, parts[2] if len(parts) == 3 else np.zeros(k))
    if covariances.shape in ((k,), (k, d)):
        arguments.spectrum(label, covariances)
        covariances = covariances.reshape(k, -1, 1) * np.eye(d)
    elif covariances.shape == (k, d, d) and _symmetric(covariances):
        arguments.spectrum(label, np.linalg.eigvalsh(covariances))
    else:
        raise ValueError(
            f"{label} must have shape ({k},), ({k}, {d}) or, symmetric, ({k}, {d}, {d}); "
            f"got {covariances.shape}."
        )
    return weights / weights.sum(), means, covariances
