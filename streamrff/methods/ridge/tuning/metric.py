"""Linear maps of the columns under which a round kernel suits the data."""

from dataclasses import dataclass

import numpy as np

# A column or direction scaled below this share of the largest only adds noise.
_NEGLIGIBLE = 0.03
# Useless columns settle below this share of the largest scale, within this factor of their median.
_SMALL, _CLEAR = 0.25, 1.8
# Fewer small columns than this cost little to keep, and are more likely weak than useless.
_CROWD = 3
# A left-out column is tried again if it scores this many times chance; at most so many at once.
_TELLING, _MOST_RESTORED = 3.0, 8
# Bins of the screening statistic: enough to see a bump, few enough to fill.
_BINS = 8
# Screening keeps a column whose F statistic is this many standard deviations above chance.
_SCREEN_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Metric:
    """v = u[columns] * matrix if that is a vector, else u[columns] @ matrix."""

    columns: np.ndarray
    matrix: np.ndarray

    @property
    def diagonal(self) -> bool:
        return self.matrix.ndim == 1

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    @property
    def scales(self) -> np.ndarray:
        """How far v moves for a unit step in each column."""
        return self.matrix if self.diagonal else np.linalg.norm(self.matrix, axis=1)

    def __call__(self, U: np.ndarray) -> np.ndarray:
        seen, matrix = U.take(self.columns, axis=1), self.matrix.astype(U.dtype)
        return np.multiply(seen, matrix, out=seen) if self.diagonal else seen @ matrix

    def pull_back(self, W: np.ndarray) -> np.ndarray:
        """Frequencies of v as frequencies of u[columns]."""
        return W * self.matrix if self.diagonal else W @ self.matrix.T


@dataclass(frozen=True)
class Gradients:
    """The summed outer products of a fit's gradients in v are W' inner W."""

    W: np.ndarray
    inner: np.ndarray

    @classmethod
    def of(cls, W: np.ndarray, coef: np.ndarray, gram: np.ndarray) -> "Gradients":
        """For f(v) = [cos(W v), sin(W v)] @ coef, given the features' ``gram`` matrix.

        A derivative swaps cosines with sines, so no row has to be visited.
        """
        m = len(W)
        swapped = np.concatenate([coef[m:], -coef[:m]]).astype(np.float64)
        return cls(W, (gram * (swapped @ swapped.T)).reshape(2, m, 2, m).sum(axis=(0, 2)))


def column_metric(metric: Metric, gradients: Gradients, power: float) -> Metric:
    """Scale each column by its mean squared gradient to the ``power``."""
    squares = np.einsum("ij,ij->j", gradients.W, gradients.inner @ gradients.W)
    scales = np.maximum(squares * metric.matrix**2, 1e-300) ** power
    kept = scales >= _NEGLIGIBLE * scales.max()
    return Metric(metric.columns[kept], scales[kept] / scales.max())


def pruned_metric(metric: Metric) -> Metric | None:
    """Scales for only the columns that stand clear of the small ones, if many are small."""
    scales = metric.scales / metric.scales.max()
    if np.count_nonzero(scales < _SMALL) < _CROWD:
        return None
    kept = scales > min(_SMALL, _CLEAR * np.median(scales[scales < _SMALL]))
    return Metric(metric.columns[kept], scales[kept])


def restored_metric(
    metric: Metric, U: np.ndarray, Z: np.ndarray, residual: np.ndarray, allowed: np.ndarray
) -> Metric | None:
    """Scales with any left-out column that explains the residuals, alone or times a feature Z.

    This is a score test: for a useless column x, |Z'(x r)|^2 averages sum_i |z_i x_i r_i|^2.
    """
    spans, energy = np.ptp(U, axis=0), np.square(Z).sum(axis=1)
    absent = np.setdiff1d(allowed[spans[allowed] > 0], metric.columns)
    signal, chance = np.zeros((2, len(absent)))
    for start in range(0, len(absent), 256):
        band = slice(start, start + 256)
        X = U[:, absent[band]]
        X -= X.mean(axis=0)
        for r in residual.T:
            signal[band] += np.square((X * r[:, None]).T @ Z).sum(axis=1)
            chance[band] += (energy * r**2) @ X**2
    ratio = signal / chance.clip(1e-300)
    found = np.argsort(-ratio, kind="stable")[: min(_MOST_RESTORED, (ratio > _TELLING).sum())]
    if not len(found):
        return None
    columns = np.concatenate([metric.columns, absent[found]])
    typical = np.median(metric.scales * spans[metric.columns]) or 1.0
    scales = np.concatenate([metric.scales, 0.5 * typical / spans[absent[found]]])
    return Metric(np.sort(columns), scales[np.argsort(columns)])


def full_metric(metric: Metric, gradients: Gradients, power: float) -> Metric:
    """Map u to u M^power, for the mean outer product M of the gradients in u."""
    values, vectors = np.linalg.eigh(gradients.W.T @ gradients.inner @ gradients.W)
    root = metric.pull_back((vectors * np.sqrt(np.maximum(values, 0))).T).T
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    scales = (np.maximum(sizes, 1e-300) / max(sizes[0], 1e-300)) ** (2 * power)
    kept = scales >= _NEGLIGIBLE**2
    return Metric(metric.columns, _signed(axes[:, kept]) * scales[kept])


def principal_metric(metric: Metric, U: np.ndarray, size: int, seed: int) -> Metric:
    """Keep the leading principal components, found by subspace iteration."""
    V = metric(U)
    V -= V.mean(axis=0)
    basis = np.random.default_rng(seed).standard_normal((metric.size, size + 16), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(V.T @ (V @ basis))[0]
    scores = (V @ basis).astype(np.float64)
    axes = basis @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1][:, :size]
    return Metric(metric.columns, metric.pull_back(_signed(axes).T).T)


def screened_metric(
    metric: Metric, U: np.ndarray, Y: np.ndarray, weight: np.ndarray, most: int
) -> Metric | None:
    """Keep the columns that say something of the targets on their own, if there are any."""
    Y = (Y - weight @ Y / weight.sum()) * weight[:, None]
    chance = float(np.square(Y).sum() / weight.sum())
    strength, spread = np.zeros((2, len(metric.columns)))
    for place, column in enumerate(metric.columns):
        values = np.ascontiguousarray(U[:, column])
        edges = np.unique(np.sort(values)[len(values) * np.arange(_BINS) // _BINS])
        bins = np.searchsorted(edges, values)
        mass = np.bincount(bins, weight)
        sums = sum(np.bincount(bins, target) ** 2 for target in Y.T)
        degrees = np.count_nonzero(mass) - 1
        excess = (sums / np.maximum(mass, 1e-30)).sum() - chance * degrees
        if degrees and excess > _SCREEN_DEVIATIONS * chance * np.sqrt(2 * degrees):
            two_valued = degrees == 1
            strength[place], spread[place] = excess, np.ptp(values) if two_valued else values.std()
    kept = np.sort(np.argsort(-strength, kind="stable")[: min(most, np.count_nonzero(strength))])
    if not len(kept):
        return None
    return Metric(metric.columns[kept], (strength[kept] / strength.max()) ** 0.125 / spread[kept])


def _signed(axes: np.ndarray) -> np.ndarray:
    """Fix each column's sign, so that rounding cannot change the features drawn along it."""
    return axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1.0, 1.0)
