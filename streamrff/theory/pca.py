"""Kernel PCA with random features, after Sriperumbudur and Sterge."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrff.core.kernels import Kernel
from streamrff.theory import arguments

# Eigenvalues below this share of the largest are rounding, and are never divided by.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class ExactKernelPCA:
    """The leading eigenpairs of the empirical covariance operator."""

    eigenvalues: np.ndarray
    """All n of them, largest first."""
    coefficients: np.ndarray
    """n x components: eigenfunction j is the sum of coefficients[i, j] k(., x_i)."""
    means: np.ndarray
    """Each eigenfunction's mean over the training rows."""
    kappa: float
    """The largest k(x, x) among them."""

    def transform(self, K: ArrayLike) -> np.ndarray:
        """Scores of new rows, from K = kernel(X_new, X_train)."""
        K = arguments.rows("K", K, n_columns=len(self.coefficients))
        return K @ self.coefficients - self.means


@dataclass(frozen=True)
class ReconstructionErrors:
    """Both errors, and the least that any method with as many components can reach."""

    reconstruct_embed: float
    embed_reconstruct: float
    optimum: float


@dataclass(frozen=True)
class PcaFeatures:
    """The fitted decay, and the sizes at which random features keep exact kernel PCA's rate."""

    decay: str
    rate: float
    order: float
    """Frequencies, up to a constant. Reconstruct-then-embed needs as many rows."""
    rows_embed_reconstruct: float
    """Rows, up to a constant."""
    proved: float
    """Frequencies, with the constant of Theorem 6 (iii)."""


def exact_kernel_pca(K: ArrayLike, *, n_components: int) -> ExactKernelPCA:
    """Kernel PCA from the whole kernel matrix (Proposition 1).

    With H = I - 11' / n, each eigenpair (l, u) of H K H / (n - 1) gives the variance l and the
    unit eigenfunction with coefficients u / sqrt((n - 1) l). The variances are those of
    `KernelPCA.explained_variance_`, and scikit-learn's `eigenvalues_` over n - 1.
    """
    K = arguments.symmetric("K", K)
    n = len(K)
    k = arguments.count("n_components", n_components, n - 1)
    values, vectors = np.linalg.eigh(_centre(_centre(K).T) / (n - 1))
    _check_rank(values[::-1], k, np.trace(K) / n)
    values, vectors = arguments.spectrum("K", values[::-1]), vectors[:, : -k - 1 : -1]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(k)])
    coefficients = _centre(vectors) / np.sqrt((n - 1) * values[:k])
    means = K.mean(axis=0) @ coefficients
    return ExactKernelPCA(values, coefficients, means, float(K.diagonal().max()))


def effective_dimension(eigenvalues: ArrayLike, t: float) -> float:
    """N(t) = tr C (C + t I)^-1 = sum l / (l + t), over the covariance's eigenvalues (Theorem 6).

    It counts the directions whose variance exceeds t.
    """
    values = arguments.spectrum("The covariance", arguments.vector("eigenvalues", eigenvalues))
    return float(np.sum(values / (values + arguments.between("t", t, 0))))


def reconstruction_errors(
    X: ArrayLike,
    X_test: ArrayLike,
    *,
    kernel: Kernel,
    n_components: int,
    features: tuple[ArrayLike, ArrayLike] | None = None,
    s: float = 0.0,
) -> ReconstructionErrors:
    """How well components learnt on X rebuild the centred kernel function, in L2(P).

    The rows of `X_test` stand in for P. The components (l_j, f_j) are exact kernel PCA's, or with
    `features=(Z, Z_test)` those of PCA on the random features Z of X. J centres a function under
    P, k_P is the kernel centred under P, and k_X is the method's own kernel centred on X:

        reconstruct_embed = E |J k_P(., x) - sum <k_X(., x), f_j>_H J f_j|^2    (equations 11, 13)
        embed_reconstruct = E |J k_P(., x) - sum <J k_X(., x), J f_j> J f_j / l_j|^2      (14, 16)
        optimum           = sum over i > n_components of lambda_i^2              (Theorems 6, 8)

    For the weighted forms (section 4.4), each side is first multiplied by its own kernel's
    operator (J J*)^(-s/2), with s <= 1, and the optimum sums lambda_i^(2 - s). Theorem 12 bounds
    the random-feature error only for s in [-2, 0].
    """
    s = arguments.between("s", s, -math.inf, 1, closed=True)
    X = arguments.rows("X", X)
    X_test = arguments.rows("X_test", X_test, n_columns=X.shape[1])
    n, N = len(X), len(X_test)
    k = arguments.count("n_components", n_components, n - 1)

    # In each N x N matrix below, column j is the function that belongs to test row j.
    K_test = arguments.kernel(kernel)(X_test)
    target = _centre(_centre(K_test).T)
    if features is None:
        exact, cross = exact_kernel_pca(kernel(X), n_components=k), kernel(X_test, X)
        variances, scores = exact.eigenvalues[:k], exact.transform(cross)
        own = _centre(K_test - cross.mean(axis=1, keepdims=True))
    else:
        if not isinstance(features, tuple | list) or len(features) != 2:
            raise TypeError("features must be the pair (Z, Z_test): the features of X and X_test.")
        Z = arguments.rows("features[0]", features[0], n_rows=n)
        Z_test = arguments.rows("features[1]", features[1], n_rows=N, n_columns=Z.shape[1])
        _, singular, axes = np.linalg.svd(_centre(Z), full_matrices=False)
        _check_rank(singular**2 / (n - 1), k, np.sum(Z**2) / n)
        Z_test = Z_test - Z.mean(axis=0)
        variances, scores = singular[:k] ** 2 / (n - 1), Z_test @ axes[:k].T
        own = _centre(Z_test) @ Z_test.T

    embedded = _centre(scores)
    coordinates = (scores.T, (embedded / variances).T @ own / N)
    spectrum = np.maximum(np.linalg.eigvalsh(target / N)[::-1], 0)
    if s != 0:
        weight = _power(target / N, -s / 2)
        own_weight = weight if features is None else _power(_centre(own.T) / N, -s / 2)
        target, embedded = weight @ target, own_weight @ embedded
    first, second = (float(np.mean((target - embedded @ c) ** 2)) for c in coordinates)
    return ReconstructionErrors(first, second, float(np.sum(spectrum[k:] ** (2 - s))))


def pca_features_needed(
    eigenvalues: ArrayLike,
    *,
    n_components: int,
    decay: str = "auto",
    failure: float = 0.1,
    kappa: float | None = None,
) -> PcaFeatures:
    """The frequencies at which l = `n_components` components keep exact kernel PCA's error rate.

    A decay is fitted to the logarithms of `eigenvalues`; "auto" takes the closer of the two.
    Pass the leading ones only, since a sample's smallest eigenvalues fall too fast.

        decay                      order of m   rows, embed-then-reconstruct   Corollaries
        polynomial, i^-a           l^(2a - 1)   l^min(3a - 1, 2.5 a)           7 and 10
        exponential, exp(-a i)     exp(2 a l)   exp(2.5 a l)                   A.1 and A.2

    Both orders are 1 / T, with T the sum over i > l of lambda_i^2. Theorem 6 (iii) has the
    constant: m >= 1024 kappa^2 ln(12 / failure) / T frequencies put the error between T / 4 and
    4.25 T. `kappa` is the largest k(x, x): 1 for an unscaled stationary kernel, and `.kappa` of
    `exact_kernel_pca` for any. Without it, the eigenvalues' sum stands in. No kappa is smaller, so
    the count is then the least that the theorem could ask for.
    """
    values = arguments.spectrum("The covariance", arguments.vector("eigenvalues", eigenvalues))
    values = np.sort(values)[::-1]
    values = values[values > NEGLIGIBLE * values[0]]
    k = arguments.count("n_components", n_components)
    failure = arguments.between("failure", failure, 0, 1)
    if len(values) < max(3, k + 1):
        raise ValueError(
            f"eigenvalues must hold at least {max(3, k + 1)} values above rounding for "
            f"n_components={k}, got {len(values)}."
        )
    index = np.arange(1.0, len(values) + 1)
    fits = {
        name: np.polyfit(abscissa, np.log(values), 1, full=True)
        for name, abscissa in (("polynomial", np.log(index)), ("exponential", index))
    }
    if decay == "auto":
        decay = min(fits, key=lambda name: fits[name][1].sum())
    if decay not in fits:
        raise ValueError(f"decay must be 'auto', 'polynomial' or 'exponential', got {decay!r}.")
    a = -float(fits[decay][0][0])
    if a <= (1 if decay == "polynomial" else NEGLIGIBLE):
        raise ValueError(
            f"These eigenvalues show {decay} decay at the rate {a:.3g}, too slow for a finite "
            "trace; pass more of them, or use a wider bandwidth."
        )
    if decay == "polynomial":
        order, rows = k ** (2 * a - 1), k ** min(3 * a - 1, 2.5 * a)
    else:
        order, rows = math.exp(2 * a * k), math.exp(2.5 * a * k)
    least = float(values.sum())
    kappa = least if kappa is None else arguments.between("kappa", kappa, 0)
    # A sample's variances are divided by n - 1, and so may sum to a little more than kappa.
    if 2 * kappa < least:
        raise ValueError(
            f"kappa={kappa:g} cannot be the largest k(x, x), as these eigenvalues sum to {least:g}."
        )
    proved = max(2.0, 1024 / float(np.sum((values[k:] / kappa) ** 2))) * math.log(12 / failure)
    return PcaFeatures(decay, a, order, rows, proved)


def _centre(A: np.ndarray) -> np.ndarray:
    return A - A.mean(axis=0)


def _check_rank(variances: np.ndarray, k: int, scale: float) -> None:
    rank = int(np.sum(variances > NEGLIGIBLE * abs(scale)))
    if rank < k:
        raise ValueError(
            f"n_components={k}, but only {rank} directions vary; ask for fewer components, or use "
            "more rows or features."
        )


def _power(operator: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a positive semidefinite matrix, taken on its range."""
    values, vectors = np.linalg.eigh(operator)
    kept = values > NEGLIGIBLE * values[-1]
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T
