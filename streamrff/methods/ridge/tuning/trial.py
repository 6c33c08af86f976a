"""Small, fast ridge fits on part of the pilot, judged on the rest of it."""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import lapack

from streamrff.backends.cpu.gram import add_gram, shift_and_weigh
from streamrff.core.maps.fourier import FourierMap

# Penalties per row that a trial may use, and the first that float32's rounding leaves usable.
PENALTIES, _FLOAT32_LEVEL = 10.0 ** np.arange(-11.25, 1.0, 0.75), 4
# Generalised cross-validation is unreliable when a fit has nearly a degree of freedom a row.
_MOST_DOF_SHARE = 0.9
# The error is still falling if the last step down in penalty divided it by this much.
_STILL_FALLING = 1.02
# Enough to put the degrees of freedom within about 1% of the features.
_PROBES = 32
# A gain is believed when it exceeds this many standard errors of the paired losses.
_STANDARD_ERRORS = 1.0


@dataclass(frozen=True)
class Fold:
    """Targets, and weights of mean 1, in the trials' precision. The first rows are never fitted."""

    Y: np.ndarray
    weight: np.ndarray
    n_held: int
    is_apart: bool = (
        False  # they are later or new, so the fitted rows' errors say nothing of theirs
    )

    @property
    def n_fitted(self) -> int:
        return len(self.Y) - self.n_held

    def head(self, n_fitted: int) -> "Fold":
        stop = self.n_held + n_fitted
        return replace(self, Y=self.Y[:stop], weight=self.weight[:stop])


@dataclass(frozen=True)
class Trial:
    """A fit at its best penalty. Errors are mean squares, scaled to what more rows would give."""

    risk: float  # from all rows: the held-out error pooled with cross-validation of the others
    losses: np.ndarray  # each held-out row's share of the held-out error
    level: int  # the penalty's place in PENALTIES
    alpha: float  # the penalty, for rows of mean weight 1
    degrees_of_freedom: float  # the statistical dimension
    coef: np.ndarray
    gram: np.ndarray  # lower triangle of the features' scatter; empty if the dual was solved
    mean: np.ndarray  # of the features
    float32_limited: bool = False  # a penalty too small for float32 promises a real gain

    @property
    def error(self) -> float:
        return float(self.losses.sum())

    def beats(self, other: "Trial", margin: float) -> bool:
        """Whether the held-out rows show a gain that is neither noise nor trivial."""
        gains = other.losses - self.losses
        noise = _STANDARD_ERRORS * float(gains.std()) * math.sqrt(len(gains))
        return float(gains.sum()) > max(noise, margin * other.error)


def run_trial(
    features: FourierMap,
    X: np.ndarray,
    fold: Fold,
    *,
    growth: float,
    level: int,
    learnt: bool = False,
    intercept: bool = True,
) -> Trial:
    """Fit ridge to ``features(X)``, walking from penalty ``level`` to the best one.

    With s degrees of freedom, n rows have the error noise / (1 - s / n). So ``growth`` times as
    many rows would scale it by (1 - s / n) / (1 - s / (growth n)). Features that were ``learnt``
    on the fitted rows are judged by the held-out rows alone.
    """
    held, n, dtype = fold.n_held, fold.n_fitted, fold.Y.dtype
    lowest = _FLOAT32_LEVEL if dtype == np.float32 else 0
    potrf, potrs, trtrs = lapack.get_lapack_funcs(("potrf", "potrs", "trtrs"), dtype=dtype)
    Z = features(X[: held + n], dtype)
    weight = fold.weight / fold.weight[held:].mean()
    share = weight[held:] / n * intercept
    root = np.sqrt(weight)
    Y = (fold.Y - share @ fold.Y[held:]) * root[:, None]
    mean = share @ Z[held:]
    shift_and_weigh(Z, mean, root)
    fitted, dual = Z[held:], n < Z.shape[1]
    if dual:
        gram, right = fitted @ fitted.T, Y[held:]
    else:
        gram, right = np.zeros((Z.shape[1],) * 2, dtype), fitted.T @ Y[held:]
        add_gram(fitted, gram)
    rows = n**2 / float(weight[held:] @ weight[held:])

    size, by_columns = len(gram), gram.T
    probes = _probes(size).astype(dtype)

    @cache
    def at(level: int) -> Trial | None:
        alpha, matrix = n * PENALTIES[level], by_columns.copy(order="F")
        matrix[np.diag_indices(size)] += alpha
        factor, failed = potrf(matrix, lower=True, clean=False, overwrite_a=True)
        if failed:
            return None
        coef = potrs(factor, right, lower=True)[0]
        coef = fitted.T @ coef if dual else coef
        whitened = trtrs(factor, probes, lower=True)[0]
        degrees_of_freedom = max(size - alpha * float(np.square(whitened).sum(dtype=float)), 0.0)
        used = (degrees_of_freedom + intercept) / rows
        if used > _MOST_DOF_SHARE and level < len(PENALTIES) - 1:
            return None
        used = min(used, _MOST_DOF_SHARE)
        squares = np.square(Y - Z @ coef).sum(axis=1, dtype=np.float64)
        squares *= (1 - used) / (1 - used / growth)
        losses = squares[:held] / weight[:held].sum()
        risk = losses.sum()
        if not (learnt or fold.is_apart):
            risk = (held * risk + squares[held:].sum() / (1 - used) ** 2) / (held + n)
        scatter = gram[:0] if dual else by_columns
        return Trial(float(risk), losses, level, alpha, degrees_of_freedom, coef, scatter, mean)

    while (best := at(level)) is None:
        level += 1
    for step in (-1, 1):
        start = best
        while lowest <= best.level + step < len(PENALTIES):
            trial = at(best.level + step)
            if trial is None or trial.risk >= best.risk:
                break
            best = trial
        if best is not start:
            break
    if not dual and (best.level == lowest or at(best.level - 1) is None):
        above = at(best.level + 1) if best.level + 1 < len(PENALTIES) else None
        falling = above is not None and above.risk > _STILL_FALLING * best.risk
        return replace(best, float32_limited=falling)
    return best


def linear_residuals(U: np.ndarray, Y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """What weighted least squares on the columns of U, and a constant, leaves of Y."""
    basis = np.column_stack([np.ones(len(U)), U])
    normal = (basis.T * weight) @ basis
    normal.flat[:: len(normal) + 1] += 1e-9 * normal.diagonal() + 1e-30
    return (Y - basis @ np.linalg.solve(normal, (basis.T * weight) @ Y)).astype(Y.dtype)


@lru_cache(maxsize=8)
def _probes(size: int) -> np.ndarray:
    """Columns v with E[sum v v'] = I, by which a trace costs a few solves (Hutchinson)."""
    if size <= 4 * _PROBES:
        return np.eye(size, order="F")
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    return signs.T / math.sqrt(_PROBES)
