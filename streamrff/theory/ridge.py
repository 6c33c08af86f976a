"""Kernel ridge regression with random features, after Avron et al.

Throughout, K is the n x n kernel matrix, A = K + alpha I, and Z holds one row of features per
row of data, so that Z Z* stands in for K.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrff.core.kernels import Kernel, Stationary
from streamrff.theory import arguments

# Bounds the n x frequencies phase matrix of `leverage`.
FREQUENCIES_AT_ONCE = 1024


@dataclass(frozen=True)
class Risk:
    """The in-sample risk, its two parts, and the paper's upper bound on it."""

    risk: float
    bias: float
    variance: float
    bound: float


@dataclass(frozen=True)
class RidgeFeatures:
    """Sufficient numbers of frequencies; `n_features` is twice as large."""

    classic: int
    leverage: int


@dataclass(frozen=True)
class ModifiedFeatures:
    """The bound on the leverage of Definition 9, and the count that drawing from it needs."""

    n_frequencies: int
    reach: float
    """The bound is flat for |w| up to this, and p(w) n / alpha beyond."""
    height: float
    """Of the flat part, in the units of `leverage`."""


def statistical_dimension(K: ArrayLike, *, alpha: float) -> float:
    """The degrees of freedom of kernel ridge: s = tr K (K + alpha I)^-1.

    By Proposition 4 it is also the integral of the leverage function, and by Lemma 6 the number
    of well-chosen frequencies that suffices is s, up to a logarithm.
    """
    alpha = arguments.between("alpha", alpha, 0)
    values = arguments.spectrum("K", np.linalg.eigvalsh(arguments.symmetric("K", K)))
    return _dimension(values, alpha)


def leverage(X: ArrayLike, frequencies: ArrayLike, *, kernel: Kernel, alpha: float) -> np.ndarray:
    """The ridge leverage function at each frequency: tau(w) = p(w) z* A^-1 z.

    Here p is the kernel's spectral density and z_j = exp(-i w.x_j). Proposition 4:
    p n / (n + alpha) <= tau <= p n / alpha, and tau integrates to the statistical dimension.
    """
    alpha = arguments.between("alpha", alpha, 0)
    terms = [t for t in arguments.kernel(kernel).parts if isinstance(t, Stationary)]
    if len(terms) < len(kernel.parts) or any(t.columns is not None for t in terms):
        raise ValueError(
            f"kernel={kernel!r} has no spectral density; leave out Linear terms and `columns`."
        )
    X = arguments.rows("X", X)
    X = X - X.mean(axis=0)  # a shift multiplies z by one phase, which cancels
    W = arguments.rows("frequencies", frequencies, n_columns=X.shape[1])
    values, vectors = _eigenpairs(kernel(X))
    root = vectors / np.sqrt(values + alpha)
    quadratic = np.empty(len(W))
    for start in range(0, len(W), FREQUENCIES_AT_ONCE):
        some = slice(start, start + FREQUENCIES_AT_ONCE)
        phases = W[some] @ X.T
        quadratic[some] = ((np.cos(phases) @ root) ** 2 + (np.sin(phases) @ root) ** 2).sum(axis=1)
    return quadratic * sum(term.variance * term.density(W) for term in terms)


def spectral_error(K: ArrayLike, Z: ArrayLike, *, alpha: float) -> float:
    """The least Delta with (1 - Delta) A <= Z Z* + alpha I <= (1 + Delta) A.

    That is Delta = |A^-1/2 (Z Z* - K) A^-1/2|_2 (equation 17). Lemma 2 turns Delta < 1 into a
    bound on the risk. Z may be real or complex.
    """
    alpha = arguments.between("alpha", alpha, 0)
    values, vectors = _eigenpairs(K)
    Z = arguments.rows("Z", Z, n_rows=len(values), allow_complex=True)
    return _spectral_error(values, vectors, Z, alpha)


def ridge_risk(
    K: ArrayLike, f: ArrayLike, *, alpha: float, noise: float, Z: ArrayLike | None = None
) -> Risk:
    """The expected squared error at the training rows, for targets f plus noise.

    With v the standard deviation `noise` and s the statistical dimension, exact kernel ridge has

        risk  = (alpha^2 f' A^-2 f + v^2 tr K^2 A^-2) / n
        bound = B = (alpha f' A^-1 f + v^2 s) / n.

    Given features Z, the risk is that of ridge on Z, with Z Z* in place of K, and the bound is
    Lemma 2's, at the measured spectral error Delta (infinite unless Delta < 1):

        bound = B / (1 - Delta) + Delta / (1 + Delta) rank(Z) v^2 / n.
    """
    alpha = arguments.between("alpha", alpha, 0)
    noise = arguments.between("noise", noise, 0, closed=True)
    values, vectors = _eigenpairs(K)
    n = len(values)
    f = arguments.vector("f", f, n)
    fit = alpha * np.sum((f @ vectors) ** 2 / (values + alpha))
    bound = float(fit + noise**2 * _dimension(values, alpha)) / n
    if Z is not None:
        Z = arguments.rows("Z", Z, n_rows=n, allow_complex=True)
        delta = _spectral_error(values, vectors, Z, alpha)
        vectors, singular, _ = np.linalg.svd(Z, full_matrices=False)
        values = singular**2
        rank = int(np.sum(singular > singular[0] * max(Z.shape) * np.finfo(float).eps))
        extra = delta / (1 + delta) * rank * noise**2 / n
        bound = bound / (1 - delta) + extra if delta < 1 else math.inf
    shrinkage = values / (values + alpha)
    fitted = vectors @ (shrinkage * (vectors.conj().T @ f))
    bias = float(np.mean(np.abs(f - fitted) ** 2))
    variance = noise**2 * float(np.sum(shrinkage**2)) / n
    return Risk(bias + variance, bias, variance, bound)


def ridge_features_needed(
    K: ArrayLike, *, alpha: float, delta: float = 0.5, failure: float = 0.1
) -> RidgeFeatures:
    """Frequencies that give a spectral error of at most `delta`, except with chance `failure`.

    Lemma 6: m >= (8/3) S ln(16 s / failure) / delta^2, with s the statistical dimension. Leverage
    sampling has S = s, and classic sampling S = n / alpha (Theorem 7; Theorem 8 shows that some
    data need that order). The lemma assumes delta <= 1/2 and |K|_2 >= alpha.
    """
    alpha = arguments.between("alpha", alpha, 0)
    delta = arguments.between("delta", delta, 0)
    failure = arguments.between("failure", failure, 0, 1)
    if delta > 0.5:
        raise ValueError(f"Lemma 6 holds for delta <= 0.5, got delta={delta}.")
    values = arguments.spectrum("K", np.linalg.eigvalsh(arguments.symmetric("K", K)))
    if alpha > values[-1]:
        raise ValueError(
            f"Lemma 6 holds for alpha up to K's largest eigenvalue, {values[-1]:.4g}; "
            f"got alpha={alpha}."
        )
    s = _dimension(values, alpha)
    factor = 8 / 3 * math.log(16 * s / failure) / delta**2
    # The trace is n for a kernel with k(x, x) = 1, and keeps the count right for any other.
    return RidgeFeatures(math.ceil(factor * values.sum() / alpha), math.ceil(factor * s))


def modified_features_needed(
    n_rows: int,
    *,
    radius: float,
    bandwidth: float,
    alpha: float,
    delta: float = 0.5,
    failure: float = 0.1,
) -> ModifiedFeatures:
    """Theorem 10, for a Gaussian kernel on any rows of one column within `radius` of a point.

    With N = n_rows / alpha and R = radius / (2 pi bandwidth), the leverage per unit of
    w bandwidth is at most 25 max(R, 3000 ln^1.5 N) up to 10 sqrt(ln N). That bound has an integral
    S of order R sqrt(ln N) + ln^2 N, and m >= (8/3) S ln(16 S / failure) / delta^2 draws from it
    give a spectral error of at most `delta`, except with chance `failure`. It assumes N >= 2.
    """
    n, s = arguments.count("n_rows", n_rows), arguments.between("bandwidth", bandwidth, 0)
    N = n / arguments.between("alpha", arguments.between("alpha", alpha, 0), 0, n / 2, closed=True)
    delta = arguments.between("delta", arguments.between("delta", delta, 0), 0, 0.5, closed=True)
    R, reach = arguments.between("radius", radius, 0) / math.tau / s, 10 * math.sqrt(math.log(N))
    height = 25 * max(R, 3000 * math.log(N) ** 1.5)
    S = 2 * reach * height + N * math.erfc(reach / math.sqrt(2))
    count = 8 / 3 * S * math.log(16 * S / arguments.between("failure", failure, 0, 1)) / delta**2
    return ModifiedFeatures(math.ceil(count), reach / s, height * s)


def _eigenpairs(K: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(arguments.symmetric("K", K))
    return arguments.spectrum("K", values), vectors


def _dimension(values: np.ndarray, alpha: float) -> float:
    return float(np.sum(values / (values + alpha)))


def _spectral_error(values: np.ndarray, vectors: np.ndarray, Z: np.ndarray, alpha: float) -> float:
    white = (vectors / np.sqrt(values + alpha)).T @ Z
    difference = white @ white.conj().T - np.diag(values / (values + alpha))
    return float(np.abs(np.linalg.eigvalsh(difference)).max())
