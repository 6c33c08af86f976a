"""Gaussian mixtures: their density, their moments and pseudo-samples of them."""

from dataclasses import replace
from typing import Literal

import numpy as np

from streamrff.backends.cpu.gaussians import posterior
from streamrff.backends.formulas import Gaussians
from streamrff.core.records import record

Shape = Literal["spherical", "diag", "full"]

# Full covariances fit real data much better, but cost d^2 / 2 where diagonal ones cost d.
MOST_FULL_COLUMNS = 24


@record
class Mixture:
    """Component k has covariance R R', where R = roots[k].

    R is a matrix for the shape "full", a diagonal for "diag", and one number (in a column) for
    "spherical".
    """

    shape: Shape
    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: np.ndarray | slice) -> "Mixture":
        return Mixture(self.shape, self.weights[which], self.means[which], self.roots[which])

    @property
    def variances(self) -> np.ndarray:
        """Per component and column."""
        if self.shape == "full":
            return (self.roots**2).sum(axis=2)
        return np.broadcast_to(self.roots**2, self.means.shape)

    @property
    def covariances(self) -> np.ndarray:
        """A full matrix per component."""
        if self.shape == "full":
            return self.roots @ self.roots.transpose(0, 2, 1)
        return self.variances[:, :, None] * np.eye(self.means.shape[1])

    def with_weights(self, weights: np.ndarray) -> "Mixture":
        return replace(self, weights=weights / weights.sum())

    def place(self, component: int, normals: np.ndarray) -> np.ndarray:
        """Turn standard normal rows into rows of one component."""
        root = self.roots[component]
        return self.means[component] + (
            normals @ root.T if self.shape == "full" else normals * root
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent rows, and the component of each."""
        labels = rng.choice(len(self), count, p=self.weights)
        X = rng.standard_normal((count, self.means.shape[1]))
        for component in np.unique(labels):
            X[labels == component] = self.place(component, X[labels == component])
        return X, labels

    @property
    def gaussians(self) -> Gaussians:
        if self.shape == "full":
            inverses, log_scale = np.linalg.inv(self.roots), np.linalg.slogdet(self.roots)[1]
        else:
            inverses, log_scale = self.variances**-0.5, 0.5 * np.log(self.variances).sum(axis=1)
        log_scale += 0.5 * self.means.shape[1] * np.log(2 * np.pi)
        return Gaussians(self.means, inverses, np.log(np.maximum(self.weights, 1e-300)) - log_scale)

    def posterior(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density, and its probability of coming from each component."""
        log_density, shares = posterior(X, self.gaussians)
        return log_density, shares.T


def n_unknowns(shape: Shape, d: int) -> float:
    """Of one component."""
    return 1 + d + {"spherical": 1, "diag": d, "full": d * (d + 1) / 2}[shape]


def join(*parts: Mixture) -> Mixture:
    """All the components of mixtures of one shape. The weights are not normalised."""
    return Mixture(
        parts[0].shape,
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.means for part in parts]),
        np.concatenate([part.roots for part in parts]),
    )


def from_variances(
    shape: Shape, weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> Mixture:
    """A mixture of any shape from variances, one per component or per component and column."""
    variances = np.broadcast_to(variances.reshape(len(means), -1), means.shape)
    if shape == "spherical":
        variances = variances.mean(axis=1, keepdims=True)
    roots = np.sqrt(variances)
    if shape == "full":
        roots = roots[:, :, None] * np.eye(means.shape[1])
    return Mixture(shape, weights, means, roots)


def blurred(mixture: Mixture, width: float) -> Mixture:
    """The mixture with no component much narrower than ``width``, in any direction."""
    if mixture.shape != "full":
        return replace(mixture, roots=np.sqrt(np.hypot(mixture.roots**2, width**2)))
    variances, axes = np.linalg.eigh(mixture.covariances)
    return replace(mixture, roots=axes * np.sqrt(np.hypot(variances, width**2))[:, None])


def confined(mixture: Mixture, low: np.ndarray, high: np.ndarray) -> Mixture:
    """A diagonal or full mixture with no mean outside a box, and no component wider than it."""
    spread = np.sqrt(mixture.variances)
    shrink = np.divide(high - low, spread, out=np.ones_like(spread), where=spread > high - low)
    roots = mixture.roots * (shrink[:, :, None] if mixture.shape == "full" else shrink)
    return replace(mixture, means=np.clip(mixture.means, low, high), roots=roots)


def pseudo_samples(
    mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` weighted points with each component's exact weight, mean and covariance.

    Points go where they matter to a squared error: to heavy and to wide components. In many
    columns they keep only the variances, which takes far fewer.
    """
    d = mixture.means.shape[1]
    need = np.sqrt(mixture.weights * mixture.variances.sum(axis=1)) + 1e-300
    need = np.minimum(need, 10 * np.median(need))  # one vast component must not take them all
    is_wide = mixture.shape != "full" and d > 2 * MOST_FULL_COLUMNS
    n_pairs = np.maximum(count * need / need.sum() / 2, 1 if is_wide else d + 4).astype(int)
    parts = []
    for component, pairs in enumerate(n_pairs):
        normals = rng.standard_normal((pairs, d))
        normals = np.sign(normals) if is_wide else np.linalg.qr(normals)[0] * np.sqrt(pairs)
        parts.append(mixture.place(component, np.vstack([normals, -normals])))
    return np.vstack(parts), np.repeat(mixture.weights / (2 * n_pairs), 2 * n_pairs)
