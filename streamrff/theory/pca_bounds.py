"""Kernel PCA's errors on finitely many rows, after Sriperumbudur and Sterge."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrff.theory import arguments


@dataclass(frozen=True)
class PcaBounds:
    """An upper bound is infinite where its theorem needs more rows or frequencies."""

    lower: float
    """On both plain errors."""
    reconstruct_embed: float
    """Theorem 6, with its constants."""
    embed_reconstruct: float
    """Theorem 8, up to a constant."""
    weighted: float
    """Theorem 12 at the given s, up to a constant."""


def pca_error_bounds(
    eigenvalues: ArrayLike,
    *,
    n_components: int,
    n_rows: int,
    n_frequencies: int | None = None,
    s: float = 0.0,
    failure: float = 0.1,
    kappa: float = 1.0,
) -> PcaBounds:
    """Bounds on the `reconstruction_errors` of l components from n rows, except with `failure`.

    `eigenvalues` are the population's, and `kappa` is the largest k(x, x). Without `n_frequencies`
    m, they are for exact kernel PCA (parts ii of the theorems; with it, parts iv). With
    T = sum over i > l of lambda_i^2, L = ln(2 / delta) and G(t) = N(t) (lambda_l+1 + t)^2:

        lower              T; with features T / 4, if m >= 1024 kappa^2 L / T
        reconstruct_embed  9 G + 64 kappa^2 L / n; or 162 G + kappa^2 L (640 / 3n + 256 / m)
        embed_reconstruct  G + kappa^2.5 L min(N / (n sqrt t), kappa^1.5 / (n t))
                           + kappa^3 min(kappa, 1) ln^2(3 / delta) / (n^2 t) + kappa^2 L (1/n + 1/m)
        weighted           G / t^s + 1 / n, and with features m^(s/2), or 1 / m at s = 0

    Features add terms in 1 / (t m) to the effective dimension N(t). Each bound is the least over
    the t that its theorem allows: from 140 kappa ln(16 kappa n / delta) / n, and likewise 86 for
    m, up to a share of lambda_1 or lambda_l. delta is `failure` over 3 to 26, by the theorem.

    For s < 0, lambda_l+1 + t stands for the t under G. As printed, a small t would take that bound
    below the least possible error.
    """
    values = arguments.spectrum("The covariance", arguments.vector("eigenvalues", eigenvalues))
    values, n = np.sort(values)[::-1], arguments.count("n_rows", n_rows)
    k = arguments.count("n_components", n_components, len(values) - 1)
    exact = n_frequencies is None
    m = math.inf if n_frequencies is None else arguments.count("n_frequencies", n_frequencies)
    s = arguments.between("s", s, *((-math.inf, 1) if exact else (-2, 0)), closed=True)
    failure, kappa = (
        arguments.between("failure", failure, 0, 1),
        arguments.between("kappa", kappa, 0),
    )
    tail = float(np.sum(values[k:] ** 2))

    def is_enough(L: float) -> bool:
        return n >= 2 * L and (exact or (m >= 2 * L and m * tail >= 1024 * kappa**2 * L))

    def terms(low: float, high: float, *factors: float) -> tuple[np.ndarray, ...]:
        """Each allowed t, with N(t) as the features widen it, and G(t)."""
        t = np.geomspace(low, high, 200) if 0 < low <= high else np.empty(0)
        N = np.sum(values[:, None] / (values[:, None] + t), axis=0)
        N = N + factors[0] / (t * m) + np.sqrt(factors[1] * N / (t * m))
        return t, N, N * (values[k] + t) ** 2

    def least_t(delta: float) -> float:
        counts = [(140, n)] if exact else [(140, n), (86, m)]
        low = max(c * kappa / size * math.log(16 * kappa * size / delta) for c, size in counts)
        return low if is_enough(math.log(2 / delta)) else math.inf

    L = math.log(2 / (delta := failure / (3 if exact else 12)))
    G = terms(least_t(delta), values[0] / (1 if exact else 3), 16 * kappa * L, 8 * kappa * L)[2]
    first = (
        9 * G + 64 * kappa**2 * L / n if exact else 162 * G + kappa**2 * L * (640 / 3 / n + 256 / m)
    )
    lower = tail if exact else tail / 4 * is_enough(L)

    L = math.log(2 / (delta := failure / (11 if exact else 26)))
    t, N, G = terms(least_t(delta), values[k - 1] / (3 if exact else 9), kappa * L, kappa * L)
    second = G + kappa**2.5 * L * np.minimum(N / np.sqrt(t), kappa**1.5 / t) / n
    second += kappa**3 * min(kappa, 1) * math.log(3 / delta) ** 2 / (n**2 * t)
    second += kappa**2 * L * (1 / n + 1 / m)

    optimum = max(float(np.sum(values[k:] ** (2 - s))), 1e-300)
    needed = 0.0 if exact else math.log(optimum) * (min(2 / (s - 2), 2 / s) if s else -1)
    low = (
        max(math.log(n) / n, 0 if exact else math.log(m) / m) if math.log(m) >= needed else math.inf
    )
    t, _, G = terms(low, values[0], 1, 1)
    third = G / (t + values[k] * (s < 0)) ** s + 1 / n + (0 if exact else m ** (s / 2 or -1))
    return PcaBounds(lower, *(float(b.min(initial=math.inf)) for b in (first, second, third)))
