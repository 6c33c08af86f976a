"""What the pilot tells kernel PCA: how good the features are, how many to draw, and the signs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamrff.core.bandwidth import spread_rows
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.wide import WideMap
from streamrff.core.records import record
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling, robust_moments
from streamrff.methods.pca.frequencies import principal_features
from streamrff.methods.pca.lanczos import count_reaching

# Features are good enough when variances and the subspace are within this share of the exact ones.
GOOD_ENOUGH = 0.02
# The features' error hardly depends on the row count, and exact kernel PCA of this many is instant.
_EXACT_ROWS = 400
# Beyond this many components, that few rows no longer tell them apart.
_CHECKED_COMPONENTS = 64
# Errors in components weaker than this share of the first are judged against that share.
_WEAK = 1e-3
# Enough rows for the sign of a correlation of 0.05.
_ORIENTING_ROWS = 2048
_ROWS_AT_ONCE = 256
# The automatic count starts at this many features per effective dimension, and doubles.
_FEATURES_PER_DIMENSION = 8
_FEWEST_FEATURES, _MOST_FEATURES = 256, 8192


@record
class FeatureCheck:
    """Random features against exact kernel PCA on pilot rows. Entry j is about component j."""

    n_rows: int
    variance_errors: np.ndarray  # relative
    lost: np.ndarray  # share of the first j + 1 exact components' variance that the features miss
    kurtosis: np.ndarray  # of the exact scores

    def feature_error(self, n_components: int) -> float:
        count = min(n_components, len(self.lost))
        return (
            float(max(self.variance_errors[:count].max(), self.lost[count - 1])) if count else 0.0
        )

    def row_error(self, n_components: int, effective_rows: float) -> float:
        """The largest relative standard error of a variance: sqrt((kurtosis - 1) / n)."""
        return math.sqrt((self.kurtosis[:n_components].max(initial=1.0) - 1) / effective_rows)


@dataclass(frozen=True)
class ExactSample:
    """Exact kernel PCA of a few pilot rows."""

    X: np.ndarray
    share: np.ndarray  # weights that sum to 1
    variances: np.ndarray  # descending, without those at rounding level
    vectors: np.ndarray  # sqrt(share) * scores / sqrt(variances), orthonormal

    def count(self, n_components: int | float) -> int:
        """How many of these components a count or a share of the variance stands for."""
        if isinstance(n_components, float):
            n_components = count_reaching(self.variances, n_components * self.variances.sum())
        return min(n_components, len(self.variances))

    def suits_float32(self, n_components: int | float) -> bool:
        """Whether the weakest of these components stands well clear of its rounding."""
        if not (count := self.count(n_components)) or count < n_components:
            return False
        return bool(self.variances[count - 1] >= max(3e-4 * self.variances[0], 1e-6))

    def check(self, features: FourierMap) -> FeatureCheck:
        values, vectors = self.variances, self.vectors
        if len(features.amplitudes):  # linear features alone are exact
            Z = features(self.X)
            Z -= self.share @ Z
            Z *= np.sqrt(self.share)[:, None]
            values, vectors = _descending(Z @ Z.T)
        k = min(_CHECKED_COMPONENTS, len(self.variances))
        exact = self.variances[:k]
        errors = np.abs(values[:k] - exact) / np.maximum(exact, _WEAK * exact.max(initial=0.0))
        captured = self.variances @ (self.vectors.T @ vectors[:, :k]) ** 2
        lost = np.maximum(1 - np.cumsum(captured) / np.cumsum(exact), 0)
        kurtosis = (1 / self.share) @ self.vectors[:, :k] ** 4
        return FeatureCheck(len(self.X), errors, lost, kurtosis)


def exact_sample(pilot: Pilot, kernel: Kernel, scaling: Scaling) -> ExactSample:
    rows, share = spread_rows(pilot.weight, _EXACT_ROWS)
    X = pilot.X if len(rows) == len(pilot.X) else pilot.X[rows]
    K = kernel(scaling(X))
    rounding = 1e-12 * (share @ K.diagonal())
    K -= share @ K
    K -= (K @ share)[:, None]
    values, vectors = _descending(K * np.sqrt(np.outer(share, share)))
    return ExactSample(X, share, values[values > rounding], vectors[:, values > rounding])


def choose_features(
    exact: ExactSample,
    n_components: int | float,
    draw: Callable[[int], FourierMap],
    fits: Callable[[int], bool],
) -> tuple[FourierMap, FeatureCheck]:
    """The first draw that is good enough, or the largest that ``fits`` the memory.

    The search starts from the effective dimension N(t) = sum l / (l + t), with t the variance of
    the last component wanted.
    """
    k = exact.count(n_components)
    dimension = np.sum(exact.variances / (exact.variances + exact.variances[k - 1])) if k else 1
    asked = n_components if isinstance(n_components, int) else k
    wanted = max(_FEWEST_FEATURES, _FEATURES_PER_DIMENSION * dimension, 2 * asked)
    size = min(2 ** math.ceil(math.log2(wanted)), max(_MOST_FEATURES, 2 * asked))
    while size >= max(64, 4 * asked) and not fits(size):
        size //= 2
    while True:
        features = draw(size)
        check = exact.check(features)
        size *= 2
        if check.feature_error(k) <= GOOD_ENOUGH or size > _MOST_FEATURES or not fits(size):
            return features, check
        del features  # wide frequencies are large


def orientation(
    pilot: Pilot, kernel: Kernel, features: FourierMap, exact: ExactSample
) -> np.ndarray:
    """A vector r whose product with a component is the covariance of its scores with g(x).

    The function g is the same for any seed: the mean of the columns, plus half as much of one
    fixed draw from the kernel's Gaussian process, which no symmetry of the data can cancel.
    A complete pilot has the same exact components for any seed too. Their sum, each turned
    towards g, then replaces g, which keeps every covariance far from zero.
    """
    rows, share = spread_rows(pilot.weight, _EXACT_ROWS if pilot.complete else _ORIENTING_ROWS)
    parts = np.array_split(np.arange(len(rows)), -(-len(rows) // _ROWS_AT_ONCE))
    rng = np.random.default_rng(0)
    if isinstance(features, WideMap):
        probe: FourierMap = features  # with no frequencies, there is nothing to draw
        if len(features.amplitudes):
            probe = principal_features(kernel, features.scaling, 64, rng, pilot)
    else:
        probe = draw_features(kernel, features.scaling, 64 * len(kernel.parts), "iid", rng)
    mix = rng.standard_normal(probe.n_features)

    def references(X: np.ndarray) -> np.ndarray:
        return np.column_stack([features.scaling(X).mean(axis=1), probe(X) @ mix])

    G = np.concatenate([references(pilot.X[rows[part]]) for part in parts])
    center, spread = robust_moments(G, share)
    g = np.clip((G - center) / np.where(spread > 0, spread, np.inf), -4, 4) @ [1, 0.5]
    if pilot.complete:
        scores = exact.vectors[:, :_CHECKED_COMPONENTS] / np.sqrt(share)[:, None]
        g = scores @ np.sign((share * g) @ scores)
    g = share * (g - share @ g)
    return np.sum([g[part] @ features(pilot.X[rows[part]]) for part in parts], axis=0)


def _descending(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]
