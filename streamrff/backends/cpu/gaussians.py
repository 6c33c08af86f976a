"""A Gaussian mixture's posterior, and the sums of one step of EM."""

import numpy as np

from streamrff.backends.formulas import Gaussians

_EXPANDABLE = 1e9  # squared sigmas from the origin: expanding the square then errs by under 1e-6
_NEGLIGIBLE = 1e-6  # a row's share in a component, below which the component ignores it


def posterior(X: np.ndarray, gaussians: Gaussians) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log density; and for each component, the rows' probabilities of it."""
    joint = _mahalanobis(X, gaussians.means, gaussians.inverses)
    joint *= -0.5
    joint += gaussians.peaks[:, None]
    top = joint.max(axis=0)
    joint -= top
    np.exp(np.maximum(joint, -600, out=joint), out=joint)  # subnormal results are slow
    total = joint.sum(axis=0)
    joint /= total
    return top + np.log(total), joint


def mixture_sums(
    X: np.ndarray, weight: np.ndarray, gaussians: Gaussians
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    log_density, shares = posterior(X, gaussians)
    sums = shared_sums(X, weight, shares, gaussians.means, full=gaussians.inverses.ndim == 3)
    return float(weight @ log_density), *sums


def shared_sums(
    X: np.ndarray, weight: np.ndarray, shares: np.ndarray, means: np.ndarray, *, full: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums of ``mixture_sums``, from each component's row of ``shares``."""
    k, d = means.shape
    mass, first, second = np.zeros(k), np.zeros((k, d)), np.zeros((k, d, d) if full else (k, d))
    for component, share in enumerate(shares):
        if len(inside := np.flatnonzero(share > _NEGLIGIBLE)):
            w, U = weight[inside] * share[inside], X[inside] - means[component]
            mass[component], first[component] = w.sum(), w @ U
            second[component] = (U.T * w) @ U if full else w @ (U * U)
    return mass, first, second


def _mahalanobis(X: np.ndarray, means: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Squared distances, with a row for each component."""
    if not (full := inverses.ndim == 3):
        precision = inverses**2
        own = (means**2 * precision).sum(axis=1, keepdims=True)
        if own.max() < _EXPANDABLE:
            return precision @ (X * X).T - (2 * means * precision) @ X.T + own
    columns, squares = np.ascontiguousarray(X.T), np.empty((len(means), len(X)))
    for k, inverse in enumerate(inverses):
        white = columns - means[k, :, None]
        white = inverse @ white if full else white * inverse[:, None]
        np.einsum("ji,ji->i", white, white, out=squares[k])
    return squares
